"""Finding the columns that repeat the grid, in a table with one spectrum in each column."""

import re
from collections.abc import Sequence

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.headers import MIN_GRID_POINTS
from bayes_sofr.errors import InputError
from bayes_sofr.io.instruments.quantities import names_a_grid
from bayes_sofr.io.instruments.spectrum import POINT_TOLERANCE, is_strictly_monotone

# A wavelength in nm or in µm, times the same point's wavenumber in 1/cm.
WAVELENGTH_TIMES_WAVENUMBER = (1e7, 1e4)

# A spectrum has a grid beside it, and at most a few more channels.
_MAX_COLUMNS_PER_SPECTRUM = 5
_OTHER_AXIS_NAME = re.compile(r"pixels?( ?(no\.?|number))?|.*[(\[]ev[)\]]", re.IGNORECASE)
# "Gold 20 nm" names a sample.
_SIZE = re.compile(r"\d ?(nm|[µμu]m)\b")


@np.errstate(all="ignore")  # absurd values only fail the comparisons
def later_grid_columns(numbers: Array, names: Sequence[str]) -> list[int]:
    """Return the positions of the columns, after the first, that hold a grid and no spectrum.

    `numbers` has the grid in its first column, and may be only some of the table's rows. Raise
    if a spectrum has a grid of its own that is not the first.
    """
    grid = numbers[:, 0]
    if len(grid) < MIN_GRID_POINTS or not is_strictly_monotone(grid):
        return []
    recurring = _recurring_grids(numbers)
    named = [
        j
        for j in range(1, len(names))
        if _is_named_as_grid(names[j], names[0]) and _is_monotone(numbers[:, j])
    ]
    positions = sorted({*recurring, *named})
    if len(positions) == len(names) - 1:
        return []
    for j in positions:
        # Next to another grid, or with no spectrum after it, it is the same grid in another unit.
        has_own_spectrum = j - 1 not in (0, *positions) and j + 1 < len(names)
        if has_own_spectrum and not _is_same_grid(numbers[:, j], grid):
            raise InputError(
                f"column {j + 1} is a grid for the spectrum beside it, and differs from the grid "
                "in the first column. Save each spectrum with its grid in a file of its own, and "
                "read the folder without transposing."
            )
    return positions


def _is_named_as_grid(name: str, first_name: str) -> bool:
    """Return whether a header names a grid, or repeats the word that heads the first column."""
    if name == first_name and re.search(r"[^\W\d]", name):
        return True
    return bool(_OTHER_AXIS_NAME.fullmatch(name)) or (names_a_grid(name) and not _SIZE.search(name))


def _is_monotone(column: Array) -> bool:
    """Return whether a column's numbers, without its gaps, strictly rise or fall."""
    return is_strictly_monotone(column[~np.isnan(column)])


def _recurring_grids(numbers: Array) -> list[int]:
    """Return every second, third, ... column, if those and no others resemble the first.

    One curve alone can equal its grid, as a warping function does, so the pattern must hold
    throughout the table.
    """
    grid = numbers[:, 0]
    n_columns = numbers.shape[1]
    distances = np.abs(numbers - grid[:, None])
    is_near = ~(distances > 0.25 * np.ptp(grid)).any(axis=0)
    alike = [int(j) for j in np.flatnonzero(is_near) if _is_monotone(numbers[:, j])]
    for period in range(2, _MAX_COLUMNS_PER_SPECTRUM + 1):
        if n_columns % period or alike != list(range(0, n_columns, period)):
            continue
        # A lone look-alike among several curves may be a curve, unless it is the very grid.
        if len(alike) > 2 or period == 2 or _is_same_grid(numbers[:, alike[-1]], grid):
            return alike[1:]
    return []


def _is_same_grid(column: Array, grid: Array) -> bool:
    """Return whether a column gives the grid's points wherever it has any, in whatever unit."""
    is_given = ~np.isnan(column)
    points = column[is_given]
    tolerance = POINT_TOLERANCE * np.abs(np.diff(grid)).min()
    return bool((np.abs(points - grid[is_given]) <= tolerance).all()) or any(
        np.allclose(points * grid[is_given], product, rtol=1e-4, atol=0)
        for product in WAVELENGTH_TIMES_WAVENUMBER
    )
