"""Ridge regression of several targets on one matrix, at any penalty, with exact held-out values.

After one singular value decomposition the hat matrix is H = U diag(h) U', with h = d / (d + ridge)
for the squared singular values d. The residuals r of a group G of rows, had it been left out, are
(I - H_GG)^-1 r_G (Cook and Weisberg 1982).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayes_sofr.base.arrays import Array

# Unpenalised columns are shrunk by this share, so that a group may hold all rows of a level.
_LEAST_SHRINKAGE = 1e-8


@dataclass(frozen=True, eq=False)
class RidgePath:
    """The decomposition of a weighted regression whose penalty is ridge * sum(precision * b^2).

    Attributes
    ----------
    root_weights : array (rows, 1)
    targets : array (rows, targets)
    basis : array (rows, directions)
        U: orthonormal columns, first for the unpenalised columns and then for the others.
    singular_values : array (penalised directions,)
    directions : array (penalised directions, penalised columns)
        The right singular vectors, in coordinates where the penalty is the identity.
    to_free, to_penalised : arrays (columns, unpenalised columns), (columns, penalised columns)
        Map coordinates along the first columns of U, and those others, to the coefficients.
    """

    root_weights: Array
    targets: Array
    basis: Array
    singular_values: Array
    directions: Array
    to_free: Array
    to_penalised: Array

    @classmethod
    def of(cls, columns: Array, precision: Array, targets: Array, weights: Array) -> Self:
        """Decompose the regression. The columns whose `precision` is 0 must be independent."""
        root_weights = np.sqrt(weights)[:, None]
        weighted = root_weights * columns
        is_free = precision == 0
        identity = np.eye(len(precision))
        free_basis, triangle = np.linalg.qr(weighted[:, is_free])
        to_free = identity[:, is_free] @ np.linalg.inv(triangle)
        prior_sds = precision[~is_free] ** -0.5
        whitened = weighted[:, ~is_free] * prior_sds
        overlap = free_basis.T @ whitened
        to_penalised = identity[:, ~is_free] * prior_sds - to_free @ overlap
        left, values, right = np.linalg.svd(whitened - free_basis @ overlap, full_matrices=False)
        basis = np.hstack([free_basis, left])
        return cls(root_weights, targets, basis, values, right, to_free, to_penalised)

    @property
    def free_count(self) -> int:
        """The number of unpenalised columns."""
        return self.to_free.shape[1]

    def _kept_shares(self, ridge: float) -> Array:
        """Return h: the share of each direction of the basis that the fit keeps."""
        squares = self.singular_values**2
        return np.r_[np.full(self.free_count, 1 - _LEAST_SHRINKAGE), squares / (squares + ridge)]

    def _residuals(self, ridge: float) -> Array:
        """Return the weighted residuals, as (rows, targets)."""
        weighted = self.root_weights * self.targets
        kept = self._kept_shares(ridge)[:, None] * (self.basis.T @ weighted)
        return weighted - self.basis @ kept

    def coefficients(self, ridge: float, targets: Array) -> Array:
        """Return the estimates for these targets, which may be any, as (columns, targets)."""
        projections = self.basis.T @ (self.root_weights * targets)
        free, penalised = np.split(projections, [self.free_count])
        factors = self.singular_values / (self.singular_values**2 + ridge)
        whitened = self.directions.T @ (factors[:, None] * penalised)
        return self.to_free @ free + self.to_penalised @ whitened

    def penalised_edf(self, ridge: float) -> Array:
        """Return the effective degrees of freedom of each penalised column."""
        return self._kept_shares(ridge)[self.free_count :] @ self.directions**2

    def penalised_squares(self, ridge: float) -> float:
        """Return the residual sum of squares plus the penalty, summed over the targets."""
        return float(np.sum(self._residuals(ridge) * self.root_weights * self.targets))

    def held_out(self, ridge: float, groups: Array) -> Array:
        """Return each row's fitted targets, had all rows with its code in `groups` been out."""
        residuals = self._residuals(ridge)
        root = self.basis * np.sqrt(self._kept_shares(ridge))
        order = np.argsort(groups, kind="stable")
        sizes = np.bincount(groups)[groups[order]]
        for size in np.unique(sizes):
            rows = order[sizes == size].reshape(-1, size)
            residuals[rows] = _solve_deletions(root[rows], residuals[rows])
        return self.targets - residuals / self.root_weights

    def shrinkage_errors(self, ridge: float, count: int, rng: np.random.Generator) -> Array:
        """Return draws of what the penalty takes from coefficients, as (count, columns).

        That is (X'WX + P)^-1 P b, for the penalty P and b from N(0, P^-1). With the sampling errors
        of normal noise of unit variance, they would make up the posterior's covariance.
        """
        whitened = rng.standard_normal((count, self.to_penalised.shape[1]))
        kept = self._kept_shares(ridge)[self.free_count :]
        whitened -= (whitened @ self.directions.T * kept) @ self.directions
        return whitened @ self.to_penalised.T / np.sqrt(ridge)


def _solve_deletions(roots: Array, residuals: Array) -> Array:
    """Return (I - Z Z')^-1 r for each group's rows Z of the hat matrix's root, and residuals r.

    The groups have one size, and lie on the first axis. Woodbury's identity serves large ones.
    """
    _, size, directions = roots.shape
    if size <= directions:
        return np.linalg.solve(np.eye(size) - roots @ roots.mT, residuals)
    inner = np.linalg.solve(np.eye(directions) - roots.mT @ roots, roots.mT @ residuals)
    return residuals + roots @ inner
