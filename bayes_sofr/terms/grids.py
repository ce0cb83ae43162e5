"""Linear operations on functions that are known on a grid.

A grid ascends, and may have gaps where a band of points was removed. Each of its `cuts` is a number
that lies in one such gap. The cuts divide the grid into pieces, and nothing is integrated from one
piece to the next.
"""

from itertools import pairwise

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError

# Grid points in headers are rounded, so grids this close (as a share of a step) are the same.
SAME_POINT_TOLERANCE = 1e-3
# A gap of fewer steps is a few dropped channels, and is bridged.
_MIN_STEPS_IN_A_BAND = 5.5
_STEPS_BESIDE_A_BAND = 3
# Steps that differ by less than this share count as even.
_EVEN_STEP_TOLERANCE = 0.25


def trapezoid_weights(grid: Array, cuts: tuple[float, ...] = ()) -> Array:
    """Return the trapezoid rule's weight for each grid point, skipping the gaps at `cuts`."""
    half_steps = np.diff(grid) / 2
    steps_over_gaps = [piece.stop - 1 for piece in pieces(grid, cuts)[:-1]]
    half_steps[steps_over_gaps] = 0
    return np.append(half_steps, 0.0) + np.append(0.0, half_steps)


def removed_bands(grid: Array) -> tuple[float, ...]:
    """Return the cuts of a grid: the middle of each gap where a band of points was removed.

    Such a gap is a step that is far longer than the even steps on both its sides.
    """
    steps = np.diff(grid)
    side = _STEPS_BESIDE_A_BAND
    if len(steps) <= 2 * side:
        return ()
    windows = np.lib.stride_tricks.sliding_window_view(steps, 2 * side + 1)
    middle_steps = windows[:, side]
    is_band = np.ones(len(middle_steps), dtype=bool)
    for neighbours in (windows[:, :side], windows[:, side + 1 :]):
        usual_step = np.median(neighbours, axis=1)
        is_usual = np.abs(neighbours / usual_step[:, None] - 1) < _EVEN_STEP_TOLERANCE
        is_even = np.sum(is_usual, axis=1) >= side - 1
        is_band &= is_even & (middle_steps > _MIN_STEPS_IN_A_BAND * usual_step)
    # Three steps of a random grid may be even by chance, but not most of them.
    if np.mean(np.abs(steps[1:] / steps[:-1] - 1) < _EVEN_STEP_TOLERANCE) < 0.6:
        return ()
    return tuple(float(grid[j] + steps[j] / 2) for j in np.flatnonzero(is_band) + side)


