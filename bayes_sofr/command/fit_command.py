"""`bayes-sofr fit` and `bayes-sofr search`: fit, print a summary, and write the files."""

from dataclasses import replace
from pathlib import Path
from typing import Unpack

from bayes_sofr.api import ensemble
from bayes_sofr.api.boosting import boost
from bayes_sofr.api.fit import result_of
from bayes_sofr.api.model import Model, relabelled_model
from bayes_sofr.base.messages import for_command
from bayes_sofr.base.notes import warn
from bayes_sofr.command import console
from bayes_sofr.command.arguments import flag_of
from bayes_sofr.command.model_files import METHOD_KEYS, MODEL_KEYS, READING_KEYS, read_model_file
from bayes_sofr.command.output_files import (
    keeping_permissions,
    retiring_earlier_pages,
    writable_path,
)
from bayes_sofr.command.settings import FitSettings, ReadingSettings, override, select
from bayes_sofr.engines.registry import ENGINES, engine_named
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.errors import InputError
from bayes_sofr.fitting.refitted_loo import loo_with_affordable_refits
from bayes_sofr.fitting.result import Result
from bayes_sofr.io import bundled
from bayes_sofr.io.cell_tables import LocatedTable
from bayes_sofr.io.reading import read_located
from bayes_sofr.storage.fits import save_predictor
from bayes_sofr.summaries.summary import summarise, summarise_stack

_DEFAULT_METHOD = "nuts"


class SearchFlags(ReadingSettings, total=False):
    """The flags of `bayes-sofr search` that are passed on to `read_table` and `search`."""

    covariates: list[str]
    family: str
    groups: str
    missing: str
    seed: int
    n_jobs: int
    progress: bool


def fit(source: str, out: str = ".", report: bool = True, **flags: Unpack[FitSettings]) -> None:
    """Fit a model, print its summary, and write fit.nc and report.html to the folder `out`.

    `source` is the path of a model file (.toml) or of the data.
    """
    settings = _gather_settings(source, flags)
    engine = engine_named(settings.get("method", _DEFAULT_METHOD))
    method = engine.name
    model = _build_model(settings)
    fit_path = writable_path(out, "fit.nc")
    report_path = writable_path(out, "report.html") if report else None
    options = select(settings, ("seed", "progress", *_options_of(method)))
    fitted = model.fit(method, **options) if "draws" in engine.gives else boost(model, **options)
    _save_and_report(result_of(fitted), fit_path, report_path, settings.get("progress"))


def search(
    data: str,
    response: str,
    out: str = ".",
    report: bool = True,
    use: list[str] | None = None,
    **flags: Unpack[SearchFlags],
) -> None:
    """Stack many models, print a summary, and write fit.nc and report.html to the folder `out`.

    `data` is a path. `use` names the curves to predict `response` from, by default all.
    """
    located = read_located(data, **select(flags, READING_KEYS))
    fit_path = writable_path(out, "fit.nc")
    report_path = writable_path(out, "report.html") if report else None
    options = select(flags, [key for key in flags if key not in READING_KEYS])
    found = ensemble.search(located.labelled_by_place(), response, curves=use, **options)
    stack = ensemble.stack_of(found).relabelled(located.table.index)
    _save_and_report(stack, fit_path, report_path, progress=None)


def _gather_settings(source: str, flags: FitSettings) -> FitSettings:
    """Return the settings of `source`, a model file or a data file, overridden by the flags.

    Raise if they lack a formula or data, or give an option that the method does not have.
    """
    # Notepad saves model.toml as model.toml.txt.
    if source.lower().removesuffix(".txt").endswith(".toml"):
        from_file = read_model_file(source)
    elif "data" in flags:
        raise InputError(f"--data goes with a model file (.toml), and {source} is not one.")
    else:
        from_file = {"data": source}
    settings = override(from_file, flags)
    if "formulas" not in settings:
        raise InputError(
            f'No formula for {source}. Give one with -f "y ~ signal(x)", or under formulas in a '
            "model file (.toml)."
        )
    if "data" not in settings and "dataset" not in settings:
        raise InputError(f'{source} names no data. Add data = "file.csv", or give --data.')
    _check_method_options(from_file, flags, settings.get("method", _DEFAULT_METHOD))
    return settings


def _check_method_options(from_file: FitSettings, flags: FitSettings, method: str) -> None:
    """Raise if a flag, or a key of the model file, is an option of other methods than `method`.

    The file may also have options of the method that it names. They are ignored while --method
    tries another.
    """
    allowed = _options_of(method)
    allowed_in_file = allowed + _options_of(from_file.get("method") or _DEFAULT_METHOD)
    for key in from_file:
        if key in METHOD_KEYS and key not in allowed_in_file:
            raise InputError(f"{key} is an option of the method {_methods_with(key)} only.")
    for key in flags:
        if key in METHOD_KEYS and key not in allowed:
            flag = flag_of(key)
            raise InputError(f"{flag} is an option of the method {_methods_with(key)} only.")


def _options_of(method: str) -> list[str]:
    """Return the command's options that apply to a method, or to the default if it is unknown."""
    engine = ENGINES.get(method, ENGINES[_DEFAULT_METHOD])
    return [key for key in METHOD_KEYS if key in engine.options]


def _methods_with(option: str) -> str:
    """Return the names of the methods that have this option, joined by "or"."""
    return " or ".join(method for method in ENGINES if option in _options_of(method))


def _build_model(settings: FitSettings) -> Model:
    """Read the data file or bundled dataset, and return the model that the settings describe."""
    reading = select(settings, READING_KEYS)
    if "data" in settings:
        data = read_located(settings["data"], **reading)
    elif reading:
        raise InputError(f"{next(iter(reading))} applies to a data file, not to a bundled dataset.")
    else:
        data = LocatedTable(bundled.load(settings["dataset"]))
    # Messages about the data name the lines of the file. The fit then gets the row labels that it
    # would have in Python.
    model = Model(data=data.labelled_by_place(), **select(settings, MODEL_KEYS))
    return relabelled_model(model, data.table.index)


def _save_and_report(
    predictor: Result | Stack, fit_path: Path, report_path: Path | None, progress: bool | None
) -> None:
    """Save a fit or an ensemble, print its summary and warnings, and write any report."""
    with keeping_permissions(report_path):
        _save_and_summarise(predictor, fit_path, report_path)
        if report_path:
            _write_report(predictor, report_path, progress)
            console.print_message(f"Wrote {report_path}")


def _save_and_summarise(
    predictor: Result | Stack, fit_path: Path, report_path: Path | None
) -> None:
    """Save a fit or an ensemble in place of any earlier one, and print its summary and warnings."""
    summary = summarise(predictor) if isinstance(predictor, Result) else summarise_stack(predictor)
    try:
        with retiring_earlier_pages(fit_path, report_path):
            save_predictor(fit_path, predictor, keeps_labels=True)
    finally:
        # Even if the disk is full, the user gets the numbers.
        notes = tuple(map(for_command, summary.notes))
        console.print_result(repr(replace(summary, notes=notes, warnings=())))
        warn(*predictor.notes)
    console.print_message(f"Wrote {fit_path}")


def _write_report(predictor: Result | Stack, path: Path, progress: bool | None) -> None:
    """Write the HTML report, with its advice spelt for the command.

    Rows whose approximate leave-one-out score is unreliable are refitted, if that is cheap.
    """
    from bayes_sofr.report import pages

    if isinstance(predictor, Stack):
        pages.write_stack_report(predictor, path, for_command)
    else:
        loo = loo_with_affordable_refits(predictor, progress)
        pages.write_fit_report(predictor, path, loo, for_command)
