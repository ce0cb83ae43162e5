"""The errors and warnings that users see, and helpers that word them.

The checks join an argument's name to their message by `+`, so the name may be a `Message`.
"""

import difflib
import numbers
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

Choice = TypeVar("Choice", bound=str)

_MAX_LISTED_CHOICES = 12
# The search for the nearest name takes time that is quadratic in the length.
_MAX_COMPARED_CHARACTERS = 200


class InputError(ValueError):
    """The data, a formula or an option is wrong in a way that the user can correct.

    The message names the cause and the remedy. This is a subclass of `ValueError`.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> try:
    ...     bs.Model("y ~ wieght", {"y": [1.2, 0.7, 1.9], "weight": [60, 55, 80]})
    ... except bs.InputError as error:
    ...     print(error)
    unknown column 'wieght'. Did you mean 'weight'? There are: y and weight.
    """


class FitError(RuntimeError):
    """The input was valid, but the model could not be fitted.

    The message says what to try, such as a simpler formula or another method. This is a
    subclass of `RuntimeError`.

    Examples
    --------
    Fall back on a simpler model if the first cannot be fitted.

    >>> import bayes_sofr as bs
    >>> data = bs.simulate.appendix_example(n=200, seed=1).data
    >>> try:
    ...     fit = bs.Model(["y ~ z", "sigma ~ z"], data).fit(method="laml")
    ... except bs.FitError:
    ...     fit = bs.Model("y ~ z", data).fit(method="laml")
    """


class InputWarning(UserWarning):
    """The input was used, but not exactly as given.

    For example, rows with missing values were dropped, or a file's encoding was guessed.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> import warnings
    >>> data = bs.simulate.appendix_example(n=50, seed=1).data
    >>> data.loc[3, "z"] = float("nan")
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", bs.InputWarning)
    ...     model = bs.Model("y ~ z", data)
    >>> caught[0].category.__name__
    'InputWarning'
    """


class FitWarning(UserWarning):
    """A result was computed, but may not be reliable.

    For example, the chains disagree, or a basis is too coarse for the data. Warnings about a
    fit are also kept in ``fit.diagnostics["warnings"]``.

    Examples
    --------
    Stop at the first such warning, as an unattended script should.

    >>> import bayes_sofr as bs
    >>> import warnings
    >>> data = bs.simulate.appendix_example(n=200, seed=1).data
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", bs.FitWarning)
    ...     fit = bs.Model("y ~ z", data).fit(method="laml")
    """


def message_of(error: BaseException) -> str:
    """Return an error's or a warning's text. Unlike `str`, this keeps the command's spelling."""
    if len(error.args) == 1 and isinstance(error.args[0], str):
        return error.args[0]
    return str(error)


@contextmanager
def errors_prefixed_by(label: str) -> Iterator[None]:
    """Prefix a label, such as a term's, to any `InputError` that is raised inside the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{label}: " + message_of(error)) from None


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join the items as "a, b and c". A long list is cut short as "a, b and 7 more"."""
    texts = [str(item) for item in items]
    if len(texts) > most:
        return f"{', '.join(texts[:most])} and {len(texts) - most} more"
    all_but_last = ", ".join(texts[:-1])
    return " and ".join(filter(None, [all_but_last, *texts[-1:]]))


def name_rows(labels: Iterable[object]) -> str:
    """Return "row 3" or "rows 3, 8 and 9", to name the rows with these labels in a message."""
    labels = list(labels)
    noun = "rows" if len(labels) > 1 else "row"
    return f"{noun} {listing(labels)}"


def unknown_name_error(
    kind: str, name: object, valid: Iterable[object], where: str = ""
) -> InputError:
    """Return the error for a name that does not exist, which suggests the nearest valid one.

    `kind` says what was named, such as "column". `where`, such as a term's label, starts the
    message.
    """
    valid_by_lower_case = {str(option).lower(): str(option) for option in valid}
    message = f"unknown {kind} {name!r}."
    compared = str(name).lower()[:_MAX_COMPARED_CHARACTERS]
    nearest = difflib.get_close_matches(compared, valid_by_lower_case, n=1, cutoff=0.5)
    if nearest:
        message += f" Did you mean {valid_by_lower_case[nearest[0]]!r}?"
    if valid_by_lower_case:
        verb = "are" if len(valid_by_lower_case) > 1 else "is"
        message += f" There {verb}: {listing(valid_by_lower_case.values(), _MAX_LISTED_CHOICES)}."
    return InputError(f"{where}: {message}" if where else message)


def check_choice(kind: str, name: object, valid: Iterable[Choice], where: str = "") -> Choice:
    """Return `name` if it is one of `valid`, and otherwise raise an error that lists them.

    `kind` says what was named, such as "method". `where`, such as a term's label, starts the
    message. If `valid` holds the values of a Literal type, the result has that type.
    """
    choices = list(valid)
    if not isinstance(name, str) or name not in choices:
        raise unknown_name_error(kind, name, choices, where)
    return next(choice for choice in choices if choice == name)


def check_count(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an int, or raise if it is not a whole number within the bounds."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        count = int(value)
        if count >= least and (most is None or count <= most):
            return count
    bounds = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    raise InputError(name + f" must be a whole number {bounds}, not {value!r}.")


def check_share(name: str, value: object) -> float:
    """Return `value` as a float, or raise if it does not lie strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(name + f" must lie between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)
