"""The methods of `Fit` that estimate effects and distribution parameters."""

from typing import TYPE_CHECKING, Literal

import pandas as pd
from numpy.typing import ArrayLike

from bayes_sofr.api.facade import Facade, checked_groups_flag, design_in, padded_table
from bayes_sofr.base.notes import warn
from bayes_sofr.base.runtime import one_blas_thread
from bayes_sofr.base.types import BandKind, Data
from bayes_sofr.design.applying.new_data import paired_rows
from bayes_sofr.design.structure import Block, Design
from bayes_sofr.effects import questions
from bayes_sofr.effects.centred_classes import is_centred
from bayes_sofr.effects.credible_bands import check_draws_for_band
from bayes_sofr.effects.effect_shapes import at_median_size
from bayes_sofr.effects.regions import region_table
from bayes_sofr.effects.term_effects import EffectPoints, curve_points_in_days, durations_in_days
from bayes_sofr.effects.whether.inclusion import inclusion_table
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.errors import check_choice, check_share
from bayes_sofr.fitting.local_refit import check_has_regions, new_warnings, refit_with_local_term
from bayes_sofr.fitting.result import Result
from bayes_sofr.prediction.predictor import Request, pad_rows

if TYPE_CHECKING:
    import xarray as xr


class FitEffects(Facade):
    """The part of `Fit` that estimates effects and parameters. `Fit` sets the attributes."""

    _result: Result
    _design: Design
    _estimate: Estimate
    _local_refits: dict[Block, Result]

    def effect(
        self,
        label: str,
        parameter: str | None = None,
        *,
        at: EffectPoints = None,
        level: float = 0.95,
        band: BandKind = "pointwise",
    ) -> pd.DataFrame:
        """Estimate a term's effect, such as a curve's coefficient function, with its band.

        The effect is on the link scale. For sigma with its log link, say, it adds to log sigma.

        Parameters
        ----------
        label : str
            The term, such as "signal(x)". `model.terms` lists the labels.
        parameter : str, optional
            The distribution parameter whose formula has the term, such as "sigma". By default the
            family's first. Under `multinomial`, "centred_<class>" gives any class's effect against
            the average of all classes.
        at : array-like, dict of arrays or DataFrame, optional
            Where to evaluate the effect; by default a curve's own grid. For an effect with two
            axes, a dict by axis gives all combinations, and a DataFrame gives one point a row.
        level : float, default 0.95
            The probability of the interval from `lower` to `upper`.
        band : {"pointwise", "simultaneous"}, default "pointwise"
            A pointwise band holds each point with probability `level`. A simultaneous band holds
            the whole effect with that probability. Both assume that the effect is as smooth as its
            prior. To say where a curve has an effect, use `regions`.

        Returns
        -------
        DataFrame
            For each point or coefficient, the `mean`, `median`, `sd`, `lower` and `upper`.

            For a boosted fit, the last four describe the fits to its bootstrap samples, as
            `.attrs["band"]` says. They are not confidence bands, and are NaN without a bootstrap.

        Raises
        ------
        InputError
            If the parameter's formula has no such term.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
        >>> beta = fit.effect("signal(x)", at=[0.25, 0.5, 0.75])
        >>> list(beta)
        ['mean', 'median', 'sd', 'lower', 'upper']
        >>> beta["mean"].round().tolist()
        [4.0, 5.0, 3.0]
        """
        result = self._result.for_effects_on(parameter)
        block = result.layout.find(label, parameter)
        at = curve_points_in_days(at, block, self._result.table)
        table = result.effect(block, at, level, band)
        if band == "simultaneous" and "draws" in self._result.engine.gives and len(table) > 1:
            check_draws_for_band(len(self._estimate.draws), level)
        return table

    def effect_draws(
        self, label: str, parameter: str | None = None, *, at: EffectPoints = None
    ) -> "xr.DataArray":
        """Return the posterior draws of a term's effect, for `bs.bands` or any other use.

        Those of a boosted fit are the fits to its bootstrap samples.

        Parameters
        ----------
        label : str
            The term, such as "signal(x)". `model.terms` lists the labels.
        parameter : str, optional
            The distribution parameter whose formula has the term, such as "sigma". By default the
            family's first. Under `multinomial`, "centred_<class>" gives any class's effect against
            the average of all classes.
        at : array-like, dict of arrays or DataFrame, optional
            Where to evaluate the effect; by default a curve's own grid. For an effect with two
            axes, a dict by axis gives all combinations, and a DataFrame gives one point a row.

        Returns
        -------
        xarray.DataArray
            The effect on the link scale, by `chain`, `draw` and the effect's axes.

        Raises
        ------
        InputError
            If there is no such term, or the fit is boosted and has no bootstrap.

        Examples
        --------
        The difference between two groups' coefficient functions, with a simultaneous band:

        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> data["g"] = ["control", "treated"] * 100
        >>> fit = bs.Model("y ~ g + signal(x, by=g)", data).fit("laplace", seed=1)
        >>> beta = fit.effect_draws("signal(x, by=g)")
        >>> difference = beta.sel(g="treated") - beta.sel(g="control")
        >>> bs.bands(difference, band="simultaneous").shape
        (120, 6)
        """
        result = self._result.for_effects_on(parameter)
        block = result.layout.find(label, parameter)
        at = curve_points_in_days(at, block, self._result.table)
        return questions.effect_draws(block, result.estimate, at)

    def window_effect(
        self,
        label: str,
        windows: ArrayLike,
        parameter: str | None = None,
        *,
        at: EffectPoints = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate the effect of raising a curve by 1 throughout a window of its grid.

        This is the integral of the coefficient function beta(s) over the window, on the link scale.
        The curve is that which the term takes, after any preprocessing steps.

        Parameters
        ----------
        label : str
            The term, such as "signal(x)". `model.terms` lists the labels.
        windows : list of (float, float)
            The two ends of each window, in the grid's units. If the term has a period of 24 hours,
            (22, 2) runs through midnight.
        parameter : str, optional
            The distribution parameter whose formula has the term, such as "sigma". By default the
            family's first. Under `multinomial`, "centred_<class>" gives any class's effect against
            the average of all classes.
        at : array-like, optional
            The values of the term's `by=` factor or `over=` variable, if it has one.
        level : float, default 0.95
            The probability of the interval from `lower` to `upper`.

        Returns
        -------
        DataFrame
            For each window, the `mean`, `median`, `sd`, `lower` and `upper`, and `p_positive`, the
            posterior probability that the effect is above zero.

        Raises
        ------
        InputError
            If the term has no coefficient function to integrate. Use `contrast` for it.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
        >>> halves = fit.window_effect("signal(x)", [(0, 0.5), (0.5, 1)])
        >>> halves["mean"].round(1).tolist()
        [1.8, 1.8]
        """
        result = self._result.for_effects_on(parameter)
        block = result.layout.find(label, parameter)
        level = check_share("level", level)
        windows = durations_in_days(windows, block, self._result.table)
        return questions.window_table(block, result.estimate, windows, at, level)

    def inclusion(self, *, progress: bool | None = None) -> pd.DataFrame:
        """Estimate the probability that each term belongs in the model.

        Each term is present with a prior probability of 1/2, and each one's answer averages over
        whether the others are. So two curves that carry the same information share the credit.

        A Bayes factor needs proper priors, so these are used whatever the fit's were. A present
        term has the shape of its usual prior, with a g-prior on any unpenalised part. Its size is
        half-Cauchy with the median 0.5: in sds of the noise for the location of a continuous
        response, and otherwise on the link scale.

        Parameters
        ----------
        progress : bool, optional
            Whether to show a progress bar. By default, long work shows one in a terminal or
            notebook.

        Returns
        -------
        DataFrame
            By `parameter` and `term`, for every term but the intercepts:

            - `probability`: that the term belongs, with a Monte Carlo error of about 0.02 or less;
            - `log_bayes_factor`: the natural logarithm of its odds;
            - `share`: the variance of the term's fitted values, over the sum of those variances
              in its parameter.

            In a multinomial model a term belongs for all classes or for none, so its rows differ
            only in `share`.

        Raises
        ------
        InputError
            If the fit is boosted, or its draws are of another likelihood.

        Examples
        --------
        >>> import numpy as np
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> data["noise"] = np.random.default_rng(2).normal(size=200)
        >>> fit = bs.Model("y ~ noise + signal(x)", data).fit("laplace", seed=1)
        >>> (fit.inclusion()["probability"]["mu"] > 0.5).to_dict()
        {'noise': False, 'signal(x)': True}
        """
        self._result.engine.require("draws")
        with one_blas_thread():
            return inclusion_table(self._design, self._estimate, progress)

    def regions(
        self, label: str, parameter: str | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Find where a curve acts: the narrowest windows over which beta(s) surely has an effect.

        A smooth prior spreads a narrow effect over its neighbours. So unless the term has
        `local=True`, the model is first fitted again with that, which takes a second or two.

        Parameters
        ----------
        label : str
            A `signal` or `fpc` term, such as "signal(x)". `model.terms` lists the labels.
        parameter : str, optional
            The distribution parameter whose formula has the term, such as "sigma". By default the
            family's first.
        level : float, default 0.95
            The probability that every region is true: that the integral of beta(s) over it has the
            sign shown.

        Returns
        -------
        DataFrame
            For each region its `start` and `end` on the curve's grid, and the effect of raising the
            curve by 1 throughout it: the `mean`, and the interval from `lower` to `upper`. These
            intervals hold all at once. With a `by=` factor, the index gives each region's level.

            A region has an effect somewhere within it, and perhaps not throughout. Elsewhere there
            may be effects that the data cannot place, and the table may be empty though the curve
            matters. `range_scores` still answers then.

        Raises
        ------
        InputError
            If the term has no coefficient function of s alone, as with `gp`, `af` and `over=`.

        Warns
        -----
        FitWarning
            If the fit with `local=True` is in doubt.

        Examples
        --------
        The outcome depends on the curves' points 20 to 22 alone:

        >>> import numpy as np
        >>> import bayes_sofr as bs
        >>> rng = np.random.default_rng(1)
        >>> x = rng.normal(size=(300, 60)).cumsum(axis=1)
        >>> data = {"y": rng.normal(x[:, 20:23].mean(axis=1), 2), "x": bs.Curves(x, range(60))}
        >>> fit = bs.Model("y ~ signal(x, local=True)", data).fit("laplace", seed=1)
        >>> regions = fit.regions("signal(x)")
        >>> list(regions)
        ['start', 'end', 'mean', 'lower', 'upper']
        >>> bool(regions["start"].min() > 15 and regions["end"].max() < 27)
        True
        """
        # A class against the average of all has the terms of the first parameter.
        of_model = None if is_centred(self._design.layout, parameter) else parameter
        block = self._design.layout.find(label, of_model)
        level = check_share("level", level)
        check_has_regions(block)
        result = self._result
        if not block.term.is_local:
            if block not in self._local_refits:
                self._local_refits[block] = refit_with_local_term(result, block)
            result = self._local_refits[block]
            warn(*new_warnings(result, self._result, block))
        check_draws_for_band(len(result.estimate.draws), level)
        result = result.for_effects_on(parameter)
        block = result.layout.find(block.label, parameter)
        return region_table(block, at_median_size(result.design, result.estimate), level)

    def predict_parameter(
        self,
        new: Data | None = None,
        parameter: str | None = None,
        *,
        groups: bool = True,
        level: float = 0.95,
        continues: bool = False,
    ) -> pd.DataFrame:
        """Estimate one distribution parameter, such as a mean or a risk, for each row.

        The interval is that of the parameter. For the interval of a new observation, which includes
        the noise, use `predict`.

        Parameters
        ----------
        new : DataFrame, xarray.Dataset or dict, optional
            Rows with the covariates and curves of the training data. By default the training rows.
        parameter : str, optional
            By default the family's first. For classes it may be a probability, "p_<class>".
        groups : bool, default True
            If false, the group effects of `re` terms are zero, and `new` needs none of their
            columns.
        level : float, default 0.95
            The probability of the interval from `lower` to `upper`.
        continues : bool, default False
            Whether `new` directly follows the training rows in time, so that its first lags come
            from them.

        Returns
        -------
        DataFrame
            For each row, the posterior `mean`, `median`, `sd`, `lower` and `upper`, in the
            parameter's own units.

        Warns
        -----
        InputWarning
            If curves in `new` are unlike those of training; see `novelty`.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
        >>> mu = fit.predict_parameter(data.head(3), "mu")
        >>> mu["mean"].round(1).tolist()
        [2.9, 2.5, 2.9]
        """
        name = questions.checked_quantity_name(self._design.family, parameter)
        level = check_share("level", level)
        request = Request(new, continues, with_groups=checked_groups_flag(groups))
        prediction = self._predict_and_warn(request)
        columns = questions.parameter_table(design_in(prediction), self._estimate, name, level)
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
        """Estimate, row by row, a parameter under the table `a` less that under `b`.

        Parameters
        ----------
        a, b : DataFrame, xarray.Dataset or dict
            Two versions of the same rows. Or one has a single row, which goes with every row of the
            other.
        parameter : str, optional
            By default the family's first. For classes on the response scale it may be a
            probability, "p_<class>".
        scale : {"link", "response"}, default "link"
            The scale of the difference. For a yes-or-no response, "link" gives a log odds ratio and
            "response" a difference of risks.
        groups : bool, default True
            If false, the group effects of `re` terms are zero, and the tables need none of their
            columns.
        level : float, default 0.95
            The probability of the interval from `lower` to `upper`.
        continues : bool, default False
            Whether the tables directly follow the training rows in time, so that their first lags
            come from them.

        Returns
        -------
        DataFrame
            For each row, the `mean`, `median`, `sd`, `lower` and `upper` of the difference, and
            `p_positive`, the posterior probability that it is above zero.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
        >>> rows = data.head(2)
        >>> change = fit.contrast(rows.assign(z=0.25), rows.assign(z=-0.25))
        >>> change["mean"].round(1).tolist()
        [0.4, 0.4]
        """
        check_choice("scale", scale, ("link", "response"))
        level = check_share("level", level)
        name = questions.checked_quantity_name(self._design.family, parameter, scale)
        groups = checked_groups_flag(groups)
        under_a = self._result.predict(Request(a, continues, with_groups=groups))
        under_b = self._result.predict(Request(b, continues, with_groups=groups))
        design_a, design_b, index = paired_rows(
            design_in(under_a), under_a.index, design_in(under_b), under_b.index
        )
        columns = questions.contrast_table(design_a, design_b, self._estimate, name, scale, level)
        padded = {
            key: pad_rows(values, design_a.rows, len(index)) for key, values in columns.items()
        }
        return pd.DataFrame(padded, index)
