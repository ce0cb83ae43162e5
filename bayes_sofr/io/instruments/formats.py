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
    rb"PAR1(?![ -~\t\r\n])": PARQUET,  # a text table may start with a column PAR1
    rb"\n\n\xfe\xfe": OPUS,
    rb"(?s)MATLAB \d\.\d MAT-file|.{124}(\x00\x01IM|\x01\x00MI)": MATLAB,
    rb"RD[XAB][23]\r?\n[XAB]\r?\n|[XB]\n(\0\0\0[\2\3]|[\2\3]\0\0\0)": R_DATA,
    rb"A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n": R_DATA,
}
# The standard starts with the title. After anything else, a record of data must show the format.
_JCAMP_SIGNATURE = re.compile(
    rb"\s*(\$\$[^\r\n]*+\s++)*## ?(TITLE|JCAMP.?DX)\s*=.*[\r\n][ \t]*##"
    rb"|.*[\r\n][ \t]*## ?(XY.?DATA|XY.?POINTS|DATA.?TABLE) *= *\(",
    re.IGNORECASE | re.DOTALL,
)
_ARCHIVE_BY_SIGNATURE = {
    rb"\x28\xb5\x2f\xfd": "Zstandard",
    rb"\x04\x22\x4d\x18": "LZ4",
    rb"\x1f\x9d": "Unix compress",
    rb"\x5d\0\0..(\xff{8}|.{4}\0{4})": "LZMA",
    rb"7z\xbc\xaf\x27\x1c": "7-Zip",
    rb"Rar!\x1a\x07": "RAR",
    rb".{257}ustar(\0| {2}\0)": "tar",
}
_UNSUPPORTED_BY_SIGNATURE = {
    rb"%PDF": "a PDF document",
    rb"\x89PNG": "a PNG image",
    rb"\xff\xd8\xff": "a JPEG image",
    rb"\x89HDF": "an HDF5 or netCDF file, as a saved fit is",
    rb"CDF[\1\2\5]": "a netCDF file",
    rb"SQLite format": "an SQLite database",
    # Text may start with these words too, but has no zero bytes.
    rb"Spectral (Data|Exte) File.*\0": "a Thermo OMNIC file",
    rb"PEPE.*\0": "a PerkinElmer file",
    rb"WDF1.*\0": "a Renishaw WiRE file",
    rb"\x93NUMPY": "a NumPy file",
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
    for signature, archive in _ARCHIVE_BY_SIGNATURE.items():
        if re.match(signature, head, re.DOTALL):
            raise InputError(f"this is a {archive} archive. Unpack it, and read what it holds.")
    if _JCAMP_SIGNATURE.match(without_unicode_marks(head)):
        return JCAMP
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            "this is an old or locked Excel file, or an instrument's file in the same container. "
            "Save it as .xlsx or CSV."
        )
    for signature, description in _UNSUPPORTED_BY_SIGNATURE.items():
        if re.match(signature, head, re.DOTALL):
            raise _unsupported_format_error(description)
    if detect_unicode_encoding(head) or not _is_binary(head):
        return TEXT
    if head[1:2] in (b"K", b"L", b"M") and b"\0" in head[:32]:  # SPC's byte for its version
        return SPC
    if re.search(r"\.mat(\.gz|\.bz2|\.xz)?$", name.lower()) and b"\0" in head[:4]:
        return MATLAB
    raise _unsupported_format_error("a binary file of an unknown format, or damaged")


def without_unicode_marks(raw: bytes) -> bytes:
    """Return text with one byte for each ASCII character, and without a byte-order mark."""
    encoding = detect_unicode_encoding(raw)
    if encoding is None:
        return raw
    return raw.decode(encoding, "replace").lstrip("\ufeff").encode()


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
