"""The log-likelihood's derivatives, carried from the linear predictors to the coefficients.

A `curvature` has shape (parameters, parameters, rows), and holds minus the second derivatives of
each row's log-density in the predictors. The starting values of a search are here too.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement, product

import numpy as np

from bayes_sofr.base.arrays import Array, spans_of
from bayes_sofr.base.bordered import Bordered, BorderedCovariance
from bayes_sofr.design.largest_factor import Grouping
from bayes_sofr.design.matrix import Matrix
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.gaussian.algebra import Covariance, Information, cholesky, solve, submatrix
from bayes_sofr.families.response import Response

# So many numbers fit in the processor's cache.
_CELLS_AT_ONCE = 2**16


def start_coefficients(design: Design) -> Array:
    """Return starting coefficients: the constant model, or a regression if the family needs one."""
    if design.family.starts_from_residuals and design.family.has_default_links:
        return _regression_start(design)
    return _constant_coefficients(design, design.layout.starts)


def _regression_start(design: Design) -> Array:
    """Return a ridge regression for the location, with the constant model of its residuals.

    Falls back on the constant model if the regression fails or leaves no residuals.
    """
    layout = design.layout
    response = design.response
    matrix = design.matrices[0]
    span = layout.spans[0]
    y = response.y - design.offsets[0]
    gram = parameter_information(design, 0, np.ones(len(design)))
    ridge = layout.penalty_weights[:, span].sum(axis=0) + 1e-12 * gram.diagonal() + 1e-300
    if (factor := cholesky(gram, ridge)) is None:
        return _constant_coefficients(design, layout.starts)
    fitted = solve(factor, matrix.transposed_times(response.weights * y))
    residuals = Response(y - matrix.times(fitted), response.weights, response.known)
    if not residuals.sd > 0:
        return _constant_coefficients(design, layout.starts)
    constants = design.family.start_predictors(residuals)
    constants[1:] -= design.offsets[1:].mean(axis=1)
    coefficients = _constant_coefficients(design, constants)
    coefficients[span] += fitted
    return coefficients


def _constant_coefficients(design: Design, constants: Array) -> Array:
    """Return the coefficients that make each linear predictor equal to its constant.

    A predictor without an intercept comes as close as its linear terms can, by least squares.
    """
    layout = design.layout
    coefficients = np.zeros(layout.size)
    for parameter, constant in zip(layout.family.parameters, constants, strict=True):
        linear = [block for block in layout.blocks_of(parameter) if not block.is_penalised]
        intercepts = [block for block in linear if block.label == "Intercept"]
        if intercepts:
            coefficients[intercepts[0].coefficients] = constant
        elif linear:
            columns = np.hstack([design.matrix_of(block) for block in linear])
            positions = np.r_[tuple(block.coefficients for block in linear)]
            coefficients[positions] = np.linalg.lstsq(columns, np.full(len(design), constant))[0]
    return coefficients


def coefficient_gradient(design: Design, by_row: Array) -> Array:
    """Turn derivatives in the predictors, of shape (parameters, rows), into a coefficient gradient.

    By the chain rule this is X'W v for each predictor, with the rows' weights W, in one vector.
    """
    weighted = by_row * design.response.weights
    gradients = [
        matrix.transposed_times(derivatives)
        for matrix, derivatives in zip(design.matrices, weighted, strict=True)
    ]
    return np.concatenate(gradients)


def information_matrix(design: Design, curvature: Array) -> Information:
    """Return the coefficients' information matrix, from each row's curvature in the predictors."""
    weighted = curvature * design.response.weights
    if design.grouping is None:
        return _weighted_cross_products(design.matrices, weighted)
    return _bordered_information(design.grouping, weighted)


def _bordered_information(grouping: Grouping, weighted_curvature: Array) -> Bordered:
    """Return the information matrix of a model with many groups, without its zero blocks."""
    from scipy.sparse import csc_array

    group_count, term_count = grouping.groups.shape
    row_count = weighted_curvature.shape[-1]
    one_entry_a_row = np.arange(row_count + 1)
    spans = spans_of(matrix.size for matrix in grouping.others)
    border = np.zeros((group_count, term_count, len(grouping.rest)))
    blocks = np.empty((group_count, term_count, term_count))
    for term, parameter_index in enumerate(grouping.predictor_indices):
        # By the other parameter and row.
        weights = weighted_curvature[parameter_index] * grouping.values[term]
        for other_term, other_index in enumerate(grouping.predictor_indices):
            products = weights[other_index] * grouping.values[other_term]
            blocks[:, term, other_term] = np.bincount(grouping.codes, products, group_count)
        for other_weights, matrix, span in zip(weights, grouping.others, spans, strict=True):
            sum_by_group = csc_array(
                (other_weights, grouping.codes, one_entry_a_row), (group_count, row_count)
            )
            dense_end = span.start + matrix.dense_size
            border[:, term, span.start : dense_end] = sum_by_group @ matrix.dense
            if len(matrix.codes):
                border[:, term, dense_end : span.stop] = (sum_by_group @ matrix.sparse).toarray()
    corner = _weighted_cross_products(grouping.others, weighted_curvature)
    return Bordered(grouping.rest, grouping.groups, corner, border, blocks)


def parameter_information(design: Design, parameter_index: int, curvature: Array) -> Information:
    """Return the information matrix of one distribution parameter's coefficients.

    Here `curvature` has one value for each row: that in this parameter's predictor.
    """
    if design.grouping is None:
        matrix = design.matrices[parameter_index]
        return matrix.cross(curvature * design.response.weights, matrix)
    padded = np.zeros((len(design.matrices), *design.offsets.shape))
    padded[parameter_index, parameter_index] = curvature
    return submatrix(information_matrix(design, padded), design.layout.spans[parameter_index])


def _weighted_cross_products(matrices: Sequence[Matrix], weights: Array) -> Array:
    """Return the symmetric matrix whose block (a, b) is X_a' diag(weights[a, b]) X_b."""
    spans = spans_of(matrix.size for matrix in matrices)
    size = spans[-1].stop
    total = np.zeros((size, size))
    for a, b in combinations_with_replacement(range(len(spans)), 2):
        if weights[a, b].any():
            block = matrices[a].cross(weights[a, b], matrices[b])
            total[spans[b], spans[a]] = block.T
            total[spans[a], spans[b]] = block
    return total


