"""The facade for boosting."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_sofr.api.facade import figure_or_axes
from bayes_sofr.api.fit import Fit
from bayes_sofr.api.model import Model
from bayes_sofr.base.runtime import one_blas_thread
from bayes_sofr.data.sources import Source
from bayes_sofr.design.rewriting import reduce
from bayes_sofr.engines.boosting.entry import BOOST, Boosting, history_of
from bayes_sofr.engines.registry import ENGINES, settings_for
from bayes_sofr.errors import InputError, unknown
from bayes_sofr.fitting.fit_model import check_and_warn, fit_model
from bayes_sofr.summaries import boosting_tables as tables

if TYPE_CHECKING:
    from bayes_sofr.api.facade import FigureOrAxes


class BoostedFit(Fit):
    """A model fitted by `bs.boost`. It has one estimate and no posterior, so its predictive
    distribution is the family's at that estimate."""

    @property
    def mstop(self) -> dict[str, int]:
        """The number of updates of each parameter."""
        return dict(history_of(self._estimate).mstop)

    @property
    def selected(self) -> dict[str, list[str]]:
        """By parameter, the label of the term that each of its updates chose."""
        blocks = tables.selected_blocks(self._result)
        return {name: [b.label for b in blocks if b.parameter == name] for name in self.mstop}

    @property
    def risk(self) -> pd.Series:
        """The held-out negative log-likelihood per observation, averaged over the folds, for
        each combination of stopping iterations that was tried."""
        return tables.risk_table(history_of(self._estimate))

    def path(self, label: str, parameter: str | None = None, *, at: Any = None) -> pd.DataFrame:
        """A term's effect as it grew: a row for each of about 100 iterations, and a column for
        each row of `effect`."""
        return tables.path_table(self._design.layout.find(label, parameter), self._estimate, at)

    def importance(self) -> pd.DataFrame:
        """By parameter and term, most important first, and without the intercepts.

        `importance` is the fall in the training loss per observation over the term's `updates`,
        and `share` is its part of that of all terms of the parameter.
        """
        return tables.importance(self._result)

    def reduced_model(self, data: Any = None) -> Model:
        """The model of the terms that were selected at least once, to fit by another method.

        Bands from the rows that chose the terms are too narrow. To avoid that, boost on one part
        of the rows and pass the other as `data`.
        """
        model = self.model
        spec = reduce(self._design.layout, set(tables.selected_blocks(self._result)))
        if data is not None:
            source = Source(data)
            return Model._from_table(spec, spec.table(source), source.scalars())
        used = {x.expression for _, x in spec.inputs() if x.kind == "curve"}
        curves = {name: curve for name, curve in model._table.curves.items() if name in used}
        return Model._from_table(spec, replace(model._table, curves=curves), model._scalars)

    def plot_risk(self, *, ax: "FigureOrAxes | None" = None) -> "FigureOrAxes":
        """The held-out risk over the grid of stopping iterations, with the chosen point."""
        from bayes_sofr.plots.boosting_panels import plot_risk

        return figure_or_axes(plot_risk(self._result, ax), ax)

    def plot_paths(self, *, ax: "FigureOrAxes | None" = None) -> "FigureOrAxes":
        """How each selected term grew with the iterations, with a panel for each parameter."""
        from bayes_sofr.plots.boosting_panels import plot_paths

        return figure_or_axes(plot_paths(self._result, ax), ax)


