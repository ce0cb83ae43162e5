"""Reading one file that may be a spectrum's export, whether it comes alone or among others."""

import re

import pandas as pd

from bayes_sofr.base.notes import Note, recorded_warnings, warn
from bayes_sofr.data.sources import Source
from bayes_sofr.data.spellings import clean_text, is_number, rough_number
from bayes_sofr.errors import InputError, InputWarning
from bayes_sofr.io.cell_tables import LocatedTable, with_standard_names
from bayes_sofr.io.files import File, read_file
from bayes_sofr.io.header_row import is_row_of_units
from bayes_sofr.io.instruments import formats
from bayes_sofr.io.instruments.gathering import FileSpectra, check_grid, spectra_table
from bayes_sofr.io.instruments.number_blocks import NumberBlock, find_number_block
from bayes_sofr.io.instruments.quantities import is_auxiliary, mentions_auxiliary
from bayes_sofr.io.instruments.spectrum import Spectra
from bayes_sofr.io.instruments.text_spectra import (
    header_names,
    headerless_spectra,
    is_grid_header,
    may_be_sorted_variable,
    spectrum_in_block,
    spectrum_in_table,
)
from bayes_sofr.io.options import ReadingOptions

# Fewer evenly spaced numbers than this, below "control,1.2", may well be a table's doses.
_MIN_POINTS_BELOW_SETTING = 12
# Between spaces, a title such as "Begin data" splits as a header does.
_TITLE_WORD = re.compile(r"\W*(begin|follows?|report|export|spectrum|spectral)\W*", re.IGNORECASE)


def read_among_others(file: File, options: ReadingOptions) -> list[Spectra] | pd.DataFrame:
    """Return the spectra in one of many files, or its table if that has curves along its rows."""
    if file.has_instrument_format:
        return file.read_spectra(options)
    with file.naming_errors(), recorded_warnings() as notes:
        content = _spectra_or_table(file, options)
    _warn_with_name(file, notes)
    if isinstance(content, pd.DataFrame):
        return content
    _warn_if_auxiliary(file, content, options)
    return [content]


def read_alone(file: File, options: ReadingOptions, text_only: bool = False) -> LocatedTable:
    """Return the table in a single file, in which a spectrum's export gives one row.

    With `text_only`, raise unless the file is text, and keep any two columns that have a header.
    """
    if file.format != formats.TEXT or options.sheet is not None:
        return _with_value_column(file, read_file(file, options, text_only), options)
    located = None
    failure = None
    with recorded_warnings() as table_notes:
        try:
            located = read_file(file, options)
        except InputError as error:
            failure = error
    with file.naming_errors(), recorded_warnings() as notes:
        spectra = _export_in_place_of(located, file, options, text_only)
    if spectra is not None:
        _warn_with_name(file, notes)
        return _table_of(file, spectra, options)
    if located is None:
        raise failure or AssertionError
    warn(*table_notes)
    return _with_value_column(file, located, options)


def _spectra_or_table(file: File, options: ReadingOptions) -> Spectra | pd.DataFrame:
    """Return the spectra in a text file or workbook, or its table if that has curves."""
    interruption = None
    if file.format == formats.TEXT:
        text = _text_in_any_code_page(file, options)
        if spectra := headerless_spectra(text, options):
            return check_grid(spectra)
        try:
            block = None if options.transpose else find_number_block(text, options, has_titles=True)
        except InputError as error:
            interruption = error
        else:
            if block is not None:
                return check_grid(spectrum_in_block(block))
    try:
        with recorded_warnings() as notes:
            table = read_file(file, options).table
        if Source(table).curve_names():
            warn(*notes)
            return table
        if interruption is not None and is_number(str(table.columns[0])):
            raise interruption  # the faulty line itself was taken for the header
        return check_grid(spectrum_in_table(table, options.value_column))
    except InputError:
        # What failed as two columns may be a wider table. If it is not, the first cause is true.
        if interruption is not None:
            raise interruption from None
        raise


def _export_in_place_of(
    located: LocatedTable | None, file: File, options: ReadingOptions, keeps_headed: bool
) -> Spectra | None:
    """Return a text file's spectra if it is an export, and not the table `located`, or else None.

    `located` is None if the file could not be read as a table.
    """
    if located is not None and located.is_spectra:
        return None
    is_narrow = located is None or (located.table.shape[1] <= 2 and not options.transpose)
    if not is_narrow and options.skiprows is None:
        return None
    text = _text_in_any_code_page(file, options)
    spectra = headerless_spectra(text, options)
    if spectra is not None:
        # pandas heads unnamed columns with their positions.
        has_numbered_header = located is not None and list(located.table) == ["0", "1"]
        return None if has_numbered_header else check_grid(spectra)
    if not is_narrow or options.transpose or (located is not None and _is_plain_table(located)):
        return None
    try:
        block = find_number_block(text, options, has_titles=True)
    except InputError:
        if located is None:
            first_line = text.decode().lstrip().splitlines()[0]
            is_table = _is_header_of_table(first_line) or options.skiprows is not None
        else:
            is_table = not is_number(str(located.table.columns[0]))
        if is_table:
            return None
        raise
    if block is None:
        return None
    if located is None and _ends_in_header_of_table(block.titles):
        return None
    if located is not None and not _is_export(block, located.table, keeps_headed):
        return None
    return check_grid(spectrum_in_block(block))


