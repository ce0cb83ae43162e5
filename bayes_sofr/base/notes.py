"""What a design or a fit has to tell its user."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from bayes_sofr.errors import listing


@dataclass(frozen=True, eq=False)
class Note:
    text: str
    is_warning: bool = True


def warnings_in(notes: Iterable[Note]) -> list[str]:
    return [note.text for note in notes if note.is_warning]


def by_text(texts: Mapping[Any, Iterable[str]]) -> tuple[str, ...]:
    """Each text once, after the names of the models that have it."""
    owners: dict[str, list[str]] = {}
    for name, own in texts.items():
        for text in own:
            owners.setdefault(text, []).append(name)
    return tuple(f"{listing(names)}: {text}" for text, names in owners.items())


def remarks_in(notes: Iterable[Note]) -> list[str]:
    return [note.text for note in notes if not note.is_warning]
