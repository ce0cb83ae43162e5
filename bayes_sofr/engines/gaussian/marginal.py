"""The Laplace-approximate marginal likelihood (LAML) of the log standard deviations, times their
hyperpriors, and its maximum (Wood, Pya and Saefken 2016)."""

from dataclasses import dataclass

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.bordered import BorderedCovariance
from bayes_sofr.base.runtime import progress_bar
from bayes_sofr.design.structure import Design
from bayes_sofr.engines import failures
from bayes_sofr.engines.gaussian.algebra import cholesky, part, solve, squared_form, times
from bayes_sofr.engines.gaussian.information import skew_gradient, start_coefficients
from bayes_sofr.engines.gaussian.mode import MOST_STEPS, Mode, find_mode
from bayes_sofr.engines.interface import Settings
from bayes_sofr.engines.priors.joint_prior import JointPrior, log_sd_density

_MOST_STEPS = 100
_LONGEST_STEP = 2.0
_LONGEST_JUMP_DOWN, _LONGEST_JUMP_UP = 6.0, 4.0
_PROFILE_POINTS = 121
_LARGE_MODEL, _STEPS_FROM_NEAR = 100, 15


@dataclass(frozen=True, eq=False)
class Maximum:
    mode: Mode
    value: float
    steps: int
    converged: bool


def log_marginal(prior: JointPrior, mode: Mode) -> float:
    """Up to a constant."""
    return mode.objective + prior.normaliser(mode.log_sd) - mode.half_log_determinant


def derivatives(design: Design, prior: JointPrior, mode: Mode) -> tuple[Array, Array, Array]:
    """The exact gradient in log t; the Hessian, without the costly terms in which the
    information moves with the mode; and the derivative of the mode, one row for each t."""
    coefficients, covariance = mode.coefficients, mode.covariance
    slopes = -2 * np.exp(-2 * mode.log_sd)[:, None] * prior.weights
    shares = slopes / np.where(prior.is_penalised, prior.penalty(mode.log_sd), 1)
    pulls = slopes * coefficients
    movement = -times(covariance, pulls)
    gradient = (shares.sum(axis=1) - pulls @ coefficients - slopes @ covariance.diagonal()) / 2
    skew = skew_gradient(design, mode.eta, covariance)
    gradient += movement @ skew
    hessian = -pulls @ movement.T + (squared_form(covariance, slopes) - shares @ shares.T) / 2
    bending = slopes * times(covariance, skew) @ movement.T
    hessian -= bending + bending.T
    _, hyper_gradient, hyper_curvature = log_sd_density(mode.log_sd, prior.forms)
    return gradient + hyper_gradient, hessian + np.diag(hyper_curvature - 2 * gradient), movement


def profile(prior: JointPrior, mode: Mode, j: int, grid: Array) -> Array:
    """The change in the log marginal on a `grid` of log t_j, if the likelihood stays the quadratic
    that it is at `mode`. That needs one eigendecomposition, but says little of much larger t."""
    support = np.flatnonzero(prior.weights[j])
    root = np.sqrt(prior.weights[j, support]) * np.exp(-mode.log_sd[j])
    scaled = root * mode.coefficients[support]
    if isinstance(mode.covariance, BorderedCovariance) and support[0] not in mode.covariance.rest:
        # So many groups are all but independent, and a profile is only a guide.
        prior_shares, squares = root**2 * mode.covariance.diagonal()[support], scaled**2
    else:
        prior_shares, directions = np.linalg.eigh(
            root[:, None] * part(mode.covariance, support) * root
        )
        squares = (scaled @ directions) ** 2
    ratio = np.exp(-2 * (grid - mode.log_sd[j]))[:, None]
    # The floor keeps rounding in directions that the data cannot see from posing as evidence.
    data_shares = np.clip(np.abs(1 - prior_shares), 1e-13, 1)
    change = data_shares + ratio * (1 - data_shares)
    own_shares = np.minimum(root**2 / prior.penalty(mode.log_sd)[support], 1)
    determinant = np.log(1 - own_shares + ratio * own_shares).sum(axis=1)
    gain = (determinant - (np.log(change) + (ratio - 1) * squares / change).sum(axis=1)) / 2
    form = prior.forms[:, j]
    with np.errstate(over="ignore"):
        return gain + log_sd_density(grid, form)[0] - log_sd_density(mode.log_sd[j], form)[0]


def mode_near(
    design: Design, prior: JointPrior, near: Mode, log_sd: Array, tolerance: float = 1e-10
) -> Mode | None:
    """The mode at `log_sd`, started from where the quadratic at `near` puts it."""
    change = prior.penalty(log_sd) - prior.penalty(near.log_sd)
    factor = cholesky(near.information, near.precision + change)
    starts = [near.coefficients]
    if factor is not None:
        starts.insert(0, near.coefficients - solve(factor, change * near.coefficients))
    # A long search from this near is sliding towards a scale of zero, which is costly if large.
    is_large = (
        len(near.coefficients) > min(_LARGE_MODEL, len(design) / 2) and not design.family.has_cusp
    )
    for start in starts:
        mode = find_mode(
            design, prior, log_sd, start, tolerance, _STEPS_FROM_NEAR if is_large else MOST_STEPS
        )
        if mode is not None and mode.converged:
            return mode
    return None


