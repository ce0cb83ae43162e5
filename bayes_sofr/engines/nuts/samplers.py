"""Running nutpie on a target, in either of the two forms that it can sample."""

import dataclasses
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.runtime import progress_bar
from bayes_sofr.design.structure import Design
from bayes_sofr.engines import stacks
from bayes_sofr.engines.engine import Sampling
from bayes_sofr.engines.nuts.target import Target
from bayes_sofr.engines.nuts.transport import Transport
from bayes_sofr.errors import FitError

DRAW_VALUES = "draw_values"
# The C interface is nutpie's own, for its PyMC models, so we use it only where it is tested.
_NUTPIE_WITH_KNOWN_C_INTERFACE = "0.16."
# Python functions share one lock, so threads pay only when a gradient spends long outside it.
_LEAST_CELLS_FOR_THREADS = 400_000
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


@dataclass(frozen=True, eq=False)
class Sampled:
    """`finished[0]` counts the draws so far."""

    model: Any
    threads: int
    finished: Array


def for_nutpie(target: Target, centre: Array, initial_point: Callable[[int], Array]) -> Sampled:
    """A draw's values are its coefficients and then all log sds."""
    count = len(np.concatenate(target.unpack(centre)))
    version = stacks.import_quietly("nutpie").__version__
    if target.is_compiled_whole and version.startswith(_NUTPIE_WITH_KNOWN_C_INTERFACE):
        return _as_c_callbacks(target, len(centre), count, initial_point)
    return _as_python_functions(target, len(centre), count, initial_point)


def _as_c_callbacks(
    target: Target, size: int, count: int, initial_point: Callable[[int], Array]
) -> Sampled:
    from bayes_sofr.engines.nuts import callbacks

    buffer = callbacks.pack(target.arrays)
    compiled_model = stacks.import_quietly("nutpie.compile_pymc").CompiledPyMCModel
    # The other fields serve PyMC's data containers.
    fields = dict.fromkeys(field.name for field in dataclasses.fields(compiled_model)) | {
        "compiled_logp_func": callbacks.log_density,
        "compiled_expand_func": callbacks.record,
        "initial_point_func": initial_point,
        "user_data": buffer,
        "n_expanded": count,
        "shape_info": ([DRAW_VALUES], None, [(count,)]),
        "dims": {},
        "_n_dim": size,
        "_shapes": {DRAW_VALUES: (count,)},
        "_coords": {},
    }
    return Sampled(compiled_model(**fields), os.cpu_count() or 1, buffer)


def _as_python_functions(
    target: Target, size: int, count: int, initial_point: Callable[[int], Array]
) -> Sampled:
    finished = np.zeros(1, dtype=int)

    def recorder(*_: int) -> Callable[[Array], dict[str, Array]]:
        own = target.clone()

        def record(position: Array) -> dict[str, Array]:
            finished[0] += 1
            return {DRAW_VALUES: np.concatenate(own.unpack(position))}

        return record

    model = stacks.import_quietly("nutpie.compiled_pyfunc").from_pyfunc(
        size,
        target.clone,
        recorder,
        [np.dtype(float)],
        [(count,)],
        [DRAW_VALUES],
        make_initial_point_fn=initial_point,
    )
    is_large = sum(array.size for array in target.arrays) > _LEAST_CELLS_FOR_THREADS
    return Sampled(model, (os.cpu_count() or 1) if is_large else 1, finished)


def sample(
    design: Design, transport: Transport, settings: Sampling, acceptance: float
) -> tuple[Array, Array, dict[str, Array]]:
    """Coefficients, log sds and sampler statistics, by chain and draw."""
    nutpie = stacks.import_quietly("nutpie")
    size = design.layout.size
    centre = np.append(np.zeros(size), transport.log_sd[transport.free])
    original = Target(design, transport)
    # Compiles here, where Ctrl-C works, and not in the sampler's threads.
    floor = original(centre)[0] - 5 * len(centre)

    def initial_point(seed: int) -> Array:
        # Dispersed enough for R-hat to mean something, and pulled in if that leaves the support.
        offset = np.random.default_rng(seed).uniform(-1, 1, len(centre))
        offset[size:] /= 2
        target = original.clone()
        for _ in range(20):
            if target(centre + offset)[0] > floor:
                break
            offset /= 2
        return centre + offset

    sampled = for_nutpie(original, centre, initial_point)
    sampler = nutpie.sample(
        sampled.model,
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=min(sampled.threads, settings.chains),
        seed=settings.seed,
        target_accept=acceptance,
        save_warmup=False,
        progress_bar=False,
        blocking=False,
    )
    trace = _wait(sampler, sampled.finished, settings)
    values = trace["posterior"][DRAW_VALUES].to_numpy()
    statistics = {
        ours: trace["sample_stats"][name].to_numpy() for name, ours in _STATISTICS.items()
    }
    return values[..., :size], values[..., size:], statistics


def _wait(sampler: Any, finished: Array, settings: Sampling) -> Any:
    """nutpie's own wait would answer Ctrl-C with a partial trace that looks like a result."""
    total = settings.chains * (settings.tune + settings.draws)
    try:
        with progress_bar("NUTS", total, settings.progress) as bar:
            while True:
                try:
                    return sampler.wait(timeout=0.2)
                except TimeoutError:
                    bar.update(int(finished[0]) - bar.n)
    except RuntimeError as error:
        raise FitError(f"NUTS could not run ({error}). Try a simpler model.") from error
    except BaseException:
        sampler.cancel()
        raise
