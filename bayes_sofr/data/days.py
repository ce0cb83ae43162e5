"""Converting arrays of dates and durations to days.

NumPy casts both to floats without complaint, as ticks of whatever resolution the array has, and
NaT to -9.2e18. So whatever may hold times passes through here before it becomes floats.
"""

from typing import Literal, NamedTuple, TypeAlias, TypeGuard

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.dates import days_of, days_since_1970

DayUnit: TypeAlias = Literal["days", "days since 1970"]

# The ticks in a day at each of pandas' resolutions, in which old saved fits have such grids.
TICKS_IN_A_DAY = (86_400, 86_400e3, 86_400e6, 86_400e9)
# How a user turns durations into numbers, for messages.
DURATIONS_TO_NUMBERS = "durations / pd.Timedelta(days=1)"


class Days(NamedTuple):
    """Times as floats, with NaN where one is missing, and what they count."""

    values: Array
    unit: DayUnit


def has_chosen_unit(times: object) -> TypeGuard[Array]:
    """Return whether it is a NumPy array of times in a unit, such as hours, that a user chose.

    pandas stores times in seconds or finer, so those units say nothing of what the user counts in.
    """
    if not isinstance(times, np.ndarray) or times.dtype.kind not in "mM":
        return False
    unit, _ = np.datetime_data(times.dtype)
    return unit in ("Y", "M", "W", "h", "m")


def as_days(times: object) -> Days | None:
    """Convert an array of any shape to days, or return None unless it holds dates or durations.

    Dates may be NumPy's, pandas' or Python's, periods, or text that has only one reading.
    """
    try:
        array = np.asarray(times)
    except ValueError:  # rows of unequal length
        return None
    if array.dtype.kind not in "mMOU":
        return None
    days = _vector_as_days(array.ravel())
    return None if days is None else Days(days.values.reshape(array.shape), days.unit)


def _vector_as_days(times: Array) -> Days | None:
    """Convert a one-dimensional array to days, or return None unless it holds times."""
    if times.dtype in ("timedelta64[Y]", "timedelta64[M]"):
        times = times.astype("timedelta64[s]")  # at their average length, which pandas lacks
    if times.dtype == np.dtype("timedelta64"):  # without a unit, as a bare NaT is
        times = times.astype("timedelta64[D]")
    match pd.api.types.infer_dtype(times):
        case "timedelta" | "timedelta64":
            days = pd.to_timedelta(times) / pd.Timedelta(days=1)
            return Days(days.to_numpy(float), "days")
        case "date" | "datetime" | "datetime64":
            return Days(days_since_1970(pd.to_datetime(times, utc=True)), "days since 1970")
        case "period":
            starts = pd.PeriodIndex(times).to_timestamp()
            return Days(days_since_1970(starts), "days since 1970")
        case "string":
            return _text_as_days(times)
    return None


def _text_as_days(texts: Array) -> Days | None:
    """Convert dates that are written as text to days, or return None if any is something else."""
    codes, distinct = pd.factorize(texts)
    days = days_of(distinct.tolist())
    if days is None:
        return None
    # A missing value has the code -1, which picks the appended NaN.
    return Days(np.append(days, np.nan)[codes], "days since 1970")
