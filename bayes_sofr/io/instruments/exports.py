"""Spectra exported as text, with the grid down a column."""

import re

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.headers import LEAST_GRID_POINTS
from bayes_sofr.errors import InputError, listing, unknown
from bayes_sofr.io.instruments.spectrum import Spectra, is_strictly_monotone
from bayes_sofr.io.options import Options, option
from bayes_sofr.io.tidying import is_counter, names_a_grid

_NUMBER = r"[-+]?(?:\d+(?:{0}\d*)?|{0}\d+)(?:[eE][-+]?\d+)?"
# The decimal mark and the separator, in the order in which they are tried.
_DIALECTS = (
    (".", r"[ \t]*[,;][ \t]*|[ \t]+"),
    (",", r"[ \t]*;[ \t]*|,?[ \t]+"),
)
_QUANTITIES = ("absorb|^abs|^a$|extin", "reflect|^%?r$", "transmi|^%?t$", "intens|count")
_COMMENT = re.compile(r"#|[;%/]+ ?[^-+.;\d]")
_MOST_TITLE_LINES, _HEAD_BYTES = 200, 2**16


def headerless_spectra(text: bytes, options: Options, has_titles: bool = False) -> Spectra | None:
    """Numbers alone, with a grid in the first column; or with `has_titles`, two such columns among
    lines of words. None for any other text."""
    is_long = not has_titles and len(text) > _HEAD_BYTES
    if is_long and not _may_begin_numbers(text[:_HEAD_BYTES]):
        return None
    lines = text.decode(errors="replace").splitlines()[options.skiprows or 0 :]
    lines = [x.strip(" \t,;") for x in lines if x.strip(" \t,;") and not _COMMENT.match(x)]
    # A line such as "900,5 0,25" has two readings, and that with fewer columns is meant.
    readings = [
        _numbers(lines, *dialect, has_titles)
        for dialect in _DIALECTS
        if options.decimal in (None, dialect[0])
    ]
    found = [
        x for x in readings if x is not None and x.shape[1] > 1 and len(x) >= LEAST_GRID_POINTS
    ]
    numbers = min(found, key=lambda x: x.shape[1], default=None)
    if numbers is None or not is_strictly_monotone(grid := numbers[:, 0]):
        return None
    if numbers.shape[1] > 2:
        # In a table that has lost its header, a sorted column is uneven, or numbers the rows.
        steps = np.abs(np.diff(grid))
        is_even = (np.abs(np.diff(steps)) < 0.2 * steps[1:]).all()
        may_be_ids = (steps == 1).all() and not options.transpose
        if has_titles or not is_even or may_be_ids or is_counter(grid):
            return None
    return Spectra(grid, numbers[:, 1:].T)


def _may_begin_numbers(head: bytes) -> bool:
    """A quick look, which spares a large table: its first cells are words, or in no order."""
    lines = [x for x in head.decode(errors="replace").splitlines()[:-1] if not _COMMENT.match(x)]
    firsts = [re.match(r"\s*([-+]?\d+([.,]\d+)?([eE][-+]?\d+)?)", x) for x in lines if x.strip()]
    points = [float(x[1].replace(",", ".")) if x else np.nan for x in firsts[:20]]
    return is_strictly_monotone(np.array(points))


def _numbers(lines: list[str], mark: str, sep: str, has_titles: bool) -> Array | None:
    # Atomic, or a line that fails is tried with each of its commas on either side.
    number = f"(?>{_NUMBER.format(re.escape(mark))})"
    row = re.compile(rf"{number}(?:(?:{sep}){number})+")
    if has_titles:
        is_row = [bool(row.fullmatch(line)) for line in lines]
        first = is_row.index(True) if True in is_row[:_MOST_TITLE_LINES] else len(lines)
        lines = lines[first : len(lines) - is_row[::-1].index(True)] if True in is_row else []
    if not lines or not all(map(row.fullmatch, lines)):
        return None
    cells = [re.split(sep, line) for line in lines]
    if len(set(map(len, cells))) > 1:
        return None
    return np.array([[float(cell.replace(",", ".")) for cell in own] for own in cells])


def spectrum_in(table: pd.DataFrame, wanted: str | None) -> Spectra:
    """The one spectrum of a table that has its grid down a column."""
    numeric = {name: x.to_numpy(float) for name, x in table.items() if x.dtype.kind in "fiu"}
    ordered = [name for name in list(numeric)[:3] if is_strictly_monotone(numeric[name])]
    axis = min(ordered, key=lambda x: (is_counter(numeric[x]), not names_a_grid(x)), default=None)
    before = list(numeric)[: list(numeric).index(axis) + 1] if axis else []
    others = [x for x in numeric if x != axis and not (x in before and is_counter(numeric[x]))]
    if axis is None or not others:
        raise InputError(
            "it has no column with a grid in rising or falling order and values beside it, so it "
            "is no spectrum. Leave it out."
        )
    if wanted is not None and wanted not in others:
        raise unknown("column", wanted, others, "value_column")
    named = ([x for x in others if re.search(pattern, x, re.I)] for pattern in _QUANTITIES)
    chosen = [wanted] if wanted else next(filter(None, named), others)
    if len(chosen) > 1:
        raise InputError(
            f"any of {listing(map(repr, chosen))} may be the spectrum. Choose one, such as "
            f"{option('value_column', chosen[0])}."
        )
    label = axis if names_a_grid(axis) else ""
    return Spectra(numeric[axis], numeric[chosen[0]][None], label, chosen[0].lower())
