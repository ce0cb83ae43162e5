"""The curve and the windows of its grid that `range_scores` is asked about."""

import numbers
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message, argument, compose
from bayes_sofr.design.partial_curves import CurveInModel
from bayes_sofr.design.structure import Block
from bayes_sofr.effects.questions import checked_windows
from bayes_sofr.effects.term_effects import dates_in_days, durations_in_days
from bayes_sofr.errors import InputError, check_choice, check_count, listing
from bayes_sofr.fitting.result import Result
from bayes_sofr.terms.steps.cutting import MIN_POINTS
from bayes_sofr.terms.steps.ranges import Crop

# A number of windows, their pairs of ends, or a table with the columns `start` and `end`.
WindowsArgument: TypeAlias = int | ArrayLike | pd.DataFrame

_WINDOWS = Message("windows", "--windows")


class GridWindow(NamedTuple):
    """A range of a curve's grid, with both its ends."""

    start: float
    end: float

    def __str__(self) -> str:
        return f"{self.start:g} to {self.end:g}"

    def holds(self, grid: Array) -> Array:
        """Return whether each grid point lies in the window, as it would for crop()."""
        return Crop(self.start, self.end).is_kept(grid)


def chosen_curve(result: Result, name: str | None) -> CurveInModel:
    """Return the fit's curve of this name, or without a name its only one."""
    names = list(result.table.curves)
    if not names:
        raise InputError("The model has no curve, and so no ranges. Add a term such as signal(x).")
    if name is None and len(names) > 1:
        advice = compose("Name one, such as {}.", argument("curve", names[0]))
        raise InputError(f"The model has the curves {listing(names)}. " + advice)
    name = names[0] if name is None else check_choice("curve", name, names)
    curve = CurveInModel(result.layout, result.table, result.design.rows, name)
    for term in curve.terms:
        if term.recipe.has_variable_domain:
            raise InputError(
                f"{term.label} averages each curve up to its own end, so a range cannot be taken "
                f"out of it. Fit the range that the curves share, signal(crop({name}, FROM, TO)), "
                "and ask that fit."
            )
    return curve


def chosen_windows(result: Result, curve: CurveInModel, given: WindowsArgument) -> list[GridWindow]:
    """Return the windows that the user's count, pairs or table stands for, after checking them."""
    if isinstance(given, numbers.Number):
        return _even_windows(curve, given)
    if isinstance(given, pd.DataFrame) and {"start", "end"} <= set(given.columns):
        given = given[["start", "end"]].to_numpy()
    blocks = _blocks_reading(result, curve.name)
    in_days = durations_in_days(given, blocks[0], result.table)
    has_period = any(getattr(block.term.curve_margin, "period", None) for block in blocks)
    windows = []
    for start, end in checked_windows(dates_in_days(in_days, "windows")).tolist():
        if start > end and has_period:
            raise InputError(
                f"The window {start:g} to {end:g} would wrap round the end of the period. Ask for "
                f"the rest, {end:g} to {start:g}: its scores alone and without swap places."
            )
        windows.append(GridWindow(min(start, end), max(start, end)))
        _check_holds_points(curve, windows[-1])
    return windows


def _blocks_reading(result: Result, name: str) -> list[Block]:
    """Return the fit's blocks that read the curve of this name."""
    return [
        block
        for block in result.layout.blocks
        if block.term.curve_margin is not None and block.term.curve_margin.curve.name == name
    ]


def _even_windows(curve: CurveInModel, given: object) -> list[GridWindow]:
    """Return so many adjacent windows, with about equally many of the points that the model reads.

    Counting points leaves no window empty on an uneven grid. No window reaches across a gap,
    unless there are fewer windows than pieces.
    """
    count = check_count(_WINDOWS, given)
    runs = [run for run in curve.runs if len(run) >= MIN_POINTS]
    lengths = np.array([len(run) for run in runs])
    most = int(np.sum(lengths // MIN_POINTS))
    if count > most:
        raise InputError(
            f"The model reads {lengths.sum()} grid points of {curve.name}, and a window needs "
            f"{MIN_POINTS}. " + compose("Use {} or fewer.", argument("windows", most))
        )
    if count < len(runs):
        parts = np.array_split(np.concatenate(runs), count)
    else:
        counts = np.ones(len(runs), dtype=int)
        for _ in range(count - len(runs)):
            counts[np.argmax(lengths / (counts + 1))] += 1
        parts = [
            part for run, n in zip(runs, counts, strict=True) for part in np.array_split(run, n)
        ]
    return [GridWindow(float(curve.grid[part[0]]), float(curve.grid[part[-1]])) for part in parts]


def _check_holds_points(curve: CurveInModel, window: GridWindow) -> None:
    """Raise an `InputError` unless the window holds enough of the points that the model reads."""
    points = curve.grid[curve.is_read]
    count = int(window.holds(points).sum())
    if count < MIN_POINTS:
        raise InputError(
            f"The window {window} holds {count} of the grid points of {curve.name} that the model "
            f"reads, which run from {points[0]:g} to {points[-1]:g}. Widen or move it, so that it "
            f"holds at least {MIN_POINTS}."
        )
