"""Finding the grid of a JCAMP-DX spectrum, which both its header and its lines of data state.

The header gives the two ends of an even grid, often with more digits. Each line starts with the x
of its first point, which may be rounded or cut off by more than a step.
"""

from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.errors import InputWarning
from bayes_sofr.io.instruments.jcamp_numbers import DataLines, PrintedNumber
from bayes_sofr.io.instruments.spectrum import is_strictly_monotone


class DeclaredRange(NamedTuple):
    """The header's FIRSTX and LASTX."""

    first: PrintedNumber
    last: PrintedNumber

    @property
    def rounding(self) -> float:
        """The most by which rounding may have moved an end."""
        return max(self.first.precision, self.last.precision) / 2

    def even_grid(self, n_points: int) -> Array:
        """Return evenly spaced points from the first to the last."""
        return np.linspace(self.first.value, self.last.value, n_points)

    def is_spanned_by(self, grid: Array, tolerance: float) -> bool:
        """Return whether a grid has these two ends, in either order."""
        ends = sorted([self.first.value, self.last.value])
        return bool(np.allclose([grid.min(), grid.max()], ends, rtol=0, atol=tolerance))


def listed_grid(lines: DataLines, x_factor: float, declared: DeclaredRange | None) -> Array:
    """Return the grid of data that give each point's x. Warn if the header has another range."""
    grid = lines.x * x_factor
    if declared is None or declared.first.value == declared.last.value:
        return grid
    if not is_strictly_monotone(grid):
        # Coarse rounding may have given neighbours the same x.
        is_even = not _contradicts_header(lines, x_factor, declared).any()
        return declared.even_grid(len(grid)) if is_even else grid
    # The header adds nothing to such data, and programs fill it in loosely.
    slack = max(np.abs(np.diff(grid)).max(), 0.01 * np.ptp(grid))
    if not declared.is_spanned_by(grid, slack + _tolerances(lines, x_factor, declared).max()):
        _warn_of_mismatch(
            f"Its x values run from {grid[0]:g} to {grid[-1]:g}, and its header says "
            f"{declared.first.value:g} to {declared.last.value:g}",
            "at their own x",
        )
    return grid


def place_lines(lines: DataLines, x_factor: float, declared: DeclaredRange) -> tuple[Array, Array]:
    """Return the grid and the values of data that give only the x of each line.

    The grid is the header's, unless the lines contradict it. Then warn, and follow the lines if
    they reach from one of the header's ends to the other.
    """
    grid = declared.even_grid(len(lines.y))
    is_contradicted = _contradicts_header(lines, x_factor, declared)
    # Some programs declare a factor and write x without it.
    if not is_contradicted.any() or not _contradicts_header(lines, 1.0, declared).any():
        return grid, lines.y
    line = int(np.argmax(is_contradicted))
    finding = (
        f"Line {line + 1} of its data starts at x = {lines.x[line] * x_factor:g}, and by its "
        f"header at {grid[_start_positions(lines)[line]]:g}"
    )
    points = _points_by_lines(lines, x_factor)
    order = np.argsort(points)
    points = points[order]
    tolerance = _tolerances(lines, x_factor, declared).max()
    if not is_strictly_monotone(points) or not declared.is_spanned_by(points, 2 * tolerance):
        _warn_of_mismatch(finding, "as the header says")
        return grid, lines.y
    _warn_of_mismatch(finding, "at their lines' x")
    is_even = np.allclose(points, np.sort(grid), rtol=0, atol=tolerance)
    return np.sort(grid) if is_even else points, lines.y[order]


def _start_positions(lines: DataLines) -> Array:
    """Return the position, among all points, of the point to which each line's x belongs."""
    return np.cumsum(lines.counts) - lines.counts - lines.has_check


def _tolerances(lines: DataLines, x_factor: float, declared: DeclaredRange) -> Array:
    """Return how far each line's x may be from the header's grid: its rounding, or half a step."""
    step = abs(declared.last.value - declared.first.value) / (len(lines.y) - 1)
    # A whole unit of the last digit, since some programs cut digits off.
    rounding = lines.x_precisions * abs(x_factor) + declared.rounding
    return np.maximum(rounding, step / 2)


def _contradicts_header(lines: DataLines, x_factor: float, declared: DeclaredRange) -> Array:
    """Return for each line whether its x is too far from where the header's grid puts it."""
    grid = declared.even_grid(len(lines.y))
    x = lines.x * x_factor
    positions = _start_positions(lines)
    # Before a check, some programs write the x of the first new point.
    distances = np.minimum(abs(x - grid[positions]), abs(x - grid[positions + lines.has_check]))
    return distances > _tolerances(lines, x_factor, declared)


def _points_by_lines(lines: DataLines, x_factor: float) -> Array:
    """Return each point's x by its line alone, with the usual step between neighbouring lines.

    The result is NaN if there is only one line.
    """
    if len(lines.x) < 2:
        return np.full(len(lines.y), np.nan)
    x = lines.x * x_factor
    direction = -1.0 if np.median(np.diff(x)) < 0 else 1.0
    order = np.argsort(direction * x)
    checks = lines.has_check[order].astype(int)
    n_steps = lines.counts[order][:-1] + checks[:-1] - checks[1:]
    # The lower median, since a band that was cut out only ever widens a step.
    step = direction * np.quantile(np.abs(np.diff(x[order])) / n_steps, 0.5, method="lower")
    offsets = np.arange(len(lines.y)) - np.repeat(_start_positions(lines), lines.counts)
    return np.repeat(x, lines.counts) + step * offsets


def _warn_of_mismatch(finding: str, placement: str) -> None:
    """Warn that the data's x contradict the header, and say where the points were put."""
    warn(
        Note(
            "jcamp-grid-mismatch",
            "{finding}. The points were placed {placement}.",
            {"finding": finding, "placement": placement},
            "Check the grid against a plot in the program that made it. If it is wrong, export "
            "the spectrum as two columns of text.",
            InputWarning,
        )
    )
