"""Finding the block of numbers in a spectrum's text export, between its titles and its footer."""

import re
from itertools import groupby
from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import compose
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.data.headers import MIN_GRID_POINTS
from bayes_sofr.data.spellings import (
    AMBIGUOUS_NUMBER,
    MISSING,
    ascii_number,
    is_number,
    parse_number,
    rough_number,
)
from bayes_sofr.errors import InputError, InputWarning
from bayes_sofr.io.decoding import unix_line_ends
from bayes_sofr.io.instruments.spectrum import is_strictly_monotone
from bayes_sofr.io.options import ReadingOptions, option

# The pattern of a number, in which {0} stands for the decimal mark.
_NUMBER = r"[-+]?(?:\d+(?:{0}\d*)?|{0}\d+)(?:[eE][-+]?\d+)?"
_LEADING_NUMBER = re.compile(r"[\s,;]*([-+]?(\d+([.,]\d+)?|[.,]\d+)([eE][-+]?\d+)?)")
# The pattern of the separator for each decimal mark, in the order in which they are tried.
_SEPARATOR_BY_DECIMAL_MARK = {
    ".": r"[ \t]*[,;][ \t]*|[ \t]+",
    ",": r"[ \t]*;[ \t]*|,?[ \t]+",
}
_COMMENT = re.compile(r"#|[;%/]+ ?[^-+.;\d]")
_MAX_TITLE_LINES = 200
# Files whose usual line is longer have more than two columns.
_MAX_PAIR_LENGTH = 200
_HEAD_BYTES = 2**16
# A number within this many steps of the grid's end continues the grid.
_REACH = 3
# A title of two numbers is told from the first point by a jump of this many steps of the grid.
_MIN_JUMP = 10
# The number of lines on each side of the block in which a point that was cut off is sought.
_NEARBY_LINES = 5


class NumberBlock(NamedTuple):
    """A matrix whose first column is a grid, and the lines above it, comments included."""

    numbers: Array
    titles: list[str]


class _Line(NamedTuple):
    """A line's number in the file, counted from 1, and its text."""

    number: int
    text: str


class _Run(NamedTuple):
    """Consecutive lines with equally many numbers, and the position of the first among all."""

    start: int
    numbers: Array

    @property
    def stop(self) -> int:
        """The position after that of the last line."""
        return self.start + len(self.numbers)


def find_number_block(text: bytes, options: ReadingOptions, has_titles: bool) -> NumberBlock | None:
    """Return the numbers in UTF-8 text that has a grid in its first column, or else None.

    Only with `has_titles` may other lines than comments come before and after, and then there
    must be exactly two columns. Raise if such a line interrupts the numbers.
    """
    skipped = options.skiprows or 0
    if len(text) > _HEAD_BYTES and not has_titles and not _starts_with_grid(text, skipped):
        return None
    all_lines = _split_lines(text)
    lines = [
        _Line(number, line)
        for number, line in enumerate(all_lines[skipped:], skipped + 1)
        if _has_content(line)
    ]
    if has_titles and lines and np.median([len(line.text) for line in lines]) > _MAX_PAIR_LENGTH:
        return None
    readings = [
        _runs_of_numbers(lines, mark, options.na_values, has_titles)
        for mark in _SEPARATOR_BY_DECIMAL_MARK
        if options.decimal in (None, mark)
    ]
    # A line such as "900,5 0,25" has two readings, and that with fewer columns is meant.
    runs = max(readings, key=_rows_and_fewest_columns)
    if not runs or runs[0].start >= _MAX_TITLE_LINES:
        return None
    run = _without_titles_of_numbers(runs[0], lines, options)
    if len(run.numbers) < MIN_GRID_POINTS or not is_strictly_monotone(run.numbers[:, 0]):
        return None
    if has_titles:
        if run.numbers.shape[1] != 2:
            return None
        _check_no_second_block(run, runs[1:], lines)
        _check_no_point_outside(run, lines)
    if options.decimal is None and run.numbers.shape[1] == 2:
        _check_no_thousands(run, lines)
    titles = all_lines[skipped : lines[run.start].number - 1]
    return NumberBlock(run.numbers, [title for title in titles if title.strip(" \t,;")])


def _split_lines(text: bytes) -> list[str]:
    """Return the lines of UTF-8 text, numbered as the reader of tables numbers them."""
    return unix_line_ends(text).decode(errors="replace").split("\n")


def _has_content(line: str) -> bool:
    """Return whether a line is neither blank nor a comment."""
    return bool(line.strip(" \t\f,;")) and not _COMMENT.match(line)


