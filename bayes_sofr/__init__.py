"""Bayesian regression of a scalar on curves, for the outcome's location, scale and shape."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayes_sofr.errors import FitError, FitWarning, InputError, InputWarning

if TYPE_CHECKING:
    from bayes_sofr import datasets, families, simulate
    from bayes_sofr.boosted_fit import BoostedFit, boost, stability_selection
    from bayes_sofr.comparison import compare, plot_comparison, plot_effects
    from bayes_sofr.data.curves import Curves
    from bayes_sofr.data.reading import read_csv, read_table
    from bayes_sofr.fit import Fit, load
    from bayes_sofr.model import Model
    from bayes_sofr.resampling import BlockBootstrap, Bootstrap, KFold
    from bayes_sofr.validation import cross_validate, rolling_forecast

__version__ = "0.1.0"

# Names load on first use, so that importing the package and `--help` take no time.
_SUBMODULES = ("datasets", "families", "simulate")
_HOMES = {
    "BlockBootstrap": "resampling",
    "BoostedFit": "boosted_fit",
    "Bootstrap": "resampling",
    "Curves": "data.curves",
    "Fit": "fit",
    "KFold": "resampling",
    "Model": "model",
    "boost": "boosted_fit",
    "compare": "comparison",
    "cross_validate": "validation",
    "load": "fit",
    "plot_comparison": "comparison",
    "plot_effects": "comparison",
    "read_csv": "data.reading",
    "read_table": "data.reading",
    "rolling_forecast": "validation",
    "stability_selection": "boosted_fit",
}

__all__ = [
    "BlockBootstrap",
    "BoostedFit",
    "Bootstrap",
    "Curves",
    "Fit",
    "FitError",
    "FitWarning",
    "InputError",
    "InputWarning",
    "KFold",
    "Model",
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
    "simulate",
    "stability_selection",
]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
