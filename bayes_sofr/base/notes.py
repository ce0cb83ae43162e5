"""Warnings and remarks as records, and the ways to issue or collect them."""

import os
import sys
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self, SupportsFloat, TypeAlias, TypeVar

from bayes_sofr.base.messages import compose, join_messages
from bayes_sofr.errors import FitWarning, listing

Fact: TypeAlias = str | SupportsFloat
Name = TypeVar("Name", bound=Hashable)

# Notes that an earlier release saved are plain sentences.
NO_CODE = ""

_PACKAGE_FOLDER = f"{Path(__file__).parents[1]}{os.sep}"


@dataclass(frozen=True)
class Note:
    """Something that the user should know about their data or result.

    Attributes
    ----------
    code : str
        Names the kind of note. A warning's code is its entry in docs/warnings.md.
    finding : str
        What was found and what it means for the result, as a template for `str.format`.
    facts : dict
        The numbers and names that fill in the template. Text from the user's data belongs
        here, since it may contain braces.
    remedy : str
        What to do. It is a `Message` if it is spelt differently for the command.
    category : type or None
        The class of the warning. None makes it a remark, which is shown but not issued.
    """

    code: str
    finding: str
    facts: Mapping[str, Fact] = field(default_factory=dict, hash=False)
    remedy: str = ""
    category: type[Warning] | None = FitWarning

    @property
    def is_warning(self) -> bool:
        """Whether the note is issued as a warning, and is not only a remark."""
        return self.category is not None

    @property
    def text(self) -> str:
        """The finding with its facts, then a warning's code in brackets, then the remedy."""
        finding = compose(self.finding, **self.facts)
        code = f"[{self.code}]" if self.is_warning and self.code != NO_CODE else ""
        return join_messages([finding, code, self.remedy])

    def prefixed(self, prefix: str) -> Self:
        """Return the note with plain text, such as a file's name, before its finding."""
        escaped = prefix.replace("{", "{{").replace("}", "}}")
        return replace(self, finding=escaped + self.finding)

    def as_remark(self) -> Self:
        """Return the note as one that is shown, but not issued as a warning."""
        return replace(self, category=None)


def warnings_among(notes: Iterable[Note]) -> list[Note]:
    """Return the notes that are warnings, each once."""
    return [note for note in dict.fromkeys(notes) if note.is_warning]


def warning_texts(notes: Iterable[Note]) -> tuple[str, ...]:
    """Return the text of each warning among the notes."""
    return tuple(note.text for note in warnings_among(notes))


def remark_texts(notes: Iterable[Note]) -> tuple[str, ...]:
    """Return the text of each note that is not a warning."""
    return tuple(note.text for note in notes if not note.is_warning)


def attributed_to_models(notes_by_model: Mapping[Name, Iterable[Note]]) -> list[Note]:
    """Return each distinct note once, prefixed by the names of the models that have it."""
    models_by_note: dict[Note, list[Name]] = {}
    for name, notes in notes_by_model.items():
        for note in notes:
            models_by_note.setdefault(note, []).append(name)
    return [note.prefixed(f"{listing(names)}: ") for note, names in models_by_note.items()]


_recorded: ContextVar[list[Note] | None] = ContextVar("recorded", default=None)


def warn(*notes: Note) -> None:
    """Issue each note that is a warning, pointing at the user's line and not at ours."""
    for note in notes:
        if note.category is None:
            continue
        if (recorded := _recorded.get()) is not None:
            recorded.append(note)
        else:
            warnings.warn(note.category(note.text), stacklevel=_user_stack_level())


def _user_stack_level() -> int:
    """Return the `stacklevel`, for our caller, of the first frame outside the package."""
    frame = sys._getframe(1)  # noqa: SLF001  inspect would slow every start
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        level += 1
    return level


@contextmanager
def recorded_warnings() -> Iterator[list[Note]]:
    """Collect the package's warnings in a list, in place of issuing them."""
    recorded: list[Note] = []
    token = _recorded.set(recorded)
    try:
        yield recorded
    finally:
        _recorded.reset(token)
