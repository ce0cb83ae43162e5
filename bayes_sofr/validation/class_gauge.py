"""Telling whether a curve is like none of the classes, for a fit or an ensemble.

Each view of each preparation of a curve gives distances from each class. Their logarithms are
averaged before any limit is set, so an ensemble rejects no more sound samples than a single fit
does. A view counts by the weight of the models that use it, and by how well it parts the classes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.runtime import one_blas_thread
from bayes_sofr.data.table import Table
from bayes_sofr.diagnostics.class_distances import ClassSpaces
from bayes_sofr.diagnostics.class_limits import deal_folds, log_limits, view_weight
from bayes_sofr.diagnostics.class_views import CurveViews, pattern_distances
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.fitting.result import Result
from bayes_sofr.prediction.predictor import Prediction, Predictor
from bayes_sofr.terms.margins import CurveMargin
from bayes_sofr.validation.class_samples import class_codes, samples_of

# The chance that a sound sample lies beyond the limit of every class.
_TAIL = 0.025
# A preparation with less weight than this share of the heaviest costs time, and changes little.
_MIN_RELATIVE_WEIGHT = 0.1


class _Reading(NamedTuple):
    """One preparation of a curve, the table and rows that it was learned from, and its weight.

    The rows are in the order of the whole predictor's training rows.
    """

    margin: CurveMargin
    table: Table
    rows: Array
    weight: float


class _Preparation(NamedTuple):
    """One preparation's `views`, and the classes' `spaces` by the position of each usable view."""

    views: CurveViews
    spaces: dict[int, ClassSpaces]


@dataclass(frozen=True, eq=False)
class _CurveGauge:
    """The distances of one functional covariate from the classes, and their limits.

    Attributes
    ----------
    parts : list
        The preparations.
    weights : array
        The weight of each of the parts' spaces, in their order.
    limits : array of shape (classes,)
        The limit of the mean log squared distance from each class.
    held_out : array of shape (classes, training rows)
        Those of the training rows, by cross-validation.
    """

    parts: list[_Preparation]
    weights: Array
    limits: Array
    held_out: Array

    def log_distances(self, table: Table, rows: Array) -> Array:
        """Return the mean log squared distances of these rows of a table, as (classes, rows)."""
        by_view = []
        for views, spaces in self.parts:
            matrices = views.matrices(table, rows)
            by_view += [space.squared_distances(matrices[view]) for view, space in spaces.items()]
        return _weighted_mean(np.log(by_view), self.weights)


@dataclass(frozen=True, eq=False)
class ClassGauge:
    """Measures how far a row lies from the nearest class. It has no `curves` if it cannot."""

    curves: list[_CurveGauge]
    n_training_rows: int

    def distances(self, prediction: Prediction, is_training: bool = False) -> Array:
        """Return each predicted row's least distance from a class, over that class's limit.

        That is above 1 for a curve that is like none of the classes, and NaN for one that cannot be
        judged. With `is_training`, the prediction is of the training rows, which are held out.
        """
        if is_training:
            return self.training_distances()
        table, rows = prediction.table, prediction.rows
        if len(rows) == 0:
            return np.empty(0)
        with one_blas_thread():
            return self._nearest([x.log_distances(table, rows) for x in self.curves], len(rows))

    def training_distances(self) -> Array:
        """Return the `distances` of the training rows, each judged without its own sample."""
        return self._nearest([curve.held_out for curve in self.curves], self.n_training_rows)

    def _nearest(self, by_curve: Sequence[Array], n_rows: int) -> Array:
        """Return the `distances`, from each curve's mean log squared distances by class and row.

        A row is within a class only if all its curves are.
        """
        excess = np.full((1, n_rows), np.nan)
        for curve, log_distances in zip(self.curves, by_curve, strict=True):
            excess = np.fmax(excess, log_distances - curve.limits[:, None])
        return np.exp(np.fmin.reduce(excess, axis=0) / 2)


def learn_class_gauge(predictor: Predictor) -> ClassGauge:
    """Return the gauge of a predictor of classes, with limits from its held-out samples."""
    training = predictor.training
    n_classes = len(training.family.levels)
    classes = class_codes(training)
    readings = _readings_by_curve(predictor)
    if not readings or (classes < 0).all():
        return ClassGauge([], len(classes))
    samples = samples_of(predictor, classes)
    tail = _TAIL / len(readings)  # any one of the curves can reject a sample
    with one_blas_thread():
        gauges = [_learn_curve(each, classes, samples, n_classes, tail) for each in readings]
    return ClassGauge([gauge for gauge in gauges if gauge is not None], len(classes))


def _weighted_fits(predictor: Predictor) -> Iterator[tuple[Result, Array, float]]:
    """Yield each fit with weight, the positions of the predictor's rows in it, and its weight."""
    if isinstance(predictor, Result):
        yield predictor, np.arange(len(predictor.design)), 1.0
    elif isinstance(predictor, Stack):
        for name, weight in predictor.weights.items():
            for result, order, share in _weighted_fits(predictor.members[name]):
                yield result, order[predictor.row_orders[name]], weight * share


