"""Making sure that Ctrl-C stops the work.

Python raises `KeyboardInterrupt` in whatever code runs next. If that is a finaliser or the
callback of a weak reference, of which h5py and Matplotlib run thousands, the exception is printed
and dropped. Compiled code may turn it into another error.
"""

import _thread
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import TypeAlias

_Handler: TypeAlias = Callable[[int, FrameType | None], object]

# Long enough for the finaliser that dropped an interrupt to have returned.
_SECONDS_BEFORE_REPEAT = 0.05


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Hold back Ctrl-C until the block ends. This suits short work that must not be cut off."""
    handler = _current_handler()
    if handler is None:
        yield
        return
    received: list[int] = []
    signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if received:
            handler(signal.SIGINT, None)


@contextmanager
def interrupts_enforced() -> Iterator[None]:
    """End the block with `KeyboardInterrupt` after Ctrl-C, even if code within it drops that."""
    handler = _current_handler()
    if handler is None:
        yield
        return
    report_unraisable = sys.unraisablehook
    repeats: list[threading.Timer] = []
    was_interrupted = False

    def record_and_interrupt(number: int, frame: FrameType | None) -> None:
        """Call the earlier handler, and record whether it interrupted the work."""
        nonlocal was_interrupted
        try:
            handler(number, frame)
        except KeyboardInterrupt:
            was_interrupted = True
            raise

    def repeat_if_dropped(dropped: "sys.UnraisableHookArgs") -> None:
        """Send a dropped interrupt again shortly, and report any other exception as before."""
        if dropped.exc_type is KeyboardInterrupt:
            repeats.append(threading.Timer(_SECONDS_BEFORE_REPEAT, _thread.interrupt_main))
            repeats[-1].start()
        else:
            report_unraisable(dropped)

    try:
        signal.signal(signal.SIGINT, record_and_interrupt)
        sys.unraisablehook = repeat_if_dropped
        yield
    except Exception:
        if not was_interrupted:
            raise
    finally:
        for repeat in repeats:
            repeat.cancel()
        sys.unraisablehook = report_unraisable
        signal.signal(signal.SIGINT, handler)
    if was_interrupted:
        raise KeyboardInterrupt


def _current_handler() -> _Handler | None:
    """Return the Python function that handles Ctrl-C, or None if none does in this thread."""
    handler = signal.getsignal(signal.SIGINT)
    is_main_thread = threading.current_thread() is threading.main_thread()
    return handler if is_main_thread and callable(handler) else None
