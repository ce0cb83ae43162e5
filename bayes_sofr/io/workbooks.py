"""Reading the cells of an Excel workbook."""

import io
import statistics
import warnings
import zipfile
from dataclasses import replace
from itertools import chain, zip_longest
from typing import TypeAlias

from bayes_sofr.base.messages import compose
from bayes_sofr.data.spellings import ascii_number, is_number, number_text, parse_number
from bayes_sofr.errors import InputError, listing, unknown_name_error
from bayes_sofr.io.cells import Cells, cells_from_rows
from bayes_sofr.io.header_row import FileRow, find_header, last_header_line
from bayes_sofr.io.options import ReadingOptions, option

# A sheet's rows. A cell is a number, text, a date or None.
Sheet: TypeAlias = list[tuple[object, ...]]

_ROWS_INSPECTED = 1000
# One stored number may be only the column's header.
_MIN_STORED_NUMBERS = 2
_MAX_SIZE_RATIO = 20


def split_workbook(raw: bytes, options: ReadingOptions) -> tuple[Cells, ReadingOptions]:
    """Return one sheet's cells as text, and the options with the decimal mark if it is known.

    Numbers become text again, so that a sheet is read by the same rules as a CSV file.
    """
    sheet = _choose_sheet(_read_sheets(raw, options.sheet), options.sheet)
    if not options.decimal and _implies_decimal_point(sheet):
        options = replace(options, decimal=".")
    elif not options.decimal:
        sheet = list(zip(*map(_with_typed_commas_read, zip_longest(*sheet)), strict=True))
    width = max(map(len, sheet), default=0)
    rows = []
    for line, values in enumerate(sheet, start=1):
        texts = [_cell_text(value, options.decimal) for value in values]
        rows.append(FileRow(line, texts + [""] * (width - len(texts))))
    rows = rows[options.skiprows :]
    header = find_header(rows[:_ROWS_INSPECTED], options)
    header_end = last_header_line(rows[:_ROWS_INSPECTED], header.line)
    data_rows = (row for row in rows if row.line > header_end)
    return cells_from_rows(header.cells, data_rows, "row"), options


def _implies_decimal_point(sheet: Sheet) -> bool:
    """Return whether the sheet stores floats, and has no number typed as text with a comma."""
    if not any(isinstance(cell, float) for cell in chain.from_iterable(sheet)):
        return False
    texts = (cell for cell in chain.from_iterable(sheet) if isinstance(cell, str))
    return not any("," in text and is_number(text) for text in texts)


def _with_typed_commas_read(column: tuple[object, ...]) -> tuple[object, ...]:
    """Return a column of stored numbers with those typed among them, such as "0,5", as floats.

    The size of the stored numbers tells whether a typed 1,234 is about one or about a thousand.
    """
    typed = [cell for cell in column if isinstance(cell, str) and "," in cell and is_number(cell)]
    sizes = [abs(cell) for cell in column if isinstance(cell, int | float) and cell]
    if not typed or len(sizes) < _MIN_STORED_NUMBERS:
        return column
    usual_size = statistics.median(sizes)
    numbers: dict[object, float] = {}
    for cell in typed:
        readings = [parse_number(ascii_number(cell), mark) for mark in ".,"]
        possible = [value for value in readings if value is not None]
        if len(possible) == 1:
            numbers[cell] = possible[0]
        for value in possible:
            if usual_size / _MAX_SIZE_RATIO < abs(value) < usual_size * _MAX_SIZE_RATIO:
                numbers[cell] = value
    return tuple(numbers.get(cell, cell) for cell in column)


def _cell_text(cell: object, decimal: str | None) -> str:
    """Return a cell as text, writing a float with this decimal mark, or a point if it is None."""
    if not isinstance(cell, float):
        return "" if cell is None else str(cell)
    text = number_text(cell)
    if decimal:
        return text.replace(".", decimal)
    # A stored 1.234 is certain, and a fourth decimal keeps it from being read as thousands.
    has_three_decimals = text[-4:-3] == "." and "e" not in text
    return text + "0" if has_three_decimals else text


def _read_sheets(raw: bytes, wanted: str | None) -> dict[str, Sheet]:
    """Return the sheets by title, with rows only for `wanted`, or else for all visible sheets."""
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


def _choose_sheet(sheets: dict[str, Sheet], wanted: str | None) -> Sheet:
    """Return the wanted sheet, or else the one with a table of numbers. Raise if several have one.

    If no sheet has such a table, return the longest.
    """
    if wanted is not None:
        if wanted not in sheets:
            raise unknown_name_error("sheet", wanted, sheets)
        return sheets[wanted]
    titles = [title for title, sheet in sheets.items() if _holds_table(sheet)]
    if len(titles) > 1:
        raise InputError(
            f"the sheets {listing(map(repr, titles))} all hold tables. "
            + compose("Choose one, such as {}.", option("sheet", titles[0]))
        )
    return sheets[titles[0]] if titles else max(sheets.values(), key=len, default=[])


def _holds_table(sheet: Sheet) -> bool:
    """Return whether some row near the top of the sheet has more than one number."""
    for row in sheet[:_ROWS_INSPECTED]:
        if sum(is_number(str(cell)) for cell in row[:50]) > 1:
            return True
    return False
