"""The options of terms, each with its check."""

import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

from bayes_sofr.base import limits
from bayes_sofr.errors import InputError, check_choice, check_count
from bayes_sofr.terms.bases import BASES
from bayes_sofr.terms.basis_candidates import AUTO
from bayes_sofr.terms.kinds import BasisName

OptionValue: TypeAlias = bool | int | float | str | None
# Takes the term's label, the option's name and a value. It returns the value, or raises an error.
OptionCheck: TypeAlias = Callable[[str, str, object], OptionValue]


@dataclass(frozen=True)
class Option:
    """One option of a kind of term, such as k, with its check and its default.

    An option `by_direction` holds a tuple: one value for all directions of the term, or one for
    each. In a call, an option that `is_last` comes after the modifiers.
    """

    check: OptionCheck
    default: Any = None
    by_direction: bool = False
    is_last: bool = False

    def check_value(
        self, label: str, name: str, value: object, directions: int
    ) -> OptionValue | tuple[OptionValue, ...]:
        """Return a formula's value for the option, as a tuple if `by_direction`, or raise an error.

        `label` is that of the term, which has so many `directions`, and `name` is the option's.
        """
        if not self.by_direction:
            return self.check(label, name, value)
        if isinstance(value, tuple) and len(value) != directions:
            amount = "one or two values" if directions > 1 else "one value"
            raise InputError(f"{label}: {name} takes {amount}.")
        values = value if isinstance(value, tuple) else (value,)
        if AUTO in values[1:]:
            raise InputError(f'{label}: only the first direction can have {name}="auto".')
        return tuple(self.check(label, name, item) for item in values)


def one_of(choices: Iterable[str]) -> OptionCheck:
    """Return a check that accepts only one of these strings."""
    return lambda label, name, value: check_choice(name, value, choices, label)


def whole_number(least: int, most: int) -> OptionCheck:
    """Return a check that accepts only a whole number from `least` to `most`."""
    return lambda label, name, value: check_count(f"{label}: {name}", value, least, most)


def or_auto(check: OptionCheck) -> OptionCheck:
    """Return a check that accepts "auto", or a number that passes `check`."""

    def check_or_auto(label: str, name: str, value: object) -> OptionValue:
        if not isinstance(value, str):
            return check(label, name, value)
        if value != AUTO:
            raise InputError(f'{label}: {name} must be a number or "auto", not {value!r}.')
        return value

    return check_or_auto


def _check_boolean(label: str, name: str, value: object) -> bool:
    """Return an option's value, or raise an error unless it is True or False."""
    if not isinstance(value, bool):
        raise InputError(f"{label}: {name} must be True or False, not {value!r}.")
    return value


def _check_period(label: str, name: str, value: object) -> float | None:
    """Return a period as a float, or raise an error unless it is a positive number or None."""
    if value is None:
        return None
    if (
        not isinstance(value, numbers.Real)
        or isinstance(value, bool)
        or not 0 < float(value) < 1e300
    ):
        raise InputError(f"{label}: period must be a positive number, such as 24, not {value!r}.")
    return float(value)


PERIOD = {"period": Option(_check_period, (None,), by_direction=True, is_last=True)}
DOMAIN = {"domain": Option(one_of(("fixed", "variable")), "fixed", is_last=True)}
LOCAL = {"local": Option(_check_boolean, False, is_last=True)}
check_basis_size = whole_number(1, limits.BASIS_SIZE)


def spline_options(
    k: tuple[int, ...], order: tuple[int, ...], auto: bool = False, basis: BasisName = "pspline"
) -> dict[str, Option]:
    """Return the options k, order, basis and shrink of a spline term, with these defaults.

    `k` and `order` have one default for all directions, or one for each. `auto` allows k="auto".
    """
    check_k = or_auto(check_basis_size) if auto else check_basis_size
    return {
        "k": Option(check_k, k, by_direction=True),
        "order": Option(whole_number(0, 10), order, by_direction=True),
        "basis": Option(one_of(BASES), (basis,), by_direction=True),
        "shrink": Option(_check_boolean, False),
    }
