"""Reading JCAMP-DX (McDonald and Wilks 1988), with its compressed forms, blocks and n-tuples.

The jcamp package loses points from the most compressed form, so this reads the format itself.

A file is a series of records `##LABEL=value`. Here a `header` holds a block's values by label,
and a `form` is the first line of a record of data, such as `(X++(Y..Y))`, which gives its layout.
"""

import re

import numpy as np

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, recorded_warnings, warn
from bayes_sofr.errors import InputError, InputWarning
from bayes_sofr.io.decoding import unix_line_ends
from bayes_sofr.io.instruments.formats import JCAMP, without_unicode_marks
from bayes_sofr.io.instruments.jcamp_blocks import JcampBlock, choose_blocks
from bayes_sofr.io.instruments.jcamp_grid import DeclaredRange, listed_grid, place_lines
from bayes_sofr.io.instruments.jcamp_numbers import (
    PrintedNumber,
    parse_data_lines,
    parse_header_number,
    parse_pairs,
    with_decimal_points,
)
from bayes_sofr.io.instruments.spectrum import (
    MAX_POINTS,
    Spectra,
    damaged_file_error,
    is_strictly_monotone,
)

_SCALING_LABELS = ("FIRSTX", "LASTX", "DELTAX", "FIRSTY", "XFACTOR", "YFACTOR")
_GRID_LABELS = {
    "1/CM": "wavenumber (1/cm)",
    "CM-1": "wavenumber (1/cm)",
    "NANOMETERS": "wavelength (nm)",
    "NM": "wavelength (nm)",
    "MICROMETERS": "wavelength (µm)",
    "HZ": "frequency (Hz)",
    "SECONDS": "time (s)",
}


def read_jcamp(raw: bytes, block_title: str | None) -> list[Spectra]:
    """Return a spectrum for each block or page of a JCAMP-DX file, or raise if it has none.

    Of several, those with `block_title` are returned, and without it those of samples.
    """
    text = _decode(unix_line_ends(without_unicode_marks(raw)))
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
        block = _block_in_record(header, label, value)
        if block is not None:
            found.append(block)
            n_points += block.spectra.values.size
            limits.check_memory("its spectra", 16 * n_points, "Split the file.")
    if label != "END" and not (found and text.endswith("\n")):
        raise damaged_file_error(JCAMP, "it has no ##END")
    if not found:
        raise InputError(
            "this JCAMP-DX file has no spectrum, but at most a table of peaks. Export the whole "
            "spectrum (XYDATA)."
        )
    return choose_blocks(found, block_title)


def _decode(raw: bytes) -> str:
    """Return the file's text. The standard asks for ASCII, so only titles can come out wrong."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _block_in_record(header: dict[str, str], label: str, value: str) -> JcampBlock | None:
    """Return the spectrum in the record `##label=value`, or None if it holds something else."""
    form, _, data = value.partition("\n")
    form = form.upper()
    if label == "DATATABLE" and (page_header := _page_header(header, form)):
        header = page_header
    elif label not in ("XYDATA", "XYPOINTS"):
        return None
    title = " ".join(header.get("TITLE", "").split())[:200]
    return JcampBlock(title, _parse_with_either_comma(header, form, data))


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
    names = [header.get("TITLE"), _ntuple_entry(header, "VARNAME", y_symbol), header.get("PAGE")]
    page["TITLE"] = " ".join(filter(None, names))
    return page


def _ntuple_entry(header: dict[str, str], label: str, symbol: str) -> str:
    """Return the entry for one variable, such as X, in a record that lists all; or else ""."""
    symbols = [name.strip() for name in header.get("SYMBOL", "").upper().split(",")]
    record = header.get(label, "").upper().rstrip(", \t\n")
    entries = record.split(",")
    if len(entries) > len(symbols) and label in ("FIRST", "LAST", "FACTOR"):
        entries = re.split(r"(?<!\d),|,(?!\d)|;", record)  # the others are decimal commas
        if len(entries) != len(symbols):
            raise _unclear_commas_error(f"its ##{label}")
    return dict(zip(symbols, entries, strict=False)).get(symbol, "").strip()


def _unclear_commas_error(place: str) -> InputError:
    """Return the error for commas, in "its data" or another place, that fit in neither role."""
    return InputError(
        f"in this JCAMP-DX file, {place} cannot be read with commas as separators, nor as decimal "
        "marks. Copy it again, or export it with decimal points."
    )


def _printed_number(header: dict[str, str], label: str) -> PrintedNumber | None:
    """Return the number under a label, or None if there is none. Raise if it is broken."""
    try:
        return parse_header_number(header.get(label, ""))
    except (ValueError, OverflowError) as error:
        reason = f"its ##{label} is {header[label][:40]!r}, which is not one number"
        raise damaged_file_error(JCAMP, reason) from error


def _header_number(header: dict[str, str], label: str, default: float) -> float:
    """Return the value under a label, or `default` if there is none."""
    number = _printed_number(header, label)
    return default if number is None else number.value


def _declared_range(header: dict[str, str]) -> DeclaredRange | None:
    """Return the header's first and last x, or None if it lacks either."""
    first = _printed_number(header, "FIRSTX")
    last = _printed_number(header, "LASTX")
    if first is None or last is None or np.isnan([first.value, last.value]).any():
        return None
    return DeclaredRange(first, last)


