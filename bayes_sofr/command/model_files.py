"""Reading and checking model files: TOML, as editors on any system save it."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, cast

from bayes_sofr.base.types import FilePath
from bayes_sofr.command.settings import FitSettings
from bayes_sofr.errors import InputError, errors_prefixed_by, unknown_name_error
from bayes_sofr.io.decoding import detect_unicode_encoding, read_bytes, to_utf8, unix_line_ends


class _ValueKind(NamedTuple):
    """The types that a key's value may have, and how an error describes them."""

    types: tuple[type, ...]
    description: str


_TEXT = _ValueKind((str,), "text in quotes")
_TEXTS = _ValueKind((str, list), "text in quotes, or a list of such")
_COUNT = _ValueKind((int,), "a whole number")
_NUMBER = _ValueKind((int, float), "a number")
_SWITCH = _ValueKind((bool,), "true or false")
_TABLE = _ValueKind((dict,), "a table")

MODEL_KEYS = {
    "formulas": _TEXTS,
    "family": _TEXT,
    "links": _TABLE,
    "priors": _TABLE,
    "weights": _TEXT,
    "missing": _TEXT,
}
# The options that only some methods have.
METHOD_KEYS = {
    "draws": _COUNT,
    "tune": _COUNT,
    "chains": _COUNT,
    "algorithm": _TEXT,
    "mstop": _ValueKind((int, dict), "a whole number, or a table of them by parameter"),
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
    "na_values": _ValueKind((str, int, float, list), "text, a number, or a list of such"),
    "text_columns": _TEXTS,
    "curves": _TABLE,
    "transpose": _SWITCH,
    "sheet": _TEXT,
    "value_column": _TEXT,
    "reference": _TEXT,
    "on": _TEXTS,
    "reference_options": _TABLE,
}
_KEYS = {
    "data": _TEXT,
    "dataset": _TEXT,
    "method": _TEXT,
    "seed": _COUNT,
    **MODEL_KEYS,
    **METHOD_KEYS,
    **READING_KEYS,
}

# A line that gives a path: its start up to the opening quote, and then the path.
_PATH_LINE = re.compile(
    r"""^([ \t]*["']?(?:data|reference)["']?[ \t]*=[ \t]*")([^"\n]*)""", re.MULTILINE
)
_TO_PLAIN_QUOTES = str.maketrans("\u201c\u201d\u201e\u2018\u2019\xa0", '"""\'\' ')


def read_model_file(path: FilePath) -> FitSettings:
    """Return a model file's checked settings.

    The file gives `data` and `reference` from its folder. They are returned as paths from the
    current folder.
    """
    with errors_prefixed_by(str(path)):
        settings = _check_settings(_parse_toml(_read_text(path)))
    folder = Path(path).expanduser().parent
    if "data" in settings:
        settings["data"] = folder / _normalise_path(settings["data"])
    if "reference" in settings:
        settings["reference"] = folder / _normalise_path(settings["reference"])
    return settings


def _normalise_path(written: FilePath) -> str:
    """Return a path without outer spaces, with slashes for backslashes and with ~ expanded."""
    return os.path.expanduser(str(written).strip().replace("\\", "/"))


def _read_text(path: FilePath) -> str:
    """Return a model file's text with Unix line ends, whatever its encoding."""
    raw = read_bytes(path)
    if detect_unicode_encoding(raw) is None:
        # The code page of a comment does not matter.
        raw = re.sub(rb"(?m)^[ \t]*#[^\r\n]*", b"", raw)
    utf8 = to_utf8(raw, None, "Save the file as UTF-8.")
    return unix_line_ends(utf8).decode()


def _parse_toml(text: str) -> dict[str, object]:
    """Parse TOML, tolerating curly quotes and the backslashes of Windows paths."""
    try:
        return tomllib.loads(_PATH_LINE.sub(_backslashes_to_slashes, text))
    except RecursionError:
        raise InputError("its lists are nested too deeply for a model file.") from None
    except ValueError as error:
        # Word processors and mail programs curl the quotes.
        plain = text.translate(_TO_PLAIN_QUOTES)
        if plain != text:
            return _parse_toml(plain)
        raise InputError(
            f"this is not valid TOML: {error}. Write one key = value a line, with text in "
            'quotes, such as formulas = ["y ~ signal(x)"].'
        ) from error


def _backslashes_to_slashes(line: re.Match[str]) -> str:
    r"""Return a matched path line with slashes for backslashes, unless those are TOML's escapes.

    Only \\ and \uXXXX count as escapes. In "C:\new\table.csv" nobody means a line break and a tab.
    """
    start, path = line.groups()
    if re.fullmatch(r"(?:[^\\]|\\\\|\\u[0-9a-fA-F]{4})*", path):
        return line[0]
    return start + path.replace("\\", "/")


def _check_settings(settings: dict[str, object]) -> FitSettings:
    """Return the settings, or raise if a key is unknown, misplaced or has the wrong type."""
    for key, value in settings.items():
        if key not in _KEYS:
            raise unknown_name_error("key", key, _KEYS)
        if type(value) not in _KEYS[key].types:
            raise InputError(f"{key} must be {_KEYS[key].description}, not {value!r}.")
        if isinstance(value, dict) and key not in ("curves", "reference_options"):
            _check_no_misplaced_key(key, value)
    if "data" in settings and "dataset" in settings:
        raise InputError("it gives both data and dataset. Keep one.")
    return cast(FitSettings, settings)


def _check_no_misplaced_key(header: str, table: Mapping[str, object]) -> None:
    """Raise if a top-level key stands below `[header]`, where TOML makes it part of that table."""
    for key, value in table.items():
        if isinstance(value, dict):
            _check_no_misplaced_key(f"{header}.{key}", value)
        elif key in _KEYS and not _may_be_a_prior(header, value):
            raise InputError(f"{key} stands below [{header}], and so belongs to it. Move it up.")


def _may_be_a_prior(header: str, value: object) -> bool:
    """Return whether a value stands in a table of priors and is written like a distribution.

    A column may be called `step` or `family`, and have a prior.
    """
    return header.startswith("priors.") and bool(re.fullmatch(r"\w+\(.*\)|Flat", str(value)))
