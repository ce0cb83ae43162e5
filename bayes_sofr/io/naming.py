"""Renaming the columns of a file's curves to the standard form `stem_<grid point>`."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bayes_sofr.base.messages import Message, compose
from bayes_sofr.data.headers import BARE_STEM, MIN_GRID_POINTS, Header, grid_of, parse_header
from bayes_sofr.data.spellings import clean_text, number_text
from bayes_sofr.errors import InputError, listing, unknown_name_error

_EXAMPLE_DICT = '{"nir": {"columns": "V1:V401", "grid": "900:1700"}}'
_EXAMPLE_OPTION = Message(f"curves={_EXAMPLE_DICT}", "--curve nir=V1:V401@900:1700")
# Fewer columns than this, numbered from 1, are more likely items or scores than a curve.
_MIN_NUMBERED_COLUMNS = 20


def standard_names(
    names: list[str], curves: Mapping[str, object] | None, decimal: str | None
) -> list[str]:
    """Return the column names with those of curves as `stem_<grid point>`. Raise at duplicates.

    `curves` is the user's option that declares curves; others are recognised by their headers.
    `decimal` is the file's decimal mark, if it is known.
    """
    curves = curves or {}
    if not isinstance(curves, Mapping):
        raise InputError(f"curves must be a dict by name, such as {_EXAMPLE_DICT}.")
    _check_distinct(names, names)
    new_names: dict[int, str] = {}
    for stem, declaration in curves.items():
        positions, grid = _parse_declared_curve(str(stem), declaration, names, decimal)
        if shared := [names[position] for position in positions if position in new_names]:
            raise InputError(f"curves: {listing(shared)} cannot belong to two curves.")
        for position, point in zip(positions, grid, strict=True):
            new_names[position] = f"{stem}_{number_text(point)}"

    headers_by_stem: dict[str, dict[int, Header]] = defaultdict(dict)
    for position, name in enumerate(names):
        if position not in new_names and (header := parse_header(name)):
            headers_by_stem[header.stem][position] = header
    for stem, headers in headers_by_stem.items():
        if _is_cut_at_decimal_point(stem, headers):
            continue
        if stem in curves:
            # Under their present names, these columns would join the declared curve.
            for position in _with_joint(headers, "_"):
                new_names[position] = f"{names[position]} (unused)"
        else:
            new_names |= _names_of_recognised_curve(stem, headers, names, decimal)
    standard = [new_names.get(position, name) for position, name in enumerate(names)]
    _check_distinct(standard, names)
    return standard


def curve_column_names(stem: str, grid: Iterable[float]) -> list[str]:
    """Return `stem_<point>` for each grid point.

    The points are rounded to ten digits, which is all that an instrument's grid can mean, unless
    they need more to stay distinct.
    """
    for digits in (10, 17):
        names = [f"{stem}_{number_text(float(f'{point:.{digits}g}'))}" for point in grid]
        if len(set(names)) == len(names):
            break
    return names


def _names_of_recognised_curve(
    stem: str, headers: dict[int, Header], names: list[str], decimal: str | None
) -> dict[int, str]:
    """Return standard names, by position, for headers with one stem; or {} if they are no curve.

    Names such as x1 or dose5 stay as they are; a formula can still use them as a curve.
    """
    headers = _consistently_spelt_headers(stem, headers)
    units = {header.unit for header in headers.values()} - {""}
    if len(headers) < MIN_GRID_POINTS or (len(units) > 1 and stem != BARE_STEM):
        return {}
    if len(units) > 1:
        raise InputError(
            f"the headers mix the units {listing(sorted(units))}. "
            + compose("Say which columns form each curve, as in {}.", _EXAMPLE_OPTION)
        )
    joints = {header.joint for header in headers.values()}
    points = [header.point for header in headers.values()]
    if stem != BARE_STEM and joints == {"_"} and not units and "," not in "".join(points):
        decimal = "."  # the standard spelling, whatever the cells use
    try:
        grid = dict(zip(headers, grid_of(points, stem, decimal), strict=True))
    except InputError:
        if any(point.startswith(".") for point in points):
            return {}  # a..1, a..2, ... may be no curve; a formula that says so gets the error
        raise
    if not units and _are_numbered_variables(list(grid.values()), joints):
        return {}
    if stem == BARE_STEM:
        grid = _drop_stray_points(grid)
    counts = Counter(grid.values())
    if repeated := [names[j] for j, point in grid.items() if counts[point] > 1]:
        raise InputError(
            f"the curve {stem!r} repeats a grid point in the columns {listing(repeated)}. "
            "Keep one column for each point."
        )
    return {j: f"{stem}_{_point_text(headers[j].point, point)}" for j, point in grid.items()}


def _consistently_spelt_headers(stem: str, headers: dict[int, Header]) -> dict[int, Header]:
    """Return those of a stem's headers whose prefix or separator marks them as one curve."""
    if stem == BARE_STEM:
        # Beside 900, 902, ..., a column X1 is something else.
        prefixes = Counter(header.joint for header in headers.values())
        return _with_joint(headers, prefixes.most_common(1)[0][0])
    standard = _with_joint(headers, "_")
    if len(standard) >= MIN_GRID_POINTS:
        return standard
    return {j: header for j, header in headers.items() if header.joint}


def _with_joint(headers: dict[int, Header], joint: str) -> dict[int, Header]:
    """Return the headers that have `joint`, such as "_", just before their grid point."""
    return {j: header for j, header in headers.items() if header.joint == joint}


