"""Deciding whether a column holds numbers or categories, and converting it to either."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message, join_messages
from bayes_sofr.data.dates import days_of, is_date
from bayes_sofr.data.table import Column, Factor, Level
from bayes_sofr.errors import InputError, name_rows

# Numbers as people format them: 1,5  1 234  (3.2)  3.2-  <0.1  $5  12%
_FORMATTED = r"[-+(<>≤≥=~$€£\u2212 ]*(?:\d[\d.,'\s]*|[.,]\d+)(?:[eE][-+]?\d+)?[-)%$€£ ]*"
_FORMATTED_NUMBER = re.compile(_FORMATTED)
_NUMBER_WITH_UNIT = re.compile(rf"{_FORMATTED}(?:[^\W\d]|[°/]){{0,6}}")
# Durations as pandas and Python print them: "5 days 00:00:00", "5 days, 0:00:00" and "12 days".
_DURATION = re.compile(r"-?\d+ days?(?:,? \+?\d+:\d\d:\d\d(?:\.\d+)?)?")
# Values beyond a limit: <0.5, > 100, <LOD, n.d., BDL, and 12+ as R prints a censored time.
_BEYOND_A_LIMIT = re.compile(
    r"[<>≤≥\uff1c\uff1e].*|[\d.,]+ ?\+|n\.? ?[dq]\.?|b\.?[dq]\.?l\.?|blq|b?l?lo[dq]|tntc|trace"
    r"|(?:below|above|less than|not detect|non-?detect|undetect).*",
    re.IGNORECASE,
)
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

    Dates and durations should not. Nor should text that is mostly numbers, by rows or by levels,
    since it is a numeric column with stray words.
    """
    if not isinstance(column, Factor) or column.meaning == "dates":
        return False
    if column.declared or all(isinstance(level, bool) for level in column.levels):
        return bool(column.levels)
    has_many_levels = len(column.levels) > _MAX_LEVELS_WITH_UNITS
    if has_many_levels and all(_DURATION.fullmatch(str(level)) for level in column.levels):
        return False
    pattern = _NUMBER_WITH_UNIT if has_many_levels else _FORMATTED_NUMBER
    is_numeric = np.array([bool(pattern.fullmatch(str(level).strip())) for level in column.levels])
    if not is_numeric.any():
        return len(is_numeric) > 0
    if is_numeric.sum() >= _MIN_NUMERIC_LEVELS and is_numeric.mean() > 0.5:
        return False
    present_codes = column.codes[column.codes >= 0]
    numeric_rows = is_numeric[present_codes].sum()
    return bool(2 * numeric_rows < len(present_codes))


def holds_dates(column: Column) -> bool:
    """Return whether a column's values are dates, of pandas' type or as text."""
    if not isinstance(column, Factor):
        return False
    return bool(column.levels) and all(map(is_date, column.levels))


def holds_words(column: Factor) -> bool:
    """Return whether a column is mostly words, and not numbers or dates in some format."""
    texts = [str(level).strip() for level in column.present_levels()]
    n_words = sum(not _is_formatted_value(text) for text in texts)
    return 2 * n_words > len(texts)


def limit_among(levels: Iterable[Level]) -> Level | None:
    """Return the first level that stands for a value beyond a limit, as "<0.5" does, or None."""
    return next((level for level in levels if _BEYOND_A_LIMIT.fullmatch(str(level).strip())), None)


def text_rows(column: Factor) -> Array:
    """Return a mask of the rows whose value is present, but cannot be read as a number."""
    return np.isnan(numbers_or_nan(column)) & (column.codes >= 0)


def numbers_or_nan(column: Column) -> Array:
    """Return the column as floats, with NaN for missing values and for text that is no number."""
    if not isinstance(column, Factor):
        return column
    # A missing value has the code -1, which picks the appended NaN.
    return np.append(_levels_as_numbers(column.levels), np.nan)[column.codes]


def as_numbers(
    column: Column,
    name: str,
    row_names: pd.Index,
    *,
    is_term: bool = True,
    must_be_finite: bool = True,
) -> Array:
    """Return the column as floats, with NaN for missing values. Dates count the days since 1970.

    Raise an error that names the rows if it holds other text. `is_term` says that the column
    belongs to a term, and so could be a factor instead.
    """
    if not isinstance(column, Factor):
        return column
    values = numbers_or_nan(column)
    if (np.isnan(values) & (column.codes >= 0)).any():
        raise not_numeric_error(column, name, row_names, is_term)
    if must_be_finite:
        check_finite(values, name, row_names)
    return values


def as_factor(column: Column) -> Factor:
    """Return the column as a factor, in which each distinct number is a level."""
    return column if isinstance(column, Factor) else Factor.of(column)


def not_numeric_error(column: Factor, name: str, row_names: pd.Index, is_term: bool) -> InputError:
    """Return the error for a column that must be numeric, but has text in some rows."""
    term = name if name.startswith("C(") else f"C({name})"
    as_category = f"If the column is a category, use it as the term {term}." if is_term else ""
    is_text = text_rows(column)
    if holds_dates(column):
        finding = (
            f"The column {name!r} has dates such as {column.levels[0]!r}, in which the day cannot "
            "be told from the month, or which do not exist. Write them like 2021-03-01."
        )
        return InputError(join_messages([finding, as_category]))
    is_dated = np.array([*map(is_date, column.levels), False])[column.codes]
    is_stray = is_text & ~is_dated
    is_among_dates = 2 * is_dated.sum() > len(column) and is_stray.any()
    is_wrong = is_stray if is_among_dates else is_text
    example = column.levels[column.codes[is_wrong][0]]
    finding = (
        f"The column {name!r} must hold {'dates' if is_among_dates else 'numbers'}, but has text "
        f"such as {example!r} in {name_rows(row_names[is_wrong])}."
    )
    return InputError(
        join_messages([finding, _remedy_for_text(str(example), is_term), as_category])
    )


def _is_formatted_value(text: str) -> bool:
    """Return whether a text is a number, a date or a duration, in any format."""
    return bool(_NUMBER_WITH_UNIT.fullmatch(text) or _DURATION.fullmatch(text)) or is_date(text)


def _remedy_for_text(example: str, is_term: bool) -> str:
    """Return advice on a cell of text among numbers. Only one without a value may be emptied."""
    if is_term and example.strip().startswith(("<", ">", "≤", "≥")):
        return "For values beyond a limit, put in the limit and add a term that marks those rows."
    if _is_formatted_value(example.strip()):
        return "Write each as a plain number in one unit, such as 1250.5."
    return (
        "Correct it. If it marks a gap, leave it empty or read the file with "
        + Message("na_values=", "--na-values")
        + "."
    )


def _levels_as_numbers(levels: tuple[Level, ...]) -> Array:
    """Convert levels to floats, or to days since 1970 if all are dates. Other text gives NaN."""
    days = days_of(levels)
    if days is not None:
        return days
    return pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").to_numpy(dtype=float)
