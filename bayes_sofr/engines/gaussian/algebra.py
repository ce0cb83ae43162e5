"""Linear algebra on information matrices and covariances, whether dense or bordered by groups.
Vectors lie along the last axis."""

from typing import Any, TypeAlias

import numpy as np
from scipy.linalg import blas, lapack

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.bordered import Bordered, BorderedCovariance, BorderedFactor

Information: TypeAlias = Array | Bordered
Factor: TypeAlias = Array | BorderedFactor
Covariance: TypeAlias = Array | BorderedCovariance


def cholesky(information: Information, precision: Array) -> Factor | None:
    """The lower factor L of information + diag(precision), if that is positive definite."""
    if isinstance(information, Bordered):
        return information.cholesky(precision)
    if len(information) == 0:
        return information
    matrix = information.copy()
    matrix.flat[:: len(matrix) + 1] += precision
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    return None if failed or not np.isfinite(factor.diagonal()).all() else factor


def solve(factor: Factor, vector: Array) -> Array:
    if isinstance(factor, BorderedFactor):
        return factor.solve_upper(factor.solve_lower(vector))
    return lapack.dpotrs(factor, vector, lower=True)[0]


def solve_half(factor: Factor, vectors: Array, transposed: bool = False) -> Array:
    """By L alone; by its transpose, which turns standard normal vectors into deviations."""
    if isinstance(factor, BorderedFactor):
        return factor.solve_upper(vectors) if transposed else factor.solve_lower(vectors)
    return (
        blas.dtrsm(1.0, factor, vectors.T, lower=True, trans_a=transposed).T
        if len(factor)
        else vectors
    )


def invert(factor: Factor) -> Covariance:
    if isinstance(factor, BorderedFactor):
        return factor.covariance()
    inverse_factor = lapack.dtrtri(factor, lower=True)[0]
    return inverse_factor.T @ inverse_factor


def times(matrix: Information | Covariance, vectors: Array) -> Array:
    return vectors @ matrix if isinstance(matrix, np.ndarray) else matrix.times(vectors)


def part(matrix: Information | Covariance, positions: Any) -> Any:
    """The rows and columns at these positions."""
    if isinstance(matrix, np.ndarray):
        return matrix[positions][:, positions]
    return matrix.take(np.arange(len(matrix))[positions])


def dense(information: Information) -> Array:
    return (
        information
        if isinstance(information, np.ndarray)
        else information.times(np.eye(len(information)))
    )


def squared_form(covariance: Covariance, diagonals: Array) -> Array:
    """trace(A V B V) for each pair of those diagonal matrices."""
    if isinstance(covariance, BorderedCovariance):
        return covariance.squared_form(diagonals)
    return diagonals @ covariance**2 @ diagonals.T


def cells(information: Information) -> int:
    """Roughly, how many numbers it holds."""
    return len(information) * len(
        information.rest if isinstance(information, Bordered) else information
    )
