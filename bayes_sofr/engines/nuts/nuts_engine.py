"""The exact posterior, by nutpie's NUTS."""

from dataclasses import replace
from typing import cast

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import unconverted
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian import exact, marginal
from bayes_sofr.engines.gaussian.conjugate import Regression, is_wide
from bayes_sofr.engines.gaussian.laplace import typical_mode
from bayes_sofr.engines.gaussian.mode import Mode
from bayes_sofr.engines.interface import Engine, Sampling, Settings
from bayes_sofr.engines.nuts.convergence import ChainDetails, chain_details, convergence_notes
from bayes_sofr.engines.nuts.transport import Transport, build_transport
from bayes_sofr.engines.priors.joint_prior import joint_prior

# After divergences the whole run is repeated with shorter steps, as a user would be told to.
_TARGET_ACCEPTANCE = (0.85, 0.95, 0.99)


def whitening(design: Design, settings: Settings) -> tuple[Mode, Transport]:
    """The change of variables, and the fit around which it is made."""
    prior = joint_prior(design.layout)
    found = exact.summit(design, prior) if is_wide(design, prior) else None
    centre = found and found.mode()
    mode = centre or marginal.maximise(design, prior, settings, tolerance=1e-2).mode
    return mode, build_transport(design, prior, mode, is_mean=centre is not None)


def fit(design: Design, settings: Sampling) -> Estimate:
    from bayes_sofr.engines.nuts.samplers import sample  # numba takes a second to load

    mode, transport = whitening(design, settings)
    divergences = []
    for acceptance in _TARGET_ACCEPTANCE:
        draws, log_sd_draws, statistics = sample(design, transport, settings, acceptance)
        divergences.append(int(statistics["diverging"].sum()))
        # With many divergences the geometry is at fault, and shorter steps only waste time.
        if not 0 < statistics["diverging"].mean() < 0.1:
            break
    estimate = _estimate(design, mode, draws, log_sd_draws, statistics, settings.seed, acceptance)
    if len(divergences) == 1:
        return estimate
    text = (
        f"NUTS ran {len(divergences)} times, with ever shorter steps, because of divergences "
        f"({', then '.join(map(str, divergences))}). The results are those of the last run, at a "
        f"target acceptance of {acceptance}."
    )
    details = replace(
        cast(ChainDetails, estimate.details), earlier_divergences=tuple(divergences[:-1])
    )
    return replace(estimate, details=details, notes=(*estimate.notes, unconverted(text, None)))


def from_sample(
    design: Design, draws: Array, log_sd_draws: Array, statistics: dict[str, Array]
) -> Estimate:
    """An estimate from another sampler's draws."""
    prior = joint_prior(design.layout)
    start = (draws.mean(axis=(0, 1)), np.median(log_sd_draws, axis=(0, 1)))
    mode = (
        Regression(design, prior).mode(start[1], start[0][-1]) if is_wide(design, prior) else None
    )
    mode = mode or marginal.first_mode(design, prior, start)
    return _estimate(design, mode, draws, log_sd_draws, statistics, seed=0)


def _estimate(
    design: Design,
    near: Mode,
    draws: Array,
    log_sd_draws: Array,
    statistics: dict[str, Array],
    seed: int,
    acceptance: float | None = None,
) -> Estimate:
    """An estimate from MCMC draws of shape (chains, draws, size)."""
    chains = len(draws)
    details = chain_details(design.layout, draws, log_sd_draws, statistics)
    notes, prior = convergence_notes(details), joint_prior(design.layout)
    if notes and is_wide(design, prior):
        text = 'With this many coefficients for the rows, use method="laplace": it is exact here.'
        notes.append(unconverted(text))
    draws, log_sd_draws = np.concatenate(draws), np.concatenate(log_sd_draws)
    if is_wide(design, prior):
        typical = exact.typical_mode(Regression(design, prior), draws, log_sd_draws) or near
    else:
        typical = typical_mode(design, prior, near, log_sd_draws)
    return Estimate(
        method=NUTS.name,
        seed=seed,
        point=draws.mean(axis=0),
        draws=draws,
        chains=chains,
        log_sd=typical.log_sd,
        log_sd_draws=log_sd_draws,
        covariance=typical.covariance,
        edf=typical.edf,
        details=replace(details, converged=not notes, target_acceptance=acceptance),
        notes=tuple(notes),
    )


NUTS = Engine("nuts", "NUTS", fit, is_random=True, refit_method="laplace")
