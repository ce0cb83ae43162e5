"""What became of each refit, and its warnings, gathered so that the user hears each once."""

import re
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sofr.errors import (
    FitError,
    FitWarning,
    InputError,
    listing,
    recorded_warnings,
)

_NUMBERS = re.compile(r"(?<![\w.])-?\d[\d.e+-]*((, | and )\d+)*( more)?")
# Warning filters belong to the process, so only one thread at a time may swap them.
_filters_lock = threading.Lock()


@dataclass(frozen=True)
class Doubt:
    """A warning on its way from a worker to the user."""

    text: str
    category: type[Warning] = FitWarning


@dataclass(frozen=True, eq=False)
class Failure:
    reason: str
    is_input_error: bool = False


def attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result, or a `Failure` if the rows allow no fit. A bug still raises."""
    try:
        return function(*arguments)
    except (InputError, FitError) as error:
        return Failure(str(error), isinstance(error, InputError))
    except np.linalg.LinAlgError as error:
        return Failure(f"A matrix could not be factorised ({error}). Simplify the model.")


@contextmanager
def recorded_doubts() -> Iterator[list[Doubt]]:
    """A list that, after the block, holds the warnings issued in it."""
    doubts: list[Doubt] = []
    with _filters_lock, warnings.catch_warnings(record=True) as caught, recorded_warnings() as ours:
        yield doubts
    doubts += [Doubt(*warning) for warning in ours]
    doubts += [Doubt(str(warning.message), warning.category) for warning in caught]


def gather(unit: str, messages: Sequence[tuple[Any, str]], verb: str = "warned") -> list[str]:
    """One sentence for each kind of (label, message), with the labels of all that gave it.
    Messages that differ only in their numbers are of one kind."""
    kinds: dict[str, dict[Any, str]] = {}
    for label, text in messages:
        kinds.setdefault(_NUMBERS.sub("#", text), {}).setdefault(label, text)
    sentences = []
    for texts in kinds.values():
        first, text = next(iter(texts.items()))
        who = f"{unit.capitalize()}{'s' * (len(texts) > 1)} {_labels(list(texts))} {verb}"
        example = f", {unit} {first} thus" if len(set(texts.values())) > 1 else ""
        sentences.append(f"{who}{example}: {text}")
    return sentences


def _labels(labels: list[Any]) -> str:
    first, last = labels[0], labels[-1]
    is_run = isinstance(first, int) and labels == list(range(first, first + len(labels)))
    return f"{first} to {last}" if is_run and len(labels) > 4 else listing(labels, 25)


def seed_for(seed: int, number: int) -> int:
    """A refit's own seed, which does not depend on how many others there are."""
    return int(np.random.default_rng([seed, number]).integers(2**31))
