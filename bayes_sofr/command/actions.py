"""What each of the commands does."""

import os
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_sofr.api.boosting import boost
from bayes_sofr.api.ensemble import facade_of
from bayes_sofr.api.fit import result_of
from bayes_sofr.api.model import Model, relabelled_model
from bayes_sofr.base.messages import for_command
from bayes_sofr.base.notes import recorded_warnings, warn
from bayes_sofr.command import console, spreadsheet
from bayes_sofr.command.assessing import assess_by_folds, assess_on_test_file
from bayes_sofr.command.model_files import (
    BOOST_KEYS,
    FIT_KEYS,
    MODEL_KEYS,
    READING_KEYS,
    read_model_file,
)
from bayes_sofr.command.new_files import read_like
from bayes_sofr.engines.registry import ENGINES, engine_named
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.errors import InputError, unknown
from bayes_sofr.fitting.refitted_loo import loo_with_affordable_refits, needs_few_refits
from bayes_sofr.fitting.result import Result
from bayes_sofr.io import bundled
from bayes_sofr.io.instruments.gathering import SAMPLE
from bayes_sofr.io.reading import Located, read_located
from bayes_sofr.storage.fits import load_predictor, save_predictor
from bayes_sofr.summaries.summary import summarise, summarise_stack


def inspect(data: str, **flags: Any) -> None:
    from bayes_sofr.command import inspection

    settings = _merge({}, flags)
    table = read_located(data, **settings).table
    sentence, *command = inspection.suggestion(table, data, settings)
    console.show("\n".join([repr(inspection.description(table)), "", sentence, *command]))


def fit(source: str, out: str = ".", report: bool = True, **flags: Any) -> None:
    settings = _settings(source, flags)
    engine = engine_named(method := settings.get("method", "nuts"))
    model = _model(settings)
    saved, page = _writable(out, "fit.nc"), _writable(out, "report.html") if report else None
    options = _only(settings, ("seed", "progress", *_options_of(method)))
    result = model.fit(method, **options) if "draws" in engine.gives else boost(model, **options)
    _deliver(result_of(result), saved, page, settings.get("progress"))


def search(
    data: str, response: str, out: str = ".", report: bool = True, use: Any = None, **flags: Any
) -> None:
    from bayes_sofr.api import ensemble

    settings = _merge({}, flags)
    located = read_located(data, **_only(settings, READING_KEYS))
    saved, page = _writable(out, "fit.nc"), _writable(out, "report.html") if report else None
    options = {key: value for key, value in settings.items() if key not in READING_KEYS}
    found = ensemble.search(located.labelled_by_place(), response, curves=use, **options)
    _deliver(ensemble.stack_of(found).relabelled(located.table.index), saved, page, None)


def _deliver(
    predictor: Result | Stack, saved: Path, page: Path | None, progress: bool | None
) -> None:
    """Save a fit or an ensemble, print its summary, and write its report if there is a `page`."""
    summary = summarise(predictor) if isinstance(predictor, Result) else summarise_stack(predictor)
    try:
        save_predictor(saved, predictor, keeps_labels=True)
    finally:
        # Even if the disk is full, the user gets the numbers.
        notes = tuple(map(for_command, summary.notes))
        console.show(repr(replace(summary, notes=notes, warnings=())))
        warn(*predictor.notes)
    console.say(f"Wrote {saved}")
    if page:
        _write_report(predictor, page, progress)
        console.say(f"Wrote {page}")
    elif saved.with_name("report.html").exists():
        console.say(f"{saved.with_name('report.html')} is from an earlier fit.")


def _write_report(predictor: Result | Stack, page: Path, progress: bool | None) -> None:
    """Write the report in the command's words, refitting unreliable rows of LOO if that is cheap."""
    from bayes_sofr.report import pages

    if isinstance(predictor, Stack):
        pages.write_stack_report(predictor, page, for_command)
    else:
        loo = loo_with_affordable_refits(predictor, progress)
        pages.write_fit_report(predictor, page, loo, for_command)


