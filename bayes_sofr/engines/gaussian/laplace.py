"""The posterior as a mixture of Gaussians in the coefficients, over points in log t.

The points are a quasi-random sample from the profiles of log t, weighted by the Laplace
approximation to their posterior. Each Gaussian is moved from its mode to its mean, to first order
in the skewness, and takes its covariance from there. The normal model with a constant sigma needs
none of that, and goes to `exact`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, unconverted
from bayes_sofr.base.runtime import progress_bar
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Approximation, Estimate
from bayes_sofr.engines.gaussian import approximation_warnings, exact, marginal
from bayes_sofr.engines.gaussian.algebra import Factor, cells, cholesky, times
from bayes_sofr.engines.gaussian.antithetic import antithetic_draws, pair_count, reorder
from bayes_sofr.engines.gaussian.information import information_matrix, skew_gradient
from bayes_sofr.engines.gaussian.mode import Mode
from bayes_sofr.engines.gaussian.points import (
    LEAST_EFFECTIVE_POINTS,
    MOST_ROUNDS,
    POINTS,
    Proposal,
    allocate,
    lattice,
    shuffled_pairs,
    too_few,
)
from bayes_sofr.engines.interface import Engine, Sampling, Settings
from bayes_sofr.engines.priors.joint_prior import JointPrior, joint_prior

_POINTS_FOR_ONE_SD, _MOST_LOST = 32, 24
_MOST_SDS_PROBED, _MOST_PROBES = 8, 8
# Beyond this many posterior sds, a first-order correction of the mean cannot be trusted.
LARGEST_SHIFT = 3.0
# In a predictor, as a share of a large effect.
_SMALL_MOVE = 0.15


@dataclass(frozen=True, eq=False)
class LaplaceDetails(Approximation):
    effective_points: float

    def diagnostics(self) -> dict[str, Any]:
        return {"effective_points": self.effective_points}

    def outcome(self) -> str:
        return f"{self.effective_points:.0f} effective integration points"


def fit(design: Design, settings: Sampling) -> Estimate:
    prior = joint_prior(design.layout)
    if (found := exact.summit(design, prior)) is not None:
        return exact.fit(LAPLACE.name, found, settings)
    maximum = marginal.maximise(design, prior, settings, tolerance=1e-2)
    rng = np.random.default_rng(settings.seed)
    points, starts, weights = _integration_points(design, prior, maximum, settings, rng)

    pairs = pair_count(settings)
    counts = allocate(weights, pairs)
    draws, offsets = np.empty((2 * pairs, design.layout.size)), np.empty(2 * pairs)
    shifts, ends = np.zeros(len(points)), 2 * np.cumsum(counts)
    with progress_bar("Laplace draws", int(np.sum(counts > 0)), settings.progress) as bar:
        for i in np.flatnonzero(counts):
            mode = starts[i]
            if not isinstance(mode, Mode):
                mode = marginal.mode_near(design, prior, maximum.mode, points[i], 1e-3)
            assert mode is not None  # it was found before, in the same way
            mean, factor, shifts[i] = corrected_gaussian(design, prior, mode)
            own = slice(ends[i] - 2 * counts[i], ends[i])
            draws[own], offsets[own] = antithetic_draws(prior, mode, mean, factor, counts[i], rng)
            bar.update()
    order = shuffled_pairs(pairs, rng)
    reorder(draws, order)
    log_sd_draws = np.repeat(points, 2 * counts, axis=0)[order]

    typical = typical_mode(design, prior, maximum.mode, log_sd_draws)
    effective_points = float(1 / np.sum(weights**2))
    notes = _doubts(maximum.converged, weights, float(weights @ shifts))
    notes = notes or approximation_warnings.small_groups(design, with_scales=True)
    return Estimate(
        method=LAPLACE.name,
        seed=settings.seed,
        point=draws.mean(axis=0),
        draws=draws,
        chains=settings.chains,
        log_sd=typical.log_sd,
        log_sd_draws=log_sd_draws,
        covariance=typical.covariance,
        edf=typical.edf,
        details=LaplaceDetails(not notes, offsets[order], effective_points),
        notes=tuple(notes),
    )


def typical_mode(design: Design, prior: JointPrior, near: Mode, log_sd_draws: Array) -> Mode:
    """The mode at the posterior medians of t, where edf and the prior's share are reported."""
    return marginal.mode_near(design, prior, near, np.median(log_sd_draws, axis=0), 1e-6) or near


