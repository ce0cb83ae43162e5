"""Reading new data as the training data were read."""

from collections.abc import Mapping
from typing import NamedTuple

from bayes_sofr.base.notes import Note, recorded_warnings, warn
from bayes_sofr.command import console
from bayes_sofr.command.model_files import READING_KEYS
from bayes_sofr.command.settings import ReadingSettings, select
from bayes_sofr.data.table import Table
from bayes_sofr.design.values.scans import SourceOfScans
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.errors import InputError
from bayes_sofr.fitting.result import Result
from bayes_sofr.io.cell_tables import LocatedTable
from bayes_sofr.io.files import File
from bayes_sofr.io.folders import is_folder_or_list
from bayes_sofr.io.reading import read_located

# A new file may be laid out in another way, but its cells mean what they did in training.
_LAYOUT_OPTIONS = ("sheet", "skiprows", "sep", "transpose")
_JOIN_OPTIONS = ("on", "reference_options")


class _ReadTable(NamedTuple):
    """A table that was read, the training options that were used, and the unissued warnings."""

    located: LocatedTable
    training_options: Mapping[str, object]
    warnings: list[Note]


def read_as_in_training(
    predictor: Result | Stack, path: str, settings: ReadingSettings
) -> LocatedTable:
    """Read a file or folder of new data, with the options that were used for the training data.

    `settings` always apply. Of the training options, as many apply as give a table that has the
    model's curves. Those that were used are printed.
    """
    results = [predictor] if isinstance(predictor, Result) else predictor.results()
    training = [result.table for result in results]
    given = select(settings, READING_KEYS)
    source = path if is_folder_or_list(path) else File.of(path)
    subsets = _subsets_to_try(_inherited_options(training[0], source, given))
    outcome = _try_subsets(source, subsets, given, training)
    if isinstance(source, File) and not _has_inputs(outcome, training):
        # A single scan must be read as the files of the training folder were.
        as_folder = _try_subsets([source], subsets, given, training)
        if _has_inputs(as_folder, training):
            outcome = as_folder
    if isinstance(outcome, InputError):
        raise outcome
    # If the table lacks something, the prediction says best what it is.
    if outcome.training_options:
        used = ", ".join(f"{name} {value}" for name, value in outcome.training_options.items())
        console.print_message(f"Read as in training: {used}")
    warn(*outcome.warnings)
    return outcome.located


def _inherited_options(
    training: Table, source: str | File, given: Mapping[str, object]
) -> dict[str, object]:
    """Return the training table's reading options that may apply to `source` and are not given."""
    excluded = set(given)
    if "reference" not in given:
        excluded.update(_JOIN_OPTIONS)
    if isinstance(source, File) and _is_utf8_text(source.raw):
        excluded.add("encoding")  # no code page passes for UTF-8 by chance
    return {name: value for name, value in training.options.items() if name not in excluded}


def _is_utf8_text(raw: bytes) -> bool:
    """Return whether the bytes are valid UTF-8 without a zero byte."""
    return raw.decode(errors="ignore").encode() == raw and b"\0" not in raw


def _subsets_to_try(options: Mapping[str, object]) -> list[dict[str, object]]:
    """Return distinct subsets of the reading options, from all of them to `na_values` alone.

    Each comes first without the decimal mark, which serves only if the file is ambiguous.
    """
    omissions = [
        set(),
        *({name} for name in (*_LAYOUT_OPTIONS, "on")),
        set(_LAYOUT_OPTIONS),
        {"curves"},
        {"text_columns"},
        set(options) - {"na_values"},
    ]
    subsets = []
    for omission in omissions:
        for omitted in (omission | {"decimal"}, omission):
            subset = {name: value for name, value in options.items() if name not in omitted}
            if subset not in subsets:
                subsets.append(subset)
    return subsets


def _try_subsets(
    source: str | File | list[File],
    subsets: list[dict[str, object]],
    given: Mapping[str, object],
    training: list[Table],
) -> _ReadTable | InputError:
    """Read with `given` and each subset of options in turn, until a table has the model's inputs.

    If none has, return the last table that could be read, or failing that the last error.
    """
    tables = []
    errors = []
    for subset in subsets:
        try:
            with recorded_warnings() as warnings:
                located = read_located(source, **select({**subset, **given}, READING_KEYS))
        except InputError as error:
            errors.append(error)
            continue
        tables.append(_ReadTable(located, subset, warnings))
        if _has_inputs(tables[-1], training):
            break
    return tables[-1] if tables else errors[-1]


def _has_inputs(outcome: _ReadTable | InputError, training: list[Table]) -> bool:
    """Return whether a table was read and has every training curve, or without curves a column."""
    if isinstance(outcome, InputError):
        return False
    source = SourceOfScans(outcome.located.table)
    curves = {name for table in training for name in table.curves}
    if not curves:
        return any(source.has_column(name) for table in training for name in table.columns)
    try:
        for name in curves:
            source.curve(name)
    except InputError:
        return False
    return True