def predict(
    saved: str,
    data: str,
    level: float = 0.95,
    keep: Iterable[str] = (),
    continues: bool = False,
    labels: bool = False,
    novelty: bool = False,
    model_file: str | None = None,
    survival_at: Sequence[float] = (),
    **flags: Any,
) -> None:
    predictor = load_predictor(saved, None)
    result = facade_of(predictor)
    given = read_model_file(model_file) if model_file else {}
    # The model file's reference values are those of the training samples.
    given = {
        key: x for key, x in given.items() if key not in ("reference", "on", "reference_options")
    }
    new = _read_new(predictor, data, _merge(given, flags))
    if new.is_spectra and SAMPLE not in keep:
        keep = [SAMPLE, *keep]
    for name in keep:
        if name not in new.table.columns:
            raise unknown("column", name, new.table.columns, "--keep")
    predictions = result.predict(
        new.labelled_by_place(), level=level, continues=continues, labels=labels
    )
    if survival_at:
        times = sorted(set(survival_at))
        survival = result.predict_survival(
            new.labelled_by_place(), times, level=level, continues=continues
        )
        for j, time in enumerate(times):
            for name, suffix in (("mean", ""), ("lower", "_lower"), ("upper", "_upper")):
                predictions[f"survival_{time:g}{suffix}"] = survival[name].to_numpy()[
                    j :: len(times)
                ]
    if novelty:
        with recorded_warnings():  # the prediction has given them
            found = result.novelty(new.table, continues=continues)
        predictions = predictions.assign(**{name: x.to_numpy() for name, x in found.items()})
    kept = new.table[list(keep)]
    if not isinstance(kept.index, pd.RangeIndex):
        kept = kept.reset_index(names="row", allow_duplicates=True)
    kept = kept.rename(columns={name: f"{name}_data" for name in predictions.columns})
    parts = [part.reset_index(drop=True) for part in (kept, predictions)]
    console.show(spreadsheet.to_csv(pd.concat(parts, axis=1)))


def validate(
    saved: str, data: str | None = None, out: str = ".", report: bool = True, **flags: Any
) -> None:
    result = load_predictor(saved, None)
    settings = _merge({}, flags)
    if data is None and (idle := _only(settings, READING_KEYS)):
        raise InputError(f"{next(iter(idle))} concerns a data file. Give one after the fit.")
    is_test = data is not None and "folds" not in settings
    if is_test and (idle := _only(settings, ("groups", "method"))):
        raise InputError(f"--{next(iter(idle))} concerns refits. Add --folds 10, or leave it out.")
    page = _writable(out, "validation.html") if report else None
    with recorded_warnings() as doubts:
        try:
            new = None if data is None else _read_new(result, data, settings)
            table = None if new is None else new.labelled_by_place()
            if new is not None and table is not None and is_test:
                found = assess_on_test_file(
                    result, table, new.table.index, settings.get("continues", False)
                )
            else:
                options = _only(settings, ("groups", "method", "seed", "n_jobs", "progress"))
                found = assess_by_folds(result, table, settings.get("folds", 10), **options)
        finally:
            for text in (warnings := list(dict.fromkeys(note.text for note in doubts))):
                console.say(f"warning: {for_command(text)}")
    lines = [f"{name:<12} {value:.4g}" for name, value in found.scores.items()]
    console.show("\n".join([f"{len(found.rows)} rows, judged by {found.scheme}", *lines]))
    if page:
        from bayes_sofr.report.pages import write_validation_report

        write_validation_report(found, _results_in(result)[0], warnings, page, for_command)
        console.say(f"Wrote {page}")


def _results_in(predictor: Result | Stack) -> list[Result]:
    """Return a fitted model itself, or those within an ensemble, best first."""
    return [predictor] if isinstance(predictor, Result) else list(predictor.results())


def _read_new(result: Result | Stack, data: str, settings: dict[str, Any]) -> Located:
    return read_like([x.table for x in _results_in(result)], data, _only(settings, READING_KEYS))


