"""CSV that a spreadsheet opens as data, never as formulas."""

import csv

import pandas as pd

_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


def to_csv(table: pd.DataFrame) -> str:
    """Return a table as CSV without its index, with text escaped so that none runs as a formula."""
    safe = table.apply(_escape_column)
    safe.columns = pd.Index([_escape_formula(name) for name in table.columns])
    text = safe.to_csv(index=False, lineterminator="\n")
    # Where spreadsheets split at semicolons or tabs, only quotes keep a cell whole.
    if ";" in text or "\t" in text:
        text = safe.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    return text.removesuffix("\n")


def _escape_column(column: pd.Series) -> pd.Series:
    """Return a column with any text that would run as a formula escaped."""
    return column if column.dtype.kind in "fiub" else column.map(_escape_formula)


def _escape_formula(cell: object) -> object:
    """Return a cell, after an apostrophe if a spreadsheet could take it for a formula."""
    if not isinstance(cell, str):
        return cell
    if cell.lstrip().startswith(_FORMULA_STARTS) or cell.startswith(("\t", "\r", "\n")):
        return f"'{cell}"
    return cell
