"""Converting columns of cells to numbers or text, with the decimal mark that the file shows."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api.extensions import ExtensionArray

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import compose
from bayes_sofr.data.spellings import (
    AMBIGUOUS_NUMBER,
    MISSING,
    MISSING_TEXT,
    ascii_number,
    clean_text,
    number_text,
    parse_number,
)
from bayes_sofr.errors import InputError
from bayes_sofr.io.cells import Cells
from bayes_sofr.io.id_cells import MAX_ID_POSITION, holds_number_like_ids, names_ids
from bayes_sofr.io.options import ReadingOptions, option

# Numbers and booleans are NumPy arrays. Text is in pandas' default array for strings.
ColumnValues: TypeAlias = Array | ExtensionArray

_AMBIGUOUS_NUMBER = re.compile(AMBIGUOUS_NUMBER)
_NUMBER_CHARACTERS = b"0123456789-+.,eE"
_COMMON_MISSING = pa.array(["", "NA", "NaN", "nan", "N/A", "#N/A"])
_COMMA_TO_POINT = bytes.maketrans(b",", b".")
_CAST = pc.get_function("cast")
_TO_FLOAT = pc.CastOptions(pa.float64())
_BOOLEANS = {
    **dict.fromkeys(["TRUE", "True", "true"], True),
    **dict.fromkeys(["FALSE", "False", "false"], False),
}


@dataclass
class _ColumnScan:
    """What one column shows by itself, before the rest of the file is consulted.

    Attributes
    ----------
    decimal_marks
        The marks that some cell proves to be decimal, as 0,5 does and 1,234 does not.
    missing_spellings
        The cells that would mean a missing value among numbers.
    values
        The numbers, if they have only one reading. The fields below are then unused.
    levels, codes
        The distinct cells, and each row's position among them.
    ambiguous_cell
        The first cell, such as 1,234, whose value depends on the decimal mark.
    is_numeric
        Whether the column holds mainly numbers, and not words or ids such as 007.
    """

    decimal_marks: set[str] = field(default_factory=set)
    missing_spellings: set[str] = field(default_factory=set)
    values: Array | None = None
    levels: list[str] = field(default_factory=list)
    codes: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    ambiguous_cell: str | None = None
    is_numeric: bool = True

    def first_row_with(self, level: str) -> int:
        """Return the position of the first row whose cell is `level`."""
        return int(np.argmax(self.codes == self.levels.index(level)))


def convert_columns(cells: Cells, options: ReadingOptions) -> tuple[list[ColumnValues], str | None]:
    """Return each column as numbers, booleans or text, and the file's decimal mark if known."""
    scans: list[_ColumnScan | None] = []
    file_marks: set[str] = set()
    file_missing: set[str] = set()
    marks_in_ids: set[str] = set()
    for position, (name, column) in enumerate(zip(cells.names, cells.columns, strict=True)):
        if name in options.text_columns:
            scans.append(None)
            continue
        is_leading = position < MAX_ID_POSITION
        if is_leading and holds_number_like_ids(name, column):
            found = replace(_scan_distinct_cells(column, options), is_numeric=False)
        else:
            found = _scan_plain_numbers(column) or _scan_distinct_cells(column, options)
        scans.append(found)
        if found.is_numeric:
            marks = marks_in_ids if is_leading and names_ids(name) else file_marks
            marks.update(found.decimal_marks)
            file_missing |= found.missing_spellings
    parsed = (parse_number(text.replace(",", "."), ".") for text in options.na_values)
    missing_codes = [code for code in parsed if code is not None]

    converted = []
    for name, column, scan in zip(cells.names, cells.columns, scans, strict=True):
        if scan is None:
            values = _text_array([clean_text(cell or "") or None for cell in column.to_pylist()])
        elif not scan.is_numeric:
            values = _convert_text(scan, name, cells, file_missing, options)
        elif scan.values is None:
            # The point in an id such as 3.1 is no proof that 1,234 is over a thousand.
            marks = file_marks or marks_in_ids.intersection(scan.ambiguous_cell or "")
            mark = _decimal_mark_of(scan, name, cells, marks, options)
            values = _convert_numbers(scan, mark, options.na_values)
        else:
            values = scan.values
        converted.append(_with_nan_for(missing_codes, values))
    file_marks = file_marks or marks_in_ids
    sole_mark = next(iter(file_marks)) if len(file_marks) == 1 else None
    return converted, options.decimal or sole_mark


def _with_nan_for(missing_codes: list[float], values: ColumnValues) -> ColumnValues:
    """Return a numeric column with NaN in place of codes such as -999, and any other unchanged."""
    if not missing_codes or values.dtype.kind not in "if":
        return values
    numbers = np.asarray(values)
    is_missing = np.isin(numbers, missing_codes)
    return np.where(is_missing, np.nan, numbers) if is_missing.any() else values


