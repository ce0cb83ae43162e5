"""Functional principal components under the trapezoid weights, for whole and sparse curves."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError
from bayes_sofr.terms import reduced_rank
from bayes_sofr.terms.bases import signed
from bayes_sofr.terms.grids import interpolate, trapezoid_weights

_NEGLIGIBLE_VARIANCE = 1e-13
_MOST_GRID_POINTS_WITH_GAPS = 1000
_WORKING_GRID_POINTS = 101
_CELLS_AT_ONCE = 2**21


def is_sparse(values: Array) -> bool:
    return bool(np.isnan(values).mean() > 0.5)


@dataclass(frozen=True, eq=False)
class Decomposition:
    """`eigenfunctions` has one row a component. All components are kept, as a conditional
    expectation needs those that the regression leaves out.

    If it `is_smoothed`, the covariance is that of `model`; in files of the first formats, that of
    the components. One that `replaces_points` takes the noise out of those that were seen too.
    A `nudge` moves the unknown scores from their expectation, in units of their uncertainty.
    """

    grid: Array
    mean: Array
    eigenfunctions: Array
    eigenvalues: Array
    noise_variance: float
    is_smoothed: bool
    cuts: tuple[float, ...] = ()
    model: reduced_rank.ReducedRank | None = None
    replaces_points: bool = False
    nudge: Array | None = None

    @classmethod
    def learn(
        cls, values: Array, grid: Array, weights: Array, cuts: tuple[float, ...] = ()
    ) -> "Decomposition":
        whole = ~np.isnan(values).any(axis=1)
        # With gaps in only a few curves, the others give the covariance with no smoothing bias.
        if whole.all() or (weights[whole].sum() >= max(0.9 * weights.sum(), 30)):
            return _from_whole_curves(values[whole], grid, weights[whole], cuts)
        counts = weights @ ~np.isnan(values)
        irregular = np.median(counts) < 5 or (
            len(grid) > _MOST_GRID_POINTS_WITH_GAPS and is_sparse(values)
        )
        working = np.linspace(grid[0], grid[-1], _WORKING_GRID_POINTS) if irregular else grid
        model = reduced_rank.learn(reduced_rank.Sums.of(values, _shares(grid, grid), weights))
        found = _from_model(model, working, () if irregular else cuts)
        return replace(found, replaces_points=is_sparse(values))

    @property
    def rank(self) -> int:
        return len(self.eigenvalues) if self.model is None else self.model.rank

    def relearned(
        self, values: Array, grid: Array, weights: Array, factors: Array
    ) -> Iterator["Decomposition"]:
        """From the same curves, for each row of `factors` on their weights."""
        assert self.model is not None
        sums = reduced_rank.Sums.of(values, _shares(grid, self.grid), weights)
        for own in factors:
            model = reduced_rank.refitted(self.model, replace(sums, weights=weights * own))
            yield replace(
                _from_model(model, self.grid, self.cuts), replaces_points=self.replaces_points
            )

    def leading(self, count: int) -> "Decomposition":
        """With the later components taken for noise."""
        if self.model is not None or count >= self.rank:
            return self
        noise = max(self.noise_variance, self.eigenvalues[count:].sum() / np.ptp(self.grid))
        functions, values = self.eigenfunctions[:count], self.eigenvalues[:count]
        return replace(self, eigenfunctions=functions, eigenvalues=values, noise_variance=noise)

    def turned_towards(self, other: "Decomposition", count: int) -> "Decomposition":
        """With the basis of its first components' span that is nearest to the other's, so that the
        same coefficients, and so the same prior, mean nearly the same function."""
        ours = np.zeros((count, len(self.grid)))
        ours[: len(self.eigenfunctions)] = self.eigenfunctions[:count]
        left, _, right = np.linalg.svd(
            other.eigenfunctions[:count] @ (ours * trapezoid_weights(self.grid, self.cuts)).T
        )
        return replace(
            self, eigenfunctions=left @ right @ ours, eigenvalues=other.eigenvalues[:count]
        )

    def count_for(self, share: float) -> int:
        """The fewest components that explain this share of the variance."""
        explained = np.cumsum(self.eigenvalues) / self.eigenvalues.sum()
        return min(int(np.searchsorted(explained, share - 1e-12)) + 1, len(explained))

    def scores(self, values: Array, grid: Array, count: int) -> Array:
        """Integrals for whole curves; conditional expectations (Yao, Mueller and Wang 2005)
        for curves with gaps, and for all curves if the covariance had to be smoothed."""
        projection = self._projection(count)
        if self.is_smoothed or not np.array_equal(grid, self.grid):
            return self._expected(values, grid, projection)
        scores = values @ projection - self.mean @ projection
        gappy = np.isnan(scores[:, 0])
        scores[gappy] = self._expected(values[gappy], grid, projection)
        return scores

    def fill(self, values: Array, grid: Array) -> Array:
        """Curves on our grid, with gaps filled by their conditional expectation."""
        if self.replaces_points or not np.array_equal(grid, self.grid):
            return self.mean + self._expected(values, grid)
        filled = values.copy()
        gappy = np.isnan(values).any(axis=1)
        expected = self.mean + self._expected(values[gappy], grid)
        filled[gappy] = np.where(np.isnan(values[gappy]), expected, values[gappy])
        return filled

    def _projection(self, count: int) -> Array:
        return (self.eigenfunctions[:count] * trapezoid_weights(self.grid, self.cuts)).T

    def _functions(self, grid: Array) -> Array:
        """The mean, and then the functions whose scores are standard normal."""
        if self.model is not None:
            return self.model.functions(_shares(grid, self.grid))
        loadings = self.eigenfunctions * np.sqrt(self.eigenvalues)[:, None]
        return interpolate(np.vstack([self.mean, loadings]), self.grid, grid)

    def _expected(self, values: Array, grid: Array, projection: Array | None = None) -> Array:
        """The curves less the mean, given their points."""
        if len(values) == 0:
            return np.empty((0, len(self.grid) if projection is None else projection.shape[1]))
        functions, results = self._functions(grid), self._functions(self.grid)[1:]
        mean, loadings = functions[0], functions[1:].T
        scores, is_seen = np.empty((len(values), self.rank)), ~np.isnan(values)
        most = int(is_seen.sum(axis=1).max())
        step = max(_CELLS_AT_ONCE // (max(most, self.rank) * self.rank), 1)
        for start in range(0, len(values), step):
            rows = slice(start, start + step)
            # Each row's points side by side, and zeros after them.
            own, points = np.nonzero(is_seen[rows])
            places = np.arange(len(own)) - np.searchsorted(own, own)
            parts = np.zeros((len(values[rows]), most, self.rank + 1))
            parts[own, places] = np.column_stack(
                [loadings[points], values[rows][own, points] - mean[points]]
            )
            sums = parts[..., :-1].mT @ parts / self.noise_variance
            precisions = sums[..., :-1] + np.eye(self.rank)
            scores[rows] = np.linalg.solve(precisions, sums[..., -1:])[..., 0]
            if self.nudge is not None:
                scores[rows] += np.linalg.solve(np.linalg.cholesky(precisions).mT, self.nudge)
        return scores @ (results if projection is None else results @ projection)


def _shares(points: Array, grid: Array) -> Array:
    return (points - grid[0]) / (grid[-1] - grid[0])


def _from_model(
    model: reduced_rank.ReducedRank, grid: Array, cuts: tuple[float, ...]
) -> Decomposition:
    functions, root = model.functions(_shares(grid, grid)), np.sqrt(trapezoid_weights(grid, cuts))
    _, singular_values, rows = np.linalg.svd(functions[1:] * root, full_matrices=False)
    components = _components(singular_values**2, rows.T, root)
    return Decomposition(grid, functions[0], *components, model.noise_variance, True, cuts, model)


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
