"""The engine `method="nuts"`, which samples the exact posterior with nutpie."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import argument, compose
from bayes_sofr.base.notes import Note
from bayes_sofr.base.runtime import random_stream
from bayes_sofr.design.structure import Design
from bayes_sofr.design.values.response_columns import has_classes
from bayes_sofr.engines.classes.class_posterior import approximate_classes
from bayes_sofr.engines.classes.propagation import gaussian_given_sites, with_sites
from bayes_sofr.engines.classes.row_space import RowSpace
from bayes_sofr.engines.classes.scale_path import ScalePath
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian import exact, marginal
from bayes_sofr.engines.gaussian.conjugate import ConjugateRegression, is_wide
from bayes_sofr.engines.gaussian.laplace import typical_mode
from bayes_sofr.engines.gaussian.mode import Mode
from bayes_sofr.engines.interface import Engine, SamplingSettings, Settings
from bayes_sofr.engines.nuts.convergence import ChainDraws, chain_details, convergence_notes
from bayes_sofr.engines.nuts.scale_tail import THINNING, ScaleTail, has_long_tail, non_centred
from bayes_sofr.engines.nuts.transport import Transport, build_transport
from bayes_sofr.engines.priors.class_contrasts import (
    estimate_in_log_odds,
    in_contrasts,
    sds_of_each_class,
    shared_sds,
    to_log_odds,
)
from bayes_sofr.engines.priors.joint_prior import JointPrior, joint_prior

# After divergences the whole run is repeated with shorter steps, as a user would be told to.
_TARGET_ACCEPTANCES = (0.85, 0.95, 0.99)
# Where classes separate, each row's likelihood is a steep wall.
_ACCEPTANCES_UNDER_SEPARATION = (0.95, 0.99, 0.998)
# From this share of divergent draws the geometry is at fault, and shorter steps only waste time.
_HOPELESS_DIVERGENT_SHARE = 0.1


class Whitening(NamedTuple):
    """The sampler's change of variables, and the Gaussian fit around which it is made.

    `path` is that of expectation propagation, if classes separate.
    """

    mode: Mode
    transport: Transport
    path: ScalePath | None = None


def find_whitening(design: Design, settings: Settings) -> Whitening:
    """Fit a Gaussian approximation to the posterior, and return the map that whitens it.

    The map is to the coefficients of `in_contrasts(design)`.
    """
    design = in_contrasts(design)
    prior = joint_prior(design.layout)
    if has_classes(design.family):
        # Its sites are by row, so those of the smaller model serve the whole one.
        reduced = RowSpace(design).design
        found = approximate_classes(reduced, joint_prior(reduced.layout), settings)
        if isinstance(found, ScalePath):
            return _whitening_from_path(design, prior, found)
        return Whitening(found.mode, build_transport(design, prior, found.mode))
    exact_peak = exact.find_posterior_mode(design, prior) if is_wide(design, prior) else None
    exact_mode = exact_peak.mode() if exact_peak else None
    mode = exact_mode or marginal.maximise(design, prior, settings, tolerance=1e-2).mode
    return Whitening(mode, build_transport(design, prior, mode, is_mean=exact_mode is not None))


def _whitening_from_path(design: Design, prior: JointPrior, path: ScalePath) -> Whitening:
    """Return the map that whitens expectation propagation's Gaussian at the median prior sds."""
    node = path.median
    mode = gaussian_given_sites(design, prior, node.gaussian.log_sd, node.sites, prior.location)
    transport = build_transport(with_sites(design, node.sites), prior, mode, is_mean=True)
    # The log of a gap between cutpoints does not grow in proportion to the terms.
    if has_long_tail(path) and "log gap" not in design.family.links.values():
        transport = non_centred(transport)
    return Whitening(mode, transport, path)


