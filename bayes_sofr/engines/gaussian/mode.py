"""The coefficients' posterior mode for given prior sds, by Newton's method."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.gaussian.algebra import (
    Covariance,
    Factor,
    Information,
    cholesky,
    invert,
    solve,
)
from bayes_sofr.engines.gaussian.information import coefficient_gradient, information_matrix
from bayes_sofr.engines.priors.joint_prior import JointPrior

MAX_NEWTON_STEPS = 200
_MAX_HALVINGS = 40
# A mode on a cusp has a gradient that is not zero. The search ends when steps gain next to nothing,
# and has converged if the gradient puts each coefficient within this many sds, on average.
_MIN_GAIN_AT_A_CUSP = 1e-3
_MAX_DISTANCE_AT_A_CUSP = 0.7


@dataclass(frozen=True, eq=False)
class Mode:
    """The coefficients' posterior mode for given prior sds, and the Gaussian approximation there.

    Attributes
    ----------
    log_sd : array
        The log prior sds on which the mode is conditional.
    coefficients : array
        The mode itself.
    eta : array of shape (parameters, rows)
        The linear predictors at the mode.
    objective : float
        The penalised log-likelihood at the mode.
    information : matrix
        H, minus the Hessian of the log-likelihood in the coefficients.
    precision : array
        The diagonal of the prior precision P.
    factor : matrix
        The lower Cholesky factor of the posterior precision H + P.
    converged : bool
        Whether the search ended at a maximum.
    """

    log_sd: Array
    coefficients: Array
    eta: Array
    objective: float
    information: Information
    precision: Array
    factor: Factor
    converged: bool

    @cached_property
    def covariance(self) -> Covariance:
        """The approximate posterior covariance of the coefficients, (H + P)^-1."""
        return invert(self.factor)

    @property
    def half_log_determinant(self) -> float:
        """Half the log determinant of the posterior precision H + P."""
        return float(np.log(self.factor.diagonal()).sum())

    @property
    def edf(self) -> Array:
        """Each coefficient's effective degrees of freedom: the diagonal of (H + P)^-1 H."""
        return 1 - self.covariance.diagonal() * self.precision


@dataclass(frozen=True, eq=False)
class Iterate:
    """A vector of coefficients on the way to the mode, with the posterior evaluated there.

    Attributes
    ----------
    coefficients : array
    eta, score : arrays of shape (parameters, rows)
        The linear predictors, and the derivatives of each row's log-density in them.
    log_density : array of shape (rows,)
    objective : float
        The penalised log-likelihood, or -inf where that is undefined.
    precision : array
        The diagonal of the prior precision.
    """

    coefficients: Array
    eta: Array
    log_density: Array
    score: Array
    objective: float
    precision: Array

    def gradient(self, design: Design, prior: JointPrior) -> Array:
        """Return the gradient of the penalised log-likelihood in the coefficients."""
        shrinkage = self.precision * (self.coefficients - prior.location)
        return coefficient_gradient(design, self.score) - shrinkage

    def with_penalty(self, design: Design, prior: JointPrior, penalty: Array) -> "Iterate":
        """Return the same coefficients under another penalty, reusing their likelihood."""
        return _add_prior(
            design, prior, penalty, self.coefficients, self.eta, self.log_density, self.score
        )


def evaluate(design: Design, prior: JointPrior, penalty: Array, coefficients: Array) -> Iterate:
    """Evaluate the penalised log-likelihood, and each row's score, at these coefficients."""
    eta = design.predictors(coefficients)
    log_density, score = design.likelihood.score(eta)
    return _add_prior(design, prior, penalty, coefficients, eta, log_density, score)


def _add_prior(
    design: Design,
    prior: JointPrior,
    penalty: Array,
    coefficients: Array,
    eta: Array,
    log_density: Array,
    score: Array,
) -> Iterate:
    """Return the iterate whose objective is the given rows' log-likelihood plus the log prior."""
    log_prior, precision = prior.unnormalised_log_density(coefficients, penalty)
    objective = float(design.response.weights @ log_density + log_prior)
    if not np.isfinite(objective + score.sum()):
        objective = -np.inf
    return Iterate(coefficients, eta, log_density, score, objective, precision)


