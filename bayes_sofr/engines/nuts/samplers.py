"""Running nutpie on a target, in either of the two forms that it can sample."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.runtime import cores, progress_bar
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.interface import Sampling
from bayes_sofr.engines.nuts import callbacks
from bayes_sofr.engines.nuts.target import PosteriorDensity
from bayes_sofr.engines.nuts.transport import Transport
from bayes_sofr.engines.pymc import compatibility
from bayes_sofr.errors import FitError

DRAW_VALUES = "draw_values"
# Its C interface and raw trace are nutpie's own, so we use them only where they are tested.
_NUTPIE_WITH_KNOWN_C_INTERFACE = "0.16."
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


def _is_known() -> bool:
    return compatibility.import_sampler().__version__.startswith(_NUTPIE_WITH_KNOWN_C_INTERFACE)


def for_nutpie(
    target: PosteriorDensity, centre: Array, initial_point: Callable[[int], Array]
) -> Any:
    """A draw's values are its coefficients and then all log sds."""
    count = len(np.concatenate(target.unpack(centre)))
    if _is_known():
        return _as_c_callbacks(target, len(centre), count, initial_point)
    return _as_python_functions(target, len(centre), count, initial_point)


def _as_c_callbacks(
    target: PosteriorDensity, size: int, count: int, initial_point: Callable[[int], Array]
) -> Any:
    compiled_model = compatibility.import_quietly("nutpie.compile_pymc").CompiledPyMCModel
    # The other fields serve PyMC's data containers.
    fields = dict.fromkeys(field.name for field in dataclasses.fields(compiled_model)) | {
        "compiled_logp_func": callbacks.log_density,
        "compiled_expand_func": callbacks.record,
        "initial_point_func": initial_point,
        "user_data": target.buffer,
        "logp_func": target,  # to keep it alive while a thread runs
        "n_expanded": count,
        "shape_info": ([DRAW_VALUES], None, [(count,)]),
        "dims": {},
        "_n_dim": size,
        "_shapes": {DRAW_VALUES: (count,)},
        "_coords": {},
    }
    return compiled_model(**fields)


def _as_python_functions(
    target: PosteriorDensity, size: int, count: int, initial_point: Callable[[int], Array]
) -> Any:
    """nutpie's public interface, which takes Python's lock for each gradient."""

    def record(position: Array) -> dict[str, Array]:
        target.buffer[0] += 1
        return {DRAW_VALUES: np.concatenate(target.unpack(position))}

    return compatibility.import_quietly("nutpie.compiled_pyfunc").from_pyfunc(
        size,
        lambda: target,
        lambda *_: record,
        [np.dtype(float)],
        [(count,)],
        [DRAW_VALUES],
        make_initial_point_fn=initial_point,
    )


def sample(
    design: Design, transport: Transport, settings: Sampling, acceptance: float
) -> tuple[Array, Array, dict[str, Array]]:
    """Coefficients, log sds and sampler statistics, by chain and draw."""
    nutpie = compatibility.import_sampler()
    size = design.layout.size
    centre = np.append(np.zeros(size), transport.log_sd[transport.free])
    target = PosteriorDensity(design, transport)
    floor = target(centre)[0] - 5 * len(centre)

    def initial_point(seed: int) -> Array:
        # Dispersed enough for R-hat to mean something, and pulled in if that leaves the support.
        offset = np.random.default_rng(seed).uniform(-1, 1, len(centre))
        offset[size:] /= 2
        for _ in range(20):
            if target(centre + offset)[0] > floor:
                break
            offset /= 2
        return centre + offset

    sampler = nutpie.sample(
        for_nutpie(target, centre, initial_point),
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=min(cores() if target.is_compiled else 1, settings.chains),
        seed=settings.seed,
        target_accept=acceptance,
        save_warmup=False,
        progress_bar=False,
        blocking=False,
        return_raw_trace=_is_known(),
    )
    trace = _wait(sampler, target, settings)
    trace = tuple(trace.get_arrow_trace()) if _is_known() else trace
    values = _column(trace, "posterior", DRAW_VALUES, settings.draws)
    statistics = {
        ours: _column(trace, "sample_stats", name, settings.draws)
        for name, ours in _STATISTICS.items()
    }
    return values[..., :size], values[..., size:], statistics


def _column(trace: Any, group: str, name: str, draws: int) -> Array:
    """By chain and draw, from ArviZ's container or from nutpie's Arrow tables."""
    if not isinstance(trace, tuple):
        return trace[group][name].to_numpy()
    columns = [pyarrow.array(x.column(name))[-draws:] for x in trace[group != "posterior"]]
    if group == "posterior":
        return np.array([column.flatten().to_numpy().reshape(draws, -1) for column in columns])
    return np.array([column.to_numpy(zero_copy_only=False) for column in columns])


def _wait(sampler: Any, target: PosteriorDensity, settings: Sampling) -> Any:
    """nutpie's own wait would answer Ctrl-C with a partial trace that looks like a result."""
    total = settings.chains * (settings.tune + settings.draws)
    try:
        with progress_bar("NUTS", total, settings.progress) as bar:
            while True:
                try:
                    return sampler.wait(timeout=0.2)
                except TimeoutError:
                    bar.update(int(target.buffer[0]) - bar.n)
                finally:
                    if target.error is not None:
                        raise target.error
    except RuntimeError as error:
        raise FitError(f"NUTS could not run ({error}). Try a simpler model.") from error
    except BaseException:
        sampler.cancel()
        raise
