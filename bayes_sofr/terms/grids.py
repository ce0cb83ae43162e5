"""Linear operations on functions that are known on a grid."""

from itertools import pairwise

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError

# A few dropped channels are bridged.
_LEAST_STEPS_IN_A_BAND, _STEPS_BESIDE_A_BAND = 5.5, 3


def trapezoid_weights(grid: Array, cuts: tuple[float, ...] = ()) -> Array:
    """Nothing is integrated over a step that holds one of the `cuts`."""
    half_steps = np.diff(grid) / 2
    half_steps[[piece.stop - 1 for piece in pieces(grid, cuts)[:-1]]] = 0
    return np.append(half_steps, 0.0) + np.append(0.0, half_steps)


def removed_bands(grid: Array) -> tuple[float, ...]:
    """The middle of each step that is far longer than the even ones on both its sides."""
    steps, side = np.diff(grid), _STEPS_BESIDE_A_BAND
    if len(steps) <= 2 * side:
        return ()
    windows = np.lib.stride_tricks.sliding_window_view(steps, 2 * side + 1)
    before, own, after = windows[:, :side], windows[:, side], windows[:, side + 1 :]
    is_band = np.ones(len(own), dtype=bool)
    for beside in (before, after):
        usual = np.median(beside, axis=1)
        is_even = np.sum(np.abs(beside / usual[:, None] - 1) < 0.25, axis=1) >= side - 1
        is_band &= is_even & (own > _LEAST_STEPS_IN_A_BAND * usual)
    # Three steps of a random grid may be even by chance, but not most of them.
    if np.mean(np.abs(steps[1:] / steps[:-1] - 1) < 0.25) < 0.6:
        return ()
    return tuple(float(grid[j] + steps[j] / 2) for j in np.flatnonzero(is_band) + side)


def window_weights(
    grid: Array, cuts: tuple[float, ...], start: float, end: float, period: float | None = None
) -> Array:
    """The weights that integrate from `start` to `end`, round the circle if there is a `period`.

    Each point stands for the stretch that is nearer to it than to its neighbours. For ends on the
    grid that is the trapezoid rule, and for ends midway the whole weight of the points inside.
    """
    middles = (grid[1:] + grid[:-1]) / 2
    left, right = np.append(grid[0], middles), np.append(middles, grid[-1])
    for piece in pieces(grid, cuts):
        left[piece.start], right[piece.stop - 1] = grid[piece.start], grid[piece.stop - 1]
    if period is None:
        (start, end), shifts, slack = sorted((start, end)), np.zeros(1), 1e-5 * np.ptp(grid)
        if start < grid[0] - slack or end > grid[-1] + slack:
            raise InputError(
                f"the window {start:g} to {end:g} must lie in the domain, "
                f"{grid[0]:g} to {grid[-1]:g}."
            )
    else:
        rest = (grid[0] + period - grid[-1]) / 2
        left[0], right[-1] = left[0] - rest, right[-1] + rest
        end += period * (end < start)
        shifts = period * (np.arange(-1, 3) + (start - grid[0]) // period)
    overlaps = np.minimum(right + shifts[:, None], end) - np.maximum(left + shifts[:, None], start)
    if not (weights := np.maximum(overlaps, 0).sum(axis=0)).any():
        raise InputError(f"the window {start:g} to {end:g} holds no part of the curves. Widen it.")
    return weights


def gaps_of(grid: Array, cuts: tuple[float, ...]) -> list[tuple[float, float]]:
    """The last point before each cut, and the first after it."""
    return [(grid[piece.stop - 1], grid[piece.stop]) for piece in pieces(grid, cuts)[:-1]]


def closed_up(grid: Array, cuts: tuple[float, ...], k: int) -> Array | None:
    """The ends of the pieces, and their places in [0, 1] once no gap takes more than two intervals
    of a basis of size k. The basis then serves the pieces, and hardly ties them together."""
    if not (gaps := gaps_of(grid, cuts)):
        return None
    ends = np.array([grid[0], *np.ravel(gaps), grid[-1]])
    lengths, share = np.diff(ends), min(2 / max(k - 3, 1), 1 / (3 * len(gaps)))
    lengths[1::2] = np.minimum(lengths[1::2], share * lengths[::2].sum() / (1 - share * len(gaps)))
    return np.array([ends, np.append(0, np.cumsum(lengths)) / lengths.sum()])


def pieces(grid: Array, cuts: tuple[float, ...]) -> list[slice]:
    """The runs of grid points between the `cuts`."""
    edges = sorted({0, len(grid), *np.searchsorted(grid, cuts).tolist()})
    return [slice(start, stop) for start, stop in pairwise(edges)]


def interpolate(values: Array, grid: Array, points: Array) -> Array:
    """Linear interpolation along the last axis, constant beyond the ends."""
    right = np.clip(np.searchsorted(grid, points), 1, len(grid) - 1)
    share = np.clip((points - grid[right - 1]) / (grid[right] - grid[right - 1]), 0, 1)
    # A point on the grid must not inherit a gap from its neighbour.
    left = np.where(share == 1, right, right - 1)
    right = np.where(share == 0, left, right)
    return values[..., left] * (1 - share) + values[..., right] * share


def polynomials(grid: Array, count: int) -> Array:
    """The first `count` polynomials, as columns that are orthonormal over the grid's points."""
    u = 2 * (grid - grid[0]) / (grid[-1] - grid[0]) - 1
    return np.linalg.qr(np.polynomial.legendre.legvander(u, count - 1))[0]
