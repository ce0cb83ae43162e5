"""A curve's steps for an instrument that measures only some of the grid's points.

The cut comes before every other step. After snv(), msc() or a derivative, the points that remain
would still carry information from those that were removed.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError
from bayes_sofr.terms.grids import pieces
from bayes_sofr.terms.steps.derivative import Derivative
from bayes_sofr.terms.steps.ranges import Crop, Range
from bayes_sofr.terms.steps.scatter import ScatterCorrection, StandardNormalVariate
from bayes_sofr.terms.steps.step import Step, StepTrainingData

# An integral needs two points.
MIN_POINTS = 2


@dataclass(frozen=True)
class _CropWithGaps(Crop):
    """A crop() that also removes the points strictly between the two ends of each of the `gaps`."""

    gaps: tuple[tuple[float, float], ...] = ()

    @property
    def cuts(self) -> tuple[float, ...]:
        """The middle of each gap."""
        return tuple((low + high) / 2 for low, high in self.gaps)

    def is_kept(self, grid: Array) -> Array:
        """Return whether each grid point lies in the range, and in none of the gaps."""
        is_kept = super().is_kept(grid)
        for low, high in self.gaps:
            is_kept &= (grid <= low) | (grid >= high)
        return is_kept


@dataclass(frozen=True)
class _DerivativeOfPieces(Derivative):
    """A deriv() that shortens its window only in those pieces of the grid that are too short."""

    def learn(self, training: StepTrainingData) -> Self:
        """Return the step with the cuts of the grid that reaches it."""
        return replace(self, cuts=training.cuts)


@dataclass(frozen=True)
class SnvInPlaceOfMsc(StandardNormalVariate):
    """The snv() that corrects for scatter in a range where msc() cannot."""


@dataclass(frozen=True)
class _MscOrSnv(ScatterCorrection):
    """An msc() that gives way to snv() if some curve slopes against the mean curve.

    That is common in a narrow range, where the mean has little shape. Where all curves follow it
    closely, the two steps differ only by a constant shift and scale.
    """

    def learn(self, training: StepTrainingData) -> Step:  # type: ignore[override]  # or another step
        """Return the learned msc() if it can process all training curves, and else snv()."""
        try:
            learned = super().learn(training)
            learned.apply(training.values, training.grid)
        except InputError:
            return SnvInPlaceOfMsc()
        return learned


def cut_steps(
    steps: tuple[Step, ...], grid: Array, cuts: tuple[float, ...], is_measured: Array
) -> tuple[Step, ...] | None:
    """Return the steps for curves that have only those points of `grid` that are `is_measured`.

    `cuts` lie in the gaps that the grid has already. A derivative keeps the window that it has on
    the whole curve, so that the smoothing stays the same. A piece that is too short to integrate or
    to differentiate is left out. Return None if the steps' own ranges leave nothing of the points.
    """
    is_in_whole = np.ones(len(grid), dtype=bool)
    is_kept = is_measured
    result: list[Step] = []
    pending = list(steps)
    while True:
        # Ranges that follow each other become one step, as one of them alone may keep nothing.
        while pending and isinstance(step := pending[0], Range):
            is_in_whole = is_in_whole & step.is_kept(grid)
            cuts += step.cuts
            pending.pop(0)
        runs = _usable_runs(is_kept & is_in_whole, grid, cuts, pending)
        if not runs:
            return None
        is_kept = np.isin(np.arange(len(grid)), np.concatenate(runs))
        gaps = tuple((float(grid[a[-1]]), float(grid[b[0]])) for a, b in pairwise(runs))
        result.append(_CropWithGaps(float(grid[runs[0][0]]), float(grid[runs[-1][-1]]), gaps))
        while pending and not isinstance(pending[0], Range):
            result.append(_step_for_part(pending.pop(0), int(is_in_whole.sum())))
        if not pending:
            return tuple(result)


def runs_of(is_kept: Array, grid: Array, cuts: tuple[float, ...]) -> list[Array]:
    """Return the positions of each run of neighbouring kept points that no cut divides."""
    runs = []
    for piece in pieces(grid, cuts):
        positions = np.flatnonzero(is_kept[piece]) + piece.start
        runs += np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)
    return [run for run in runs if len(run)]


def _usable_runs(
    is_kept: Array, grid: Array, cuts: tuple[float, ...], later_steps: list[Step]
) -> list[Array]:
    """Return the runs of kept points that are long enough for an integral and the `later_steps`.

    Raise an `InputError` if some could be integrated, but none could be differentiated.
    """
    runs = [run for run in runs_of(is_kept, grid, cuts) if len(run) >= MIN_POINTS]
    orders = [step.order for step in later_steps if isinstance(step, Derivative)]
    needed = MIN_POINTS + max(orders, default=0)
    usable = [run for run in runs if len(run) >= needed]
    if runs and not usable:
        raise InputError(f"A derivative of order {max(orders)} needs {needed} grid points.")
    return usable


def _step_for_part(step: Step, points_of_whole: int) -> Step:
    """Return the version of a step for part of a curve that has so many points in all."""
    if isinstance(step, ScatterCorrection):
        return _MscOrSnv()
    if not isinstance(step, Derivative):
        return step
    window = step.window or step.default_window(points_of_whole)
    return _DerivativeOfPieces(step.order, window, step.degree)
