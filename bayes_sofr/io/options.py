"""What a user can say about a file, where the file itself does not show it."""

import json
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from bayes_sofr.errors import InputError, check_count, unknown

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
    return Options(**given)


def option(name: str, value: Any) -> str:
    """An option as it is written in Python or a model file, and as a flag."""
    text = json.dumps(value, ensure_ascii=False)
    flag = {"text_columns": "text-column"}.get(name, name.replace("_", "-"))
    return f"{name}={text} (--{flag} {text})"
