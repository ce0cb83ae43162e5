"""Linear operations on functions that are known on a grid."""

from itertools import pairwise

import numpy as np

from bayes_sofr.base.arrays import Array


def trapezoid_weights(grid: Array, cuts: tuple[float, ...] = ()) -> Array:
    """Nothing is integrated over a step that holds one of the `cuts`."""
    half_steps = np.diff(grid) / 2
    half_steps[[piece.stop - 1 for piece in pieces(grid, cuts)[:-1]]] = 0
    return np.append(half_steps, 0.0) + np.append(0.0, half_steps)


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
