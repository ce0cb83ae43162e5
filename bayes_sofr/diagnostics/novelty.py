"""How unlike the training curves a curve is.

Two distances measure that: Hotelling's T² within the training curves' leading principal
components, and the squared distance Q outside them. Both are reported as shares of their limits,
so a curve with a share above 1 is novel. A curve with gaps is judged on the points that it has.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message
from bayes_sofr.base.notes import Note, recorded_warnings, warn
from bayes_sofr.data.table import Table
from bayes_sofr.design.structure import Design
from bayes_sofr.diagnostics.curve_components import PrincipalComponents
from bayes_sofr.errors import InputWarning, name_rows
from bayes_sofr.prediction.predictor import Prediction
from bayes_sofr.terms.curve_state import CurveState
from bayes_sofr.terms.fpca import Decomposition
from bayes_sofr.terms.grids import on_points
from bayes_sofr.terms.margins import CurveMargin, Scores
from bayes_sofr.terms.recipes.variable_domain import VariableDomainMargin
from bayes_sofr.terms.steps.derivative import Derivative

# A change of instrument hides in the twentieth component or later, which few others would keep.
_MAX_COMPONENTS = 40
_ROWS_PER_COMPONENT = 4
_MAX_ROWS_FOR_COMPONENTS = 400
_MAX_ROWS_FOR_LIMITS = 4000
_MIN_ROWS = 10
_FOLDS = 10
_MIN_FOLDS = 5
# A plain quantile would flag some sound rows in every batch, and a few outliers would set a higher
# one. So a limit is a multiple of the quantile.
_LIMIT_QUANTILE = 0.95
_LIMIT_MULTIPLE = 3.0
# With few components that is still too near, so T² must also be this unlikely under a normal law.
_TAIL_PROBABILITY = 1e-6
# A Q below this share of the variance may come from interpolation.
_MIN_Q_SHARE = 1e-5
_ROWS_IN_A_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class NoveltyGauge:
    """Measures how novel the curves of one covariate are, after the steps that a term applies.

    Attributes
    ----------
    state : CurveState
        The covariate's name, grid and preprocessing steps.
    components : PrincipalComponents
        Those of the training curves.
    limits : array, shape (2,)
        The T² and Q above which a curve is novel.
    fitted_rows : array of int
        The positions in the training table, ascending, of the curves that gave the components.
    held_out_distances : array, shape (2, fitted rows)
        The cross-validated T² and Q of those curves.
    has_variable_domain : bool
        Whether a curve may end early. It is then not judged, as its shape may depend on its length.
    """

    state: CurveState
    components: PrincipalComponents
    limits: Array
    fitted_rows: Array
    held_out_distances: Array
    has_variable_domain: bool = False

    def shares(self, table: Table, rows: Array, is_training: bool = False) -> Array:
        """Return T² and Q over their limits for these rows of a table, with the shape (2, rows).

        If it is the training table, the rows that gave the components are cross-validated.
        """
        distances = np.empty((2, len(rows)))
        for start in range(0, len(rows), _ROWS_IN_A_CHUNK):
            chunk = slice(start, start + _ROWS_IN_A_CHUNK)
            values = preprocessed_curves(self.state, table, rows[chunk])
            distances[:, chunk] = self._distances(values)
        if is_training:
            was_fitted = np.isin(rows, self.fitted_rows)
            positions = np.searchsorted(self.fitted_rows, rows[was_fitted])
            distances[:, was_fitted] = self.held_out_distances[:, positions]
        return distances / self.limits[:, None]

    def _distances(self, values: Array) -> Array:
        """Return T² and Q for each row of `values`, with any gaps filled in the least novel way."""
        distances = self.components.distances(values)
        gappy = np.flatnonzero(np.isnan(distances[0]))
        is_seen = ~np.isnan(values[gappy])
        gappy = gappy[is_seen[:, -1] if self.has_variable_domain else is_seen.any(axis=1)]
        if len(gappy):
            completed = self.components.least_novel_completion(values[gappy], self.limits)
            distances[:, gappy] = self.components.distances(completed)
        return distances


@dataclass(frozen=True, eq=False)
class ReducedRankGauge:
    """Measures the novelty of a covariate whose training curves were sparse, or often had gaps.

    Attributes
    ----------
    state : CurveState
        The covariate's name, grid and preprocessing steps.
    decomposition : Decomposition
        The term's model of the training curves, which judges new curves at any points.
    limits : array, shape (2,)
        The limits that the training curves set for its two distances.
    of_whole_curves : NoveltyGauge or None
        The gauge of the whole training curves, if they are enough. It judges whole new curves, and
        also the training rows, since the model has seen those.
    """

    state: CurveState
    decomposition: Decomposition
    limits: Array
    of_whole_curves: NoveltyGauge | None

    def shares(self, table: Table, rows: Array, is_training: bool = False) -> Array:
        """Return T² and Q over their limits for these rows of a table, as (2, rows)."""
        shares = np.full((2, len(rows)), np.nan)
        is_left = np.full(len(rows), not is_training)
        if self.of_whole_curves is not None:
            is_left &= np.isnan(preprocessed_curves(self.state, table, rows)).any(axis=1)
            shares[:, ~is_left] = self.of_whole_curves.shares(table, rows[~is_left], is_training)
        if is_left.any():
            values, grid = _prepare_quietly(self.state, table, rows[is_left])
            t2, q = self.decomposition.distances(values, grid)
            # A mean square of few points is often large by chance.
            counts = np.sum(~np.isnan(values), axis=1)
            min_q = special.chdtri(counts, _TAIL_PROBABILITY) / counts
            shares[:, is_left] = t2 / self.limits[0], q / np.maximum(self.limits[1], min_q)
        return shares


Gauge: TypeAlias = NoveltyGauge | ReducedRankGauge


def _prepare_quietly(state: CurveState, table: Table, rows: Array) -> tuple[Array, Array]:
    """Return these rows' curves after a term's steps, and their grid, without any warning."""
    with recorded_warnings():  # they were issued when the design was built
        return state.prepare(table.curves[state.name][rows])


def preprocessed_curves(state: CurveState, table: Table, rows: Array) -> Array:
    """Return these rows' curves after a term's steps, with the shape (rows, points).

    A second or higher derivative is summed back to the first. Curves that keep their own points are
    NaN at those of the training grid that they lack.
    """
    values = on_points(*_prepare_quietly(state, table, rows), state.domain)
    # In a higher derivative noise hides all else. Summed back to the first, it still ignores what
    # the model ignores.
    order = sum(step.order for step in state.steps if isinstance(step, Derivative))
    for _ in range(order - 1):
        values = values.cumsum(axis=1)
    return values


def curve_states(design: Design) -> dict[str, CurveState]:
    """Return the grid and steps of each curve that the model's terms read, by its name."""
    return {name: margin.curve for name, margin in _curve_margins(design).items()}


