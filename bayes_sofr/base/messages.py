"""Text that is spelt one way for a Python user and another way for a user of the command."""

from typing import Self


class Message(str):
    """A string in Python's spelling that also carries the command's spelling.

    `+`, `compose` and `join_messages` keep both spellings. An f-string or any other string
    operation gives plain text in Python's spelling.
    """

    command: str

    def __new__(cls, python: str, command: str) -> Self:
        message = super().__new__(cls, python)
        message.command = command
        return message

    def __reduce__(self) -> tuple[type[Self], tuple[str, str]]:
        return type(self), (str(self), self.command)

    def __add__(self, other: str) -> str:
        return join_messages([self, other], "")

    def __radd__(self, other: str) -> str:
        return join_messages([other, self], "")


def for_command(text: str) -> str:
    """Return the command's spelling of a `Message`, and any other text unchanged."""
    return text.command if isinstance(text, Message) else text


def compose(template: str, /, *parts: object, **named: object) -> str:
    """Fill in a template as `str.format` does, keeping both spellings of every part."""

    def spelt(part: object) -> object:
        return part.command if isinstance(part, Message) else part

    python = template.format(*parts, **named)
    named_for_command = {name: spelt(part) for name, part in named.items()}
    command = for_command(template).format(*map(spelt, parts), **named_for_command)
    return _message(python, command)


def join_messages(texts: list[str], separator: str = " ") -> str:
    """Join the texts that are not empty, keeping both spellings."""
    python = separator.join(filter(None, texts))
    command = separator.join(filter(None, map(for_command, texts)))
    return _message(python, command)


def argument(name: str, value: str | int | bool) -> Message:
    """Spell an argument that has a flag of the same name: `method="nuts"` or `--method nuts`."""
    flag = f"--{name.replace('_', '-')}"
    if value is True:
        return Message(f"{name}=True", flag)
    python = f'{name}="{value}"' if isinstance(value, str) else f"{name}={value}"
    return Message(python, f"{flag} {value}")


def _message(python: str, command: str) -> str:
    """Return a `Message`, or plain text if the two spellings are the same."""
    return python if python == command else Message(python, command)
