"""The facade for a fitted model."""

import os
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.display import Summary
from bayes_sofr.base.notes import unconverted, warn, warning_texts
from bayes_sofr.base.runtime import resolve_seed, stream
from bayes_sofr.data.table import Table
from bayes_sofr.design.applying.new_data import design_for, paired_rows
from bayes_sofr.design.structure import Design
from bayes_sofr.diagnostics.novelty import novelty_table, novelty_warning
from bayes_sofr.diagnostics.replicates import replicates_warning
from bayes_sofr.effects import questions
from bayes_sofr.effects.credible_bands import check_draws_for_band
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian.degrees_of_freedom import corrected_edf
from bayes_sofr.engines.pymc.pymc_model import response_name, row_dim, row_labels
from bayes_sofr.errors import InputError, InputWarning, check_choice, check_share
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.loo import LAG_WARNING, Loo
from bayes_sofr.idata.containers import build_idata
from bayes_sofr.prediction import predictive
from bayes_sofr.prediction.scores import score_table
from bayes_sofr.summaries.summary import summarise
from bayes_sofr.survival import survival_curves
from bayes_sofr.validation.assessment import Assessment, left_out_columns, predicted_columns

if TYPE_CHECKING:
    import xarray as xr

    from bayes_sofr.api.model import Model


