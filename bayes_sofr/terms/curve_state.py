"""How a curve is brought to its training grid, filled, and taken through its steps."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import unconverted, warn
from bayes_sofr.data.curves import Curves, labelled
from bayes_sofr.errors import InputError, InputWarning, listing
from bayes_sofr.terms.fpca import Decomposition, is_sparse
from bayes_sofr.terms.grids import gaps_of, interpolate, removed_bands, trapezoid_weights
from bayes_sofr.terms.steps import Step
from bayes_sofr.terms.steps.pointwise import Pointwise
from bayes_sofr.terms.steps.ranges import Range
from bayes_sofr.terms.steps.step import Sample

# Grid points in headers are rounded, so grids this close (as a share of a step) are the same.
_SAME_POINT = 1e-3


@dataclass(frozen=True, eq=False)
class CurveState:
    """`grid` is that of the curves as they come, and `domain` that after the `steps`, with `cuts`
    in the gaps that those leave or that the grid had. `takes_any_grid` marks sparse curves, whose
    points need not lie on `grid`. The first `early` steps come before the `filler`."""

    name: str
    grid: Array
    filler: Decomposition | None
    takes_any_grid: bool
    steps: tuple[Step, ...]
    domain: Array
    cuts: tuple[float, ...] = ()
    early: int = 0

    @classmethod
    def learn(
        cls, name: str, curves: Curves, weights: Array, fill: bool, steps: tuple[Step, ...]
    ) -> tuple["CurveState", Array, Array]:
        """The state, and what `prepare` gives for these curves."""
        # Ranges that come first go first, so that the points outside them may be missing.
        leading = leading_ranges(steps)
        cuts = () if is_sparse(curves.values) else removed_bands(curves.grid)
        for part in leading:
            part.learn(Sample(name, curves.values, curves.grid, cuts, weights))
            curves, cuts = (
                labelled(*part.apply(curves.values, curves.grid), curves.ids),
                cuts + part.cuts,
            )
        observed = ~np.isnan(curves.values).all(axis=0)
        is_long = curves.ids is not None or is_sparse(curves.values)
        grid = curves.grid[observed] if is_long else curves.grid
        if len(grid) < 2:
            raise InputError(f"{name} has only {len(grid)} grid points. Supply more.")
        # Sparse curves are modelled on the scale that the formula gives them, such as the log.
        early = steps[: len(leading) + len(pointwise_after(steps)) * is_sparse(curves.values)]
        state = cls(name, grid, None, is_long, early, grid, cuts, len(early))
        if fill:
            values = curves.values[:, observed] if is_long else curves.values
            filler = Decomposition.learn(_through(early, values, grid)[0], grid, weights, cuts)
            state = replace(state, grid=filler.grid, domain=filler.grid, filler=filler)
        values, grid = state.prepare(curves)
        for step in steps[len(early) :]:
            step = step.learn(Sample(name, values, grid, cuts, weights))
            values, grid = step.apply(values, grid)
            cuts += step.cuts if isinstance(step, Range) else ()
            state = replace(state, steps=(*state.steps, step), cuts=cuts)
        return replace(state, domain=grid) if steps else state, values, grid

    @cached_property
    def quadrature(self) -> Array:
        """The weights that integrate over `domain`."""
        return trapezoid_weights(self.domain, self.cuts)

    def prepare(self, curves: Curves) -> tuple[Array, Array]:
        """Values and their grid, which is `domain` unless sparse curves stay as they came."""
        values, grid = self.unfilled(curves)
        if self.filler is not None:
            values, grid = self.filler.fill(values, grid), self.grid
        return _through(self.steps[self.early :], values, grid)

    def unfilled(self, curves: Curves) -> tuple[Array, Array]:
        """The curves as the filler gets them."""
        return _through(self.steps[: self.early], *self._align(curves))

    def _align(self, curves: Curves) -> tuple[Array, Array]:
        grid, ours, used = curves.grid, self.grid, used_points(curves, self.steps)
        slack = _SAME_POINT * np.diff(ours).min()
        if len(used.grid) == len(ours) and np.abs(used.grid - ours).max() <= slack:
            return used.values, ours
        if self.takes_any_grid or (self.filler is not None and curves.ids is not None):
            return self._within_domain(used)
        # An instrument's grid drifts a little, so an end may fall short by under half a step.
        early, late = 0.49 * (ours[1] - ours[0]), 0.49 * (ours[-1] - ours[-2])
        uncovered = ours[(ours < grid[0] - early) | (ours > grid[-1] + late)]
        if len(uncovered):
            raise InputError(
                f"the new curves run from {grid[0]:g} to {grid[-1]:g}, and the fit needs "
                f"{ours[0]:g} to {ours[-1]:g}: {listing(f'{self.name}_{s:g}' for s in uncovered)} "
                f"{'are' if len(uncovered) > 1 else 'is'} missing. Supply the whole range, or "
                "refit on the shorter one."
            )
        bands = gaps_of(grid, removed_bands(grid))
        for start, end in bands:
            reach = np.median(np.diff(grid))
            if ((ours > start + reach) & (ours < end - reach)).any():
                raise InputError(
                    f"the new curves have no points between {start:g} and {end:g}, where the fit "
                    f"has. Supply them, or refit without that band: omit({self.name}, "
                    f"{start + reach / 2:g}, {end - reach / 2:g})."
                )
        warn(
            unconverted(
                f"{self.name}: the new curves are on another grid ({len(grid)} points, against "
                f"{len(ours)} in training), and were interpolated linearly.",
                InputWarning,
            )
        )
        points = ours.copy()
        for start, end in bands:  # the end of a piece must not draw on the next
            inside = (ours > start) & (ours < end)
            points[inside] = np.where(ours[inside] < (start + end) / 2, start, end)
        return interpolate(curves.values, grid, points), ours

    def _within_domain(self, curves: Curves) -> tuple[Array, Array]:
        # Random observation times fall a little outside the range of the training times.
        slack = 0.02 * (self.grid[-1] - self.grid[0])
        inside = (curves.grid >= self.grid[0] - slack) & (curves.grid <= self.grid[-1] + slack)
        values = curves.values[:, inside]
        if np.isnan(values).all(axis=1).any():
            raise InputError(
                f"some curves have no point between {self.grid[0]:g} and {self.grid[-1]:g}, the "
                f"domain of {self.name} in training. Check the grid's units, or remove those rows."
            )
        if not np.isnan(curves.values[:, ~inside]).all():
            warn(
                unconverted(
                    f"{self.name}: points outside the training domain, {self.grid[0]:g} to "
                    f"{self.grid[-1]:g}, were left out.",
                    InputWarning,
                )
            )
        return values, curves.grid[inside]


def leading_ranges(steps: tuple[Step, ...]) -> tuple[Range, ...]:
    return tuple(takewhile(lambda step: isinstance(step, Range), steps))  # type: ignore[arg-type]


def pointwise_after(steps: tuple[Step, ...]) -> tuple[Step, ...]:
    """Those that follow the leading ranges."""
    rest = steps[len(leading_ranges(steps)) :]
    return tuple(takewhile(lambda step: isinstance(step, Pointwise), rest))


def _through(steps: tuple[Step, ...], values: Array, grid: Array) -> tuple[Array, Array]:
    for step in steps:
        values, grid = step.apply(values, grid)
    return values, grid


def used_points(curves: Curves, steps: tuple[Step, ...]) -> Curves:
    """The curves without the points that the steps remove before they read any."""
    kept = np.ones(len(curves.grid), dtype=bool)
    for step in leading_ranges(steps):
        kept &= step.kept(curves.grid)
    if kept.all() or not kept.any():  # the latter is refused when the grids are aligned
        return curves
    return labelled(curves.values[:, kept], curves.grid[kept], curves.ids)
