"""Reading and checking the response: its values or classes, weights, and censoring."""

from dataclasses import replace

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message
from bayes_sofr.data.levels import codes_in
from bayes_sofr.data.table import Factor, Table
from bayes_sofr.data.values import as_factor, as_numbers, numbers_or_nan
from bayes_sofr.design.specification import Specification
from bayes_sofr.design.values.inputs import has_columns, read_numbers
from bayes_sofr.design.values.marks import read_cens_marks, read_event_marks
from bayes_sofr.design.values.row_naming import naming_rows
from bayes_sofr.errors import InputError, name_rows
from bayes_sofr.families.base import Family
from bayes_sofr.families.response import ABOVE, ANYWHERE, BELOW, BETWEEN, EXACT, Response
from bayes_sofr.families.support import SUPPORTS
from bayes_sofr.formula.expressions import columns_of, evaluate, numbers_of, undefined_error
from bayes_sofr.formula.time_scales import untransformed_time
from bayes_sofr.formula.words import absent_word_warnings


def read_response(spec: Specification, family: Family, table: Table) -> Response:
    """Return the response, weights and censoring of every row, with NaN where they are missing.

    Classes are coded by their position among the family's levels.
    """
    read = _read_ends if spec.censoring else _read_values
    y = read(spec.response, family, table)
    weights = _read_weights(spec.weights, table)
    known = {name: read_numbers(expression, table) for name, expression in spec.known.items()}
    response = Response(y, weights, known)
    return _with_bounds(spec, family, table, response) if spec.censoring else response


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
        absent_words = [note.as_remark().text for note in absent_word_warnings([marks], table)]
        remedy = " ".join(absent_words) or f"Check the coding: {function}() takes {coding}."
        raise InputError(
            f"There are no events: {marks} marks all {len(rows)} rows as censored, on one side, "
            f"so the data set no limit on the other. {remedy}"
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
    column = table.columns[name]
    weights = naming_rows(table, lambda names: as_numbers(column, name, names, is_term=False))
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
    return _class_codes(as_factor(evaluate(expression, table)), expression, family, table)


def _read_ends(expression: str, family: Family, table: Table) -> Array:
    """Evaluate one end of a censored response, which is infinite where it is open."""
    if not has_columns(expression, table):
        return np.full(len(table), np.nan)
    column = evaluate(expression, table, must_be_finite=False)
    values = numbers_or_nan(column)
    if family.levels:
        classes = as_factor(column)
        is_open = np.isinf(values) & (not isinstance(column, Factor))  # "inf" may be a class
        closed = replace(classes, codes=np.where(is_open, -1, classes.codes))
        return np.where(is_open, values, _class_codes(closed, expression, family, table))
    is_undefined = np.isnan(values)
    for name in columns_of(expression):
        source = table.columns[name]
        is_undefined &= source.codes >= 0 if isinstance(source, Factor) else ~np.isnan(source)
    if is_undefined.any():
        raise undefined_error(expression, table, is_undefined)
    return values


def _class_codes(classes: Factor, expression: str, family: Family, table: Table) -> Array:
    """Return each row's position among the family's classes, or NaN. Raise for a new class."""
    codes = codes_in(classes, family.levels, expression)
    is_new_class = (codes < 0) & (classes.codes >= 0)
    if is_new_class.any():
        raise InputError(
            f"{expression} has the class {classes[is_new_class].present_levels()[0]!r} in "
            f"{name_rows(table.row_names[is_new_class])}, and the fit knows only {family.levels}. "
            "Correct those rows, or leave them out."
            + Message(" confusion(new) shows which classes they are taken for.", "")
        )
    return np.where(codes < 0, np.nan, codes)


def _with_bounds(spec: Specification, family: Family, table: Table, response: Response) -> Response:
    """Return the response with the lower and upper bound of each row, and finite values.

    The two are equal for an exact value, and NaN if the value or its censoring mark is missing.
    A row whose lower end is open records its upper end, as one that is censored on the left does.
    """
    function, marks, *upper_ends = spec.censoring
    y, name = response.y, spec.response
    if not has_columns(marks, table):
        finite = np.where(np.isinf(y), np.nan, y)
        return replace(response, y=finite, bounds=np.full((2, len(y)), np.nan))
    if function == "event":
        kinds = read_event_marks(marks, table)
        _check_event_times(name, family, table, y, kinds)
    else:
        kinds = read_cens_marks(marks, table)

    is_interval = kinds == BETWEEN
    if upper_ends:
        ends = _read_ends(upper_ends[0], family, table)
    else:
        ends = y
        remedy = f"Name the upper ends too: {name} | cens({marks}, upper)."
        _refuse_rows(table, is_interval, f"{marks} marks an interval", remedy)
    is_open_below = (y == -np.inf) & (is_interval | (kinds == BELOW)) & (ends != -np.inf)
    _refuse_infinite(name, table, np.isinf(y) & ~is_open_below & ~np.isnan(kinds))
    _refuse_rows(
        table,
        is_interval & (ends < y),
        f"The interval's upper end lies below {name}",
        f"{name} holds the lower ends: correct the data, or swap the two.",
    )

    lower = np.where(kinds == BELOW, -np.inf, y)
    y = np.where(is_open_below, ends, y)
    y = np.where(np.isinf(y), np.nan, y)  # nothing is known of a row with two open ends
    upper = np.select([kinds == ABOVE, is_interval], [np.inf, ends], y)
    bounds = np.array([lower, upper])
    bounds[:, np.isnan(kinds + y)] = np.nan
    response = replace(response, y=y, bounds=bounds)
    _fit_bounds_to_support(bounds, name, family, table, response)
    return response


def _refuse_infinite(name: str, table: Table, is_infinite: Array) -> None:
    """Raise if the response is infinite in the marked rows, where that is no open end."""
    if not is_infinite.any():
        return
    columns = [numbers_or_nan(table.columns[column]) for column in columns_of(name)]
    if not np.isinf(columns)[:, is_infinite].any():
        raise undefined_error(name, table, is_infinite)
    _refuse_rows(
        table,
        is_infinite,
        f"{name} is infinite",
        "A censored row holds its limit, such as the last time at which it was seen without the "
        "event. Put that in: leaving those rows out would bias the fit.",
    )


def _check_event_times(name: str, family: Family, table: Table, times: Array, kinds: Array) -> None:
    """Raise if a survival time is negative, or an event is at 0 in a family of positive times."""
    time = untransformed_time(name)
    if time != name and has_columns(name, table):
        is_negative = (times < 0) & (numbers_of(time, table) < 0)
        _refuse_rows(
            table,
            (times < 0) & ~is_negative & (family.support != "real"),
            f"The family {family.name} takes the time itself, but {name} is negative",
            f"Write {time} in its place.",
        )
    else:
        is_negative = times < 0
    _refuse_rows(
        table,
        is_negative,
        f"The time {time} is negative",
        "Count it from the start of follow-up, and leave out those who left before that. If it "
        f"is a logarithm, write exp({time}), with a family such as lognormal.",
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
