"""Linear algebra on information matrices and covariances, whether dense or bordered by groups.

Vectors lie along the last axis of an array, as draws do.
"""

from typing import TypeAlias, overload

import numpy as np
from scipy.linalg import blas, lapack

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.bordered import Bordered, BorderedCovariance, BorderedFactor

Information: TypeAlias = Array | Bordered
Factor: TypeAlias = Array | BorderedFactor
Covariance: TypeAlias = Array | BorderedCovariance


def cholesky(information: Information, precision: Array) -> Factor | None:
    """Return the lower Cholesky factor of `information + diag(precision)`.

    Returns None if that matrix is not positive definite.
    """
    if isinstance(information, Bordered):
        return information.cholesky(precision)
    if len(information) == 0:
        return information
    matrix = information.copy()
    matrix.flat[:: len(matrix) + 1] += precision
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed or not np.isfinite(factor.diagonal()).all():
        return None
    return factor


def solve(factor: Factor, vector: Array) -> Array:
    """Solve L L' x = vector for x, given the lower Cholesky factor L."""
    if isinstance(factor, BorderedFactor):
        return factor.solve_upper(factor.solve_lower(vector))
    return lapack.dpotrs(factor, vector, lower=True)[0]


def solve_half(factor: Factor, vectors: Array, transposed: bool = False) -> Array:
    """Solve L x = v for each vector v, or L' x = v if `transposed`, for the Cholesky factor L.

    The transposed solve turns standard normal vectors into ones with the covariance (L L')^-1.
    """
    if isinstance(factor, BorderedFactor):
        return factor.solve_upper(vectors) if transposed else factor.solve_lower(vectors)
    if len(factor) == 0:
        return vectors
    return blas.dtrsm(1.0, factor, vectors.T, lower=True, trans_a=transposed).T


def invert(factor: Factor) -> Covariance:
    """Return the covariance (L L')^-1, given the lower Cholesky factor L of a precision."""
    if isinstance(factor, BorderedFactor):
        return factor.covariance()
    inverse_factor = lapack.dtrtri(factor, lower=True)[0]
    return inverse_factor.T @ inverse_factor


def times(matrix: Information | Covariance, vectors: Array) -> Array:
    """Return the product of a symmetric matrix with each of the vectors."""
    return vectors @ matrix if isinstance(matrix, np.ndarray) else matrix.times(vectors)


@overload
def submatrix(matrix: Covariance, positions: Array | slice) -> Array: ...
@overload
def submatrix(matrix: Information, positions: Array | slice) -> Information: ...
def submatrix(matrix: Information | Covariance, positions: Array | slice) -> Information:
    """Return the square submatrix of the rows and columns at these positions."""
    if isinstance(matrix, np.ndarray):
        return matrix[positions][:, positions]
    return matrix.take(np.arange(len(matrix))[positions])


def to_dense(information: Information) -> Array:
    """Return the information matrix as an ordinary array."""
    if isinstance(information, np.ndarray):
        return information
    return information.times(np.eye(len(information)))


def pairwise_traces(covariance: Covariance, diagonals: Array) -> Array:
    """Return trace(A V B V) for the covariance V and every pair of diagonal matrices A and B.

    Each row of `diagonals` is the diagonal of one matrix. The result has a row and a column for
    each of them.
    """
    if isinstance(covariance, BorderedCovariance):
        return covariance.squared_form(diagonals)
    return diagonals @ covariance**2 @ diagonals.T


def cell_count(information: Information) -> int:
    """Return roughly how many numbers the matrix stores, as a measure of its memory."""
    width = len(information.rest) if isinstance(information, Bordered) else len(information)
    return len(information) * width
