"""What uncertain smoothing parameters mean for a fit at their estimate."""

import numpy as np
from scipy import linalg

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian import marginal
from bayes_sofr.engines.gaussian.conjugate import Regression, is_wide
from bayes_sofr.engines.gaussian.laml import ModeDetails
from bayes_sofr.engines.gaussian.mode import find_mode
from bayes_sofr.engines.prior import joint_prior

# The precision in log t of a variance of 10 for log lambda, which tames a flat LAML.
_LEAST_PRECISION = 0.4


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
    smoother = mode.covariance @ mode.information
    root = linalg.solve_triangular(mode.factor, np.eye(len(smoother)), lower=True).T
    whitened_information = root.T @ mode.information @ root
    slopes = -2 * np.exp(-2 * mode.log_sd[free])[:, None] * prior.weights[free]
    total = np.trace(smoother)
    for precision, axis in zip(precisions, axes.T, strict=True):
        shift, slope = axis @ movement[free], axis @ slopes
        if precision > 1e-9:
            total += shift @ mode.information @ shift / precision
        # The derivative of the covariance's triangular root, in its own coordinates.
        change = np.triu((root.T * slope) @ root)
        change[np.diag_indices_from(change)] /= 2
        spread = np.sum(change * (whitened_information @ change))
        total += spread / (max(precision, 0) + _LEAST_PRECISION)
    return float(min(total, 2 * np.trace(smoother) - np.sum(smoother * smoother.T)))
