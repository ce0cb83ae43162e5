"""How numbers and missing values are written."""

import re
import unicodedata

# In lower case. Among numbers, none of these can mean anything else.
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "+nan", "null"}
    | {"none", "missing", "\\n", "1.#qnan", "-1.#ind", ".", "?", "-", "--", "---"}
    | {"\u2013", "\u2014"}
)
# Among text, "None", "Na" or "-" may well be a category. These hardly can.
MISSING_TEXT = frozenset({"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "\\N"})

# 1.234 and 1,234 are either about one or about a thousand.
AMBIGUOUS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"

_ASCII = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
    | {chr(0xFEE0 + ord(mark)): mark for mark in "0123456789+-.,"}
)
_INVISIBLE = dict.fromkeys([0xFEFF, 0x200B, 0x200E, 0x200F])
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}([ '{other}])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][-+]?\d+)?|[-+]?(?i:inf|infinity)",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}


def clean(text: str) -> str:
    """Without spaces around it, and with accents composed, which macOS stores apart."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return text.strip()


def ascii_number(text: str) -> str:
    return text.strip() if text.isascii() else clean(text).translate(_ASCII)


def is_number(cell: str) -> bool:
    text = ascii_number(cell)
    return bool(_NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text))


def parse_number(text: str, mark: str) -> float | None:
    """The number that `text` spells with this decimal mark, in groups of three or not."""
    match = _NUMBER[mark].fullmatch(text)
    if match is None:
        return None
    return float((text.replace(match[1], "") if match[1] else text).replace(mark, "."))


def spell(value: float) -> str:
    return repr(float(value) + 0.0).removesuffix(".0")


def rough_number(cell: str) -> float | None:
    """With a comma for a decimal mark, which is enough to judge a file's layout."""
    return parse_number(ascii_number(cell).replace(",", "."), ".")
