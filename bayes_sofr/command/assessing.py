"""The two ways in which `bayes-sofr validate` scores a saved fit: on a test file, and by folds."""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sofr.base.notes import Note, warn
from bayes_sofr.base.parallel import check_jobs
from bayes_sofr.base.runtime import resolve_seed
from bayes_sofr.data.labels import labels_of, sample_names
from bayes_sofr.data.sources import Source
from bayes_sofr.data.table import Table
from bayes_sofr.design.learning.builder import Builder
from bayes_sofr.design.resampling.row_groups import read_groups
from bayes_sofr.design.resampling.splitters import KFold
from bayes_sofr.design.values.scans import SourceOfScans
from bayes_sofr.diagnostics.novelty import novelty_table
from bayes_sofr.diagnostics.replicates import replicates_warning
from bayes_sofr.engines.gaussian.laplace import LAPLACE
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.errors import FitError, InputError, InputWarning, listing, name_rows
from bayes_sofr.fitting.fit_model import prepare_model
from bayes_sofr.fitting.result import Result
from bayes_sofr.prediction.predictor import Predictor, Request
from bayes_sofr.prediction.scores import SCORED_LEVEL
from bayes_sofr.validation.assessment import Assessment, assess_new_rows
from bayes_sofr.validation.class_gauge import learn_class_gauge
from bayes_sofr.validation.cross_validation import RowsToSplit, cross_validate_learner
from bayes_sofr.validation.identification import Identification, predict_labelled
from bayes_sofr.validation.learners import Learner, learner_of, refit_settings


class JudgedRows(NamedTuple):
    """The `assessment` of some rows and, if the response is a class, their `classes`.

    Rows of a class that training never saw are only in the latter, so the former may be None.
    """

    assessment: Assessment | None
    classes: Identification | None


def validate_on_test_file(
    predictor: Result | Stack, data: pd.DataFrame, labels: pd.Index, continues: bool
) -> JudgedRows:
    """Judge the predictions for a test file's rows, named by their sample ids or else by `labels`.

    With `continues`, lags reach back into the training data.
    """
    names = sample_names(Table(labels, {}, {}, labels=labels_of(Source(data).scalars())))
    if not predictor.training.family.levels:
        return JudgedRows(_assess_test_rows(predictor, data, names, continues), None)
    labelled = predict_labelled(predictor, data, continues)
    distances = learn_class_gauge(predictor).distances(labelled.prediction)
    classes = labelled.identification(distances, names)
    is_unseen = labelled.is_unseen
    if is_unseen.any():
        warn(_unseen_classes_warning(classes, names[labelled.prediction.rows[is_unseen]]))
    if is_unseen.all():
        return JudgedRows(None, classes)
    # A series cannot lose rows, and so still refuses a new class.
    dropped = labelled.prediction.rows[is_unseen & (predictor.training.lags == 0)]
    kept = np.delete(np.arange(len(data)), dropped)
    return JudgedRows(
        _assess_test_rows(predictor, data.iloc[kept], names[kept], continues), classes
    )


def _assess_test_rows(
    predictor: Predictor, data: pd.DataFrame, names: pd.Index, continues: bool
) -> Assessment:
    """Score the predictions for the rows of a test file, which have these `names`."""
    prediction = predictor.predict(Request(data, continues, needs_response=True))
    assessment = assess_new_rows(predictor, prediction, "a test file")
    index = names[prediction.rows]
    rows = assessment.rows.set_axis(index)
    return replace(assessment, rows=rows, novelty=assessment.novelty.set_axis(index))


def _unseen_classes_warning(classes: Identification, names: pd.Index) -> Note:
    """Return the warning that the named test rows are of a class that training never saw."""
    return Note(
        "unseen-classes",
        "Training never saw the class {classes}, of {rows}. The scores leave those rows out; "
        "{unknown} of the {count} are recognised as unknown.",
        {
            "classes": listing(map(repr, classes.classes[len(classes.known_classes) :])),
            "rows": name_rows(names.unique()),
            "unknown": int(np.sum(classes.is_unknown & classes.is_unseen)),
            "count": len(names),
        },
        "If a label is misspelt, correct it.",
        InputWarning,
    )


def assess_by_folds(
    predictor: Result | Stack,
    data: pd.DataFrame | None,
    folds: int,
    groups: str | None = None,
    method: str | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Assessment:
    """Cross-validate a fit or an ensemble on `data`, or else on the rows that it was fitted to.

    `groups` names a column whose rows are left out together. `method` is that of the refits, and
    by default follows the fit's. Raise a `FitError` if a fold cannot be fitted.
    """
    scheme = f"{folds}-fold cross-validation"
    if groups:
        scheme += f", with each {groups} left out whole"
    if isinstance(predictor, Result):
        best = predictor
        method = method or predictor.engine.refit_method
        scheme += f", refitted by {method}"
    elif method:
        raise InputError(
            "An ensemble's members are refitted by laplace, or by indicators if that "
            "fitted them. Leave out --method."
        )
    else:
        best = predictor.best_result
        method = LAPLACE.name
        scheme += ", with the members and their weights found again in each fold"

    seed = resolve_seed(seed)
    settings = refit_settings(method, seed, {}, for_ensemble=isinstance(predictor, Stack))
    learner = learner_of(predictor, method, settings)
    scalars = None
    if data is not None:
        source = SourceOfScans(data)
        learner, best = _move_to_other_data(learner, best, source)
        scalars = source.scalars()
    group_codes = read_groups(groups, best.table, best.design.rows, scalars)
    if group_codes is None:
        warn(*replicates_warning(best.replicates))

    rows = RowsToSplit(best.design, best.table, group_codes, best.duplicates)
    results = cross_validate_learner(
        learner, rows, KFold(folds), SCORED_LEVEL, seed, check_jobs(n_jobs), progress
    )
    if results.failures:
        failure = next(note for note in results.notes if note.code == "folds-failed")
        raise FitError(failure.text)
    columns = {str(name): column.to_numpy() for name, column in results.rows.items()}
    row_names = sample_names(best.table)[best.design.rows]
    novelty = novelty_table(best.training_novelty(), row_names)
    return Assessment.of(best.family, best.design.response, columns, scheme, novelty)


def _move_to_other_data(learner: Learner, best: Result, source: Source) -> tuple[Learner, Result]:
    """Return the learner and its best fit with `source` in place of their training data.

    Only the rows that all of the learner's models can use are kept. Nothing is fitted.
    """
    specifications = [model.specification for model in learner.models()]
    usable = (Builder(spec, spec.table(source)).rows for spec in specifications)
    rows = reduce(np.intersect1d, usable)
    specification = best.layout.specification
    model = prepare_model(specification, specification.table(source), rows)
    warn(*model.reading.warnings)
    # Only its data and design are read, so the estimate may stay that of the saved fit.
    moved = Result(model.table, model.design, model.reading, best.estimate)
    return learner.on_data(source, rows), moved
