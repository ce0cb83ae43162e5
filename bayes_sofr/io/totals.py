"""Recognising rows of totals or means at the end of a table."""

import re

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.errors import InputWarning
from bayes_sofr.io.cells import Cells
from bayes_sofr.io.columns import ColumnValues

_STATISTIC_NAME = re.compile(
    r"((grand )?totals?|sum(me|a)?|gesamt|mean|average|avg|mittelwert|moyenne|median|min|max"
    r"|sd|std\.? ?(dev)?|count):?",
    re.IGNORECASE,
)
_MAX_SUMMARY_ROWS = 8
_MIN_DATA_ROWS = 3
# Values are scaled by this before they are summed, which keeps huge sums finite.
_SCALE = 1e-3


def count_data_rows(cells: Cells, columns: list[ColumnValues]) -> int:
    """Return the number of rows before any closing rows of totals or means, and warn of those.

    It takes both a label such as "Total" and the right arithmetic to rule a row out. A last row
    with only one of the two is counted as data, with a warning.
    """
    n_rows = cells.n_rows
    texts = [column for column in columns if column.dtype.kind not in "fib"][:5]
    numbers = [np.asarray(column) for column in columns if column.dtype.kind in "fi"][:50]
    if n_rows <= _MIN_DATA_ROWS or not numbers:
        return n_rows
    values = np.column_stack(numbers).astype(float)
    for start in range(_first_summary_label(texts, n_rows), n_rows):
        if any(_is_total_of(values[:start], row, or_mean=True) for row in values[start:]):
            warn(
                Note(
                    "totals-left-out",
                    "The totals or means from {place} on were left out, as they are not data.",
                    {"place": cells.place_of(start)},
                    "Remove them from the file.",
                    InputWarning,
                )
            )
            return start
    is_labelled_total = any(
        _names_a_statistic(column, n_rows - 1) and "total" in column[-1].lower() for column in texts
    )
    if is_labelled_total or (n_rows > 8 and _is_total_of(values[:-1], values[-1], or_mean=False)):
        warn(
            Note(
                "last-row-may-be-totals",
                "The last row, in {place}, looks like totals, and was read as data.",
                {"place": cells.place_of(-1)},
                "Remove it if it is not a sample.",
                InputWarning,
            )
        )
    return n_rows


def _first_summary_label(texts: list[ColumnValues], n_rows: int) -> int:
    """Return where the closing rows labelled "Total", "Mean" and so on start, or else `n_rows`."""
    earliest = max(n_rows - _MAX_SUMMARY_ROWS, _MIN_DATA_ROWS)
    start = n_rows
    while start > earliest and any(_names_a_statistic(column, start - 1) for column in texts):
        start -= 1
    return start


def _names_a_statistic(column: ColumnValues, row: int) -> bool:
    """Return whether a cell is a word such as "Total" or "Max" that its column has only once.

    A "max" that occurs twice is a category.
    """
    cell = column[row]
    return bool(_STATISTIC_NAME.fullmatch(str(cell))) and np.sum(column == cell) == 1


def _is_total_of(above: Array, row: Array, or_mean: bool) -> bool:
    """Return whether most of a row's values are the column sums of `above`.

    With `or_mean`, the column means count too, and one matching column can be enough. Otherwise
    at least two must match.
    """
    above = np.where(np.isfinite(above), above, 0) * _SCALE
    is_informative = np.isfinite(row) & (row != 0) & ((above != 0).sum(axis=0) > 2)
    totals = above.sum(axis=0)[is_informative]
    row = row[is_informative] * _SCALE
    least_matches = 1 if or_mean else 2
    for divisor in (1, len(above)) if or_mean else (1,):
        matches = np.isclose(row, totals / divisor, rtol=2e-3, atol=0).sum()
        if matches >= least_matches and 2 * matches > len(row):
            return True
    return False
