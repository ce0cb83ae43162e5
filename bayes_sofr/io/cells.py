"""From text to a header and columns of cells: the separator, title lines and ragged rows."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.spellings import is_number
from bayes_sofr.errors import InputError
from bayes_sofr.io.decoding import unix_line_ends
from bayes_sofr.io.options import Options
from bayes_sofr.io.titles import Record, extent, find_header, last_description

_HEAD_BYTES = 2**17
_END = "\uffff"


@dataclass(frozen=True)
class Cells:
    """Columns of text, with null for an empty cell. `places` number the rows as the file does."""

    names: list[str]
    columns: list[pa.Array]
    places: Array
    unit: str = "line"
    sep: str | None = None
    text: bytes = b""

    def take(self, rows: Array) -> "Cells":
        chosen = pa.array(rows)
        columns = [column.take(chosen) for column in self.columns]
        return replace(self, columns=columns, places=self.places[rows])

    def row(self, position: int) -> list[str]:
        return [(column[position].as_py() or "").strip() for column in self.columns]

    def is_quoted(self, cell: str) -> bool:
        return f'"{cell}"'.encode() in self.text


def split_text(text: bytes, options: Options) -> Cells:
    if b"\0" in text:
        raise InputError("this is not a text file, or it is damaged. Export the table as CSV.")
    head = _head(text, options.skiprows or 0)
    # Arrow reads CRLF as it is, which saves a copy of the file.
    if re.search(rb"\r[^\n]", head):
        return split_text(unix_line_ends(text), options)
    lines = unix_line_ends(head).decode().split("\n")
    skipped = options.skiprows or 0
    sep = options.sep
    if hint := re.fullmatch(r'"?sep=([,;|:\t ])"?[,;\t ]*', lines[0], re.IGNORECASE):
        sep, skipped = sep or hint[1], max(skipped, 1)
    sep = sep or _separator(lines[skipped:])
    records = list(_records((f"{line}\n" for line in lines[skipped:]), sep, skipped, whole=False))
    header_line, names = find_header(records, options)
    above = header_line + sum(name.count("\n") for name in names)
    above = last_description(records, above)
    start = min(len(b"\n".join(head.split(b"\n", above)[:above])) + 1, len(text))
    cells = _split_regular(text, start, sep, names, above)
    if cells is None:
        stream = io.BytesIO(unix_line_ends(text[start:]))
        body = _records(map(bytes.decode, stream), sep, above)
        first = list(islice((record for record in body if extent(record[1])), 50))
        below = next(filter(str.strip, lines[above:]), "")
        if _lacks_name_for_row_names(names, first, lines[header_line - 1], below, sep):
            names = ["", *names]
        cells = from_records(names, chain(first, body))
    return replace(cells, sep=sep, text=text)


def _head(text: bytes, skipped: int) -> bytes:
    """Whole lines, enough of them to reach past any titles."""
    end = _HEAD_BYTES
    for _ in range(skipped + 6):
        end = text.find(b"\n", end + 1)
        if end < 0:
            return text
    return text[:end]


def _separator(lines: list[str]) -> str:
    """The mark that leaves the most digits in cells that are whole numbers by themselves."""
    sample = [line[:1000] for line in lines if line.strip(" \t,;")][-20:]

    def merit(sep: str) -> tuple[int, int]:
        rows = [next(csv.reader([line], delimiter=sep, skipinitialspace=True)) for line in sample]
        rows = [row for row in rows if len(row) > 1]
        numbers = "".join(cell for row in rows for cell in row if is_number(cell))
        return sum(map(str.isdigit, numbers)), len(rows)

    merits = {sep: merit(sep) for sep in "\t;,| "}
    best = max("\t;,|", key=merits.__getitem__)
    # Spaces are common inside text, so they must explain nearly all the digits.
    digits = sum(map(str.isdigit, "".join(sample)))
    if merits[" "][0] > max(merits[best][0], 0.8 * digits) or (
        merits[" "][0] and not merits[best][1] and merits[" "][1] == len(sample)
    ):
        return " "
    return best if merits[best][1] else ","


def _records(lines: Iterable[str], sep: str, above: int, whole: bool = True) -> Iterator[Record]:
    if sep == " ":
        lines = (line.strip(" \n") + "\n" for line in lines)
    reader = csv.reader(chain(lines, [_END]), delimiter=sep, skipinitialspace=True)
    line = above + 1
    try:
        for row in reader:
            if row == [_END]:
                return
            if whole and above + reader.line_num > line:
                # A stray quote swallows whole rows, up to the next one or the end of the file.
                swallowed = max(cell.count(sep) for cell in row if "\n" in cell or _END in cell)
                if row[-1].endswith(_END) or (sep != " " and swallowed >= max(len(row) - 1, 2)):
                    raise csv.Error
            yield line, row
            line = above + reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"line {line} opens a quotation mark that it does not close. Close or remove it."
        ) from None


def _split_regular(text: bytes, start: int, sep: str, names: list[str], above: int) -> Cells | None:
    """Arrow's quick parser, where each line is one row as wide as the header."""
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
    block = min(max(2**21, 3000 * len(names)), 2**28)
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(text).slice(start, min(end + 1, len(text)) - start)),
            pyarrow.csv.ReadOptions(column_names=keys, use_threads=False, block_size=block),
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
    count, columns = len(table), table.columns
    if count != text.count(b"\n", start, end) + 1:
        return None
    del table  # so that each column's blocks are freed as it is joined
    for position, column in enumerate(columns):
        columns[position] = column.combine_chunks()
    return Cells(names, columns, np.arange(count) + above + 1)


