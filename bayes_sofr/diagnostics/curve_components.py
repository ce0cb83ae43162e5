"""The principal components by which novelty is measured, and a curve's distances from them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayes_sofr.base.arrays import Array

# A component with less than this share of the variance is rounding error.
_MIN_COMPONENT_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class PrincipalComponents:
    """The `mean` of some curves, their principal `axes` as columns, and the scores' `variances`."""

    mean: Array
    axes: Array
    variances: Array

    @classmethod
    def of(cls, values: Array, max_components: int) -> Self:
        """Return the leading principal components of a matrix with one curve a row."""
        mean = values.mean(axis=0)
        centred = values - mean
        variances, axes = np.linalg.eigh(centred.T @ centred / len(values))
        kept = np.flatnonzero(variances > _MIN_COMPONENT_SHARE * variances.sum())[-max_components:]
        return cls(mean, axes[:, kept], variances[kept])

    def distances(self, values: Array) -> Array:
        """Return T² and Q for each row of `values`, with the shape (2, rows)."""
        centred = values - self.mean
        scores = centred @ self.axes
        residuals = centred - scores @ self.axes.T
        return np.array([scores**2 @ (1 / self.variances), np.sum(residuals**2, axis=1)])

    def least_novel_completion(self, values: Array, limits: Array) -> Array:
        """Return the curves with their gaps filled so that T²/a + Q/b is least, for `limits` a, b.

        That sum is then no larger than for the true curve, so a gap adds no novelty. It is the
        quadratic form of the covariance A D A' + b I, with the axes A and D = a variances - b, and
        so is least at the conditional mean under that covariance.
        """
        t2_limit, q_limit = limits
        is_seen = ~np.isnan(values)
        centred = np.where(is_seen, values - self.mean, 0)
        excess = t2_limit * self.variances - q_limit
        count = len(excess)
        products = (self.axes[:, :, None] * self.axes[:, None, :]).reshape(-1, count**2)
        grams = (is_seen @ products).reshape(-1, count, count)
        systems = excess[:, None] * grams + q_limit * np.eye(count)
        scores = np.linalg.solve(systems, (excess * (centred @ self.axes))[..., None])[..., 0]
        return np.where(is_seen, values, self.mean + scores @ self.axes.T)
