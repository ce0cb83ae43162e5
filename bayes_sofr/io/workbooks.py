"""The cells of an Excel workbook."""

import io
import warnings
import zipfile
from dataclasses import replace
from typing import Any

from bayes_sofr.data.spellings import is_number, spell
from bayes_sofr.errors import InputError, listing, unknown
from bayes_sofr.io.cells import Cells, from_records
from bayes_sofr.io.options import Options, option
from bayes_sofr.io.titles import find_header, last_description


def split_workbook(raw: bytes, options: Options) -> tuple[Cells, Options]:
    """Numbers become text again, so that a sheet is read by the same rules as a CSV file."""
    rows = _choose(_sheets(raw, options.sheet), options.sheet)
    if any(isinstance(cell, float) for row in rows for cell in row):
        texts = (cell for row in rows for cell in row if isinstance(cell, str))
        if options.decimal or not any("," in cell and is_number(cell) for cell in texts):
            options = replace(options, decimal=options.decimal or ".")
    mark = options.decimal or "."
    width = max(map(len, rows), default=0)
    records = [
        (line, [_text(cell, mark, not options.decimal) for cell in row] + [""] * (width - len(row)))
        for line, row in enumerate(rows, start=1)
    ][options.skiprows :]
    line, names = find_header(records[:1000], options)
    line = last_description(records[:1000], line)
    return from_records(names, (record for record in records if record[0] > line), "row"), options


def _text(cell: Any, mark: str, in_doubt: bool) -> str:
    if not isinstance(cell, float):
        return "" if cell is None else str(cell)
    text = spell(cell)
    # A stored 1.234 is certain, and a fourth decimal keeps it so.
    return (text + "0" * (in_doubt and text[-4:-3] == "." and "e" not in text)).replace(".", mark)


def _sheets(raw: bytes, wanted: str | None) -> dict[str, list[tuple[Any, ...]]]:
    import openpyxl

    sheets = {}
    try:
        with warnings.catch_warnings():
            # These concern styles and extensions that would be lost in saving, which we never do.
            warnings.filterwarnings(
                "ignore", ".*(default style|will be removed)", module="openpyxl"
            )
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs record a wrong size
                is_read = sheet.title == wanted or (not wanted and sheet.sheet_state == "visible")
                sheets[sheet.title] = list(sheet.values) if is_read else []
    except (zipfile.BadZipFile, LookupError, OSError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(
            "this is not an Excel workbook, or it is damaged. Save the table as .xlsx or CSV."
        ) from error
    return sheets


def _choose(sheets: dict[str, list[tuple[Any, ...]]], wanted: str | None) -> list[tuple[Any, ...]]:
    if wanted is not None:
        if wanted not in sheets:
            raise unknown("sheet", wanted, sheets)
        return sheets[wanted]
    tables = [
        name
        for name, rows in sheets.items()
        if any(sum(is_number(str(cell)) for cell in row[:50]) > 1 for row in rows[:1000])
    ]
    if len(tables) > 1:
        raise InputError(
            f"the sheets {listing(map(repr, tables))} all hold tables. Choose one, such as "
            f"{option('sheet', tables[0])}."
        )
    return sheets[tables[0]] if tables else max(sheets.values(), key=len, default=[])
