"""A curve's smoothed derivative, or the smoothed curve itself."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError, check_count
from bayes_sofr.terms.grids import pieces
from bayes_sofr.terms.steps.step import Step, StepTrainingData, constant_rows


@dataclass(frozen=True)
class Derivative(Step):
    """The step deriv(): the Savitzky-Golay derivative of `order`, where order 0 only smooths.

    A polynomial of `degree`, by default `order + 2`, is fitted to each `window` of points. A window
    of 0 is yet to be chosen from the length of the grid. No window reaches across the `cuts`.
    """

    order: int
    window: int
    degree: int | None = None
    cuts: tuple[float, ...] = ()

    name = "deriv"
    signature = ("order", "window", "degree")
    example = "deriv(x, 1, window=9, degree=2)"
    hides_level = True

    @classmethod
    def from_options(
        cls,
        where: str,
        order: object = 1,
        window: object = None,
        degree: object = None,
        **_: object,
    ) -> Self:
        """Return the step, or raise if its order, degree or window is out of range."""
        step = cls(check_count(f"{where}: order", order, 0, 4), window=0)
        if degree is not None:
            step = replace(step, degree=check_count(f"{where}: degree", degree, step.order, 10))
        if window is not None:
            shortest = max(step.coefficient_count, 2)
            step = replace(step, window=check_count(f"{where}: window", window, shortest, 999))
        return step

    @property
    def coefficient_count(self) -> int:
        """The number of coefficients of the local polynomial, which is its degree plus one."""
        return self.order + 3 if self.degree is None else self.degree + 1

    def learn(self, training: StepTrainingData) -> Self:
        """Return the step with its window and cuts set, or raise if the grid is too short."""
        points = min(piece.stop - piece.start for piece in pieces(training.grid, training.cuts))
        name = f"a piece of {training.name}" if training.cuts else training.name
        if points < self.order + 2:
            raise InputError(f"{name} has only {points} grid points. Supply more.")
        if self.window > points:
            raise InputError(
                f"window={self.window} is longer than the {points} points of {name}. Shorten it."
            )
        window = self.window or min(points, self.default_window(len(training.grid)))
        return replace(self, window=window, cuts=training.cuts)

    def default_window(self, grid_points: int) -> int:
        """Return the window for a grid of so many points, if the formula gives none."""
        shortest_odd = self.coefficient_count + 1 - self.coefficient_count % 2
        return max(shortest_odd, 11 if grid_points >= 60 else 7)

    def apply(self, values: Array, grid: Array) -> tuple[Array, Array]:
        """Return the derivatives, taken in each piece of the grid apart, and the same grid."""
        parts = []
        for piece in pieces(grid, self.cuts):
            window = min(self.window, piece.stop - piece.start)
            settings = self.order, window, self.coefficient_count
            parts.append(differentiate(values[:, piece], grid[piece], *settings))
        derivatives = np.hstack(parts)
        constant = constant_rows(values)
        # Exact values, or a later snv() would magnify rounding errors.
        derivatives[constant] = 0 if self.order else values[constant]
        return derivatives, grid

    def spell(self, curve: str, with_tuning: bool) -> str:
        """Return text such as "deriv(x, 1)", with any window and degree if `with_tuning`."""
        arguments = [curve, str(self.order)]
        if with_tuning and self.window:
            arguments.append(f"window={self.window}")
        if with_tuning and self.degree is not None:
            arguments.append(f"degree={self.degree}")
        return f"deriv({', '.join(arguments)})"


def differentiate(
    values: Array, grid: Array, order: int, window: int, coefficient_count: int
) -> Array:
    """Return each row's derivative of `order` by Savitzky and Golay's filter, for any spacing.

    It is the derivative of a polynomial with `coefficient_count` coefficients, fitted to the
    `window` points around each grid point.
    """
    first = np.clip(np.arange(len(grid)) - window // 2, 0, len(grid) - window)
    neighbours = first[:, None] + np.arange(window)
    offsets = grid[neighbours] - grid[:, None]
    reach = np.abs(offsets).max(axis=1, keepdims=True)
    polynomials = (offsets / reach)[:, :, None] ** np.arange(min(coefficient_count, window))
    filters = np.linalg.pinv(polynomials)[:, order] * math.factorial(order) / reach**order
    derivative = np.zeros_like(values)
    for position in range(window):
        derivative += values[:, neighbours[:, position]] * filters[:, position]
    return derivative
