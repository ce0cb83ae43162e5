"""How unlike the training curves a curve is: Hotelling's T² within their leading principal
components, and the squared distance Q outside them. Both come as shares of their limits."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message
from bayes_sofr.base.notes import Note, recorded_warnings, warn
from bayes_sofr.data.table import Table
from bayes_sofr.design.structure import Design
from bayes_sofr.errors import InputWarning, name_rows
from bayes_sofr.prediction.predictor import Prediction
from bayes_sofr.terms.curve_state import CurveState
from bayes_sofr.terms.steps.derivative import Derivative

# A change of instrument hides in the twentieth component or later, which few others would keep.
_MOST_COMPONENTS, _ROWS_A_COMPONENT = 40, 4
_MOST_LEARNED, _MOST_JUDGED, _FOLDS, _LEAST_ROWS = 400, 4000, 10, 10
# A plain quantile would flag some sound rows in every batch, and a few outliers would set a higher
# one. So a limit is a multiple of the quantile.
_QUANTILE, _MARGIN = 0.95, 3.0
# With few components that is still too near, and T² needs this chance under a normal law besides.
_CHANCE = 1e-6
# Shares of the variance: below one a component is rounding, and below the other a distance may
# come from interpolation.
_NOISE, _LEAST_Q = 1e-6, 1e-5
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class _Components:
    mean: Array
    axes: Array
    variances: Array

    @classmethod
    def of(cls, values: Array, most: int) -> "_Components":
        centred = values - (mean := values.mean(axis=0))
        variances, axes = np.linalg.eigh(centred.T @ centred / len(values))
        kept = np.flatnonzero(variances > _NOISE * variances.sum())[-most:]
        return cls(mean, axes[:, kept], variances[kept])

    def distances(self, values: Array) -> Array:
        centred = values - self.mean
        scores = centred @ self.axes
        outside = centred - scores @ self.axes.T
        return np.array([scores**2 @ (1 / self.variances), np.sum(outside**2, axis=1)])


@dataclass(frozen=True, eq=False)
class Gauge:
    """For one curve as a term takes it, after its steps. The components were `learned` from those
    rows of the table, whose distances from without them are `held_out`."""

    state: CurveState
    components: _Components
    limits: Array
    learned: Array
    held_out: Array

    def shares(self, table: Table, rows: Array, is_training: bool = False) -> Array:
        """T² and Q by row."""
        found = np.empty((2, len(rows)))
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            found[:, part] = self.components.distances(prepared(self.state, table, rows[part]))
        if is_training:
            own = np.isin(rows, self.learned)
            found[:, own] = self.held_out[:, np.searchsorted(self.learned, rows[own])]
        return found / self.limits[:, None]


def prepared(state: CurveState, table: Table, rows: Array) -> Array:
    """NaN for sparse curves that stay on their own points."""
    with recorded_warnings():  # the design has given them
        values, grid = state.prepare(table.curves[state.name][rows])
    if len(grid) != len(state.domain):
        return np.full((len(rows), len(state.domain)), np.nan)
    # In a higher derivative noise hides all else. Summed back to the first, it still ignores what
    # the model does.
    for _ in range(sum(step.order for step in state.steps if isinstance(step, Derivative)) - 1):
        values = values.cumsum(axis=1)
    return values


def curve_states(design: Design) -> dict[str, CurveState]:
    margins = (block.term.curve_margin for block in design.layout.blocks)
    return {margin.name: margin.curve for margin in margins if margin is not None}


def learn_gauges(design: Design, table: Table) -> dict[str, Gauge]:
    rows, first = np.unique(design.rows, return_index=True)
    # Replicate scans share their response, and must be held out together.
    units = np.unique(design.response.y[first], return_inverse=True)[1]
    units = units if units.max() >= 2 * _FOLDS else np.arange(len(rows))
    ranks = np.random.default_rng(0).permutation(units.max() + 1)[units]
    order = np.argsort(ranks, kind="stable")[:_MOST_JUDGED]
    found = {
        name: _gauge(state, table, rows[order], ranks[order] % _FOLDS)
        for name, state in curve_states(design).items()
    }
    return {name: gauge for name, gauge in found.items() if gauge}


def _gauge(state: CurveState, table: Table, rows: Array, folds: Array) -> Gauge | None:
    values = prepared(state, table, rows)
    is_whole = np.isfinite(values).all(axis=1)
    values, rows, folds = values[is_whole], rows[is_whole], folds[is_whole][:_MOST_LEARNED]
    learned, others = values[:_MOST_LEARNED], values[_MOST_LEARNED:]
    if (
        len(set(folds)) < _LEAST_ROWS // 2
        or len(rows) < _LEAST_ROWS
        or not np.ptp(learned, axis=0).any()
    ):
        return None
    # In a basis of the rows' span, each fold costs no more however many points a curve has.
    mean = learned.mean(axis=0)
    basis = np.linalg.qr((learned - mean).T)[0]
    reduced = (learned - mean) @ basis
    most = min(_MOST_COMPONENTS, len(learned) // _ROWS_A_COMPONENT)
    held_out = np.empty((2, len(learned)))
    for fold in np.unique(folds):
        without = _Components.of(reduced[folds != fold], most)
        held_out[:, folds == fold] = without.distances(reduced[folds == fold])
    whole = _Components.of(reduced, most)
    whole = replace(whole, mean=mean, axes=basis @ whole.axes)
    judged = np.hstack([held_out, whole.distances(others)])
    least = special.chdtri(len(whole.variances), _CHANCE), _LEAST_Q * reduced.var(axis=0).sum()
    limits = np.maximum(_MARGIN * np.quantile(judged, _QUANTILE, axis=1), least)
    order = np.argsort(rows[:_MOST_LEARNED])
    return Gauge(state, whole, limits, rows[order], held_out[:, order])


def largest_shares(parts: Iterable[Array], count: int) -> Array:
    """Over several curves; NaN if none can be judged."""
    return np.fmax.reduce([np.full((2, count), np.nan), *parts])


def novelty_table(shares: Array, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(
        {"t2": shares[0], "q": shares[1], "is_novel": (shares > 1).any(axis=0)}, index
    )


def warn_of_novel_curves(prediction: Prediction) -> None:
    """Warn of the predicted rows whose T² or Q passes its limit, if any does."""
    shares = prediction.novelty
    is_novel = (shares > 1).any(axis=0)
    if not is_novel.any():
        return
    names = prediction.table.row_names[prediction.rows]
    warning = Note(
        "novel-curves",
        "{count} of {total} rows have novel curves, unlike those of training (up to {worst:,.1f} "
        "times the limit): {rows}. Their predictions may be far off, and their intervals may not "
        "allow for that.",
        {
            "count": int(is_novel.sum()),
            "total": len(is_novel),
            "worst": float(np.nanmax(shares)),
            "rows": name_rows(names[is_novel]),
        },
        "Check the instrument, the kind of sample and any preprocessing; "
        + Message(".novelty(new)", "bayes-sofr predict --novelty")
        + " gives each row.",
        InputWarning,
    )
    warn(warning)
