"""The measurements of a curve by which it is compared with each class."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import recorded_warnings
from bayes_sofr.data.table import Table
from bayes_sofr.diagnostics.novelty import preprocessed_curves
from bayes_sofr.terms.curve_state import CurveState
from bayes_sofr.terms.grids import on_points
from bayes_sofr.terms.margins import CurveMargin
from bayes_sofr.terms.recipes.gp import GaussianProcessMargin
from bayes_sofr.terms.recipes.patterns import PatternDistances
from bayes_sofr.terms.steps.derivative import Derivative

# A slope is the difference of the means over two adjacent windows, each this share of the grid.
_WINDOW_SHARE = 0.02
_BANDS = 16
_MIN_SHARE_OF_WHOLE_CURVES = 0.5


@dataclass(frozen=True, eq=False)
class CurveViews:
    """Turns curves into matrices of measurements, after the steps of a term.

    With `uses_points`, those are a curve's values; its slopes, which bring out narrow peaks; and
    its means over broad bands, in which noise cancels. Otherwise they are the term's own columns.
    A term of patterns has its features alone, since its shapes may lie anywhere along the curve.
    """

    margin: CurveMargin
    uses_points: bool

    @classmethod
    def of(cls, margin: CurveMargin, table: Table, rows: Array, classes: Array) -> Self:
        """Return the views that suit these rows: points, if each class has whole curves."""
        is_whole = np.isfinite(_observed_points(margin.curve, table, rows)).all(axis=1)
        shares = [is_whole[classes == code].mean() for code in np.unique(classes)]
        return cls(margin, bool(min(shares) >= _MIN_SHARE_OF_WHOLE_CURVES))

    def matrices(self, table: Table, rows: Array) -> list[Array]:
        """Return each view of these rows, with the shape (rows, columns) and NaN for gaps."""
        state = self.margin.curve
        with recorded_warnings():  # they were issued when the design was built
            if patterns := pattern_distances(self.margin):
                prepared, _ = state.prepare(table.curves[state.name][rows])
                return [patterns.standardised_features(prepared)]
            if not self.uses_points:
                return [self.margin.columns(table.curves[state.name][rows])]
        values = _observed_points(state, table, rows)
        if values.shape[1] <= _BANDS:
            return [values]
        bands = np.array_split(values, _BANDS, axis=1)
        return [values, _slopes(values), np.column_stack([band.mean(axis=1) for band in bands])]


def pattern_distances(margin: CurveMargin) -> PatternDistances | None:
    """Return what computes the features of a term of patterns, or None for any other term."""
    if isinstance(margin, GaussianProcessMargin) and isinstance(margin.distances, PatternDistances):
        return margin.distances
    return None


def _observed_points(state: CurveState, table: Table, rows: Array) -> Array:
    """Return the curves after a term's steps, with NaN at each point that was filled in.

    A filled stretch lacks the fine detail of every class, and would make its curve an unknown.
    """
    values = preprocessed_curves(state, table, rows)
    if state.filler is None:
        return values
    from scipy.ndimage import maximum_filter1d

    with recorded_warnings():
        unfilled, grid = state.prepare_without_filling(table.curves[state.name][rows])
    is_filled = np.isnan(on_points(unfilled, grid, state.grid))
    reach = sum(step.window // 2 for step in state.steps if isinstance(step, Derivative))
    is_filled = maximum_filter1d(is_filled, 2 * reach + 1, axis=1)
    nearest = np.searchsorted((state.grid[1:] + state.grid[:-1]) / 2, state.domain)
    return np.where(is_filled[:, nearest], np.nan, values)


def _slopes(values: Array) -> Array:
    """Return the differences between the means of adjacent windows, or NaN if either has a gap."""
    width = max(1, round(_WINDOW_SHARE * values.shape[1]))
    means = np.lib.stride_tricks.sliding_window_view(values, width, axis=1).mean(axis=2)
    return means[:, width:] - means[:, :-width]
