"""Each row's information on its predictors, as the variance of its scores.

The observed curvature will not do in general. Its noise goes with the scores, and a test of many
coefficients adds that up: for groups in a gamma model, it would reject 30% of nulls at 5%.
"""

from dataclasses import replace

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.gaussian.information import positive_curvature
from bayes_sofr.families.likelihood import Likelihood

_SIMULATIONS = 16
# The variance of the square of a normal's score in log sigma, (z^2 - 1)^2.
_VARIANCE_OF_SQUARED_SCORE = 56
# Tails count as heavy when the kurtosis is too high by about this many standard errors.
_HEAVY_Z = 1.5


def row_information(design: Design, eta: Array, leverages: Array) -> Array:
    """Return each row's information at `eta`, with the shape (parameters, parameters, rows).

    `leverages` are what has been added to the rows' scores.
    """
    family = design.family
    weights = design.response.weights
    _, scores = design.likelihood.score(eta)
    curvature = design.likelihood.curvature(eta, scores)
    if design.likelihood.is_normal:
        curvature[0, 1] = curvature[1, 0] = 0
        curvature[1, 1] = _log_sigma_information(scores[1] + leverages[1], leverages[1], weights)
        return curvature
    # The likelihoods of classes and of Cox's model are concave, with little noise in the curvature.
    if family.kind == "categorical" or len(family.shown) < len(family.parameters):
        return curvature
    if design.response.is_censored:
        return positive_curvature(curvature, weights)
    return _expected_curvature(design, eta, curvature)


def _expected_curvature(design: Design, eta: Array, observed: Array) -> Array:
    """Return each row's mean curvature over responses that are simulated from the fit."""
    # Sorted, so that the rows' order does not decide which random numbers each one gets.
    order = np.lexsort([design.response.y, *eta])
    eta = eta[:, order]
    response = design.response.take(order)
    parameters = Likelihood(design.family, response).parameters(eta)
    total = np.zeros_like(observed)
    for y in design.family.sample((_SIMULATIONS, len(order)), seed=0, **parameters):
        likelihood = Likelihood(design.family, replace(response, y=y, bounds=None))
        total[..., order] += likelihood.curvature(eta, likelihood.score(eta)[1])
    is_finite = np.isfinite(total).all(axis=(0, 1))  # a draw may round to the edge of the support
    return np.where(is_finite, total / _SIMULATIONS, observed)


def _log_sigma_information(scores: Array, leverages: Array, weights: Array) -> Array:
    """Return each row's information on a normal's log sigma, in a form that survives heavy tails.

    Its expectation is 2 (1 - leverage). The 2 gives way to the scores' observed variance (Koenker
    1981), but not to a slight excess, which an effect on sigma would itself cause. Two thirds of
    the score are added, so that the test agrees with the likelihood ratio to one more order.
    """
    residual_shares = np.maximum(1 - leverages, 1e-6)
    variance = weights @ scores**2 / (weights @ residual_shares**2)
    slight = _HEAVY_Z * np.sqrt(_VARIANCE_OF_SQUARED_SCORE / weights.sum())
    if (excess := variance - 2) > 0:
        variance -= excess * min(slight / excess, 1) ** 6
    return variance * (residual_shares + 2 * scores / 3)
