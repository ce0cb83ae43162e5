"""Predicting one group from a fit of the whole model, its smoothing too, to the other rows."""

from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, warnings_among
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.interface import Settings
from bayes_sofr.engines.registry import ENGINES, run
from bayes_sofr.held_out.group_levels import sole_groups_of_coefficients
from bayes_sofr.held_out.predictor_integrals import GaussianPredictors, integrate_likelihood
from bayes_sofr.held_out.sd_strata import strata_of
from bayes_sofr.prediction.distribution import DrawnDistribution
from bayes_sofr.prediction.posterior import PosteriorPredictive

_STRATA = 16


class RefittedGroup(NamedTuple):
    """A group's rows, as positions in the design, with their prediction and the fit's warnings."""

    rows: Array
    distribution: DrawnDistribution
    warnings: list[Note]


def refit_group(
    design: Design, point: Array, is_left_out: Array, method: str, settings: Settings
) -> RefittedGroup:
    """Fit the model without the marked rows, and predict them. `point` is the fit to all rows.

    The layout keeps the levels that only those rows have, so their effects come from the prior.
    """
    estimate = run(ENGINES[method], design.take(~is_left_out), settings)
    test = design.take(is_left_out)
    predictive = PosteriorPredictive(test, estimate)
    has_new_levels = (sole_groups_of_coefficients(design, is_left_out.astype(int)) == 1).any()
    if has_new_levels and not design.family.levels:
        # Draws of a new level's effect can all miss a likelihood that is narrow or far out.
        predictors = _gaussians_by_stratum(test, estimate)
        log_densities = integrate_likelihood(test, predictors, test.predictors(point))
    else:
        log_densities = predictive.log_density()
    distribution = DrawnDistribution(predictive.mixture(), test.response, log_densities)
    return RefittedGroup(np.flatnonzero(is_left_out), distribution, warnings_among(estimate.notes))


def _gaussians_by_stratum(design: Design, estimate: Estimate) -> GaussianPredictors:
    """Return a Gaussian with the moments of the predictors in each stratum of the groups' sds."""
    sds = [block.sds.start for block in design.layout.blocks if block.term.is_group]
    strata = strata_of(estimate.log_sd_draws[:, sds], _STRATA)
    means = []
    covariances = []
    for stratum in strata:
        eta = design.predictors(estimate.draws[stratum])
        means.append(eta.mean(axis=1).T)
        deviations = eta - eta.mean(axis=1, keepdims=True)
        covariances.append(np.einsum("asn,bsn->nab", deviations, deviations) / len(stratum))
    weights = np.full((len(strata), len(design)), 1 / len(strata))
    return GaussianPredictors(np.array(means), np.array(covariances), weights)
