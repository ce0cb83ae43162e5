"""The public methods that fits and ensembles share, written once against `Predictor`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import warn
from bayes_sofr.base.runtime import resolve_seed, stream
from bayes_sofr.base.types import Data, FilePath, GroupLabels
from bayes_sofr.design.resampling.row_groups import read_groups
from bayes_sofr.diagnostics.novelty import novelty_table, warn_of_novel_curves
from bayes_sofr.engines.pymc.pymc_model import row_labels
from bayes_sofr.errors import InputError, check_share
from bayes_sofr.prediction.distribution import Columns, class_labels
from bayes_sofr.prediction.predictor import Prediction, Predictor, Request
from bayes_sofr.survival import survival_curves
from bayes_sofr.validation.assessment import assess_new_rows, require_complete_rows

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
        """The `mean, median, lower, upper` of the predictive distribution, and for classes their
        probabilities `p_<class>`. A fit puts its distribution parameters at the point estimate
        first. An ensemble of more than two classes gives the probabilities alone, unless the
        classes are ordered and `labels` is true."""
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

    def predict_quantiles(
        self,
        new: Data | None = None,
        probabilities: float | Sequence[float] = (0.025, 0.5, 0.975),
        *,
        continues: bool = False,
        labels: bool = False,
    ) -> pd.DataFrame:
        """Quantiles of the predictive distribution, one column for each probability."""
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
        """Draws of the response, by draw and row. A fit also gives those of each distribution
        parameter. Each draw of an ensemble takes all its rows from one member."""
        import xarray as xr

        prediction = self._predict_and_warn(Request(new, continues))
        family = prediction.distribution.family
        simulated = prediction.distribution.simulate(stream(resolve_seed(seed), "replicates"))
        parameters = simulated.parameters
        draws = {x: prediction.padded(parameters[x]) for x in family.shown if x in parameters}
        response = prediction.padded(simulated.response)
        name = self._predictor.response_variable(("draw", *parameters))
        draws[name] = class_labels(family, response) if labels else response
        row_dim = "row_index" if name == "row" else "row"
        variables = {key: (("draw", row_dim), values) for key, values in draws.items()}
        return xr.Dataset(variables, {row_dim: row_labels(prediction.index)})

    def predict_survival(
        self,
        new: Data | None = None,
        times: ArrayLike | None = None,
        *,
        groups: bool = True,
        level: float = 0.95,
        continues: bool = False,
    ) -> pd.DataFrame:
        """By row and time, the posterior `mean, median, sd, lower, upper` of S(t), the chance that
        the response exceeds t. For the family cox and the positive ones. An ensemble pools its
        members' posteriors by their weights.

        Parameters
        ----------
        times : list of numbers
        groups : bool
            If false, `re` terms are zero, and `new` needs none of their columns.

        Examples
        --------
        >>> fit.predict_survival(patients, [1, 5, 10])["mean"].unstack()
        """
        times = survival_curves.checked_times(self._predictor, times)
        level = check_share("level", level)
        request = Request(new, continues, with_groups=checked_groups_flag(groups))
        prediction = self._predict_and_warn(request)
        columns = survival_curves.survival_columns(prediction.distribution, times, level)
        table = {name: prediction.padded(values).T.ravel() for name, values in columns.items()}
        return pd.DataFrame(table, survival_curves.by_time(prediction.index, times))

    def log_density(self, new: Data | None = None, *, continues: bool = False) -> pd.Series:
        """For each row, the log of the predictive density of its response."""
        prediction = self._predictor.predict(Request(new, continues, needs_response=True))
        values = prediction.padded(prediction.distribution.log_density())
        return pd.Series(values, index=prediction.index, name="log_density")

    def global_deviance(self, new: Data | None = None, *, continues: bool = False) -> float:
        """-2 times the log-likelihood at the point estimate, over the rows that have one. An
        ensemble mixes its members at their point estimates."""
        prediction = self._predictor.predict(Request(new, continues, needs_response=True))
        require_complete_rows(prediction)
        distribution = prediction.distribution
        warn(*distribution.deviance_warnings())
        return float(distribution.response.weights @ distribution.deviance())

    def residuals(
        self, new: Data | None = None, seed: int | None = None, *, continues: bool = False
    ) -> pd.Series:
        """Quantile residuals: standard normal if the model is right. Those of a discrete
        or censored response are randomised, by default with the fit's seed."""
        prediction = self._predictor.predict(Request(new, continues, needs_response=True))
        seed = self._predictor.seed if seed is None else resolve_seed(seed)
        residuals = prediction.distribution.quantile_residuals(stream(seed, "residuals"))
        return pd.Series(prediction.padded(residuals), index=prediction.index, name="residual")

    def scores(self, new: Data | None = None, *, continues: bool = False) -> pd.Series:
        """How well it predicts the rows of `new`; without it, the fitted rows when held out.

        A fit's are then by LOO, and its `log_density` is the mean of `loo().pointwise`. An
        ensemble's are those that gave the weights. `.attrs["note"]` has any caveat.

        Numbers get `rmse, mae, bias` (predicted less observed), `slope` (of observed on predicted),
        `r2, rpd, coverage` (at 95%), `crps, log_density`. Classes get `accuracy, auc, brier,
        log_density`, and a censored response `concordance, log_density`.
        """
        if new is None:
            return self._predictor.held_out_scores()
        prediction = self._predictor.predict(Request(new, continues, needs_response=True))
        return assess_new_rows(prediction).scores

    def novelty(self, new: Data | None = None, *, continues: bool = False) -> pd.DataFrame:
        """Whether each row's curves are unlike those of training, so that no prediction is safe.

        `t2` is the distance within the training curves' principal components, and `q` that outside
        them, each over its limit; with several curves, the largest. `is_novel` is true if either
        passes 1. Training rows are scored by cross-validation. An ensemble gives the largest over
        its members, scaled down for those of under 10% weight.
        """
        prediction = self._predictor.predict(Request(new, continues))
        return novelty_table(prediction.padded(prediction.novelty), prediction.index)

    def save(self, path: FilePath) -> None:
        """Write it whole, with the data that it used, to one netCDF file."""
        from bayes_sofr.storage.fits import save_predictor

        save_predictor(path, self._predictor)

    def _predict_and_warn(self, request: Request) -> Prediction:
        """Return the prediction of the requested rows, warning of new ones with novel curves."""
        prediction = self._predictor.predict(request)
        if request.data is not None:
            warn_of_novel_curves(prediction)
        return prediction

    def _group_codes(self, groups: GroupLabels | None) -> Array | None:
        """Return a code for each training row, from the user's `groups=`."""
        training = self._predictor.training
        return read_groups(groups, training.table, training.rows, self._scalars)


def predictor_of(facade: Facade) -> Predictor:
    """Return the predictor behind a fit or an ensemble."""
    return facade._predictor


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
    from bayes_sofr.plots.style import handed_over

    return cast("FigureOrAxes", handed_over(figure, ax))
