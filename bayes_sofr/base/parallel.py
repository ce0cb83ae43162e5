"""Independent jobs through joblib, which also runs them on a Dask cluster."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from typing import Any, TypeVar

from bayes_sofr.base.runtime import one_blas_thread, progress_bar
from bayes_sofr.errors import FitError, InputError

Result = TypeVar("Result")

_MOST_ATTEMPTS = 3


def run_jobs(
    function: Callable[..., Result],
    jobs: Sequence[tuple[Any, ...]],
    description: str,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> list[Result]:
    """`function(*job)` for each job, in order. Each job must carry its own seed.

    Dask repeats the jobs of a worker that dies. A local pool dies whole, and is started again.
    """
    n_jobs = check_jobs(n_jobs)
    results: list[Result] = []
    # The limit is held here too: threads share it, and one that ends would lift it for the rest.
    with one_blas_thread(), progress_bar(description, len(jobs), progress) as bar:
        for _ in range(_MOST_ATTEMPTS):
            try:
                for result in _results(function, jobs[len(results) :], n_jobs):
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


def check_jobs(n_jobs: Any) -> int | None:
    if n_jobs is None:
        return None
    if not isinstance(n_jobs, numbers.Integral) or isinstance(n_jobs, bool) or n_jobs == 0:
        raise InputError(f"n_jobs must be a positive number, or -1 for all cores, not {n_jobs!r}.")
    return int(n_jobs)


def _results(
    function: Callable[..., Result], jobs: Sequence[tuple[Any, ...]], n_jobs: int | None
) -> Iterator[Result]:
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    streams = get_active_backend()[0].supports_return_generator
    parallel = Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list")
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
