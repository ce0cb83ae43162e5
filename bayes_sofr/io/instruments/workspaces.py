"""Building one table from the variables of a MATLAB or R file."""

import io
import os
import subprocess
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import compose
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.data.headers import MIN_GRID_POINTS, numeric_headers, unit_labels
from bayes_sofr.errors import InputError, InputWarning, listing
from bayes_sofr.io.instruments import unpacking
from bayes_sofr.io.instruments.formats import FileFormat
from bayes_sofr.io.instruments.spectrum import (
    damaged_file_error,
    is_strictly_monotone,
    missing_library_error,
)
from bayes_sofr.io.naming import curve_column_names
from bayes_sofr.io.options import option, unknown_in_option
from bayes_sofr.io.tidying import names_a_grid

# A matrix with fewer columns, and no grid, holds several responses and not a curve.
_MIN_UNLABELLED_POINTS = 12


@dataclass(frozen=True, eq=False)
class _WorkspaceArray:
    """A vector or matrix from the file. Its labels and grid are empty where the file has none.

    `container` is the name of the data frame or struct that holds it, or "".
    """

    name: str
    container: str
    values: Array
    row_labels: Array = field(default_factory=lambda: np.empty(0))
    column_labels: Array = field(default_factory=lambda: np.empty(0))
    grid: Array = field(default_factory=lambda: np.empty(0))

    @property
    def n_rows(self) -> int:
        """The length of a vector, or the number of rows of a matrix."""
        return len(self.values)

    @property
    def is_matrix(self) -> bool:
        """Whether its array has two dimensions, even if one of them has the length one."""
        return self.values.ndim == 2

    @property
    def may_be_grid(self) -> bool:
        """Whether it is a monotone vector that is named like a grid, or is about evenly spaced.

        A sorted response is monotone too, but uneven.
        """
        if self.is_matrix or self.values.dtype.kind not in "iuf":
            return False
        if not is_strictly_monotone(self.values):
            return False
        steps = np.abs(np.diff(self.values.astype(float)))
        return names_a_grid(self.name) or bool(np.quantile(steps, 0.9) < 2 * steps.min())

    def transpose(self) -> "_WorkspaceArray":
        """Return the matrix with its rows and columns, and their labels, exchanged."""
        return replace(
            self, values=self.values.T, row_labels=self.column_labels, column_labels=self.row_labels
        )


def read_workspace(raw: bytes, file_format: FileFormat, wanted: str | None) -> pd.DataFrame:
    """Return a table of the variables in a MATLAB or R file that describe the same samples.

    They are those with as many rows as the largest matrix, or as the variable `wanted`. Different
    data frames or structs are not mixed.
    """
    arrays = _unpack_in_subprocess(raw, file_format)
    main = _choose_main_array(arrays, wanted)
    if main.is_matrix and _has_spectra_in_columns(main, arrays):
        shape = main.values.shape
        arrays = [array.transpose() if array.values.shape == shape else array for array in arrays]
        main = main.transpose()
    members = [
        array
        for array in arrays
        if array.n_rows == main.n_rows and array.container in (main.container, "")
    ]
    widths = {array.values.shape[1] for array in members if array.is_matrix}
    grids = [array for array in arrays if array.may_be_grid and array.n_rows in widths]
    # With as many points as samples, only its name tells a grid from a column.
    grids = [array for array in grids if array not in members or names_a_grid(array.name)]
    members = [array for array in members if array not in grids]
    left_out = [array for array in arrays if array.is_matrix and array not in members]
    if left_out and wanted is None:
        warn(
            Note(
                "variables-left-out",
                "The table has {rows} rows of {read}. The other samples, in {left_out}, were "
                "left out.",
                {
                    "rows": main.n_rows,
                    "read": listing(array.name for array in members),
                    "left_out": listing(array.name for array in left_out),
                },
                compose("Read those with {}.", option("sheet", left_out[0].name)),
                InputWarning,
            )
        )
    return _table_from_arrays(members, grids)


