"""Importance sampling over a few hyperparameters, at quasi-random integration points."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array

POINTS_PER_ROUND = 64
MAX_ROUNDS = 4
MIN_EFFECTIVE_POINTS = 10
# If the points' matrices would hold more numbers than this, they are recomputed and not kept.
MAX_KEPT_CELLS = 2e7


@dataclass(frozen=True, eq=False)
class Proposal:
    """An importance proposal with an independent histogram for each free hyperparameter.

    Attributes
    ----------
    centre : array
        A value for every hyperparameter. Those without a histogram keep it.
    edges, masses : dict
        By a hyperparameter's position, the edges of its histogram's bins and their probabilities.
    """

    centre: Array
    edges: dict[int, Array]
    masses: dict[int, Array]

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return `count` points by row, from a Latin hypercube, and their log densities."""
        uniforms = latin_hypercube(count, len(self.edges), rng)
        points = np.tile(self.centre, (len(uniforms), 1))
        log_density = np.zeros(len(uniforms))
        for uniform, (axis, edges) in zip(uniforms.T, self.edges.items(), strict=True):
            cumulative = np.append(0, np.cumsum(self.masses[axis]))
            points[:, axis] = np.interp(uniform, cumulative, edges)
            bins = np.clip(np.searchsorted(cumulative, uniform) - 1, 0, len(edges) - 2)
            log_density += np.log(self.masses[axis][bins] / np.diff(edges)[bins])
        return points, log_density


def latin_hypercube(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """Return a midpoint Latin hypercube of shape (count, dimension), with decorrelated columns."""
    ranks = np.array([rng.permutation(count) for _ in range(dimension)]).reshape(-1, count).T
    if 1 < dimension < count // 2:
        for _ in range(3):
            normal_scores = special.ndtri((ranks + 0.5) / count)
            orthogonal, _ = np.linalg.qr(normal_scores)
            ranks = orthogonal.argsort(axis=0).argsort(axis=0)
    return (ranks + 0.5) / count


def allocate_pairs(weights: Array, pairs: int) -> Array:
    """Return how many pairs of draws each point gets: its share by weight, to within one pair."""
    cumulative = np.append(0, np.cumsum(weights))
    return np.diff(np.floor(cumulative * pairs + 0.5)).astype(int)


def effective_count(weights: Array) -> float:
    """Return the effective sample size, 1 / sum(w^2), of importance weights that sum to one."""
    return float(1 / np.sum(weights**2))


def midpoints(edges: Array) -> Array:
    """Return the point halfway between each two neighbouring edges."""
    return (edges[1:] + edges[:-1]) / 2
