"""`Fit`, the fitted model that users hold.

It inherits its predictions from facade.py, its effects from fit_effects.py and its figures from
fit_plots.py.
"""

from functools import cached_property
from typing import TYPE_CHECKING, NotRequired, TypedDict, cast

import numpy as np

from bayes_sofr.api.facade import design_in
from bayes_sofr.api.fit_effects import FitEffects
from bayes_sofr.api.fit_plots import FitPlots
from bayes_sofr.api.range_methods import RangeMethods
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.display import Summary
from bayes_sofr.base.notes import warn, warning_texts
from bayes_sofr.base.runtime import resolve_seed
from bayes_sofr.base.types import Data, FilePath, GroupLabels
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian.degrees_of_freedom import corrected_edf
from bayes_sofr.engines.interface import Method
from bayes_sofr.engines.pymc.provenance import has_other_likelihood
from bayes_sofr.errors import InputError
from bayes_sofr.fitting.grouped_loo import RefitOptions, grouped_loo
from bayes_sofr.fitting.refitted_loo import refitted_loo
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.leaving_out import choose_scheme
from bayes_sofr.held_out.loo import Loo, notes_of
from bayes_sofr.held_out.routes import is_alone
from bayes_sofr.idata.containers import build_idata
from bayes_sofr.prediction.predictor import Request
from bayes_sofr.summaries.summary import summarise

if TYPE_CHECKING:
    import xarray as xr

    from bayes_sofr.api.model import Model


class FitDiagnostics(TypedDict):
    """The keys of `Fit.diagnostics`. Which optional ones are present depends on the method."""

    converged: bool
    warnings: list[str]
    divergences: NotRequired[int]
    max_r_hat: NotRequired[float]
    min_ess_bulk: NotRequired[float]
    min_ess_tail: NotRequired[float]
    reruns: NotRequired[int]
    at_max_tree_depth: NotRequired[int]
    min_bfmi: NotRequired[float]
    effective_points: NotRequired[float]
    iterations: NotRequired[int]


