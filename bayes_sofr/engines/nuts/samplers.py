"""A target in the two forms that nutpie can sample."""

import dataclasses
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.engines import stacks
from bayes_sofr.engines.nuts.target import Target

DRAW_VALUES = "draw_values"
# The C interface is nutpie's own, for its PyMC models, so we use it only where it is tested.
_NUTPIE_WITH_KNOWN_C_INTERFACE = "0.16."
# Python functions share one lock, so threads pay only when a gradient spends long outside it.
_LEAST_CELLS_FOR_THREADS = 400_000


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
