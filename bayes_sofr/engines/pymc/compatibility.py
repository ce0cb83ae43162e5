"""Every difference between ArviZ 0.23 (with PyMC 5) and ArviZ 1 (with PyMC 6)."""

import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr

# The environment variable by which platformdirs, and so ArviZ, finds the user's cache.
_CACHE_VARIABLE = "WIN_PD_OVERRIDE_LOCAL_APPDATA" if os.name == "nt" else "XDG_CACHE_HOME"


def import_quietly(name: str) -> ModuleType:
    """Import ArviZ, or a module that imports it, without its announcement of version 1.

    ArviZ 0.23 notes the day of that announcement in the user's cache, and fails to load if it
    cannot write there. It is then given a temporary folder.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor", FutureWarning)
        try:
            return import_module(name)
        except OSError:
            with _temporary_user_cache():
                import_module("arviz")
            return import_module(name)


@contextmanager
def _temporary_user_cache() -> Iterator[None]:
    """Name a temporary folder as the user's cache in the environment, and then restore that."""
    previous = os.environ.get(_CACHE_VARIABLE)
    with tempfile.TemporaryDirectory() as folder:
        os.environ[_CACHE_VARIABLE] = folder
        try:
            yield
        finally:
            if previous is None:
                del os.environ[_CACHE_VARIABLE]
            else:
                os.environ[_CACHE_VARIABLE] = previous


def container(groups: "dict[str, xr.Dataset]") -> Any:
    """Return the groups as an InferenceData under ArviZ 0.23, and as a DataTree under ArviZ 1."""
    arviz = import_quietly("arviz")
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    import xarray as xr

    return xr.DataTree.from_dict(groups)


def group(idata: object, name: str) -> "xr.Dataset | None":
    """Return the named group of an InferenceData or a DataTree, or None if it has none."""
    found = getattr(idata, name, None)
    if found is not None and hasattr(found, "to_dataset"):
        return found.to_dataset()
    return found
