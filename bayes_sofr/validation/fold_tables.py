"""From the outcomes of the folds to one table of held-out rows, its scores, and its warnings."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.attempts import failure_reasons, merge_notes, merge_texts
from bayes_sofr.base.messages import join_messages
from bayes_sofr.base.notes import Note, warnings_among
from bayes_sofr.families.base import Family
from bayes_sofr.families.response import Response
from bayes_sofr.prediction.distribution import Columns, concatenate_columns
from bayes_sofr.prediction.scores import score_table
from bayes_sofr.validation.folds import Outcome, ScoredFold


@dataclass(frozen=True, eq=False)
class FoldResults:
    """The outcomes of all folds together.

    Attributes
    ----------
    rows : DataFrame
        A line for each time that a row was held out, in the order of the data. The lines of a
        failed fold are NaN.
    fold_numbers : array of int
        The fold of each line, counted from 1.
    positions : array of int
        The position of each line's row.
    scores : Series
        The scores over all lines.
    failures : dict
        The reason for each failed fold, by its number.
    notes : list of Note
        The warnings and remarks, each kind once.
    """

    rows: pd.DataFrame
    fold_numbers: Array
    positions: Array
    scores: pd.Series
    failures: dict[int, str]
    notes: list[Note]


def combine_folds(
    unit: str,
    family: Family,
    response: Response,
    index: pd.Index,
    tests: Sequence[Array],
    outcomes: Sequence[Outcome],
) -> FoldResults:
    """Join the outcomes of the folds, whose test rows are at the positions `tests`.

    `unit` is what messages call a fold. If all of them failed, their error is raised.
    """
    failures = failure_reasons(unit, outcomes)
    names = next(outcome.columns for outcome in outcomes if isinstance(outcome, ScoredFold))
    by_fold = [
        outcome.columns
        if isinstance(outcome, ScoredFold)
        else dict.fromkeys(names, np.full(len(test), np.nan))
        for test, outcome in zip(tests, outcomes, strict=True)
    ]
    positions = np.concatenate(tests)
    response = response.take(positions)
    columns = concatenate_columns(by_fold) | response.columns
    fold_numbers = np.repeat(np.arange(1, len(tests) + 1), [len(test) for test in tests])
    order = np.argsort(positions, kind="stable")
    return FoldResults(
        rows=pd.DataFrame(columns, index=index[positions]).iloc[order],
        fold_numbers=fold_numbers[order],
        positions=positions[order],
        scores=_scores(family, response, columns),
        failures=failures,
        notes=_notes(unit, outcomes, failures),
    )


def _scores(family: Family, response: Response, columns: Columns) -> pd.Series:
    """Return the mean log density, deviance, CRPS and coverage, and then the usual scores."""
    by_row = {name: columns[name] for name in ("log_density", "deviance")}
    if response.bounds is None:
        missing = np.full(len(response.y), np.nan)
        lower, upper = columns.get("lower", missing), columns.get("upper", missing)
        is_covered = (lower <= response.y) & (response.y <= upper)
        by_row["crps"] = columns["crps"]
        by_row["coverage"] = np.where(np.isnan(lower) | np.isnan(upper), np.nan, is_covered)
    # NumPy's mean, unlike that of pandas, lets no missing row drop out.
    means = {name: np.average(values, weights=response.weights) for name, values in by_row.items()}
    usual = score_table(family, response, columns).drop(list(means), errors="ignore")
    return pd.concat([pd.Series(means), usual])


def _notes(unit: str, outcomes: Sequence[Outcome], failures: dict[int, str]) -> list[Note]:
    """Return a warning about any failures, then each kind of warning once, then the remarks."""
    notes = []
    if failures:
        causes = join_messages(merge_texts(unit, list(failures.items()), "failed"))
        notes.append(
            Note(
                "folds-failed",
                "{count} of {total} {unit}s failed, so their rows and all the mean scores are NaN.",
                {"count": len(failures), "total": len(outcomes), "unit": unit},
                causes,
            )
        )
    scored = {
        n: outcome for n, outcome in enumerate(outcomes, 1) if isinstance(outcome, ScoredFold)
    }
    warnings: list[tuple[Hashable, Note]] = [
        (number, note) for number, fold in scored.items() for note in warnings_among(fold.notes)
    ]
    notes += merge_notes(unit, warnings) if len(outcomes) > 1 else [note for _, note in warnings]
    remarks = (note for fold in scored.values() for note in fold.notes if not note.is_warning)
    return [*notes, *dict.fromkeys(remarks)]
