"""Keeping or removing a range of the grid, with both its ends."""

from dataclasses import dataclass
from typing import Self, TypeGuard

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError
from bayes_sofr.terms.grids import pieces
from bayes_sofr.terms.steps.step import Step, StepTrainingData


@dataclass(frozen=True)
class Range(Step):
    """A step that selects grid points by whether they lie between `start` and `end`.

    The ends come in either order, as wavenumbers often run downwards.
    """

    start: float
    end: float

    signature = ("start", "end")

    @classmethod
    def from_options(
        cls, where: str, start: object = None, end: object = None, **_: object
    ) -> Self:
        """Return the step, or raise unless its ends are two different finite numbers."""
        if not (_is_finite_number(start) and _is_finite_number(end)) or start == end:
            raise InputError(
                f"{where} needs two different numbers in the units of the grid, as in "
                f"{cls.name}(x, 1350, 1450)."
            )
        return cls(start, end)

    @property
    def cuts(self) -> tuple[float, ...]:
        """A point in each gap that the step makes in the grid."""
        return ()

    def is_kept(self, grid: Array) -> Array:
        """Return whether the step keeps each grid point: by default, those in the range."""
        low, high = sorted((self.start, self.end))
        slack = 1e-9 * (high - low)
        return (grid >= low - slack) & (grid <= high + slack)

    def learn(self, training: StepTrainingData) -> Self:
        """Return the step unchanged, or raise if it misses the grid or leaves too little of it."""
        grid = training.grid
        low, high = sorted((self.start, self.end))
        extent = f"the grid of {training.name} runs from {grid[0]:g} to {grid[-1]:g}"
        if high < grid[0] or low > grid[-1]:
            raise InputError(
                f"{extent}, and {low:g} to {high:g} lies outside it. Give the range in the grid's "
                "units."
            )
        remaining = pieces(grid[self.is_kept(grid)], training.cuts + self.cuts)
        if min((piece.stop - piece.start for piece in remaining), default=0) < 2:
            raise InputError(
                f"{extent}, and {self.name}() leaves a piece with fewer than two of its points. "
                "Move the ends."
            )
        return self

    def apply(self, values: Array, grid: Array) -> tuple[Array, Array]:
        """Return the values and the grid at the points that are kept."""
        is_kept = self.is_kept(grid)
        return values[:, is_kept], grid[is_kept]

    def spell(self, curve: str, with_tuning: bool) -> str:
        """Return text such as "crop(x, 900, 1000)"."""
        return f"{self.name}({curve}, {self.start!r}, {self.end!r})"


class Crop(Range):
    """The step crop(), which keeps only the range."""

    name = "crop"
    example = "crop(x, 0.1, 0.8)"


class Omit(Range):
    """The step omit(), which removes the range.

    What is left is integrated, differentiated and drawn piece by piece.
    """

    name = "omit"
    example = "omit(x, 0.4, 0.6)"

    @property
    def cuts(self) -> tuple[float, ...]:
        """The middle of the removed range."""
        return ((self.start + self.end) / 2,)

    def is_kept(self, grid: Array) -> Array:
        """Return whether each grid point lies outside the range."""
        return np.logical_not(super().is_kept(grid))


def _is_finite_number(value: object) -> TypeGuard[float]:
    """Return whether `value` is a real number of a size below 1e300, and not True or False."""
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300
