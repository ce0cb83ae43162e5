"""The cdf, quantiles and mean of a distribution that is known only by its log-density."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.backends import Math, log_chance

_MOST_COUNTS = 100_000
_MOST_SECTIONS = 100

# For each support: the map from the real line, its log slope, and its inverse.
_MAPS: dict[str, tuple[Any, Any, Any]] = {
    "real": (lambda x: x, lambda x: 0.0, lambda y: y),
    "positive": (np.exp, lambda x: x, lambda y: np.log(np.maximum(y, 0))),
    "unit": (
        special.expit,
        lambda x: -np.abs(x) - 2 * np.log1p(np.exp(-np.abs(x))),
        lambda y: special.logit(np.clip(y, 0, 1)),
    ),
}


@cache
def half_line_rule() -> tuple[Array, Array]:
    """Nodes and weights of the exp-sinh rule on (0, infinity), for integrands of width near 1
    with light or heavy tails (Takahasi and Mori 1974)."""
    step = 1 / 12
    t = np.arange(-3.4, 4.4, step)
    nodes = np.exp(np.pi / 2 * np.sinh(t))
    return nodes, step * np.pi / 2 * np.cosh(t) * nodes


def log_tail_by_quadrature(
    m: Math, log_density: Callable[[Any], Any], y: Array, side: int, support: str
) -> Any:
    """As `Family.log_tail_in`, in a form that `m` can differentiate. A density must have one mode:
    the integral runs downhill from y, in steps that suit the height and the slope there."""
    if support == "count":
        counts = np.arange(y.max() + 1)
        below = m.total(lambda k: m.exp(log_density(np.minimum(k, y))) * (k <= y), counts)
        return log_chance(m, 1 - below if side == 1 else below)

    def height(x: Any) -> Any:
        if support == "unit":
            return log_density(m.expit(x)) - m.softplus(x) - m.softplus(-x)
        return log_density(m.exp(x)) + x if support == "positive" else log_density(x)

    start = _MAPS[support][2](y)
    step = 1e-7 * (np.abs(start) + np.ptp(start) + 1e-6)
    before, after = (m.constant(height(start + move)) for move in (-step, step))
    downhill = m.where(after < before, 1.0, -1.0)
    width = 1 / m.maximum(m.abs(after - before) / (2 * step), m.exp(after))

    def term(node: Array, weight: Array) -> Any:
        at = start + downhill * width * node
        # A gradient would be NaN where the density has underflowed.
        has_mass = m.abs(m.constant(height(at)) - after) < 600
        return m.exp(height(m.where(has_mass, at, start)) - after) * (weight * has_mass)

    outer = after + m.log(width * m.total(term, *half_line_rule()))
    return m.where(downhill * side > 0, outer, log_chance(m, -m.expm1(outer)))


class Integrated:
    """A continuous distribution with one mode, mapped to the real line. Every integral runs
    away from the mode, so that tails are accurate and a kink at the mode does no harm.

    `hints` are values that may lie near the mode, for a density that underflows elsewhere.
    """

    def __init__(
        self, log_density: Callable[[Any], Array], support: str, hints: Iterable[Array] = ()
    ) -> None:
        self._log_density, self._hints = log_density, list(hints)
        self._to_support, self._log_slope, self._to_line = _MAPS[support]

    def _height(self, x: Any) -> Array:
        height = self._log_density(self._to_support(x)) + self._log_slope(x)
        return np.where(height < np.inf, height, -np.inf)

    @cached_property
    def _peak(self) -> tuple[Array, Array]:
        """The mode, by a coarse grid and then golden sections, and the width there."""
        grid = np.sinh(np.linspace(-36, 36, 25))
        mode, best = np.zeros(()), np.array(-np.inf)
        for trial in (*grid[1:-1], *map(self._to_line, self._hints)):
            height = self._height(trial)
            mode, best = np.where(height > best, trial, mode), np.maximum(height, best)
        low = grid[np.maximum(np.searchsorted(grid, mode) - 1, 0)]
        high = grid[np.minimum(np.searchsorted(grid, mode, "right"), len(grid) - 1)]
        at_low = at_high = np.array(-np.inf)
        for _ in range(_MOST_SECTIONS):
            rightwards = high - mode > mode - low
            trial = mode + 0.382 * (np.where(rightwards, high, low) - mode)
            height = self._height(trial)
            is_better = height > best
            end, at_end = np.where(is_better, mode, trial), np.minimum(height, best)
            is_low = is_better == rightwards
            low, at_low = np.where(is_low, end, low), np.where(is_low, at_end, at_low)
            high, at_high = np.where(is_low, high, end), np.where(is_low, at_high, at_end)
            mode, best = np.where(is_better, trial, mode), np.maximum(height, best)
            if not np.any(best - np.minimum(at_low, at_high) > 1e-4):
                break
        return mode, np.exp(-best) / 2

    def _terms(self, x: Any, side: Any) -> Iterator[tuple[Array, Array]]:
        """The nodes beyond `x` on one side, with their probabilities."""
        width = self._peak[1]
        for node, weight in zip(*half_line_rule(), strict=True):
            at = x + side * width * node
            yield at, weight * width * np.exp(self._height(at))

    def _beyond(self, x: Any, side: Any) -> Array:
        return sum((mass for _, mass in self._terms(x, side)), np.zeros(()))

    @np.errstate(all="ignore")  # here and below, far nodes overflow to a density of zero
    def total(self) -> Array:
        return self._beyond(self._peak[0], -1) + self._beyond(self._peak[0], 1)

    @np.errstate(all="ignore")
    def _tail(self, y: Any, wanted: int) -> Array:
        x = self._to_line(np.asarray(y, dtype=float))
        side = np.where(x < self._peak[0], -1, 1)
        tail = np.where(np.isnan(x), np.nan, np.minimum(self._beyond(x, side), 1))
        return np.where(side == wanted, tail, 1 - tail)

    def cdf(self, y: Any) -> Array:
        return self._tail(y, -1)

    def sf(self, y: Any) -> Array:
        return self._tail(y, 1)

    @np.errstate(all="ignore")
    def ppf(self, p: Any) -> Array:
        """Newton's method on the log of the tail, inside a bracket."""
        p, (mode, width) = np.asarray(p, dtype=float), self._peak
        side = np.where(p < self._beyond(mode, -1), -1, 1)
        log_target = np.log(np.where(side < 0, p, 1 - p))
        distance = near = np.zeros(side.shape)
        far = near + np.inf
        for _ in range(200):
            x = mode + side * distance
            log_tail = np.log(self._beyond(x, side))
            gap = log_tail - log_target
            near, far = np.where(gap >= 0, distance, near), np.where(gap < 0, distance, far)
            trial = distance + gap * np.exp(log_tail - self._height(x))
            fallback = np.where(far < np.inf, (near + far) / 2, 2 * near + width)
            distance = np.where((trial >= near) & (trial <= far), trial, fallback)
            if not np.any((np.abs(gap) > 1e-5) & np.isfinite(log_target)):
                break
        distance = np.where(np.isfinite(log_target), distance, -log_target)
        return self._to_support(mode + side * distance)

    @np.errstate(all="ignore")
    def mean(self) -> Array:
        """NaN if the sum has not settled before the outermost nodes."""
        mean = size = outermost = np.zeros(())
        for side in (-1, 1):
            for at, mass in self._terms(self._peak[0], side):
                term = np.where(mass > 0, self._to_support(at) * mass, 0)
                mean, size = mean + term, size + np.abs(term)
            outermost = outermost + np.abs(term)
        return np.where(outermost < 1e-4 * size, mean, np.nan)


