"""Every difference between ArviZ 0.23 (with PyMC 5) and ArviZ 1 (with PyMC 6)."""

import sys
import tempfile
import warnings
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr


def import_quietly(name: str) -> ModuleType:
    """Import ArviZ, or what imports it, without its announcement of version 1."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor", FutureWarning)
        try:
            return import_module(name)
        except OSError:  # ArviZ 0.23 notes the day of that announcement in the user's cache
            from unittest import mock

            with (
                tempfile.TemporaryDirectory() as folder,
                mock.patch("platformdirs.user_cache_dir", return_value=folder),
            ):
                return import_module(name)


def import_sampler() -> ModuleType:
    """nutpie, without the seconds in which it would load ArviZ for results that we do not ask for.
    It gets a stand-in, which loads ArviZ if it is ever used."""
    if "arviz" in sys.modules or "nutpie" in sys.modules:
        return import_quietly("nutpie")
    stand_in = sys.modules["arviz"] = ModuleType("arviz")

    def withdraw() -> None:
        if sys.modules.get("arviz") is stand_in:
            del sys.modules["arviz"]

    def attribute(name: str) -> Any:
        if name.startswith("__") and name != "__version__":
            raise AttributeError(name)
        withdraw()
        return getattr(import_quietly("arviz"), name)

    vars(stand_in)["__getattr__"] = attribute
    try:
        return import_module("nutpie")
    finally:
        withdraw()


def _is_old() -> bool:
    return import_quietly("arviz").__version__.startswith("0.")


def container(groups: "dict[str, xr.Dataset]") -> Any:
    """An InferenceData or a DataTree."""
    if _is_old():
        return import_quietly("arviz").InferenceData(**groups)
    import xarray as xr

    return xr.DataTree.from_dict(groups)


def group(idata: Any, name: str) -> "xr.Dataset | None":
    found: Any = getattr(idata, name, None)
    return found.to_dataset() if hasattr(found, "to_dataset") else found
