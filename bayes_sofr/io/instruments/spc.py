"""Reading Galactic SPC files, in the new layout (either byte order) and the old one.

The spc-io package refuses the old layout and unordered series, and scales a lone spectrum by the
wrong exponent where the two headers differ, so this reads the format itself.
"""

import struct
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError
from bayes_sofr.io.instruments.formats import SPC
from bayes_sofr.io.instruments.spectrum import Spectra, damaged_file_error

# The bits of the first byte.
_HAS_16_BIT_VALUES = 0x01
_HAS_SEVERAL_SPECTRA = 0x04
_HAS_GRID_PER_SPECTRUM = 0x40
_HAS_LISTED_GRID = 0x80
# The values of the second byte.
_BIG_ENDIAN_VERSION = 0x4C
_OLD_VERSION = 0x4D
# In place of an exponent, this says that the values are floats.
_FLOAT_EXPONENT = -128

_HEADER_BYTES = 512
_OLD_HEADER_BYTES = 224
_SUBHEADER_BYTES = 32
_DIRECTORY_ENTRY_BYTES = 12
_LOG_OFFSET_POSITION = 248
_GRID_LABELS = {
    1: "wavenumber (1/cm)",
    2: "wavelength (µm)",
    3: "wavelength (nm)",
    4: "time (s)",
    5: "time (min)",
    6: "frequency (Hz)",
    9: "m/z",
    10: "shift (ppm)",
    13: "Raman shift (1/cm)",
}
# The names of the format's codes for the y axis.
_Y_LABELS = {
    2: "absorbance",
    3: "kubelka-munk",
    4: "counts",
    10: "log(1/R)",
    12: "intensity",
    13: "relative intensity",
    128: "transmittance",
    129: "reflectance",
}


class _SpcHeader(NamedTuple):
    """The main header of an SPC file. `x_type` and `y_type` are codes for the axes' units.

    If each spectrum has its own grid, `n_points` is the position of their directory, or 0.
    """

    flags: int
    is_old: bool
    byte_order: Literal["<", ">"]
    exponent: int
    n_points: int
    n_spectra: int
    first_x: float
    last_x: float
    x_type: int
    y_type: int


class _Subfile(NamedTuple):
    """One spectrum, the number that its subheader gives it, and the range of its bytes."""

    grid: Array
    values: Array
    number: int
    start: int
    end: int


class _ByteReader:
    """Reads consecutive arrays from a file's bytes, starting at `position`."""

    def __init__(self, raw: bytes, position: int = 0) -> None:
        self.raw = raw
        self.position = position

    def read(self, dtype: str, count: int) -> Array:
        """Return the next `count` values of this type, or raise if the file ends first."""
        start = self.position
        self.position += np.dtype(dtype).itemsize * count
        if self.position > len(self.raw):
            raise damaged_file_error(SPC, "its header describes more data than it holds")
        return np.frombuffer(self.raw, dtype, count, start)


@np.errstate(all="ignore")  # what overflows is refused with the grid, or by the model
def read_spc(raw: bytes) -> list[Spectra]:
    """Return each spectrum of an SPC file, or raise if the file is damaged."""
    reader = _ByteReader(raw)
    header = _read_main_header(reader)
    if header.flags & _HAS_GRID_PER_SPECTRUM:
        subfiles = _read_by_directory(raw, header) or _read_without_directory(reader, header)
    else:
        if header.flags & _HAS_LISTED_GRID:
            grid = reader.read(f"{header.byte_order}f4", header.n_points).astype(float)
        else:
            grid = np.linspace(header.first_x, header.last_x, header.n_points)
        subfiles = [_read_subfile(reader, header, grid) for _ in range(header.n_spectra)]
    grid_label = _GRID_LABELS.get(header.x_type, "")
    quantity = _Y_LABELS.get(header.y_type, "")
    return [Spectra(part.grid, part.values[None], grid_label, quantity) for part in subfiles]


def _read_subfile(reader: _ByteReader, header: _SpcHeader, grid: Array | None = None) -> _Subfile:
    """Read the next spectrum with its subheader, and with its own grid unless one is given."""
    start = reader.position
    subheader = reader.read("u1", _SUBHEADER_BYTES).tobytes()
    exponent, number, n_points = struct.unpack_from(f"{header.byte_order}xbH12xI", subheader)
    # Some writers of floats leave the subheaders blank.
    is_blank = header.exponent == _FLOAT_EXPONENT and exponent == 0
    if is_blank or not header.flags & _HAS_SEVERAL_SPECTRA:
        exponent = header.exponent
    if grid is None:
        grid = reader.read(f"{header.byte_order}f4", n_points).astype(float)
    values = _read_values(reader, header, len(grid), exponent)
    return _Subfile(grid, values, number, start, reader.position)


