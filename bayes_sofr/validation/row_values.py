"""The values by which new rows are compared with training rows, and how finely they are rounded."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_sofr.base.arrays import Array, evenly_spaced_positions
from bayes_sofr.data.curves import Curves
from bayes_sofr.data.labels import sample_names
from bayes_sofr.data.table import Column, Factor, Table
from bayes_sofr.data.values import as_factor
from bayes_sofr.formula.expressions import columns_of
from bayes_sofr.prediction.predictor import TrainingRows

_POINTS_OF_A_CURVE = 16
# Any value may have passed through single precision, which keeps this many digits.
_MAX_DIGITS = 7
_RELATIVE_ERROR = 2e-7
_MAX_DECIMAL_PLACES = 8


@dataclass(frozen=True, eq=False)
class RowValues:
    """The training rows and the new rows, as two matrices with the same columns.

    Attributes
    ----------
    training, new : array of shape (rows, columns)
        The scalars, the codes of the factors and some points of each curve. A gap is 0.
    is_response, is_curve : array of bool, of shape (columns,)
        What each column holds.
    training_names, new_names : array of int, of shape (rows,)
        A code for each row's sample id or label, which is the same in both for the same name.
    """

    training: Array
    new: Array
    is_response: Array
    is_curve: Array
    training_names: Array
    new_names: Array

    def take_new(self, rows: Array) -> Self:
        """Return the values with only the new rows that a mask selects."""
        return replace(self, new=self.new[rows], new_names=self.new_names[rows])


def row_values(training: TrainingRows, table: Table, rows: Array) -> RowValues | None:
    """Return the values that the training rows share with these rows of a table.

    Return None if they do not share the response.
    """
    old = training.table.take(training.rows)
    new = table.take(rows)
    pairs = {
        name: _scalar_pair(column, new.columns[name])
        for name, column in old.columns.items()
        if name in new.columns and not _has_only_new_levels(column, new.columns[name])
    }
    is_response = np.isin(list(pairs), columns_of(training.response_name))
    if not is_response.any():
        return None
    curve_pairs = [
        _curve_pair(curves, new.curves[name])
        for name, curves in old.curves.items()
        if name in new.curves
    ]
    old_matrix, new_matrix = (
        np.nan_to_num(np.column_stack(parts).astype(float), posinf=0, neginf=0)
        for parts in zip(*pairs.values(), *curve_pairs, strict=True)
    )
    positions = np.arange(old_matrix.shape[1])
    old_names = Factor.of(sample_names(training.table)[training.rows].to_flat_index())
    new_names = Factor.of(sample_names(table)[rows].to_flat_index())
    return RowValues(
        old_matrix,
        new_matrix,
        np.isin(positions, np.flatnonzero(is_response)),
        positions >= len(pairs),
        old_names.codes,
        new_names.codes_among(old_names.levels),
    )


def _has_only_new_levels(old: Column, new: Column) -> bool:
    """Return whether a factor has none of its training levels, as when its ids were renamed."""
    return isinstance(old, Factor) and bool((as_factor(new).codes_among(old.levels) < 0).all())


def _scalar_pair(old: Column, new: Column) -> tuple[Array, Array]:
    """Return a column of both tables as numbers, which for a factor are the training codes."""
    if isinstance(old, Factor) or isinstance(new, Factor):
        factor = as_factor(old)
        return factor.codes, as_factor(new).codes_among(factor.levels)
    return old, new


def _curve_pair(old: Curves, new: Curves) -> tuple[Array, Array]:
    """Return some values of both tables' curves, at grid points that are each other's nearest."""
    in_old = _nearest_positions(old.grid, new.grid)
    in_new = _nearest_positions(new.grid, old.grid)
    shared = np.flatnonzero(in_new[in_old] == np.arange(len(new.grid)))
    return _spread_values(old.values[:, in_old[shared]]), _spread_values(new.values[:, shared])


def _nearest_positions(grid: Array, points: Array) -> Array:
    """Return the position in an ascending grid that is nearest to each of the points."""
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, points)


def _spread_values(values: Array) -> Array:
    """Return a few of each row's observed values, evenly spread from its first to its last."""
    positions = evenly_spaced_positions(values.shape[1], _POINTS_OF_A_CURVE)
    spread = values[:, positions]
    for row in np.flatnonzero(np.isnan(values).any(axis=1)):
        observed = values[row, ~np.isnan(values[row])]
        if len(observed):
            spread[row] = observed[np.linspace(0, len(observed) - 1, len(positions)).astype(int)]
    return spread


def decimal_places(matrix: Array) -> Array:
    """Return the number of decimal places that each row of a matrix needs, up to a limit."""
    places = np.full(len(matrix), _MAX_DECIMAL_PLACES)
    for count in reversed(range(_MAX_DECIMAL_PLACES)):
        places[_is_whole(matrix * 10.0**count).all(axis=1)] = count
    return places


def rounding_errors(matrix: Array) -> Array:
    """Return a bound on the error that rounding has left in each column of a matrix.

    That is half a unit in the last digit of its largest value, written with as many significant
    digits as any value has. This covers fixed decimal places too.
    """
    sizes = np.abs(matrix)
    # 10 counts with the values below it, or a column from 0 to 10 would seem rounded to tens.
    exponents = np.ceil(np.log10(np.maximum(sizes, 1e-300))) - 1
    mantissas = sizes / 10.0**exponents
    digits = np.full(matrix.shape[1], np.inf)
    for count in range(_MAX_DIGITS, 0, -1):
        digits[_is_whole(mantissas * 10.0 ** (count - 1)).all(axis=0)] = count
    last_digit = 10.0 ** (exponents.max(axis=0) + 1 - digits)
    return last_digit / 2 + _RELATIVE_ERROR * sizes.max(axis=0)


def _is_whole(values: Array) -> Array:
    """Return a mask of the values that are whole numbers, apart from the error of a float."""
    return np.abs(values - np.round(values)) <= 1e-12 * np.abs(values)