def _starts_with_grid(text: bytes, skipped: int) -> bool:
    """Return whether the first lines start with numbers in rising or falling order.

    This quick look spares parsing all of a large table that is not a spectrum.
    """
    whole_lines = _split_lines(text[:_HEAD_BYTES])[skipped:-1]
    matches = map(_LEADING_NUMBER.match, list(filter(_has_content, whole_lines))[:20])
    points = [float(match[1].replace(",", ".")) if match else np.nan for match in matches]
    return is_strictly_monotone(np.array(points))


def _runs_of_numbers(
    lines: list[_Line], mark: str, na_values: tuple[str, ...], has_titles: bool
) -> list[_Run]:
    """Return the runs of lines that hold numbers with this decimal mark, the largest first.

    Without `has_titles`, return none unless all the lines form one run.
    """
    number = re.compile(_NUMBER.format(re.escape(mark)) + r"|[-+]?(?i:inf|infinity)")
    separator = re.compile(_SEPARATOR_BY_DECIMAL_MARK[mark])
    gaps = MISSING | {text.lower() for text in na_values}
    rows: list[list[float]] = []
    for line in lines:
        is_misread = mark == "." and _has_comma_within_number(line.text)
        row = [] if is_misread else _parse_row(line.text, number, separator, gaps)
        if not has_titles and (not row or (rows and len(row) != len(rows[0]))):
            return []
        rows.append(row)

    gap_codes = [code for code in map(rough_number, na_values) if code is not None]
    runs = []
    start = 0
    for width, group in groupby(rows, key=len):
        numbers = np.array(list(group))
        values = numbers[:, 1:]
        values[np.isin(values, gap_codes)] = np.nan
        if width and not np.isnan(values).all(axis=0).any():
            runs.append(_Run(start, numbers))
        start += len(numbers)
    return sorted(runs, key=lambda run: -run.numbers.size)


def _has_comma_within_number(line: str) -> bool:
    """Return whether a line's commas belong to its numbers, as in "1.000;0,5" or "900 1,234.5"."""
    if "," not in line:
        return False
    cells = line.replace(";", " ").split()
    has_inner_comma = any("," in cell.strip(",") for cell in cells)
    return has_inner_comma and len(cells) > 1 and all(map(is_number, cells))


def _parse_row(
    line: str, number: re.Pattern[str], separator: re.Pattern[str], gaps: frozenset[str]
) -> list[float]:
    """Return a line's grid point and values, with NaN for `gaps`, or [] for any other line."""
    cells = separator.split(ascii_number(line).strip(" \t,;"))
    if len(cells) == 1 and line.rstrip(" ").endswith(("\t", ",", ";")):
        cells.append("")
    if len(cells) < 2 or not number.fullmatch(cells[0]):
        return []
    row = []
    for cell in cells:
        if number.fullmatch(cell):
            row.append(float(cell.replace(",", ".")))
        elif cell.lower() in gaps:
            row.append(np.nan)
        else:
            return []
    return row


def _rows_and_fewest_columns(runs: list[_Run]) -> tuple[int, int]:
    """Return a key by which the better of two readings of a file is the greater."""
    n_rows, n_columns = runs[0].numbers.shape if runs else (0, 0)
    return n_rows, -n_columns


def _without_titles_of_numbers(run: _Run, lines: list[_Line], options: ReadingOptions) -> _Run:
    """Return a run without up to three first lines, such as "1024 1", that lie off its grid.

    Unless a comment or a blank line sets them apart, warn, since they may be points after all.
    With `skiprows` the user has decided.
    """
    numbers = run.numbers
    if (
        options.skiprows is not None
        or numbers.shape[1] != 2
        or not np.isfinite(numbers[:, 0]).all()
    ):
        return run
    steps = np.diff(numbers[:, 0])
    for count in (3, 2, 1):
        below = steps[count:]
        if len(below) < MIN_GRID_POINTS - 1 or not is_strictly_monotone(numbers[count:, 0]):
            continue
        jump = steps[count - 1] * np.sign(below[0]) / np.abs(below).max()
        if 0 < jump <= _REACH:
            continue
        # Without words above them, only whole numbers are likely to be counts or settings.
        if run.start == 0 and (numbers[:count] != numbers[:count].round()).any():
            continue
        shorter = _Run(run.start + count, numbers[count:])
        first_point = lines[shorter.start]
        if run.start > 0 and first_point.number > lines[shorter.start - 1].number + 1:
            return shorter
        is_even = (np.abs(np.diff(below)) < 0.2 * np.abs(below[1:])).all()
        if is_even and len(below) >= _MIN_JUMP and not 0 < jump < _MIN_JUMP:
            _warn_of_title(lines[run.start], first_point)
            return shorter
    return run


