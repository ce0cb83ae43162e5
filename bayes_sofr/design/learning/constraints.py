"""From a term's margins to its constraint and scaled penalties."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, unconverted
from bayes_sofr.errors import InputError
from bayes_sofr.terms.margins import (
    Levels,
    Margin,
    null_space,
    with_null_space_penalty,
)
from bayes_sofr.terms.penalties import Penalties, diagonalise
from bayes_sofr.terms.recipes.recipe import TermSpec
from bayes_sofr.terms.term import Term, row_kronecker


@dataclass(eq=False)
class PredictorBuilder:
    """Finishes one predictor's terms in turn, simplest first, keeping an orthonormal basis of
    the unpenalised columns so far. A later term must not repeat those with a flat prior.

    `separates` tells whether flat priors on some columns would leave the posterior improper.
    """

    parameter: str
    weights: Array
    notes: list[Note]
    separates: Callable[[Array], bool]
    _free: Array = field(init=False)

    def __post_init__(self) -> None:
        self._root = np.sqrt(self.weights / self.weights.sum())[:, None]
        self._free = np.empty((len(self.weights), 0))

    def add_constant(self) -> None:
        self._absorb(np.ones((len(self.weights), 1)))

    def finish(
        self, spec: TermSpec, margins: Sequence[Margin], parts: Sequence[Array]
    ) -> tuple[Term, Array]:
        """The term, and its matrix in the engines' coordinates."""
        roots = _penalty_roots(margins)
        if not roots:
            return self._unpenalised(spec, list(margins), list(parts))
        columns = row_kronecker(parts, len(self.weights))
        constraint = None
        if spec.recipe.avoids_repeats:
            constraint = self._constraint(spec, columns, roots)
        if constraint is not None:
            columns = columns @ constraint
            roots = {name: root @ constraint for name, root in roots.items()}
        roots = self._made_proper(spec, columns, roots)
        weighted = self._root * columns
        penalties = diagonalise(roots, weighted.T @ weighted, spec.options.get("shrink", False))
        columns = columns @ penalties.transform
        self._absorb(columns[:, ~penalties.is_penalised])
        return Term(spec.recipe.name, spec.label, tuple(margins), penalties, constraint), columns

    def _unpenalised(
        self, spec: TermSpec, margins: list[Margin], parts: list[Array]
    ) -> tuple[Term, Array]:
        for j, margin in enumerate(margins if len(margins) > 1 else []):
            # In g:z + h:z the first term already holds z, so h needs a reference level.
            if isinstance(margin, Levels) and not margin.has_reference and margin.size > 1:
                rest = row_kronecker(parts[:j] + parts[j + 1 :], len(self.weights))
                if self._repeated(rest).shape[1] == rest.shape[1]:
                    margins[j], parts[j] = replace(margin, has_reference=True), parts[j][:, 1:]
        constraint, columns = None, row_kronecker(parts, len(self.weights))
        factors = [margin for margin in margins if isinstance(margin, Levels)]
        all_cells = len(factors) > 1 and not any(margin.has_reference for margin in factors)
        if all_cells and self._repeated(columns.sum(axis=1, keepdims=True)).size:
            constraint = np.eye(columns.shape[1])[:, 1:]  # the first cell is the reference
            columns = columns[:, 1:]
        self._absorb(columns)
        penalties = Penalties((), np.zeros((0, columns.shape[1])))
        return Term(spec.recipe.name, spec.label, tuple(margins), penalties, constraint), columns

    def _constraint(self, spec: TermSpec, columns: Array, roots: dict[str, Array]) -> Array | None:
        """Make a smooth orthogonal, over the rows, to the free functions that it repeats."""
        free = columns @ null_space(np.vstack(list(roots.values())))
        repeated = free @ self._repeated(free)
        if spec.recipe.sums_to_zero:
            repeated = np.column_stack([np.ones(len(columns)), repeated])
        conditions = (self._root**2 * repeated).T @ columns
        sizes = np.linalg.norm(conditions, axis=1)
        scale = np.linalg.norm(self._root * columns)
        # A condition that holds already, or a function that is zero in every row, asks nothing.
        conditions = conditions[sizes > 1e-9 * scale * np.linalg.norm(self._root * repeated)]
        if len(conditions) == 0:
            return None
        _, singular_values, rows = np.linalg.svd(conditions)
        return rows[np.sum(singular_values > 1e-9 * singular_values[0]) :].T

    def _made_proper(
        self, spec: TermSpec, columns: Array, roots: dict[str, Array]
    ) -> dict[str, Array]:
        """Shrink flat directions that would leave the posterior improper."""
        free = null_space(np.vstack(list(roots.values())))
        if free.size == 0:
            return roots
        where = f"{spec.label} in {self.parameter}"
        unseen = self._repeated(columns @ free, np.linalg.norm(self._root * columns))
        if unseen.size and not (spec.options.get("shrink") and np.any(columns @ free @ unseen)):
            free = np.linalg.qr(free @ unseen)[0]
            text = (
                f"{where}: a part that its penalty leaves free is zero in these data or repeats "
                "other terms, so it is not identifiable and was shrunk towards zero. Predictions "
                "are unaffected; to interpret the term, remove the overlap."
            )
        elif not spec.options.get("shrink") and self.separates(
            np.hstack([self._free / self._root, columns @ free])
        ):
            text = (
                f"{where}: a part that its penalty leaves free separates the outcomes perfectly, "
                "and was shrunk to keep the posterior proper. With perfect separation the size "
                "of the effect comes from the prior; only its direction comes from the data."
            )
        else:
            return roots
        self.notes.append(unconverted(text))
        first = next(iter(roots))
        return roots | {first: with_null_space_penalty(roots[first], free)}

    def _repeated(self, columns: Array, scale: float = 0.0) -> Array:
        """Combinations of `columns` that add nothing to the free columns so far."""
        if columns.shape[1] == 0:
            return np.empty((0, 0))
        weighted = self._root * columns
        rest = weighted - self._free @ (self._free.T @ weighted)
        _, singular_values, rows = np.linalg.svd(np.linalg.qr(rest, mode="r"))
        limit = 1e-8 * max(scale, float(np.linalg.norm(weighted)))
        return rows[np.sum(singular_values > limit) :].T

    def _absorb(self, columns: Array) -> None:
        if columns.shape[1] == 0:
            return
        weighted = self._root * columns
        weighted /= np.maximum(np.linalg.norm(weighted, axis=0), 1e-300)
        for _ in range(2):  # twice, to stay orthogonal under rounding
            weighted -= self._free @ (self._free.T @ weighted)
        directions, singular_values, _ = np.linalg.svd(weighted, full_matrices=False)
        self._free = np.hstack([self._free, directions[:, singular_values > 1e-8]])


