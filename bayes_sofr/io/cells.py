"""Splitting text into a header and columns of cells, with the separator that the text shows."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.csv

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import compose
from bayes_sofr.data.spellings import is_number
from bayes_sofr.errors import InputError
from bayes_sofr.io.decoding import unix_line_ends
from bayes_sofr.io.header_row import FileRow, find_header, last_header_line, used_width
from bayes_sofr.io.options import ReadingOptions, option_name

# What a sample occupies: a line of text, a row of a sheet, a column if transposed, or a file.
PlaceKind: TypeAlias = Literal["line", "row", "column", "file"]

_HEAD_BYTES = 2**17
# Appended to the text as a last line, so that an unclosed quote shows by swallowing it.
_END_MARKER = "\uffff"
_CELLS_PER_BATCH = 2**20


@dataclass(frozen=True)
class Cells:
    """A table whose cells are still text.

    Attributes
    ----------
    names, columns
        The header, and an Arrow array of strings for each name. An empty cell is null.
    places, place_kind
        For each row, the number of its line, sheet row or column in the file, counted from 1.
    sep, text
        The separator and the whole text, if the table came from a text file.
    """

    names: list[str]
    columns: list[pa.Array]
    places: Array
    place_kind: PlaceKind = "line"
    sep: str | None = None
    text: bytes = b""

    @property
    def n_rows(self) -> int:
        """The number of rows below the header."""
        return len(self.places)

    def take(self, rows: Array) -> "Cells":
        """Return the table of the rows at these positions."""
        positions = pa.array(rows)
        columns = [column.take(positions) for column in self.columns]
        return replace(self, columns=columns, places=self.places[rows])

    def row(self, position: int) -> list[str]:
        """Return the cells of one row without surrounding spaces, and "" for an empty cell."""
        return [(column[position].as_py() or "").strip() for column in self.columns]

    def place_of(self, position: int | np.integer) -> str:
        """Return where the row at this position stands in the file, such as "line 7"."""
        return f"{self.place_kind} {self.places[position]}"

    def is_quoted(self, cell: str) -> bool:
        """Return whether this text appears between quotation marks anywhere in the file."""
        return f'"{cell}"'.encode() in self.text


def split_text(text: bytes, options: ReadingOptions) -> Cells:
    """Split UTF-8 text into cells, finding the separator and the header unless they are given."""
    if b"\0" in text:
        raise InputError("this is not a text file, or it is damaged. Export the table as CSV.")
    skipped = options.skiprows or 0
    head = _first_lines(text, skipped)
    # Only a lone CR needs converting. Arrow reads CRLF as it is, which saves a copy of the file.
    if re.search(rb"\r[^\n]", head):
        return split_text(unix_line_ends(text), options)
    lines = unix_line_ends(head).decode().split("\n")
    sep = options.sep
    if hint := re.fullmatch(r'"?sep=([,;|:\t ])"?[,;\t ]*', lines[0], re.IGNORECASE):
        sep = sep or hint[1]
        skipped = max(skipped, 1)
    sep = sep or _detect_separator(lines[skipped:])

    unskipped = (f"{line}\n" for line in lines[skipped:])
    first_rows = list(_parse_rows(unskipped, sep, skipped, check_quotes=False))
    header_line, names = find_header(first_rows, options)
    names_end = header_line + sum(name.count("\n") for name in names)
    lines_above = last_header_line(first_rows, names_end)
    text_above = b"\n".join(head.split(b"\n", lines_above)[:lines_above])
    start = min(len(text_above) + 1, len(text))

    cells = _split_with_arrow(text, start, sep, names, lines_above)
    if cells is None:
        stream = io.BytesIO(unix_line_ends(text[start:]))
        rows = _parse_rows(map(bytes.decode, stream), sep, lines_above)
        leading_rows = list(islice((row for row in rows if used_width(row.cells)), 50))
        first_line = next(filter(str.strip, lines[lines_above:]), "")
        if _has_unnamed_row_labels(names, leading_rows, lines[header_line - 1], first_line, sep):
            names = ["", *names]
        cells = cells_from_rows(names, chain(leading_rows, rows))
    return replace(cells, sep=sep, text=text)


def _first_lines(text: bytes, skipped: int) -> bytes:
    """Return enough whole lines from the start to reach past the skipped lines and any titles."""
    end = _HEAD_BYTES
    for _ in range(skipped + 6):
        end = text.find(b"\n", end + 1)
        if end < 0:
            return text
    return text[:end]


class _SeparatorScore(NamedTuple):
    """How many lines a separator splits, and how many digits then stand in cells of numbers."""

    digits_in_numbers: int
    lines_split: int


def _detect_separator(lines: list[str]) -> str:
    """Return the separator that leaves the most digits in cells that each read as a number."""
    sample = [line[:1000] for line in lines if line.strip(" \t,;")][-20:]
    scores = {sep: _score_separator(sep, sample) for sep in "\t;,|"}
    best_sep = max(scores, key=scores.__getitem__)
    best = scores[best_sep]
    space = _score_separator(" ", sample)
    # Spaces are common inside text, so they must explain nearly all the digits.
    all_digits = sum(map(str.isdigit, "".join(sample)))
    if space.digits_in_numbers > max(best.digits_in_numbers, 0.8 * all_digits):
        return " "
    if space.digits_in_numbers > best.digits_in_numbers and _is_table_between_spaces(sample):
        return " "
    if space.digits_in_numbers and not best.lines_split and space.lines_split == len(sample):
        return " "
    return best_sep if best.lines_split else ","


def _is_table_between_spaces(lines: list[str]) -> bool:
    """Return whether spaces split the last lines into equally many cells, mostly numbers."""
    stripped = (line.strip(" ") for line in lines[-3:])
    rows = [next(csv.reader([line], delimiter=" ", skipinitialspace=True)) for line in stripped]
    cells = list(chain.from_iterable(rows))
    if len(set(map(len, rows))) > 1 or any(cell != cell.strip(",;|\t") for cell in cells):
        return False
    return len(rows[0]) > 2 and 2 * sum(map(is_number, cells)) > len(cells)


def _score_separator(sep: str, lines: list[str]) -> _SeparatorScore:
    """Split the lines at `sep`, and count those that it splits and the digits in their numbers."""
    rows = [next(csv.reader([line], delimiter=sep, skipinitialspace=True)) for line in lines]
    rows = [row for row in rows if len(row) > 1]
    numbers = "".join(filter(is_number, chain.from_iterable(rows)))
    return _SeparatorScore(sum(map(str.isdigit, numbers)), len(rows))


def _parse_rows(
    lines: Iterable[str], sep: str, lines_above: int, check_quotes: bool = True
) -> Iterator[FileRow]:
    """Yield the rows that Python's CSV parser finds, numbered from `lines_above` + 1.

    With `check_quotes`, raise at a quotation mark that is not closed. That check must be off
    for a part of a file, which may end inside a quoted cell.
    """
    if sep == " ":
        lines = (line.strip(" \n") + "\n" for line in lines)
    reader = csv.reader(chain(lines, [_END_MARKER]), delimiter=sep, skipinitialspace=True)
    line = lines_above + 1
    try:
        for row in reader:
            if row == [_END_MARKER]:
                return
            spans_lines = lines_above + reader.line_num > line
            if check_quotes and spans_lines and _has_unclosed_quote(row, sep):
                raise csv.Error
            yield FileRow(line, row)
            line = lines_above + reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"line {line} opens a quotation mark that it does not close. Close or remove it."
        ) from None


def _has_unclosed_quote(row: list[str], sep: str) -> bool:
    """Return whether a row of several lines has a cell that swallowed whole rows of the table.

    A stray quotation mark does that, up to the next one or to the end of the file.
    """
    swallowed = max(cell.count(sep) for cell in row if "\n" in cell or _END_MARKER in cell)
    return row[-1].endswith(_END_MARKER) or (sep != " " and swallowed >= max(len(row) - 1, 2))


def _split_with_arrow(
    text: bytes, start: int, sep: str, names: list[str], lines_above: int
) -> Cells | None:
    """Split the text from byte `start` with Arrow's fast parser.

    Return None unless each line is one row, as wide as the header and plainly quoted.
    """
    end = len(text)
    while end > start and text[end - 1] in b"\r\n":
        end -= 1
    if end == start or sep == " ":
        return None
    if text.find(b'"', start) >= 0:
        last_line = text[text.rfind(b"\n", 0, end) : end]
        if last_line.count(b'"') % 2 or text.find(b' "', start) >= 0:
            return None
    keys = [str(position) for position in range(len(names))]
    # Blocks that fit in the processor's cache parse twice as fast, if they hold enough rows.
    block_size = min(max(2**21, 3000 * len(names)), 2**28)
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(text).slice(start, min(end + 1, len(text)) - start)),
            pyarrow.csv.ReadOptions(column_names=keys, use_threads=False, block_size=block_size),
            pyarrow.csv.ParseOptions(
                delimiter=sep, ignore_empty_lines=False, newlines_in_values=True
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(keys, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    n_rows = len(table)
    if n_rows != text.count(b"\n", start, end) + 1:
        return None
    columns = table.columns
    del table  # so that each column's blocks are freed as it is joined
    for position, column in enumerate(columns):
        columns[position] = column.combine_chunks()
    return Cells(names, columns, np.arange(n_rows) + lines_above + 1)


def _has_unnamed_row_labels(
    names: list[str], rows: list[FileRow], header_text: str, first_row_text: str, sep: str
) -> bool:
    """Return whether each row starts with a label for which the header has no cell.

    R's write.table leaves the header one cell short in this way. So does a lost name, which would
    shift every column, so the text of the header and first row must look as R writes them.
    """
    if any(len(row.cells) != len(names) + 1 for row in rows):
        return False
    labels = [row.cells[0] for row in rows]
    if not any(row.cells[-1].strip() for row in rows) or len(set(labels)) < len(labels):
        return False
    are_row_numbers = labels == [str(j + 1) for j in range(len(labels))]
    if header_text.startswith('"') and first_row_text.startswith('"'):
        return are_row_numbers or first_row_text.count('"') < 2 * (len(names) + 1)
    starts_with_id = re.search(r"id$|^(no|nr|n|sample|row|index|obs)\b", names[0], re.IGNORECASE)
    return are_row_numbers and len(labels) > 2 and sep in "\t " and not starts_with_id


def cells_from_rows(
    names: list[str], rows: Iterable[FileRow], place_kind: PlaceKind = "line"
) -> Cells:
    """Gather rows into columns, skipping blanks and comments. Raise at a row of the wrong width."""
    width = max(used_width(names), 1)
    places = []
    batch: list[str] = []  # the cells not yet converted to Arrow, row after row
    batches = []
    first_length = 0
    for line, row in rows:
        used = used_width(row)
        is_comment = used == len(row) == 1 and width > 1 and row[0].startswith(("#", "```", ">>>"))
        if used == 0 or is_comment:
            continue
        first_length = first_length or len(row)
        if used > width:
            raise row_width_error(place_kind, line, used, width)
        if len(row) < width:
            raise row_width_error(place_kind, line, len(row), width)
        # Among rows that end in a separator, one that lacks a cell still reaches the last column.
        if len(row) < first_length and used < width:
            raise row_width_error(place_kind, line, len(row) - 1, width)
        places.append(line)
        batch.extend(row[:width])
        if len(batch) > _CELLS_PER_BATCH:
            batches.append(_arrow_columns(batch, width))
            batch = []
    batches.append(_arrow_columns(batch, width))
    columns = [pa.concat_arrays(pieces) for pieces in zip(*batches, strict=True)]
    return Cells(names[:width], columns, np.array(places, dtype=int), place_kind)


def _arrow_columns(batch: list[str], width: int) -> list[pa.Array]:
    """Return cells that are listed row after row as `width` Arrow columns, with null for ""."""
    cells = [cell or None for cell in batch]
    return [pa.array(cells[position::width], pa.string()) for position in range(width)]


def row_width_error(place_kind: PlaceKind, place: int, n_cells: int, n_names: int) -> InputError:
    """Return the error for a row that has more or fewer cells than the header has names."""
    noun = "cell" if n_cells == 1 else "cells"
    remedy = compose(
        "Give each row one cell for each name, with quotes around any cell that holds the "
        "separator. If the header was misjudged, give the separator with {}, or the number of "
        "lines above the header with {}.",
        option_name("sep"),
        option_name("skiprows"),
    )
    return InputError(
        f"{place_kind} {place} has {n_cells} {noun}, and the header names {n_names} columns. "
        + remedy
    )
