"""The "laplace" engine: the posterior as a mixture of Gaussians, over values of the prior sds.

The integration points are a quasi-random sample from the profiles of the log prior sds, weighted by
the Laplace approximation to their posterior. Each Gaussian is moved from its mode to its mean, to
first order in the skewness, and takes its covariance from there. The normal model with a constant
sigma needs none of that, and goes to `exact`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.base.runtime import progress_bar
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import ApproximationDetails, Estimate
from bayes_sofr.engines.gaussian import exact, integration, local_scales, marginal
from bayes_sofr.engines.gaussian.algebra import Factor, cell_count, cholesky, times
from bayes_sofr.engines.gaussian.antithetic import antithetic_draws, pair_count, shuffle_pairs
from bayes_sofr.engines.gaussian.approximation_warnings import (
    USE_NUTS,
    few_points_warnings,
    small_group_warnings,
)
from bayes_sofr.engines.gaussian.information import information_matrix, skew_gradient
from bayes_sofr.engines.gaussian.mode import Mode
from bayes_sofr.engines.interface import Engine, SamplingSettings, Settings
from bayes_sofr.engines.priors.joint_prior import JointPrior, joint_prior

_POINTS_FOR_ONE_SD = 32
# The tolerance of the search for the mode at an integration point.
_POINT_TOLERANCE = 1e-3
# Sampling ends once more points than this, and over half of all, have no mode.
_MAX_FAILED_POINTS = 24
# The profiles are checked by real fits only if there are few, and at so many places on each side.
_MAX_SDS_PROBED = 8
_MAX_PROBES = 8
# Beyond this many posterior sds, a first-order correction of the mean cannot be trusted.
LARGEST_SHIFT = 3.0
# The root mean square change in a predictor, as a share of a large effect.
_SMALL_PREDICTOR_SHIFT = 0.15


@dataclass(frozen=True, eq=False)
class LaplaceDetails(ApproximationDetails):
    """The details of a "laplace" fit: the effective sample size of its integration points."""

    effective_points: float

    def diagnostics(self) -> Mapping[str, float]:
        """Return the effective number of integration points, for `fit.diagnostics`."""
        return {"effective_points": self.effective_points}

    def outcome(self) -> str:
        """Return the summary's line on the accuracy of the integration."""
        return f"{self.effective_points:.0f} effective integration points"


def fit(design: Design, settings: SamplingSettings) -> Estimate:
    """Draw from the Laplace approximation to the posterior, averaged over the prior sds."""
    prior = joint_prior(design.layout)
    if (ratio_mode := exact.find_posterior_mode(design, prior)) is not None:
        return exact.fit(LAPLACE.name, ratio_mode, settings)
    maximum = marginal.maximise(design, prior, settings, tolerance=1e-2)
    rng = np.random.default_rng(settings.seed)
    points = _integration_points(design, prior, maximum, settings, rng)
    sample = _draw_from_mixture(design, prior, maximum.mode, points, settings, rng)
    typical = typical_mode(design, prior, maximum.mode, sample.log_sd_draws)
    notes = _accuracy_warnings(maximum.converged, points.weights, sample.mean_shift)
    notes = notes or small_group_warnings(design, check_scale_families=True)
    details = LaplaceDetails(
        converged=not notes,
        log_ratio_offset=sample.log_ratio_offsets,
        effective_points=integration.effective_count(points.weights),
    )
    return Estimate(
        method=LAPLACE.name,
        seed=settings.seed,
        point=sample.draws.mean(axis=0),
        draws=sample.draws,
        chains=settings.chains,
        log_sd=typical.log_sd,
        log_sd_draws=sample.log_sd_draws,
        covariance=typical.covariance,
        edf=typical.edf,
        details=details,
        notes=tuple(notes),
    )


def typical_mode(design: Design, prior: JointPrior, near: Mode, log_sd_draws: Array) -> Mode:
    """Return the mode at the posterior medians of the prior sds, or `near` if none is found.

    The edf and the prior's share of an effect are reported there.
    """
    return marginal.mode_near(design, prior, near, np.median(log_sd_draws, axis=0), 1e-6) or near


class CorrectedGaussian(NamedTuple):
    """A Gaussian approximation that has been moved from the posterior's mode to its mean.

    Attributes
    ----------
    mean : array
    factor : matrix
        The Cholesky factor of the posterior precision at the mean.
    distance : float
        The largest shift of a coefficient, in its posterior sds. A large one signals a poor
        approximation.
    """

    mean: Array
    factor: Factor
    distance: float


