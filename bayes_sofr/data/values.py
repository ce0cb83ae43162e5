"""Whether a column holds numbers or categories, decided without silent guesses."""

import numpy as np
import pandas as pd

from bayes_sofr.arrays import Array
from bayes_sofr.data.table import Column, Factor, Level
from bayes_sofr.errors import InputError, name_rows


def check_finite(values: Array, name: str, index: pd.Index) -> None:
    infinite = np.isinf(values)
    if infinite.any():
        raise InputError(
            f"The column {name!r} is infinite in {name_rows(index[infinite])}. "
            "Correct those values, or leave them empty."
        )


def is_categorical(column: Column) -> bool:
    """Text of which half or more is numbers is a numeric column with stray words."""
    if not isinstance(column, Factor):
        return False
    if column.declared or all(isinstance(level, bool) for level in column.levels):
        return bool(column.levels)
    present = column.codes[column.codes >= 0]
    return bool(np.isnan(_level_numbers(column.levels))[present].mean() > 0.5)


def as_numbers(column: Column, name: str, index: pd.Index) -> Array:
    """The column as floats, with NaN for missing values."""
    if not isinstance(column, Factor):
        return column
    values = np.append(_level_numbers(column.levels), np.nan)[column.codes]
    words = np.isnan(values) & (column.codes >= 0)
    if words.any():
        example = column.levels[column.codes[words][0]]
        raise InputError(
            f"The column {name!r} must hold numbers, but has text such as {example!r} in "
            f"{name_rows(index[words])}. Correct it or leave it empty; if the column is a "
            f"category, use it as the term C({name})."
        )
    check_finite(values, name, index)
    return values


def as_factor(column: Column) -> Factor:
    return column if isinstance(column, Factor) else Factor.of(column)


def _level_numbers(levels: tuple[Level, ...]) -> Array:
    return pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").to_numpy(dtype=float)
