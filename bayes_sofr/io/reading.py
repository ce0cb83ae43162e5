"""Reading tables from files as people save them."""

import io
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.dates import index_times
from bayes_sofr.data.headers import BARE, LEAST_GRID_POINTS, curve_columns, unit_labels
from bayes_sofr.data.spellings import MISSING, clean, parse_number
from bayes_sofr.errors import InputError, unknown
from bayes_sofr.io.cells import Cells, split_text
from bayes_sofr.io.columns import convert
from bayes_sofr.io.decoding import Source, read_bytes, to_utf8
from bayes_sofr.io.naming import standard_names
from bayes_sofr.io.options import Options, check_options, option
from bayes_sofr.io.tidying import is_axis, rows_before_totals, tidy
from bayes_sofr.io.workbooks import split_workbook

_EXCEL, _OLD_EXCEL, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"


@dataclass(frozen=True)
class Located:
    """A table, and where in its file each row stands."""

    table: pd.DataFrame
    places: Array | None = None
    unit: str = "line"

    def labelled_by_place(self) -> pd.DataFrame:
        """With labels such as "5 (line 7)", so that a message about a row leads to the file.
        Dates stay as they are, since lags follow them."""
        if self.places is None or index_times(self.table.index) is not None:
            return self.table
        unit = "sheet row" if self.unit == "row" else self.unit
        pairs = zip(self.table.index, self.places, strict=True)
        return self.table.set_axis([f"{label} ({unit} {place})" for label, place in pairs])


def read_csv(
    path: Source,
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    skiprows: int | None = None,
    na_values: str | float | Sequence[str | float] | None = None,
    text_columns: str | Sequence[str] | None = None,
    curves: Mapping[str, Any] | None = None,
    transpose: bool = False,
    **unexpected: Any,
) -> pd.DataFrame:
    """Read a text table, and name the columns of its curves `name_<number>`.

    The options are found from the file. Where it is ambiguous, an `InputError` names the one to
    give. Headers such as `900`, `900 nm` and `X900` become the curve `curve`.

    Parameters
    ----------
    path : path or open file
        It may be compressed with gzip, bzip2 or xz.
    encoding, sep, decimal : str, optional
        Such as "cp1251", ";" (or "tab", "space") and ",".
    skiprows : int, optional
        The number of lines above the header.
    na_values : text, number or list, optional
        More ways to write a missing value, such as -999 or "n.d.".
    text_columns : str or list, optional
        Columns to keep as written, in which only an empty cell is missing.
    curves : dict, optional
        Such as `{"nir": {"columns": "V1:V401", "grid": "900:1700"}}`. Both can also be lists.
    transpose : bool
        The file has one spectrum a column, and the grid in its first column.
    """
    options = check_options(
        encoding=encoding,
        sep=sep,
        decimal=decimal,
        skiprows=skiprows,
        na_values=na_values,
        text_columns=text_columns,
        curves=curves,
        transpose=transpose,
        **unexpected,
    )
    return _read(path, options, text_only=True).table


def read_table(path: Source, *, sheet: str | None = None, **options: Any) -> pd.DataFrame:
    """Read an Excel workbook (.xlsx), a Parquet file or a text table, with `read_csv`'s options.

    `sheet` is needed if several of a workbook's sheets hold tables.
    """
    return read_located(path, sheet=sheet, **options).table


def read_located(path: Source, **options: Any) -> Located:
    return _read(path, check_options(**options), text_only=False)


def _read(path: Source, options: Options, text_only: bool) -> Located:
    try:
        raw = read_bytes(path)
        if raw.startswith(_OLD_EXCEL):
            raise InputError("this is an old or locked Excel file. Save it as .xlsx or CSV.")
        if text_only and raw.startswith((_EXCEL, _PARQUET)):
            raise InputError("this is an Excel, zip or Parquet file. Read it with bs.read_table.")
        if raw.startswith(_EXCEL):
            return _assemble(*split_workbook(raw, options))
        if options.sheet is not None:
            raise InputError("sheet= applies to Excel workbooks only. Leave it out.")
        if raw.startswith(_PARQUET):
            return _read_parquet(raw, options)
        remedy = f"Name its encoding, such as {option('encoding', 'cp1252')}, or save it as UTF-8."
        return _assemble(split_text(to_utf8(raw, options.encoding, remedy), options), options)
    except InputError as error:
        name = os.fspath(path) if isinstance(path, str | os.PathLike) else "The table"
        raise InputError(f"{name}: {error}") from error.__cause__


