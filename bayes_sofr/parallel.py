"""Independent jobs through joblib, which also runs them on a Dask cluster."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from bayes_sofr.errors import InputError
from bayes_sofr.runtime import one_blas_thread, progress_bar

Result = TypeVar("Result")


def run_jobs(
    function: Callable[..., Result],
    jobs: Sequence[tuple[Any, ...]],
    description: str,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> list[Result]:
    """`function(*job)` for each job, in order. Each job must carry its own seed."""
    from joblib import Parallel, delayed

    if n_jobs is not None and (not isinstance(n_jobs, int) or n_jobs == 0):
        raise InputError(f"n_jobs must be a positive number, or -1 for all cores, not {n_jobs!r}.")
    results = []
    with progress_bar(description, len(jobs), progress) as bar:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
        for result in parallel(delayed(_single_threaded)(function, job) for job in jobs):
            results.append(result)
            bar.update()
    return results


def _single_threaded(function: Callable[..., Result], job: tuple[Any, ...]) -> Result:
    with one_blas_thread():
        return function(*job)
