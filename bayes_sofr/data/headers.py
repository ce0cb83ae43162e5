"""Reading from a wide table's headers which columns form curves, and on what grid.

In the header "nir_900", the curve's name "nir" is the stem and 900 is the grid point.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message
from bayes_sofr.data.spellings import AMBIGUOUS_NUMBER, ascii_number, parse_number
from bayes_sofr.errors import InputError, listing

MIN_GRID_POINTS = 4
# The stem of a curve whose headers are numbers alone.
BARE_STEM = "curve"

# R writes a point for each sign in a name: -0.5 becomes .0.5, and 5e-04 becomes 5e.04.
_POINT = r"[-+.]?\d+(?:[.,]\d*)?(?:[eE][-+.]?\d+)?|[-+]\.\d+"
_UNIT = (
    r"(?:[ _.]{0,2}[(\[]?(?i:(nm|[uµμ]m|mm|cm\^?[-.]?1|cm⁻¹|1[/.]cm|[kmg]?hz|ppm|k?ev|m?s|min|h))"
    r"[)\].]?)?"
)
_POINT_WITHOUT_COMMA = re.compile(_POINT.replace("[.,]", r"\."), re.ASCII)
# "900", "X900" or "1 100 nm"
_NUMBER_ALONE = re.compile(rf"(X?)({_POINT}|[1-9]\d?[ ']\d{{3}}(?:[.,]\d+)?){_UNIT}", re.ASCII)
# "nir_900", "nir.900" or "nir 900"
_WITH_SEPARATOR = re.compile(rf"(.+?)([_. ])({_POINT}){_UNIT}", re.ASCII | re.DOTALL)
# "nir900"
_WITHOUT_SEPARATOR = re.compile(rf"(.*[^\W\d_])(\d+(?:[.,]\d+)?){_UNIT}")


class Header(NamedTuple):
    """The parts of a curve's column name, such as "nir.900 nm".

    Attributes
    ----------
    stem : str
        The curve's name.
    joint : str
        What precedes the grid point: "_", ".", a space, nothing, or the "X" that R puts before
        a number.
    point : str
        The grid point as it is written.
    unit : str
        The grid's unit in lower case, or "".
    """

    stem: str
    joint: str
    point: str
    unit: str


class CurveColumn(NamedTuple):
    """One column of a curve: its position in the table, and its grid point as it is written."""

    position: int
    point: str


def curve_columns(names: Iterable[str]) -> dict[str, list[CurveColumn]]:
    """Return the columns that are named `<stem>_<number>`, grouped by their stem."""
    columns_by_stem = defaultdict(list)
    for position, name in enumerate(names):
        stem, _, point = name.rpartition("_")
        if stem and _POINT_WITHOUT_COMMA.fullmatch(point):
            columns_by_stem[stem].append(CurveColumn(position, point))
    return dict(columns_by_stem)


def parse_header(name: str) -> Header | None:
    """Split a column's name into stem, grid point and unit, or return None if it has no point."""
    if match := _NUMBER_ALONE.fullmatch(ascii_number(name)):
        prefix, point, unit = match.groups("")
        return Header(BARE_STEM, prefix, point, unit.lower())
    text = name if name.isascii() else name.replace("\xa0", " ").replace("\u2212", "-")
    if match := _WITH_SEPARATOR.fullmatch(text):
        stem, separator, point, unit = match.groups("")
        return Header(stem.strip(), separator, point, unit.lower())
    if match := _WITHOUT_SEPARATOR.fullmatch(text):
        stem, point, unit = match.groups("")
        return Header(stem, "", point, unit.lower())
    return None


def loosely_named_columns(names: Sequence[str], stem: str) -> list[CurveColumn]:
    """Return the columns of the curve `stem` in any spelling, such as x1, x2 or NIR.900.

    Return none if they have different units, since they are then not one curve.
    """
    pattern = re.compile(rf"(?i:{re.escape(stem)})(?:[_. ]|(?<!\d)(?=\d))({_POINT}){_UNIT}")
    columns = []
    units = set()
    for position, name in enumerate(names):
        if match := pattern.fullmatch(name):
            point, unit = match.groups("")
            columns.append(CurveColumn(position, point))
            units.add(unit.lower())
        elif stem == BARE_STEM and (header := parse_header(name)) and header.stem == BARE_STEM:
            columns.append(CurveColumn(position, header.point))
            units.add(header.unit)
    return [] if len(units - {""}) > 1 else columns


def grid_of(points: Sequence[str], stem: str, decimal: str | None = ".") -> list[float]:
    """Convert the grid points in the headers of the curve `stem` from text to numbers.

    Some spellings have several readings: 1,100 may have a thousands separator, and R's .5 may
    have been -5. `decimal` is the file's decimal mark, or None if that is not known.
    """
    if _may_have_thousands_separator(points, decimal):
        return _choose_grid(_thousands_readings(points, decimal), stem)
    if re.search(r"[ eE]\.", " " + " ".join(points)):
        return _choose_grid(_readings_of_r_names(points), stem)
    return [float(_with_decimal_point(point)) for point in points]


