"""The exact posterior of the normal model with a constant sigma.

`conjugate` integrates out the coefficients and sigma. What is left is the density of the ratios
prior sd / sigma, which is traced along each axis and then sampled with importance weights.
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
from bayes_sofr.engines.estimate import Details, Estimate
from bayes_sofr.engines.gaussian import integration, local_scales
from bayes_sofr.engines.gaussian.algebra import cell_count
from bayes_sofr.engines.gaussian.antithetic import pair_count, shuffle_pairs
from bayes_sofr.engines.gaussian.approximation_warnings import few_points_warnings
from bayes_sofr.engines.gaussian.conjugate import Conditional, ConjugateRegression, is_conjugate
from bayes_sofr.engines.gaussian.mode import Mode
from bayes_sofr.engines.interface import Method, SamplingSettings
from bayes_sofr.engines.priors.joint_prior import JointPrior, joint_prior

# Above this, the residual sum of squares is lost in the rounding of X'X.
_MAX_LOG_RATIO = 14.0
# Distances below the best log density: within the first a point is near the peak, and beyond the
# second it has no mass to speak of.
_NEAR_THE_PEAK = 3
_NEGLIGIBLE_LOG_DENSITY = 9.0
_MAX_SWEEPS = 6
_MAX_BISECTIONS = 8
# The limits of exact leave-one-out: on rows x draws, and on rows x coefficients^2.
_MAX_LOO_CELLS = 10**7
_MAX_LOO_OPERATIONS = 10**9


@dataclass(frozen=True, eq=False)
class ExactDetails(Details):
    """The details of an exact normal fit: the effective sample size of its integration points."""

    effective_points: float

    def diagnostics(self) -> Mapping[str, float]:
        """Return the effective number of integration points, for `fit.diagnostics`."""
        return {"effective_points": self.effective_points}

    def outcome(self) -> str:
        """Return the summary's line on the accuracy of the integration."""
        return (
            f"exact given the smoothing parameters, with {self.effective_points:.0f} effective "
            "integration points"
        )


class _AxisSlice(NamedTuple):
    """The log posterior density at ascending values of one log ratio, with the others held."""

    log_ratios: Array
    log_densities: Array


@dataclass(frozen=True, eq=False)
class PosteriorMode:
    """The posterior mode of the ratios prior sd / sigma, in a conjugate normal model.

    Attributes
    ----------
    best : Conditional
        The posterior of the coefficients and sigma, given the ratios at their mode.
    slices : dict
        By a ratio's position, the log density along its axis. Multipliers have none, and are 1.
    """

    best: Conditional
    slices: dict[int, _AxisSlice]

    @property
    def log_sigma(self) -> float:
        """The posterior median of log sigma at these ratios."""
        return float(self.best.log_sigmas(np.array([0.5]))[0])

    def mode(self) -> Mode | None:
        """Return the coefficients' Gaussian at these ratios and sigma's posterior median."""
        regression = self.best.regression
        log_sd = regression.log_sds(self.best.log_ratios, np.array([self.log_sigma]))[0]
        return regression.mode(log_sd, self.log_sigma)


def find_posterior_mode(design: Design, prior: JointPrior) -> PosteriorMode | None:
    """Find the posterior mode of the ratios prior sd / sigma, by coordinate ascent.

    Returns None if the model is not conjugate, or if its noise is lost in the rounding of the sums
    of squares.
    """
    if not is_conjugate(design, prior):
        return None
    regression = ConjugateRegression(design, prior)
    if (best := regression.given(np.zeros(prior.is_free.sum()))) is None:
        return None
    axes = np.flatnonzero(~prior.is_multiplier[prior.is_free]).tolist()
    ratio_count = len(axes)
    lowest = (prior.lower - prior.log_scales)[prior.is_free]
    for sweep in range(_MAX_SWEEPS):
        previous_best = best
        # One scan of the whole axis finds a second mode: a rougher curve with less noise.
        to_the_top = sweep == 0 and ratio_count <= 3
        slices = {}
        for axis in axes:
            search = _AxisSearch(best, axis)
            search.scan(lowest[axis], to_the_top)
            slices[axis] = search.refined_slice()
            best = search.best
        if ratio_count == 1 or best.log_marginal < previous_best.log_marginal + 0.2:
            break
    median_log_sigma = best.log_sigmas(np.array([0.5]))[0]
    noise_squares = np.exp(2 * median_log_sigma + np.log(regression.total_weight))
    if noise_squares < 1e-11 * regression.sum_of_squares or not np.isfinite(best.log_marginal):
        return None
    return PosteriorMode(best, slices)


