"""Base-learners, which fit a gradient by penalised least squares, and their linear algebra.

B holds a base-learner's columns, W the rows' weights, and P its penalty, which is diagonal. The
fit to a gradient u is b = (B'WB + P)^-1 B'Wu.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Block
from bayes_sofr.terms.recipes.linear import INTERCEPT

if TYPE_CHECKING:
    from scipy.sparse import sparray

# Small learners are solved together, in block-diagonal matrices of up to this many columns.
_MAX_PANEL_WIDTH = 64
# On all rows B'WB + P is the identity. A smaller eigenvalue is a direction that a fold misses.
_MIN_EIGENVALUE = 1e-10


@dataclass(frozen=True, eq=False)
class BaseLearner:
    """A term, or a part of one, that a boosting update can select.

    Attributes
    ----------
    block : Block
        The term.
    columns : array, shape (rows, k)
        B, which is sparse for a group term.
    penalty : array, shape (k,)
        The diagonal of P.
    to_term : array of shape (the term's size, k), or None
        Maps the learner's coefficients to the term's. For a group term they are the same.
    to_intercept : array, shape (k,)
        Maps them to the amount that centring the columns adds to the intercept.
    """

    block: Block
    columns: Array | sparray
    penalty: Array
    to_term: Array | None
    to_intercept: Array

    @property
    def is_group(self) -> bool:
        """Whether this is a group term, whose B is sparse and whose B'WB is diagonal."""
        return self.to_term is None


class InversePanel(NamedTuple):
    """(B'WB + P)^-1 in each fold, for the neighbouring learners with the coefficients `span`.

    `inverse` has the shape (folds, k, k). For a group term it holds diagonals, (folds, k).
    """

    span: slice
    inverse: Array


@dataclass(frozen=True, eq=False)
class LearnerSet:
    """The base-learners of one predictor, with their coefficients laid end to end.

    Attributes
    ----------
    members : tuple of BaseLearner
        The learners, with the group terms last.
    unit_coefficients : array
        The design's coefficients that make the predictor 1 in every row, or zeros if none do.
    """

    members: tuple[BaseLearner, ...]
    unit_coefficients: Array

    @cached_property
    def edges(self) -> Array:
        """The position of each learner's first coefficient, followed by their total number."""
        return np.cumsum([0, *(len(member.penalty) for member in self.members)])

    @cached_property
    def learner_of_coefficient(self) -> Array:
        """For each coefficient, the position of the learner to which it belongs."""
        return np.repeat(np.arange(len(self.members)), np.diff(self.edges))

    @cached_property
    def penalty(self) -> Array:
        """The diagonal of the penalty P for the coefficients of all the learners."""
        return np.concatenate([member.penalty for member in self.members])

    @cached_property
    def is_constant(self) -> bool:
        """Whether the predictor's only learner is the intercept."""
        return [member.block.label for member in self.members] == [INTERCEPT.label]

    @cached_property
    def _dense(self) -> Array:
        """The columns of all the learners but the group terms, side by side."""
        no_columns = np.empty((self.members[0].columns.shape[0], 0))
        parts = [member.columns for member in self.members if not member.is_group]
        return np.hstack([no_columns, *parts])

    @cached_property
    def _dense_transposed(self) -> Array:
        """A contiguous copy of the transposed dense columns, which multiplies faster."""
        return np.ascontiguousarray(self._dense.T)

    @cached_property
    def _sparse(self) -> sparray | None:
        """The columns of the group terms side by side, or None if there are none."""
        parts = [member.columns for member in self.members if member.is_group]
        if not parts:
            return None
        from scipy import sparse

        return sparse.hstack(parts, format="csr")

    def times(self, coefficients: Array) -> Array:
        """Return the fitted values B b, of shape (..., rows), for b of shape (..., coefficients).

        For a constant predictor the last axis has length 1, and broadcasts to the rows.
        """
        if self.is_constant:
            return coefficients * self._dense[0, 0]
        flat = coefficients.reshape(-1, coefficients.shape[-1])
        dense_count = self._dense.shape[1]
        product = flat[:, :dense_count] @ self._dense_transposed
        if self._sparse is not None:
            product += (self._sparse @ flat[:, dense_count:].T).T
        return product.reshape(*coefficients.shape[:-1], -1)

    def transposed_times(self, values: Array) -> Array:
        """Return B'v, of shape (..., coefficients), for values v of shape (..., rows).

        For a constant predictor, v may be summed over the rows already.
        """
        if self.is_constant:
            return values.sum(axis=-1, keepdims=True) * self._dense[0, 0]
        flat = values.reshape(-1, values.shape[-1])
        product = flat @ self._dense
        if self._sparse is not None:
            product = np.hstack([product, flat @ self._sparse])
        return product.reshape(*values.shape[:-1], -1)

    def inverses(self, weights: Array) -> list[InversePanel]:
        """Return every learner's (B'WB + P)^-1 in each fold. `weights` are (folds, rows)."""
        panels: list[InversePanel] = []
        for member, span in self._members_and_spans():
            if member.is_group:
                panels.append(InversePanel(span, _diagonal_inverse(member, weights)))
                continue
            panel = InversePanel(span, _full_inverse(member, weights))
            if panels and span.stop - panels[-1].span.start <= _MAX_PANEL_WIDTH:
                panel = _join_panels(panels.pop(), panel)
            panels.append(panel)
        return panels

    def to_terms(self, coefficients: Array) -> tuple[Array, Array]:
        """Convert the learners' coefficients, along the last axis, to those of the terms.

        Also returns the constant, due to centring, that is still to be added to the predictor.
        """
        of_terms = np.zeros((*coefficients.shape[:-1], len(self.unit_coefficients)))
        constant = np.zeros(coefficients.shape[:-1])
        for member, span in self._members_and_spans():
            part = coefficients[..., span]
            constant += part @ member.to_intercept
            if member.to_term is not None:
                part = part @ member.to_term.T
            of_terms[..., member.block.columns] += part
        return of_terms, constant

    def _members_and_spans(self) -> Iterator[tuple[BaseLearner, slice]]:
        """Yield each learner with the slice that selects its coefficients."""
        for index, member in enumerate(self.members):
            yield member, slice(self.edges[index], self.edges[index + 1])


def gram_diagonal(columns: sparray, weights: Array) -> Array:
    """Return the diagonal of B'WB for sparse columns B, for weights of shape (..., rows)."""
    return weights @ columns.power(2)


def _diagonal_inverse(learner: BaseLearner, weights: Array) -> Array:
    """Return the diagonal of a group term's (B'WB + P)^-1 by fold, with 0 where it is singular."""
    diagonal = gram_diagonal(learner.columns, weights) + learner.penalty
    return 1 / np.where(diagonal > 0, diagonal, np.inf)


def _full_inverse(learner: BaseLearner, weights: Array) -> Array:
    """Return the pseudo-inverse of a dense learner's B'WB + P, with the shape (folds, k, k)."""
    columns = learner.columns
    grams = np.array([(columns.T * fold_weights) @ columns for fold_weights in weights])
    values, vectors = np.linalg.eigh(grams + np.diag(learner.penalty))
    values[values < _MIN_EIGENVALUE] = np.inf
    return (vectors / values[:, None]) @ vectors.mT


def _join_panels(first: InversePanel, second: InversePanel) -> InversePanel:
    """Return the block-diagonal panel that is made of two neighbouring dense panels."""
    width = second.inverse.shape[-1]
    joined = np.pad(first.inverse, ((0, 0), (0, width), (0, width)))
    joined[:, -width:, -width:] = second.inverse
    return InversePanel(slice(first.span.start, second.span.stop), joined)
