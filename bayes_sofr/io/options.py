"""What a user can say about a file, where the file itself does not show it."""

import json
import numbers
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields
from typing import Any

from bayes_sofr.errors import InputError, check_count, unknown

# Those that concern only a table of cells.
TABLE_OPTIONS = ["encoding", "sep", "decimal", "skiprows", "na_values", "text_columns", "sheet"]
_is_reference = ContextVar("is_reference", default=False)
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class Options:
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    skiprows: int | None = None
    na_values: tuple[str, ...] = ()
    text_columns: tuple[str, ...] = ()
    curves: Mapping[str, Any] | None = None
    transpose: bool = False
    sheet: str | None = None
    value_column: str | None = None
    on: tuple[str, ...] | None = None
    reference_options: Mapping[str, Any] | None = None

    @property
    def given(self) -> dict[str, Any]:
        """Those that are not at their defaults."""
        values = ((x.name, getattr(self, x.name), x.default) for x in fields(self))
        return {name: x for name, x, default in values if x is not default and x != ()}

    @property
    def plain(self) -> dict[str, Any]:
        """The same, as JSON can hold them."""
        return json.loads(json.dumps(self.given, default=_plain))

    def without(self, *names: str) -> "Options":
        return Options(**{name: x for name, x in self.given.items() if name not in names})


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    return list(value) if isinstance(value, Iterable) else str(value)


def check_options(**given: Any) -> Options:
    names = [field.name for field in fields(Options)]
    for name in given:
        if name not in names:
            raise unknown("option", name, names)
    given = {name: value for name, value in given.items() if value is not None}
    if "sep" in given:
        sep = given["sep"] = _SEPARATORS.get(str(given["sep"]), str(given["sep"]))
        if len(sep) != 1 or not sep.isascii() or sep.isalnum() or sep in '"\r\n\0':
            raise InputError(f'sep must be one mark, such as ";", "tab" or "space", not {sep!r}.')
    if given.get("decimal", ".") not in (".", ","):
        raise InputError(f'decimal must be "." or ",", not {given["decimal"]!r}.')
    if "skiprows" in given:
        check_count("skiprows", given["skiprows"], least=0)
    if given.get("transpose", False) not in (True, False):
        raise InputError(f"transpose must be True or False, not {given['transpose']!r}.")
    for name in {"na_values", "text_columns"} & set(given):
        items = given[name] if isinstance(given[name], list | tuple | set) else [given[name]]
        if not all(isinstance(item, str | numbers.Real) for item in items):
            raise InputError(f"{name} must be text or a list of texts, not {given[name]!r}.")
        given[name] = tuple(str(item).strip() for item in items)
    if "on" in given:
        on = given["on"] = (
            tuple(given["on"]) if isinstance(given["on"], list | tuple) else (given["on"],)
        )
        if len(on) not in (1, 2) or not all(isinstance(name, str) for name in on):
            raise InputError(f"on must be the name of a column, or a pair of names, not {on!r}.")
    for name in {"value_column"} & set(given):
        given[name] = str(given[name])
    if not isinstance(given.get("reference_options", {}), Mapping):
        raise InputError('reference_options must be a dict, such as {"decimal": ","}.')
    return Options(**given)


@contextmanager
def of_the_reference() -> Iterator[None]:
    """Meanwhile, advice names the options of the reference table."""
    token = _is_reference.set(True)
    try:
        yield
    finally:
        _is_reference.reset(token)


def option(name: str, value: Any) -> str:
    """An option as it is written in Python or a model file, and as a flag."""
    text = json.dumps(value, ensure_ascii=False)
    flag = {"text_columns": "text-column"}.get(name, name.replace("_", "-"))
    if _is_reference.get():
        pair = json.dumps(f"{name}={value}", ensure_ascii=False)
        return f'reference_options={{"{name}": {text}}} (--reference-option {pair})'
    if value is True:
        return f"{name}=True (--{flag})"
    if isinstance(value, list):
        flags = (f"--{flag} {json.dumps(x, ensure_ascii=False)}" for x in value)
        return f"{name}={text} ({' '.join(flags)})"
    # After a space, a value such as "-x" would pass for a flag.
    return f"{name}={text} (--{flag}{'=' if str(value).startswith('-') else ' '}{text})"
