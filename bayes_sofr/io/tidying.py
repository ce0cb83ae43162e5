"""Bringing cells to one row for each sample: without blanks or rows of units, and transposed."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import compose
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.data.headers import MIN_GRID_POINTS, curve_columns, parse_header
from bayes_sofr.data.spellings import (
    BEYOND_LIMIT,
    MISSING,
    clean_text,
    is_number,
    number_text,
    rough_number,
)
from bayes_sofr.errors import InputError, InputWarning, listing
from bayes_sofr.io.cells import Cells, row_width_error
from bayes_sofr.io.columns import ColumnValues
from bayes_sofr.io.header_row import (
    COLUMNS_INSPECTED,
    has_words_at,
    is_row_of_units,
    numeric_positions,
    used_width,
)
from bayes_sofr.io.instruments.comparability import check_quantities
from bayes_sofr.io.instruments.grid_columns import WAVELENGTH_TIMES_WAVENUMBER, later_grid_columns
from bayes_sofr.io.instruments.quantities import (
    is_auxiliary,
    names_a_channel,
    names_a_grid,
    quantities_of,
    sample_channels,
    spelt_out,
)
from bayes_sofr.io.instruments.spectrum import is_strictly_monotone
from bayes_sofr.io.options import option

_POSSIBLE_GRID_NAME = re.compile(
    r"wave|lambda|λ|grid|freq|shift|time|\b(nm|cm|wl|x|s)\b|^$", re.IGNORECASE
)
# Enough to tell a grid from a spectrum, and few enough for a table of thousands of columns.
_ROWS_INSPECTED = 16


def tidy_cells(cells: Cells, transpose: bool) -> Cells:
    """Return the cells with one row for each sample, or raise if there is no sample.

    Blank rows and columns are dropped, and so is a first row that holds units or a second grid.
    With `transpose`, so are the columns that repeat the grid.
    """
    cells = replace(cells, names=[clean_text(name) for name in cells.names])
    cells = _drop_blanks(cells)
    if transpose and cells.n_rows and len(cells.columns) > 2:
        cells = _keep_columns_of_spectra(cells)
    if cells.n_rows > 1:
        cells = _drop_row_of_units(cells, transpose)
    if cells.n_rows > 1 and not transpose:
        cells = _drop_second_grid_row(cells)
    if transpose and cells.n_rows:
        cells = _drop_blanks(_transpose_cells(cells))
    if cells.n_rows == 0:
        raise InputError("the table has a header and no rows. Check the export that made it.")
    return cells


def may_name_a_grid(name: str) -> bool:
    """Return whether a header could be that of a grid, as "time", "x" or a blank could."""
    return bool(_POSSIBLE_GRID_NAME.search(name))


def is_counter(values: Array) -> bool:
    """Return whether the values are 0, 1, 2, ... or 1, 2, 3, ..., as row numbers are."""
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _numbers_or_nan(texts: list[str]) -> Array:
    """Return the texts as floats, with NaN for each that is not a number."""
    return np.array([rough_number(text) for text in texts], float)


def _may_be_grid(values: Array) -> bool:
    """Return whether there are enough values for a grid, in strictly rising or falling order."""
    return len(values) >= MIN_GRID_POINTS and is_strictly_monotone(values)


def drop_row_numbers(cells: Cells) -> Cells:
    """Drop a first column that only numbers the rows, if the second column is the grid.

    This is for a file with one spectrum in each column.
    """
    if len(cells.columns) < 3:
        return cells
    first = _numbers_or_nan([cell or "" for cell in cells.columns[0].to_pylist()])
    second = _numbers_or_nan([cell or "" for cell in cells.columns[1].to_pylist()])
    # A spectrum too can be monotone, so the header must say that this is the grid.
    first_name, second_name = cells.names[:2]
    is_named_as_grid = names_a_grid(second_name) or (
        not first_name.strip() and second_name.strip() and may_name_a_grid(second_name)
    )
    if is_named_as_grid and is_counter(first) and _may_be_grid(second[~np.isnan(second)]):
        return replace(cells, names=cells.names[1:], columns=cells.columns[1:])
    return cells


def warn_if_transposed(names: list[str], columns: list[ColumnValues]) -> None:
    """Warn if the headers were read as a grid, but one of the first two columns looks like it."""
    if not any(len(members) >= MIN_GRID_POINTS for members in curve_columns(names).values()):
        return
    for name, column in zip(names[:2], columns, strict=False):
        if not names_a_grid(name) or column.dtype.kind not in "fi" or curve_columns([name]):
            continue
        if _may_be_grid(np.asarray(column)):
            advice = "If the file has one spectrum a column, give {}."
            warn(
                Note(
                    "table-may-be-transposed",
                    "The column {column!r} looks like a grid, and the headers were read as one.",
                    {"column": name},
                    compose(advice, option("transpose", True)),
                    InputWarning,
                )
            )
            return


def _keep_columns_of_spectra(cells: Cells) -> Cells:
    """Drop the columns that repeat the grid, and warn unless the others are samples of one kind.

    This is for a file with one spectrum in each column.
    """
    points = _numbers_or_nan([cell or "" for cell in cells.columns[0].to_pylist()])
    rows = np.flatnonzero(~np.isnan(points))
    if len(rows) == 0:
        return cells
    spread = np.unique(np.linspace(0, len(rows) - 1, _ROWS_INSPECTED).astype(int))
    inspected = cells.take(rows[spread])
    texts = ([cell or "" for cell in column.to_pylist()] for column in inspected.columns)
    numbers = np.column_stack([_numbers_or_nan(column) for column in texts])
    if is_number(cells.names[0]) and len(rows) < MIN_GRID_POINTS:  # the header is a point too
        numbers = np.vstack([_numbers_or_nan(cells.names), numbers])
    grids = later_grid_columns(numbers, cells.names)
    spectra = [j for j in range(1, len(cells.names)) if j not in grids]

    _warn_if_channels([cells.names[j] for j in spectra])
    # The quantities may be in the header, or in a row of units below it.
    for row in [cells.names, cells.row(0)]:
        labels = [row[j] for j in spectra]
        if all(quantities_of(labels)):
            places = [f"column {j + 1}" for j in spectra]
            check_quantities(labels, [numbers[:, j] for j in spectra], places, only_warn=True)
    kept = [0, *spectra]
    return replace(
        cells, names=[cells.names[j] for j in kept], columns=[cells.columns[j] for j in kept]
    )


def _warn_if_channels(names: list[str]) -> None:
    """Warn if the headers name one measurement's channels, such as "Dark" and "Sample"."""
    labels = spelt_out(names)
    if not all(map(names_a_channel, labels)):
        return
    auxiliary = [name for name, label in zip(names, labels, strict=True) if is_auxiliary(label)]
    best = sample_channels(names)
    if auxiliary and len(best) == 1:
        advice = "To read only the sample, give {} and do not transpose."
        warn(
            Note(
                "channel-may-not-be-sample",
                "Each column was read as a sample, and so was {columns}.",
                {"columns": listing(map(repr, auxiliary))},
                compose(advice, option("value_column", names[best[0]])),
                InputWarning,
            )
        )