class Summed:
    """A distribution on 0, 1, 2, ..., by adding up its probabilities."""

    def __init__(self, log_density: Callable[[Any], Array]) -> None:
        self._log_density = log_density

    def _terms(self) -> Iterator[tuple[float, Array, Array]]:
        """Each count with its probability and its cdf, until the rest is negligible."""
        total = np.zeros(())
        for count in map(float, range(_MOST_COUNTS)):
            mass = np.exp(self._log_density(count))
            total = total + mass
            yield count, mass, total
            if not np.any((mass > 1e-15) | (total < 1 - 1e-6)):
                return

    def total(self) -> Array:
        return sum((mass for _, mass, _ in self._terms()), np.zeros(()))

    def cdf(self, y: Any) -> Array:
        cdf = np.where(np.isnan(y), np.nan, 0.0)
        for count, mass, _ in self._terms():
            cdf = cdf + mass * np.less_equal(count, y)
            if not np.any(np.less(count, y)):
                break
        return np.minimum(cdf, 1)

    def sf(self, y: Any) -> Array:
        return 1 - self.cdf(y)

    def ppf(self, p: Any) -> Array:
        quantile = np.zeros(())
        for _, _, total in self._terms():
            quantile = quantile + np.heaviside(p - total, 0)
            if not np.any(total < p):
                break
        return quantile

    def mean(self) -> Array:
        mean = np.zeros(())
        for count, mass, total in self._terms():
            mean, is_complete = mean + count * mass, total > 1 - 1e-6
        return np.where(is_complete, mean, np.nan)
