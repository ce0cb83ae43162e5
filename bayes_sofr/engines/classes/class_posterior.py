"""The approximate posterior of a model of classes: Laplace's if that holds, and otherwise EP's."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.base.runtime import random_stream
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.classes.propagation import Propagation, gaussian_given_sites
from bayes_sofr.engines.classes.row_space import RowSpace
from bayes_sofr.engines.classes.scale_path import ScalePath, scale_path
from bayes_sofr.engines.estimate import Details, Estimate
from bayes_sofr.engines.gaussian import integration, marginal
from bayes_sofr.engines.gaussian.antithetic import antithetic_draws, pair_count, shuffle_pairs
from bayes_sofr.engines.gaussian.approximation_warnings import USE_NUTS
from bayes_sofr.engines.gaussian.information import predictor_covariance
from bayes_sofr.engines.gaussian.mode import Mode, find_mode
from bayes_sofr.engines.interface import SamplingSettings, Settings
from bayes_sofr.engines.priors.joint_prior import JointPrior, joint_prior

# The logistic function is far from quadratic over more than about one unit of log-odds.
_MAX_PREDICTOR_VARIANCE = 1.0
# Features with a thousandth of the curves' variation can act at this log prior sd.
_LARGE_LOG_SD = 8.0
_MAX_STEPS_TO_FAR_MODE = 30


@dataclass(frozen=True, eq=False)
class PropagationDetails(Details):
    """The details of a "laplace" fit by EP: the effective number of its nodes of the scale."""

    effective_points: float

    def diagnostics(self) -> Mapping[str, float]:
        """Return the effective number of integration points, for `fit.diagnostics`."""
        return {"effective_points": self.effective_points}

    def outcome(self) -> str:
        """Return the summary's line on the method and its convergence."""
        return f"by expectation propagation, as the classes (nearly) separate; {super().outcome()}"


def approximate_classes(
    design: Design, prior: JointPrior, settings: Settings
) -> marginal.Maximum | ScalePath:
    """Return the maximum of Laplace's approximation if that holds, and otherwise EP's path.

    The design is in contrasts. Laplace's method is kept for many groups, which make EP slow.
    """
    if not design.layout.is_separable:
        maximum = _best_maximum(design, prior, settings)
        if design.grouping:
            return maximum
        is_sound = maximum.converged and _has_sound_profiles(prior, maximum.mode)
        if is_sound and _is_nearly_gaussian(design, maximum.mode):
            return maximum
    return scale_path(design, prior, settings, random_stream(settings.seed, "propagation"))


def _best_maximum(design: Design, prior: JointPrior, settings: Settings) -> marginal.Maximum:
    """Return the better maximum of Laplace's approximation: from the usual start, or a large sd.

    Classes may differ only in slight features of their curves, beside large ones that say nothing.
    The usual search then ends at no effect, as a deep valley lies between.
    """
    maximum = marginal.maximise(design, prior, settings, tolerance=1e-2)
    log_sd = maximum.mode.log_sd.copy()
    for block in design.layout.blocks:
        if block.term.curve_margin:
            log_sd[block.sds] = prior.log_scales[block.sds] + _LARGE_LOG_SD
    log_sd = np.where(prior.is_free & ~prior.is_multiplier, log_sd, maximum.mode.log_sd)
    if np.array_equal(log_sd, maximum.mode.log_sd):
        return maximum
    far = find_mode(design, prior, log_sd, maximum.mode.coefficients, 1e-3, _MAX_STEPS_TO_FAR_MODE)
    if far is None or not far.converged:
        return maximum
    other = marginal.maximise(design, prior, settings, tolerance=1e-2, near=far)
    return other if other.converged and other.value > maximum.value + 1 else maximum


