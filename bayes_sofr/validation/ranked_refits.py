"""Ranking cross-validations on the same folds, or forecasts of the same steps."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.ensembles.alignment import align_rows
from bayes_sofr.ensembles.weights import comparison_table
from bayes_sofr.errors import InputError, name_rows
from bayes_sofr.held_out.standard_errors import error_by_groups, error_in_time
from bayes_sofr.prediction.predictor import TrainingRows

# With fewer independent units than this, a standard error is itself uncertain by over a sixth.
_FEW_UNITS = 20


@dataclass(frozen=True, eq=False)
class ScoredLines:
    """What a comparison needs of a cross-validation or a forecast.

    Attributes
    ----------
    data : TrainingRows
        All the rows that could be held out.
    positions, folds, log_densities : arrays of shape (lines,)
        For each time that a row was held out: its position in `data`, its fold and its score.
    groups, times : arrays of shape (rows,), or None
        Each row's group if groups were kept whole, and its time if the rows were taken as a series.
    """

    data: TrainingRows
    positions: Array
    folds: Array
    log_densities: Array
    groups: Array | None = None
    times: Array | None = None

    def row_means(self) -> Array:
        """Return each row's mean log density over the times that it was held out, or else NaN."""
        size = len(self.data.rows)
        counts = np.bincount(self.positions, minlength=size)
        return np.bincount(self.positions, self.log_densities, size) / np.where(
            counts, counts, np.nan
        )


def rank_cross_validations(
    runs: Mapping[Hashable, ScoredLines], groups: Array | None
) -> tuple[pd.DataFrame, list[Note]]:
    """Return the table of `bs.compare` for cross-validations, and its remarks.

    A row that was held out several times counts once, with its mean. The errors count the `groups`,
    which follow the first one's rows, or else those that the folds kept whole.
    """
    orders = align_rows({name: run.data for name, run in runs.items()})
    first = next(iter(runs.values()))
    _require_same_folds(runs, orders)
    if groups is not None:
        _require_whole_groups(first, groups)
    else:
        kept = (run.groups[orders[name]] for name, run in runs.items() if run.groups is not None)
        groups = next(kept, None)

    scored = np.unique(first.positions)
    log_densities = {name: run.row_means()[orders[name]][scored] for name, run in runs.items()}
    if groups is not None:
        count, units = len(np.unique(groups[scored])), "groups"
        error = error_by_groups(groups[scored])
    elif first.times is not None:
        steps = np.unique(first.times[scored], return_inverse=True)[1]
        count, units = len(np.unique(steps)), "times, and allow for their autocorrelation"
        error = error_in_time(steps)
    else:
        count, units = len(scored), "rows"
        error = error_by_groups(None)
    table = comparison_table(log_densities, first.data.response.weights[scored], error)
    table.attrs["scheme"] = "folds"
    return table, [_scheme_remark(f"the same {first.folds.max()} fold(s)", count, units)]


def rank_forecasts(runs: Mapping[Hashable, ScoredLines]) -> tuple[pd.DataFrame, list[Note]]:
    """Return the table of `bs.compare` for forecasts, and its remarks.

    A difference over its standard error is the statistic of Diebold and Mariano (1995) for the log
    score. The rows of one time count as one step.
    """
    forecast_rows = {name: _scored_rows(run) for name, run in runs.items()}
    orders = align_rows(forecast_rows, are_steps=True)
    log_densities = {name: run.log_densities[orders[name]] for name, run in runs.items()}
    first_name, first = next(iter(runs.items()))
    assert first.times is not None
    steps = np.unique(first.times[first.positions], return_inverse=True)[1]
    weights = forecast_rows[first_name].response.weights
    table = comparison_table(log_densities, weights, error_in_time(steps))
    table.attrs["scheme"] = "forecasts"
    units = "steps, and allow for their autocorrelation"
    return table, [
        _scheme_remark("one-step forecasts of the same rows", len(np.unique(steps)), units)
    ]


def _scored_rows(run: ScoredLines) -> TrainingRows:
    """Return the row of each line."""
    data = run.data
    return replace(data, rows=data.rows[run.positions], response=data.response.take(run.positions))


def _scheme_remark(scheme: str, count: int, units: str) -> Note:
    """Return the remark on how all were judged, and on how many `units` the errors rest."""
    return Note(
        "comparison-scheme",
        "All are judged by {scheme}. The standard errors count {count:,} {units}.",
        {"scheme": scheme, "count": count, "units": units},
        "With so few, they are rough." if count < _FEW_UNITS else "",
        category=None,
    )


def _require_same_folds(
    runs: Mapping[Hashable, ScoredLines], orders: Mapping[Hashable, Array]
) -> None:
    """Raise an `InputError` unless all hold out the same sets of rows, in any order."""
    test_sets = {}
    for name, run in runs.items():
        positions = orders[name].argsort()[run.positions]
        by_fold = pd.Series(positions).groupby(run.folds)
        test_sets[name] = sorted(sorted(rows.tolist()) for _, rows in by_fold)
    first_name, first = next(iter(test_sets.items()))
    for name, other in test_sets.items():
        if other != first:
            detail = f"{len(first)} and {len(other)} folds"
            if len(first) == len(other):
                detail = f"{len(first)} folds each, but of other rows"
            raise InputError(
                f"{first_name!r} and {name!r} were cross-validated on different folds ({detail}), "
                "so their scores do not pair. Give both the same resampling, groups and seed, and "
                "data in the same order. If the data have duplicated rows, which only a model with "
                "curves keeps together, give groups or a list of splits."
            )


def _require_whole_groups(run: ScoredLines, groups: Array) -> None:
    """Raise an `InputError` if a fold holds out only a part of some group."""
    lines = pd.DataFrame({"fold": run.folds, "group": groups[run.positions], "row": run.positions})
    held_out = lines.groupby(["fold", "group"])["row"].transform("nunique").to_numpy()
    is_parted = held_out < np.bincount(groups)[lines["group"]]
    if is_parted.any():
        rows = name_rows(run.data.row_names[np.unique(run.positions[is_parted])])
        raise InputError(
            f"These folds do not hold the groups out whole: they part {rows} from others of the "
            "same group. Pass groups= to bs.cross_validate, and compare those results."
        )
