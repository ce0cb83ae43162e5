"""Gathering the spectra of one or more files into one table, on one grid."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.data.headers import BARE_STEM, MIN_GRID_POINTS
from bayes_sofr.errors import InputError, InputWarning, listing
from bayes_sofr.io.instruments.comparability import (
    check_grid_units,
    check_quantities,
    warn_of_shared_channel,
)
from bayes_sofr.io.instruments.spectrum import POINT_TOLERANCE, Spectra, is_strictly_monotone
from bayes_sofr.io.naming import curve_column_names

# The column that holds the stem of each spectrum's file.
SAMPLE_COLUMN = "sample"

_MIN_SHARED_RANGE = 0.9


class FileSpectra(NamedTuple):
    """Spectra on one grid, with the path and the stem of the file that they came from."""

    path: str
    stem: str
    spectra: Spectra


def check_grid(spectra: Spectra) -> Spectra:
    """Return the spectra, or raise if their grid is too short, unordered or absurdly large."""
    grid = spectra.grid
    if len(grid) < MIN_GRID_POINTS or not is_strictly_monotone(grid) or np.abs(grid).max() > 1e100:
        raise InputError(
            f"its grid is not {MIN_GRID_POINTS} or more points in rising or falling order, so it "
            "is damaged or no spectrum. Export the spectrum again."
        )
    return spectra


def spectra_table(files: Sequence[FileSpectra]) -> tuple[pd.DataFrame, Array]:
    """Return a table with a row for each spectrum, and the path of each row's file.

    The table has the column `sample`, then `scan` if some file holds several spectra, and then
    the curve. Raise if the files differ in their units, quantities or ranges.
    """
    paths = [file.path for file in files]
    parts = [file.spectra for file in files]
    grid_labels = [part.grid_label for part in parts]
    check_grid_units(grid_labels, paths)
    check_quantities([part.quantity for part in parts], [part.values for part in parts], paths)
    warn_of_shared_channel(parts, paths)
    grid, values = _stack_on_common_grid(parts, paths)

    row_counts = [len(part.values) for part in parts]
    row_paths = np.repeat(paths, row_counts)
    labels = pd.DataFrame({SAMPLE_COLUMN: np.repeat([file.stem for file in files], row_counts)})
    if len(set(paths)) < len(row_paths):
        labels["scan"] = labels.groupby(row_paths).cumcount() + 1
    curve = pd.DataFrame(values, columns=curve_column_names(BARE_STEM, grid))
    table = pd.concat([labels, curve], axis=1)
    grid_label = next(filter(None, grid_labels), "")
    table.attrs = {"grids": {BARE_STEM: grid_label}} if grid_label else {}
    return table, row_paths


def _stack_on_common_grid(parts: list[Spectra], paths: list[str]) -> tuple[Array, Array]:
    """Return one grid, and all the spectra on it in an array of shape (spectra, points).

    It is the commonest grid, as far as all spectra reach. If any has another grid, they are
    interpolated linearly, with a warning that names their `paths`.
    """
    outlines = [(len(part.grid), part.grid[0], part.grid[-1]) for part in parts]
    commonest_outline = Counter(outlines).most_common(1)[0][0]
    usual_grid = parts[outlines.index(commonest_outline)].grid
    tolerance = POINT_TOLERANCE * np.abs(np.diff(usual_grid)).min()
    n_spectra = sum(len(part.values) for part in parts)
    limits.check_memory("the spectra", 4 * len(usual_grid) * n_spectra, "Read fewer at a time.")
    deviating = [
        path
        for path, part in zip(paths, parts, strict=True)
        if len(part.grid) != len(usual_grid) or np.abs(part.grid - usual_grid).max() > tolerance
    ]
    if not deviating:
        return usual_grid, np.vstack([part.values for part in parts])

    grid = _points_covered_by_all(usual_grid, parts, paths, tolerance)
    rows = []
    for part in parts:
        order = np.argsort(part.grid)
        rows += [np.interp(grid, part.grid[order], values[order]) for values in part.values]
    warn(
        Note(
            "spectra-interpolated",
            "{count} of the spectra ({files}) were on another grid, and were interpolated "
            "linearly. All now have {points} points from {first:g} to {last:g}.",
            {
                "count": len(deviating),
                "files": listing(dict.fromkeys(deviating)),
                "points": len(grid),
                "first": float(grid[0]),
                "last": float(grid[-1]),
            },
            category=InputWarning,
        )
    )
    return grid, np.array(rows)


def _points_covered_by_all(
    grid: Array, parts: list[Spectra], paths: list[str], tolerance: float
) -> Array:
    """Return the points of `grid` within every spectrum's range, or raise if too many are lost."""
    is_covered = [
        (grid >= part.grid.min() - tolerance) & (grid <= part.grid.max() + tolerance)
        for part in parts
    ]
    shared = grid[np.all(is_covered, axis=0)]
    least_points = min(_MIN_SHARED_RANGE * len(grid), len(grid) - 2)
    if len(shared) < max(least_points, MIN_GRID_POINTS):
        worst = int(np.argmin(np.sum(is_covered, axis=1)))
        worst_grid = parts[worst].grid
        raise InputError(
            f"the spectra cover different ranges: {paths[worst]} runs from {worst_grid[0]:g} to "
            f"{worst_grid[-1]:g}, and the usual grid from {grid[0]:g} to {grid[-1]:g}. Leave "
            "out the files of another range, or export all alike."
        )
    return shared