@np.errstate(all="ignore")  # a failed correction is detected and left out
def corrected_gaussian(
    design: Design, prior: JointPrior, mode: Mode
) -> tuple[Array, Factor, float]:
    """The mean, the Cholesky factor of the precision there, and the largest distance from the
    mode in a coefficient's sds. That of a mean count does not tell of an error, as NUTS shows;
    beside a scale or classes, it goes with a bias in the groups' sd."""
    shift = times(mode.covariance, skew_gradient(design, mode.eta, mode.covariance))
    distances = np.abs(shift) / np.sqrt(mode.covariance.diagonal())
    distance = float(distances.max())
    if not np.isfinite(distance):
        return mode.coefficients, mode.factor, 2 * LARGEST_SHIFT
    mean = mode.coefficients + shift
    eta = design.predictors(mean)
    # Many groups each move an intercept a little, and the sum is right however sharp that is.
    moves = np.sqrt(np.mean((eta - mode.eta) ** 2, axis=1)) / design.layout.scales
    if design.grouping and moves.max() < _SMALL_MOVE:
        if design.family.support == "count" and not design.family.known:
            distance = float(np.max(distances[design.layout.spans[0].stop :], initial=0))
    elif distance > 2 * LARGEST_SHIFT:
        mean = mode.coefficients + shift * (2 * LARGEST_SHIFT / distance)
        eta = design.predictors(mean)
    score = design.likelihood.score(eta)[1]
    curvature = design.likelihood.curvature(eta, score)
    factor = cholesky(information_matrix(design, curvature), mode.precision)
    return mean, mode.factor if factor is None else factor, distance


def _integration_points(
    design: Design,
    prior: JointPrior,
    maximum: marginal.Maximum,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Array, list[Mode | None], Array]:
    """The points, their modes (unless those are too large to keep) and their weights."""
    centre, free = maximum.mode, int(prior.is_free.sum())
    if free == 0:
        mode = marginal.mode_near(design, prior, centre, centre.log_sd)
        return centre.log_sd[None], [mode or centre], np.ones(1)
    proposal = _proposal(design, prior, maximum)
    count = _POINTS_FOR_ONE_SD if free == 1 else POINTS
    keep = count * (3 * cells(centre.information) + centre.eta.size) < 2e7
    # A mode that is about to vanish has a singular Hessian, and with it a spurious weight.
    ceiling = maximum.value + 1
    points, modes, log_weights = [], [], []
    # More points cannot mend an approximation whose maximum is itself in doubt.
    for _ in range(MOST_ROUNDS if maximum.converged else 1):
        batch, log_density = proposal.sample(lattice(count, free, rng))
        with progress_bar("Laplace points", count, settings.progress) as bar:
            for point, log_proposal in zip(batch, log_density, strict=True):
                mode = marginal.mode_near(design, prior, centre, point, 1e-3)
                value = -np.inf if mode is None else marginal.log_marginal(prior, mode)
                value = min(value, ceiling)
                points.append(point)
                modes.append(mode if keep else None)
                log_weights.append(value - log_proposal)
                bar.update()
                # A search that finds no mode takes many times as long as one that does.
                if is_failing := np.isneginf(log_weights).sum() > max(len(points) / 2, _MOST_LOST):
                    break
        if np.isfinite(max(log_weights)):
            weights = special.softmax(log_weights)
            if 1 / np.sum(weights**2) >= 2 * LEAST_EFFECTIVE_POINTS:
                break
        if is_failing:
            break
    if not np.isfinite(max(log_weights)):
        return np.tile(centre.log_sd, (2, 1)), [centre, centre], np.array([1.0, 0.0])
    return np.array(points), modes, weights


