"""Which row is the header, among titles above it, units below it and totals at the end."""

import re
from collections import Counter
from itertools import pairwise
from typing import TypeAlias

from bayes_sofr.data.spellings import MISSING, is_number, rough_number
from bayes_sofr.errors import InputError
from bayes_sofr.io.options import Options, option

# A row's line in the file, and its cells.
Record: TypeAlias = tuple[int, list[str]]

_UNIT = re.compile(
    r"[(\[].*[)\]]|[%‰°].{0,5}|(wt|vol)\.? ?%|[a-zµμ]{1,4}/[\w²³ ]{1,5}|[nµμmck]?[mglsv]|a\.?u\.?"
    r"|abs|od|pp[mb]|cm\^?-1|min|h|k|days?|years?|units?",
    re.IGNORECASE,
)
_NUMERIC_TYPE = re.compile(
    r"u?int(eger)?\d*|float\d*|double|real|num(eric|ber)?|decimal|c(ontinuous)?|d(iscrete)?"
    r"|s(tr(ing)?)?|t(ime)?|unicode|bool(ean)?|<(dbl|int|num)>",
    re.IGNORECASE,
)
_ROLE = re.compile(r"(class|meta|ignore|weight|[cmiw])?( ?[^\s=]++=\S*+)*", re.IGNORECASE)
# Enough to tell names from numbers.
_COLUMNS_SEEN = 200


def extent(row: list[str]) -> int:
    """The length of a row without its empty cells at the end."""
    length = len(row)
    while length and not row[length - 1].strip():
        length -= 1
    return length


def find_header(records: list[Record], options: Options) -> Record:
    """The first row that spans the table, unless it is a title with a better header below."""
    records = [record for record in records if extent(record[1])]
    if not records:
        where = " below the skipped lines" * bool(options.skiprows)
        raise InputError(f"the file is empty{where}. Check the export that made it.")
    if options.skiprows is not None:
        return records[0]
    counts = Counter(extent(row) for _, row in records)
    width = max(counts, key=lambda length: counts[length] * length**2)
    typical = [row for _, row in records if extent(row) == width][-9:]
    fullest = max(map(_filled, typical))
    spanning = (r for r in records if len(r[1]) >= width - 1 and 2 * _filled(r[1]) > fullest)
    numeric = numeric_positions(typical)
    if not typical[-1][0].rstrip().endswith(":"):
        # A line such as "Coefficients:,1,2,3" describes the instrument, however wide it is.
        wide = list(spanning)
        spanning = (r for r in [r for r in wide if not _is_setting(r[1])] or wide)
    header = chosen = next(spanning)
    for record in spanning:
        if _is_header(record[1], numeric):
            if _is_title(header, record):
                chosen = record
            header = record
        elif 2 * sum(map(is_number, _at(record[1], numeric))) > len(numeric):
            break
        else:
            header = record
    if not options.transpose and _is_data(chosen[1], typical[-1], numeric):
        above = [(line, row) for line, row in records if line < chosen[0]][-1:]
        if above and (extent(above[0][1]) > 1 or above[0][0] == 1 == chosen[0] - 1):
            return above[0]
        # Numbers that repeat cannot be names.
        may_be_header = len(set(chosen[1])) == len(chosen[1])
        raise InputError(
            f"line {chosen[0]} holds numbers where the column names should be. Add a header"
            + f", or give {option('skiprows', chosen[0] - 1)} if that line is the header"
            * may_be_header
            + "."
        )
    return chosen


def last_description(records: list[Record], header: int) -> int:
    """The last line of the header. Below the names, some programs give each column's type, and
    then its role."""
    below = [record for record in records if record[0] > header and extent(record[1])][:8]
    if len(below) < 2:
        return header
    (line, types), (next_line, roles) = below[:2]
    numeric = numeric_positions([row for _, row in below[2:] or below[1:]])
    named = [cell.strip() for cell in _at(types, numeric)]
    if len(named) < 2 or not all(map(_NUMERIC_TYPE.fullmatch, named)):
        return header
    return next_line if all(_ROLE.fullmatch(cell.strip()) for cell in roles) else line


def numeric_positions(rows: list[list[str]]) -> list[int]:
    columns = zip(*(row[:_COLUMNS_SEEN] for row in rows), strict=False)
    return [j for j, cells in enumerate(columns) if 2 * sum(map(is_number, cells)) >= len(cells)]


def is_units(row: list[str], numeric: list[int]) -> bool:
    cells = [cell.strip() for cell in _at(row, numeric)]
    named = [cell for cell in cells if cell not in ("", "-")]
    if not named:
        return "-" in cells and all(cell.strip() in ("", "-") for cell in row)
    return all(map(_UNIT.fullmatch, named)) and (len(cells) > 1 or named[0][0] in "([%")


def are_words(row: list[str], numeric: list[int]) -> bool:
    return bool(numeric) and all(map(_is_word, _at(row, numeric)))


def _at(row: list[str], positions: list[int]) -> list[str]:
    return [row[j] if j < len(row) else "" for j in positions]


def _filled(row: list[str]) -> int:
    return sum(map(bool, map(str.strip, row)))


def _is_word(cell: str) -> bool:
    return cell.strip().lower() not in MISSING and not is_number(cell)


def _numbers(cells: list[str]) -> list[float]:
    return [value for value in map(rough_number, cells) if value is not None]


def _is_grid(values: list[float]) -> bool:
    directions = {(after > before) - (after < before) for before, after in pairwise(values)}
    return len(values) >= 4 and directions in ({1}, {-1})


def _is_header(row: list[str], numeric: list[int]) -> bool:
    names = [cell for cell in row if cell.strip()]
    if len(set(names)) < len(names):
        return False
    if is_units(row, numeric) and not all(name.strip().isalpha() for name in names):
        return False
    cells = _at(row, numeric)
    named = [j for j in numeric if j or row[0].strip()]
    return are_words(row, named) or (any(map(_is_word, cells)) and _is_grid(_numbers(cells)))


def _is_setting(row: list[str]) -> bool:
    values = [cell for cell in row[1:_COLUMNS_SEEN] if cell.strip()]
    is_numeric = bool(values) and all(map(is_number, values))
    return row[0].rstrip().endswith(":") and is_numeric and not _is_grid(_numbers(values))


def _is_title(upper: Record, lower: Record) -> bool:
    (line, row), (next_line, next_row) = upper, lower
    names = [cell.strip() for cell in row if cell.strip()]
    return (
        next_line > line + 1
        or len(names) < _filled(next_row) - (not row[0].strip() and len(row) == len(next_row))
        or len(row) != len(next_row)
        or len(set(names)) < len(names)
        or names[0].startswith("#")
        or names[0].endswith(":")
    )


def _is_data(header: list[str], row: list[str], numeric: list[int]) -> bool:
    """Numbers in every numeric column, which are neither a grid nor unlike those below."""
    cells = _at(header, numeric)
    values, below = _numbers(cells), _numbers(_at(row, numeric))
    if not values or not below or any(map(_is_word, cells)) or _is_grid(values):
        return False
    reach = 10 * max(map(abs, below))
    return len(values) < 4 or 2 * sum(abs(value) <= reach for value in values) > len(values)
