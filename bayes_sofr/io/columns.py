"""From columns of cells to numbers and text, with the decimal mark that the file shows."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.spellings import (
    AMBIGUOUS,
    MISSING,
    MISSING_TEXT,
    ascii_number,
    clean,
    parse_number,
    spell,
)
from bayes_sofr.errors import InputError
from bayes_sofr.io.cells import Cells
from bayes_sofr.io.options import Options, option

_AMBIGUOUS = re.compile(AMBIGUOUS)
_COMMON_MISSING = pa.array(["", "NA", "NaN", "nan", "N/A", "#N/A"])
_COMMA_TO_POINT = bytes.maketrans(b",", b".")
_CAST, _TO_FLOAT = pc.get_function("cast"), pc.CastOptions(pa.float64())
_TRUTH = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}


@dataclass
class _Scan:
    """What a column shows by itself: its `values` if they are plain, or else its distinct cells."""

    marks: set[str]  # the decimal marks that some cell proves
    missing: set[str]  # how it spells gaps among numbers
    values: Array | None = None
    levels: list[str] = field(default_factory=list)
    codes: Any = None
    doubt: str | None = None  # a cell such as 1,234
    is_numeric: bool = True


def convert(cells: Cells, options: Options) -> tuple[list[Any], str | None]:
    """An array for each column, and the file's decimal mark if it shows one."""
    scans = [
        None if name in options.text_columns else _scan_plain(column) or _scan(column, options)
        for name, column in zip(cells.names, cells.columns, strict=True)
    ]
    numeric = [scan for scan in scans if scan and scan.is_numeric]
    marks = {mark for scan in numeric for mark in scan.marks}
    decimal = options.decimal or (next(iter(marks)) if len(marks) == 1 else None)
    gaps = {spelling for scan in numeric for spelling in scan.missing}
    parsed = (parse_number(text.replace(",", "."), ".") for text in options.na_values)
    codes = [code for code in parsed if code is not None]

    converted = []
    for name, column, scan in zip(cells.names, cells.columns, scans, strict=True):
        if scan is None:
            values = _texts([clean(cell or "") or None for cell in column.to_pylist()])
        elif not scan.is_numeric:
            values = _text_column(scan, name, cells, gaps, options)
        elif scan.values is None:
            mark = _mark_of(scan, name, cells, marks, options)
            values = _numeric_column(scan, mark, options.na_values)
        else:
            values = scan.values
        if codes and values.dtype.kind in "if" and np.isin(values, codes).any():
            values = np.where(np.isin(values, codes), np.nan, values)
        converted.append(values)
    return converted, decimal


def _buffers(column: pa.Array) -> tuple[Array, bytes]:
    _, offsets, data = column.buffers()
    ends = np.frombuffer(offsets, np.int32, len(column) + 1, 4 * column.offset)
    return ends, data.slice(0, ends[-1]).to_pybytes() if data else b""


def _scan_plain(column: pa.Array) -> _Scan | None:
    """The quick way, with no Python for each cell, for a column with only one reading."""
    missing = {""} if column.null_count else set()
    ends, data = _buffers(column)
    others = data.translate(None, b"0123456789-+.,eE")
    if others:
        if b" " in others:
            column = pc.ascii_trim_whitespace(column)
        if others.strip(b" ") or not pc.min(pc.binary_length(column)).as_py():
            is_gap = pc.is_in(column, _COMMON_MISSING)
            missing |= set(column.filter(is_gap).unique().to_pylist())
            column = pc.if_else(is_gap, pa.scalar(None, pa.string()), column)
        ends, data = _buffers(column)
        if data.translate(None, b"0123456789-+.,eE"):
            return None
    marks = {mark for mark in ".," if mark.encode() in data}
    if len(marks) > 1 or not data or (marks and not _proves_its_mark(column, ends, data)):
        return None
    if "," in marks:
        buffers = [*column.buffers()[:2], pa.py_buffer(data.translate(_COMMA_TO_POINT))]
        column = pa.Array.from_buffers(pa.string(), len(column), buffers, offset=column.offset)
    try:
        values = _CAST.call([column], _TO_FLOAT).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    if not marks and b"e" not in data and b"E" not in data:
        starts = ends[:-1][np.diff(ends) > 1]
        has_leading_zeros = (np.frombuffer(data, np.uint8)[starts] == ord("0")).any()
        if has_leading_zeros or np.nanmax(np.abs(values)) >= 2**53:
            return None
        if not column.null_count:
            values = values.astype(np.int64)
    return _Scan(marks, missing, values)


def _proves_its_mark(column: pa.Array, ends: Array, data: bytes) -> bool:
    for start, end in zip(ends[:8].tolist(), ends[1:9].tolist(), strict=False):
        cell = data[start:end].decode()
        if ("." in cell or "," in cell) and not _AMBIGUOUS.fullmatch(cell):
            return True
    either_way = pc.match_substring_regex(column, rf"^(?:{AMBIGUOUS}|[^.,]*)$")
    return not pc.all(either_way).as_py()


