"""Predicted classes beside the observed ones: the confusion matrix and each class's rates."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import recorded_warnings
from bayes_sofr.base.types import Data
from bayes_sofr.data.levels import match_levels
from bayes_sofr.data.table import Level, Table
from bayes_sofr.data.values import as_factor
from bayes_sofr.design.values.inputs import has_columns
from bayes_sofr.design.values.outcome import read_response
from bayes_sofr.design.values.scans import SourceOfScans
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.errors import InputError
from bayes_sofr.families.response import EXACT, Response
from bayes_sofr.fitting.result import Result
from bayes_sofr.formula.expressions import evaluate
from bayes_sofr.prediction.class_choice import class_probabilities
from bayes_sofr.prediction.predictor import Prediction, Predictor, Request
from bayes_sofr.validation.assessment import Assessment, require_complete_rows
from bayes_sofr.validation.class_gauge import learn_class_gauge


@dataclass(frozen=True, eq=False)
class Identification:
    """The predicted class probabilities of some rows whose class is known.

    Attributes
    ----------
    classes : tuple
        The model's classes, and then any others that these rows have.
    names : Index
        Each row's sample id or label.
    observed : array of int
        Each row's position in `classes`.
    weights : array
        The rows' frequency weights.
    probabilities : array of shape (the model's classes, rows)
        The predicted probabilities.
    distances : array of shape (rows,)
        The least distance from a class, over that class's limit. NaN where it was not measured.
    """

    classes: tuple[Level, ...]
    names: pd.Index
    observed: Array
    weights: Array
    probabilities: Array
    distances: Array

    @property
    def known_classes(self) -> tuple[Level, ...]:
        """The classes of the training rows."""
        return self.classes[: len(self.probabilities)]

    @property
    def class_names(self) -> list[str]:
        """The classes as a page writes them, which marks those that training never saw."""
        unseen = self.classes[len(self.probabilities) :]
        return [*map(str, self.known_classes), *(f"{level} (new)" for level in unseen)]

    @cached_property
    def predicted(self) -> Array:
        """The position of each row's likeliest class."""
        return self.probabilities.argmax(axis=0)

    @property
    def confidence(self) -> Array:
        """The probability of each row's likeliest class."""
        return self.probabilities.max(axis=0)

    @property
    def is_misclassified(self) -> Array:
        """Whether each row is of a training class, and has another as its likeliest."""
        return (self.predicted != self.observed) & ~self.is_unseen

    @property
    def is_unseen(self) -> Array:
        """Whether each row is of a class that training never saw."""
        return self.observed >= len(self.probabilities)

    @property
    def is_unknown(self) -> Array:
        """Whether each row's curve is like none of the classes."""
        return self.distances > 1

    def confusion(self, unknown: Level | None = None) -> pd.DataFrame:
        """Return the counts by observed and predicted class, and last those of any `unknown`."""
        columns, predicted = self.known_classes, self.predicted
        if unknown is not None:
            predicted = np.where(self.is_unknown, len(columns), predicted)
            columns = (*columns, unknown)
        counts = np.zeros((len(self.classes), len(columns)))
        np.add.at(counts, (self.observed, predicted), self.weights)
        return pd.DataFrame(
            counts.astype(int) if (counts % 1 == 0).all() else counts,
            pd.Index(self.classes, name="observed"),
            pd.Index(columns, name="predicted"),
        )

    def rates(self) -> pd.DataFrame:
        """Return each known class's `rows`, `sensitivity`, `specificity` and `precision`.

        They are those of the likeliest class, among the rows of known classes. A rate is NaN if no
        row bears on it.
        """
        counts = self.confusion().to_numpy()[: len(self.probabilities)]
        right = np.diag(counts)
        observed, predicted = counts.sum(axis=1), counts.sum(axis=0)
        with np.errstate(invalid="ignore"):
            columns = {
                "rows": observed,
                "sensitivity": right / observed,
                "specificity": 1 - (predicted - right) / (counts.sum() - observed),
                "precision": right / predicted,
            }
        return pd.DataFrame(columns, pd.Index(self.known_classes, name="class"))


def identification_of(assessment: Assessment, distances: Array | None = None) -> Identification:
    """Return the classes of an assessment's rows. `distances` are theirs from the nearest class."""
    levels = assessment.family.levels
    probabilities = np.array([assessment.rows[f"p_{level}"] for level in levels])
    names = assessment.rows.index
    return _of_known_rows(levels, names, assessment.response, probabilities, distances)


def training_identification(predictor: Predictor, assessment: Assessment) -> Identification | None:
    """Return the classes and distances of the assessed training rows, or None without classes."""
    if not assessment.family.levels:
        return None
    return identification_of(assessment, learn_class_gauge(predictor).training_distances())


@dataclass(frozen=True, eq=False)
class LabelledPrediction:
    """A `prediction` of new rows, with their `response` as positions in `classes`.

    Those are the model's classes, and then any others that the rows have. The prediction's table
    has the response's columns.
    """

    prediction: Prediction
    classes: tuple[Level, ...]
    response: Response

    @property
    def is_unseen(self) -> Array:
        """Whether each predicted row is of a class that training never saw."""
        return self.response.y >= len(self.prediction.distribution.family.levels)

    def identification(self, distances: Array | None, names: pd.Index) -> Identification:
        """Return the classes of the predicted rows, given their distances from the nearest class.

        `names` are those of all the requested rows.
        """
        prediction = self.prediction
        names = names[prediction.rows]
        probabilities = class_probabilities(prediction.distribution)
        return _of_known_rows(self.classes, names, self.response, probabilities, distances)


def predict_labelled(predictor: Result | Stack, data: Data, continues: bool) -> LabelledPrediction:
    """Predict the rows of new data that have a class, which may be one that training never saw."""
    best = predictor if isinstance(predictor, Result) else predictor.best_result
    spec = best.layout.specification
    with recorded_warnings():  # the prediction issues them
        table = spec.table(SourceOfScans(data), training=False, continues=continues, outcome=True)
    if not has_columns(spec.response, table):
        raise InputError(f"This needs the response, and the new data lack {spec.response}.")
    family = copy.copy(best.family)
    family.levels += _unseen_classes(spec.response, family.levels, table)
    response = read_response(spec, family, table)

    prediction = predictor.predict(Request(data, continues))
    has_class = ~np.isnan(response.y + response.weights)
    prediction = prediction.take(np.flatnonzero(has_class[prediction.rows]))
    require_complete_rows(prediction)
    prediction = replace(prediction, table=replace(table, curves=prediction.table.curves))
    return LabelledPrediction(prediction, family.levels, response.take(prediction.rows))


def _unseen_classes(response: str, known: tuple[Level, ...], table: Table) -> tuple[Level, ...]:
    """Return the classes in a table that are none of the `known` ones, in any spelling."""
    present = as_factor(evaluate(response, table, must_be_finite=False)).present_levels()
    codes = match_levels(present, known).codes
    unseen = (level for level, code in zip(present, codes, strict=True) if code < 0)
    return tuple(level for level in unseen if level not in (-np.inf, np.inf))  # open ends


def _of_known_rows(
    classes: tuple[Level, ...],
    names: pd.Index,
    response: Response,
    probabilities: Array,
    distances: Array | None,
) -> Identification:
    """Return the identification of those rows that have a prediction, and are not censored."""
    if distances is None:
        distances = np.full(len(names), np.nan)
    kept = (response.kinds == EXACT) & np.isfinite(probabilities).all(axis=0)
    return Identification(
        classes,
        names[kept],
        response.y[kept].astype(int),
        response.weights[kept],
        probabilities[:, kept],
        distances[kept],
    )
