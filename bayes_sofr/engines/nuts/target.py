"""The posterior density that NUTS samples: that of `pymc_model`, in the variables of `transport`.

It is evaluated without PyTensor's graph compiler, which would take 10 to 60 s for each new model.
"""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.nuts import callbacks
from bayes_sofr.engines.nuts.callback_data import CallbackData
from bayes_sofr.engines.nuts.kernels import WORD_BYTES
from bayes_sofr.engines.nuts.likelihood_kernel import (
    LOOP_RECORD,
    PREDICTOR_RECORD,
    LikelihoodArrays,
    LoopEntry,
    PredictorEntry,
)
from bayes_sofr.engines.nuts.transport import Transport
from bayes_sofr.families.compiled.kernel import CompiledLoop, KernelTask
from bayes_sofr.families.compiled.machine import LOOP_SIGNATURE


class PosteriorDensity:
    """The log posterior and its gradient at a position: whitened coefficients, then free log sds.

    Threads may share one.

    Attributes
    ----------
    centre : array
        The position of the Gaussian approximation's centre.
    coefficient_count : int
        The number of coefficients.
    draw_size : int
        The number of coefficients and of all prior sds.
    is_compiled : bool
        False if the family could not be compiled, so that its likelihood runs in Python.
    error : exception or None
        What such a likelihood raised, which cannot pass through compiled code.
    callback_data : CallbackData
        The model's arrays, for the functions of `callbacks`.
    """

    def __init__(self, design: Design, transport: Transport) -> None:
        self.coefficient_count = design.layout.size
        self.centre = np.append(np.zeros(design.layout.size), transport.log_sd[transport.free])
        self.draw_size = design.layout.size + len(transport.log_sd)
        self.error: BaseException | None = None

        is_constant = tuple(map(design.is_constant, design.family.parameters))
        all_slopes = tuple(range(len(is_constant)))
        kernels = design.likelihood.kernels(KernelTask(is_constant, all_slopes, True))
        self.is_compiled = kernels is not None
        if kernels is None:
            is_constant = (False,) * len(is_constant)
            self._loops = _python_loop(design, self._keep_error)
        else:
            parts = [np.arange(len(design))[rows] for _, rows, _ in design.likelihood.parts]
            design = design.take(np.concatenate(parts))  # so that each kind's rows are together
            self._loops = _compiled_loops(design, kernels, list(map(len, parts)), is_constant)
        likelihood = _likelihood_arrays(design, is_constant, self._loops)
        address = callbacks.log_density.address
        assert address is not None, "numba compiles a callback when it is defined"
        self.callback_data = CallbackData(transport, likelihood, address)

    def __call__(self, position: Array) -> tuple[float, Array]:
        """Return the log-density, up to a constant, and its gradient."""
        gradient = np.empty(len(position))
        return self._run_callback(position, gradient.ctypes.data)[0], gradient

    def unpack(self, position: Array) -> tuple[Array, Array]:
        """Return the coefficients and all log prior sds that a position stands for."""
        draw = self._run_callback(position, callbacks.NO_GRADIENT)
        return draw[: self.coefficient_count], draw[self.coefficient_count :]

    def _run_callback(self, position: Array, gradient_address: int) -> Array:
        """Call `callbacks.log_density` from Python, and return the array of its results."""
        position = np.ascontiguousarray(position, dtype=float)
        result = np.empty(self.draw_size)
        callbacks.log_density.ctypes(
            len(position),
            position.ctypes.data,
            gradient_address,
            result.ctypes.data,
            self.callback_data.address,
        )
        if self.error is not None:
            raise self.error
        return result

    def _keep_error(self, error: BaseException) -> None:
        """Keep an error from a likelihood in Python, to be raised outside the compiled code."""
        self.error = error


