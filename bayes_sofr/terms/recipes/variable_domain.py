"""Curves of different lengths: the mean over [start, T] of x(s) beta(s, T), where x ends at T.

beta is a tensor product of splines (Gellar, Colantuoni, Needham and Crainiceanu 2014).
"""

from dataclasses import dataclass, replace

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.data.curves import Curves
from bayes_sofr.errors import InputError
from bayes_sofr.terms.curve_state import CurveState, leading_ranges, needs_whole_curves
from bayes_sofr.terms.kinds import Modifier
from bayes_sofr.terms.margins import Axis, CurveMargin, Spline
from bayes_sofr.terms.margins.margin import check_in_domain
from bayes_sofr.terms.recipes.recipe import LearnedMargin, Recipe, TermSpec, Training
from bayes_sofr.terms.recipes.spline_terms import spline_settings
from bayes_sofr.terms.recipes.term_options import DOMAIN, spline_options
from bayes_sofr.terms.term import row_kronecker

# A larger share of points that are missing before their curve's end gets a warning.
_MAX_BRIDGED_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class VariableDomainMargin(CurveMargin):
    """The margin of a variable-domain term: each curve's means against the basis of beta(s, T).

    `along` is the spline in s, and `end` that in a curve's last point T. A curve is not centred, as
    the mean curve depends on T. The columns are, by their training mean `centre`.
    """

    name: str
    curve: CurveState
    along: Spline
    end: Spline
    centre: Array

    @property
    def size(self) -> int:
        """The number of functions in the tensor product."""
        return self.along.size * self.end.size

    @property
    def axes(self) -> list[Axis]:
        """The axes of beta: the grid's s, and then the end T."""
        return [self, self.end]

    def columns(self, values: Curves) -> Array:
        """Prepare the curves, and return their centred means against each basis function."""
        return self.basis_means(*self.curve.prepare(values)) - self.centre

    def basis_means(self, values: Array, grid: Array) -> Array:
        """Return the mean over [start, T] of each curve times each basis function of (s, T).

        It uses the trapezoid rule on the points at which a curve was observed. The first of them
        stands for all that lies before it.
        """
        from scipy.sparse import csr_array

        # These arrays have an entry for each observed point, curve after curve.
        rows, columns = np.nonzero(~np.isnan(values))
        points = grid[columns]
        is_first = np.diff(rows, prepend=-1) > 0
        is_last = np.roll(is_first, -1)
        start = np.minimum(points[is_first], self.along.low)[is_first.cumsum() - 1]
        middles = np.append(points[:1], (points[1:] + points[:-1]) / 2)
        left = np.where(is_first, start, middles)
        right = np.where(is_last, points, np.roll(middles, -1))

        ends = last_observed_points(values, grid)
        lengths = ends[rows] - start
        shares = np.divide(right - left, lengths, out=np.ones(len(rows)), where=lengths > 0)
        weighted = csr_array((shares * values[rows, columns], (rows, columns)), values.shape)
        means_along = weighted @ self.along.values(grid)
        return row_kronecker([means_along, self.end.columns(ends)], len(ends))

    def penalty_roots(self) -> dict[str, Array]:
        """Return the roots of the penalties on the roughness of beta in "s" and in "T"."""
        return {
            "s": np.kron(self.along.penalty_root(), np.eye(self.end.size)),
            "T": np.kron(np.eye(self.along.size), self.end.penalty_root()),
        }

    def is_defined(self, *points: Array) -> Array:
        """Return whether s <= T at each pair of `points`, which are the arrays s and T."""
        s, end = (np.asarray(x, dtype=float) for x in points)
        return s <= end + 1e-9 * (self.along.high - self.along.low)

    def effect_values(self, *points: Array) -> Array:
        """Return the basis of beta at each pair of the arrays s and T, with zeros where s > T."""
        s = check_in_domain(points[0], self.curve)
        parts = [self.along.values(s), self.end.axis_values(points[1])]
        return row_kronecker(parts, len(s)) * self.is_defined(*points)[:, None]


