"""Bayesian regression of a scalar on curves, for the outcome's location, scale and shape."""

from importlib import import_module
from typing import TYPE_CHECKING

from bayes_sofr.base.version import __version__ as __version__
from bayes_sofr.errors import FitError, FitWarning, InputError, InputWarning

if TYPE_CHECKING:
    from bayes_sofr import datasets, families, simulate
    from bayes_sofr.api.bands import bands
    from bayes_sofr.api.boosting import BoostedFit, boost, stability_selection
    from bayes_sofr.api.comparison import compare, plot_comparison, plot_effects
    from bayes_sofr.api.ensemble import Ensemble, search, stack
    from bayes_sofr.api.fit import Fit
    from bayes_sofr.api.loading import load
    from bayes_sofr.api.model import Model
    from bayes_sofr.api.validation import cross_validate, rolling_forecast
    from bayes_sofr.data.curves import Curves
    from bayes_sofr.design.resampling.splitters import BlockBootstrap, Bootstrap, KFold
    from bayes_sofr.io.reading import read_csv, read_table

# Names load on first use, so that importing the package and `--help` take no time.
_SUBMODULES = ("datasets", "families", "simulate")
_MODULE_BY_NAME = {
    "BlockBootstrap": "design.resampling.splitters",
    "BoostedFit": "api.boosting",
    "Bootstrap": "design.resampling.splitters",
    "Curves": "data.curves",
    "Ensemble": "api.ensemble",
    "Fit": "api.fit",
    "KFold": "design.resampling.splitters",
    "Model": "api.model",
    "bands": "api.bands",
    "boost": "api.boosting",
    "compare": "api.comparison",
    "cross_validate": "api.validation",
    "load": "api.loading",
    "plot_comparison": "api.comparison",
    "plot_effects": "api.comparison",
    "read_csv": "io.reading",
    "read_table": "io.reading",
    "rolling_forecast": "api.validation",
    "search": "api.ensemble",
    "stability_selection": "api.boosting",
    "stack": "api.ensemble",
}

__all__ = [
    "BlockBootstrap",
    "BoostedFit",
    "Bootstrap",
    "Curves",
    "Ensemble",
    "Fit",
    "FitError",
    "FitWarning",
    "InputError",
    "InputWarning",
    "KFold",
    "Model",
    "bands",
    "boost",
    "compare",
    "cross_validate",
    "datasets",
    "families",
    "load",
    "plot_comparison",
    "plot_effects",
    "read_csv",
    "read_table",
    "rolling_forecast",
    "search",
    "simulate",
    "stability_selection",
    "stack",
]


def __getattr__(name: str) -> object:
    """Import a public name or submodule on its first use, and return it."""
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name in _MODULE_BY_NAME:
        return getattr(import_module(f"{__name__}.{_MODULE_BY_NAME[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    """List the public names, including those that have not been imported yet."""
    return [*__all__, "__version__"]
