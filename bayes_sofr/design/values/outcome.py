"""Reading and checking the response: its values or classes, weights, and censoring."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.levels import codes_in
from bayes_sofr.data.table import Table
from bayes_sofr.data.values import as_factor
from bayes_sofr.design.specification import Specification
from bayes_sofr.design.values.inputs import column_as_numbers, has_columns, read_numbers
from bayes_sofr.design.values.row_naming import naming_rows
from bayes_sofr.errors import InputError, listing, name_rows
from bayes_sofr.families.base import Family
from bayes_sofr.families.response import ABOVE, ANYWHERE, BELOW, BETWEEN, EXACT, Response
from bayes_sofr.families.support import SUPPORTS
from bayes_sofr.formula.expressions import evaluate

# The kind of observation that each value of event()'s argument, or of cens()'s first, stands for.
_KIND_BY_EVENT_MARK = {"1": EXACT, "true": EXACT, "0": ABOVE, "false": ABOVE}
_KIND_BY_CENS_MARK = {
    "none": EXACT,
    "0": EXACT,
    "false": EXACT,
    "right": ABOVE,
    "1": ABOVE,
    "true": ABOVE,
    "left": BELOW,
    "-1": BELOW,
    "interval": BETWEEN,
    "2": BETWEEN,
}


def read_response(spec: Specification, family: Family, table: Table) -> Response:
    """Return the response, weights and censoring of every row, with NaN where they are missing.

    Classes are coded by their position among the family's levels.
    """
    y = _read_values(spec.response, family, table)
    weights = _read_weights(spec.weights, table)
    known = {name: read_numbers(expression, table) for name, expression in spec.known.items()}
    response = Response(y, weights, known)
    if not spec.censoring:
        return response
    return replace(response, bounds=_read_bounds(spec, family, table, response))


def missing_parts(spec: Specification, response: Response) -> dict[str, Array]:
    """Return a mask of the rows that lack each part of the response, by that part's expression.

    The parts are the value, the weight, the censoring and known quantities such as trials.
    """
    gaps = {spec.response: np.isnan(response.y), str(spec.weights): np.isnan(response.weights)}
    if response.bounds is not None:
        function, *arguments = spec.censoring
        lacks_censoring = np.isnan(response.bounds).any(axis=0) & ~gaps[spec.response]
        gaps[f"{function}({', '.join(arguments)})"] = lacks_censoring
    return gaps | {spec.known[name]: np.isnan(known) for name, known in response.known.items()}


def check_support(family: Family, response: Response, name: str, table: Table, rows: Array) -> None:
    """Raise if an uncensored response lies outside the family's support.

    `response` is that of the positions `rows` in `table`. Censoring bounds are checked when read.
    """
    is_exact = response.kinds == EXACT
    exact, positions = response.take(is_exact), rows[is_exact]
    naming_rows(table, lambda row_names: family.check_response(exact, name, row_names[positions]))


def check_fitted_rows(
    spec: Specification, family: Family, response: Response, table: Table, rows: Array
) -> None:
    """Raise unless a model can be fitted to the `response` of the positions `rows` in `table`.

    It needs two rows, not all censored on one side, whose values vary within the family's support.
    """
    if len(rows) < 2:
        raise InputError(f"Only {len(rows)} row(s) can be used. A fit needs more.")
    if np.isin(response.kinds, (ABOVE, ANYWHERE)).all() or (response.kinds == BELOW).all():
        function, marks = spec.censoring[:2]
        if function == "event":
            coding = "1 for an event, and 0 if there was none yet"
        else:
            coding = '0 or "none" for an exact value'
        raise InputError(
            f"There are no events: {marks} marks all {len(rows)} rows as censored, on one side, "
            f"so the data set no limit on the other. Check the coding: {function}() takes "
            f"{coding}."
        )
    check_support(family, response, spec.response, table, rows)
    if np.ptp(response.without_censoring().y) == 0:
        value = family.levels[int(response.y[0])] if family.levels else f"{response.y[0]:g}"
        raise InputError(
            f"The response {spec.response} is constant: it is {value} in every row. "
            "Check the column."
        )


def _refuse_rows(table: Table, is_wrong: Array, fault: str, remedy: str) -> None:
    """Raise an error that names the rows of the mask `is_wrong`, if there are any."""
    if is_wrong.any():
        raise InputError(f"{fault} in {name_rows(table.row_names[is_wrong])}. {remedy}")


def _read_weights(name: str | None, table: Table) -> Array:
    """Return the frequency weights in the named column, or ones if the table has none."""
    if name is None or name not in table.columns:
        return np.ones(len(table))
    weights = column_as_numbers(table.columns[name], name, table)
    _refuse_rows(
        table,
        weights < 0,
        f"The weights {name!r} are negative",
        "They count copies of a row, and must be zero or more.",
    )
    return weights


def _read_values(expression: str, family: Family, table: Table) -> Array:
    """Evaluate an expression as responses: numbers, or classes by position, with NaN if missing."""
    if not family.levels or not has_columns(expression, table):
        return read_numbers(expression, table)
    classes = as_factor(evaluate(expression, table))
    codes = codes_in(classes, family.levels, expression)
    is_new_class = (codes < 0) & (classes.codes >= 0)
    if is_new_class.any():
        raise InputError(
            f"{expression} has the class {classes[is_new_class].present_levels()[0]!r} in "
            f"{name_rows(table.row_names[is_new_class])}, and the fit knows only {family.levels}. "
            "Correct those rows, or leave them out."
        )
    return np.where(codes < 0, np.nan, codes)


def _read_bounds(spec: Specification, family: Family, table: Table, response: Response) -> Array:
    """Return the lower and upper bound of each row's censored response, with the shape (2, rows).

    The two are equal for an exact value, and NaN if the value or its censoring mark is missing.
    """
    function, marks, *upper_ends = spec.censoring
    y, name = response.y, spec.response
    if not has_columns(marks, table):
        return np.full((2, len(y)), np.nan)
    if function == "event":
        kinds = _read_event_marks(marks, table)
        _check_event_times(name, family, table, y, kinds)
    else:
        kinds = _read_cens_marks(marks, table)

    is_interval = kinds == BETWEEN
    if upper_ends:
        ends = _read_values(upper_ends[0], family, table)
    else:
        ends = y
        remedy = f"Name the upper ends too: {name} | cens({marks}, upper)."
        _refuse_rows(table, is_interval, f"{marks} marks an interval", remedy)
    _refuse_rows(
        table,
        is_interval & (ends < y),
        f"The interval's upper end lies below {name}",
        f"{name} holds the lower ends: correct the data, or swap the two.",
    )

    lower = np.where(kinds == BELOW, -np.inf, y)
    upper = np.select([kinds == ABOVE, is_interval], [np.inf, ends], y)
    bounds = np.array([lower, upper])
    bounds[:, np.isnan(kinds + y)] = np.nan
    _fit_bounds_to_support(bounds, name, family, table, response)
    return bounds


def _check_event_times(name: str, family: Family, table: Table, times: Array, kinds: Array) -> None:
    """Raise if a survival time is negative, or an event is at 0 in a family of positive times."""
    _refuse_rows(
        table,
        times < 0,
        f"The time {name} is negative",
        "Count it from the start of follow-up, and leave out those who left before that.",
    )
    if family.support == "positive":
        _refuse_rows(
            table,
            (times == 0) & (kinds == EXACT),
            f"The family {family.name} needs times above 0, but {name} has an event at 0",
            "Give those a small time, such as half the unit, or use the family cox.",
        )


def _fit_bounds_to_support(
    bounds: Array, name: str, family: Family, table: Table, response: Response
) -> None:
    """Adapt censoring bounds to the family's support in place, and raise if a row's are empty.

    Discrete bounds are rounded down, and a bound at an end of the support becomes infinite.
    """
    lower, upper = bounds
    is_censored = lower < upper
    lowest, highest = SUPPORTS[family.support].ends
    if family.levels:
        highest = len(family.levels) - 1
    highest_by_row = response.known.get("trials", highest)
    if family.kind in ("discrete", "categorical"):
        np.floor(bounds, out=bounds, where=is_censored)
    is_empty = (lower >= highest_by_row) | (lower == upper) | (response.y < lowest)
    if family.kind == "continuous":
        is_empty |= upper <= lowest
        lower[is_censored & (lower <= lowest)] = -np.inf
    _refuse_rows(
        table,
        is_censored & is_empty,
        f"{name} is censored to values that the family {family.name} cannot take",
        "A censored row holds its limit, which must lie inside the family's range: a value "
        'below a limit of detection is that limit, marked "left".',
    )
    upper[is_censored & (upper >= highest_by_row)] = np.inf


class _Marks(NamedTuple):
    """A column of censoring marks, decoded.

    `kinds` has each row's kind of observation, or NaN if its mark is missing or unknown. `present`
    has the distinct marks as lower-case text, and `unknown` those of them that have no meaning.
    """

    kinds: Array
    present: list[str]
    unknown: list[str]


def _decode_marks(expression: str, table: Table, kind_by_mark: Mapping[str, int]) -> _Marks:
    """Evaluate a column of censoring marks, and look up each one's kind of observation."""
    column = as_factor(evaluate(expression, table))
    marks = [
        level.strip().lower() if isinstance(level, str) else f"{level:g}" for level in column.levels
    ]
    kind_by_code = [kind_by_mark.get(mark, np.nan) for mark in marks]
    kinds = np.array([*kind_by_code, np.nan])[column.codes]  # the code -1 is a missing value
    present = [marks[code] for code in np.unique(column.codes[column.codes >= 0])]
    return _Marks(kinds, present, [mark for mark in present if mark not in kind_by_mark])


