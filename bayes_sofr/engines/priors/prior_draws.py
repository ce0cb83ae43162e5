"""Draws from a model's prior, and each term's log prior at given draws."""

from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Block, Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.priors.hyperprior import hyperprior_form, log_sd_density
from bayes_sofr.engines.priors.joint_prior import stack_forms, term_prior
from bayes_sofr.formula.priors import Prior


class PriorSample(NamedTuple):
    """Draws from a model's prior.

    Attributes
    ----------
    draws : array of shape (draws, coefficients)
    log_sd_draws : array of shape (draws, sds)
    widened : list of Block
        The terms with flat directions, which were drawn from a wide normal distribution instead.
    """

    draws: Array
    log_sd_draws: Array
    widened: list[Block]


def prior_draws(design: Design, count: int, rng: np.random.Generator) -> PriorSample:
    """Draw `count` sets of coefficients and log prior sds from a model's prior."""
    layout = design.layout
    draws = np.empty((count, layout.size))
    log_sd_draws = np.empty((count, len(layout.penalty_weights)))
    widened = []
    for block in layout.blocks:
        sampled = np.column_stack([sample_prior(prior, count, rng) for prior in block.priors])
        if block.is_penalised:
            log_sd_draws[:, block.sds] = np.log(sampled)
            coefficients = _sample_penalised(block, sampled, rng)
        else:
            coefficients = sampled
        is_flat = np.isnan(coefficients[0])
        if is_flat.any():
            _fill_flat_directions(design, block, coefficients, is_flat, rng)
            widened.append(block)
        draws[:, block.coefficients] = coefficients
    return PriorSample(draws, log_sd_draws, widened)


def _sample_penalised(block: Block, sds: Array, rng: np.random.Generator) -> Array:
    """Draw a penalised term's coefficients for each row of `sds`. Unpenalised ones are NaN."""
    precision = term_prior(block).penalty(np.log(sds))
    return rng.standard_normal(precision.shape) / np.sqrt(np.where(precision, precision, np.nan))


def _fill_flat_directions(
    design: Design, block: Block, coefficients: Array, is_flat: Array, rng: np.random.Generator
) -> None:
    """Fill the columns of `coefficients` whose prior is flat with wide normal draws, in place.

    Each then moves the predictor as far as a linear term does under its default prior.
    """
    parameter = design.family.parameters.index(block.parameter)
    column_sizes = np.sqrt(np.mean(design.matrix_of(block)[:, is_flat] ** 2, axis=0))
    width = design.family.definitions[parameter].prior_sd * design.layout.scales[parameter]
    sds = width / np.where(column_sizes, column_sizes, 1)
    coefficients[:, is_flat] = rng.normal(0, sds, (len(coefficients), len(sds)))
    if block.label == "Intercept":
        coefficients += design.layout.starts[parameter]


def sample_prior(prior: Prior, count: int, rng: np.random.Generator) -> Array:
    """Draw `count` values of one coefficient or prior sd. A flat prior gives NaN."""
    arguments = prior.arguments
    if prior.name in ("Flat", "Fixed"):
        return np.full(count, arguments.get("value", np.nan))
    from scipy import stats  # which takes a second to load

    match prior.name.removeprefix("Half"):
        case "Normal":
            distribution = stats.norm(arguments.get("mu", 0), arguments["sigma"])
        case "StudentT":
            distribution = stats.t(arguments["nu"], arguments.get("mu", 0), arguments["sigma"])
        case "Cauchy":
            distribution = stats.cauchy(0, arguments["beta"])
        case "Exponential":
            distribution = stats.expon(0, 1 / arguments["lam"])
        case "LogNormal":
            distribution = stats.lognorm(arguments["sigma"], 0, np.exp(arguments["mu"]))
        case _:
            raise NotImplementedError(f"{prior.name} cannot be sampled.")
    values = distribution.rvs(count, rng)
    return np.abs(values) if prior.name.startswith("Half") else values


def log_prior(block: Block, estimate: Estimate) -> Array:
    """Return, for each draw, the log prior of a term's coefficients given its prior sds."""
    coefficients = estimate.draws[:, block.coefficients]
    log_density = term_prior(block).log_density(coefficients, estimate.log_sd_draws[:, block.sds])
    if not block.is_penalised:
        return log_density
    # ArviZ is given the term's basis coefficients, and not the engines' coordinates.
    return log_density + block.term.penalties.log_determinant_offset() / 2


def log_hyperprior(block: Block, estimate: Estimate) -> Array:
    """Return, for each draw, the log prior of those of a term's prior sds that are not fixed.

    It is the density of the sds, and not of their logarithms.
    """
    is_free = [prior.name != "Fixed" for prior in block.priors]
    forms = stack_forms([hyperprior_form(prior) for prior in block.priors])
    log_sds = estimate.log_sd_draws[:, block.sds]
    log_densities = log_sd_density(log_sds, forms).value - log_sds
    return log_densities[:, is_free].sum(axis=1)
