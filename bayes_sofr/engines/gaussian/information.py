"""The log-likelihood's derivatives, carried from the predictors to the coefficients."""

from collections.abc import Sequence
from itertools import combinations_with_replacement, product
from typing import cast

import numpy as np

from bayes_sofr.base.arrays import Array, spans_of
from bayes_sofr.base.bordered import Bordered
from bayes_sofr.design.largest_factor import Grouping
from bayes_sofr.design.matrix import Matrix
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.gaussian.algebra import Covariance, Information, cholesky, part, solve
from bayes_sofr.families.response import Response

_CELLS_AT_ONCE = 2**16


def start_coefficients(design: Design) -> Array:
    """The constant model, unless the family must start from a regression."""
    if design.family.starts_from_residuals and design.family.has_default_links:
        return _regression_start(design)
    return _constants(design, design.layout.starts)


def _regression_start(design: Design) -> Array:
    """A ridge regression for the location, and the constant model of its residuals."""
    layout, response, matrix = design.layout, design.response, design.matrices[0]
    span, y = layout.spans[0], response.y - design.offsets[0]
    gram = own_information(design, 0, np.ones(len(design)))
    ridge = layout.penalty_weights[:, span].sum(axis=0) + 1e-12 * gram.diagonal() + 1e-300
    if (factor := cholesky(gram, ridge)) is None:
        return _constants(design, layout.starts)
    fitted = solve(factor, matrix.transposed_times(response.weights * y))
    residuals = Response(y - matrix.times(fitted), response.weights, response.known)
    if not residuals.sd > 0:
        return _constants(design, layout.starts)
    starts = design.family.start_predictors(residuals)
    starts[1:] -= design.offsets[1:].mean(axis=1)
    coefficients = _constants(design, starts)
    coefficients[span] += fitted
    return coefficients


def _constants(design: Design, starts: Array) -> Array:
    layout = design.layout
    coefficients = np.zeros(layout.size)
    for parameter, start in zip(layout.family.parameters, starts, strict=True):
        linear = [block for block in layout.blocks_of(parameter) if not block.is_penalised]
        intercepts = [block for block in linear if block.label == "Intercept"]
        if intercepts:
            coefficients[intercepts[0].coefficients] = start
        elif linear:
            columns = np.hstack([design.matrix_of(block) for block in linear])
            positions = np.r_[tuple(block.coefficients for block in linear)]
            coefficients[positions] = np.linalg.lstsq(columns, np.full(len(design), start))[0]
    return coefficients


def to_coefficients(design: Design, by_row: Array) -> Array:
    """X'W v for each predictor, in one vector."""
    weighted = by_row * design.response.weights
    return np.concatenate(
        [matrix.transposed_times(v) for matrix, v in zip(design.matrices, weighted, strict=True)]
    )


def information_matrix(design: Design, curvature: Array) -> Information:
    """The information matrix of the coefficients, from each row's in the predictors."""
    weighted = curvature * design.response.weights
    if (grouping := design.grouping) is None:
        return _crossed(design.matrices, weighted)
    from scipy.sparse import csc_array

    (count, terms), starts = grouping.groups.shape, np.arange(len(design) + 1)
    border, blocks = np.zeros((count, terms, len(grouping.rest))), np.empty((count, terms, terms))
    for t, (a, values) in enumerate(zip(grouping.owners, grouping.values, strict=True)):
        for u, b in enumerate(grouping.owners):
            blocks[:, t, u] = np.bincount(
                grouping.codes, weighted[a, b] * values * grouping.values[u], count
            )
        for b, (matrix, span) in enumerate(
            zip(grouping.others, spans_of(x.size for x in grouping.others), strict=True)
        ):
            sums = csc_array(
                (weighted[a, b] * values, grouping.codes, starts), (count, len(design))
            )
            border[:, t, span.start : span.start + matrix.split] = sums @ matrix.dense
            if len(matrix.codes):
                border[:, t, span.start + matrix.split : span.stop] = (
                    sums @ matrix.sparse
                ).toarray()
    return Bordered(
        grouping.rest, grouping.groups, _crossed(grouping.others, weighted), border, blocks
    )


def own_information(design: Design, q: int, curvature: Array) -> Information:
    """That of predictor q alone."""
    if design.grouping is None:
        return design.matrices[q].cross(curvature * design.response.weights, design.matrices[q])
    whole = np.zeros((len(design.matrices), *design.offsets.shape))
    whole[q, q] = curvature
    return part(information_matrix(design, whole), design.layout.spans[q])


def _crossed(matrices: Sequence[Matrix], weights: Array) -> Array:
    spans = spans_of(x.size for x in matrices)
    total = np.zeros((spans[-1].stop,) * 2)
    for a, b in combinations_with_replacement(range(len(spans)), 2):
        if weights[a, b].any():
            block = matrices[a].cross(weights[a, b], matrices[b])
            total[spans[b], spans[a]] = block.T
            total[spans[a], spans[b]] = block
    return total


def predictor_covariance(design: Design, covariance: Covariance) -> Array:
    """Each row's covariance of the predictors, of shape (parameters, parameters, rows)."""
    spans, matrices = design.layout.spans, design.matrices
    by_row = np.empty((len(spans), len(spans), len(design)))
    if isinstance(covariance, np.ndarray):
        for a, b in combinations_with_replacement(range(len(spans)), 2):
            middle = covariance[spans[a], spans[b]]
            by_row[a, b] = by_row[b, a] = matrices[a].row_products(middle, matrices[b])
        return by_row
    grouping, roots = cast(Grouping, design.grouping), np.ascontiguousarray(covariance.root.T)
    step = max(_CELLS_AT_ONCE // max(roots.shape[1], 1), 64)
    for rows in (slice(start, start + step) for start in range(0, len(design), step)):
        moved = [
            x.take(rows).times_columns(roots[span]) for x, span in zip(matrices, spans, strict=True)
        ]
        for a, b in combinations_with_replacement(range(len(spans)), 2):
            by_row[a, b, rows] = by_row[b, a, rows] = np.vecdot(moved[a], moved[b])
    for (t, a), (u, b) in product(enumerate(grouping.owners), repeat=2):
        by_row[a, b] += (
            covariance.blocks[grouping.codes, t, u] * grouping.values[t] * grouping.values[u]
        )
    return by_row


def skew_gradient(design: Design, eta: Array, covariance: Covariance) -> Array:
    """The gradient of -log|H + P| / 2 in the coefficients. Times the covariance, it is the
    first-order distance from the posterior's mode to its mean."""
    by_row = predictor_covariance(design, covariance)
    return to_coefficients(design, design.likelihood.skew(eta, by_row)) / 2


def positive_curvature(curvature: Array, weights: Array) -> Array:
    """A positive semi-definite stand-in: the rows' own diagonals, floored at zero, with the
    average correlation between predictors. A single row's cross terms are mostly noise."""
    roots = np.sqrt(np.maximum(np.einsum("aan->an", curvature), 0))
    products = roots[:, None] * roots
    correlation = (curvature @ weights) / np.maximum(products @ weights, 1e-300)
    np.fill_diagonal(correlation, 1)
    eigenvalues, vectors = np.linalg.eigh(np.clip(correlation, -1, 1))
    return products * ((vectors * np.maximum(eigenvalues, 1e-3)) @ vectors.T)[:, :, None]
