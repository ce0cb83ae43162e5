"""Reading spectra that were exported as text, with the grid down a column."""

import re
import zlib

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import compose
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.errors import InputError, InputWarning, listing
from bayes_sofr.io.instruments.grid_columns import later_grid_columns
from bayes_sofr.io.instruments.number_blocks import NumberBlock, find_number_block
from bayes_sofr.io.instruments.quantities import (
    is_auxiliary,
    names_a_grid,
    possible_grid_units,
    quantities_of,
    quantity_of,
    sample_channels,
    spelt_out,
)
from bayes_sofr.io.instruments.spectrum import Spectra, is_strictly_monotone
from bayes_sofr.io.options import ReadingOptions, option, unknown_in_option
from bayes_sofr.io.tidying import is_counter, may_name_a_grid

# A title such as "XUNITS,1/CM" or "Y axis unit: %T". The groups are the axis and its label.
_AXIS_TITLE = re.compile(
    r"\W*([xy])[ _-]?(?:axis[ _-]?)?(?:units?|label|title|type|mode|axis)[\s:=,;\"]+([^\t,;\"]+)",
    re.IGNORECASE,
)
# A title such as "Data mode: Abs". The group is the quantity.
_MODE_TITLE = re.compile(
    r"\W*(?:(?:data|photometric|measur\w+|ordinate) )?(?:mode|ordinate|quantity)[\s:=,;\"]+"
    r"([^\t,;\"]+)",
    re.IGNORECASE,
)
# "Transmission" or "Reflection" in a title may be how an absorbance was measured.
_OPTICAL_PATH = re.compile("transmission|reflection|reflexion", re.IGNORECASE)
# PerkinElmer gives each axis a line of its own, such as "NM" and then "%T".
_LONE_LABEL = re.compile(r"%?[a-z]+|cm-1|1/cm", re.IGNORECASE)
# The ways to split a header, from the surest. A unit in brackets stays with its name.
_HEADER_SEPARATORS = (r"\t", ";", ",", r" {2,}", r" (?![(\[]|%(?!\w))", r"(?<=[)\]]) ", " ")


def headerless_spectra(text: bytes, options: ReadingOptions) -> Spectra | None:
    """Return the spectra in text that has only numbers and comments, or None for other text.

    The grid is the first column. A last comment may name the columns.
    """
    block = find_number_block(text, options, has_titles=False)
    if block is None:
        return None
    if block.numbers.shape[1] == 2:
        return spectrum_in_block(block)
    if may_be_sorted_variable(block.numbers[:, 0], options.transpose):
        return None
    return _spectra_in_columns(block, options.value_column)


def spectrum_in_block(block: NumberBlock) -> Spectra:
    """Return the spectrum in two columns, labelled by what the titles say of its axes."""
    grid, values = block.numbers.T
    grid_label, quantity = _axis_labels(block.titles)
    return Spectra(grid, values[None], grid_label, quantity)


def header_names(line: str, n_columns: int) -> list[str]:
    """Return the names that a line gives to so many columns, or none if it has another number."""
    text = re.sub(r"^(#+|//|% )", "", line).strip(" \t,;")
    for separator in _HEADER_SEPARATORS:
        names = [name.strip(' "') for name in re.split(separator, text) if name.strip(' "')]
        if len(names) == n_columns:
            return names
    return []


def is_grid_header(name: str) -> bool:
    """Return whether a header names the grid of a spectrum, or a unit of one."""
    return names_a_grid(name) or bool(possible_grid_units(name) - {"s", "min", "ppm"})


def may_be_sorted_variable(column: Array, transpose: bool) -> bool:
    """Return whether a monotone first column may be data, in a table that lost its header.

    Unlike a grid, such a column is unevenly spaced, or numbers the rows. With `transpose` the
    user says that it is a grid, so steps of 1 are not taken for ids.
    """
    steps = np.abs(np.diff(column))
    is_even = (np.abs(np.diff(steps)) < 0.2 * steps[1:]).all()
    may_be_ids = bool((steps == 1).all()) and not transpose
    return not is_even or may_be_ids or is_counter(column)


def _axis_labels(titles: list[str]) -> tuple[str, str]:
    """Return the labels of the grid and of the values, each "" if the titles do not give it.

    A header comes first, with any row of units below it, and then titles that name an axis.
    """
    grid_labels = []
    value_labels = []
    for names in filter(None, (header_names(title, 2) for title in titles[-2:])):
        grid_name, value_name = names
        if grid_name.endswith((":", "=")) or re.match(r"[-+.]?\d+\b(?!/)", value_name):
            continue  # a setting, such as "Slit (nm): 2"
        is_plain_header = len(titles) == 1 and len(value_name) > 1 and quantity_of(value_name)
        if is_plain_header or may_name_a_grid(grid_name) or possible_grid_units(grid_name):
            grid_labels.append(grid_name)
            value_labels.append(value_name)
    # Together, "Transmittance" and the unit "%" say more than either.
    grid_labels = [" ".join(grid_labels)]
    value_labels = [" ".join(value_labels), *value_labels]
    for above, title in zip(["", *titles], titles, strict=False):
        if axis := _AXIS_TITLE.match(title):
            (grid_labels if axis[1] in "xX" else value_labels).append(axis[2].strip())
        elif _OPTICAL_PATH.search(title):
            continue
        elif mode := _MODE_TITLE.match(title):
            value_labels.append(mode[1].strip())
        elif _LONE_LABEL.fullmatch(title := title.strip(" \t,;")):
            grid_labels.append(title)
            if len(title) > 1 or possible_grid_units(above):
                value_labels.append(title)
    grid_label = next(filter(possible_grid_units, grid_labels), "")
    return grid_label, next(filter(quantity_of, value_labels), value_labels[0])


