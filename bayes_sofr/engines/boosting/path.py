"""Boosting to given stopping iterations: the recorded fit to all rows, and bootstrap refits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.parallel import run_jobs
from bayes_sofr.base.runtime import progress_bar
from bayes_sofr.engines.boosting.boosting_messages import divergence_error
from bayes_sofr.engines.boosting.problem import BoostingProblem
from bayes_sofr.engines.boosting.training_folds import TrainingFolds, job_slices
from bayes_sofr.engines.boosting.updates import DIVERGENT_RISE, BoostingState, advance, has_diverged

_SNAPSHOTS = 60
# Per observation. Plain gradients may overshoot for a while, but do not come back from this far.
_MAX_TEMPORARY_RISE = 10


@dataclass(frozen=True, eq=False)
class BoostingPath:
    """The course of one boosting run on all rows.

    Attributes
    ----------
    parameters, learners : arrays, shape (updates,)
        The position of each update's parameter, and of its base-learner among that parameter's.
    losses : array, shape (updates + 1,)
        The loss per observation at the start and after each update.
    iterations : array, shape (snapshots,)
        The iterations after which the coefficients were recorded, from 0 to the last.
    coefficients : array, shape (snapshots, coefficients)
        The design's coefficients after those iterations.
    """

    parameters: Array
    learners: Array
    losses: Array
    iterations: Array
    coefficients: Array


def fit_path(
    problem: BoostingProblem, mstop: Sequence[int], progress: bool | None = None
) -> BoostingPath:
    """Boost on all rows, recording every update and some snapshots of the coefficients.

    `mstop` has each parameter's stopping iteration. Without cycles, its largest value counts the
    updates of all parameters. Raises a FitError if the loss diverges.
    """
    folds = TrainingFolds.of_all_rows(problem)
    last = max(mstop)
    snapshot_iterations = _snapshot_iterations(mstop)
    parameters = []
    learners = []
    with np.errstate(all="ignore"), progress_bar("Boosting", last, progress) as bar:
        state = BoostingState(folds, folds.zero_coefficients())
        total_weight = state.loss.total_weight.item()
        losses = [state.loss.value.item() / total_weight]
        snapshots = [state.coefficients[0, 0].copy()]
        for iteration in range(1, last + 1):
            for parameter, learner in _iterate_once(state, iteration, mstop):
                parameters.append(parameter)
                learners.append(learner)
                losses.append(state.loss.value.item() / total_weight)
                if not -np.inf < losses[-1] < losses[0] + _MAX_TEMPORARY_RISE:
                    name = problem.family.parameters[parameter]
                    raise divergence_error(problem, f"in iteration {iteration} of {name}")
            if iteration in snapshot_iterations:
                snapshots.append(state.coefficients[0, 0].copy())
            bar.update()
    if losses[-1] > losses[0] + DIVERGENT_RISE:
        raise divergence_error(problem, "and ended above that of the constant model")
    return BoostingPath(
        parameters=np.array(parameters, dtype=int),
        learners=np.array(learners, dtype=int),
        losses=np.array(losses),
        iterations=np.array(sorted(snapshot_iterations)),
        coefficients=problem.design_coefficients(np.array(snapshots), folds.starts),
    )


def _snapshot_iterations(mstop: Sequence[int]) -> set[int]:
    """Return the iterations to record: evenly spaced, logarithmically spaced, and each stop."""
    last = max(mstop)
    even = np.linspace(0, last, _SNAPSHOTS)
    logarithmic = np.geomspace(1, last + 1, _SNAPSHOTS) - 1
    spaced = np.rint(np.append(even, logarithmic)).astype(int)
    return {*spaced.tolist(), *mstop}


def _iterate_once(
    state: BoostingState, iteration: int, mstop: Sequence[int]
) -> Iterator[tuple[int, int]]:
    """Do one iteration of a single run, yielding the parameter and learner after each update."""
    if state.problem.cyclic:
        for parameter in state.problem.updatable:
            if iteration <= mstop[parameter]:
                yield parameter, state.update(parameter).item()
    else:
        best_parameter, best_learner = state.update_best()
        yield best_parameter.item(), best_learner.item()


def fit_resamples(
    problem: BoostingProblem,
    mstop: Sequence[int],
    weights: Array,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Array:
    """Boost to `mstop` under each row of `weights`, in parallel jobs.

    Returns the design's coefficients, with the shape (resamples, coefficients).
    """
    work = [(problem, mstop, weights[job]) for job in job_slices(len(weights))]
    results = run_jobs(_fit_resample_job, work, "Bootstrap", n_jobs, progress, suits_threads=True)
    return np.concatenate(results)


def _fit_resample_job(problem: BoostingProblem, mstop: Sequence[int], weights: Array) -> Array:
    """Boost one job's resamples to `mstop`, and return the design's coefficients for each."""
    folds = TrainingFolds.from_weights(problem, weights)
    coefficients = folds.zero_coefficients()
    done = 0
    with np.errstate(all="ignore"):
        for stop in sorted(set(mstop)):
            running = [parameter for parameter in problem.updatable if mstop[parameter] >= stop]
            advance(folds, coefficients, running, stop - done)
            done = stop
        if has_diverged(folds, coefficients).any():
            raise divergence_error(problem, "in a resample")
    return problem.design_coefficients(coefficients[:, 0], folds.starts)
