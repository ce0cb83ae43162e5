"""Dates in any spelling, and the time that a table's rows carry."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array

_CLOCK = r"(?:[ T]\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[AP]M|Z|[-+]\d\d:?\d\d)?)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_PLAIN = re.compile(
    rf"(?:[12]\d{{3}}([-/.])[01]?\d\1[0-3]?\d|[0-3]?\d[- ]{_MONTH}[- ]\d{{4}}"
    rf"|{_MONTH} [0-3]?\d,? \d{{4}}){_CLOCK}|(?:19|20)\d\d-(?:0\d|1[012])|{_MONTH}[- ]\d{{4}}"
    r"|(?:19|20)\d\d-?Q[1-4]",
    re.IGNORECASE,
)
# The day or the month may come first.
_TWO_WAYS = re.compile(rf"[0-3]?\d([-/.])[0-3]?\d\1(?:\d\d|\d{{4}}){_CLOCK}")
_TIME_NAMES = frozenset({"date", "day", "month", "period", "quarter", "time", "week", "year"})


def is_date(level: Any) -> bool:
    text = level.strip() if isinstance(level, str) else ""
    return bool(_PLAIN.fullmatch(text) or _TWO_WAYS.fullmatch(text))


def days_of(texts: Sequence[Any], are_in_order: bool = False) -> Array | None:
    """Days since 1970, or None unless all are dates with one reading. Texts that `are_in_order`
    keep only a reading that runs forwards or backwards."""
    if len(texts) == 0 or not all(map(is_date, texts)):
        return None
    texts = [text.strip() for text in texts]
    if not any(map(_TWO_WAYS.fullmatch, texts)):
        return _parsed(texts, False)
    both = [_parsed(texts, day_first) for day_first in (True, False)]
    leading = np.array([re.split(r"\D", text)[:2] for text in texts if _TWO_WAYS.fullmatch(text)])
    could_be_months = (leading.astype(int) <= 12).all(axis=0)[::-1]
    readings = [x for x, fits in zip(both, could_be_months, strict=True) if fits and x is not None]
    if len(readings) == 2 and not np.array_equal(readings[0], readings[1]):
        readings = [x for x in readings if are_in_order and is_monotone(x)]
    return readings[0] if readings else None


def is_monotone(times: Array) -> bool:
    steps = np.diff(times[~np.isnan(times)])
    return bool((steps >= 0).all() or (steps <= 0).all())


def times_of(frame: pd.DataFrame, scalars: Sequence[int]) -> tuple[Array | None, str]:
    """Each row's time, and the column that it came from, or "" for the index. Of several columns
    of dates, only one that is in order counts."""
    if (times := index_times(frame.index)) is not None:
        return times, ""
    dtypes, found = frame.dtypes.tolist() if len(scalars) else [], []
    for position in scalars:
        name = str(frame.columns[position]).strip()
        is_number = dtypes[position].kind in "fiu"
        if dtypes[position].kind in "MO" or (is_number and name.lower() in _TIME_NAMES):
            times = _times(pd.Index(frame.iloc[:, position]), is_number)
            # A number such as the year may be coarser than the rows, and tells only their way.
            if times is not None and (not is_number or _mostly_falls(times)):
                found.append((times, name))
    found = [x for x in found if is_monotone(x[0])] or found
    return found[0] if found else (None, "")


def _mostly_falls(times: Array) -> bool:
    steps = np.diff(times)
    return bool(np.sum(steps < 0) > 2 * np.sum(steps > 0) + 1)


def index_times(index: pd.Index) -> Array | None:
    levels = (index.get_level_values(j) for j in range(index.nlevels))
    found = [_times(level, str(level.name).lower() in _TIME_NAMES) for level in levels]
    found = [times for times in found if times is not None]
    return found[0] if len(found) == 1 else None


def _times(labels: pd.Index, takes_numbers: bool) -> Array | None:
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if isinstance(labels, pd.DatetimeIndex):
        return _days(labels)
    if isinstance(labels, pd.TimedeltaIndex):
        return (labels / pd.Timedelta(days=1)).to_numpy(float)
    if labels.dtype.kind in "fiu":
        return labels.to_numpy(float, na_value=np.nan) if takes_numbers else None
    if not any(is_date(str(label)) for label in labels[:3]):
        return None
    codes, distinct = pd.factorize(labels)
    days = days_of([str(label) for label in distinct], are_in_order=True)
    return None if days is None else np.append(days, np.nan)[codes]


def _parsed(texts: list[str], day_first: bool) -> Array | None:
    dates = pd.to_datetime(texts, format="mixed", dayfirst=day_first, utc=True, errors="coerce")
    return None if dates.hasnans else _days(dates)


def _days(dates: pd.DatetimeIndex) -> Array:
    instants = (dates if dates.tz is None else dates.tz_convert(None)).to_numpy()
    return (instants - np.datetime64(0, "s")) / np.timedelta64(1, "D")
