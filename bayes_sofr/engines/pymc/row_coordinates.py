"""The labels of rows as coordinates of xarray, in types that netCDF can store."""

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array

_NUMBERS = ("integer", "floating", "mixed-integer-float")


def storable_labels(index: pd.Index, keeps_numbers: bool = False) -> Array:
    """Return the rows' labels, or their positions if the labels cannot serve as coordinates.

    Times are in UTC, a period becomes its start, and other objects become text. With
    `keeps_numbers`, numbers that are held as objects or categories stay numbers.
    """
    if index.nlevels > 1 or index.dtype.kind not in "iufOM":
        return np.arange(len(index))
    labels = _converted(index, keeps_numbers)
    return labels if pd.Index(labels).is_unique else np.arange(len(index))


def _converted(index: pd.Index, keeps_numbers: bool) -> Array:
    """Return the labels as numbers, as times without a zone, or as text."""
    labels = index.to_numpy()
    kind = pd.api.types.infer_dtype(labels)
    if kind == "period" and len({label.freqstr for label in index.dropna()}) == 1:
        return pd.PeriodIndex(labels).to_timestamp().to_numpy()
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(labels, utc=True).tz_convert(None).to_numpy()
    if kind in _NUMBERS and (keeps_numbers or index.dtype.kind != "O"):
        return np.asarray(pd.to_numeric(labels))
    return np.array([str(label) for label in index], dtype=object)