def _read_event_marks(expression: str, table: Table) -> Array:
    """Return each row's kind from event()'s argument: EXACT for 1, ABOVE for 0, NaN if missing."""
    marks = _decode_marks(expression, table, _KIND_BY_EVENT_MARK)
    if not marks.unknown:
        return marks.kinds
    last_level = as_factor(evaluate(expression, table)).present_levels()[-1]
    value = repr(last_level) if isinstance(last_level, str) else marks.present[-1]
    example = f"event({expression} == {value})"
    remedy = f"Say which value is the event, as in {example}"
    if set(marks.present) <= {"1", "2"}:
        remedy = f"If 2 is the event and 1 is censored, as R allows, write {example}"
    elif len(marks.present) > 2:
        remedy += "; the other states then count as censored, which gives that cause's own hazard"
    raise InputError(
        f"event() takes 1 for an event and 0 for a censored time, but {expression} has "
        f"{listing(marks.present)}. {remedy}."
    )


def _read_cens_marks(expression: str, table: Table) -> Array:
    """Return each row's kind from cens()'s marks: EXACT, ABOVE, BELOW, BETWEEN, NaN if missing."""
    marks = _decode_marks(expression, table, _KIND_BY_CENS_MARK)
    if marks.unknown:
        raise InputError(
            'cens() takes "none", "right", "left" and "interval", or 0, 1, -1 and 2, but '
            f"{expression} has {listing(marks.unknown)}. Correct those; for a column that marks "
            "events, use event()."
        )
    return marks.kinds
