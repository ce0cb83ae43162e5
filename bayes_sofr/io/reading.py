"""The entry points for reading tables and spectra from files."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from bayes_sofr.base.messages import compose
from bayes_sofr.errors import InputError
from bayes_sofr.io.cell_tables import LocatedTable
from bayes_sofr.io.decoding import PathOrStream
from bayes_sofr.io.exports import read_alone
from bayes_sofr.io.files import File, read_file
from bayes_sofr.io.folders import FolderOrFiles, is_folder_or_list, read_files
from bayes_sofr.io.joining import join_reference
from bayes_sofr.io.options import (
    TABLE_OPTIONS,
    ReadingOptions,
    check_options,
    option_name,
    reading_reference,
)

_JOIN_OPTIONS = ("on", "reference_options")


def read_csv(
    path: PathOrStream,
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    skiprows: int | None = None,
    na_values: str | float | Sequence[str | float] | None = None,
    text_columns: str | Sequence[str] | None = None,
    curves: Mapping[str, object] | None = None,
    transpose: bool = False,
    **unexpected: object,
) -> pd.DataFrame:
    r"""Read a text table, and name the columns of its curves `name_<number>`.

    The encoding, separator, decimal mark and header are found from the file. Where the file is
    ambiguous, an `InputError` names the option to give. Headers such as `900`, `900 nm` and
    `X900` become the curve `curve`.

    Parameters
    ----------
    path : path or open file
        The text file. It may be compressed with gzip, bzip2 or xz.
    encoding : str, optional
        The file's encoding, such as "cp1251". A byte-order mark takes precedence.
    sep : str, optional
        The character between cells, such as ";", or one of "tab", "space", "comma" and
        "semicolon".
    decimal : {".", ","}, optional
        The decimal mark, for columns whose cells do not show it.
    skiprows : int, optional
        The number of lines above the header.
    na_values : str, number or list, optional
        More ways to write a missing value, such as -999 or "n.d.".
    text_columns : str or list of str, optional
        Columns to keep as written, in which only an empty cell is missing.
    curves : dict, optional
        The columns and grid of each curve whose headers do not show them, such as
        `{"nir": {"columns": "V1:V401", "grid": "900:1700"}}`. Both can also be lists.
    transpose : bool, default False
        Whether the file has one spectrum in each column, and the grid in its first column.
    **unexpected
        Any other option is an error, whose message suggests the nearest valid name.

    Returns
    -------
    DataFrame
        A row for each sample. The options that were given are in `.attrs["reading"]`, and any
        units of the grids in `.attrs["grids"]`.

    Raises
    ------
    InputError
        If the file cannot be read, is not a text table, or is faulty or ambiguous.

    See Also
    --------
    read_table : Also reads other formats and folders, and joins reference values.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> import io
    >>> text = "fat;900 nm;902 nm;904 nm;906 nm\n12,5;0,1;0,3;0,2;0,4\n8,25;0,5;0,7;0,6;0,8\n"
    >>> bs.read_csv(io.StringIO(text))
         fat  curve_900  curve_902  curve_904  curve_906
    0  12.50        0.1        0.3        0.2        0.4
    1   8.25        0.5        0.7        0.6        0.8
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
    table = read_alone(File.of(path), options, text_only=True).table
    _record_options(table, options)
    return table


