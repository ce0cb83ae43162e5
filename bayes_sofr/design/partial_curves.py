"""A model and its data, as they would be if only some points of one curve were measured."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.curves import Curves, curves_with_ids
from bayes_sofr.data.table import Table
from bayes_sofr.design.rewriting import priors_of_terms
from bayes_sofr.design.specification import Specification
from bayes_sofr.design.structure import Layout
from bayes_sofr.terms.basis_candidates import AUTO
from bayes_sofr.terms.curve_state import leading_ranges
from bayes_sofr.terms.fpca import is_sparse
from bayes_sofr.terms.grids import removed_bands
from bayes_sofr.terms.recipes.recipe import TermSpec
from bayes_sofr.terms.steps.cutting import cut_steps, runs_of
from bayes_sofr.terms.steps.ranges import Range

# So many observations estimate the mean of sparse curves at one point.
_NEAREST_OBSERVATIONS = 30


@dataclass(frozen=True, eq=False)
class CurveInModel:
    """The curve `name` of a model that was fitted to the positions `rows` of a table.

    A mask such as `is_measured` has an entry for each point of `grid`. With `chooses_k`, the
    curve's linear terms get k="auto", whatever the formulas say.
    """

    layout: Layout
    table: Table
    rows: Array
    name: str
    chooses_k: bool = False

    @property
    def specification(self) -> Specification:
        """The model as the user gave it."""
        return self.layout.specification

    @cached_property
    def curves(self) -> Curves:
        """The curves of the fitted rows, without the grid points at which none has a value."""
        curves = self.table.curves[self.name][self.rows]
        is_observed = ~np.isnan(curves.values).all(axis=0)
        return Curves(curves.values[:, is_observed], curves.grid[is_observed])

    @property
    def grid(self) -> Array:
        """The grid points at which some fitted row has a value."""
        return self.curves.grid

    @cached_property
    def cuts(self) -> tuple[float, ...]:
        """A point in each gap that the data's grid has."""
        is_irregular = is_sparse(self.curves.values)
        return () if is_irregular else removed_bands(self.table.curves[self.name].grid)

    @cached_property
    def terms(self) -> list[TermSpec]:
        """The terms that read the curve, in all formulas."""
        formulas = self.specification.parsed
        return [term for formula in formulas for term in formula.terms if self.is_read_by(term)]

    @property
    def has_fixed_k(self) -> bool:
        """Whether `chooses_k` would change any term."""
        return any(map(_has_fixed_k, self.terms))

    @cached_property
    def is_read(self) -> Array:
        """Whether each grid point reaches the model, past some term's leading crop() and omit()."""
        is_read = np.zeros(len(self.grid), dtype=bool)
        for term in self.terms:
            is_read |= self._is_inside(leading_ranges(term.inputs[0].steps))
        return is_read

    @cached_property
    def runs(self) -> list[Array]:
        """The positions of each run of neighbouring grid points that reach the model."""
        return runs_of(self.is_read, self.grid, self.cuts)

    def is_read_by(self, term: TermSpec) -> bool:
        """Return whether a term has this curve as its input."""
        return any(x.kind == "curve" and x.expression == self.name for x in term.inputs)

    def specification_for(self, is_measured: Array) -> Specification:
        """Return the model in which every term reads only the measured points of the curve.

        A term that is left with nothing is removed, and a local term of any curve becomes a smooth
        one, which is much quicker to fit. Both lose the user's prior. All keep their labels.
        """
        spec = self.specification
        formulas = [
            replace(formula, terms=self._cut_terms(formula.terms, is_measured))
            for formula in spec.parsed
        ]
        changed = replace(spec, parsed=tuple(formulas))
        terms_before = spec.terms_by_parameter(self.layout.family)
        terms_after = changed.terms_by_parameter(self.layout.family)
        priors = {}
        for parameter, given in spec.priors.items():
            labels = {term.label for term in terms_after[parameter]}
            labels -= {term.label for term in terms_before[parameter] if is_local(term)}
            priors[parameter] = priors_of_terms(given, labels)
        return replace(changed, priors=priors)

    def is_blank(self, is_measured: Array) -> Array:
        """Return whether each fitted row has no value at any of the measured points."""
        return np.isnan(self.curves.values[:, is_measured & self.is_read]).all(axis=1)

    def table_for(self, is_measured: Array) -> Table:
        """Return the table in which a row that has none of the measured points has their mean.

        The row then stays in the model, which must predict it from nothing of its own curve.
        """
        is_used = is_measured & self.is_read
        blank_rows = self.rows[self.is_blank(is_used)]
        if not is_used.any() or len(blank_rows) == 0:
            return self.table
        given = self.table.curves[self.name]
        values = given.values.copy()
        columns = np.searchsorted(given.grid, self.grid[is_used])
        stand_in = _average_curve(self.curves.values[:, is_used], self.grid[is_used])
        values[np.ix_(blank_rows, columns)] = stand_in
        filled = curves_with_ids(values, given.grid, given.ids, given.grid_name)
        return replace(self.table, curves=self.table.curves | {self.name: filled})

    def _is_inside(self, ranges: tuple[Range, ...]) -> Array:
        """Return whether each grid point is kept by all the ranges."""
        is_inside = np.ones(len(self.grid), dtype=bool)
        for step in ranges:
            is_inside &= step.is_kept(self.grid)
        return is_inside

    def _cut_terms(self, terms: tuple[TermSpec, ...], is_measured: Array) -> tuple[TermSpec, ...]:
        """Return one formula's terms on the measured points, without any that become repeats."""
        kept: list[TermSpec] = []
        for term in map(_without_local_part, terms):
            cut = self._cut_term(term, is_measured) if self.is_read_by(term) else term
            if cut is not None and not any(_are_same_term(cut, other) for other in kept):
                kept.append(cut)
        return tuple(kept)

    def _cut_term(self, term: TermSpec, is_measured: Array) -> TermSpec | None:
        """Return the term on the measured points, or None if those tell it nothing of the rows."""
        curve, *others = term.inputs
        steps = cut_steps(curve.steps, self.grid, self.cuts, is_measured)
        if steps is None:
            return None
        is_kept = self._is_inside(leading_ranges(steps))
        values = self.curves.values[:, is_kept]
        # Sparse curves may have a single value at each point, and differ all the same.
        if not is_sparse(values) and (np.nanmax(values, axis=0) == np.nanmin(values, axis=0)).all():
            return None
        if self.chooses_k and _has_fixed_k(term):
            term = term.with_choice({"k": AUTO})
        is_in_whole = self._is_inside(leading_ranges(curve.steps))
        has_both_ends = bool(is_kept[np.flatnonzero(is_in_whole)[[0, -1]]].all())
        term = _with_basis_for(term, int(is_kept.sum()), has_both_ends)
        return replace(term, inputs=(replace(curve, steps=steps), *others))


