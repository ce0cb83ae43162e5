"""A few posterior draws of the prior sds that stand for all of them."""

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.engines.estimate import Estimate

_MIN_DRAWS_IN_A_STRATUM = 4


def has_fixed_smoothing(estimate: Estimate) -> bool:
    """Return whether all the estimate's draws share one value of the prior sds."""
    return not np.ptp(estimate.log_sd_draws, axis=0).any()


def strata_of(draws: Array, most: int) -> list[Array]:
    """Return the positions of the draws in each of at most `most` equally likely strata.

    Strata are halved at their medians, along each principal axis of the draws in turn. Within one,
    the draws ascend along the last such axis.
    """
    centred = draws - draws.mean(axis=0)
    centred = centred / np.maximum(centred.std(axis=0), 1e-6)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(draws))
    scores = (centred @ axes[:, variances > 1e-6])[:, ::-1]
    strata = [np.arange(len(draws))]
    count = min(most, len(draws) // _MIN_DRAWS_IN_A_STRATUM) if scores.size else 1
    for depth in range(count.bit_length() - 1):
        along = scores[:, depth % scores.shape[1]]
        in_order = (stratum[np.argsort(along[stratum], kind="stable")] for stratum in strata)
        strata = [half for stratum in in_order for half in np.array_split(stratum, 2)]
    return strata


def spread_draws(draws: Array, most: int) -> Array:
    """Return the middle draw of each of `strata_of` the draws."""
    return draws[[stratum[len(stratum) // 2] for stratum in strata_of(draws, most)]]