def _parse_with_either_comma(header: dict[str, str], form: str, data: str) -> Spectra:
    """Return the spectrum in `data`, whose commas may separate numbers or be decimal marks.

    The standard allows only the first, but programs follow their computer's language. The
    reading that agrees best with the header is taken. If both agree, commas in the data are
    what they are in the header.
    """
    converted = with_decimal_points(data)
    has_comma_in_header = any("," in header.get(label, "") for label in _SCALING_LABELS)
    if converted is None and not (has_comma_in_header and re.search(r"\d,\d", data)):
        return _parse_spectrum(header, form, data)
    readings = [converted, data] if has_comma_in_header else [data, converted]
    possible = []
    errors = []
    for reading in filter(None, readings):
        try:
            with recorded_warnings() as notes:
                spectrum = _parse_spectrum(header, form, reading)
        except InputError as error:
            errors.append(error)
            continue
        if is_strictly_monotone(spectrum.grid):
            possible.append((spectrum, notes))
    if not possible:
        if errors and not has_comma_in_header:
            raise InputError(f"{errors[0]} If its commas are decimal marks, export it with points.")
        raise _unclear_commas_error("the data")
    spectrum, notes = min(possible, key=lambda reading: len(reading[1]))
    warn(*notes)
    return spectrum


@np.errstate(all="ignore")  # what overflows is refused with the grid, or by the model
def _parse_spectrum(header: dict[str, str], form: str, data: str) -> Spectra:
    """Return the spectrum in lines of `data`, scaled by and checked against the block's header."""
    n_declared = _header_number(header, "NPOINTS", np.nan)
    if n_declared > MAX_POINTS or n_declared < 0:
        raise damaged_file_error(JCAMP, f"it claims {n_declared:g} points")
    most_points = MAX_POINTS if np.isnan(n_declared) else int(n_declared) + 1
    try:
        lines = parse_data_lines(data, most_points) if "++" in form else parse_pairs(data)
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise damaged_file_error(JCAMP, "its data have a broken number") from error
    y = lines.y
    if len(y) < 2 or abs(len(y) - n_declared) > 0:
        claim = "" if np.isnan(n_declared) else f", and its header says {n_declared:g}"
        raise damaged_file_error(JCAMP, f"it holds {len(y)} points{claim}")

    x_factor = _header_number(header, "XFACTOR", 1.0)
    y_factor = _header_number(header, "YFACTOR", 1.0)
    _warn_if_first_value_differs(y * y_factor, _header_number(header, "FIRSTY", np.nan), y_factor)
    declared = _declared_range(header)
    if len(lines.x) == len(y):  # with one point a line, the grid may be uneven
        grid = listed_grid(lines, x_factor, declared)
    elif declared is None:
        raise damaged_file_error(JCAMP, "it has no ##FIRSTX or no ##LASTX")
    else:
        grid, y = place_lines(lines, x_factor, declared)
    quantity = header.get("YUNITS", "").lower()[:40]
    return Spectra(grid, y[None] * y_factor, _grid_label(header), quantity)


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
