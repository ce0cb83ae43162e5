"""The one way from a model and its data to a fitted `Result`.

A user's fit, a fold of cross-validation and a member of a search are all made here.
"""

from dataclasses import dataclass, replace

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.attempts import all_warnings_recorded
from bayes_sofr.base.messages import Message
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.base.runtime import one_blas_thread
from bayes_sofr.data.table import Table
from bayes_sofr.design.learning.builder import TrainingDataNotes
from bayes_sofr.design.specification import Specification
from bayes_sofr.design.structure import Design
from bayes_sofr.diagnostics.model_checks import misspecification_warnings, residual_warnings
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.interface import Engine, Settings
from bayes_sofr.engines.pymc.provenance import has_other_likelihood
from bayes_sofr.engines.registry import run
from bayes_sofr.fitting.auto_terms import learn_design
from bayes_sofr.fitting.resampled_curves import with_replicas
from bayes_sofr.fitting.result import Result

_REPLICATES_WARNING = Note(
    "calibrated-on-replicates",
    "Many rows look like replicate scans. Each was predicted from its replicates to calibrate the "
    "probabilities, which are therefore too sure for new samples.",
    remedy=Message(
        'Name the samples: model.fit("indicators", groups="COLUMN").',
        "Average each sample's scans, or run bayes-sofr search with --groups COLUMN.",
    ),
)


@dataclass(frozen=True, eq=False)
class PreparedModel:
    """A model that is ready to fit: its data, their design, and the record of dropped rows."""

    table: Table
    design: Design
    reading: TrainingDataNotes


def prepare_model(
    specification: Specification, table: Table, rows: Array | None = None
) -> PreparedModel:
    """Learn the model's terms from the usable rows of the table, or from those among `rows`."""
    with one_blas_thread():
        design, reading = learn_design(specification, table, rows)
    return PreparedModel(table, design, reading)


def fit_model(model: PreparedModel, engine: Engine, settings: Settings) -> Result:
    """Fit a prepared model. Its warnings are kept in the result's notes, and not issued."""
    return result_from(model, run(engine, model.design, settings))


def result_from(model: PreparedModel, estimate: Estimate) -> Result:
    """Complete an engine's estimate with the uncertainty of gappy curves, and return the result."""
    estimate = with_replicas(model.design, model.table, estimate)
    return Result(model.table, model.design, model.reading, estimate)


def fit_rows(
    specification: Specification,
    table: Table,
    rows: Array | None,
    engine: Engine,
    settings: Settings,
) -> Result:
    """Prepare and fit a model on some rows of a table, or on all, without issuing any warning.

    Warnings from learning the terms join the result's notes. The checks of the model are left
    out, as they would only repeat themselves over many refits.
    """
    with all_warnings_recorded() as warnings:
        model = prepare_model(specification, table, rows)
    result = fit_model(model, engine, settings)
    return _with_notes(result, (*result.notes, *warnings))


def check_and_warn(result: Result, groups: Array | None = None) -> Result:
    """Run the checks of the model on a user's fit, and issue all of the fit's warnings.

    The returned result also keeps the warnings about its data, which were issued earlier. `groups`
    are those that the engine was given.
    """
    if result.engine.fits_likelihood:
        findings = _model_warnings(result)
    else:
        findings = [_REPLICATES_WARNING] if groups is None and result.replicates is not None else []
    notes = (*result.notes, *findings)
    warn(*notes)
    return _with_notes(result, (*result.reading.other_warnings, *notes))


def _model_warnings(result: Result) -> list[Note]:
    """Return the warnings that a fit's terms are misspecified, or its residuals amiss."""
    design, table, estimate = result.design, result.table, result.estimate
    with one_blas_thread():
        findings = misspecification_warnings(design, table, estimate.point)
        if not has_other_likelihood(estimate):
            has_posterior = "draws" in result.engine.gives
            findings += residual_warnings(design, table, estimate, has_posterior, findings)
    return findings


def _with_notes(result: Result, notes: tuple[Note, ...]) -> Result:
    """Return the result with these notes in place of its own."""
    return replace(result, estimate=replace(result.estimate, notes=notes))
