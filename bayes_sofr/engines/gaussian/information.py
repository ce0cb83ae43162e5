"""The log-likelihood's derivatives, carried from the predictors to the coefficients."""

from itertools import combinations_with_replacement

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.families.response import Response


def start_coefficients(design: Design) -> Array:
    """The constant model, unless the family must start from a regression."""
    if design.family.starts_from_residuals and design.family.has_default_links:
        return _regression_start(design)
    return _constants(design, design.layout.starts)


def _regression_start(design: Design) -> Array:
    """A ridge regression for the location, and the constant model of its residuals."""
    layout, response, matrix = design.layout, design.response, design.matrices[0]
    span, y = layout.spans[0], response.y - design.offsets[0]
    gram = matrix.cross(response.weights, matrix)
    gram += np.diag(layout.penalty_weights[:, span].sum(axis=0) + 1e-12 * gram.diagonal() + 1e-300)
    fitted = np.linalg.solve(gram, matrix.transposed_times(response.weights * y))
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


def information_matrix(design: Design, curvature: Array) -> Array:
    """The information matrix of the coefficients, from each row's in the predictors."""
    spans, matrices = design.layout.spans, design.matrices
    total = np.zeros((design.layout.size,) * 2)
    for a, b in combinations_with_replacement(range(len(spans)), 2):
        if a == b or curvature[a, b].any():
            block = matrices[a].cross(curvature[a, b] * design.response.weights, matrices[b])
            total[spans[b], spans[a]] = block.T
            total[spans[a], spans[b]] = block
    return total


def predictor_covariance(design: Design, covariance: Array) -> Array:
    """Each row's covariance of the predictors, of shape (parameters, parameters, rows)."""
    spans, matrices = design.layout.spans, design.matrices
    by_row = np.empty((len(spans), len(spans), len(design)))
    for a, b in combinations_with_replacement(range(len(spans)), 2):
        middle = covariance[spans[a], spans[b]]
        by_row[a, b] = by_row[b, a] = matrices[a].row_products(middle, matrices[b])
    return by_row


def skew_gradient(design: Design, eta: Array, covariance: Array) -> Array:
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
