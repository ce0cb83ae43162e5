"""Draws from Gaussian approximations."""

import numpy as np
from scipy.linalg import blas

from bayes_sofr.base.arrays import Array
from bayes_sofr.engines.engine import Sampling
from bayes_sofr.engines.gaussian.mode import Mode
from bayes_sofr.engines.prior import JointPrior


def antithetic_draws(
    prior: JointPrior, mode: Mode, mean: Array, factor: Array, pairs: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draws from N(mean, (factor factor')^-1) in mirrored pairs, so that their mean is exact.

    Also returns what must be added to a draw's log-likelihood to get its log importance ratio
    against the exact posterior given `mode.log_sd`, whose normaliser is taken from `mode`.
    """
    noise = rng.standard_normal((pairs, len(mean)))
    log_proposal = np.log(factor.diagonal()).sum() - np.einsum("ij,ij->i", noise, noise) / 2
    deviations = blas.dtrsm(1.0, factor, noise.T, lower=True, trans_a=True, overwrite_b=True).T
    draws = np.empty((2 * pairs, len(mean)))
    np.add(mean, deviations, out=draws[0::2])
    np.subtract(mean, deviations, out=draws[1::2])
    penalty = prior.penalty(mode.log_sd)
    if prior.is_heavy.any():
        log_prior = prior.kernel(draws, penalty)[0]
    else:  # a quadratic, which is cheaper by pairs
        at_mean, precision = prior.kernel(mean, penalty)
        odd = deviations @ (precision * (mean - prior.location))
        even = at_mean - np.square(deviations, out=deviations) @ precision / 2
        log_prior = np.column_stack([even - odd, even + odd]).ravel()
    log_evidence = mode.objective - mode.half_log_determinant
    return draws, log_prior - log_evidence - np.repeat(log_proposal, 2)


def pair_count(settings: Sampling) -> int:
    """An odd number of draws a chain is rounded up."""
    return settings.chains * ((settings.draws + 1) // 2)
