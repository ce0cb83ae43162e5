"""Quasi-random points for integrating over a few hyperparameters, and each one's share of draws."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, unconverted

POINTS, MOST_ROUNDS, LEAST_EFFECTIVE_POINTS = 64, 4, 10


@dataclass(frozen=True, eq=False)
class Proposal:
    """Independent piecewise-constant densities for the free log sds."""

    centre: Array
    edges: dict[int, Array]
    masses: dict[int, Array]

    def sample(self, uniforms: Array) -> tuple[Array, Array]:
        points, log_density = np.tile(self.centre, (len(uniforms), 1)), np.zeros(len(uniforms))
        for u, (j, edges) in zip(uniforms.T, self.edges.items(), strict=True):
            cumulative = np.append(0, np.cumsum(self.masses[j]))
            points[:, j] = np.interp(u, cumulative, edges)
            cells = np.clip(np.searchsorted(cumulative, u) - 1, 0, len(edges) - 2)
            log_density += np.log(self.masses[j][cells] / np.diff(edges)[cells])
        return points, log_density


def lattice(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """A Latin hypercube on the cells' midpoints, with its columns' correlations removed."""
    ranks = np.array([rng.permutation(count) for _ in range(dimension)]).T
    if 1 < dimension < count // 2:
        for _ in range(3):
            scores = special.ndtri((ranks + 0.5) / count)
            ranks = np.linalg.qr(scores)[0].argsort(axis=0).argsort(axis=0)
    return (ranks + 0.5) / count


def allocate(weights: Array, pairs: int) -> Array:
    """Systematic allocation gives each point its share of the draws, to within one pair."""
    return np.diff(np.floor(np.append(0, np.cumsum(weights)) * pairs + 0.5)).astype(int)


def shuffled_pairs(pairs: int, rng: np.random.Generator) -> Array:
    return (2 * rng.permutation(pairs)[:, None] + np.arange(2)).ravel()


def too_few(weights: Array) -> list[Note]:
    if len(weights) == 1 or (effective := 1 / np.sum(weights**2)) >= LEAST_EFFECTIVE_POINTS:
        return []
    text = (
        f"The Laplace approximation rests on only {effective:.0f} effective values "
        'of the smoothing parameters, so its bands may be too narrow. Use method="nuts".'
    )
    return [unconverted(text)]
