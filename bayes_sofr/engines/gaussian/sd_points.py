"""The values of the prior sds over which "laplace" averages, and their importance weights."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.runtime import progress_bar
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.gaussian import integration, local_scales, marginal
from bayes_sofr.engines.gaussian.algebra import cell_count
from bayes_sofr.engines.gaussian.mode import Mode
from bayes_sofr.engines.interface import Settings
from bayes_sofr.engines.priors.joint_prior import JointPrior

_POINTS_FOR_ONE_SD = 32
# The tolerance of the search for the mode at an integration point.
POINT_TOLERANCE = 1e-3
# Sampling ends once more points than this, and over half of all, have no mode.
_MAX_FAILED_POINTS = 24
# The profiles are checked by real fits only if there are few, and at so many places on each side.
_MAX_SDS_PROBED = 8
_MAX_PROBES = 8


class SdPoints(NamedTuple):
    """Integration points: their log prior sds by row, their modes, and their normalised weights.

    A mode is None if it was not found, or was too large to keep.
    """

    log_sds: Array
    modes: list[Mode | None]
    weights: Array


def integration_points(
    design: Design,
    prior: JointPrior,
    maximum: marginal.Maximum,
    settings: Settings,
    rng: np.random.Generator,
) -> SdPoints:
    """Importance-sample the log prior sds, in rounds, until enough points carry weight."""
    centre = maximum.mode
    free_count = int(prior.is_free.sum())
    if free_count == 0:
        mode = marginal.mode_near(design, prior, centre, centre.log_sd)
        return SdPoints(centre.log_sd[None], [mode or centre], np.ones(1))
    proposal = _proposal(design, prior, maximum)
    count = _POINTS_FOR_ONE_SD if free_count == 1 else integration.POINTS_PER_ROUND
    enough = 2 * integration.MIN_EFFECTIVE_POINTS
    local = None
    if design.layout.local_functions:
        local = local_scales.LocalScaleProposal(design.layout, prior, centre, rng)
        count = local_scales.POINTS_PER_ROUND
        enough = local_scales.ENOUGH_EFFECTIVE_POINTS
    cells_per_mode = 3 * cell_count(centre.information) + centre.eta.size
    keeps_modes = count * cells_per_mode < integration.MAX_KEPT_CELLS
    # A mode that is about to vanish has a singular Hessian, and with it a spurious weight.
    ceiling = maximum.value + 1
    # More points cannot mend an approximation whose maximum is itself unreliable.
    rounds = integration.MAX_ROUNDS if maximum.converged else 1
    log_sds = []
    modes = []
    log_weights = []
    for _ in range(rounds):
        batch, log_proposals = proposal.sample(count, rng)
        local_gains = local.fill(batch) if local else np.zeros(count)
        with progress_bar("Laplace points", count, settings.progress) as bar:
            for log_sd, log_proposal, gain in zip(batch, log_proposals, local_gains, strict=True):
                mode = marginal.mode_near(design, prior, centre, log_sd, POINT_TOLERANCE)
                value = -np.inf if mode is None else marginal.log_marginal(prior, mode)
                log_sds.append(log_sd)
                modes.append(mode if keeps_modes else None)
                log_weights.append(min(value - gain, ceiling) - log_proposal)
                bar.update()
                if _most_points_failed(log_weights):
                    break
        if _most_points_failed(log_weights) or _has_enough_points(log_weights, enough):
            break
    if not np.isfinite(max(log_weights)):
        # A second point without weight, so that the fit warns of too few.
        return SdPoints(np.tile(centre.log_sd, (2, 1)), [centre, centre], np.array([1.0, 0.0]))
    return SdPoints(np.array(log_sds), modes, special.softmax(log_weights))


def _most_points_failed(log_weights: list[float]) -> bool:
    """Return whether so many points have no mode that sampling should stop.

    A search that finds no mode takes many times as long as one that does.
    """
    failed = np.isneginf(log_weights).sum()
    return bool(failed > max(len(log_weights) / 2, _MAX_FAILED_POINTS))


def _has_enough_points(log_weights: list[float], enough: int) -> bool:
    """Return whether the effective number of points has reached `enough`."""
    if not np.isfinite(max(log_weights)):
        return False
    return integration.effective_count(special.softmax(log_weights)) >= enough


def _proposal(design: Design, prior: JointPrior, maximum: marginal.Maximum) -> integration.Proposal:
    """Return an importance proposal for the log prior sds, from the LAML's profile along each.

    It leaves out those of local terms.
    """
    centre = maximum.mode.log_sd
    is_proposed = prior.is_free & ~design.layout.is_local_sd
    free_count = max(int(is_proposed.sum()), 1)
    # Slightly wider than the profiles, which ignore the dependence between the sds.
    tempering = 1 - 0.3 / np.sqrt(free_count)
    # Fine bins near the centre serve sharp posteriors, and coarse ones the long tails.
    offsets = 0.05 * np.sinh(np.linspace(-6.2, 6.2, 249))
    edges = {}
    masses = {}
    for sd_index in np.flatnonzero(is_proposed).tolist():
        bounded = np.clip(centre[sd_index] + offsets, prior.lower[sd_index], prior.upper[sd_index])
        edges[sd_index] = np.unique(bounded)
        grid = integration.midpoints(edges[sd_index])
        gains = _profile_with_falling_tail(prior, maximum.mode, sd_index, grid)
        if free_count <= _MAX_SDS_PROBED:
            gains += _profile_errors(design, prior, maximum, sd_index, grid, gains)
        masses[sd_index] = special.softmax(tempering * gains + np.log(np.diff(edges[sd_index])))
    return integration.Proposal(centre, edges, masses)


def _profile_with_falling_tail(prior: JointPrior, mode: Mode, sd_index: int, grid: Array) -> Array:
    """Return the LAML's profile in one log prior sd on `grid`, forced to fall towards large sds."""
    centre = mode.log_sd[sd_index]
    gains = marginal.profile(prior, mode, sd_index, grid)
    # Well above the maximum the posterior falls, whatever a nearly singular quadratic says.
    is_far_above = grid > centre + 1
    min_fall = (grid[is_far_above] - centre - 1) / 2
    capped = np.minimum(gains[is_far_above] + min_fall, 0)
    gains[is_far_above] = np.minimum.accumulate(capped) - min_fall
    # So it does after a first clear fall, from which only such a quadratic rises again.
    has_fallen = np.cumsum((grid > centre) & (gains < -2)) > 0
    gains[has_fallen] = np.minimum.accumulate(gains[has_fallen])
    return gains


