"""The options of terms, each with its check."""

import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from bayes_sofr.base import limits
from bayes_sofr.errors import InputError, check_choice, check_count
from bayes_sofr.terms.bases import BASES
from bayes_sofr.terms.rungs import AUTO


@dataclass(frozen=True)
class Option:
    """`check` takes the term's label, the option's name and a value. An option `by_direction`
    holds a tuple: one value for all directions of the term, or one for each. In a call, one that
    `is_last` comes after the modifiers."""

    check: Callable[[str, str, Any], Any]
    default: Any = None
    by_direction: bool = False
    is_last: bool = False

    def checked(self, label: str, name: str, value: Any, directions: int) -> Any:
        if not self.by_direction:
            return self.check(label, name, value)
        if isinstance(value, tuple) and len(value) != directions:
            amount = "one or two values" if directions > 1 else "one value"
            raise InputError(f"{label}: {name} takes {amount}.")
        values = value if isinstance(value, tuple) else (value,)
        if AUTO in values[1:]:
            raise InputError(f'{label}: only the first direction can have {name}="auto".')
        return tuple(self.check(label, name, item) for item in values)


def one_of(choices: Iterable[str]) -> Callable[[str, str, Any], str]:
    return lambda label, name, value: check_choice(name, value, choices, label)


def whole(least: int, most: int) -> Callable[[str, str, Any], int]:
    return lambda label, name, value: check_count(f"{label}: {name}", value, least, most)


def or_auto(check: Callable[[str, str, Any], Any]) -> Callable[[str, str, Any], Any]:
    def checked(label: str, name: str, value: Any) -> Any:
        if isinstance(value, str) and value != AUTO:
            raise InputError(f'{label}: {name} must be a number or "auto", not {value!r}.')
        return value if value == AUTO else check(label, name, value)

    return checked


def flag(label: str, name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{label}: {name} must be True or False, not {value!r}.")
    return value


def _period(label: str, name: str, value: Any) -> float | None:
    if value is None:
        return None
    if (
        not isinstance(value, numbers.Real)
        or isinstance(value, bool)
        or not 0 < float(value) < 1e300
    ):
        raise InputError(f"{label}: period must be a positive number, such as 24, not {value!r}.")
    return float(value)


PERIOD = {"period": Option(_period, (None,), by_direction=True, is_last=True)}
DOMAIN = {"domain": Option(one_of(("fixed", "variable")), "fixed", is_last=True)}
BASIS_SIZE = whole(1, limits.BASIS_SIZE)


def spline_options(
    k: tuple[int, ...], order: tuple[int, ...], auto: bool = False, basis: str = "pspline"
) -> dict[str, Option]:
    return {
        "k": Option(or_auto(BASIS_SIZE) if auto else BASIS_SIZE, k, by_direction=True),
        "order": Option(whole(0, 10), order, by_direction=True),
        "basis": Option(one_of(BASES), (basis,), by_direction=True),
        "shrink": Option(flag, False),
    }