class Fit:
    """A fitted model, from `Model.fit`, `Model.from_idata` or `bs.load`.

    Methods that take `new` use the fitted rows without it. With it they return one row for each
    row of `new`, and NaN where a covariate is missing or lags have no past; `continues=True`
    finds that past at the end of the training data. Classes are given by their positions, counted
    from 0, unless `labels=True`.

    Plots return a Matplotlib figure. With `ax=`, one axes for each panel, they draw there and
    return that.

    Attributes
    ----------
    model : Model
        To fit again, or to cross-validate.
    """

    def __init__(self, model: "Model", estimate: Estimate) -> None:
        self.model = model
        self._result = Result(model._table, model._design, model._reading, estimate)
        self._design, self._estimate = model._design, estimate
        self._refitted_loos: dict[int, Loo] = {}  # by seed
        self._latest_refitted: Loo | None = None
        self._wording: Callable[[str], str] = str  # the command sets these two
        self._keeps_labels = False

    @property
    def method(self) -> str:
        """The engine that made it, such as "nuts"."""
        return self._estimate.method

    def __repr__(self) -> str:
        formulas = "; ".join(self.model.formulas)
        return f"<Fit by {self.method}: {formulas} ({self.model.family.name}); see .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    # What the model says

    def summary(self) -> Summary:
        """What was read, the coefficients and smooth terms, convergence, and any doubts."""
        return summarise(self._result)

    def effect(
        self,
        label: str,
        parameter: str | None = None,
        *,
        at: Any = None,
        level: float = 0.95,
        band: str = "pointwise",
    ) -> pd.DataFrame:
        """A term's effect on the link scale: `mean, median, sd, lower, upper`.

        For a boosted fit, `median, sd, lower, upper` describe the fits to its bootstrap samples,
        as `.attrs["band"]` says. They are no confidence bands, and NaN without a bootstrap.

        Parameters
        ----------
        label : str
            Such as "signal(x)"; `model.terms` lists them.
        parameter : str, optional
            By default the family's first.
        at : array, dict of arrays or DataFrame, optional
            Where to evaluate it; by default a curve's own grid. For an effect with two axes, a
            dict by axis gives all combinations, and a DataFrame gives one point a row.
        band : {"pointwise", "simultaneous"}
            A simultaneous band holds the whole effect with probability `level`.
        """
        table = self._result.effect(self._design.layout.find(label, parameter), at, level, band)
        if band == "simultaneous" and "draws" in self._result.engine.gives and len(table) > 1:
            check_draws_for_band(len(self._estimate.draws), level)
        return table

    def effect_draws(
        self, label: str, parameter: str | None = None, *, at: Any = None
    ) -> "xr.DataArray":
        """Draws of `effect`, by `chain`, `draw` and its axes, for `bs.bands` or any other use.

        Those of a boosted fit are its bootstrap's.

        Examples
        --------
        >>> beta = fit.effect_draws("signal(x, by=g)")
        >>> bs.bands(beta.sel(g="treated") - beta.sel(g="control"), band="simultaneous")
        """
        return questions.effect_draws(
            self._design.layout.find(label, parameter), self._estimate, at
        )

    def window_effect(
        self,
        label: str,
        windows: Any,
        parameter: str | None = None,
        *,
        at: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The integral of beta(s) over each window: the effect of raising the curve by 1 there.

        That is the curve as the term takes it, after any steps, and the effect is on the link
        scale.

        Parameters
        ----------
        windows : list of (from, to)
            In the grid's units. With a period, (22, 2) runs through midnight.
        at : array, optional
            The values of a `by=` factor or an `over=` variable.

        Returns
        -------
        DataFrame
            `mean, median, sd, lower, upper, p_positive`.
        """
        block, level = self._design.layout.find(label, parameter), check_share("level", level)
        return questions.window_table(block, self._estimate, windows, at, level)

    @property
    def edf(self) -> float:
        """The total effective degrees of freedom, trace((H + P)^-1 H)."""
        return float(self._result.edf.sum())

    def aic(self, k: float = 2.0) -> float:
        """The corrected AIC of Wood, Pya and Saefken (2016): the global deviance plus `k` for
        each degree of freedom, counting the uncertainty of the smoothing parameters."""
        self._result.engine.require("AIC")
        if not isinstance(k, int | float | np.number) or not 0 <= k < np.inf:
            raise InputError(f"k must be a number of at least 0, such as 2 or log(n), not {k!r}.")
        return self.global_deviance() + float(k) * corrected_edf(self._design, self._estimate)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """`converged` and `warnings`; for NUTS also `divergences`, `max_r_hat`, `min_ess_bulk`,
        `min_ess_tail`, `reruns`, `at_max_tree_depth` and `min_bfmi`."""
        details, warnings = self._estimate.details, list(warning_texts(self._estimate.notes))
        return {"converged": bool(details.converged), **details.diagnostics(), "warnings": warnings}

    @cached_property
    def idata(self) -> Any:
        """The draws in the installed ArviZ's own container, with the groups `log_likelihood`,
        `posterior_predictive` and `log_prior`. Those are computed when they are first read."""
        self._result.engine.require("draws")
        return build_idata(self._design, self._estimate, self._result.index)

    def loo(
        self,
        refit: bool = False,
        *,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Loo:
        """Leave-one-out cross-validation by Pareto-smoothed importance sampling.

        Parameters
        ----------
        refit : bool
            Refit the model, by the same method, once for each row whose Pareto k is too high.
        seed : int, optional
            For the refits; by default the fit's own.
        n_jobs, progress
            As in `bs.cross_validate`.
        """
        result = self._loo(refit, seed, n_jobs, progress)
        for text in result.warnings:
            warn(unconverted(text))
        return result

    def _loo(self, refit: bool, seed: int | None, n_jobs: int | None, progress: bool | None) -> Loo:
        """The cached record, without its warnings being issued."""
        from bayes_sofr.held_out.refitted_loo import refitted_loo

        if not refit:
            return self._result.loo
        seed = self._estimate.seed if seed is None else resolve_seed(seed)
        if seed not in self._refitted_loos:
            self._refitted_loos[seed] = refitted_loo(self._result, seed, n_jobs, progress)
        self._latest_refitted = self._refitted_loos[seed]
        return self._latest_refitted

    # Predictions

    def predict(
        self, new: Any = None, *, level: float = 0.95, continues: bool = False, labels: bool = False
    ) -> pd.DataFrame:
        """The distribution parameters at the point estimate, then the `mean, median, lower,
        upper` of the predictive distribution, and for classes their probabilities `p_<class>`."""
        design, index = self._predicted(new, continues)
        columns = predictive.prediction_columns(design, self._estimate, check_share("level", level))
        table = {name: spread(values, design, index) for name, values in columns.items()}
        for name in ("median", "lower", "upper") if labels else ():
            table[name] = predictive.class_labels(design.family, table[name])
        return pd.DataFrame(table, index=index)

    def predict_parameter(
        self,
        new: Any = None,
        parameter: str | None = None,
        *,
        groups: bool = True,
        level: float = 0.95,
        continues: bool = False,
    ) -> pd.DataFrame:
        """By row, the posterior `mean, median, sd, lower, upper` of one parameter, such as a risk.

        Parameters
        ----------
        parameter : str, optional
            By default the family's first. For classes it may be a probability, "p_<class>".
        groups : bool
            If false, `re` terms are zero, and `new` needs none of their columns.
        """
        name = questions.quantity_named(self._design.family, parameter)
        design, index = self._predicted(new, continues, groups=groups)
        columns = questions.parameter_table(
            design, self._estimate, name, check_share("level", level)
        )
        return pd.DataFrame({key: spread(x, design, index) for key, x in columns.items()}, index)

    def predict_survival(
        self,
        new: Any = None,
        times: Any = None,
        *,
        groups: bool = True,
        level: float = 0.95,
        continues: bool = False,
    ) -> pd.DataFrame:
        """By row and time, the posterior `mean, median, sd, lower, upper` of S(t), the chance that
        the response exceeds t. For the family cox and the positive ones.

        Parameters
        ----------
        times : list of numbers
        groups : bool
            As in `predict_parameter`.

        Examples
        --------
        >>> fit.predict_survival(patients, [1, 5, 10])["mean"].unstack()
        """
        times, level = (
            survival_curves.checked_times(self._design, times),
            check_share("level", level),
        )
        design, index = self._predicted(new, continues, groups=groups)
        columns = survival_curves.survival_table(design, self._estimate, times, level)
        table = {name: spread(x, design, index).T.ravel() for name, x in columns.items()}
        return pd.DataFrame(table, survival_curves.by_time(index, times))

    def contrast(
        self,
        a: Any,
        b: Any,
        parameter: str | None = None,
        *,
        scale: str = "link",
        groups: bool = True,
        level: float = 0.95,
        continues: bool = False,
    ) -> pd.DataFrame:
        """Row by row, a parameter under the table `a` less that under `b`.

        Parameters
        ----------
        a, b : data
            With the same rows; or one has a single row, which goes with every row of the other.
        scale : {"link", "response"}
            Such as a log odds ratio, or a difference of risks.
        parameter, groups
            As in `predict_parameter`.

        Returns
        -------
        DataFrame
            `mean, median, sd, lower, upper, p_positive`.

        Examples
        --------
        >>> fit.contrast(patients.assign(dose=2), patients.assign(dose=1), scale="response")
        """
        scale, level = (
            check_choice("scale", scale, ("link", "response")),
            check_share("level", level),
        )
        name = questions.quantity_named(self._design.family, parameter, scale)
        first, second, index = paired_rows(
            *self._design_for(a, continues, groups=groups),
            *self._design_for(b, continues, groups=groups),
        )
        columns = questions.contrast_table(first, second, self._estimate, name, scale, level)
        return pd.DataFrame({key: spread(x, first, index) for key, x in columns.items()}, index)

    def predict_quantiles(
        self,
        new: Any = None,
        probabilities: float | Sequence[float] = (0.025, 0.5, 0.975),
        *,
        continues: bool = False,
        labels: bool = False,
    ) -> pd.DataFrame:
        """Quantiles of the predictive distribution, one column for each probability."""
        chosen = checked_probabilities(probabilities)
        design, index = self._predicted(new, continues)
        values = spread(predictive.quantiles(design, self._estimate, chosen), design, index)
        values = predictive.class_labels(design.family, values) if labels else values
        return pd.DataFrame(values.T, index=index, columns=chosen)

    def predict_draws(
        self,
        new: Any = None,
        seed: int | None = None,
        *,
        continues: bool = False,
        labels: bool = False,
    ) -> "xr.Dataset":
        """Draws of each distribution parameter and of the response, by draw and row."""
        import xarray as xr

        design, index = self._predicted(new, continues)
        rng = stream(resolve_seed(seed), "replicates")
        draws, response = predictive.predictive_draws(design, self._estimate, rng)
        name = response_name(design, ("draw", *draws))
        draws = {key: draws[key] for key in design.family.shown} | {name: response}
        draws = {key: spread(x, design, index) for key, x in draws.items()}
        if labels:
            draws[name] = predictive.class_labels(design.family, draws[name])
        dims = ("draw", row_dim(design))
        variables = {key: (dims, values) for key, values in draws.items()}
        return xr.Dataset(variables, {dims[1]: row_labels(index)})

    def log_density(self, new: Any = None, *, continues: bool = False) -> pd.Series:
        """For each row, the log of the posterior mean of f(y)."""
        design, index = self._design_for(new, continues, needs_response=True)
        values = predictive.log_density(design, self._estimate)
        return pd.Series(spread(values, design, index), index=index, name="log_density")

    def global_deviance(self, new: Any = None, *, continues: bool = False) -> float:
        """-2 times the log-likelihood at the point estimate, over the rows that have one."""
        design, _ = self._design_for(new, continues, needs_response=True)
        _require_rows(design)
        if text := predictive.new_groups_note(design):
            warn(unconverted(text))
        return float(design.response.weights @ predictive.deviance(design, self._estimate))

    def residuals(
        self, new: Any = None, seed: int | None = None, *, continues: bool = False
    ) -> pd.Series:
        """Quantile residuals: standard normal if the model is right. Those of a discrete
        or censored response are randomised, by default with the fit's seed."""
        design, index = self._design_for(new, continues, needs_response=True)
        values = self._result.residuals(design, seed)
        return pd.Series(spread(values, design, index), index=index, name="residual")

    def scores(self, new: Any = None, *, continues: bool = False) -> pd.Series:
        """How well it predicts the rows of `new`; without it, the fitted rows, by LOO.

        Numbers get `rmse, mae, bias` (predicted less observed), `slope` (of observed on predicted),
        `r2, rpd, coverage` (at 95%), `crps, log_density`. Classes get `accuracy, auc, brier,
        log_density`, and a censored response `concordance, log_density`.
        """
        if new is not None:
            return self._assessed(new, continues).scores
        columns = left_out_columns(self._result)
        lags = [LAG_WARNING] * bool(self._design.layout.specification.lags)
        for text in replicates_warning(self._result.replicates) + lags:
            warn(unconverted(text))
        return score_table(self._design.family, self._design.response, columns)

    def _assessed(self, new: Any, continues: bool) -> Assessment:
        design, table = self._read(new, continues, needs_response=True)
        _require_rows(design)
        novelty = announced(self._novelty(design, table).iloc[design.rows])
        columns = predicted_columns(design, self._estimate)
        return Assessment.of(design.family, design.response, columns, "new rows", novelty)

    def novelty(self, new: Any = None, *, continues: bool = False) -> pd.DataFrame:
        """Whether each row's curves are unlike those of training, so that no prediction is safe.

        `t2` is the distance within the training curves' principal components, and `q` that outside
        them, each over its limit; with several curves, the largest. `is_novel` is true if either
        passes 1. Fitted rows are judged from without themselves.
        """
        return self._novelty(*self._read(new, continues))

    def _novelty(self, design: Design, table: Table | None) -> pd.DataFrame:
        index = self._result.index if table is None else table.index
        return novelty_table(spread(self._result.novelty(table, design.rows), design, index), index)

    def _read(
        self, new: Any, continues: bool, needs_response: bool = False, groups: bool = True
    ) -> tuple[Design, Table | None]:
        """The table is None for the fitted rows."""
        if not isinstance(groups, bool | np.bool_):
            raise InputError(f"groups must be True or False here, not {groups!r}.")
        if new is None:
            design, table = self._design if groups else self._design.without_groups(), None
        else:
            past = self.model._table if continues else None
            design, table = design_for(self._design.layout, new, past, needs_response, groups)
        return self._result.blurred(design, table), table

    def _design_for(
        self, new: Any, continues: bool, needs_response: bool = False, groups: bool = True
    ) -> tuple[Design, pd.Index]:
        design, table = self._read(new, continues, needs_response, groups)
        return design, self._result.index if table is None else table.index

    def _predicted(self, new: Any, continues: bool, groups: bool = True) -> tuple[Design, pd.Index]:
        """With the warning about novel curves."""
        design, table = self._read(new, continues, groups=groups)
        if table is None:
            return design, self._result.index
        return design, announced(self._novelty(design, table)).index

    # Figures and files

    def plot(
        self, label: str | None = None, parameter: str | None = None, *, ax: Any = None
    ) -> Any:
        """The effects with their bands: all of them, or one term's, or one parameter's."""
        from bayes_sofr.plots.effect_plots import plot_effects

        return shown(plot_effects(self._result, label, parameter, ax), ax)

    def plot_conditional(
        self,
        variable: str,
        *,
        probabilities: Sequence[float] = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97),
        ax: Any = None,
    ) -> Any:
        """The predictive centiles along one scalar, as in a growth chart; for classes, their
        probabilities. Other numbers are held at their median, factors at their commonest level,
        curves at their mean and group effects at zero."""
        from bayes_sofr.plots.conditional import plot_conditional

        chosen = checked_probabilities(probabilities)
        return shown(plot_conditional(self._result, variable, chosen, ax), ax)

    def plot_survival(self, new: Any = None, *, groups: bool = True, ax: Any = None) -> Any:
        """The survival curves of a few rows of `new`, with their 95% bands. Without `new`, the
        model's curves by risk group, beside those of Kaplan and Meier."""
        from bayes_sofr.plots.survival_panels import plot_survival

        rows = None if new is None else self._predicted(new, False, groups=groups)
        return shown(plot_survival(self._result, rows, ax), ax)

    def plot_components(
        self, label: str | None = None, parameter: str | None = None, *, ax: Any = None
    ) -> Any:
        """The eigenfunctions and the variance explained, for the `fpc` terms."""
        from bayes_sofr.plots.components import plot_components

        return shown(plot_components(self._result, label, parameter, ax), ax)

    def plot_residuals(self, *, ax: Any = None) -> Any:
        """Quantile residuals: QQ and worm plots, against fitted values, and autocorrelation."""
        from bayes_sofr.plots.residuals import plot_residuals

        return shown(plot_residuals(self._result, ax), ax)

    def plot_checks(self, *, ax: Any = None) -> Any:
        """A posterior predictive check, and LOO-PIT where there is a posterior."""
        from bayes_sofr.plots.predictive_checks import plot_checks

        return shown(plot_checks(self._result, ax), ax)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page. It uses the refits of `loo(refit=True)`, if any."""
        from bayes_sofr.report.pages import write_fit_report

        write_fit_report(self._result, path, self._latest_refitted, self._wording)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole fit, with the data that it used, to one netCDF file."""
        from bayes_sofr.storage.fits import save_fit

        save_fit(path, self._result, self._keeps_labels)


def _require_rows(design: Design) -> None:
    if len(design) == 0:
        raise InputError(
            "No row of the new data is complete. If the model has lags, pass continues=True."
        )


def checked_probabilities(given: float | Sequence[float]) -> list[float]:
    return [check_share("probabilities", p) for p in np.ravel(given).tolist()]


def announced(novelty: pd.DataFrame) -> pd.DataFrame:
    if text := novelty_warning(novelty):
        warn(unconverted(text, InputWarning))
    return novelty


def shown(figure: Any, ax: Any) -> Any:
    from bayes_sofr.plots.style import handed_over

    return handed_over(figure, ax)


def result_of(fit: Fit) -> Result:
    """For the layers above, which may not read a fit's private parts."""
    return fit._result


def predicted_design(fit: Fit, new: Any) -> Design:
    return fit._predicted(new, False)[0]


def spread(values: Array, design: Design, index: pd.Index) -> Array:
    """Values of the design's rows, along the last axis, with NaN in the other rows of `index`."""
    if len(index) == len(design):
        return values
    spread = np.full((*values.shape[:-1], len(index)), np.nan)
    spread[..., design.rows] = values
    return spread
