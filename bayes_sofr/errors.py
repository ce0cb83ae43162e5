"""The errors and warnings that users see, and helpers that word them."""

import difflib
import numbers
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class InputError(ValueError):
    """Data, a formula or an option is wrong in a way that the user can mend."""


class FitError(RuntimeError):
    """The model could not be fitted."""


class InputWarning(UserWarning):
    """The input was used, but not exactly as given."""


class FitWarning(UserWarning):
    """A result is doubtful."""


def message_of(error: BaseException) -> str:
    """Return an error's or a warning's text. Unlike `str`, this keeps the command's spelling."""
    if len(error.args) == 1 and isinstance(error.args[0], str):
        return error.args[0]
    return str(error)


@contextmanager
def naming(label: str) -> Iterator[None]:
    """Put a term's label before the errors that arise while it is handled."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{label}: " + message_of(error)) from None


def listing(items: Iterable[Any], most: int = 6) -> str:
    """'a, b and c', cut short after `most` items."""
    texts = [str(item) for item in items]
    if len(texts) > most:
        return f"{', '.join(texts[:most])} and {len(texts) - most} more"
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def name_rows(labels: Iterable[Any]) -> str:
    """'row 3' or 'rows 3, 8 and 9'."""
    labels = list(labels)
    return f"row{'s' if len(labels) > 1 else ''} {listing(labels)}"


def unknown(kind: str, name: Any, valid: Iterable[str], where: str = "") -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    by_lower = {str(option).lower(): str(option) for option in valid}
    message = f"{where}{': ' if where else ''}unknown {kind} {name!r}."
    nearest = difflib.get_close_matches(str(name).lower()[:200], by_lower, n=1, cutoff=0.5)
    if nearest:
        message += f" Did you mean {by_lower[nearest[0]]!r}?"
    if by_lower:
        message += f" There {'are' if len(by_lower) > 1 else 'is'}: "
        message += f"{listing(by_lower.values(), 12)}."
    return InputError(message)


def check_choice(kind: str, name: Any, valid: Iterable[str], where: str = "") -> str:
    """Return `name` if it is one of `valid`."""
    valid = list(valid)
    if not isinstance(name, str) or name not in valid:
        raise unknown(kind, name, valid, where)
    return name


def check_count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """Return `value` if it is a whole number in range."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < least or (most is not None and value > most):
        bounds = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number {bounds}, not {value!r}.")
    return int(value)


def check_share(name: str, value: Any) -> float:
    """Return `value` if it lies strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)
