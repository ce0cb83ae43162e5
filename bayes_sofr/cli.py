"""The `bayes-sofr` command. Nothing heavy is imported until its arguments are parsed."""

import atexit
import gc
import sys
from collections.abc import Sequence
from contextlib import suppress

from bayes_sofr.base.interrupts import interrupts_enforced
from bayes_sofr.base.messages import for_command
from bayes_sofr.command import actions, console
from bayes_sofr.command.arguments import parse
from bayes_sofr.errors import FitError, InputError, message_of

__all__ = ["main"]

_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `bayes-sofr` command, and return its exit status.

    Results go to stdout. Warnings and errors go to stderr, as plain text.

    Parameters
    ----------
    argv : sequence of str, optional
        The words after `bayes-sofr`. By default, those with which the program was started.

    Returns
    -------
    int
        0 for success, 1 for a failed fit, 2 for bad input and 130 for Ctrl-C.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> from bayes_sofr.cli import main
    >>> bs.simulate.appendix_example(n=200, seed=1).data.to_csv("data.csv", index=False)
    >>> status = main(["fit", "data.csv", "-f", "y ~ z", "--method", "laml", "--no-report"])
    Data:        200 of 200 rows used
    ...
    >>> status
    0
    >>> bs.load("fit.nc").method
    'laml'
    """
    if argv is None:
        # The libraries load a million objects. Searching them for cycles, again and again and once
        # more at the exit, would take a fifth of the time of a small fit.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    try:
        name, arguments = parse(sys.argv[1:] if argv is None else argv)
        with interrupts_enforced():
            action = actions.import_action(name)
            with console.plain_warnings():
                action(**arguments)
    except (InputError, FitError) as error:
        status = 2 if isinstance(error, InputError) else 1
        return _stop(status, f"error: {for_command(message_of(error))}")
    except MemoryError:
        return _stop(1, "error: out of memory. Use fewer draws, smaller bases or fewer rows.")
    except KeyboardInterrupt:
        return _stop(130, "Stopped.")
    return 0


def _stop(status: int, reason: str) -> int:
    """Print why the command stops, unless stderr is on a full disk, and return the status."""
    with suppress(InputError):
        console.print_message(reason)
    return status