def is_local(term: TermSpec) -> bool:
    """Return whether the formula gives the term local=True."""
    return bool(term.options.get("local"))


def _has_fixed_k(term: TermSpec) -> bool:
    """Return whether a term is linear in its curve, with a basis that the data do not choose."""
    return term.recipe.is_linear_in_curve and term.setting("k") != AUTO and not is_local(term)


def _without_local_part(term: TermSpec) -> TermSpec:
    """Return a term that has local=True with k="auto" in its place, and any other unchanged."""
    if not is_local(term):
        return term
    options = {name: x for name, x in term.options.items() if name not in ("local", "order")}
    return replace(term, options=options | {"k": (AUTO,)})


def _are_same_term(first: TermSpec, second: TermSpec) -> bool:
    """Return whether two terms are of one kind and read the same, as after a cut they may."""
    is_same_kind = first.recipe == second.recipe and first.modifier == second.modifier
    return is_same_kind and first.inputs == second.inputs


def _with_basis_for(term: TermSpec, point_count: int, has_both_ends: bool) -> TermSpec:
    """Return the term, with P-splines in place of a basis that does not suit the cut curve.

    A thin plate basis needs a point for each function, and a cyclic one without a period would
    join the ends of whatever is left.
    """
    if "basis" not in term.options:
        return term
    directions = range(term.recipe.directions(term.modifier))
    along_grid = term.recipe.grid_direction
    basis, k = term.setting("basis", along_grid), term.setting("k", along_grid)
    joins_other_ends = basis == "cyclic" and not has_both_ends and "period" not in term.options
    lacks_points = basis == "thinplate" and isinstance(k, int) and k > point_count
    if not (joins_other_ends or lacks_points):
        return term
    bases = tuple("pspline" if j == along_grid else term.setting("basis", j) for j in directions)
    return replace(term, options=term.options | {"basis": bases})


def _average_curve(values: Array, grid: Array) -> Array:
    """Return the mean of curves with gaps. For sparse ones it has one point, and NaN elsewhere.

    Whole copies of the mean would outweigh the few points that the other sparse curves have.
    """
    if not is_sparse(values):
        return np.nanmean(values, axis=0)
    rows, columns = np.nonzero(~np.isnan(values))
    middle = np.sort(columns)[len(columns) // 2]
    distances = np.abs(grid[columns] - grid[middle])
    is_near = distances <= np.sort(distances)[:_NEAREST_OBSERVATIONS][-1]
    average = np.full(len(grid), np.nan)
    average[middle] = values[rows[is_near], columns[is_near]].mean()
    return average
