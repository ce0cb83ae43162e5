"""Reading JCAMP-DX (McDonald and Wilks 1988), with its compressed forms, blocks and n-tuples.

The jcamp package loses points from the most compressed form, so this reads the format itself.

A file is a series of records `##LABEL=value`. Here a `header` holds a block's values by label,
and a `form` is the first line of a record of data, such as `(X++(Y..Y))`, which gives its layout.
"""

import re
from typing import Literal, TypeAlias

import numpy as np

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.errors import InputError, InputWarning
from bayes_sofr.io.decoding import unix_line_ends
from bayes_sofr.io.instruments.formats import JCAMP
from bayes_sofr.io.instruments.spectrum import MAX_POINTS, Spectra, damaged_file_error

_TokenRole: TypeAlias = Literal["value", "difference", "repeats"]

_PLAIN_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\?")
# In compressed data E is a digit, so an exponent needs its sign.
_TOKEN = re.compile(r"([@%A-Za-s?])([\d.]*)|([-+]?[\d.]+(?:[eE][-+]\d\d)?)")
_COMPRESSION_LETTER = re.compile(r"[@%A-DF-Za-df-s]")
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
_GRID_LABELS = {
    "1/CM": "wavenumber (1/cm)",
    "CM-1": "wavenumber (1/cm)",
    "NANOMETERS": "wavelength (nm)",
    "NM": "wavelength (nm)",
    "MICROMETERS": "wavelength (µm)",
    "HZ": "frequency (Hz)",
    "SECONDS": "time (s)",
}


def read_jcamp(raw: bytes) -> list[Spectra]:
    """Return a spectrum for each block or page of a JCAMP-DX file, or raise if it has none."""
    text = unix_line_ends(raw.removeprefix(b"\xef\xbb\xbf")).decode("latin-1")
    without_comments = re.sub(r"\$\$.*", "", text)
    records = re.split(r"(?m)^[ \t]*##", without_comments)[1:]
    header: dict[str, str] = {}
    found = []
    n_points = 0
    label = ""
    for record in records:
        label, _, value = record.partition("=")
        label = re.sub(r"[-\s/_]", "", label).upper()
        if label == "TITLE":  # a new block starts
            header = {}
        header[label] = value.strip()
        spectrum = _spectrum_in_record(header, label, value)
        if spectrum is not None:
            found.append(spectrum)
            n_points += spectrum.values.size
            limits.check_memory("its spectra", 16 * n_points, "Split the file.")
    if label != "END" and not (found and text.endswith("\n")):
        raise damaged_file_error(JCAMP, "it has no ##END")
    if not found:
        raise InputError(
            "this JCAMP-DX file has no spectrum, but at most a table of peaks. Export the whole "
            "spectrum (XYDATA)."
        )
    return found


def _spectrum_in_record(header: dict[str, str], label: str, value: str) -> Spectra | None:
    """Return the spectrum in the record `##label=value`, or None if it holds something else."""
    form, _, upper_data = value.upper().partition("\n")
    data = value[len(value) - len(upper_data) :]  # in compressed data, case is the sign
    try:
        if label in ("XYDATA", "XYPOINTS"):
            return _parse_spectrum(header, form, data)
        if label == "DATATABLE" and (page_header := _page_header(header, form)):
            return _parse_spectrum(page_header, form, data)
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise damaged_file_error(JCAMP, "its data or their header have a broken number") from error
    return None


def _page_header(header: dict[str, str], form: str) -> dict[str, str] | None:
    """Return a plain block's header for a page of n-tuples; None for peaks or imaginary parts."""
    symbols = re.match(r"\s*\((\w+)\+\+\((\w+)\.\.|\s*\((X)(Y)\.\.", form)
    if not symbols or "PEAK" in form or symbols[2] == "I":
        return None
    x_symbol, y_symbol = filter(None, symbols.groups())
    page = {"NPOINTS": header.get("NPOINTS") or _ntuple_entry(header, "VARDIM", x_symbol)}
    for axis, symbol in (("X", x_symbol), ("Y", y_symbol)):
        page[f"FIRST{axis}"] = _ntuple_entry(header, "FIRST", symbol)
        page[f"LAST{axis}"] = _ntuple_entry(header, "LAST", symbol)
        page[f"{axis}FACTOR"] = _ntuple_entry(header, "FACTOR", symbol)
        page[f"{axis}UNITS"] = _ntuple_entry(header, "UNITS", symbol)
    page["FIRSTY"] = ""  # the header gives that of the first page alone
    return page


def _ntuple_entry(header: dict[str, str], label: str, symbol: str) -> str:
    """Return the entry for one variable, such as X, in a record that lists all; or else ""."""
    symbols = [name.strip() for name in header.get("SYMBOL", "").upper().split(",")]
    entries = [entry.strip() for entry in header.get(label, "").upper().split(",")]
    return dict(zip(symbols, entries, strict=False)).get(symbol, "")


def _header_number(header: dict[str, str], label: str, default: float | None = None) -> float:
    """Return the number under a label. If there is none, return `default`, or raise without one."""
    if match := _PLAIN_NUMBER.match(header.get(label, "").replace(",", ".")):
        return float(match[0].replace("?", "nan"))
    if default is None:
        raise damaged_file_error(JCAMP, f"it has no ##{label}")
    return default


