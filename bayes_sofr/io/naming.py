"""Giving the columns of a file's curves the names `stem_<number>`."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_sofr.data.headers import BARE, LEAST_GRID_POINTS, Header, grid_of, parse_header
from bayes_sofr.data.spellings import clean, spell
from bayes_sofr.errors import InputError, listing, unknown

_FORM = '{"nir": {"columns": "V1:V401", "grid": "900:1700"}}'
# Fewer columns than this, numbered from 1, are more likely items or scores than a curve.
_LEAST_NUMBERED = 20


def standard_names(names: list[str], curves: Any, decimal: str | None) -> list[str]:
    if not isinstance(curves or {}, Mapping):
        raise InputError(f"curves must be a dict by name, such as {_FORM}.")
    _check_distinct(names, names)
    renamed: dict[int, str] = {}
    for stem, given in (curves or {}).items():
        positions, grid = _declared(str(stem), given, names, decimal)
        if shared := [names[position] for position in positions if position in renamed]:
            raise InputError(f"curves: {listing(shared)} cannot belong to two curves.")
        renamed |= {j: f"{stem}_{spell(s)}" for j, s in zip(positions, grid, strict=True)}
    groups: dict[str, dict[int, Header]] = defaultdict(dict)
    for position, name in enumerate(names):
        if position not in renamed and (header := parse_header(name)):
            groups[header.stem][position] = header
    for stem, members in groups.items():
        if stem[-1:].isdigit() and _is_cut_at_decimal_point(members):
            continue
        if stem in (curves or {}):
            # They would join the curve whose columns were named outright.
            renamed |= {j: f"{names[j]} (unused)" for j, h in members.items() if h.joint == "_"}
        else:
            renamed |= _respelt(stem, members, names, decimal)
    standard = [renamed.get(position, name) for position, name in enumerate(names)]
    _check_distinct(standard, names)
    return standard


def curve_names(stem: str, grid: Any) -> list[str]:
    """With no more digits than an instrument's grid can mean, unless its points need them."""
    for digits in (10, 17):
        names = [f"{stem}_{spell(float(f'{point:.{digits}g}'))}" for point in grid]
        if len(set(names)) == len(names):
            break
    return names


def _respelt(
    stem: str, members: dict[int, Header], names: list[str], decimal: str | None
) -> dict[int, str]:
    """Names such as x1 or dose5 stay as they are; a formula can still use them as a curve."""
    if stem == BARE:
        # Beside 900, 902, ..., a column X1 is something else.
        prefix = Counter(header.joint for header in members.values()).most_common(1)[0][0]
        members = {j: header for j, header in members.items() if header.joint == prefix}
    else:
        members = {j: header for j, header in members.items() if header.joint}
        strict = {j: header for j, header in members.items() if header.joint == "_"}
        members = strict if len(strict) >= LEAST_GRID_POINTS else members
    units = {header.unit for header in members.values()} - {""}
    if len(members) < LEAST_GRID_POINTS or (len(units) > 1 and stem != BARE):
        return {}
    if len(units) > 1:
        raise InputError(
            f"the headers mix the units {listing(sorted(units))}. Say which columns form each "
            f"curve with curves={_FORM} (--curve)."
        )
    joints = {header.joint for header in members.values()}
    points = [header.point for header in members.values()]
    if stem != BARE and joints == {"_"} and not units and "," not in "".join(points):
        decimal = "."  # our own spelling, whatever the cells use
    try:
        grid = dict(zip(members, grid_of(points, stem, decimal), strict=True))
    except InputError:
        if any(point.startswith(".") for point in points):
            return {}  # a..1, a..2, ... may be no curve; a formula that says so gets the error
        raise
    ordered = sorted(grid.values())
    is_numbered = ordered[0] in (0, 1) and (np.diff(ordered) == 1).all() and not units
    if is_numbered and (joints == {"X"} or (joints & {".", " "} and len(grid) < _LEAST_NUMBERED)):
        return {}
    if stem == BARE:
        grid = _without_strays(grid)
    counts = Counter(grid.values())
    if twins := [names[j] for j, point in grid.items() if counts[point] > 1]:
        raise InputError(
            f"the curve {stem!r} repeats a grid point in the columns {listing(twins)}. "
            "Keep one column for each point."
        )
    return {j: f"{stem}_{_written(members[j].point, point)}" for j, point in grid.items()}


