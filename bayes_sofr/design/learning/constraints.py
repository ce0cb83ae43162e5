"""From a term's margins to its identifiability constraint and its scaled penalties.

A penalty is given by its root R, such that the penalty on coefficients b is |R b|^2.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.errors import InputError
from bayes_sofr.terms.local_prior import local_basis
from bayes_sofr.terms.margins import Levels, Margin
from bayes_sofr.terms.null_spaces import null_space, with_null_space_penalty
from bayes_sofr.terms.penalties import Penalties, diagonalise
from bayes_sofr.terms.recipes.recipe import TermSpec
from bayes_sofr.terms.term import Term, row_kronecker


@dataclass(eq=False)
class PredictorBuilder:
    """Builds one predictor's terms in turn, so that each is identifiable beside the earlier ones.

    It keeps an orthonormal basis of the unpenalised columns so far, which a later term must not
    repeat with a flat prior.

    Attributes
    ----------
    parameter : str
        The name of the distribution parameter, for messages.
    weights : array (rows,)
        The frequency weights of the training rows.
    notes : list of Note
        The list to which warnings are appended.
    separates : callable
        Tells whether some columns separate the outcomes, so that flat priors on them would leave
        the posterior improper.
    """

    parameter: str
    weights: Array
    notes: list[Note]
    separates: Callable[[Array], bool]
    _root_weights: Array = field(init=False)
    _unpenalised_basis: Array = field(init=False)

    def __post_init__(self) -> None:
        self._root_weights = np.sqrt(self.weights / self.weights.sum())[:, None]
        self._unpenalised_basis = np.empty((len(self.weights), 0))

    def add_constant(self) -> None:
        """Count a constant among the unpenalised columns, although no term supplies it."""
        self._add_unpenalised(np.ones((len(self.weights), 1)))

    def build_term(
        self, spec: TermSpec, margins: Sequence[Margin], margin_columns: Sequence[Array]
    ) -> tuple[Term, Array]:
        """Return the constrained term with diagonal penalties, and its columns in that basis.

        `margin_columns` has each margin's basis evaluated on the training rows.
        """
        roots = _penalty_roots(margins)
        if not roots:
            return self._build_linear_term(spec, list(margins), list(margin_columns))
        columns = row_kronecker(margin_columns, len(self.weights))
        if spec.options.get("local"):
            return self._build_local_term(spec, margins, columns)
        constraint = None
        if spec.recipe.avoids_repeats:
            constraint = self._identifiability_constraint(spec, columns, roots)
        if constraint is not None:
            columns = columns @ constraint
            roots = {name: root @ constraint for name, root in roots.items()}
        roots = self._penalise_improper_directions(spec, columns, roots)
        weighted = self._root_weights * columns
        penalties = diagonalise(roots, weighted.T @ weighted, spec.options.get("shrink", False))
        columns = columns @ penalties.transform
        self._add_unpenalised(columns[:, ~penalties.is_penalised])
        return Term(spec.recipe.name, spec.label, tuple(margins), penalties, constraint), columns

    def _build_local_term(
        self, spec: TermSpec, margins: Sequence[Margin], columns: Array
    ) -> tuple[Term, Array]:
        """Return a term with `local=True` and its columns. Its proper prior needs no constraint."""
        by_factor, curve = margins[0], margins[-1]
        levels = list(map(str, by_factor.default_points())) if isinstance(by_factor, Levels) else []
        weighted = self._root_weights * columns
        to_splines, penalties = local_basis(curve.penalty_root(), weighted.T @ weighted, levels)
        term = Term(spec.recipe.name, spec.label, tuple(margins), penalties, to_splines)
        return term, columns @ to_splines

    def _build_linear_term(
        self, spec: TermSpec, margins: list[Margin], margin_columns: list[Array]
    ) -> tuple[Term, Array]:
        """Return an unpenalised term and its columns, less any that earlier terms already span."""
        if len(margins) > 1:
            self._drop_reference_levels(margins, margin_columns)
        columns = row_kronecker(margin_columns, len(self.weights))
        factors = [margin for margin in margins if isinstance(margin, Levels)]
        has_all_cells = len(factors) > 1 and not any(factor.has_reference for factor in factors)
        constraint = None
        if has_all_cells and self._redundant_directions(columns.sum(axis=1, keepdims=True)).size:
            constraint = np.eye(columns.shape[1])[:, 1:]  # the first cell is the reference
            columns = columns[:, 1:]
        self._add_unpenalised(columns)
        penalties = Penalties((), np.zeros((0, columns.shape[1])))
        return Term(spec.recipe.name, spec.label, tuple(margins), penalties, constraint), columns

    def _drop_reference_levels(self, margins: list[Margin], margin_columns: list[Array]) -> None:
        """Drop, in place, a factor's first level if earlier terms span the rest of its interaction.

        In g:z + h:z the first term already spans z, so h needs a reference level.
        """
        for j, margin in enumerate(margins):
            if isinstance(margin, Levels) and not margin.has_reference and margin.size > 1:
                others = margin_columns[:j] + margin_columns[j + 1 :]
                rest = row_kronecker(others, len(self.weights))
                if self._redundant_directions(rest).shape[1] == rest.shape[1]:
                    margins[j] = replace(margin, has_reference=True)
                    margin_columns[j] = margin_columns[j][:, 1:]

    def _identifiability_constraint(
        self, spec: TermSpec, columns: Array, roots: dict[str, Array]
    ) -> Array | None:
        """Return a basis of the coefficients that keep a smooth identifiable, or None if all do.

        Over the rows, the smooth becomes orthogonal to those of its unpenalised functions that
        earlier terms span, and to a constant if it must sum to zero.
        """
        unpenalised = columns @ _joint_null_space(roots)
        repeated = unpenalised @ self._redundant_directions(unpenalised)
        if spec.recipe.sums_to_zero:
            repeated = np.column_stack([np.ones(len(columns)), repeated])
        conditions = (self._root_weights**2 * repeated).T @ columns
        # A condition that holds already, or a function that is zero in every row, asks nothing.
        scale = np.linalg.norm(self._root_weights * columns)
        tolerance = 1e-9 * scale * np.linalg.norm(self._root_weights * repeated)
        conditions = conditions[np.linalg.norm(conditions, axis=1) > tolerance]
        if len(conditions) == 0:
            return None
        _, singular_values, right_vectors = np.linalg.svd(conditions)
        rank = np.sum(singular_values > 1e-9 * singular_values[0])
        return right_vectors[rank:].T

    def _penalise_improper_directions(
        self, spec: TermSpec, columns: Array, roots: dict[str, Array]
    ) -> dict[str, Array]:
        """Return the penalty roots, extended to flat directions that make the posterior improper.

        Those are directions that the data cannot identify, or that separate the outcomes. Either
        adds a warning.
        """
        flat = _joint_null_space(roots)
        if flat.size == 0:
            return roots
        shrinks = spec.options.get("shrink")
        scale = float(np.linalg.norm(self._root_weights * columns))
        redundant = self._redundant_directions(columns @ flat, scale)
        if redundant.size and not (shrinks and np.any(columns @ flat @ redundant)):
            flat = np.linalg.qr(flat @ redundant)[0]
            self.notes.append(_unidentifiable_warning(spec.label, self.parameter))
        elif not shrinks and self._separates_with_earlier_terms(columns @ flat):
            note = _separating_smooth_warning(spec.label, self.parameter)
            # Good spectra often differ that plainly, whereas a covariate that does may be a leak.
            self.notes.append(note.as_remark() if spec.inputs[0].kind == "curve" else note)
        else:
            return roots
        first = next(iter(roots))
        return roots | {first: with_null_space_penalty(roots[first], flat)}

    def _separates_with_earlier_terms(self, columns: Array) -> bool:
        """Return whether these columns, with the unpenalised ones so far, separate the outcomes."""
        return self.separates(np.hstack([self._unpenalised_basis / self._root_weights, columns]))

    def _redundant_directions(self, columns: Array, scale: float = 0.0) -> Array:
        """Return a basis of the combinations of `columns` that earlier unpenalised columns span.

        The shape is (columns, directions). The tolerance is relative to the norm of the columns,
        or to `scale` if that is larger.
        """
        if columns.shape[1] == 0:
            return np.empty((0, 0))
        basis = self._unpenalised_basis
        weighted = self._root_weights * columns
        residuals = weighted - basis @ (basis.T @ weighted)
        _, singular_values, right_vectors = np.linalg.svd(np.linalg.qr(residuals, mode="r"))
        tolerance = 1e-8 * max(scale, float(np.linalg.norm(weighted)))
        return right_vectors[np.sum(singular_values > tolerance) :].T

    def _add_unpenalised(self, columns: Array) -> None:
        """Extend the orthonormal basis of the unpenalised columns to span these too."""
        if columns.shape[1] == 0:
            return
        basis = self._unpenalised_basis
        weighted = self._root_weights * columns
        weighted /= np.maximum(np.linalg.norm(weighted, axis=0), 1e-300)
        for _ in range(2):  # twice, to stay orthogonal under rounding
            weighted -= basis @ (basis.T @ weighted)
        directions, singular_values, _ = np.linalg.svd(weighted, full_matrices=False)
        self._unpenalised_basis = np.hstack([basis, directions[:, singular_values > 1e-8]])


def group_term(
    spec: TermSpec, margins: Sequence[Margin], slopes: Array | None, weights: Array
) -> Term:
    """Return a term of independent group (random) effects, with a ridge penalty.

    `slopes` is the covariate of a group slope, whose mean square scales the penalty.
    """
    scale = 1.0 if slopes is None else float(np.average(slopes**2, weights=weights))
    if scale == 0:
        raise InputError(f"{margins[1].name} is zero in every row. Remove the term.")
    groups = margins[0]
    penalties = Penalties((groups.name,), np.full((1, groups.size), scale))
    return Term(spec.recipe.name, spec.label, tuple(margins), penalties, is_group=True)


def _penalty_roots(margins: Sequence[Margin]) -> dict[str, Array]:
    """Return the roots, by name, of the penalties on the tensor product of the margins.

    There is one for each smooth direction (a Kronecker sum), or for each level of a `by` factor.
    """
    sizes = [margin.size for margin in margins]
    roots = {}
    for position, margin in enumerate(margins):
        for name, root in margin.penalty_roots().items():
            if len(root) == 0:
                continue
            if isinstance(by_factor := margins[0], Levels):
                indicators = np.eye(by_factor.size)
                for level, indicator in zip(by_factor.default_points(), indicators, strict=True):
                    roots[str(level)] = np.kron(indicator, root)
            else:
                before = np.eye(math.prod(sizes[:position]))
                after = np.eye(math.prod(sizes[position + 1 :]))
                unique_name = f"{name}'" if name in roots else name
                roots[unique_name] = np.kron(before, np.kron(root, after))
    return roots


def _joint_null_space(roots: dict[str, Array]) -> Array:
    """Return a basis, in columns, of the coefficients that none of the penalties touches."""
    return null_space(np.vstack(list(roots.values())))


def _unidentifiable_warning(label: str, parameter: str) -> Note:
    """Return the warning that an unpenalised part of a term is unidentifiable, and was shrunk."""
    return Note(
        "unidentifiable-term",
        "{term} in {parameter}: a part that its penalty leaves free is zero in these data or "
        "repeats other terms, so it is not identifiable and was shrunk towards zero.",
        {"term": label, "parameter": parameter},
        "Predictions are unaffected; to interpret the term, remove the overlap.",
    )


def _separating_smooth_warning(label: str, parameter: str) -> Note:
    """Return the warning that an unpenalised part of a term separates the outcomes."""
    return Note(
        "separating-smooth",
        "{term} in {parameter}: a part that its penalty leaves free separates the outcomes "
        "perfectly, and was shrunk to keep the posterior proper. With perfect separation the size "
        "of the effect comes from the prior; only its direction comes from the data.",
        {"term": label, "parameter": parameter},
        "Merge or remove what separates, or choose the term's prior.",
    )
