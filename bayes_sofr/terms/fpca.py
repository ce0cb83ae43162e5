"""Functional principal components under the trapezoid weights, for whole and sparse curves."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError
from bayes_sofr.terms.bases import signed
from bayes_sofr.terms.grids import interpolate, trapezoid_weights
from bayes_sofr.terms.sparse_moments import smooth_moments

_NEGLIGIBLE_VARIANCE = 1e-13
_MOST_GRID_POINTS_WITH_GAPS = 1000
_WORKING_GRID_POINTS = 101


@dataclass(frozen=True, eq=False)
class Decomposition:
    """`eigenfunctions` has one row a component. All components are kept, as a conditional
    expectation needs those that the regression leaves out."""

    grid: Array
    mean: Array
    eigenfunctions: Array
    eigenvalues: Array
    noise_variance: float
    is_smoothed: bool
    cuts: tuple[float, ...] = ()

    @classmethod
    def learn(
        cls, values: Array, grid: Array, weights: Array, cuts: tuple[float, ...] = ()
    ) -> "Decomposition":
        whole = ~np.isnan(values).any(axis=1)
        # With gaps in only a few curves, the others give the covariance with no smoothing bias.
        if whole.all() or (weights[whole].sum() >= max(0.9 * weights.sum(), 30)):
            return _from_whole_curves(values[whole], grid, weights[whole], cuts)
        counts = weights @ ~np.isnan(values)
        irregular = np.median(counts) < 5 or len(grid) > _MOST_GRID_POINTS_WITH_GAPS
        working = np.linspace(grid[0], grid[-1], _WORKING_GRID_POINTS) if irregular else grid
        mean, covariance, noise = smooth_moments(values, grid, weights, working)
        cuts = () if irregular else cuts
        root = np.sqrt(trapezoid_weights(working, cuts))
        eigenvalues, vectors = np.linalg.eigh(root[:, None] * covariance * root)
        components = _components(eigenvalues[::-1], vectors[:, ::-1], root)
        return cls(working, mean, *components, noise, True, cuts)

    def count_for(self, share: float) -> int:
        """The fewest components that explain this share of the variance."""
        explained = np.cumsum(self.eigenvalues) / self.eigenvalues.sum()
        return min(int(np.searchsorted(explained, share - 1e-12)) + 1, len(explained))

    def scores(self, values: Array, grid: Array, count: int) -> Array:
        """Integrals for whole curves; conditional expectations (Yao, Mueller and Wang 2005)
        for curves with gaps, and for all curves if the covariance had to be smoothed."""
        if self.is_smoothed or not np.array_equal(grid, self.grid):
            return self._expected_scores(values, grid)[:, :count]
        projection = (self.eigenfunctions[:count] * trapezoid_weights(grid, self.cuts)).T
        scores = values @ projection - self.mean @ projection
        gappy = np.isnan(scores[:, 0])
        scores[gappy] = self._expected_scores(values[gappy], grid)[:, :count]
        return scores

    def fill(self, values: Array, grid: Array) -> Array:
        """Curves on our grid, with gaps filled by their conditional expectation."""
        if not np.array_equal(grid, self.grid):
            return self.mean + self._expected_scores(values, grid) @ self.eigenfunctions
        filled = values.copy()
        gappy = np.isnan(values).any(axis=1)
        expected = self.mean + self._expected_scores(values[gappy], grid) @ self.eigenfunctions
        filled[gappy] = np.where(np.isnan(values[gappy]), expected, values[gappy])
        return filled

    def _expected_scores(self, values: Array, grid: Array) -> Array:
        sds = np.sqrt(self.eigenvalues)
        loadings = interpolate(self.eigenfunctions, self.grid, grid) * sds[:, None]
        mean = interpolate(self.mean, self.grid, grid)
        ridge = self.noise_variance * np.eye(len(sds))
        scores = np.empty((len(values), len(sds)))
        for row, curve in enumerate(values):
            seen = np.flatnonzero(~np.isnan(curve))
            part = loadings[:, seen]
            factor = linalg.cho_factor(part @ part.T + ridge, check_finite=False)
            scores[row] = linalg.cho_solve(factor, part @ (curve[seen] - mean[seen]))
        return scores * sds


def _from_whole_curves(
    values: Array, grid: Array, weights: Array, cuts: tuple[float, ...]
) -> Decomposition:
    mean = weights @ values / weights.sum()
    root = np.sqrt(trapezoid_weights(grid, cuts))
    scaled = values - mean
    scaled *= np.sqrt(weights / max(weights.sum() - 1, 1))[:, None]
    scaled *= root
    if len(values) > len(grid):
        eigenvalues, vectors = (part[..., ::-1] for part in np.linalg.eigh(scaled.T @ scaled))
    else:
        _, singular_values, rows = np.linalg.svd(scaled, full_matrices=False)
        eigenvalues, vectors = singular_values**2, rows.T
    decomposition = Decomposition(
        grid, mean, *_components(eigenvalues, vectors, root), 0.0, False, cuts
    )
    # A sample covariance is unreliable in its last components, which therefore count as noise
    # when a gap is filled.
    reliable = min(decomposition.count_for(1 - 1e-6), max(int(weights.sum()) // 4, 1))
    tail = decomposition.eigenvalues[reliable:].sum() + 1e-8 * decomposition.eigenvalues.sum()
    return replace(decomposition, noise_variance=float(tail / (grid[-1] - grid[0])))


def _components(eigenvalues: Array, vectors: Array, root: Array) -> tuple[Array, Array]:
    if eigenvalues[0] <= 0:
        raise InputError("the curves do not vary between rows. Remove the term.")
    kept = eigenvalues > _NEGLIGIBLE_VARIANCE * eigenvalues[0]
    return np.ascontiguousarray(signed(vectors[:, kept]).T / root), eigenvalues[kept]
