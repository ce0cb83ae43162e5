"""Checking that a command can write its files, and that no old page passes for a new one."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bayes_sofr.base.interrupts import interrupts_deferred
from bayes_sofr.command import console
from bayes_sofr.errors import InputError

_PAGE_NAMES = ("report.html", "validation.html", "comparison.html", "ranges.png")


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


@contextmanager
def retiring_earlier_pages(fit_path: Path, report_path: Path | None) -> Iterator[None]:
    """Deal with the pages beside `fit_path` if the block saves a fit there, however it ends.

    An earlier report at `report_path` is deleted at once, since the command may be stopped or
    killed before it replaces that. Any other page is kept, and named as an earlier fit's.
    """
    earlier_fit = _identity(fit_path)
    try:
        yield
    finally:
        with interrupts_deferred():
            if _identity(fit_path) != earlier_fit:
                _retire_pages(fit_path.parent, report_path)


def _identity(path: Path) -> tuple[int, int] | None:
    """Return numbers that change when a file is replaced, or None if there is no file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def _retire_pages(folder: Path, report_path: Path | None) -> None:
    """Delete any report at `report_path`, and name the pages that remain in the folder."""
    if report_path:
        with suppress(OSError):
            report_path.resolve().unlink()  # a symbolic link stays, for the new report
    for name in _PAGE_NAMES:
        if (folder / name).exists():
            console.print_message(f"{folder / name} is from an earlier fit.")


@contextmanager
def keeping_permissions(path: Path | None) -> Iterator[None]:
    """Give a file that the block deletes and writes again the permissions that it had."""
    mode = path.stat().st_mode if path and path.exists() else None
    try:
        yield
    finally:
        if path and mode is not None:
            with suppress(OSError):
                path.chmod(mode)
