"""Curves that end at their own T: the mean over [start, T] of x(s) beta(s, T), with a tensor
product of splines for beta (Gellar, Colantuoni, Needham and Crainiceanu 2014)."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.curves import Curves
from bayes_sofr.errors import InputError
from bayes_sofr.terms.curve_state import CurveState, leading_ranges, pointwise_after
from bayes_sofr.terms.margins import Axis, CurveMargin, Spline, within
from bayes_sofr.terms.recipes.recipe import Learned, Recipe, TermSpec, Training, spline_settings
from bayes_sofr.terms.recipes.term_options import DOMAIN, spline_options
from bayes_sofr.terms.term import row_kronecker

_MOST_BRIDGED = 0.25


@dataclass(frozen=True, eq=False)
class Ending(CurveMargin):
    """A curve is not centred, as the mean curve depends on T. The columns are, by `centre`."""

    name: str
    curve: CurveState
    along: Spline
    end: Spline
    centre: Array

    @property
    def size(self) -> int:
        return self.along.size * self.end.size

    @property
    def axes(self) -> list[Axis]:
        return [self, self.end]

    def columns(self, values: Curves) -> Array:
        return self.means(*self.curve.prepare(values)) - self.centre

    def means(self, values: Array, grid: Array) -> Array:
        """By the trapezoid rule on each curve's own points. The first stands for all before it."""
        from scipy.sparse import csr_array

        rows, columns = np.nonzero(~np.isnan(values))
        points, ends = grid[columns], ends_of(values, grid)
        is_first = np.diff(rows, prepend=-1) > 0
        start = np.minimum(points[is_first], self.along.low)[is_first.cumsum() - 1]
        middles = np.append(points[:1], (points[1:] + points[:-1]) / 2)
        left = np.where(is_first, start, middles)
        right = np.where(np.roll(is_first, -1), points, np.roll(middles, -1))
        lengths = ends[rows] - start
        shares = np.divide(right - left, lengths, out=np.ones(len(rows)), where=lengths > 0)
        weighted = csr_array((shares * values[rows, columns], (rows, columns)), values.shape)
        return row_kronecker(
            [weighted @ self.along.values(grid), self.end.columns(ends)], len(ends)
        )

    def penalty_roots(self) -> dict[str, Array]:
        return {
            "s": np.kron(self.along.penalty_root(), np.eye(self.end.size)),
            "T": np.kron(np.eye(self.along.size), self.end.penalty_root()),
        }

    def is_defined(self, *points: Array) -> Array:
        s, end = (np.asarray(x, dtype=float) for x in points)
        return s <= end + 1e-9 * (self.along.high - self.along.low)

    def effect_values(self, *points: Array) -> Array:
        parts = [self.along.values(within(points[0], self.curve)), self.end.axis_values(points[1])]
        return row_kronecker(parts, len(parts[0])) * self.is_defined(*points)[:, None]


class VariableDomain(Recipe):
    name, example, inputs = "variable_domain", 'signal(e, domain="variable")', ("curve",)
    called = "signal"
    options = spline_options(k=(10, 5), order=(1, 2)) | DOMAIN
    equation = (
        '<span class="operator">⨍</span><sup><i>T<sub>i</sub></i></sup> {curve}(<i>s</i>) '
        "{symbol}(<i>s</i>, <i>T<sub>i</sub></i>) d<i>s</i>"
    )
    allows_gaps = is_linear_in_curve = has_own_ends = True

    def directions(self, modifier: str) -> int:
        return 2

    def completed(self, spec: TermSpec) -> TermSpec:
        steps = spec.inputs[0].steps
        ranges = leading_ranges(steps)
        if steps != ranges + pointwise_after(steps) or any(step.cuts for step in ranges):
            raise InputError(
                f'{spec.label}: with domain="variable", a curve can go through crop() and then '
                "functions such as log(). Apply any other step to the data first."
            )
        return spec

    def margin(self, spec: TermSpec, position: int, training: Training) -> Learned:
        x, weights = spec.inputs[0], training.weights
        state, values, grid = training.curve(x, fill=False)
        ends = ends_of(values, grid)
        if np.ptp(ends) == 0:
            raise InputError(
                f"every curve ends at {ends[0]:g}. Leave the values after a curve's end missing, "
                'or remove domain="variable".'
            )
        is_seen = ~np.isnan(values)
        domain = grid[(grid >= grid[is_seen.any(axis=0)][0]) & (grid <= ends.max())]
        state = replace(state, grid=domain, domain=domain, cuts=(), takes_any_grid=True)
        is_inside = (grid >= domain[0]) & (grid <= ends[:, None])
        if training.values[x].ids is None and (gaps := is_inside & ~is_seen).any():
            training.note(
                f"{spec.label}: {gaps.any(axis=1).sum()} curves have gaps before their end, in "
                f"{gaps.sum() / is_inside.sum():.1%} of all points. Their neighbours fill them.",
                is_warning=gaps.sum() > _MOST_BRIDGED * is_inside.sum(),
            )
        along = Spline.learn(x.name, domain, *spline_settings(spec, 0))
        end = Spline.learn("T", ends, *spline_settings(spec, 1))
        margin = Ending(x.name, state, along, end, np.zeros(0))
        means = margin.means(*state.prepare(training.values[x]))
        centre = weights @ means / weights.sum()
        return replace(margin, centre=centre), means - centre


def ends_of(values: Array, grid: Array) -> Array:
    """Each curve's last point with a value."""
    return grid[::-1][np.isnan(values)[:, ::-1].argmin(axis=1)]
