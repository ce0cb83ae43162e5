"""The construction of base-learners from a predictor's terms.

Penalised learners all get the same degrees of freedom, since selection would otherwise favour the
most flexible term (Hofner et al. 2011).
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message, compose
from bayes_sofr.design.structure import Block, Design
from bayes_sofr.engines.boosting.base_learners import BaseLearner, LearnerSet, gram_diagonal
from bayes_sofr.errors import InputError
from bayes_sofr.terms.recipes.linear import INTERCEPT

if TYPE_CHECKING:
    from scipy.sparse import sparray

# Singular values below this share of the largest are rounding error.
_RANK_TOLERANCE = 1e-9
# The same as an absolute bound, for columns that had unit length before they were centred.
_MIN_SCALED_SINGULAR_VALUE = 1e-12
# The search for log lambda starts this far beyond the logs of the eigenvalues.
_LOG_LAMBDA_MARGIN = 40
_BISECTIONS = 60


def make_learners(
    design: Design, parameter: str, df: float | None, has_implicit_intercept: bool
) -> LearnerSet:
    """Return the base-learners of a parameter's predictor, the penalised ones with `df` each.

    A term that is constant in the fitted rows gets no learner. Linear terms are centred if there
    is an intercept. That may be implicit: another parameter's, such as a cut point, acts as one.
    """
    blocks = sorted(design.layout.blocks_of(parameter), key=lambda block: block.columns.start)
    weights = design.response.weights
    labels = [block.label for block in blocks]
    has_intercept = has_implicit_intercept or INTERCEPT.label in labels
    learners = []
    for block in blocks:
        columns = design.matrix_of(block)
        if block.term.is_group:
            learners.append(_group_learner(block, columns, weights, df))
        else:
            centre = has_intercept and block.label != INTERCEPT.label
            learners += _term_learners(block, columns, weights, df, centre)
    members = tuple(learner for learner in learners if len(learner.penalty))
    return LearnerSet(members, _unit_coefficients(design, blocks))


def smoothing_parameter(eigenvalues: Array, df: float) -> float:
    """Return the lambda that gives a ridge smoother `df` degrees of freedom, found by bisection.

    For `eigenvalues` d, the smoother S has the eigenvalues d / (d + lambda). Its degrees of
    freedom are trace(2S - S'S) (Hofner et al. 2011).
    """
    if df >= len(eigenvalues):
        return 0.0
    low = np.log(eigenvalues.min()) - _LOG_LAMBDA_MARGIN
    high = np.log(eigenvalues.max()) + _LOG_LAMBDA_MARGIN
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        shrinkage = eigenvalues / (eigenvalues + np.exp(middle))
        if shrinkage @ (2 - shrinkage) > df:
            low = middle
        else:
            high = middle
    return float(np.exp(middle))


def _term_learners(
    block: Block, columns: Array, weights: Array, df: float | None, centre: bool
) -> list[BaseLearner]:
    """Return the base-learners of any term but a random effect. Most terms have one.

    `df` is a penalised learner's degrees of freedom. With `centre`, columns lose their means.
    """
    penalty = block.term.penalties.weights.sum(axis=0)
    identity = np.eye(len(penalty))
    if block.is_lags:  # as in the paper, each is selected or left out on its own
        return [_linear_learner(block, columns, weights, lag[:, None], centre) for lag in identity]
    free = identity[:, penalty == 0]
    if not block.is_penalised:
        return [_linear_learner(block, columns, weights, free, centre)]
    ridge = identity[:, penalty > 0] / penalty[penalty > 0] ** 0.5
    return _penalised_learners(block, columns, weights, free, ridge, df, centre)


def _penalised_learners(
    block: Block,
    columns: Array,
    weights: Array,
    free: Array,
    ridge: Array,
    df: float | None,
    centre: bool,
) -> list[BaseLearner]:
    """Return a penalised term's learner with `df` degrees of freedom, in a Demmler-Reinsch basis.

    In that basis B'WB and the penalty are both diagonal. The columns of `free` span the penalty's
    null space, and those of `ridge` the rest, scaled so that the penalty is the identity. A null
    space that would use up all of `df` is split off as a linear learner, which comes first.
    """
    null_space, _ = _orthonormal_basis(columns, weights, free, centre=False)
    weighted = np.sqrt(weights)[:, None] * columns
    floor = _RANK_TOLERANCE * np.linalg.norm(weighted @ ridge)
    # What the null space can fit is taken out of the penalised directions.
    penalised = ridge - null_space @ ((weighted @ null_space).T @ (weighted @ ridge))
    values, directions = _truncated_svd(weighted @ penalised, floor)
    _check_df(block, df, rank=null_space.shape[1] + len(values))

    learners = []
    if df is not None and null_space.shape[1] >= df:
        learners.append(_linear_learner(block, columns, weights, free, centre))
        null_space = null_space[:, :0]
        penalised = ridge
        values, directions = _truncated_svd(weighted @ penalised, floor)

    free_count = null_space.shape[1]
    smoothing = 0.0 if df is None else smoothing_parameter(values**2, df - free_count)
    # Dividing by the root of this diagonal makes B'WB + P the identity.
    diagonal = values**2 + smoothing
    to_term = np.hstack([null_space, penalised @ directions / np.sqrt(diagonal)])
    penalty = np.append(np.zeros(free_count), smoothing / diagonal)
    return [*learners, _dense_learner(block, columns, to_term, penalty)]


def _linear_learner(
    block: Block, columns: Array, weights: Array, directions: Array, centre: bool
) -> BaseLearner:
    """Return an unpenalised learner for the given directions among a term's coefficients."""
    to_term, means = _orthonormal_basis(columns, weights, directions, centre)
    return _dense_learner(block, columns, to_term, np.zeros(to_term.shape[1]), means)


def _dense_learner(
    block: Block, columns: Array, to_term: Array, penalty: Array, means: Array | float = 0.0
) -> BaseLearner:
    """Return the learner whose columns are the term's, less their `means`, times `to_term`."""
    to_intercept = -(np.zeros(len(to_term)) + means) @ to_term
    return BaseLearner(block, (columns - means) @ to_term, penalty, to_term, to_intercept)


def _group_learner(block: Block, columns: sparray, weights: Array, df: float | None) -> BaseLearner:
    """Return the ridge learner of a group term, with `df` degrees of freedom."""
    eigenvalues = gram_diagonal(columns, weights)
    eigenvalues = eigenvalues[eigenvalues > 0]
    _check_df(block, df, rank=len(eigenvalues))
    smoothing = 0.0 if df is None else smoothing_parameter(eigenvalues, df)
    size = block.term.size
    penalty = np.full(size, smoothing)
    return BaseLearner(block, columns, penalty, to_term=None, to_intercept=np.zeros(size))


def _orthonormal_basis(
    columns: Array, weights: Array, directions: Array, centre: bool
) -> tuple[Array, Array]:
    """Return a basis T of the `directions` that makes (columns - means) T orthonormal, and means.

    Orthonormality and the means are weighted. The means are zero without `centre`. Directions in
    which the columns vanish are left out.
    """
    root_weights = np.sqrt(weights)[:, None]
    means = (weights @ columns) / weights.sum() if centre else np.zeros(columns.shape[1])
    lengths = np.linalg.norm(root_weights * (columns @ directions), axis=0)
    scaled = directions / np.where(lengths > 0, lengths, np.inf)
    weighted = root_weights * ((columns - means) @ scaled)
    values, vectors = _truncated_svd(weighted, _MIN_SCALED_SINGULAR_VALUE)
    return scaled @ vectors / values, means


def _truncated_svd(matrix: Array, floor: float) -> tuple[Array, Array]:
    """Return the singular values above `floor` and rounding error, and their right vectors.

    The vectors are the columns of the second array.
    """
    _, values, right_vectors = np.linalg.svd(matrix, full_matrices=False)
    is_kept = values > max(floor, _RANK_TOLERANCE * values.max(initial=0))
    return values[is_kept], right_vectors[is_kept].T


def _check_df(block: Block, df: float | None, rank: int) -> None:
    """Raise an InputError if `df` is more than the rank of the term's columns."""
    if df is None or df <= rank:
        return
    template = Message(
        "df={df:g} is more than the rank of {term} in {parameter}, which is {rank} in these data. "
        "Use a df of at most {rank}, or df=None for no penalty.",
        "--df {df:g} is more than the rank of {term} in {parameter}, which is {rank} in these "
        "data. Use a --df of at most {rank}.",
    )
    raise InputError(
        compose(template, df=df, term=block.label, parameter=block.parameter, rank=rank)
    )


def _unit_coefficients(design: Design, blocks: list[Block]) -> Array:
    """Return the coefficients that make a predictor 1 in every row, or zeros if none do.

    They are those of the intercept, or else of a factor that has a column for every level.
    """
    coefficients = np.zeros(sum(block.term.size for block in blocks))
    for block in blocks:
        if not block.is_penalised and (design.matrix_of(block).sum(axis=1) == 1).all():
            coefficients[block.columns] = 1
            break
    return coefficients
