"""The values that terms read from a table, and which rows lack them."""

from typing import TypeAlias, TypeVar, cast

import numpy as np

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.data.curves import Curves
from bayes_sofr.data.table import Column, Factor, Table
from bayes_sofr.data.values import as_factor, as_numbers, is_categorical
from bayes_sofr.design.values import timing
from bayes_sofr.design.values.row_naming import naming_rows
from bayes_sofr.formula.expressions import columns_of, evaluate
from bayes_sofr.terms.curve_state import used_points
from bayes_sofr.terms.kinds import InputKind
from bayes_sofr.terms.recipes.recipe import Input

# An array has a number for each row, or for lags the shape (rows, lags).
InputValues: TypeAlias = Array | Factor | Curves
Values = TypeVar("Values", bound=InputValues)


def read(
    term_input: Input, table: Table, past: Table | None = None, kind: InputKind | None = None
) -> InputValues:
    """Return an input's values in every row: numbers, a matrix of lags, a Factor or Curves.

    `kind` overrides the input's kind, so that a column is read in new data as it was in training.
    Lags reach back into the earlier table `past`, if it is given.
    """
    kind = kind or term_input.kind
    if kind == "curve":
        return table.curves[term_input.expression]
    if term_input.lags:
        return _read_lags(term_input, table, past)
    column = evaluate(term_input.expression, table)
    if kind == "factor" or (kind == "either" and is_categorical(column)):
        return as_factor(column)
    return column_as_numbers(column, term_input.expression, table)


def read_numbers(expression: str, table: Table) -> Array:
    """Evaluate an expression as floats, which are all NaN if the table lacks one of its columns."""
    if not has_columns(expression, table):
        return np.full(len(table), np.nan)
    return column_as_numbers(evaluate(expression, table), expression, table)


def column_as_numbers(column: Column, name: str, table: Table) -> Array:
    """Return a column of `table` as floats, or raise an error that names the rows with text."""
    return naming_rows(table, lambda row_names: as_numbers(column, name, row_names))


def has_columns(expression: str, table: Table) -> bool:
    """Return whether the table has every column that the expression uses."""
    return all(name in table.columns for name in columns_of(expression))


def _read_lags(term_input: Input, table: Table, past: Table | None) -> Array:
    """Return an input's lagged values, with the shape (rows, lags), reaching back into `past`."""
    count = term_input.lags
    limits.check_memory(f"{count} lags", count * len(table), "Use fewer lags.")
    values = read_numbers(term_input.expression, table)
    earlier = None
    if past is not None:
        earlier = timing.EarlierRows(read_numbers(term_input.expression, past), past)
    return timing.lag_matrix(values, count, term_input.by, table, earlier)


def is_missing(term_input: Input, values: InputValues, gaps_allowed: bool = False) -> Array:
    """Return a mask of the rows in which an input's value, or any of its lags, is missing.

    A curve is missing if it lacks any point that the term uses, or with `gaps_allowed` all of them.
    """
    if isinstance(values, Factor):
        return values.codes < 0
    if isinstance(values, Curves):
        gaps = np.isnan(used_points(values, term_input.steps).values)
        return gaps.all(axis=1) if gaps_allowed else gaps.any(axis=1)
    return np.isnan(values).reshape(len(values), -1).any(axis=1)


def take(values: Values, rows: Array) -> Values:
    """Return the values at the positions `rows`, without a copy if those are all rows in order."""
    is_every_row = len(rows) == len(values) and (np.diff(rows) > 0).all()
    return values if is_every_row else cast(Values, values[rows])
