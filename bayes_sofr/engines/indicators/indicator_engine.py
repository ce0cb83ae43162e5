"""The "indicators" engine: ridge regression of class indicators, calibrated on held-out rows.

1. The indicators of all classes, or one score for ordered classes, are regressed on the model's
   terms with one penalty (Rifkin, Yeo and Poggio 2003), which held-out squared error chooses.
2. A softmax or cumulative logit is fitted to the held-out values of that regression.

Both steps are linear, so together they give coefficients of the family's own model. They maximise
no likelihood, stay finite where classes separate, and treat all classes alike. Probabilities are
those at the estimate, whose error the calibration has allowed for. The draws serve only for the
bands of effects: they are those of the regression's errors, and take the calibration as known.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.design.checks.fittable import check_unpenalised_terms
from bayes_sofr.design.resampling.row_groups import duplicate_row_groups
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Details, Estimate
from bayes_sofr.engines.indicators import class_scores, indicator_models
from bayes_sofr.engines.indicators.class_scores import Calibration
from bayes_sofr.engines.indicators.ridge_path import RidgePath
from bayes_sofr.engines.interface import Engine, SamplingSettings
from bayes_sofr.families.classes import Ordered

# For each unit of the rows' weight. A penalised term has a prior variance of 1 in a typical row.
_RIDGES = np.logspace(-8, 2, 31)
# Of the relative sizes of several penalties. Few, so that they stay near equal on little evidence.
_BALANCING_ROUNDS = 3
_MAX_CHANGE_IN_A_ROUND = 10.0


@dataclass(frozen=True, eq=False)
class IndicatorDetails(Details):
    """What an "indicators" fit needs to predict held-out rows.

    Attributes
    ----------
    penalty : array (columns,)
        The ridge penalty on each column of the regression.
    slope, constants
        Those of its `Calibration`.
    """

    penalty: Array
    slope: float
    constants: Array

    def outcome(self) -> str:
        """Return the summary's line on convergence."""
        return "solved in closed form"


class _Regression(NamedTuple):
    """A regression at its best ridge, with its held-out values and their squared error.

    `variances` are the relative prior variances of the terms' penalties.
    """

    path: RidgePath
    variances: Array
    ridge: float
    held_out: Array
    error: float


def held_out_groups(design: Design, groups: Array | None) -> Array:
    """Return a code from 0 for each row: by `groups`, or else shared only by duplicated rows."""
    groups = duplicate_row_groups(design) if groups is None else groups
    return np.arange(len(design)) if groups is None else np.unique(groups, return_inverse=True)[1]


def fit(design: Design, settings: SamplingSettings) -> Estimate:
    """Fit the regression, calibrate it on held-out rows, and return the family's coefficients."""
    groups = held_out_groups(design, settings.groups)
    indicator_models.check_suitable(design, groups)
    check_unpenalised_terms(design, design.family.parameters[:1])
    draw_count = settings.chains * settings.draws
    limits.check_memory("The draws", 2 * draw_count * design.layout.size, "Ask for fewer draws.")

    is_used = indicator_models.calibrating_rows(design, groups)
    sample_count = indicator_models.effective_sample_count(design, groups)
    regression = _best_regression(design, groups, is_used, sample_count)
    path, ridge = regression.path, regression.ridge
    is_ordered = isinstance(design.family, Ordered)
    calibrate = class_scores.calibrate_ordered if is_ordered else class_scores.calibrate_unordered
    calibration = calibrate(
        regression.held_out[is_used],
        indicator_models.class_codes(design)[is_used],
        design.response.weights[is_used],
        indicator_models.class_shares(design),
        sample_count,
    )

    scaled = calibration.slope * path.coefficients(ridge, path.targets).T
    # A slope near zero says that no effect was found, and not that it is known to be zero.
    spread = max(calibration.slope, 1)
    draws = scaled + spread * _error_draws(regression, groups, draw_count, settings.seed)

    target_count = path.targets.shape[1]
    precision = _penalty_weights(design).T @ (1 / regression.variances)
    edf = np.ones(len(precision))
    edf[precision > 0] = path.penalised_edf(ridge)
    log_sd = np.log(spread * _noise_sd(regression) * np.sqrt(regression.variances / ridge))
    if is_ordered:
        edf = np.r_[edf, np.ones(len(calibration.constants) - 1)]
    else:
        edf = np.tile(edf, target_count - 1)
        log_sd = np.tile(log_sd + np.log(2) / 2, target_count - 1)  # of a difference of two classes
    return Estimate(
        method=INDICATORS.name,
        seed=settings.seed,
        point=_family_coefficients(design, scaled, calibration.constants),
        draws=_family_coefficients(design, draws, calibration.constants),
        chains=settings.chains,
        log_sd=log_sd,
        log_sd_draws=np.tile(log_sd, (draw_count, 1)),
        covariance=None,
        edf=edf,
        details=IndicatorDetails(True, ridge * precision, *calibration),
        notes=tuple(indicator_models.lone_class_warnings(design, groups)),
    )


