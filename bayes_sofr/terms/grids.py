"""Linear operations on functions that are known on a grid."""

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
