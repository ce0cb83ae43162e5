"""Building one table from the variables of a MATLAB or R file."""

from contextlib import suppress

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import compose
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.data.headers import MIN_GRID_POINTS, numeric_headers, unit_labels
from bayes_sofr.errors import InputError, InputWarning, listing
from bayes_sofr.io.instruments.formats import FileFormat
from bayes_sofr.io.instruments.quantities import names_a_grid
from bayes_sofr.io.instruments.spectrum import is_strictly_monotone
from bayes_sofr.io.instruments.workspace_arrays import (
    MIN_UNLABELLED_POINTS,
    WorkspaceArray,
    unpack_in_subprocess,
)
from bayes_sofr.io.instruments.workspace_choice import (
    arrays_named,
    arrays_of_same_samples,
    check_one_table,
    choose_main_array,
    in_order_of,
    row_names_of,
    shared_depth,
    shortest_name,
    with_distinct_names,
)
from bayes_sofr.io.naming import curve_column_names
from bayes_sofr.io.options import option

_CLOSED_OBJECT_REMEDY = (
    "In MATLAB, convert tables with table2struct(t, 'ToScalar', true), text and categories with "
    "cellstr, and times with datenum. Then save the file again."
)


def read_workspace(raw: bytes, file_format: FileFormat, wanted: str | None) -> pd.DataFrame:
    """Return a table of the variables in a MATLAB or R file that describe the same samples.

    They are those with as many rows as the largest matrix, or as the variable `wanted`. The
    lists, data frames or structs of other tables are not mixed in.
    """
    arrays = _readable_arrays(unpack_in_subprocess(raw, file_format))
    main = choose_main_array(arrays if wanted is None else arrays_named(arrays, wanted))
    if main.is_matrix and _has_spectra_in_columns(main, arrays):
        position = arrays.index(main)
        shape = main.values.shape
        arrays = [array.transpose() if array.values.shape == shape else array for array in arrays]
        main = arrays[position]
    members = arrays_of_same_samples(main, arrays)
    widths = {array.values.shape[1] for array in members if array.is_matrix}
    grids = [array for array in arrays if array.may_be_grid and array.n_rows in widths]
    # With as many points as samples, only its name tells a grid from a column.
    grids = [array for array in grids if array not in members or names_a_grid(array.name)]
    members = [array for array in members if array not in grids]

    asked_for = arrays if wanted is None else arrays_named(arrays, wanted)
    unread = [array for array in asked_for if array not in members and array not in grids]
    if wanted not in main.container[-1:]:
        check_one_table(main, unread, arrays)
    left_out = [array for array in unread if array.is_matrix or array.n_rows == main.n_rows]
    if left_out and wanted is None:
        _warn_of_left_out(left_out, members, arrays)
    members = with_distinct_names(main, [in_order_of(main, array) for array in members])
    return _table_from_arrays(members, grids)


def _readable_arrays(unpacked: list[WorkspaceArray]) -> list[WorkspaceArray]:
    """Return the arrays that have values, and warn of MATLAB's objects. Raise if none has any."""
    arrays = [array for array in unpacked if not array.closed_class]
    closed = [f"{x.full_name} ({x.closed_class})" for x in unpacked if x.closed_class]
    if not arrays:
        remedy = "Save the spectra as a plain matrix, or export the table as CSV."
        raise InputError(
            "it holds no vectors, matrices or data frames. "
            + (_CLOSED_OBJECT_REMEDY if closed else remedy)
        )
    if closed:
        warn(
            Note(
                "matlab-objects-left-out",
                "Only MATLAB can read {objects}, and so the table is without them.",
                {"objects": listing(closed)},
                _CLOSED_OBJECT_REMEDY,
                InputWarning,
            )
        )
    return arrays


def _warn_of_left_out(
    left_out: list[WorkspaceArray], members: list[WorkspaceArray], arrays: list[WorkspaceArray]
) -> None:
    """Warn that of the file's `arrays` only `members` are in the table, and not `left_out`."""
    paths = [(*array.container, array.name) for array in left_out]
    warn(
        Note(
            "variables-left-out",
            "The table has {rows} rows of {read}. What may be other samples, in {left_out}, was "
            "left out.",
            {
                "rows": members[0].n_rows,
                "read": listing(array.name for array in members),
                "left_out": listing(".".join(path) for path in paths),
            },
            compose("Read those with {}.", option("sheet", shortest_name(paths[0], arrays))),
            InputWarning,
        )
    )


def _has_spectra_in_columns(matrix: WorkspaceArray, arrays: list[WorkspaceArray]) -> bool:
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


def _find_grid(matrix: WorkspaceArray, grids: list[WorkspaceArray]) -> Array | None:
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
    nearest_first = sorted(
        grids,
        key=lambda grid: (
            grid.container != matrix.container,
            -shared_depth(grid.container, matrix.container),
        ),
    )
    candidates += [grid.values for grid in nearest_first]
    fitting = [
        points.astype(float)
        for points in candidates
        if len(points) == width and points.dtype.kind in "iuf"
    ]
    counter = np.arange(1, width + 1)
    monotone = filter(is_strictly_monotone, fitting)
    return min(monotone, key=lambda points: np.array_equal(points, counter), default=None)


def _table_from_arrays(arrays: list[WorkspaceArray], grids: list[WorkspaceArray]) -> pd.DataFrame:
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
        frames.append(_as_columns(array, names))
    table = pd.concat(frames, axis=1)
    labelled = [x for x in arrays if len(set(x.row_labels)) == len(x.row_labels) == len(table)]
    if labelled and (row_names := row_names_of(labelled[0])) is not None:
        table.index = row_names
    table.attrs = {"grids": grid_labels} if grid_labels else {}
    return table


def _as_columns(array: WorkspaceArray, names: list[str]) -> pd.DataFrame:
    """Return an array as columns with these names, keeping a factor's levels and a time's zone."""
    values = array.values.reshape(array.n_rows, -1)
    if values.dtype.kind == "U":
        values = np.where(values == "", None, values)  # type: ignore[call-overload]
    elif values.dtype.kind == "f":
        values = values.astype(float)
    columns = pd.DataFrame(values, columns=names)
    if array.levels is not None:
        levels = list(dict.fromkeys(array.levels.tolist()))
        return columns.astype(pd.CategoricalDtype(levels, ordered=array.is_ordered))
    if array.time_zone not in ("", "UTC", "GMT"):
        columns = columns.apply(lambda times: times.dt.tz_localize("UTC"))
        with suppress(LookupError, ValueError):  # an unknown zone leaves the right instants in UTC
            return columns.apply(lambda times: times.dt.tz_convert(array.time_zone))
    return columns


def _curve_grid(array: WorkspaceArray, grids: list[WorkspaceArray]) -> Array | None:
    """Return the grid of an array that is a curve, and None for one of scalar variables.

    A wide matrix with neither a grid nor column labels gets the grid 1, 2, 3, ....
    """
    if not array.is_matrix:
        return None
    grid = _find_grid(array, grids)
    width = array.values.shape[1]
    if grid is None and width >= MIN_UNLABELLED_POINTS and len(array.column_labels) != width:
        return np.arange(1.0, width + 1)
    return grid


def _scalar_column_names(array: WorkspaceArray) -> list[str]:
    """Return a vector's name, or a matrix's column labels, or else name1, name2 and so on."""
    if not array.is_matrix:
        return [array.name]
    width = array.values.shape[1]
    if len(array.column_labels) == width:
        return [str(label) for label in array.column_labels]
    return [f"{array.name}{j + 1}" for j in range(width)]