class _AxisSearch:
    """A search along one log ratio, which keeps the `best` point and every density it has seen."""

    def __init__(self, start: Conditional, axis: int) -> None:
        self.best = start
        self._origin = start.log_ratios
        self._axis = axis
        self._log_densities = {float(start.log_ratios[axis]): start.log_marginal}

    def _visit(self, log_ratio: float) -> float:
        """Evaluate, record and return the log density at this value of the log ratio."""
        log_ratios = self._origin.copy()
        log_ratios[self._axis] = log_ratio
        conditional = self.best.regression.given(log_ratios)
        if conditional is not None and conditional.log_marginal > self.best.log_marginal:
            self.best = conditional
        log_density = -np.inf if conditional is None else conditional.log_marginal
        self._log_densities[log_ratio] = log_density
        return log_density

    def scan(self, lowest: float, to_the_top: bool) -> None:
        """Step up from the start, and then down to `lowest`, until the density is negligible.

        With `to_the_top`, the upward scan goes on for as long as the density can be computed.
        """
        for direction, end in ((1, _MAX_LOG_RATIO), (-1, lowest)):
            log_ratio = float(self._origin[self._axis])
            stride = 1.0
            while direction * (end - log_ratio) > 0:
                log_ratio = float(np.clip(log_ratio + direction * stride, lowest, _MAX_LOG_RATIO))
                log_density = self._visit(log_ratio)
                peak = self.best.log_marginal
                goes_on_regardless = to_the_top and direction == 1 and log_density > -np.inf
                if log_density < peak - _NEGLIGIBLE_LOG_DENSITY and not goes_on_regardless:
                    break
                stride = 1.0 if log_density > peak - _NEAR_THE_PEAK else 1.6

    def refined_slice(self) -> _AxisSlice:
        """Bisect the steep intervals near the peak, and return the log density along the axis."""
        for _ in range(_MAX_BISECTIONS):
            grid, values = np.array(sorted(self._log_densities.items())).T
            peak = self.best.log_marginal
            values = np.maximum(values, peak - 50)
            is_near_peak = np.maximum(values[1:], values[:-1]) > peak - _NEAR_THE_PEAK
            is_coarse = is_near_peak & (np.abs(np.diff(values)) > 2)
            if not is_coarse.any():
                break
            for log_ratio in integration.midpoints(grid)[is_coarse]:
                self._visit(float(log_ratio))
        return _AxisSlice(grid, values)


class _RatioPoints(NamedTuple):
    """Integration points: their log ratios by row, their posteriors, and their normalised weights.

    A posterior is None if it could not be computed, or was too large to keep.
    """

    log_ratios: Array
    conditionals: list[Conditional | None]
    weights: Array


def fit(method: Method, ratio_mode: PosteriorMode, settings: SamplingSettings) -> Estimate:
    """Draw from the posterior of a conjugate normal model, importance-sampling only the ratios."""
    regression = ratio_mode.best.regression
    rng = np.random.default_rng(settings.seed)
    points = _integration_points(ratio_mode, settings, rng)
    draws, log_sd_draws = _draw_from_mixture(regression, points, pair_count(settings), rng)
    typical = typical_mode(regression, draws, log_sd_draws) or ratio_mode.mode()
    assert typical is not None
    notes = few_points_warnings(points.weights)
    details = ExactDetails(not notes, integration.effective_count(points.weights))
    log_sigma_draws = draws[:, -1]
    if log_sigma_draws.var() > 1 and regression.total_weight > 10:
        notes.append(
            Note(
                "sigma-only-bounded",
                "The coefficients can reproduce every row, and the data do not tell fine detail "
                "from noise. They set only an upper limit on sigma. Predictive intervals allow for "
                "both.",
                category=None,
            )
        )
    return Estimate(
        method=method,
        seed=settings.seed,
        point=draws.mean(axis=0),
        draws=draws,
        chains=settings.chains,
        log_sd=typical.log_sd,
        log_sd_draws=log_sd_draws,
        covariance=typical.covariance,
        edf=typical.edf,
        details=details,
        notes=tuple(notes),
    )