def maximise(
    design: Design, prior: JointPrior, settings: Settings, tolerance: float = 1e-7
) -> Maximum:
    """Newton's method, with jumps along the profiles: those reach a distant optimum or one at
    t = 0 in a step, and leave local maxima. Stops when less than `tolerance` can be gained."""
    mode = first_mode(design, prior)
    search = _Search(design, prior, mode, log_marginal(prior, mode), tolerance)
    steps, converged = 0, not prior.is_free.any()
    with progress_bar("Smoothing", None, settings.progress) as bar:
        may_jump = True
        while not converged and steps < _MOST_STEPS:
            steps += 1
            bar.update()
            if may_jump and search.jump(least_gain=0.5):
                continue
            may_jump = False
            gain = search.newton_step()
            if gain < tolerance or search.is_stuck:
                may_jump = search.jump(least_gain=1e-3, one_at_a_time=True)
                converged = not may_jump
    return Maximum(search.mode, search.value, steps, converged and search.gain < 0.01)


@dataclass(eq=False)
class _Search:
    design: Design
    prior: JointPrior
    mode: Mode
    value: float
    tolerance: float
    gain: float = 0.0
    is_stuck: bool = False

    def _try(self, log_sd: Array, least_gain: float, tolerance: float) -> bool:
        log_sd = np.clip(log_sd, self.prior.lower, self.prior.upper)
        mode = mode_near(self.design, self.prior, self.mode, log_sd, tolerance)
        if mode is None or not (value := log_marginal(self.prior, mode)) > self.value + least_gain:
            return False
        self.mode, self.value = mode, value
        return True

    def jump(self, least_gain: float, one_at_a_time: bool = False) -> bool:
        """Move each t to the peak of its profile, where that promises enough."""
        moves = []
        for j in np.flatnonzero(self.prior.is_free).tolist():
            highest = min(self.prior.upper[j], self.mode.log_sd[j] + _LONGEST_JUMP_UP)
            grid = np.linspace(self.prior.lower[j], highest, _PROFILE_POINTS)
            gains = profile(self.prior, self.mode, j, grid)
            # Of points that tie, the nearest: a t far out on a plateau could not come back.
            tied = np.flatnonzero(gains >= gains.max() - 1e-3 * least_gain)
            step = grid[tied] - self.mode.log_sd[j]
            step = max(float(step[np.argmin(np.abs(step))]), -_LONGEST_JUMP_DOWN)
            if gains.max() > least_gain and (abs(step) > 0.5 or not one_at_a_time):
                moves.append(step * (np.arange(len(self.mode.log_sd)) == j))
        if not one_at_a_time and moves:
            moves = [np.sum(moves, axis=0)]
        return any(self._try(self.mode.log_sd + move, 0.0, 1e-6) for move in moves)

    def newton_step(self) -> float:
        """Take a step, and return the gain that was expected of it."""
        prior, log_sd = self.prior, self.mode.log_sd
        gradient, hessian, _ = derivatives(self.design, prior, self.mode)
        moving = np.where(gradient < 0, log_sd > prior.lower, log_sd < prior.upper)
        moving &= np.abs(gradient) > self.tolerance
        eigenvalues, vectors = np.linalg.eigh(hessian[np.ix_(moving, moving)])
        step = np.zeros(len(log_sd))
        step[moving] = vectors @ (gradient[moving] @ vectors / (np.abs(eigenvalues) + 1e-12))
        self.gain = float(gradient @ step) / 2
        if self.gain < self.tolerance:
            return self.gain
        step *= min(1, _LONGEST_STEP / np.abs(step).max())
        # Towards t = 0 the surface is c - k t^2, where Newton would creep by halves for ever.
        creeping = (gradient < 0) & (np.abs(hessian.diagonal() - 2 * gradient) < -0.2 * gradient)
        creeping &= moving & (gradient > -0.1) & (step < -0.3)
        trials = [step / 2**halvings for halvings in range(8)]
        if creeping.any():
            trials.insert(0, np.where(creeping, -4.0, step))
        accuracy = float(np.clip(1e-3 * self.gain**2, 1e-14, 1e-6))
        self.is_stuck = not any(self._try(log_sd + trial, 0.0, accuracy) for trial in trials)
        return self.gain


def first_mode(design: Design, prior: JointPrior, start: tuple[Array, Array] | None = None) -> Mode:
    """From a `start` of coefficients and log sds, and else from ever smoother ones."""
    constant = start_coefficients(design)
    starts = [(constant, prior.log_scales + shift) for shift in (-1.0, -3.0, -6.0)]
    if start is not None:
        starts.insert(0, start)
    mode = None
    for coefficients, log_sd in starts:
        log_sd = np.clip(log_sd, prior.lower, prior.upper)
        mode = find_mode(design, prior, log_sd, coefficients, 1e-6 if len(log_sd) else 1e-12)
        if mode is not None and mode.converged:
            return mode
    raise failures.no_mode(design, None if mode is None else mode.eta)
