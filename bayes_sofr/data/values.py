"""Deciding whether a column holds numbers or categories, and converting it to either."""

import re

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message
from bayes_sofr.data.dates import days_of, is_date
from bayes_sofr.data.table import Column, Factor, Level
from bayes_sofr.errors import InputError, name_rows

# Numbers as people format them: 1,5  1 234  (3.2)  3.2-  <0.1  $5  12%
_FORMATTED = r"[-+(<>~$€£\u2212 ]*(?:\d[\d.,'\s]*|[.,]\d+)(?:[eE][-+]?\d+)?[-)%$€£ ]*"
_FORMATTED_NUMBER = re.compile(_FORMATTED)
_NUMBER_WITH_UNIT = re.compile(rf"{_FORMATTED}(?:[^\W\d]|[°/]){{0,6}}")
# Up to this many, "5 mg" and "10 mg" are the levels of a factor.
_MAX_LEVELS_WITH_UNITS = 10
# From this many distinct numbers, text is judged by its levels as well as by its rows.
_MIN_NUMERIC_LEVELS = 5


def check_finite(values: Array, name: str, row_names: pd.Index) -> None:
    """Raise an error that names the rows in which the column `name` is infinite, if any."""
    is_infinite = np.isinf(values)
    if is_infinite.any():
        raise InputError(
            f"The column {name!r} is infinite in {name_rows(row_names[is_infinite])}. "
            "Correct those values, or leave them empty."
        )


def is_categorical(column: Column) -> bool:
    """Return whether a column should enter a model as a factor.

    Dates should not. Nor should text that is mostly numbers, by rows or by levels, since it is a
    numeric column with stray words.
    """
    if not isinstance(column, Factor) or column.meaning == "dates":
        return False
    if column.declared or all(isinstance(level, bool) for level in column.levels):
        return bool(column.levels)
    has_many_levels = len(column.levels) > _MAX_LEVELS_WITH_UNITS
    pattern = _NUMBER_WITH_UNIT if has_many_levels else _FORMATTED_NUMBER
    is_numeric = np.array([bool(pattern.fullmatch(str(level).strip())) for level in column.levels])
    if not is_numeric.any():
        return len(is_numeric) > 0
    if is_numeric.sum() >= _MIN_NUMERIC_LEVELS and is_numeric.mean() > 0.5:
        return False
    present_codes = column.codes[column.codes >= 0]
    numeric_rows = is_numeric[present_codes].sum()
    return bool(2 * numeric_rows < len(present_codes))


def as_numbers(column: Column, name: str, row_names: pd.Index) -> Array:
    """Return the column as floats, with NaN for missing values. Dates count the days since 1970.

    Raise an error that names the rows if it holds other text.
    """
    if not isinstance(column, Factor):
        return column
    # A missing value has the code -1, which picks the appended NaN.
    values = np.append(_levels_as_numbers(column.levels), np.nan)[column.codes]
    is_text = np.isnan(values) & (column.codes >= 0)
    if is_text.any():
        raise _not_numeric_error(column, name, is_text, row_names)
    check_finite(values, name, row_names)
    return values


def as_factor(column: Column) -> Factor:
    """Return the column as a factor, in which each distinct number is a level."""
    return column if isinstance(column, Factor) else Factor.of(column)


def _not_numeric_error(
    column: Factor, name: str, is_text: Array, row_names: pd.Index
) -> InputError:
    """Return the error for a column that must be numeric, but has text in the marked rows."""
    example = column.levels[column.codes[is_text][0]]
    if all(map(is_date, column.levels)):
        return InputError(
            f"The column {name!r} has dates such as {example!r}, in which the day cannot be "
            f"told from the month. Write them like 2021-03-01, or use the term C({name})."
        )
    return InputError(
        f"The column {name!r} must hold numbers, but has text such as {example!r} in "
        f"{name_rows(row_names[is_text])}. Correct it or leave it empty, or read the file with "
        + Message("na_values=", "--na-values")
        + f" if it marks a gap. If the column is a category, use it as the term C({name})."
    )


def _levels_as_numbers(levels: tuple[Level, ...]) -> Array:
    """Convert levels to floats, or to days since 1970 if all are dates. Other text gives NaN."""
    days = days_of(levels)
    if days is not None:
        return days
    return pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").to_numpy(dtype=float)