def boost(
    model: Model,
    *,
    mstop: int | Mapping[str, int] | None = None,
    step: float | Mapping[str, float] | None = None,
    df: float | None = Boosting.df,
    resampling: Any = None,
    max_iterations: int | Mapping[str, int] | None = None,
    cyclic: bool = Boosting.cyclic,
    groups: Any = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **unexpected: Any,
) -> BoostedFit:
    """Fit by component-wise gradient boosting (Mayr et al. 2012), which selects terms and takes
    more coefficients than rows. The model's priors play no part.

    Parameters
    ----------
    mstop : int or dict by parameter, optional
        The number of updates. Without it, resampling chooses one for each parameter.
    step : float or dict by parameter, optional
        In (0, 1], for plain gradients. The default is 0.1, and 0.01 for sigma, on a response
        standardised inside; there an update that would raise the loss is shortened.
    df : float or None
        The degrees of freedom, trace(2S - S'S), of each penalised term; None for no penalty.
    resampling : KFold, Bootstrap, BlockBootstrap or a scikit-learn splitter, optional
        By default 25 bootstrap samples, of blocks if the model has lags. A bootstrap also gives
        bands, and may be passed with `mstop` for those alone.
    max_iterations : int or dict by parameter, optional
        The end of the grid. By default 500, doubled up to 8,000 while the best point is on the
        edge (without cycles, 2,000 to 32,000).
    cyclic : bool
        If false, each iteration updates only the parameter that gains most (Thomas et al. 2018).
        `mstop` then counts the updates of all parameters; a dict stands for its sum.
    groups : str, Series or array, optional
        As in `bs.cross_validate`. A group is resampled whole; by default, duplicated rows are.
    seed : int, optional
        For the folds. The same seed, or none, repeats a result for any `n_jobs`.

    Examples
    --------
    >>> fit = bs.boost(model, seed=1)
    >>> fit.importance()
    >>> fit.reduced_model().fit(seed=1)
    """
    _check_call(boost, model, unexpected)
    if mstop is not None and max_iterations is not None:
        raise InputError("Give mstop to run that far, or max_iterations to search, not both.")
    options = {"mstop": mstop, "step": step, "df": df, "resampling": resampling}
    options |= {"max_iterations": max_iterations, "cyclic": cyclic}
    settings = _settings(model, options, groups, seed, n_jobs, progress)
    return BoostedFit(model, check_and_warn(fit_model(model._prepared, BOOST, settings)).estimate)


def stability_selection(
    model: Model,
    *,
    q: int | Mapping[str, int] | None = None,
    threshold: float = 0.75,
    subsamples: int = 100,
    step: float | Mapping[str, float] | None = None,
    df: float | None = Boosting.df,
    max_iterations: int = 2000,
    groups: Any = None,
    method: str = "boost",
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **unexpected: Any,
) -> pd.DataFrame:
    """How often each term is among the first `q` that boosting selects for its parameter, on
    random halves of the rows (Meinshausen and Buehlmann 2010).

    Parameters
    ----------
    q : int or dict by parameter, optional
        By default the most for which at most one false selection is expected, and at least 1.
    threshold : float
        In (0.5, 1]: the frequency from which a term is selected.
    max_iterations : int
        Where a subsample stops if it has not found `q` terms.
    step, df, groups, seed, n_jobs
        As in `bs.boost`.

    Returns
    -------
    DataFrame
        By parameter and term: `frequency`, `selected`, and the parameter's `bound` on the
        expected number of false selections, q^2 / ((2 threshold - 1) p) for p terms.
        `.attrs["bound"]` is the sum over the parameters. Each lag counts as a term; `lags(e)`
        shows its most frequent one, and `.attrs["lags"]` has them all.
    """
    from bayes_sofr.engines.boosting import stability

    _check_call(stability_selection, model, unexpected)
    if ENGINES.get(method) is not BOOST:
        raise InputError(f'Only method="boost" selects terms, and not {method!r}.')
    options = {"step": step, "df": df, "max_iterations": max_iterations}
    settings = _settings(model, options, groups, seed, n_jobs, progress)
    with one_blas_thread():
        return stability.select(model._design, settings, q, threshold, subsamples)


def _settings(
    model: Model, options: dict[str, Any], groups: Any, seed: Any, n_jobs: Any, progress: Any
) -> Any:
    codes = model._group_codes(groups, allows_gaps=True)
    return settings_for(BOOST, seed, options, groups=codes, n_jobs=n_jobs, progress=progress)


def _check_call(function: Any, model: Any, unexpected: dict[str, Any]) -> None:
    for name in unexpected:
        raise unknown("option", name, function.__kwdefaults__, f"{function.__name__}()")
    if not isinstance(model, Model):
        raise InputError(
            f"{function.__name__}() takes a bs.Model, not a {type(model).__name__}. "
            "A fit has its own as fit.model."
        )