def _is_cut_at_decimal_point(members: dict[int, Header]) -> bool:
    """In w900.25, w900.5, ... the stem is not w900; so only "_" or a space may follow a digit."""
    return all(header.joint == "." for header in members.values())


def _written(text: str, point: float) -> str:
    text = text.replace(",", ".")
    is_plain = re.fullmatch(r"-?\d+(\.\d+)?([eE][-+]?\d+)?", text) and float(text) == point
    return text if is_plain else spell(point)


def _without_strays(grid: dict[int, float]) -> dict[int, float]:
    """A lone header such as 2020, apart from the run in place and in value, is no grid point."""
    run = [s for j, s in grid.items() if j - 1 in grid or j + 1 in grid]
    if len(run) < LEAST_GRID_POINTS:
        return grid
    low, high = min(run), max(run)
    return {j: s for j, s in grid.items() if 2 * low - high <= s <= 2 * high - low}


def _check_distinct(names: list[str], written: list[str]) -> None:
    for name, count in Counter(names).most_common(1):
        if count > 1:
            twins = {j + 1: written[j] for j, other in enumerate(names) if other == name}
            raise InputError(
                f"the column {listing(map(repr, dict.fromkeys(twins.values())))} appears more "
                f"than once, as columns {listing(twins)}. Rename or remove the duplicates."
            )


def _declared(
    stem: str, given: Any, names: list[str], decimal: str | None
) -> tuple[list[int], list[float]]:
    where = f"curves: {stem}"
    if isinstance(given, list | tuple) and len(given) == 2:
        given = {"columns": given[0], "grid": given[1]}
    elif not isinstance(given, Mapping):
        given = {"columns": given}
    for key in given:
        if key not in ("columns", "grid"):
            raise unknown("key", key, ("columns", "grid"), where)
    positions = _positions(given.get("columns"), names, where)
    if len(set(positions)) < max(len(positions), LEAST_GRID_POINTS):
        raise InputError(f"{where} needs at least {LEAST_GRID_POINTS} columns, each named once.")
    grid = given.get("grid")
    if grid is None:
        headers = [header for j in positions if (header := parse_header(names[j]))]
        if len(headers) < len(positions):
            raise InputError(f"{where} needs a grid, as its headers show none. Write {_FORM}.")
        grid = grid_of([header.point for header in headers], stem, decimal)
    try:
        if isinstance(grid, str):
            first, last = map(float, grid.split(":"))
            # Twelve digits leave out the rounding error that would show in the names.
            grid = [float(f"{s:.12g}") for s in np.linspace(first, last, len(positions))]
        grid = [float(point) for point in grid]
    except (TypeError, ValueError):
        raise InputError(f'{where}: the grid must be numbers, or "first:last".') from None
    if len(grid) != len(positions):
        raise InputError(f"{where} has {len(positions)} columns and {len(grid)} grid points.")
    if len(set(grid)) < len(grid) or not np.isfinite(grid).all():
        raise InputError(f"{where}: the grid points must be finite and all different.")
    return positions, grid


def _positions(columns: Any, names: list[str], where: str) -> list[int]:
    position_of = {name: position for position, name in enumerate(names)}

    def find(name: Any) -> int:
        if clean(str(name)) not in position_of:
            raise unknown("column", name, names, where)
        return position_of[clean(str(name))]

    if isinstance(columns, str) and columns.count(":") == 1:
        first, last = map(find, columns.split(":"))
        step = 1 if first <= last else -1
        return list(range(first, last + step, step))
    if isinstance(columns, str) or not np.iterable(columns):
        raise InputError(f'{where}: the columns must be a list of names, or "first:last".')
    return [find(name) for name in columns]
