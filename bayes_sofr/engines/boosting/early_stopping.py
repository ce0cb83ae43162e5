"""Multi-dimensional early stopping (Mayr et al. 2012), on paths that share their beginnings.

Two grid points have the same path until the first of their stopping iterations. So one path
starts, and forks wherever a parameter may stop.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.parallel import run_jobs
from bayes_sofr.engines.boosting.intercept_updates import (
    MAX_INTERPOLATED,
    advance_constants,
    pending_gains,
)
from bayes_sofr.engines.boosting.problem import BoostingProblem
from bayes_sofr.engines.boosting.stopping_grid import StoppingGrid
from bayes_sofr.engines.boosting.training_folds import TrainingFolds, job_slices
from bayes_sofr.engines.boosting.updates import advance, has_diverged, mean_loss

# Gains in log-likelihood that are not worth doubling the grid for.
_NEGLIGIBLE_TOTAL_GAIN = 0.25
_NEGLIGIBLE_GAIN_PER_ROW = 2e-4
# An intercept that would gain more a row in as many iterations again is far from its estimate.
_MAX_PENDING_GAIN = 0.02
# A path that stopped so many times earlier than the best point is not worth continuing.
_MAX_STOP_RATIO = 4.5
# Stands for the stopping iteration of an axis that has not stopped.
_RUNNING = -1


@dataclass(frozen=True, eq=False)
class StoppingSearch:
    """The outcome of the search for the stopping iterations.

    Attributes
    ----------
    grid : StoppingGrid
        The grid, after any doublings.
    points : array, shape (points, axes)
        The stopping iterations that were compared.
    risks : array, shape (folds, points)
        The held-out loss per observation, which is infinite where the fit diverged.
    diverged : array of bool, shape (points,)
        Whether the fit diverged in any fold.
    best : int
        The position of the point with the least mean risk.
    on_edge : list of int
        The parameters that would gain from running past the grid's end.
    coefficients : array, shape (folds, coefficients)
        The design's coefficients in each fold's fit at the best point.
    """

    grid: StoppingGrid
    points: Array
    risks: Array
    diverged: Array
    best: int
    on_edge: list[int]
    coefficients: Array

    def best_mstop(self, parameter_count: int) -> list[int]:
        """Return every parameter's stopping iteration at the best point."""
        return self.grid.mstop(self.points[self.best], parameter_count)


@dataclass(frozen=True, eq=False)
class _ForkedPaths:
    """The paths that one job's folds have forked into so far.

    Attributes
    ----------
    iteration : int
        The number of iterations done.
    stops : array, shape (paths, axes)
        The iteration at which each axis stopped, or `_RUNNING`.
    coefficients : array, shape (folds, paths, coefficients)
        The base-learners' coefficients.
    """

    iteration: int
    stops: Array
    coefficients: Array

    def take(self, paths: Array) -> Self:
        """Return a copy of the paths that a mask or an array of positions selects."""
        return replace(self, stops=self.stops[paths], coefficients=self.coefficients[:, paths])

    @property
    def has_stopped(self) -> Array:
        """For each path, whether all its axes have stopped, which makes it a point of the grid."""
        return (self.stops != _RUNNING).all(axis=1)


class _JobResult(NamedTuple):
    """One job's paths at the end of the grid, and the scores of those that have stopped."""

    paths: _ForkedPaths
    risks: Array  # (folds, points)
    diverged: Array  # (folds, points)
    pending_gains: Array  # (folds, points, constant parameters)
    starts: Array  # (folds, parameters)


