"""The integral of F(x(s), s) over s: the functional additive model of McLean, Hooker, Staicu,
Scheipl and Ruppert (2014), with a tensor product of splines for F."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.curves import Curves
from bayes_sofr.terms.curve_state import CurveState
from bayes_sofr.terms.grids import interpolate
from bayes_sofr.terms.identifiability import hidden_level
from bayes_sofr.terms.margins import (
    Axis,
    CurveMargin,
    Spline,
    null_space,
    with_null_space_penalty,
    within,
)
from bayes_sofr.terms.recipes.recipe import Learned, Recipe, TermSpec, Training, spline_settings
from bayes_sofr.terms.recipes.term_options import spline_options
from bayes_sofr.terms.term import row_kronecker

# New curves often pass the training range by a little, which deserves no warning.
_PADDING = 0.1
_CELLS_AT_ONCE = 2**19


@dataclass(frozen=True, eq=False)
class Additive(CurveMargin):
    """A function of s alone would only move the intercept. So at each s, F is centred over the
    fitted curves: `means` are those of the spline in the `height` x, by grid point.

    `envelope` has the lowest and the highest fitted curve, outside which F is extrapolated.
    """

    name: str
    curve: CurveState
    height: Spline
    along: Spline
    means: Array
    envelope: Array
    shrinks_slope: bool

    @property
    def size(self) -> int:
        return self.height.size * self.along.size

    @property
    def axes(self) -> list[Axis]:
        return [self.height, self]

    def columns(self, values: Curves) -> Array:
        return self.integrals(self.curve.prepare(values)[0])

    def integrals(self, prepared: Array) -> Array:
        weighted = self.curve.quadrature[:, None] * self.along.columns(self.curve.domain)
        columns = np.empty((len(prepared), self.size))
        self.height.warn_outside(prepared.ravel(), f"the height of {self.name}")
        for rows, heights in _heights(self.height, prepared):
            columns[rows] = ((heights - self.means).mT @ weighted).reshape(-1, self.size)
        return columns

    def penalty_roots(self) -> dict[str, Array]:
        in_x, in_s = self.height.penalty_root(), self.along.penalty_root()
        if self.shrinks_slope and (free := null_space(in_x)).size:
            in_x = with_null_space_penalty(in_x, free)
        return {
            "x": np.kron(in_x, np.eye(self.along.size)),
            "s": np.kron(np.eye(self.height.size), in_s),
        }

    def effect_values(self, *points: Array) -> Array:
        x, s = points[0], within(points[1], self.curve)
        heights = self.height.axis_values(x) - interpolate(self.means.T, self.curve.domain, s).T
        return row_kronecker([heights, self.along.columns(s)], len(s))


class AdditiveTerm(Recipe):
    name, example, inputs = "af", "af(x, k=(4, 5))", ("curve",)
    # Natural splines have their knots at quantiles, and so where most of the curves pass.
    options = spline_options(k=(7, 7), order=(2,), basis="natural")
    letter = "F"
    equation = '<span class="operator">∫</span> {symbol}({curve}(<i>s</i>), <i>s</i>) d<i>s</i>'

    def directions(self, modifier: str) -> int:
        return 2

    def margin(self, spec: TermSpec, position: int, training: Training) -> Learned:
        x, shares = spec.inputs[0], training.weights / training.weights.sum()
        state, prepared, grid = training.curve(x, training.imputes)
        envelope = np.array([prepared.min(axis=0), prepared.max(axis=0)])
        ends = np.array([envelope.min(), envelope.max()])
        heights = np.quantile(prepared, np.linspace(0, 1, 200)[1:-1])
        heights = np.append(heights, ends + np.array([-1, 1]) * _PADDING * np.ptp(ends))
        height = Spline.learn("x", heights, *spline_settings(spec, 0))
        height = height.centred(heights, np.ones(len(heights)))
        means = sum(
            np.tensordot(shares[rows], part, 1) for rows, part in _heights(height, prepared)
        )
        # Where the curves have lost their level, they cannot see an F that is x times a constant.
        is_hidden = hidden_level(x.steps, state, prepared, shares @ prepared, False) is not None
        is_hidden |= any(step.hides_level for step in x.steps)
        along = Spline.learn(x.name, grid, *spline_settings(spec, 1), state.cuts)
        margin = Additive(x.name, state, height, along, np.asarray(means), envelope, is_hidden)
        return margin, margin.integrals(prepared)


def _heights(spline: Spline, prepared: Array) -> Iterator[tuple[slice, Array]]:
    """Some rows at a time, the spline at their values: by row, grid point and function."""
    step = max(_CELLS_AT_ONCE // prepared.shape[1], 1)
    for start in range(0, len(prepared), step):
        part = prepared[start : start + step]
        yield slice(start, start + step), spline.values(part.ravel()).reshape(*part.shape, -1)
