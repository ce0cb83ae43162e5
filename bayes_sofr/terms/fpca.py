"""Functional principal components under the trapezoid weights, for whole and sparse curves.

Throughout, `values` has shape (rows, grid points) with NaN for a missing point, and `weights` are
those of the rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError
from bayes_sofr.terms.bases import fix_signs
from bayes_sofr.terms.grids import interpolate, trapezoid_weights
from bayes_sofr.terms.reduced_rank import (
    CurveStatistics,
    ReducedRank,
    fit_reduced_rank,
    refit_reduced_rank,
)

# As a share of the largest eigenvalue.
_NEGLIGIBLE_VARIANCE = 1e-13
# Sparse curves on a longer grid get their components on an even working grid.
_MAX_SPARSE_GRID_POINTS = 1000
_WORKING_GRID_POINTS = 101
_CELLS_AT_ONCE = 2**21


def is_sparse(values: Array) -> bool:
    """Return whether more than half of the curves' values are missing."""
    return bool(np.isnan(values).mean() > 0.5)


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The mean and principal components of a set of curves, from which gaps can be filled.

    Attributes
    ----------
    eigenfunctions : array of shape (components, grid points)
        All components are kept, as a conditional expectation needs those that the regression
        leaves out.
    noise_variance : float
        The variance of the measurement error at one point.
    is_smoothed : bool
        Whether the covariance was estimated by smoothing. It is then that of `model`, or, in files
        of the first formats, that of the components.
    cuts : tuple of float
        A point in each gap of the grid.
    replaces_points : bool
        Whether `fill` also replaces the observed values, to take their noise out.
    nudge : array of shape (rank,), or None
        A shift of every row's unknown scores from their expectation, in conditional sds. It serves
        to measure how much their uncertainty matters.
    """

    grid: Array
    mean: Array
    eigenfunctions: Array
    eigenvalues: Array
    noise_variance: float
    is_smoothed: bool
    cuts: tuple[float, ...] = ()
    model: ReducedRank | None = None
    replaces_points: bool = False
    nudge: Array | None = None

    @classmethod
    def learn(
        cls, values: Array, grid: Array, weights: Array, cuts: tuple[float, ...] = ()
    ) -> "Decomposition":
        """Estimate the components of the training curves.

        They are those of the sample covariance if nearly all curves are whole, and otherwise those
        of a reduced-rank model.
        """
        is_whole = ~np.isnan(values).any(axis=1)
        # With gaps in only a few curves, the others give the covariance with no smoothing bias.
        if is_whole.all() or (weights[is_whole].sum() >= max(0.9 * weights.sum(), 30)):
            return _from_whole_curves(values[is_whole], grid, weights[is_whole], cuts)
        curves_per_point = weights @ ~np.isnan(values)
        is_irregular = np.median(curves_per_point) < 5 or (
            len(grid) > _MAX_SPARSE_GRID_POINTS and is_sparse(values)
        )
        statistics = CurveStatistics.from_curves(values, _to_unit_interval(grid, grid), weights)
        model = fit_reduced_rank(statistics)
        if is_irregular:
            grid = np.linspace(grid[0], grid[-1], _WORKING_GRID_POINTS)
            cuts = ()
        return replace(_from_model(model, grid, cuts), replaces_points=is_sparse(values))

    @property
    def rank(self) -> int:
        """The number of random scores that describe a curve."""
        return len(self.eigenvalues) if self.model is None else self.model.rank

    def refit_with_weights(
        self, values: Array, grid: Array, weights: Array, factors: Array
    ) -> Iterator["Decomposition"]:
        """Yield the reduced-rank decomposition of the same curves, refitted under other weights.

        `factors` has shape (refits, rows), and each of its rows multiplies `weights`.
        """
        assert self.model is not None
        u = _to_unit_interval(grid, self.grid)
        statistics = CurveStatistics.from_curves(values, u, weights)
        for row_factors in factors:
            reweighted = replace(statistics, weights=weights * row_factors)
            model = refit_reduced_rank(self.model, reweighted)
            decomposition = _from_model(model, self.grid, self.cuts)
            yield replace(decomposition, replaces_points=self.replaces_points)

    def truncate(self, count: int) -> "Decomposition":
        """Return a copy with only the first `count` components, and the rest counted as noise.

        The decomposition of a reduced-rank model is returned as it is.
        """
        if self.model is not None or count >= self.rank:
            return self
        dropped_variance = self.eigenvalues[count:].sum() / np.ptp(self.grid)
        return replace(
            self,
            eigenfunctions=self.eigenfunctions[:count],
            eigenvalues=self.eigenvalues[:count],
            noise_variance=max(self.noise_variance, dropped_variance),
        )

    def rotate_towards(self, other: "Decomposition", count: int) -> "Decomposition":
        """Return a copy whose first `count` eigenfunctions are rotated to lie nearest to `other`'s.

        This is a Procrustes rotation, and the copy takes `other`'s eigenvalues. So the same
        coefficients, and the same prior, mean nearly the same function under both.
        """
        functions = np.zeros((count, len(self.grid)))
        functions[: len(self.eigenfunctions)] = self.eigenfunctions[:count]
        weighted = functions * trapezoid_weights(self.grid, self.cuts)
        left, _, right = np.linalg.svd(other.eigenfunctions[:count] @ weighted.T)
        return replace(
            self, eigenfunctions=left @ right @ functions, eigenvalues=other.eigenvalues[:count]
        )

    def count_for(self, share: float) -> int:
        """Return the smallest number of components that explain this share of the variance."""
        explained = np.cumsum(self.eigenvalues) / self.eigenvalues.sum()
        return min(int(np.searchsorted(explained, share - 1e-12)) + 1, len(explained))

    def scores(self, values: Array, grid: Array, count: int) -> Array:
        """Return the curves' scores on the first `count` components, with shape (rows, count).

        They are integrals for whole curves. They are conditional expectations (Yao, Mueller and
        Wang 2005) for curves with gaps, and for all curves if the covariance had to be smoothed.
        """
        projection = (self.eigenfunctions[:count] * trapezoid_weights(self.grid, self.cuts)).T
        if self.is_smoothed or not np.array_equal(grid, self.grid):
            return self._expected_deviations(values, grid, projection)
        scores = values @ projection - self.mean @ projection
        has_gaps = np.isnan(scores[:, 0])
        scores[has_gaps] = self._expected_deviations(values[has_gaps], grid, projection)
        return scores

    def fill(self, values: Array, grid: Array) -> Array:
        """Return the curves on `self.grid`, with gaps filled by their conditional expectation."""
        if self.replaces_points or not np.array_equal(grid, self.grid):
            return self.mean + self._expected_deviations(values, grid)
        filled = values.copy()
        has_gaps = np.isnan(values).any(axis=1)
        expected = self.mean + self._expected_deviations(values[has_gaps], grid)
        filled[has_gaps] = np.where(np.isnan(values[has_gaps]), expected, values[has_gaps])
        return filled

    def distances(self, values: Array, grid: Array) -> Array:
        """Return two distances of each curve from the model, with the shape (2, rows).

        They are the squared length of its expected N(0, 1) scores, and the mean squared residual
        of its observed points over the noise variance.
        """
        functions = self._mean_and_loadings(grid)
        scores = self._expected_standard_scores(values, grid)
        residuals = values - functions[0] - scores @ functions[1:]
        mean_squares = np.nanmean(residuals**2, axis=1) / self.noise_variance
        return np.array([np.sum(scores**2, axis=1), mean_squares])

    def _mean_and_loadings(self, grid: Array) -> Array:
        """Return as rows, on any grid, the mean and then the functions with N(0, 1) scores."""
        if self.model is not None:
            return self.model.mean_and_loadings(_to_unit_interval(grid, self.grid))
        loadings = self.eigenfunctions * np.sqrt(self.eigenvalues)[:, None]
        return interpolate(np.vstack([self.mean, loadings]), self.grid, grid)

    def _expected_deviations(
        self, values: Array, grid: Array, projection: Array | None = None
    ) -> Array:
        """Return each curve's expected deviation from the mean, given its observed points.

        The result is on `self.grid`, and is multiplied by `projection` if there is one.
        """
        if len(values) == 0:
            return np.empty((0, len(self.grid) if projection is None else projection.shape[1]))
        scores = self._expected_standard_scores(values, grid)
        loadings = self._mean_and_loadings(self.grid)[1:]
        return scores @ (loadings if projection is None else loadings @ projection)

    def _expected_standard_scores(self, values: Array, grid: Array) -> Array:
        """Return each curve's expected N(0, 1) scores given its points, plus any nudge."""
        functions = self._mean_and_loadings(grid)
        mean = functions[0]
        loadings = functions[1:].T
        is_observed = ~np.isnan(values)
        max_points = int(is_observed.sum(axis=1).max())
        batch_size = max(_CELLS_AT_ONCE // (max(max_points, self.rank) * self.rank), 1)
        scores = np.empty((len(values), self.rank))
        for start in range(0, len(values), batch_size):
            batch = slice(start, start + batch_size)
            # For each row, [loadings, residual] at its observed points, and zeros after them.
            rows, points = np.nonzero(is_observed[batch])
            places = np.arange(len(rows)) - np.searchsorted(rows, rows)
            residuals = values[batch][rows, points] - mean[points]
            packed = np.zeros((len(values[batch]), max_points, self.rank + 1))
            packed[rows, places] = np.column_stack([loadings[points], residuals])
            products = packed[..., :-1].mT @ packed / self.noise_variance
            precisions = products[..., :-1] + np.eye(self.rank)
            scores[batch] = np.linalg.solve(precisions, products[..., -1:])[..., 0]
            if self.nudge is not None:
                scores[batch] += np.linalg.solve(np.linalg.cholesky(precisions).mT, self.nudge)
        return scores


def _to_unit_interval(points: Array, grid: Array) -> Array:
    """Return `points` on the scale on which `grid` runs from 0 to 1."""
    return (points - grid[0]) / (grid[-1] - grid[0])


def _from_model(model: ReducedRank, grid: Array, cuts: tuple[float, ...]) -> Decomposition:
    """Return the principal components, on `grid`, of a reduced-rank model's covariance."""
    functions = model.mean_and_loadings(_to_unit_interval(grid, grid))
    root_quadrature = np.sqrt(trapezoid_weights(grid, cuts))
    _, singular_values, rows = np.linalg.svd(functions[1:] * root_quadrature, full_matrices=False)
    eigenfunctions, eigenvalues = _to_eigenfunctions(singular_values**2, rows.T, root_quadrature)
    return Decomposition(
        grid,
        functions[0],
        eigenfunctions,
        eigenvalues,
        model.noise_variance,
        is_smoothed=True,
        cuts=cuts,
        model=model,
    )


def _from_whole_curves(
    values: Array, grid: Array, weights: Array, cuts: tuple[float, ...]
) -> Decomposition:
    """Return the principal components of the sample covariance of curves that have no gaps."""
    mean = weights @ values / weights.sum()
    root_quadrature = np.sqrt(trapezoid_weights(grid, cuts))
    scaled = values - mean
    scaled *= np.sqrt(weights / max(weights.sum() - 1, 1))[:, None]
    scaled *= root_quadrature
    if len(values) > len(grid):
        eigenvalues, vectors = np.linalg.eigh(scaled.T @ scaled)
        eigenvalues, vectors = eigenvalues[::-1], vectors[:, ::-1]
    else:
        _, singular_values, rows = np.linalg.svd(scaled, full_matrices=False)
        eigenvalues, vectors = singular_values**2, rows.T
    eigenfunctions, eigenvalues = _to_eigenfunctions(eigenvalues, vectors, root_quadrature)
    decomposition = Decomposition(
        grid, mean, eigenfunctions, eigenvalues, noise_variance=0.0, is_smoothed=False, cuts=cuts
    )
    # A sample covariance is unreliable in its last components, which therefore count as noise
    # when a gap is filled.
    reliable_count = min(decomposition.count_for(1 - 1e-6), max(int(weights.sum()) // 4, 1))
    tail_variance = eigenvalues[reliable_count:].sum() + 1e-8 * eigenvalues.sum()
    return replace(decomposition, noise_variance=float(tail_variance / (grid[-1] - grid[0])))


def _to_eigenfunctions(
    eigenvalues: Array, vectors: Array, root_quadrature: Array
) -> tuple[Array, Array]:
    """Return the eigenfunctions (as rows) and eigenvalues of all but the negligible components.

    The columns of `vectors` are eigenvectors of the covariance of the curves times
    `root_quadrature`, in descending order of their `eigenvalues`.
    """
    if eigenvalues[0] <= 0:
        raise InputError("the curves do not vary between rows. Remove the term.")
    is_kept = eigenvalues > _NEGLIGIBLE_VARIANCE * eigenvalues[0]
    eigenfunctions = fix_signs(vectors[:, is_kept]).T / root_quadrature
    return np.ascontiguousarray(eigenfunctions), eigenvalues[is_kept]
