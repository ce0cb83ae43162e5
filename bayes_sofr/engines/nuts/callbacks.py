"""The normal family's posterior as C callbacks, which nutpie runs on all cores without Python.

Both read one buffer of 8-byte words: a count of finished draws, the buffer's length, then the
start and the two sizes of each array, then the arrays.
"""

from typing import Any

import numpy as np
from numba import carray, cfunc, njit, types

from bayes_sofr.base.arrays import Array
from bayes_sofr.engines.nuts import kernels
from bayes_sofr.engines.nuts.compiling import cached
from bayes_sofr.engines.nuts.target import Arrays
from bayes_sofr.engines.nuts.transport import FACTORED

_DOUBLES = types.CPointer(types.double)
_HEADER = 2
# Each array's number in the buffer.
_AT: Any = Arrays._make(range(len(Arrays._fields)))
_LOG_SD = _AT.log_sd
# nutpie treats a positive status as a divergence.
_NOT_FINITE = 4

_compile = cached(njit, error_model="numpy")


def pack(arrays: tuple[Array, ...]) -> Array:
    """The buffer for `Target.arrays`."""
    first = _HEADER + 3 * len(arrays)
    starts = first + np.cumsum([0, *(array.size for array in arrays)])
    entries = [(start, *array.shape, 1)[:3] for start, array in zip(starts, arrays, strict=False)]
    words = [array.ravel().view(np.int64) for array in arrays]
    return np.concatenate([[0, starts[-1]], np.ravel(entries), *words], dtype=np.int64)


@_compile
def _vector(header: Array, words: Array, number: int) -> Array:
    at = _HEADER + 3 * number
    return words[header[at] : header[at] + header[at + 1] * header[at + 2]]


@_compile
def _matrix(header: Array, words: Array, number: int) -> Array:
    at = _HEADER + 3 * number
    return _vector(header, words, number).reshape((header[at + 1], header[at + 2]))


@_compile
def _state(integers: Array, floats: Array) -> tuple:
    """The transport, with work arrays for this call alone, as threads share the buffer."""
    stages, order = _matrix(integers, integers, _AT.stages), _vector(integers, integers, _AT.order)
    factors = 0
    for number in range(len(stages)):
        if stages[number, 0] == FACTORED:
            factors += 2 * stages[number, 2] ** 2
    return (
        stages,
        _vector(integers, floats, _AT.store),
        _matrix(integers, floats, _AT.by_coefficient),
        _matrix(integers, floats, _AT.mixing),
        order,
        _matrix(integers, floats, _AT.weights),
        _matrix(integers, floats, _AT.forms),
        _vector(integers, floats, _AT.log_sd).copy(),
        _vector(integers, integers, _AT.free),
        np.zeros((kernels.WORK_ROWS, len(order))),
        np.zeros(factors),
    )


@cached(cfunc, types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr))
def log_density(size: int, position: Any, gradient: Any, result: Any, buffer: Any) -> int:
    length = carray(buffer, _HEADER, np.int64)[1]
    integers, floats = carray(buffer, length, np.int64), carray(buffer, length, np.float64)
    state, offsets = _state(integers, floats), _matrix(integers, floats, _AT.offsets)
    matrices = (
        _matrix(integers, integers, _AT.spans),
        _matrix(integers, floats, _AT.dense),
        _matrix(integers, integers, _AT.groups),
        _matrix(integers, floats, _AT.values),
        offsets,
    )
    slopes = carray(gradient, size)
    total = result[0] = kernels.normal_posterior(
        carray(position, size),
        state,
        matrices,
        np.empty(len(_vector(integers, integers, _AT.order))),
        np.empty(offsets.shape),
        _vector(integers, floats, _AT.y),
        _vector(integers, floats, _AT.case_weights),
        slopes,
    )
    for slope in slopes:
        total += slope
    return 0 if np.isfinite(total) else _NOT_FINITE


@cached(cfunc, types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr))
def record(size: int, count: int, position: Any, result: Any, buffer: Any) -> int:
    """Fills `result` with the coefficients and all log sds."""
    length = carray(buffer, _HEADER, np.int64)[1]
    integers, floats = carray(buffer, length, np.int64), carray(buffer, length, np.float64)
    state = _state(integers, floats)
    kernels.to_coefficients(carray(position, size), *state, carray(result, count))
    log_sd = state[_LOG_SD]
    for j in range(len(log_sd)):
        result[np.int64(count) - len(log_sd) + j] = log_sd[j]
    integers[0] += 1  # threads may lose a count, which only a progress bar would show
    return 0
