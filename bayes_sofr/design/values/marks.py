"""Reading the marks in event() and cens(), which say what is known of each row's response."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.levels import loose_key
from bayes_sofr.data.table import Level, Table
from bayes_sofr.data.values import as_factor
from bayes_sofr.errors import InputError, listing
from bayes_sofr.families.response import ABOVE, BELOW, BETWEEN, EXACT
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
# States that advice never proposes as the event. "No" is absent, as its column may be "alive".
_STATES_WITHOUT_EVENT = frozenset(
    {"0", "alive", "living", "survived", "surviving", "survivor", "censored", "censor", "lost"}
    | {"running", "working", "active", "ongoing", "suspended", "event-free", "no event"}
)
_MAX_STATES_PROPOSED = 6


class _Marks(NamedTuple):
    """A column of censoring marks, decoded.

    `kinds` has each row's kind of observation, or NaN if its mark is missing or unknown. `present`
    has the distinct marks as lower-case text, and `unknown` those of them that have no meaning.
    """

    kinds: Array
    present: list[str]
    unknown: list[str]


def read_event_marks(expression: str, table: Table) -> Array:
    """Return each row's kind from event()'s argument: EXACT for 1, ABOVE for 0, NaN if missing."""
    marks = _decode_marks(expression, table, _KIND_BY_EVENT_MARK)
    if not marks.unknown:
        return marks.kinds
    raise InputError(
        f"event() takes 1 for an event and 0 for a censored time, but {expression} has "
        f"{listing(marks.present)}. {_advice_on_states(expression, table)}."
    )


def read_cens_marks(expression: str, table: Table) -> Array:
    """Return each row's kind from cens()'s marks: EXACT, ABOVE, BELOW, BETWEEN, NaN if missing."""
    marks = _decode_marks(expression, table, _KIND_BY_CENS_MARK)
    if marks.unknown:
        raise InputError(
            'cens() takes "none", "right", "left" and "interval", or 0, 1, -1 and 2, but '
            f"{expression} has {listing(marks.unknown)}. Correct those; for a column that marks "
            "events, use event()."
        )
    return marks.kinds


def _decode_marks(expression: str, table: Table, kind_by_mark: Mapping[str, int]) -> _Marks:
    """Evaluate a column of censoring marks, and look up each one's kind of observation."""
    column = as_factor(evaluate(expression, table))
    marks = [
        level.strip().lower() if isinstance(level, str) else f"{level:g}" for level in column.levels
    ]
    kind_by_code = [kind_by_mark.get(mark, np.nan) for mark in marks]
    kinds = np.array([*kind_by_code, np.nan])[column.codes]  # the code -1 is a missing value
    codes = np.unique(column.codes[column.codes >= 0])
    present = list(dict.fromkeys(marks[code] for code in codes))
    return _Marks(kinds, present, [mark for mark in present if mark not in kind_by_mark])


def _advice_on_states(expression: str, table: Table) -> str:
    """Return advice on naming the event among a column's states, with each that it could be."""
    levels = as_factor(evaluate(expression, table)).present_levels()
    states = {loose_key(level): level for level in levels}
    if expression.startswith("C("):  # which cannot stand in a comparison
        expression = expression.removeprefix("C(").removesuffix(")")
    if set(states) <= {"1", "2"}:
        example = f"event({expression} == 2)"
        return f"If 2 is the event and 1 is censored, as R allows, write {example}"
    events = [level for key, level in states.items() if key not in _STATES_WITHOUT_EVENT]
    if not 0 < len(events) <= _MAX_STATES_PROPOSED:
        return "Add a column that is 1 where the event was seen and 0 elsewhere, and name that"
    examples = " or ".join(f"event({expression} == {_as_written(level)})" for level in events)
    advice = f"Say which value is the event: {examples}"
    if len(states) > 2:
        advice += "; the other states then count as censored, which gives that cause's own hazard"
    return advice


def _as_written(level: Level) -> str:
    """Return a level as a formula writes it: a number, or a word in quotes."""
    return repr(" ".join(level.split())) if isinstance(level, str) else f"{level:g}"
