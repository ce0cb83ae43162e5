"""The public methods that fits and ensembles share, written once against `Predictor`."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from bayes_sofr.api.class_calls import confusion_table, predicted_classes
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message
from bayes_sofr.base.notes import warn
from bayes_sofr.base.runtime import random_stream, resolve_seed
from bayes_sofr.base.types import Data, FilePath, GroupLabels
from bayes_sofr.data.table import Level
from bayes_sofr.design.resampling.row_groups import read_groups
from bayes_sofr.design.structure import Design
from bayes_sofr.diagnostics.novelty import novelty_table, warn_of_novel_curves
from bayes_sofr.engines.pymc.row_coordinates import storable_labels
from bayes_sofr.errors import InputError, check_share
from bayes_sofr.prediction.class_choice import checked_unknown_label, require_classes
from bayes_sofr.prediction.distribution import Columns, class_labels
from bayes_sofr.prediction.posterior import PosteriorPredictive
from bayes_sofr.prediction.predictor import Prediction, Predictor, Request
from bayes_sofr.survival import survival_curves
from bayes_sofr.survival.asked_times import Times, read_times
from bayes_sofr.validation.assessment import assess_new_rows, require_complete_rows
from bayes_sofr.validation.class_gauge import ClassGauge, learn_class_gauge

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from typing_extensions import TypeVar

    # What a plot returns: the axes that it was given, and otherwise its own figure.
    FigureOrAxes = TypeVar(
        "FigureOrAxes", bound=Figure | Axes | Sequence[Axes] | Array, default=Figure
    )

_INTERVAL_COLUMNS = {"median", "lower", "upper"}


class Facade:
    """What a user can ask of any `Predictor`: predictions, scores, residuals and a saved file.

    `scalars` are all scalar columns of the training data, among which `groups=` may name one.
    They are never saved.
    """

    def __init__(self, predictor: Predictor, scalars: pd.DataFrame | None = None) -> None:
        self._predictor = predictor
        self._scalars = scalars

    def predict(
        self,
        new: Data | None = None,
        *,
        level: float = 0.95,
        continues: bool = False,
        labels: bool = False,
    ) -> pd.DataFrame:
        """Predict the response of each row, with a predictive interval.

        The interval is for a new observation: it allows for the noise as well as for the
        uncertainty of the model.

        Parameters
        ----------
        new : DataFrame, xarray.Dataset or dict, optional
            Rows with the covariates and curves of the training data. By default the training rows.
        level : float, default 0.95
            The probability of the interval from `lower` to `upper`.
        continues : bool, default False
            Whether `new` directly follows the training rows in time, so that its first lags come
            from them.
        labels : bool, default False
            Give classes by their labels, and not by their positions counted from 0.

        Returns
        -------
        DataFrame
            For each row, the `mean`, `median`, `lower` and `upper` of the predictive distribution,
            and for classes their probabilities `p_<class>`. A row that lacks a covariate or the
            past of its lags has NaN.

            A fit puts its distribution parameters at the point estimate first. An ensemble of more
            than two classes gives the probabilities alone, unless the classes are ordered and
            `labels` is true.

        Warns
        -----
        InputWarning
            If curves in `new` are unlike those of training; see `novelty`.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
        >>> predictions = fit.predict(data.head(3), level=0.9)
        >>> list(predictions)
        ['mu', 'sigma', 'mean', 'median', 'lower', 'upper']
        >>> predictions["mean"].round(1).tolist()
        [2.9, 2.5, 2.9]
        """
        level = check_share("level", level)
        prediction = self._predict_and_warn(Request(new, continues))
        distribution = prediction.distribution
        family = distribution.family
        columns = distribution.columns(level)
        if labels and family.has_cdf and "median" not in columns:
            columns = distribution.interval_columns(level) | columns
        table = padded_table(prediction, columns)
        if labels:
            for name in _INTERVAL_COLUMNS & set(columns):
                table[name] = class_labels(family, table[name].to_numpy())
        return table

    def predict_class(
        self,
        new: Data | None = None,
        *,
        unknown: str | float | None = None,
        continues: bool = False,
    ) -> pd.Series:
        """Predict the likeliest class of each row.

        This is for the families "multinomial", "ordered" and "bernoulli". `predict` gives the
        probabilities, which assume that the row is of one of the training classes.

        Parameters
        ----------
        new : DataFrame, xarray.Dataset or dict, optional
            Rows with the covariates and curves of the training data. By default the training rows,
            which are not held out here; `confusion` holds them out.
        unknown : str or number, optional
            The label for a curve that is like none of the classes; see `novelty`. Without it,
            every row gets one of the classes.
        continues : bool, default False
            Whether `new` directly follows the training rows in time, so that its first lags come
            from them.

        Returns
        -------
        Series
            For each row, a label as the training data had it. An incomplete row has NaN.

        Raises
        ------
        InputError
            If the response is not a class, or `unknown` is the label of one.

        Warns
        -----
        InputWarning
            If a curve that gets a class is unlike those of training, or `unknown` is given and some
            rows cannot be compared with the classes.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> import numpy as np
        >>> meat = bs.datasets.load("tecator")
        >>> meat["kind"] = np.where(meat["fat"] > 20, "fatty", "lean")
        >>> formula = "kind ~ fpc(deriv(absorbance, 2), k=2)"
        >>> fit = bs.Model(formula, meat[3:], "bernoulli").fit("laplace", seed=1)
        >>> new = meat[:3].copy()
        >>> new.loc[0, "absorbance_850"] += 1  # a spike
        >>> fit.predict_class(new, unknown="unknown").tolist()
        ['unknown', 'fatty', 'lean']
        """
        label = self._unknown_label(unknown, Message("predict_class", "--class"))
        request = Request(new, continues)
        return predicted_classes(self._predictor, request, label, lambda: self._class_gauge)

    def confusion(
        self,
        new: Data | None = None,
        *,
        unknown: str | float | None = None,
        continues: bool = False,
    ) -> pd.DataFrame:
        """Count the rows by their observed class and their likeliest predicted one.

        Without `new`, each training row is predicted as if it had been held out, together with its
        duplicates and replicate scans, as in the report. An ensemble then gives the held-out
        predictions that chose its weights, which are optimistic.

        Parameters
        ----------
        new : DataFrame, xarray.Dataset or dict, optional
            Test rows, with the response, covariates and curves of the training data. They may have
            classes that training never saw.
        unknown : str or number, optional
            The label of a last column, for the curves that are like none of the classes.
        continues : bool, default False
            Whether `new` directly follows the training rows in time, so that its first lags come
            from them.

        Returns
        -------
        DataFrame
            A row for each `observed` class, with those that training never saw last, and a column
            for each `predicted` one. Rows count by their weights. Those that are incomplete or
            censored are left out.

        Raises
        ------
        InputError
            If the response is not a class, or a boosted fit is given no `new`.

        Warns
        -----
        FitWarning
            If `new` includes training rows, which make the counts optimistic.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> import numpy as np
        >>> meat = bs.datasets.load("tecator")
        >>> meat["kind"] = np.where(meat["fat"] > 20, "fatty", "lean")
        >>> formula = "kind ~ fpc(deriv(absorbance, 2), k=2)"
        >>> counts = bs.Model(formula, meat, "bernoulli").fit("laplace", seed=1).confusion()
        >>> sensitivity = np.diag(counts) / counts.sum(axis=1)
        >>> (sensitivity > 0.9).to_dict()
        {'fatty': True, 'lean': True}
        """
        label = self._unknown_label(unknown, "confusion")
        request = Request(new, continues)
        return confusion_table(self._predictor, request, label, lambda: self._class_gauge)

    def predict_quantiles(
        self,
        new: Data | None = None,
        probabilities: float | Sequence[float] = (0.025, 0.5, 0.975),
        *,
        continues: bool = False,
        labels: bool = False,
    ) -> pd.DataFrame:
        """Compute quantiles of each row's predictive distribution.

        Parameters
        ----------
        new : DataFrame, xarray.Dataset or dict, optional
            Rows with the covariates and curves of the training data. By default the training rows.
        probabilities : float or sequence of float, default (0.025, 0.5, 0.975)
            The probabilities of the quantiles, each between 0 and 1.
        continues : bool, default False
            Whether `new` directly follows the training rows in time, so that its first lags come
            from them.
        labels : bool, default False
            Give classes by their labels, and not by their positions counted from 0.

        Returns
        -------
        DataFrame
            One row for each row of `new`, and one column for each probability.

        Raises
        ------
        InputError
            If the family has no cumulative distribution function, as for unordered classes.

        Warns
        -----
        InputWarning
            If curves in `new` are unlike those of training; see `novelty`.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
        >>> fit.predict_quantiles(data.head(2), [0.1, 0.9]).round()
           0.1  0.9
        0  1.0  4.0
        1  1.0  4.0
        """
        chosen = checked_probabilities(probabilities)
        prediction = self._predict_and_warn(Request(new, continues))
        quantiles = prediction.padded(prediction.distribution.quantiles(chosen))
        if labels:
            quantiles = class_labels(prediction.distribution.family, quantiles)
        return pd.DataFrame(quantiles.T, index=prediction.index, columns=chosen)

    def predict_draws(
        self,
        new: Data | None = None,
        seed: int | None = None,
        *,
        continues: bool = False,
        labels: bool = False,
    ) -> "xr.Dataset":
        """Simulate responses from the predictive distribution, jointly for all rows.

        Use the draws for a quantity that involves several rows, such as their total. Each draw of
        an ensemble takes all its rows from one member.

        Parameters
        ----------
        new : DataFrame, xarray.Dataset or dict, optional
            Rows with the covariates and curves of the training data. By default the training rows.
        seed : int, optional
            The same seed gives the same draws.
        continues : bool, default False
            Whether `new` directly follows the training rows in time, so that its first lags come
            from them.
        labels : bool, default False
            Give classes by their labels, and not by their positions counted from 0.

        Returns
        -------
        xarray.Dataset
            The draws of the response, by `draw` and `row`. A fit also gives those of each
            distribution parameter. So that netCDF can store the rows' labels, times are in UTC and
            a period is its start. Labels that repeat or have several levels become positions.

        Warns
        -----
        InputWarning
            If curves in `new` are unlike those of training; see `novelty`.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
        >>> draws = fit.predict_draws(data.head(3), seed=1)
        >>> draws["y"].shape
        (4000, 3)
        >>> total = bs.bands(draws["y"].sum("row"))
        """
        import xarray as xr

        prediction = self._predict_and_warn(Request(new, continues))
        family = prediction.distribution.family
        simulated = prediction.distribution.simulate(
            random_stream(resolve_seed(seed), "replicates")
        )
        parameters = simulated.parameters
        shown = [name for name in family.shown if name in parameters]
        draws = {name: prediction.padded(parameters[name]) for name in shown}
        response = prediction.padded(simulated.response)
        response_name = self._predictor.response_variable(("draw", *parameters))
        draws[response_name] = class_labels(family, response) if labels else response
        row_dim = "row_index" if response_name == "row" else "row"
        variables = {key: (("draw", row_dim), values) for key, values in draws.items()}
        rows = storable_labels(prediction.index, keeps_numbers=True)
        return xr.Dataset(variables, {row_dim: rows})

    def predict_survival(
        self,
        new: Data | None = None,
        times: Times = None,
        *,
        groups: bool = True,
        level: float = 0.95,
        continues: bool = False,
    ) -> pd.DataFrame:
        """Estimate the survival function S(t), the chance that the response exceeds t.

        This is for the family "cox" and for families of positive responses. An ensemble pools its
        members' posteriors by their weights.

        Parameters
        ----------
        new : DataFrame, xarray.Dataset or dict, optional
            Rows with the covariates and curves of the training data. By default the training rows.
        times : array-like or dict
            The times t, as numbers on the scale of the response. They must be given. If the
            response is ``log(days)`` or the like, name their scale: ``{"days": [30, 90]}``.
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
            By row and time, the posterior `mean`, `median`, `sd`, `lower` and `upper` of S(t).

        Raises
        ------
        InputError
            If the family is not one for times, or `times` is missing.

        Warns
        -----
        InputWarning
            If curves in `new` are unlike those of training, a Cox model is asked about a time
            beyond the end of follow-up, or the scale of `times` is in doubt.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> import numpy as np
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> data["years"] = np.exp(data["y"])
        >>> fit = bs.Model("years ~ z + signal(x)", data, "lognormal").fit("laplace", seed=1)
        >>> survival = fit.predict_survival(data.head(2), [1, 5, 10])
        >>> survival["mean"].unstack().round(1)
        time  1.0   5.0   10.0
        row
        0      1.0   0.9   0.7
        1      1.0   0.8   0.6
        """
        asked = read_times(self._predictor.training, times)
        level = check_share("level", level)
        request = Request(new, continues, with_groups=checked_groups_flag(groups))
        prediction = self._predict_and_warn(request)
        columns = survival_curves.survival_columns(
            prediction.distribution, asked.on_response_scale, level
        )
        table = {name: prediction.padded(values).T.ravel() for name, values in columns.items()}
        index = survival_curves.index_by_row_and_time(prediction.index, asked.given)
        return pd.DataFrame(table, index)

    def log_density(self, new: Data | None = None, *, continues: bool = False) -> pd.Series:
        """Compute the log predictive density of each row's observed response.

        Higher is better. Training rows are not held out here, so their values are optimistic;
        `scores` holds them out.

        Parameters
        ----------
        new : DataFrame, xarray.Dataset or dict, optional
            Rows with the response, covariates and curves of the training data. By default the
            training rows.
        continues : bool, default False
            Whether `new` directly follows the training rows in time, so that its first lags come
            from them.

        Returns
        -------
        Series
            One value for each row, and NaN where the row is incomplete.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> training, test = data.iloc[:150], data.iloc[150:]
        >>> fit = bs.Model("y ~ z + signal(x)", training).fit("laplace", seed=1)
        >>> least_expected = fit.log_density(test).nsmallest(3)
        """
        prediction = self._predictor.predict(Request(new, continues, needs_response=True))
        values = prediction.padded(prediction.distribution.log_density())
        return pd.Series(values, index=prediction.index, name="log_density")

    def global_deviance(self, new: Data | None = None, *, continues: bool = False) -> float:
        """Compute -2 times the log-likelihood at the point estimate.

        An ensemble mixes its members at their point estimates.

        Parameters
        ----------
        new : DataFrame, xarray.Dataset or dict, optional
            Rows with the response, covariates and curves of the training data. By default the
            training rows.
        continues : bool, default False
            Whether `new` directly follows the training rows in time, so that its first lags come
            from them.

        Returns
        -------
        float
            The sum over the complete rows, with their weights. Lower is better.

        Warns
        -----
        FitWarning
            If `new` has groups that an `re` term has not seen, which makes the deviance too high.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
        >>> round(fit.global_deviance())
        631
        """
        prediction = self._predictor.predict(Request(new, continues, needs_response=True))
        require_complete_rows(prediction)
        distribution = prediction.distribution
        warn(*distribution.deviance_warnings())
        return float(distribution.response.weights @ distribution.deviance())

    def residuals(
        self, new: Data | None = None, seed: int | None = None, *, continues: bool = False
    ) -> pd.Series:
        """Compute quantile residuals, which are standard normal if the model is right.

        Those of a discrete or censored response are randomised (Dunn and Smyth 1996).

        Parameters
        ----------
        new : DataFrame, xarray.Dataset or dict, optional
            Rows with the response, covariates and curves of the training data. By default the
            training rows.
        seed : int, optional
            The seed of the randomisation. By default that of the fit, or of an ensemble's best
            member.
        continues : bool, default False
            Whether `new` directly follows the training rows in time, so that its first lags come
            from them.

        Returns
        -------
        Series
            One residual for each row, and NaN where the row is incomplete.

        Raises
        ------
        InputError
            If the family has no cumulative distribution function, as for unordered classes.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
        >>> residuals = fit.residuals()
        >>> print(residuals.std().round(1))
        1.0
        >>> outliers = data[residuals.abs() > 3]
        """
        prediction = self._predictor.predict(Request(new, continues, needs_response=True))
        seed = self._predictor.seed if seed is None else resolve_seed(seed)
        residuals = prediction.distribution.quantile_residuals(random_stream(seed, "residuals"))
        return pd.Series(prediction.padded(residuals), index=prediction.index, name="residual")

    def scores(self, new: Data | None = None, *, continues: bool = False) -> pd.Series:
        """Score the predictions of new rows, or of the training rows when held out.

        Without `new`, a fit is scored by leave-one-out cross-validation, and its `log_density` is
        the mean of `loo().pointwise`. An ensemble then gives the held-out scores that chose its
        weights, which are optimistic.

        Parameters
        ----------
        new : DataFrame, xarray.Dataset or dict, optional
            Test rows, with the response, covariates and curves of the training data.
        continues : bool, default False
            Whether `new` directly follows the training rows in time, so that its first lags come
            from them.

        Returns
        -------
        Series
            The scores that suit the response, as listed below. `.attrs["note"]` has any caveat.

        Raises
        ------
        InputError
            If a boosted fit is given no `new`. Use `bs.cross_validate` for it.

        Warns
        -----
        FitWarning
            If `new` includes training rows, which make the scores optimistic.

        Notes
        -----
        Every response gets `log_density`, the mean log predictive density, where higher is better.
        A numeric response also gets:

        - `rmse` and `mae`: the root mean squared error and the mean absolute error;
        - `bias`: the mean of predicted less observed;
        - `slope`: that of the regression of observed on predicted;
        - `r2`: the share of the response's variance that is explained;
        - `rpd`: the response's standard deviation over the `rmse`;
        - `coverage`: the share of the responses within their 95% intervals;
        - `crps`: the continuous ranked probability score, where lower is better.

        Classes get `accuracy`, `auc` (the area under the ROC curve) and the `brier` score. A
        censored response gets `concordance`, the share of comparable pairs of rows that are
        predicted in the right order.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
        >>> fit.scores()[["rmse", "r2"]].round(1)
        rmse    1.2
        r2      0.4
        dtype: float64
        """
        if new is None:
            return self._predictor.held_out_scores()
        prediction = self._predictor.predict(Request(new, continues, needs_response=True))
        return assess_new_rows(self._predictor, prediction).scores

    def novelty(self, new: Data | None = None, *, continues: bool = False) -> pd.DataFrame:
        """Flag the rows whose curves are unlike those of training, and so unsafe to predict.

        Training rows are scored by cross-validation. An ensemble gives the largest values over its
        members, scaled down for those of under 10% weight.

        Parameters
        ----------
        new : DataFrame, xarray.Dataset or dict, optional
            Rows with the covariates and curves of the training data. By default the training rows.
        continues : bool, default False
            Whether `new` directly follows the training rows in time, so that its first lags come
            from them.

        Returns
        -------
        DataFrame
            For each row, `t2` is the distance within the training curves' principal components, and
            `q` is the distance outside them. Each is divided by its limit, and is the largest over
            the curves if there are several. `is_novel` is true if either passes 1.

            For classes, a last column `is_unknown` is true if the curve is beyond the limit of
            every class. Those limits are tighter: they leave out about 1 in 40 sound samples.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
        >>> new = data.head(2).copy()
        >>> new.loc[1, "x_0"] += 10  # a spike in the second curve
        >>> fit.novelty(new)["is_novel"].tolist()
        [False, True]
        """
        prediction = self._predictor.predict(Request(new, continues))
        table = novelty_table(prediction.padded(prediction.novelty), prediction.index)
        if self._predictor.training.family.levels:
            distances = self._class_gauge.distances(prediction, is_training=new is None)
            table["is_unknown"] = prediction.padded(distances) > 1
        return table

    def save(self, path: FilePath) -> None:
        """Write the fit or ensemble, with the data that it used, to one netCDF file.

        Parameters
        ----------
        path : str or path-like
            The file to write, which `bs.load` opens.

        Examples
        --------
        >>> import bayes_sofr as bs
        >>> data = bs.simulate.appendix_example(n=200, seed=1).data
        >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
        >>> fit.save("fit.nc")
        >>> predictions = bs.load("fit.nc").predict(data.head())
        """
        from bayes_sofr.storage.fits import save_predictor

        save_predictor(path, self._predictor)

    def _predict_and_warn(self, request: Request) -> Prediction:
        """Return the prediction of the requested rows, warning of new ones with novel curves."""
        prediction = self._predictor.predict(request)
        if request.data is not None:
            warn_of_novel_curves(prediction)
        return prediction

    @cached_property
    def _class_gauge(self) -> ClassGauge:
        """The classes' limits, which are learned when they are first needed."""
        return learn_class_gauge(self._predictor)

    def _unknown_label(self, unknown: object, call: str) -> Level | None:
        """Return the checked `unknown=` of a call that needs classes. Raise if there are none."""
        family = self._predictor.training.family
        require_classes(family, call)
        return checked_unknown_label(unknown, family.levels)

    def _group_codes(self, groups: GroupLabels | None) -> Array | None:
        """Return a code for each training row, from the user's `groups=`."""
        training = self._predictor.training
        return read_groups(groups, training.table, training.rows, self._scalars)