def _spectra_in_columns(block: NumberBlock, value_column: str | None) -> Spectra:
    """Return a spectrum for each column of numbers that is neither a grid nor another channel."""
    numbers = block.numbers
    n_columns = numbers.shape[1]
    names = header_names(block.titles[-1], n_columns) if block.titles else []
    if not names or not (may_name_a_grid(names[0]) or len(names[0]) == 1):
        names = [""] * n_columns
    grids = later_grid_columns(numbers, names)
    kept = [j for j in range(1, n_columns) if j not in grids]
    labels = [names[j] for j in kept]
    auxiliary = [
        label for label, word in zip(labels, spelt_out(labels), strict=True) if is_auxiliary(word)
    ]
    if value_column in labels:
        kept = [j for j in kept if names[j] == value_column]
    elif auxiliary or len(set(quantities_of(labels)) - {""}) > 1:
        kept = [kept[j] for j in sample_channels(labels)] or kept
        if len(kept) > 1:
            _warn_of_channels_left_out([names[j] for j in kept], labels)
    grid_label = names[0] if possible_grid_units(names[0]) else ""
    quantity = quantities_of([names[j] for j in kept])[0] and names[kept[0]]
    return Spectra(numbers[:, 0], numbers[:, kept].T, grid_label, quantity)


def _warn_of_channels_left_out(read: list[str], labels: list[str]) -> None:
    """Warn that several of a file's columns were read as scans, although some are no samples."""
    warn(
        Note(
            "channel-may-not-be-sample",
            "Of the columns {columns}, {read} were read as scans of the sample.",
            {"columns": listing(labels), "read": listing(read)},
            compose("To read just one, name it, as in {}.", option("value_column", read[0])),
            InputWarning,
        )
    )


def spectrum_in_table(table: pd.DataFrame, value_column: str | None) -> Spectra:
    """Return the one spectrum of a table that has its grid down a column, or raise if it has none.

    The grid is one of the first three numeric columns. The values are those of `value_column`,
    or else of the column whose name best fits a sample's spectrum.
    """
    numeric = {
        str(name): column.to_numpy(float)
        for name, column in table.items()
        if column.dtype.kind in "fiu"
    }
    names = list(numeric)
    monotone = [name for name in names[:3] if is_strictly_monotone(numeric[name])]
    grid_name = min(
        monotone, key=lambda name: (is_counter(numeric[name]), not names_a_grid(name)), default=None
    )
    before_grid = names[: names.index(grid_name)] if grid_name else []
    row_numbers = [name for name in before_grid if is_counter(numeric[name])]
    candidates = [name for name in names if name != grid_name and name not in row_numbers]
    if grid_name is None or not candidates:
        raise InputError(
            "it has no column with a grid in rising or falling order and values beside it, so it "
            "is no spectrum. Leave it out."
        )
    checksum = 0
    if value_column is None:
        _check_sample_column_is_numeric(table, candidates)
        value_column = _choose_value_column({name: numeric[name] for name in candidates})
        unread = [numeric[name].tobytes() for name in candidates if name != value_column]
        checksum = zlib.crc32(b"".join(unread))
    elif value_column not in candidates:
        raise unknown_in_option("value_column", "column", value_column, candidates)
    grid_label = grid_name if is_grid_header(grid_name) else ""
    values = numeric[value_column][None]
    return Spectra(numeric[grid_name], values, grid_label, value_column, checksum)


def _check_sample_column_is_numeric(table: pd.DataFrame, numeric_names: list[str]) -> None:
    """Raise if a stray word has made text of the column that best fits a sample's spectrum.

    Another channel would otherwise be read in its place.
    """
    first_words = {}
    for name, column in table.items():
        if column.dtype.kind not in "fiub":
            texts = column.dropna().astype(str)
            words = texts[pd.to_numeric(texts.str.replace(",", "."), errors="coerce").isna()]
            if 0 < len(words) < len(texts) / 2:
                first_words[str(name)] = words.iloc[0][:40]
    names = [*first_words, *numeric_names]
    best = [names[j] for j in sample_channels(names)]
    if best and all(name in first_words for name in best):
        word = first_words[best[0]]
        raise InputError(
            f"the column {best[0]!r} must hold numbers, but has {word!r}. "
            + compose("Correct it, or give {} if it marks a gap.", option("na_values", word))
        )


def _choose_value_column(columns: dict[str, Array]) -> str:
    """Return the name of the column that holds the sample's spectrum, or raise if that is open."""
    names = list(columns)
    best = [names[j] for j in sample_channels(names)] or names
    # Neither a second grid nor a constant setting is a spectrum.
    plausible = [
        name
        for name in best
        if not is_counter(columns[name])
        and not (is_grid_header(name) and is_strictly_monotone(columns[name]))
        and (quantity_of(name) or len(np.unique(columns[name])) > 1)
    ]
    if len(plausible) == 1 or len(names) == 1:
        return (plausible or names)[0]
    choices = plausible or names
    raise InputError(
        f"any of {listing(map(repr, choices))} may be the spectrum. "
        + compose("Choose one, such as {}.", option("value_column", choices[-1]))
    )