def search_mstop(
    problem: BoostingProblem,
    grid: StoppingGrid,
    training: Array,
    held_out: Array,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> StoppingSearch:
    """Find the stopping iterations on the grid that give the least mean held-out loss.

    `training` and `held_out` are weights with the shape (folds, rows). While the best point is on
    the grid's edge, the grid is doubled as often as it allows.
    """
    jobs = job_slices(len(training))
    tolerance = 0.0
    if grid.doublings_left:
        row_count = len(problem.likelihood.response.y)
        tolerance = max(_NEGLIGIBLE_TOTAL_GAIN / row_count, _NEGLIGIBLE_GAIN_PER_ROW)
    paths_by_job: Sequence[_ForkedPaths | None] = [None] * len(jobs)
    while True:
        work = [
            (problem, grid, training[job], held_out[job], paths)
            for job, paths in zip(jobs, paths_by_job, strict=True)
        ]
        description = f"Boosting to {grid.checkpoints[-1]}"
        results = run_jobs(_run_grid, work, description, n_jobs, progress, suits_threads=True)
        search = _choose_point(problem, grid, results, tolerance)
        if not search.on_edge or not grid.doublings_left:
            return search
        is_kept = _worth_continuing(grid, results[0].paths, search.points[search.best])
        paths_by_job = [result.paths.take(is_kept) for result in results]
        grid = grid.doubled()


def _choose_point(
    problem: BoostingProblem, grid: StoppingGrid, results: list[_JobResult], tolerance: float
) -> StoppingSearch:
    """Pool the jobs' folds, and choose the point with the least mean risk.

    An axis is on the edge if stopping before its last value raises the risk by over `tolerance`.
    """
    paths = results[0].paths  # all jobs fork alike
    stopped = np.flatnonzero(paths.has_stopped)
    points = paths.stops[stopped]
    risks = np.concatenate([result.risks for result in results])
    mean_risks = risks.mean(axis=0)
    best = int(mean_risks.argmin())

    on_edge: list[int] = []
    for axis, values in enumerate(grid.values):
        stops_earlier = points[:, axis] < values[-1]
        if mean_risks[best] + tolerance < mean_risks[stops_earlier].min(initial=np.inf):
            on_edge += grid.axes[axis]
    gains = np.concatenate([result.pending_gains for result in results])
    for parameter, gain in zip(grid.constants, gains[:, best].mean(axis=0), strict=True):
        if gain > _MAX_PENDING_GAIN:
            on_edge.append(parameter)

    diverged = np.concatenate([result.diverged for result in results]).any(axis=0)
    starts = np.concatenate([result.starts for result in results])
    chosen = np.concatenate([result.paths.coefficients[:, stopped[best]] for result in results])
    coefficients = problem.design_coefficients(chosen, starts)
    return StoppingSearch(grid, points, risks, diverged, best, on_edge, coefficients)


def _worth_continuing(grid: StoppingGrid, paths: _ForkedPaths, best_point: Array) -> Array:
    """Return a mask of the paths to keep when the grid is doubled.

    Running on where a parameter stopped far too early would be most of the work.
    """
    is_too_early = (paths.stops != _RUNNING) & (paths.stops < best_point / _MAX_STOP_RATIO)
    is_kept = ~is_too_early.any(axis=1)
    if len(grid.constants) <= MAX_INTERPOLATED:  # then a stopped path costs next to nothing
        is_kept |= paths.has_stopped
    return is_kept


def _run_grid(
    problem: BoostingProblem,
    grid: StoppingGrid,
    training: Array,
    held_out: Array,
    paths: _ForkedPaths | None,
) -> _JobResult:
    """Boost some folds to the end of the grid, and score every point on their held-out rows.

    It continues from `paths`, or begins at the starting values if that is None.
    """
    folds = TrainingFolds.from_weights(problem, training)
    if paths is None:
        all_running = np.full((1, len(grid.axes)), _RUNNING)
        paths = _ForkedPaths(0, all_running, folds.zero_coefficients())
    with np.errstate(all="ignore"):
        for checkpoint in grid.checkpoints:
            if checkpoint > paths.iteration:
                paths = _fork(grid, _advance_paths(folds, grid, paths, checkpoint))
        stopped = paths.coefficients[:, paths.has_stopped]
        risks = mean_loss(folds, stopped, held_out)
        diverged = has_diverged(folds, stopped)
        gains = pending_gains(folds, stopped, grid.constants)
    risks = np.where(diverged | np.isnan(risks), np.inf, risks)
    return _JobResult(paths, risks, diverged, gains, folds.starts)


def _advance_paths(
    folds: TrainingFolds, grid: StoppingGrid, paths: _ForkedPaths, checkpoint: int
) -> _ForkedPaths:
    """Return the paths at the next checkpoint, each having updated its running parameters."""
    iterations = checkpoint - paths.iteration
    constants = [parameter for parameter, last in grid.constants.items() if last >= checkpoint]
    is_running = paths.stops == _RUNNING
    coefficients = np.empty_like(paths.coefficients)
    # Paths that have the same axes running advance together.
    for pattern in dict.fromkeys(map(tuple, is_running)):
        has_pattern = (is_running == pattern).all(axis=1)
        varying: list[int] = []
        for parameters, axis_is_running in zip(grid.axes, pattern, strict=True):
            if axis_is_running:
                varying += parameters
        part = np.ascontiguousarray(paths.coefficients[:, has_pattern])
        if varying:
            advance(folds, part, sorted(varying + constants), iterations)
        elif constants:
            advance_constants(folds, part, sorted(constants), iterations)
        coefficients[:, has_pattern] = part
    return _ForkedPaths(checkpoint, paths.stops, coefficients)


def _fork(grid: StoppingGrid, paths: _ForkedPaths) -> _ForkedPaths:
    """Split each path in two for every running axis that may stop now: one stops, one runs on.

    At an axis's last value none runs on, unless the grid may still be doubled.
    """
    for axis, values in enumerate(grid.values):
        if paths.iteration not in values:
            continue
        is_running = paths.stops[:, axis] == _RUNNING
        may_run_on = paths.iteration < values[-1] or grid.doublings_left > 0
        unchanged = np.flatnonzero(~is_running | may_run_on)
        stopping = np.flatnonzero(is_running)
        paths = paths.take(np.append(unchanged, stopping))
        paths.stops[len(unchanged) :, axis] = paths.iteration
    return paths