@np.errstate(all="ignore")  # what overflows is refused with the grid, or by the model
def _parse_spectrum(header: dict[str, str], form: str, data: str) -> Spectra:
    """Return the spectrum in lines of `data`, scaled by and checked against the block's header."""
    n_declared = _header_number(header, "NPOINTS", np.nan)
    if n_declared > MAX_POINTS:
        raise damaged_file_error(JCAMP, f"it claims {n_declared:g} points")
    x_factor = _header_number(header, "XFACTOR", 1.0)
    y_factor = _header_number(header, "YFACTOR", 1.0)
    if "++" in form:
        most_points = MAX_POINTS if np.isnan(n_declared) else int(n_declared) + 1
        line_starts, y = _parse_data_lines(data, most_points)
        if len(line_starts) == len(y):  # with one point a line, the grid may be uneven
            grid = line_starts * x_factor
        else:
            first_x = _header_number(header, "FIRSTX")
            grid = np.linspace(first_x, _header_number(header, "LASTX"), len(y))
    else:
        pairs = np.array(_parse_plain_numbers(data))
        grid = pairs[::2] * x_factor
        y = pairs[1::2]
    if len(y) < 2 or len(grid) != len(y) or abs(len(y) - n_declared) > 0:
        claim = "" if np.isnan(n_declared) else f", and its header says {n_declared:g}"
        raise damaged_file_error(JCAMP, f"it holds {len(y)} points{claim}")
    y = y * y_factor
    _warn_if_first_value_differs(y, _header_number(header, "FIRSTY", np.nan), y_factor)
    return Spectra(grid, y[None], _grid_label(header), header.get("YUNITS", "").lower()[:40])


def _warn_if_first_value_differs(y: Array, declared: float, y_factor: float) -> None:
    """Warn if y[0] differs from the header's value by more than rounding and 1% of the peak."""
    rounding = abs(y_factor) if y_factor != 1 else 0.0
    tolerance = 0.01 * np.abs(np.nan_to_num(y)).max() + rounding
    if abs(y[0] - declared) > tolerance:
        warn(
            Note(
                "jcamp-header-mismatch",
                "Its first value is {found}, and its header says {declared}.",
                # As text, so that a file's spectra whose warnings read alike warn only once.
                {"found": f"{y[0]:g}", "declared": f"{declared:g}"},
                "Check it against a plot in the program that made it.",
                InputWarning,
            )
        )


def _grid_label(header: dict[str, str]) -> str:
    """Return a label such as "wavelength (nm)" from the header's XUNITS, or "" if it has none."""
    unit = " ".join(header.get("XUNITS", "").split())[:40]
    if not unit:
        return ""
    return _GRID_LABELS.get(unit.upper(), f"grid ({unit.lower()})")


def _parse_plain_numbers(text: str) -> list[float]:
    """Return the numbers in uncompressed data, with NaN for "?". Raise ValueError at other text."""
    if _PLAIN_NUMBER.sub("", text).strip(" \t\n,;()\x1a"):
        raise ValueError(text)
    return [np.nan if token == "?" else float(token) for token in _PLAIN_NUMBER.findall(text)]


def _parse_data_lines(data: str, most_points: int) -> tuple[Array, Array]:
    """Return the x that starts each line, and all the y, from data in the form `(X++(Y..Y))`.

    After a line that ends in a difference, the next repeats its last y as a check. Raise if that
    check fails, or if repeats would expand to more than `most_points`.
    """
    is_compressed = bool(_COMPRESSION_LETTER.search(data))
    line_starts = []
    y: list[float] = []
    starts_with_check = False
    lines = list(filter(str.strip, data.split("\n")))
    for line_number, line in enumerate(lines, 1):
        if is_compressed:
            numbers, ends_in_difference = _decompress_line(line, most_points - len(y) + 2)
        else:
            numbers = _parse_plain_numbers(line)
            ends_in_difference = False
        start, *values = numbers
        if starts_with_check and values:
            check = values.pop(0)
            # Some programs close with a zero in place of the check.
            is_closing_zero = line_number == len(lines) and not values and check == 0
            if abs(check - y[-1]) > 1e-6 * abs(check) + 1e-6 and not is_closing_zero:
                reason = f"line {line_number} of its data fails the format's own check"
                raise damaged_file_error(JCAMP, reason)
        line_starts.append(start)
        y += values
        starts_with_check = ends_in_difference
    return np.array(line_starts), np.array(y)


def _decompress_line(line: str, most_values: int) -> tuple[list[float], bool]:
    """Return a compressed line's numbers, and whether it ends in a difference.

    Raise if repeats would expand it to more than `most_values` numbers.
    """
    values: list[float] = []
    difference = None
    for letter, digits, plain in _TOKEN.findall(line):
        role, leading = _MEANING_BY_LETTER[letter] if letter else ("value", plain)
        number = float(leading + digits)
        if role == "value":
            values.append(number)
            difference = None
        elif len(values) < 2 or (role == "repeats" and len(values) + number - 1 > most_values):
            raise damaged_file_error(JCAMP, "its compressed data do not fit its header")
        elif role == "difference":
            values.append(values[-1] + number)
            difference = number
        else:
            values += [values[-1] + j * (difference or 0) for j in range(1, int(number))]
    return values, difference is not None
