"""How a curve is brought to its training grid, has its gaps filled, and goes through its steps."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.data.curves import Curves, curves_with_ids
from bayes_sofr.data.days import TICKS_IN_A_DAY
from bayes_sofr.errors import InputError, InputWarning, listing
from bayes_sofr.terms.fpca import Decomposition, is_sparse
from bayes_sofr.terms.grids import (
    SAME_POINT_TOLERANCE,
    gaps_of,
    interpolate,
    removed_bands,
    trapezoid_weights,
)
from bayes_sofr.terms.steps import Step
from bayes_sofr.terms.steps.pointwise import Pointwise
from bayes_sofr.terms.steps.ranges import Range
from bayes_sofr.terms.steps.step import StepTrainingData
from bayes_sofr.terms.steps.unusable import UnusableCurvesError

# Random observation times fall a little outside the training times: by this share of their range.
DOMAIN_SLACK = 0.02
# An instrument's grid drifts a little, so an end may fall short by under half a step.
_MAX_SHORTFALL_IN_STEPS = 0.49


class PreparedCurves(NamedTuple):
    """The training curves after their steps, and the state that prepares others in the same way."""

    state: "CurveState"
    values: Array
    grid: Array


@dataclass(frozen=True, eq=False)
class CurveState:
    """All that was learned in training about how to prepare one curve for a term.

    Attributes
    ----------
    grid : array
        The training grid, after any leading crop() or omit(). New curves are aligned to it.
    filler : Decomposition or None
        The principal components by which missing values are filled, if they are to be.
    takes_any_grid : bool
        Marks sparse curves, whose points need not lie on `grid`.
    steps : tuple of Step
        The preprocessing steps, in the order in which they are applied.
    domain : array
        The grid after all the steps.
    cuts : tuple of float
        A point in each gap that the steps leave, or that the grid had.
    steps_before_filling : int
        How many of the steps are applied before missing values are filled.
    """

    name: str
    grid: Array
    filler: Decomposition | None
    takes_any_grid: bool
    steps: tuple[Step, ...]
    domain: Array
    cuts: tuple[float, ...] = ()
    steps_before_filling: int = 0

    @classmethod
    def learn(
        cls, name: str, curves: Curves, weights: Array, fill: bool, steps: tuple[Step, ...]
    ) -> PreparedCurves:
        """Learn the state from the training curves, and return it with those curves prepared.

        `weights` are those of the rows. With `fill`, missing values are imputed.
        """
        # Ranges that come first are applied first, so that the points outside them may be missing.
        early_steps: tuple[Step, ...] = leading_ranges(steps)
        curves, cuts = _apply_leading_ranges(name, curves, weights, steps)
        is_observed = ~np.isnan(curves.values).all(axis=0)
        are_sparse = is_sparse(curves.values)
        takes_any_grid = curves.ids is not None or are_sparse
        grid = curves.grid[is_observed] if takes_any_grid else curves.grid
        if len(grid) < 2:
            raise InputError(f"{name} has only {len(grid)} grid points. Supply more.")
        if are_sparse:
            # Sparse curves are modelled on the scale that the formula gives them, such as the log.
            early_steps += pointwise_after_ranges(steps)
        state = cls(name, grid, None, takes_any_grid, early_steps, grid, cuts, len(early_steps))
        if fill:
            values = curves.values[:, is_observed] if takes_any_grid else curves.values
            values, _ = _apply_steps(early_steps, values, grid)
            filler = Decomposition.learn(values, grid, weights, cuts)
            state = replace(state, grid=filler.grid, domain=filler.grid, filler=filler)
        values, grid = state.prepare(curves)
        for step in steps[len(early_steps) :]:
            step = step.learn(StepTrainingData(name, values, grid, cuts, weights))
            values, grid = step.apply(values, grid)
            if isinstance(step, Range):
                cuts += step.cuts
            state = replace(state, steps=(*state.steps, step), cuts=cuts)
        if steps:
            state = replace(state, domain=grid)
        return PreparedCurves(state, values, grid)

    @cached_property
    def quadrature(self) -> Array:
        """The weights that integrate over `domain`."""
        return trapezoid_weights(self.domain, self.cuts)

    def prepare(self, curves: Curves) -> tuple[Array, Array]:
        """Align the curves, fill their gaps and apply the steps, and return the values and grid.

        The grid is `domain`, except for sparse curves that are not filled, which keep theirs.
        """
        values, grid = self.prepare_without_filling(curves)
        if self.filler is not None:
            values = self.filler.fill(values, grid)
            grid = self.grid
        return _apply_steps(self.steps[self.steps_before_filling :], values, grid)

    def prepare_without_filling(self, curves: Curves) -> tuple[Array, Array]:
        """Return the curves' values and grid, prepared up to the point where gaps are filled."""
        values, grid = self._align(curves)
        return _apply_steps(self.steps[: self.steps_before_filling], values, grid)

    def _align(self, curves: Curves) -> tuple[Array, Array]:
        """Return the curves' values and grid, interpolated to the training grid if they must be.

        Sparse curves keep their points. Raise an error if other curves do not cover that grid.
        """
        used = used_points(curves, self.steps)
        if any(self._has_grid(used.grid * factor) for factor in (1, *TICKS_IN_A_DAY)):
            return used.values, self.grid
        if self.takes_any_grid or (self.filler is not None and curves.ids is not None):
            return self._drop_points_outside_domain(used)
        self._check_range_covered(curves.grid)
        gaps = gaps_of(curves.grid, removed_bands(curves.grid))
        self._check_gaps_unused(curves.grid, gaps)
        note = Note(
            "curves-interpolated",
            "{name}: the new curves are on another grid ({points} points, against "
            "{training_points} in training), and were interpolated linearly.",
            {"name": self.name, "points": len(curves.grid), "training_points": len(self.grid)},
            "Check that the instrument and the grid's units are the same.",
            InputWarning,
        )
        warn(note)
        points = self.grid.copy()
        for start, end in gaps:  # the end of a piece must not draw on the next
            is_inside = (self.grid > start) & (self.grid < end)
            points[is_inside] = np.where(self.grid[is_inside] < (start + end) / 2, start, end)
        return interpolate(curves.values, curves.grid, points), self.grid

    def _has_grid(self, grid: Array) -> bool:
        """Return whether a grid has the training grid's points, up to rounding."""
        slack = SAME_POINT_TOLERANCE * np.diff(self.grid).min()
        return len(grid) == len(self.grid) and bool(np.abs(grid - self.grid).max() <= slack)

    def _check_range_covered(self, new_grid: Array) -> None:
        """Raise an error if a new grid stops short of either end of the training grid."""
        grid = self.grid
        lowest = new_grid[0] - _MAX_SHORTFALL_IN_STEPS * (grid[1] - grid[0])
        highest = new_grid[-1] + _MAX_SHORTFALL_IN_STEPS * (grid[-1] - grid[-2])
        uncovered = grid[(grid < lowest) | (grid > highest)]
        if len(uncovered):
            columns = listing(f"{self.name}_{point:g}" for point in uncovered)
            verb = "are" if len(uncovered) > 1 else "is"
            raise InputError(
                f"the new curves run from {new_grid[0]:g} to {new_grid[-1]:g}, and the fit needs "
                f"{grid[0]:g} to {grid[-1]:g}: {columns} {verb} missing. Supply the whole range, "
                "or refit on the shorter one."
            )

    def _check_gaps_unused(self, new_grid: Array, gaps: list[tuple[float, float]]) -> None:
        """Raise an error if the training grid has points well inside one of a new grid's `gaps`."""
        for start, end in gaps:
            step = np.median(np.diff(new_grid))
            if ((self.grid > start + step) & (self.grid < end - step)).any():
                raise InputError(
                    f"the new curves have no points between {start:g} and {end:g}, where the fit "
                    f"has. Supply them, or refit without that band: omit({self.name}, "
                    f"{start + step / 2:g}, {end - step / 2:g})."
                )

    def _drop_points_outside_domain(self, curves: Curves) -> tuple[Array, Array]:
        """Return the values and grid of sparse curves within the training range.

        Warn if that leaves out any value, and raise an error if it leaves a curve with none.
        """
        low, high = float(self.grid[0]), float(self.grid[-1])
        slack = DOMAIN_SLACK * (high - low)
        is_inside = (curves.grid >= low - slack) & (curves.grid <= high + slack)
        values = curves.values[:, is_inside]
        is_empty = np.isnan(values).all(axis=1)
        if is_empty.any():
            domain = f"between {low:g} and {high:g}, the domain of {self.name} in training"
            if is_empty.all():
                raise InputError(f"the curves have no point {domain}. Check the grid's units.")
            raise UnusableCurvesError(is_empty, f"no point lies {domain},", "Remove those rows.")
        if not np.isnan(curves.values[:, ~is_inside]).all():
            note = Note(
                "points-outside-domain",
                "{name}: points outside the training domain, {low:g} to {high:g}, were left out.",
                {"name": self.name, "low": low, "high": high},
                "Check the grid's units.",
                InputWarning,
            )
            warn(note)
        return values, curves.grid[is_inside]