def _profile_errors(
    design: Design,
    prior: JointPrior,
    maximum: marginal.Maximum,
    sd_index: int,
    grid: Array,
    gains: Array,
) -> Array:
    """Return the true LAML less its profile `gains` on `grid`, from a few fits down each slope.

    The profile holds the noise level fixed, and so can miss a second mode: a smoother curve with
    more noise.
    """
    centre = maximum.mode.log_sd[sd_index]
    errors = {centre: 0.0}
    for direction in (-1, 1):
        distances = direction * (grid - centre)
        first_fall = distances[(distances > 0) & (gains < -2)].min(initial=np.inf)
        if first_fall >= 4:
            continue
        for distance in first_fall + min(first_fall, 1.0) * np.arange(_MAX_PROBES):
            probe = np.clip(centre + direction * distance, grid[0], grid[-1])
            log_sd = maximum.mode.log_sd.copy()
            log_sd[sd_index] = probe
            mode = marginal.mode_near(design, prior, maximum.mode, log_sd, POINT_TOLERANCE)
            if mode is None:
                break
            gain = min(marginal.log_marginal(prior, mode) - maximum.value, 1)
            errors[probe] = gain - np.interp(probe, grid, gains)
            if gain < -7:
                break
    probes = sorted(errors)
    return np.interp(grid, probes, [errors[probe] for probe in probes])
