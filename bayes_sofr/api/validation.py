"""The facade for scoring a model on rows that it has not seen."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from bayes_sofr.api.ensemble import Ensemble
from bayes_sofr.api.model import Model
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.display import Shown, Summary
from bayes_sofr.base.notes import remark_texts, warn, warning_texts
from bayes_sofr.base.parallel import check_jobs
from bayes_sofr.base.runtime import resolve_seed
from bayes_sofr.base.types import GroupLabels
from bayes_sofr.design.resampling.row_groups import twin_groups
from bayes_sofr.design.resampling.splitters import KFold, Resampling
from bayes_sofr.design.values import timing
from bayes_sofr.engines.interface import Method
from bayes_sofr.errors import FitError, InputError, check_choice, check_share, listing, name_rows
from bayes_sofr.families.base import Family
from bayes_sofr.prediction.mixture import Mixture
from bayes_sofr.prediction.quantiles import mixture_quantiles
from bayes_sofr.validation.backtest import coverage_tests
from bayes_sofr.validation.cross_validation import RowsToSplit, cross_validate_learner
from bayes_sofr.validation.fold_tables import combine_folds
from bayes_sofr.validation.folds import ScoredFold, forecast_steps, run_forecasts
from bayes_sofr.validation.learners import Learner, ModelLearner, learner_of, refit_settings


@dataclass(frozen=True, eq=False, repr=False)
class _HeldOut(Shown):
    scores: pd.Series
    failures: dict[int, str]
    warnings: tuple[str, ...]
    method: str
    level: float
    seed: int

    def _summary_of(self, scheme: str, notes: tuple[str, ...] = ()) -> Summary:
        scores = self.scores
        facts = {
            "Held out": [f"{scheme}, by {self.method}"],
            "Log density": [f"{scores['log_density']:.4g} a row (higher is better)"],
            "Deviance": [f"{scores['deviance']:.4g} a row, at the point estimate"],
        }
        if "crps" in scores:
            facts["CRPS"] = [f"{scores['crps']:.4g}"]
            facts["Coverage"] = [
                f"{scores['coverage']:.3f} for the {100 * self.level:g}% intervals"
            ]
        others = scores.drop(["log_density", "deviance", "crps", "coverage"], errors="ignore")
        facts["Scores"] = [", ".join(f"{name} {value:.3g}" for name, value in others.items())]
        return Summary(facts, {}, notes, self.warnings)


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(_HeldOut):
    """`rows` has a line for each time that a row was held out, in the order of the data: the
    columns of `Fit.predict`, then `log_density, deviance, crps, observed, fold`.

    `scores` are the means `log_density, deviance, crps, coverage`, and then the others of
    `Fit.scores`. They are NaN if there are `failures`, which gives the reason by fold, from 1.
    A censored response has the column `censored`, and no `crps` or `coverage` among its scores.
    `warnings` and `notes` are sentences, and `method`, `level` and `seed` are those that were used.
    """

    rows: pd.DataFrame
    notes: tuple[str, ...]

    def _summary(self) -> Summary:
        scheme = f"{len(self.rows)} rows in {self.rows['fold'].max()} fold(s)"
        return self._summary_of(scheme, self.notes)


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Shown):
    """`steps` has the `value_at_risk` (a quantile of the response, with its sign), the `observed`
    value and whether it `exceeded` that. `tests` has a `statistic, df, p_value` for `kupiec` (the
    rate), `independence` (no clusters) and `christoffersen` (both). There were so many
    `exceedances`, where at that `probability` so many were `expected`."""

    probability: float
    exceedances: int
    expected: float
    steps: pd.DataFrame
    tests: pd.DataFrame

    def _summary(self) -> Summary:
        text = (
            f"{self.exceedances} of the {100 * self.probability:g}% value at risk in "
            f"{len(self.steps)} steps, where {self.expected:.1f} are expected"
        )
        notes = ["A small p_value says that exceedances are too many, too few, or in clusters."]
        if self.expected < 10:
            notes.append(
                "With so few expected exceedances the tests are weak, and their chi-squared "
                "p-values rough. Forecast more steps."
            )
        return Summary({"Exceedances": [text]}, {"Tests": self.tests}, tuple(notes), ())


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(_HeldOut):
    """`steps` has a line for each forecast row: the columns of `Fit.predict`, then `log_density,
    deviance, crps, observed`.

    `scores` are the means `log_density, deviance, crps, coverage`, and then the others of
    `Fit.scores`. They are NaN if there are `failures`, which gives the reason by step, from 1.
    `warnings` are sentences, and `method`, `level`, `refit` and `seed` are those that were used.
    """

    steps: pd.DataFrame
    refit: bool
    _family: Family
    _mixtures: tuple[Mixture, ...]

    def _summary(self) -> Summary:
        fits = "each from a refit" if self.refit else "all from one fit"
        return self._summary_of(f"{len(self.steps)} one-step forecasts, {fits}")

    def backtest(
        self, probability: float = 0.05, tail: Literal["lower", "upper"] = "lower"
    ) -> Backtest:
        """Count the exceedances of the value at risk, and test their rate and independence.

        Parameters
        ----------
        probability : float
            The chance of an exceedance: 0.01 for a "99% value at risk".
        tail : {"lower", "upper"}
            Where the risk lies: lower for returns, upper for losses.
        """
        is_lower = check_choice("tail", tail, ("lower", "upper")) == "lower"
        if not isinstance(probability, float | np.floating) or not 0 < probability <= 0.5:
            raise InputError(
                "probability is the chance of an exceedance, above 0 and at most 0.5, such as "
                f'0.05 for a "95% value at risk", not {probability!r}.'
            )
        if self._family.kind == "categorical" or not self._family.has_cdf:
            raise InputError(
                f"The family {self._family.name} has no value at risk. Judge it by the scores."
            )
        if "censored" in self.steps:
            raise InputError("A censored response cannot be back-tested. Judge it by the scores.")
        if self.failures:
            raise FitError(
                f"A back-test needs every forecast, and step(s) {listing(self.failures)} failed. "
                "Simplify the model, or start later."
            )
        at = probability if is_lower else 1 - probability
        bound = np.concatenate([mixture_quantiles(x, [at])[0] for x in self._mixtures])
        y = self.steps["observed"].to_numpy()
        exceeded = y < bound if is_lower else y > bound
        columns = {"value_at_risk": bound, "observed": y, "exceeded": exceeded}
        chance = (
            self._chance_beyond(bound, is_lower)
            if self._family.kind != "continuous"
            else probability
        )
        return Backtest(
            probability=float(probability),
            exceedances=int(exceeded.sum()),
            expected=float(chance) * len(y),
            steps=pd.DataFrame(columns, index=self.steps.index),
            tests=coverage_tests(exceeded, chance),
        )

    def _chance_beyond(self, bound: Array, is_lower: bool) -> float:
        """A quantile of counts has a mass of its own, so less than its share lies beyond it."""
        ends = np.cumsum([mixture.n_rows for mixture in self._mixtures])
        side = 0 if is_lower else 2
        chances = [
            mixture.tails(bounds)[side]
            for mixture, bounds in zip(self._mixtures, np.split(bound, ends[:-1]), strict=True)
        ]
        return float(np.concatenate(chances).mean())


def cross_validate(
    model: Model | Ensemble,
    resampling: Resampling | None = None,
    *,
    method: Method = "laplace",
    groups: GroupLabels | None = None,
    level: float = 0.95,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: object,
) -> CrossValidation:
    """Refit the model on each training fold, and score it on the rows held out.

    Centring, knots, FPCA, imputation and default priors all come from the training fold alone.

    An ensemble's members and weights are all found again in each fold, and by default it is split
    by the groups that it was stacked by.

    Parameters
    ----------
    resampling : KFold, Bootstrap, BlockBootstrap or a scikit-learn splitter
        By default `KFold(10)`.
    method : {"laplace", "nuts", "laml", "backfit", "boost"}
    groups : str, Series or array, optional
        The name of a column, or a label for each row; a Series is matched by its index. A group
        is held out whole. Without groups, `KFold` and `Bootstrap` keep duplicated rows together.
    level : float
        Of the predictive intervals.
    seed : int, optional
        Fixes the folds and the fits, whatever `n_jobs` is. Use one seed for all your models.
    n_jobs : int, optional
        Worker processes; -1 uses all cores. By default one, or as `joblib.parallel_config` says.
    **options
        Those of `Model.fit` or of `bs.boost`, whose `resampling` is `mstop_resampling` here.

    Examples
    --------
    >>> bs.cross_validate(model, bs.KFold(10), seed=1).scores
    """
    seed = resolve_seed(seed)
    check_jobs(n_jobs)
    level = check_share("level", level)
    learner: Learner
    if isinstance(model, Ensemble):
        settings = refit_settings(method, seed, options, for_ensemble=True)
        learner = learner_of(model._stack, method, settings)
        rows = _rows_of_ensemble(model, groups)
    else:
        learner = _learner_of_model(model, method, seed, options)
        design = model._design
        rows = RowsToSplit(design, model._table, model._group_codes(groups), twin_groups(design))
    resampling = KFold() if resampling is None else resampling
    results = cross_validate_learner(learner, rows, resampling, level, seed, n_jobs, progress)
    return CrossValidation(
        scores=results.scores,
        failures=results.failures,
        warnings=warning_texts(results.notes),
        method=method,
        level=level,
        seed=seed,
        rows=results.rows.assign(fold=results.fold_numbers),
        notes=remark_texts(results.notes),
    )


def _rows_of_ensemble(ensemble: Ensemble, groups: GroupLabels | None) -> RowsToSplit:
    """Return an ensemble's rows, with the user's groups or else those that it was stacked by."""
    stack = ensemble._stack
    if groups is None and stack.lacks_its_groups:
        raise InputError(
            "This ensemble was stacked by groups, which its file from an earlier release does not "
            "hold. Pass them again: groups=data[COLUMN]."
        )
    codes = stack.groups if groups is None else ensemble._group_codes(groups)
    best = stack.best_result
    return RowsToSplit(best.design, best.table, codes, stack.duplicates)


def rolling_forecast(
    model: Model,
    start: float = 0.9,
    refit: bool = True,
    *,
    method: Method = "laplace",
    level: float = 0.95,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: object,
) -> Forecast:
    """Forecast each of the last rows one step ahead, from a fit to earlier rows alone.

    Time is that of the index or of a column of dates, and otherwise the order of the rows. A
    forecast uses its own row's covariates and observed lags.

    Parameters
    ----------
    start : float
        The share of the usable rows that comes before the first forecast.
    refit : bool
        Refit on all earlier rows before each step, or keep the fit to the first rows. Boosting
        chooses `mstop` on the first rows in both cases.
    method, level, seed, n_jobs, **options
        As in `cross_validate`.

    Examples
    --------
    >>> forecast = bs.rolling_forecast(model, start=0.9, method="laml")
    >>> forecast.scores["deviance"], forecast.backtest(0.05)
    """
    learner = _learner_of_model(model, method, seed, options)
    check_jobs(n_jobs)
    level = check_share("level", level)
    if not isinstance(refit, bool | np.bool_):
        raise InputError(f"refit must be True or False, not {refit!r}.")
    panel = learner.specification.panel
    table = model._table
    moments = timing.moments(panel, table)[learner.rows]
    if np.isnan(moments).any():
        undated = name_rows(table.row_names[learner.rows[np.isnan(moments)]])
        raise InputError(f"A forecast needs every row's time, and {undated} lack it. Fill it in.")
    order = np.lexsort((model._design.ranks, moments))
    steps = forecast_steps(check_share("start", start), moments[order])
    is_ordered = table.times is not None and not table.clock  # an index does, even with ties
    order_warning = None if is_ordered else timing.order_doubt(panel, table, "forecasts follow")
    early_warnings = [order_warning] if order_warning else []
    warn(*early_warnings)

    learner = replace(learner, rows=learner.rows[order])
    tests, outcomes = run_forecasts(learner, level, steps, refit, n_jobs, progress)
    response = model._design.response.take(order)
    index = table.index[learner.rows]
    results = combine_folds("step", model.family, response, index, tests, outcomes)
    warn(*results.notes)
    scored = [outcome for outcome in outcomes if isinstance(outcome, ScoredFold)]
    return Forecast(
        scores=results.scores,
        failures=results.failures,
        warnings=warning_texts([*early_warnings, *results.notes]),
        method=method,
        level=level,
        seed=learner.settings.seed,
        steps=results.rows,
        refit=bool(refit),
        _family=model.family,
        _mixtures=tuple(mixture for fold in scored for mixture in fold.mixtures),
    )


def _learner_of_model(
    model: Model, method: Method, seed: int | None, options: dict[str, object]
) -> ModelLearner:
    """Return the learner that refits the user's model, after checking that it is one."""
    if not isinstance(model, Model):
        raise InputError(
            f"This refits a bs.Model, and was given a {type(model).__name__}. "
            "If you have a fit, pass fit.model."
        )
    settings = refit_settings(method, seed, options)
    design = model._design
    return ModelLearner(design.layout.specification, model._table, design.rows, method, settings)
