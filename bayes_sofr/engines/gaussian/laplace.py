"""The "laplace" engine: the posterior as a mixture of Gaussians, over values of the prior sds.

The integration points are a quasi-random sample from the profiles of the log prior sds, weighted by
the Laplace approximation to their posterior. Each Gaussian is moved from its mode to its mean, to
first order in the skewness, and takes its covariance from there. The normal model with a constant
sigma needs none of that, and goes to `exact`. Classes that separate, or nearly, are too far from
Gaussian at the mode, and go to `engines.classes`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.base.runtime import progress_bar
from bayes_sofr.design.structure import Design
from bayes_sofr.design.values.response_columns import has_classes
from bayes_sofr.engines.classes.class_posterior import approximate_classes, estimate_from_path
from bayes_sofr.engines.classes.row_space import RowSpace
from bayes_sofr.engines.estimate import ApproximationDetails, Estimate
from bayes_sofr.engines.gaussian import exact, integration, marginal
from bayes_sofr.engines.gaussian.algebra import Factor, cholesky, times
from bayes_sofr.engines.gaussian.antithetic import antithetic_draws, pair_count, shuffle_pairs
from bayes_sofr.engines.gaussian.approximation_warnings import (
    USE_NUTS,
    few_points_warnings,
    small_group_warnings,
)
from bayes_sofr.engines.gaussian.information import information_matrix, skew_gradient
from bayes_sofr.engines.gaussian.mode import Mode
from bayes_sofr.engines.gaussian.sd_points import POINT_TOLERANCE, SdPoints, integration_points
from bayes_sofr.engines.interface import Engine, SamplingSettings
from bayes_sofr.engines.priors.class_contrasts import estimate_in_log_odds, in_contrasts
from bayes_sofr.engines.priors.joint_prior import JointPrior, joint_prior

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
    if has_classes(design.family):
        return _fit_classes(design, settings)
    prior = joint_prior(design.layout)
    if (ratio_mode := exact.find_posterior_mode(design, prior)) is not None:
        return exact.fit(LAPLACE.name, ratio_mode, settings)
    maximum = marginal.maximise(design, prior, settings, tolerance=1e-2)
    return _fit_around(design, prior, maximum, settings)


def _fit_classes(design: Design, settings: SamplingSettings) -> Estimate:
    """Fit a model of classes in their contrasts, by expectation propagation if they separate."""
    space = RowSpace(in_contrasts(design))
    prior = joint_prior(space.design.layout)
    found = approximate_classes(space.design, prior, settings)
    if isinstance(found, marginal.Maximum):
        estimate = _fit_around(space.design, prior, found, settings)
    else:
        estimate = estimate_from_path(LAPLACE.name, space, prior, found, settings)
    return estimate_in_log_odds(design.layout, estimate)


def _fit_around(
    design: Design, prior: JointPrior, maximum: marginal.Maximum, settings: SamplingSettings
) -> Estimate:
    """Draw from the mixture of Gaussians over the prior sds around their `maximum`."""
    rng = np.random.default_rng(settings.seed)
    points = integration_points(design, prior, maximum, settings, rng)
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
    points: SdPoints,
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
                design, prior, centre, points.log_sds[index], POINT_TOLERANCE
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
