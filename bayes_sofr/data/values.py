"""Whether a column holds numbers or categories, decided without silent guesses."""

import re

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.dates import days_of, is_date
from bayes_sofr.data.table import Column, Factor, Level
from bayes_sofr.errors import InputError, name_rows

# Numbers as people dress them: 1,5  1 234  (3.2)  3.2-  <0.1  $5  12%
_DRESSED = r"[-+(<>~$€£\u2212 ]*(?:\d[\d.,'\s]*|[.,]\d+)(?:[eE][-+]?\d+)?[-)%$€£ ]*"
_DRESSED_NUMBER = re.compile(_DRESSED)
_MEASUREMENT = re.compile(rf"{_DRESSED}(?:[^\W\d]|[°/]){{0,6}}")
# Up to this many, "5 mg" and "10 mg" are the levels of a factor.
_MOST_DOSES = 10


def check_finite(values: Array, name: str, index: pd.Index) -> None:
    infinite = np.isinf(values)
    if infinite.any():
        raise InputError(
            f"The column {name!r} is infinite in {name_rows(index[infinite])}. "
            "Correct those values, or leave them empty."
        )


def is_categorical(column: Column) -> bool:
    """Text that is mostly numbers, by rows or by levels, is a numeric column with stray words."""
    if not isinstance(column, Factor) or column.meaning == "dates":
        return False
    if column.declared or all(isinstance(level, bool) for level in column.levels):
        return bool(column.levels)
    pattern = _MEASUREMENT if len(column.levels) > _MOST_DOSES else _DRESSED_NUMBER
    numeric = np.array([bool(pattern.fullmatch(str(level).strip())) for level in column.levels])
    if not numeric.any():
        return len(numeric) > 0
    if numeric.sum() >= 5 and numeric.mean() > 0.5:
        return False
    present = column.codes[column.codes >= 0]
    return bool(2 * numeric[present].sum() < len(present))


def as_numbers(column: Column, name: str, index: pd.Index) -> Array:
    """The column as floats, with NaN for missing values. Dates count the days since 1970."""
    if not isinstance(column, Factor):
        return column
    values = np.append(_level_numbers(column.levels), np.nan)[column.codes]
    words = np.isnan(values) & (column.codes >= 0)
    if words.any():
        example = column.levels[column.codes[words][0]]
        if all(map(is_date, column.levels)):
            raise InputError(
                f"The column {name!r} has dates such as {example!r}, in which the day cannot be "
                f"told from the month. Write them like 2021-03-01, or use the term C({name})."
            )
        raise InputError(
            f"The column {name!r} must hold numbers, but has text such as {example!r} in "
            f"{name_rows(index[words])}. Correct it or leave it empty, or read the file with "
            "na_values= (--na-values) if it marks a gap. If the column is a "
            f"category, use it as the term C({name})."
        )
    check_finite(values, name, index)
    return values


def as_factor(column: Column) -> Factor:
    return column if isinstance(column, Factor) else Factor.of(column)


def _level_numbers(levels: tuple[Level, ...]) -> Array:
    if (days := days_of(levels)) is not None:
        return days
    return pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").to_numpy(dtype=float)
