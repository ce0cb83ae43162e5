"""The folds on which a problem is boosted, and their division into jobs and batches."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.engines.boosting.base_learners import InversePanel
from bayes_sofr.engines.boosting.problem import BoostingProblem

# Runs times rows. Runs are updated in batches, so that threads spend little time in Python.
_MAX_CELLS_IN_A_BATCH = 120_000
# Fixed, so that rounding, and with it the result, does not depend on n_jobs.
_MAX_FOLDS_IN_A_JOB = 25


class BatchIndex(NamedTuple):
    """The index that selects a batch from an array whose leading axes are (folds, paths)."""

    folds: slice
    paths: slice


@dataclass(frozen=True, eq=False)
class TrainingFolds:
    """Several sets of training weights, with what boosting computes once for each.

    Attributes
    ----------
    problem : BoostingProblem
        What is fitted.
    weights : array, shape (folds, rows)
        The training weights, which are zero in held-out rows.
    starts : array, shape (folds, parameters)
        The predictors' starting values.
    inverses : list of lists of InversePanel
        For each parameter, the matrices that solve its base-learners' least-squares problems.
    """

    problem: BoostingProblem
    weights: Array
    starts: Array
    inverses: list[list[InversePanel]]

    @classmethod
    def from_weights(cls, problem: BoostingProblem, weights: Array) -> Self:
        """Prepare one fold for each row of `weights`, which have the shape (folds, rows)."""
        starts = np.array([problem.starting_values(fold_weights) for fold_weights in weights])
        inverses = [learners.inverses(weights) for learners in problem.learners]
        return cls(problem, weights, starts, inverses)

    @classmethod
    def of_all_rows(cls, problem: BoostingProblem) -> Self:
        """Prepare a single fold that holds all the data."""
        return cls.from_weights(problem, problem.likelihood.response.weights[None])

    def zero_coefficients(self) -> Array:
        """Return the coefficients before any update, with the shape (folds, 1, coefficients)."""
        return np.zeros((len(self.weights), 1, self.problem.spans[-1].stop))

    def batches(self, path_count: int) -> Iterator[tuple["TrainingFolds", BatchIndex]]:
        """Split the folds and paths into batches, and yield each one's folds and its index."""
        fold_count, row_count = self.weights.shape
        max_runs = max(_MAX_CELLS_IN_A_BATCH // row_count, 1)
        max_folds = max(max_runs // path_count, 1)
        for fold_slice in _even_slices(fold_count, max_folds):
            batch = self._subset(fold_slice)
            for path_slice in _even_slices(path_count, max_runs):
                yield batch, BatchIndex(fold_slice, path_slice)

    def _subset(self, folds: slice) -> "TrainingFolds":
        """Return some of the folds, as views of the same arrays."""
        inverses = [
            [InversePanel(span, inverse[folds]) for span, inverse in panels]
            for panels in self.inverses
        ]
        return TrainingFolds(self.problem, self.weights[folds], self.starts[folds], inverses)


def job_slices(fold_count: int) -> list[slice]:
    """Return the slice of the folds that each parallel job takes."""
    return _even_slices(fold_count, _MAX_FOLDS_IN_A_JOB)


def _even_slices(count: int, max_size: int) -> list[slice]:
    """Split range(count) into the fewest slices of at most `max_size`, of nearly equal sizes."""
    parts = (count + max_size - 1) // max_size
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
