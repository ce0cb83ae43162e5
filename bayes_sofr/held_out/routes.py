"""Predicting each training row of a fitted model as if it, or its whole group, had been left out.

`predict_held_out` chooses the route for each row:

- A lone row is left out by importance sampling. In the normal model with a constant sigma, its
  coefficients are integrated out exactly, and only the standard deviations are reweighted.
- Many groups, or any groups in a model with `re`, are taken out of the posterior in closed form,
  and the prior sds are reweighted (`group_posteriors`). The few groups that move those sds most
  get a whole new fit (`group_refits`).
- A few groups, and whatever those routes fail on, are dealt into folds, and the coefficients are
  fitted again without each fold. The smoothing stays that of the whole fit.
- Where classes separate, expectation propagation has already left out each lone row, and makes the
  refits for all groups.

The bases and the priors are always those of the whole fit.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.attempts import attempt
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.classes.class_posterior import draws_given_sds
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian.algebra import invert
from bayes_sofr.engines.gaussian.antithetic import antithetic_draws
from bayes_sofr.engines.gaussian.conjugate import ConjugateRegression, is_conjugate
from bayes_sofr.engines.gaussian.information import predictor_covariance
from bayes_sofr.engines.gaussian.laplace import LAPLACE, corrected_gaussian
from bayes_sofr.engines.gaussian.mode import Mode, find_mode
from bayes_sofr.engines.indicators.indicator_engine import held_out_parameters
from bayes_sofr.engines.priors.class_contrasts import estimate_in_contrasts, in_contrasts
from bayes_sofr.engines.priors.joint_prior import JointPrior, joint_prior
from bayes_sofr.engines.registry import ENGINES, fits_likelihood, settings_for
from bayes_sofr.errors import FitError
from bayes_sofr.held_out.group_levels import grouping_factors
from bayes_sofr.held_out.group_posteriors import GroupPredictions, predict_without_groups
from bayes_sofr.held_out.group_refits import RefittedGroup, refit_group
from bayes_sofr.held_out.importance import importance_of
from bayes_sofr.held_out.predictor_integrals import (
    GaussianPredictors,
    draw_parameters,
    integrate_likelihood,
)
from bayes_sofr.held_out.reweighting import reweighted_chunks
from bayes_sofr.held_out.sd_strata import has_fixed_smoothing
from bayes_sofr.prediction.distribution import DrawnDistribution
from bayes_sofr.prediction.mixture import Draws, Mixture
from bayes_sofr.prediction.parameter_draws import log_likelihood, parameter_chunks
from bayes_sofr.prediction.posterior import smooth_normal_draws

_MAX_FOLDS = 25
_KEPT_DRAWS = 200
# Effective shares of the draws of the prior sds: below the first a group is worth a whole new fit,
# and below the second it is unreliable without one.
_DOUBTFUL_SHARE = 0.35
_UNRELIABLE_SHARE = 0.15
_MAX_WHOLE_REFITS = 5
_PAIRS_OF_REFITTED_DRAWS = 500


@dataclass(frozen=True, eq=False)
class _HeldOutRows:
    """The arrays that the routes fill in: log densities by row, and parameters by draw and row."""

    log_densities: Array
    draws: Draws

    def fill(self, rows: Array | slice, log_densities: Array, draws: Draws) -> None:
        """Store these rows' log densities, and the first of their draws."""
        self.log_densities[rows] = log_densities
        for name, kept in self.draws.items():
            kept[:, rows] = draws[name][:_KEPT_DRAWS]


@dataclass(frozen=True, eq=False)
class HeldOutDistribution(DrawnDistribution):
    """The held-out distribution of all training rows, with two masks that `take` does not keep.

    `was_refitted` marks the rows that were predicted at the smoothing of the whole fit, and
    `is_unreliable` those whose group could not be taken out accurately.
    """

    was_refitted: Array | None = None
    is_unreliable: Array | None = None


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
    family = design.family
    uses_priors = ENGINES[estimate.method].uses_priors
    if uses_priors:
        design, estimate = in_contrasts(design), estimate_in_contrasts(design.layout, estimate)
    prior = joint_prior(design.layout, flat=not uses_priors)
    deleted = None
    if groups is None:
        groups = np.arange(n_rows)
    elif estimate.cavities is None and (
        np.sum(np.bincount(groups) > 1) > _MAX_FOLDS or grouping_factors(design)
    ):
        deleted = predict_without_groups(design, estimate, prior, groups, _KEPT_DRAWS)

    if deleted is None:
        is_unreliable = np.zeros(n_rows, dtype=bool)
        needs_refit = ~is_alone(groups)
        if not needs_refit.all():
            needs_refit |= _fill_by_importance_sampling(held_out, design, estimate)
    else:
        held_out.fill(slice(None), deleted.log_densities, deleted.draws)
        is_open = ~_fill_influential_groups(held_out, design, estimate, groups, deleted)
        needs_refit = (is_open & deleted.has_failed)[groups]
        is_unreliable = (is_open & (deleted.effective_shares < _UNRELIABLE_SHARE))[groups]
    # Draws of a new group's effect can all miss a narrow likelihood.
    may_be_new = int(groups.max()) + 1 < n_rows and bool(grouping_factors(design))
    folds = _deal_folds(design, groups, needs_refit)
    _fill_by_refitting(held_out, design, estimate, prior, folds, may_be_new)
    mixture = Mixture.of(family, draws | design.response.known)
    return HeldOutDistribution(
        mixture, design.response, held_out.log_densities, needs_refit, is_unreliable
    )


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


