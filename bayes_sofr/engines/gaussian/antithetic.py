"""Draws from a Gaussian approximation, in antithetic pairs that are mirrored about the mean."""

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.engines.gaussian.algebra import Factor, solve_half
from bayes_sofr.engines.gaussian.mode import Mode
from bayes_sofr.engines.interface import SamplingSettings
from bayes_sofr.engines.priors.joint_prior import JointPrior

# So many numbers fit in the processor's cache.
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
    """Draw from N(mean, width^2 (factor factor')^-1) in mirrored pairs, whose mean is exact.

    Returns
    -------
    draws : array of shape (2 * pairs, coefficients)
    log_ratio_offsets : array of shape (2 * pairs,)
        Added to a draw's log-likelihood, this gives its log importance ratio against the exact
        posterior given `mode.log_sd`, whose normalising constant is approximated at `mode`.
    """
    draws = np.empty((2 * pairs, len(mean)))
    offsets = np.empty(2 * pairs)
    penalty = prior.penalty(mode.log_sd)
    log_proposal_at_mean = np.log(factor.diagonal() / width).sum()
    log_prior_at_mean, precision = prior.unnormalised_log_density(mean, penalty)
    for rows in _pair_chunks(pairs, len(mean)):
        chunk = draws[rows]
        noise = rng.standard_normal((len(chunk) // 2, len(mean)))
        log_proposal = log_proposal_at_mean - np.vecdot(noise, noise) / 2
        deviations = solve_half(factor, noise if width == 1 else width * noise, transposed=True)
        np.add(mean, deviations, out=chunk[0::2])
        np.subtract(mean, deviations, out=chunk[1::2])
        if prior.is_student_t.any():
            log_prior, _ = prior.unnormalised_log_density(chunk, penalty)
        else:
            # The log prior is quadratic, so a pair shares its even part and, up to sign, its odd.
            odd = deviations @ (precision * (mean - prior.location))
            even = log_prior_at_mean - np.square(deviations, out=deviations) @ precision / 2
            log_prior = np.column_stack([even - odd, even + odd]).ravel()
        offsets[rows] = log_prior - np.repeat(log_proposal, 2)
    return draws, offsets - (mode.objective - mode.half_log_determinant)


def _pair_chunks(pairs: int, coefficient_count: int) -> list[slice]:
    """Return slices that split the draws into cache-sized chunks of whole pairs."""
    step = 2 * max(_CELLS_AT_ONCE // coefficient_count, 16)
    return [slice(start, start + step) for start in range(0, 2 * pairs, step)]


def shuffle_pairs(draws: Array, rng: np.random.Generator) -> Array:
    """Shuffle the antithetic pairs of draws in place, and return the order that was applied.

    It copies a few columns at a time, as the draws of many groups are most of a fit's memory.
    """
    order = (2 * rng.permutation(len(draws) // 2)[:, None] + np.arange(2)).ravel()
    step = max(8 * _CELLS_AT_ONCE // len(draws), 1)
    for start in range(0, draws.shape[1], step):
        draws[:, start : start + step] = draws[order, start : start + step]
    return order


def pair_count(settings: SamplingSettings) -> int:
    """Return the number of antithetic pairs over all chains, rounding each chain's draws up."""
    return settings.chains * ((settings.draws + 1) // 2)
