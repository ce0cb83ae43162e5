"""`bayes-sofr validate`: score a saved fit on a test file or by cross-validation."""

from typing import Unpack

from bayes_sofr.base.messages import for_command
from bayes_sofr.base.notes import Note, recorded_warnings, warn
from bayes_sofr.command import console
from bayes_sofr.command.arguments import flag_of
from bayes_sofr.command.assessing import JudgedRows, assess_by_folds, validate_on_test_file
from bayes_sofr.command.model_files import READING_KEYS
from bayes_sofr.command.new_files import read_as_in_training
from bayes_sofr.command.output_files import writable_path
from bayes_sofr.command.settings import ReadingSettings, select
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.errors import InputError
from bayes_sofr.fitting.result import Result
from bayes_sofr.storage.fits import load_predictor
from bayes_sofr.validation.identification import identification_of, training_identification

_DEFAULT_FOLDS = 10


class ValidateFlags(ReadingSettings, total=False):
    """The flags of `bayes-sofr validate` that say how to read the data and how to refit."""

    continues: bool
    folds: int
    groups: str
    method: str
    seed: int
    n_jobs: int
    progress: bool


def validate(
    saved: str,
    data: str | None = None,
    out: str = ".",
    report: bool = True,
    **flags: Unpack[ValidateFlags],
) -> None:
    """Print the held-out scores of the fit at the path `saved`, and write validation.html.

    The file `data` is a test set, or with `folds` is cross-validated. Without it, the training
    rows are cross-validated. `out` is the folder to write to.
    """
    predictor = load_predictor(saved, None)
    _check_flags_apply(data, flags)
    report_path = writable_path(out, "validation.html") if report else None
    notes: list[Note] = []
    try:
        with recorded_warnings() as notes:  # for the report
            assessment, classes = _judge(predictor, data, flags)
    finally:
        warn(*notes)
    if assessment is not None:
        heading = f"{len(assessment.rows)} rows, judged by {assessment.scheme}"
        lines = [f"{name:<12} {value:.4g}" for name, value in assessment.scores.items()]
        console.print_result("\n".join([heading, *lines]))
    if classes is not None and len(classes.observed):
        # Scripts read the scores from stdout, one to a line.
        console.print_message(classes.confusion().to_string())
    if report_path:
        from bayes_sofr.report.pages import write_validation_report

        best = predictor if isinstance(predictor, Result) else predictor.best_result
        warnings = list(dict.fromkeys(note.text for note in notes))
        write_validation_report(assessment, classes, best, warnings, report_path, for_command)
        console.print_message(f"Wrote {report_path}")


def _check_flags_apply(data: str | None, flags: ValidateFlags) -> None:
    """Raise if there is a flag for reading but no data file, or one for refits but no folds."""
    for key in flags:
        if data is None and key in READING_KEYS:
            raise InputError(f"{flag_of(key)} concerns a data file. Give one after the fit.")
        if data is not None and "folds" not in flags and key in ("groups", "method"):
            raise InputError(f"{flag_of(key)} concerns refits. Add --folds 10, or leave it out.")


def _judge(predictor: Result | Stack, data: str | None, flags: ValidateFlags) -> JudgedRows:
    """Score the predictor on the test file `data`, or by folds of that or of its training rows."""
    table = None
    if data is not None:
        new = read_as_in_training(predictor, data, flags)
        table = new.labelled_by_place()
        if "folds" not in flags:
            continues = flags.get("continues", False)
            return validate_on_test_file(predictor, table, new.table.index, continues)
    options = select(flags, ("groups", "method", "seed", "n_jobs", "progress"))
    assessment = assess_by_folds(predictor, table, flags.get("folds", _DEFAULT_FOLDS), **options)
    if table is None or not assessment.family.levels:
        return JudgedRows(assessment, training_identification(predictor, assessment))
    # The saved fit's limits say nothing of models that were refitted to other data.
    return JudgedRows(assessment, identification_of(assessment))
