"""What became of each refit, and its warnings, gathered so that the user hears each once."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sofr.errors import FitError, InputError, listing

_NUMBERS = re.compile(r"(?<![\w.])\d[\d.,e+-]*")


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


def gather(unit: str, messages: Sequence[tuple[Any, str]], verb: str = "warned") -> list[str]:
    """One sentence for each kind of (label, message), with the labels of all that gave it.
    Messages that differ only in their numbers are of one kind."""
    kinds: dict[str, tuple[str, list[Any]]] = {}
    for label, text in messages:
        kinds.setdefault(_NUMBERS.sub("#", text), (text, []))[1].append(label)
    return [
        f"{unit.capitalize()}{'s' * (len(labels) > 1)} {listing(labels, 25)} {verb}: {text}"
        for text, labels in kinds.values()
    ]


def seed_for(seed: int, number: int) -> int:
    """A refit's own seed, which does not depend on how many others there are."""
    return int(np.random.default_rng([seed, number]).integers(2**31))