def fit(design: Design, settings: SamplingSettings) -> Estimate:
    """Sample the posterior by NUTS, again with shorter steps if a few draws diverge."""
    # These load numba, which takes a second.
    from bayes_sofr.engines.nuts.samplers import sample, slow_path_notes
    from bayes_sofr.engines.nuts.target import PosteriorDensity

    space = RowSpace(in_contrasts(design))
    mode, transport, path = find_whitening(space.design, settings)
    tail = None
    acceptances: tuple[float, ...] = _TARGET_ACCEPTANCES
    if path and has_long_tail(path):
        tail = ScaleTail.of(space.design, joint_prior(space.design.layout), path)
        transport = tail.capped(transport)
        settings = replace(settings, draws=THINNING * settings.draws)
        acceptances = _ACCEPTANCES_UNDER_SEPARATION
    density = PosteriorDensity(space.design, transport)
    divergences = []
    rng = random_stream(settings.seed, "completing the draws")
    for acceptance in acceptances:
        chains = sample(density, settings, acceptance)
        if tail:
            chains = tail.restored(chains, rng)
        is_divergent = chains.statistics["diverging"]
        divergences.append(int(is_divergent.sum()))
        if not 0 < is_divergent.mean() < _HOPELESS_DIVERGENT_SHARE:
            break
    draws = space.whole_draws(chains.draws, chains.log_sd_draws, rng, are_paired=False)
    chains = chains._replace(
        draws=to_log_odds(design.layout, draws),
        log_sd_draws=sds_of_each_class(design.layout, chains.log_sd_draws),
    )
    estimate = _summarise_chains(
        design, space, path or mode, chains, settings.seed, acceptance, tuple(divergences[:-1])
    )
    remarks = [_rerun_note(divergences, acceptance)] if len(divergences) > 1 else []
    return replace(estimate, notes=(*estimate.notes, *remarks, *slow_path_notes(density)))


def estimate_from_draws(
    design: Design, draws: Array, log_sd_draws: Array, statistics: dict[str, Array]
) -> Estimate:
    """Return the estimate that another sampler's draws give. The arrays are as in `ChainDraws`."""
    space = RowSpace(in_contrasts(design))
    prior = joint_prior(space.design.layout)
    coefficients = draws.mean(axis=(0, 1))
    log_sd = np.median(np.concatenate(log_sd_draws), axis=0)
    nearby: Mode | ScalePath | None = None
    if has_classes(design.family):
        found = approximate_classes(space.design, prior, Settings(progress=False))
        nearby = found if isinstance(found, ScalePath) else found.mode
    elif is_wide(design, prior):
        log_sigma = coefficients[-1]
        nearby = ConjugateRegression(design, prior).mode(log_sd, log_sigma)
    nearby = nearby or marginal.first_mode(design, prior, (coefficients, log_sd))
    chains = ChainDraws(draws, log_sd_draws, statistics)
    return _summarise_chains(design, space, nearby, chains, seed=0)


def _summarise_chains(
    design: Design,
    space: RowSpace,
    nearby: Mode | ScalePath,
    chains: ChainDraws,
    seed: int,
    acceptance: float | None = None,
    earlier_divergences: tuple[int, ...] = (),
) -> Estimate:
    """Return the estimate from MCMC draws, with their convergence diagnostics and warnings.

    Its covariance and effective degrees of freedom are those of a Gaussian at typical prior sds: at
    the posterior mode, the search for which starts from `nearby`, or that of a `ScalePath`. The
    `chains` are of the model's coefficients, and `nearby` is of those of `space`.
    """
    prior = joint_prior(space.design.layout)
    details = chain_details(design.layout, chains)
    notes = convergence_notes(details)
    draws = np.concatenate(chains.draws)
    log_sd_draws = np.concatenate(chains.log_sd_draws)
    if isinstance(nearby, ScalePath):
        typical = nearby.median.gaussian
    elif is_wide(design, prior):
        typical = (
            exact.typical_mode(ConjugateRegression(design, prior), draws, log_sd_draws) or nearby
        )
        if notes:
            notes.append(_wide_model_note())
    else:
        typical = typical_mode(space.design, prior, nearby, shared_sds(design.layout, log_sd_draws))
    details = replace(
        details,
        converged=not notes,
        target_acceptance=acceptance,
        earlier_divergences=earlier_divergences,
    )
    at_typical = Estimate(
        method=NUTS.name,
        seed=seed,
        point=typical.coefficients,
        draws=typical.coefficients[None],
        chains=len(chains.draws),
        log_sd=typical.log_sd,
        log_sd_draws=typical.log_sd[None],
        covariance=typical.covariance,
        edf=typical.edf,
        details=details,
        notes=tuple(notes),
        cavities=nearby.cavities() if isinstance(nearby, ScalePath) else None,
    )
    at_typical = estimate_in_log_odds(design.layout, space.whole_estimate(at_typical))
    return replace(at_typical, point=draws.mean(axis=0), draws=draws, log_sd_draws=log_sd_draws)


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
