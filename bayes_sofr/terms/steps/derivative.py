"""A curve's smoothed derivative, or the smoothed curve itself."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError, check_count
from bayes_sofr.terms.grids import pieces
from bayes_sofr.terms.steps.step import Sample, Step


@dataclass(frozen=True)
class Derivative(Step):
    """A `window` of 0 is chosen from the length of the grid, and `degree` is by default
    `order + 2`. No window reaches across one of the `cuts`."""

    order: int
    window: int
    degree: int | None = None
    cuts: tuple[float, ...] = ()

    name, signature = "deriv", ("order", "window", "degree")
    example = "deriv(x, 1, window=9, degree=2)"
    hides_level = True

    @classmethod
    def checked(
        cls, where: str, order: Any = 1, window: Any = None, degree: Any = None, **_: Any
    ) -> Self:
        order = check_count(f"{where}: order", order, 0, 4)
        step = cls(
            order, 0, None if degree is None else check_count(f"{where}: degree", degree, order, 10)
        )
        if window is None:
            return step
        return replace(
            step, window=check_count(f"{where}: window", window, max(step.powers, 2), 999)
        )

    @property
    def powers(self) -> int:
        return self.order + 3 if self.degree is None else self.degree + 1

    def learn(self, sample: Sample) -> Self:
        points = min(piece.stop - piece.start for piece in pieces(sample.grid, sample.cuts))
        name = f"a piece of {sample.name}" if sample.cuts else sample.name
        if points < self.order + 2:
            raise InputError(f"{name} has only {points} grid points. Supply more.")
        if self.window > points:
            raise InputError(f"window={self.window} is longer than the {points} points of {name}.")
        usual = max(self.powers + 1 - self.powers % 2, 11 if len(sample.grid) >= 60 else 7)
        return replace(self, window=self.window or min(points, usual), cuts=sample.cuts)

    def apply(self, values: Array, grid: Array) -> tuple[Array, Array]:
        settings = self.order, self.window, self.powers
        parts = [
            differentiate(values[:, own], grid[own], *settings) for own in pieces(grid, self.cuts)
        ]
        return np.hstack(parts), grid

    def spell(self, curve: str, with_tuning: bool) -> str:
        tuning = f", window={self.window}" * bool(self.window)
        tuning += f", degree={self.degree}" * (self.degree is not None)
        return f"deriv({curve}, {self.order}{tuning * with_tuning})"


def differentiate(values: Array, grid: Array, order: int, window: int, powers: int) -> Array:
    """The derivative of a polynomial with so many `powers`, fitted to the `window` points around
    each grid point: Savitzky and Golay's filter, for any spacing."""
    first = np.clip(np.arange(len(grid)) - window // 2, 0, len(grid) - window)
    neighbours = first[:, None] + np.arange(window)
    offsets = grid[neighbours] - grid[:, None]
    reach = np.abs(offsets).max(axis=1, keepdims=True)
    polynomials = (offsets / reach)[:, :, None] ** np.arange(min(powers, window))
    filters = np.linalg.pinv(polynomials)[:, order] * math.factorial(order) / reach**order
    derivative = np.zeros_like(values)
    for position in range(window):
        derivative += values[:, neighbours[:, position]] * filters[:, position]
    return derivative