@dataclass
class _LoopTable:
    """The likelihood's loops and the table of their arrays, while these are being listed.

    The first three fields become those of `LikelihoodArrays`. `referenced` keeps alive the
    functions and arrays whose addresses they hold.
    """

    loops: list[LoopEntry] = field(default_factory=list)
    words: list[int] = field(default_factory=list)
    is_relative: list[bool] = field(default_factory=list)
    referenced: list[object] = field(default_factory=list)

    def start_loop(self, loop: "ctypes._FuncPointer", rows: int) -> None:
        """Add a loop over `rows` rows. The arrays that are added next are its arguments."""
        address = ctypes.cast(loop, ctypes.c_void_p).value or 0
        self.loops.append(LoopEntry(address, len(self.words), rows))
        self.referenced.append(loop)

    def add_array(self, array: Array) -> None:
        """Add an array that is the same in every evaluation."""
        self._add_address(array.ctypes.data, is_relative=False)
        self.referenced.append(array)

    def add_work(self, position: int) -> None:
        """Add the part of each evaluation's work array that starts at `position`."""
        self._add_address(WORD_BYTES * position, is_relative=True)

    def _add_address(self, address: int, is_relative: bool) -> None:
        """Add an address with its strides by fold and by path, which NUTS does not use."""
        self.words += [address, 0, 0]
        self.is_relative += [is_relative, False, False]


def _compiled_loops(
    design: Design,
    kernels: Sequence[CompiledLoop],
    row_counts: Sequence[int],
    is_constant: Sequence[bool],
) -> _LoopTable:
    """List the family's compiled loops, one for each run of rows, with their arguments.

    A loop takes the predictors, the weights, the log-likelihood, the slopes and its data columns.
    """
    weights = np.ascontiguousarray(design.response.weights, dtype=float)
    slopes_at = design.offsets.size
    table = _LoopTable()
    first_row = 0
    for kernel, row_count in zip(kernels, row_counts, strict=True):
        predictor_starts = [
            parameter * len(design) + (0 if constant else first_row)
            for parameter, constant in enumerate(is_constant)
        ]
        table.start_loop(kernel.loop, row_count)
        for start in predictor_starts:
            table.add_work(start)
        table.add_array(weights[first_row:])
        table.add_work(2 * slopes_at)
        for start in predictor_starts:
            table.add_work(slopes_at + start)
        for column in kernel.columns:
            table.add_array(column)
        first_row += row_count
    return table


def _python_loop(design: Design, on_error: Callable[[BaseException], None]) -> _LoopTable:
    """List one loop that evaluates the likelihood in Python, and hands errors to `on_error`."""
    weights = design.response.weights
    work_type = ctypes.c_double * (2 * design.offsets.size + 1)

    def loop(table_address: int, *_: int) -> None:
        """Fill in the slopes and the log-likelihood of the work array, the table's only entry."""
        work_address = ctypes.c_int64.from_address(table_address).value
        work = np.frombuffer(work_type.from_address(work_address))
        eta, slopes = work[:-1].reshape(2, *design.offsets.shape)
        try:
            with np.errstate(all="ignore"):  # a density that is not finite is a divergence
                log_density, score = design.likelihood.score(eta)
                work[-1] = weights @ log_density
                slopes[:] = score * weights
        except BaseException as error:
            work[-1] = np.nan
            on_error(error)

    table = _LoopTable()
    table.start_loop(LOOP_SIGNATURE(loop), len(design))
    table.add_work(0)
    return table


def _likelihood_arrays(
    design: Design, is_constant: Sequence[bool], table: _LoopTable
) -> LikelihoodArrays:
    """Stack all predictors' design matrices, and add the loops, for the compiled likelihood."""
    predictors = []
    group_coefficients = []
    dense_start = group_start = 0
    for matrix, span, constant in zip(
        design.matrices, design.layout.spans, is_constant, strict=True
    ):
        entry = PredictorEntry(
            first_coefficient=span.start,
            dense_start=dense_start,
            dense_stop=dense_start + matrix.dense_size,
            group_start=group_start,
            group_stop=group_start + len(matrix.codes),
            length=1 if constant else len(design),
        )
        predictors.append(entry)
        group_coefficients.append(matrix.codes + matrix.dense_size + span.start)
        dense_start = entry.dense_stop
        group_start = entry.group_stop
    return LikelihoodArrays(
        predictors=np.array(predictors, dtype=PREDICTOR_RECORD),
        dense_columns=np.vstack([matrix.dense.T for matrix in design.matrices], dtype=float),
        group_coefficients=np.vstack(group_coefficients, dtype=np.int64),
        group_values=np.vstack([matrix.values for matrix in design.matrices], dtype=float),
        offsets=np.array(design.offsets, dtype=float),
        loops=np.array(table.loops, dtype=LOOP_RECORD),
        loop_table=np.array(table.words, dtype=np.int64),
        is_relative=np.array(table.is_relative, dtype=np.int64),
    )
