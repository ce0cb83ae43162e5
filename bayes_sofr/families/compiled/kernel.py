"""A family's log-density and slopes on one response, as a compiled loop."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.compiled import machine
from bayes_sofr.families.compiled.functions import EXPANSIONS
from bayes_sofr.families.compiled.graph import (
    TRACED,
    Graph,
    UntraceableError,
    derivative,
    rewritten,
    where,
)
from bayes_sofr.families.response import Response


@dataclass(frozen=True)
class KernelTask:
    """`constant` says which predictors are the same in every row, and `slopes` which are wanted.

    The loop's arrays are the predictors, the weights, the log-density and those slopes. If it
    `is_weighted`, the log-density is summed over the rows, and so is a constant predictor's slope.
    """

    constant: tuple[bool, ...]
    slopes: tuple[int, ...]
    is_weighted: bool

    @property
    def are_summed(self) -> list[bool]:
        return [self.is_weighted, *(self.is_weighted and self.constant[q] for q in self.slopes)]


@dataclass(frozen=True, eq=False)
class CompiledLoop:
    source: str
    columns: list[Array]
    operations: int

    @property
    def loop(self) -> Any:
        return machine.compiled(self.source)

    @property
    def column_entries(self) -> list[int]:
        return [word for column in self.columns for word in (column.ctypes.data, 0, 0)]

    def run(self, arrays: Sequence[Array], shape: tuple[int, ...]) -> None:
        """The arrays are doubles that broadcast to the `shape` (folds, paths, rows), with their
        rows side by side."""
        table = []
        for array in arrays:
            strides = [x * (size > 1) for x, size in zip(array.strides, array.shape, strict=True)]
            assert array.dtype == float and strides[-1] in (0, 8)
            table += [array.ctypes.data, *[0, 0, *strides][-3:-1]]
        words = np.array(table + self.column_entries, dtype=np.int64)
        self.loop(words.ctypes.data, *shape)


def kernel_for(family: Any, response: Response, task: KernelTask) -> CompiledLoop | None:
    """None if the family cannot be compiled."""
    key = family, task
    if key not in response.kernels:
        try:
            with np.errstate(all="ignore"):  # in the branch that a row does not take
                response.kernels[key] = _traced(family, response, task)
        except UntraceableError:
            response.kernels[key] = None
    return response.kernels[key]


def _traced(family: Any, response: Response, task: KernelTask) -> CompiledLoop:
    graph = Graph()
    eta = [graph.input(q, is_constant) for q, is_constant in enumerate(task.constant)]
    parameters = family.from_predictors(TRACED, eta)
    y = np.asarray(response.y, dtype=float)
    density = family.log_density_in(TRACED, y, **parameters, **response.known)
    slopes = [derivative(density, eta[q]) for q in task.slopes]
    if 0 in task.slopes:
        slopes[0] = slopes[0] * family.damping_in(TRACED, y, **parameters)
    if not family.has_default_links:
        density = where(family.accepts(parameters), density, -np.inf)
    outputs = [density, *slopes]
    if task.is_weighted:  # a row without weight may be impossible under the fit
        weights = graph.input(len(eta))
        outputs = [where(weights > 0, weights * x, 0.0) for x in outputs]
    plain = Graph(EXPANSIONS)
    outputs = rewritten(outputs, plain)
    return CompiledLoop(
        machine.source(outputs, task.are_summed, len(eta) + 1), plain.columns, len(plain.nodes)
    )
