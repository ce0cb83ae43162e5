"""How a model's arrays reach the C callbacks, to which nutpie passes a single address.

That address is of a record with a named field for each array, which says where the array is and
what shape it has. `CallbackData` writes the record, and `read_transport` and `read_likelihood`
turn it back into named arrays in compiled code, without copying. This is why the callbacks are
compiled once for all models.
"""

from typing import NamedTuple

import numpy as np
from numba import carray

from bayes_sofr.base.arrays import Array
from bayes_sofr.engines.nuts.compiling import inner_making_arrays
from bayes_sofr.engines.nuts.likelihood_kernel import (
    LOOP_RECORD,
    PREDICTOR_RECORD,
    LikelihoodArrays,
)
from bayes_sofr.engines.nuts.pointers import as_pointer
from bayes_sofr.engines.nuts.transport import HYPERPRIOR_RECORD, STAGE_RECORD, Transport


class ArrayPlace(NamedTuple):
    """The address and shape of a C-contiguous array. A vector has one column."""

    address: int
    rows: int
    columns: int = 1


_CACHE_LINE_BYTES = 64
_PLACE_RECORD = np.dtype([(name, np.int64) for name in ArrayPlace._fields])
HEADER_RECORD = np.dtype(
    [
        ("finished_draws", np.int64),
        ("log_density_address", np.int64),
        *[(name, _PLACE_RECORD) for name in Transport._fields + LikelihoodArrays._fields],
    ]
)


class CallbackData:
    """The record that the callbacks read, and the arrays at which it points, which it keeps alive.

    The arrays must have the element types that `read_transport` and `read_likelihood` give them.
    """

    def __init__(
        self, transport: Transport, likelihood: LikelihoodArrays, log_density_address: int
    ) -> None:
        named = transport._asdict() | likelihood._asdict()
        self._arrays = _copies_in_one_block(named)
        self._header = np.zeros((), dtype=HEADER_RECORD)
        self._header["log_density_address"] = log_density_address
        for name, array in self._arrays.items():
            self._header[name] = ArrayPlace(array.ctypes.data, *array.shape)

    @property
    def address(self) -> int:
        """The record's address, which is the callbacks' last argument."""
        return self._header.ctypes.data

    @property
    def finished_draws(self) -> int:
        """The number of draws that all chains have made so far, tuning included."""
        return int(self._header["finished_draws"])

    def count_draw(self) -> None:
        """Add one to `finished_draws`, as the compiled callback does for itself."""
        self._header["finished_draws"] += 1

    def reset_draw_count(self) -> None:
        """Set `finished_draws` to zero, before a new run."""
        self._header["finished_draws"] = 0


def _copies_in_one_block(arrays: dict[str, Array]) -> dict[str, Array]:
    """Return C-contiguous copies of the arrays, which lie in one block and start on cache lines.

    NumPy asks for huge memory pages only for a large block, and they speed up a large model.
    """
    sizes = [array.nbytes + -array.nbytes % _CACHE_LINE_BYTES for array in arrays.values()]
    block = np.empty(sum(sizes) + _CACHE_LINE_BYTES, dtype=np.uint8)
    start = -block.ctypes.data % _CACHE_LINE_BYTES
    copies = {}
    for (name, array), size in zip(arrays.items(), sizes, strict=True):
        copies[name] = np.ndarray(array.shape, array.dtype, buffer=block, offset=start)
        copies[name][...] = array
        start += size
    return copies


@inner_making_arrays
def read_header(address: int) -> np.record:
    """Return the record of a `CallbackData`, given its address."""
    return carray(as_pointer(address), 1, HEADER_RECORD)[0]


@inner_making_arrays
def _vector(place: ArrayPlace, dtype: np.dtype | type[np.generic]) -> Array:
    """Return the vector at a place, as a view."""
    return carray(as_pointer(place.address), place.rows, dtype)


@inner_making_arrays
def _matrix(place: ArrayPlace, dtype: np.dtype | type[np.generic]) -> Array:
    """Return the matrix at a place, as a view."""
    return carray(as_pointer(place.address), (place.rows, place.columns), dtype)


@inner_making_arrays
def read_transport(header: np.record) -> Transport:
    """Return the change of variables and the prior at which the record points."""
    return Transport(
        stages=_vector(header["stages"], STAGE_RECORD),
        matrices=_vector(header["matrices"], np.float64),
        shift=_vector(header["shift"], np.float64),
        base=_vector(header["base"], np.float64),
        gain=_vector(header["gain"], np.float64),
        sd_shares=_matrix(header["sd_shares"], np.float64),
        order=_vector(header["order"], np.int64),
        location=_vector(header["location"], np.float64),
        linear_precision=_vector(header["linear_precision"], np.float64),
        tail_df=_vector(header["tail_df"], np.float64),
        weights=_matrix(header["weights"], np.float64),
        exponents=_matrix(header["exponents"], np.float64),
        hyperpriors=_vector(header["hyperpriors"], HYPERPRIOR_RECORD),
        log_sd=_vector(header["log_sd"], np.float64),
        free=_vector(header["free"], np.int64),
    )


@inner_making_arrays
def read_likelihood(header: np.record) -> LikelihoodArrays:
    """Return the design matrices and the likelihood's loops at which the record points."""
    return LikelihoodArrays(
        predictors=_vector(header["predictors"], PREDICTOR_RECORD),
        dense_columns=_matrix(header["dense_columns"], np.float64),
        group_coefficients=_matrix(header["group_coefficients"], np.int64),
        group_values=_matrix(header["group_values"], np.float64),
        offsets=_matrix(header["offsets"], np.float64),
        loops=_vector(header["loops"], LOOP_RECORD),
        loop_table=_vector(header["loop_table"], np.int64),
        is_relative=_vector(header["is_relative"], np.int64),
    )