def _warn_of_title(title: _Line, first_point: _Line) -> None:
    """Warn that the lines of numbers from `title` up to `first_point` were not read as points."""
    warn(
        Note(
            "numbers-read-as-title",
            "Line {line} ({text}) lies off the grid that starts in line {start}, so all above "
            "that line was read as titles.",
            {
                "line": title.number,
                "text": " ".join(title.text.split()),
                "start": first_point.number,
            },
            compose("If it is a point, give {}.", option("skiprows", title.number - 1)),
            InputWarning,
        )
    )


def _check_no_thousands(run: _Run, lines: list[_Line]) -> None:
    """Raise if values such as 1,020 stand among values such as 980, and so may be thousands."""
    values = run.numbers[:, 1]
    is_hundreds = (values >= 500) & (values < 1000)
    is_small = (values >= 1) & (values < 5)
    if not is_hundreds.any() or not is_small.any():
        return
    texts = [line.text.strip(" \t,;") for line in lines[run.start : run.stop]]
    is_grouped = np.array([bool(re.search(rf"[\s;]{AMBIGUOUS_NUMBER}$", text)) for text in texts])
    is_whole = np.array([bool(re.search(r"[\s;][-+]?\d{1,3}$", text)) for text in texts])
    if (is_grouped & is_small).any() and (is_grouped | is_whole | np.isnan(values)).all():
        position = int(np.argmax(is_grouped & is_small))
        value = re.split(r"[\s;]", texts[position])[-1]
        raise InputError(
            f"{value} in line {lines[run.start + position].number} may be about one or about a "
            "thousand. Export the numbers without a thousands separator, or give "
            + compose("{} if that is the decimal mark.", option("decimal", value[-4]))
        )


def _check_no_second_block(run: _Run, others: list[_Run], lines: list[_Line]) -> None:
    """Raise if another run covers the same range, as a dark or a second scan would."""
    grid = run.numbers[:, 0]
    for other in others:
        points = other.numbers[:, 0]
        if len(points) < MIN_GRID_POINTS or not is_strictly_monotone(points):
            continue
        is_within = (points >= grid.min()) & (points <= grid.max())
        if is_within.sum() >= len(grid) / 2:
            first, second = sorted(lines[start].number for start in (run.start, other.start))
            raise InputError(
                f"one block of numbers starts in line {first} and another in line {second}, so "
                "either may be the spectrum. Keep only the sample's block in the file."
            )


def _check_no_point_outside(run: _Run, lines: list[_Line]) -> None:
    """Raise if a line before or after the run continues its grid, and so was cut off from it."""
    grid = run.numbers[:, 0]
    reach = _REACH * np.abs(np.diff(grid)).max()
    direction = np.sign(grid[-1] - grid[0])
    sides = [
        (lines[: run.start][::-1], grid[0], -direction),
        (lines[run.stop :], grid[-1], direction),
    ]
    for outside, end, outwards in sides:
        for distance, line in enumerate(outside):
            cells = line.text.replace(";", " ").replace(",", " ").split()
            is_pair = len(cells) > 1 and all(map(is_number, cells))
            if distance >= _NEARBY_LINES and not is_pair:
                continue
            if distance > 0 and len(cells) < 2:
                continue
            if any(0 < (point - end) * outwards <= reach for point in _first_numbers(line.text)):
                raise _interruption_error(outside[0])


def _first_numbers(line: str) -> list[float]:
    """Return each value that the first cell of a line can have, under either decimal mark."""
    text = ascii_number(line).strip(" \t,;")
    cells = {re.split(separator, text)[0] for separator in _SEPARATOR_BY_DECIMAL_MARK.values()}
    values = (parse_number(cell, mark) for cell in cells for mark in ".,")
    return [value for value in values if value is not None]


def _interruption_error(line: _Line) -> InputError:
    """Return the error for a line among a spectrum's numbers that is no point with its value."""
    text = line.text.strip(" \t,;")
    remedy = "Correct or remove it."
    point_and_word = re.fullmatch(r"[-+.\d]+(?:,\d+)?[ \t,;]+([^\s,;]+)", text)
    if point_and_word and not is_number(point_and_word[1]):
        gap = option("na_values", point_and_word[1])
        remedy = compose("Correct it, or give {} if it marks a gap.", gap)
    return InputError(
        f"line {line.number} has {' '.join(text.split())[:40]!r} among the spectrum's numbers, "
        "and not a grid point and a value written like the others. " + remedy
    )