def window_weights(
    grid: Array, cuts: tuple[float, ...], start: float, end: float, period: float | None = None
) -> Array:
    """Return the grid points' weights for the integral from `start` to `end`.

    With a `period`, the window may wrap round the end of the grid. Each point stands for the
    interval that is nearer to it than to its neighbours. For ends on the grid that is the trapezoid
    rule, and for ends midway it gives the points inside their whole weight.
    """
    left, right = _nearest_point_intervals(grid, cuts)
    if period is None:
        start, end = sorted((start, end))
        slack = 1e-5 * np.ptp(grid)
        if start < grid[0] - slack or end > grid[-1] + slack:
            raise InputError(
                f"the window {start:g} to {end:g} must lie in the domain, "
                f"{grid[0]:g} to {grid[-1]:g}."
            )
        shifts = np.zeros(1)
    else:
        half_wrapping_step = (grid[0] + period - grid[-1]) / 2
        left[0] -= half_wrapping_step
        right[-1] += half_wrapping_step
        if end < start:
            end += period
        # The copies of the grid, whole periods apart, that the window may meet.
        shifts = period * (np.arange(-1, 3) + (start - grid[0]) // period)
    overlaps = np.minimum(right + shifts[:, None], end) - np.maximum(left + shifts[:, None], start)
    weights = np.maximum(overlaps, 0).sum(axis=0)
    if not weights.any():
        raise InputError(f"the window {start:g} to {end:g} holds no part of the curves. Widen it.")
    return weights


def _nearest_point_intervals(grid: Array, cuts: tuple[float, ...]) -> tuple[Array, Array]:
    """Return the left and right ends of the interval, within its piece, nearest to each point."""
    middles = (grid[1:] + grid[:-1]) / 2
    left = np.append(grid[0], middles)
    right = np.append(middles, grid[-1])
    for piece in pieces(grid, cuts):
        left[piece.start] = grid[piece.start]
        right[piece.stop - 1] = grid[piece.stop - 1]
    return left, right


def gaps_of(grid: Array, cuts: tuple[float, ...]) -> list[tuple[float, float]]:
    """Return the ends of each gap: the last grid point before its cut, and the first after it."""
    return [(grid[piece.stop - 1], grid[piece.stop]) for piece in pieces(grid, cuts)[:-1]]


def gap_narrowing_map(grid: Array, cuts: tuple[float, ...], k: int) -> Array | None:
    """Return a piecewise linear map from the grid to [0, 1] that narrows its gaps, if it has any.

    Row 0 has the ends of the pieces, and row 1 their places in [0, 1]. No gap then takes more than
    two knot intervals of a basis of size `k`, so that the basis serves the pieces and hardly ties
    them together.
    """
    gaps = gaps_of(grid, cuts)
    if not gaps:
        return None
    ends = np.array([grid[0], *np.ravel(gaps), grid[-1]])
    lengths = np.diff(ends)  # pieces and gaps in turn
    gap_share = min(2 / max(k - 3, 1), 1 / (3 * len(gaps)))
    longest_gap = gap_share * lengths[::2].sum() / (1 - gap_share * len(gaps))
    lengths[1::2] = np.minimum(lengths[1::2], longest_gap)
    return np.array([ends, np.append(0, np.cumsum(lengths)) / lengths.sum()])


def pieces(grid: Array, cuts: tuple[float, ...]) -> list[slice]:
    """Return a slice for each run of grid points between the `cuts`."""
    edges = sorted({0, len(grid), *np.searchsorted(grid, cuts).tolist()})
    return [slice(start, stop) for start, stop in pairwise(edges)]


def interpolate(values: Array, grid: Array, points: Array) -> Array:
    """Interpolate `values` linearly to `points`, along the last axis and flat beyond the ends."""
    right = np.clip(np.searchsorted(grid, points), 1, len(grid) - 1)
    share = np.clip((points - grid[right - 1]) / (grid[right] - grid[right - 1]), 0, 1)
    # A point on the grid must not inherit a missing value from its neighbour.
    left = np.where(share == 1, right, right - 1)
    right = np.where(share == 0, left, right)
    return values[..., left] * (1 - share) + values[..., right] * share


def on_points(values: Array, grid: Array, points: Array) -> Array:
    """Return the columns of `values` at `points`, with NaN at those that `grid` lacks.

    A grid that has only drifted, by under half a step, counts as the same.
    """
    step = np.diff(points).min()
    if len(grid) == len(points) and np.abs(grid - points).max() < step / 2:
        return values
    tolerance = SAME_POINT_TOLERANCE * step
    nearest = np.searchsorted(points, grid - tolerance).clip(max=len(points) - 1)
    is_shared = np.abs(points[nearest] - grid) <= tolerance
    placed = np.full((len(values), len(points)), np.nan)
    placed[:, nearest[is_shared]] = values[:, is_shared]
    return placed


def polynomials(grid: Array, count: int) -> Array:
    """Return the polynomials of degree 0 to `count` - 1, as orthonormal columns over the grid."""
    u = 2 * (grid - grid[0]) / (grid[-1] - grid[0]) - 1
    return np.linalg.qr(np.polynomial.legendre.legvander(u, count - 1))[0]
