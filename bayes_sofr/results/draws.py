"""Draws of the distribution parameters, a few rows at a time, so that no draws-by-rows matrix
is ever held whole."""

import zlib
from collections.abc import Iterator

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate

_CELLS_AT_ONCE = 2**18


def parameter_chunks(
    design: Design, estimate: Estimate, most_draws: int | None = None
) -> Iterator[tuple[slice, Design, dict[str, Array]]]:
    """The rows, their design, and the family's arguments, which broadcast to (draws, rows)."""
    chosen = estimate.thinned(most_draws or len(estimate.draws))
    draws = estimate.draws if len(chosen) == len(estimate.draws) else estimate.draws[chosen]
    # A constant parameter stays one column, which spares most of its special functions.
    constant = [design.is_constant(name) for name in design.family.parameters]
    step = max(_CELLS_AT_ONCE // len(draws), 1)
    for start in range(0, len(design), step):
        rows = slice(start, start + step)
        part = design.take(rows)
        eta = part.predictors(draws)
        for group in part.unseen:
            q = design.family.parameters.index(group.block.parameter)
            # Seeded by the level, so that it has the same draws in every call and every subset.
            key = zlib.crc32(f"{group.block.name}\n{group.level}".encode())
            noise = np.random.default_rng([estimate.seed, key]).standard_normal(len(estimate.draws))
            noise[1::2] = -noise[:-1:2]
            sd = np.exp(estimate.log_sd_draws[chosen, group.block.sds.start])
            sd = sd / np.sqrt(group.block.term.penalties.weights[0, 0])
            eta[q][:, group.rows] += np.outer(sd * noise[chosen], group.values)
        narrowed = [x[:, :1] if same else x for x, same in zip(eta, constant, strict=True)]
        yield rows, part, part.likelihood.parameters([eta[0], *narrowed[1:]])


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
    return np.where(np.isnan(log_density), -np.inf, log_density)


def select(parameters: dict[str, Array], rows: Array) -> dict[str, Array]:
    """Some rows of a chunk's parameters."""
    return {name: x if x.shape[-1] == 1 else x[..., rows] for name, x in parameters.items()}
