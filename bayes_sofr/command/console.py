"""Results go to stdout, and everything else to stderr, as plain text."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from bayes_sofr.base.messages import for_command
from bayes_sofr.errors import FitWarning, InputError, InputWarning, message_of

# Names from a data file must not steer the terminal.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def print_result(text: str) -> None:
    """Print to stdout, or raise an `InputError` if that fails, as on a full disk."""
    try:
        _write(sys.stdout, text)
    except OSError as error:
        raise InputError(f"Cannot write the output: {error.strerror}.") from error


def print_message(text: str) -> None:
    """Print a warning, an error or a line of progress to stderr."""
    _write(sys.stderr, text)


def _write(stream: TextIO | None, text: str) -> None:
    """Print the text, escaping control characters and any that the stream cannot encode."""
    if stream is None:
        return
    text = _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)
    encoding = stream.encoding or "utf-8"
    text = text.encode(encoding, "backslashreplace").decode(encoding)
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        # Python would otherwise try the same write again as it exits, and complain.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        # A reader that has seen enough, such as `head`, must not cost the fit its files.
        if not isinstance(error, BrokenPipeError):
            raise


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Within the block, print each warning once, spelt for the command and with no source line."""
    seen = set()

    def show_once(message: Warning | str, *_: object, **__: object) -> None:
        """Print a warning to stderr, unless the same text has been printed."""
        text = for_command(message if isinstance(message, str) else message_of(message))
        if text not in seen:
            seen.add(text)
            print_message(f"warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = show_once
        yield
