"""The facade for a fitted model."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_sofr.api.facade import (
    Facade,
    checked_groups_flag,
    checked_probabilities,
    figure_or_axes,
    padded_table,
)
from bayes_sofr.base.display import Summary
from bayes_sofr.base.notes import warn, warning_texts
from bayes_sofr.base.runtime import resolve_seed
from bayes_sofr.base.types import BandKind, Data, FilePath
from bayes_sofr.design.applying.new_data import paired_rows
from bayes_sofr.design.structure import Design
from bayes_sofr.effects import questions
from bayes_sofr.effects.credible_bands import check_draws_for_band
from bayes_sofr.effects.term_effects import EffectPoints
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian.degrees_of_freedom import corrected_edf
from bayes_sofr.errors import InputError, check_choice, check_share
from bayes_sofr.fitting.refitted_loo import refitted_loo
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.loo import Loo, notes_of
from bayes_sofr.idata.containers import build_idata
from bayes_sofr.prediction.posterior import PosteriorPredictive
from bayes_sofr.prediction.predictor import Prediction, Request, pad_rows
from bayes_sofr.summaries.summary import summarise

if TYPE_CHECKING:
    import xarray as xr

    from bayes_sofr.api.facade import FigureOrAxes
    from bayes_sofr.api.model import Model


class Fit(Facade):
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
        prepared = model._prepared
        self.model = model
        self._result = Result(prepared.table, prepared.design, prepared.reading, estimate)
        self._design = prepared.design
        self._estimate = estimate
        self._refitted_loos_by_seed: dict[int, Loo] = {}
        self._latest_refitted_loo: Loo | None = None
        super().__init__(self._result, model._scalars)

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
        at: EffectPoints = None,
        level: float = 0.95,
        band: BandKind = "pointwise",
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
        self, label: str, parameter: str | None = None, *, at: EffectPoints = None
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
        windows: ArrayLike,
        parameter: str | None = None,
        *,
        at: EffectPoints = None,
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
        loo = self._loo(refit, seed, n_jobs, progress)
        warn(*notes_of(loo))
        return loo

    def _loo(self, refit: bool, seed: int | None, n_jobs: int | None, progress: bool | None) -> Loo:
        """Return the result of `loo`, computed once, without issuing its warnings."""
        if not refit:
            return self._result.loo
        seed = self._estimate.seed if seed is None else resolve_seed(seed)
        if seed not in self._refitted_loos_by_seed:
            self._refitted_loos_by_seed[seed] = refitted_loo(self._result, seed, n_jobs, progress)
        self._latest_refitted_loo = self._refitted_loos_by_seed[seed]
        return self._latest_refitted_loo

    # The distribution parameters

    def predict_parameter(
        self,
        new: Data | None = None,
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
        level = check_share("level", level)
        request = Request(new, continues, with_groups=checked_groups_flag(groups))
        prediction = self._predict_and_warn(request)
        columns = questions.parameter_table(_design_in(prediction), self._estimate, name, level)
        return padded_table(prediction, columns)

    def contrast(
        self,
        a: Data,
        b: Data,
        parameter: str | None = None,
        *,
        scale: Literal["link", "response"] = "link",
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
        check_choice("scale", scale, ("link", "response"))
        level = check_share("level", level)
        name = questions.quantity_named(self._design.family, parameter, scale)
        groups = checked_groups_flag(groups)
        under_a = self._result.predict(Request(a, continues, with_groups=groups))
        under_b = self._result.predict(Request(b, continues, with_groups=groups))
        first, second, index = paired_rows(
            _design_in(under_a), under_a.index, _design_in(under_b), under_b.index
        )
        columns = questions.contrast_table(first, second, self._estimate, name, scale, level)
        padded = {key: pad_rows(x, first.rows, len(index)) for key, x in columns.items()}
        return pd.DataFrame(padded, index)

    # Figures and files

    def plot(
        self,
        label: str | None = None,
        parameter: str | None = None,
        *,
        ax: "FigureOrAxes | None" = None,
    ) -> "FigureOrAxes":
        """The effects with their bands: all of them, or one term's, or one parameter's."""
        from bayes_sofr.plots.effect_plots import plot_effects

        return figure_or_axes(plot_effects(self._result, label, parameter, ax), ax)

    def plot_conditional(
        self,
        variable: str,
        *,
        probabilities: Sequence[float] = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97),
        ax: "FigureOrAxes | None" = None,
    ) -> "FigureOrAxes":
        """The predictive centiles along one scalar, as in a growth chart; for classes, their
        probabilities. Other numbers are held at their median, factors at their commonest level,
        curves at their mean and group effects at zero."""
        from bayes_sofr.plots.conditional import plot_conditional

        chosen = checked_probabilities(probabilities)
        return figure_or_axes(plot_conditional(self._result, variable, chosen, ax), ax)

    def plot_survival(
        self, new: Data | None = None, *, groups: bool = True, ax: "FigureOrAxes | None" = None
    ) -> "FigureOrAxes":
        """The survival curves of a few rows of `new`, with their 95% bands. Without `new`, the
        model's curves by risk group, beside those of Kaplan and Meier."""
        from bayes_sofr.plots.survival_panels import plot_survival

        rows = None
        if new is not None:
            request = Request(new, with_groups=checked_groups_flag(groups))
            prediction = self._predict_and_warn(request)
            rows = (_design_in(prediction), prediction.index)
        return figure_or_axes(plot_survival(self._result, rows, ax), ax)

    def plot_components(
        self,
        label: str | None = None,
        parameter: str | None = None,
        *,
        ax: "FigureOrAxes | None" = None,
    ) -> "FigureOrAxes":
        """The eigenfunctions and the variance explained, for the `fpc` terms."""
        from bayes_sofr.plots.components import plot_components

        return figure_or_axes(plot_components(self._result, label, parameter, ax), ax)

    def plot_residuals(self, *, ax: "FigureOrAxes | None" = None) -> "FigureOrAxes":
        """Quantile residuals: QQ and worm plots, against fitted values, and autocorrelation."""
        from bayes_sofr.plots.residuals import plot_residuals

        return figure_or_axes(plot_residuals(self._result, ax), ax)

    def plot_checks(self, *, ax: "FigureOrAxes | None" = None) -> "FigureOrAxes":
        """A posterior predictive check, and LOO-PIT where there is a posterior."""
        from bayes_sofr.plots.predictive_checks import plot_checks

        return figure_or_axes(plot_checks(self._result, ax), ax)

    def report(self, path: FilePath) -> None:
        """Write one self-contained HTML page. It uses the refits of `loo(refit=True)`, if any."""
        from bayes_sofr.report.pages import write_fit_report

        write_fit_report(self._result, path, self._latest_refitted_loo)


def result_of(fit: Fit) -> Result:
    """Return the plain data behind a fit."""
    return fit._result


def predicted_design(fit: Fit, new: Data) -> Design:
    """Return the design of the complete rows of `new`, warning of any with novel curves."""
    return _design_in(fit._predict_and_warn(Request(new)))


def _design_in(prediction: Prediction) -> Design:
    """Return the design of the rows that a single fit has predicted."""
    assert isinstance(prediction.distribution, PosteriorPredictive)
    return prediction.distribution.design