def _read_parquet(raw: bytes, options: Options) -> Located:
    if replace(options, curves=None) != Options():
        raise InputError("a Parquet file records its own layout. Give no option but curves=.")
    try:
        table = pd.read_parquet(io.BytesIO(raw))
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError("the Parquet file is damaged or cut short. Copy it again.") from error
    if table.empty:
        raise InputError("the table is empty. Check the export that made it.")
    names = [clean(str(name)) for name in table.columns]
    return Located(table.set_axis(standard_names(names, options.curves, "."), axis=1))


def _assemble(cells: Cells, options: Options) -> Located:
    corner, cells = clean(cells.names[0]) if cells.names else "", tidy(cells, options.transpose)
    for name in options.text_columns:
        if name not in cells.names:
            raise unknown("column", name, cells.names, "text_columns")
    columns, decimal = convert(cells, options)
    if (count := rows_before_totals(cells, columns)) < len(cells.places):
        cells = cells.take(np.arange(count))
        columns, decimal = convert(cells, options)
    written = [name or f"Unnamed: {position}" for position, name in enumerate(cells.names)]
    names = standard_names(written, options.curves, decimal or ("." if cells.sep == "," else None))
    for members in curve_columns(names).values():
        if len(members) >= LEAST_GRID_POINTS:
            _check_curve([position for position, _ in members], columns, cells, options)

    index: pd.Index = pd.RangeIndex(count)
    if not cells.names[0] and len(names) > 1:
        labels = pd.Index(columns[0])
        if labels.is_unique and not labels.hasnans and labels.dtype.kind != "f":
            # Row names that only count the rows say nothing.
            index = index if labels.equals(index) or labels.equals(index + 1) else labels
            names, columns = names[1:], columns[1:]
    table, grids = _frame(names, columns, index), unit_labels(written)
    if options.transpose and corner not in cells.names and is_axis(corner):
        grids[BARE] = corner
    if grids:
        table.attrs["grids"] = grids
    return Located(table, cells.places, cells.unit)


def _check_curve(positions: list[int], columns: list[Any], cells: Cells, options: Options) -> None:
    """Report a stray word now, while its line is known."""
    texts = [j for j in positions if columns[j].dtype.kind not in "fib"]
    for j in texts:
        values = pd.Series(columns[j]).dropna().astype(str)
        if cells.names[j] in options.text_columns:
            continue
        words = values[[parse_number(value, ".") is None or "," in value for value in values]]
        words = words[~words.str.lower().isin(MISSING)]
        if len(words) and (2 * len(texts) <= len(positions) or 2 * len(words) < len(values)):
            row, word = words.index[0], words.iloc[0]
            raise InputError(
                f"the column {cells.names[j]!r} must hold numbers, all written in one way, but "
                f"has {word[:40]!r} in row {row} ({cells.unit} {cells.places[row]} of the file). "
                f"Correct it, or give {option('na_values', word[:40])} if it marks a gap."
            )
        if 2 * len(texts) <= len(positions):
            columns[j] = pd.to_numeric(pd.Series(columns[j]), errors="coerce").to_numpy(float)


def _frame(names: list[str], columns: list[Any], index: pd.Index) -> pd.DataFrame:
    """Floats go in as one block, which is much quicker than thousands of columns."""
    floats: dict[str, Array] = {}
    others: dict[str, Any] = {}
    for name, column in zip(names, columns, strict=True):
        (floats if column.dtype.kind == "f" else others)[name] = column
    block = np.array(list(floats.values())).reshape(len(floats), len(index)).T
    parts = [pd.DataFrame(others), pd.DataFrame(block, columns=list(floats), copy=False)]
    return pd.concat(parts, axis=1)[names].set_axis(index)