def _fill_influential_groups(
    held_out: _HeldOutRows,
    design: Design,
    estimate: Estimate,
    groups: Array,
    deleted: GroupPredictions,
) -> Array:
    """Fill in the few most influential groups from new "laplace" fits, and return their mask."""
    is_filled = np.zeros(len(deleted.has_failed), dtype=bool)
    if has_fixed_smoothing(estimate):  # then the quick refits do as much
        return is_filled
    shares = np.where(deleted.has_failed, _UNRELIABLE_SHARE, deleted.effective_shares)
    worst = np.argsort(shares, kind="stable")[:_MAX_WHOLE_REFITS]
    settings = settings_for(LAPLACE, estimate.seed, {}, progress=False)
    for code in worst[shares[worst] < _DOUBTFUL_SHARE]:
        refit = attempt(refit_group, design, estimate.point, groups == code, LAPLACE.name, settings)
        if isinstance(refit, RefittedGroup):
            (component,) = refit.distribution.mixture().components
            draws = component.take_draws(np.arange(_KEPT_DRAWS) % component.n_draws).draws
            held_out.fill(refit.rows, refit.distribution.log_density(), draws)
            is_filled[code] = True
    return is_filled


def _deal_folds(design: Design, groups: Array, needs_refit: Array) -> list[Array]:
    """Deal the groups that need a refit into folds, and return each fold as a mask of rows."""
    codes = np.unique(groups[needs_refit])
    mean_responses = np.bincount(groups, design.response.y)[codes] / np.bincount(groups)[codes]
    # In the order of the response, so that every fold spans its range.
    codes = codes[np.argsort(mean_responses, kind="stable")]
    return [np.isin(groups, codes[fold::_MAX_FOLDS]) for fold in range(min(len(codes), _MAX_FOLDS))]


def _fill_by_refitting(
    held_out: _HeldOutRows,
    design: Design,
    estimate: Estimate,
    prior: JointPrior,
    folds: list[Array],
    may_be_new: bool,
) -> None:
    """Fill in the rows of each fold, from coefficients that were fitted again without it.

    If their levels of an `re` term `may_be_new`, the predictors are integrated out, and not drawn.
    """
    rng = np.random.default_rng(estimate.seed)
    needs_integrals = may_be_new and not is_conjugate(design, prior)
    for is_left_out in folds:
        training, test = design.take(~is_left_out), design.take(is_left_out)
        positions = np.flatnonzero(is_left_out)
        if needs_integrals and estimate.cavities is None:
            predictors = _refit_predictors(training, test, prior, estimate)
            log_densities = integrate_likelihood(test, predictors, test.predictors(estimate.point))
            held_out.fill(positions, log_densities, draw_parameters(test, predictors, _KEPT_DRAWS))
            continue
        refit = replace(estimate, draws=_refit_coefficients(training, prior, estimate, rng))
        for chunk, part, draws in parameter_chunks(test, refit):
            if design.likelihood.is_normal:
                draws = smooth_normal_draws(draws)
            by_draw = log_likelihood(part, draws)
            log_densities = special.logsumexp(by_draw, axis=0) - np.log(len(by_draw))
            held_out.fill(positions[chunk], log_densities, draws)


def _refit_predictors(
    training: Design, test: Design, prior: JointPrior, estimate: Estimate
) -> GaussianPredictors:
    """Return the Gaussian of the test rows' predictors given the training rows."""
    mean, factor, _ = corrected_gaussian(training, prior, _refit_mode(training, prior, estimate))
    covariances = predictor_covariance(test, invert(factor))
    return GaussianPredictors(
        test.predictors(mean).T[None], covariances.T[None], np.ones((1, len(test)))
    )


def _refit_coefficients(
    design: Design, prior: JointPrior, estimate: Estimate, rng: np.random.Generator
) -> Array:
    """Return draws of the coefficients given these rows, at the estimate's smoothing.

    They are exact in the normal model with a constant sigma, and otherwise Gaussian.
    """
    if estimate.cavities is not None:
        return draws_given_sds(design, estimate.log_sd, _PAIRS_OF_REFITTED_DRAWS, rng)
    if is_conjugate(design, prior):
        regression = ConjugateRegression(design, prior)
        log_ratios = regression.log_ratios(estimate.log_sd_draws, estimate.draws[:, -1])
        if conditional := regression.given(np.median(log_ratios, axis=0)):
            log_sigmas = conditional.log_sigmas(rng.random(_PAIRS_OF_REFITTED_DRAWS))
            return conditional.draws(log_sigmas, rng)
    mode = _refit_mode(design, prior, estimate)
    mean, factor, _ = corrected_gaussian(design, prior, mode)
    return antithetic_draws(prior, mode, mean, factor, _PAIRS_OF_REFITTED_DRAWS, rng)[0]


def _refit_mode(design: Design, prior: JointPrior, estimate: Estimate) -> Mode:
    """Return the coefficients' mode given these rows, at the estimate's smoothing, or raise."""
    mode = find_mode(design, prior, estimate.log_sd, estimate.point, 1e-4)
    if mode is None or not mode.converged:
        raise FitError(
            "The model cannot be fitted when some rows are left out, so it cannot be judged on "
            "them. Simplify the model, or use smaller groups."
        )
    return mode