def _lacks_name_for_row_names(
    names: list[str], rows: list[Record], header: str, first: str, sep: str
) -> bool:
    """R's write.table leaves the header one cell short. So does a lost name, which would shift
    every column, so the header and the `first` line must look as R writes them."""
    if any(len(row) != len(names) + 1 for _, row in rows):
        return False
    labels = [row[0] for _, row in rows]
    if not any(row[-1].strip() for _, row in rows) or len(set(labels)) < len(labels):
        return False
    is_counted = labels == [str(j + 1) for j in range(len(labels))]
    if header.startswith('"') and first.startswith('"'):
        return is_counted or first.count('"') < 2 * (len(names) + 1)
    is_named = re.search(r"id$|^(no|nr|n|sample|row|index|obs)\b", names[0], re.IGNORECASE)
    return is_counted and len(labels) > 2 and sep in "\t " and not is_named


def from_records(names: list[str], records: Iterable[Record], unit: str = "line") -> Cells:
    width = max(extent(names), 1)
    places, batch, parts = [], [], []
    usual = None
    for line, row in records:
        used = extent(row)
        if used == 0 or (used == 1 == len(row) < width and row[0].startswith(("#", "```", ">>>"))):
            continue
        # Among rows that end in a separator, one that lacks a cell still reaches the last column.
        usual = usual or len(row)
        if used > width or len(row) < width or (len(row) < usual and used < width):
            count = used if used > width else len(row) - (len(row) >= width)
            raise ragged(unit, line, count, width)
        places.append(line)
        batch.extend(row[:width])
        if len(batch) > 2**20:
            parts.append(_columns(batch, width))
            batch = []
    parts.append(_columns(batch, width))
    columns = [pa.concat_arrays(pieces) for pieces in zip(*parts, strict=True)]
    return Cells(names[:width], columns, np.array(places, dtype=int), unit)


def _columns(batch: list[str], width: int) -> list[pa.Array]:
    cells = [cell or None for cell in batch]
    return [pa.array(cells[position::width], pa.string()) for position in range(width)]


def ragged(unit: str, line: int, count: int, width: int) -> InputError:
    return InputError(
        f"{unit} {line} has {count} cell{'s' * (count != 1)}, and the header names {width} "
        "columns. Give each row one cell for each name, with quotes around any cell that holds "
        "the separator. If the header was misjudged, give the separator with sep= (--sep), or the "
        "number of lines above the header with skiprows= (--skiprows)."
    )