def _curve_margins(design: Design) -> dict[str, CurveMargin]:
    """Return a margin that reads each of the model's curves, by the curve's name with its steps."""
    margins = (block.term.curve_margin for block in design.layout.blocks)
    return {margin.name: margin for margin in margins if margin is not None}


def learn_gauges(design: Design, table: Table) -> dict[str, Gauge]:
    """Return a measure of novelty for each of the model's curves that has enough training rows."""
    rows, first = np.unique(design.rows, return_index=True)
    # Replicate scans share their response, and must be held out together.
    _, samples = np.unique(design.response.y[first], return_inverse=True)
    if samples.max() < 2 * _FOLDS:  # classes or counts, which say nothing of replicates
        samples = np.arange(len(rows))
    shuffled = np.random.default_rng(0).permutation(samples.max() + 1)[samples]
    chosen = np.argsort(shuffled, kind="stable")[:_MAX_ROWS_FOR_LIMITS]
    gauges: dict[str, Gauge] = {}
    for name, margin in _curve_margins(design).items():
        gauge = _learn_gauge(margin.curve, table, rows[chosen], shuffled[chosen] % _FOLDS)
        if isinstance(margin, Scores) and margin.decomposition.model and len(rows) >= _MIN_ROWS:
            gauges[name] = _learn_reduced_rank_gauge(margin, table, rows[chosen], gauge)
        elif gauge is not None:
            has_variable_domain = isinstance(margin, VariableDomainMargin)
            gauges[name] = replace(gauge, has_variable_domain=has_variable_domain)
    return gauges


