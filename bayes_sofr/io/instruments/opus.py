"""Bruker OPUS, through brukeropus. That trusts the sizes in a file, so they are checked first."""

import struct
from typing import Any

import numpy as np

from bayes_sofr.base.notes import unconverted, warn
from bayes_sofr.errors import InputError, InputWarning, listing, unknown
from bayes_sofr.io.instruments.formats import OPUS
from bayes_sofr.io.instruments.spectrum import Spectra, damaged, missing_library
from bayes_sofr.io.options import option

_AXES = {"WN": "wavenumber (1/cm)", "MI": "wavelength (µm)", "NM": "wavelength (nm)"}
_RAW_WORDS = ("reference", "interferogram", "phase")
_MOST_BLOCKS = 1000


def read_opus(raw: bytes, wanted: str | None) -> list[Spectra]:
    """By default the result spectrum as last processed, and failing that the sample's own."""
    try:
        from brukeropus.file.block import pair_data_and_status_blocks
    except ImportError as error:
        raise missing_library(OPUS) from error
    try:
        with np.errstate(all="ignore"):
            pairs = pair_data_and_status_blocks(_blocks(raw))  # the last comes first
            by_label = {data.get_label().lower(): (data, status) for data, status in pairs[::-1]}
            return [_spectra(*by_label[_chosen(list(by_label), wanted)])]
    except InputError:
        raise
    except (struct.error, AttributeError, LookupError, TypeError, ValueError) as error:
        raise damaged(OPUS, "its blocks cannot be read") from error


def _blocks(raw: bytes) -> list[Any]:
    from brukeropus.file.block import FileBlock
    from brukeropus.file.parse import parse_directory, parse_header

    _, first, most, _ = parse_header(raw)
    if not 0 < first <= len(raw) - 12 * most or not 0 < most <= _MOST_BLOCKS:
        raise damaged(OPUS, "its directory lies outside it")
    blocks = []
    for kind, size, start in parse_directory(raw[first : first + 12 * most]):
        if size < 0 or start + size > len(raw):
            raise damaged(OPUS, "its directory describes more data than it holds")
        block = FileBlock(raw, kind, size, start)
        if block.is_data_status():
            _check_parameters(block.bytes)
        elif block.is_data_series():
            _, count, _, each, info, table = struct.unpack_from("<6i", block.bytes)
            if min(count, each - 1, info, table) < 0 or max(count * each, table) > 2 * size:
                raise damaged(OPUS, "a series describes more data than it holds")
        elif not block.is_data():
            continue
        block.parse()
        if block.parse_error:
            raise damaged(OPUS, "a block cannot be read")
        blocks.append(block)
    return blocks


def _check_parameters(block: bytes) -> None:
    """A negative length would keep the library's parser in one place for ever."""
    position = 0
    while position < len(block) and block[position : position + 3] != b"END":
        (words,) = struct.unpack_from("<h", block, position + 6)
        if words < 0:
            raise damaged(OPUS, "a parameter has no possible length")
        position += 8 + 2 * words


def _chosen(labels: list[str], wanted: str | None) -> str:
    if not labels:
        raise damaged(OPUS, "it has no spectrum that matches its description")
    if wanted is not None:
        if wanted.lower() not in labels:
            raise unknown("block", wanted, labels, "value_column")
        return wanted.lower()
    spectra = [label for label in labels if not any(word in label for word in _RAW_WORDS)]
    if not spectra:
        raise InputError(
            f"this OPUS file has no spectrum of a sample, but only {listing(labels)}. To read one "
            f"of those, give {option('value_column', labels[0])}."
        )
    return min(spectra[::-1], key=lambda label: ("sample" in label, label != "absorbance"))


def _spectra(data: Any, status: Any) -> Spectra:
    from brukeropus.file.data import Data, DataSeries

    header, is_series = dict(status.data), data.is_data_series()
    if not 2 <= header["npt"] <= data.size // 4:
        raise damaged(OPUS, "its header describes more points than it holds")
    if header.get("dpf") == 2 and not is_series:  # integers, which the library takes for floats
        data.data = data.data.view("<i4")
    block = (DataSeries if is_series else Data)(data, status, key="", vel=0)
    values = np.atleast_2d(block.y).astype(float) * (header.get("csf", 1) if is_series else 1)
    if values.shape[1] != header["npt"]:
        raise damaged(OPUS, "its header describes more points than it holds")
    found, claimed = (values.min(), values.max()), (header.get("mny", 0), header.get("mxy", 0))
    slack = 1e-3 * (claimed[1] - claimed[0])
    if not is_series and slack and not (np.abs(np.subtract(found, claimed)) <= slack).all():
        warn(
            unconverted(
                "Its values run from {:g} to {:g}, and its header says {:g} to {:g}. Check it against "
                "a plot in OPUS.".format(*found, *claimed),
                InputWarning,
            )
        )
    return Spectra(block.x, values, _AXES.get(header.get("dxu", ""), ""), block.label.lower())
