"""The facade for comparing fitted models."""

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
        Fits or ensembles by name. They may differ in terms, family and method. Beside an ensemble,
        all are held out as it was: with duplicated rows together, and by any groups that it had.
    refit, seed, n_jobs, progress
        As in `Fit.loo`.

    Returns
    -------
    DataFrame
        `elpd` and its `se`; `elpd_diff`, the loss against the best, and its `diff_se`; and the
        stacking `weight` (Yao et al. 2018). `.attrs` has the `warnings` and `notes`.

    Examples
    --------
    >>> table = bs.compare({"varying": varying.fit(seed=1), "constant": constant.fit(seed=1)})
    >>> bs.plot_comparison(table)
    """
    facades = checked_fits(fits)

    def loo_of(name: Hashable) -> Loo:
        fit = facades[name]
        assert isinstance(fit, Fit)
        return fit._loo(refit, seed, n_jobs, progress)

    table, notes = rank_predictors({name: x._predictor for name, x in facades.items()}, loo_of)
    table.attrs["warnings"] = warning_texts(notes)
    table.attrs["notes"] = remark_texts(notes)
    warn(*notes)
    return table


def plot_comparison(table: pd.DataFrame, *, ax: "FigureOrAxes | None" = None) -> "FigureOrAxes":
    """Draw the table from `compare`: each model's loss against the best, with its error."""
    from bayes_sofr.plots import comparison_panels

    return figure_or_axes(comparison_panels.plot_comparison(table, ax), ax)


def plot_effects(
    fits: Mapping[str, Fit],
    label: str,
    parameter: str | None = None,
    *,
    ax: "FigureOrAxes | None" = None,
) -> "FigureOrAxes":
    """Overlay one term's effect from several fits, given by name."""
    from bayes_sofr.plots import comparison_panels

    return figure_or_axes(
        comparison_panels.plot_effects(results_of(fits), label, parameter, ax), ax
    )


def results_of(fits: Mapping[str, Fit]) -> dict[str, Result]:
    """Return the plain data behind each of the user's fits, refusing anything else."""
    for name, fit in checked_fits(fits).items():
        if not isinstance(fit, Fit):
            remedy = " Pass its best member: ensemble.best." if isinstance(fit, Ensemble) else ""
            raise InputError(f"{name!r} is not a single fit, and has no effects to draw.{remedy}")
    return {name: fit._result for name, fit in fits.items()}
