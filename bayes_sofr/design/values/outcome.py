"""The response as a table records it: values or classes, weights, and censoring."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.levels import codes_in
from bayes_sofr.data.table import Table
from bayes_sofr.data.values import as_factor, as_numbers
from bayes_sofr.design.specification import Specification
from bayes_sofr.design.values.inputs import has_columns, numbers
from bayes_sofr.errors import InputError, listing, name_rows
from bayes_sofr.families.base import Family
from bayes_sofr.families.response import ABOVE, ANYWHERE, BELOW, BETWEEN, EXACT, Response
from bayes_sofr.families.support import SUPPORTS
from bayes_sofr.formula.expressions import evaluate

_WORDS = {"none": EXACT, "right": ABOVE, "left": BELOW, "interval": BETWEEN}


def read_response(spec: Specification, family: Family, table: Table) -> Response:
    """In every row, with NaN where it is missing. Classes are coded by position."""
    y, weights, name = _values(spec.response, family, table), np.ones(len(table)), spec.weights
    if name in table.columns:
        weights = as_numbers(table.columns[name], name, table.index)
        if (weights < 0).any():
            raise InputError(
                f"The weights {name!r} are negative in {name_rows(table.index[weights < 0])}. "
                "They count copies of a row, and must be zero or more."
            )
    response = Response(y, weights, {key: numbers(x, table) for key, x in spec.known.items()})
    if not spec.censoring:
        return response
    return replace(response, bounds=_bounds(spec, family, table, response))


def missing_parts(spec: Specification, response: Response) -> dict[str, Array]:
    """By what is missing, the rows that lack it."""
    gaps = {spec.response: np.isnan(response.y), str(spec.weights): np.isnan(response.weights)}
    if response.bounds is not None:
        is_unknown = np.isnan(response.bounds).any(axis=0) & ~gaps[spec.response]
        gaps[f"{spec.censoring[0]}({', '.join(spec.censoring[1:])})"] = is_unknown
    return gaps | {spec.known[name]: np.isnan(known) for name, known in response.known.items()}


def check_values(family: Family, response: Response, name: str, index: pd.Index) -> None:
    """Those that were seen exactly; bounds are checked as they are read."""
    is_exact = response.kinds == EXACT
    family.check_response(response.take(is_exact), name, index[is_exact])


def check_fitted_rows(
    spec: Specification, family: Family, response: Response, index: pd.Index
) -> None:
    if len(response.y) < 2:
        raise InputError(f"Only {len(response.y)} row(s) can be used. A fit needs more.")
    if np.isin(response.kinds, (ABOVE, ANYWHERE)).all() or (response.kinds == BELOW).all():
        function, marks = spec.censoring[:2]
        meaning = (
            "1 for an event, and 0 if there was none yet"
            if function == "event"
            else '0 or "none" for an exact value'
        )
        raise InputError(
            f"There are no events: {marks} marks all {len(index)} rows as censored, on one side, "
            f"so the data set no limit on the other. Check the coding: {function}() takes "
            f"{meaning}."
        )
    check_values(family, response, spec.response, index)
    if np.ptp(response.rough().y) == 0:
        value = family.levels[int(response.y[0])] if family.levels else f"{response.y[0]:g}"
        raise InputError(
            f"The response {spec.response} is constant: it is {value} in every row. "
            "Check the column."
        )


def _values(expression: str, family: Family, table: Table) -> Array:
    if not family.levels or not has_columns(expression, table):
        return numbers(expression, table)
    classes = as_factor(evaluate(expression, table))
    codes = codes_in(classes, family.levels, expression)
    unseen = (codes < 0) & (classes.codes >= 0)
    if unseen.any():
        raise InputError(
            f"{expression} has the class {classes[unseen].present_levels()[0]!r} in "
            f"{name_rows(table.index[unseen])}, and the fit knows only {family.levels}."
        )
    return np.where(codes < 0, np.nan, codes)


def _bounds(spec: Specification, family: Family, table: Table, response: Response) -> Array:
    (function, marks, *ends), y, name = spec.censoring, response.y, spec.response
    if not has_columns(marks, table):
        return np.full((2, len(y)), np.nan)

    def refuse(is_wrong: Array, fault: str, remedy: str) -> None:
        if is_wrong.any():
            raise InputError(f"{fault} in {name_rows(table.index[is_wrong])}. {remedy}")

    kinds = (_events if function == "event" else _kinds)(marks, table)
    is_interval, end = kinds == BETWEEN, _values(ends[0], family, table) if ends else y
    if function == "event":
        refuse(
            y < 0,
            f"The time {name} is negative",
            "Count it from the start of follow-up, and leave out those who left before that.",
        )
        if family.support == "positive":
            refuse(
                (y == 0) & (kinds == EXACT),
                f"The family {family.name} needs times above 0, but {name} has an event at 0",
                "Give those a small time, such as half the unit, or use the family cox.",
            )
    if not ends:
        refuse(
            is_interval,
            f"{marks} marks an interval",
            f"Name the upper ends too: {name} | cens({marks}, upper).",
        )
    refuse(
        is_interval & (end < y),
        f"The interval's upper end lies below {name}",
        f"{name} holds the lower ends: correct the data, or swap the two.",
    )
    bounds = np.array(
        [
            np.where(kinds == BELOW, -np.inf, y),
            np.select([kinds == ABOVE, is_interval], [np.inf, end], y),
        ]
    )
    bounds[:, np.isnan(kinds + y)] = np.nan
    lower, upper = bounds
    is_censored, (low, top) = lower < upper, SUPPORTS[family.support].ends
    high = response.known.get("trials", len(family.levels) - 1 if family.levels else top)
    if family.kind in ("discrete", "categorical"):
        np.floor(bounds, out=bounds, where=is_censored)
    is_empty = (lower >= high) | (lower == upper) | (y < low)
    if family.kind == "continuous":
        is_empty |= upper <= low
        lower[is_censored & (lower <= low)] = -np.inf
    refuse(
        is_censored & is_empty,
        f"{name} is censored to values that the family {family.name} cannot take",
        "A censored row holds its limit, which must lie inside the family's range: a value "
        'below a limit of detection is that limit, marked "left".',
    )
    upper[is_censored & (upper >= high)] = np.inf
    return bounds


def _coded(expression: str, table: Table, codes: dict[str, int]) -> tuple[Array, list[str]]:
    """By row the code of its value, and all the values if some have none."""
    column = as_factor(evaluate(expression, table))
    texts = [f"{x:g}" if not isinstance(x, str) else x.strip().lower() for x in column.levels]
    present = [texts[j] for j in np.unique(column.codes[column.codes >= 0])]
    values = np.array([*(codes.get(text, np.nan) for text in texts), np.nan])[column.codes]
    return values, [] if set(present) <= set(codes) else present


def _events(expression: str, table: Table) -> Array:
    kinds, values = _coded(
        expression, table, {"1": EXACT, "true": EXACT, "0": ABOVE, "false": ABOVE}
    )
    if not values:
        return kinds
    levels = as_factor(evaluate(expression, table)).present_levels()
    example = (
        f"event({expression} == {levels[-1]!r})"
        if isinstance(levels[-1], str)
        else f"event({expression} == {values[-1]})"
    )
    remedy = f"Say which value is the event, as in {example}"
    if set(values) <= {"1", "2"}:
        remedy = f"If 2 is the event and 1 is censored, as R allows, write {example}"
    elif len(values) > 2:
        remedy += "; the other states then count as censored, which gives that cause's own hazard"
    raise InputError(
        f"event() takes 1 for an event and 0 for a censored time, but {expression} has "
        f"{listing(values)}. {remedy}."
    )


def _kinds(expression: str, table: Table) -> Array:
    codes = _WORDS | {str(kind): kind for kind in _WORDS.values()} | {"true": ABOVE, "false": EXACT}
    kinds, values = _coded(expression, table, codes)
    if values:
        raise InputError(
            f'cens() takes "none", "right", "left" and "interval", or 0, 1, -1 and 2, but '
            f"{expression} has {listing(x for x in values if x not in codes)}. Correct those; for "
            "a column that marks events, use event()."
        )
    return kinds
