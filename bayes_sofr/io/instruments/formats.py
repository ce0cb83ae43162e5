"""Knowing a file's format by its content."""

import re

from bayes_sofr.errors import InputError
from bayes_sofr.io.decoding import unicode_form

TEXT, EXCEL, PARQUET = "text", "Excel", "Parquet"
JCAMP, SPC, OPUS, MATLAB, R_DATA = "JCAMP-DX", "Galactic SPC", "Bruker OPUS", "MATLAB", "R data"

_SIGNATURES = {
    rb"PK\x03\x04": EXCEL,
    rb"PAR1": PARQUET,
    rb"\n\n\xfe\xfe": OPUS,
    rb"(?s)MATLAB \d\.\d MAT-file|.{124}(\x00\x01IM|\x01\x00MI)": MATLAB,
    rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n": R_DATA,
    rb"(?is)(\xef\xbb\xbf)?\s*(\$\$[^\r\n]*+\s++)*## ?(TITLE|JCAMP.?DX)\s*=.*[\r\n][ \t]*##": JCAMP,
}
_UNREAD = {
    b"%PDF": "a PDF document",
    b"\x89PNG": "a PNG image",
    b"\xff\xd8\xff": "a JPEG image",
    b"\x89HDF": "an HDF5 or netCDF file, as a saved fit is",
    b"CDF\x01": "a netCDF file",
    b"SQLite format": "an SQLite database",
    b"Spectral Data File": "a Thermo OMNIC file",
    b"Spectral Exte File": "a Thermo OMNIC file",
    b"PEPE": "a PerkinElmer file",
    b"WDF1": "a Renishaw WiRE file",
    b"\x93NUMPY": "a NumPy file",
}
_CONTROLS = bytes([*range(1, 9), *range(14, 26), *range(28, 32)])


def format_of(raw: bytes, name: str = "") -> str:
    """Refuses a binary file that we cannot read. Old MATLAB files alone have no signature."""
    head = raw[:4096]
    for signature, kind in _SIGNATURES.items():
        if re.match(signature, head):
            return kind
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            "this is an old or locked Excel file, or an instrument's file in the same container. "
            "Save it as .xlsx or CSV."
        )
    known = next((text for start, text in _UNREAD.items() if head.startswith(start)), None)
    if not known and (unicode_form(head) or not _is_binary(head)):
        return TEXT
    if not known and head[1:2] in (b"K", b"L", b"M") and b"\0" in head[:32]:
        return SPC
    if not known and name.lower().endswith(".mat") and b"\0" in head[:4]:
        return MATLAB
    raise InputError(
        f"this is not a text file but {known or 'a binary file of an unknown format, or damaged'}. "
        "Export the data as CSV or JCAMP-DX from the program that made it."
    )


def _is_binary(head: bytes) -> bool:
    """Text may be padded with zero bytes at the end of a cell, and have a stray control code."""
    controls = len(head) - len(head.translate(None, _CONTROLS))
    has_zeros = bool(re.search(rb'\x00[^\x00,;\t\r\n"]', head))
    return has_zeros or controls > max(2, len(head) / 50) or (b"\0" in head[:32] and controls > 0)
