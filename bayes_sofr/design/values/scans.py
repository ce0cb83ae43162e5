"""Finding the scans that a model cannot use, so that each costs its own row and no other."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, recorded_warnings
from bayes_sofr.data.curves import Curves, curves_with_ids
from bayes_sofr.data.sources import Source
from bayes_sofr.data.table import Table
from bayes_sofr.errors import InputWarning, name_rows
from bayes_sofr.terms.curve_state import CurveState, try_steps, used_points
from bayes_sofr.terms.recipes.recipe import Input
from bayes_sofr.terms.steps import Step
from bayes_sofr.terms.steps.unusable import UnusableCurves, UnusableCurvesError, find_unusable

# In more training rows than both of these, it is the step that does not suit the curves.
_MAX_FAILED_SCANS = 3
_MAX_FAILED_SHARE = 0.1


class SourceOfScans(Source):
    """A `Source` whose curves may have infinite values, which then cost only their rows."""

    def curve(self, name: str) -> Curves:
        """Return a copy of the named curve. Raise if it is absent."""
        name_in_data = self._find_curve(name)
        if name_in_data not in self._curve_objects:
            return self._curve_from_columns(name_in_data)[0]
        given = self._curve_objects[name_in_data]
        return curves_with_ids(given.values.copy(), given.grid.copy(), given.ids)


class FailedScans(NamedTuple):
    """The name of a curve, and those of its rows that are unusable for one reason."""

    curve: str
    unusable: UnusableCurves


def failed_training_scans(
    term_inputs: Iterable[Input], table: Table, rows: Array
) -> list[FailedScans]:
    """Return the scans among `rows` that are infinite, or that an input's steps cannot process."""
    found: list[FailedScans] = []
    for term_input in dict.fromkeys(term_inputs):
        if term_input.kind != "curve":
            continue
        name, steps = term_input.expression, term_input.steps
        curves = table.curves[name]
        if any(step.can_refuse_curves for step in steps) or np.isinf(curves.values).any():
            prepare = partial(_try_in_training, name, steps)
            remaining = rows[~np.isin(rows, rows_of(found))]
            found += [FailedScans(name, x) for x in find_unusable(prepare, curves, remaining)]
    return found


def failed_new_scans(state: CurveState, table: Table, rows: Array) -> list[FailedScans]:
    """Return the scans among `rows` that are infinite, or that a fitted term cannot prepare."""
    with recorded_warnings():  # they are issued when the other rows are evaluated
        found = find_unusable(partial(_try_as_new, state), table.curves[state.name], rows)
    return [FailedScans(state.name, unusable) for unusable in found]


def _try_in_training(name: str, steps: tuple[Step, ...], curves: Curves) -> None:
    """Raise an `UnusableCurvesError` if the steps cannot be learned from all of these curves."""
    _check_finite(curves, steps)
    try_steps(name, curves, steps)


def _try_as_new(state: CurveState, curves: Curves) -> None:
    """Raise an `UnusableCurvesError` if a fitted term cannot prepare all of these curves."""
    _check_finite(curves, state.steps)
    state.prepare(curves)


def _check_finite(curves: Curves, steps: tuple[Step, ...]) -> None:
    """Raise an `UnusableCurvesError` if a curve is infinite at a point that the steps use."""
    is_infinite = np.isinf(used_points(curves, steps).values).any(axis=1)
    if is_infinite.any():
        remedy = "Remove the range of such values with crop() or omit()."
        raise UnusableCurvesError(is_infinite, "a value is infinite", remedy)


def rows_of(failed: Iterable[FailedScans]) -> Array:
    """Return the positions of all rows that have a failed scan, in ascending order."""
    no_rows = np.empty(0, dtype=np.intp)
    return np.unique(np.concatenate([no_rows, *(scans.unusable.rows for scans in failed)]))


def are_few(failed: Sequence[FailedScans], total: int) -> bool:
    """Return whether the scans are few enough, among `total` training rows, to be mishaps."""
    return len(rows_of(failed)) <= max(_MAX_FAILED_SCANS, _MAX_FAILED_SHARE * total)


def describe_scans(scans: FailedScans, table: Table, total: int) -> str:
    """Return a sentence such as "nir: snv() met a flat curve in 1 of 60 rows: row 37."."""
    rows = scans.unusable.rows
    named = name_rows(table.row_names[rows])
    return f"{scans.curve}: {scans.unusable.fault} in {len(rows)} of {total} rows: {named}."


def dropped_scans_warning(scans: FailedScans, table: Table, total: int) -> Note:
    """Return the warning that training rows were dropped for their failed scans."""
    return Note(
        "unusable-curves",
        "{finding} Such rows were dropped.",
        {"finding": describe_scans(scans, table, total)},
        "Measure those samples again, or remove their rows.",
        InputWarning,
    )


def unpredicted_scans_warning(scans: FailedScans, table: Table) -> Note:
    """Return the warning that rows of new data have no result, because their scans failed."""
    return Note(
        "unusable-new-curves",
        "{finding} Such rows have no result.",
        {"finding": describe_scans(scans, table, len(table))},
        "Measure those samples again.",
        InputWarning,
    )
