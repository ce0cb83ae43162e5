"""Galactic SPC, in its new layout (either byte order) and its old one.

The spc-io package refuses the old layout and unordered series, and scales a lone spectrum by the
wrong exponent where the two headers differ, so this reads the format itself.
"""

import struct

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.io.instruments.formats import SPC
from bayes_sofr.io.instruments.spectrum import Spectra, damaged

_IS_SHORT, _IS_MULTIPLE, _HAS_OWN_GRIDS, _HAS_GRID = 0x01, 0x04, 0x40, 0x80
_BIG_ENDIAN, _OLD = 0x4C, 0x4D
_FLOAT = -128  # in place of an exponent
_HEADER, _OLD_HEADER, _SUBHEADER = 512, 224, 32
_AXES = {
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
_QUANTITIES = {2: "absorbance", 3: "kubelka-munk", 128: "transmittance", 129: "reflectance"}


class _Cursor:
    def __init__(self, raw: bytes, position: int) -> None:
        self.raw, self.position = raw, position

    def take(self, dtype: str, count: int) -> Array:
        start, self.position = self.position, self.position + np.dtype(dtype).itemsize * count
        if self.position > len(self.raw):
            raise damaged(SPC, "its header describes more data than it holds")
        return np.frombuffer(self.raw, dtype, count, start)


@np.errstate(all="ignore")  # what overflows is refused with the grid, or by the model
def read_spc(raw: bytes) -> list[Spectra]:
    flags, is_old, order = raw[0], raw[1] == _OLD, ">" if raw[1] == _BIG_ENDIAN else "<"
    cursor = _Cursor(raw, 0)
    header = cursor.take("u1", _OLD_HEADER if is_old else _HEADER).tobytes()
    if is_old:
        exponent, points, first, last, x_type, y_type = struct.unpack_from("<hfffBB", header, 2)
        points, flags = int(np.nan_to_num(points)), flags & ~(_HAS_GRID | _HAS_OWN_GRIDS)
        size = _SUBHEADER + max(points, 0) * (2 if flags & _IS_SHORT else 4)
        count, rest = divmod(len(raw) - _OLD_HEADER, size)
        if rest and flags & _IS_MULTIPLE:  # this layout does not say how many spectra it holds
            raise damaged(SPC, "it ends in the middle of a spectrum")
    else:
        exponent, points, first, last, count, x_type, y_type = struct.unpack_from(
            f"{order}bIddIBB", header, 3
        )
    count = count if flags & _IS_MULTIPLE else 1
    if count < 1 or not (flags & _HAS_OWN_GRIDS or 2 <= points <= len(raw)):
        raise damaged(SPC, "its header gives no possible number of points or spectra")
    grid = np.empty(0)
    if not flags & _HAS_OWN_GRIDS:
        is_listed = flags & _HAS_GRID
        grid = cursor.take(f"{order}f4", points) if is_listed else np.linspace(first, last, points)
    found = []
    for _ in range(count):
        own_exponent, own_points = struct.unpack_from(
            f"{order}xb14xI", cursor.take("u1", _SUBHEADER).tobytes()
        )
        # Some writers of floats leave the subheaders blank.
        if not flags & _IS_MULTIPLE or (exponent, own_exponent) == (_FLOAT, 0):
            own_exponent = exponent
        if flags & _HAS_OWN_GRIDS:
            grid = cursor.take(f"{order}f4", own_points)
        values = _values(cursor, len(grid), own_exponent, flags, order, is_old)
        labels = _AXES.get(x_type, ""), _QUANTITIES.get(y_type, "")
        found.append(Spectra(np.asarray(grid, dtype=float), values[None], *labels))
    return found


def _values(
    cursor: _Cursor, count: int, exponent: int, flags: int, order: str, is_old: bool
) -> Array:
    """Integers are binary fractions of 2 ** exponent."""
    if exponent in (_FLOAT, -_FLOAT):
        return cursor.take(f"{order}f4", count).astype(float)
    if flags & _IS_SHORT:
        return np.ldexp(cursor.take(f"{order}i2", count).astype(float), exponent - 16)
    integers = cursor.take(f"{order}i4", count)
    if is_old:  # the high word comes first
        integers = integers.view("<i2").reshape(-1, 2)[:, ::-1].copy().view("<i4").ravel()
    return np.ldexp(integers.astype(float), exponent - 32)
