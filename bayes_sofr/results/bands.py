"""Pointwise and simultaneous bands of a linear function of the coefficients."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array

_CELLS_AT_ONCE = 2**21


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
        simultaneous &= self.count > 1
        if self.sd is not None:
            mean = self.at(self.point, slice(None))
            multiple = special.ndtri((1 + level) / 2)
            if simultaneous:
                multiple = max(multiple, np.quantile(self._largest_deviations, level))
            lower, upper = mean - multiple * self.sd, mean + multiple * self.sd
            return {"mean": mean, "median": mean, "sd": self.sd, "lower": lower, "upper": upper}
        tail = (1 - level) / 2
        if simultaneous and len(self.draws) > 1:
            # The narrowest band of order statistics that holds this share of the draws whole
            # (Besag, Green, Higdon and Mengersen 1995).
            depth = np.quantile(self._depths, 1 - level, method="lower")
            tail = min(tail, depth / (len(self.draws) - 1))
        parts = [
            [
                values.mean(axis=1),
                values.std(axis=1),
                *np.quantile(values, [0.5, tail, 1 - tail], 1),
            ]
            for _, values in self._chunks()
        ]
        mean, sd, median, lower, upper = np.hstack(parts)
        return {"mean": mean, "median": median, "sd": sd, "lower": lower, "upper": upper}

    def zero_probability(self) -> float:
        """One minus the highest level at which the simultaneous band excludes zero somewhere."""
        if self.sd is not None:
            largest = np.max(np.abs(self.at(self.point, slice(None))) / self._positive_sd)
            one_point = float(2 * special.ndtr(-largest))
            if self.count == 1:
                return one_point
            return max(one_point, float(np.mean(self._largest_deviations >= largest)))
        depth_of_zero = min(
            np.minimum(np.sum(values <= 0, axis=1), np.sum(values >= 0, axis=1)).min()
            for _, values in self._chunks()
        )
        return float(np.mean(self._depths < depth_of_zero))

    def _chunks(self) -> Iterator[tuple[slice, Array]]:
        """Values with one row for each point."""
        step = max(_CELLS_AT_ONCE // len(self.draws), 1)
        for start in range(0, self.count, step):
            points = slice(start, start + step)
            yield points, np.ascontiguousarray(self.at(self.draws, points).T)

    @cached_property
    def _positive_sd(self) -> Array:
        assert self.sd is not None
        return np.where(self.sd > 0, self.sd, np.inf)

    @cached_property
    def _largest_deviations(self) -> Array:
        largest = np.zeros(len(self.draws))
        for points, values in self._chunks():
            deviations = np.abs(values.T - self.at(self.point, points)) / self._positive_sd[points]
            largest = np.maximum(largest, deviations.max(axis=1))
        return largest

    @cached_property
    def _depths(self) -> Array:
        """For each draw, how many others lie beyond it where it is most extreme."""
        count = len(self.draws)
        by_rank = np.minimum(np.arange(count), np.arange(count)[::-1])
        depths = np.full(count, count // 2)
        for _, values in self._chunks():
            for order in np.argsort(values[np.ptp(values, axis=1) > 0], axis=1):
                depths[order] = np.minimum(depths[order], by_rank)
        return depths
