"""CSV that a spreadsheet opens as data, never as formulas."""

import csv
from typing import Any

import pandas as pd

_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


def to_csv(table: pd.DataFrame) -> str:
    safe = table.apply(lambda column: column if column.dtype.kind in "fiub" else column.map(_inert))
    safe.columns = pd.Index([_inert(name) for name in table.columns])
    text = safe.to_csv(index=False, lineterminator="\n")
    # Where spreadsheets split at semicolons or tabs, only quotes keep a cell whole.
    if ";" in text or "\t" in text:
        text = safe.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    return text.removesuffix("\n")


def _inert(cell: Any) -> Any:
    """A leading apostrophe marks a cell as text."""
    if isinstance(cell, str) and (
        cell.lstrip().startswith(_FORMULA_STARTS) or cell.startswith(("\t", "\r", "\n"))
    ):
        return f"'{cell}"
    return cell
