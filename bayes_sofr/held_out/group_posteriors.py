"""Each row's predictive distribution had its whole group been left out, without refits.

At each of a few posterior draws of the prior sds, the coefficients are Gaussian, and `deletion`
takes a group out of them. The group also helped to choose the sds, so each draw is then weighted by
1 / p(the group's responses | the other rows, the sds). The normal model with a constant sigma is
exact given the sds. Any other likelihood is taken as quadratic around the posterior mean.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array, log_sum
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian.algebra import cholesky, solve
from bayes_sofr.engines.gaussian.conjugate import Conditional, ConjugateRegression, is_conjugate
from bayes_sofr.engines.gaussian.information import coefficient_gradient, predictor_covariance
from bayes_sofr.engines.gaussian.integration import midpoints
from bayes_sofr.engines.gaussian.marginal import mode_near
from bayes_sofr.engines.gaussian.mode import Mode, find_mode
from bayes_sofr.engines.priors.joint_prior import JointPrior
from bayes_sofr.held_out.deletion import (
    GroupBatch,
    QuadraticModel,
    delete_groups,
    deletion_operations,
    group_batches,
)
from bayes_sofr.held_out.group_levels import sole_groups_of_coefficients
from bayes_sofr.held_out.predictor_integrals import (
    GaussianPredictors,
    choose_components,
    draw_parameters,
    even_points,
    integrate_likelihood,
)
from bayes_sofr.held_out.sd_strata import has_fixed_smoothing, spread_draws
from bayes_sofr.prediction.mixture import Draws

# The draws of the prior sds. Outside the normal model each needs a search for a mode.
_NORMAL_POINTS = 32
_OTHER_POINTS = 16
# Beyond these, refits on folds are cheaper: multiplications at one point, and numbers kept for it.
_MAX_OPERATIONS = 10**9
_MAX_CELLS = 2 * 10**6
_MODE_TOLERANCE = 1e-3
# The closed form fails for a group that holds more than this share of the information on sigma.
_MAX_SHARE_OF_SIGMA = 0.8
# A likelihood counts as quadratic while the other rows' predictors move by less than this mean
# square, in units of the sd that one row would leave them.
_MAX_MEAN_SQUARED_MOVE = 0.02


class GroupPredictions(NamedTuple):
    """The predictions of all rows, each without its group.

    Attributes
    ----------
    log_densities : array of shape (rows,)
    draws : dict
        The family's parameters, by draw and row.
    has_failed : array of shape (groups,)
        True where the closed form does not hold, and the other fields mean nothing.
    effective_shares : array of shape (groups,)
        The effective share of the draws of the prior sds, which is low if the group moves those.
    """

    log_densities: Array
    draws: Draws
    has_failed: Array
    effective_shares: Array


class _Point(NamedTuple):
    """The posterior without each group, at one value of the prior sds.

    Attributes
    ----------
    means, covariances : arrays of shape (rows, predictors) and (rows, predictors, predictors)
        Of the predictors. In the normal model, mu's alone, with its variance over sigma².
    log_evidence : array of shape (groups,)
        log p(the group's responses | the other rows), up to a constant. NaN marks a failure.
    shapes, rates : arrays of shape (groups,), in the normal model
        Those of the gamma distribution of 1 / sigma².
    """

    means: Array
    covariances: Array
    log_evidence: Array
    shapes: Array | None = None
    rates: Array | None = None


def predict_without_groups(
    design: Design, estimate: Estimate, prior: JointPrior, groups: Array, draw_count: int
) -> GroupPredictions | None:
    """Return each row's prediction without its group, or None if refits must give them all."""
    batches = group_batches(design, groups)
    cells = len(design) * len(design.matrices) ** 2
    if cells > _MAX_CELLS or deletion_operations(design, batches) > _MAX_OPERATIONS:
        return None
    is_normal = is_conjugate(design, prior)
    if is_normal:
        values, point_at = _normal_points(design, estimate, prior, groups, batches)
    else:
        values, point_at = _other_points(design, estimate, prior, groups, batches)
    distinct, counts = np.unique(values.round(8), axis=0, return_counts=True)
    attempts = [point_at(value) for value in distinct]
    points = [point for point in attempts if point is not None]
    counts = counts[[point is not None for point in attempts]]
    if counts.sum() < 0.75 * len(values):
        return None

    log_evidence = np.array([point.log_evidence for point in points])
    is_missing = ~np.isfinite(log_evidence)
    has_failed = counts @ is_missing > 0.25 * counts.sum()
    log_weights = np.where(is_missing, -np.inf, np.log(counts)[:, None] - log_evidence)
    weights = special.softmax(np.where(has_failed, 0.0, log_weights), axis=0)
    effective_shares = 1 / np.sum(weights**2 / counts[:, None], axis=0) / counts.sum()
    predictors = GaussianPredictors(
        np.array([point.means for point in points]),
        np.array([point.covariances for point in points]),
        weights[:, groups],
    )
    if is_normal:
        shapes = np.array([point.shapes for point in points])
        rates = np.array([point.rates for point in points])
        log_densities, draws = _student_t(design, predictors, groups, shapes, rates, draw_count)
    else:
        log_densities = integrate_likelihood(design, predictors, design.predictors(estimate.point))
        draws = draw_parameters(design, predictors, draw_count)
    return GroupPredictions(log_densities, draws, has_failed, effective_shares)


def _normal_points(
    design: Design, estimate: Estimate, prior: JointPrior, groups: Array, batches: list[GroupBatch]
) -> tuple[Array, Callable[[Array], _Point | None]]:
    """Return draws of log(prior sd / sigma), and the function that gives the `_Point` of one."""
    regression = ConjugateRegression(design, prior)
    log_ratios = regression.log_ratios(estimate.log_sd_draws, estimate.draws[:, -1])
    if has_fixed_smoothing(estimate):
        log_ratios = np.median(log_ratios, axis=0, keepdims=True)

    def point_at(value: Array) -> _Point | None:
        conditional = regression.given(value)
        return None if conditional is None else _normal_point(conditional, groups, batches)

    return spread_draws(log_ratios, _NORMAL_POINTS), point_at


def _normal_point(
    conditional: Conditional, groups: Array, batches: list[GroupBatch]
) -> _Point | None:
    """Return the normal model without each group, given the ratios, or None if that fails.

    The posterior of 1 / sigma² is matched by a gamma distribution, from which a group takes half
    its weight off the shape, and half its share of the penalised squares off the rate.
    """
    regression = conditional.regression
    design, prior = regression.design, regression.prior
    masses = np.diff(conditional.log_sigma_cdf)
    grid = midpoints(conditional.log_sigma_edges)
    log_sigma = masses @ grid
    shape = 1 / (4 * masses @ (grid - log_sigma) ** 2) + 0.5
    rate = np.exp(special.digamma(shape) + 2 * log_sigma)

    log_sd = regression.log_sds(conditional.log_ratios, np.array([log_sigma]))[0]
    penalty = np.exp(2 * log_sigma) * (prior.linear_precision + prior.penalty(log_sd))[:-1]
    if (factor := cholesky(regression.gram, penalty)) is None:
        return None
    residuals = regression.y - design.matrices[0].times(solve(factor, regression.cross_product))
    weights = design.response.weights * regression.row_precision
    model = QuadraticModel(factor, (weights * residuals)[None], weights[None, None])
    deletion = delete_groups(design, model, batches)

    shapes = shape - np.bincount(groups, design.response.weights) / 2
    rates = rate - (np.bincount(groups, weights * residuals**2) + deletion.distances) / 2
    holds = np.minimum(shapes / shape, rates / rate) > 1 - _MAX_SHARE_OF_SIGMA
    shapes = np.where(holds, shapes, shape)
    rates = np.where(holds, rates, rate)
    log_evidence = deletion.log_determinants / 2
    log_evidence += special.gammaln(shape) - shape * np.log(rate)
    log_evidence -= special.gammaln(shapes) - shapes * np.log(rates)
    means = (design.response.y - residuals)[:, None] + deletion.shifts
    return _Point(means, deletion.covariances, np.where(holds, log_evidence, np.nan), shapes, rates)


def _student_t(
    design: Design,
    predictors: GaussianPredictors,
    groups: Array,
    shapes: Array,
    rates: Array,
    draw_count: int,
) -> tuple[Array, Draws]:
    """Return the normal model's log densities and draws, with sigma integrated out.

    `shapes` and `rates` are those of 1 / sigma², by point and group. Each point gives Student's t.
    """
    means = predictors.means[..., 0]
    relative_variances = predictors.covariances[..., 0, 0] + np.exp(2 * design.offsets[1])
    log_constants = -special.betaln(0.5, shapes)[:, groups]
    shapes, rates = shapes[:, groups], rates[:, groups]
    spreads = 2 * rates * relative_variances
    by_point = log_constants - np.log(spreads) / 2
    by_point -= (shapes + 0.5) * np.log1p((design.response.y - means) ** 2 / spreads)
    with np.errstate(divide="ignore"):  # a point may have no weight
        log_densities = log_sum((np.log(predictors.weights) + by_point).T)

    shares, quantiles = even_points(draw_count, 2)
    cells = (choose_components(predictors.weights, shares), np.arange(len(design)))
    # Gamma quantiles by Wilson and Hilferty's cube, which is close from a shape of 1 on.
    shapes = shapes[cells]
    cube_roots = 1 - 1 / (9 * shapes) + special.ndtri(quantiles)[:, None] / np.sqrt(9 * shapes)
    gammas = shapes * np.maximum(cube_roots, 0.1) ** 3
    return log_densities, {"mu": means[cells], "sigma": np.sqrt(spreads[cells] / (2 * gammas))}


def _other_points(
    design: Design, estimate: Estimate, prior: JointPrior, groups: Array, batches: list[GroupBatch]
) -> tuple[Array, Callable[[Array], _Point | None]]:
    """Return draws of the log prior sds, and the function that gives the `_Point` of one."""
    centre = find_mode(design, prior, estimate.log_sd, estimate.point, _MODE_TOLERANCE)
    owners = sole_groups_of_coefficients(design, groups)

    def point_at(log_sd: Array) -> _Point | None:
        if centre is None or not centre.converged:
            return None
        mode = mode_near(design, prior, centre, log_sd, _MODE_TOLERANCE)
        if mode is None:
            return None
        return _quadratic_point(design, prior, mode, groups, batches, owners)

    return spread_draws(estimate.log_sd_draws, _OTHER_POINTS), point_at


@np.errstate(all="ignore")  # a failed correction is detected
def _quadratic_point(
    design: Design,
    prior: JointPrior,
    mode: Mode,
    groups: Array,
    batches: list[GroupBatch],
    owners: Array,
) -> _Point | None:
    """Return the Gaussian approximation at a mode without each group, or None if it is not finite.

    Each row's gradient includes its share of the first-order correction for skewness, so that the
    Gaussian is centred at the posterior mean. `owners` is from `sole_groups_of_coefficients`.
    """
    likelihood = design.likelihood
    weights = design.response.weights
    log_density, score = likelihood.score(mode.eta)
    curvature = likelihood.curvature(mode.eta, score)
    score = score + likelihood.skew(mode.eta, predictor_covariance(design, mode.covariance)) / 2
    shrinkage = mode.precision * (mode.coefficients - prior.location)
    mean = mode.coefficients + solve(mode.factor, coefficient_gradient(design, score) - shrinkage)
    if not np.isfinite(mean).all():
        return None
    eta = design.predictors(mean)
    score_change = np.einsum("abn,bn->an", curvature, eta - mode.eta)
    log_density = log_density + np.sum((score - score_change / 2) * (eta - mode.eta), axis=0)
    model = QuadraticModel(mode.factor, (score - score_change) * weights, curvature * weights)
    deletion = delete_groups(design, model, batches)

    log_evidence = np.bincount(groups, weights * log_density)
    log_evidence += (deletion.log_determinants - deletion.distances) / 2
    # A group's own effects return to zero exactly, however far that is.
    by_owner = np.bincount(owners + 1, mode.precision * mean**2, len(log_evidence) + 1)
    holds = deletion.distances - by_owner[1:] < _MAX_MEAN_SQUARED_MOVE * weights.sum()
    log_evidence = np.where(holds, log_evidence, np.nan)
    return _Point(eta.T + deletion.shifts, deletion.covariances, log_evidence)
