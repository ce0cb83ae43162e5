"""Reading spectra that were exported as text, with the grid down a column."""

import re

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import compose
from bayes_sofr.data.headers import MIN_GRID_POINTS
from bayes_sofr.errors import InputError, listing
from bayes_sofr.io.instruments.spectrum import Spectra, is_strictly_monotone
from bayes_sofr.io.options import ReadingOptions, option, unknown_in_option
from bayes_sofr.io.tidying import is_counter, names_a_grid

# The pattern of a number, in which {0} stands for the decimal mark.
_NUMBER = r"[-+]?(?:\d+(?:{0}\d*)?|{0}\d+)(?:[eE][-+]?\d+)?"
_LEADING_NUMBER = re.compile(r"\s*([-+]?\d+([.,]\d+)?([eE][-+]?\d+)?)")
# The pattern of the separator for each decimal mark, in the order in which they are tried.
_SEPARATOR_BY_DECIMAL_MARK = {
    ".": r"[ \t]*[,;][ \t]*|[ \t]+",
    ",": r"[ \t]*;[ \t]*|,?[ \t]+",
}
# The headers of a column that holds a spectrum, in order of preference.
_QUANTITY_NAMES = ("absorb|^abs|^a$|extin", "reflect|^%?r$", "transmi|^%?t$", "intens|count")
_COMMENT = re.compile(r"#|[;%/]+ ?[^-+.;\d]")
_MAX_TITLE_LINES = 200
_HEAD_BYTES = 2**16


def headerless_spectra(
    text: bytes, options: ReadingOptions, has_titles: bool = False
) -> Spectra | None:
    """Return the spectra in text that has only numbers, with the grid in its first column.

    With `has_titles`, lines of words may come before and after, but there must be exactly two
    columns. Return None for any other text.
    """
    is_long = not has_titles and len(text) > _HEAD_BYTES
    if is_long and not _lines_start_with_grid(text[:_HEAD_BYTES]):
        return None
    lines = text.decode(errors="replace").splitlines()[options.skiprows or 0 :]
    trimmed = (line.strip(" \t,;") for line in lines if not _COMMENT.match(line))
    lines = list(filter(None, trimmed))
    readings = []
    for mark, separator in _SEPARATOR_BY_DECIMAL_MARK.items():
        if options.decimal in (None, mark):
            matrix = _parse_matrix(lines, mark, separator, has_titles)
            if matrix is not None and matrix.shape[1] > 1 and len(matrix) >= MIN_GRID_POINTS:
                readings.append(matrix)
    if not readings:
        return None
    # A line such as "900,5 0,25" has two readings, and that with fewer columns is meant.
    numbers = min(readings, key=lambda reading: reading.shape[1])
    grid = numbers[:, 0]
    if not is_strictly_monotone(grid):
        return None
    if numbers.shape[1] > 2 and (has_titles or _may_be_sorted_variable(grid, options.transpose)):
        return None
    return Spectra(grid, numbers[:, 1:].T)


def _may_be_sorted_variable(column: Array, transpose: bool) -> bool:
    """Return whether a monotone first column may be data, in a table that lost its header.

    Unlike a grid, such a column is unevenly spaced, or numbers the rows. With `transpose` the
    user says that it is a grid, so steps of 1 are not taken for ids.
    """
    steps = np.abs(np.diff(column))
    is_even = (np.abs(np.diff(steps)) < 0.2 * steps[1:]).all()
    may_be_ids = bool((steps == 1).all()) and not transpose
    return not is_even or may_be_ids or is_counter(column)


def _lines_start_with_grid(head: bytes) -> bool:
    """Return whether the first lines start with numbers in rising or falling order.

    This quick look spares parsing all of a large table that is not a spectrum.
    """
    whole_lines = head.decode(errors="replace").splitlines()[:-1]
    lines = [line for line in whole_lines if line.strip() and not _COMMENT.match(line)]
    matches = map(_LEADING_NUMBER.match, lines[:20])
    points = [float(match[1].replace(",", ".")) if match else np.nan for match in matches]
    return is_strictly_monotone(np.array(points))


def _parse_matrix(lines: list[str], mark: str, separator: str, has_titles: bool) -> Array | None:
    """Return the lines as a matrix, or None unless they all hold equally many numbers.

    `mark` is the decimal mark and `separator` a pattern. With `has_titles`, other lines before
    and after the numbers are skipped.
    """
    # Atomic, or a line that fails is tried with each of its commas on either side.
    number = f"(?>{_NUMBER.format(re.escape(mark))})"
    row_of_numbers = re.compile(rf"{number}(?:(?:{separator}){number})+")
    if has_titles:
        numeric = [j for j, line in enumerate(lines) if row_of_numbers.fullmatch(line)]
        if not numeric or numeric[0] >= _MAX_TITLE_LINES:
            return None
        lines = lines[numeric[0] : numeric[-1] + 1]
    if not lines or not all(map(row_of_numbers.fullmatch, lines)):
        return None
    rows = [re.split(separator, line) for line in lines]
    if len(set(map(len, rows))) > 1:
        return None
    return np.array([[float(cell.replace(",", ".")) for cell in row] for row in rows])


def spectrum_in_table(table: pd.DataFrame, value_column: str | None) -> Spectra:
    """Return the one spectrum of a table that has its grid down a column, or raise if it has none.

    The grid is one of the first three numeric columns. The values are those of `value_column`,
    or else of the column that is named like a spectrum, or else of the only other column.
    """
    numeric = {
        str(name): column.to_numpy(float)
        for name, column in table.items()
        if column.dtype.kind in "fiu"
    }
    names = list(numeric)
    monotone = [name for name in names[:3] if is_strictly_monotone(numeric[name])]
    grid_name = min(
        monotone, key=lambda name: (is_counter(numeric[name]), not names_a_grid(name)), default=None
    )
    before_grid = names[: names.index(grid_name)] if grid_name else []
    row_numbers = [name for name in before_grid if is_counter(numeric[name])]
    candidates = [name for name in names if name != grid_name and name not in row_numbers]
    if grid_name is None or not candidates:
        raise InputError(
            "it has no column with a grid in rising or falling order and values beside it, so it "
            "is no spectrum. Leave it out."
        )
    chosen = _choose_value_column(candidates, value_column)
    grid_label = grid_name if names_a_grid(grid_name) else ""
    return Spectra(numeric[grid_name], numeric[chosen][None], grid_label, chosen.lower())


def _choose_value_column(candidates: list[str], wanted: str | None) -> str:
    """Return the name of the column that holds the spectrum, or raise if several may."""
    if wanted is not None and wanted not in candidates:
        raise unknown_in_option("value_column", "column", wanted, candidates)
    if wanted:
        return wanted
    for pattern in _QUANTITY_NAMES:
        if matching := [name for name in candidates if re.search(pattern, name, re.IGNORECASE)]:
            candidates = matching
            break
    if len(candidates) > 1:
        raise InputError(
            f"any of {listing(map(repr, candidates))} may be the spectrum. "
            + compose("Choose one, such as {}.", option("value_column", candidates[0]))
        )
    return candidates[0]