def leading_ranges(steps: tuple[Step, ...]) -> tuple[Range, ...]:
    """Return the crop() and omit() steps that come before any other step."""
    ranges = []
    for step in steps:
        if not isinstance(step, Range):
            break
        ranges.append(step)
    return tuple(ranges)


def pointwise_after_ranges(steps: tuple[Step, ...]) -> tuple[Step, ...]:
    """Return the pointwise steps, such as log(), that directly follow any leading ranges."""
    rest = steps[len(leading_ranges(steps)) :]
    return tuple(takewhile(lambda step: isinstance(step, Pointwise), rest))


def needs_whole_curves(steps: tuple[Step, ...]) -> bool:
    """Return whether the steps hold more than leading ranges followed by pointwise functions."""
    return steps != leading_ranges(steps) + pointwise_after_ranges(steps)


def used_points(curves: Curves, steps: tuple[Step, ...]) -> Curves:
    """Return the curves without the grid points that a leading crop() or omit() removes."""
    is_kept = np.ones(len(curves.grid), dtype=bool)
    for step in leading_ranges(steps):
        is_kept &= step.is_kept(curves.grid)
    if is_kept.all() or not is_kept.any():  # the latter is refused when the grids are aligned
        return curves
    return curves_with_ids(curves.values[:, is_kept], curves.grid[is_kept], curves.ids)