@np.errstate(all="ignore")  # a failed correction is detected and left out
def corrected_gaussian(design: Design, prior: JointPrior, mode: Mode) -> CorrectedGaussian:
    """Move the Gaussian at a mode to the posterior mean, to first order in the skewness."""
    shift = times(mode.covariance, skew_gradient(design, mode.eta, mode.covariance))
    distances = np.abs(shift) / np.sqrt(mode.covariance.diagonal())
    distance = float(distances.max())
    if not np.isfinite(distance):
        return CorrectedGaussian(mode.coefficients, mode.factor, 2 * LARGEST_SHIFT)
    mean = mode.coefficients + shift
    eta = design.predictors(mean)
    predictor_shifts = np.sqrt(np.mean((eta - mode.eta) ** 2, axis=1)) / design.layout.scales
    # Many groups each move an intercept a little, and the sum is right however sharp that is.
    if design.grouping and predictor_shifts.max() < _SMALL_PREDICTOR_SHIFT:
        # A shift of a mean count is then no sign of error, as NUTS shows. Beside a scale or
        # classes it goes with a bias in the groups' sd, and still counts.
        if design.family.support == "count" and not design.family.known:
            distance = float(np.max(distances[design.layout.spans[0].stop :], initial=0))
    elif distance > 2 * LARGEST_SHIFT:
        mean = mode.coefficients + shift * (2 * LARGEST_SHIFT / distance)
        eta = design.predictors(mean)
    _, score = design.likelihood.score(eta)
    curvature = design.likelihood.curvature(eta, score)
    factor = cholesky(information_matrix(design, curvature), mode.precision)
    return CorrectedGaussian(mean, mode.factor if factor is None else factor, distance)


class _SdPoints(NamedTuple):
    """Integration points: their log prior sds by row, their modes, and their normalised weights.

    A mode is None if it was not found, or was too large to keep.
    """

    log_sds: Array
    modes: list[Mode | None]
    weights: Array


class _MixtureSample(NamedTuple):
    """Draws from the mixture, with their log prior sds and the offsets of their importance ratios.

    `mean_shift` is the weighted mean of the components' `CorrectedGaussian.distance`.
    """

    draws: Array
    log_sd_draws: Array
    log_ratio_offsets: Array
    mean_shift: float


def _draw_from_mixture(
    design: Design,
    prior: JointPrior,
    centre: Mode,
    points: _SdPoints,
    settings: SamplingSettings,
    rng: np.random.Generator,
) -> _MixtureSample:
    """Draw from each point's corrected Gaussian in proportion to its weight, and shuffle."""
    pairs = pair_count(settings)
    counts = integration.allocate_pairs(points.weights, pairs)
    ends = 2 * np.cumsum(counts)
    draws = np.empty((2 * pairs, design.layout.size))
    offsets = np.empty(2 * pairs)
    shifts = np.zeros(len(counts))
    with progress_bar("Laplace draws", int(np.sum(counts > 0)), settings.progress) as bar:
        for index in np.flatnonzero(counts):
            mode = points.modes[index] or marginal.mode_near(
                design, prior, centre, points.log_sds[index], _POINT_TOLERANCE
            )
            assert mode is not None  # it was found before, in the same way
            gaussian = corrected_gaussian(design, prior, mode)
            shifts[index] = gaussian.distance
            rows = slice(ends[index] - 2 * counts[index], ends[index])
            draws[rows], offsets[rows] = antithetic_draws(
                prior, mode, gaussian.mean, gaussian.factor, counts[index], rng
            )
            bar.update()
    order = shuffle_pairs(draws, rng)
    log_sd_draws = np.repeat(points.log_sds, 2 * counts, axis=0)[order]
    return _MixtureSample(draws, log_sd_draws, offsets[order], float(points.weights @ shifts))


def _integration_points(
    design: Design,
    prior: JointPrior,
    maximum: marginal.Maximum,
    settings: Settings,
    rng: np.random.Generator,
) -> _SdPoints:
    """Importance-sample the log prior sds, in rounds, until enough points carry weight."""
    centre = maximum.mode
    free_count = int(prior.is_free.sum())
    if free_count == 0:
        mode = marginal.mode_near(design, prior, centre, centre.log_sd)
        return _SdPoints(centre.log_sd[None], [mode or centre], np.ones(1))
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
                mode = marginal.mode_near(design, prior, centre, log_sd, _POINT_TOLERANCE)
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
        return _SdPoints(np.tile(centre.log_sd, (2, 1)), [centre, centre], np.array([1.0, 0.0]))
    return _SdPoints(np.array(log_sds), modes, special.softmax(log_weights))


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
    free_count = max(is_proposed.sum(), 1)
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
            mode = marginal.mode_near(design, prior, maximum.mode, log_sd, _POINT_TOLERANCE)
            if mode is None:
                break
            gain = min(marginal.log_marginal(prior, mode) - maximum.value, 1)
            errors[probe] = gain - np.interp(probe, grid, gains)
            if gain < -7:
                break
    probes = sorted(errors)
    return np.interp(grid, probes, [errors[probe] for probe in probes])


def _accuracy_warnings(converged: bool, weights: Array, mean_shift: float) -> list[Note]:
    """Return warnings if the search failed, few points have weight, or the skewness is large."""
    if not converged:
        note = Note(
            "laplace-not-converged",
            "The Laplace approximation did not converge, so estimates and intervals may be wrong. "
            "The posterior is far from Gaussian, as it can be with small groups or few rows for "
            "the terms of a scale.",
            remedy=USE_NUTS,
        )
        return [note]
    notes = few_points_warnings(weights)
    if mean_shift > LARGEST_SHIFT:
        notes.append(
            Note(
                "skewed-posterior",
                "The posterior is too skewed for the Laplace approximation, so estimates may be "
                "biased and intervals misplaced: a coefficient's mean lies {shift:.1f} standard "
                "deviations from its mode.",
                {"shift": mean_shift},
                USE_NUTS,
            )
        )
    return notes


LAPLACE = Engine(
    "laplace",
    "Laplace approximation, averaged over the smoothing parameters",
    fit,
    fits_local_terms=True,
)
