"""Draws of a fitted model's linear predictors and distribution parameters on a design's rows.

Most come a few rows at a time, so that no large draws-by-rows matrix is ever held.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import TypeVar

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.parallel import in_threads
from bayes_sofr.base.runtime import random_stream
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.registry import ENGINES
from bayes_sofr.families.contrasts import log_odds_root
from bayes_sofr.prediction.mixture import Draws

Computed = TypeVar("Computed")

_CELLS_IN_A_CHUNK = 2**18
_ROWS_FOR_A_THREAD = 500
# An estimate without draws averages a new group's effect over this many normal quantiles.
_NEW_GROUP_NODES = 1000


def map_row_blocks(function: Callable[[Design], Computed], design: Design) -> list[Computed]:
    """Apply a function to the designs of consecutive blocks of rows, on all cores."""
    if len(design) <= _ROWS_FOR_A_THREAD:
        return [function(design)]

    def of_block(start: int) -> Computed:
        return function(design.take(slice(start, start + _ROWS_FOR_A_THREAD)))

    return in_threads(of_block, range(0, len(design), _ROWS_FOR_A_THREAD))


def parameter_draws(design: Design, estimate: Estimate, max_draws: int | None = None) -> Draws:
    """Return draws of the family's arguments for all rows at once."""
    sampler = _PredictorDraws(design, estimate, max_draws, jointly=False)
    return _to_parameters(design, sampler.evaluate(design, 0), _constant_parameters(design))


def parameter_chunks(
    design: Design, estimate: Estimate, max_draws: int | None = None, jointly: bool = False
) -> Iterator[tuple[slice, Design, Draws]]:
    """Yield a few rows' positions, their design, and draws of the family's arguments in them."""
    are_constant = _constant_parameters(design)
    for rows, part, eta in predictor_chunks(design, estimate, max_draws, jointly):
        yield rows, part, _to_parameters(part, eta, are_constant)