def _are_numbered_variables(points: list[float], joints: set[str]) -> bool:
    """Return whether headers such as X1, X2, ... or q.1, q.2, ... only number separate variables.

    `points` are the numbers in the headers, and `joints` the texts that precede them.
    """
    ordered = sorted(points)
    if ordered[0] not in (0, 1) or not (np.diff(ordered) == 1).all():
        return False
    return joints == {"X"} or bool(joints & {".", " "} and len(points) < _MIN_NUMBERED_COLUMNS)


def _is_cut_at_decimal_point(stem: str, headers: dict[int, Header]) -> bool:
    """Return whether the stem is an artefact, as w900 is for the headers w900.25, w900.5, ....

    Only "_" or a space may follow a stem that ends in a digit.
    """
    return stem[-1:].isdigit() and all(header.joint == "." for header in headers.values())


def _point_text(written: str, point: float) -> str:
    """Return a grid point as the header wrote it if that is a plain number, or else respelt."""
    text = written.replace(",", ".")
    is_plain = re.fullmatch(r"-?\d+(\.\d+)?([eE][-+]?\d+)?", text) and float(text) == point
    return text if is_plain else number_text(point)


def _drop_stray_points(grid: dict[int, float]) -> dict[int, float]:
    """Drop lone headers such as 2020, which are far from the others in position and in value.

    `grid` gives the number in each header, by the column's position.
    """
    adjacent = [point for j, point in grid.items() if j - 1 in grid or j + 1 in grid]
    if len(adjacent) < MIN_GRID_POINTS:
        return grid
    low, high = min(adjacent), max(adjacent)
    return {j: point for j, point in grid.items() if 2 * low - high <= point <= 2 * high - low}


def _check_distinct(names: list[str], written: list[str]) -> None:
    """Raise if two `names` are equal, quoting those columns as the file has `written` them."""
    for name, count in Counter(names).most_common(1):
        if count > 1:
            positions = [j for j, other in enumerate(names) if other == name]
            spellings = dict.fromkeys(repr(written[j]) for j in positions)
            raise InputError(
                f"the column {listing(spellings)} appears more than once, as columns "
                f"{listing(j + 1 for j in positions)}. Rename or remove the duplicates."
            )


def _parse_declared_curve(
    stem: str, declaration: object, names: list[str], decimal: str | None
) -> tuple[list[int], list[float]]:
    """Return the column positions and the grid of one entry of the option `curves`.

    The entry is a dict with "columns" and perhaps "grid", a pair of those, or the columns alone.
    Without a grid, it is read from the headers with the mark `decimal`.
    """
    where = f"curves: {stem}"
    if isinstance(declaration, list | tuple) and len(declaration) == 2:
        columns, given_grid = declaration
    elif isinstance(declaration, Mapping):
        for key in declaration:
            if key not in ("columns", "grid"):
                raise unknown_name_error("key", key, ("columns", "grid"), where)
        columns = declaration.get("columns")
        given_grid = declaration.get("grid")
    else:
        columns = declaration
        given_grid = None
    positions = _column_positions(columns, names, where)
    if len(set(positions)) < max(len(positions), MIN_GRID_POINTS):
        raise InputError(f"{where} needs at least {MIN_GRID_POINTS} columns, each named once.")
    if given_grid is None:
        headers = [header for j in positions if (header := parse_header(names[j]))]
        if len(headers) < len(positions):
            raise InputError(
                f"{where} needs a grid, as its headers show none. "
                + compose("Give one, as in {}.", _EXAMPLE_OPTION)
            )
        given_grid = grid_of([header.point for header in headers], stem, decimal)
    return positions, _check_declared_grid(given_grid, len(positions), where)


def _check_declared_grid(given: Any, n_columns: int, where: str) -> list[float]:
    """Return a grid given as numbers or as "first:last", or raise if it does not fit the columns.

    `where` starts the message.
    """
    try:
        if isinstance(given, str):
            first, last = map(float, given.split(":"))
            # Twelve digits leave out the rounding error that would show in the names.
            grid = [float(f"{point:.12g}") for point in np.linspace(first, last, n_columns)]
        else:
            grid = [float(point) for point in given]
    except (TypeError, ValueError):
        raise InputError(f'{where}: the grid must be numbers, or "first:last".') from None
    if len(grid) != n_columns:
        raise InputError(f"{where} has {n_columns} columns and {len(grid)} grid points.")
    if len(set(grid)) < len(grid) or not np.isfinite(grid).all():
        raise InputError(f"{where}: the grid points must be finite and all different.")
    return grid


def _column_positions(columns: object, names: list[str], where: str) -> list[int]:
    """Return the positions among `names` of columns given as a list or as "first:last".

    `where` starts any error's message.
    """
    position_of = {name: position for position, name in enumerate(names)}

    def find(name: object) -> int:
        cleaned = clean_text(str(name))
        if cleaned not in position_of:
            raise unknown_name_error("column", name, names, where)
        return position_of[cleaned]

    if isinstance(columns, str) and columns.count(":") == 1:
        first, last = map(find, columns.split(":"))
        step = 1 if first <= last else -1
        return list(range(first, last + step, step))
    if isinstance(columns, str) or not np.iterable(columns):
        raise InputError(f'{where}: the columns must be a list of names, or "first:last".')
    return [find(name) for name in columns]
