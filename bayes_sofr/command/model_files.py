"""Model files: TOML, as editors on any system save it."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from bayes_sofr.errors import InputError, unknown
from bayes_sofr.io.decoding import read_bytes, to_utf8, unicode_form, unix_line_ends

_TEXT = (str,), "text in quotes"
_TEXTS = (str, list), "text in quotes, or a list of such"
_COUNT = (int,), "a whole number"
_NUMBER = (int, float), "a number"
_SWITCH = (bool,), "true or false"
_TABLE = (dict,), "a table"

MODEL_KEYS = {
    "formulas": _TEXTS,
    "family": _TEXT,
    "links": _TABLE,
    "priors": _TABLE,
    "weights": _TEXT,
    "missing": _TEXT,
}
FIT_KEYS = {"draws": _COUNT, "tune": _COUNT, "chains": _COUNT, "algorithm": _TEXT}
BOOST_KEYS = {
    "mstop": ((int, dict), "a whole number, or a table of them by parameter"),
    "step": _NUMBER,
    "df": _NUMBER,
    "cyclic": _SWITCH,
    "max_iterations": _COUNT,
}
READING_KEYS = {
    "encoding": _TEXT,
    "sep": _TEXT,
    "decimal": _TEXT,
    "skiprows": _COUNT,
    "na_values": ((str, int, float, list), "text, a number, or a list of such"),
    "text_columns": _TEXTS,
    "curves": _TABLE,
    "transpose": _SWITCH,
    "sheet": _TEXT,
    "value_column": _TEXT,
    "reference": _TEXT,
    "on": _TEXTS,
    "reference_options": _TABLE,
}
_KEYS: dict[str, tuple[tuple[type, ...], str]] = {
    "data": _TEXT,
    "dataset": _TEXT,
    "method": _TEXT,
    "seed": _COUNT,
    **MODEL_KEYS,
    **FIT_KEYS,
    **BOOST_KEYS,
    **READING_KEYS,
}

_DATA_LINE = re.compile(
    r"""^([ \t]*["']?(?:data|reference)["']?[ \t]*=[ \t]*")([^"\n]*)""", re.MULTILINE
)
_TYPOGRAPHY = str.maketrans("\u201c\u201d\u201e\u2018\u2019\xa0", '"""\'\' ')


def read_model_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The checked settings, with `data` and `reference` as paths from the current folder."""
    try:
        raw = read_bytes(path)
        if unicode_form(raw) is None:
            # The code page of a comment does not matter.
            raw = re.sub(rb"(?m)^[ \t]*#[^\r\n]*", b"", raw)
        settings = _parse(unix_line_ends(to_utf8(raw, None, "Save the file as UTF-8.")).decode())
        _check(settings)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    for key in {"data", "reference"} & set(settings):
        own = os.path.expanduser(settings[key].strip().replace("\\", "/"))
        settings[key] = Path(path).expanduser().parent / own
    return settings


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(_DATA_LINE.sub(_literal_backslashes, text))
    except RecursionError:
        raise InputError("its lists are nested too deeply for a model file.") from None
    except ValueError as error:
        # Word processors and mail programs curl the quotes.
        if (plain := text.translate(_TYPOGRAPHY)) != text:
            return _parse(plain)
        raise InputError(
            f"this is not valid TOML: {error}. Write one key = value a line, with text in "
            'quotes, such as formulas = ["y ~ signal(x)"].'
        ) from error


def _literal_backslashes(line: re.Match[str]) -> str:
    r"""In "C:\new\table.csv" nobody means a line break and a tab."""
    if re.fullmatch(r"(?:[^\\]|\\\\|\\u[0-9a-fA-F]{4})*", line[2]):
        return line[0]
    return line[1] + line[2].replace("\\", "/")


def _check(settings: dict[str, Any]) -> None:
    for key, value in settings.items():
        if key not in _KEYS:
            raise unknown("key", key, _KEYS)
        types, description = _KEYS[key]
        if type(value) not in types:
            raise InputError(f"{key} must be {description}, not {value!r}.")
        if isinstance(value, dict) and key not in ("curves", "reference_options"):
            _check_not_swallowed(key, value)
    if "data" in settings and "dataset" in settings:
        raise InputError("it gives both data and dataset. Keep one.")


def _check_not_swallowed(header: str, table: dict[str, Any]) -> None:
    for key, value in table.items():
        if isinstance(value, dict):
            _check_not_swallowed(f"{header}.{key}", value)
        elif key in _KEYS and not _may_be_a_prior(header, value):
            raise InputError(f"{key} stands below [{header}], and so belongs to it. Move it up.")


def _may_be_a_prior(header: str, value: Any) -> bool:
    """A column may be called `step` or `family`, and have a prior."""
    return header.startswith("priors.") and bool(re.fullmatch(r"\w+\(.*\)|Flat", str(value)))
