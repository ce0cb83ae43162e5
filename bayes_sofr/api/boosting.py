"""The facade for boosting."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from bayes_sofr.api.fit import Fit
from bayes_sofr.api.model import Model
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.runtime import one_blas_thread, resolve_seed
from bayes_sofr.data.table import Table
from bayes_sofr.design.reduction import reduce
from bayes_sofr.engines.boosting import engine, stability
from bayes_sofr.engines.boosting.problem import make_problem
from bayes_sofr.errors import InputError, unknown, warn
from bayes_sofr.results import boosting as tables
from bayes_sofr.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class BoostedFit(Fit):
    """A model fitted by `bs.boost`. It has one estimate and no posterior, so its predictive
    distribution is the family's at that estimate."""

    @property
    def mstop(self) -> dict[str, int]:
        """The number of updates of each parameter."""
        return dict(self._estimate.details["mstop"])

    @property
    def selected(self) -> dict[str, list[str]]:
        """By parameter, the label of the term that each of its updates chose."""
        blocks = tables.selected_blocks(self._design.layout, self._estimate)
        return {name: [b.label for b in blocks if b.parameter == name] for name in self.mstop}

    @property
    def risk(self) -> pd.Series:
        """The held-out negative log-likelihood per observation, averaged over the folds, for
        each combination of stopping iterations that was tried."""
        return tables.risk_table(self._estimate)

    @property
    def _resampled_coefficients(self) -> Array | None:
        return self._estimate.details["resampled"]

    def summary(self) -> Summary:
        """What was read, the settings, the selected terms, the coefficients, and any doubts."""
        model = self.model
        return tables.summarise(self._design, self._estimate, model._table, model._reading.dropped)

    def effect(
        self,
        label: str,
        parameter: str | None = None,
        *,
        at: Any = None,
        level: float = 0.95,
        band: str = "pointwise",
    ) -> pd.DataFrame:
        """As `Fit.effect`, but `mean` is the boosted estimate, and `median, sd, lower, upper`
        describe the fits to the bootstrap samples; `.attrs["band"]` says which.

        They show how the shrunken estimate varies, and are no confidence bands. Without a
        bootstrap, `sd, lower, upper` are NaN.
        """
        block = self._design.layout.find(label, parameter)
        return tables.effect_table(block, self._estimate, at, level, band)

    def path(self, label: str, parameter: str | None = None, *, at: Any = None) -> pd.DataFrame:
        """A term's effect as it grew: a row for each of about 100 iterations, and a column for
        each row of `effect`."""
        return tables.path_table(self._design.layout.find(label, parameter), self._estimate, at)

    def importance(self) -> pd.DataFrame:
        """By parameter and term, most important first, and without the intercepts.

        `importance` is the fall in the training loss per observation over the term's `updates`,
        and `share` is its part of that of all terms of the parameter.
        """
        return tables.importance(self._design.layout, self._estimate)

    def reduced_model(self, data: Any = None) -> Model:
        """The model of the terms that were selected at least once, to fit by another method.

        Bands from the rows that chose the terms are too narrow. To avoid that, boost on one part
        of the rows and pass the other as `data`.
        """
        layout = self._design.layout
        spec = reduce(layout, set(tables.selected_blocks(layout, self._estimate)))
        if data is None:
            table = self.model._table
            used = {x.expression for _, x in spec.inputs() if x.kind == "curve"}
            curves = {name: curve for name, curve in table.curves.items() if name in used}
            data = Table(table.index, table.columns, curves)
        options: dict[str, Any] = {"links": spec.links, "priors": spec.priors}
        return Model(
            spec.formulas, data, spec.family, weights=spec.weights, missing=spec.missing, **options
        )

    def plot_risk(self) -> "Figure":
        """The held-out risk over the grid of stopping iterations, with the chosen point."""
        from bayes_sofr.plots.boosting import plot_risk

        return plot_risk(self.risk, self._estimate.details["resampling"])

    def plot_paths(self) -> "Figure":
        """How each selected term grew with the iterations, with a panel for each parameter."""
        from bayes_sofr.plots.boosting import plot_paths

        paths = {name: tables.size_paths(self._design, self._estimate, name) for name in self.mstop}
        if self._estimate.details["cyclic"]:
            paths = {name: table.loc[: self.mstop[name]] for name, table in paths.items()}
        return plot_paths(paths)

    @property
    def edf(self) -> NoReturn:
        """A boosted fit has none."""
        _refuse("effective degrees of freedom")

    def aic(self, k: float = 2.0) -> NoReturn:
        """A boosted fit has none."""
        _refuse("AIC")

    def loo(self, *args: Any, **options: Any) -> NoReturn:
        """A boosted fit has none."""
        _refuse("LOO")

    @property
    def idata(self) -> NoReturn:
        """A boosted fit has none."""
        _refuse("draws for ArviZ")


def boost(
    model: Model,
    *,
    mstop: int | Mapping[str, int] | None = None,
    step: float | Mapping[str, float] | None = None,
    df: float | None = 2,
    resampling: Any = None,
    max_iterations: int | Mapping[str, int] | None = None,
    cyclic: bool = True,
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
    groups : array, optional
        A label for each row of the data. Rows with one label are resampled together; by
        default, duplicated rows are.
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
    estimate = engine.run(
        model._design,
        mstop=mstop,
        step=step,
        df=df,
        resampling=resampling,
        max_iterations=max_iterations,
        cyclic=cyclic,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
        groups=_fitted_groups(model, groups),
    )
    for note in estimate.notes:
        if note.is_warning:
            warn(note.text)
    return BoostedFit(model, estimate)


def stability_selection(
    model: Model,
    *,
    q: int | Mapping[str, int] | None = None,
    threshold: float = 0.75,
    subsamples: int = 100,
    step: float | Mapping[str, float] | None = None,
    df: float | None = 2,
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
        `.attrs["bound"]` is the sum over the parameters.
    """
    _check_call(stability_selection, model, unexpected)
    if method != "boost":
        raise InputError(f'Only method="boost" selects terms, and not {method!r}.')
    design, seed = model._design, resolve_seed(0 if seed is None else seed)
    groups = _fitted_groups(model, groups)
    with one_blas_thread():
        problem = make_problem(design, step, df, cyclic=True)
        return stability.select(
            design,
            problem,
            q,
            threshold,
            subsamples,
            max_iterations,
            seed,
            groups,
            n_jobs,
            progress,
        )


def _check_call(function: Any, model: Any, unexpected: dict[str, Any]) -> None:
    for name in unexpected:
        raise unknown("option", name, function.__kwdefaults__, f"{function.__name__}()")
    if not isinstance(model, Model):
        raise InputError(
            f"{function.__name__}() takes a bs.Model, not a {type(model).__name__}. "
            "A fit has its own as fit.model."
        )


def _fitted_groups(model: Model, groups: Any) -> Array | None:
    if groups is None:
        return None
    if np.shape(groups) != (len(model._table),):
        raise InputError(
            f"groups needs one label for each of the {len(model._table)} rows of the data, "
            'such as data["subject"].'
        )
    return np.asarray(groups)[model._design.rows]


def _refuse(what: str) -> NoReturn:
    raise InputError(
        f"A boosted fit has no posterior, and so no {what}. Judge it by cross-validation, "
        'bs.cross_validate(model, method="boost"), or fit its reduced_model().'
    )
