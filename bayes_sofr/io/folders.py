"""A folder or list of files, with one sample in each."""

import os
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.base.notes import recorded_warnings, unconverted, warn
from bayes_sofr.data.sources import Source
from bayes_sofr.errors import InputError, InputWarning, listing
from bayes_sofr.io.cell_tables import Located, renamed
from bayes_sofr.io.files import File, read_file
from bayes_sofr.io.instruments import formats
from bayes_sofr.io.instruments.exports import headerless_spectra, spectrum_in
from bayes_sofr.io.instruments.gathering import SAMPLE, checked, spectra_table
from bayes_sofr.io.instruments.spectrum import Spectra
from bayes_sofr.io.options import Options

_OF_THE_SYSTEM = re.compile(r"\..*|~\$.*|thumbs\.db|desktop\.ini|__macosx", re.IGNORECASE)


def is_many(path: Any) -> bool:
    if isinstance(path, str | os.PathLike):
        return os.path.isdir(os.path.expanduser(path))
    return (
        np.iterable(path)
        and not hasattr(path, "read")
        and not isinstance(path, bytes | dict | pd.DataFrame)
    )


def read_many(paths: Any, options: Options, reference: Any = None) -> Located:
    """A folder's files come in the natural order of their names, without the `reference`."""
    is_folder = isinstance(paths, str | os.PathLike)
    sources = _contents(Path(paths).expanduser(), reference) if is_folder else list(paths)
    if not sources:
        raise InputError("The list of files is empty. Check the pattern that made it.")
    found: list[tuple[File, list[Spectra] | pd.DataFrame]] = []
    refused: dict[Any, InputError] = {}
    for source in sources:
        try:
            file = File.of(source)
            found.append((replace(file, raw=b""), _read(file, options)))
        except InputError as error:
            if not is_folder:
                raise
            refused[source] = error
    # Beside the spectra may lie notes and pictures; but a broken spectrum must not go unseen.
    kinds = {_extension(file.name) for file, _ in found}
    for source, refusal in refused.items():
        if not found or _extension(source.name) in kinds:
            raise refusal
    if refused:
        others = listing(source.name for source in refused)
        warn(
            unconverted(f"{others} could not be read as spectra, and were left out.", InputWarning)
        )
    if not (tables := [(file, x) for file, x in found if isinstance(x, pd.DataFrame)]):
        _check_copies([file for file, _ in found])
        table, places = spectra_table(
            [(file.name, file.stem, x) for file, own in found for x in own]
        )
        names = np.array([Path(x).name for x in places])
        return Located(renamed(table, options), names, "file", is_spectra=True)
    if len(tables) < len(found):
        raise InputError(
            f"{listing(file.name for file, _ in tables)} hold(s) a whole table of curves, and the "
            "other files one spectrum each. Keep the two kinds apart."
        )
    return _stacked(tables)


def _contents(folder: Path, reference: Any) -> list[Path]:
    def natural(path: Path) -> list[Any]:
        parts = re.split(r"([0-9]+)", path.name.casefold())
        return [[int(x) if j % 2 else x for j, x in enumerate(parts)], path.name]

    try:
        entries = [x for x in folder.iterdir() if not _OF_THE_SYSTEM.fullmatch(x.name)]
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror}. Check the path.") from error
    other = Path(reference).expanduser().resolve() if reference else None
    files = [
        x
        for x in entries
        if x.is_file() and not (other and x.name == other.name and x.resolve() == other)
    ]
    inner = listing(sorted(x.name for x in entries if x.is_dir()))
    if not files:
        advice = f"Name a folder within it: {inner}." if inner else "Check the path."
        raise InputError(f"{folder}: cannot be read: the folder has no files. {advice}")
    if inner:
        warn(unconverted(f"{folder}: the folders within it were not read: {inner}.", InputWarning))
    return sorted(files, key=natural)


def _extension(name: str) -> str:
    """OPUS numbers its files: .0, .1 and so on."""
    return re.sub(r"^\.\d+$", ".0", Path(name).suffix.lower())


def _read(file: File, options: Options) -> list[Spectra] | pd.DataFrame:
    if file.is_instruments:
        return file.spectra(options)
    with file.named():
        if file.kind == formats.TEXT:
            # Only the numbers matter, whatever the code page of the titles.
            plain = replace(options, encoding=options.encoding or "latin-1")
            text = file.text(plain)
            if spectra := headerless_spectra(text, options):
                return [checked(spectra)]
            if not options.transpose and (spectra := headerless_spectra(text, options, True)):
                return [checked(spectra)]
        with recorded_warnings() as doubts:
            table = read_file(file, options).table
        if Source(table).curve_names():
            warn(*(note.prefixed(f"{file.name}: ") for note in doubts))
            return table
        return [checked(spectrum_in(table, options.value_column))]


def _check_copies(files: list[File]) -> None:
    kinds = Counter(stem for stem, _ in {(x.stem, _extension(x.name)) for x in files})
    if twice := sorted(stem for stem, count in kinds.items() if count > 1):
        warn(
            unconverted(
                f"{listing(twice)} came in several formats, and got a row for each. If those are "
                "copies of one spectrum, keep one format in the folder.",
                InputWarning,
            )
        )


def _stacked(tables: list[tuple[File, pd.DataFrame]]) -> Located:
    (first, model), parts = tables[0], []
    for file, table in tables:
        if odd := table.columns.symmetric_difference(model.columns).tolist():
            raise InputError(
                f"{file.name} and {first.name} have different columns: only one has "
                f"{listing(odd)}. Export them alike, or read them apart."
            )
        parts.append(table)
    has_names = not all(isinstance(x.index, pd.RangeIndex) for x in parts)
    whole, counts = pd.concat(parts, ignore_index=not has_names), list(map(len, parts))
    if SAMPLE not in whole:
        stems = np.repeat([file.stem for file, _ in tables], counts)
        whole = pd.concat([pd.DataFrame({SAMPLE: stems}, whole.index), whole], axis=1)
    whole.attrs = model.attrs
    return Located(whole, np.repeat([Path(file.name).name for file, _ in tables], counts), "file")
