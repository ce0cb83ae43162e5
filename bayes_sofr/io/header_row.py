"""Finding a table's header among the title lines above it and the rows of types below it.

Throughout, `numeric` is the list of positions of the columns that hold numbers.
"""

import re
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from bayes_sofr.base.messages import compose
from bayes_sofr.data.spellings import MISSING, is_number, rough_number
from bayes_sofr.errors import InputError
from bayes_sofr.io.instruments.quantities import is_percentage, quantity_of
from bayes_sofr.io.options import ReadingOptions, option

_UNIT = re.compile(
    r"[(\[].*[)\]]|[%‰°].{0,5}|(wt|vol)\.? ?%|[a-zµμ]{1,4}/[\w²³ ]{1,5}|[nµμmck]?[mglsv]|a\.?u\.?"
    r"|abs|od|pp[mb]|cm\^?-1|min|h|k|days?|years?|units?",
    re.IGNORECASE,
)
_TYPE_NAME = re.compile(
    r"u?int(eger)?\d*|float\d*|double|real|num(eric|ber)?|decimal|c(ontinuous)?|d(iscrete)?"
    r"|s(tr(ing)?)?|t(ime)?|unicode|bool(ean)?|<(dbl|int|num)>",
    re.IGNORECASE,
)
_ROLE_NAME = re.compile(r"(class|meta|ignore|weight|[cmiw])?( ?[^\s=]++=\S*+)*", re.IGNORECASE)
# Enough to tell names from numbers.
COLUMNS_INSPECTED = 200


class FileRow(NamedTuple):
    """The cells of one row, and the line of the file on which it starts, counted from 1."""

    line: int
    cells: list[str]


def used_width(cells: list[str]) -> int:
    """Return the length of a row without the empty cells at its end."""
    length = len(cells)
    while length and not cells[length - 1].strip():
        length -= 1
    return length


def find_header(rows: list[FileRow], options: ReadingOptions) -> FileRow:
    """Return the row that holds the column names, or raise if the file has none.

    With `skiprows` that is the first row given. Otherwise it is the first row that spans the
    table, unless that is a title with a better header below it.
    """
    rows = [row for row in rows if used_width(row.cells)]
    if not rows:
        where = " below the skipped lines" if options.skiprows else ""
        raise InputError(f"the file is empty{where}. Check the export that made it.")
    if options.skiprows is not None:
        return rows[0]
    counts = Counter(used_width(row.cells) for row in rows)
    width = max(counts, key=lambda length: counts[length] * length**2)
    data_rows = [row.cells for row in rows if used_width(row.cells) == width][-9:]
    numeric = numeric_positions(data_rows)
    header = _first_row_after_titles(_rows_spanning_table(rows, width, data_rows), numeric)
    if options.transpose:
        return _with_names_of_groups(header, rows)
    if not _looks_like_data(header.cells, data_rows[-1], numeric):
        return header
    return _header_above(header, rows)


def _rows_spanning_table(
    rows: list[FileRow], width: int, data_rows: list[list[str]]
) -> list[FileRow]:
    """Return the rows that are about `width` cells wide and over half as full as `data_rows`."""
    fullest = max(map(_count_filled, data_rows))
    spanning = [
        row
        for row in rows
        if len(row.cells) >= width - 1 and 2 * _count_filled(row.cells) > fullest
    ]
    if data_rows[-1][0].rstrip().endswith(":"):
        return spanning
    # A line such as "Coefficients:,1,2,3" describes the instrument, however wide it is.
    return [row for row in spanning if not _is_instrument_setting(row.cells)] or spanning


def _first_row_after_titles(rows: list[FileRow], numeric: list[int]) -> FileRow:
    """Return the last header-like row that follows a title, or the first row if none does.

    The search ends at the first row of numbers.
    """
    remaining = iter(rows)
    header = previous = next(remaining)
    for row in remaining:
        if _looks_like_header(row.cells, numeric):
            if _is_title_above(previous, row):
                header = row
        elif 2 * sum(map(is_number, _cells_at(row.cells, numeric))) > len(numeric):
            break
        previous = row
    return header