class Fit(FitEffects, FitPlots, RangeMethods):
    """A fitted model, from `Model.fit`, `Model.from_idata` or `bs.load`.

    Methods that take `new` use the training rows without it. With it they return one row for each
    row of `new`, and NaN where a covariate is missing or lags have no past; `continues=True` finds
    that past at the end of the training data. Classes are given by their positions, counted from 0,
    unless `labels=True`.

    Plots return a Matplotlib figure. With `ax=`, one axes for each panel, they draw there and
    return that.

    Attributes
    ----------
    model : Model
        The model that was fitted, to fit again or to cross-validate.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> data = bs.simulate.appendix_example(n=200, seed=1).data
    >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
    >>> fit
    <Fit by laplace: y ~ z + signal(x) (normal); see .summary()>
    >>> beta = fit.effect("signal(x)")
    >>> predictions = fit.predict(data.head())
    """

    def __init__(self, model: "Model", estimate: Estimate) -> None:
        prepared = model._prepared
        self.model = model
        self._result = Result(prepared.table, prepared.design, prepared.reading, estimate)
        self._design = prepared.design
        self._estimate = estimate
        self._local_refits = {}
        self._refitted_loos_by_seed: dict[int, Loo] = {}
        self._latest_refitted_loo: Loo | None = None
        super().__init__(self._result, model._scalars)

    @property
    def method(self) -> Method:
        """The name of the method that fitted the model, such as "nuts"."""
        return self._result.engine.name

    def __repr__(self) -> str:
        formulas = "; ".join(self.model.formulas)
        return f"<Fit by {self.method}: {formulas} ({self.model.family.name}); see .summary()>"

    def _repr_html_(self) -> str:
        """Return the summary as HTML, for a notebook."""
        return self.summary().to_html()

    def summary(self) -> Summary:
        """Summarise the data, the coefficients and smooth terms, convergence and any warnings.

        Returns
        -------
        Summary
            It prints as text, and shows as tables in a notebook.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
        >>> print(fit.summary())
        Data:        200 of 200 rows used
        Curves:      x: 120 evenly spaced points from 0 to 1
        Model:       y ~ z + signal(x)
        ...
        """
        return summarise(self._result)

    @property
    def edf(self) -> float:
        """The total effective degrees of freedom: the number of coefficients, less shrinkage.

        It is trace((H + P)^-1 H), for the information H in the data and the penalty P. A boosted
        fit has none.
        """
        return float(self._result.edf.sum())

    def aic(self, k: float = 2.0) -> float:
        """Compute the corrected AIC of Wood, Pya and Saefken (2016).

        It is the global deviance plus `k` for each effective degree of freedom, counting the
        uncertainty of the smoothing parameters.

        Parameters
        ----------
        k : float, default 2.0
            The penalty for each degree of freedom, at least 0. With log(n) for n rows, the result
            is a BIC.

        Returns
        -------
        float
            The criterion. Among models of the same rows, lower is better.

        Raises
        ------
        InputError
            If the fit is boosted.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
        >>> without_curve = bs.Model("y ~ z", data).fit("laplace", seed=1)
        >>> fit.aic() < without_curve.aic()
        True
        """
        self._result.engine.require("AIC")
        if not isinstance(k, int | float | np.number) or not 0 <= k < np.inf:
            raise InputError(f"k must be a number of at least 0, such as 2 or log(n), not {k!r}.")
        return self.global_deviance() + float(k) * corrected_edf(self._design, self._estimate)

    @property
    def diagnostics(self) -> FitDiagnostics:
        """A dict that says whether the fit can be trusted.

        Every fit has `converged`, and `warnings`, the text of each warning that it gave. A fit by
        "nuts" also has:

        - `divergences`: the number of divergent draws;
        - `max_r_hat`: the largest R-hat, which is near 1 if the chains agree;
        - `min_ess_bulk` and `min_ess_tail`: the smallest effective sample sizes;
        - `reruns`: how often the sampling was repeated;
        - `at_max_tree_depth`: the number of draws that reached the limit on the tree depth;
        - `min_bfmi`: the smallest Bayesian fraction of missing information of a chain.

        A fit by "laplace" has `effective_points`, the effective number of values of the smoothing
        parameters that it averages over. One by "laml" or "backfit" has `iterations`.
        """
        details = self._estimate.details
        diagnostics = {
            "converged": bool(details.converged),
            **details.diagnostics(),
            "warnings": list(warning_texts(self._estimate.notes)),
        }
        return cast(FitDiagnostics, diagnostics)

    @cached_property
    def idata(self) -> "xr.DataTree":
        """The posterior draws, in the installed ArviZ's own container.

        That is an `xarray.DataTree` with ArviZ 1, and an `InferenceData` with earlier versions.
        Beside `posterior` and `observed_data`, it has the groups `log_likelihood`,
        `posterior_predictive` and `log_prior`, which are computed when they are first read. A
        boosted fit has no posterior, and raises an `InputError`.
        """
        self._result.engine.require("draws")
        return build_idata(self._design, self._estimate, self._result.index)

    def loo(
        self,
        refit: bool = False,
        *,
        groups: GroupLabels | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Loo:
        """Estimate how well the model predicts each row, had it or its group been left out.

        This is leave-one-out cross-validation by Pareto-smoothed importance sampling, which needs
        no refits. A row's Pareto k says whether its estimate is reliable.

        For a model with `re(id)`, that judges further rows of known groups. ``groups="id"`` judges
        new groups: each is taken out whole, and its own effects return to their prior. The `elpd`
        is still a sum over the rows, as in `bs.cross_validate`, but its error counts the groups.

        Parameters
        ----------
        refit : bool, default False
            Refit the model, by the same method, once for each row whose Pareto k is too high. With
            `groups`, once for each group that a warning or a note would otherwise name.
        groups : str, Series or array-like, optional
            Which rows to leave out together: the name of a column, or a label for each row. A
            Series is matched by its index. Groups that share a duplicated row count as one.
        seed : int, optional
            The seed of the refits. By default the fit's own.
        n_jobs : int, optional
            The number of worker processes; -1 uses all cores. By default one, or as
            `joblib.parallel_config` says.
        progress : bool, optional
            Whether to show a progress bar. By default, long work shows one in a terminal or
            notebook.

        Returns
        -------
        Loo
            The sum of the held-out log densities, `elpd`, with its standard error and each row's
            value and Pareto k.

        Raises
        ------
        InputError
            If the fit is boosted: use `bs.cross_validate` for it. Also if its draws are of another
            likelihood; see `Model.from_idata`.

        Warns
        -----
        FitWarning
            If some rows' estimates are unreliable, or if replicates or lags make the result
            optimistic.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
        >>> loo = fit.loo()
        >>> print(f"{loo.elpd / len(data):.1f}")
        -1.6
        >>> by_batch = fit.loo(groups=data.index // 5)
        >>> len(by_batch.pointwise)
        200
        """
        codes = self._group_codes(groups)
        if codes is not None:
            codes = choose_scheme(codes, self._result.duplicates).groups
        loo = self._loo(refit, seed, n_jobs, progress, codes)
        warn(*notes_of(loo))
        return loo

    def _loo(
        self,
        refit: bool,
        seed: int | None,
        n_jobs: int | None,
        progress: bool | None,
        groups: Array | None = None,
    ) -> Loo:
        """Return the result of `loo`, with its warnings not issued. That of rows is cached."""
        seed = self._estimate.seed if seed is None or not refit else resolve_seed(seed)
        if groups is not None and not is_alone(groups).all():
            options = RefitOptions(seed, n_jobs, progress) if refit else None
            return grouped_loo(self._result, groups, options)
        if not refit:
            return self._result.loo
        if seed not in self._refitted_loos_by_seed:
            self._refitted_loos_by_seed[seed] = refitted_loo(self._result, seed, n_jobs, progress)
        self._latest_refitted_loo = self._refitted_loos_by_seed[seed]
        return self._latest_refitted_loo

    def report(self, path: FilePath) -> None:
        """Write one self-contained HTML page on the fit, with its effects and checks.

        The page uses the refits of `loo(refit=True)`, if that has been called.

        Parameters
        ----------
        path : str or path-like
            The file to write.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
        >>> fit.report("fit.html")
        """
        from bayes_sofr.report.pages import write_fit_report

        if has_other_likelihood(self._estimate):  # the page would describe and judge ours
            self._result.engine.require("LOO")
        write_fit_report(self._result, path, self._latest_refitted_loo)


def result_of(fit: Fit) -> Result:
    """Return the plain data behind a fit."""
    return fit._result


def predicted_design(fit: Fit, new: Data) -> Design:
    """Return the design of the complete rows of `new`, warning of any with novel curves."""
    return design_in(fit._predict_and_warn(Request(new)))
