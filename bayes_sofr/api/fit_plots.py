"""The methods of `Fit` that draw figures. Matplotlib is loaded only when one is called."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from bayes_sofr.api.facade import (
    Facade,
    checked_groups_flag,
    checked_probabilities,
    design_in,
    figure_or_axes,
)
from bayes_sofr.base.types import Data
from bayes_sofr.fitting.result import Result
from bayes_sofr.prediction.predictor import Request

if TYPE_CHECKING:
    from bayes_sofr.api.facade import FigureOrAxes


class FitPlots(Facade):
    """The part of `Fit` that draws figures. `Fit` sets the attribute."""

    _result: Result

    def plot(
        self,
        label: str | None = None,
        parameter: str | None = None,
        *,
        ax: "FigureOrAxes | None" = None,
    ) -> "FigureOrAxes":
        """Draw the effects with their bands: all of them, or one term's, or one parameter's.

        Parameters
        ----------
        label : str, optional
            The term to draw, such as "signal(x)". `model.terms` lists the labels.
        parameter : str, optional
            The distribution parameter whose terms to draw, such as "sigma". Under `multinomial`,
            "centred_<class>" draws any class's against the average of all classes.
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
        >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
        >>> fit.plot().savefig("effects.png")

        To draw one term in a figure of your own:

        >>> import matplotlib.pyplot as plt
        >>> figure, ax = plt.subplots()
        >>> fit.plot("signal(x)", ax=ax) is ax
        True
        """
        from bayes_sofr.plots.effect_plots import plot_effects

        result = self._result.for_effects_on(parameter)
        return figure_or_axes(plot_effects(result, label, parameter, ax), ax)

    def plot_conditional(
        self,
        variable: str,
        *,
        probabilities: Sequence[float] = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97),
        ax: "FigureOrAxes | None" = None,
    ) -> "FigureOrAxes":
        """Draw the predictive centiles along one scalar covariate, as in a growth chart.

        For classes it draws their probabilities. Other numbers are held at their median, factors at
        their commonest level, curves at their mean and group effects at zero.

        Parameters
        ----------
        variable : str
            The column that goes on the horizontal axis.
        probabilities : sequence of float, default (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)
            The centiles to draw, each between 0 and 1.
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
        >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
        >>> figure = fit.plot_conditional("z", probabilities=[0.1, 0.5, 0.9])
        """
        from bayes_sofr.plots.conditional import plot_conditional

        chosen = checked_probabilities(probabilities)
        return figure_or_axes(plot_conditional(self._result, variable, chosen, ax), ax)

    def plot_survival(
        self, new: Data | None = None, *, groups: bool = True, ax: "FigureOrAxes | None" = None
    ) -> "FigureOrAxes":
        """Draw the survival curves of a few new rows, or check those of the training rows.

        Parameters
        ----------
        new : DataFrame, xarray.Dataset or dict, optional
            A few rows, whose curves are drawn with 95% bands. Without it, the model's curves by
            risk group are drawn beside those of Kaplan and Meier.
        groups : bool, default True
            If false, the group effects of `re` terms are zero, and `new` needs none of their
            columns.
        ax : Axes or sequence of Axes, optional
            Matplotlib axes to draw on, one for each panel. By default a new figure is made.

        Returns
        -------
        Figure or Axes
            The new figure, or `ax` if it was given.

        Raises
        ------
        InputError
            If the family is not one for times.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> import numpy as np
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> data["years"] = np.exp(data["y"])
        >>> fit = bs.Model("years ~ z + signal(x)", data, "lognormal").fit("laplace", seed=1)
        >>> figure = fit.plot_survival(data.head(2))
        """
        from bayes_sofr.plots.survival_panels import plot_survival

        rows = None
        if new is not None:
            request = Request(new, with_groups=checked_groups_flag(groups))
            prediction = self._predict_and_warn(request)
            rows = (design_in(prediction), prediction.index)
        return figure_or_axes(plot_survival(self._result, rows, ax), ax)

    def plot_components(
        self,
        label: str | None = None,
        parameter: str | None = None,
        *,
        ax: "FigureOrAxes | None" = None,
    ) -> "FigureOrAxes":
        """Draw the principal components of the `fpc` terms, and the variance that they explain.

        Parameters
        ----------
        label : str, optional
            The term to draw, such as "fpc(x)". By default every `fpc` term.
        parameter : str, optional
            The distribution parameter whose terms to draw, such as "sigma".
        ax : Axes or sequence of Axes, optional
            Matplotlib axes to draw on, one for each panel. By default a new figure is made.

        Returns
        -------
        Figure or Axes
            The new figure, or `ax` if it was given.

        Raises
        ------
        InputError
            If the model has no such term.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> fit = bs.Model("y ~ fpc(x)", data).fit("laplace", seed=1)
        >>> figure = fit.plot_components()
        """
        from bayes_sofr.plots.components import plot_components

        return figure_or_axes(plot_components(self._result, label, parameter, ax), ax)

    def plot_residuals(self, *, ax: "FigureOrAxes | None" = None) -> "FigureOrAxes":
        """Draw the quantile residuals, to check the choice of family and terms.

        The panels are a QQ plot, a worm plot (a QQ plot with its trend removed), the residuals
        against the fitted values, and their autocorrelation.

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
        >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
        >>> figure = fit.plot_residuals()
        """
        from bayes_sofr.plots.residuals import plot_residuals

        return figure_or_axes(plot_residuals(self._result, ax), ax)

    def plot_checks(self, *, ax: "FigureOrAxes | None" = None) -> "FigureOrAxes":
        """Draw the observed responses beside responses that the model simulates.

        This is a posterior predictive check. Where there is a posterior, LOO-PIT is drawn too: the
        place of each response in its leave-one-out predictive distribution, which is uniform if the
        model is right.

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
        >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
        >>> figure = fit.plot_checks()
        """
        from bayes_sofr.plots.predictive_checks import plot_checks

        return figure_or_axes(plot_checks(self._result, ax), ax)
