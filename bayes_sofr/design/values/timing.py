"""The order of rows in time, their lags, and warnings about both.

A table may hold several time series. Throughout, `by` is the expression that tells them apart,
or "" if all rows form one series.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message, argument, compose
from bayes_sofr.base.notes import Note
from bayes_sofr.data.dates import is_monotone
from bayes_sofr.data.levels import match_levels
from bayes_sofr.data.table import Factor, Table
from bayes_sofr.data.values import as_factor
from bayes_sofr.errors import InputWarning, name_rows
from bayes_sofr.formula.expressions import evaluate

# A step from the training data to new ones may be this multiple of the longest one within them.
_MAX_STEP_RATIO = 1.5
# Fewer row numbers can look shuffled by chance.
_MIN_STEPS_TO_DETECT_SHUFFLING = 10


class EarlierRows(NamedTuple):
    """A column's values in the training table, into which the lags of new data reach back."""

    values: Array
    table: Table


def series_of(by: str, table: Table) -> Factor:
    """Return the time series that each row belongs to. With an empty `by`, all form one."""
    return as_factor(evaluate(by, table)) if by else Factor(np.zeros(len(table), np.intp), (0,))


def _ordering_times(by: str, table: Table) -> Array | None:
    """Return the table's times if they decide the order in each series, or None if the rows do.

    An index without ties always decides it. A column of dates need not be the series' time, so it
    counts only if it already runs forwards or backwards, and so does an index with ties.
    """
    if table.times is None:
        return None
    rows = pd.DataFrame({"series": series_of(by, table).codes, "time": table.times}).dropna()
    if not table.clock and not rows.duplicated().any():
        return table.times
    steps = rows.groupby("series")["time"].diff().dropna()
    return table.times if is_monotone(np.append(0, steps.cumsum())) else None


def time_order(by: str, table: Table) -> Array:
    """Return the positions that sort the rows by series (given by `by`), and then by time."""
    codes = series_of(by, table).codes
    times = _ordering_times(by, table)
    if times is None:
        return np.argsort(codes, kind="stable")
    # Ties in a table that runs backwards do so too.
    is_reversed = len(table) > 1 and times[0] > times[-1]
    rows = np.arange(len(table))
    return np.lexsort((-rows if is_reversed else rows, times, codes))


def positions_in_series(by: str, table: Table) -> Array:
    """Return, for each row, how many rows come before it in its time series."""
    order = time_order(by, table)
    sorted_codes = series_of(by, table).codes[order]
    series_starts = np.searchsorted(sorted_codes, sorted_codes)
    positions = np.empty(len(table), dtype=np.intp)
    positions[order] = np.arange(len(table)) - series_starts
    return positions


def row_times(by: str, table: Table) -> Array:
    """Return each row's time on a scale that all series share, or else its place in its series."""
    times = _ordering_times(by, table)
    if times is None and not table.clock:
        times = table.times
    return positions_in_series(by, table) if times is None else times


def lag_matrix(values: Array, count: int, by: str, table: Table, past: EarlierRows | None) -> Array:
    """Return lags 1 to `count` of a column's `values` in each series, with the shape (rows, lags).

    A lag that lies before the start of its series, and of `past`, is NaN.
    """
    frame = _frame_in_time_order(values, by, table)
    if past is not None:
        frame = _with_earlier_rows(frame, by, table, past)
    codes = frame["series"].to_numpy()
    ordered_values = frame["value"].to_numpy()
    rows = frame["row"].to_numpy()
    needs_lags = (rows >= 0) & (codes >= 0)
    lags = np.full((len(table), count), np.nan)
    for lag in range(1, min(count, len(frame) - 1) + 1):
        has_lag = needs_lags[lag:] & (codes[lag:] == codes[:-lag])
        lags[rows[lag:][has_lag], lag - 1] = ordered_values[:-lag][has_lag]
    return lags


def _frame_in_time_order(values: Array, by: str, table: Table) -> pd.DataFrame:
    """Return a frame of each `row`'s position, `series`, `value` and any `time`, in time order.

    A row that lacks its series or its time is put in the series -1.
    """
    codes = series_of(by, table).codes
    times = _ordering_times(by, table)
    frame = pd.DataFrame({"row": np.arange(len(table)), "series": codes, "value": values})
    if times is not None:
        frame = frame.assign(time=times, series=np.where(np.isnan(times), -1, codes))
    return frame.iloc[time_order(by, table)]