def _unpack_in_subprocess(raw: bytes, file_format: FileFormat) -> list[_WorkspaceArray]:
    """Return the file's vectors and matrices, which the script `unpacking` extracts."""
    try:
        child = subprocess.run(
            [sys.executable, "-P", unpacking.__file__, file_format],
            input=raw,
            capture_output=True,
            timeout=20 + len(raw) / 5e5,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
    except subprocess.TimeoutExpired:
        raise damaged_file_error(file_format, "reading it did not end") from None
    if child.returncode == unpacking.MISSING_LIBRARY_STATUS:
        raise missing_library_error(file_format)
    if child.returncode:
        reason = "its variables cannot be read, or are of a kind that we do not know"
        cause = ChildProcessError(child.stderr.decode(errors="replace"))
        raise damaged_file_error(file_format, reason) from cause
    return _load_unpacked_arrays(child.stdout)


def _load_unpacked_arrays(npz: bytes) -> list[_WorkspaceArray]:
    """Return the non-empty vectors and matrices in the .npz file that `unpacking` wrote."""
    entries: dict[str, dict[str, Array]] = defaultdict(dict)
    with np.load(io.BytesIO(npz), allow_pickle=False) as stored:
        for key, value in stored.items():
            number, field_name = key.split(".")
            entries[number][field_name] = value
    arrays = []
    for entry in entries.values():
        if "values" not in entry:
            continue
        name = str(entry.pop("name"))
        container = str(entry.pop("container"))
        values = entry.pop("values").squeeze()
        if values.ndim in (1, 2) and values.size:
            labels = {key: np.atleast_1d(value) for key, value in entry.items()}
            arrays.append(_WorkspaceArray(name, container, values, **labels))
    return arrays


def _choose_main_array(arrays: list[_WorkspaceArray], wanted: str | None) -> _WorkspaceArray:
    """Return the array whose rows are taken as the samples: the largest of the largest table.

    `wanted` restricts the choice to a variable, data frame or struct. Without it, raise if
    several data frames or structs hold tables.
    """
    if not arrays:
        raise InputError(
            "it holds no vectors, matrices or data frames. Save the spectra as a plain matrix, "
            "or export the table as CSV."
        )
    array_counts = Counter(array.container for array in arrays if array.container)
    if wanted is not None:
        names = dict.fromkeys([*array_counts, *(array.name for array in arrays)])
        arrays = [array for array in arrays if wanted in (array.name, array.container)]
        if not arrays:
            raise unknown_in_option("sheet", "variable", wanted, names)
    table_sizes: dict[tuple[str, int], int] = defaultdict(int)
    for array in arrays:
        table_sizes[array.container, array.n_rows] += array.values.size
    main = max(
        arrays, key=lambda array: (table_sizes[array.container, array.n_rows], array.values.size)
    )
    if wanted is not None or not main.container:
        return main
    if main.is_matrix:
        tables = {array.container for array in arrays if array.container and array.is_matrix}
    else:  # data frames with a column for each point
        tables = {container for container, count in array_counts.items() if count > 4}
    if main.container in tables and len(tables) > 1:
        raise InputError(
            f"{listing(map(repr, sorted(tables)))} all hold tables. "
            + compose("Choose one, such as {}.", option("sheet", main.container))
        )
    return main


def _has_spectra_in_columns(matrix: _WorkspaceArray, arrays: list[_WorkspaceArray]) -> bool:
    """Return whether a matrix has one spectrum in each column, by the other arrays' lengths."""
    n_rows, n_columns = matrix.values.shape
    if n_rows == n_columns or _find_grid(matrix, []) is not None:
        return False
    grid_lengths = set()
    sample_counts = set()
    for array in arrays:
        if array.is_matrix:
            if array.values.shape != matrix.values.shape:
                sample_counts.add(array.n_rows)
        elif array.may_be_grid:
            grid_lengths.add(array.n_rows)
        elif array.values.dtype.kind != "U":
            sample_counts.add(array.n_rows)
    if n_rows in sample_counts:
        return False
    return n_columns in sample_counts or (n_rows in grid_lengths and n_columns not in grid_lengths)


def _find_grid(matrix: _WorkspaceArray, grids: list[_WorkspaceArray]) -> Array | None:
    """Return the grid of a matrix's columns, or None if nothing fits.

    Its stored grid is tried first, then its column labels, and then `grids`, starting with those
    in its container. One that only counts 1, 2, 3, ... comes last.
    """
    width = matrix.values.shape[1]
    if width < MIN_GRID_POINTS:
        return None
    candidates = [matrix.grid]
    if len(matrix.column_labels) == width:
        from_labels = numeric_headers(pd.Index(matrix.column_labels))
        if from_labels is not None:
            candidates.append(from_labels)
    nearest_first = sorted(grids, key=lambda grid: grid.container != matrix.container)
    candidates += [grid.values for grid in nearest_first]
    fitting = [
        points.astype(float)
        for points in candidates
        if len(points) == width and points.dtype.kind in "iuf"
    ]
    counter = np.arange(1, width + 1)
    monotone = filter(is_strictly_monotone, fitting)
    return min(monotone, key=lambda points: np.array_equal(points, counter), default=None)


def _table_from_arrays(arrays: list[_WorkspaceArray], grids: list[_WorkspaceArray]) -> pd.DataFrame:
    """Return arrays of equal length side by side, with each matrix that has a grid as a curve."""
    frames = []
    grid_labels: dict[str, str] = {}
    for array in arrays:
        grid = _curve_grid(array, grids)
        if grid is None:
            names = _scalar_column_names(array)
        else:
            names = curve_column_names(array.name, grid)
            for label in unit_labels(map(str, array.column_labels)).values():
                grid_labels[array.name] = label
        values = array.values.reshape(array.n_rows, -1)
        if values.dtype.kind == "U":
            values = np.where(values == "", None, values)  # type: ignore[call-overload]
        elif values.dtype.kind == "f":
            values = values.astype(float)
        frames.append(pd.DataFrame(values, columns=names))
    table = pd.concat(frames, axis=1)
    row_labels = _first_row_labels(arrays, len(table))
    if row_labels is not None:
        table.index = row_labels
    table.attrs = {"grids": grid_labels} if grid_labels else {}
    return table


def _curve_grid(array: _WorkspaceArray, grids: list[_WorkspaceArray]) -> Array | None:
    """Return the grid of an array that is a curve, and None for one of scalar variables.

    A wide matrix with neither a grid nor column labels gets the grid 1, 2, 3, ....
    """
    if not array.is_matrix:
        return None
    grid = _find_grid(array, grids)
    width = array.values.shape[1]
    if grid is None and width >= _MIN_UNLABELLED_POINTS and len(array.column_labels) != width:
        return np.arange(1.0, width + 1)
    return grid


def _scalar_column_names(array: _WorkspaceArray) -> list[str]:
    """Return a vector's name, or a matrix's column labels, or else name1, name2 and so on."""
    if not array.is_matrix:
        return [array.name]
    width = array.values.shape[1]
    if len(array.column_labels) == width:
        return [str(label) for label in array.column_labels]
    return [f"{array.name}{j + 1}" for j in range(width)]


def _first_row_labels(arrays: list[_WorkspaceArray], n_rows: int) -> pd.Index | None:
    """Return the first array's row labels that are complete and distinct.

    Return None if there are none, or if they only count the rows.
    """
    for array in arrays:
        labels = list(array.row_labels)
        if len(set(labels)) == len(labels) == n_rows:
            are_row_numbers = labels == [str(j + 1) for j in range(n_rows)]
            return None if are_row_numbers else pd.Index([str(label) for label in labels])
    return None
