"""What a design or a fit has to tell its user."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class Note:
    text: str
    is_warning: bool = True


def warnings_in(notes: Iterable[Note]) -> list[str]:
    return [note.text for note in notes if note.is_warning]
