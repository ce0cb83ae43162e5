"""Writing files so that an interruption, a full disk or a killed process loses nothing.

The contents go to a hidden file, which then takes the target's place. A save locks its hidden file,
and the system drops that lock when the process dies. So a later save can tell what was abandoned.
"""

import os
import platform
import re
import stat
import sys
import time
import uuid
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from bayes_sofr.base.interrupts import interrupts_enforced
from bayes_sofr.base.types import FilePath
from bayes_sofr.errors import InputError

# The name has a code for the machine, since a shared disk may not show another machine's locks.
_MACHINE = f"{zlib.crc32(os.fsencode(platform.node())):08x}"
_HIDDEN_NAME = re.compile(r"\.bayes_sofr-(?P<machine>[0-9a-f]{8})-[0-9a-f]{32}\.tmp")
# Where a lock proves nothing, a hidden file is abandoned once it has lain untouched for so long.
_SECONDS_UNTIL_ABANDONED = 24 * 3600


def write_atomically(path: FilePath, build_contents: Callable[[], bytes | memoryview]) -> None:
    """Write what `build_contents` returns to `path`, or leave any file there untouched.

    A bad path fails before the contents are built. An error of the file system is raised as an
    `InputError`.
    """
    target = Path(path).expanduser().resolve()
    try:
        if target.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file in it.")
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {path}: its folder does not exist. Create it first.")
        with interrupts_enforced():
            contents = build_contents()
        _remove_abandoned_files(target.parent)
        _replace(target, contents)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(f"Cannot write {path}: {reason}. Choose another place.") from error


def _replace(target: Path, contents: bytes | memoryview) -> None:
    """Write the contents to a hidden file beside `target`, and move that file to `target`."""
    hidden = target.with_name(f".bayes_sofr-{_MACHINE}-{uuid.uuid4().hex}.tmp")
    try:
        with open(hidden, "xb") as stream:
            with suppress(OSError):  # some file systems have no locks
                _lock(stream, is_writer=True)
            stream.write(contents)
            stream.flush()
            os.fsync(stream.fileno())
            if target.exists():
                hidden.chmod(target.stat().st_mode)
            if sys.platform == "win32":
                stream.close()  # Windows cannot move an open file
            os.replace(hidden, target)
    finally:
        with suppress(OSError):
            hidden.unlink()


def _remove_abandoned_files(folder: Path) -> None:
    """Delete the hidden files that killed saves left in a folder, as far as that is allowed."""
    with suppress(OSError):
        for name in os.listdir(folder):
            if match := _HIDDEN_NAME.fullmatch(name):
                with suppress(OSError):
                    _remove_if_abandoned(folder / name, match["machine"] == _MACHINE)


def _remove_if_abandoned(hidden: Path, is_from_this_machine: bool) -> None:
    """Delete a hidden file unless a save may be writing it. Raise an `OSError` if it is locked."""
    status = hidden.lstat()
    # An empty file may be one that its save has yet to lock.
    lock_is_proof = is_from_this_machine and status.st_size > 0 and sys.platform != "win32"
    is_old = time.time() - status.st_mtime > _SECONDS_UNTIL_ABANDONED
    if stat.S_ISREG(status.st_mode) and (lock_is_proof or is_old):
        with open(hidden, "rb") as stream:
            _lock(stream, is_writer=False)
        hidden.unlink()


def _lock(stream: BinaryIO, is_writer: bool) -> None:
    """Lock a file until it is closed. A writer waits for the lock, where others get an `OSError`.

    Windows needs no lock, since it refuses to delete an open file.
    """
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(stream, fcntl.LOCK_EX if is_writer else fcntl.LOCK_SH | fcntl.LOCK_NB)
