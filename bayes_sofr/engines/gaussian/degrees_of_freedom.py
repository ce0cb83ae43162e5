"""The uncertainty of estimated smoothing parameters: their standard errors, and the edf for AIC."""

import numpy as np
from scipy import linalg

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian import marginal
from bayes_sofr.engines.gaussian.algebra import pairwise_traces, times, to_dense
from bayes_sofr.engines.gaussian.conjugate import ConjugateRegression, is_wide
from bayes_sofr.engines.gaussian.laml import ModeDetails
from bayes_sofr.engines.gaussian.mode import Mode, find_mode
from bayes_sofr.engines.priors.class_contrasts import estimate_in_contrasts, in_contrasts
from bayes_sofr.engines.priors.joint_prior import JointPrior, joint_prior

# The precision of a log prior sd whose log lambda has a variance of 10. It tames a flat LAML.
_MIN_PRECISION = 0.4
# The effect on the covariance's root needs a dense one, and is left out beside more group effects.
_MAX_DENSE_COEFFICIENTS = 3000


def log_sd_errors(design: Design, estimate: Estimate) -> Array:
    """Return the standard errors of the log prior sds, from the curvature of the LAML.

    An error is infinite where the LAML is flat, as it is at an sd of zero, and zero for a fixed sd.
    """
    assert isinstance(estimate.details, ModeDetails)
    prior, mode = _prior_and_mode(design, estimate)
    precision = -marginal.derivatives(design, prior, mode).hessian
    is_curved = prior.is_free & (precision.diagonal() > 1e-2)
    variances = np.where(prior.is_free, np.inf, 0.0)
    variances[is_curved] = np.linalg.pinv(precision[np.ix_(is_curved, is_curved)]).diagonal()
    return np.sqrt(np.where(variances < 0, np.inf, variances))


def corrected_edf(design: Design, estimate: Estimate) -> float:
    """Return the effective degrees of freedom, corrected for uncertain smoothing parameters.

    This is trace(V H), where V adds to (H + P)^-1 the two first-order effects of the uncertainty in
    the log prior sds: on the mode, and on the covariance's root (Wood, Pya and Saefken 2016,
    section 5). As there, it is at most trace(2 F - F F) for F = (H + P)^-1 H.

    Where classes separate, the mode says nothing of the posterior, and no correction is made.
    """
    if estimate.cavities is not None:
        return float(np.sum(np.asarray(estimate.edf)))
    if not isinstance(estimate.details, ModeDetails):
        design, estimate = in_contrasts(design), estimate_in_contrasts(design.layout, estimate)
    prior, mode = _prior_and_mode(design, estimate)
    derivatives = marginal.derivatives(design, prior, mode)
    is_free = prior.is_free
    precisions, axes = np.linalg.eigh(-derivatives.hessian[np.ix_(is_free, is_free)])
    penalty_slopes = -2 * np.exp(-2 * mode.log_sd[is_free])[:, None] * prior.weights[is_free]
    can_be_dense = design.grouping is None or design.layout.size <= _MAX_DENSE_COEFFICIENTS
    root = _CovarianceRoot(mode) if can_be_dense else None

    edf = mode.edf.sum()
    # Along these axes the log prior sds are independent, so their effects add up.
    for precision, axis in zip(precisions, axes.T, strict=True):
        if precision > 1e-9:
            shift = axis @ derivatives.mode_slopes[is_free]
            edf += shift @ times(mode.information, shift) / precision
        if root is not None:
            edf += root.added_edf(axis @ penalty_slopes) / (max(precision, 0) + _MIN_PRECISION)
    # 2 F - F F is I - ((H + P)^-1 P)^2.
    upper_bound = len(mode.edf) - pairwise_traces(mode.covariance, mode.precision[None]).item()
    return float(min(edf, upper_bound))


def _prior_and_mode(design: Design, estimate: Estimate) -> tuple[JointPrior, Mode]:
    """Rebuild the prior that a fit used, and the mode at its estimate of the prior sds."""
    if isinstance(estimate.details, ModeDetails):
        strength = estimate.details.shape_strength
        prior = joint_prior(design.layout, flat=True, shape_strength=strength)
        mode = find_mode(design, prior, estimate.log_sd, estimate.point)
    else:
        prior = joint_prior(design.layout).given_multipliers(estimate.log_sd)
        if is_wide(design, prior):
            mode = ConjugateRegression(design, prior).mode(estimate.log_sd, estimate.point[-1])
        else:
            mode = find_mode(design, prior, estimate.log_sd, estimate.point)
    assert mode is not None  # the likelihood is finite at the estimate
    return prior, mode


class _CovarianceRoot:
    """The upper triangular R for which R R' is the posterior covariance (H + P)^-1 at a mode."""

    def __init__(self, mode: Mode) -> None:
        information = to_dense(mode.information)
        factor = np.linalg.cholesky(information + np.diag(mode.precision))
        self._root = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True).T
        self._whitened_information = self._root.T @ information @ self._root

    def added_edf(self, penalty_slope: Array) -> float:
        """Return trace(D' H D), where D is R's derivative as P's diagonal moves by this slope.

        It is the edf that a unit of variance in that direction adds through the root.
        """
        # R^-1 D, up to its sign.
        change = np.triu((self._root.T * penalty_slope) @ self._root)
        change[np.diag_indices_from(change)] /= 2
        return float(np.sum(change * (self._whitened_information @ change)))
