"""Running a learner on folds, or on a forecast's growing window, and scoring what it predicts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.attempts import Failure, all_warnings_recorded, attempt
from bayes_sofr.base.messages import Message
from bayes_sofr.base.notes import Note
from bayes_sofr.base.parallel import run_jobs
from bayes_sofr.design.resampling.splitters import (
    Bootstrap,
    KFold,
    Resampling,
    Split,
    make_splits,
)
from bayes_sofr.errors import InputError
from bayes_sofr.prediction.distribution import Columns, Distribution
from bayes_sofr.prediction.mixture import Mixture
from bayes_sofr.prediction.predictor import Predictor
from bayes_sofr.validation.learners import Learner, ModelLearner


@dataclass(frozen=True, eq=False)
class Validation:
    """What all folds share.

    Attributes
    ----------
    learner : Learner
        Fits and predicts.
    level : float
        The probability of the predictive intervals.
    groups : array of int or None
        A code for each of the learner's rows, for any resampling inside a fold.
    keeps_mixtures : bool
        Whether the predictive distributions are kept, so that any quantile can be found later.
    """

    learner: Learner
    level: float
    groups: Array | None = None
    keeps_mixtures: bool = False

    def fit(self, training: Array) -> Predictor:
        """Return the predictor learned from the `training` rows."""
        return self.learner.fit(training, None if self.groups is None else self.groups[training])

    def score(self, fitted: Predictor, test: Array) -> "ScoredFold":
        """Predict the `test` rows, and return the predictions with each row's scores."""
        with all_warnings_recorded() as warnings:
            distribution = self.learner.predict(fitted, test)
        columns = distribution.columns(self.level) | {
            "log_density": distribution.log_density(),
            "deviance": distribution.deviance(),
            "crps": distribution.crps(),
        }
        notes = [*self.learner.warnings(fitted), *warnings]
        notes += [note.as_remark() for note in distribution.deviance_warnings()]
        mixtures = _detached_mixtures(distribution) if self.keeps_mixtures else ()
        return ScoredFold(columns, mixtures, tuple(notes))

    def run_fold(self, training: Array, test: Array) -> "ScoredFold":
        """Fit on the `training` rows, and score the `test` rows."""
        return self.score(self.fit(training), test)

    def run_folds(
        self, splits: Sequence[Split], description: str, n_jobs: int | None, progress: bool | None
    ) -> list["Outcome"]:
        """Run every split, in parallel. One that fails gives a `Failure`, and stops no other."""
        jobs = [(self.run_fold, training, test) for training, test in splits]
        return run_jobs(attempt, jobs, description, n_jobs, progress)


@dataclass(frozen=True, eq=False)
class ScoredFold:
    """One fold's predictions and scores by row, any mixtures that were kept, and its notes."""

    columns: Columns
    mixtures: tuple[Mixture, ...]
    notes: tuple[Note, ...]


Outcome: TypeAlias = ScoredFold | Failure


def _detached_mixtures(distribution: Distribution) -> tuple[Mixture, ...]:
    """Return the mixtures of a few rows at a time, as copies that keep no larger array alive."""
    mixtures = []
    for chunk in distribution.chunks():
        mixture = chunk.mixture()
        components = tuple(
            replace(component, draws={name: x.copy() for name, x in component.draws.items()})
            for component in mixture.components
        )
        mixtures.append(replace(mixture, components=components))
    return tuple(mixtures)


@dataclass(frozen=True, eq=False)
class Folds:
    """The training and test positions of each fold, the groups kept whole, and any remarks."""

    splits: list[Split]
    groups: Array | None
    remarks: list[Note]


def make_folds(
    resampling: Resampling,
    y: Array,
    ranks: Array,
    groups: Array | None,
    duplicates: Array | None,
    seed: int,
) -> Folds:
    """Split the rows into folds. Without `groups`, our own splitters keep duplicates together.

    `ranks` gives the rows' order in time.
    """
    if groups is None and duplicates is not None and isinstance(resampling, KFold | Bootstrap):
        groups = duplicates
        n_distinct = duplicates.max() + 1
        if isinstance(resampling, KFold) and resampling.folds > n_distinct:
            raise InputError(
                f"Duplicated rows stay together, and only {n_distinct} rows are distinct. "
                f"Use at most that many folds, not {resampling.folds}."
            )
    splits = make_splits(resampling, y, seed, groups, ranks)
    remarks = [] if duplicates is None else [_duplicates_remark(duplicates, splits)]
    return Folds(splits, groups, remarks)


def _duplicates_remark(duplicates: Array, splits: list[Split]) -> Note:
    """Return the remark that says whether the folds kept duplicated rows together."""
    facts = {"count": int(len(duplicates) - duplicates.max() - 1)}
    if any(np.isin(duplicates[test], duplicates[training]).any() for training, test in splits):
        return Note(
            "duplicates-parted",
            "{count} row(s) are duplicates of another row, and these folds part some from their "
            "twins, which flatters flexible models.",
            facts,
            "Drop the duplicates, or "
            + Message("use bs.KFold with no groups.", "leave out --groups."),
            category=None,
        )
    finding = "{count} row(s) are duplicates of another row, and stayed with their twins."
    return Note("duplicates-together", finding, facts, category=None)


def forecast_steps(start: float, moments: Array) -> list[Array]:
    """Return the positions of the rows of each step, after the first share `start` of them.

    `moments` are the rows' times in ascending order. Rows of one time form one step.
    """
    n_rows = len(moments)
    first_time = moments[min(int(start * n_rows + 1e-9), n_rows - 1)]
    first = int(np.searchsorted(moments, first_time))
    if first < 2:
        raise InputError(
            f"start={start:g} leaves {first} of the {n_rows} usable rows to fit on. Start later."
        )
    return np.split(np.arange(first, n_rows), np.flatnonzero(np.diff(moments[first:])) + 1)


def run_forecasts(
    learner: ModelLearner,
    level: float,
    steps: list[Array],
    refit: bool,
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[list[Array], list[Outcome]]:
    """Forecast each step from the rows before it. Return each fit's test rows, and its outcome.

    Every refit starts afresh. From an earlier fit it could stay at that one's local maximum, such
    as a prior sd of 0, and the result would depend on where the forecasts begin.
    """
    validation = Validation(learner, level, keeps_mixtures=True)
    first_window = np.arange(steps[0][0])
    if not refit:
        later = np.concatenate(steps)
        return [later], validation.run_folds([(first_window, later)], "Forecasts", 1, progress)

    job = (learner.fit, first_window, None)
    (first_fit,) = run_jobs(attempt, [job], "First window", 1, progress)
    outcomes: list[Outcome] = [first_fit]
    if not isinstance(first_fit, Failure):
        outcomes = run_jobs(attempt, [(validation.score, first_fit, steps[0])], "", 1, False)
        settings = learner.settings.for_refits(first_fit.estimate)
        validation = replace(validation, learner=replace(learner, settings=settings))
    splits = [(np.arange(step[0]), step) for step in steps[1:]]
    return steps, outcomes + validation.run_folds(splits, "Forecasts", n_jobs, progress)
