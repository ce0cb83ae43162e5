"""The work behind `predict_class` and `confusion`, which fits and ensembles share."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.data.table import Level
from bayes_sofr.diagnostics.novelty import warn_of_novel_curves
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.errors import InputWarning, name_rows
from bayes_sofr.fitting.result import Result
from bayes_sofr.prediction.class_choice import class_probabilities, labels_at
from bayes_sofr.prediction.predictor import Predictor, Request
from bayes_sofr.validation.assessment import assess_fit, assess_stack, fitted_rows_warning
from bayes_sofr.validation.class_gauge import ClassGauge
from bayes_sofr.validation.fitted_rows import find_fitted_rows
from bayes_sofr.validation.identification import identification_of, predict_labelled


def predicted_classes(
    predictor: Predictor, request: Request, unknown: Level | None, gauge: Callable[[], ClassGauge]
) -> pd.Series:
    """Return each requested row's likeliest class, or any label `unknown` if it is like none."""
    prediction = predictor.predict(request)
    labels = predictor.training.family.levels
    probabilities = class_probabilities(prediction.distribution)
    codes = np.where(np.isnan(probabilities).any(axis=0), np.nan, probabilities.argmax(axis=0))
    is_unknown = np.zeros(len(codes), dtype=bool)
    if unknown is not None:
        distances = gauge().distances(prediction, is_training=request.data is None)
        _warn_of_unjudged(predictor, prediction.table.row_names[prediction.rows], distances)
        is_unknown = distances > 1
        codes[is_unknown] = len(labels)
        labels = (*labels, unknown)
    if request.data is not None:
        warn_of_novel_curves(prediction, is_unknown)
    return labels_at(prediction.padded(codes), labels, prediction.index)


def confusion_table(
    predictor: Predictor, request: Request, unknown: Level | None, gauge: Callable[[], ClassGauge]
) -> pd.DataFrame:
    """Return the counts by observed and predicted class, of new or of held-out rows."""
    assert isinstance(predictor, Result | Stack)
    if request.data is None:
        if isinstance(predictor, Stack):
            assessment = assess_stack(predictor)
        else:
            assessment = assess_fit(predictor, predictor.loo)
        distances = None if unknown is None else gauge().training_distances()
        identification = identification_of(assessment, distances)
    else:
        labelled = predict_labelled(predictor, request.data, request.continues)
        prediction = labelled.prediction
        distances = None if unknown is None else gauge().distances(prediction)
        identification = labelled.identification(distances, prediction.table.row_names)
        is_unknown = distances is not None and distances > 1
        warn_of_novel_curves(prediction, labelled.is_unseen | is_unknown)
        if (is_fitted := find_fitted_rows(predictor, prediction)).any():
            warn(fitted_rows_warning(prediction, is_fitted))
    if unknown is not None:
        _warn_of_unjudged(predictor, identification.names, identification.distances)
    return identification.confusion(unknown)


def _warn_of_unjudged(predictor: Predictor, names: pd.Index, distances: Array) -> None:
    """Warn of the named rows that could not be compared with the classes, if there are any."""
    is_unjudged = np.isnan(distances)
    if not is_unjudged.any():
        return
    if not predictor.has_curves:
        reason = "the model has no curve"
        remedy = "Leave out " + Message("unknown=", "--unknown") + ", or add a curve to the model."
    elif is_unjudged.all():
        reason = "the training samples are too few to set limits, or the curves lack their points"
        remedy = "Train on three or more samples of each class, with distinct ids and whole curves."
    else:
        reason = "their curves have no point on the training grid"
        remedy = "Give whole curves."
    warning = Note(
        "unknowns-not-judged",
        "No unknown can be recognised in {rows}, since {reason}. They have their likeliest class.",
        {"rows": name_rows(names[is_unjudged]), "reason": reason},
        remedy,
        InputWarning,
    )
    warn(warning)