def predictor_covariance(design: Design, covariance: Covariance) -> Array:
    """Return each row's covariance of the predictors, given that of the coefficients.

    The shape is (parameters, parameters, rows).
    """
    if isinstance(covariance, BorderedCovariance):
        return _bordered_predictor_covariance(design, covariance)
    spans = design.layout.spans
    matrices = design.matrices
    by_row = np.empty((len(spans), len(spans), len(design)))
    for a, b in combinations_with_replacement(range(len(spans)), 2):
        block = covariance[spans[a], spans[b]]
        by_row[a, b] = by_row[b, a] = matrices[a].row_products(block, matrices[b])
    return by_row


def _bordered_predictor_covariance(design: Design, covariance: BorderedCovariance) -> Array:
    """Return `predictor_covariance` for many groups, from a low-rank root and their blocks."""
    grouping = design.grouping
    assert grouping is not None  # only then is a covariance bordered
    spans = design.layout.spans
    root = np.ascontiguousarray(covariance.root.T)
    by_row = np.empty((len(spans), len(spans), len(design)))
    step = max(_CELLS_AT_ONCE // max(root.shape[1], 1), 64)
    for start in range(0, len(design), step):
        rows = slice(start, start + step)
        predictor_roots = [
            matrix.take(rows).times_columns(root[span])
            for matrix, span in zip(design.matrices, spans, strict=True)
        ]
        for a, b in combinations_with_replacement(range(len(spans)), 2):
            products = np.vecdot(predictor_roots[a], predictor_roots[b])
            by_row[a, b, rows] = by_row[b, a, rows] = products
    for (term, a), (other_term, b) in product(enumerate(grouping.predictor_indices), repeat=2):
        within_group = covariance.blocks[grouping.codes, term, other_term]
        by_row[a, b] += within_group * grouping.values[term] * grouping.values[other_term]
    return by_row


def skew_gradient(design: Design, eta: Array, covariance: Covariance) -> Array:
    """Return the gradient of -log|H + P| / 2 in the coefficients, where `covariance` is (H + P)^-1.

    Times the covariance, it is the first-order distance from the posterior's mode to its mean.
    """
    by_row = predictor_covariance(design, covariance)
    return coefficient_gradient(design, design.likelihood.skew(eta, by_row)) / 2


def positive_curvature(curvature: Array, weights: Array) -> Array:
    """Return a substitute for each row's curvature that is positive semi-definite.

    It has the row's diagonal, floored at zero, and the correlation between predictors that is the
    average over the rows with these `weights`. A single row's cross terms are mostly noise.
    """
    roots = np.sqrt(np.maximum(np.einsum("aan->an", curvature), 0))
    products = roots[:, None] * roots
    correlation = (curvature @ weights) / np.maximum(products @ weights, 1e-300)
    np.fill_diagonal(correlation, 1)
    eigenvalues, vectors = np.linalg.eigh(np.clip(correlation, -1, 1))
    definite_correlation = (vectors * np.maximum(eigenvalues, 1e-3)) @ vectors.T
    return products * definite_correlation[:, :, None]