class VariableDomainTerm(Recipe):
    """The term signal(x, domain="variable"), for curves that end at different points."""

    name = "variable_domain"
    example = 'signal(e, domain="variable")'
    inputs = ("curve",)
    variant_of = "signal"
    options = spline_options(k=(10, 5), order=(1, 2)) | DOMAIN
    equation = (
        '<span class="operator">⨍</span><sup><i>T<sub>i</sub></i></sup> {curve}(<i>s</i>) '
        "{symbol}(<i>s</i>, <i>T<sub>i</sub></i>) d<i>s</i>"
    )
    allows_gaps = True
    is_linear_in_curve = True
    has_variable_domain = True

    def directions(self, modifier: Modifier) -> int:
        """Return 2, for the grid's s and the end T."""
        return 2

    def complete_spec(self, spec: TermSpec) -> TermSpec:
        """Return the term unchanged, or raise if its preprocessing does not suit uneven lengths.

        Refused are steps that need whole curves, such as snv(), and a gap cut out of the grid.
        """
        steps = spec.inputs[0].steps
        if needs_whole_curves(steps) or any(step.cuts for step in leading_ranges(steps)):
            raise InputError(
                f'{spec.label}: with domain="variable", a curve can go through crop() and then '
                "functions such as log(). Apply any other step to the data first."
            )
        return spec

    def margin(self, spec: TermSpec, position: int, training: Training) -> LearnedMargin:
        """Learn the splines in s and T, or raise an error if all the curves end at one point."""
        x, weights = spec.inputs[0], training.weights
        curves = training.values[x]
        state, values, grid = training.prepare_curves(x, fill=False)
        ends = last_observed_points(values, grid)
        if np.ptp(ends) == 0:
            raise InputError(
                f"every curve ends at {ends[0]:g}. Leave the values after a curve's end missing, "
                'or remove domain="variable".'
            )
        is_observed = ~np.isnan(values)
        start = grid[is_observed.any(axis=0)][0]
        domain = grid[(grid >= start) & (grid <= ends.max())]
        state = replace(state, grid=domain, domain=domain, cuts=(), takes_any_grid=True)
        if curves.ids is None:  # curves from a long table are not expected at every grid point
            is_expected = (grid >= start) & (grid <= ends[:, None])
            _note_bridged_gaps(spec.label, is_expected, is_observed, training)
        along = Spline.learn(x.name, domain, *spline_settings(spec, 0))
        end = Spline.learn("T", ends, *spline_settings(spec, 1))
        margin = VariableDomainMargin(x.name, state, along, end, centre=np.zeros(0))
        means = margin.basis_means(*state.prepare(curves))
        centre = weights @ means / weights.sum()
        return LearnedMargin(replace(margin, centre=centre), means - centre)


def _note_bridged_gaps(
    label: str, is_expected: Array, is_observed: Array, training: Training
) -> None:
    """Add a note if points are missing before a curve's end. It is a warning if many are.

    Both masks have shape (rows, grid points).
    """
    is_gap = is_expected & ~is_observed
    if not is_gap.any():
        return
    facts = {
        "count": int(is_gap.any(axis=1).sum()),
        "share": float(is_gap.sum() / is_expected.sum()),
    }
    note = Note(
        "gaps-before-curve-end",
        "{term}: {count} curves have gaps before their end, in {share:.1%} of all points. Their "
        "neighbours fill them.",
        {"term": label, **facts},
        "Check that those values are truly missing.",
    )
    if is_gap.sum() <= _MAX_BRIDGED_SHARE * is_expected.sum():
        note = replace(note, remedy="").as_remark()
    training.notes.append(note)


def last_observed_points(values: Array, grid: Array) -> Array:
    """Return the last grid point at which each curve has a value that is not NaN."""
    return grid[::-1][np.isnan(values)[:, ::-1].argmin(axis=1)]
