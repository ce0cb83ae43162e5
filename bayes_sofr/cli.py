"""The `bayes-sofr` command. Nothing heavy is imported until its arguments are parsed."""

import atexit
import gc
import sys
from collections.abc import Sequence

from bayes_sofr.base.messages import for_command
from bayes_sofr.command import console
from bayes_sofr.command.arguments import parse
from bayes_sofr.errors import FitError, InputError, message_of

__all__ = ["main"]

_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The status is 2 for bad input, 1 for a failed fit and 130 for Ctrl-C."""
    if argv is None:
        # The libraries load a million objects. Searching them for cycles, again and again and once
        # more at the exit, would take a fifth of the time of a small fit.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    try:
        name, arguments = parse(sys.argv[1:] if argv is None else argv)
        from bayes_sofr.command import actions

        with console.plain_warnings():
            getattr(actions, name)(**arguments)
    except (InputError, FitError) as error:
        console.say(f"error: {for_command(message_of(error))}")
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        console.say("error: out of memory. Use fewer draws, smaller bases or fewer rows.")
        return 1
    except KeyboardInterrupt:
        console.say("Stopped.")
        return 130
    return 0
