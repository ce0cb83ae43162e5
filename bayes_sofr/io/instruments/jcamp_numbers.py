"""Parsing the numbers of a JCAMP-DX file: in its header, and in plain or compressed data."""

import re
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.io.instruments.formats import JCAMP
from bayes_sofr.io.instruments.spectrum import damaged_file_error

_TokenRole: TypeAlias = Literal["value", "difference", "repeats"]

# Fortran writes the exponent of a double with D.
_PLAIN_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|\?")
# What would make a number only the start of something else, as in "1.234.5" or "1/1000".
_CONTINUATION = re.compile(r"[ \t]*+[-+./*^xX]*+[ \t]*+(?!1/[cC])\d")
# In compressed data D and E are digits, so an exponent needs its sign.
_TOKEN = re.compile(
    r"([@%A-Za-s?])([\d.]*)|([-+]?(?:\d?\.\d+[dD][-+]\d\d|[\d.]+(?:[eE][-+]\d\d\d?)?))"
)
_COMPRESSION_LETTER = re.compile(r"[@%A-Za-s]")
# A letter stands for a first digit and its sign: of a value, a difference or a count of repeats.
# Each alphabet has the letters for the digits 0 to 9.
_ALPHABETS: list[tuple[_TokenRole, str, str]] = [
    ("value", "", "@ABCDEFGHI"),
    ("value", "-", " abcdefghi"),
    ("difference", "", "%JKLMNOPQR"),
    ("difference", "-", " jklmnopqr"),
    ("repeats", "", " STUVWXYZs"),
]
_MEANING_BY_LETTER: dict[str, tuple[_TokenRole, str]] = {
    letter: (role, f"{sign}{digit}")
    for role, sign, letters in _ALPHABETS
    for digit, letter in enumerate(letters)
}
_MEANING_BY_LETTER["?"] = ("value", "nan")
# Digits on both sides of a comma, where neither is part of a number with a point or an exponent.
_DECIMAL_COMMA = re.compile(r"(?<![\d.])(?<![eEdD][-+])(\d++),(\d++)(?!\.)")


class PrintedNumber(NamedTuple):
    """A number, and the worth of its last printed digit: 0.01 for "2.50"."""

    value: float
    precision: float


class DataLines(NamedTuple):
    """The lines of a spectrum's data that bring new points, before any factor is applied.

    Attributes
    ----------
    x, x_precisions
        The x that starts each line, and the worth of its last printed digit.
    counts
        The number of new points in each line.
    has_check
        Whether each line starts by repeating the previous point, to which its x then belongs.
    y
        The values of all points.
    """

    x: Array
    x_precisions: Array
    counts: Array
    has_check: Array
    y: Array


def parse_header_number(text: str) -> PrintedNumber | None:
    """Return the number at the start of a header's value, or None if it starts with none.

    A unit may follow. Raise ValueError if more digits follow, whose meaning is unknown.
    """
    text = re.sub(r"[ \t]*([eEdD])[ \t]*(?=[-+]?\d)", r"\1", text.replace(",", "."))
    match = _PLAIN_NUMBER.match(text)
    if match is None:
        return None
    if _CONTINUATION.match(text, match.end()):
        raise ValueError(text)
    return PrintedNumber(_to_float(match[0]), _precision(match[0]))


def with_decimal_points(data: str) -> str | None:
    """Return the data with points for decimal commas, or None if they cannot have such commas.

    In "400,10,5" either comma may be the decimal mark, so that gives None too.
    """
    converted = _DECIMAL_COMMA.sub(r"\1.\2", data)
    if converted == data or re.search(r"\.\d++,\d++(?!\.)", converted):
        return None
    return converted


def parse_pairs(data: str) -> DataLines:
    """Return data in the form `(XY..XY)`, as if each point had a line of its own."""
    tokens = _plain_tokens(data)
    if len(tokens) % 2:
        raise damaged_file_error(JCAMP, "its data have an x without a y")
    numbers = np.array([_to_float(token) for token in tokens])
    n_points = len(tokens) // 2
    return DataLines(
        x=numbers[::2],
        x_precisions=np.array([_precision(token) for token in tokens[::2]]),
        counts=np.ones(n_points, int),
        has_check=np.zeros(n_points, bool),
        y=numbers[1::2],
    )


