"""Reading a folder or a list of files into one table."""

import os
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayes_sofr.base.messages import Message
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.base.types import FilePath
from bayes_sofr.data.headers import BARE_STEM
from bayes_sofr.errors import InputError, InputWarning, listing
from bayes_sofr.io.cell_tables import LocatedTable, with_standard_names
from bayes_sofr.io.decoding import PathOrStream
from bayes_sofr.io.exports import read_among_others
from bayes_sofr.io.files import File
from bayes_sofr.io.instruments.comparability import check_grid_units, check_quantities
from bayes_sofr.io.instruments.gathering import SAMPLE_COLUMN, FileSpectra, spectra_table
from bayes_sofr.io.instruments.spectrum import Spectra
from bayes_sofr.io.options import ReadingOptions
from bayes_sofr.io.rounded_grids import with_shared_grids

FolderOrFiles: TypeAlias = FilePath | Iterable[PathOrStream | File]

_SYSTEM_FILE = re.compile(r"\..*|~\$.*|thumbs\.db|desktop\.ini|__macosx", re.IGNORECASE)


class _FileContent(NamedTuple):
    """A file, without its bytes, and the spectra or the whole table of curves that it held."""

    file: File
    content: list[Spectra] | pd.DataFrame


def is_folder_or_list(path: object) -> bool:
    """Return whether `path` is a folder or a collection of files, and not a single file."""
    if isinstance(path, str | os.PathLike):
        return os.path.isdir(os.path.expanduser(path))
    return (
        np.iterable(path)
        and not hasattr(path, "read")
        and not isinstance(path, bytes | dict | pd.DataFrame)
    )


def read_files(
    paths: FolderOrFiles, options: ReadingOptions, reference: FilePath | None = None
) -> LocatedTable:
    """Return one table from a folder or list of files that hold spectra, or tables of curves.

    A folder's files come in the natural order of their names, without the file `reference`.
    """
    if isinstance(paths, str | os.PathLike):
        contents = _read_folder(Path(paths).expanduser(), options, reference)
    else:
        contents = [_read_source(source, options) for source in paths]
        if not contents:
            raise InputError("The list of files is empty. Check the pattern that made it.")
    tables = []
    spectra = []
    for file, content in contents:
        if isinstance(content, pd.DataFrame):
            tables.append((file, content))
        else:
            spectra += [FileSpectra(file.name, file.stem, part) for part in content]
    if len(tables) == len(contents):
        _check_tables_alike(tables, options.transpose)
        return _concatenate_tables(tables)
    if tables:
        raise InputError(
            f"{listing(file.name for file, _ in tables)} hold(s) a whole table of curves, and the "
            "other files one spectrum each. Keep the two kinds apart."
        )
    _warn_of_copies([file for file, _ in contents])
    table, row_paths = spectra_table(spectra)
    file_names = np.array([Path(path).name for path in row_paths])
    return LocatedTable(with_standard_names(table, options), file_names, "file", is_spectra=True)


def _read_folder(
    folder: Path, options: ReadingOptions, reference: FilePath | None
) -> list[_FileContent]:
    """Read each file in a folder but `reference`, and warn of those that hold no spectra.

    Notes and pictures may lie beside the spectra, but a broken spectrum must not go unseen. So a
    file that cannot be read is an error if one with the same extension could be, or if none could.
    """
    contents = []
    errors: dict[Path, InputError] = {}
    for path in _list_files(folder, reference):
        try:
            contents.append(_read_source(path, options))
        except InputError as error:
            errors[path] = error
    readable_extensions = {_extension(file.name) for file, _ in contents}
    for path, failure in errors.items():
        if not contents or _extension(path.name) in readable_extensions:
            raise failure
    if errors:
        warn(
            Note(
                "files-left-out",
                "{files} could not be read as spectra, and were left out.",
                {"files": listing(path.name for path in errors)},
                category=InputWarning,
            )
        )
    return contents


