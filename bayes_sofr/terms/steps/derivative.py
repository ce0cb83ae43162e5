"""A curve's smoothed derivative."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError, check_count
from bayes_sofr.terms.steps.step import Step


@dataclass(frozen=True)
class Derivative(Step):
    """A `window` of 0 is chosen from the length of the grid."""

    order: int
    window: int

    name, signature, example = "deriv", ("order", "window"), "deriv(x, 1, window=9)"
    hides_level = True

    @classmethod
    def checked(cls, where: str, order: Any = 1, window: Any = None, **_: Any) -> Self:
        order = check_count(f"{where}: order", order, most=4)
        return cls(
            order, 0 if window is None else check_count(f"{where}: window", window, order + 3, 999)
        )

    def learn(self, name: str, values: Array, grid: Array, weights: Array) -> Self:
        if len(grid) < self.order + 2:
            raise InputError(f"{name} has only {len(grid)} grid points. Supply more.")
        if self.window > len(grid):
            raise InputError(
                f"window={self.window} is longer than the {len(grid)} points of {name}."
            )
        usual = max(self.order + 3 + self.order % 2, 11 if len(grid) >= 60 else 7)
        return replace(self, window=self.window or min(len(grid), usual))

    def apply(self, values: Array, grid: Array) -> tuple[Array, Array]:
        return differentiate(values, grid, self.order, self.window), grid

    def spell(self, curve: str, with_tuning: bool) -> str:
        tuning = f", window={self.window}" * bool(with_tuning and self.window)
        return f"deriv({curve}, {self.order}{tuning})"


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