def _learn_reduced_rank_gauge(
    margin: Scores, table: Table, rows: Array, of_whole_curves: NoveltyGauge | None
) -> ReducedRankGauge:
    """Return the gauge of a term that has a model of its gappy curves. `rows` set the limits."""
    decomposition = margin.decomposition
    distances = decomposition.distances(*_prepare_quietly(margin.curve, table, rows))
    quantiles = np.quantile(distances, _LIMIT_QUANTILE, axis=1)
    min_t2 = special.chdtri(decomposition.rank, _TAIL_PROBABILITY)
    limits = np.maximum(_LIMIT_MULTIPLE * quantiles, [min_t2, _LIMIT_MULTIPLE])
    return ReducedRankGauge(margin.curve, decomposition, limits, of_whole_curves)


def _learn_gauge(state: CurveState, table: Table, rows: Array, folds: Array) -> NoveltyGauge | None:
    """Return the principal components of one covariate's curves, with limits for T² and Q.

    The first few hundred of the shuffled `rows` give the components, and are cross-validated by
    their `folds`. All rows set the limits. Return None if the complete curves are few or all equal.
    """
    values = preprocessed_curves(state, table, rows)
    is_complete = np.isfinite(values).all(axis=1)
    fitted, others = np.split(values[is_complete], [_MAX_ROWS_FOR_COMPONENTS])
    fitted_rows = rows[is_complete][: len(fitted)]
    folds = folds[is_complete][: len(fitted)]
    if len(set(folds)) < _MIN_FOLDS or len(fitted) < _MIN_ROWS or not np.ptp(fitted, axis=0).any():
        return None

    # In a basis of the rows' span, each fold costs no more however many points a curve has.
    mean = fitted.mean(axis=0)
    basis, _ = np.linalg.qr((fitted - mean).T)
    reduced = (fitted - mean) @ basis
    max_components = min(_MAX_COMPONENTS, len(fitted) // _ROWS_PER_COMPONENT)
    held_out = _cross_validated_distances(reduced, folds, max_components)
    components = PrincipalComponents.of(reduced, max_components)
    components = replace(components, mean=mean, axes=basis @ components.axes)

    distances = np.hstack([held_out, components.distances(others)])
    min_t2 = special.chdtri(len(components.variances), _TAIL_PROBABILITY)
    min_q = _MIN_Q_SHARE * reduced.var(axis=0).sum()
    quantiles = np.quantile(distances, _LIMIT_QUANTILE, axis=1)
    limits = np.maximum(_LIMIT_MULTIPLE * quantiles, [min_t2, min_q])
    order = np.argsort(fitted_rows)
    return NoveltyGauge(state, components, limits, fitted_rows[order], held_out[:, order])


def _cross_validated_distances(values: Array, folds: Array, max_components: int) -> Array:
    """Return each row's T² and Q under the components of the other folds, as (2, rows)."""
    distances = np.empty((2, len(values)))
    for fold in np.unique(folds):
        components = PrincipalComponents.of(values[folds != fold], max_components)
        distances[:, folds == fold] = components.distances(values[folds == fold])
    return distances


def largest_shares(by_curve: Iterable[Array], n_rows: int) -> Array:
    """Return each row's largest T² and Q over several curves, or NaN where none has them.

    Each entry of `by_curve` has them as shares of their limits, with the shape (2, rows).
    """
    return np.fmax.reduce([np.full((2, n_rows), np.nan), *by_curve])


def novelty_table(shares: Array, index: pd.Index) -> pd.DataFrame:
    """Return the columns `t2`, `q` and `is_novel`, from shares of the limits shaped (2, rows)."""
    t2, q = shares
    return pd.DataFrame({"t2": t2, "q": q, "is_novel": _is_novel(shares)}, index)


def _is_novel(shares: Array) -> Array:
    """Return, by row, whether T² or Q is above its limit."""
    return (shares > 1).any(axis=0)


def warn_of_novel_curves(prediction: Prediction, is_exempt: Array | bool = False) -> None:
    """Warn of the predicted rows whose T² or Q passes its limit, if any does.

    `is_exempt` marks rows that the result itself shows to be unlike those of training.
    """
    shares = np.where(is_exempt, np.nan, prediction.novelty)
    is_novel = _is_novel(shares)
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