def compare(saved: list[str], out: str = ".", report: bool = True) -> None:
    from bayes_sofr.api import comparison

    if len(saved) < 2:
        raise InputError("Give at least two saved fits, such as a/fit.nc b/fit.nc.")
    named_paths = zip(_names(saved), saved, strict=True)
    predictors = {name: load_predictor(path, None) for name, path in named_paths}
    page = _writable(out, "comparison.html") if report else None
    is_cheap = all(needs_few_refits(x) for x in predictors.values() if isinstance(x, Result))
    fits = {name: facade_of(predictor) for name, predictor in predictors.items()}
    table = comparison.compare(fits, refit=is_cheap)
    console.show(table.to_string(float_format="{:.2f}".format))
    if page:
        from bayes_sofr.report.pages import write_comparison_report

        write_comparison_report(predictors, table, page, for_command)
        console.say(f"Wrote {page}")


def _settings(source: str, flags: dict[str, Any]) -> dict[str, Any]:
    # Notepad saves model.toml as model.toml.txt.
    if source.lower().removesuffix(".txt").endswith(".toml"):
        given = read_model_file(source)
    elif "data" in flags:
        raise InputError(f"--data goes with a model file (.toml), and {source} is not one.")
    else:
        given = {"data": source}
    settings = _merge(given, flags)
    if "formulas" not in settings:
        raise InputError(
            f'No formula for {source}. Give one with -f "y ~ signal(x)", or under formulas in a '
            "model file (.toml)."
        )
    if "data" not in settings and "dataset" not in settings:
        raise InputError(f'{source} names no data. Add data = "file.csv", or give --data.')
    # A file's options may serve its own method, and rest while --method tries another.
    for layer, method in ((given, given.get("method")), (flags, None)):
        allowed = {*_options_of(method or "nuts")} if layer is given else set()
        allowed |= {*_options_of(settings.get("method", "nuts"))}
        for key in layer:
            if key in FIT_KEYS | BOOST_KEYS and key not in allowed:
                takers = [name for name in ENGINES if key in _options_of(name)]
                raise InputError(f"{key} is an option of the method {' or '.join(takers)} only.")
    return settings


def _options_of(method: str) -> list[str]:
    options = ENGINES.get(method, ENGINES["nuts"]).options
    return [key for key in FIT_KEYS | BOOST_KEYS if key in options]


def _merge(given: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    """Flags replace a file's settings; links, priors and curves one by one."""
    settings = given | flags
    for key in ("links", "curves", "reference_options"):
        if key in flags:
            settings[key] = given.get(key, {}) | dict(flags[key])
    if "priors" in flags:
        priors = settings["priors"] = dict(given.get("priors", {}))
        for parameter, term, prior in flags["priors"]:
            with suppress(ValueError):
                prior = float(prior)
            before = priors.get(parameter)
            priors[parameter] = (before if isinstance(before, dict) else {}) | {term: prior}
    return settings


def _model(settings: dict[str, Any]) -> Model:
    reading = _only(settings, READING_KEYS)
    if "data" in settings:
        data = read_located(settings["data"], **reading)
    elif reading:
        raise InputError(f"{next(iter(reading))} applies to a data file, not to a bundled dataset.")
    else:
        data = Located(bundled.load(settings["dataset"]))
    model = Model(data=data.labelled_by_place(), **_only(settings, MODEL_KEYS))
    # The checks have spoken. The fit gets the row labels that it would have in Python.
    return relabelled_model(model, data.table.index)


def _only(settings: dict[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    return {key: settings[key] for key in keys if key in settings}


def _writable(folder: str, name: str) -> Path:
    path = Path(folder).expanduser() / name
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=path.parent, buffering=0) as probe:
            probe.write(b" ")
        reason = "a folder has that name" if path.is_dir() else None
    except FileExistsError:
        reason = f"{folder} is a file"
    except OSError as error:
        reason = error.strerror
    if reason:
        raise InputError(f"Cannot write {path}: {reason}. Choose another folder with --out.")
    return path


def _names(saved: list[str]) -> list[str]:
    """The shortest of file name, folder name and both that tells the fits apart."""
    paths = [Path(os.path.abspath(path)) for path in saved]
    for names in (
        [path.stem for path in paths],
        [path.parent.name if path.stem == "fit" else path.stem for path in paths],
        [f"{path.parent.name}/{path.stem}" for path in paths],
        [str(path) for path in paths],
    ):
        if len(set(names)) == len(names):
            return names
    raise InputError("The same file is given twice. Compare different fits.")
