"""Reading Bruker OPUS files through brukeropus.

That library trusts the sizes in a file, so they are checked first. A spectrum is stored as a
block of data, and a status block with its parameters.
"""

import struct
from typing import TYPE_CHECKING

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import compose
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.errors import InputError, InputWarning, listing
from bayes_sofr.io.instruments.formats import OPUS
from bayes_sofr.io.instruments.quantities import ABSORBANCE, mentions_auxiliary, names_the_sample
from bayes_sofr.io.instruments.spectrum import Spectra, damaged_file_error, missing_library_error
from bayes_sofr.io.options import option, unknown_in_option

if TYPE_CHECKING:
    from brukeropus.file.block import FileBlock

_GRID_LABELS = {"WN": "wavenumber (1/cm)", "MI": "wavelength (µm)", "NM": "wavelength (nm)"}
_MAX_BLOCKS = 1000
_DIRECTORY_ENTRY_BYTES = 12


def read_opus(raw: bytes, block_label: str | None) -> list[Spectra]:
    """Return the spectra in one block of an OPUS file.

    Without `block_label`, that is the result spectrum as last processed, and failing that the
    sample's single-channel spectrum.
    """
    try:
        from brukeropus.file.block import pair_data_and_status_blocks
    except ImportError as error:
        raise missing_library_error(OPUS) from error
    try:
        with np.errstate(all="ignore"):
            pairs = pair_data_and_status_blocks(_parse_blocks(raw))  # the last comes first
            by_label = {data.get_label().lower(): (data, status) for data, status in pairs[::-1]}
            data, status = by_label[_choose_block(list(by_label), block_label)]
            return [_spectra_in_block(data, status)]
    except InputError:
        raise
    except (struct.error, AttributeError, LookupError, TypeError, ValueError) as error:
        raise damaged_file_error(OPUS, "its blocks cannot be read") from error


def _parse_blocks(raw: bytes) -> list["FileBlock"]:
    """Return the file's data and status blocks, parsed. Raise if any has an impossible size."""
    from brukeropus.file.block import FileBlock
    from brukeropus.file.parse import parse_directory, parse_header

    _, directory_start, capacity, _ = parse_header(raw)
    directory_end = directory_start + _DIRECTORY_ENTRY_BYTES * capacity
    if directory_start <= 0 or directory_end > len(raw) or not 0 < capacity <= _MAX_BLOCKS:
        raise damaged_file_error(OPUS, "its directory lies outside it")
    blocks = []
    for block_type, size, start in parse_directory(raw[directory_start:directory_end]):
        if size < 0 or start + size > len(raw):
            raise damaged_file_error(OPUS, "its directory describes more data than it holds")
        block = FileBlock(raw, block_type, size, start)
        if block.is_data_status():
            _check_parameter_lengths(block.bytes)
        elif block.is_data_series():
            _check_series_sizes(block.bytes, size)
        elif not block.is_data():
            continue
        block.parse()
        if block.parse_error:
            raise damaged_file_error(OPUS, "a block cannot be read")
        blocks.append(block)
    return blocks


def _check_parameter_lengths(block: bytes) -> None:
    """Raise if a parameter has a negative length, on which the library's parser would hang."""
    position = 0
    while position < len(block) and block[position : position + 3] != b"END":
        (n_words,) = struct.unpack_from("<h", block, position + 6)
        if n_words < 0:
            raise damaged_file_error(OPUS, "a parameter has no possible length")
        position += 8 + 2 * n_words


def _check_series_sizes(block: bytes, size: int) -> None:
    """Raise if a series of spectra declares sizes that are negative or far exceed its block's."""
    _, n_spectra, _, spectrum_bytes, info_bytes, table_size = struct.unpack_from("<6i", block)
    is_negative = min(n_spectra, spectrum_bytes - 1, info_bytes, table_size) < 0
    if is_negative or max(n_spectra * spectrum_bytes, table_size) > 2 * size:
        raise damaged_file_error(OPUS, "a series describes more data than it holds")


def _choose_block(labels: list[str], wanted: str | None) -> str:
    """Return the label of the block to read: `wanted`, or else the best spectrum of the sample.

    Absorbance is preferred, then the last other result, then the single-channel spectrum.
    """
    if not labels:
        raise damaged_file_error(OPUS, "it has no spectrum that matches its description")
    if wanted is not None:
        if wanted.lower() not in labels:
            raise unknown_in_option("value_column", "block", wanted, labels)
        return wanted.lower()
    candidates = [label for label in labels if not mentions_auxiliary(label)]
    if not candidates:
        raise InputError(
            f"this OPUS file has no spectrum of a sample, but only {listing(labels)}. "
            + compose("To read one of those, give {}.", option("value_column", labels[0]))
        )
    return min(candidates[::-1], key=lambda label: (names_the_sample(label), label != ABSORBANCE))


def _spectra_in_block(data: "FileBlock", status: "FileBlock") -> Spectra:
    """Return the spectrum or series in a data block, checked against its status block."""
    from brukeropus.file.data import Data, DataSeries

    parameters = dict(status.data)
    n_points = parameters["npt"]
    if not 2 <= n_points <= data.size // 4:
        raise damaged_file_error(OPUS, "its header describes more points than it holds")
    is_series = data.is_data_series()
    if is_series:
        block = DataSeries(data, status, key="", vel=0)
        scale = parameters.get("csf", 1)
    else:
        if parameters.get("dpf") == 2:  # integers, which the library takes for floats
            data.data = data.data.view("<i4")
        block = Data(data, status, key="", vel=0)
        scale = 1  # the library has applied it
    values = np.atleast_2d(block.y).astype(float) * scale
    if values.shape[1] != n_points:
        raise damaged_file_error(OPUS, "its header describes more points than it holds")
    if not is_series:
        _warn_if_range_differs(values, parameters.get("mny", 0), parameters.get("mxy", 0))
    grid_label = _GRID_LABELS.get(parameters.get("dxu", ""), "")
    return Spectra(block.x, values, grid_label, block.label.lower())


def _warn_if_range_differs(values: Array, declared_min: float, declared_max: float) -> None:
    """Warn if the values' minimum or maximum is not the header's, unless that gives no range."""
    found_min = float(values.min())
    found_max = float(values.max())
    tolerance = 1e-3 * (declared_max - declared_min)
    differences = np.subtract([found_min, found_max], [declared_min, declared_max])
    if tolerance and not (np.abs(differences) <= tolerance).all():
        warn(
            Note(
                "opus-header-mismatch",
                "Its values run from {found_min:g} to {found_max:g}, and its header says "
                "{declared_min:g} to {declared_max:g}.",
                {
                    "found_min": found_min,
                    "found_max": found_max,
                    "declared_min": declared_min,
                    "declared_max": declared_max,
                },
                "Check it against a plot in OPUS.",
                InputWarning,
            )
        )
