"""The values that terms read from a table, and which rows have them all."""

from typing import Any

import numpy as np

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.data.curves import Curves
from bayes_sofr.data.table import Factor, Table
from bayes_sofr.data.values import as_factor, as_numbers, is_categorical
from bayes_sofr.design.values import timing
from bayes_sofr.formula.expressions import columns_of, evaluate
from bayes_sofr.terms.curve_state import used_points
from bayes_sofr.terms.recipes.recipe import Input


def read(term_input: Input, table: Table, past: Table | None = None, kind: str = "") -> Any:
    """An input's values in every row: numbers, a matrix of lags, a Factor or Curves.

    `kind` settles what "either" means. Lags reach back into `past`, if it is given.
    """
    kind = kind or term_input.kind
    if kind == "curve":
        return table.curves[term_input.expression]
    if term_input.lags:
        return _lagged(term_input, table, past)
    column = evaluate(term_input.expression, table)
    if kind == "factor" or (kind == "either" and is_categorical(column)):
        return as_factor(column)
    return as_numbers(column, term_input.expression, table.index)


def numbers(expression: str, table: Table) -> Array:
    """All NaN if the table lacks a column, as new data may."""
    if not has_columns(expression, table):
        return np.full(len(table), np.nan)
    return as_numbers(evaluate(expression, table), expression, table.index)


def has_columns(expression: str, table: Table) -> bool:
    return all(name in table.columns for name in columns_of(expression))


def _lagged(term_input: Input, table: Table, past: Table | None) -> Array:
    count = term_input.lags
    limits.check_memory(f"{count} lags", count * len(table), "Use fewer lags.")
    values = numbers(term_input.expression, table)
    earlier = None if past is None else (numbers(term_input.expression, past), past)
    return timing.lagged(values, count, term_input.by, table, earlier)


def is_missing(term_input: Input, values: Any, gaps_allowed: bool = False) -> Array:
    if isinstance(values, Factor):
        return values.codes < 0
    if isinstance(values, Curves):
        gaps = np.isnan(used_points(values, term_input.steps).values)
        return gaps.all(axis=1) if gaps_allowed else gaps.any(axis=1)
    return np.isnan(values).reshape(len(values), -1).any(axis=1)


def take(values: Any, rows: Array) -> Any:
    """The given rows, without a copy if they are all of them in order."""
    whole = len(rows) == len(values) and (np.diff(rows) > 0).all()
    return values if whole else values[rows]
