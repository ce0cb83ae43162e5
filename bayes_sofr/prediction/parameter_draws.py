"""Draws of the distribution parameters, a few rows at a time, so that no draws-by-rows matrix
is ever held whole."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.parallel import in_threads
from bayes_sofr.base.runtime import stream
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate

_CELLS_AT_ONCE, _ROWS_IN_A_BLOCK = 2**18, 500
# Over which a lone estimate averages a new group's effect.
_NODES = 1000


def by_blocks(function: Callable[[Design], Any], design: Design) -> list[Any]:
    """For blocks of rows, on all cores."""
    if len(design) <= _ROWS_IN_A_BLOCK:
        return [function(design)]
    starts = range(0, len(design), _ROWS_IN_A_BLOCK)
    return in_threads(lambda x: function(design.take(slice(x, x + _ROWS_IN_A_BLOCK))), starts)


def parameter_chunks(
    design: Design, estimate: Estimate, most_draws: int | None = None, jointly: bool = False
) -> Iterator[tuple[slice, Design, dict[str, Array]]]:
    """The rows, their design, and the family's arguments, which broadcast to (draws, rows)."""
    # A constant parameter stays one column, which spares most of its special functions.
    constant = [design.is_constant(name) for name in design.family.parameters]
    for rows, part, eta in predictor_chunks(design, estimate, most_draws, jointly):
        narrowed = [x[:, :1] if same else x for x, same in zip(eta, constant, strict=True)]
        yield rows, part, part.likelihood.parameters([eta[0], *narrowed[1:]])


def predictor_chunks(
    design: Design, estimate: Estimate, most_draws: int | None = None, jointly: bool = False
) -> Iterator[tuple[slice, Design, Array]]:
    """The rows, their design, and the predictors by parameter, draw and row.

    New groups are exchangeable, so all get the same draws of their effect. That serves each row's
    own distribution; for that of several rows `jointly`, every level has its own.
    """
    chosen = estimate.thinned(most_draws or len(estimate.draws))
    if len(chosen) == 1 and not jointly and _has_unknown_effects(design, estimate):
        chosen = np.zeros(min(most_draws or _NODES, _NODES), dtype=int)
    draws = estimate.draws if len(chosen) == len(estimate.draws) else estimate.draws[chosen]
    step = max(_CELLS_AT_ONCE // len(draws), 1)
    replica_weights = estimate.replica_weights()[chosen]
    for start in range(0, len(design), step):
        rows = slice(start, start + step)
        part = design.take(rows)
        eta = part.predictors(draws)
        if part.blur is not None and len(estimate.draws) > 1:
            eta += replica_weights @ part.blur.shifts
            for q, sds in enumerate(part.blur.sds):
                noise = _normal_scores(len(chosen), estimate.seed, f"scores {q}")[:, None]
                if jointly:
                    rng = stream(estimate.seed, f"scores {q} {start}")
                    noise = rng.permuted(np.tile(noise, len(part)), axis=0)
                eta[q] += noise * sds
        for group in part.unseen:
            q, name = design.family.parameters.index(group.block.parameter), group.block.name
            if jointly:
                noise = stream(estimate.seed, f"{name} {group.level}").standard_normal(len(chosen))
                noise[1::2] = -noise[:-1:2]
            else:
                noise = _normal_scores(len(chosen), estimate.seed, name)
            sd = np.exp(estimate.log_sd_draws[chosen, group.block.sds.start])
            sd = sd / np.sqrt(group.block.term.penalties.weights[0, 0])
            eta[q][:, group.rows] += np.outer(sd * noise, group.values)
        yield rows, part, eta


def _has_unknown_effects(design: Design, estimate: Estimate) -> bool:
    return any(np.isfinite(estimate.log_sd[group.block.sds.start]) for group in design.unseen)


@lru_cache(maxsize=32)
def _normal_scores(count: int, seed: int, name: str) -> Array:
    """Evenly spaced normal quantiles in a random order, in mirrored pairs."""
    half = stream(seed, name).permutation(special.ndtri((np.arange(count // 2) + 0.5) / count))
    signs = stream(seed, f"{name} signs").choice([-1, 1], len(half))
    return np.append(np.column_stack([half * signs, -half * signs]), np.zeros(count % 2))


def with_draws(estimate: Estimate, kept: Array) -> Estimate:
    if len(kept) == len(estimate.draws):
        return estimate
    return replace(estimate, draws=estimate.draws[kept], log_sd_draws=estimate.log_sd_draws[kept])


def at_point(estimate: Estimate) -> Estimate:
    """With the point estimate for its only draw."""
    return replace(estimate, draws=estimate.point[None], log_sd_draws=estimate.log_sd[None])


def point_parameters(design: Design, estimate: Estimate) -> dict[str, Array]:
    return design.likelihood.parameters(design.predictors(estimate.point))


def log_likelihood_chunks(design: Design, estimate: Estimate) -> Iterator[tuple[slice, Array]]:
    """The rows, and log f(y) with the shape (draws, rows), unweighted."""
    for rows, part, parameters in parameter_chunks(design, estimate):
        yield rows, log_likelihood(part, parameters)


def log_likelihood(design: Design, parameters: dict[str, Array]) -> Array:
    with np.errstate(invalid="ignore"):
        log_density = design.likelihood.log_density(parameters)
    # A Gaussian approximation can put a draw outside a parameter's domain.
    return np.fmax(log_density, -np.inf)
