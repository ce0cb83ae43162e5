"""Pointwise and simultaneous credible bands of a function of the coefficients.

A simultaneous band is

    [centre(s) - c_below spread_below(s),  centre(s) + c_above spread_above(s)],

with the least multiples c that contain the asked share of the draws at every point s. Only those
two multiples come from the draws' tails. A band of each point's most extreme draws would fit the
draws that built it, and miss new ones.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, warn

_CELLS_IN_A_CHUNK = 2**21
_MIN_DRAWS_OUTSIDE_BAND = 4


class _Standardisation(NamedTuple):
    """The centre and spreads of a simultaneous band, and each draw's distance from the centre.

    Attributes
    ----------
    centre : array, shape (points,)
    spreads : array, shape (2, points)
        One-sided standard deviations: below the centre, and above it.
    max_deviations : array, shape (2, draws)
        Each draw's largest deviation at any point, in spreads: below the centre, and above it.
    """

    centre: Array
    spreads: Array
    max_deviations: Array


@dataclass(frozen=True, eq=False)
class Bands:
    """The posterior of a function of the coefficients at some points, which gives its bands.

    Attributes
    ----------
    evaluate : callable
        Maps coefficients (on the last axis) and a slice of the points to the function's values
        there (on the last axis).
    n_points : int
        The number of points.
    point : array, shape (coefficients,)
        The point estimate of the coefficients.
    draws : array, shape (draws, coefficients)
    sd : array of shape (points,), or None
        If given, the posterior is exactly Gaussian around the point estimate with this sd, and
        the draws serve only to find the simultaneous band's multiple.
    """

    evaluate: Callable[[Array, slice], Array]
    n_points: int
    point: Array
    draws: Array
    sd: Array | None = None

    @classmethod
    def of_values(cls, point: Array, draws: Array, sd: Array | None = None) -> "Bands":
        """Return the bands of the identity function, whose points are the columns of `draws`."""
        return cls(lambda values, points: values[..., points], draws.shape[1], point, draws, sd)

    def values(self, coefficients: Array) -> Array:
        """Return the function at all its points, for coefficients on the last axis."""
        return self.evaluate(coefficients, slice(None))

    def at_one_point(self, position: int) -> "Bands":
        """Return the bands of the function at the point with this position alone."""
        chosen = slice(position, position + 1)
        sd = None if self.sd is None else self.sd[chosen]
        return Bands(lambda x, _: self.evaluate(x, chosen), 1, self.point, self.draws, sd)

    def table(self, level: float, simultaneous: bool) -> dict[str, Array]:
        """Return the `mean`, `median` and `sd` by point, and the band's `lower` and `upper` end."""
        mean, sd, median, lower, upper = self._pointwise_summaries(level)
        if simultaneous and self._has_simultaneous_band:
            lower, upper = self._widen_to_simultaneous(lower, upper, level)
        return {"mean": mean, "median": median, "sd": sd, "lower": lower, "upper": upper}

    def zero_probability(self) -> float:
        """Return 1 - the highest level at which the simultaneous band excludes zero somewhere."""
        pointwise = self._least_pointwise_zero_probability()
        if not self._has_simultaneous_band:
            return min(pointwise, 1.0)
        centre, spreads, max_deviations = self._standardisation
        deviations_of_zero = np.max([centre, -centre] / _infinite_if_zero(spreads), axis=1)
        rank_of_zero = np.sum(max_deviations >= deviations_of_zero[:, None], axis=1).min()
        simultaneous = float(np.mean(self._extreme_ranks <= rank_of_zero))
        return min(max(pointwise, simultaneous), 1.0)

    @property
    def _has_simultaneous_band(self) -> bool:
        """Whether there are enough points and draws for a band other than the pointwise one."""
        return self.n_points > 1 and len(self.draws) > 2

    def _pointwise_summaries(self, level: float) -> list[Array]:
        """Return the mean, sd, median and the ends of the central interval, each by point."""
        tail = (1 - level) / 2
        if self.sd is not None:
            mean = self.values(self.point)
            lower, upper = mean + np.outer([1, -1], special.ndtri(tail) * self.sd)
            return [mean, self.sd, mean, lower, upper]
        by_chunk = []
        for _, values in self._chunks():
            quantiles = np.quantile(values, [0.5, tail, 1 - tail], axis=1)
            by_chunk.append([values.mean(axis=1), values.std(axis=1), *quantiles])
        return list(np.hstack(by_chunk))

    def _widen_to_simultaneous(
        self, lower: Array, upper: Array, level: float
    ) -> tuple[Array, Array]:
        """Return the ends of the simultaneous band, never inside the given pointwise ends."""
        centre, spreads, max_deviations = self._standardisation
        n_outside = int((1 - level) * (len(self.draws) + 1))
        rank = np.sort(self._extreme_ranks)[max(n_outside - 1, 0)]
        below, above = spreads * np.sort(max_deviations)[:, [-rank]]
        lower = np.minimum(lower, centre - below)
        upper = np.maximum(upper, centre + above)
        if self.sd is None and lower.min() < 0 and all(x.min() > 0 for _, x in self._chunks()):
            lower = np.maximum(lower, 0)  # the function is positive, as an exponential is
        return lower, upper

    def _least_pointwise_zero_probability(self) -> float:
        """Return twice the smallest posterior probability, at any point, of one side of zero."""
        if self.sd is not None:
            z = np.abs(self.values(self.point)) / _infinite_if_zero(self.sd)
            return float(2 * special.ndtr(-np.max(z)))
        shares = [[np.mean(x <= 0, axis=1), np.mean(x >= 0, axis=1)] for _, x in self._chunks()]
        return float(2 * np.hstack(shares).min())

    def _chunks(self) -> Iterator[tuple[slice, Array]]:
        """Yield a few points' positions, and the function's values there by point and draw."""
        step = max(_CELLS_IN_A_CHUNK // len(self.draws), 1)
        for start in range(0, self.n_points, step):
            points = slice(start, start + step)
            yield points, np.ascontiguousarray(self.evaluate(self.draws, points).T)

    @cached_property
    def _standardisation(self) -> _Standardisation:
        """The centre and spreads by point, and the largest standardised deviation of each draw."""
        if self.sd is not None:
            return self._gaussian_standardisation(self.sd)
        n_draws = len(self.draws)
        centre = np.empty(self.n_points)
        spreads = np.empty((2, self.n_points))
        max_deviations = np.zeros((2, n_draws))
        for points, values in self._chunks():
            centre[points] = values.mean(axis=1)
            deviations = values - centre[points, None]
            deviations[np.ptp(values, axis=1) == 0] = 0
            for side, sign in enumerate((-1, 1)):
                squares = np.maximum(sign * deviations, 0) ** 2
                totals = squares.sum(axis=1, keepdims=True)
                spreads[side, points] = np.sqrt(2 * totals[:, 0] / n_draws)
                # Each draw is measured by the variance of the others, as a new draw would be.
                variances = np.maximum(totals - squares, totals / 4) * 2 / (n_draws - 1) + 1e-300
                largest = np.sqrt((squares / variances).max(axis=0))
                max_deviations[side] = np.maximum(max_deviations[side], largest)
        return _Standardisation(centre, spreads, max_deviations)

    def _gaussian_standardisation(self, sd: Array) -> _Standardisation:
        """Return the standardisation by a known sd, which is the same on both sides.

        The engine may have narrowed its draws, so their deviations are rescaled to a mean square
        of 1.
        """
        largest = np.zeros(len(self.draws))
        sum_of_squares = 0.0
        for points, values in self._chunks():
            deviations = np.abs(values.T - self.evaluate(self.point, points))
            deviations /= _infinite_if_zero(sd)[points]
            largest = np.maximum(largest, deviations.max(axis=1))
            sum_of_squares += np.sum(deviations**2)
        n_uncertain_points = max(int(np.count_nonzero(sd)), 1)
        root_mean_square = np.sqrt(sum_of_squares / len(self.draws) / n_uncertain_points)
        max_deviations = np.tile(largest / (root_mean_square or 1), (2, 1))
        return _Standardisation(self.values(self.point), np.array([sd, sd]), max_deviations)

    @cached_property
    def _extreme_ranks(self) -> Array:
        """Each draw's rank by its largest deviation, from 1 for the most extreme draw.

        The draws are ranked below the centre and above it, and each keeps its smaller rank.
        """
        by_side = self._standardisation.max_deviations
        return np.min([len(x) - np.searchsorted(np.sort(x), x) for x in by_side], axis=0)


def _infinite_if_zero(spreads: Array) -> Array:
    """Return the spreads with infinity for zero, so that a division by them gives zero there."""
    return np.where(spreads > 0, spreads, np.inf)


def check_draws_for_band(n_draws: int, level: float) -> None:
    """Warn if there are too few draws to place a simultaneous band of this level precisely."""
    if n_draws * (1 - level) < _MIN_DRAWS_OUTSIDE_BAND - 1e-9:
        warning = Note(
            "few-draws-for-band",
            "A simultaneous {percent:g}% band from {draws} draws is rough, as so few lie outside "
            "it.",
            {"percent": 100 * level, "draws": n_draws},
            f"Use at least {_MIN_DRAWS_OUTSIDE_BAND / (1 - level):,.0f} draws.",
        )
        warn(warning)
