"""Pointwise and simultaneous bands of a function of the coefficients.

A simultaneous band is the centre plus a multiple of the spread on each side of it, with the least
multiples that hold the asked share of the draws whole. Only those two come from the draws' tails. A
band of each point's own extreme draws would fit the draws that built it, and miss new ones.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import unconverted, warn

_CELLS_AT_ONCE, _LEAST_DRAWS_OUTSIDE = 2**21, 4


@dataclass(frozen=True, eq=False)
class Bands:
    """`at` maps coefficients (last axis) and a slice of the `count` points to values there.

    With `sd`, the posterior is exactly Gaussian around `point`, and draws serve only to find
    the simultaneous band's multiple.
    """

    at: Callable[[Array, slice], Array]
    count: int
    point: Array
    draws: Array
    sd: Array | None = None

    def table(self, level: float, simultaneous: bool) -> dict[str, Array]:
        tail = (1 - level) / 2
        if self.sd is not None:
            mean, sd = self.at(self.point, slice(None)), self.sd
            median, (lower, upper) = mean, mean + np.outer([1, -1], special.ndtri(tail) * sd)
        else:
            mean, sd, median, lower, upper = np.hstack(
                [
                    [x.mean(axis=1), x.std(axis=1), *np.quantile(x, [0.5, tail, 1 - tail], 1)]
                    for _, x in self._chunks()
                ]
            )
        if simultaneous and self.count > 1 and len(self.draws) > 2:
            centre, spreads, reaches = self._shape
            depth = np.sort(self._depths)[max(int((1 - level) * (len(self.draws) + 1)) - 1, 0)]
            below, above = spreads * np.sort(reaches)[:, [-depth]]
            lower, upper = np.minimum(lower, centre - below), np.maximum(upper, centre + above)
            if self.sd is None and lower.min() < 0 and all(x.min() > 0 for _, x in self._chunks()):
                lower = np.maximum(lower, 0)  # such as an exponential
        return {"mean": mean, "median": median, "sd": sd, "lower": lower, "upper": upper}

    def zero_probability(self) -> float:
        """One minus the highest level at which the simultaneous band excludes zero somewhere."""
        if self.sd is not None:
            sd = np.where(self.sd > 0, self.sd, np.inf)
            one_point = 2 * special.ndtr(-np.max(np.abs(self.at(self.point, slice(None))) / sd))
        else:
            shares = [[np.mean(x <= 0, axis=1), np.mean(x >= 0, axis=1)] for _, x in self._chunks()]
            one_point = 2 * np.hstack(shares).min()
        if self.count == 1 or len(self.draws) <= 2:
            return min(float(one_point), 1.0)
        centre, spreads, reaches = self._shape
        of_zero = np.max([centre, -centre] / np.where(spreads > 0, spreads, np.inf), axis=1)
        depth = np.sum(reaches >= of_zero[:, None], axis=1).min()
        return min(max(float(one_point), float(np.mean(self._depths <= depth))), 1.0)

    def _chunks(self) -> Iterator[tuple[slice, Array]]:
        """Values with one row for each point."""
        step = max(_CELLS_AT_ONCE // len(self.draws), 1)
        for start in range(0, self.count, step):
            points = slice(start, start + step)
            yield points, np.ascontiguousarray(self.at(self.draws, points).T)

    @cached_property
    def _shape(self) -> tuple[Array, Array, Array]:
        """The centre; the spreads below and above it, by point; and by side and draw, the most
        spreads by which the draw strays."""
        if self.sd is not None:
            return self.at(self.point, slice(None)), np.array([self.sd] * 2), self._gaussian_reaches
        count = len(self.draws)
        centre, spreads, reaches = (
            np.empty(self.count),
            np.empty((2, self.count)),
            np.zeros((2, count)),
        )
        for points, values in self._chunks():
            centre[points] = values.mean(axis=1)
            deviations = values - centre[points, None]
            deviations[np.ptp(values, axis=1) == 0] = 0
            for side, sign in enumerate((-1, 1)):
                squares = np.maximum(sign * deviations, 0) ** 2
                totals = squares.sum(axis=1, keepdims=True)
                spreads[side, points] = np.sqrt(2 * totals[:, 0] / count)
                # Each draw is measured by the others' spread, as a new one would be.
                others = np.maximum(totals - squares, totals / 4) * 2 / (count - 1) + 1e-300
                reaches[side] = np.maximum(reaches[side], np.sqrt((squares / others).max(axis=0)))
        return centre, spreads, reaches

    @property
    def _gaussian_reaches(self) -> Array:
        """The same on both sides. The draws may have been narrowed, and are brought back."""
        sd, largest, total = np.asarray(self.sd), np.zeros(len(self.draws)), 0.0
        for points, values in self._chunks():
            deviations = np.abs(values.T - self.at(self.point, points))
            deviations /= np.where(sd > 0, sd, np.inf)[points]
            largest = np.maximum(largest, deviations.max(axis=1))
            total += np.sum(deviations**2)
        width = np.sqrt(total / len(self.draws) / max(int(np.count_nonzero(sd)), 1))
        return np.tile(largest / (width or 1), (2, 1))

    @cached_property
    def _depths(self) -> Array:
        """For each draw, how many reach at least as far on the side where it is more extreme."""
        reaches = self._shape[2]
        return np.min([len(x) - np.searchsorted(np.sort(x), x) for x in reaches], axis=0)


def check_draws_for_band(count: int, level: float) -> None:
    if count * (1 - level) < _LEAST_DRAWS_OUTSIDE - 1e-9:
        warn(
            unconverted(
                f"A simultaneous {100 * level:g}% band from {count} draws is rough, as so few lie "
                f"outside it. Use at least {_LEAST_DRAWS_OUTSIDE / (1 - level):,.0f} draws."
            )
        )
