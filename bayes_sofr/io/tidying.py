"""Removing what is around a table's data: empty rows and columns, units and totals."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import unconverted, warn
from bayes_sofr.data.headers import LEAST_GRID_POINTS, curve_columns, parse_header
from bayes_sofr.data.spellings import (
    clean,
    is_number,
    rough_number,
    spell,
)
from bayes_sofr.errors import InputError, InputWarning
from bayes_sofr.io.cells import Cells, ragged
from bayes_sofr.io.instruments.spectrum import is_strictly_monotone
from bayes_sofr.io.options import option
from bayes_sofr.io.titles import are_words, extent, is_units, numeric_positions

_AXIS = re.compile(r"wave|lambda|λ|grid|freq|shift|time|\b(nm|cm|wl|x|s)\b|^$", re.IGNORECASE)
_GRID_NAME = re.compile(
    r"wave.?(len|num)|wellen|lambda|λ|raman.?shift|^(wl|wn|wavs?|grid|x?.?axis)$"
    r"|\b(nm|cm.?-1|cm⁻¹|1/cm|[µμu]m)\b",
    re.IGNORECASE,
)
_STATISTIC = re.compile(
    r"((grand )?totals?|sum(me|a)?|gesamt|mean|average|avg|mittelwert|moyenne|median|min|max"
    r"|sd|std\.? ?(dev)?|count):?",
    re.IGNORECASE,
)


def tidy(cells: Cells, transpose: bool) -> Cells:
    """Cells with one row for each sample, and nothing else."""
    cells = _without_blanks(replace(cells, names=[clean(name) for name in cells.names]))
    if len(cells.places) > 1:
        cells = _without_units(cells, transpose)
    if len(cells.places) > 1 and not transpose:
        cells = _without_second_axis(cells)
    if transpose and len(cells.places):
        cells = _without_blanks(_transposed(cells))
    if len(cells.places) == 0:
        raise InputError("the table has a header and no rows. Check the export that made it.")
    return cells


def is_axis(header: str) -> bool:
    return bool(_AXIS.search(header))


def names_a_grid(name: str) -> bool:
    """Stricter than `is_axis`: it is no name for a covariate."""
    return bool(_GRID_NAME.search(str(name)))


def is_counter(values: Array) -> bool:
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _numbers(texts: list[str]) -> Array:
    """NaN for a word."""
    return np.array([rough_number(x) for x in texts], float)


def _runs_one_way(values: Array) -> bool:
    return len(values) >= LEAST_GRID_POINTS and is_strictly_monotone(values)


def without_counter(cells: Cells) -> Cells:
    """In a file with one spectrum a column, the grid may stand behind the numbers of the rows."""
    if len(cells.columns) < 3:
        return cells
    first, second = (_numbers([x or "" for x in own.to_pylist()]) for own in cells.columns[:2])
    # A spectrum too can run one way, so the header must say that this is the grid.
    is_named = names_a_grid(cells.names[1]) or (
        not cells.names[0].strip() and cells.names[1].strip() and is_axis(cells.names[1])
    )
    if is_named and is_counter(first) and _runs_one_way(second[~np.isnan(second)]):
        return replace(cells, names=cells.names[1:], columns=cells.columns[1:])
    return cells


def on_its_side(names: list[str], columns: list[Any]) -> str | None:
    """The doubt about a table whose samples have been taken for the points of a curve."""
    if not any(len(own) >= LEAST_GRID_POINTS for own in curve_columns(names).values()):
        return None
    for name, column in zip(names[:2], columns, strict=False):
        is_grid = names_a_grid(name) and column.dtype.kind in "fi" and _runs_one_way(column)
        if is_grid and not curve_columns([name]):
            return (
                f"The column {name!r} looks like a grid, and the headers were read as one. If the "
                f"file has one spectrum a column, give {option('transpose', True)}."
            )
    return None


def _without_second_axis(cells: Cells) -> Cells:
    """A first row that gives the grid in another unit is no sample. Under headers that are mere
    names or numbers of pixels, it is the grid."""
    if len(cells.names) < LEAST_GRID_POINTS:
        return cells
    row = cells.row(0)
    values = _numbers(row)
    at = np.flatnonzero(~np.isnan(values))
    if not _runs_one_way(values[at]):
        return cells
    headers = [parse_header(cells.names[j]) for j in at]
    points = _numbers([x.point if x else "" for x in headers])
    is_labelled = any(map(names_a_grid, row[: at[0]])) and not any(map(names_a_grid, cells.row(1)))
    products = points * values[at] if _runs_one_way(points) else np.zeros(1)
    # Wavelengths in nm or µm, times wavenumbers in 1/cm.
    is_reciprocal = any(np.allclose(products, x, rtol=5e-3, atol=0) for x in (1e7, 1e4))
    if not is_labelled and not is_reciprocal:
        return cells
    names = list(cells.names)
    if is_counter(points) or not _runs_one_way(points):
        for j in at:
            names[j] = spell(values[j])
    return replace(cells, names=names).take(np.arange(1, len(cells.places)))


def _is_blank(column: pa.Array) -> Array:
    lengths = pc.binary_length(pc.utf8_trim_whitespace(column)).fill_null(0)
    return lengths.to_numpy() == 0


def _without_blanks(cells: Cells) -> Cells:
    named = extent(cells.names)
    for position, column in enumerate(cells.columns[named:], start=named + 1):
        if not (blank := _is_blank(column)).all():
            raise ragged(cells.unit, cells.places[np.argmin(blank)], position, named)
    kept = [
        j for j, name in enumerate(cells.names) if name or not _is_blank(cells.columns[j]).all()
    ]
    names, columns = [cells.names[j] for j in kept], [cells.columns[j] for j in kept]
    cells = replace(cells, names=names, columns=columns)
    blank_rows = np.arange(len(cells.places))
    for column in columns:
        blank_rows = blank_rows[_is_blank(column.take(blank_rows))]
        if len(blank_rows) == 0:
            return cells
    return cells.take(np.delete(np.arange(len(cells.places)), blank_rows))


def _without_units(cells: Cells, transpose: bool) -> Cells:
    count = len(cells.places)
    few = replace(cells, columns=cells.columns[:200])
    numeric = numeric_positions([few.row(position) for position in range(1, min(count, 6))])
    first = few.row(0)
    if is_units(first, numeric):
        return cells.take(np.arange(1, count))
    if len(numeric) > 1 and are_words(first, numeric) and not transpose:
        place = cells.places[0]
        raise InputError(
            f"{cells.unit} {place} has words such as {first[numeric[0]]!r} in the column "
            f"{cells.names[numeric[0]]!r}, and numbers follow. Remove that {cells.unit}"
            + (
                f", or give {option('skiprows', int(place) - 1)} if it is the header."
                if len(set(first)) == len(first)
                else "."
            )
        )
    return cells


def _transposed(cells: Cells) -> Cells:
    """The first column names the variables, and the header the samples."""
    corner, *samples = cells.names
    rows, count = len(cells.places), len(samples)
    if count == 0:
        raise InputError("there is only one column, and so no spectrum to transpose.")
    flat = pa.concat_arrays(cells.columns[1:])
    columns = [flat.take(np.arange(count) * rows + row) for row in range(rows)]
    names = [clean(name or "") for name in cells.columns[0].to_pylist()]
    if "" in names:
        raise InputError(
            f"{cells.unit} {cells.places[names.index('')]} has no name or grid point in its first "
            "cell, which transposing needs. Fill it in."
        )
    # The header holds row names, unless it is a variable like the other lines.
    is_variable = all(map(is_number, samples)) and not is_axis(corner)
    names = [corner if is_variable else "", *names]
    columns = [pa.array(samples, pa.string()), *columns]
    return replace(cells, names=names, columns=columns, places=np.arange(count) + 2, unit="column")


def rows_before_totals(cells: Cells, columns: list[Any]) -> int:
    """How many rows are data. It takes both a label and the arithmetic to rule a row out."""
    count = len(cells.places)
    texts = [column for column in columns if column.dtype.kind not in "fib"][:5]
    numbers = [column for column in columns if column.dtype.kind in "fi"][:50]
    if count < 4 or not numbers:
        return count
    end = count
    while end > max(count - 8, 3) and any(_is_label(column, end - 1) for column in texts):
        end -= 1
    block = np.column_stack(numbers).astype(float)
    for start in range(end, count):
        if any(_sums_up(block[:start], row, means=True) for row in block[start:]):
            warn(
                unconverted(
                    f"The totals or means from {cells.unit} {cells.places[start]} on were left out, "
                    "as they are not data. Remove them from the file.",
                    InputWarning,
                )
            )
            return start
    is_labelled = any(_is_label(x, count - 1) and "total" in x[-1].lower() for x in texts)
    if is_labelled or (count > 8 and _sums_up(block[:-1], block[-1], means=False)):
        warn(
            unconverted(
                f"The last row, in {cells.unit} {cells.places[-1]}, looks like totals, and was read "
                "as data. Remove it if it is not.",
                InputWarning,
            )
        )
    return count


def _is_label(column: Any, row: int) -> bool:
    """A "max" that occurs twice is a level."""
    return bool(_STATISTIC.fullmatch(str(column[row]))) and (column == column[row]).sum() == 1


def _sums_up(above: Array, row: Array, means: bool) -> bool:
    above = np.where(np.isfinite(above), above, 0) * 1e-3  # the factor keeps huge sums finite
    telling = np.isfinite(row) & (row != 0) & ((above != 0).sum(axis=0) > 2)
    totals, row = above.sum(axis=0)[telling], row[telling] * 1e-3
    return any(
        2 * np.isclose(row, totals / divisor, rtol=2e-3, atol=0).sum()
        > max(len(row), 2 - 2 * means)
        for divisor in ((1, len(above)) if means else (1,))
    )
