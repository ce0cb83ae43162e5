"""Draws from Gaussian approximations, and the estimate of the engines that have just one."""

from typing import Any

import numpy as np
from scipy.linalg import blas

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Note
from bayes_sofr.engines.estimate import Estimate, Settings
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


def pair_count(settings: Settings) -> int:
    """An odd number of draws a chain is rounded up."""
    return settings.chains * ((settings.draws + 1) // 2)


def gaussian_estimate(
    method: str,
    prior: JointPrior,
    mode: Mode,
    settings: Settings,
    details: dict[str, Any],
    notes: list[Note],
) -> Estimate:
    """The posterior N(mode, (H + P)^-1), conditional on the standard deviations."""
    rng = np.random.default_rng(settings.seed)
    draws, log_ratio_offset = antithetic_draws(
        prior, mode, mode.coefficients, mode.factor, pair_count(settings), rng
    )
    return Estimate(
        method=method,
        seed=settings.seed,
        point=mode.coefficients,
        draws=draws,
        chains=settings.chains,
        log_sd=mode.log_sd,
        log_sd_draws=np.tile(mode.log_sd, (len(draws), 1)),
        covariance=mode.covariance,
        edf=mode.edf,
        details=details | {"log_ratio_offset": log_ratio_offset},
        notes=tuple(notes),
    )
