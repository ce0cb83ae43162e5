"""Multi-dimensional early stopping (Mayr et al. 2012), on paths that share their beginnings.

Two grid points have the same path until the first of their stopping iterations. So one path
starts, and forks wherever a parameter may stop.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.parallel import run_jobs
from bayes_sofr.engines.boosting.constants import (
    MOST_INTERPOLATED,
    advance_constants,
    pending_gains,
)
from bayes_sofr.engines.boosting.problem import Folds, Problem, by_parameter, jobs_of
from bayes_sofr.engines.boosting.updates import advance, has_diverged, mean_loss
from bayes_sofr.errors import InputError, check_count, listing

MOST_ITERATIONS = 10**7
_FIRST_MAXIMUM = 500
_EXTENSIONS = 4
# Points on each axis, by the number of axes. With more axes, all parameters stop together.
_POINTS = {0: 0, 1: 10, 2: 10, 3: 5, 4: 4}
_NON_CYCLIC_POINTS = 50
# Gains in log-likelihood that are not worth doubling the grid for.
_NEGLIGIBLE_IN_ALL, _NEGLIGIBLE_PER_ROW = 0.25, 2e-4
# A constant that would gain this much in as many iterations again is far from its estimate.
_UNSETTLED = 0.02
_RUNNING = -1


@dataclass(frozen=True, eq=False)
class Grid:
    """The parameters of an axis stop together, at one of its `values`. The `constants` are off
    the grid, and run for their given number of iterations."""

    axes: tuple[tuple[int, ...], ...]
    values: tuple[tuple[int, ...], ...]
    constants: dict[int, int]
    extensions: int

    @property
    def checkpoints(self) -> list[int]:
        return sorted({m for values in self.values for m in values} | {*self.constants.values()})

    def doubled(self) -> "Grid":
        end = 2 * self.checkpoints[-1]
        values = tuple((*values, end) for values in self.values)
        return Grid(self.axes, values, dict.fromkeys(self.constants, end), self.extensions - 1)

    def mstop(self, point: Array, parameters: int) -> list[int]:
        stops = {q: int(m) for axis, m in zip(self.axes, point, strict=True) for q in axis}
        return [(stops | self.constants).get(q, 0) for q in range(parameters)]


@dataclass(frozen=True, eq=False)
class StoppingSearch:
    """`risks` is the held-out loss per observation, by fold and point; `diverged` is by point.
    `coefficients` are the design's, for each fold's fit at the `best` point, and `on_edge`
    names the parameters that would gain from running past the grid's end."""

    grid: Grid
    points: Array
    risks: Array
    diverged: Array
    best: int
    on_edge: list[int]
    coefficients: Array


@dataclass(frozen=True, eq=False)
class _Paths:
    """Some folds' fits after `iteration` iterations; `stops` is by path and axis."""

    iteration: int
    stops: Array
    coefficients: Array

    def take(self, paths: Array) -> "_Paths":
        return replace(self, stops=self.stops[paths], coefficients=self.coefficients[:, paths])

    @property
    def has_stopped(self) -> Array:
        return (self.stops != _RUNNING).all(axis=1)


def make_grid(problem: Problem, max_iterations: Any) -> Grid:
    """Logarithmic from 1. Only the default maximum is extended."""
    names, updatable = problem.family.parameters, problem.updatable
    given = {
        names.index(name): check_count("max_iterations", value, most=MOST_ITERATIONS)
        for name, value in by_parameter("max_iterations", max_iterations, names).items()
    }
    varying = [q for q in updatable if not (problem.cyclic and problem.learners[q].is_constant)]
    if not problem.cyclic and len(set(given.values())) > 1:
        raise InputError("With cyclic=False, max_iterations is one number for all parameters.")
    if given and problem.cyclic and (absent := [names[q] for q in varying if q not in given]):
        raise InputError(f"max_iterations has no value for {listing(absent)}. Add one.")
    axes = [(q,) for q in varying] if problem.cyclic and len(varying) in _POINTS else [(*varying,)]
    count = _POINTS[len(axes)] if problem.cyclic else _NON_CYCLIC_POINTS
    end = max(given.values(), default=_FIRST_MAXIMUM * (1 if problem.cyclic else 4))
    ends = [max(given.get(q, end) for q in axis) for axis in axes]
    values = [np.unique(np.rint(np.geomspace(1, last, count)).astype(int)) for last in ends]
    return Grid(
        tuple(axes),
        tuple(tuple(own.tolist()) for own in values),
        {q: given.get(q, end) for q in updatable if q not in varying},
        0 if given else _EXTENSIONS,
    )


