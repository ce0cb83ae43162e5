"""Keeping or removing a range of the grid, with both its ends."""

import numbers
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError
from bayes_sofr.terms.grids import pieces
from bayes_sofr.terms.steps.step import Sample, Step


@dataclass(frozen=True)
class Range(Step):
    """The ends come in either order, as wavenumbers often run downwards."""

    start: float
    end: float

    signature = ("start", "end")

    @classmethod
    def checked(cls, where: str, start: Any = None, end: Any = None, **_: Any) -> Self:
        ends = [x for x in (start, end) if isinstance(x, numbers.Real) and not isinstance(x, bool)]
        if len(ends) < 2 or start == end or not all(abs(x) < 1e300 for x in (start, end)):
            raise InputError(
                f"{where} needs two different numbers in the units of the grid, as in "
                f"{cls.name}(x, 1350, 1450)."
            )
        return cls(start, end)

    @property
    def cuts(self) -> tuple[float, ...]:
        return ()

    def kept(self, grid: Array) -> Array:
        low, high = sorted((self.start, self.end))
        slack = 1e-9 * (high - low)
        return (grid >= low - slack) & (grid <= high + slack)

    def learn(self, sample: Sample) -> Self:
        grid, (low, high) = sample.grid, sorted((self.start, self.end))
        kept = grid[self.kept(grid)]
        sizes = [piece.stop - piece.start for piece in pieces(kept, sample.cuts + self.cuts)]
        if high < grid[0] or low > grid[-1]:
            fault = f"{low:g} to {high:g} lies outside it. Give the range in the grid's units."
        elif min(sizes, default=0) < 2:
            fault = (
                f"{self.name}() leaves a piece with fewer than two of its points. Move the ends."
            )
        else:
            return self
        raise InputError(
            f"the grid of {sample.name} runs from {grid[0]:g} to {grid[-1]:g}, and {fault}"
        )

    def apply(self, values: Array, grid: Array) -> tuple[Array, Array]:
        kept = self.kept(grid)
        return values[:, kept], grid[kept]

    def spell(self, curve: str, with_tuning: bool) -> str:
        return f"{self.name}({curve}, {self.start!r}, {self.end!r})"


class Crop(Range):
    name, example = "crop", "crop(x, 0.1, 0.8)"


class Omit(Range):
    """What is left is integrated, differentiated and drawn piece by piece."""

    name, example = "omit", "omit(x, 0.4, 0.6)"

    @property
    def cuts(self) -> tuple[float, ...]:
        return ((self.start + self.end) / 2,)

    def kept(self, grid: Array) -> Array:
        return np.logical_not(super().kept(grid))
