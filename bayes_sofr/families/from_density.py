"""The cdf, quantiles and mean of a distribution that is known only by its log-density."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.quadrature import SUPPORT_TRANSFORMS, half_line_rule
from bayes_sofr.families.response import ABOVE, BELOW, TailSide
from bayes_sofr.families.support import SupportName

_MAX_COUNT = 100_000
_MAX_GOLDEN_SECTIONS = 100
_MAX_NEWTON_STEPS = 200
_GOLDEN_FRACTION = 0.382


class _DensityPeak(NamedTuple):
    """The mode of a density on the real line, and its width there: half of 1 / density."""

    mode: Array
    width: Array


class IntegratedDistribution:
    """A continuous distribution with one mode, evaluated by quadrature of its log-density.

    The response y is mapped to x on the real line. Every integral runs away from the mode, so that
    tails are accurate and a kink at the mode does no harm. `hints` are values of y that may lie
    near the mode, for a density that underflows elsewhere.
    """

    def __init__(
        self,
        log_density: Callable[[Array], Array],
        support: SupportName,
        hints: Iterable[Array] = (),
    ) -> None:
        self._log_density = log_density
        self._hints = list(hints)
        self._transform = SUPPORT_TRANSFORMS[support]

    def _log_height(self, x: Array) -> Array:
        """Return the log-density on the real line, with -inf in place of NaN and +inf."""
        y = self._transform.to_support(x)
        height = self._log_density(y) + self._transform.log_jacobian(x)
        return np.where(height < np.inf, height, -np.inf)

    @cached_property
    def _peak(self) -> _DensityPeak:
        """The mode and the width there, found on a coarse grid and then refined."""
        grid = np.sinh(np.linspace(-36, 36, 25))
        mode = np.zeros(())
        best = np.array(-np.inf)
        for trial in (*grid[1:-1], *map(self._transform.to_line, self._hints)):
            height = self._log_height(trial)
            mode = np.where(height > best, trial, mode)
            best = np.maximum(height, best)
        low = grid[np.maximum(np.searchsorted(grid, mode) - 1, 0)]
        high = grid[np.minimum(np.searchsorted(grid, mode, "right"), len(grid) - 1)]
        return self._golden_section_search(low, mode, high, best)

    def _golden_section_search(
        self, low: Array, mode: Array, high: Array, best: Array
    ) -> _DensityPeak:
        """Return the peak between `low` and `high`, from a guess `mode` of log-height `best`."""
        low_height = high_height = np.array(-np.inf)
        for _ in range(_MAX_GOLDEN_SECTIONS):
            goes_right = high - mode > mode - low
            trial = mode + _GOLDEN_FRACTION * (np.where(goes_right, high, low) - mode)
            height = self._log_height(trial)
            is_better = height > best
            # The worse of the two points becomes an end of the bracket.
            end = np.where(is_better, mode, trial)
            end_height = np.minimum(height, best)
            is_low_end = is_better == goes_right
            low = np.where(is_low_end, end, low)
            low_height = np.where(is_low_end, end_height, low_height)
            high = np.where(is_low_end, high, end)
            high_height = np.where(is_low_end, high_height, end_height)
            mode = np.where(is_better, trial, mode)
            best = np.maximum(height, best)
            if not np.any(best - np.minimum(low_height, high_height) > 1e-4):
                break
        return _DensityPeak(mode, np.exp(-best) / 2)

    def _nodes_beyond(self, x: Array, side: Array | int) -> Iterator[tuple[Array, Array]]:
        """Yield each quadrature node above x (side 1) or below it (-1), with its probability."""
        width = self._peak.width
        for node, weight in zip(*half_line_rule(), strict=True):
            point = x + side * width * node
            yield point, weight * width * np.exp(self._log_height(point))

    def _mass_beyond(self, x: Array, side: Array | int) -> Array:
        """Return the probability above x (side 1) or below it (-1), where x is on the real line."""
        return sum((mass for _, mass in self._nodes_beyond(x, side)), np.zeros(()))

    @np.errstate(all="ignore")  # here and below, far nodes overflow to a density of zero
    def total_mass(self) -> Array:
        """Return the integral of the density, which is 1 if it is normalised."""
        mode = self._peak.mode
        return self._mass_beyond(mode, BELOW) + self._mass_beyond(mode, ABOVE)

    @np.errstate(all="ignore")
    def _tail(self, y: ArrayLike, side: TailSide) -> Array:
        """Return the probability above y (side 1) or below it (-1)."""
        x = self._transform.to_line(np.asarray(y, dtype=float))
        downhill = np.where(x < self._peak.mode, BELOW, ABOVE)
        tail = np.where(np.isnan(x), np.nan, np.minimum(self._mass_beyond(x, downhill), 1))
        return np.where(downhill == side, tail, 1 - tail)

    def cdf(self, y: ArrayLike) -> Array:
        """Return P(Y <= y)."""
        return self._tail(y, BELOW)

    def sf(self, y: ArrayLike) -> Array:
        """Return P(Y > y)."""
        return self._tail(y, ABOVE)

    @np.errstate(all="ignore")
    def ppf(self, p: ArrayLike) -> Array:
        """Return the quantile at p, by Newton's method on the log of the tail, inside a bracket."""
        p = np.asarray(p, dtype=float)
        mode, width = self._peak
        side = np.where(p < self._mass_beyond(mode, BELOW), BELOW, ABOVE)
        log_target = np.log(np.where(side < 0, p, 1 - p))
        # The quantile's distance from the mode lies between `near` and `far`.
        distance = near = np.zeros(side.shape)
        far = near + np.inf
        for _ in range(_MAX_NEWTON_STEPS):
            x = mode + side * distance
            log_tail = np.log(self._mass_beyond(x, side))
            gap = log_tail - log_target
            near = np.where(gap >= 0, distance, near)
            far = np.where(gap < 0, distance, far)
            newton = distance + gap * np.exp(log_tail - self._log_height(x))
            fallback = np.where(far < np.inf, (near + far) / 2, 2 * near + width)
            distance = np.where((newton >= near) & (newton <= far), newton, fallback)
            if not np.any((np.abs(gap) > 1e-5) & np.isfinite(log_target)):
                break
        distance = np.where(np.isfinite(log_target), distance, -log_target)
        return self._transform.to_support(mode + side * distance)

    @np.errstate(all="ignore")
    def mean(self) -> Array:
        """Return the mean, or NaN if its integral has not converged by the outermost nodes."""
        mean = absolute_sum = outermost_terms = np.zeros(())
        for side in (BELOW, ABOVE):
            for point, mass in self._nodes_beyond(self._peak.mode, side):
                term = np.where(mass > 0, self._transform.to_support(point) * mass, 0)
                mean = mean + term
                absolute_sum = absolute_sum + np.abs(term)
            outermost_terms = outermost_terms + np.abs(term)
        return np.where(outermost_terms < 1e-4 * absolute_sum, mean, np.nan)


