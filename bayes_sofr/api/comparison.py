"""Comparing fitted models, in a table and in figures."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, cast

import pandas as pd

from bayes_sofr.api.ensemble import Ensemble, checked_fits
from bayes_sofr.api.facade import Facade, figure_or_axes, predictor_of
from bayes_sofr.api.fit import Fit
from bayes_sofr.api.validation_records import CrossValidation, Forecast
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import remark_texts, warn, warning_texts
from bayes_sofr.base.types import GroupLabels
from bayes_sofr.design.resampling.row_groups import read_groups
from bayes_sofr.ensembles.alignment import align
from bayes_sofr.ensembles.ranking import rank_predictors
from bayes_sofr.ensembles.stack import in_order
from bayes_sofr.errors import InputError, listing
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.loo import Loo
from bayes_sofr.validation.ranked_refits import ScoredLines, rank_cross_validations, rank_forecasts

if TYPE_CHECKING:
    from bayes_sofr.api.facade import FigureOrAxes

_REFITS = (CrossValidation, Forecast)


def compare(
    fits: Mapping[str, Facade] | Mapping[str, CrossValidation] | Mapping[str, Forecast],
    *,
    groups: GroupLabels | None = None,
    refit: bool = False,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Rank models of the same responses by their held-out predictions, best first.

    Fits are judged by leaving out each row, or each of the `groups`, as in `Fit.loo`.

    Parameters
    ----------
    fits : dict
        Fits or ensembles by name. They may differ in terms, family and method. If there is an
        ensemble among them, all are held out as it was: with duplicated rows together, and by any
        groups that it had. An ensemble's score is optimistic, as these rows chose its weights.

        Or else results of `cross_validate` on the same folds, or of `rolling_forecast` for the same
        steps. The errors of forecasts allow for their autocorrelation.
    groups : str, Series or array-like, optional
        Which rows to leave out together: the name of a column, or a label for each row of the first
        fit's data. The standard errors then count groups. Cross-validations bring their own groups,
        and any that are given here must have been held out whole.
    refit : bool, default False
        Refit a model for each row or group whose estimate is unreliable, as in `Fit.loo`.
    seed : int, optional
        The seed of the refits. By default each fit's own.
    n_jobs : int, optional
        The number of worker processes; -1 uses all cores. By default one, or as
        `joblib.parallel_config` says.
    progress : bool, optional
        Whether to show a progress bar. By default, long work shows one in a terminal or notebook.

    Returns
    -------
    DataFrame
        One row for each model. `elpd` is the sum of the held-out log predictive densities, where
        higher is better, and `se` is its standard error. `elpd_diff` is the loss against the best
        model, and `diff_se` is the standard error of that. `weight` is the model's stacking weight
        (Yao et al. 2018). `.attrs` has the `warnings` and `notes`, and the `scheme`: "rows",
        "groups", "folds" or "forecasts".

    Raises
    ------
    InputError
        If the fits are of different responses or rows, or one is boosted. Also if
        cross-validations or forecasts differ in their folds or steps, or one of those failed.

    Warns
    -----
    FitWarning
        If a model's leave-one-out estimate is unreliable or optimistic.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> data = bs.simulate.appendix_example(n=200, seed=1).data
    >>> constant = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
    >>> formulas = ["y ~ z + signal(x)", "sigma ~ z + signal(x)"]
    >>> varying = bs.Model(formulas, data).fit("laplace", seed=1)
    >>> table = bs.compare({"constant": constant, "varying": varying})
    >>> table.index.tolist()
    ['varying', 'constant']
    >>> list(table)
    ['elpd', 'se', 'elpd_diff', 'diff_se', 'weight']
    >>> by_batch = bs.compare({"constant": constant, "varying": varying}, groups=data.index // 5)
    >>> by_batch.attrs["notes"]
    ('All are judged by held-out groups (40 of them).',)
    """
    if isinstance(fits, Mapping) and any(isinstance(x, _REFITS) for x in fits.values()):
        return _compare_refits(fits, groups, refit)
    facades = checked_fits(cast("Mapping[str, Facade]", fits))

    def loo_of(name: Hashable, codes: Array | None) -> Loo:
        """Return the LOO of the single fit with this name, by these groups of its rows."""
        fit = facades[name]
        assert isinstance(fit, Fit)
        return fit._loo(refit, seed, n_jobs, progress, codes)

    predictors = {name: predictor_of(facade) for name, facade in facades.items()}
    table, notes = rank_predictors(predictors, loo_of, _shared_group_codes(facades, groups))
    table.attrs["warnings"] = warning_texts(notes)
    table.attrs["notes"] = remark_texts(notes)
    warn(*notes)
    return table


def _shared_group_codes(
    facades: Mapping[Hashable, Facade], groups: GroupLabels | None
) -> Array | None:
    """Return a code for each row of the first fit. A column may be one that only another has."""
    first = next(iter(facades.values()))
    if isinstance(groups, str):
        orders = align({name: predictor_of(facade) for name, facade in facades.items()})
        for name, facade in facades.items():
            with suppress(InputError):  # if none can give it, the first says why
                return in_order(facade._group_codes(groups), orders[name])
    return first._group_codes(groups)