def _has_sound_profiles(prior: JointPrior, mode: Mode) -> bool:
    """Return whether the quadratic at the best mode agrees that no smaller prior sd is better.

    Where most rows are classified surely it is too flat to see what they would lose. The
    integration points, which follow it, would then all lie where there is no effect.
    """
    prior = prior.given_multipliers()
    for sd_index in np.flatnonzero(prior.is_free).tolist():
        grid = np.linspace(prior.lower[sd_index], mode.log_sd[sd_index], 50)
        if marginal.profile(prior, mode, sd_index, grid).max() > 1:
            return False
    return True


def _is_nearly_gaussian(design: Design, mode: Mode) -> bool:
    """Return whether the predictors' posterior variance is small where the likelihood is curved.

    It is averaged over the rows and the predictors' directions, with their leverages as weights.
    """
    _, score = design.likelihood.score(mode.eta)
    curvature = design.likelihood.curvature(mode.eta, score) * design.response.weights
    covariance = predictor_covariance(design, mode.covariance).T
    leverages = curvature.T @ covariance
    weighted_variance = np.einsum("nab,nba->", leverages, covariance)
    return bool(weighted_variance < _MAX_PREDICTOR_VARIANCE * np.einsum("naa->", leverages))


def estimate_from_path(
    method: str, space: RowSpace, prior: JointPrior, path: ScalePath, settings: SamplingSettings
) -> Estimate:
    """Return the estimate whose draws come from EP's Gaussians, in proportion to their weights."""
    design = space.design
    rng = np.random.default_rng(settings.seed)
    pairs = pair_count(settings)
    draws: list[Array] = []
    log_sds = []
    for node, count in zip(
        path.nodes, integration.allocate_pairs(path.weights, pairs), strict=True
    ):
        # A node takes its share of the deviations, each of which costs a factorisation.
        parts = int(np.ceil(len(path.deviations) * count / pairs))
        for part in np.array_split(np.arange(count), parts) if count else ():
            deviation = path.deviations[len(draws) % len(path.deviations)]
            gaussian = node.gaussian
            if deviation.any():
                log_sd = gaussian.log_sd + deviation
                mean = gaussian.coefficients
                gaussian = gaussian_given_sites(design, prior, log_sd, node.sites, mean)
            draws.append(_draws_from(prior, gaussian, len(part), rng))
            log_sds.append(np.tile(gaussian.log_sd, (2 * len(part), 1)))
    all_draws = np.concatenate(draws)
    order = shuffle_pairs(all_draws, rng)
    typical = path.median.gaussian
    estimate = Estimate(
        method=method,
        seed=settings.seed,
        point=all_draws.mean(axis=0),
        draws=all_draws,
        chains=settings.chains,
        log_sd=typical.log_sd,
        log_sd_draws=np.concatenate(log_sds)[order],
        covariance=typical.covariance,
        edf=typical.edf,
        details=PropagationDetails(path.converged, integration.effective_count(path.weights)),
        notes=() if path.converged else (_not_converged_warning(),),
        cavities=path.cavities(),
    )
    return space.whole_estimate(estimate)


def draws_given_sds(design: Design, log_sd: Array, pairs: int, rng: np.random.Generator) -> Array:
    """Return EP's draws of the coefficients of a design in contrasts, at these prior sds."""
    space = RowSpace(design)
    prior = joint_prior(space.design.layout)
    gaussian = Propagation(space.design, prior, rng).run(log_sd).gaussian
    return space.whole_draws(_draws_from(prior, gaussian, pairs, rng), log_sd, rng, are_paired=True)


def _draws_from(prior: JointPrior, gaussian: Mode, pairs: int, rng: np.random.Generator) -> Array:
    """Return antithetic pairs of draws from one of EP's Gaussians."""
    return antithetic_draws(prior, gaussian, gaussian.coefficients, gaussian.factor, pairs, rng)[0]


def _not_converged_warning() -> Note:
    """Return the warning that EP's sites did not settle."""
    return Note(
        "propagation-not-converged",
        "The approximation for classes that separate (expectation propagation) did not converge, "
        "so probabilities and intervals may be wrong.",
        remedy=USE_NUTS,
    )