class SummedDistribution:
    """A distribution on 0, 1, 2, ..., evaluated by adding up its probabilities."""

    def __init__(self, log_density: Callable[[float], Array]) -> None:
        self._log_density = log_density

    def _counts(self) -> Iterator[tuple[float, Array, Array]]:
        """Yield each count with its probability and its cdf, until the rest is negligible."""
        cdf = np.zeros(())
        for count in map(float, range(_MAX_COUNT)):
            mass = np.exp(self._log_density(count))
            cdf = cdf + mass
            yield count, mass, cdf
            if not np.any((mass > 1e-15) | (cdf < 1 - 1e-6)):
                return

    def total_mass(self) -> Array:
        """Return the sum of the probabilities, which is 1 if they are normalised."""
        return sum((mass for _, mass, _ in self._counts()), np.zeros(()))

    def cdf(self, y: ArrayLike) -> Array:
        """Return P(Y <= y)."""
        cdf = np.where(np.isnan(y), np.nan, 0.0)
        for count, mass, _ in self._counts():
            cdf = cdf + mass * np.less_equal(count, y)
            if not np.any(np.less(count, y)):
                break
        return np.minimum(cdf, 1)

    def sf(self, y: ArrayLike) -> Array:
        """Return P(Y > y)."""
        return 1 - self.cdf(y)

    def ppf(self, p: ArrayLike) -> Array:
        """Return the least count whose cdf reaches p."""
        quantile = np.zeros(())
        for _, _, cdf in self._counts():
            quantile = quantile + np.heaviside(np.subtract(p, cdf), 0)
            if not np.any(np.less(cdf, p)):
                break
        return quantile

    def mean(self) -> Array:
        """Return the mean, or NaN if the counts that were summed leave some probability out."""
        mean = np.zeros(())
        for count, mass, cdf in self._counts():
            mean = mean + count * mass
            is_complete = cdf > 1 - 1e-6
        return np.where(is_complete, mean, np.nan)