def predictor_of(facade: Facade) -> Predictor:
    """Return the predictor behind a fit or an ensemble."""
    return facade._predictor


def design_in(prediction: Prediction) -> Design:
    """Return the design of the rows that a single fit has predicted."""
    assert isinstance(prediction.distribution, PosteriorPredictive)
    return prediction.distribution.design


def padded_table(prediction: Prediction, columns: Columns) -> pd.DataFrame:
    """Return the columns as a table of all requested rows, with NaN in those not predicted."""
    padded = {name: prediction.padded(values) for name, values in columns.items()}
    return pd.DataFrame(padded, index=prediction.index)


def checked_probabilities(given: float | Sequence[float]) -> list[float]:
    """Return the user's probabilities as a list, after checking that each lies in (0, 1)."""
    return [check_share("probabilities", p) for p in np.ravel(given).tolist()]


def checked_groups_flag(groups: object) -> bool:
    """Return `groups=` of a prediction, which is a flag there and not the name of a column."""
    if not isinstance(groups, bool | np.bool_):
        raise InputError(f"groups must be True or False here, not {groups!r}.")
    return bool(groups)


def figure_or_axes(figure: "Figure", ax: "FigureOrAxes | None") -> "FigureOrAxes":
    """Return the user's axes if any were given, and otherwise the figure, known to pyplot."""
    from bayes_sofr.plots.style import user_axes_or_pyplot_figure

    return cast("FigureOrAxes", user_axes_or_pyplot_figure(figure, ax))
