"""Results go to stdout, and everything else to stderr, as plain text."""

import io
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import TextIO

from bayes_sofr.base.messages import for_command
from bayes_sofr.errors import FitWarning, InputError, InputWarning, message_of

# Names from a data file must not steer the terminal.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def print_result(text: str, is_csv: bool = False) -> None:
    """Print to stdout, or raise an `InputError` if that fails, as on a full disk."""
    if not _needs_utf8(sys.stdout, text):
        _write(sys.stdout, text)
        return
    # Without the byte order mark, Excel would read the file in the code page.
    with _encoded_as(sys.stdout, "utf-8-sig" if is_csv else "utf-8"):
        _write(sys.stdout, text)
    print_message(f"The output is in UTF-8, as {sys.stdout.encoding} lacks some of its characters.")


def print_message(text: str) -> None:
    """Print a warning, an error or progress to stderr, or raise an `InputError` if that fails."""
    with _encoded_as(sys.stderr, "utf-8") if _needs_utf8(sys.stderr, text) else nullcontext():
        _write(sys.stderr, text)


def _needs_utf8(stream: TextIO | None, text: str) -> bool:
    """Return whether a stream is redirected, and its encoding would lose some of the text.

    Python on Windows gives a file or a pipe the system's code page.
    """
    if not isinstance(stream, io.TextIOWrapper) or stream.isatty():
        return False
    return _printable(text, stream.encoding) != _printable(text, "utf-8")


@contextmanager
def _encoded_as(stream: TextIO, encoding: str) -> Iterator[None]:
    """Give a stream another encoding within the block."""
    assert isinstance(stream, io.TextIOWrapper)
    earlier_encoding = stream.encoding
    stream.reconfigure(encoding=encoding, errors=stream.errors)
    try:
        yield
    finally:
        stream.reconfigure(encoding=earlier_encoding, errors=stream.errors)


def _printable(text: str, encoding: str) -> str:
    """Return the text with escapes for control characters, and for any that the encoding lacks."""
    text = _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _write(stream: TextIO | None, text: str) -> None:
    """Print the text with its escapes, or raise an `InputError` if the stream refuses it."""
    if stream is None:
        return
    try:
        print(_printable(text, stream.encoding or "utf-8"), file=stream, flush=True)
    except OSError as error:
        # Python would otherwise try the same write again as it exits, and complain.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        # A reader that has seen enough, such as `head`, must not cost the fit its files.
        if not isinstance(error, BrokenPipeError):
            raise InputError(f"Cannot write the output: {error.strerror}.") from error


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
