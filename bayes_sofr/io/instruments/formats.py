"""Recognising a file's format by its content."""

import re
from typing import Final, Literal, TypeAlias

from bayes_sofr.errors import InputError
from bayes_sofr.io.decoding import detect_unicode_encoding

FileFormat: TypeAlias = Literal[
    "text", "Excel", "Parquet", "JCAMP-DX", "Galactic SPC", "Bruker OPUS", "MATLAB", "R data"
]
TEXT: Final = "text"
EXCEL: Final = "Excel"
PARQUET: Final = "Parquet"
JCAMP: Final = "JCAMP-DX"
SPC: Final = "Galactic SPC"
OPUS: Final = "Bruker OPUS"
MATLAB: Final = "MATLAB"
R_DATA: Final = "R data"

_FORMAT_BY_SIGNATURE: dict[bytes, FileFormat] = {
    rb"PK\x03\x04": EXCEL,
    rb"PAR1": PARQUET,
    rb"\n\n\xfe\xfe": OPUS,
    rb"(?s)MATLAB \d\.\d MAT-file|.{124}(\x00\x01IM|\x01\x00MI)": MATLAB,
    rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n": R_DATA,
    rb"(?is)(\xef\xbb\xbf)?\s*(\$\$[^\r\n]*+\s++)*## ?(TITLE|JCAMP.?DX)\s*=.*[\r\n][ \t]*##": JCAMP,
}
_UNSUPPORTED_BY_SIGNATURE = {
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
_CONTROL_CODES = bytes([*range(1, 9), *range(14, 26), *range(28, 32)])


def detect_format(raw: bytes, name: str = "") -> FileFormat:
    """Return the format that a file's first bytes show, or raise if we cannot read that format.

    The file's `name` matters only for old MATLAB files, which have no signature.
    """
    head = raw[:4096]
    for signature, file_format in _FORMAT_BY_SIGNATURE.items():
        if re.match(signature, head):
            return file_format
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            "this is an old or locked Excel file, or an instrument's file in the same container. "
            "Save it as .xlsx or CSV."
        )
    for signature, description in _UNSUPPORTED_BY_SIGNATURE.items():
        if head.startswith(signature):
            raise _unsupported_format_error(description)
    if detect_unicode_encoding(head) or not _is_binary(head):
        return TEXT
    if head[1:2] in (b"K", b"L", b"M") and b"\0" in head[:32]:  # SPC's byte for its version
        return SPC
    if name.lower().endswith(".mat") and b"\0" in head[:4]:
        return MATLAB
    raise _unsupported_format_error("a binary file of an unknown format, or damaged")


def _unsupported_format_error(description: str) -> InputError:
    """Return the error for a file that we cannot read, described as "a PDF document", say."""
    return InputError(
        f"this is not a text file but {description}. "
        "Export the data as CSV or JCAMP-DX from the program that made it."
    )


def _is_binary(head: bytes) -> bool:
    """Return whether a file's first bytes have too many zeros or control codes to be text.

    Text may be padded with zero bytes at the end of a cell, and have a stray control code.
    """
    n_controls = len(head) - len(head.translate(None, _CONTROL_CODES))
    has_zero_inside_cell = bool(re.search(rb'\x00[^\x00,;\t\r\n"]', head))
    return (
        has_zero_inside_cell
        or n_controls > max(2, len(head) / 50)
        or (b"\0" in head[:32] and n_controls > 0)
    )