def _with_earlier_rows(new: pd.DataFrame, by: str, table: Table, past: EarlierRows) -> pd.DataFrame:
    """Merge the training rows, marked as row -1, into the time-ordered frame of the new `table`.

    In each series the new rows come after the training rows, or among them if both have times.
    """
    old = _frame_in_time_order(past.values, by, past.table).assign(row=-1)
    old_levels = series_of(by, past.table).levels
    new_levels = series_of(by, table).levels
    matched = match_levels(new_levels, old_levels)[0]
    fresh_codes = len(old_levels) + np.arange(len(new_levels))
    shared_codes = np.append(np.where(matched < 0, fresh_codes, matched), -1)
    new = new.assign(series=shared_codes[new["series"]])
    if "time" not in new or "time" not in old:
        return pd.concat([old, new]).sort_values("series", kind="stable")
    keys = ["series", "time"]
    if not any(frame.duplicated(keys).any() for frame in (old, new)):
        # A time that both have counts once, with the new value if there is one.
        old_by_time, new_by_time = old.set_index(keys), new.set_index(keys)
        new = new_by_time.fillna({"value": old_by_time["value"]}).reset_index()
        old = old[~old_by_time.index.isin(new_by_time.index)]
    return pd.concat([old, new]).sort_values(keys, kind="stable")


def row_order_warning(by: str, table: Table, what: str) -> Note | None:
    """Return a warning if the order of the rows will be taken for time, and seems not to be.

    `what` is the subject and verb that say what relies on the order, such as "lags follow".
    """
    if table.times is None:
        return _shuffled_rows_warning(by, table, what)
    if _ordering_times(by, table) is not None:
        return None
    if not table.clock:
        return tied_times_warning(by, table)
    return Note(
        "rows-not-in-time-order",
        "The rows are not in the order of the column {column!r}, and {what} the order of the rows.",
        {"column": table.clock, "what": what},
        compose(
            "If that column is the time, sort by it{}; for several series, also give lags() a by=.",
            Message(" or make it the index", ""),
        ),
        InputWarning,
    )


def _shuffled_rows_warning(by: str, table: Table, what: str) -> Note | None:
    """Return a warning if an integer index goes up about as often as down, as after shuffling."""
    if table.index.dtype.kind not in "iu" or not table.index.is_unique:
        return None
    steps = pd.Series(table.index).groupby(series_of(by, table).codes).diff().dropna()
    if len(steps) < _MIN_STEPS_TO_DETECT_SHUFFLING or not 0.25 < np.mean(steps > 0) < 0.75:
        return None
    return Note(
        "shuffled-rows",
        "The rows seem to have been shuffled, and {what} their order.",
        {"what": what},
        Message(
            "Sort them by time, give them a date index, or if they are in order, use "
            "data.reset_index(drop=True).",
            "Sort them by time, or if they are in order, remove the row numbers from the file.",
        ),
        InputWarning,
    )


def tied_times_warning(by: str, table: Table) -> Note | None:
    """Return a warning if rows of one series share a time, so that their order is unknown."""
    if table.times is None:
        return None
    rows = pd.DataFrame({"series": series_of(by, table).codes, "time": table.times})
    count = int(rows.dropna().duplicated().sum())
    if count == 0:
        return None
    return Note(
        "tied-times",
        "{count} of {rows} rows repeat the time of another{within}, so lags follow the order of "
        "the rows there.",
        {"count": count, "rows": len(table), "within": f" with the same {by}" if by else ""},
        "For several series in one table, name the column that tells them apart, as in "
        "lags(y, 2, by=id); otherwise give exact times.",
        InputWarning,
    )


def stale_lags_warning(by: str, past: Table, table: Table) -> Note | None:
    """Return a warning if a new `table` starts long after the training rows that it continues."""
    old_times = _ordering_times(by, past)
    new_times = _ordering_times(by, table)
    if old_times is None or new_times is None:
        return None
    distinct = np.unique(old_times[~np.isnan(old_times)])
    if len(distinct) < 2:
        return None
    gap = np.nanmin(new_times, initial=np.inf) - distinct[-1]
    if not gap > _MAX_STEP_RATIO * np.diff(distinct).max():
        return None
    return Note(
        "stale-lags",
        "The new data start at {start}, well after the training data end at {end}, so their first "
        "lags are stale.",
        {
            "start": _name_moment(table, int(np.nanargmin(new_times))),
            "end": _name_moment(past, int(np.nanargmax(old_times))),
        },
        compose("Include the rows in between, or leave out {}.", argument("continues", True)),
        InputWarning,
    )


def _name_moment(table: Table, position: int) -> str:
    """Return a row's date for a message if the index has it, and otherwise "row" and its name."""
    name = table.row_names[position]
    return name_rows([name]) if table.clock else str(name)
