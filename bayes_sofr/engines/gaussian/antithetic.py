"""Draws from Gaussian approximations."""

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.engines.gaussian.algebra import Factor, solve_half
from bayes_sofr.engines.gaussian.mode import Mode
from bayes_sofr.engines.interface import Sampling
from bayes_sofr.engines.priors.joint_prior import JointPrior

_CELLS_AT_ONCE = 2**16


def antithetic_draws(
    prior: JointPrior,
    mode: Mode,
    mean: Array,
    factor: Factor,
    pairs: int,
    rng: np.random.Generator,
    width: float = 1.0,
) -> tuple[Array, Array]:
    """Draws from N(mean, width^2 (factor factor')^-1) in mirrored pairs, whose mean is exact.

    Also returns what must be added to a draw's log-likelihood to get its log importance ratio
    against the exact posterior given `mode.log_sd`, whose normaliser is taken from `mode`.
    """
    draws, offsets = np.empty((2 * pairs, len(mean))), np.empty(2 * pairs)
    penalty, log_height = prior.penalty(mode.log_sd), np.log(factor.diagonal() / width).sum()
    at_mean, precision = prior.kernel(mean, penalty)
    for part in pair_chunks(pairs, len(mean)):
        own = draws[part]
        noise = rng.standard_normal((len(own) // 2, len(mean)))
        log_proposal = log_height - np.vecdot(noise, noise) / 2
        deviations = solve_half(factor, noise if width == 1 else width * noise, transposed=True)
        np.add(mean, deviations, out=own[0::2])
        np.subtract(mean, deviations, out=own[1::2])
        if prior.is_heavy.any():
            log_prior = prior.kernel(own, penalty)[0]
        else:  # a quadratic, which is cheaper by pairs
            odd = deviations @ (precision * (mean - prior.location))
            even = at_mean - np.square(deviations, out=deviations) @ precision / 2
            log_prior = np.column_stack([even - odd, even + odd]).ravel()
        offsets[part] = log_prior - np.repeat(log_proposal, 2)
    return draws, offsets - (mode.objective - mode.half_log_determinant)


def pair_chunks(pairs: int, size: int) -> list[slice]:
    """Of the draws, few enough for the processor's cache."""
    step = 2 * max(_CELLS_AT_ONCE // size, 16)
    return [slice(start, start + step) for start in range(0, 2 * pairs, step)]


def reorder(draws: Array, order: Array) -> None:
    """In place, as the draws of many groups are most of a fit's memory."""
    step = max(8 * _CELLS_AT_ONCE // len(draws), 1)
    for start in range(0, draws.shape[1], step):
        draws[:, start : start + step] = draws[order, start : start + step]


def pair_count(settings: Sampling) -> int:
    """An odd number of draws a chain is rounded up."""
    return settings.chains * ((settings.draws + 1) // 2)
