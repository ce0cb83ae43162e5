"""Progress bars, seeds and BLAS threads."""

import os
import sys
import zlib
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from bayes_sofr.errors import check_count


def progress_bar(description: str, total: int | None, progress: bool | None) -> tqdm:
    """A bar on stderr. With `progress=None` it shows only for long work that someone watches."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=description,
        total=total,
        disable=not (watched if progress is None else progress),
        delay=1.5 if progress is None else 0,
        leave=False,
    )


def resolve_seed(seed: Any) -> int:
    """The user's seed, or a fresh one that can be recorded."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    return check_count("seed", seed, least=0, most=2**63 - 1)


def stream(seed: int, purpose: str) -> np.random.Generator:
    """Random numbers that are unrelated to those of `default_rng(seed)`, which may well have made
    the user's data."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def one_blas_thread() -> AbstractContextManager[Any]:
    """Our matrices are small: threads slow them down and make rounding depend on the machine."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  SciPy has a BLAS of its own, which must be loaded to be found

    return ThreadpoolController()
