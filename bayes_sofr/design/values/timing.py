"""The order of rows in time, and which row comes before which."""

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.dates import is_monotone
from bayes_sofr.data.levels import match_levels
from bayes_sofr.data.table import Factor, Table
from bayes_sofr.data.values import as_factor
from bayes_sofr.formula.expressions import evaluate

# A step from the training data to new ones may be this multiple of the longest one within them.
_LONGEST_STEP = 1.5


def panel_of(by: str, table: Table) -> Factor:
    """Without `by`, all rows form one series."""
    return as_factor(evaluate(by, table)) if by else Factor(np.zeros(len(table), np.intp), (0,))


def followed_times(by: str, table: Table) -> Array | None:
    """The times, if they give each series an order. A mere column of dates might be any, so it
    must already run forwards or backwards; so must an index with ties."""
    if table.times is None:
        return None
    rows = pd.DataFrame({"series": panel_of(by, table).codes, "time": table.times}).dropna()
    if not table.clock and not rows.duplicated().any():
        return table.times
    steps = rows.groupby("series")["time"].diff().dropna()
    return table.times if is_monotone(np.append(0, steps.cumsum())) else None


def sequence(by: str, table: Table) -> Array:
    """The rows' positions, series after series and each in time order."""
    codes, times, rows = panel_of(by, table).codes, followed_times(by, table), np.arange(len(table))
    if times is None:
        return np.argsort(codes, kind="stable")
    # Ties in a table that runs backwards do so too.
    is_reversed = len(table) > 1 and times[0] > times[-1]
    return np.lexsort((-rows if is_reversed else rows, times, codes))


def places(by: str, table: Table) -> Array:
    """For each row, how many come before it in its series."""
    order, counts = sequence(by, table), np.empty(len(table), dtype=np.intp)
    codes = panel_of(by, table).codes[order]
    counts[order] = np.arange(len(table)) - np.searchsorted(codes, codes)
    return counts


def moments(by: str, table: Table) -> Array:
    """For each row a time, which rows of different series may share."""
    times = followed_times(by, table)
    if times is None and not table.clock:
        times = table.times
    return places(by, table) if times is None else times


def lagged(
    values: Array, count: int, by: str, table: Table, past: tuple[Array, Table] | None
) -> Array:
    """By row and lag. `past` has earlier values, and the table that they belong to."""
    rows = _series(values, by, table)
    if past is not None:
        rows = _joined(_series(past[0], by, past[1]), rows, by, past[1], table)
    codes, series = rows["series"].to_numpy(), rows["value"].to_numpy()
    result, own = np.full((len(table), count), np.nan), rows["row"].to_numpy()
    is_placed = (own >= 0) & (codes >= 0)
    for lag in range(1, min(count, len(rows) - 1) + 1):
        is_filled = is_placed[lag:] & (codes[lag:] == codes[:-lag])
        result[own[lag:][is_filled], lag - 1] = series[:-lag][is_filled]
    return result


def _series(values: Array, by: str, table: Table) -> pd.DataFrame:
    """In sequence. A row without its series or its time belongs to the series -1."""
    codes, times = panel_of(by, table).codes, followed_times(by, table)
    rows = pd.DataFrame({"row": np.arange(len(table)), "series": codes, "value": values})
    if times is not None:
        rows = rows.assign(time=times, series=np.where(np.isnan(times), -1, codes))
    return rows.iloc[sequence(by, table)]


def _joined(
    before: pd.DataFrame, rows: pd.DataFrame, by: str, past: Table, table: Table
) -> pd.DataFrame:
    """The new rows after the training rows, or among them if both have times."""
    known, own = panel_of(by, past).levels, panel_of(by, table).levels
    matched = match_levels(own, known)[0]
    recoded = np.append(np.where(matched < 0, len(known) + np.arange(len(own)), matched), -1)
    rows, before = rows.assign(series=recoded[rows["series"]]), before.assign(row=-1)
    if "time" not in rows or "time" not in before:
        return pd.concat([before, rows]).sort_values("series", kind="stable")
    keys = ["series", "time"]
    if not any(part.duplicated(keys).any() for part in (before, rows)):
        # A time that both have counts once, with the new value if there is one.
        old, new = (part.set_index(keys) for part in (before, rows))
        rows = new.fillna({"value": old["value"]}).reset_index()
        before = before[~old.index.isin(new.index)]
    return pd.concat([before, rows]).sort_values(keys, kind="stable")


def order_doubt(by: str, table: Table, what: str) -> str | None:
    """A warning if the table's times are not followed by `what`."""
    if table.times is None:
        return _shuffle_doubt(by, table, what)
    if followed_times(by, table) is not None:
        return None
    if table.clock:
        return (
            f"The rows are not in the order of the column {table.clock!r}, and {what} the order of "
            "the rows. If that column is the time, sort by it or make it the index; for several "
            "series, also give lags() a by=."
        )
    return tie_doubt(by, table)


def _shuffle_doubt(by: str, table: Table, what: str) -> str | None:
    """Row numbers that go up about as often as down were shuffled."""
    if table.index.dtype.kind not in "iu" or not table.index.is_unique:
        return None
    steps = pd.Series(table.index).groupby(panel_of(by, table).codes).diff().dropna()
    if len(steps) < 10 or not 0.25 < np.mean(steps > 0) < 0.75:
        return None
    return (
        f"The rows seem to have been shuffled, and {what} their order. Sort them by time, give "
        "them a date index, or if they are in order, use data.reset_index(drop=True)."
    )


def tie_doubt(by: str, table: Table) -> str | None:
    rows = pd.DataFrame({"series": panel_of(by, table).codes, "time": table.times})
    if table.times is None or not (count := rows.dropna().duplicated().sum()):
        return None
    within = f" with the same {by}" * bool(by)
    return (
        f"{count} of {len(table)} rows repeat the time of another{within}, "
        "so lags follow the order of the rows there. For several series in one table, name the "
        "column that tells them apart, as in lags(y, 2, by=id); otherwise give exact times."
    )


def gap_doubt(by: str, past: Table, table: Table) -> str | None:
    """A warning if new rows start long after the training rows that they are said to continue."""
    before, times = followed_times(by, past), followed_times(by, table)
    if before is None or times is None or len(known := np.unique(before[~np.isnan(before)])) < 2:
        return None
    if not np.nanmin(times, initial=np.inf) - known[-1] > _LONGEST_STEP * np.diff(known).max():
        return None
    return (
        f"The new data start at {table.index[np.nanargmin(times)]}, well after the training data "
        f"end at {past.index[np.nanargmax(before)]}, so with continues=True their first lags are "
        "stale. Include the rows in between, or leave out continues."
    )