def _offsets_and_bytes(column: pa.Array) -> tuple[Array, bytes]:
    """Return an Arrow string column's n + 1 cell boundaries, and all its cells' bytes joined."""
    _, offset_buffer, data = column.buffers()
    offsets = np.frombuffer(offset_buffer, np.int32, len(column) + 1, 4 * column.offset)
    return offsets, data.slice(0, offsets[-1]).to_pybytes() if data else b""


def _scan_plain_numbers(column: pa.Array) -> _ColumnScan | None:
    """Parse a column of unambiguous numbers without a Python loop. Return None for any other."""
    missing = {""} if column.null_count else set()
    offsets, data = _offsets_and_bytes(column)
    other_characters = data.translate(None, _NUMBER_CHARACTERS)
    if other_characters:
        if b" " in other_characters:
            column = pc.ascii_trim_whitespace(column)
        if other_characters.strip(b" ") or not pc.min(pc.binary_length(column)).as_py():
            is_missing = pc.is_in(column, _COMMON_MISSING)
            missing |= set(column.filter(is_missing).unique().to_pylist())
            column = pc.if_else(is_missing, pa.scalar(None, pa.string()), column)
        offsets, data = _offsets_and_bytes(column)
        if data.translate(None, _NUMBER_CHARACTERS):
            return None
    marks = {mark for mark in ".," if mark.encode() in data}
    if len(marks) > 1 or not data:
        return None
    if marks and not _has_unambiguous_mark(column, offsets, data):
        return None
    if "," in marks:
        buffers = [*column.buffers()[:2], pa.py_buffer(data.translate(_COMMA_TO_POINT))]
        column = pa.Array.from_buffers(pa.string(), len(column), buffers, offset=column.offset)
    try:
        values = _CAST.call([column], _TO_FLOAT).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    if not marks and b"e" not in data and b"E" not in data:
        # Whole numbers may be ids, which must keep their leading zeros and every digit.
        starts = offsets[:-1][np.diff(offsets) > 1]
        has_leading_zeros = (np.frombuffer(data, np.uint8)[starts] == ord("0")).any()
        if has_leading_zeros or np.nanmax(np.abs(values)) >= 2**53:
            return None
        if not column.null_count:
            values = values.astype(np.int64)
    return _ColumnScan(marks, missing, values)


def _has_unambiguous_mark(column: pa.Array, offsets: Array, data: bytes) -> bool:
    """Return whether some cell has a point or comma that cannot be a thousands separator.

    `offsets` and `data` are the column's buffers, in which the first few cells are tried first.
    """
    for start, end in zip(offsets[:8].tolist(), offsets[1:9].tolist(), strict=False):
        cell = data[start:end].decode()
        if ("." in cell or "," in cell) and not _AMBIGUOUS_NUMBER.fullmatch(cell):
            return True
    fits_either_mark = pc.match_substring_regex(column, rf"^(?:{AMBIGUOUS_NUMBER}|[^.,]*)$")
    return not pc.all(fits_either_mark).as_py()


def _scan_distinct_cells(column: pa.Array, options: ReadingOptions) -> _ColumnScan:
    """Classify each distinct cell as missing, a number or a word, and return what that shows."""
    encoded = column.fill_null("").dictionary_encode()
    levels = [clean_text(level) for level in encoded.dictionary.to_pylist()]
    scan = _ColumnScan(levels=levels, codes=encoded.indices.to_numpy())
    n_numbers = n_words = 0
    for level in levels:
        if level.lower() in MISSING or level in options.na_values:
            scan.missing_spellings.add(level)
            continue
        text = ascii_number(level)
        readings = {mark: parse_number(text, mark) for mark in ".,"}
        possible_marks = {mark for mark, value in readings.items() if value is not None}
        if possible_marks:
            n_numbers += 1
        else:
            n_words += 1
        if len(possible_marks) == 1:
            scan.decimal_marks |= possible_marks
        elif readings["."] != readings[","]:
            scan.ambiguous_cell = scan.ambiguous_cell or level
    has_id_like_cell = any(re.fullmatch(r"0\d+|-?\d{16,}", level) for level in levels)
    holds_ids = has_id_like_cell and not scan.decimal_marks and not scan.ambiguous_cell
    scan.is_numeric = n_numbers >= max(n_words, 1) and not holds_ids
    return scan


def _decimal_mark_of(
    scan: _ColumnScan, name: str, cells: Cells, file_marks: set[str], options: ReadingOptions
) -> str | None:
    """Return a column's decimal mark, or None if it uses both. Raise if nothing decides it.

    The column's cells decide first, then the option `decimal`, then `file_marks`, which are the
    marks that any numeric column proves.
    """
    if len(scan.decimal_marks) > 1:
        return None
    if cells.sep is None and not options.decimal and _has_unproven_comma(scan, file_marks):
        raise _ambiguous_number_error(scan, name, cells)
    if scan.decimal_marks or scan.ambiguous_cell is None:
        return next(iter(scan.decimal_marks), ".")
    if options.decimal:
        return options.decimal
    if cells.sep == "," and not any("," in level for level in scan.levels):
        # Between commas a point is a decimal point, unless every other column disagrees.
        if file_marks != {","}:
            return "."
    elif len(file_marks) == 1:
        return next(iter(file_marks))
    raise _ambiguous_number_error(scan, name, cells)


