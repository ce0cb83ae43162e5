"""Results go to stdout, and everything else to stderr, as plain text."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from bayes_sofr.base.messages import for_command
from bayes_sofr.errors import FitWarning, InputError, InputWarning, message_of

# Names from a data file must not steer the terminal.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def show(text: str) -> None:
    try:
        _write(sys.stdout, text)
    except OSError as error:
        raise InputError(f"Cannot write the output: {error.strerror}.") from error


def say(text: str) -> None:
    _write(sys.stderr, text)


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    text = _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError as error:
        # Python would otherwise try the same write again as it exits, and complain.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        # A reader that has seen enough, such as `head`, must not cost the fit its files.
        if not isinstance(error, BrokenPipeError):
            raise


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning once, without Python's file name and source line."""
    seen = set()

    def show_once(message: Warning | str, *_: Any, **__: Any) -> None:
        text = for_command(message if isinstance(message, str) else message_of(message))
        if text not in seen:
            seen.add(text)
            say(f"warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = show_once
        yield
