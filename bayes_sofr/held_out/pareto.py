"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry 2024).

ArviZ's takes one row at a time, and ten times as long. Tests hold the two equal.
"""

import math

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array, log_sum

# The fitted k is pulled towards a half, as if by so many further draws.
_PRIOR_DRAWS = 10
_MIN_TAIL_DRAWS = 5


@np.errstate(over="ignore", divide="ignore", invalid="ignore")  # which all give k = inf
def smoothed_log_weights(log_ratios: Array, efficiency: float) -> tuple[Array, Array]:
    """Return normalised, Pareto-smoothed log weights, and each row's Pareto k.

    `log_ratios` and the weights have the shape (rows, draws). `efficiency` is the draws' effective
    sample size over their number. k is infinite where no Pareto tail can be fitted.
    """
    n_draws = log_ratios.shape[1]
    log_weights = log_ratios - log_ratios.max(axis=1, keepdims=True)
    n_tail = math.floor(
        min(3 * math.sqrt(n_draws / efficiency), n_draws / 5, n_draws / 5 * 0.99 + 0.5)
    )
    if n_tail >= _MIN_TAIL_DRAWS:
        pareto_k = _smooth_tails_in_place(log_weights, n_tail)
    else:
        pareto_k = np.full(len(log_ratios), np.inf)
    log_weights -= log_sum(log_weights)[:, None]
    return log_weights, pareto_k


def _smooth_tails_in_place(log_weights: Array, n_tail: int) -> Array:
    """Replace each row's `n_tail` largest log weights by fitted Pareto quantiles, and return k.

    Each row's maximum must be 0. A tail of equal weights is kept and has k = 0, and one that cannot
    be fitted is kept and has k = inf.
    """
    n_draws = log_weights.shape[1]
    # A sampler repeats draws, and ties would put a part of the tail at its very start.
    untied = log_weights + np.linspace(-1e-9, 0, n_draws)
    positions = np.argpartition(untied, n_draws - n_tail - 1, axis=1)[:, -n_tail - 1 :]
    ascending = np.take_along_axis(untied, positions, 1).argsort(axis=1)
    positions = np.take_along_axis(positions, ascending, 1)
    largest = np.exp(np.take_along_axis(untied, positions, 1))
    cutoff = largest[:, :1]
    k, scale = _fit_generalised_pareto(largest[:, 1:] - cutoff)

    log_survival = np.log1p(-(np.arange(n_tail) + 0.5) / n_tail)
    quantiles = cutoff - scale * log_survival * special.exprel(-k * log_survival)
    smoothed = np.minimum(np.log(quantiles), 0)
    tail = positions[:, 1:]
    raw = np.take_along_axis(log_weights, tail, 1)
    is_flat = np.ptp(raw, axis=1) <= 1e-12
    is_fitted = np.isfinite(k + scale)[:, 0]
    is_replaced = is_fitted & ~is_flat
    np.put_along_axis(log_weights, tail, np.where(is_replaced[:, None], smoothed, raw), 1)
    return np.select([is_flat, is_fitted], [0.0, k[:, 0]], np.inf)


def _fit_generalised_pareto(excess: Array) -> tuple[Array, Array]:
    """Return the shape k and the scale of a generalised Pareto distribution for each row.

    Each row of `excess` is an ascending sample, and both results have the shape (rows, 1). They
    come from the posterior mean of theta = -k / scale over a grid (Zhang and Stephens 2009).
    """
    n = excess.shape[1]
    n_grid = 30 + math.isqrt(n)
    quartile = excess[:, [int(n / 4 + 0.5) - 1]]
    thetas = 1 / excess[:, -1:] + (1 - np.sqrt(n_grid / (np.arange(n_grid) + 0.5))) / (3 * quartile)
    factors = 1 - thetas * excess.T[:, :, None]
    # Four factors share a logarithm, which is most of the work.
    n_grouped = n - n % 4
    products = factors[:n_grouped].reshape(4, n_grouped // 4, *thetas.shape).prod(axis=0)
    shapes = (np.log(products).sum(axis=0) + np.log(factors[n_grouped:]).sum(axis=0)) / n
    posterior = special.softmax(n * (np.log(-thetas / shapes) - shapes), axis=1)
    theta = np.sum(posterior * thetas, axis=1, keepdims=True)
    k = np.log1p(-theta * excess).mean(axis=1, keepdims=True)
    shrunk_k = (n * k + _PRIOR_DRAWS / 2) / (n + _PRIOR_DRAWS)
    return shrunk_k, -k / theta