def parse_data_lines(data: str, most_points: int) -> DataLines:
    """Return data in the form `(X++(Y..Y))`, in which each line has an x and then several y.

    After a line that ends in a difference, the next repeats its last y as a check. Raise if that
    check fails, or if repeats would expand to more than `most_points`.
    """
    lines = [line for line in data.split("\n") if line.strip(" \t\x1a")]
    is_compressed = _is_compressed(lines)
    x_tokens = []
    counts = []
    has_check = []
    y: list[float] = []
    starts_with_check = False
    for line_number, line in enumerate(lines, 1):
        if is_compressed:
            (_, x_token), *tokens = _compressed_tokens(line)
            values, ends_in_difference = _decompress(tokens, most_points - len(y) + 1)
        else:
            x_token, *y_tokens = _plain_tokens(line)
            values = [_to_float(token) for token in y_tokens]
            ends_in_difference = False
        if starts_with_check and values:
            check = values.pop(0)
            # Some programs close with a zero in place of the check.
            is_closing_zero = line_number == len(lines) and not values and check == 0
            if abs(check - y[-1]) > 1e-6 * abs(check) + 1e-6 and not is_closing_zero:
                reason = f"line {line_number} of its data fails the format's own check"
                raise damaged_file_error(JCAMP, reason)
        if values:
            x_tokens.append(x_token)
            counts.append(len(values))
            has_check.append(starts_with_check)
            y += values
        starts_with_check = ends_in_difference
    return DataLines(
        x=np.array([_to_float(token) for token in x_tokens]),
        x_precisions=np.array([_precision(token) for token in x_tokens]),
        counts=np.array(counts, int),
        has_check=np.array(has_check, bool),
        y=np.array(y),
    )


def _is_compressed(lines: list[str]) -> bool:
    """Return whether the lines have letters for digits, and not only for exponents."""
    if any(_COMPRESSION_LETTER.search(_PLAIN_NUMBER.sub("", line)) for line in lines):
        return True
    # "900D12" could be one plain number, but a line needs an x and a y.
    return all(_PLAIN_NUMBER.fullmatch(line.strip()) for line in lines)


def _plain_tokens(text: str) -> list[str]:
    """Return the numbers in uncompressed data as text. Raise ValueError at anything else."""
    if _PLAIN_NUMBER.sub("", text).strip(" \t\n,;()\x1a"):
        raise ValueError(text)
    return _PLAIN_NUMBER.findall(text)


def _compressed_tokens(line: str) -> list[tuple[_TokenRole, str]]:
    """Return the role of each number in a compressed line, and the number as plain text."""
    tokens: list[tuple[_TokenRole, str]] = []
    for letter, digits, plain in _TOKEN.findall(line):
        if letter:
            role, leading = _MEANING_BY_LETTER[letter]
        else:
            role, leading = "value", plain
        tokens.append((role, leading + digits))
    if not tokens or tokens[0][0] != "value":
        raise ValueError(line)
    return tokens


def _decompress(tokens: list[tuple[_TokenRole, str]], most_values: int) -> tuple[list[float], bool]:
    """Return the values for which a line's tokens stand, and whether it ends in a difference.

    Raise if repeats would expand it to more than `most_values` numbers.
    """
    values: list[float] = []
    difference = None
    for role, token in tokens:
        number = _to_float(token)
        if role == "value":
            values.append(number)
            difference = None
        elif not values or (role == "repeats" and len(values) + number - 1 > most_values):
            raise damaged_file_error(JCAMP, "its compressed data do not fit its header")
        elif role == "difference":
            values.append(values[-1] + number)
            difference = number
        else:
            values += [values[-1] + j * (difference or 0) for j in range(1, int(number))]
    return values, difference is not None


def _to_float(token: str) -> float:
    """Return the value of a plain number, or NaN for "?"."""
    return float(token.lower().replace("d", "e").replace("?", "nan"))


def _precision(token: str) -> float:
    """Return the worth of a plain number's last digit: 0.01 for "2.50", and 10 for "1.23E3"."""
    mantissa, _, exponent = token.lower().replace("d", "e").partition("e")
    _, _, decimals = mantissa.partition(".")
    return 10.0 ** (int(exponent or 0) - len(decimals))
