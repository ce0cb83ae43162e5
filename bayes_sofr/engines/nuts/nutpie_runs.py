"""The two ways to run nutpie's chains on a posterior density. They give the same draws.

`DirectRun` hands the C callbacks to nutpie's compiled library, which calls them on all cores. That
library's interface is private and changes between releases, so it is used only for the releases
that we have tested. `PublicRun` works with any release, but takes Python's lock for each gradient.
"""

import sys
from collections.abc import Callable
from functools import cache
from importlib import metadata, util
from importlib.machinery import PathFinder
from types import ModuleType
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow

from bayes_sofr.base.arrays import Array
from bayes_sofr.engines.interface import SamplingSettings
from bayes_sofr.engines.nuts import callbacks
from bayes_sofr.engines.nuts.target import PosteriorDensity
from bayes_sofr.engines.pymc import compatibility

# To add a release, run tests/engines/test_nutpie.py with it, and raise the bound in pyproject.toml.
TESTED_RELEASES = ("0.16.8", "0.16.9", "0.16.10", "0.16.11")

_LIBRARY_NAME = "nutpie._lib"
# nutpie sees one variable, which holds a draw's coefficients and then all its log prior sds.
_VARIABLE = "draw_values"
# The sampler's statistics that we keep: nutpie's name for each, and ArviZ's.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "n_steps": "n_steps",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


class RunPlan(NamedTuple):
    """What to sample, and how.

    Attributes
    ----------
    density : PosteriorDensity
    initial_point : callable
        Gives a chain's first position from a seed.
    settings : SamplingSettings
        The seed, and the numbers of chains, tuning steps and draws.
    acceptance : float
        The mean acceptance probability to which the step size is tuned.
    cores : int
        The number of chains that run at once.
    """

    density: PosteriorDensity
    initial_point: Callable[[int], Array]
    settings: SamplingSettings
    acceptance: float
    cores: int


class RunOutput(NamedTuple):
    """The draws after tuning, and the sampler's statistics under ArviZ's names.

    `values` has the shape (chains, draws, coefficients + sds), and each statistic (chains, draws).
    """

    values: Array
    statistics: dict[str, Array]


class NutpieRun(Protocol):
    """Chains that are running in nutpie's threads."""

    def wait(self, seconds: float) -> RunOutput:
        """Return the draws, or raise TimeoutError if the chains still run after `seconds`."""

    def cancel(self) -> None:
        """Stop the chains, and discard their draws."""


def installed_release() -> str:
    """Return nutpie's version without importing it, or "unknown" if it has no metadata."""
    try:
        return metadata.version("nutpie")
    except metadata.PackageNotFoundError:
        return "unknown"


def is_tested_release() -> bool:
    """Return whether the installed nutpie is one whose private interface we have tested."""
    return installed_release() in TESTED_RELEASES


def start_run(plan: RunPlan) -> NutpieRun:
    """Start the chains in the background, in the quickest way that the installed nutpie allows."""
    return DirectRun(plan) if is_tested_release() else PublicRun(plan)


class DirectRun:
    """A `NutpieRun` in which nutpie's compiled library calls the C callbacks without Python.

    It does what `nutpie.sample` does for a compiled PyMC model, with the same defaults.
    """

    def __init__(self, plan: RunPlan) -> None:
        """Start the planned chains in the background, through nutpie's compiled library."""
        library = _load_library()
        self._draws = plan.settings.draws
        options = library.PyNutsSettings.Diag(plan.settings.seed)
        options.num_tune = plan.settings.tune
        options.num_draws = plan.settings.draws
        options.num_chains = plan.settings.chains
        options.target_accept = plan.acceptance
        # Later releases also take a function to report progress to, and its period in ms.
        reporting = () if library.__version__ == "0.16.8" else (None, 100)
        self._sampler = library.PySampler.from_pymc(
            options,
            plan.cores,
            _library_model(library, plan),
            library.ProgressType.none(),
            *reporting,
            library.PyStorage.arrow(),
        )

    def wait(self, seconds: float) -> RunOutput:
        """Return the draws, or raise TimeoutError if the chains still run after `seconds`."""
        self._sampler.wait(seconds)
        draw_tables, statistic_tables = self._sampler.take_results().get_arrow_trace()
        values = [
            column.flatten().to_numpy().reshape(self._draws, -1)
            for column in self._columns_after_tuning(draw_tables, _VARIABLE)
        ]
        statistics = {}
        for nutpie_name, name in _STATISTICS.items():
            columns = self._columns_after_tuning(statistic_tables, nutpie_name)
            statistics[name] = np.array([each.to_numpy(zero_copy_only=False) for each in columns])
        return RunOutput(np.array(values), statistics)

    def cancel(self) -> None:
        """Stop the chains, unless they have ended."""
        if not self._sampler.is_empty(ignore_error=True):
            self._sampler.abort()

    def _columns_after_tuning(
        self, tables: list[pyarrow.RecordBatch], name: str
    ) -> list[pyarrow.Array]:
        """Return the named column of each chain's table, without the rows of its tuning."""
        return [pyarrow.array(table.column(name))[-self._draws :] for table in tables]


