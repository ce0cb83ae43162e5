"""Draws from a model's prior, and its density at given draws."""

from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Block, Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.families.base import scipy_stats
from bayes_sofr.formula.priors import Prior


def prior_draws(
    design: Design, count: int, rng: np.random.Generator
) -> tuple[Array, Array, list[Block]]:
    """Coefficients and log sds, and the terms whose flat directions needed a stand-in: a normal
    prior under which each moves the predictor as far as a linear term's default does."""
    layout, widened = design.layout, []
    draws, log_sds = np.empty((count, layout.size)), np.empty((count, len(layout.penalty_weights)))
    for block in layout.blocks:
        own = np.column_stack([_sample(prior, count, rng) for prior in block.priors])
        if block.is_penalised:
            log_sds[:, block.sds] = np.log(own)
            precision = own**-2 @ block.term.penalties.weights
            own = rng.standard_normal(precision.shape) / np.sqrt(
                np.where(precision, precision, np.nan)
            )
        if (is_flat := np.isnan(own[0])).any():
            q = design.family.parameters.index(block.parameter)
            sizes = np.sqrt(np.mean(design.matrix_of(block)[:, is_flat] ** 2, axis=0))
            width = design.family.definitions[q].prior_sd * layout.scales[q]
            own[:, is_flat] = rng.normal(0, width / np.where(sizes, sizes, 1), (count, len(sizes)))
            own += layout.starts[q] * (block.label == "Intercept")
            widened.append(block)
        draws[:, block.coefficients] = own
    return draws, log_sds, widened


def log_prior(block: Block, estimate: Estimate) -> Array:
    """By draw, that of the term's coefficients given its standard deviations."""
    own, penalties = estimate.draws[:, block.coefficients], block.term.penalties
    if not block.is_penalised:
        return _log_density(block.priors, own)
    precision = np.exp(-2 * estimate.log_sd_draws[:, block.sds]) @ penalties.weights
    precision, own = precision[:, penalties.is_penalised], own[:, penalties.is_penalised]
    terms = np.log(precision / (2 * np.pi)) - precision * own**2
    return (terms.sum(axis=1) + penalties.log_determinant_offset()) / 2


def log_hyperprior(block: Block, estimate: Estimate) -> Array:
    return _log_density(block.priors, np.exp(estimate.log_sd_draws[:, block.sds]))


def _log_density(priors: tuple[Prior, ...], values: Array) -> Array:
    total = np.zeros(len(values))
    for prior, own in zip(priors, values.T, strict=True):
        if prior.name not in ("Flat", "Fixed"):
            distribution, is_folded = _distribution(prior)
            total += distribution.logpdf(own) + np.log(2) * is_folded
    return total


def _sample(prior: Prior, count: int, rng: np.random.Generator) -> Array:
    if prior.name in ("Flat", "Fixed"):
        return np.full(count, prior.arguments.get("value", np.nan))
    distribution, is_folded = _distribution(prior)
    values = distribution.rvs(count, rng)
    return np.abs(values) if is_folded else values


def _distribution(prior: Prior) -> tuple[Any, bool]:
    """SciPy's, and whether the prior is that of its absolute value."""
    stats, a, is_folded = scipy_stats(), prior.arguments, prior.name.startswith("Half")
    match prior.name.removeprefix("Half"):
        case "Normal":
            return stats.norm(a.get("mu", 0), a["sigma"]), is_folded
        case "StudentT":
            return stats.t(a["nu"], a.get("mu", 0), a["sigma"]), is_folded
        case "Cauchy":
            return stats.cauchy(0, a["beta"]), is_folded
        case "Exponential":
            return stats.expon(0, 1 / a["lam"]), is_folded
    return stats.lognorm(a["sigma"], 0, np.exp(a["mu"])), is_folded