def _is_plain_table(located: LocatedTable) -> bool:
    """Return whether a table has names in its first line, and numbers from its second."""
    names = list(map(str, located.table.columns))
    is_numeric = all(dtype.kind in "fiu" for dtype in located.table.dtypes)
    starts_at_top = located.places is not None and located.places[0] <= 2
    return is_numeric and starts_at_top and not _is_title(names)


def _is_export(block: NumberBlock, table: pd.DataFrame, keeps_headed: bool) -> bool:
    """Return whether two columns below titles are a spectrum, although they read as a `table`.

    They are if titles precede a header that names a grid, or if the header is itself a title.
    """
    if not block.titles:
        return False
    first_name = str(table.columns[0])
    grid = block.numbers[:, 0]
    if rough_number(first_name) == grid[0]:  # the first point was taken for the header
        return True
    has_titles_above_header = first_name not in clean_text(block.titles[0])
    if is_grid_header(first_name):
        return has_titles_above_header and not keeps_headed
    names = header_names(block.titles[-1], 2)
    if names and names[0].endswith((":", "=")):
        return not may_be_sorted_variable(grid, transpose=True)
    has_title_as_row = not names and len(table) > len(grid)
    if has_title_as_row and has_titles_above_header:
        return True
    first_names = header_names(block.titles[0], 2)
    is_first_row_of_table = len(block.titles) == 2 and first_names and not _is_title(first_names)
    ends_in_title = _is_title(names) and not is_first_row_of_table
    # Below several titles, steps of 1 are no sign of ids.
    is_grid = not may_be_sorted_variable(grid, transpose=len(block.titles) > 2)
    is_long = len(grid) >= _MIN_POINTS_BELOW_SETTING
    return (has_title_as_row or ends_in_title) and is_grid and is_long


def _is_title(cells: list[str]) -> bool:
    """Return whether the cells of a line are a setting or a title, and do not name variables."""
    return any(
        cell.endswith((":", "=")) or is_number(cell) or _TITLE_WORD.fullmatch(cell)
        for cell in cells
    )


def _ends_in_header_of_table(titles: list[str]) -> bool:
    """Return whether the last title names two variables, and is not one of a list of settings."""
    if not titles or not _is_header_of_table(titles[-1]):
        return False
    is_listed = len(titles) > 1 and _is_header_of_table(titles[-2])
    return not is_listed or is_row_of_units(header_names(titles[-1], 2), [0, 1])


def _is_header_of_table(line: str) -> bool:
    """Return whether a line names two variables, and is no setting or header of a spectrum."""
    names = header_names(line, 2)
    has_separator = re.search(r"[\t,;]", line.strip(" \t,;"))
    return bool(names and has_separator) and not _is_title(names) and not is_grid_header(names[0])


def _with_value_column(file: File, located: LocatedTable, options: ReadingOptions) -> LocatedTable:
    """Return the spectrum that `value_column` names in a table without curves, or the table."""
    if options.value_column not in located.table or Source(located.table).curve_names():
        return located
    with file.naming_errors():
        spectra = check_grid(spectrum_in_table(located.table, options.value_column))
    return _table_of(file, spectra, options)


def _table_of(file: File, spectra: Spectra, options: ReadingOptions) -> LocatedTable:
    """Return a table with a row for each of one file's spectra."""
    _warn_if_auxiliary(file, spectra, options)
    table, _ = spectra_table([FileSpectra(file.name, file.stem, spectra)])
    return LocatedTable(with_standard_names(table, options), is_spectra=True)


def _text_in_any_code_page(file: File, options: ReadingOptions) -> bytes:
    """Return a file's text as UTF-8. The numbers are the same whatever the titles' code page."""
    is_utf8 = file.raw.decode(errors="ignore").encode() == file.raw
    return file.utf8_text(options.encoding or ("utf-8" if is_utf8 else "latin-1"))


def _warn_if_auxiliary(file: File, spectra: Spectra, options: ReadingOptions) -> None:
    """Warn if a file's only channel is a dark or a reference, and its name does not say so."""
    label = spectra.quantity
    if not is_auxiliary(label) or mentions_auxiliary(file.stem) or label == options.value_column:
        return
    warn(
        Note(
            "channel-may-not-be-sample",
            "{file}: its only channel, {label!r}, was read as the sample's spectrum.",
            {"file": file.name, "label": label},
            "If it is not, leave the file out, or export the sample's channel.",
            InputWarning,
        )
    )


def _warn_with_name(file: File, notes: list[Note]) -> None:
    """Issue each of the notes once, after the name of the file that they concern."""
    warn(*(note.prefixed(f"{file.name}: ") for note in dict.fromkeys(notes)))
