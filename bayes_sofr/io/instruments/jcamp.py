"""JCAMP-DX (McDonald and Wilks 1988), with its compressed forms, linked blocks and n-tuples.

The jcamp package loses points from the most compressed form, so this reads the format itself.
"""

import re

import numpy as np

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import unconverted, warn
from bayes_sofr.errors import InputError, InputWarning
from bayes_sofr.io.decoding import unix_line_ends
from bayes_sofr.io.instruments.formats import JCAMP
from bayes_sofr.io.instruments.spectrum import MOST_POINTS, Spectra, damaged

_PLAIN = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\?")
# In compressed data E is a digit, so an exponent needs its sign.
_TOKEN = re.compile(r"([@%A-Za-s?])([\d.]*)|([-+]?[\d.]+(?:[eE][-+]\d\d)?)")
_IS_COMPRESSED = re.compile(r"[@%A-DF-Za-df-s]")
# A letter stands for a first digit and its sign: of a value, a difference or a count of repeats.
_VALUE, _DIFFERENCE, _REPEATS = range(3)
_LETTERS = {
    letter: (role, f"{sign}{digit}")
    for role, sign, letters in (
        (_VALUE, "", "@ABCDEFGHI"),
        (_VALUE, "-", " abcdefghi"),
        (_DIFFERENCE, "", "%JKLMNOPQR"),
        (_DIFFERENCE, "-", " jklmnopqr"),
        (_REPEATS, "", " STUVWXYZs"),
    )
    for digit, letter in enumerate(letters)
} | {"?": (_VALUE, "nan")}
_AXES = {
    "1/CM": "wavenumber (1/cm)",
    "CM-1": "wavenumber (1/cm)",
    "NANOMETERS": "wavelength (nm)",
    "NM": "wavelength (nm)",
    "MICROMETERS": "wavelength (µm)",
    "HZ": "frequency (Hz)",
    "SECONDS": "time (s)",
}


def read_jcamp(raw: bytes) -> list[Spectra]:
    text = unix_line_ends(raw.removeprefix(b"\xef\xbb\xbf")).decode("latin-1")
    records = re.split(r"(?m)^[ \t]*##", re.sub(r"\$\$.*", "", text))[1:]
    header: dict[str, str] = {}
    found, is_closed = [], False
    for record in records:
        label, _, value = record.partition("=")
        label = re.sub(r"[-\s/_]", "", label).upper()
        if label == "TITLE":
            header = {}
        header[label], is_closed = value.strip(), label == "END"
        form, _, data = value.upper().partition("\n")
        data = value[len(value) - len(data) :]
        try:
            if label in ("XYDATA", "XYPOINTS"):
                found.append(_spectrum(header, form, data))
            elif label == "DATATABLE" and (page := _page_header(header, form)):
                found.append(_spectrum(page, form, data))
        except InputError:
            raise
        except (ValueError, OverflowError) as error:
            raise damaged(JCAMP, "its data or their header have a broken number") from error
        points = sum(x.values.size for x in found) if label.startswith(("XY", "DATATAB")) else 0
        limits.check_memory("its spectra", 16 * points, "Split the file.")
    if not is_closed and not (found and text.endswith("\n")):
        raise damaged(JCAMP, "it has no ##END")
    if not found:
        raise InputError(
            "this JCAMP-DX file has no spectrum, but at most a table of peaks. Export the whole "
            "spectrum (XYDATA)."
        )
    return found


def _page_header(header: dict[str, str], form: str) -> dict[str, str] | None:
    """A page of n-tuples, described as a plain block is. None for peaks and imaginary parts."""
    symbols = re.match(r"\s*\((\w+)\+\+\((\w+)\.\.|\s*\((X)(Y)\.\.", form)
    if not symbols or "PEAK" in form or symbols[2] == "I":
        return None

    def entry(label: str, symbol: str) -> str:
        names, values = (header.get(key, "").upper().split(",") for key in ("SYMBOL", label))
        return dict(zip(map(str.strip, names), map(str.strip, values), strict=False)).get(
            symbol, ""
        )

    page: dict[str, str] = {}
    for axis, symbol in zip("XY", filter(None, symbols.groups()), strict=True):
        page |= {f"{label}{axis}": entry(label, symbol) for label in ("FIRST", "LAST")}
        page |= {f"{axis}{label}": entry(label, symbol) for label in ("FACTOR", "UNITS")}
        page.setdefault("NPOINTS", header.get("NPOINTS") or entry("VARDIM", symbol))
    return page | {"FIRSTY": ""}  # which is that of the first page alone


