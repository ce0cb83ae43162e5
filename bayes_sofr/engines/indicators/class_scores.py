"""The numbers that stand for classes in a regression, and the way back to probabilities.

The way back is fitted to held-out values by maximum likelihood. Much as in Platt (1999), each of n
samples gives a share 1 / (n + 2) of its weight to all classes, so that the slope is finite even if
no sample is wrong.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array


class Calibration(NamedTuple):
    """Turns fitted targets f into probabilities.

    Unordered classes have softmax(slope * f + constants), with a constant for each class. Ordered
    ones have P(Y <= j) = expit(constants[j] - slope * f), so the constants are the cutpoints.
    """

    slope: float
    constants: Array


def indicator_targets(codes: Array, class_count: int) -> Array:
    """Return each class's indicator times the number of classes, as (rows, classes).

    On that scale a weak effect on the targets equals that on the log-odds of equal classes.
    """
    return class_count * np.eye(class_count)[codes]


def ordered_targets(codes: Array, shares: Array) -> Array:
    """Return the logistic quantile at the middle of each row's class, as (rows, 1)."""
    return special.logit(np.cumsum(shares) - shares / 2)[codes, None]


def _smoothed_counts(codes: Array, weights: Array, shares: Array, sample_count: float) -> Array:
    """Return the weight that each row gives to each class, as (rows, classes).

    The weights sum to the number of independent samples.
    """
    smoothing = 1 / (sample_count + 2)
    counts = (1 - smoothing) * np.eye(len(shares))[codes] + smoothing * shares
    return counts * (weights * sample_count / weights.sum())[:, None]


def _minimise(loss: Callable[[Array], tuple[float, Array]], start: Array) -> Array:
    """Return the minimum of a loss with its gradient, whose first argument is the slope."""
    from scipy.optimize import minimize

    # Without a signal, leaving a row out turns the fit against its class. A negative slope would
    # take that for skill.
    bounds = [(0, None)] + [(None, None)] * (len(start) - 1)
    options = {"ftol": 1e-14, "gtol": 1e-8}
    return minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x


def calibrate_unordered(
    held_out: Array, codes: Array, weights: Array, shares: Array, sample_count: float
) -> Calibration:
    """Fit softmax(slope * f + power * log(shares)) to the held-out targets f.

    The power has the prior N(1, 1). It falls as the targets themselves come to allow for the
    classes' shares. Both numbers are common to all classes, so no class is special.
    """
    counts = _smoothed_counts(codes, weights, shares, sample_count)
    log_shares = np.log(shares)

    def loss(arguments: Array) -> tuple[float, Array]:
        slope, power = arguments
        log_p = special.log_softmax(slope * held_out + power * log_shares, axis=1)
        excess = np.exp(log_p) * counts.sum(axis=1, keepdims=True) - counts
        gradient = [np.sum(excess * held_out), np.sum(excess * log_shares) + power - 1]
        return (power - 1) ** 2 / 2 - np.sum(counts * log_p), np.array(gradient)

    slope, power = _minimise(loss, np.ones(2))
    return Calibration(float(slope), power * log_shares)


def calibrate_ordered(
    held_out: Array, codes: Array, weights: Array, shares: Array, sample_count: float
) -> Calibration:
    """Fit the cumulative logit model to the held-out target f.

    With u_j = cut_j - slope * f, class j has the probability
    expit(u_j) expit(-u_(j-1)) (1 - exp(cut_(j-1) - cut_j)).
    """
    counts = _smoothed_counts(codes, weights, shares, sample_count)
    below, above = counts[:, :-1], counts[:, 1:]
    between = counts[:, 1:-1].sum(axis=0)

    def cutpoints(arguments: Array) -> Array:
        """Return the cutpoints, from the slope, the first of them and the logs of their gaps."""
        return np.cumsum(np.r_[arguments[1], np.exp(arguments[2:])])

    def loss(arguments: Array) -> tuple[float, Array]:
        gaps = np.exp(arguments[2:])
        u = cutpoints(arguments) - arguments[0] * held_out
        value = np.sum(below * special.log_expit(u) + above * special.log_expit(-u))
        value += between @ np.log(-np.expm1(-gaps))
        by_u = below * special.expit(-u) - above * special.expit(u)
        from_each_cut_on = np.cumsum(by_u.sum(axis=0)[::-1])[::-1]
        by_gap = from_each_cut_on[1:] - between * np.exp(-gaps) / np.expm1(-gaps)
        return -value, -np.r_[-np.sum(by_u * held_out), from_each_cut_on[0], gaps * by_gap]

    start = special.logit(np.cumsum(shares)[:-1])
    best = _minimise(loss, np.r_[1, start[0], np.log(np.diff(start))])
    return Calibration(float(best[0]), cutpoints(best))
