"""The function that carries out each command, which is imported only when that command runs."""

from collections.abc import Callable
from importlib import import_module

_MODULE_BY_COMMAND = {
    "inspect": "inspect_command",
    "fit": "fit_command",
    "search": "fit_command",
    "validate": "validate_command",
    "predict": "predict_command",
    "compare": "compare_command",
    "ranges": "ranges_command",
}


def import_action(command: str) -> Callable[..., None]:
    """Return the function that carries out a command, such as "fit", given its parsed arguments."""
    module = import_module(f"bayes_sofr.command.{_MODULE_BY_COMMAND[command]}")
    return getattr(module, command)
