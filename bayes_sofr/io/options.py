"""The options for reading a file, and how messages spell them for Python and for the command."""

import json
import numbers
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields
from typing import Any

from bayes_sofr.base.messages import Message
from bayes_sofr.errors import InputError, check_count, message_of, unknown_name_error

# The options that apply to a table of cells, and not to an instrument's file.
TABLE_OPTIONS = ["encoding", "sep", "decimal", "skiprows", "na_values", "text_columns", "sheet"]

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
# These flags are repeated for each item, and so are in the singular.
_IRREGULAR_FLAGS = {
    "text_columns": "--text-column",
    "curves": "--curve",
    "reference_options": "--reference-option",
}
_is_reading_reference = ContextVar("is_reading_reference", default=False)


@dataclass(frozen=True)
class ReadingOptions:
    """What the user says about a file. `read_csv` and `read_table` describe each option."""

    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    skiprows: int | None = None
    na_values: tuple[str, ...] = ()
    text_columns: tuple[str, ...] = ()
    curves: Mapping[str, object] | None = None
    transpose: bool = False
    sheet: str | None = None
    value_column: str | None = None
    on: tuple[str, ...] | None = None
    reference_options: Mapping[str, object] | None = None

    @property
    def given(self) -> dict[str, Any]:
        """The values of the options that are not at their defaults, by name."""
        given = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not field.default and value != ():
                given[field.name] = value
        return given

    def given_as_json(self) -> dict[str, object]:
        """Return the options that are not at their defaults, in types that JSON can hold."""
        return json.loads(json.dumps(self.given, default=_to_json_type))

    def without(self, *names: str) -> "ReadingOptions":
        """Return a copy in which the named options are back at their defaults."""
        kept = {name: value for name, value in self.given.items() if name not in names}
        return ReadingOptions(**kept)


def _to_json_type(value: object) -> object:
    """Convert a value that JSON cannot hold, such as an array, to a dict, list, number or text."""
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    return list(value) if isinstance(value, Iterable) else str(value)


def check_options(**given: Any) -> ReadingOptions:
    """Return the user's options in standard form, or raise if a name or value is invalid.

    A value of None means the option's default.
    """
    names = [field.name for field in fields(ReadingOptions)]
    for name in given:
        if name not in names:
            raise unknown_name_error("option", name, names)
    given = {name: value for name, value in given.items() if value is not None}
    if "sep" in given:
        given["sep"] = _check_separator(given["sep"])
    if given.get("decimal", ".") not in (".", ","):
        raise InputError(f'decimal must be "." or ",", not {given["decimal"]!r}.')
    if "skiprows" in given:
        check_count("skiprows", given["skiprows"], least=0)
    if given.get("transpose", False) not in (True, False):
        raise InputError(f"transpose must be True or False, not {given['transpose']!r}.")
    for name in ("na_values", "text_columns"):
        if name in given:
            given[name] = _check_texts(name, given[name])
    if "on" in given:
        given["on"] = _check_id_columns(given["on"])
    if "value_column" in given:
        given["value_column"] = str(given["value_column"])
    if not isinstance(given.get("reference_options", {}), Mapping):
        raise InputError('reference_options must be a dict, such as {"decimal": ","}.')
    return ReadingOptions(**given)


def _check_separator(given: object) -> str:
    """Return the character that `sep` is or names, or raise if it cannot separate cells."""
    sep = _SEPARATORS.get(str(given), str(given))
    if len(sep) != 1 or not sep.isascii() or sep.isalnum() or sep in '"\r\n\0':
        raise InputError(f'sep must be one mark, such as ";", "tab" or "space", not {sep!r}.')
    return sep


def _check_texts(name: str, given: object) -> tuple[str, ...]:
    """Return one or several texts or numbers as a tuple of texts, or raise for anything else."""
    items = given if isinstance(given, list | tuple | set) else [given]
    if not all(isinstance(item, str | numbers.Real) for item in items):
        raise InputError(f"{name} must be text or a list of texts, not {given!r}.")
    return tuple(str(item).strip() for item in items)


def _check_id_columns(given: object) -> tuple[str, ...]:
    """Return the option `on` as a tuple of one or two column names, or raise if it is not that."""
    on = tuple(given) if isinstance(given, list | tuple) else (given,)
    if len(on) not in (1, 2) or not all(isinstance(name, str) for name in on):
        raise InputError(f"on must be the name of a column, or a pair of names, not {on!r}.")
    return tuple(map(str, on))


@contextmanager
def reading_reference() -> Iterator[None]:
    """Within the block, files are references, and advice names entries of `reference_options`."""
    token = _is_reading_reference.set(True)
    try:
        yield
    finally:
        _is_reading_reference.reset(token)


def is_reading_reference() -> bool:
    """Return whether the file that is being read is a reference table."""
    return _is_reading_reference.get()


def option(name: str, value: str | int | bool | list[str]) -> Message:
    """Spell an option with its value for Python and for the command: `sep=";"` or `--sep ";"`."""
    quoted = _to_json(value)
    if is_reading_reference():
        return Message(
            f'reference_options={{"{name}": {value if isinstance(value, bool) else quoted}}}',
            f"--reference-option {_to_json(f'{name}={value}')}",
        )
    flag = _flag(name)
    if value is True:
        return Message(f"{name}=True", flag)
    if isinstance(value, list):
        return Message(f"{name}={quoted}", " ".join(f"{flag} {_to_json(item)}" for item in value))
    # After a space, a value such as "-x" would pass for a flag.
    joint = "=" if str(value).startswith("-") else " "
    return Message(f"{name}={quoted}", f"{flag}{joint}{quoted}")


def option_name(name: str) -> Message:
    """Spell an option without a value for Python and for the command: `sep=` or `--sep`."""
    if is_reading_reference():
        return Message(f'reference_options={{"{name}": ...}}', f'--reference-option "{name}=..."')
    return Message(f"{name}=", _flag(name))


def unknown_in_option(name: str, kind: str, value: str, valid: Iterable[str]) -> InputError:
    """Return the error for an option whose `value` names no column, block or other `kind`."""
    given = option(name, value) if is_reading_reference() else Message(name, _flag(name))
    return InputError(given + ": " + message_of(unknown_name_error(kind, value, valid)))


def _flag(name: str) -> str:
    """Return the command's flag for an option, such as "--na-values" for "na_values"."""
    return _IRREGULAR_FLAGS.get(name, f"--{name.replace('_', '-')}")


def _to_json(value: object) -> str:
    """Return a value as JSON, whose double quotes suit both Python and a shell."""
    return json.dumps(value, ensure_ascii=False)
