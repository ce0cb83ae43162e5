"""Which columns of a wide table form curves, and on what grid."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.spellings import AMBIGUOUS, ascii_number, parse_number
from bayes_sofr.errors import InputError, listing

LEAST_GRID_POINTS = 4
BARE = "curve"

# R writes a point for each sign in a name: -0.5 becomes .0.5, and 5e-04 becomes 5e.04.
_POINT = r"[-+.]?\d+(?:[.,]\d*)?(?:[eE][-+.]?\d+)?|[-+]\.\d+"
_UNIT = (
    r"(?:[ _.]{0,2}[(\[]?(?i:(nm|[uµμ]m|mm|cm\^?[-.]?1|cm⁻¹|1[/.]cm|[kmg]?hz|ppm|k?ev|m?s|min|h))"
    r"[)\].]?)?"
)
_STRICT = re.compile(_POINT.replace("[.,]", r"\."), re.ASCII)
_BARE = re.compile(rf"(X?)({_POINT}|[1-9]\d?[ ']\d{{3}}(?:[.,]\d+)?){_UNIT}", re.ASCII)
_NAMED = re.compile(rf"(.+?)([_. ])({_POINT}){_UNIT}", re.ASCII | re.DOTALL)
_GLUED = re.compile(rf"(.*[^\W\d_])(\d+(?:[.,]\d+)?){_UNIT}")


class Header(NamedTuple):
    """A name such as "nir.900 nm". `joint` is what precedes the point: "X" for R's prefix."""

    stem: str
    joint: str
    point: str
    unit: str


def curve_columns(names: Iterable[str]) -> dict[str, list[tuple[int, str]]]:
    """For each stem of the columns `stem_<number>`, their positions and numbers as written."""
    found = defaultdict(list)
    for position, name in enumerate(names):
        stem, _, point = name.rpartition("_")
        if stem and _STRICT.fullmatch(point):
            found[stem].append((position, point))
    return dict(found)


def parse_header(name: str) -> Header | None:
    """Any spelling of a curve's column."""
    text = name if name.isascii() else name.replace("\xa0", " ").replace("\u2212", "-")
    if match := _BARE.fullmatch(ascii_number(name)):
        return Header(BARE, match[1], match[2], (match[3] or "").lower())
    if (match := _GLUED.fullmatch(text)) and not _NAMED.fullmatch(text):
        return Header(match[1], "", match[2], (match[3] or "").lower())
    if match := _NAMED.fullmatch(text):
        return Header(match[1].strip(), match[2], match[3], (match[4] or "").lower())
    return None


def loose_curve(names: Sequence[str], stem: str) -> list[tuple[int, str]]:
    """The columns of the curve `stem` in other spellings, such as x1, x2, ... or nir.900, ...."""
    pattern = re.compile(rf"(?i:{re.escape(stem)})(?:[_. ]|(?<!\d)(?=\d))({_POINT}){_UNIT}")
    found = []
    for position, name in enumerate(names):
        if match := pattern.fullmatch(name):
            found.append((position, match[1], (match[2] or "").lower()))
        elif stem == BARE and (header := parse_header(name)) and header.stem == BARE:
            found.append((position, header.point, header.unit))
    if len({unit for _, _, unit in found} - {""}) > 1:
        return []
    return [(position, point) for position, point, _ in found]


def grid_of(points: Sequence[str], stem: str, decimal: str | None = ".") -> list[float]:
    """The numbers in a curve's headers. Where they have two readings, the order decides."""
    joined = " " + " ".join(points)
    marked = [point for point in points if "." in point or "," in point]
    may_be_grouped = bool(marked) and (
        all(re.fullmatch(AMBIGUOUS, point) for point in marked)
        and (decimal != "." or "," in joined)
    )
    is_mangled = bool(re.search(r"[ eE]\.", joined))
    if not may_be_grouped and not is_mangled:
        return [float(_plain(point)) for point in points]

    if may_be_grouped:
        mark = "," if "," in joined else "."
        whole = [float(re.sub("[.,]", "", _plain(point))) for point in points]
        readings = [[float(_plain(point)) for point in points], whole]
        usual = 0 if decimal in (mark, None) else 1 if mark == "," else None
    else:
        readings = []
        for lead, sign in product(("-", "0."), "-+"):
            texts = [re.sub(r"(?<=[eE])\.", sign, re.sub(r"^\.", lead, x)) for x in points]
            values = [parse_number(_plain(text), ".") for text in texts]
            if None not in values and values not in readings:
                readings.append(values)  # type: ignore[arg-type]
        # Whoever writes 0.5 does not also write .5 for a half.
        usual = 0 if len(readings) == 1 or re.search(r" \.?0\.", joined) else None
    ordered = [grid for grid in readings if abs(np.sign(np.diff(grid)).sum()) == len(grid) - 1]
    if len(ordered) == 1:
        return ordered[0]
    if usual is not None:
        return (ordered or readings)[usual]
    even = [grid for grid in ordered if np.ptp(np.diff(grid)) < 1e-6 * np.ptp(grid)]
    if len(even) == 1:
        return even[0]
    first, second = (listing((f"{s:g}" for s in grid), 4) for grid in readings[:2])
    raise InputError(
        f"The grid of {stem!r} is ambiguous: its headers can mean {first}, or {second}. "
        "Rename the columns, or read the file with curves= (--curve) to give the grid."
    )


def unit_labels(names: Iterable[str]) -> dict[str, str]:
    """By stem, the label of a grid whose headers carry a unit, as in "900 nm"."""
    labels = {}
    for name in names:
        if (not name[-1:].isdigit() or "cm" in name) and (x := parse_header(name)) and x.unit:
            start = name.lower().rfind(x.unit)
            unit = x.unit if start < 0 else name[start : start + len(x.unit)]
            labels[x.stem] = f"grid{f' of {x.stem}' * (x.stem != BARE)} ({unit})"
    return labels


def numeric_headers(columns: Any) -> Array | None:
    """The grid that the headers of one curve's columns give. Those that only count give none."""
    if columns.dtype.kind in "fiu":
        points = np.array(columns, dtype=float)
        return None if np.array_equal(points, np.arange(len(points))) else points
    headers = [header for name in columns if (header := parse_header(str(name).strip()))]
    if len(headers) < len(columns) or len({header.stem for header in headers}) != 1:
        return None
    try:
        return np.array(grid_of([header.point for header in headers], headers[0].stem))
    except InputError:  # ambiguous headers say nothing against a grid that is given
        return None


def _plain(point: str) -> str:
    return point.replace(",", ".").replace(" ", "").replace("'", "")