def _compare_refits(
    results: Mapping[str, object], groups: GroupLabels | None, refit: bool
) -> pd.DataFrame:
    """Return the table of `compare` for cross-validations, or for forecasts."""
    runs = _checked_refits(results)
    first = next(iter(runs.values()))
    lines = {name: cast(ScoredLines, run._lines) for name, run in runs.items()}
    if refit:
        raise InputError("refit=True is for fits. These results come from refits: leave it out.")
    if isinstance(first, Forecast):
        if groups is not None:
            raise InputError(
                "Forecasts are compared step by step, with no groups. Leave those out."
            )
        table, notes = rank_forecasts(lines)
    else:
        data = next(iter(lines.values())).data
        codes = read_groups(groups, data.table, data.rows, first._scalars)
        table, notes = rank_cross_validations(lines, codes)
    # These were issued when the results were made.
    table.attrs["warnings"] = tuple(
        f"{name}: {text}" for name, run in runs.items() for text in run.warnings
    )
    table.attrs["notes"] = remark_texts(notes)
    return table


def _checked_refits(results: Mapping[str, object]) -> dict[Hashable, CrossValidation | Forecast]:
    """Return the user's dict, after checking that its results are of one kind and complete."""
    kind = next(type(result) for result in results.values() if isinstance(result, _REFITS))
    function = "bs.rolling_forecast" if kind is Forecast else "bs.cross_validate"
    runs: dict[Hashable, CrossValidation | Forecast] = {}
    for name, result in results.items():
        if not isinstance(result, kind):
            raise InputError(
                f"{name!r} is a {type(result).__name__} and another is a {kind.__name__}, whose "
                f"rows are held out in another way. Pass every model through {function}."
            )
        if result.failures:
            unit = "step" if kind is Forecast else "fold"
            raise InputError(
                f"{name!r} has no score, since its {unit}(s) {listing(result.failures)} failed. "
                "Follow the reasons in its .failures, or leave it out."
            )
        runs[name] = result
    return runs


def plot_comparison(table: pd.DataFrame, *, ax: "FigureOrAxes | None" = None) -> "FigureOrAxes":
    """Draw each model's loss against the best model, with its error.

    Parameters
    ----------
    table : DataFrame
        The table that `compare` returns.
    ax : Axes or sequence of Axes, optional
        Matplotlib axes to draw on, one for each panel. By default a new figure is made.

    Returns
    -------
    Figure or Axes
        The new figure, or `ax` if it was given.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> data = bs.simulate.appendix_example(n=200, seed=1).data
    >>> constant = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
    >>> formulas = ["y ~ z + signal(x)", "sigma ~ z + signal(x)"]
    >>> varying = bs.Model(formulas, data).fit("laplace", seed=1)
    >>> table = bs.compare({"constant": constant, "varying": varying})
    >>> figure = bs.plot_comparison(table)
    """
    from bayes_sofr.plots import comparison_panels

    return figure_or_axes(comparison_panels.plot_comparison(table, ax), ax)


def plot_effects(
    fits: Mapping[str, Fit],
    label: str,
    parameter: str | None = None,
    *,
    ax: "FigureOrAxes | None" = None,
) -> "FigureOrAxes":
    """Overlay one term's effect from several fits.

    Parameters
    ----------
    fits : dict
        Single fits by name. Those that lack the term are left out.
    label : str
        The term, such as "signal(x)". `model.terms` lists the labels.
    parameter : str, optional
        The distribution parameter whose formula has the term, such as "sigma". By default the
        family's first.
    ax : Axes or sequence of Axes, optional
        Matplotlib axes to draw on, one for each panel. By default a new figure is made.

    Returns
    -------
    Figure or Axes
        The new figure, or `ax` if it was given.

    Raises
    ------
    InputError
        If no fit has the term, or one of them is an ensemble. Pass `ensemble.best` for that.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> data = bs.simulate.appendix_example(n=200, seed=1).data
    >>> constant = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
    >>> formulas = ["y ~ z + signal(x)", "sigma ~ z + signal(x)"]
    >>> varying = bs.Model(formulas, data).fit("laplace", seed=1)
    >>> figure = bs.plot_effects({"constant": constant, "varying": varying}, "signal(x)")
    """
    from bayes_sofr.plots import comparison_panels

    figure = comparison_panels.plot_effects(results_of(fits), label, parameter, ax)
    return figure_or_axes(figure, ax)


def results_of(fits: Mapping[str, Fit]) -> dict[str, Result]:
    """Return the plain data behind each of the user's fits, refusing anything else."""
    for name, fit in checked_fits(fits).items():
        if not isinstance(fit, Fit):
            remedy = " Pass its best member: ensemble.best." if isinstance(fit, Ensemble) else ""
            raise InputError(f"{name!r} is not a single fit, and has no effects to draw.{remedy}")
    return {name: fit._result for name, fit in fits.items()}
