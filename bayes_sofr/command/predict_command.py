"""`bayes-sofr predict`: print a saved fit's predictions for a file of new data, as CSV."""

import re
from collections.abc import Sequence
from typing import Unpack

import pandas as pd

from bayes_sofr.api.ensemble import facade_of
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import recorded_warnings
from bayes_sofr.command import console, spreadsheet
from bayes_sofr.command.model_files import read_model_file
from bayes_sofr.command.new_files import read_as_in_training
from bayes_sofr.command.settings import FitSettings, ReadingSettings, override
from bayes_sofr.errors import unknown_name_error
from bayes_sofr.io.instruments.gathering import SAMPLE_COLUMN
from bayes_sofr.io.reading import LocatedTable
from bayes_sofr.storage.fits import load_predictor


def predict(
    saved: str,
    data: str,
    level: float = 0.95,
    keep: Sequence[str] = (),
    continues: bool = False,
    labels: bool = False,
    novelty: bool = False,
    model_file: str | None = None,
    survival_at: Sequence[float] = (),
    with_class: bool = False,
    unknown: str | None = None,
    **flags: Unpack[ReadingSettings],
) -> None:
    """Print, as CSV, the predictions of the fit at the path `saved` for the file `data`.

    `keep` names columns of the data to copy. `novelty` adds how unusual each curve is, and
    `survival_at` the chance of surviving each of these times. `model_file` supplies options for
    reading the data. `with_class` adds the likeliest class, and so does `unknown`, the label for a
    curve that is like none. `level`, `continues` and `labels` are as for `Fit.predict`.
    """
    predictor = load_predictor(saved, None)
    fit = facade_of(predictor)
    settings = override(_settings_for_new_data(model_file), FitSettings(**flags))
    new = read_as_in_training(predictor, data, settings)
    kept = _columns_to_copy(new, keep)
    table = new.labelled_by_place()
    if with_class or unknown is not None:
        classes = fit.predict_class(table, unknown=_as_label(unknown), continues=continues)
        with recorded_warnings():  # they have been issued, except about curves labelled unknown
            predictions = fit.predict(table, level=level, continues=continues, labels=labels)
        predictions["class"] = classes.to_numpy()
    else:
        predictions = fit.predict(table, level=level, continues=continues, labels=labels)
    if survival_at:
        times = sorted(set(survival_at))
        survival = fit.predict_survival(table, times, level=level, continues=continues)
        predictions = predictions.assign(**_survival_columns(survival, times))
    if novelty:
        with recorded_warnings():  # the prediction has already issued them
            measures = fit.novelty(new.table, continues=continues)
        for name in measures.columns:
            predictions[name] = measures[name].to_numpy()
    kept = kept.rename(columns={name: f"{name}_data" for name in predictions.columns})
    parts = [part.reset_index(drop=True) for part in (kept, predictions)]
    console.print_result(spreadsheet.to_csv(pd.concat(parts, axis=1)), is_csv=True)


def _as_label(text: str | None) -> str | int | None:
    """Return the label of --unknown: a number for -1 and the like, which as text are escaped."""
    return int(text) if text and re.fullmatch(r"-[1-9][0-9]*", text) else text


def _settings_for_new_data(model_file: str | None) -> FitSettings:
    """Return a model file's settings without its reference table, which is the training rows'."""
    if not model_file:
        return {}
    settings = read_model_file(model_file)
    settings.pop("reference", None)
    settings.pop("on", None)
    settings.pop("reference_options", None)
    return settings


def _columns_to_copy(new: LocatedTable, names: Sequence[str]) -> pd.DataFrame:
    """Return the named columns of the new data, after any row labels and the ids of spectra."""
    if new.is_spectra and SAMPLE_COLUMN not in names:
        names = [SAMPLE_COLUMN, *names]
    for name in names:
        if name not in new.table.columns:
            raise unknown_name_error("column", name, new.table.columns, "--keep")
    columns = new.table[list(names)]
    if isinstance(columns.index, pd.RangeIndex):
        return columns
    return columns.reset_index(names="row", allow_duplicates=True)


def _survival_columns(survival: pd.DataFrame, times: Sequence[float]) -> dict[str, Array]:
    """Return the columns `survival_T`, `survival_T_lower` and `survival_T_upper` for each time T.

    `survival` is the long table of `predict_survival`, with all the times of a row together.
    """
    columns = {}
    for position, time in enumerate(times):
        at_time = survival.iloc[position :: len(times)]
        columns[f"survival_{time:g}"] = at_time["mean"].to_numpy()
        columns[f"survival_{time:g}_lower"] = at_time["lower"].to_numpy()
        columns[f"survival_{time:g}_upper"] = at_time["upper"].to_numpy()
    return columns
