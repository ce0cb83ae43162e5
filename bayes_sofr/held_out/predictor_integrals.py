"""Each row's predictive density and draws, when its predictors are a mixture of Gaussians.

A new group's effect can be far wider than the likelihood of one row, as with large counts. Few
plain draws then come near the observed value, so half of the nodes are put around it.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array, log_sum
from bayes_sofr.design.structure import Design
from bayes_sofr.prediction.mixture import Draws
from bayes_sofr.prediction.parameter_draws import log_likelihood

# Over all components, for each of the two proposals.
_NODES = 512
_CELLS_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class GaussianPredictors:
    """For each row, a mixture of Gaussian distributions of its linear predictors.

    Attributes
    ----------
    means : array of shape (components, rows, predictors)
    covariances : array of shape (components, rows, predictors, predictors)
    weights : array of shape (components, rows)
        They sum to one in each row.
    """

    means: Array
    covariances: Array
    weights: Array

    def take(self, rows: Array | slice) -> "GaussianPredictors":
        """Return the mixtures of these rows alone."""
        return GaussianPredictors(
            self.means[:, rows], self.covariances[:, rows], self.weights[:, rows]
        )

    @cached_property
    def roots(self) -> Array:
        """The lower Cholesky factor of each covariance, which may be singular."""
        jitter = 1e-9 * np.einsum("knaa->kna", self.covariances) + 1e-30
        return np.linalg.cholesky(self.covariances + jitter[..., None] * np.eye(jitter.shape[-1]))


@lru_cache(maxsize=8)
def even_points(count: int, dimensions: int) -> Array:
    """Return points that fill the unit cube evenly, as (dimensions, count).

    The first coordinate has the midpoints of equal strata, in order. The others are multiples of
    the square roots of primes, modulo 1 (Richtmyer's sequence), moved to those midpoints by rank.
    """
    numbers = np.arange(2, 20 * dimensions + 2)
    primes = np.setdiff1d(numbers, np.outer(numbers, numbers[: dimensions + 8]))[: dimensions - 1]
    sequences = np.outer(np.sqrt(primes), np.arange(count) + 0.5) % 1
    ranks = np.vstack([np.arange(count), sequences.argsort(axis=1).argsort(axis=1)])
    return (ranks + 0.5) / count


def choose_components(weights: Array, shares: Array) -> Array:
    """Return the component at each of these `shares` of each row's weights, as (shares, rows)."""
    chosen = np.zeros((len(shares), weights.shape[1]), dtype=np.intp)
    for cumulative in weights.cumsum(axis=0)[:-1]:
        chosen += cumulative < shares[:, None]
    return chosen


def draw_parameters(design: Design, predictors: GaussianPredictors, count: int) -> Draws:
    """Return `count` evenly spread draws of the family's parameters in each row."""
    dimensions = predictors.means.shape[-1]
    points = even_points(count, dimensions + 1)
    normals = special.ndtri(points[:-1]).T[:, None, :]
    eta = np.empty((dimensions, count, len(design)))
    step = max(_CELLS_AT_ONCE // (count * dimensions**2), 1)
    for start in range(0, len(design), step):
        rows = slice(start, start + step)
        part = predictors.take(rows)
        cells = (choose_components(part.weights, points[-1]), np.arange(part.weights.shape[1]))
        drawn = part.means[cells] + np.vecdot(part.roots[cells], normals[:, :, None])
        eta[:, :, rows] = np.moveaxis(drawn, -1, 0)
    return design.likelihood.parameters(eta)


@np.errstate(all="ignore")  # far nodes overflow, and have no weight
def integrate_likelihood(design: Design, predictors: GaussianPredictors, fitted: Array) -> Array:
    """Return the log of each row's likelihood, averaged over the distribution of its predictors.

    `fitted` has the predictors, by parameter and row, of a fit that has seen the rows. The first
    predictor's nodes come half from its own distribution and half from a Cauchy around that fit,
    and are weighted by the balance heuristic (Veach and Guibas 1995).
    """
    _, score = design.likelihood.score(fitted)
    curvature = design.likelihood.curvature(fitted, score)
    widths = (np.abs(curvature[0, 0]) + score[0] ** 2) ** -0.5
    log_densities = np.empty(len(design))
    step = max(_CELLS_AT_ONCE // (_NODES * len(fitted)), 1)
    for start in range(0, len(design), step):
        rows = slice(start, start + step)
        log_densities[rows] = _integrate_rows(
            design.take(rows), predictors.take(rows), fitted[0, rows], widths[rows]
        )
    return log_densities


def _integrate_rows(
    design: Design, predictors: GaussianPredictors, peaks: Array, widths: Array
) -> Array:
    """Return `integrate_likelihood` for a few rows, given their likelihoods' peaks and widths."""
    component_count, row_count, dimensions = predictors.means.shape
    count = _NODES // component_count
    # Each component takes every so many of one even set of nodes: (dimension, component, node).
    points = even_points(count * component_count, dimensions)
    points = points.reshape(dimensions, count, component_count).mT
    normals = special.ndtri(points)

    # In units of the first predictor's sd, by component, row and node.
    sds = predictors.roots[..., :1, 0]
    widths = np.fmin(widths[:, None] / sds, 1.0)
    peaks = (peaks[:, None] - predictors.means[..., :1]) / sds
    near_peak = peaks + widths * np.tan(np.pi * (points[0, :, None] - 0.5))
    first = np.concatenate(np.broadcast_arrays(normals[0, :, None], near_peak), axis=-1)
    log_normal = -(first**2 + np.log(2 * np.pi)) / 2
    cauchy = 1 / (np.pi * widths * (1 + ((first - peaks) / widths) ** 2))
    log_weights = log_normal - np.log(np.exp(log_normal) + cauchy)
    log_weights += np.log(predictors.weights)[..., None]

    others = np.tile(normals[1:], 2).transpose(1, 0, 2)[:, None]
    eta = predictors.roots[..., 1:] @ others
    eta += predictors.means[..., None] + predictors.roots[..., :1] * first[:, :, None]
    eta = eta.transpose(2, 0, 3, 1).reshape(dimensions, -1, row_count)
    log_weights = log_weights.transpose(1, 0, 2).reshape(row_count, -1)
    by_node = log_likelihood(design, design.likelihood.parameters(eta)).T
    weighted = np.where(by_node < np.inf, log_weights + by_node, -np.inf)
    return log_sum(weighted) - log_sum(log_weights)