def _with_names_of_groups(header: FileRow, rows: list[FileRow]) -> FileRow:
    """Return the header with the samples' names, if the row above names groups of columns.

    Some programs write "a,,b," above "nm,Abs,nm,Abs", or straight above the numbers.
    """
    above = [row for row in rows if row.line < header.line]
    if not above:
        return header
    cells = [cell.strip() for cell in header.cells[: used_width(header.cells)]]
    named = [j for j, cell in enumerate(above[-1].cells) if cell.strip()]
    size, leftover = divmod(len(cells), len(named))
    if len(named) < 2 or size < 2 or leftover or named != list(range(named[0], len(cells), size)):
        return header
    is_data = all(map(is_number, cells[::size]))
    if not is_data and len(set(cells[::size])) > 1:
        return header
    labels = [""] * len(cells) if is_data else cells
    kinds = {
        (quantity_of(label), is_percentage(label)) for j, label in enumerate(labels) if j % size
    }
    names = []
    for j, label in enumerate(labels):
        sample = above[-1].cells[named[j // size]].strip()
        if j % size == 0:
            names.append(label)
        elif size == 2 and len(kinds) == 1:
            names.append(sample)
        else:
            channel = label if len(label) > 1 else quantity_of(label) or label
            names.append(f"{sample} {channel}".strip())
    if is_data:
        # A title such as "Scans,,32," has this shape too, but no grid recurs below it.
        points = _numbers_among(cells[::size])
        if not points or max(points) - min(points) > 0.01 * abs(points[0]):
            return header
    line = above[-1].line if is_data else header.line
    return FileRow(line, names + header.cells[len(cells) :])


def _header_above(first_data_row: FileRow, rows: list[FileRow]) -> FileRow:
    """Return the row just above the data if it can be the header, and otherwise raise."""
    line, cells = first_data_row
    above = [row for row in rows if row.line < line]
    if above and (used_width(above[-1].cells) > 1 or (above[-1].line, line) == (1, 2)):
        return above[-1]
    remedy = "Add a header."
    if len(set(cells)) == len(cells):  # numbers that repeat cannot be names
        skip = option("skiprows", line - 1)
        remedy = compose("Add a header, or give {} if that line is the header.", skip)
    raise InputError(f"line {line} holds numbers where the column names should be. " + remedy)


def last_header_line(rows: list[FileRow], names_line: int) -> int:
    """Return the last line before the data, given the line on which the column names end.

    Below the names, some programs give each column's type, and then its role.
    """
    below = [row for row in rows if row.line > names_line and used_width(row.cells)][:8]
    if len(below) < 2:
        return names_line
    types, roles = below[:2]
    numeric = numeric_positions([row.cells for row in below[2:] or below[1:]])
    type_names = [cell.strip() for cell in _cells_at(types.cells, numeric)]
    if len(type_names) < 2 or not all(map(_TYPE_NAME.fullmatch, type_names)):
        return names_line
    has_roles = all(_ROLE_NAME.fullmatch(cell.strip()) for cell in roles.cells)
    return roles.line if has_roles else types.line


def numeric_positions(rows: list[list[str]]) -> list[int]:
    """Return the positions of the leading columns in which at least half the cells are numbers."""
    columns = zip(*(row[:COLUMNS_INSPECTED] for row in rows), strict=False)
    return [j for j, cells in enumerate(columns) if 2 * sum(map(is_number, cells)) >= len(cells)]


def is_row_of_units(row: list[str], numeric: list[int]) -> bool:
    """Return whether the row gives units, such as "mg/kg" or "[AU]", in the numeric columns."""
    cells = [cell.strip() for cell in _cells_at(row, numeric)]
    units = [cell for cell in cells if cell not in ("", "-")]
    if not units:
        return "-" in cells and all(cell.strip() in ("", "-") for cell in row)
    return all(map(_UNIT.fullmatch, units)) and (len(cells) > 1 or units[0][0] in "([%")


def has_words_at(row: list[str], positions: list[int]) -> bool:
    """Return whether there are any `positions`, and the row has a word at each of them."""
    return bool(positions) and all(map(_is_word, _cells_at(row, positions)))


def _cells_at(row: list[str], positions: list[int]) -> list[str]:
    """Return the row's cells at these positions, with "" for any beyond its end."""
    return [row[j] if j < len(row) else "" for j in positions]


def _count_filled(row: list[str]) -> int:
    """Return the number of cells that are not blank."""
    return sum(map(bool, map(str.strip, row)))


def _is_word(cell: str) -> bool:
    """Return whether the cell is neither a number nor a missing value."""
    return cell.strip().lower() not in MISSING and not is_number(cell)


def _numbers_among(cells: list[str]) -> list[float]:
    """Return the values of the cells that are numbers, skipping the others."""
    return [value for value in map(rough_number, cells) if value is not None]


def _looks_like_grid(values: list[float]) -> bool:
    """Return whether there are at least four values, in strictly rising or falling order."""
    directions = {(after > before) - (after < before) for before, after in pairwise(values)}
    return len(values) >= 4 and directions in ({1}, {-1})


def _looks_like_header(row: list[str], numeric: list[int]) -> bool:
    """Return whether the cells are distinct, and name the numeric columns by words or a grid."""
    names = [cell for cell in row if cell.strip()]
    if len(set(names)) < len(names):
        return False
    if is_row_of_units(row, numeric) and not all(name.strip().isalpha() for name in names):
        return False
    # A first column of row numbers may have no name.
    if has_words_at(row, [j for j in numeric if j > 0 or row[0].strip()]):
        return True
    cells = _cells_at(row, numeric)
    return any(map(_is_word, cells)) and _looks_like_grid(_numbers_among(cells))


def _is_instrument_setting(row: list[str]) -> bool:
    """Return whether the row is a label that ends in a colon, then numbers that are no grid."""
    if not row[0].rstrip().endswith(":"):
        return False
    values = [cell for cell in row[1:COLUMNS_INSPECTED] if cell.strip()]
    is_numeric = bool(values) and all(map(is_number, values))
    return is_numeric and not _looks_like_grid(_numbers_among(values))


def _is_title_above(upper: FileRow, lower: FileRow) -> bool:
    """Return whether `upper` is a title or comment, given that `lower` could be the header."""
    if lower.line > upper.line + 1 or len(upper.cells) != len(lower.cells):
        return True
    names = [cell.strip() for cell in upper.cells if cell.strip()]
    has_blank_corner = not upper.cells[0].strip()
    return (
        len(names) < _count_filled(lower.cells) - has_blank_corner
        or len(set(names)) < len(names)
        or names[0].startswith("#")
        or names[0].endswith(":")
    )


def _looks_like_data(candidate: list[str], data_row: list[str], numeric: list[int]) -> bool:
    """Return whether a supposed header is really a row of data.

    It is if its numeric columns hold numbers that form no grid, and that are of about the size
    of those in `data_row`.
    """
    cells = _cells_at(candidate, numeric)
    values = _numbers_among(cells)
    data_values = _numbers_among(_cells_at(data_row, numeric))
    if not values or not data_values or any(map(_is_word, cells)) or _looks_like_grid(values):
        return False
    bound = 10 * max(map(abs, data_values))
    return len(values) < 4 or 2 * sum(abs(value) <= bound for value in values) > len(values)