def read_table(
    path: PathOrStream | Sequence[PathOrStream],
    *,
    sheet: str | None = None,
    reference: PathOrStream | pd.DataFrame | None = None,
    on: str | Sequence[str] | None = None,
    **options: object,
) -> pd.DataFrame:
    r"""Read a table, an instrument's file, or a folder or list of such files.

    Text, Excel (.xlsx), Parquet, MATLAB, R data, JCAMP-DX, Galactic SPC and Bruker OPUS files
    are recognised by their content. Each spectrum gives a row, with the curve `curve` and its
    file's stem in the column `sample`.

    Parameters
    ----------
    path : path, open file or list of them
        A file, a folder or several files. A folder's files are read in the natural order of
        their names, so that s2 comes before s10.
    sheet : str, optional
        A workbook's sheet, or a variable of a MATLAB or R file, if several hold tables.
    reference : path or DataFrame, optional
        A table of reference values to join. A warning names every id that is left unmatched.
    on : str or (str, str), optional
        The column of ids in both tables, or that in the data and that in the reference. By
        default it is the pair of columns with the most matches.
    **options
        Any option of `read_csv`, and two more. `value_column` says which column of a spectrum's
        text file, or which OPUS or JCAMP-DX block, is the spectrum. `reference_options` is a dict
        of options for reading the reference, such as `{"decimal": ","}`.

    Returns
    -------
    DataFrame
        A row for each sample or spectrum, with the columns of curves named `name_<number>`. The
        options that were given are in `.attrs["reading"]`, and any names and units of the grids
        in `.attrs["grids"]`.

    Raises
    ------
    InputError
        If a file cannot be read or is ambiguous, or if the reference cannot be joined.

    See Also
    --------
    read_csv : Describes the options for text files.

    Examples
    --------
    Read a folder with one spectrum in each file, and join the laboratory's values.

    >>> import bayes_sofr as bs
    >>> import pandas as pd
    >>> import pathlib, tempfile
    >>> laboratory = pd.DataFrame({"id": ["b", "a"], "fat": [8.25, 12.5]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "a.txt").write_text("900 0.1\n902 0.3\n904 0.2\n906 0.4\n")
    ...     _ = pathlib.Path(folder, "b.txt").write_text("900 0.5\n902 0.7\n904 0.6\n906 0.8\n")
    ...     table = bs.read_table(folder, reference=laboratory, on="id")
    >>> table
      sample id    fat  curve_900  curve_902  curve_904  curve_906
    0      a  a  12.50        0.1        0.3        0.2        0.4
    1      b  b   8.25        0.5        0.7        0.6        0.8
    """
    return read_located(path, sheet=sheet, reference=reference, on=on, **options).table


def read_located(
    path: Any, reference: PathOrStream | pd.DataFrame | None = None, **given: object
) -> LocatedTable:
    """Read as `read_table` does, and return the table with the line or file of each row.

    `path` is whatever `read_table` takes, or a `File`, or a list of those.
    """
    options = check_options(**given)
    if reference is None:
        for name in _JOIN_OPTIONS:
            if name in options.given:
                advice = "{} needs a table to join. Give {}."
                raise InputError(compose(advice, option_name(name), option_name("reference")))
    source: File | FolderOrFiles = path if is_folder_or_list(path) else File.of(path)
    for_reference = {} if reference is None else _options_meant_for_reference(source, options)
    data_options = options.without(*for_reference, *_JOIN_OPTIONS)
    if isinstance(source, File):
        located = read_alone(source, data_options)
    else:
        reference_path = reference if isinstance(reference, str | os.PathLike) else None
        located = read_files(source, data_options, reference_path)
    if reference is None:
        _record_options(located.table, data_options)
        return located

    reference_options = for_reference | dict(options.reference_options or {})
    if not isinstance(reference, pd.DataFrame):
        with reading_reference():
            reference = read_file(File.of(reference), check_options(**reference_options)).table
    table = join_reference(located.table, reference, options.on)
    used = replace(data_options, on=options.on, reference_options=reference_options or None)
    _record_options(table, used)
    return replace(located, table=table)


def _options_meant_for_reference(
    source: File | FolderOrFiles, options: ReadingOptions
) -> dict[str, object]:
    """Return the given options that cannot apply to the data's files, such as a CSV's `sheet`."""
    if isinstance(source, File) and source.has_sheets:
        return {}
    is_instrument_file = isinstance(source, File) and source.has_instrument_format
    inapplicable = TABLE_OPTIONS if is_instrument_file else ["sheet"]
    return {name: value for name, value in options.given.items() if name in inapplicable}


def _record_options(table: pd.DataFrame, options: ReadingOptions) -> None:
    """Store the options that were given in the table's `attrs`.

    A fit keeps them, so that the command can read new files in the same way.
    """
    if given := options.given_as_json():
        table.attrs["reading"] = given
