"""The Laplace-approximate marginal likelihood (LAML) of the log prior sds, and its maximum.

The method is that of Wood, Pya and Saefken (2016). Here the LAML includes the hyperpriors of the
sds, so it is their approximate log posterior.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.bordered import BorderedCovariance
from bayes_sofr.base.runtime import progress_bar
from bayes_sofr.design.structure import Design
from bayes_sofr.engines import failures
from bayes_sofr.engines.gaussian.algebra import cholesky, pairwise_traces, solve, submatrix, times
from bayes_sofr.engines.gaussian.information import skew_gradient, start_coefficients
from bayes_sofr.engines.gaussian.mode import MAX_NEWTON_STEPS, Mode, find_mode
from bayes_sofr.engines.interface import Settings
from bayes_sofr.engines.priors.joint_prior import JointPrior, log_sd_density

_MAX_STEPS = 100
# These three are distances in a log prior sd.
_MAX_STEP_LENGTH = 2.0
_MAX_JUMP_DOWN = 6.0
_MAX_JUMP_UP = 4.0
_PROFILE_POINTS = 121
# A long search from a nearby mode is sliding towards a scale of zero. In a large model that is
# costly, and is cut short.
_LARGE_MODEL_COEFFICIENTS = 100
_MAX_STEPS_IN_A_LARGE_MODEL = 15


@dataclass(frozen=True, eq=False)
class Maximum:
    """The result of a search for the smoothing parameters.

    Attributes
    ----------
    mode : Mode
        The coefficients' mode at the best prior sds, which are `mode.log_sd`.
    value : float
        The log marginal likelihood there.
    steps : int
        The number of iterations.
    converged : bool
    """

    mode: Mode
    value: float
    steps: int
    converged: bool


def log_marginal(prior: JointPrior, mode: Mode) -> float:
    """Return the LAML at `mode.log_sd`, including the log hyperpriors, up to a constant."""
    return mode.objective + prior.log_sd_terms(mode.log_sd) - mode.half_log_determinant


class LamlDerivatives(NamedTuple):
    """Derivatives with respect to the log prior sds.

    Attributes
    ----------
    gradient : array of shape (sds,)
        The exact gradient of the LAML.
    hessian : array of shape (sds, sds)
        Its Hessian, without the costly terms in which the information moves with the mode.
    mode_slopes : array of shape (sds, coefficients)
        The derivatives of the coefficients' mode.
    """

    gradient: Array
    hessian: Array
    mode_slopes: Array


def derivatives(design: Design, prior: JointPrior, mode: Mode) -> LamlDerivatives:
    """Return the derivatives of the LAML, and of the mode, with respect to the log prior sds."""
    coefficients = mode.coefficients
    covariance = mode.covariance
    # Each of these has a row for every sd, and a column for every coefficient.
    penalty_slopes = -2 * np.exp(-2 * mode.log_sd)[:, None] * prior.weights
    log_slopes = penalty_slopes / np.where(prior.is_penalised, prior.penalty(mode.log_sd), 1)
    shrinkage_slopes = penalty_slopes * coefficients
    mode_slopes = -times(covariance, shrinkage_slopes)

    traces = penalty_slopes @ covariance.diagonal()
    gradient = (log_slopes.sum(axis=1) - shrinkage_slopes @ coefficients - traces) / 2
    skew = skew_gradient(design, mode.eta, covariance)
    gradient += mode_slopes @ skew

    from_determinants = pairwise_traces(covariance, penalty_slopes) - log_slopes @ log_slopes.T
    hessian = -shrinkage_slopes @ mode_slopes.T + from_determinants / 2
    from_skew = penalty_slopes * times(covariance, skew) @ mode_slopes.T
    hessian -= from_skew + from_skew.T

    _, hyper_gradient, hyper_curvature = log_sd_density(mode.log_sd, prior.forms)
    return LamlDerivatives(
        gradient + hyper_gradient, hessian + np.diag(hyper_curvature - 2 * gradient), mode_slopes
    )


def profile(prior: JointPrior, mode: Mode, sd_index: int, grid: Array) -> Array:
    """Return the approximate change in the LAML as one log prior sd moves from `mode` to `grid`.

    The log-likelihood is taken to stay the quadratic that it is at `mode`. That needs only one
    eigendecomposition, but says little about a much larger sd.
    """
    log_sd = mode.log_sd[sd_index]
    penalised = np.flatnonzero(prior.weights[sd_index])
    root = np.sqrt(prior.weights[sd_index, penalised]) * np.exp(-log_sd)
    standardised = root * mode.coefficients[penalised]
    covariance = mode.covariance
    # By direction, the share of the posterior precision that comes from this penalty.
    if isinstance(covariance, BorderedCovariance) and penalised[0] not in covariance.rest:
        # So many groups are all but independent, and a profile is only a guide.
        prior_shares = root**2 * covariance.diagonal()[penalised]
        squares = standardised**2
    else:
        standardised_covariance = root[:, None] * submatrix(covariance, penalised) * root
        prior_shares, directions = np.linalg.eigh(standardised_covariance)
        squares = (standardised @ directions) ** 2
    penalty_ratio = np.exp(-2 * (grid - log_sd))[:, None]
    # The floor keeps rounding in directions that the data cannot see from posing as evidence.
    data_shares = np.clip(np.abs(1 - prior_shares), 1e-13, 1)
    precision_ratio = data_shares + penalty_ratio * (1 - data_shares)
    # Other penalties may act on the same coefficients.
    penalty_shares = np.minimum(root**2 / prior.penalty(mode.log_sd)[penalised], 1)
    prior_determinant = np.log(1 - penalty_shares + penalty_ratio * penalty_shares).sum(axis=1)
    cost = np.log(precision_ratio) + (penalty_ratio - 1) * squares / precision_ratio
    gain = (prior_determinant - cost.sum(axis=1)) / 2
    hyperprior = prior.forms[:, sd_index]
    with np.errstate(over="ignore"):
        return gain + log_sd_density(grid, hyperprior)[0] - log_sd_density(log_sd, hyperprior)[0]


def mode_near(
    design: Design, prior: JointPrior, near: Mode, log_sd: Array, tolerance: float = 1e-10
) -> Mode | None:
    """Return the mode at `log_sd`, warm-started from the mode `near`, or None if none is found.

    The first start is where the quadratic approximation at `near` puts the new mode.
    """
    penalty_change = prior.penalty(log_sd) - prior.penalty(near.log_sd)
    factor = cholesky(near.information, near.precision + penalty_change)
    starts = [near.coefficients]
    if factor is not None:
        starts.insert(0, near.coefficients - solve(factor, penalty_change * near.coefficients))
    is_large = len(near.coefficients) > min(_LARGE_MODEL_COEFFICIENTS, len(design) / 2)
    is_cut_short = is_large and not design.family.has_cusp
    max_steps = _MAX_STEPS_IN_A_LARGE_MODEL if is_cut_short else MAX_NEWTON_STEPS
    for start in starts:
        mode = find_mode(design, prior, log_sd, start, tolerance, max_steps)
        if mode is not None and mode.converged:
            return mode
    return None


def maximise(
    design: Design,
    prior: JointPrior,
    settings: Settings,
    tolerance: float = 1e-7,
    near: Mode | None = None,
) -> Maximum:
    """Find the log prior sds that maximise the LAML, stopping when under `tolerance` can be gained.

    Newton's method alternates with jumps along the profiles. Those reach a distant optimum, or one
    at an sd of zero, in one step, and escape local maxima. A local term's multipliers stay at 1.
    The search starts from the prior sds of `near`, if that is given.
    """
    prior = prior.given_multipliers()
    mode = first_mode(design, prior, None if near is None else (near.coefficients, near.log_sd))
    search = _LamlSearch(design, prior, mode, log_marginal(prior, mode), tolerance)
    steps = 0
    converged = not prior.is_free.any()
    may_jump = True
    with progress_bar("Smoothing", None, settings.progress) as bar:
        while not converged and steps < _MAX_STEPS:
            steps += 1
            bar.update()
            if may_jump and search.jump(min_gain=0.5):
                continue
            may_jump = False
            search.newton_step()
            if search.expected_gain < tolerance or search.is_stuck:
                may_jump = search.jump(min_gain=1e-3, one_at_a_time=True)
                converged = not may_jump
    return Maximum(search.mode, search.value, steps, converged and search.expected_gain < 0.01)


@dataclass(eq=False)
class _LamlSearch:
    """The state of a search for the log prior sds that maximise the LAML.

    Attributes
    ----------
    mode, value
        The mode at the best sds so far, and the LAML there.
    tolerance : float
        The smallest gain that is worth a Newton step.
    expected_gain : float
        The gain that the last Newton step promised.
    is_stuck : bool
        Whether the last Newton step that was tried failed at every length.
    """

    design: Design
    prior: JointPrior
    mode: Mode
    value: float
    tolerance: float
    expected_gain: float = 0.0
    is_stuck: bool = False

    def _move_if_better(self, step: Array, mode_tolerance: float) -> bool:
        """Add `step` to the log prior sds if that raises the LAML, and return whether it does."""
        log_sd = np.clip(self.mode.log_sd + step, self.prior.lower, self.prior.upper)
        mode = mode_near(self.design, self.prior, self.mode, log_sd, mode_tolerance)
        if mode is None:
            return False
        value = log_marginal(self.prior, mode)
        if not value > self.value:
            return False
        self.mode = mode
        self.value = value
        return True

    def jump(self, min_gain: float, one_at_a_time: bool = False) -> bool:
        """Move each prior sd to its profile's peak if that promises `min_gain`; return success.

        All move together, or with `one_at_a_time` only the first whose move raises the LAML.
        """
        moves = []
        for sd_index in np.flatnonzero(self.prior.is_free).tolist():
            distance, gain = self._profile_peak(sd_index, tie=1e-3 * min_gain)
            if gain > min_gain and (abs(distance) > 0.5 or not one_at_a_time):
                move = np.zeros(len(self.mode.log_sd))
                move[sd_index] = distance
                moves.append(move)
        if moves and not one_at_a_time:
            moves = [np.sum(moves, axis=0)]
        return any(self._move_if_better(move, 1e-6) for move in moves)

    def _profile_peak(self, sd_index: int, tie: float) -> tuple[float, float]:
        """Return the signed distance to the peak of one log prior sd's profile, and the gain there.

        Of points within `tie` of the peak the nearest is taken, since an sd that went far out on a
        plateau could not come back.
        """
        log_sd = self.mode.log_sd[sd_index]
        highest = min(self.prior.upper[sd_index], log_sd + _MAX_JUMP_UP)
        grid = np.linspace(self.prior.lower[sd_index], highest, _PROFILE_POINTS)
        gains = profile(self.prior, self.mode, sd_index, grid)
        distances = grid[gains >= gains.max() - tie] - log_sd
        nearest = float(distances[np.argmin(np.abs(distances))])
        return max(nearest, -_MAX_JUMP_DOWN), gains.max()

    def newton_step(self) -> None:
        """Take a Newton step in the log prior sds, halving it until it raises the LAML."""
        log_sd = self.mode.log_sd
        gradient, hessian, _ = derivatives(self.design, self.prior, self.mode)
        is_moving = np.where(gradient < 0, log_sd > self.prior.lower, log_sd < self.prior.upper)
        is_moving &= np.abs(gradient) > self.tolerance
        eigenvalues, vectors = np.linalg.eigh(hessian[np.ix_(is_moving, is_moving)])
        step = np.zeros(len(log_sd))
        step[is_moving] = vectors @ (gradient[is_moving] @ vectors / (np.abs(eigenvalues) + 1e-12))
        self.expected_gain = float(gradient @ step) / 2
        if self.expected_gain < self.tolerance:
            return
        step *= min(1, _MAX_STEP_LENGTH / np.abs(step).max())
        trials = [step / 2**halvings for halvings in range(8)]
        # Towards an sd of zero the surface is c - k sd^2, where Newton would creep for ever.
        is_creeping = (gradient < 0) & (np.abs(hessian.diagonal() - 2 * gradient) < -0.2 * gradient)
        is_creeping &= is_moving & (gradient > -0.1) & (step < -0.3)
        if is_creeping.any():
            trials.insert(0, np.where(is_creeping, -4.0, step))
        mode_tolerance = float(np.clip(1e-3 * self.expected_gain**2, 1e-14, 1e-6))
        self.is_stuck = not any(self._move_if_better(trial, mode_tolerance) for trial in trials)


def first_mode(design: Design, prior: JointPrior, start: tuple[Array, Array] | None = None) -> Mode:
    """Return a mode from which to begin, trying ever smaller prior sds until a search converges.

    A `start` of (coefficients, log prior sds) is tried first. Raises `FitError` if all fail.
    """
    default_coefficients = start_coefficients(design)
    starts = [(default_coefficients, prior.log_scales + shift) for shift in (-1.0, -3.0, -6.0)]
    if start is not None:
        starts.insert(0, start)
    mode = None
    for coefficients, log_sd in starts:
        log_sd = np.clip(log_sd, prior.lower, prior.upper)
        # Without any sd to search for, this mode is the final one.
        tolerance = 1e-6 if len(log_sd) else 1e-12
        mode = find_mode(design, prior, log_sd, coefficients, tolerance)
        if mode is not None and mode.converged:
            return mode
    raise failures.no_mode(design, None if mode is None else mode.eta)
