"""Building a DataFrame from the cells of a text file or workbook, or from a Parquet file."""

import io
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import compose
from bayes_sofr.data.dates import index_times
from bayes_sofr.data.headers import BARE_STEM, MIN_GRID_POINTS, curve_columns, unit_labels
from bayes_sofr.data.labels import id_column
from bayes_sofr.data.sources import Source
from bayes_sofr.data.spellings import (
    BEYOND_LIMIT,
    MISSING,
    clean_text,
    is_number,
    number_text,
    parse_number,
)
from bayes_sofr.data.table import plain_level
from bayes_sofr.errors import InputError
from bayes_sofr.io.cells import Cells, PlaceKind
from bayes_sofr.io.columns import ColumnValues, convert_columns
from bayes_sofr.io.id_cells import ROW_NAMES, WRITTEN_CELLS, written_cells
from bayes_sofr.io.naming import standard_names
from bayes_sofr.io.options import (
    ReadingOptions,
    is_reading_reference,
    option,
    option_name,
    unknown_in_option,
)
from bayes_sofr.io.tidying import drop_row_numbers, may_name_a_grid, tidy_cells, warn_if_transposed
from bayes_sofr.io.totals import count_data_rows

_PLACE_PREFIXES: dict[PlaceKind, str] = {
    "line": "line ",
    "row": "sheet row ",
    "column": "column ",
    "file": "",
}


@dataclass(frozen=True)
class LocatedTable:
    """A table that was read, and where each of its rows came from.

    Attributes
    ----------
    places, place_kind
        For each row, the number of its line, sheet row or column, or the name of its file.
        `places` is None if the format has no such thing.
    is_spectra
        Whether the table was built from single spectra, and so has the column `sample`.
    """

    table: pd.DataFrame
    places: Array | None = None
    place_kind: PlaceKind = "line"
    is_spectra: bool = False

    def labelled_by_place(self) -> pd.DataFrame:
        """Return the table with row labels such as "5 (line 7)", for messages about its rows.

        `Table.row_names` adds a sample's id only to a label that is a number, so the id is added
        here: "5 (P17, line 7)". Labels that are dates stay as they are, since lags follow them.
        """
        if self.places is None or index_times(self.table.index) is not None:
            return self.table
        prefix = _PLACE_PREFIXES[self.place_kind]
        labels = []
        for label, sample, place in zip(self.table.index, self._ids(), self.places, strict=True):
            is_named_by_file = self.place_kind == "file" and PurePath(place).stem == sample
            id_part = f"{sample}, " if sample and not is_named_by_file else ""
            labels.append(f"{label} ({id_part}{prefix}{place})")
        return self.table.set_axis(labels)

    def _ids(self) -> list[str]:
        """Return each row's sample id, or "" if it has none or its label is already a name."""
        if self.table.index.dtype.kind in "iu":
            scalars = Source(self.table).scalars()
            name = id_column(scalars)
            if name is not None:
                return ["" if pd.isna(cell) else str(plain_level(cell)) for cell in scalars[name]]
        return [""] * len(self.table)


def read_parquet(raw: bytes, options: ReadingOptions) -> LocatedTable:
    """Return the table in a Parquet file, with standard names for its curves' columns."""
    if set(options.given) - {"curves"}:
        remedy = compose("Give no option but {}.", option_name("curves"))
        raise InputError("a Parquet file records its own layout. " + remedy)
    try:
        table = pd.read_parquet(io.BytesIO(raw))
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError("the Parquet file is damaged or cut short. Copy it again.") from error
    if table.empty:
        raise InputError("the table is empty. Check the export that made it.")
    return LocatedTable(with_standard_names(table, options))


def with_standard_names(table: pd.DataFrame, options: ReadingOptions) -> pd.DataFrame:
    """Return the table with the columns of its curves renamed to `name_<grid point>`."""
    names = [clean_text(str(name)) for name in table.columns]
    return table.set_axis(standard_names(names, options.curves, "."), axis=1)


def table_from_cells(cells: Cells, options: ReadingOptions) -> LocatedTable:
    """Convert cells of text to a table with a row for each sample and standard column names."""
    if options.transpose:
        cells = drop_row_numbers(cells)
    corner = clean_text(cells.names[0]) if cells.names else ""
    cells = tidy_cells(cells, options.transpose)
    for name in options.text_columns:
        if name not in cells.names:
            raise unknown_in_option("text_columns", "column", name, cells.names)

    columns, decimal = convert_columns(cells, options)
    n_rows = count_data_rows(cells, columns)
    if n_rows < cells.n_rows:
        cells = cells.take(np.arange(n_rows))
        columns, decimal = convert_columns(cells, options)
    if decimal is None and cells.sep == ",":
        decimal = "."

    headers = [name or f"Unnamed: {position}" for position, name in enumerate(cells.names)]
    names = standard_names(headers, options.curves, decimal)
    for members in curve_columns(names).values():
        if len(members) >= MIN_GRID_POINTS:
            _make_curve_numeric([position for position, _ in members], columns, cells, options)
    if not options.transpose:
        warn_if_transposed(names, columns)

    has_unnamed_first_column = not cells.names[0] and len(names) > 1
    index = _as_row_labels(columns[0]) if has_unnamed_first_column else None
    if index is None:
        table = _data_frame(names, columns, pd.RangeIndex(n_rows))
    else:
        table = _data_frame(names[1:], columns[1:], index)

    grid_labels = unit_labels(headers)
    if options.transpose and corner not in cells.names and may_name_a_grid(corner):
        grid_labels[BARE_STEM] = corner
    if grid_labels:
        table.attrs["grids"] = grid_labels
    if is_reading_reference():
        keys = names if index is None else [ROW_NAMES, *names[1:]]
        table.attrs[WRITTEN_CELLS] = _cells_as_written(keys, cells, columns)
    return LocatedTable(table, cells.places, cells.place_kind)


