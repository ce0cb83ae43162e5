"""Predicting each training row of a fitted model as if it, or its whole group, had been left out.

`predict_held_out` chooses the route for each row:

- A lone row is left out by importance sampling. In the normal model with a constant sigma, its
  coefficients are integrated out exactly, and only the standard deviations are reweighted.
- Groups, and rows at which importance sampling fails, are dealt into folds, and the coefficients
  are fitted again without each fold. The bases and the smoothing stay those of the whole fit.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian.antithetic import antithetic_draws
from bayes_sofr.engines.gaussian.conjugate import ConjugateRegression, is_conjugate
from bayes_sofr.engines.gaussian.laplace import corrected_gaussian
from bayes_sofr.engines.gaussian.mode import find_mode
from bayes_sofr.engines.indicators.indicator_engine import held_out_parameters
from bayes_sofr.engines.priors.joint_prior import JointPrior, joint_prior
from bayes_sofr.engines.registry import ENGINES, fits_likelihood
from bayes_sofr.errors import FitError
from bayes_sofr.held_out.importance import importance_of
from bayes_sofr.held_out.loo import reweighted_chunks
from bayes_sofr.prediction.distribution import DrawnDistribution
from bayes_sofr.prediction.mixture import Draws, Mixture
from bayes_sofr.prediction.parameter_draws import log_likelihood, parameter_chunks
from bayes_sofr.prediction.posterior import smooth_normal_draws

_MAX_FOLDS = 25
_KEPT_DRAWS = 200
_PAIRS_OF_REFITTED_DRAWS = 500


@dataclass(frozen=True, eq=False)
class _HeldOutRows:
    """The arrays that the routes fill in: log densities by row, and parameters by draw and row."""

    log_densities: Array
    draws: Draws


def predict_held_out(design: Design, estimate: Estimate, groups: Array | None) -> DrawnDistribution:
    """Return each row's predictive distribution, had its group been left out of the fit.

    `groups` has a code from 0 for each row. Without it, each row is left out alone.
    """
    if not fits_likelihood(estimate):  # it has a closed form, for rows and groups alike
        parameters = held_out_parameters(design, estimate, groups)
        return DrawnDistribution(Mixture.of(design.family, parameters), design.response)
    n_rows = len(design)
    draws = {name: np.empty((_KEPT_DRAWS, n_rows)) for name in design.family.parameters}
    held_out = _HeldOutRows(np.empty(n_rows), draws)
    groups = np.arange(n_rows) if groups is None else groups
    needs_refit = ~is_alone(groups)
    if not needs_refit.all():
        needs_refit |= _fill_by_importance_sampling(held_out, design, estimate)
    _fill_by_refitting(held_out, design, estimate, _deal_folds(design, groups, needs_refit))
    mixture = Mixture.of(design.family, draws | design.response.known)
    return DrawnDistribution(mixture, design.response, held_out.log_densities)


def is_alone(groups: Array) -> Array:
    """Return, for each row, whether no other row has its group's code."""
    return np.bincount(groups)[groups] == 1


def _fill_by_importance_sampling(
    held_out: _HeldOutRows, design: Design, estimate: Estimate
) -> Array:
    """Fill in every row by importance sampling, and return which of them are unreliable."""
    importance = importance_of(design, estimate)
    is_unreliable = np.full(len(design), importance.failed_k is not None)
    shares = (np.arange(_KEPT_DRAWS) + 0.5) / _KEPT_DRAWS
    for chunk in reweighted_chunks(design, estimate, importance, is_quick=True):
        rows = chunk.rows
        weighted = chunk.log_weights + chunk.log_likelihood
        held_out.log_densities[rows] = special.logsumexp(weighted, axis=1)
        is_unreliable[rows] |= chunk.pareto_k > importance.threshold
        # Systematic resampling turns each row's weighted draws into equally weighted ones.
        cumulative = np.exp(chunk.log_weights).cumsum(axis=1)
        chosen = np.array([np.searchsorted(sums, shares * sums[-1]) for sums in cumulative]).T
        for name, kept in held_out.draws.items():
            draws = np.broadcast_to(chunk.parameters[name], weighted.T.shape)
            kept[:, rows] = np.take_along_axis(draws, chosen, axis=0)
    return is_unreliable


def _deal_folds(design: Design, groups: Array, needs_refit: Array) -> list[Array]:
    """Deal the groups that need a refit into folds, and return each fold as a mask of rows."""
    codes = np.unique(groups[needs_refit])
    mean_responses = np.bincount(groups, design.response.y)[codes] / np.bincount(groups)[codes]
    # In the order of the response, so that every fold spans its range.
    codes = codes[np.argsort(mean_responses, kind="stable")]
    return [np.isin(groups, codes[fold::_MAX_FOLDS]) for fold in range(min(len(codes), _MAX_FOLDS))]


def _fill_by_refitting(
    held_out: _HeldOutRows, design: Design, estimate: Estimate, folds: list[Array]
) -> None:
    """Fill in the rows of each fold, from coefficients that were fitted again without it."""
    rng = np.random.default_rng(estimate.seed)
    prior = joint_prior(design.layout, flat=not ENGINES[estimate.method].uses_priors)
    for is_left_out in folds:
        coefficients = _refit_coefficients(design.take(~is_left_out), prior, estimate, rng)
        refit = replace(estimate, draws=coefficients)
        positions = np.flatnonzero(is_left_out)
        for chunk, part, draws in parameter_chunks(design.take(is_left_out), refit):
            rows = positions[chunk]
            if design.likelihood.is_normal:
                draws = smooth_normal_draws(draws)
            by_draw = log_likelihood(part, draws)
            held_out.log_densities[rows] = special.logsumexp(by_draw, axis=0) - np.log(len(by_draw))
            for name, kept in held_out.draws.items():
                kept[:, rows] = draws[name][:_KEPT_DRAWS]


def _refit_coefficients(
    design: Design, prior: JointPrior, estimate: Estimate, rng: np.random.Generator
) -> Array:
    """Return draws of the coefficients given these rows, at the estimate's smoothing.

    They are exact in the normal model with a constant sigma, and otherwise Gaussian.
    """
    if is_conjugate(design, prior):
        regression = ConjugateRegression(design, prior)
        log_ratios = regression.log_ratios(estimate.log_sd_draws, estimate.draws[:, -1])
        if conditional := regression.given(np.median(log_ratios, axis=0)):
            log_sigmas = conditional.log_sigmas(rng.random(_PAIRS_OF_REFITTED_DRAWS))
            return conditional.draws(log_sigmas, rng)
    mode = find_mode(design, prior, estimate.log_sd, estimate.point, 1e-4)
    if mode is None or not mode.converged:
        raise FitError(
            "The model cannot be fitted when some rows are left out, so it cannot be judged on "
            "them. Simplify the model, or use smaller groups."
        )
    mean, factor, _ = corrected_gaussian(design, prior, mode)
    return antithetic_draws(prior, mode, mean, factor, _PAIRS_OF_REFITTED_DRAWS, rng)[0]
