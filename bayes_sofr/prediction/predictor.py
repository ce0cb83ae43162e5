"""The interface of anything that predicts: a fitted model, an ensemble, or a predictor of your own.

Scores, comparison, stacking and validation are written against this alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.base.runtime import one_blas_thread
from bayes_sofr.base.types import Data
from bayes_sofr.data.table import Table
from bayes_sofr.families.base import Family
from bayes_sofr.families.response import Response
from bayes_sofr.prediction.distribution import Distribution
from bayes_sofr.prediction.scores import scores_of


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """The rows that a predictor was fitted to.

    Attributes
    ----------
    table : Table
        The data, which may have further rows that were dropped.
    rows : array of int
        The positions in the table of those that were used.
    family : Family
        Says what kind of response it is, and gives any classes.
    response : Response
        What was observed in those rows.
    response_name : str
        The response as a formula writes it.
    lags : int
        The longest lag among the covariates. With any, the rows are a time series.
    is_time : bool
        Whether the response can be a time to an event.
    """

    table: Table
    rows: Array
    family: Family
    response: Response
    response_name: str = "y"
    lags: int = 0
    is_time: bool = False

    @property
    def index(self) -> pd.Index:
        """The labels of the rows that were used."""
        return self.table.index[self.rows]

    @property
    def row_names(self) -> pd.Index:
        """What messages call the rows that were used."""
        return self.table.row_names[self.rows]

    def labels_table(self) -> Table:
        """Return a table that has only the labels of the rows that were used."""
        return Table(self.index, {}, {})


@dataclass(frozen=True, eq=False)
class Request:
    """Which rows to predict, and how.

    Attributes
    ----------
    data : table or None
        New rows, as the user gave them. None stands for the training rows.
    continues : bool
        Whether the lags of the first new rows come from the end of the training data.
    needs_response : bool
        Whether the response is read too. Rows without one are then not predicted.
    with_groups : bool
        If false, group effects are set to zero.
    """

    data: Data | None = None
    continues: bool = False
    needs_response: bool = False
    with_groups: bool = True


@dataclass(frozen=True, eq=False)
class Prediction:
    """The predictive distribution of those requested rows that can be predicted.

    Attributes
    ----------
    distribution : Distribution
        Has one row for each of `rows`.
    table : Table
        All requested rows, or at least their labels.
    rows : array of int
        The positions in the table of the predicted rows, in ascending order.
    measure_novelty : callable, optional
        Returns T² and Q over their limits, with the shape (2, predicted rows).
    """

    distribution: Distribution
    table: Table
    rows: Array
    measure_novelty: Callable[[], Array] | None = None

    @property
    def index(self) -> pd.Index:
        """The labels of all requested rows."""
        return self.table.index

    @cached_property
    def novelty(self) -> Array:
        """T² and Q over their limits for each predicted row, or NaN without curves."""
        if self.measure_novelty is None:
            return np.full((2, len(self.rows)), np.nan)
        return self.measure_novelty()

    def take(self, positions: Array) -> Self:
        """Return the prediction of only some of the predicted rows."""
        return type(self)(
            self.distribution.take(positions),
            self.table,
            self.rows[positions],
            lambda: self.novelty[:, positions],
        )

    def padded(self, values: Array) -> Array:
        """Extend values along the last axis to all requested rows, with NaN in the others."""
        return pad_rows(values, self.rows, len(self.table))


def pad_rows(values: Array, rows: Array, n_rows: int) -> Array:
    """Put values at the positions `rows` of a last axis of length `n_rows`, with NaN elsewhere."""
    if len(rows) == n_rows:
        return values
    padded = np.full((*values.shape[:-1], n_rows), np.nan)
    padded[..., rows] = values
    return padded


class Predictor(ABC):
    """Turns rows into predictive distributions, and predicts its own rows as if held out.

    A subclass writes the first three members. The others have defaults.
    """

    @property
    @abstractmethod
    def training(self) -> TrainingRows:
        """The rows that it was fitted to."""

    @abstractmethod
    def predict(self, request: Request) -> Prediction:
        """Return the predictive distribution of the requested rows."""

    @abstractmethod
    def held_out(self, groups: Array | None) -> Distribution:
        """Return each training row's predictive distribution, had its group not been seen.

        `groups` has a code from 0 for each training row. Without it, each row is left out alone.
        """

    def held_out_scores(self) -> pd.Series:
        """Return the scores of the training rows, each left out in turn."""
        with one_blas_thread():
            return scores_of(self.held_out(None))

    @property
    def formulas(self) -> tuple[str, ...]:
        """The formulas that describe it, if it has any."""
        return ()

    @property
    def notes(self) -> tuple[Note, ...]:
        """The warnings and remarks from its fitting."""
        return ()

    @property
    def seed(self) -> int:
        """The seed of what is randomised when the user gives none, such as residuals."""
        return 0

    @property
    def has_curves(self) -> bool:
        """Whether any covariate is a curve."""
        return bool(self.training.table.curves)

    @property
    def duplicates(self) -> Array | None:
        """A code for each training row, shared by exact duplicates; None if there are none."""
        return None

    @property
    def replicates(self) -> Array | None:
        """A code for each training row, shared by apparent replicate scans; None without any."""
        return None

    def require_held_out(self) -> None:  # noqa: B027  most have nothing to refuse
        """Raise an `InputError` if it cannot predict its own rows as if held out."""

    def response_variable(self, taken: Collection[str]) -> str:
        """Return the response's name in a Dataset of draws, avoiding the names that are `taken`."""
        name = self.training.response_name
        return f"{name}_response" if name in taken else name
