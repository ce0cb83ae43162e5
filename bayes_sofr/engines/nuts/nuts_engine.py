"""The engine `method="nuts"`, which samples the exact posterior with nutpie."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import argument, compose
from bayes_sofr.base.notes import Note
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian import exact, marginal
from bayes_sofr.engines.gaussian.conjugate import ConjugateRegression, is_wide
from bayes_sofr.engines.gaussian.laplace import typical_mode
from bayes_sofr.engines.gaussian.mode import Mode
from bayes_sofr.engines.interface import Engine, SamplingSettings, Settings
from bayes_sofr.engines.nuts.convergence import ChainDraws, chain_details, convergence_notes
from bayes_sofr.engines.nuts.transport import Transport, build_transport
from bayes_sofr.engines.priors.joint_prior import joint_prior

# After divergences the whole run is repeated with shorter steps, as a user would be told to.
_TARGET_ACCEPTANCES = (0.85, 0.95, 0.99)
# From this share of divergent draws the geometry is at fault, and shorter steps only waste time.
_HOPELESS_DIVERGENT_SHARE = 0.1


class Whitening(NamedTuple):
    """The sampler's change of variables, and the Gaussian fit around which it is made."""

    mode: Mode
    transport: Transport


def find_whitening(design: Design, settings: Settings) -> Whitening:
    """Fit a Gaussian approximation to the posterior, and return the map that whitens it."""
    prior = joint_prior(design.layout)
    exact_peak = exact.find_posterior_mode(design, prior) if is_wide(design, prior) else None
    exact_mode = exact_peak.mode() if exact_peak else None
    mode = exact_mode or marginal.maximise(design, prior, settings, tolerance=1e-2).mode
    return Whitening(mode, build_transport(design, prior, mode, is_mean=exact_mode is not None))


def fit(design: Design, settings: SamplingSettings) -> Estimate:
    """Sample the posterior by NUTS, again with shorter steps if a few draws diverge."""
    # These load numba, which takes a second.
    from bayes_sofr.engines.nuts.samplers import sample, slow_path_notes
    from bayes_sofr.engines.nuts.target import PosteriorDensity

    mode, transport = find_whitening(design, settings)
    density = PosteriorDensity(design, transport)
    divergences = []
    for acceptance in _TARGET_ACCEPTANCES:
        chains = sample(density, settings, acceptance)
        is_divergent = chains.statistics["diverging"]
        divergences.append(int(is_divergent.sum()))
        if not 0 < is_divergent.mean() < _HOPELESS_DIVERGENT_SHARE:
            break
    estimate = _summarise_chains(
        design, mode, chains, settings.seed, acceptance, earlier_divergences=tuple(divergences[:-1])
    )
    remarks = [_rerun_note(divergences, acceptance)] if len(divergences) > 1 else []
    return replace(estimate, notes=(*estimate.notes, *remarks, *slow_path_notes(density)))


def estimate_from_draws(
    design: Design, draws: Array, log_sd_draws: Array, statistics: dict[str, Array]
) -> Estimate:
    """Return the estimate that another sampler's draws give. The arrays are as in `ChainDraws`."""
    prior = joint_prior(design.layout)
    coefficients = draws.mean(axis=(0, 1))
    log_sd = np.median(np.concatenate(log_sd_draws), axis=0)
    mode = None
    if is_wide(design, prior):
        log_sigma = coefficients[-1]
        mode = ConjugateRegression(design, prior).mode(log_sd, log_sigma)
    mode = mode or marginal.first_mode(design, prior, (coefficients, log_sd))
    return _summarise_chains(design, mode, ChainDraws(draws, log_sd_draws, statistics), seed=0)


def _summarise_chains(
    design: Design,
    nearby_mode: Mode,
    chains: ChainDraws,
    seed: int,
    acceptance: float | None = None,
    earlier_divergences: tuple[int, ...] = (),
) -> Estimate:
    """Return the estimate from MCMC draws, with their convergence diagnostics and warnings.

    Its covariance and effective degrees of freedom are those of the posterior mode at typical
    prior sds, the search for which starts from `nearby_mode`.
    """
    prior = joint_prior(design.layout)
    details = chain_details(design.layout, chains)
    notes = convergence_notes(details)
    draws = np.concatenate(chains.draws)
    log_sd_draws = np.concatenate(chains.log_sd_draws)
    if is_wide(design, prior):
        typical = (
            exact.typical_mode(ConjugateRegression(design, prior), draws, log_sd_draws)
            or nearby_mode
        )
        if notes:
            notes.append(_wide_model_note())
    else:
        typical = typical_mode(design, prior, nearby_mode, log_sd_draws)
    return Estimate(
        method=NUTS.name,
        seed=seed,
        point=draws.mean(axis=0),
        draws=draws,
        chains=len(chains.draws),
        log_sd=typical.log_sd,
        log_sd_draws=log_sd_draws,
        covariance=typical.covariance,
        edf=typical.edf,
        details=replace(
            details,
            converged=not notes,
            target_acceptance=acceptance,
            earlier_divergences=earlier_divergences,
        ),
        notes=tuple(notes),
    )


def _wide_model_note() -> Note:
    """Return the advice for a wide normal model whose chains have not converged."""
    return Note(
        "wide-model-for-nuts",
        "With this many coefficients for the rows, NUTS converges slowly.",
        remedy=compose("Use {}: it is exact here.", argument("method", "laplace")),
    )


def _rerun_note(divergences: list[int], acceptance: float) -> Note:
    """Return the remark that NUTS ran more than once, given each run's number of divergences."""
    return Note(
        "nuts-rerun",
        "NUTS ran {runs} times, with ever shorter steps, because of divergences ({divergences}). "
        "The results are those of the last run, at a target acceptance of {acceptance}.",
        {
            "runs": len(divergences),
            "divergences": ", then ".join(map(str, divergences)),
            "acceptance": acceptance,
        },
        category=None,
    )


NUTS = Engine("nuts", "NUTS", fit, fits_local_terms=True, is_random=True, refit_method="laplace")
