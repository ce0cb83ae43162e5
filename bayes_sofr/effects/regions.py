"""The narrowest windows over which a local term's coefficient function surely has an effect.

Curves seldom show beta at a single point, but they do show its integrals over windows. One
simultaneous band is laid over the integrals of windows of every width and position. Where it
excludes zero there is an effect, and since the band holds all windows at once, they can be chosen
after seeing the data. The narrowest are kept, as in Fryzlewicz's (2024) narrowest significance
pursuit.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Block
from bayes_sofr.effects.questions import window_draws, window_map
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.terms.bases import QuantileSpline
from bayes_sofr.terms.grids import gaps_of
from bayes_sofr.terms.margins import Signal

COLUMNS = ("start", "end", "mean", "lower", "upper")

_WIDTHS_PER_HALVING = 2
_POSITIONS_PER_WIDTH = 4
# Quantiles of fewer draws would fit those draws, and miss new ones.
_FAR_TAIL = 0.005
_MIN_DRAWS_IN_A_TAIL = 20


class _Windows(NamedTuple):
    """Candidate windows, from the widest to the narrowest.

    `first` and `last` are the positions of their ends in the grid. A window that wraps round a
    period has `last` < `first`. `widths` are the nominal shares of the whole range.
    """

    first: Array
    last: Array
    widths: Array


def region_table(block: Block, estimate: Estimate, level: float = 0.95) -> pd.DataFrame:
    """Return the `COLUMNS` of a local term's regions, in the order of the grid.

    With a `by` factor the index has each region's level, and the band holds for all levels at once.
    """
    margin = block.term.curve_margin
    assert isinstance(margin, Signal) and block.term.is_local
    grid = margin.default_points()
    windows = _candidate_windows(margin)
    ends = np.column_stack([grid[windows.first], grid[windows.last]])
    integrals = window_map(block, estimate, ends)
    # The integrals run over the levels within each window.
    level_count = len(integrals.labels) // len(ends)
    widths = np.repeat(windows.widths, level_count)
    table = simultaneous_intervals(window_draws(integrals, block, estimate), widths, level)
    table["start"] = integrals.labels.get_level_values(0)
    table["end"] = integrals.labels.get_level_values(1)

    rows_by_level = np.arange(len(table)).reshape(-1, level_count).T
    chosen = [rows[_narrowest(windows, table.iloc[rows], len(grid))] for rows in rows_by_level]
    rows = np.concatenate(chosen)
    regions = table.loc[rows, list(COLUMNS)]
    if integrals.labels.nlevels == 2:
        return regions.reset_index(drop=True)
    return regions.set_axis(integrals.labels.get_level_values(2)[rows])


def simultaneous_intervals(draws: Array, widths: Array, level: float) -> pd.DataFrame:
    """Return each column's `mean`, and intervals that hold all columns of a draw with this chance.

    Each side of a column is scaled by a far quantile, as if it were normal. With standard
    deviations, the heavy tails of narrow windows would widen every interval. An interval then
    reaches sqrt(2 log(e / width)) + c of those scales, for one constant c, so that the many narrow
    windows do not drown the few wide ones (Duembgen and Spokoiny 2001).
    """
    tail = min(max(_FAR_TAIL, _MIN_DRAWS_IN_A_TAIL / len(draws)), 0.25)
    low, median, high = np.quantile(draws, [tail, 0.5, 1 - tail], axis=0)
    below, above = np.maximum([median - low, high - median], 1e-300) / special.ndtri(1 - tail)
    distances = np.maximum((median - draws) / below, (draws - median) / above)
    allowances = np.sqrt(2 * (1 - np.log(widths)))
    excess = np.quantile((distances - allowances).max(axis=1), level, method="higher")
    multiples = np.maximum(allowances + excess, special.ndtri((1 + level) / 2))
    limits = {"lower": median - multiples * below, "upper": median + multiples * above}
    return pd.DataFrame({"mean": draws.mean(axis=0), **limits})


def _candidate_windows(margin: Signal) -> _Windows:
    """Return overlapping windows, from the whole range down to the spacing of the knots."""
    grid = margin.default_points()
    places = _places_among_knots(margin)
    gaps = gaps_of(grid, margin.curve.cuts)
    width_count = int(_WIDTHS_PER_HALVING * np.log2(margin.size)) + 1
    widths_by_ends: dict[tuple[int, int], float] = {}
    for width in 0.5 ** (np.arange(width_count) / _WIDTHS_PER_HALVING):
        step = width / _POSITIONS_PER_WIDTH
        starts = np.linspace(0, 1 - width, round((1 - width) / step) + 1)
        ends = starts + width
        if margin.period and width < 1:
            starts = np.arange(0, 1, step)
            ends = (starts + width) % 1
        first, last = (np.abs(x[:, None] - places).argmin(axis=1) for x in (starts, ends))
        for i, j in zip(first.tolist(), last.tolist(), strict=True):
            if i != j and (grid[i], grid[j]) not in gaps:
                widths_by_ends[i, j] = width
    first, last = np.array(list(widths_by_ends)).T
    return _Windows(first, last, np.array(list(widths_by_ends.values())))


def _places_among_knots(margin: Signal) -> Array:
    """Return each grid point's place from 0 to 1, on a scale where the knots are evenly spaced."""
    grid = margin.default_points()
    if isinstance(margin.spline.basis, QuantileSpline):
        return np.linspace(0, 1, len(grid))
    return margin.spline.to_unit_interval(grid)


def _narrowest(windows: _Windows, band: pd.DataFrame, point_count: int) -> Array:
    """Return the positions of windows whose `band` excludes zero, and which do not overlap.

    They are taken from the narrowest up, and among equally narrow ones from the surest down.
    """
    lower, upper = band[["lower", "upper"]].to_numpy().T
    margins = np.maximum(lower, -upper)
    clear = np.flatnonzero(margins > 0)
    sureness = margins[clear] / (upper - lower)[clear]
    is_taken = np.zeros(point_count, dtype=bool)  # for the step that follows each point
    chosen = []
    for window in clear[np.lexsort((-sureness, windows.widths[clear]))]:
        first, last = windows.first[window], windows.last[window]
        steps = (first + np.arange((last - first) % point_count)) % point_count
        if not is_taken[steps].any():
            is_taken[steps] = True
            chosen.append(window)
    return np.array(sorted(chosen, key=lambda window: windows.first[window]), dtype=int)


def joined_regions(regions: pd.DataFrame) -> list[tuple[float, float, bool]]:
    """Return the start, end and whether the effect is positive, joining like regions that touch."""
    joined: list[tuple[float, float, bool]] = []
    for start, end, mean in regions[["start", "end", "mean"]].to_numpy().tolist():
        if joined and joined[-1][1:] == (start, mean > 0):
            start = joined.pop()[0]
        joined.append((start, end, mean > 0))
    return joined


def describe_regions(regions: pd.DataFrame) -> str:
    """Return the regions in words, such as "positive from 910 to 930"; "" if there are none."""
    joined = joined_regions(regions)
    clauses = []
    for word, sign in (("positive", True), ("negative", False)):
        spans = [f"{start:.5g} to {end:.5g}" for start, end, positive in joined if positive == sign]
        if spans:
            clauses.append(f"{word} from {', '.join(spans)}")
    return "; ".join(clauses)
