"""Scoring a model on rows that it has not seen: cross-validation and rolling forecasts."""

from dataclasses import replace

import numpy as np

from bayes_sofr.api.ensemble import Ensemble
from bayes_sofr.api.model import Model
from bayes_sofr.api.validation_records import CrossValidation, Forecast
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, remark_texts, warn, warning_texts
from bayes_sofr.base.parallel import check_jobs
from bayes_sofr.base.runtime import resolve_seed
from bayes_sofr.base.types import GroupLabels
from bayes_sofr.data.table import Table
from bayes_sofr.design.resampling.row_groups import duplicate_row_groups
from bayes_sofr.design.resampling.splitters import KFold, Resampling, is_for_time_series
from bayes_sofr.design.structure import Design
from bayes_sofr.design.values import timing
from bayes_sofr.engines.interface import Method
from bayes_sofr.errors import InputError, check_share, name_rows
from bayes_sofr.prediction.predictor import TrainingRows
from bayes_sofr.validation.cross_validation import RowsToSplit, cross_validate_learner
from bayes_sofr.validation.fold_tables import FoldResults, combine_folds
from bayes_sofr.validation.folds import ScoredFold, forecast_steps, run_forecasts
from bayes_sofr.validation.learners import (
    Learner,
    ModelLearner,
    learner_of,
    methods_of,
    refit_settings,
)
from bayes_sofr.validation.ranked_refits import ScoredLines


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
    """Refit a model on each training fold, and score it on the rows held out.

    Centring, knots, principal components, imputation and default priors all come from the training
    fold alone.

    An ensemble's members and weights are all fitted again in each fold, and by default it is split
    by the groups that it was stacked by.

    Parameters
    ----------
    model : Model or Ensemble
        What to refit. If you have a fit, pass `fit.model`.
    resampling : KFold, Bootstrap, BlockBootstrap or scikit-learn splitter, optional
        How the rows are split. By default `KFold(10)`.
    method : {"laplace", "nuts", "laml", "backfit", "boost", "indicators"}, default "laplace"
        How each fold is fitted; see `Model.fit` and `boost`. Under "laplace", members of an
        ensemble that were fitted by "indicators" keep that method.
    groups : str, Series or array-like, optional
        Which rows belong together, such as the scans of one sample: the name of a column, or a
        label for each row. A Series is matched by its index. A group is held out whole. Without
        groups, `KFold` and `Bootstrap` keep duplicated rows together.
    level : float, default 0.95
        The probability of the predictive intervals.
    seed : int, optional
        Fixes the folds and the fits, whatever `n_jobs` is. Use one seed for all the models that you
        compare.
    n_jobs : int, optional
        The number of worker processes; -1 uses all cores. By default one, or as
        `joblib.parallel_config` says.
    progress : bool, optional
        Whether to show a progress bar. By default, long work shows one in a terminal or notebook.
    **options
        Those of `Model.fit` or of `boost`, whose `resampling` is `mstop_resampling` here.

    Returns
    -------
    CrossValidation
        The held-out `scores`, and the prediction of each held-out row in `rows`.

    Warns
    -----
    FitWarning
        If some folds fail, or their fits may be unreliable.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> data = bs.simulate.appendix_example(n=200, seed=1).data
    >>> model = bs.Model("y ~ z + signal(x)", data)
    >>> validation = bs.cross_validate(model, bs.KFold(5), seed=1)
    >>> print(validation.scores["rmse"].round(1))
    1.2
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
        rows = RowsToSplit(
            design, model._table, model._group_codes(groups), duplicate_row_groups(design)
        )
    resampling = KFold() if resampling is None else resampling
    results = cross_validate_learner(learner, rows, resampling, level, seed, n_jobs, progress)
    times = None
    if is_for_time_series(resampling) or rows.design.layout.specification.lags:
        times = rows.design.ranks
    lines = _scored_lines(rows.design, rows.table, results)
    return CrossValidation(
        scores=results.scores,
        failures=results.failures,
        warnings=warning_texts(results.notes),
        method=methods_of(learner),
        level=level,
        seed=seed,
        rows=results.rows.assign(fold=results.fold_numbers),
        notes=remark_texts(results.notes),
        _lines=replace(lines, groups=rows.groups, times=times),
        _scalars=model._scalars,
    )


def _scored_lines(design: Design, table: Table, results: FoldResults) -> ScoredLines:
    """Return what a comparison needs of the results, whose positions are in the design."""
    specification = design.layout.specification
    data = TrainingRows(
        table,
        design.rows,
        design.family,
        design.response,
        specification.response,
        specification.lags,
    )
    log_densities = results.rows["log_density"].to_numpy(copy=True)
    return ScoredLines(data, results.positions, results.fold_numbers, log_densities)


def _rows_of_ensemble(ensemble: Ensemble, groups: GroupLabels | None) -> RowsToSplit:
    """Return an ensemble's rows, with the user's groups or else those that it was stacked by."""
    stack = ensemble._stack
    codes = stack.given_or_stacking_groups(ensemble._group_codes(groups))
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
    model : Model
        The model, with all the rows. If you have a fit, pass `fit.model`.
    start : float, default 0.9
        The share of the usable rows that comes before the first forecast.
    refit : bool, default True
        Refit on all earlier rows before each step, or keep the fit to the first rows. Boosting
        chooses `mstop` on the first rows in both cases.
    method : {"laplace", "nuts", "laml", "backfit", "boost", "indicators"}, default "laplace"
        How the model is fitted; see `Model.fit` and `boost`.
    level : float, default 0.95
        The probability of the predictive intervals.
    seed : int, optional
        Fixes the fits, whatever `n_jobs` is.
    n_jobs : int, optional
        The number of worker processes; -1 uses all cores. By default one, or as
        `joblib.parallel_config` says.
    progress : bool, optional
        Whether to show a progress bar. By default, long work shows one in a terminal or notebook.
    **options
        Those of `Model.fit` or of `boost`, whose `resampling` is `mstop_resampling` here.

    Returns
    -------
    Forecast
        The `scores` of the forecasts, and each forecast in `steps`. Its `backtest` tests the value
        at risk.

    Raises
    ------
    InputError
        If the rows have times, and some lack theirs.

    Warns
    -----
    FitWarning
        If some steps fail, or their fits may be unreliable.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> days = bs.simulate.order_book(n=200, seed=1).data
    >>> model = bs.Model("ret ~ lags(ret, 1)", days)
    >>> forecast = bs.rolling_forecast(model, start=0.9, method="laml")
    >>> len(forecast.steps)
    20
    >>> deviance = forecast.scores["deviance"]
    """
    learner = _learner_of_model(model, method, seed, options)
    check_jobs(n_jobs)
    level = check_share("level", level)
    if not isinstance(refit, bool | np.bool_):
        raise InputError(f"refit must be True or False, not {refit!r}.")
    times = _times_of_rows(model)
    order = np.lexsort((model._design.ranks, times))
    steps = forecast_steps(check_share("start", start), times[order])
    order_warnings = _row_order_warnings(model)
    warn(*order_warnings)

    learner = replace(learner, rows=learner.rows[order])
    tests, outcomes = run_forecasts(learner, level, steps, refit, n_jobs, progress)
    response = model._design.response.take(order)
    index = model._table.index[learner.rows]
    results = combine_folds("step", model.family, response, index, tests, outcomes)
    warn(*results.notes)
    scored = [outcome for outcome in outcomes if isinstance(outcome, ScoredFold)]
    lines = _scored_lines(model._design.take(order), model._table, results)
    return Forecast(
        scores=results.scores,
        failures=results.failures,
        warnings=warning_texts([*order_warnings, *results.notes]),
        method=method,
        level=level,
        seed=learner.settings.seed,
        steps=results.rows,
        refit=bool(refit),
        _family=model.family,
        _mixtures=tuple(mixture for fold in scored for mixture in fold.mixtures),
        _lines=replace(lines, times=times[order]),
    )


def _times_of_rows(model: Model) -> Array:
    """Return the time of each usable row as a number, or raise if any row lacks one."""
    table = model._table
    rows = model._design.rows
    times = timing.row_times(model._design.layout.specification.panel, table)[rows]
    if np.isnan(times).any():
        undated = name_rows(table.row_names[rows[np.isnan(times)]])
        raise InputError(f"A forecast needs every row's time, and {undated} lack it. Fill it in.")
    return times


def _row_order_warnings(model: Model) -> list[Note]:
    """Return the warning, if any, that the order of the rows may not be that of time."""
    table = model._table
    if table.times is not None and not table.clock:  # an index orders the rows, even with ties
        return []
    panel = model._design.layout.specification.panel
    warning = timing.row_order_warning(panel, table, "forecasts follow")
    return [warning] if warning else []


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
