"""Predictions, predictive densities and residuals, as arrays over a design's rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array, log_sum
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.errors import InputError, listing
from bayes_sofr.families.base import Family
from bayes_sofr.prediction.parameter_draws import (
    at_point,
    by_blocks,
    log_likelihood,
    parameter_chunks,
    point_parameters,
)
from bayes_sofr.prediction.quantiles import average, mixture_quantile

# The mixture's quantiles are smooth in the draws, so more would change them by about 0.1% of
# an interval's width, at several evaluations of the cdf for each.
MIXTURE_DRAWS = 1000
# Where each draw needs a quadrature. Draws come in mirrored pairs, so few go far.
_COSTLY_DRAWS = 100


def prediction_columns(design: Design, estimate: Estimate, level: float) -> dict[str, Array]:
    parts = by_blocks(lambda part: _columns(part, estimate, level), design)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _columns(design: Design, estimate: Estimate, level: float) -> dict[str, Array]:
    family = design.family
    point = point_parameters(design, estimate)
    columns = {name: point[name] for name in family.shown}
    columns["mean"] = np.full(len(design), np.nan)
    probabilities = np.empty((len(family.levels), len(design)))
    most_draws = _COSTLY_DRAWS if family.has_costly_mean else None
    for rows, part, parameters in parameter_chunks(design, estimate, most_draws):
        with np.errstate(all="ignore"):  # a draw may have no mean
            if family.kind != "categorical":
                columns["mean"][rows] = _mean(part, estimate, parameters, most_draws)
            for code in range(len(family.levels)):
                probabilities[code, rows] = average(np.exp(family.log_density(code, **parameters)))
    if family.kind != "categorical":
        with np.errstate(all="ignore"):
            columns["mean"][np.isnan(family.mean(**point))] = np.nan
    bounds = np.full((3, len(design)), np.nan)
    if family.has_cdf:
        bounds = quantiles(design, estimate, [0.5, (1 - level) / 2, (1 + level) / 2])
    columns |= dict(zip(("median", "lower", "upper"), bounds, strict=True))
    return columns | {f"p_{name}": p for name, p in zip(family.levels, probabilities, strict=True)}


def _mean(
    design: Design, estimate: Estimate, parameters: dict[str, Array], most: int | None
) -> Array:
    """Through a log link, a new group's mean is infinite, since the prior of the groups' sd has a
    heavy tail. So it is taken at that sd's estimate, and is NaN if a few draws still make it."""
    mean = np.array(np.broadcast_to(average(design.family.mean(**parameters)), len(design)))
    if is_new := [group.rows for group in design.unseen if group.block.term.is_group]:
        rows = np.unique(np.concatenate(is_new))
        typical = replace(estimate, log_sd_draws=np.tile(estimate.log_sd, (len(estimate.draws), 1)))
        for own, _, draws in parameter_chunks(design.take(rows), typical, most):
            means = design.family.mean(**draws)
            is_held = ~(average(means) > np.quantile(means, 0.975, axis=0) + 1e-9 * abs(means[0]))
            mean[rows[own]] = np.where(is_held, average(means), np.nan)
    return mean


def quantiles(design: Design, estimate: Estimate, probabilities: Sequence[float]) -> Array:
    """Of shape (probabilities, rows). Classes are given by their positions."""
    require_cdf(design.family, "quantiles")
    return np.hstack(by_blocks(lambda part: _quantiles(part, estimate, probabilities), design))


def _quantiles(design: Design, estimate: Estimate, probabilities: Sequence[float]) -> Array:
    result = np.empty((len(probabilities), len(design)))
    for rows, part, parameters in parameter_chunks(design, estimate, mixture_draws(design.family)):
        point = point_parameters(part, estimate)
        for position, probability in enumerate(probabilities):
            result[position, rows] = mixture_quantile(design.family, parameters, point, probability)
    return result


def mixture_draws(family: Family) -> int:
    return _COSTLY_DRAWS if family.has_costly_cdf else MIXTURE_DRAWS