def group_term(
    spec: TermSpec, margins: Sequence[Margin], slopes: Array | None, weights: Array
) -> Term:
    """Independent group effects, whose penalty is diagonal as it stands."""
    scale = 1.0 if slopes is None else float(np.average(slopes**2, weights=weights))
    if scale == 0:
        raise InputError(f"{margins[1].name} is zero in every row. Remove the term.")
    penalties = Penalties((margins[0].name,), np.full((1, margins[0].size), scale))
    return Term(spec.recipe.name, spec.label, tuple(margins), penalties, is_group=True)


def _penalty_roots(margins: Sequence[Margin]) -> dict[str, Array]:
    """One penalty for each smooth direction (a Kronecker sum), or for each level of `by`."""
    sizes = [margin.size for margin in margins]
    roots = {}
    for position, margin in enumerate(margins):
        for name, root in margin.penalty_roots().items():
            if len(root) and isinstance(margins[0], Levels):
                indicators = np.eye(sizes[0])
                for level, indicator in zip(margins[0].default_points(), indicators, strict=True):
                    roots[str(level)] = np.kron(indicator, root)
            elif len(root):
                before, after = math.prod(sizes[:position]), math.prod(sizes[position + 1 :])
                roots[name + "'" * (name in roots)] = np.kron(
                    np.eye(before), np.kron(root, np.eye(after))
                )
    return roots
