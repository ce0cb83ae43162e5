"""Recognising numbers and missing values in the many ways that files write them."""

import re
import unicodedata

# Marks of a missing value among numbers, where they can mean nothing else. In lower case.
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "+nan", "null"}
    | {"none", "missing", "\\n", "1.#qnan", "-1.#ind", ".", "?", "-", "--", "---"}
    | {"\u2013", "\u2014"}
)
# A value beyond a limit of detection, such as "<0.5", "> 100 ppm", "<LOD" or "BDL".
BEYOND_LIMIT = re.compile(
    r"[<>≤≥]=?\s*([-+.,]?\d|[a-z]{2,4}$)|(bdl|bl?l?oq|lo[dq])$", re.IGNORECASE
)
# Marks of a missing value among text, where "None", "Na" or "-" may well be a category.
MISSING_TEXT = frozenset(
    {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "\\N"}
)

# 1.234 and 1,234 are either about one or about a thousand.
AMBIGUOUS_NUMBER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"

# Typographic minus signs, spaces and apostrophes, and full-width digits and signs.
_TO_ASCII = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
    | {chr(0xFEE0 + ord(mark)): mark for mark in "0123456789+-.,"}
)
# The byte order mark, the zero-width space and the marks of text direction.
_INVISIBLE = dict.fromkeys([0xFEFF, 0x200B, 0x200E, 0x200F])
# By decimal mark. A pattern's only group is the thousands separator, if the number has one.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}([ '{other}])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][-+]?\d+)?|[-+]?(?i:inf|infinity)",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}


def clean_text(text: str) -> str:
    """Strip surrounding spaces and invisible marks, and compose accents, which macOS splits."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return text.strip()


def ascii_number(text: str) -> str:
    """Return a number's text stripped, with ASCII for any typographic signs, spaces and digits."""
    return text.strip() if text.isascii() else clean_text(text).translate(_TO_ASCII)


def is_number(cell: str) -> bool:
    """Return whether a cell's text is a number, with a decimal point or a decimal comma."""
    text = ascii_number(cell)
    return bool(_NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text))


def parse_number(text: str, mark: str) -> float | None:
    """Parse a number with this decimal mark and any thousands separator, or return None."""
    match = _NUMBER[mark].fullmatch(text)
    if match is None:
        return None
    thousands_separator = match[1]
    if thousands_separator:
        text = text.replace(thousands_separator, "")
    return float(text.replace(mark, "."))


def number_text(value: float) -> str:
    """Return the shortest text that reads back as this number, such as "900" or "0.25"."""
    # Adding zero turns -0.0 into 0.0.
    return repr(float(value) + 0.0).removesuffix(".0")


def rough_number(cell: str) -> float | None:
    """Parse a cell as a number, taking any comma for a decimal mark, or return None.

    This misreads 1,234 for a thousand, but is enough to judge a file's layout.
    """
    return parse_number(ascii_number(cell).replace(",", "."), ".")
