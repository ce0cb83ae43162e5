"""Standard errors of a sum of held-out scores, for rows that come in groups or in time."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from bayes_sofr.base.arrays import Array

# From each row's score and frequency weight to the standard error of their weighted sum.
StandardError: TypeAlias = Callable[[Array, Array], float]


def standard_error(pointwise: Array, weights: Array) -> float:
    """Return the standard error of the sum of `pointwise` values with these frequency weights."""
    return float(np.sqrt(weights @ (pointwise - np.average(pointwise, weights=weights)) ** 2))


def error_by_groups(groups: Array | None) -> StandardError:
    """Return the standard error that counts these groups, or without any counts the rows."""
    return standard_error if groups is None else partial(_grouped_error, groups=groups)


def error_in_time(steps: Array) -> StandardError:
    """Return the standard error of rows with these steps in time, numbered from 0."""
    return partial(_serial_error, steps=steps)


def _centred_totals(pointwise: Array, weights: Array, codes: Array) -> Array:
    """Return, for each code, the weighted sum of its rows' deviations from the mean of all rows."""
    return np.bincount(codes, weights * (pointwise - np.average(pointwise, weights=weights)))


def _grouped_error(pointwise: Array, weights: Array, groups: Array) -> float:
    """Return the cluster-robust standard error, sqrt(G / (G - 1) sum_g t_g²), for G groups.

    t_g is a group's total of centred scores. Centring by row keeps the error free of the response's
    units when the groups differ in size.
    """
    totals = _centred_totals(pointwise, weights, groups)
    count = len(np.unique(groups))
    return float(np.sqrt(count / (count - 1) * totals @ totals)) if count > 1 else np.nan


def _serial_error(pointwise: Array, weights: Array, steps: Array) -> float:
    """Return the standard error of a sum over autocorrelated steps.

    The autocovariances are summed by Geyer's (1992) initial monotone sequence: in adjacent pairs,
    while those are positive and made to fall. The variance is never below that of independence.
    """
    totals = _centred_totals(pointwise, weights, steps)
    count = len(totals)
    if count < 2:
        return np.nan
    products = np.fft.irfft(np.abs(np.fft.rfft(totals, 2 * count)) ** 2)[:count]
    pairs = products[: count // 2 * 2].reshape(-1, 2).sum(axis=1)
    pairs = np.minimum.accumulate(pairs)
    pairs = pairs[pairs > 0]
    variance = max(2 * pairs.sum() - products[0], products[0])
    # Centring takes 1 / count of the variance out of each autocovariance that is summed.
    lost_share = max(4 * len(pairs) - 1, 1) / count
    return float(np.sqrt(variance / (1 - min(lost_share, 0.5))))