def _has_unproven_comma(scan: _ColumnScan, file_marks: set[str]) -> bool:
    """Return whether a sheet's typed 1,234 has only stored numbers, which prove nothing, by it."""
    if "," not in (scan.ambiguous_cell or "") or "," in (scan.decimal_marks or file_marks):
        return False
    return not any(re.search(r",\d{3}[.,]", level) for level in scan.levels)


def _ambiguous_number_error(scan: _ColumnScan, name: str, cells: Cells) -> InputError:
    """Return the error for a column's first cell whose value depends on the decimal mark."""
    cell = scan.ambiguous_cell or ""
    place = cells.place_of(scan.first_row_with(cell))
    remedy = compose(
        "Give {} to read it as {}, or {} to read it as {}.",
        option("decimal", "."),
        number_text(parse_number(ascii_number(cell), ".") or 0),
        option("decimal", ","),
        number_text(parse_number(ascii_number(cell), ",") or 0),
    )
    return InputError(f"{cell} in {place}, column {name!r}, is ambiguous. " + remedy)


def _convert_numbers(
    scan: _ColumnScan, mark: str | None, na_values: Collection[str]
) -> ColumnValues:
    """Return a mainly numeric column as integers or floats, read with this decimal mark.

    With a stray word, or with both marks (`mark` is None), it stays text, and a model that uses
    it raises the error.
    """
    if mark is None:
        return _text_with_gaps(scan.levels, scan.missing_spellings, scan.codes)
    numbers = [
        np.nan if level in scan.missing_spellings else parse_number(ascii_number(level), mark)
        for level in scan.levels
    ]
    if None in numbers:
        texts = [
            level if number is None else number_text(number)
            for level, number in zip(scan.levels, numbers, strict=True)
        ]
        return _text_with_gaps(texts, {"nan", *na_values}, scan.codes)
    values = np.array(numbers, dtype=float)
    is_whole = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
    if is_whole and not any(mark in level for level in scan.levels):
        values = values.astype(np.int64)
    return values[scan.codes]


def _convert_text(
    scan: _ColumnScan, name: str, cells: Cells, file_missing: set[str], options: ReadingOptions
) -> ColumnValues:
    """Return a non-numeric column as text or booleans, with NaN where a value is missing.

    `file_missing` has the ways in which the file's numeric columns spell a missing value.
    """
    # Beside "+", a "-" is a category.
    missing = file_missing - {"-"} if "+" in scan.levels else set(file_missing)
    missing |= {*MISSING_TEXT, *options.na_values}
    present = set(scan.levels) - missing
    if not present:
        return np.full(len(scan.codes), np.nan)
    surely_present = present - scan.missing_spellings
    if surely_present and all(level.isdigit() for level in surely_present):
        missing |= scan.missing_spellings
    are_abbreviations = all(
        re.fullmatch("[A-Z]{2,4}", level) and level != "TRUE" for level in present
    )
    has_na = "NA" in scan.levels and "NA" not in options.na_values
    if has_na and are_abbreviations and _is_na_a_category(scan, name, cells, file_missing, present):
        missing.remove("NA")
    if present <= set(_BOOLEANS):
        booleans = [_BOOLEANS.get(level, np.nan) for level in scan.levels]
        has_gaps = bool(missing & set(scan.levels))
        return np.array(booleans, dtype=object if has_gaps else bool)[scan.codes]
    return _text_with_gaps(scan.levels, missing, scan.codes)


def _is_na_a_category(
    scan: _ColumnScan, name: str, cells: Cells, file_missing: set[str], categories: set[str]
) -> bool:
    """Return whether "NA" is a category and not a missing value. Raise if the file does not tell.

    Beside `categories` such as EU and AS, NA may be North America. The file's quoting can tell,
    and so can `file_missing`, the spellings of a missing value in its numeric columns.
    """
    example = min(categories)
    if not cells.is_quoted("NA") and (cells.is_quoted(example) or "NA" in file_missing):
        return False
    if "NA" not in file_missing and (file_missing or "" in scan.levels):
        return True
    place = cells.place_of(scan.first_row_with("NA"))
    raise InputError(
        f"NA in {place}, column {name!r}, may be a category like {example}, or a missing value. "
        + compose(
            "Give {} to keep it, or {}.", option("text_columns", name), option("na_values", "NA")
        )
    )


def _text_with_gaps(levels: list[str], missing: set[str], codes: Array) -> ColumnValues:
    """Return `levels[codes]` as a pandas array of text, with NaN for the levels in `missing`."""
    return _text_array([None if level in missing else level for level in levels], codes)


def _text_array(texts: list[str | None], rows: Array | slice = slice(None)) -> ColumnValues:
    """Return `texts[rows]` as a pandas array of text, with NaN in place of None."""
    values = np.array([np.nan if text is None else text for text in texts], dtype=object)
    return pd.Series(values[rows]).array
