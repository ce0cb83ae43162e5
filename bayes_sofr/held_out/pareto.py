"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry 2024).

ArviZ's takes one row at a time, and ten times as long. Tests hold the two equal.
"""

import math

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array, log_sum

# The fitted k is pulled towards a half, as if by so many further draws.
_PRIOR_DRAWS = 10


@np.errstate(over="ignore", divide="ignore", invalid="ignore")  # which all give k = inf
def smoothed_log_weights(log_ratios: Array, efficiency: float) -> tuple[Array, Array]:
    """Normalised log weights and Pareto k, for ratios of shape (rows, draws)."""
    draws = log_ratios.shape[1]
    log_weights = log_ratios - log_ratios.max(axis=1, keepdims=True)
    pareto_k = np.full(len(log_ratios), np.inf)
    tail = math.floor(min(3 * math.sqrt(draws / efficiency), draws / 5, draws / 5 * 0.99 + 0.5))
    if tail >= 5:
        # A sampler repeats draws, and ties would put a part of the tail at its very start.
        untied = log_weights + np.linspace(-1e-9, 0, draws)
        places = np.argpartition(untied, draws - tail - 1, axis=1)[:, -tail - 1 :]
        places = np.take_along_axis(
            places, np.take_along_axis(untied, places, 1).argsort(axis=1), 1
        )
        largest = np.exp(np.take_along_axis(untied, places, 1))
        start, places = largest[:, :1], places[:, 1:]
        k, scale = _fitted(largest[:, 1:] - start)
        log_chances = np.log1p(-(np.arange(tail) + 0.5) / tail)
        smoothed = np.minimum(
            np.log(start - scale * log_chances * special.exprel(-k * log_chances)), 0
        )
        raw = np.take_along_axis(log_weights, places, 1)
        is_flat, is_fitted = np.ptp(raw, axis=1) <= 1e-12, np.isfinite(k + scale)[:, 0]
        np.put_along_axis(
            log_weights, places, np.where((is_fitted & ~is_flat)[:, None], smoothed, raw), 1
        )
        pareto_k = np.select([is_flat, is_fitted], [0.0, k[:, 0]], np.inf)
    log_weights -= log_sum(log_weights)[:, None]
    return log_weights, pareto_k


def _fitted(excess: Array) -> tuple[Array, Array]:
    """The shape and scale of a generalised Pareto distribution for each ascending row, by the
    posterior mean of Zhang and Stephens (2009)."""
    count = excess.shape[1]
    points, quartile = 30 + math.isqrt(count), excess[:, [int(count / 4 + 0.5) - 1]]
    rates = 1 / excess[:, -1:] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    factors = 1 - rates * excess.T[:, :, None]
    # Four factors share a logarithm, which is most of the work.
    whole = count - count % 4
    products = factors[:whole].reshape(4, whole // 4, *rates.shape).prod(axis=0)
    shapes = (np.log(products).sum(axis=0) + np.log(factors[whole:]).sum(axis=0)) / count
    weights = special.softmax(count * (np.log(-rates / shapes) - shapes), axis=1)
    rate = np.sum(weights * rates, axis=1, keepdims=True)
    k = np.log1p(-rate * excess).mean(axis=1, keepdims=True)
    return (count * k + _PRIOR_DRAWS / 2) / (count + _PRIOR_DRAWS), -k / rate
