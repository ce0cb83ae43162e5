"""The coefficients' posterior mode for given standard deviations, by Newton's method."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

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
from bayes_sofr.engines.gaussian.information import information_matrix, to_coefficients
from bayes_sofr.engines.priors.joint_prior import JointPrior

MOST_STEPS = 200
_MOST_HALVINGS = 40
# A mode on a cusp has a gradient that is not zero. The search ends when steps gain next to nothing,
# and has converged if the gradient puts each coefficient within this many sds, on average.
_LEAST_GAIN_AT_A_CUSP = 1e-3
_DISTANCE_AT_A_CUSP = 0.7


@dataclass(frozen=True, eq=False)
class Mode:
    """A Gaussian approximation with the precision `information + diag(precision)`, whose lower
    Cholesky factor is `factor`. `objective` is the penalised log-likelihood."""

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
        return invert(self.factor)

    @property
    def half_log_determinant(self) -> float:
        return float(np.log(self.factor.diagonal()).sum())

    @property
    def edf(self) -> Array:
        """The diagonal of (H + P)^-1 H."""
        return 1 - self.covariance.diagonal() * self.precision


@dataclass(frozen=True, eq=False)
class Point:
    """Some coefficients, with the penalised log-likelihood `objective` (-inf where undefined),
    each row's log-density and score, and the prior's precision."""

    coefficients: Array
    eta: Array
    log_density: Array
    score: Array
    objective: float
    precision: Array

    def gradient(self, design: Design, prior: JointPrior) -> Array:
        by_prior = self.precision * (self.coefficients - prior.location)
        return to_coefficients(design, self.score) - by_prior

    def under(self, design: Design, prior: JointPrior, penalty: Array) -> "Point":
        """The same coefficients with another penalty."""
        rows = (self.eta, self.log_density, self.score)
        return _point(design, prior, penalty, self.coefficients, *rows)


def evaluate(design: Design, prior: JointPrior, penalty: Array, coefficients: Array) -> Point:
    eta = design.predictors(coefficients)
    log_density, score = design.likelihood.score(eta)
    return _point(design, prior, penalty, coefficients, eta, log_density, score)


def _point(
    design: Design,
    prior: JointPrior,
    penalty: Array,
    coefficients: Array,
    eta: Array,
    log_density: Array,
    score: Array,
) -> Point:
    log_prior, precision = prior.kernel(coefficients, penalty)
    objective = float(design.response.weights @ log_density + log_prior)
    if not np.isfinite(objective + score.sum()):
        objective = -np.inf
    return Point(coefficients, eta, log_density, score, objective, precision)


def line_search(
    design: Design, prior: JointPrior, penalty: Array, point: Point, step: Array, gradient: Array
) -> Point | None:
    """Halve `step` until it gains enough. None means that it never does."""
    # At a cusp the gradient promises too much, and a full step can leap to and fro for ever.
    share = 0.2 if design.family.has_cusp else 1e-4
    least = point.objective - _rounding(design, point)
    for _ in range(_MOST_HALVINGS):
        trial = evaluate(design, prior, penalty, point.coefficients + step)
        if trial.objective > least + share * (gradient @ step):
            return trial
        step = step / 2
    return None


def _rounding(design: Design, point: Point) -> float:
    return 1e-12 * (abs(point.objective) + len(design))


@np.errstate(all="ignore")  # trial steps may overflow, and are then rejected
def find_mode(
    design: Design,
    prior: JointPrior,
    log_sd: Array,
    start: Array,
    tolerance: float = 1e-10,
    most_steps: int = MOST_STEPS,
) -> Mode | None:
    """Stops when the squared Newton step, in posterior sds, is below `tolerance`.

    None means that the likelihood is not finite at `start`.
    """
    family, penalty = design.family, prior.penalty(log_sd)
    point = evaluate(design, prior, penalty, start)
    if not np.isfinite(point.objective):
        return None
    enough = max(tolerance, 1e-6)
    for steps in range(most_steps + 1):
        gradient = point.gradient(design, prior)
        curvature = design.likelihood.curvature(point.eta, point.score)
        information, factor, is_concave = usable_information(
            design, curvature, point.score, point.precision
        )
        step = solve(factor, gradient)
        decrement = float(gradient @ step)
        if decrement < tolerance or steps == most_steps:
            break
        trial = line_search(design, prior, penalty, point, step, gradient)
        gain = 0.0 if trial is None else trial.objective - point.objective
        if family.has_cusp and gain < _LEAST_GAIN_AT_A_CUSP * min(decrement, 1):
            enough = _DISTANCE_AT_A_CUSP**2 * len(start)
            break
        if trial is None or (gain <= _rounding(design, point) and steps > 20):
            break  # rounding in the gradient stops all progress
        point = trial
    converged = is_concave and decrement < enough
    coefficients, eta, objective = point.coefficients, point.eta, point.objective
    return Mode(
        log_sd, coefficients, eta, objective, information, point.precision, factor, converged
    )


def usable_information(
    design: Design, curvature: Array, score: Array, precision: Array
) -> tuple[Information, Factor, bool]:
    """An information matrix, the Cholesky factor of it plus the prior's precision, and whether
    it is the observed one."""
    information = information_matrix(design, curvature)
    if (factor := cholesky(information, precision)) is not None:
        return information, factor, True
    return *_cautious_information(design, curvature, score, precision), False


def _cautious_information(
    design: Design, curvature: Array, score: Array, precision: Array
) -> tuple[Information, Factor]:
    """Far from the mode the observed information is indefinite. One block for each predictor,
    with weights no smaller than the squared scores, gives short steps uphill."""
    diagonal = np.maximum(np.abs(np.nan_to_num(np.einsum("aan->an", curvature))), score**2)
    information = information_matrix(design, np.eye(len(score))[:, :, None] * diagonal)
    size = np.nan_to_num(information.diagonal()) + 1e-300
    for ridge in (0.0, 1e-10, 1e-6, 1e-2):
        if (factor := cholesky(information, precision + ridge * size)) is not None:
            return information, factor
    nothing = information_matrix(design, np.zeros(curvature.shape))
    return information, cast(Factor, cholesky(nothing, size + precision))
