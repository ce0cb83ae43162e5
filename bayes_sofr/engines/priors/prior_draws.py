"""Draws from a model's prior, and each term's log prior at given draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Block, Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.priors.class_contrasts import in_contrasts, sds_of_each_class, to_log_odds
from bayes_sofr.engines.priors.hyperprior import hyperprior_form, log_sd_density
from bayes_sofr.engines.priors.joint_prior import stack_forms, term_prior
from bayes_sofr.families.contrasts import log_odds_root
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
    model_layout = design.layout
    design = in_contrasts(design)
    layout = design.layout
    draws = np.empty((count, layout.size))
    log_sd_draws = np.empty((count, len(layout.penalty_weights)))
    widened = []
    drawn_sds = 0
    for block in layout.blocks:
        if not block.is_penalised:
            coefficients = _sample_each(block.priors, count, rng)
        else:
            if block.sds.stop > drawn_sds:  # otherwise an earlier class has the same ones
                log_sd_draws[:, block.sds] = np.log(_sample_each(block.priors, count, rng))
                drawn_sds = block.sds.stop
            coefficients = _sample_penalised(block, log_sd_draws[:, block.sds], rng)
        is_flat = np.isnan(coefficients[0])
        if is_flat.any():
            _fill_flat_directions(design, block, coefficients, is_flat, rng)
            widened.append(block)
        draws[:, block.coefficients] = coefficients
    return PriorSample(
        to_log_odds(model_layout, draws), sds_of_each_class(model_layout, log_sd_draws), widened
    )


def _sample_each(priors: Sequence[Prior], count: int, rng: np.random.Generator) -> Array:
    """Return `count` draws of each prior, as its column."""
    return np.column_stack([sample_prior(prior, count, rng) for prior in priors])


def _sample_penalised(block: Block, log_sds: Array, rng: np.random.Generator) -> Array:
    """Draw a penalised term's coefficients for each row of `log_sds`. Flat ones are NaN."""
    prior = term_prior(block)
    precision = prior.penalty(log_sds) + prior.linear_precision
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


def log_prior(block: Block, estimate: Estimate, earlier: Sequence[Block] = ()) -> Array:
    """Return, for each draw, the log prior of a term's coefficients given its prior sds.

    Under the symmetric prior it is also given those of the term's blocks in the `earlier` classes.
    """
    prior = term_prior(block)
    deviations = estimate.draws[:, block.coefficients] - prior.location
    for other in earlier:
        of_other = estimate.draws[:, other.coefficients] - term_prior(other).location
        deviations = deviations - of_other / (len(earlier) + 1)
    factor = log_odds_root(len(earlier) + 1)[-1, -1]
    coefficients = prior.location + deviations / factor
    log_density = prior.log_density(coefficients, estimate.log_sd_draws[:, block.sds])
    log_density -= np.sum(prior.is_penalised | (prior.linear_precision > 0)) * np.log(factor)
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