def _cells_as_written(
    names: list[str], cells: Cells, columns: list[ColumnValues]
) -> dict[str, list[str]]:
    """Return the text of each column outside curves, by name, so that ids are matched as typed.

    A sheet's column of plain numbers is left out, since it does not keep what was typed.
    """
    in_curves = {
        position
        for members in curve_columns(names).values()
        if len(members) >= MIN_GRID_POINTS
        for position, _ in members
    }
    written = {}
    for position, name in enumerate(names):
        if position in in_curves:
            continue
        texts = written_cells(cells.columns[position])
        is_numeric = columns[position].dtype.kind in "fi"
        if cells.sep or not is_numeric or any(map(_is_typed_number, texts)):
            written[name] = texts
    return written


def _is_typed_number(text: str) -> bool:
    """Return whether a sheet's cell is a number in a spelling that only text keeps, as 3.10 is."""
    number = parse_number(text, ".")
    # Four decimals may come from the padding that tells a stored 1.234 from a thousand.
    return number is not None and text != number_text(number) and text[-5:-4] != "."


def _as_row_labels(column: ColumnValues) -> pd.Index | None:
    """Return a column as an index, or None if it has floats, repeats or missing values.

    Labels that only count the rows say nothing, and give the default index.
    """
    labels = pd.Index(column)
    if not labels.is_unique or labels.hasnans or labels.dtype.kind == "f":
        return None
    default = pd.RangeIndex(len(labels))
    return default if labels.equals(default) or labels.equals(default + 1) else labels


def _make_curve_numeric(
    positions: list[int], columns: list[ColumnValues], cells: Cells, options: ReadingOptions
) -> None:
    """Convert a curve's columns of text to floats in place, or raise at a stray word in one.

    The word is reported now, while its line is known. If most of the columns at `positions` are
    text, they may be no curve: they stay text, and only a minority of words is an error.
    """
    text_positions = [j for j in positions if columns[j].dtype.kind not in "fib"]
    is_mainly_numeric = 2 * len(text_positions) <= len(positions)
    for j in text_positions:
        if cells.names[j] in options.text_columns:
            continue
        column = pd.Series(columns[j])
        texts = column.dropna().astype(str)
        words = texts[[parse_number(text, ".") is None or "," in text for text in texts]]
        words = words[~words.str.lower().isin(MISSING)]
        if len(words) and (is_mainly_numeric or 2 * len(words) < len(texts)):
            row = words.index[0]
            word = words.iloc[0][:40]
            raise InputError(
                f"the column {cells.names[j]!r} must hold numbers, all written in one way, but "
                f"has {word!r} in {cells.place_of(row)} of the file. "
                + _stray_word_remedy(word, cells.names[j])
            )
        if is_mainly_numeric:
            columns[j] = pd.to_numeric(column, errors="coerce").to_numpy(float)


def _stray_word_remedy(word: str, name: str) -> str:
    """Return the advice on a word among the numbers of the column `name`.

    A value beyond a limit is no gap: leaving out the lowest or highest values would bias a fit.
    """
    if is_number(word):
        return "Write the column's numbers with one decimal mark."
    if not BEYOND_LIMIT.match(word):
        return compose("Correct it, or give {} if it marks a gap.", option("na_values", word))
    side = "right" if word[0] in ">≥" else "left"
    return compose(
        "That is a value beyond a limit of detection. Write the limit in its place. If the "
        'column is the response, add a column c that is "{}" in those rows and "none" in the '
        "others, and write {} | cens(c). If it is not used, give {}.",
        side,
        name if name.isidentifier() else f"`{name}`",
        option("text_columns", name),
    )


def _data_frame(names: list[str], columns: list[ColumnValues], index: pd.Index) -> pd.DataFrame:
    """Return the columns as a DataFrame.

    The floats go in as one block, which is much quicker than thousands of columns.
    """
    floats = {}
    others = {}
    for name, column in zip(names, columns, strict=True):
        if column.dtype.kind == "f":
            floats[name] = column
        else:
            others[name] = column
    block = np.array(list(floats.values())).reshape(len(floats), len(index)).T
    parts = [pd.DataFrame(others), pd.DataFrame(block, columns=list(floats), copy=False)]
    return pd.concat(parts, axis=1)[names].set_axis(index)
