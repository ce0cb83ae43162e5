"""A baseline hazard that is constant on short cells of time, and the distribution that it gives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bayes_sofr.base.arrays import Array

_MAX_CELLS = 40
_MAX_BASIS_FUNCTIONS = 10


@dataclass(frozen=True, eq=False)
class Baseline:
    """The cells of time and the basis functions of a log baseline hazard.

    Attributes
    ----------
    starts : array of shape (cells,)
        A cell runs from its start to the next start, inclusive. The last runs for ever.
    shapes : array of shape (cells, coefficients)
        The basis functions in each cell: a constant, the log of time, and cosines in the rank of
        the events, made orthonormal over the events.
    horizon : float
        The latest time to which any row was followed.
    """

    starts: Array
    shapes: Array
    horizon: float

    @classmethod
    def learn(cls, times: Array, weights: Array, horizon: float) -> "Baseline":
        """Return the baseline whose cells hold about equal shares of the weighted event times."""
        distinct_times, codes = np.unique(times, return_inverse=True)
        cumulative_share = np.cumsum(np.bincount(codes, weights)) / weights.sum()
        targets = np.arange(1, _MAX_CELLS + 1) / _MAX_CELLS - 1e-9
        # The position, among the distinct times, of each cell's last event.
        last = np.unique(np.searchsorted(cumulative_share, targets))
        last = last[distinct_times[last] > 0]
        starts = np.append(0, distinct_times[last[:-1]])
        shares = np.diff(cumulative_share[last], prepend=0)
        middles = (starts + distinct_times[last]) / 2
        count = min(len(last), _MAX_BASIS_FUNCTIONS, 2 + int(np.cbrt(weights.sum()) + 1e-9))
        return cls(starts, _orthonormal_basis(middles, shares, count), horizon)

    @cached_property
    def widths(self) -> Array:
        """The length of each cell, of which the last is infinite."""
        return np.diff(self.starts, append=np.inf)

    def cell_of(self, time: ArrayLike) -> Array:
        """Return the position of the cell in which each time lies."""
        return np.searchsorted(self.starts[1:], time)


def _orthonormal_basis(middles: Array, shares: Array, count: int) -> Array:
    """Return `count` basis functions by cell, orthonormal under the cells' shares of the events.

    They span a constant, the log of the cells' `middles`, and cosines in the rank of the events.
    """
    ranks = np.cumsum(shares) - shares / 2
    cosines = np.cos(np.pi * np.outer(ranks, np.arange(1, _MAX_BASIS_FUNCTIONS)))
    columns = np.column_stack([np.ones(len(middles)), np.log(middles), cosines])[:, :count]
    orthonormal, triangle = np.linalg.qr(np.sqrt(shares)[:, None] * columns)
    signs = np.where(triangle.diagonal() < 0, -1, 1)
    return orthonormal * signs / np.sqrt(shares)[:, None]


def _in_cells(table: Array, cells: Array) -> Array:
    """Return the entries at these cells of a table whose last axis is the cells, broadcasting."""
    shape = np.broadcast_shapes(table.shape[:-1], cells.shape)
    table = np.broadcast_to(table, (*shape, table.shape[-1]))
    return np.take_along_axis(table, np.broadcast_to(cells, shape)[..., None], -1)[..., 0]


@dataclass(frozen=True, eq=False)
class PiecewiseExponential:
    """The distribution of a time whose hazard is exp(mu) times a rate that is constant by cell.

    Attributes
    ----------
    baseline : Baseline
        Defines the cells.
    mu : array
        The log hazard ratio.
    rates : array
        The baseline hazard, with the cells on the last axis.
    """

    baseline: Baseline
    mu: Array
    rates: Array

    @cached_property
    def _cumulative_at_starts(self) -> Array:
        """The cumulative baseline hazard at the start of each cell."""
        by_cell = self.rates[..., :-1] * self.baseline.widths[:-1]
        return np.cumsum(np.concatenate([0 * self.rates[..., :1], by_cell], axis=-1), axis=-1)

    def log_hazard(self, y: ArrayLike) -> Array:
        """Return the log of the hazard at the time y."""
        return self.mu + _in_cells(np.log(self.rates), self.baseline.cell_of(y))

    def cumulative_hazard(self, y: ArrayLike) -> Array:
        """Return the integral of the hazard from 0 to the time y."""
        cells = self.baseline.cell_of(y)
        time_in_cell = np.maximum(np.subtract(y, self.baseline.starts[cells]), 0)
        within_cell = time_in_cell * _in_cells(self.rates, cells)
        return np.exp(self.mu) * (_in_cells(self._cumulative_at_starts, cells) + within_cell)

    def cdf(self, y: ArrayLike) -> Array:
        """Return the probability of an event by the time y."""
        return -np.expm1(-self.cumulative_hazard(y))

    def sf(self, y: ArrayLike) -> Array:
        """Return the probability of surviving beyond the time y."""
        return np.exp(-self.cumulative_hazard(y))

    def ppf(self, p: ArrayLike) -> Array:
        """Return the time by which the probability of an event reaches p."""
        at_starts = self._cumulative_at_starts
        target = -special.log1p(-np.asarray(p)) * np.exp(-self.mu)
        cells = np.sum(at_starts[..., 1:] < target[..., None], axis=-1)
        time_in_cell = (target - _in_cells(at_starts, cells)) / _in_cells(self.rates, cells)
        return self.baseline.starts[cells] + time_in_cell

    def mean(self) -> Array:
        """Return the expected time, by integrating the survival function over each cell."""
        hazard_ratio = np.exp(self.mu)
        mean = np.zeros(())
        for cell, width in enumerate(self.baseline.widths):
            rate = hazard_ratio * self.rates[..., cell]
            survival_at_start = np.exp(-hazard_ratio * self._cumulative_at_starts[..., cell])
            mean = mean - survival_at_start * np.expm1(-rate * width) / rate
        return mean