def _drop_second_grid_row(cells: Cells) -> Cells:
    """Drop a first row that gives the grid in another unit.

    Where the headers are mere names or pixel numbers, that row's grid replaces them.
    """
    if len(cells.names) < MIN_GRID_POINTS:
        return cells
    row = cells.row(0)
    values = _numbers_or_nan(row)
    numeric = np.flatnonzero(~np.isnan(values))
    if not _may_be_grid(values[numeric]):
        return cells
    headers = [parse_header(cells.names[j]) for j in numeric]
    header_points = _numbers_or_nan([header.point if header else "" for header in headers])
    headers_are_grid = _may_be_grid(header_points)

    row_labels = row[: numeric[0]]
    is_labelled = any(map(names_a_grid, row_labels)) and not any(map(names_a_grid, cells.row(1)))
    is_reciprocal = headers_are_grid and any(
        np.allclose(header_points * values[numeric], product, rtol=5e-3, atol=0)
        for product in WAVELENGTH_TIMES_WAVENUMBER
    )
    if not is_labelled and not is_reciprocal:
        return cells
    names = list(cells.names)
    if is_counter(header_points) or not headers_are_grid:
        for j in numeric:
            names[j] = number_text(values[j])
    return replace(cells, names=names).take(np.arange(1, cells.n_rows))


