"""Running independent jobs in threads, or through joblib in processes or on a Dask cluster."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextvars import copy_context
from dataclasses import dataclass
from typing import Generic, TypeVar

from bayes_sofr.base.messages import Message, compose
from bayes_sofr.base.runtime import cores, one_blas_thread, progress_bar
from bayes_sofr.errors import FitError, InputError

Item = TypeVar("Item")
Returned = TypeVar("Returned")

_MAX_POOL_STARTS = 3
# More would only queue for Python's global interpreter lock.
_MAX_THREADS = 8
_N_JOBS = Message("n_jobs", "--jobs")


def run_jobs(
    function: Callable[..., Returned],
    jobs: Sequence[tuple[object, ...]],
    description: str,
    n_jobs: int | None = None,
    progress: bool | None = None,
    suits_threads: bool = False,
) -> list[Returned]:
    """Return `function(*job)` for each job, in order, computed by `n_jobs` workers.

    Each job must carry its own seed. `description` labels the progress bar. Work that
    `suits_threads` runs in threads on all cores, unless the user has said how to run it.

    Dask repeats the jobs of a worker that dies. A local pool dies whole, and is started again
    for the jobs that are left.
    """
    n_jobs = check_jobs(n_jobs)
    results: list[Returned] = []
    # The limit is held here too: threads share it, and one that ends would lift it for the rest.
    with one_blas_thread(), progress_bar(description, len(jobs), progress) as bar:
        for _ in range(_MAX_POOL_STARTS):
            remaining = jobs[len(results) :]
            try:
                for result in _submit_to_joblib(function, remaining, n_jobs, suits_threads):
                    results.append(result)
                    bar.update()
                return results
            except BrokenProcessPool as error:
                cause = error
    raise FitError(
        f"Worker processes died {_MAX_POOL_STARTS} times, with {len(results)} of {len(jobs)} jobs "
        "done. They may have run out of memory, or be unable to import your own family: "
        + Message("lower n_jobs, or use n_jobs=1.", "lower --jobs, or use --jobs 1.")
    ) from cause


def in_threads(function: Callable[[Item], Returned], items: Sequence[Item]) -> list[Returned]:
    """Return `function(item)` for each item, in order, computed in parallel threads.

    This suits work in NumPy or compiled code, which release Python's global interpreter lock.
    """
    if len(items) < 2 or cores() == 1:
        return [function(item) for item in items]
    with one_blas_thread():
        pool = ThreadPoolExecutor(min(cores(), _MAX_THREADS))
        try:
            futures = [pool.submit(copy_context().run, function, item) for item in items]
            return [future.result() for future in futures]
        finally:
            pool.shutdown(cancel_futures=True)


def check_jobs(n_jobs: object) -> int | None:
    """Return the number of workers, or raise unless it is None or a non-zero whole number."""
    if n_jobs is None:
        return None
    if not isinstance(n_jobs, numbers.Integral) or isinstance(n_jobs, bool) or n_jobs == 0:
        raise InputError(
            compose("{} must be a positive number, or -1 for all cores, not {!r}.", _N_JOBS, n_jobs)
        )
    return int(n_jobs)


def _submit_to_joblib(
    function: Callable[..., Returned],
    jobs: Sequence[tuple[object, ...]],
    n_jobs: int | None,
    suits_threads: bool,
) -> Iterator[Returned]:
    """Start the jobs on joblib's active backend, and return an iterator over their results."""
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    backend, configured_jobs = get_active_backend()
    is_default_backend = type(backend).__name__ == "LokyBackend"
    user_has_chosen = n_jobs is not None or configured_jobs is not None or not is_default_backend
    if suits_threads and not user_has_chosen:
        parallel = Parallel(min(cores(), _MAX_THREADS), "threading", return_as="generator")
    else:
        return_as = "generator" if backend.supports_return_generator else "list"
        parallel = Parallel(n_jobs, return_as=return_as)
    return iter(parallel(delayed(_run_job)(_Job(function, job)) for job in jobs))


@dataclass(frozen=True, eq=False)
class _Job(Generic[Returned]):
    """A function with its arguments, wrapped so that joblib does not see them.

    joblib would place large arguments on one Dask worker, and they would be lost if it died.
    Inside the task they stay with the scheduler.
    """

    function: Callable[..., Returned]
    arguments: tuple[object, ...]


def _run_job(job: _Job[Returned]) -> Returned:
    """Call a job's function in a worker, with BLAS limited to one thread."""
    with one_blas_thread():
        return job.function(*job.arguments)
