"""The log-likelihood as a quadratic in the coefficients, around a fit without some of its terms.

Around the fit without a term, the quadratic gives that term's score test. Unlike a Wald test at the
whole fit, this does not lose its power when the term separates the classes.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.bordered import Bordered
from bayes_sofr.design.structure import Design
from bayes_sofr.effects.whether.score_variances import row_information
from bayes_sofr.engines.gaussian.algebra import (
    Covariance,
    Information,
    cholesky,
    invert,
    solve,
    times,
)
from bayes_sofr.engines.gaussian.information import (
    coefficient_gradient,
    information_matrix,
    positive_curvature,
    predictor_covariance,
    start_coefficients,
)
from bayes_sofr.engines.gaussian.mode import Iterate, evaluate, factored_information
from bayes_sofr.engines.priors.joint_prior import JointPrior
from bayes_sofr.families.base import scale_parameter

# The prior precision that holds an absent term's coefficients at zero.
_PINNING_PRECISION = 1e150
_MAX_STEPS = 40
_MAX_HALVINGS = 30
# The squared Newton step, in posterior sds, that is left to the quadratic.
_SMALL_STEP = 0.05


@dataclass(frozen=True, eq=False)
class Expansion:
    """The log-likelihood g'd - d'Hd / 2, for a change d in the coefficients.

    Attributes
    ----------
    coefficients, gradient, information
        The point of expansion, and g and H there.
    location : array
        The coefficients' prior means.
    is_penalised : array
        For each coefficient, whether its prior is one that shrinks it.
    in_normal_mean : array
        For each coefficient, whether it is in the mean of a normal response. The quadratic is exact
        in those, but for a common factor on the variance of the noise.
    sum_of_squares : float
        The sum of that response's squared standardised residuals.
    row_count : float
        The number of rows, counted by their weights.
    noise_sd : float
        The standard error of the first predictor from one row.
    """

    coefficients: Array
    gradient: Array
    information: Information
    location: Array
    is_penalised: Array
    in_normal_mean: Array
    sum_of_squares: float
    row_count: float
    noise_sd: float

    def with_new_coordinates(self, roots: list[tuple[Array, Array]]) -> Self:
        """Return the quadratic in coordinates c, with b[positions] = root c for each pair given.

        The new coordinates count as penalised towards zero. They must not be group effects.
        """
        coefficients = self.coefficients.copy()
        gradient = self.gradient.copy()
        location = self.location.copy()
        is_penalised = self.is_penalised.copy()
        for positions, root in roots:
            coefficients[positions] = np.linalg.solve(root, coefficients[positions])
            gradient[positions] = gradient[positions] @ root
            location[positions] = 0
            is_penalised[positions] = True
        return replace(
            self,
            coefficients=coefficients,
            gradient=gradient,
            information=_transformed(self.information, roots),
            location=location,
            is_penalised=is_penalised,
        )


def _transformed(information: Information, roots: list[tuple[Array, Array]]) -> Information:
    """Return T'HT, where T is the identity but for each root at its positions."""
    if isinstance(information, Bordered):
        in_corner = [(np.searchsorted(information.rest, at), root) for at, root in roots]
        border = information.border.copy()
        for positions, root in in_corner:
            border[..., positions] = border[..., positions] @ root
        corner = np.asarray(_transformed(information.corner, in_corner))
        return replace(information, corner=corner, border=border)
    matrix = information.copy()
    for positions, root in roots:
        matrix[:, positions] = matrix[:, positions] @ root
        matrix[positions] = root.T @ matrix[positions]
    return matrix


def is_quadratic(design: Design) -> bool:
    """Return whether one expansion is exact everywhere: in a normal model with one sigma."""
    sigma_terms = [block.label for block in design.layout.blocks_of("sigma")]
    return design.likelihood.is_normal and sigma_terms == ["Intercept"]