def _proposal(design: Design, prior: JointPrior, maximum: marginal.Maximum) -> Proposal:
    centre = maximum.mode
    # Slightly wider than the profiles, which ignore the dependence between the sds.
    temper = 1 - 0.3 / np.sqrt(prior.is_free.sum())
    # Fine cells near the centre serve sharp posteriors, and coarse ones the long tails.
    offsets = 0.05 * np.sinh(np.linspace(-6.2, 6.2, 249))
    edges, masses = {}, {}
    for j in np.flatnonzero(prior.is_free).tolist():
        edges[j] = np.unique(np.clip(centre.log_sd[j] + offsets, prior.lower[j], prior.upper[j]))
        middles = (edges[j][1:] + edges[j][:-1]) / 2
        gains = marginal.profile(prior, centre, j, middles)
        # Well above the maximum the posterior falls, whatever a nearly singular quadratic says.
        above = middles > centre.log_sd[j] + 1
        fall = (middles[above] - centre.log_sd[j] - 1) / 2
        gains[above] = np.minimum.accumulate(np.minimum(gains[above] + fall, 0)) - fall
        # So it does after a first clear fall, from which only such a quadratic rises again.
        fallen = np.cumsum((middles > centre.log_sd[j]) & (gains < -2)) > 0
        gains[fallen] = np.minimum.accumulate(gains[fallen])
        if prior.is_free.sum() <= _MOST_SDS_PROBED:
            gains += _profile_errors(design, prior, maximum, j, middles, gains)
        masses[j] = special.softmax(temper * gains + np.log(np.diff(edges[j])))
    return Proposal(centre.log_sd, edges, masses)


def _profile_errors(
    design: Design, prior: JointPrior, maximum: marginal.Maximum, j: int, grid: Array, gains: Array
) -> Array:
    """The true log marginal less its profile, from a few fits down each slope. The profile holds
    the noise level fixed, and so can miss a second mode: a smoother curve with more noise."""
    centre = maximum.mode.log_sd
    errors = {centre[j]: 0.0}
    for direction in (-1, 1):
        distances = direction * (grid - centre[j])
        first = distances[(distances > 0) & (gains < -2)].min(initial=np.inf)
        for distance in first + min(first, 1.0) * np.arange(_MOST_PROBES if first < 4 else 0):
            point = centre.copy()
            point[j] = np.clip(centre[j] + direction * distance, grid[0], grid[-1])
            mode = marginal.mode_near(design, prior, maximum.mode, point, 1e-3)
            if mode is None:
                break
            gain = min(marginal.log_marginal(prior, mode) - maximum.value, 1)
            errors[point[j]] = gain - np.interp(point[j], grid, gains)
            if gain < -7:
                break
    return np.interp(grid, sorted(errors), [errors[point] for point in sorted(errors)])


def _doubts(converged: bool, weights: Array, shift: float) -> list[Note]:
    if not converged:
        text = (
            "The Laplace approximation did not converge: the posterior is far from Gaussian, as "
            'it can be with small groups or few rows for the terms of a scale. Use method="nuts".'
        )
        return [unconverted(text)]
    notes = too_few(weights)
    if shift > LARGEST_SHIFT:
        notes.append(
            unconverted(
                "The posterior is too skewed for the Laplace approximation: a mean lies "
                f'{shift:.1f} standard deviations from the mode. Use method="nuts".'
            )
        )
    return notes


_DESCRIPTION = "Laplace approximation, averaged over the smoothing parameters"
LAPLACE = Engine("laplace", _DESCRIPTION, fit)
