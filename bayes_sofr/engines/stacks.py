"""Every difference between ArviZ 0.23 (with PyMC 5) and ArviZ 1 (with PyMC 6)."""

import math
import tempfile
import warnings
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array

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


def diagnostics(values: Array) -> dict[str, Array]:
    """For draws of shape (chains, draws, variables)."""
    import xarray as xr

    arviz = import_quietly("arviz")
    chains, length, count = values.shape
    unknown = np.full(count, np.nan)
    if length < 4:
        return {"r_hat": unknown, "ess_bulk": unknown, "ess_tail": unknown}
    # ArviZ takes tiny values for constants, so the units are removed.
    spread = values.std(axis=(0, 1))
    draws = xr.Dataset({"x": (("chain", "draw", "variable"), values / np.where(spread, spread, 1))})
    with np.errstate(invalid="ignore", divide="ignore"):  # a stuck chain gives NaN, and a warning
        return {
            "r_hat": arviz.rhat(draws)["x"].to_numpy() if chains > 1 else unknown,
            "ess_bulk": arviz.ess(draws, method="bulk")["x"].to_numpy(),
            "ess_tail": arviz.ess(draws, method="tail", prob=(0.05, 0.95))["x"].to_numpy(),
        }


def smoothed_log_weights(log_ratios: Array, efficiency: float) -> tuple[Array, Array]:
    """Pareto-smoothed, normalised log weights and Pareto k, for ratios of shape (rows, draws)."""
    draws = log_ratios.shape[1]
    log_weights = log_ratios - special.logsumexp(log_ratios, axis=1, keepdims=True)
    pareto_k = np.zeros(len(log_ratios))
    # The versions round the tail's length in opposite directions, so each is handed the
    # efficiency that gives the same length. Both fail on a tail whose values are all equal.
    tail = math.floor(min(3 * math.sqrt(draws / efficiency), draws / 5, draws / 5 * 0.99 + 0.5))
    if tail < 5:
        return log_weights, pareto_k + np.inf
    largest = np.partition(log_ratios, draws - tail, axis=1)[:, draws - tail :]
    varies = np.ptp(largest, axis=1) > 1e-12
    if varies.any():
        # A sampler repeats draws, and the versions treat ties at the tail's start differently.
        log_ratios = log_weights + np.linspace(0, 1e-9, draws)
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):  # gives k = inf
            if _is_old():
                smooth = import_quietly("arviz").psislw
                result = smooth(log_ratios[varies], reff=9 * draws / (tail - 0.5) ** 2)
            else:
                smooth = import_module("arviz_stats.base").array_stats.psislw
                result = smooth(-log_ratios[varies], r_eff=9 * draws / (tail + 0.5) ** 2)
        log_weights[varies], pareto_k[varies] = result
    return log_weights, np.nan_to_num(pareto_k, nan=np.inf, posinf=np.inf)
