"""The null space of a penalty: the coefficients that it leaves unpenalised."""

import numpy as np

from bayes_sofr.base.arrays import Array

# A singular value of at most this share of the largest counts as zero.
RANK_TOLERANCE = 1e-11


def numerical_rank(singular_values: Array) -> int:
    """Return how many of the singular values, which descend, are not zero to within rounding."""
    return int(np.sum(singular_values > RANK_TOLERANCE * singular_values[0]))


def null_space(matrix: Array) -> Array:
    """Return, as columns, an orthonormal basis of the vectors that `matrix` sends to zero."""
    if len(matrix) == 0:
        return np.eye(matrix.shape[1])
    _, singular_values, rows = np.linalg.svd(matrix)
    return rows[numerical_rank(singular_values) :].T


def with_null_space_penalty(root: Array, directions: Array) -> Array:
    """Return the root D of a penalty D'D, with added rows that penalise `directions` weakly.

    The directions are orthonormal columns. Each gets a tenth of the smallest positive eigenvalue
    of D'D.
    """
    singular_values = np.linalg.svd(root, compute_uv=False)
    smallest = singular_values[numerical_rank(singular_values) - 1]
    return np.vstack([root, np.sqrt(0.1) * smallest * directions.T])
