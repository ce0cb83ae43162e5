"""Finding a column, such as the response, among the points of a curve that is to predict it."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.data.curves import Curves
from bayes_sofr.data.headers import MIN_GRID_POINTS, parse_header
from bayes_sofr.data.table import Column, Table
from bayes_sofr.data.values import as_numbers
from bayes_sofr.design.specification import Specification
from bayes_sofr.errors import InputError, InputWarning, listing
from bayes_sofr.formula.expressions import columns_of
from bayes_sofr.terms.names import quote_name
from bayes_sofr.terms.recipes.recipe import Input
from bayes_sofr.terms.steps import Step
from bayes_sofr.terms.steps.derivative import Derivative
from bayes_sofr.terms.steps.pointwise import Pointwise
from bayes_sofr.terms.steps.ranges import Crop, Omit, Range

# A column with fewer distinct values may equal a point of a curve by chance.
_MIN_DISTINCT_VALUES = 5
_HOLDS_RESPONSE = (
    "The curve {curve} holds {columns}, so the response is predicted from itself, and the effects "
    "and scores mean nothing."
)
_HOLDS_PART_OF_RESPONSE = (
    "The curve {curve} holds {columns}, from which the response is computed. Unless that is known "
    "before the response is, the scores are optimistic."
)


def points_holding(name: str, column: Column, curve: str, curves: Curves) -> Array:
    """Return a mask of the grid points that are the column `name`, or a copy of it."""
    is_held = np.zeros(len(curves.grid), dtype=bool)
    values = _numbers_or_nan(column)
    present = np.flatnonzero(~np.isnan(values))
    if len(present) == 0:
        return is_held
    for point in np.flatnonzero(curves.values[present[0]] == values[present[0]]):
        is_held[point] = np.array_equal(curves.values[present, point], values[present])
    if not is_held.any() or len(np.unique(values[present])) >= _MIN_DISTINCT_VALUES:
        return is_held
    header = parse_header(name)
    if header is None or header.stem.casefold() != curve.casefold():
        return np.zeros_like(is_held)
    # Among equal columns of few values, the header says which is meant.
    is_named = np.array([f"{point:g}" == header.point for point in curves.grid])
    return is_held & is_named if (is_held & is_named).any() else is_held


def _numbers_or_nan(column: Column) -> Array:
    """Return a column as a curve would read it, or all NaN if it holds text."""
    try:
        return as_numbers(column, "", pd.RangeIndex(len(column)))
    except InputError:
        return np.full(len(column), np.nan)


def ranges_without(grid: Array, is_removed: Array) -> tuple[Range, ...] | None:
    """Return the crop() and omit() that remove these points, or None if no curve would be left.

    A point that would be left alone goes too, since nothing can be integrated over it.
    """
    padded = np.pad(~is_removed, 1)
    is_kept = padded[1:-1] & (padded[:-2] | padded[2:])
    kept = np.flatnonzero(is_kept)
    if len(kept) < MIN_GRID_POINTS:
        return None
    ranges: list[Range] = []
    if not (is_kept[0] and is_kept[-1]):
        ranges.append(Crop(_plain(grid[kept[0]]), _plain(grid[kept[-1]])))
    for gap in np.flatnonzero(np.diff(kept) > 1):
        before, after = kept[gap], kept[gap + 1]
        start = (grid[before] + grid[before + 1]) / 2
        end = (grid[after - 1] + grid[after]) / 2
        ranges.append(Omit(_plain(start), _plain(end)))
    return tuple(ranges)


def _plain(point: float) -> float:
    """Return a grid point as a number that prints briefly: 2011, and not 2011.0."""
    rounded = float(f"{point:.15g}")
    return int(rounded) if rounded.is_integer() else rounded


def outcome_columns(spec: Specification) -> list[str]:
    """Return the names of the columns of the response and its censoring, each once."""
    return list(dict.fromkeys(name for text in spec.outcome for name in columns_of(text)))


def response_inside_curve_warnings(spec: Specification, table: Table) -> list[Note]:
    """Return a warning for each term whose curve holds the response, or a part of it.

    A part may be known beforehand, as the baseline of a change is. It is taken for that if the
    formula has removed another part from the same curve.
    """
    notes = []
    names = [name for name in outcome_columns(spec) if name in table.columns]
    for _, term_input in spec.inputs():
        if term_input.kind != "curve":
            continue
        curve = term_input.expression
        curves = table.curves[curve]
        points = {name: points_holding(name, table.columns[name], curve, curves) for name in names}
        held = [name for name in names if points[name].any()]
        used = [name for name in held if _is_used(points[name], curves.grid, term_input.steps)]
        if not used:
            continue
        is_whole = any(_are_all_among(columns_of(text), used) for text in spec.outcome)
        if is_whole or len(used) == len(held):
            remedy = _remedy(curve, curves.grid, [points[name] for name in used])
            message = _HOLDS_RESPONSE if is_whole else _HOLDS_PART_OF_RESPONSE
            values = {"curve": curve, "columns": listing(used)}
            notes.append(Note("response-inside-curve", message, values, remedy, InputWarning))
    return notes


def _are_all_among(names: list[str], others: list[str]) -> bool:
    """Return whether there are any `names`, and all are among the `others`."""
    return bool(names) and set(names) <= set(others)


def _is_used(is_marked: Array, grid: Array, steps: tuple[Step, ...]) -> bool:
    """Return whether the values at the marked grid points affect the curve after its steps."""
    for step in steps:
        if isinstance(step, Range):
            is_kept = step.is_kept(grid)
            is_marked, grid = is_marked[is_kept], grid[is_kept]
        elif isinstance(step, Derivative):
            reach = (step.window or step.default_window(len(grid))) // 2
            distances = np.abs(np.arange(len(grid))[:, None] - np.flatnonzero(is_marked))
            is_marked = (distances <= reach).any(axis=1)
        elif not isinstance(step, Pointwise):  # the others draw on the whole curve
            is_marked = np.full(len(grid), is_marked.any())
    return bool(is_marked.any())


def _remedy(curve: str, grid: Array, masks: Iterable[Array]) -> str:
    """Return advice on how to write the curve without the grid points that any mask marks."""
    ranges = ranges_without(grid, np.any(list(masks), axis=0))
    if ranges is None:
        return "Remove the term, and use the curve's other columns as scalar terms."
    return f"Write {Input(curve, 'curve', steps=ranges).name} in place of {quote_name(curve)}."