def _library_model(library: ModuleType, plan: RunPlan) -> object:
    """Return the object by which nutpie's library knows the callbacks and their data."""
    density = plan.density
    size = len(density.centre)
    data_address = density.callback_data.address
    # The library keeps each function's last argument alive for as long as a thread may call it.
    log_density = library.LogpFunc(callbacks.log_density.address, data_address, density)
    record_draw = library.ExpandFunc(
        size, density.draw_size, callbacks.record_draw.address, data_address, density
    )
    dim_sizes: dict[str, int] = {}
    dims: dict[str, tuple[str, ...]] = {}
    coords: dict[str, Array] = {}
    variables = library.PyVariable.new_variables(
        [_VARIABLE], ["float64"], [(density.draw_size,)], dim_sizes, dims
    )
    flow_adapter = None
    return library.PyMcModel(
        log_density,
        record_draw,
        variables,
        size,
        dim_sizes,
        coords,
        plan.initial_point,
        flow_adapter,
    )


@cache
def _load_library() -> ModuleType:
    """Return nutpie's compiled library, loaded from its file without the package around it.

    `import nutpie` would load ArviZ, xarray and Matplotlib, which takes longer than a small fit.
    The library is not registered as imported, so a later `import nutpie` runs as it always does.
    """
    if _LIBRARY_NAME in sys.modules:
        return sys.modules[_LIBRARY_NAME]
    package = util.find_spec("nutpie")
    folders = package.submodule_search_locations if package else None
    spec = PathFinder.find_spec(_LIBRARY_NAME, folders or [])
    if spec is None or spec.loader is None:
        return compatibility.import_quietly(_LIBRARY_NAME)
    try:
        library = util.module_from_spec(spec)
        spec.loader.exec_module(library)
    except ImportError:  # some builds find their shared libraries only through the package
        return compatibility.import_quietly(_LIBRARY_NAME)
    return library


class PublicRun:
    """A `NutpieRun` through nutpie's public interface, which calls the density from Python."""

    def __init__(self, plan: RunPlan) -> None:
        """Start the planned chains in the background, through nutpie's documented interface."""
        density = plan.density

        def record_draw(position: Array) -> dict[str, Array]:
            """Count a draw, and return its coefficients and log prior sds as one variable."""
            density.callback_data.count_draw()
            return {_VARIABLE: np.concatenate(density.unpack(position))}

        model = compatibility.import_quietly("nutpie.compiled_pyfunc").from_pyfunc(
            ndim=len(density.centre),
            make_logp_fn=lambda: density,
            make_expand_fn=lambda *_: record_draw,
            expanded_dtypes=[np.dtype(float)],
            expanded_shapes=[(density.draw_size,)],
            expanded_names=[_VARIABLE],
            make_initial_point_fn=plan.initial_point,
        )
        self._sampler = compatibility.import_quietly("nutpie").sample(
            model,
            draws=plan.settings.draws,
            tune=plan.settings.tune,
            chains=plan.settings.chains,
            cores=plan.cores,
            seed=plan.settings.seed,
            target_accept=plan.acceptance,
            save_warmup=False,
            progress_bar=False,
            blocking=False,
        )

    def wait(self, seconds: float) -> RunOutput:
        """Return the draws, or raise TimeoutError if the chains still run after `seconds`."""
        trace = self._sampler.wait(timeout=seconds)
        statistics = {
            name: trace["sample_stats"][nutpie_name].to_numpy()
            for nutpie_name, name in _STATISTICS.items()
        }
        return RunOutput(trace["posterior"][_VARIABLE].to_numpy(), statistics)

    def cancel(self) -> None:
        """Stop the chains."""
        self._sampler.cancel()