def line_search(
    design: Design, prior: JointPrior, penalty: Array, start: Iterate, step: Array, gradient: Array
) -> Iterate | None:
    """Halve `step` until it gains enough (Armijo's rule), and return the iterate that it reaches.

    Returns None if no step gains enough.
    """
    # At a cusp the gradient promises too much, and a full step can leap to and fro for ever.
    required_share = 0.2 if design.family.has_cusp else 1e-4
    baseline = start.objective - _rounding_error(design, start)
    for _ in range(_MAX_HALVINGS):
        trial = evaluate(design, prior, penalty, start.coefficients + step)
        if trial.objective > baseline + required_share * (gradient @ step):
            return trial
        step = step / 2
    return None


def _rounding_error(design: Design, iterate: Iterate) -> float:
    """Return the change in the penalised log-likelihood that rounding alone could explain."""
    return 1e-12 * (abs(iterate.objective) + len(design))


@np.errstate(all="ignore")  # trial steps may overflow, and are then rejected
def find_mode(
    design: Design,
    prior: JointPrior,
    log_sd: Array,
    start: Array,
    tolerance: float = 1e-10,
    max_steps: int = MAX_NEWTON_STEPS,
) -> Mode | None:
    """Find the coefficients' posterior mode given the log prior sds, by Newton's method.

    The search stops when the squared Newton step, in posterior sds, is below `tolerance`. One that
    fails returns a mode that has not `converged`, or None if the likelihood is not finite at
    `start`.
    """
    penalty = prior.penalty(log_sd)
    current = evaluate(design, prior, penalty, start)
    if not np.isfinite(current.objective):
        return None
    acceptable_decrement = max(tolerance, 1e-6)
    for steps in range(max_steps + 1):
        gradient = current.gradient(design, prior)
        curvature = design.likelihood.curvature(current.eta, current.score)
        newton = factored_information(design, curvature, current.score, current.precision)
        step = solve(newton.factor, gradient)
        decrement = float(gradient @ step)
        if decrement < tolerance or steps == max_steps:
            break
        trial = line_search(design, prior, penalty, current, step, gradient)
        gain = 0.0 if trial is None else trial.objective - current.objective
        if design.family.has_cusp and gain < _MIN_GAIN_AT_A_CUSP * min(decrement, 1):
            acceptable_decrement = _MAX_DISTANCE_AT_A_CUSP**2 * len(start)
            break
        if trial is None or (gain <= _rounding_error(design, current) and steps > 20):
            break  # rounding in the gradient stops all progress
        current = trial
    return Mode(
        log_sd=log_sd,
        coefficients=current.coefficients,
        eta=current.eta,
        objective=current.objective,
        information=newton.information,
        precision=current.precision,
        factor=newton.factor,
        converged=newton.is_observed and decrement < acceptable_decrement,
    )


class FactoredInformation(NamedTuple):
    """An information matrix H, with the Cholesky factor of H plus the prior precision.

    `is_observed` is False if H is a substitute for an indefinite observed information.
    """

    information: Information
    factor: Factor
    is_observed: bool


def factored_information(
    design: Design, curvature: Array, score: Array, precision: Array
) -> FactoredInformation:
    """Return the observed information and its factor, or a substitute if that is indefinite."""
    information = information_matrix(design, curvature)
    if (factor := cholesky(information, precision)) is not None:
        return FactoredInformation(information, factor, is_observed=True)
    return _substitute_information(design, curvature, score, precision)


def _substitute_information(
    design: Design, curvature: Array, score: Array, precision: Array
) -> FactoredInformation:
    """Return a positive definite substitute for the information, for use far from the mode.

    One block for each predictor, with weights no smaller than the squared scores, gives short
    steps uphill. If even a ridge does not let that be factored, only its diagonal is used.
    """
    diagonal_curvature = np.nan_to_num(np.einsum("aan->an", curvature))
    row_weights = np.maximum(np.abs(diagonal_curvature), score**2)
    information = information_matrix(design, np.eye(len(score))[:, :, None] * row_weights)
    diagonal = np.nan_to_num(information.diagonal()) + 1e-300
    for ridge in (0.0, 1e-10, 1e-6, 1e-2):
        if (factor := cholesky(information, precision + ridge * diagonal)) is not None:
            return FactoredInformation(information, factor, is_observed=False)
    zeros = information_matrix(design, np.zeros(curvature.shape))
    diagonal_factor = cast(Factor, cholesky(zeros, diagonal + precision))
    return FactoredInformation(information, diagonal_factor, is_observed=False)