def try_steps(name: str, curves: Curves, steps: tuple[Step, ...]) -> None:
    """Raise an `UnusableCurvesError` if a step refuses some of these training curves.

    It is quicker than learning a `CurveState`: gaps stay unfilled, and steps that can refuse
    nothing more are left out.
    """
    weights = np.ones(len(curves))
    curves, cuts = _apply_leading_ranges(name, curves, weights, steps)
    values, grid = curves.values, curves.grid
    remaining = list(steps[len(leading_ranges(steps)) :])
    while any(step.can_refuse_curves for step in remaining):
        is_whole = ~np.isnan(values).any(axis=1)
        step = remaining.pop(0)
        if not isinstance(step, Pointwise):
            if not is_whole.any():
                return
            whole = StepTrainingData(name, values[is_whole], grid, cuts, weights[is_whole])
            step = step.learn(whole)
        values, grid = step.apply(values, grid)
        if isinstance(step, Range):
            cuts += step.cuts


def _apply_leading_ranges(
    name: str, curves: Curves, weights: Array, steps: tuple[Step, ...]
) -> tuple[Curves, tuple[float, ...]]:
    """Check and apply any leading crop() and omit(), and return the curves and the cuts."""
    cuts = () if is_sparse(curves.values) else removed_bands(curves.grid)
    for step in leading_ranges(steps):
        step.learn(StepTrainingData(name, curves.values, curves.grid, cuts, weights))
        values, grid = step.apply(curves.values, curves.grid)
        curves = curves_with_ids(values, grid, curves.ids)
        cuts += step.cuts
    return curves, cuts


def _apply_steps(steps: tuple[Step, ...], values: Array, grid: Array) -> tuple[Array, Array]:
    """Return the curves' values and grid after each of the steps in turn."""
    for step in steps:
        values, grid = step.apply(values, grid)
    return values, grid
