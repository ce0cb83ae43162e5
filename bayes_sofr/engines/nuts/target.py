"""The posterior density that NUTS samples: that of `pymc_model`, in the variables of `transport`.

It is evaluated without PyTensor's graph compiler, which would take 10 to 60 s for each new model.
"""

import ctypes
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.nuts import callbacks
from bayes_sofr.engines.nuts.transport import Transport
from bayes_sofr.families.compiled.kernel import KernelTask
from bayes_sofr.families.compiled.machine import LOOP


class PosteriorDensity:
    """A position is (z, free log t). Threads may share a target. Unless it `is_compiled`, the
    likelihood is Python's, and an `error` there is kept for the caller."""

    def __init__(self, design: Design, transport: Transport) -> None:
        self._sizes = design.layout.size, len(transport.log_sd)
        self.error: BaseException | None = None
        constant = tuple(map(design.is_constant, design.family.parameters))
        task = KernelTask(constant, tuple(range(len(constant))), True)
        self._kernels = design.likelihood.kernels(task)
        self.is_compiled = self._kernels is not None
        if self._kernels is None:
            constant, loops = (False,) * len(constant), self._python_loop(design)
        else:
            parts = [np.arange(len(design))[rows] for _, rows, _ in design.likelihood.parts]
            design = design.take(np.concatenate(parts))  # so that each kind's rows are together
            loops = self._compiled_loops(design, constant, list(map(len, parts)))
        self.buffer = callbacks.pack((*transport, *_flat_matrices(design, constant), *loops))

    def _compiled_loops(
        self, design: Design, constant: tuple[bool, ...], sizes: list[int]
    ) -> tuple[Array, ...]:
        """A row of `loops` has a loop's address, where its part of the `table` starts, and its
        rows. Entries that are relative count from the start of the callback's work array."""
        self._weights = np.ascontiguousarray(design.response.weights, dtype=float)
        self._loops = [kernel.loop for kernel in self._kernels or ()]  # which must outlive us
        count, rows, first = len(constant), len(design), 0
        loops, is_relative = [], []
        table: list[int] = []
        for kernel, loop, size in zip(self._kernels or (), self._loops, sizes, strict=True):
            loops.append((_address(loop), len(table), size))
            eta = [8 * (q * rows + first * (not constant[q])) for q in range(count)]
            slopes = [place + 8 * count * rows for place in eta]
            for j, place in enumerate(
                [*eta, self._weights[first:].ctypes.data, 16 * count * rows, *slopes]
            ):
                table += [place, 0, 0]
                is_relative += [j != count, 0, 0]
            table += kernel.column_entries
            is_relative += [0] * (len(table) - len(is_relative))
            first += size
        return tuple(np.array(x, dtype=np.int64) for x in (loops, table, is_relative))

    def _python_loop(self, design: Design) -> tuple[Array, ...]:
        shape, weights = design.offsets.shape, design.response.weights

        def loop(table: int, *_: int) -> None:
            kind = ctypes.c_double * (2 * design.offsets.size + 1)
            work = np.frombuffer(kind.from_address(ctypes.c_int64.from_address(table).value))
            eta, slopes = work[:-1].reshape(2, *shape)
            try:
                with np.errstate(all="ignore"):  # a density that is not finite is a divergence
                    log_density, score = design.likelihood.score(eta)
                    work[-1], slopes[:] = weights @ log_density, score * weights
            except BaseException as error:  # which could not pass through the compiled code
                work[-1], self.error = np.nan, error

        self._loops = [LOOP(loop)]
        entries = [(_address(self._loops[0]), 0, len(design))], [0], [1]
        return tuple(np.array(x, dtype=np.int64) for x in entries)

    def unpack(self, position: Array) -> tuple[Array, Array]:
        """The coefficients and all log sds."""
        values = self._evaluated(position, 0)
        return values[: self._sizes[0]], values[self._sizes[0] :]

    def __call__(self, position: Array) -> tuple[float, Array]:
        """The log-density, up to a constant, and its gradient."""
        gradient = np.empty(len(position))
        return self._evaluated(position, gradient.ctypes.data)[0], gradient

    def _evaluated(self, position: Array, gradient: int) -> Array:
        position, result = np.ascontiguousarray(position, dtype=float), np.empty(sum(self._sizes))
        addresses = position.ctypes.data, gradient, result.ctypes.data, self.buffer.ctypes.data
        callbacks.log_density.ctypes(len(position), *addresses)
        if self.error is not None:
            raise self.error
        return result


def _address(loop: Any) -> int:
    return ctypes.cast(loop, ctypes.c_void_p).value or 0


def _flat_matrices(design: Design, constant: tuple[bool, ...]) -> tuple[Array, ...]:
    """All predictors' dense columns as rows of one array, and likewise their group terms.

    A row of `spans` gives a predictor's first coefficient, its ranges in `dense` and `groups`, and
    how many of its values are needed.
    """
    matrices, starts = design.matrices, [span.start for span in design.layout.spans]
    dense_ends = np.cumsum([0, *(matrix.split for matrix in matrices)])
    group_ends = np.cumsum([0, *(len(matrix.codes) for matrix in matrices)])
    lengths = np.where(constant, 1, len(design))
    spans = np.array(
        [starts, dense_ends[:-1], dense_ends[1:], group_ends[:-1], group_ends[1:], lengths]
    ).T
    groups = [m.codes + m.split + start for m, start in zip(matrices, starts, strict=True)]
    return (
        np.ascontiguousarray(spans, dtype=np.int64),
        np.ascontiguousarray(np.vstack([matrix.dense.T for matrix in matrices])),
        np.ascontiguousarray(np.vstack(groups), dtype=np.int64),
        np.ascontiguousarray(np.vstack([matrix.values for matrix in matrices])),
        np.array(design.offsets, order="C"),
    )
