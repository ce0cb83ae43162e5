"""A fit's prediction of each of its rows from without that row, or without the row's whole group.

Lone rows take LOO. Groups, and rows where importance sampling fails, are dealt into folds, and the
coefficients are fitted again without each. The bases and the smoothing stay those of the whole fit.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian.antithetic import antithetic_draws
from bayes_sofr.engines.gaussian.conjugate import Regression, is_conjugate
from bayes_sofr.engines.gaussian.laplace import corrected_gaussian
from bayes_sofr.engines.gaussian.mode import find_mode
from bayes_sofr.engines.priors.joint_prior import JointPrior, joint_prior
from bayes_sofr.errors import FitError
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.importance import importance_of
from bayes_sofr.held_out.loo import reweighted
from bayes_sofr.prediction.parameter_draws import log_likelihood, parameter_chunks
from bayes_sofr.prediction.predictive import overlapping

_MOST_FOLDS, _KEPT_DRAWS, _PAIRS = 25, 200, 500


@dataclass(frozen=True, eq=False)
class HeldOut:
    """`draws` are the family's parameters, by draw and row."""

    log_density: Array
    draws: dict[str, Array]


def held_out(result: Result, groups: Array | None) -> HeldOut:
    """`groups` has a code for each fitted row."""
    design, estimate, names = result.design, result.estimate, result.family.parameters
    found = HeldOut(
        np.empty(len(design)), {name: np.empty((_KEPT_DRAWS, len(design))) for name in names}
    )
    groups = np.arange(len(design)) if groups is None else groups
    is_refitted = np.bincount(groups)[groups] > 1
    if not is_refitted.all():
        importance = importance_of(design, estimate)
        for rows, _, parameters, values, log_weights, k in reweighted(
            design, estimate, importance, True
        ):
            found.log_density[rows] = special.logsumexp(log_weights + values, axis=1)
            is_refitted[rows] |= (k > importance.threshold) | (importance.failed_k is not None)
            shares = (np.arange(_KEPT_DRAWS) + 0.5) / _KEPT_DRAWS
            chosen = np.array(
                [np.searchsorted(x, shares * x[-1]) for x in np.exp(log_weights).cumsum(axis=1)]
            ).T
            for name in names:
                draws = np.broadcast_to(parameters[name], values.T.shape)
                found.draws[name][:, rows] = np.take_along_axis(draws, chosen, axis=0)
    # Dealt in the order of the response, so that every fold spans its range.
    codes = np.unique(groups[is_refitted])
    means = np.bincount(groups, design.response.y)[codes] / np.bincount(groups)[codes]
    dealt, rng = codes[np.argsort(means, kind="stable")], np.random.default_rng(estimate.seed)
    prior = joint_prior(design.layout, flat=not result.engine.uses_priors)
    for fold in range(min(len(dealt), _MOST_FOLDS)):
        is_out = np.isin(groups, dealt[fold::_MOST_FOLDS])
        draws = _refitted_draws(design.take(~is_out), prior, estimate, rng)
        refit, positions = replace(estimate, draws=draws), np.flatnonzero(is_out)
        for rows, part, parameters in parameter_chunks(design.take(is_out), refit):
            parameters = overlapping(parameters) if design.likelihood.is_normal else parameters
            values = log_likelihood(part, parameters)
            found.log_density[positions[rows]] = special.logsumexp(values, axis=0) - np.log(
                len(values)
            )
            for name in names:
                found.draws[name][:, positions[rows]] = parameters[name][:_KEPT_DRAWS]
    return found


def _refitted_draws(
    design: Design, prior: JointPrior, estimate: Estimate, rng: np.random.Generator
) -> Array:
    if is_conjugate(design, prior):
        ratios = estimate.log_sd_draws[:, prior.is_free] - estimate.draws[:, -1:]
        if given := Regression(design, prior).given(np.median(ratios, axis=0)):
            return given.draws(given.log_sigmas(rng.random(_PAIRS)), rng)
    mode = find_mode(design, prior, estimate.log_sd, estimate.point, 1e-4)
    if mode is None or not mode.converged:
        raise FitError(
            "It has no mode when some rows are left out, so it cannot be judged on them. "
            "Simplify the model, or use smaller groups."
        )
    mean, factor, _ = corrected_gaussian(design, prior, mode)
    return antithetic_draws(prior, mode, mean, factor, _PAIRS, rng)[0]