def _draw_from_mixture(
    regression: ConjugateRegression, points: _RatioPoints, pairs: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return shuffled draws of the coefficients and log prior sds, from each point by weight."""
    counts = integration.allocate_pairs(points.weights, pairs)
    # Sigma is drawn by stratified quantiles, which are dealt out among the points.
    probabilities = np.split((rng.permutation(pairs) + 0.5) / pairs, np.cumsum(counts))
    ends = 2 * np.cumsum(counts)
    draws = np.empty((2 * pairs, regression.design.layout.size))
    log_sds = []
    for index in np.flatnonzero(counts):
        log_ratios = points.log_ratios[index]
        conditional = points.conditionals[index] or regression.given(log_ratios)
        assert conditional is not None  # it was computed before, in the same way
        log_sigma = conditional.log_sigmas(probabilities[index])
        draws[ends[index] - 2 * counts[index] : ends[index]] = conditional.draws(log_sigma, rng)
        log_sds.append(regression.log_sds(log_ratios, np.repeat(log_sigma, 2)))
    order = shuffle_pairs(draws, rng)
    return draws, np.concatenate(log_sds)[order]


def typical_mode(regression: ConjugateRegression, draws: Array, log_sd_draws: Array) -> Mode | None:
    """Return the coefficients' Gaussian at the posterior medians of the prior sds and of sigma."""
    return regression.mode(np.median(log_sd_draws, axis=0), float(np.median(draws[:, -1])))


def _integration_points(
    ratio_mode: PosteriorMode, settings: SamplingSettings, rng: np.random.Generator
) -> _RatioPoints:
    """Importance-sample the log ratios, in rounds, until enough points carry weight."""
    best = ratio_mode.best
    if not ratio_mode.slices:
        return _RatioPoints(best.log_ratios[None], [best], np.ones(1))
    proposal = _proposal(ratio_mode)
    local = _local_proposal(ratio_mode, rng)
    count = local_scales.POINTS_PER_ROUND if local else integration.POINTS_PER_ROUND
    enough = local_scales.ENOUGH_EFFECTIVE_POINTS if local else count / 2
    keeps_conditionals = count * cell_count(best.regression.gram) < integration.MAX_KEPT_CELLS
    points = []
    conditionals = []
    log_weights = []
    for _ in range(integration.MAX_ROUNDS):
        batch, log_proposals = proposal.sample(count, rng)
        if local:
            log_sigma = np.repeat(ratio_mode.log_sigma, count)
            log_sds = best.regression.log_sds(batch, log_sigma)
            log_proposals += local.fill(log_sds)
            batch = best.regression.log_ratios(log_sds, log_sigma)
        with progress_bar("Laplace points", count, settings.progress) as bar:
            for log_ratios, log_proposal in zip(batch, log_proposals, strict=True):
                conditional = best.regression.given(log_ratios)
                log_density = -np.inf if conditional is None else conditional.log_marginal
                points.append(log_ratios)
                conditionals.append(conditional if keeps_conditionals else None)
                log_weights.append(log_density - log_proposal)
                bar.update()
        weights = special.softmax(log_weights)
        if integration.effective_count(weights) >= enough:
            break
    return _RatioPoints(np.array(points), conditionals, weights)


def _local_proposal(
    ratio_mode: PosteriorMode, rng: np.random.Generator
) -> local_scales.LocalScaleProposal | None:
    """Return the proposal for the prior sds of the model's local terms, or None if it has none."""
    regression = ratio_mode.best.regression
    layout = regression.design.layout
    if not layout.local_functions:
        return None
    mode = ratio_mode.mode()
    assert mode is not None  # the same matrix was factorised at these ratios
    return local_scales.LocalScaleProposal(layout, regression.prior, mode, rng)


def _proposal(ratio_mode: PosteriorMode) -> integration.Proposal:
    """Return an importance proposal for the log ratios, from their density along each axis.

    It leaves out those of local terms.
    """
    regression = ratio_mode.best.regression
    is_local = regression.design.layout.is_local_sd[regression.prior.is_free]
    ratio_count = len(ratio_mode.slices)
    # Wider than the slices, which ignore the dependence between the ratios.
    tempering = 1.0 if ratio_count == 1 else 1 - 0.45 / np.sqrt(ratio_count)
    edges = {}
    masses = {}
    for axis, (grid, log_densities) in ratio_mode.slices.items():
        if is_local[axis]:
            continue
        positions = np.linspace(0, len(grid) - 1, 8 * len(grid))
        edges[axis] = np.unique(np.interp(positions, range(len(grid)), grid).round(9))
        in_bins = np.interp(integration.midpoints(edges[axis]), grid, log_densities)
        masses[axis] = special.softmax(tempering * in_bins + np.log(np.diff(edges[axis])))
    return integration.Proposal(ratio_mode.best.log_ratios, edges, masses)


def has_exact_loo(design: Design, estimate: Estimate) -> bool:
    """Return whether leave-one-out can integrate out the coefficients exactly, at a modest cost."""
    return (
        isinstance(estimate.details, ExactDetails)
        and bool((design.response.weights >= 1).all() and joint_prior(design.layout).is_free.any())
        and len(design) * len(estimate.draws) <= _MAX_LOO_CELLS
        and len(design) * design.layout.size**2 <= _MAX_LOO_OPERATIONS
    )


def exact_loo_parameters(design: Design, estimate: Estimate) -> dict[str, Array] | None:
    """Return each response's normal leave-one-out distribution, given a draw's prior sds and sigma.

    The result holds "mu" and "sigma", of shape (draws, rows). Importance sampling then has only the
    few sds to reweight, and stays reliable however many coefficients there are. Returns None where
    this does not apply, or would cost too much.
    """
    if not has_exact_loo(design, estimate):
        return None
    prior = joint_prior(design.layout)
    regression = ConjugateRegression(design, prior)
    columns = design.matrices[0].times(np.eye(design.layout.size - 1)).T
    log_sigma = estimate.draws[:, -1]
    log_ratios = regression.log_ratios(estimate.log_sd_draws, log_sigma)
    # The draws of one integration point share their ratios, and so one factorisation.
    _, first_draws, point_of_draw = np.unique(
        log_ratios.round(8), axis=0, return_index=True, return_inverse=True
    )
    mean, sd = np.empty((2, len(log_sigma), len(design)))
    for point, first_draw in enumerate(first_draws):
        if (conditional := regression.given(log_ratios[first_draw])) is None:
            return None
        at_point = point_of_draw.ravel() == point
        mean[at_point], sd[at_point] = conditional.loo_mean_and_sd(columns, log_sigma[at_point])
    return {"mu": mean, "sigma": sd}