def _is_blank(column: pa.Array) -> Array:
    """Return for each cell whether it is empty or only white space."""
    lengths = pc.binary_length(pc.utf8_trim_whitespace(column)).fill_null(0)
    return lengths.to_numpy() == 0


def _drop_blanks(cells: Cells) -> Cells:
    """Drop blank rows, and blank columns without a name. Raise at a cell beyond the last name."""
    n_names = used_width(cells.names)
    for n_cells, column in enumerate(cells.columns[n_names:], start=n_names + 1):
        is_blank = _is_blank(column)
        if not is_blank.all():
            place = cells.places[np.argmin(is_blank)]
            raise row_width_error(cells.place_kind, place, n_cells, n_names)
    kept = [
        j for j, name in enumerate(cells.names) if name or not _is_blank(cells.columns[j]).all()
    ]
    cells = replace(
        cells, names=[cells.names[j] for j in kept], columns=[cells.columns[j] for j in kept]
    )
    blank_rows = np.arange(cells.n_rows)
    for column in cells.columns:
        blank_rows = blank_rows[_is_blank(column.take(blank_rows))]
        if len(blank_rows) == 0:
            return cells
    return cells.take(np.delete(np.arange(cells.n_rows), blank_rows))


def _drop_row_of_units(cells: Cells, transpose: bool) -> Cells:
    """Drop a first row of units. Unless transposing, raise if it has other words over numbers."""
    leading = replace(cells, columns=cells.columns[:COLUMNS_INSPECTED])
    first_row = leading.row(0)
    next_rows = [leading.row(position) for position in range(1, min(cells.n_rows, 6))]
    numeric = numeric_positions(next_rows)
    if is_row_of_units(first_row, numeric):
        return cells.take(np.arange(1, cells.n_rows))
    has_limits = any(BEYOND_LIMIT.match(cell.strip()) for cell in first_row)  # and so is a sample
    if transpose or len(numeric) < 2 or has_limits or not has_words_at(first_row, numeric):
        return cells
    remedy = f"Remove that {cells.place_kind}"
    if len(set(first_row)) == len(first_row):  # words that repeat cannot be names
        skip = option("skiprows", int(cells.places[0]) - 1)
        remedy = remedy + compose(", or give {} if it is the header", skip)
    raise InputError(
        f"{cells.place_of(0)} has words such as {first_row[numeric[0]]!r} in the column "
        f"{cells.names[numeric[0]]!r}, and numbers follow. " + remedy + "."
    )


def _transpose_cells(cells: Cells) -> Cells:
    """Transpose a table whose first column names the variables, and whose header the samples."""
    corner, *samples = cells.names
    n_variables = cells.n_rows
    n_samples = len(samples)
    if n_samples == 0:
        raise InputError("there is only one column, and so no spectrum to transpose.")
    stacked = pa.concat_arrays(cells.columns[1:])
    columns = [stacked.take(np.arange(n_samples) * n_variables + j) for j in range(n_variables)]
    names = [clean_text(name or "") for name in cells.columns[0].to_pylist()]
    if "" in names:
        raise InputError(
            f"{cells.place_of(names.index(''))} has no name or grid point in its first "
            "cell, which transposing needs. Fill it in."
        )
    # The header holds the samples' labels, unless it is a variable like the other lines.
    values = samples
    if is_number(corner):
        values = [name for name in samples if name.lower() not in MISSING] or samples
    header_is_variable = all(map(is_number, values)) and not may_name_a_grid(corner)
    return replace(
        cells,
        names=[corner if header_is_variable else "", *names],
        columns=[pa.array(samples, pa.string()), *columns],
        places=np.arange(n_samples) + 2,
        place_kind="column",
    )
