"""Reading tables from files as people save them."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from bayes_sofr.errors import InputError
from bayes_sofr.io.cell_tables import Located
from bayes_sofr.io.decoding import Source
from bayes_sofr.io.files import File, read_file
from bayes_sofr.io.folders import is_many, read_many
from bayes_sofr.io.joining import joined
from bayes_sofr.io.options import TABLE_OPTIONS, Options, check_options, of_the_reference


def read_csv(
    path: Source,
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    skiprows: int | None = None,
    na_values: str | float | Sequence[str | float] | None = None,
    text_columns: str | Sequence[str] | None = None,
    curves: Mapping[str, Any] | None = None,
    transpose: bool = False,
    **unexpected: Any,
) -> pd.DataFrame:
    """Read a text table, and name the columns of its curves `name_<number>`.

    The options are found from the file. Where it is ambiguous, an `InputError` names the one to
    give. Headers such as `900`, `900 nm` and `X900` become the curve `curve`.

    Parameters
    ----------
    path : path or open file
        It may be compressed with gzip, bzip2 or xz.
    encoding, sep, decimal : str, optional
        Such as "cp1251", ";" (or "tab", "space") and ",".
    skiprows : int, optional
        The number of lines above the header.
    na_values : text, number or list, optional
        More ways to write a missing value, such as -999 or "n.d.".
    text_columns : str or list, optional
        Columns to keep as written, in which only an empty cell is missing.
    curves : dict, optional
        Such as `{"nir": {"columns": "V1:V401", "grid": "900:1700"}}`. Both can also be lists.
    transpose : bool
        The file has one spectrum a column, and the grid in its first column.
    """
    options = check_options(
        encoding=encoding,
        sep=sep,
        decimal=decimal,
        skiprows=skiprows,
        na_values=na_values,
        text_columns=text_columns,
        curves=curves,
        transpose=transpose,
        **unexpected,
    )
    return _remembering(read_file(File.of(path), options, text_only=True), options).table


def read_table(
    path: Source | Sequence[Source],
    *,
    sheet: str | None = None,
    reference: Any = None,
    on: str | Sequence[str] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Read a table, an instrument's file, or a folder or list of them; with `read_csv`'s options.

    It knows text, Excel (.xlsx), Parquet, MATLAB, R data, JCAMP-DX, Galactic SPC and Bruker OPUS
    by their content. Spectra give a row each, with the curve `curve` and the file's stem in
    `sample`.

    Parameters
    ----------
    sheet : str, optional
        A workbook's sheet, or a variable of a MATLAB or R file, if several hold tables.
    reference : path or DataFrame, optional
        A table of reference values to join. A warning names every id that is left unmatched.
    on : str or (str, str), optional
        The column of ids in both, or that in the data and that in the reference. By default the
        pair with the most matches.
    value_column : str, optional
        Which column of a spectrum's text file, or which block of an OPUS file, is the spectrum.
    reference_options : dict, optional
        How to read the reference, such as `{"decimal": ","}`.

    Examples
    --------
    >>> bs.read_table("scans/", reference="laboratory.xlsx", on="Probe")
    """
    return read_located(path, sheet=sheet, reference=reference, on=on, **options).table


def read_located(path: Any, reference: Any = None, **given: Any) -> Located:
    options = check_options(**given)
    if reference is None and (idle := {"on", "reference_options"} & set(options.given)):
        raise InputError(f"{min(idle)}= needs a table to join. Give reference= (--reference).")
    own, theirs = options, dict(options.reference_options or {})
    source = path if is_many(path) else File.of(path)
    if reference is not None:
        # What cannot concern the spectra is meant for the reference.
        unusable = TABLE_OPTIONS if _is_instruments(source) else ["sheet"]
        if isinstance(source, File) and source.has_sheets:
            unusable = [name for name in unusable if name != "sheet"]
        moved = {name: x for name, x in options.given.items() if name in unusable}
        own, theirs = options.without(*moved), moved | theirs
    own = own.without("on", "reference_options")
    if isinstance(source, File):
        located = read_file(source, own)
    else:
        skipped = reference if isinstance(reference, str | os.PathLike) else None
        located = read_many(source, own, skipped)
    if reference is not None:
        if not isinstance(reference, pd.DataFrame):
            with of_the_reference():
                reference = read_file(File.of(reference), check_options(**theirs)).table
        located = replace(located, table=joined(located.table, reference, options.on))
    return _remembering(
        located,
        own if reference is None else replace(own, on=options.on, reference_options=theirs or None),
    )


def _is_instruments(source: Any) -> bool:
    return isinstance(source, File) and source.is_instruments


def _remembering(located: Located, options: Options) -> Located:
    """A fit keeps the options, so that the command can read new files in the same way."""
    if given := options.plain:
        located.table.attrs["reading"] = given
    return located