def _noise_sd(regression: _Regression) -> float:
    """Return the sd of the regression's noise, as the penalised normal model estimates it."""
    path = regression.path
    # Indicators sum to a constant, so one of them is no further evidence.
    df = (np.sum(path.root_weights**2) - path.free_count) * max(path.targets.shape[1] - 1, 1)
    return float(np.sqrt(path.penalised_squares(regression.ridge) / df))


def _error_draws(regression: _Regression, groups: Array, count: int, seed: int) -> Array:
    """Return mirrored pairs of draws of the estimates' errors, as (count, targets, columns).

    An error has a part from the penalty and one from sampling. For the second, each group's
    held-out residuals get a normal multiplier, which is a jackknife by groups (MacKinnon and White
    1985). So it allows for unequal variances, replicates, and a fit that leaves no residual.
    """
    path, ridge = regression.path, regression.ridge
    rng = np.random.default_rng(seed)
    pair_count = (count + 1) // 2
    multipliers = rng.standard_normal((groups.max() + 1, pair_count))[groups]
    noise_sd = _noise_sd(regression)
    by_target = []
    for residuals in (path.targets - regression.held_out).T:
        of_sampling = path.coefficients(ridge, residuals[:, None] * multipliers).T
        by_target.append(of_sampling + noise_sd * path.shrinkage_errors(ridge, pair_count, rng))
    errors = np.repeat(np.stack(by_target, axis=1), 2, axis=0)[:count]
    errors[1::2] *= -1
    return errors


def held_out_parameters(
    design: Design, estimate: Estimate, groups: Array | None
) -> dict[str, Array]:
    """Return the family's parameters in each row had its group been left out, as (1, rows).

    Without `groups` each row is left out alone, with all of its weight. The penalty and the
    calibration stay those of the whole fit.
    """
    details = estimate.details
    assert isinstance(details, IndicatorDetails)
    groups = np.arange(len(design)) if groups is None else groups
    held_out = _ridge_path(design, details.penalty).held_out(1.0, groups)
    eta = _predictors(design, held_out, Calibration(details.slope, details.constants))
    return design.likelihood.parameters(eta[:, None])


def _predictors(design: Design, fitted: Array, calibration: Calibration) -> Array:
    """Return the family's linear predictors, as (parameters, rows), from the fitted targets."""
    slope, constants = calibration
    if isinstance(design.family, Ordered):
        of_cutpoints = np.r_[constants[0], np.log(np.diff(constants))]
        return np.vstack([slope * fitted.T, np.tile(of_cutpoints[:, None], len(design))])
    scores = slope * fitted + constants
    return (scores[:, 1:] - scores[:, :1]).T


def _family_coefficients(design: Design, scaled: Array, constants: Array) -> Array:
    """Return the model's coefficients, from the regression's times the calibration's slope.

    The last two axes of `scaled` are the targets and the columns. They become one.
    """
    leading_shape = scaled.shape[:-2]
    if isinstance(design.family, Ordered):
        coefficients = scaled[..., 0, :].copy()
        coefficients[..., -1] = constants[0] - coefficients[..., -1]  # the constant joins cut_1
        log_gaps = np.tile(np.log(np.diff(constants)), (*leading_shape, 1))
        return np.concatenate([coefficients, log_gaps], axis=-1)
    log_odds = scaled[..., 1:, :] - scaled[..., :1, :]
    intercept = design.layout.find("Intercept").columns.start
    log_odds[..., intercept] += constants[1:] - constants[0]
    return log_odds.reshape(*leading_shape, -1)


