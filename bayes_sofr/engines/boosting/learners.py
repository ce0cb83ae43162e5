"""Base-learners: a predictor's terms as penalised least-squares fits of equal flexibility."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Block, Design
from bayes_sofr.errors import InputError
from bayes_sofr.terms.recipes.linear import INTERCEPT

# Singular values below this share of the largest are rounding error.
_RANK_TOLERANCE = 1e-9
# Small learners are solved together, in block-diagonal matrices of up to this many columns.
_PANEL_WIDTH = 64


@dataclass(frozen=True, eq=False)
class Learner:
    """Fits a gradient u by (B'WB + diag(penalty))^-1 B'Wu, where B is `columns`.

    `to_term` takes its coefficients to the term's (None for a group term, where they are the
    same), and `to_intercept` gives what centring the columns adds to the intercept.
    """

    block: Block
    columns: Any
    penalty: Array
    to_term: Array | None
    to_intercept: Array


@dataclass(frozen=True, eq=False)
class Learners:
    """Those of one predictor, group terms last. `unit` holds the predictor's coefficients that
    make it 1 in every row, or zeros if there are none."""

    members: tuple[Learner, ...]
    unit: Array

    @cached_property
    def edges(self) -> Array:
        return np.cumsum([0, *(len(member.penalty) for member in self.members)])

    @cached_property
    def owners(self) -> Array:
        """For each coefficient, the position of its learner."""
        return np.repeat(np.arange(len(self.members)), np.diff(self.edges))

    @cached_property
    def penalty(self) -> Array:
        return np.concatenate([member.penalty for member in self.members])

    @cached_property
    def is_constant(self) -> bool:
        return [member.block.label for member in self.members] == [INTERCEPT.label]

    @cached_property
    def _dense(self) -> Array:
        parts = [member.columns for member in self.members if member.to_term is not None]
        return np.hstack([np.empty((self.members[0].columns.shape[0], 0)), *parts])

    @cached_property
    def _dense_transposed(self) -> Array:
        return np.ascontiguousarray(self._dense.T)

    @cached_property
    def _sparse(self) -> Any:
        parts = [member.columns for member in self.members if member.to_term is None]
        if not parts:
            return None
        from scipy import sparse

        return sparse.hstack(parts, format="csr")

    def times(self, coefficients: Array) -> Array:
        """B b along the last axis. A constant stays one column, which broadcasts to the rows."""
        if self.is_constant:
            return coefficients * self._dense[0, 0]
        flat, split = coefficients.reshape(-1, coefficients.shape[-1]), self._dense.shape[1]
        product = flat[:, :split] @ self._dense_transposed
        if self._sparse is not None:
            product += (self._sparse @ flat[:, split:].T).T
        return product.reshape(*coefficients.shape[:-1], -1)

    def transposed_times(self, values: Array) -> Array:
        """B'v along the last axis. For a constant, v may be summed already."""
        if self.is_constant:
            return values.sum(axis=-1, keepdims=True) * self._dense[0, 0]
        flat = values.reshape(-1, values.shape[-1])
        product = flat @ self._dense
        if self._sparse is not None:
            product = np.hstack([product, flat @ self._sparse])
        return product.reshape(*values.shape[:-1], -1)

    def inverses(self, weights: Array) -> list[tuple[slice, Array]]:
        """(B'WB + P)^-1 for each row of `weights`, by runs of coefficients: full matrices with
        the shape (folds, k, k), and for a group term diagonals with the shape (folds, k)."""
        panels: list[tuple[slice, Array]] = []
        for member, start, stop in zip(self.members, self.edges, self.edges[1:], strict=False):
            columns = member.columns
            if member.to_term is None:
                diagonal = weights @ columns.power(2) + member.penalty
                panels.append((slice(start, stop), 1 / np.where(diagonal > 0, diagonal, np.inf)))
                continue
            grams = np.array([(columns.T * fold) @ columns for fold in weights])
            values, vectors = np.linalg.eigh(grams + np.diag(member.penalty))
            # On all rows this matrix is the identity. A fold can miss a direction altogether.
            values[values < 1e-10] = np.inf
            inverse = (vectors / values[:, None]) @ vectors.mT
            if panels and stop - panels[-1][0].start <= _PANEL_WIDTH:
                before, joined = panels.pop()
                joined = np.pad(joined, ((0, 0), (0, stop - start), (0, stop - start)))
                joined[:, start - stop :, start - stop :] = inverse
                start, inverse = before.start, joined
            panels.append((slice(start, stop), inverse))
        return panels

    def to_terms(self, coefficients: Array) -> tuple[Array, Array]:
        """B b as the design's coefficients, and a constant that is still to be added."""
        result = np.zeros((*coefficients.shape[:-1], len(self.unit)))
        constant = np.zeros(coefficients.shape[:-1])
        for member, first, stop in zip(self.members, self.edges, self.edges[1:], strict=False):
            own = coefficients[..., first:stop]
            constant += own @ member.to_intercept
            result[..., member.block.columns] += (
                own if member.to_term is None else own @ member.to_term.T
            )
        return result, constant


