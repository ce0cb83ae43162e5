"""Features of a curve that change little when its shapes shift along the grid.

There are two kinds. Both count positions in grid points, and neither uses random numbers.

- Convolutions: the share of the positions at which a short filter's output exceeds a threshold,
  for 84 filters at several dilations (after MiniRocket: Dempster, Schmidt and Webb 2021).
- Quantiles of the curve, of its first two differences and of its Fourier amplitudes, over the
  whole range, its halves, its quarters and so on (after QUANT: Dempster, Schmidt and Webb 2024).
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from bayes_sofr.base.arrays import Array, evenly_spaced_positions

_TAPS = 9
# Every filter with three weights of 2 and six of -1. Each sums to zero, so it ignores the level.
_FILTERS = np.array(
    [np.where(np.isin(range(_TAPS), high), 2.0, -1.0) for high in combinations(range(_TAPS), 3)]
)
# For each filter. They are shared out over the dilations, most of them to the short ones.
_THRESHOLDS_OF_A_FILTER = 36
_CURVES_FOR_THRESHOLDS = 32
# Of a longer curve only so many evenly spaced positions are filtered, which bounds the work.
_MAX_POSITIONS = 512
# The filters' outputs for this many curves and positions fit a processor's cache.
_POSITIONS_IN_A_CHUNK = 1024
_GOLDEN_RATIO = (1 + 5**0.5) / 2
# As a share of the curves' size. Smaller differences are rounding.
ROUNDING = 1e-9

_HALVINGS = 5
_POINTS_FOR_A_QUANTILE = 4
_MAX_QUANTILES_OF_AN_INTERVAL = 16
_SMOOTHING_WINDOW = 5


def _dilations(point_count: int) -> Array:
    """Return the dilation of each of a filter's thresholds, evenly spaced on the log scale.

    At the largest, the filter spans the whole curve.
    """
    largest = max((point_count - 1) / (_TAPS - 1), 1)
    return np.floor(np.geomspace(1, largest, _THRESHOLDS_OF_A_FILTER) + 1e-9).astype(int)


def _tapped_points(point_count: int, dilation: int) -> Array:
    """Return the grid point that each tap of a filter reads, with shape (taps, positions).

    Beyond its ends a curve keeps its end values.
    """
    centres = evenly_spaced_positions(point_count, _MAX_POSITIONS)
    offsets = dilation * (np.arange(_TAPS) - _TAPS // 2)
    return np.clip(offsets[:, None] + centres, 0, point_count - 1)


def learn_thresholds(values: Array) -> Array:
    """Return the filters' thresholds, with shape (thresholds, filters), for some training curves.

    They are quantiles of the filters' outputs, at levels that the golden ratio spreads over (0, 1).
    """
    values = values[evenly_spaced_positions(len(values), _CURVES_FOR_THRESHOLDS)]
    dilations = _dilations(values.shape[1])
    counts = np.arange(1, len(dilations) * len(_FILTERS) + 1)
    levels = (counts * _GOLDEN_RATIO % 1).reshape(len(_FILTERS), -1).T
    thresholds = np.empty(levels.shape)
    for dilation in np.unique(dilations):
        taps = values.T[_tapped_points(values.shape[1], dilation)]
        outputs = np.sort(_FILTERS @ taps.reshape(_TAPS, -1))
        ranks = (levels[dilations == dilation] * outputs.shape[1]).astype(int)
        thresholds[dilations == dilation] = np.take_along_axis(outputs.T, ranks, axis=0)
    # An output that equals its threshold, as along a flat stretch, must not pass it by rounding.
    return thresholds + ROUNDING * np.abs(values).max()


def convolution_features(values: Array, thresholds: Array) -> Array:
    """Return the share of positions at which each filter exceeds each threshold, a row a curve."""
    dilations = _dilations(values.shape[1])
    position_count = min(values.shape[1], _MAX_POSITIONS)
    counts = np.empty((len(values), *thresholds.shape))
    step = _POSITIONS_IN_A_CHUNK // position_count
    for dilation in np.unique(dilations):
        points = _tapped_points(values.shape[1], dilation)
        for start in range(0, len(values), step):
            rows = slice(start, start + step)
            outputs = _FILTERS @ values[rows].take(points, axis=1)
            for j in np.flatnonzero(dilations == dilation):
                is_above = outputs > thresholds[j, :, None]
                counts[rows, j] = np.bitwise_count(np.packbits(is_above, axis=2)).sum(axis=2)
    return counts.reshape(len(values), thresholds.size) / position_count


def _dyadic_intervals(point_count: int) -> Iterator[slice]:
    """Yield the whole range, its halves, quarters and so on, and those shifted by half a width."""
    for halvings in range(min(_HALVINGS, int(np.log2(point_count))) + 1):
        ends = np.linspace(0, point_count, 2 ** (halvings + 1) + 1).astype(int)
        yield from map(slice, ends[:-2], ends[2:])


def _interval_quantiles(values: Array) -> Array:
    """Return evenly spaced quantiles of each row over an interval, or for a short one the median.

    Every second one is taken less the interval's mean, and so describes shape and not level.
    """
    point_count = values.shape[1]
    count = min(1 + (point_count - 1) // _POINTS_FOR_A_QUANTILE, _MAX_QUANTILES_OF_AN_INTERVAL)
    ranks = (point_count - 1) * (np.linspace(0, 1, count) if count > 1 else np.array([0.5]))
    ordered = np.sort(values)
    quantiles = (
        ordered[:, np.floor(ranks).astype(int)] + ordered[:, np.ceil(ranks).astype(int)]
    ) / 2
    quantiles[:, 1::2] -= values.mean(axis=1, keepdims=True)
    return quantiles


def quantile_features(values: Array) -> Array:
    """Return quantiles over dyadic intervals of four views of each curve, a row a curve.

    The views are the curve, its smoothed slope, its second differences and its Fourier amplitudes.
    """
    lag = min(_SMOOTHING_WINDOW, values.shape[1] // 2)
    slopes = values[:, lag:] - values[:, :-lag]
    amplitudes = np.abs(np.fft.rfft(values, norm="ortho"))[:, 1:]  # without the level
    views = (values, slopes, np.diff(values, 2), amplitudes)
    return np.hstack(
        [
            _interval_quantiles(view[:, interval])
            for view in views
            if view.shape[1]
            for interval in _dyadic_intervals(view.shape[1])
        ]
    )
