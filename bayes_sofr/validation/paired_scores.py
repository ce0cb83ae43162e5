"""Held-out scores of several models on the same rows, and the standard errors of differences."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.held_out.standard_errors import error_by_groups
from bayes_sofr.prediction.distribution import Distribution

# A smaller difference in elpd hardly matters, and its standard error is unreliable (Sivula,
# Magnusson, Matamoros and Vehtari 2020).
_NEGLIGIBLE_ELPD = 4.0


class RowScores(NamedTuple):
    """Each row's held-out log density and squared error."""

    log_densities: Array
    squared_errors: Array

    @classmethod
    def of(cls, held_out: Distribution) -> Self:
        """Return the scores of held-out predictions.

        The squared error of classes is the Brier score. A censored response has none, and gets NaN.
        """
        response = held_out.response
        if response.bounds is not None:
            squared_errors = np.full(len(held_out), np.nan)
        elif held_out.family.levels:
            probabilities = np.array(list(held_out.mixture().class_probabilities().values()))
            is_observed = np.arange(len(probabilities))[:, None] == response.y
            squares = (probabilities - is_observed) ** 2
            squared_errors = squares[1] if len(squares) == 2 else squares.sum(axis=0)
        else:
            squared_errors = (held_out.mixture().mean() - response.y) ** 2
        return cls(held_out.log_density(), squared_errors)


@dataclass(frozen=True, eq=False)
class PairedRows:
    """Rows with frequency `weights`, on which models are compared row by row.

    With `groups`, which has a code from 0 for each row, only the groups count as independent.
    """

    weights: Array
    groups: Array | None

    def elpd(self, scores: RowScores) -> float:
        """Return the sum of the held-out log densities."""
        return float(self.weights @ scores.log_densities)

    def rmse(self, scores: RowScores) -> float:
        """Return the root mean squared held-out error."""
        return float(np.sqrt(np.average(scores.squared_errors, weights=self.weights)))

    @np.errstate(invalid="ignore")  # a row may be impossible under a model
    def elpd_se(self, first: RowScores, second: RowScores) -> float:
        """Return the standard error of the difference between two models' elpd."""
        return self._standard_error_of_sum(first.log_densities - second.log_densities)

    @np.errstate(invalid="ignore")  # a family's mean may be infinite
    def rmse_se(self, first: RowScores, second: RowScores) -> float:
        """Return the standard error of the difference between two models' rmse.

        By the delta method, an error e among n rows moves the rmse by e² / (2 n rmse).
        """
        of_first = first.squared_errors / (2 * self.rmse(first))
        of_second = second.squared_errors / (2 * self.rmse(second))
        return self._standard_error_of_sum(of_first - of_second) / float(self.weights.sum())

    def is_worse(self, first: RowScores, second: RowScores, standard_errors: float) -> bool:
        """Return whether the first elpd is lower by so many standard errors, and not negligibly."""
        loss = self.elpd(second) - self.elpd(first)
        return loss > _NEGLIGIBLE_ELPD and loss > standard_errors * self.elpd_se(first, second)

    def _standard_error_of_sum(self, values: Array) -> float:
        """Return the standard error of the weighted sum of a value for each row."""
        return error_by_groups(self.groups)(values, self.weights)