def _list_files(folder: Path, reference: FilePath | None) -> list[Path]:
    """Return a folder's files in natural order, without hidden files and without `reference`.

    Warn if it has folders within it, and raise if it has no files.
    """
    try:
        entries = [path for path in folder.iterdir() if not _SYSTEM_FILE.fullmatch(path.name)]
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror}. Check the path.") from error
    files = [path for path in entries if path.is_file()]
    if reference:
        excluded = Path(reference).expanduser().resolve()
        files = [path for path in files if path.name != excluded.name or path.resolve() != excluded]
    subfolders = listing(sorted(path.name for path in entries if path.is_dir()))
    if not files:
        advice = f"Name a folder within it: {subfolders}." if subfolders else "Check the path."
        raise InputError(f"{folder}: cannot be read: the folder has no files. {advice}")
    if subfolders:
        warn(
            Note(
                "subfolders-not-read",
                "{folder}: the folders within it were not read: {subfolders}.",
                {"folder": str(folder), "subfolders": subfolders},
                Message(
                    "To read their files too, pass a list of all the files.",
                    "To read their files too, move them all into one folder.",
                ),
                InputWarning,
            )
        )
    return sorted(files, key=_natural_sort_key)


def _natural_sort_key(path: Path) -> tuple[list[int | str], str]:
    """Return a key that sorts file names by the numbers in them, so that s2 comes before s10."""
    pieces = re.split(r"([0-9]+)", path.name.casefold())
    return [int(piece) if j % 2 else piece for j, piece in enumerate(pieces)], path.name


def _extension(name: str) -> str:
    """Return a file's extension in lower case, with ".0" for all of OPUS's .0, .1 and so on."""
    return re.sub(r"^\.\d+$", ".0", Path(name).suffix.lower())


def _read_source(source: PathOrStream | File, options: ReadingOptions) -> _FileContent:
    """Read one of many files, and return its content without keeping its bytes in memory."""
    file = File.of(source)
    return _FileContent(replace(file, raw=b""), read_among_others(file, options))


def _warn_of_copies(files: list[File]) -> None:
    """Warn if files differ only in their extension, and so may be copies of one spectrum."""
    stems_and_extensions = {(file.stem, _extension(file.name)) for file in files}
    n_extensions = Counter(stem for stem, _ in stems_and_extensions)
    if repeated := sorted(stem for stem, count in n_extensions.items() if count > 1):
        warn(
            Note(
                "sample-in-several-formats",
                "{samples} came in several formats, and got a row for each.",
                {"samples": listing(repeated)},
                "If those are copies of one spectrum, keep one format in the folder.",
                InputWarning,
            )
        )


def _check_tables_alike(tables: list[tuple[File, pd.DataFrame]], is_transposed: bool) -> None:
    """Raise if the tables' grids differ in their units, or transposed ones in their quantity."""
    paths = [file.name for file, _ in tables]
    grid_labels = [table.attrs.get("grids", {}) for _, table in tables]
    for stem in dict.fromkeys(stem for labels in grid_labels for stem in labels):
        check_grid_units([labels.get(stem, "") for labels in grid_labels], paths)
    if is_transposed:
        # The header of a file's first spectrum has become the label of its first row.
        first_rows = [table.iloc[:1] for _, table in tables]
        curves = [row.filter(regex=f"^{BARE_STEM}_").select_dtypes("number") for row in first_rows]
        headers = [str(row.index[0]) for row in first_rows]
        check_quantities(headers, [curve.to_numpy(float) for curve in curves], paths)


def _concatenate_tables(tables: list[tuple[File, pd.DataFrame]]) -> LocatedTable:
    """Return the rows of several files' tables as one table, or raise if their columns differ.

    Unless they have a column `sample`, one is added with the stem of each row's file.
    """
    frames = with_shared_grids([table for _, table in tables])
    first_file, first_table = tables[0]
    for (file, _), frame in zip(tables, frames, strict=True):
        if unshared := frame.columns.symmetric_difference(frames[0].columns).tolist():
            raise InputError(
                f"{file.name} and {first_file.name} have different columns: only one has "
                f"{listing(unshared)}. Export them alike, or read them apart."
            )
    row_counts = [len(frame) for frame in frames]
    have_default_labels = all(isinstance(frame.index, pd.RangeIndex) for frame in frames)
    combined = pd.concat(frames, ignore_index=have_default_labels)
    if SAMPLE_COLUMN not in combined:
        stems = np.repeat([file.stem for file, _ in tables], row_counts)
        combined = pd.concat(
            [pd.DataFrame({SAMPLE_COLUMN: stems}, combined.index), combined], axis=1
        )
    combined.attrs = first_table.attrs
    file_names = np.repeat([Path(file.name).name for file, _ in tables], row_counts)
    return LocatedTable(combined, file_names, "file")
