"""A family's log-density and its derivatives on one response, as a compiled loop over rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.compiled import machine
from bayes_sofr.families.compiled.functions import EXPANSIONS
from bayes_sofr.families.compiled.graph import TRACED, Graph, Traced, UntraceableError, where
from bayes_sofr.families.compiled.graph_transforms import copy_into, derivative
from bayes_sofr.families.compiled.llvm_source import loop_source
from bayes_sofr.families.response import Response

if TYPE_CHECKING:
    from bayes_sofr.families.base import Family


@dataclass(frozen=True)
class KernelTask:
    """What a compiled loop is to compute.

    The loop's arrays are, in order: the predictors, the weights, the log-density and the slopes.

    Attributes
    ----------
    constant : tuple of bool
        For each predictor, whether it is the same in every row.
    slopes : tuple of int
        The positions of the predictors in which the log-density is differentiated.
    is_weighted : bool
        Whether the outputs are multiplied by the weights. The log-density is then summed over
        the rows, and so is the slope in a constant predictor.
    """

    constant: tuple[bool, ...]
    slopes: tuple[int, ...]
    is_weighted: bool

    @property
    def are_summed(self) -> list[bool]:
        """For the log-density and then each slope, whether it is summed over the rows."""
        slopes = [self.is_weighted and self.constant[index] for index in self.slopes]
        return [self.is_weighted, *slopes]


@dataclass(frozen=True, eq=False)
class CompiledLoop:
    """A loop over rows that evaluates an expression graph, and is compiled when first run.

    Attributes
    ----------
    source : str
        The loop in LLVM's language.
    columns : list of arrays
        The data that it reads, each with one value a row.
    operations : int
        The number of nodes in the graph, which decides how long compiling takes.
    """

    source: str
    columns: list[Array]
    operations: int

    @property
    def loop(self) -> machine.LoopFunction:
        """The loop's machine code, which stays valid for as long as this result is kept."""
        return machine.compile_loop(self.source)

    @property
    def column_entries(self) -> list[int]:
        """The data columns' part of the loop's table: each one's address and two zero strides."""
        entries: list[int] = []
        for column in self.columns:
            entries += (column.ctypes.data, 0, 0)
        return entries

    def run(self, arrays: Sequence[Array], shape: tuple[int, ...]) -> None:
        """Run the loop, which reads the inputs among `arrays` and writes the outputs in place.

        The arrays are doubles that broadcast to the `shape` (folds, paths, rows), and are
        contiguous along the rows.
        """
        entries: list[int] = []
        for array in arrays:
            # A stride of zero broadcasts an axis that has length 1, or is absent.
            strides = [
                stride if size > 1 else 0
                for stride, size in zip(array.strides, array.shape, strict=True)
            ]
            fold_stride, path_stride, row_stride = [0, 0, *strides][-3:]
            assert array.dtype == float and row_stride in (0, 8)
            entries += (array.ctypes.data, fold_stride, path_stride)
        table = np.array(entries + self.column_entries, dtype=np.int64)
        self.loop(table.ctypes.data, *shape)


def kernel_for(family: Family, response: Response, task: KernelTask) -> CompiledLoop | None:
    """Return the loop that does the task on this response, or None if the family cannot compile.

    The result is cached on the response.
    """
    key = family, task
    if key not in response.kernels:
        try:
            with np.errstate(all="ignore"):  # in the branch that a row does not take
                response.kernels[key] = _build_loop(family, response, task)
        except UntraceableError:
            response.kernels[key] = None
    return response.kernels[key]


def _build_loop(family: Family, response: Response, task: KernelTask) -> CompiledLoop:
    """Trace the task's outputs, expand their special functions, and write them as a loop."""
    expanded = Graph(EXPANSIONS)
    outputs = copy_into(expanded, _trace_outputs(family, response, task))
    input_count = len(task.constant) + 1  # the predictors and the weights
    source = loop_source(outputs, task.are_summed, input_count)
    return CompiledLoop(source, expanded.columns, operations=len(expanded.nodes))


def _trace_outputs(family: Family, response: Response, task: KernelTask) -> list[Traced]:
    """Return the log-density and then the task's slopes, as expressions in a new graph."""
    graph = Graph()
    eta = [graph.input(index, is_constant) for index, is_constant in enumerate(task.constant)]
    parameters = family.from_predictors(TRACED, eta)
    y = np.asarray(response.y, dtype=float)
    log_density = cast(Traced, family.log_density_in(TRACED, y, **parameters, **response.known))
    slopes = [derivative(log_density, eta[index]) for index in task.slopes]
    if 0 in task.slopes:
        slopes[0] = slopes[0] * cast(Traced, family.damping_in(TRACED, y, **parameters))
    if not family.has_default_links:
        # Its comparisons work on nodes as they do on arrays.
        log_density = where(
            family.accepts(cast(dict[str, Array], parameters)), log_density, -np.inf
        )
    outputs = [log_density, *slopes]
    if not task.is_weighted:
        return outputs
    # A row without weight may be impossible under the fit, and 0 times infinity is NaN.
    weights = graph.input(len(eta))
    return [where(weights > 0, weights * output, 0.0) for output in outputs]
