"""Comparing fitted models, in a table and in figures."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import pandas as pd

from bayes_sofr.api.ensemble import Ensemble, checked_fits
from bayes_sofr.api.facade import Facade, figure_or_axes
from bayes_sofr.api.fit import Fit
from bayes_sofr.base.notes import remark_texts, warn, warning_texts
from bayes_sofr.ensembles.ranking import rank_predictors
from bayes_sofr.errors import InputError
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.loo import Loo

if TYPE_CHECKING:
    from bayes_sofr.api.facade import FigureOrAxes


def compare(
    fits: Mapping[str, Facade],
    *,
    refit: bool = False,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Rank fits of the same responses by leave-one-out cross-validation, best first.

    Parameters
    ----------
    fits : dict
        Fits or ensembles by name. They may differ in terms, family and method. If there is an
        ensemble among them, all are held out as it was: with duplicated rows together, and by any
        groups that it had. An ensemble's score is optimistic, as these rows chose its weights.
    refit : bool, default False
        Refit a model for each row whose leave-one-out estimate is unreliable, as in `Fit.loo`.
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
        (Yao et al. 2018). `.attrs` has the `warnings` and `notes`.

    Raises
    ------
    InputError
        If the fits are of different responses or rows, or one is boosted.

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
    """
    facades = checked_fits(fits)

    def loo_of(name: Hashable) -> Loo:
        """Return the LOO of the single fit with this name."""
        fit = facades[name]
        assert isinstance(fit, Fit)
        return fit._loo(refit, seed, n_jobs, progress)

    predictors = {name: facade._predictor for name, facade in facades.items()}
    table, notes = rank_predictors(predictors, loo_of)
    table.attrs["warnings"] = warning_texts(notes)
    table.attrs["notes"] = remark_texts(notes)
    warn(*notes)
    return table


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
