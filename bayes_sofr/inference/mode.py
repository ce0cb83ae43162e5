"""The coefficients' posterior mode for given standard deviations, by Newton's method."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from bayes_sofr.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.inference import likelihood
from bayes_sofr.inference.prior import JointPrior

_MOST_STEPS = 200
_MOST_HALVINGS = 40


@dataclass(frozen=True, eq=False)
class Mode:
    """A Gaussian approximation with the precision `information + diag(precision)`, whose lower
    Cholesky factor is `factor`. `objective` is the penalised log-likelihood."""

    log_sd: Array
    coefficients: Array
    eta: Array
    objective: float
    information: Array
    precision: Array
    factor: Array
    converged: bool

    @cached_property
    def covariance(self) -> Array:
        return invert(self.factor)

    @property
    def half_log_determinant(self) -> float:
        return float(np.log(self.factor.diagonal()).sum())

    @property
    def edf(self) -> Array:
        """The diagonal of (H + P)^-1 H."""
        return 1 - self.covariance.diagonal() * self.precision


def cholesky(information: Array, precision: Array) -> Array | None:
    """The lower factor of information + diag(precision), if that is positive definite."""
    matrix = information.copy()
    matrix.flat[:: len(matrix) + 1] += precision
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    return None if failed or not np.isfinite(factor.diagonal()).all() else factor


def solve(factor: Array, vector: Array) -> Array:
    return lapack.dpotrs(factor, vector, lower=True)[0]


def invert(factor: Array) -> Array:
    inverse_factor = lapack.dtrtri(factor, lower=True)[0]
    return inverse_factor.T @ inverse_factor


@np.errstate(all="ignore")  # trial steps may overflow, and are then rejected
def find_mode(
    design: Design, prior: JointPrior, log_sd: Array, start: Array, tolerance: float = 1e-10
) -> Mode | None:
    """Stops when the squared Newton step, in posterior sds, is below `tolerance`.

    None means that the likelihood is not finite at `start`.
    """
    family, response = design.family, design.response
    penalty = prior.penalty(log_sd)

    def evaluate(coefficients: Array) -> tuple[float, Array, Array, Array, Array]:
        eta = design.predictors(coefficients)
        log_density, score = family.score(response, eta)
        log_prior, precision = prior.kernel(coefficients, penalty)
        objective = float(response.weights @ log_density + log_prior)
        if not np.isfinite(objective + score.sum()):
            objective = -np.inf
        return objective, coefficients, eta, score, precision

    state = evaluate(start)
    if not np.isfinite(state[0]):
        return None
    for steps in range(_MOST_STEPS + 1):
        objective, coefficients, eta, score, precision = state
        gradient = likelihood.to_coefficients(design, score)
        gradient -= precision * (coefficients - prior.location)
        curvature = family.curvature(response, eta, score)
        information = likelihood.information(design, curvature)
        factor = cholesky(information, precision)
        is_concave = factor is not None
        if factor is None:
            information, factor = _cautious_information(design, curvature, score, precision)
        step = solve(factor, gradient)
        decrement = float(gradient @ step)
        if decrement < tolerance or steps == _MOST_STEPS:
            break
        rounding = 1e-12 * (abs(objective) + len(design))
        for _ in range(_MOST_HALVINGS):
            state = evaluate(coefficients + step)
            if state[0] > objective + 1e-4 * (gradient @ step) - rounding:
                break
            step /= 2
        else:
            break
        if state[0] <= objective + rounding and decrement < 1e-6 and steps > 20:
            break  # rounding in the gradient stops all progress
    converged = is_concave and decrement < max(tolerance, 1e-6)
    return Mode(log_sd, coefficients, eta, objective, information, precision, factor, converged)


def _cautious_information(
    design: Design, curvature: Array, score: Array, precision: Array
) -> tuple[Array, Array]:
    """Far from the mode the observed information is indefinite. One block for each predictor,
    with weights no smaller than the squared scores, gives short steps uphill."""
    diagonal = np.maximum(np.abs(np.nan_to_num(np.einsum("aan->an", curvature))), score**2)
    information = likelihood.information(design, np.eye(len(score))[:, :, None] * diagonal)
    size = np.nan_to_num(information.diagonal()) + 1e-300
    for ridge in (0.0, 1e-10, 1e-6, 1e-2):
        if (factor := cholesky(information, precision + ridge * size)) is not None:
            return information, factor
    return information, np.diag(np.sqrt(size + precision))
