"""Independent jobs through joblib, which also runs them on a Dask cluster."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any, TypeVar

from bayes_sofr.base.runtime import cores, one_blas_thread, progress_bar
from bayes_sofr.errors import FitError, InputError

Result = TypeVar("Result")

_MOST_ATTEMPTS = 3
# More would only queue for Python's lock.
_MOST_THREADS = 8


def run_jobs(
    function: Callable[..., Result],
    jobs: Sequence[tuple[Any, ...]],
    description: str,
    n_jobs: int | None = None,
    progress: bool | None = None,
    suits_threads: bool = False,
) -> list[Result]:
    """`function(*job)` for each job, in order. Each job must carry its own seed.

    Dask repeats the jobs of a worker that dies. A local pool dies whole, and is started again.
    Work that `suits_threads` takes all cores unless the user has said how to run it.
    """
    n_jobs = check_jobs(n_jobs)
    results: list[Result] = []
    # The limit is held here too: threads share it, and one that ends would lift it for the rest.
    with one_blas_thread(), progress_bar(description, len(jobs), progress) as bar:
        for _ in range(_MOST_ATTEMPTS):
            try:
                for result in _results(function, jobs[len(results) :], n_jobs, suits_threads):
                    results.append(result)
                    bar.update()
                return results
            except BrokenProcessPool as error:
                cause = error
    raise FitError(
        f"Worker processes died {_MOST_ATTEMPTS} times, with {len(results)} of {len(jobs)} jobs "
        "done. They may have run out of memory, or be unable to import your own family: "
        "lower n_jobs, or use n_jobs=1."
    ) from cause


def in_threads(function: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
    """For work that spends its time in NumPy or compiled code, which leave Python's lock free."""
    if len(items) < 2 or cores() == 1:
        return [function(item) for item in items]
    with one_blas_thread():
        pool = ThreadPoolExecutor(min(cores(), _MOST_THREADS))
        try:
            jobs = [pool.submit(copy_context().run, function, item) for item in items]
            return [job.result() for job in jobs]
        finally:
            pool.shutdown(cancel_futures=True)


def check_jobs(n_jobs: Any) -> int | None:
    if n_jobs is None:
        return None
    if not isinstance(n_jobs, numbers.Integral) or isinstance(n_jobs, bool) or n_jobs == 0:
        raise InputError(f"n_jobs must be a positive number, or -1 for all cores, not {n_jobs!r}.")
    return int(n_jobs)


def _results(
    function: Callable[..., Result],
    jobs: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    suits_threads: bool,
) -> Iterator[Result]:
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    backend, configured = get_active_backend()
    if (
        suits_threads
        and n_jobs is None
        and configured is None
        and type(backend).__name__ == "LokyBackend"
    ):
        parallel = Parallel(min(cores(), _MOST_THREADS), "threading", return_as="generator")
    else:
        parallel = Parallel(
            n_jobs, return_as="generator" if backend.supports_return_generator else "list"
        )
    return iter(parallel(delayed(_run)(_Job(function, job)) for job in jobs))


@dataclass(frozen=True, eq=False)
class _Job:
    """Hides large arguments from joblib, which would place them on one Dask worker, to be lost
    with it. Inside the task they stay with the scheduler."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]


def _run(job: _Job) -> Any:
    with one_blas_thread():
        return job.function(*job.arguments)
