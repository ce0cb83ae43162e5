"""Refusing a response whose columns hold text, dates or ends on two scales, with fitting advice.

These checks run as the user's data are read, and so never on the table of a saved fit.
"""

import ast
from collections.abc import Iterable, Sequence

import numpy as np

from bayes_sofr.base.messages import argument, compose
from bayes_sofr.data.dates import are_numbered_dates
from bayes_sofr.data.levels import loose_key
from bayes_sofr.data.table import Factor, Table
from bayes_sofr.data.values import (
    holds_dates,
    holds_words,
    limit_among,
    not_numeric_error,
    text_rows,
)
from bayes_sofr.design.values.inputs import has_columns
from bayes_sofr.errors import InputError, listing, message_of, name_rows
from bayes_sofr.families.base import Family
from bayes_sofr.formula.expressions import columns_of, numbers_of, numeric_columns_of
from bayes_sofr.formula.syntax import parse
from bayes_sofr.formula.time_scales import is_transformed, time_scales
from bayes_sofr.terms.names import quote_name

# More distinct texts than this are no classes, unless they recur.
_MAX_PLAUSIBLE_CLASSES = 10


def has_classes(family: Family) -> bool:
    """Return whether the family's response is a class, which may be a word."""
    return family.kind == "categorical" or family.name == "bernoulli"


def check_response_columns(
    response: str, censoring: Sequence[str], family: Family, table: Table
) -> None:
    """Raise unless the response and any upper ends can be read as numbers on one scale.

    `censoring` is the call's name and arguments, as in a `Specification`.
    """
    ends = [end for end in (response, *censoring[2:]) if has_columns(end, table)]
    if has_classes(family) or response not in ends:
        return
    for name in numeric_columns_of(response):
        _refuse_text(name, response, bool(censoring), family, table)
    for upper in ends[1:]:
        _refuse_text_in_upper_ends(upper, table)
    if family.support != "real" or "event" in censoring[:1]:
        _refuse_dates(response, bool(censoring) or family.support == "time", family, table)
    if len(ends) == 2:
        _check_one_scale(response, censoring[1], censoring[2], table)


def check_counts(expressions: Iterable[str], table: Table) -> None:
    """Raise if a number of trials, or the like, is a date."""
    for expression in expressions:
        date = _date_column(expression, table)
        if date is not None:
            raise InputError(f"The column {date!r} holds dates, and not counts. Name another.")


def _refuse_text(name: str, response: str, is_censored: bool, family: Family, table: Table) -> None:
    """Raise if a column of the response has text: limits such as <0.5, classes or stray words."""
    column = table.columns[name]
    if not isinstance(column, Factor):
        return
    is_text = text_rows(column)
    if not is_text.any():
        return
    limit = limit_among(column[is_text].present_levels())
    if limit is not None:
        raise InputError(
            f"The column {name!r} must hold numbers, but has text such as {limit!r} in "
            f"{name_rows(table.row_names[is_text])}. If those values lie beyond a limit, as of "
            "detection, emptying them would bias the fit. Put the limit in each such cell, add a "
            'column side that is "left" below a limit, "right" above one and "none" elsewhere, '
            f"and write {response} | cens(side). Empty only a cell that was never measured."
        )
    if holds_words(column) and not is_censored:
        raise _classes_error(name, column, family)
    raise not_numeric_error(column, name, table.row_names, is_term=False)


def _refuse_text_in_upper_ends(upper: str, table: Table) -> None:
    """Raise if a column of the upper ends has text, which may stand for an open end."""
    for name in numeric_columns_of(upper):
        column = table.columns[name]
        if isinstance(column, Factor) and text_rows(column).any():
            error = not_numeric_error(column, name, table.row_names, is_term=False)
            raise InputError(message_of(error) + ' But for no upper end, mark the row "right".')


def _classes_error(name: str, column: Factor, family: Family) -> InputError:
    """Return the error for a response of words under a family for numbers."""
    levels = column.present_levels()
    if len(levels) > _MAX_PLAUSIBLE_CLASSES and 2 * len(levels) > len(column):
        remedy = "Give each row one number; an event or an upper end goes in a column of its own."
    elif len(set(map(loose_key, levels))) <= 2:
        remedy = compose("For two classes, use {}.", argument("family", "bernoulli"))
    else:
        remedy = compose(
            "For classes, use {}, or {} if they have an order.",
            argument("family", "multinomial"),
            argument("family", "ordered"),
        )
    return InputError(
        f"The family {family.name} needs numbers, but the response {name!r} has the text "
        f"{listing(map(repr, levels))}. " + remedy
    )


def _refuse_dates(response: str, is_survival: bool, family: Family, table: Table) -> None:
    """Raise if the response is a date, for a model that counts it from zero."""
    date = _date_column(response, table)
    if date is not None:
        raise InputError(
            f"The column {date!r} holds dates, which the family {family.name} would take for "
            "the time since 1970. Subtract the column of dates on which each row's time starts: "
            f"{quote_name(date)} - start is in days."
        )
    for name in columns_of(response) if is_survival else ():
        column = table.columns[name]
        if not isinstance(column, Factor) and are_numbered_dates(column):
            raise InputError(
                f"The column {name!r} holds dates as numbers, such as {np.nanmin(column):.0f}, "
                "which do not count days. Write them like 2021-03-01, and subtract the column of "
                "dates on which each row's time starts."
            )


def _date_column(expression: str, table: Table) -> str | None:
    """Return the column that makes an expression a date, or None if it is not one.

    A difference is a length of time, whether the start is a column or a number.
    """
    dates = [name for name in numeric_columns_of(expression) if holds_dates(table.columns[name])]
    nodes = ast.walk(parse(expression))
    has_origin = any(isinstance(node, ast.Sub | ast.USub | ast.Compare) for node in nodes)
    return dates[0] if dates and not has_origin else None


def _check_one_scale(lower: str, marks: str, upper: str, table: Table) -> None:
    """Raise if only one of an interval's ends is a date, or only the lower is transformed."""
    dates = [name for end in (lower, upper) if (name := _date_column(end, table))]
    upper_ends = numbers_of(upper, table)
    has_upper_end = np.isfinite(upper_ends)
    if len(dates) == 1 and has_upper_end.any():
        raise InputError(
            f"Of the ends {lower} and {upper}, only one is a date. Subtract the column of dates "
            f"on which each row's time starts: {quote_name(dates[0])} - start is in days."
        )
    column = time_scales(lower)[-1]
    is_rescaled = is_transformed(lower) or "/" in lower.replace(column, "")
    if not is_rescaled or not isinstance(parse(upper), ast.Name):
        return
    # The upper ends may have been transformed in the data, and then fall short of the plain lower.
    plain = numbers_of(column, table)[has_upper_end]
    rescaled = numbers_of(lower, table)[has_upper_end]
    is_shrunk = (plain > 0) & (rescaled < plain)
    if is_shrunk.any() and not (upper_ends[has_upper_end] < plain).any():
        before, _, after = lower.rpartition(column)
        raise InputError(
            f"The lower ends are {lower}, but the upper ends {upper} are on the scale of {column}. "
            f"Write both alike: cens({marks}, {before}{upper}{after})."
        )
