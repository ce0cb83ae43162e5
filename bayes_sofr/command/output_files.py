"""Checking that a command can write its files, before it starts on slow work."""

import tempfile
from pathlib import Path

from bayes_sofr.errors import InputError


def writable_path(folder: str, name: str) -> Path:
    """Return the path `folder/name`, creating the folder, or raise if it cannot be written."""
    path = Path(folder).expanduser() / name
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=path.parent, buffering=0) as probe:
            probe.write(b" ")
        reason = "a folder has that name" if path.is_dir() else None
    except FileExistsError:
        reason = f"{folder} is a file"
    except OSError as error:
        reason = error.strerror
    if reason:
        raise InputError(f"Cannot write {path}: {reason}. Choose another folder with --out.")
    return path
