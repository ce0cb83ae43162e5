"""Reading one file in the format that its content shows."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath

from bayes_sofr.base.messages import compose
from bayes_sofr.base.notes import recorded_warnings, warn
from bayes_sofr.errors import InputError, message_of
from bayes_sofr.io.cell_tables import (
    LocatedTable,
    read_parquet,
    table_from_cells,
    with_standard_names,
)
from bayes_sofr.io.cells import split_text
from bayes_sofr.io.decoding import PathOrStream, read_bytes, to_utf8
from bayes_sofr.io.instruments import formats
from bayes_sofr.io.instruments.gathering import FileSpectra, check_grid, spectra_table
from bayes_sofr.io.instruments.jcamp import read_jcamp
from bayes_sofr.io.instruments.opus import read_opus
from bayes_sofr.io.instruments.spc import read_spc
from bayes_sofr.io.instruments.spectrum import Spectra
from bayes_sofr.io.instruments.text_spectra import headerless_spectra
from bayes_sofr.io.instruments.workspaces import read_workspace
from bayes_sofr.io.options import ReadingOptions, option, option_name
from bayes_sofr.io.workbooks import split_workbook

_WORKSPACE_FORMATS = (formats.MATLAB, formats.R_DATA)


@dataclass(frozen=True, eq=False)
class File:
    """A file's name and decompressed bytes. They are kept, since a pipe can be read only once."""

    name: str
    raw: bytes

    @classmethod
    def of(cls, source: "PathOrStream | File") -> "File":
        """Read a path or an open stream into memory. A `File` is returned as it is."""
        if isinstance(source, File):
            return source
        name = os.fspath(source) if isinstance(source, str | os.PathLike) else "The table"
        try:
            return cls(name, read_bytes(source))
        except InputError as error:
            raise InputError(f"{name}: " + message_of(error)) from error.__cause__

    @contextmanager
    def naming_errors(self) -> Iterator[None]:
        """Prefix the file's name to any `InputError` from the block that does not yet have it."""
        prefix = f"{self.name}: "
        try:
            yield
        except InputError as error:
            text = message_of(error)
            if not text.startswith(prefix):
                text = prefix + text
            raise InputError(text) from error.__cause__

    @cached_property
    def format(self) -> formats.FileFormat:
        """The format that the content shows. Asking raises if it is one that we cannot read."""
        with self.naming_errors():
            return formats.detect_format(self.raw, self.name)

    @property
    def stem(self) -> str:
        """The name without folders or extensions: "a" for "scans/a.csv.gz"."""
        path = PurePath(self.name)
        if path.suffix.lower() in (".gz", ".bz2", ".xz"):
            path = path.with_suffix("")
        return path.stem

    @property
    def has_instrument_format(self) -> bool:
        """Whether it is a JCAMP-DX, SPC or OPUS file."""
        return self.format in (formats.JCAMP, formats.SPC, formats.OPUS)

    @property
    def has_sheets(self) -> bool:
        """Whether the option `sheet` applies, as it does to Excel, MATLAB and R files."""
        return self.format in (formats.EXCEL, *_WORKSPACE_FORMATS)

    def utf8_text(self, encoding: str | None) -> bytes:
        """Return the content as UTF-8, converted from `encoding` or from the one detected."""
        remedy = compose(
            "Name its encoding, such as {}, or save it as UTF-8.", option("encoding", "cp1252")
        )
        return to_utf8(self.raw, encoding, remedy)

    def read_spectra(self, options: ReadingOptions) -> list[Spectra]:
        """Return the spectra in a JCAMP-DX, SPC or OPUS file, naming the file in any warning."""
        with self.naming_errors(), recorded_warnings() as notes:
            if self.format == formats.OPUS:
                found = read_opus(self.raw, options.value_column)
            elif self.format == formats.SPC:
                found = read_spc(self.raw)
            else:
                found = read_jcamp(self.raw, options.value_column)
            found = [check_grid(spectra) for spectra in found]
        warn(*(note.prefixed(f"{self.name}: ") for note in dict.fromkeys(notes)))
        return found


def read_file(file: File, options: ReadingOptions, text_only: bool = False) -> LocatedTable:
    """Return the table in one file of any format. With `text_only`, raise unless it is text."""
    with file.naming_errors():
        if text_only and file.format != formats.TEXT:
            what = f"a file of the format {file.format}"
            if file.format in (formats.EXCEL, formats.PARQUET):
                what = "an Excel, zip or Parquet file"
            raise InputError(f"this is {what}. Read it with bs.read_table.")
        if options.sheet is not None and not file.has_sheets:
            raise InputError(
                option_name("sheet")
                + " applies to Excel workbooks, MATLAB and R only. Leave it out."
            )
        if file.has_instrument_format:
            return _table_of_spectra(file, file.read_spectra(options), options)
        if file.format in _WORKSPACE_FORMATS:
            table = read_workspace(file.raw, file.format, options.sheet)
            return LocatedTable(with_standard_names(table, options))
        if file.format == formats.EXCEL:
            cells, options = split_workbook(file.raw, options)
            return table_from_cells(cells, options)
        if file.format == formats.PARQUET:
            return read_parquet(file.raw, options)
        text = file.utf8_text(options.encoding)
        if options.skiprows is None and (spectra := headerless_spectra(text, options)):
            return _table_of_spectra(file, [check_grid(spectra)], options)
        return table_from_cells(split_text(text, options), options)


def _table_of_spectra(file: File, found: list[Spectra], options: ReadingOptions) -> LocatedTable:
    """Return a table with a row for each spectrum that was found in one file."""
    table, _ = spectra_table([FileSpectra(file.name, file.stem, spectra) for spectra in found])
    return LocatedTable(with_standard_names(table, options), is_spectra=True)