def unit_labels(names: Iterable[str]) -> dict[str, str]:
    """Return an axis label, by stem, for each curve whose headers have a unit, as in "900 nm"."""
    labels = {}
    for name in names:
        # Only units such as cm-1 end in a digit. Skipping the rest saves time in wide tables.
        if name[-1:].isdigit() and "cm" not in name:
            continue
        header = parse_header(name)
        if header is None or not header.unit:
            continue
        start = name.lower().rfind(header.unit)
        unit_as_written = header.unit if start < 0 else name[start : start + len(header.unit)]
        axis = "grid" if header.stem == BARE_STEM else f"grid of {header.stem}"
        labels[header.stem] = f"{axis} ({unit_as_written})"
    return labels


def numeric_headers(columns: pd.Index) -> Array | None:
    """Return the grid that the headers of one curve's columns give, or None if they give none.

    The default headers 0, 1, 2, ... only count the columns, and are not a grid.
    """
    if columns.dtype.kind in "fiu":
        points = np.array(columns, dtype=float)
        return None if np.array_equal(points, np.arange(len(points))) else points
    parsed = (parse_header(str(name).strip()) for name in columns)
    headers = [header for header in parsed if header is not None]
    if len(headers) < len(columns) or len({header.stem for header in headers}) != 1:
        return None
    try:
        return np.array(grid_of([header.point for header in headers], headers[0].stem))
    except InputError:  # ambiguous headers say nothing against a grid that is given
        return None


class _PossibleGrids(NamedTuple):
    """The grids that some headers can mean, and the position of the likeliest, if there is one."""

    grids: list[list[float]]
    likeliest: int | None


def _may_have_thousands_separator(points: Sequence[str], decimal: str | None) -> bool:
    """Return whether the dots or commas in these grid points could all separate thousands."""
    marked = [point for point in points if "." in point or "," in point]
    if not marked or not all(re.fullmatch(AMBIGUOUS_NUMBER, point) for point in marked):
        return False
    return decimal != "." or any("," in point for point in marked)


def _thousands_readings(points: Sequence[str], decimal: str | None) -> _PossibleGrids:
    """Read points such as 1,100 twice: with a decimal mark, and with a thousands separator."""
    texts = [_with_decimal_point(point) for point in points]
    as_decimals = [float(text) for text in texts]
    as_thousands = [float(text.replace(".", "")) for text in texts]
    mark = "," if any("," in point for point in points) else "."
    if decimal in (mark, None):
        likeliest = 0
    elif mark == ",":
        likeliest = 1
    else:
        likeliest = None
    return _PossibleGrids([as_decimals, as_thousands], likeliest)


def _readings_of_r_names(points: Sequence[str]) -> _PossibleGrids:
    """Return each reading of points in which R may have put a dot for a sign: .5 is -5 or 0.5."""
    grids: list[list[float]] = []
    for leading_dot, exponent_sign in product(("-", "0."), "-+"):
        values = [_parse_r_name(point, leading_dot, exponent_sign) for point in points]
        grid = [value for value in values if value is not None]
        if len(grid) == len(points) and grid not in grids:
            grids.append(grid)
    # Whoever writes 0.5 does not also write .5 for a half.
    writes_leading_zero = re.search(r" \.?0\.", " " + " ".join(points))
    return _PossibleGrids(grids, 0 if len(grids) == 1 or writes_leading_zero else None)


def _parse_r_name(point: str, leading_dot: str, exponent_sign: str) -> float | None:
    """Parse a grid point after replacing its leading dot, and a dot in its exponent, by these."""
    text = re.sub(r"^\.", leading_dot, point)
    text = re.sub(r"(?<=[eE])\.", exponent_sign, text)
    return parse_number(_with_decimal_point(text), ".")


def _choose_grid(possible: _PossibleGrids, stem: str) -> list[float]:
    """Choose among the grids that a curve's headers can mean, or raise if nothing decides.

    The only monotone grid wins; then the likeliest; then the only evenly spaced one.
    """
    monotone = [grid for grid in possible.grids if _is_strictly_monotone(grid)]
    if len(monotone) == 1:
        return monotone[0]
    if possible.likeliest is not None:
        return (monotone or possible.grids)[possible.likeliest]
    even = list(filter(_is_evenly_spaced, monotone))
    if len(even) == 1:
        return even[0]
    first, second = map(_list_first_points, possible.grids[:2])
    raise InputError(
        f"The grid of {stem!r} is ambiguous: its headers can mean {first}, or {second}. "
        "Rename the columns, or read the file with "
        + Message("curves=", "--curve")
        + " to give the grid."
    )


def _is_strictly_monotone(grid: list[float]) -> bool:
    """Return whether the points rise throughout or fall throughout."""
    return bool(abs(np.sign(np.diff(grid)).sum()) == len(grid) - 1)


def _is_evenly_spaced(grid: list[float]) -> bool:
    """Return whether there are several points, with equal steps between them."""
    return len(grid) > 1 and bool(np.ptp(np.diff(grid)) < 1e-6 * np.ptp(grid))


def _list_first_points(grid: list[float]) -> str:
    """Return the start of a grid as text for a message."""
    return listing((f"{point:g}" for point in grid), 4)


def _with_decimal_point(point: str) -> str:
    """Replace a decimal comma by a point, and remove spaces and apostrophes between digits."""
    return point.replace(",", ".").replace(" ", "").replace("'", "")