def search(
    problem: Problem,
    grid: Grid,
    training: Array,
    held_out: Array,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> StoppingSearch:
    """`training` and `held_out` are weights by fold and row."""
    jobs, tolerance = jobs_of(len(training)), 0.0
    if grid.extensions:
        tolerance = max(
            _NEGLIGIBLE_IN_ALL / len(problem.likelihood.response.y), _NEGLIGIBLE_PER_ROW
        )
    states: Any = [None] * len(jobs)
    while True:
        work = [
            (problem, grid, training[job], held_out[job], state)
            for job, state in zip(jobs, states, strict=True)
        ]
        description = f"Boosting to {grid.checkpoints[-1]}"
        states, *parts = zip(
            *run_jobs(_explore, work, description, n_jobs, progress, True), strict=True
        )
        risks, diverged, pending, starts = map(np.concatenate, parts)
        stopped = np.flatnonzero(states[0].has_stopped)
        points, risk = states[0].stops[stopped], risks.mean(axis=0)
        best = int(risk.argmin())
        on_edge = [
            q
            for axis, values in enumerate(grid.values)
            if risk[best] + tolerance < risk[points[:, axis] < values[-1]].min(initial=np.inf)
            for q in grid.axes[axis]
        ]
        gains = pending[:, best].mean(axis=0)
        on_edge += [q for q, gain in zip(grid.constants, gains, strict=True) if gain > _UNSETTLED]
        if not on_edge or not grid.extensions:
            break
        # Running on where a parameter stopped far too early would be most of the work.
        stops = states[0].stops
        hopeless = ((stops != _RUNNING) & (stops < points[best] / 4.5)).any(axis=1)
        if len(grid.constants) <= MOST_INTERPOLATED:  # then a stopped path costs next to nothing
            hopeless &= ~states[0].has_stopped
        states = [state.take(~hopeless) for state in states]
        grid = grid.doubled()
    chosen = np.concatenate([state.coefficients[:, stopped[best]] for state in states])
    coefficients = problem.to_design(chosen, starts)
    return StoppingSearch(grid, points, risks, diverged.any(axis=0), best, on_edge, coefficients)


def _explore(
    problem: Problem, grid: Grid, training: Array, held_out: Array, paths: _Paths | None
) -> tuple[_Paths, Array, Array, Array, Array]:
    """Run some folds to the end of the grid: their paths, the risks, divergences and pending
    gains of those that have stopped, and their starts."""
    folds = Folds.of(problem, training)
    paths = paths or _Paths(0, np.full((1, len(grid.axes)), _RUNNING), folds.zeros())
    with np.errstate(all="ignore"):
        for iteration in grid.checkpoints:
            if iteration > paths.iteration:
                paths = _fork(grid, _run_to(folds, grid, paths, iteration))
        stopped = paths.coefficients[:, paths.has_stopped]
        risks, diverged = mean_loss(folds, stopped, held_out), has_diverged(folds, stopped)
        pending = pending_gains(folds, stopped, grid.constants)
    risks = np.where(diverged | np.isnan(risks), np.inf, risks)
    return paths, risks, diverged, pending, folds.starts


def _run_to(folds: Folds, grid: Grid, paths: _Paths, iteration: int) -> _Paths:
    constants = [q for q, last in grid.constants.items() if last >= iteration]
    running, coefficients = paths.stops == _RUNNING, np.empty_like(paths.coefficients)
    for pattern in dict.fromkeys(map(tuple, running)):
        own = (running == pattern).all(axis=1)
        varying = [q for axis, runs in zip(grid.axes, pattern, strict=True) if runs for q in axis]
        part = np.ascontiguousarray(paths.coefficients[:, own])
        if varying or constants:
            run = advance if varying else advance_constants
            run(folds, part, sorted(varying + constants), iteration - paths.iteration)
        coefficients[:, own] = part
    return _Paths(iteration, paths.stops, coefficients)


def _fork(grid: Grid, paths: _Paths) -> _Paths:
    for axis, values in enumerate(grid.values):
        if paths.iteration in values:
            runs = paths.stops[:, axis] == _RUNNING
            goes_on = paths.iteration < values[-1] or grid.extensions > 0
            kept = np.flatnonzero(~runs | goes_on)
            paths = paths.take(np.append(kept, np.flatnonzero(runs)))
            paths.stops[len(kept) :, axis] = paths.iteration
    return paths
