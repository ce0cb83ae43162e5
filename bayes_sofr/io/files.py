"""One file, read as what its content shows it to be."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath

from bayes_sofr.base.notes import recorded_warnings, warn
from bayes_sofr.errors import InputError
from bayes_sofr.io.cell_tables import Located, assemble, read_parquet, renamed
from bayes_sofr.io.cells import split_text
from bayes_sofr.io.decoding import Source, read_bytes, to_utf8
from bayes_sofr.io.instruments import formats
from bayes_sofr.io.instruments.exports import headerless_spectra
from bayes_sofr.io.instruments.gathering import checked, spectra_table
from bayes_sofr.io.instruments.jcamp import read_jcamp
from bayes_sofr.io.instruments.opus import read_opus
from bayes_sofr.io.instruments.spc import read_spc
from bayes_sofr.io.instruments.spectrum import Spectra
from bayes_sofr.io.instruments.workspaces import read_workspace
from bayes_sofr.io.options import Options, option
from bayes_sofr.io.workbooks import split_workbook

_WORKSPACES = (formats.MATLAB, formats.R_DATA)


@dataclass(frozen=True, eq=False)
class File:
    """Held whole, since a pipe can be read only once."""

    name: str
    raw: bytes

    @classmethod
    def of(cls, source: "Source | File") -> "File":
        if isinstance(source, File):
            return source
        name = os.fspath(source) if isinstance(source, str | os.PathLike) else "The table"
        try:
            return cls(name, read_bytes(source))
        except InputError as error:
            raise InputError(f"{name}: {error}") from error.__cause__

    @contextmanager
    def named(self) -> Iterator[None]:
        """Put its name before the errors that arise, unless it is there."""
        try:
            yield
        except InputError as error:
            text = str(error).removeprefix(f"{self.name}: ")
            raise InputError(f"{self.name}: {text}") from error.__cause__

    @cached_property
    def kind(self) -> str:
        with self.named():
            return formats.format_of(self.raw, self.name)

    @property
    def stem(self) -> str:
        path = PurePath(self.name)
        return (path.with_suffix("") if path.suffix in (".gz", ".bz2", ".xz") else path).stem

    @property
    def is_instruments(self) -> bool:
        return self.kind in (formats.JCAMP, formats.SPC, formats.OPUS)

    @property
    def has_sheets(self) -> bool:
        return self.kind in (formats.EXCEL, *_WORKSPACES)

    def text(self, options: Options) -> bytes:
        remedy = f"Name its encoding, such as {option('encoding', 'cp1252')}, or save it as UTF-8."
        return to_utf8(self.raw, options.encoding, remedy)

    def spectra(self, options: Options) -> list[Spectra]:
        """Those of an instrument's format."""
        with self.named(), recorded_warnings() as doubts:
            if self.kind == formats.OPUS:
                found = read_opus(self.raw, options.value_column)
            else:
                found = (read_spc if self.kind == formats.SPC else read_jcamp)(self.raw)
            found = [checked(x) for x in found]
        warn(*(note.prefixed(f"{self.name}: ") for note in dict.fromkeys(doubts)))
        return found


def read_file(file: File, options: Options, text_only: bool = False) -> Located:
    with file.named():
        if text_only and file.kind != formats.TEXT:
            kind = "Excel, zip or Parquet" if file.kind in (formats.EXCEL, formats.PARQUET) else ""
            what = f"an {kind} file" if kind else f"a file of the format {file.kind}"
            raise InputError(f"this is {what}. Read it with bs.read_table.")
        if options.sheet is not None and not file.has_sheets:
            raise InputError("sheet= applies to Excel workbooks, MATLAB and R only. Leave it out.")
        if file.is_instruments:
            return _of_spectra(file, file.spectra(options), options)
        if file.kind in _WORKSPACES:
            return Located(renamed(read_workspace(file.raw, file.kind, options.sheet), options))
        if file.kind == formats.EXCEL:
            return assemble(*split_workbook(file.raw, options))
        if file.kind == formats.PARQUET:
            return read_parquet(file.raw, options)
        text = file.text(options)
        if options.skiprows is None and (spectra := headerless_spectra(text, options)):
            return _of_spectra(file, [checked(spectra)], options)
        return assemble(split_text(text, options), options)


def _of_spectra(file: File, found: list[Spectra], options: Options) -> Located:
    table, _ = spectra_table([(file.name, file.stem, x) for x in found])
    return Located(renamed(table, options), is_spectra=True)
