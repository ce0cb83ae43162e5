"""Cross-validation of any learner: from a resampling scheme to a table of held-out rows."""

from dataclasses import dataclass, replace

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import warn
from bayes_sofr.data.table import Table
from bayes_sofr.design.resampling.splitters import Resampling, Split
from bayes_sofr.design.structure import Design
from bayes_sofr.design.values import timing
from bayes_sofr.held_out.leaving_out import LAG_WARNING
from bayes_sofr.validation.fold_tables import FoldResults, combine_folds
from bayes_sofr.validation.folds import Validation, make_folds
from bayes_sofr.validation.learners import Learner


@dataclass(frozen=True, eq=False)
class RowsToSplit:
    """The rows that folds are made of, in the order of a learner's rows.

    Attributes
    ----------
    design, table
        Those of the model, or of an ensemble's best member. They give the responses and labels.
    groups, duplicates : array of int or None
        A code for each row, shared by the rows of one group, or by exact duplicates.
    """

    design: Design
    table: Table
    groups: Array | None
    duplicates: Array | None


def cross_validate_learner(
    learner: Learner,
    rows: RowsToSplit,
    resampling: Resampling,
    level: float,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> FoldResults:
    """Fit the learner on each training fold, score it on the rows held out, and issue warnings."""
    design = rows.design
    y = design.response.y
    folds = make_folds(resampling, y, design.ranks, rows.groups, rows.duplicates, seed)
    leaks = [LAG_WARNING] if _leaks_the_future(learner, folds.splits) else []
    warn(*leaks)  # before the work, which the user may then want to stop
    outcomes = Validation(learner, level, folds.groups).run_folds(
        folds.splits, "Folds", n_jobs, progress
    )
    tests = [test for _, test in folds.splits]
    index = rows.table.index[design.rows]
    results = combine_folds("fold", design.family, design.response, index, tests, outcomes)
    warn(*results.notes)
    return replace(results, notes=[*leaks, *folds.remarks, *results.notes])


def _leaks_the_future(learner: Learner, splits: list[Split]) -> bool:
    """Return whether a model with lags of the response is fitted on rows after a test row."""
    for model in learner.models():
        if model.specification.has_response_lags:
            times = timing.row_times(model.specification.panel, model.table)[model.rows]
            if any(times[training].max() > times[test].min() for training, test in splits):
                return True
    return False
