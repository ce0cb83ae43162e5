"""Linear operations on functions that are known on a grid."""

import math

import numpy as np

from bayes_sofr.base.arrays import Array


def trapezoid_weights(grid: Array) -> Array:
    half_steps = np.diff(grid) / 2
    return np.append(half_steps, 0.0) + np.append(0.0, half_steps)


def interpolate(values: Array, grid: Array, points: Array) -> Array:
    """Linear interpolation along the last axis, constant beyond the ends."""
    right = np.clip(np.searchsorted(grid, points), 1, len(grid) - 1)
    share = np.clip((points - grid[right - 1]) / (grid[right] - grid[right - 1]), 0, 1)
    # A point on the grid must not inherit a gap from its neighbour.
    left = np.where(share == 1, right, right - 1)
    right = np.where(share == 0, left, right)
    return values[..., left] * (1 - share) + values[..., right] * share


def default_window(points: int, order: int) -> int:
    return min(points, max(order + 3 + order % 2, 11 if points >= 60 else 7))


def differentiate(values: Array, grid: Array, order: int, window: int) -> Array:
    """The derivative of a polynomial of degree `order + 2`, fitted to the `window` points
    around each grid point: Savitzky and Golay's filter, for any spacing."""
    first = np.clip(np.arange(len(grid)) - window // 2, 0, len(grid) - window)
    neighbours = first[:, None] + np.arange(window)
    offsets = grid[neighbours] - grid[:, None]
    reach = np.abs(offsets).max(axis=1, keepdims=True)
    powers = (offsets / reach)[:, :, None] ** np.arange(min(order + 3, window))
    filters = np.linalg.pinv(powers)[:, order] * math.factorial(order) / reach**order
    derivative = np.zeros_like(values)
    for position in range(window):
        derivative += values[:, neighbours[:, position]] * filters[:, position]
    return derivative