def _penalty_weights(design: Design) -> Array:
    """Return the diagonal of each of the first predictor's penalties, as (penalties, columns)."""
    blocks = design.layout.blocks_of(design.family.parameters[0])
    column_count = design.matrices[0].size + isinstance(design.family, Ordered)
    weights = np.zeros((max((block.sds.stop for block in blocks), default=0), column_count))
    for block in blocks:
        weights[block.sds, block.columns] = block.term.penalties.weights
    return weights


def _ridge_path(design: Design, precision: Array) -> RidgePath:
    """Return the regression of the classes' targets. For ordered ones it ends in a constant."""
    columns = design.matrices[0].dense
    codes, shares = indicator_models.class_codes(design), indicator_models.class_shares(design)
    if isinstance(design.family, Ordered):
        columns = np.column_stack([columns, np.ones(len(columns))])
        targets = class_scores.ordered_targets(codes, shares)
    else:
        targets = class_scores.indicator_targets(codes, len(shares))
    return RidgePath.of(columns, precision, targets, design.response.weights)


def _best_regression(
    design: Design, groups: Array, is_used: Array, sample_count: float
) -> _Regression:
    """Return the regression with the least held-out squared error in the rows `is_used`.

    Several penalties start at equal sizes, and follow the updates of MacKay (1992).
    """
    penalty_weights = _penalty_weights(design)
    row_weights = design.response.weights * is_used
    variances = np.ones(len(penalty_weights))
    tried = []
    for _ in range(1 + _BALANCING_ROUNDS * (len(variances) > 1)):
        path = _ridge_path(design, penalty_weights.T @ (1 / variances))
        tried.append(_at_best_ridge(path, variances, groups, row_weights, sample_count))
        if len(variances) > 1:
            variances = _balanced_variances(tried[-1], penalty_weights)
    return min(tried, key=lambda regression: regression.error)


def _at_best_ridge(
    path: RidgePath, variances: Array, groups: Array, row_weights: Array, sample_count: float
) -> _Regression:
    """Return the regression at the largest ridge whose held-out error is as good as the least.

    As good is within one sample's share of it, since the error is often flat towards no penalty.
    """
    ridges = _RIDGES * np.sum(path.root_weights**2)
    residuals = (path.held_out(ridge, groups) - path.targets for ridge in ridges)
    errors = np.array([row_weights @ np.sum(each**2, axis=1) for each in residuals])
    observations = sample_count * max(path.targets.shape[1] - 1, 1)
    best = np.flatnonzero(errors <= errors.min() * (1 + 1 / observations))[-1]
    ridge = float(ridges[best])
    return _Regression(path, variances, ridge, path.held_out(ridge, groups), float(errors[best]))


def _balanced_variances(regression: _Regression, penalty_weights: Array) -> Array:
    """Return each penalty's sum of squares over its degrees of freedom, relative to the largest."""
    path, variances, ridge = regression.path, regression.variances, regression.ridge
    is_penalised = penalty_weights.any(axis=0)
    precisions = penalty_weights[:, is_penalised] / variances[:, None]
    edf = precisions / precisions.sum(axis=0) @ path.penalised_edf(ridge)
    squares = precisions @ np.sum(path.coefficients(ridge, path.targets)[is_penalised] ** 2, axis=1)
    factors = squares / np.maximum(edf, 1e-300) + 1e-300
    updated = variances * np.maximum(factors / factors.max(), 1 / _MAX_CHANGE_IN_A_ROUND)
    return updated / updated.max()


INDICATORS = Engine(
    "indicators",
    "ridge regression of the classes, with probabilities calibrated on held-out rows; intervals "
    "are those of that regression, and only rough",
    fit,
    gives=("draws", "edf", "LOO", "comparison"),
    refusal="This fit maximises no likelihood, so it has no {}. Compare fits by loo().".format,
    uses_priors=False,
    fits_likelihood=False,
)
