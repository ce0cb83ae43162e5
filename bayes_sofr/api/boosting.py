"""Fitting by gradient boosting, and selecting terms with it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import pandas as pd

from bayes_sofr.api.facade import figure_or_axes
from bayes_sofr.api.fit import Fit
from bayes_sofr.api.model import Model
from bayes_sofr.base.messages import Message
from bayes_sofr.base.runtime import one_blas_thread
from bayes_sofr.base.types import Data, GroupLabels
from bayes_sofr.data.sources import Source
from bayes_sofr.design.resampling.splitters import Resampling
from bayes_sofr.design.rewriting import submodel_specification
from bayes_sofr.effects.term_effects import EffectPoints
from bayes_sofr.engines.boosting.entry import BOOST, Boosting, history_of
from bayes_sofr.engines.registry import ENGINES, settings_for
from bayes_sofr.errors import InputError, unknown_name_error
from bayes_sofr.fitting.fit_model import check_and_warn, fit_model
from bayes_sofr.summaries import boosting_tables as tables

if TYPE_CHECKING:
    from bayes_sofr.api.facade import FigureOrAxes


class BoostedFit(Fit):
    """A model fitted by `bs.boost`.

    It has one estimate and no posterior, so its predictive distribution is the family's at that
    estimate. It has the methods of `Fit`, but those that need a posterior, such as `loo` and `aic`,
    raise an `InputError`.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> data = bs.simulate.appendix_example(n=200, seed=1).data
    >>> fit = bs.boost(bs.Model("y ~ z + signal(x)", data), mstop=100)
    >>> fit.mstop
    {'mu': 100, 'sigma': 100}
    >>> predictions = fit.predict(data.head())
    """

    @property
    def mstop(self) -> dict[str, int]:
        """The number of updates of each distribution parameter, as a dict."""
        return dict(history_of(self._estimate).mstop)

    @property
    def selected(self) -> dict[str, list[str]]:
        """The label of the term that each update chose, as a dict of lists by parameter."""
        blocks = tables.selected_blocks(self._result)
        labels = {}
        for name in self.mstop:
            labels[name] = [block.label for block in blocks if block.parameter == name]
        return labels

    @property
    def risk(self) -> pd.Series:
        """The held-out risk at each combination of stopping iterations tried, as a Series.

        The risk is the negative log-likelihood per observation, averaged over the folds. A fit that
        was given its `mstop` has none, and raises an `InputError`.
        """
        return tables.risk_table(history_of(self._estimate))

    def path(
        self, label: str, parameter: str | None = None, *, at: EffectPoints = None
    ) -> pd.DataFrame:
        """Trace how a term's effect grew with the iterations.

        Parameters
        ----------
        label : str
            The term, such as "signal(x)". `model.terms` lists the labels.
        parameter : str, optional
            The distribution parameter whose formula has the term, such as "sigma". By default the
            family's first.
        at : array-like, dict of arrays or DataFrame, optional
            Where to evaluate the effect; by default a curve's own grid. For an effect with two
            axes, a dict by axis gives all combinations, and a DataFrame gives one point a row.

        Returns
        -------
        DataFrame
            A row for each of about 100 iterations, and a column for each row of `effect`.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> fit = bs.boost(bs.Model("y ~ z + signal(x)", data), mstop=100)
        >>> slope = fit.path("z")["z"]
        >>> slope.loc[[0, 100]].round(1).tolist()
        [0.0, 0.8]
        """
        block = self._design.layout.find(label, parameter)
        return tables.path_table(block, self._estimate, at)

    def importance(self) -> pd.DataFrame:
        """Rank the terms by how much their updates improved the fit.

        Returns
        -------
        DataFrame
            By parameter and term, most important first, and without the intercepts. `importance` is
            the fall in the training loss per observation over the term's `updates`, and `share` is
            its part of that of all terms of the parameter.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> fit = bs.boost(bs.Model("y ~ z + signal(x)", data), mstop=100)
        >>> fit.importance().loc["mu", "share"].round(1).to_dict()
        {'signal(x)': 0.9, 'z': 0.1}
        """
        return tables.importance(self._result)

    def reduced_model(self, data: Data | None = None) -> Model:
        """Make the model of the terms that were selected, to fit by another method.

        Bands from the rows that chose the terms are too narrow. To avoid that, boost on one part of
        the rows and pass the other as `data`.

        Parameters
        ----------
        data : DataFrame, xarray.Dataset or dict, optional
            The rows of the new model. By default those that were boosted.

        Returns
        -------
        Model
            The model with only the terms that were selected at least once.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> first, second = data.iloc[:100], data.iloc[100:]
        >>> boosted = bs.boost(bs.Model("y ~ z + signal(x)", first), mstop=10)
        >>> model = boosted.reduced_model(second)
        >>> model.formulas
        ['y ~ signal(x)']
        >>> fit = model.fit("laplace", seed=1)
        """
        model = self.model
        spec = submodel_specification(
            self._design.layout, set(tables.selected_blocks(self._result))
        )
        if data is not None:
            source = Source(data)
            return Model._from_table(spec, spec.table(source), source.scalars())
        used = {given.expression for _, given in spec.inputs() if given.kind == "curve"}
        curves = {name: curve for name, curve in model._table.curves.items() if name in used}
        return Model._from_table(spec, replace(model._table, curves=curves), model._scalars)

    def plot_risk(self, *, ax: "FigureOrAxes | None" = None) -> "FigureOrAxes":
        """Draw the held-out risk over the stopping iterations, with the chosen point.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            Matplotlib axes to draw on, one for each panel. By default a new figure is made.

        Returns
        -------
        Figure or Axes
            The new figure, or `ax` if it was given.

        Raises
        ------
        InputError
            If the fit was given its `mstop`, and so did not search for it.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> model = bs.Model("y ~ z + signal(x)", data)
        >>> fit = bs.boost(model, resampling=bs.KFold(5), seed=1)
        >>> figure = fit.plot_risk()
        """
        from bayes_sofr.plots.boosting_panels import plot_risk

        return figure_or_axes(plot_risk(self._result, ax), ax)

    def plot_paths(self, *, ax: "FigureOrAxes | None" = None) -> "FigureOrAxes":
        """Draw how each selected term grew with the iterations, with a panel for each parameter.

        Parameters
        ----------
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
        >>> fit = bs.boost(bs.Model("y ~ z + signal(x)", data), mstop=100)
        >>> figure = fit.plot_paths()
        """
        from bayes_sofr.plots.boosting_panels import plot_paths

        return figure_or_axes(plot_paths(self._result, ax), ax)


def boost(
    model: Model,
    *,
    mstop: int | Mapping[str, int] | None = None,
    step: float | Mapping[str, float] | None = None,
    df: float | None = Boosting.df,
    resampling: Resampling | None = None,
    max_iterations: int | Mapping[str, int] | None = None,
    cyclic: bool = Boosting.cyclic,
    groups: GroupLabels | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **unexpected: object,
) -> BoostedFit:
    """Fit a model by component-wise gradient boosting, which also selects its terms.

    Each update improves only the one term that helps most, so terms that never help stay at zero
    (Mayr et al. 2012). The model may have more coefficients than rows. Its priors play no part.

    Parameters
    ----------
    model : Model
        The model, with all candidate terms.
    mstop : int or dict by parameter, optional
        The number of updates. Without it, resampling chooses one for each parameter.
    step : float or dict by parameter, optional
        The step length, in (0, 1], for plain gradients. The default is 0.1, and 0.01 for sigma, on
        a response that is standardised internally; there an update that would raise the loss is
        shortened.
    df : float or None, default 2
        The degrees of freedom of each penalised term, trace(2S - S'S) for its smoother matrix S.
        None means no penalty.
    resampling : KFold, Bootstrap, BlockBootstrap or scikit-learn splitter, optional
        How rows are held out to choose `mstop`. By default 25 bootstrap samples, of blocks if the
        model has lags. A bootstrap also gives bands, and may be passed with `mstop` for those
        alone.
    max_iterations : int or dict by parameter, optional
        The largest `mstop` to try. By default 500, doubled up to 8,000 while the best point is on
        the edge (without cycles, 2,000 to 32,000).
    cyclic : bool, default True
        Whether the parameters are updated in turn. If false, each iteration updates only the
        parameter that gains most (Thomas et al. 2018). `mstop` then counts the updates of all
        parameters, and a dict stands for its sum.
    groups : str, Series or array-like, optional
        Which rows belong together, such as the scans of one sample: the name of a column, or a
        label for each row. A Series is matched by its index. A group is resampled whole; by
        default, duplicated rows are.
    seed : int, optional
        The seed of the folds. The same seed, or none, repeats a result for any `n_jobs`.
    n_jobs : int, optional
        The number of worker processes; -1 uses all cores. By default one, or as
        `joblib.parallel_config` says.
    progress : bool, optional
        Whether to show a progress bar. By default, long work shows one in a terminal or notebook.
    **unexpected
        None are accepted. A misspelt keyword raises an error that suggests the right one.

    Returns
    -------
    BoostedFit
        The fitted model.

    Raises
    ------
    InputError
        If an option is wrong, or both `mstop` and `max_iterations` are given.

    Warns
    -----
    FitWarning
        If the result may be unreliable, as when the best `mstop` is the largest that was tried.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> data = bs.simulate.appendix_example(n=200, seed=1).data
    >>> model = bs.Model("y ~ z + signal(x)", data)
    >>> fit = bs.boost(model, seed=1)
    >>> fit.importance().index[0]
    ('mu', 'signal(x)')
    >>> refit = fit.reduced_model().fit("laplace", seed=1)
    """
    _check_call(boost, model, unexpected)
    if mstop is not None and max_iterations is not None:
        raise InputError(
            Message(
                "Give mstop to run that far, or max_iterations to search, not both.",
                "Give --mstop to run that far, or --max-iterations to search, not both.",
            )
        )
    options = {
        "mstop": mstop,
        "step": step,
        "df": df,
        "resampling": resampling,
        "max_iterations": max_iterations,
        "cyclic": cyclic,
    }
    settings = _boosting_settings(model, options, groups, seed, n_jobs, progress)
    result = check_and_warn(fit_model(model._prepared, BOOST, settings))
    return BoostedFit(model, result.estimate)


def stability_selection(
    model: Model,
    *,
    q: int | Mapping[str, int] | None = None,
    threshold: float = 0.75,
    subsamples: int = 100,
    step: float | Mapping[str, float] | None = None,
    df: float | None = Boosting.df,
    max_iterations: int = 2000,
    groups: GroupLabels | None = None,
    method: Literal["boost"] = "boost",
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **unexpected: object,
) -> pd.DataFrame:
    """Find the terms that boosting selects consistently, on random halves of the rows.

    It counts how often each term is among the first `q` that are selected for its parameter, which
    bounds the expected number of false selections (Meinshausen and Buehlmann 2010).

    Parameters
    ----------
    model : Model
        The model, with all candidate terms.
    q : int or dict by parameter, optional
        The number of terms to select in each half. By default the most for which at most one false
        selection is expected, and at least 1.
    threshold : float, default 0.75
        The frequency from which a term counts as selected, in (0.5, 1].
    subsamples : int, default 100
        The number of random halves.
    step : float or dict by parameter, optional
        The step length, as in `boost`.
    df : float or None, default 2
        The degrees of freedom of each penalised term, as in `boost`.
    max_iterations : int, default 2000
        Where a half stops if it has not found `q` terms.
    groups : str, Series or array-like, optional
        Which rows belong together, such as the scans of one sample: the name of a column, or a
        label for each row. A Series is matched by its index. A group is resampled whole; by
        default, duplicated rows are.
    method : {"boost"}, default "boost"
        Only boosting selects terms.
    seed : int, optional
        The seed of the halves. The same seed, or none, repeats a result for any `n_jobs`.
    n_jobs : int, optional
        The number of worker processes; -1 uses all cores. By default one, or as
        `joblib.parallel_config` says.
    progress : bool, optional
        Whether to show a progress bar. By default, long work shows one in a terminal or notebook.
    **unexpected
        None are accepted. A misspelt keyword raises an error that suggests the right one.

    Returns
    -------
    DataFrame
        By parameter and term: `frequency`, `selected`, and the parameter's `bound` on the expected
        number of false selections, q^2 / ((2 threshold - 1) p) for p terms. `.attrs["bound"]` is
        the sum over the parameters. Each lag counts as a term; `lags(e)` shows its most frequent
        one, and `.attrs["lags"]` has them all.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> data = bs.simulate.appendix_example(n=200, seed=1).data
    >>> model = bs.Model("y ~ z + signal(x)", data)
    >>> table = bs.stability_selection(model, q=1, seed=1)
    >>> table.loc["mu", "selected"].to_dict()
    {'signal(x)': True, 'z': False}
    """
    from bayes_sofr.engines.boosting import stability

    _check_call(stability_selection, model, unexpected)
    if ENGINES.get(method) is not BOOST:
        raise InputError(f'Only method="boost" selects terms, and not {method!r}.')
    options = {"step": step, "df": df, "max_iterations": max_iterations}
    settings = _boosting_settings(model, options, groups, seed, n_jobs, progress)
    with one_blas_thread():
        return stability.select(model._design, settings, q, threshold, subsamples)


def _boosting_settings(
    model: Model,
    options: Mapping[str, object],
    groups: GroupLabels | None,
    seed: int | None,
    n_jobs: int | None,
    progress: bool | None,
) -> Boosting:
    """Return the boosting engine's settings, from the user's arguments."""
    codes = model._group_codes(groups, allows_gaps=True)
    settings = settings_for(BOOST, seed, options, groups=codes, n_jobs=n_jobs, progress=progress)
    assert isinstance(settings, Boosting)
    return settings


def _check_call(
    function: Callable[..., object], model: object, unexpected: Mapping[str, object]
) -> None:
    """Raise if `function` was given a keyword that it lacks, or a model that is not a `Model`."""
    for name in unexpected:
        raise unknown_name_error(
            "option", name, function.__kwdefaults__ or (), f"{function.__name__}()"
        )
    if not isinstance(model, Model):
        raise InputError(
            f"{function.__name__}() takes a bs.Model, not a {type(model).__name__}. "
            "If you have a fit, pass fit.model."
        )
