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

_SIMULATIONS = 64
_ROWS_AT_ONCE = 50_000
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
    # These likelihoods are concave, and their curvature depends little on the response, if at all.
    has_baseline = len(family.shown) < len(family.parameters)
    is_simple_count = family.kind == "discrete" and len(eta) == 1 and family.has_default_links
    if family.kind == "categorical" or has_baseline or is_simple_count:
        return curvature
    # Censoring cannot be simulated, and draws by quadrature would take too long.
    if design.response.is_censored or (family.has_costly_cdf and family.kind == "continuous"):
        return positive_curvature(curvature, weights)
    return _simulated_information(design, eta)


def _simulated_information(design: Design, eta: Array) -> Array:
    """Return the mean outer product of each row's scores, over responses simulated from the fit."""
    family = design.family
    # Sorted, so that the rows' order does not decide which random numbers each one gets.
    order = np.lexsort([design.response.y, *eta])
    # A group has only its own few rows over which the simulation's noise averages out.
    has_groups = any(block.term.is_group for block in design.layout.blocks)
    count = _SIMULATIONS if has_groups else min(_ROWS_AT_ONCE // len(order) + 2, _SIMULATIONS)
    rng = np.random.default_rng(0)
    information = np.empty((len(eta), *eta.shape))
    for rows in np.array_split(order, count * len(order) // _ROWS_AT_ONCE + 1):
        repeated = rows.repeat(count)
        response = design.response.take(repeated)
        parameters = Likelihood(family, response).parameters(eta[:, repeated])
        response = replace(response, y=family.sample(None, seed=rng, **parameters), bounds=None)
        _, scores = family.dual_score(response, eta[:, repeated])
        # A draw may round to the edge of the support.
        scores = np.where(np.isfinite(scores), scores, 0).reshape(len(eta), len(rows), count)
        information[..., rows] = np.einsum("ars,brs->abr", scores, scores) / count
    return information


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
