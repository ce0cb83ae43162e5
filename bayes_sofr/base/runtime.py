"""Progress bars, seeds and BLAS threads."""

import os
import sys
import zlib
from contextlib import AbstractContextManager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from bayes_sofr.errors import check_count

_SECONDS_BEFORE_AUTOMATIC_BAR = 1.5


def progress_bar(description: str, total: int | None, progress: bool | None) -> tqdm:
    """Return a progress bar on stderr, which `progress` turns on or off.

    With `progress=None` it shows only for long work, in a terminal or a notebook.
    """
    in_notebook = "ipykernel" in sys.modules
    is_interactive = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    is_shown = is_interactive if progress is None else progress
    return tqdm(
        desc=description,
        total=total,
        disable=not is_shown,
        delay=_SECONDS_BEFORE_AUTOMATIC_BAR if progress is None else 0,
        leave=False,
    )


def resolve_seed(seed: object) -> int:
    """Return the user's seed as an int that can be recorded. None or a Generator draws one."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    return check_count("seed", seed, least=0, most=2**63 - 1)


def random_stream(seed: int, purpose: str) -> np.random.Generator:
    """Return a random generator that is independent of those for other purposes.

    It is also independent of `default_rng(seed)`, which may well have simulated the user's data.
    """
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


def cores() -> int:
    """Return the number of CPU cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def one_blas_thread() -> AbstractContextManager[object]:
    """Return a context in which BLAS uses a single thread.

    Our matrices are small: threads slow them down and make rounding depend on the machine.
    """
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    """Return the controller of the BLAS libraries' threads. It is cached, being slow to make."""
    import scipy.linalg  # noqa: F401  SciPy has a BLAS of its own, which must be loaded to be found

    return ThreadpoolController()
