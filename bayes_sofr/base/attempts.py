"""Running many refits so that one failure stops no other, and the user hears each warning once."""

import re
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import ParamSpec, TypeVar

import numpy as np

from bayes_sofr.base.messages import compose, join_messages
from bayes_sofr.base.notes import Note, recorded_warnings
from bayes_sofr.errors import FitError, InputError, listing, message_of

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_NUMBERS = re.compile(r"(?<![\w.])-?\d[\d.e+-]*((, | and )\d+)*( more)?")
# Warning filters belong to the process, so only one thread at a time may swap them.
_filters_lock = threading.RLock()


@dataclass(frozen=True, eq=False)
class Failure:
    """Why a refit could not be made."""

    reason: str
    is_input_error: bool = False


def attempt(
    function: Callable[Arguments, Returned], *arguments: Arguments.args, **named: Arguments.kwargs
) -> Returned | Failure:
    """Return the function's result, or a `Failure` if the rows allow no fit. A bug still raises."""
    try:
        return function(*arguments, **named)
    except (InputError, FitError) as error:
        return Failure(message_of(error), isinstance(error, InputError))
    except np.linalg.LinAlgError as error:
        return Failure(f"The fit failed numerically ({error}). Simplify the model.")


def failure_reasons(unit: str, outcomes: Sequence[object]) -> dict[int, str]:
    """Return the reason for each `Failure` by its number, from 1. Raise if all failed.

    `unit` is what the error calls one attempt, such as "fold".
    """
    failures = {
        number: outcome
        for number, outcome in enumerate(outcomes, 1)
        if isinstance(outcome, Failure)
    }
    reasons = {number: failure.reason for number, failure in failures.items()}
    if len(failures) < len(outcomes):
        return reasons
    is_input_error = all(failure.is_input_error for failure in failures.values())
    error = InputError if is_input_error else FitError
    if len(outcomes) == 1:
        raise error(reasons[1])
    raise error(join_messages(merge_texts(unit, list(reasons.items()), "failed")))


@contextmanager
def all_warnings_recorded() -> Iterator[list[Note]]:
    """Give a list that, after the block, holds its warnings, those of other libraries too."""
    notes: list[Note] = []
    with _filters_lock, warnings.catch_warnings(record=True) as caught, recorded_warnings() as ours:
        yield notes
    notes += ours
    for warning in caught:
        facts = {"text": str(warning.message)}
        notes.append(Note("other-library", "{text}", facts, category=warning.category))


def merge_texts(unit: str, labelled: Sequence[tuple[Hashable, str]], verb: str) -> list[str]:
    """Return one sentence for each kind of text, such as "Folds 2 and 5 failed: ...".

    `labelled` pairs each text with the label of the refit that gave it.
    """
    return [
        compose("{}{}", prefix, labelled[position][1])
        for position, prefix in _first_of_each_kind(unit, labelled, verb)
    ]


def merge_notes(
    unit: str, labelled: Sequence[tuple[Hashable, Note]], verb: str = "warned"
) -> list[Note]:
    """Return one note of each kind, prefixed by the labels of the refits that gave it."""
    texts = [(label, note.text) for label, note in labelled]
    return [
        labelled[position][1].prefixed(prefix)
        for position, prefix in _first_of_each_kind(unit, texts, verb)
    ]


def _first_of_each_kind(
    unit: str, labelled: Sequence[tuple[Hashable, str]], verb: str
) -> Iterator[tuple[int, str]]:
    """Yield the position of each kind's first text, and a prefix that names all who gave one.

    Texts that differ only in their numbers are of one kind.
    """
    positions_by_kind: dict[str, list[int]] = {}
    for position, (_, text) in enumerate(labelled):
        positions_by_kind.setdefault(_NUMBERS.sub("#", text), []).append(position)
    for positions in positions_by_kind.values():
        labels = list(dict.fromkeys(labelled[position][0] for position in positions))
        plural = "s" if len(labels) > 1 else ""
        prefix = f"{unit.capitalize()}{plural} {_list_labels(labels)} {verb}"
        if plural and len({labelled[position][1] for position in positions}) > 1:
            prefix += f", {unit} {labels[0]} thus"
        yield positions[0], f"{prefix}: "


def _list_labels(labels: list[Hashable]) -> str:
    """Return "1, 2 and 5", or "1 to 9" for a long run of consecutive numbers."""
    first = labels[0]
    is_run = isinstance(first, int) and labels == list(range(first, first + len(labels)))
    return f"{first} to {labels[-1]}" if is_run and len(labels) > 4 else listing(labels, 25)


def refit_seed(seed: int, number: int) -> int:
    """Return the seed of one refit, which does not depend on how many others there are."""
    return int(np.random.default_rng([seed, number]).integers(2**31))