def predictive_draws(
    design: Design, estimate: Estimate, rng: np.random.Generator, most_draws: int | None = None
) -> tuple[dict[str, Array], Array]:
    """The parameters and the response, each of shape (draws, rows)."""
    shape = (len(estimate.thinned(most_draws or len(estimate.draws))), len(design))
    cells = shape[0] * shape[1] * (len(design.family.parameters) + 1)
    limits.check_memory("The draws", cells, "Ask for fewer rows at a time.")
    draws, response = {name: np.empty(shape) for name in design.family.parameters}, np.empty(shape)
    for rows, part, parameters in parameter_chunks(design, estimate, most_draws, jointly=True):
        response[:, rows] = design.family.sample((shape[0], len(part)), seed=rng, **parameters)
        for name, values in draws.items():
            values[:, rows] = parameters[name]
    return draws, response


def log_density(design: Design, estimate: Estimate) -> Array:
    """The log of the posterior mean of f(y)."""
    return np.concatenate(by_blocks(lambda part: _log_density(part, estimate), design))


def _log_density(design: Design, estimate: Estimate) -> Array:
    result = np.empty(len(design))
    is_flexible = design.likelihood.is_normal and any(b.term.chosen for b in design.layout.blocks)
    for rows, part, parameters in parameter_chunks(design, estimate):
        values = log_likelihood(part, overlapping(parameters) if is_flexible else parameters)
        result[rows] = log_sum(values.T) - np.log(len(values))
    return result


def overlapping(parameters: dict[str, Array]) -> dict[str, Array]:
    """Normal draws with the same mean and variance, whose densities overlap.

    Where mu is far less certain than sigma is wide, the draws' densities are spikes, and their
    mean is mostly noise. There, most of the variance of mu is moved into sigma (West 1993).
    """
    mu, variance = parameters["mu"], parameters["sigma"] ** 2
    centre, spread = mu.mean(axis=0), mu.var(axis=0)
    moved = np.where(spread > 4 * np.median(variance, axis=0), 0.8, 0.0)
    return {
        "mu": centre + np.sqrt(1 - moved) * (mu - centre),
        "sigma": np.sqrt(variance + moved * spread),
    }


def deviance(design: Design, estimate: Estimate) -> Array:
    """-2 log f(y) of each row at the point estimate, unweighted."""
    return -2 * design.likelihood.log_density(point_parameters(design, estimate))


def quantile_residuals(design: Design, estimate: Estimate, rng: np.random.Generator) -> Array:
    """Dunn and Smyth's (1996) residuals at the point estimate, randomised within a point mass
    or the bounds of a censored row. A new group's effect is averaged over."""
    require_cdf(design.family, "quantile residuals")
    tails = np.empty((3, len(design)))
    for rows, part, parameters in parameter_chunks(design, at_point(estimate)):
        for tail, values in zip(tails, part.likelihood.tails(parameters), strict=True):
            tail[rows] = average(np.atleast_2d(values))
    below, mass, above = tails
    return normal_scores(below, mass, above, rng.random(len(design)))


def class_labels(family: Family, positions: Array) -> Array:
    """The classes at these positions, with NaN where there is none."""
    if not family.levels:
        return positions
    is_numeric = not any(isinstance(level, str) for level in family.levels)
    labels = np.array([*family.levels, np.nan], dtype=float if is_numeric else object)
    return labels[np.nan_to_num(positions, nan=-1).astype(int)]


def normal_scores(below: Array, mass: Array, above: Array, uniforms: Array) -> Array:
    """Working from the nearer tail keeps large residuals accurate."""
    lower, upper = below + uniforms * mass, above + (1 - uniforms) * mass
    size = -special.ndtri(np.maximum(np.minimum(lower, upper), 1e-308))
    return np.where(lower < upper, -size, size)


def new_groups_note(design: Design) -> str | None:
    labels = dict.fromkeys(x.block.label for x in design.unseen if x.block.term.is_group)
    if not labels:
        return None
    return (
        f"Some rows belong to groups that are new to {listing(labels)}. The deviance sets their "
        "effects to zero and ignores their spread, so it is too high. Compare models by the log "
        "density instead."
    )


def require_cdf(family: Family, what: str) -> None:
    if not family.has_cdf:
        raise InputError(
            f"The family {family.name} has no cdf, and so no {what}. "
            "Use predict() and log_density() instead."
        )