def _number(header: dict[str, str], label: str, default: float | None = None) -> float:
    if match := _PLAIN.match(header.get(label, "").replace(",", ".")):
        return float(match[0].replace("?", "nan"))
    if default is None:
        raise damaged(JCAMP, f"it has no ##{label}")
    return default


@np.errstate(all="ignore")  # what overflows is refused with the grid, or by the model
def _spectrum(header: dict[str, str], form: str, data: str) -> Spectra:
    count = _number(header, "NPOINTS", np.nan)
    if count > MOST_POINTS:
        raise damaged(JCAMP, f"it claims {count:g} points")
    x_factor, y_factor = (_number(header, f"{axis}FACTOR", 1.0) for axis in "XY")
    if "++" in form:
        starts, y = _lines(data, MOST_POINTS if np.isnan(count) else int(count) + 1)
        grid = starts * x_factor
        if len(starts) != len(y):  # with one point a line, the grid may be uneven
            grid = np.linspace(_number(header, "FIRSTX"), _number(header, "LASTX"), len(y))
    else:
        numbers = np.array(_plain_numbers(data))
        grid, y = numbers[::2] * x_factor, numbers[1::2]
    if len(y) < 2 or len(grid) != len(y) or abs(len(y) - count) > 0:
        claim = "" if np.isnan(count) else f", and its header says {count:g}"
        raise damaged(JCAMP, f"it holds {len(y)} points{claim}")
    y, first = y * y_factor, _number(header, "FIRSTY", np.nan)
    slack = 0.01 * np.abs(np.nan_to_num(y)).max() + abs(y_factor) * (y_factor != 1)
    if abs(y[0] - first) > slack:
        warn(
            unconverted(
                f"Its first value is {y[0]:g}, and its header says {first:g}. Check it against a plot "
                "in the program that made it.",
                InputWarning,
            )
        )
    unit = " ".join(header.get("XUNITS", "").split())[:40]
    axis = _AXES.get(unit.upper(), unit and f"grid ({unit.lower()})")
    return Spectra(grid, y[None], axis, header.get("YUNITS", "").lower()[:40])


def _plain_numbers(text: str) -> list[float]:
    if _PLAIN.sub("", text).strip(" \t\n,;()\x1a"):
        raise ValueError(text)
    return [np.nan if x == "?" else float(x) for x in _PLAIN.findall(text)]


def _lines(data: str, most: int) -> tuple[Array, Array]:
    """Each line's first x, and all the y."""
    is_compressed = bool(_IS_COMPRESSED.search(data))
    y: list[float] = []
    starts, repeats_last = [], False
    lines = list(filter(str.strip, data.split("\n")))
    for number, line in enumerate(lines, 1):
        (start, *values), ends_in_difference = (
            _expanded(line, most - len(y) + 2) if is_compressed else (_plain_numbers(line), False)
        )
        if repeats_last and values:
            check = values.pop(0)
            # Some programs close with a zero in place of the check.
            is_idle = number == len(lines) and not values and check == 0
            if abs(check - y[-1]) > 1e-6 * abs(check) + 1e-6 and not is_idle:
                raise damaged(JCAMP, f"line {number} of its data fails the format's own check")
        starts.append(start)
        y += values
        repeats_last = ends_in_difference
    return np.array(starts), np.array(y)


def _expanded(line: str, most: int) -> tuple[list[float], bool]:
    """A compressed line's numbers, and whether it ends in a difference."""
    values: list[float] = []
    step = None
    for letter, digits, plain in _TOKEN.findall(line):
        role, first = _LETTERS[letter] if letter else (_VALUE, plain)
        number = float(first + digits)
        if role == _VALUE:
            values.append(number)
            step = None
        elif len(values) < 2 or (role == _REPEATS and len(values) + number - 1 > most):
            raise damaged(JCAMP, "its compressed data do not fit its header")
        elif role == _DIFFERENCE:
            values.append(values[-1] + number)
            step = number
        else:
            values += [values[-1] + j * (step or 0) for j in range(1, int(number))]
    return values, step is not None