@np.errstate(all="ignore")  # trial steps may overflow, and are then rejected
def expand(
    design: Design, prior: JointPrior, penalty: Array, start: Array, is_absent: Array
) -> Expansion:
    """Refit the coefficients that are not absent, under a fixed penalty, and expand there.

    Newton's method runs from the coefficients `start`. The scale's scores get the leverages added,
    as in REML, without which the scale would be too small wherever the mean is flexible.
    """
    current = evaluate(design, prior, penalty, start)
    if is_quadratic(design):
        return _expansion_at(design, prior, current, np.zeros_like(current.score))
    pins = _PINNING_PRECISION * is_absent
    if is_absent.any():
        current = _without_absent(design, prior, penalty, current, is_absent)
    for steps in range(_MAX_STEPS + 1):
        curvature = _curvature(design, current)
        newton = factored_information(design, curvature, current.score, current.precision + pins)
        leverages = np.zeros_like(current.score)
        if scale_parameter(design.family) is not None:
            leverages = _leverage_scores(design, current.eta, invert(newton.factor))
        tilt = coefficient_gradient(design, leverages)
        gradient = current.gradient(design, prior) + tilt
        step = np.where(is_absent, 0, solve(newton.factor, gradient))
        if gradient @ step < _SMALL_STEP or steps == _MAX_STEPS:
            break
        if (trial := _step_uphill(design, prior, penalty, current, step, tilt)) is None:
            break
        current = trial
    return _expansion_at(design, prior, current, leverages)


def _without_absent(
    design: Design, prior: JointPrior, penalty: Array, whole: Iterate, is_absent: Array
) -> Iterate:
    """Return a start with the absent coefficients at zero, or `whole` if no such start is possible.

    It is the best of three: the other coefficients as they are, those moved to make up for the
    absent ones, and the constant model, which suits where the absent ones separated the classes.
    """
    removed = np.where(is_absent, whole.coefficients, 0)
    precision = whole.precision + _PINNING_PRECISION * is_absent
    newton = factored_information(design, _curvature(design, whole), whole.score, precision)
    shift = np.where(is_absent, 0, solve(newton.factor, times(newton.information, removed)))
    kept = whole.coefficients - removed
    constant = np.where(is_absent, 0, start_coefficients(design))
    starts = [evaluate(design, prior, penalty, start) for start in (kept, kept + shift, constant)]
    best = max(starts, key=lambda start: start.objective)
    return best if np.isfinite(best.objective) else whole


def _step_uphill(
    design: Design, prior: JointPrior, penalty: Array, start: Iterate, step: Array, tilt: Array
) -> Iterate | None:
    """Halve `step` until the objective plus the linear term `tilt` rises. Return None if never."""
    for _ in range(_MAX_HALVINGS):
        trial = evaluate(design, prior, penalty, start.coefficients + step)
        if trial.objective + tilt @ step > start.objective:
            return trial
        step = step / 2
    return None


def _curvature(design: Design, iterate: Iterate) -> Array:
    """Return each row's curvature, without the normal's cross term, whose expectation is zero."""
    curvature = design.likelihood.curvature(iterate.eta, iterate.score)
    return curvature * np.eye(2)[:, :, None] if design.likelihood.is_normal else curvature


def _leverage_scores(design: Design, eta: Array, covariance: Covariance) -> Array:
    """Return what integrating over the first predictor adds to each row's score in the scale.

    For the normal family that is the row's leverage.
    """
    by_row = np.zeros((len(eta), *eta.shape))
    by_row[0, 0] = predictor_covariance(design, covariance)[0, 0]
    scale = scale_parameter(design.family)
    is_scale = np.array([definition is scale for definition in design.family.definitions])
    is_scale[0] = False
    scores = np.where(is_scale[:, None], design.likelihood.skew(eta, by_row) / 2, 0)
    return np.where(np.isfinite(scores), scores, 0)


def _expansion_at(design: Design, prior: JointPrior, point: Iterate, leverages: Array) -> Expansion:
    """Return the quadratic at a point, with the `leverages` added to the rows' scores."""
    weights = design.response.weights
    scores = point.score + leverages
    by_row = row_information(design, point.eta, leverages)
    information = information_matrix(design, by_row)
    if not _is_semi_definite(information):
        by_row = positive_curvature(by_row, weights)
        information = information_matrix(design, by_row)
    in_normal_mean = np.zeros(design.layout.size, dtype=bool)
    sum_of_squares = np.nan
    if design.likelihood.is_normal:
        in_normal_mean[design.layout.spans[0]] = True
        sum_of_squares = weights @ (scores[0] ** 2 / by_row[0, 0])
    return Expansion(
        coefficients=point.coefficients,
        gradient=coefficient_gradient(design, scores),
        information=information,
        location=prior.location,
        is_penalised=prior.is_penalised,
        in_normal_mean=in_normal_mean,
        sum_of_squares=float(sum_of_squares),
        row_count=float(weights.sum()),
        noise_sd=float(np.average(by_row[0, 0], weights=weights) ** -0.5),
    )


def _is_semi_definite(information: Information) -> bool:
    """Return whether a matrix has no negative eigenvalue beyond rounding."""
    return cholesky(information, 1e-8 * np.abs(information.diagonal()) + 1e-300) is not None
