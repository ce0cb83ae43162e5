"""What uncertain smoothing parameters mean for a fit at their estimate."""

import numpy as np
from scipy import linalg

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian import marginal
from bayes_sofr.engines.gaussian.algebra import dense, squared_form, times
from bayes_sofr.engines.gaussian.conjugate import Regression, is_wide
from bayes_sofr.engines.gaussian.laml import ModeDetails
from bayes_sofr.engines.gaussian.mode import find_mode
from bayes_sofr.engines.priors.joint_prior import joint_prior

# The precision in log t of a variance of 10 for log lambda, which tames a flat LAML.
_LEAST_PRECISION = 0.4
# The effect on the root needs a dense one, and is left out beside more group effects than this.
_MOST_WITH_A_ROOT = 3000


def log_sd_errors(design: Design, estimate: Estimate) -> Array:
    """The standard errors of log t from the curvature of the LAML: infinite where that is flat, as
    it is at t = 0, and zero for a fixed t."""
    assert isinstance(estimate.details, ModeDetails)
    prior = joint_prior(design.layout, True, estimate.details.shape_strength)
    mode = find_mode(design, prior, estimate.log_sd, estimate.point)
    assert mode is not None  # the likelihood is finite at the estimate
    precision = -marginal.derivatives(design, prior, mode)[1]
    is_curved = prior.is_free & (precision.diagonal() > 1e-2)
    variances = np.where(prior.is_free, np.inf, 0.0)
    variances[is_curved] = np.linalg.pinv(precision[np.ix_(is_curved, is_curved)]).diagonal()
    return np.sqrt(np.where(variances < 0, np.inf, variances))


def corrected_edf(design: Design, estimate: Estimate) -> float:
    """trace(V' H), where V' adds to (H + P)^-1 the two first-order effects of the uncertainty in
    log t: on the mode, and on the covariance's root (Wood, Pya and Saefken 2016, section 5).
    As there, it is at most trace(2 F - F F) for F = (H + P)^-1 H."""
    prior = joint_prior(design.layout)
    if isinstance(estimate.details, ModeDetails):
        prior = joint_prior(design.layout, True, estimate.details.shape_strength)
    if is_wide(design, prior) and not isinstance(estimate.details, ModeDetails):
        mode = Regression(design, prior).mode(estimate.log_sd, estimate.point[-1])
    else:
        mode = find_mode(design, prior, estimate.log_sd, estimate.point)
    assert mode is not None  # the likelihood is finite at the estimate
    _, hessian, movement = marginal.derivatives(design, prior, mode)
    free = prior.is_free
    precisions, axes = np.linalg.eigh(-hessian[np.ix_(free, free)])
    total, root = mode.edf.sum(), None
    # 2 F - F F is I - (V P)^2.
    most = len(mode.edf) - squared_form(mode.covariance, mode.precision[None]).item()
    if design.grouping is None or design.layout.size <= _MOST_WITH_A_ROOT:
        information = dense(mode.information)
        factor = np.linalg.cholesky(information + np.diag(mode.precision))
        root = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True).T
        whitened_information = root.T @ information @ root
    slopes = -2 * np.exp(-2 * mode.log_sd[free])[:, None] * prior.weights[free]
    for precision, axis in zip(precisions, axes.T, strict=True):
        shift, slope = axis @ movement[free], axis @ slopes
        if precision > 1e-9:
            total += shift @ times(mode.information, shift) / precision
        if root is None:
            continue
        # The derivative of the covariance's triangular root, in its own coordinates.
        change = np.triu((root.T * slope) @ root)
        change[np.diag_indices_from(change)] /= 2
        spread = np.sum(change * (whitened_information @ change))
        total += spread / (max(precision, 0) + _LEAST_PRECISION)
    return float(min(total, most))