def make_learners(design: Design, parameter: str, df: float | None, has_stand_in: bool) -> Learners:
    """A term that is constant in the fitted rows gets no learner. Linear terms are centred if
    there is an intercept, or if another parameter's stands in for it."""
    blocks = sorted(design.layout.blocks_of(parameter), key=lambda block: block.columns.start)
    weights = design.response.weights
    has_intercept = has_stand_in or any(block.label == INTERCEPT.label for block in blocks)
    members = []
    for block in blocks:
        columns = design.matrix_of(block)
        if block.term.is_group:
            members.append(_group_learner(block, columns, weights, df))
        else:
            centre = has_intercept and block.label != INTERCEPT.label
            members += _term_learners(block, columns, weights, df, centre)
    return Learners(tuple(m for m in members if len(m.penalty)), _unit(design, blocks))


def smoothing_parameter(eigenvalues: Array, df: float) -> float:
    """The lambda at which trace(2S - S'S) = df (Hofner et al. 2011), for a smoother S with the
    eigenvalues d / (d + lambda)."""
    if df >= len(eigenvalues):
        return 0.0
    low, high = np.log(eigenvalues.min()) - 40, np.log(eigenvalues.max()) + 40
    for _ in range(60):
        middle = (low + high) / 2
        shrinkage = eigenvalues / (eigenvalues + np.exp(middle))
        low, high = (middle, high) if shrinkage @ (2 - shrinkage) > df else (low, middle)
    return float(np.exp(middle))


def _term_learners(
    block: Block, columns: Array, weights: Array, df: float | None, centre: bool
) -> list[Learner]:
    root = np.sqrt(weights)[:, None]
    penalty = block.term.penalties.weights.sum(axis=0)
    identity = np.eye(len(penalty))
    free, ridge = identity[:, penalty == 0], identity[:, penalty > 0] / penalty[penalty > 0] ** 0.5

    def unpenalised(free: Array, centred: bool) -> tuple[Array, Array]:
        """A map to orthonormal columns of the free part, and the means taken from them."""
        means = centred * (weights @ columns) / weights.sum()
        sizes = np.linalg.norm(root * (columns @ free), axis=0)
        scaled = free / np.where(sizes > 0, sizes, np.inf)
        values, directions = _visible(root * ((columns - means) @ scaled), 1e-12)
        return scaled @ directions / values, means

    def learner(to_term: Array, own_penalty: Array, means: Array | float = 0.0) -> Learner:
        shift = -(np.zeros(len(penalty)) + means) @ to_term
        return Learner(block, (columns - means) @ to_term, own_penalty, to_term, shift)

    def linear_learner(free: Array = free) -> Learner:
        to_term, means = unpenalised(free, centre)
        return learner(to_term, np.zeros(to_term.shape[1]), means)

    if block.is_lags:  # as in the paper, each is selected or left out on its own
        return [linear_learner(column[:, None]) for column in identity]
    if not block.is_penalised:
        return [linear_learner()]
    null, _ = unpenalised(free, False)
    # Demmler and Reinsch's basis, in which B'WB and the penalty are both diagonal.
    weighted = root * columns
    floor = _RANK_TOLERANCE * np.linalg.norm(weighted @ ridge)
    rest = ridge - null @ ((weighted @ null).T @ (weighted @ ridge))
    values, directions = _visible(weighted @ rest, floor)
    _check_df(block, df, null.shape[1] + len(values))
    split_off = []
    if df is not None and null.shape[1] >= df:
        split_off, null, rest = [linear_learner()], null[:, :0], ridge
        values, directions = _visible(weighted @ rest, floor)
    smoothing = 0.0 if df is None else smoothing_parameter(values**2, df - null.shape[1])
    total = values**2 + smoothing
    to_term = np.hstack([null, rest @ directions / np.sqrt(total)])
    return [*split_off, learner(to_term, np.append(np.zeros(null.shape[1]), smoothing / total))]


def _group_learner(block: Block, columns: Any, weights: Array, df: float | None) -> Learner:
    eigenvalues = weights @ columns.power(2)
    eigenvalues = eigenvalues[eigenvalues > 0]
    _check_df(block, df, len(eigenvalues))
    smoothing = 0.0 if df is None else smoothing_parameter(eigenvalues, df)
    size = block.term.size
    return Learner(block, columns, np.full(size, smoothing), None, np.zeros(size))


def _visible(columns: Array, floor: float) -> tuple[Array, Array]:
    """The singular values that are not rounding error, and their directions as columns."""
    _, values, rows = np.linalg.svd(columns, full_matrices=False)
    kept = values > max(floor, _RANK_TOLERANCE * values.max(initial=0))
    return values[kept], rows[kept].T


def _check_df(block: Block, df: float | None, rank: int) -> None:
    if df is not None and df > rank:
        raise InputError(
            f"df={df:g} is more than the rank of {block.label} in {block.parameter}, which is "
            f"{rank} in these data. Use a df of at most {rank}, or df=None for no penalty."
        )


def _unit(design: Design, blocks: list[Block]) -> Array:
    """The intercept, or else the factor that stands in for it."""
    unit = np.zeros(sum(block.term.size for block in blocks))
    for block in blocks:
        if not block.is_penalised and (design.matrix_of(block).sum(axis=1) == 1).all():
            unit[block.columns] = 1
            break
    return unit
