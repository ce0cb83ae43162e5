"""From the cells of a text file, a workbook or a Parquet file to a table."""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import unconverted, warn
from bayes_sofr.data.dates import index_times
from bayes_sofr.data.headers import BARE, LEAST_GRID_POINTS, curve_columns, unit_labels
from bayes_sofr.data.spellings import MISSING, clean, parse_number
from bayes_sofr.errors import InputError, InputWarning, unknown
from bayes_sofr.io.cells import Cells
from bayes_sofr.io.columns import convert
from bayes_sofr.io.naming import standard_names
from bayes_sofr.io.options import Options, option
from bayes_sofr.io.tidying import is_axis, on_its_side, rows_before_totals, tidy, without_counter


@dataclass(frozen=True)
class Located:
    """A table, and where in its file each row stands."""

    table: pd.DataFrame
    places: Array | None = None
    unit: str = "line"
    is_spectra: bool = False

    def labelled_by_place(self) -> pd.DataFrame:
        """With labels such as "5 (line 7)", so that a message about a row leads to the file.
        Dates stay as they are, since lags follow them."""
        if self.places is None or index_times(self.table.index) is not None:
            return self.table
        unit = {"row": "sheet row ", "file": ""}.get(self.unit, f"{self.unit} ")
        pairs = zip(self.table.index, self.places, strict=True)
        return self.table.set_axis([f"{label} ({unit}{place})" for label, place in pairs])


def read_parquet(raw: bytes, options: Options) -> Located:
    if set(options.given) - {"curves"}:
        raise InputError("a Parquet file records its own layout. Give no option but curves=.")
    try:
        table = pd.read_parquet(io.BytesIO(raw))
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError("the Parquet file is damaged or cut short. Copy it again.") from error
    if table.empty:
        raise InputError("the table is empty. Check the export that made it.")
    return Located(renamed(table, options))


def renamed(table: pd.DataFrame, options: Options) -> pd.DataFrame:
    names = [clean(str(name)) for name in table.columns]
    return table.set_axis(standard_names(names, options.curves, "."), axis=1)


def assemble(cells: Cells, options: Options) -> Located:
    cells = without_counter(cells) if options.transpose else cells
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

    if not options.transpose and (doubt := on_its_side(names, columns)):
        warn(unconverted(doubt, InputWarning))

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
