"""Writing files so that an interruption loses nothing."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayes_sofr.base.types import FilePath
from bayes_sofr.errors import InputError


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path to write to, and move that file to `path` when the block ends.

    If the block raises, the temporary file is deleted and any file at `path` is untouched. An
    error of the file system is raised as an `InputError`.
    """
    target = Path(path).expanduser().resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        if target.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file in it.")
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {path}: its folder does not exist. Create it first.")
        yield temporary
        with open(temporary, "r+b") as stream:
            os.fsync(stream.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        os.replace(temporary, target)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(f"Cannot write {path}: {reason}. Choose another place.") from error
    finally:
        if temporary.exists():
            temporary.unlink()