def _readings_by_curve(predictor: Predictor) -> list[list[_Reading]]:
    """Return, for each functional covariate, the distinct preparations that have enough weight."""
    by_curve: dict[str, dict[tuple[str, bool], _Reading]] = {}
    for result, order, weight in _weighted_fits(predictor):
        margins = filter(None, (block.term.curve_margin for block in result.layout.blocks))
        distinct = {(x.name, pattern_distances(x) is None): x for x in margins}
        for key, margin in distinct.items():
            readings = by_curve.setdefault(margin.curve.name, {})
            first = _Reading(margin, result.table, result.design.rows[order], 0.0)
            reading = readings.get(key, first)
            readings[key] = reading._replace(weight=reading.weight + weight)
    weights = [reading.weight for readings in by_curve.values() for reading in readings.values()]
    least = _MIN_RELATIVE_WEIGHT * max(weights, default=0.0)
    kept = ([x for x in readings.values() if x.weight >= least] for readings in by_curve.values())
    return [readings for readings in kept if readings]


def _learn_curve(
    readings: list[_Reading], classes: Array, samples: Array, n_classes: int, tail: float
) -> _CurveGauge | None:
    """Return the gauge of one covariate, or None if too few of its curves differ to set limits."""
    folds = deal_folds(classes, samples)
    sets_limits = classes >= 0
    parts = []
    by_view = []
    weights = []
    for margin, table, rows, weight in readings:
        labelled = _Labelled(classes, samples, n_classes, pattern_distances(margin) is not None)
        part = _Preparation(CurveViews.of(margin, table, rows, classes), {})
        for view, values in enumerate(part.views.matrices(table, rows)):
            is_usable = np.isfinite(values).all(axis=1) & (classes >= 0)
            if spaces := labelled.spaces(values, is_usable):
                part.spaces[view] = spaces
                by_view.append(np.log(labelled.held_out(values, is_usable, folds)))
                weights.append(weight * view_weight(by_view[-1][:, is_usable], classes[is_usable]))
                sets_limits &= is_usable
        parts.append(part)
    if not any(weights):
        return None
    held_out = _weighted_mean(np.array(by_view), np.array(weights))
    limits = log_limits(held_out[:, sets_limits], classes[sets_limits], samples[sets_limits], tail)
    return _CurveGauge(parts, np.array(weights), limits, held_out)


@dataclass(frozen=True, eq=False)
class _Labelled:
    """The code of each training row's class and of its sample, and how their values are taken."""

    classes: Array
    samples: Array
    n_classes: int
    are_features: bool

    def spaces(self, values: Array, is_used: Array) -> ClassSpaces | None:
        """Return the classes' spaces as the marked rows of `values` show them."""
        classes, samples = self.classes[is_used], self.samples[is_used]
        return ClassSpaces.learn(
            values[is_used], classes, samples, self.n_classes, self.are_features
        )

    def held_out(self, values: Array, is_usable: Array, folds: Array) -> Array:
        """Return each row's squared distances from the classes of the other folds."""
        distances = np.full((self.n_classes, len(values)), np.nan)
        for fold in pd.unique(folds):
            is_left_out = folds == fold
            if spaces := self.spaces(values, is_usable & ~is_left_out):
                distances[:, is_left_out] = spaces.squared_distances(values[is_left_out])
        return distances


def _weighted_mean(by_view: Array, weights: Array) -> Array:
    """Return the weighted mean along the first axis, of the values that are not NaN."""
    with np.errstate(invalid="ignore"):
        totals = np.tensordot(weights, np.nan_to_num(by_view), 1)
        return totals / np.tensordot(weights, ~np.isnan(by_view), 1)
