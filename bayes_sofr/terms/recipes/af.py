"""The functional additive model: the integral of F(x(s), s) over s.

It is that of McLean, Hooker, Staicu, Scheipl and Ruppert (2014), with a tensor product of splines
for F. A curve's value x(s) is called its height.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.curves import Curves
from bayes_sofr.terms.curve_state import CurveState
from bayes_sofr.terms.grids import interpolate
from bayes_sofr.terms.identifiability import removed_trends
from bayes_sofr.terms.kinds import Modifier
from bayes_sofr.terms.margins import Axis, CurveMargin, Spline
from bayes_sofr.terms.margins.margin import check_in_domain
from bayes_sofr.terms.null_spaces import null_space, with_null_space_penalty
from bayes_sofr.terms.recipes.recipe import LearnedMargin, Recipe, TermSpec, Training
from bayes_sofr.terms.recipes.spline_terms import SplineSettings, spline_settings
from bayes_sofr.terms.recipes.term_options import spline_options
from bayes_sofr.terms.term import row_kronecker

# New curves often pass the training range by a little, which deserves no warning.
_RANGE_PADDING = 0.1
_CELLS_AT_ONCE = 2**19


@dataclass(frozen=True, eq=False)
class AdditiveMargin(CurveMargin):
    """The margin of af(): the integrals along a curve of a tensor product basis for F(x, s).

    A function of s alone would only move the intercept. So at each s, F is centred over the
    training curves.

    Attributes
    ----------
    height, along : Spline
        The splines in the curve's value x and in the grid's s.
    means : array of shape (grid points, height.size)
        The mean of the `height` basis over the training curves.
    envelope : array of shape (2, grid points)
        The lowest and the highest training value, outside which F is extrapolated.
    shrinks_slope : bool
        Whether the null space of the penalty in x is penalised too.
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
        """The number of functions in the tensor product."""
        return self.height.size * self.along.size

    @property
    def axes(self) -> list[Axis]:
        """The axes of F: the height x, and then the grid's s."""
        return [self.height, self]

    def columns(self, values: Curves) -> Array:
        """Prepare the curves, and return the integral of each basis function along each."""
        return self.integrals(self.curve.prepare(values)[0])

    def integrals(self, prepared: Array) -> Array:
        """Return the integral over s of each centred basis function at (x(s), s), by curve."""
        weighted = self.curve.quadrature[:, None] * self.along.columns(self.curve.domain)
        columns = np.empty((len(prepared), self.size))
        self.height.warn_outside(prepared.ravel(), f"the height of {self.name}")
        for rows, basis in _height_basis_in_batches(self.height, prepared):
            columns[rows] = ((basis - self.means).mT @ weighted).reshape(-1, self.size)
        return columns

    def penalty_roots(self) -> dict[str, Array]:
        """Return the roots of the penalties on the roughness of F in "x" and in "s"."""
        root_in_x = self.height.penalty_root()
        if self.shrinks_slope:
            unpenalised = null_space(root_in_x)
            if unpenalised.size:
                root_in_x = with_null_space_penalty(root_in_x, unpenalised)
        return {
            "x": np.kron(root_in_x, np.eye(self.along.size)),
            "s": np.kron(np.eye(self.height.size), self.along.penalty_root()),
        }

    def effect_values(self, *points: Array) -> Array:
        """Return the centred basis of F at the pairs of `points`, which are the arrays x and s."""
        x = points[0]
        s = check_in_domain(points[1], self.curve)
        centred = self.height.axis_values(x) - interpolate(self.means.T, self.curve.domain, s).T
        return row_kronecker([centred, self.along.columns(s)], len(s))


class AdditiveTerm(Recipe):
    """The term af(x): the integral over s of a smooth surface F(x(s), s)."""

    name = "af"
    example = "af(x, k=(4, 5))"
    inputs = ("curve",)
    # Natural splines have their knots at quantiles, and so where most of the curves pass.
    options = spline_options(k=(7, 7), order=(2,), basis="natural")
    grid_direction = 1
    letter = "F"
    equation = '<span class="operator">∫</span> {symbol}({curve}(<i>s</i>), <i>s</i>) d<i>s</i>'

    def directions(self, modifier: Modifier) -> int:
        """Return 2, for the height x and the grid's s."""
        return 2

    def margin(self, spec: TermSpec, position: int, training: Training) -> LearnedMargin:
        """Learn the two splines of F and their centring from the training curves."""
        x = spec.inputs[0]
        shares = training.weights / training.weights.sum()
        state, prepared, grid = training.prepare_curves(x, training.imputes)
        envelope = np.array([prepared.min(axis=0), prepared.max(axis=0)])
        height = _learn_height_spline(prepared, envelope, spline_settings(spec, 0))
        means = sum(
            np.tensordot(shares[rows], basis, 1)
            for rows, basis in _height_basis_in_batches(height, prepared)
        )
        # Curves that have lost their level do not identify an F that is x times a constant.
        trends = removed_trends(x.steps, state, prepared, shares @ prepared, is_shrunk=False)
        shrinks_slope = trends is not None or any(step.hides_level for step in x.steps)
        along = Spline.learn(x.name, grid, *spline_settings(spec, 1), state.cuts)
        margin = AdditiveMargin(
            x.name, state, height, along, np.asarray(means), envelope, shrinks_slope
        )
        return LearnedMargin(margin, margin.integrals(prepared))


def _learn_height_spline(prepared: Array, envelope: Array, settings: SplineSettings) -> Spline:
    """Return a centred spline in the curves' values, over a little more than their range."""
    ends = np.array([envelope.min(), envelope.max()])
    padded_ends = ends + np.array([-1, 1]) * _RANGE_PADDING * np.ptp(ends)
    quantiles = np.quantile(prepared, np.linspace(0, 1, 200)[1:-1])
    heights = np.append(quantiles, padded_ends)
    return Spline.learn("x", heights, *settings).with_zero_mean(heights, np.ones(len(heights)))


def _height_basis_in_batches(spline: Spline, prepared: Array) -> Iterator[tuple[slice, Array]]:
    """Yield batches of rows, each with the spline's basis at those curves' values.

    The basis has shape (rows, grid points, functions).
    """
    batch_size = max(_CELLS_AT_ONCE // prepared.shape[1], 1)
    for start in range(0, len(prepared), batch_size):
        rows = slice(start, start + batch_size)
        batch = prepared[rows]
        yield rows, spline.values(batch.ravel()).reshape(*batch.shape, -1)