def _read_by_directory(raw: bytes, header: _SpcHeader) -> list[_Subfile]:
    """Return the spectra that the file's directory lists, or none if it has no sound directory.

    A spectrum that grows is moved to the end, and only the directory tells it from its old copy.
    """
    directory_start = header.n_points
    directory_end = directory_start + _DIRECTORY_ENTRY_BYTES * header.n_spectra
    if directory_start < _HEADER_BYTES or directory_end > len(raw):
        return []
    entries = list(
        struct.iter_unpack(f"{header.byte_order}II4x", raw[directory_start:directory_end])
    )
    # Before reading, so that entries which all point at one long spectrum cannot fill the memory.
    if sum(size for _, size in entries) > len(raw):
        return []
    subfiles = []
    for start, size in entries:
        try:
            subfile = _read_subfile(_ByteReader(raw, start), header)
        except InputError:
            return []
        if not len(subfile.grid) or subfile.end > start + size:
            return []
        subfiles.append(subfile)
    ranges = [(0, _HEADER_BYTES), (directory_start, directory_end)]
    ranges += [(subfile.start, subfile.end) for subfile in subfiles]
    overlaps = any(end > start for (_, end), (start, _) in pairwise(sorted(ranges)))
    return [] if overlaps else subfiles


def _read_without_directory(reader: _ByteReader, header: _SpcHeader) -> list[_Subfile]:
    """Read spectra with their own grids one after another. Raise if some may have been moved.

    Some programs write a wrong directory, or a count of points in place of its position.
    """
    subfiles = [_read_subfile(reader, header) for _ in range(header.n_spectra)]
    directory_start = header.n_points
    (log_start,) = struct.unpack_from(f"{header.byte_order}I", reader.raw, _LOG_OFFSET_POSITION)
    if directory_start < reader.position or directory_start == log_start:
        return subfiles
    numbers = [subfile.number for subfile in subfiles]
    if directory_start > reader.position + _SUBHEADER_BYTES or numbers != sorted(numbers):
        raise damaged_file_error(SPC, "its spectra were moved, and their directory is broken")
    return subfiles


def _read_main_header(reader: _ByteReader) -> _SpcHeader:
    """Read the header at the start of the file, in either layout. Raise at impossible counts."""
    flags, version = reader.raw[:2]
    is_old = version == _OLD_VERSION
    byte_order: Literal["<", ">"] = ">" if version == _BIG_ENDIAN_VERSION else "<"
    block = reader.read("u1", _OLD_HEADER_BYTES if is_old else _HEADER_BYTES).tobytes()
    if is_old:
        exponent, n_points, first, last, x_type, y_type = struct.unpack_from("<hfffBB", block, 2)
        n_points = int(np.nan_to_num(n_points))
        flags &= ~(_HAS_LISTED_GRID | _HAS_GRID_PER_SPECTRUM)
        # This layout does not say how many spectra it holds.
        value_bytes = 2 if flags & _HAS_16_BIT_VALUES else 4
        spectrum_bytes = _SUBHEADER_BYTES + max(n_points, 0) * value_bytes
        n_spectra, leftover = divmod(len(reader.raw) - _OLD_HEADER_BYTES, spectrum_bytes)
        if leftover and flags & _HAS_SEVERAL_SPECTRA:
            raise damaged_file_error(SPC, "it ends in the middle of a spectrum")
    else:
        fields = struct.unpack_from(f"{byte_order}bIddIBB", block, 3)
        exponent, n_points, first, last, n_spectra, x_type, y_type = fields
    if not flags & _HAS_SEVERAL_SPECTRA:
        n_spectra = 1
    has_possible_grid = flags & _HAS_GRID_PER_SPECTRUM or 2 <= n_points <= len(reader.raw)
    if n_spectra < 1 or not has_possible_grid:
        raise damaged_file_error(SPC, "its header gives no possible number of points or spectra")
    return _SpcHeader(
        flags, is_old, byte_order, exponent, n_points, n_spectra, first, last, x_type, y_type
    )


def _read_values(reader: _ByteReader, header: _SpcHeader, count: int, exponent: int) -> Array:
    """Read the next `count` values of a spectrum as floats.

    A stored integer i of b bits means i * 2 ** (exponent - b).
    """
    order = header.byte_order
    if abs(exponent) == abs(_FLOAT_EXPONENT):
        return reader.read(f"{order}f4", count).astype(float)
    if header.flags & _HAS_16_BIT_VALUES:
        return np.ldexp(reader.read(f"{order}i2", count).astype(float), exponent - 16)
    integers = reader.read(f"{order}i4", count)
    if header.is_old:  # the high word comes first
        words = integers.view("<i2").reshape(-1, 2)
        integers = words[:, ::-1].copy().view("<i4").ravel()
    return np.ldexp(integers.astype(float), exponent - 32)