def predictor_chunks(
    design: Design, estimate: Estimate, max_draws: int | None = None, jointly: bool = False
) -> Iterator[tuple[slice, Design, Array]]:
    """Yield a few rows' positions, their design, and linear predictors (parameter, draw, row).

    New groups are exchangeable, so all get the same draws of their effect, which gives each row
    its right distribution. For that of several rows `jointly`, each new group gets its own.
    """
    sampler = _PredictorDraws(design, estimate, max_draws, jointly)
    step = max(_CELLS_IN_A_CHUNK // len(sampler.chosen), 1)
    for start in range(0, len(design), step):
        rows = slice(start, start + step)
        part = design.take(rows)
        yield rows, part, sampler.evaluate(part, start)


def _constant_parameters(design: Design) -> list[bool]:
    """Return, for each parameter, whether it is the same in all rows."""
    return [design.is_constant(name) for name in design.family.parameters]


def _to_parameters(design: Design, eta: Array, are_constant: list[bool]) -> Draws:
    """Apply the inverse links to draws of the linear predictors."""
    # A constant parameter stays one column, which spares most of its special functions. The first
    # always has every row, and so gives the shape.
    others = [
        values[:, :1] if is_constant else values
        for values, is_constant in zip(eta[1:], are_constant[1:], strict=True)
    ]
    return design.likelihood.parameters([eta[0], *others])


class _PredictorDraws:
    """Evaluates one selection of an estimate's draws on any part of a design."""

    def __init__(
        self, design: Design, estimate: Estimate, max_draws: int | None, jointly: bool
    ) -> None:
        self.estimate = estimate
        self.jointly = jointly
        self.chosen = estimate.thinned_positions(max_draws or len(estimate.draws))
        if len(self.chosen) == 1 and not jointly and _has_random_new_effects(design, estimate):
            self.chosen = np.zeros(min(max_draws or _NEW_GROUP_NODES, _NEW_GROUP_NODES), dtype=int)
        takes_all = len(self.chosen) == len(estimate.draws)
        self.coefficients = estimate.draws if takes_all else estimate.draws[self.chosen]
        self.replica_weights = estimate.replica_weights()[self.chosen]

    def evaluate(self, part: Design, first_row: int) -> Array:
        """Return the linear predictors (parameter, draw, row) of the part from `first_row` on."""
        eta = part.predictors(self.coefficients)
        if len(self.estimate.draws) > 1:
            self._add_curve_uncertainty(eta, part, first_row)
        self._add_new_groups(eta, part)
        return eta

    def _add_curve_uncertainty(self, eta: Array, part: Design, first_row: int) -> None:
        """Add to `eta`, in place, the noise that comes from filling in gappy or sparse curves."""
        if part.curve_uncertainty is None:
            return
        seed = self.estimate.seed
        eta += self.replica_weights @ part.curve_uncertainty.shifts
        for position, sds in enumerate(part.curve_uncertainty.sds):
            noise = _stratified_normals(len(self.chosen), seed, f"scores {position}")[:, None]
            if self.jointly:
                rng = random_stream(seed, f"scores {position} {first_row}")
                noise = rng.permuted(np.tile(noise, len(part)), axis=0)
            eta[position] += noise * sds

    def _add_new_groups(self, eta: Array, part: Design) -> None:
        """Add to `eta`, in place, effects drawn from the prior for groups that the fit lacks."""
        if not part.unseen:
            return
        seed = self.estimate.seed
        mixing = np.eye(len(eta))
        if part.layout.has_symmetric_prior and ENGINES[self.estimate.method].uses_priors:
            mixing = log_odds_root(len(eta))  # each block's draw is then that of a contrast
        for group in part.unseen:
            block = group.block
            if self.jointly:
                noise = random_stream(seed, f"{block.name} {group.level}").standard_normal(
                    len(self.chosen)
                )
                noise[1::2] = -noise[:-1:2]
            else:
                noise = _stratified_normals(len(self.chosen), seed, block.name)
            sd = np.exp(self.estimate.log_sd_draws[self.chosen, block.sds.start])
            sd = sd / np.sqrt(block.term.penalties.weights[0, 0])
            position = part.family.parameters.index(block.parameter)
            for index in np.flatnonzero(mixing[:, position]):
                size = mixing[index, position] * sd
                eta[index][:, group.rows] += np.outer(size * noise, group.values)


def _has_random_new_effects(design: Design, estimate: Estimate) -> bool:
    """Return whether the design has a new group whose effect has a prior sd above zero."""
    return any(np.isfinite(estimate.log_sd[group.block.sds.start]) for group in design.unseen)


@lru_cache(maxsize=32)
def _stratified_normals(count: int, seed: int, purpose: str) -> Array:
    """Return `count` evenly spaced normal quantiles in a random order, in mirrored pairs."""
    half = random_stream(seed, purpose).permutation(
        special.ndtri((np.arange(count // 2) + 0.5) / count)
    )
    signs = random_stream(seed, f"{purpose} signs").choice([-1, 1], len(half))
    return np.append(np.column_stack([half * signs, -half * signs]), np.zeros(count % 2))


def with_draws(estimate: Estimate, kept: Array) -> Estimate:
    """Return the estimate with only the draws at the positions `kept`."""
    if len(kept) == len(estimate.draws):
        return estimate
    return replace(estimate, draws=estimate.draws[kept], log_sd_draws=estimate.log_sd_draws[kept])


def at_point(estimate: Estimate) -> Estimate:
    """Return the estimate with its point estimate as the only draw."""
    return replace(estimate, draws=estimate.point[None], log_sd_draws=estimate.log_sd[None])


def point_parameters(design: Design, estimate: Estimate) -> dict[str, Array]:
    """Return the family's arguments in each row at the point estimate."""
    return design.likelihood.parameters(design.predictors(estimate.point))


def log_likelihood_chunks(design: Design, estimate: Estimate) -> Iterator[tuple[slice, Array]]:
    """Yield a few rows' positions and their unweighted log f(y), of the shape (draws, rows)."""
    for rows, part, draws in parameter_chunks(design, estimate):
        yield rows, log_likelihood(part, draws)


def log_likelihood(design: Design, draws: Draws) -> Array:
    """Return the unweighted log f(y) by draw and row, with -inf for an impossible draw."""
    with np.errstate(invalid="ignore"):
        log_density = design.likelihood.log_density(draws)
    # A Gaussian approximation can put a draw outside a parameter's domain.
    return np.fmax(log_density, -np.inf)
