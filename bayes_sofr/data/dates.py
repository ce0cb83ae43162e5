"""Reading dates in any spelling, and finding the time of each of a table's rows."""

import re
from collections.abc import Sequence
from typing import TypeGuard

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array

_TIME_OF_DAY = r"(?:[ T]\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[AP]M|Z|[-+]\d\d:?\d\d)?)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
# 2021-03-01, 1 Mar 2021 and March 1, 2021; the months 2021-03 and Mar 2021; the quarter 2021Q1.
_UNAMBIGUOUS_DATE = re.compile(
    rf"(?:[12]\d{{3}}([-/.])[01]?\d\1[0-3]?\d|[0-3]?\d[- ]{_MONTH}[- ]\d{{4}}"
    rf"|{_MONTH} [0-3]?\d,? \d{{4}}){_TIME_OF_DAY}"
    rf"|(?:19|20)\d\d-(?:0\d|1[012])|{_MONTH}[- ]\d{{4}}"
    r"|(?:19|20)\d\d-?Q[1-4]",
    re.IGNORECASE,
)
# 01/03/2021, in which the day or the month may come first.
_AMBIGUOUS_DATE = re.compile(rf"[0-3]?\d([-/.])[0-3]?\d\1(?:\d\d|\d{{4}}){_TIME_OF_DAY}")
# Dates that are written as numbers, such as 20210301, lie between these.
_FIRST_NUMBERED_DATE = 19000101
_LAST_NUMBERED_DATE = 21001231
# Plain numbers count as times only in a column or index with one of these names.
_TIME_NAMES = frozenset({"date", "day", "month", "period", "quarter", "time", "week", "year"})


def is_time_name(name: str) -> bool:
    """Return whether the numbers in a column or index of this name are times."""
    return name.lower() in _TIME_NAMES


def is_date(level: object) -> TypeGuard[str]:
    """Return whether a value is text that is written like a date, a month or a quarter."""
    text = level.strip() if isinstance(level, str) else ""
    return bool(_UNAMBIGUOUS_DATE.fullmatch(text) or _AMBIGUOUS_DATE.fullmatch(text))


def are_numbered_dates(values: Array) -> bool:
    """Return whether all the numbers that are present are valid dates, such as 20210301."""
    present = values[np.isfinite(values)]
    is_in_range = (present >= _FIRST_NUMBERED_DATE) & (present <= _LAST_NUMBERED_DATE)
    if len(present) == 0 or not is_in_range.all() or (present % 1).any():
        return False
    texts = present.astype(np.int64).astype(str)
    return not pd.to_datetime(texts, format="%Y%m%d", errors="coerce").hasnans


def days_of(texts: Sequence[object], are_in_order: bool = False) -> Array | None:
    """Convert dates written as text to days since 1970.

    Return None if any text is not a date, or if the day cannot be told from the month. If the
    texts `are_in_order`, a reading in which they run forwards or backwards settles that.
    """
    if len(texts) == 0 or not all(map(is_date, texts)):
        return None
    dates = [str(text).strip() for text in texts]
    if not any(map(_AMBIGUOUS_DATE.fullmatch, dates)):
        return _parse_days(dates, day_first=False)
    readings = _possible_readings(dates)
    if len(readings) == 2 and not np.array_equal(readings[0], readings[1]):
        if not are_in_order:
            return None
        readings = [days for days in readings if is_monotone(days)]
    return readings[0] if readings else None


def is_monotone(times: Array) -> bool:
    """Return whether the times never fall or never rise, ignoring those that are missing."""
    steps = np.diff(times[~np.isnan(times)])
    return bool((steps >= 0).all() or (steps <= 0).all())


def times_of(frame: pd.DataFrame, scalar_positions: Sequence[int]) -> tuple[Array | None, str]:
    """Return each row's time, or None, and the name of the column that gave it.

    The index is tried first, and its name is "". Then come the columns at `scalar_positions`,
    among which one that is in order is preferred.
    """
    times = index_times(frame.index)
    if times is not None or len(scalar_positions) == 0:
        return times, ""
    dtypes = frame.dtypes.tolist()
    candidates = []
    for position in scalar_positions:
        name = str(frame.columns[position]).strip()
        is_number = dtypes[position].kind in "fiu"
        may_hold_dates = dtypes[position].kind in "MO"
        if may_hold_dates or (is_number and is_time_name(name)):
            times = _as_times(pd.Index(frame.iloc[:, position]), is_number)
            # A number such as the year may be coarser than the rows, so it is used only to tell
            # that they run backwards.
            if times is not None and (not is_number or _mostly_falls(times)):
                candidates.append((times, name))
    for times, name in candidates:
        if is_monotone(times):
            return times, name
    return candidates[0] if candidates else (None, "")


def index_times(index: pd.Index) -> Array | None:
    """Return the times in an index, or None unless exactly one of its levels holds times."""
    candidates = []
    for number in range(index.nlevels):
        level = index.get_level_values(number)
        times = _as_times(level, takes_numbers=is_time_name(str(level.name)))
        if times is not None:
            candidates.append(times)
    return candidates[0] if len(candidates) == 1 else None


def _possible_readings(dates: list[str]) -> list[Array]:
    """Return the dates in days, read day first and month first, leaving out an invalid reading."""
    ambiguous = filter(_AMBIGUOUS_DATE.fullmatch, dates)
    leading_fields = np.array([re.split(r"\D", date)[:2] for date in ambiguous]).astype(int)
    first_may_be_month, second_may_be_month = (leading_fields <= 12).all(axis=0)
    day_first = _parse_days(dates, day_first=True) if second_may_be_month else None
    month_first = _parse_days(dates, day_first=False) if first_may_be_month else None
    return [days for days in (day_first, month_first) if days is not None]


def _mostly_falls(times: Array) -> bool:
    """Return whether the times fall from row to row over twice as often as they rise."""
    steps = np.diff(times)
    return bool(np.sum(steps < 0) > 2 * np.sum(steps > 0) + 1)


def _as_times(labels: pd.Index, takes_numbers: bool) -> Array | None:
    """Convert dates, periods or durations to days, or return None if the labels are not times.

    Plain numbers are returned as they are if `takes_numbers`, and are otherwise not times.
    """
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex):
        return days_since_1970(labels)
    if isinstance(labels, pd.TimedeltaIndex):
        return (labels / pd.Timedelta(days=1)).to_numpy(float)
    if labels.dtype.kind in "fiu":
        return labels.to_numpy(float, na_value=np.nan) if takes_numbers else None
    if not any(is_date(str(label)) for label in labels[:3]):
        return None
    codes, distinct = pd.factorize(labels)
    days = days_of([str(label) for label in distinct], are_in_order=True)
    # A missing label has the code -1, which picks the appended NaN.
    return None if days is None else np.append(days, np.nan)[codes]


def _parse_days(texts: list[str], day_first: bool) -> Array | None:
    """Parse dates to days since 1970, or return None if any of them is invalid."""
    dates = pd.to_datetime(texts, format="mixed", dayfirst=day_first, utc=True, errors="coerce")
    return None if dates.hasnans else days_since_1970(dates)


def days_since_1970(dates: pd.DatetimeIndex) -> Array:
    """Convert timestamps to fractional days since 1970, in UTC if they have a time zone."""
    instants = (dates if dates.tz is None else dates.tz_convert(None)).to_numpy()
    return (instants - np.datetime64(0, "s")) / np.timedelta64(1, "D")
