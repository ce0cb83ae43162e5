"""Giving one set of names to curves whose headers differ only in how their grid is rounded."""

from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.headers import MIN_GRID_POINTS, curve_columns
from bayes_sofr.io.instruments.spectrum import POINT_TOLERANCE

# As a share of a step: a shift beyond this is another grid, unless the steps show the rounding.
_NEGLIGIBLE_SHIFT = 0.03


class _PrintedGrid(NamedTuple):
    """A curve's columns in rising order, their points, and the unit of each one's last digit."""

    names: list[str]
    points: Array
    last_digits: Array


def with_shared_grids(tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Return the tables, with the most precise headers wherever a curve's only round them."""
    if all(table.columns.equals(tables[0].columns) for table in tables):
        return tables
    grids = [_printed_grids(list(table.columns)) for table in tables]
    new_names: list[dict[str, str]] = [{} for _ in tables]
    for stem in set(grids[0]).intersection(*grids):
        versions = [by_stem[stem] for by_stem in grids]
        finest = min(versions, key=lambda grid: grid.last_digits.sum())
        for renaming, grid in zip(new_names, versions, strict=True):
            if _is_rounding_of(grid, finest):
                renaming.update(zip(grid.names, finest.names, strict=True))
    return [table.rename(columns=names) for table, names in zip(tables, new_names, strict=True)]


def _printed_grids(names: list[str]) -> dict[str, _PrintedGrid]:
    """Return the grid of each curve among the columns, by the curve's name."""
    grids = {}
    for stem, columns in curve_columns(names).items():
        try:
            printed = sorted((Decimal(point), names[position]) for position, point in columns)
        except ArithmeticError:  # as R writes 5e-04, in columns that are no curve
            continue
        if len(printed) < MIN_GRID_POINTS:
            continue
        # Zeros at the end are often dropped, so the longest headers show the precision. It may be
        # a number of decimals or of significant digits.
        numbers = [number for number, _ in printed]
        n_digits = max(len(number.as_tuple().digits) for number in numbers)
        last_place = min(int(number.as_tuple().exponent) for number in numbers)
        places = [max(last_place, number.adjusted() + 1 - n_digits) for number in numbers]
        points = np.array(numbers, float)
        grids[stem] = _PrintedGrid([name for _, name in printed], points, 10.0 ** np.array(places))
    return grids


def _is_rounding_of(coarse: _PrintedGrid, fine: _PrintedGrid) -> bool:
    """Return whether two grids are the same points, printed to fewer and to more digits."""
    if len(coarse.points) != len(fine.points):
        return False
    step = np.diff(fine.points).min()
    errors = np.abs(coarse.points - fine.points)
    if (errors <= POINT_TOLERANCE * step).all():
        return True
    if (errors > 0.5 * coarse.last_digits + POINT_TOLERANCE * step).any():
        return False
    # 900, 902, ... may be 900.4, 902.4, ... rounded, but is more likely a grid of its own.
    is_even = np.ptp(np.diff(coarse.points)) <= POINT_TOLERANCE * step
    return bool(errors.max() <= (_NEGLIGIBLE_SHIFT if is_even else 0.5) * step)
