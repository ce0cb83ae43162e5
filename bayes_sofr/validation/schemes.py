"""Which rows each refit sees and predicts: folds, and a forecast's growing window."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.attempts import Failure, attempt
from bayes_sofr.base.parallel import run_jobs
from bayes_sofr.data.table import Table
from bayes_sofr.design.resampling.row_groups import twin_groups
from bayes_sofr.design.resampling.splitters import Bootstrap, KFold, Split, make_splits
from bayes_sofr.design.structure import Design
from bayes_sofr.errors import InputError
from bayes_sofr.validation import folds

Outcome = folds.Scored | Failure


def fold_splits(
    design: Design, table: Table, resampling: Any, groups: Array | None, seed: int
) -> tuple[list[Split], Array | None, list[str]]:
    """Positions among the design's rows; the group of each row of the table; and notes on what
    became of duplicated rows."""
    twins = twin_groups(design)
    if groups is None and twins is not None and isinstance(resampling, KFold | Bootstrap):
        groups = twins
        if isinstance(resampling, KFold) and resampling.folds > twins.max() + 1:
            raise InputError(
                f"Duplicated rows stay together, and only {twins.max() + 1} rows are distinct. "
                f"Use at most that many folds, not {resampling.folds}."
            )
    splits = make_splits(resampling, design.response.y, seed, groups, design.ranks)
    by_table_row = None
    if groups is not None:
        by_table_row = np.full(len(table), -1)
        by_table_row[design.rows] = groups
    return splits, by_table_row, [] if twins is None else [_twin_note(twins, splits)]


def _twin_note(twins: Array, splits: list[Split]) -> str:
    note = f"{len(twins) - twins.max() - 1} row(s) are duplicates of another row"
    if any(np.isin(twins[test], twins[training]).any() for training, test in splits):
        return (
            f"{note}, and these folds part some from their twins, which flatters flexible models. "
            "Drop the duplicates, or use bs.KFold with no groups."
        )
    return f"{note}, and stayed with their twins."


def run_folds(
    task: folds.Task,
    rows: Array,
    splits: list[Split],
    description: str,
    n_jobs: int | None,
    progress: bool | None,
) -> list[Outcome]:
    """`splits` are positions among `rows`."""
    jobs = [(folds.run_fold, task, rows[training], rows[test]) for training, test in splits]
    return run_jobs(attempt, jobs, description, n_jobs, progress)


def forecast_steps(start: float, moments: Array) -> list[Array]:
    """Among rows in time order, the positions of each step. Rows of one time go together."""
    count = len(moments)
    first = int(np.searchsorted(moments, moments[min(int(start * count + 1e-9), count - 1)]))
    if first < 2:
        raise InputError(
            f"start={start:g} leaves {first} of the {count} usable rows to fit on. Start later."
        )
    return np.split(np.arange(first, count), np.flatnonzero(np.diff(moments[first:])) + 1)


def run_forecasts(
    task: folds.Task,
    rows: Array,
    steps: list[Array],
    refit: bool,
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[list[Array], list[Outcome]]:
    """The positions that each fit predicts, and what came of it.

    Every refit starts afresh. From an earlier fit it could stay at that one's local maximum, such
    as t = 0, and the result would depend on where the forecasts begin.
    """
    first = steps[0][0]
    if not refit:
        whole = [(np.arange(first), np.concatenate(steps))]
        return [whole[0][1]], run_folds(task, rows, whole, "Forecasts", 1, progress)
    (anchor,) = run_jobs(attempt, [(folds.train, task, rows[:first])], "First window", 1, progress)
    outcomes: list[Outcome] = [anchor]
    if not isinstance(anchor, Failure):
        outcomes = run_jobs(attempt, [(folds.score, task, anchor, rows[steps[0]])], "", 1, False)
        task = replace(task, settings=task.settings.for_refits(anchor.estimate))
    splits = [(np.arange(step[0]), step) for step in steps[1:]]
    outcomes += run_folds(task, rows, splits, "Forecasts", n_jobs, progress)
    return steps, outcomes