def _scan(column: pa.Array, options: Options) -> _Scan:
    encoded = column.fill_null("").dictionary_encode()
    levels = [clean(level) for level in encoded.dictionary.to_pylist()]
    scan = _Scan(set(), set(), None, levels, encoded.indices.to_numpy())
    numbers = words = 0
    for level in levels:
        if level.lower() in MISSING or level in options.na_values:
            scan.missing.add(level)
            continue
        text = ascii_number(level)
        readings = {mark: parse_number(text, mark) for mark in ".,"}
        possible = {mark for mark, value in readings.items() if value is not None}
        numbers, words = numbers + bool(possible), words + (not possible)
        if len(possible) == 1:
            scan.marks |= possible
        elif readings["."] != readings[","]:
            scan.doubt = scan.doubt or level
    is_code = any(re.fullmatch(r"0\d+|-?\d{16,}", level) for level in levels)
    scan.is_numeric = numbers >= max(words, 1) and not (
        is_code and not scan.marks and not scan.doubt
    )
    return scan


def _mark_of(scan: _Scan, name: str, cells: Cells, marks: set[str], options: Options) -> str | None:
    """A column's own evidence comes first, then the option, then the other columns'."""
    if scan.marks or scan.doubt is None:
        return None if len(scan.marks) > 1 else next(iter(scan.marks), ".")
    if options.decimal:
        return options.decimal
    if cells.sep == "," and not any("," in level for level in scan.levels):
        # Between commas a point is a decimal point, unless every other column disagrees.
        if marks != {","}:
            return "."
    elif len(marks) == 1:
        return next(iter(marks))
    place = cells.places[np.argmax(scan.codes == scan.levels.index(scan.doubt))]
    point, comma = (spell(parse_number(ascii_number(scan.doubt), mark) or 0) for mark in ".,")
    raise InputError(
        f"{scan.doubt} in {cells.unit} {place}, column {name!r}, is ambiguous. Give "
        f"{option('decimal', '.')} to read it as {point}, or {option('decimal', ',')} to read "
        f"it as {comma}."
    )


def _numeric_column(scan: _Scan, mark: str | None, na_values: Collection[str]) -> Any:
    """With a stray word or both marks the column stays text, and a model that uses it objects."""
    if mark is None:
        return _texts([None if x in scan.missing else x for x in scan.levels], scan.codes)
    numbers = [
        np.nan if level in scan.missing else parse_number(ascii_number(level), mark)
        for level in scan.levels
    ]
    if None in numbers:
        texts = [
            level if number is None else spell(number)
            for level, number in zip(scan.levels, numbers, strict=True)
        ]
        return _texts([None if x == "nan" or x in na_values else x for x in texts], scan.codes)
    values = np.array(numbers, dtype=float)
    is_whole = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
    if is_whole and not any(mark in level for level in scan.levels):
        values = values.astype(np.int64)
    return values[scan.codes]


def _text_column(scan: _Scan, name: str, cells: Cells, gaps: set[str], options: Options) -> Any:
    missing = {*MISSING_TEXT, *options.na_values} | (
        gaps - ({"-"} if "+" in scan.levels else set())
    )
    others = set(scan.levels) - missing
    if not others:
        return np.full(len(scan.codes), np.nan)
    if all(level.isdigit() for level in others - scan.missing) and others - scan.missing:
        missing |= scan.missing
    is_among_codes = all(re.fullmatch("[A-Z]{2,4}", x) and x != "TRUE" for x in others)
    has_na = "NA" in scan.levels and "NA" not in options.na_values
    if has_na and is_among_codes and _na_is_a_code(scan, name, cells, gaps, min(others)):
        missing.remove("NA")
    if others <= set(_TRUTH):
        truths = [_TRUTH.get(level, np.nan) for level in scan.levels]
        return np.array(truths, dtype=object if missing & set(scan.levels) else bool)[scan.codes]
    return _texts([None if level in missing else level for level in scan.levels], scan.codes)


def _na_is_a_code(scan: _Scan, name: str, cells: Cells, gaps: set[str], other: str) -> bool:
    """Beside EU and AS, NA may be North America. How the file writes its gaps can tell."""
    if not cells.is_quoted("NA") and (cells.is_quoted(other) or "NA" in gaps):
        return False
    if "NA" not in gaps and (gaps or "" in scan.levels):
        return True
    place = cells.places[np.argmax(scan.codes == scan.levels.index("NA"))]
    raise InputError(
        f"NA in {cells.unit} {place}, column {name!r}, may be a category like {other}, or a "
        f"missing value. Give {option('text_columns', name)} to keep it, or "
        f"{option('na_values', 'NA')}."
    )


def _texts(levels: list[str | None], codes: Any = slice(None)) -> Any:
    values = np.array([np.nan if level is None else level for level in levels], dtype=object)
    return pd.Series(values[codes]).array
