"""Fits with given stopping iterations: that of all rows with its history, and refits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.parallel import run_jobs
from bayes_sofr.base.runtime import progress_bar
from bayes_sofr.engines.boosting.problem import Folds, Problem, jobs_of
from bayes_sofr.engines.boosting.updates import DIVERGENCE, Walk, advance, has_diverged
from bayes_sofr.errors import FitError

_SNAPSHOTS = 60


@dataclass(frozen=True, eq=False)
class Path:
    """For each update, its parameter and learner; `losses` are per observation, from the start
    on. The rows of `coefficients` are the design's after each of the `iterations`."""

    parameters: Array
    learners: Array
    losses: Array
    iterations: Array
    coefficients: Array


def trace(problem: Problem, mstop: Sequence[int], progress: bool | None = None) -> Path:
    """`mstop` is by parameter; without cycles, its largest value counts all updates."""
    folds, last = Folds.of(problem, problem.likelihood.response.weights[None]), max(mstop)
    spaced = np.append(np.linspace(0, last, _SNAPSHOTS), np.geomspace(1, last + 1, _SNAPSHOTS) - 1)
    kept = {*np.rint(spaced).astype(int).tolist(), *mstop}
    updates: list[tuple[int, int]] = []
    with np.errstate(all="ignore"), progress_bar("Boosting", last, progress) as bar:
        walk = Walk(folds, folds.zeros())
        total = walk.loss.total.item()
        losses, snapshots = [walk.loss.value.item() / total], [walk.coefficients[0, 0].copy()]

        def record(q: int, learner: Array) -> None:
            updates.append((q, learner.item()))
            losses.append(walk.loss.value.item() / total)
            # Plain gradients may overshoot for a while, but do not come back from this far.
            if not -np.inf < losses[-1] < losses[0] + 10:
                name = problem.family.parameters[q]
                raise divergence(problem, f"in iteration {iteration} of {name}")

        for iteration in range(1, last + 1):
            if problem.cyclic:
                for q in problem.updatable:
                    if iteration <= mstop[q]:
                        record(q, walk.update(q))
            else:
                parameter, learner = walk.update_best()
                record(parameter.item(), learner)
            if iteration in kept:
                snapshots.append(walk.coefficients[0, 0].copy())
            bar.update()
    if losses[-1] > losses[0] + DIVERGENCE:
        raise divergence(problem, "and ended above that of the constant model")
    parameters, learners = np.array(updates, dtype=int).reshape(-1, 2).T
    coefficients = problem.to_design(np.array(snapshots), folds.starts)
    return Path(parameters, learners, np.array(losses), np.array(sorted(kept)), coefficients)


def refit(
    problem: Problem,
    mstop: Sequence[int],
    weights: Array,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Array:
    """The design's coefficients under each row of `weights`."""
    work = [(problem, mstop, weights[job]) for job in jobs_of(len(weights))]
    return np.concatenate(run_jobs(_refit, work, "Bootstrap", n_jobs, progress, True))


def _refit(problem: Problem, mstop: Sequence[int], weights: Array) -> Array:
    folds = Folds.of(problem, weights)
    coefficients, done = folds.zeros(), 0
    with np.errstate(all="ignore"):
        for stop in sorted(set(mstop)):
            running = [q for q in problem.updatable if mstop[q] >= stop]
            advance(folds, coefficients, running, stop - done)
            done = stop
        if has_diverged(folds, coefficients).any():
            raise divergence(problem, "in a resample")
    return problem.to_design(coefficients[:, 0], folds.starts)


def check_start(problem: Problem) -> None:
    folds = Folds.of(problem, problem.likelihood.response.weights[None])
    with np.errstate(all="ignore"):
        loss = Walk(folds, folds.zeros()).loss.value
    if not np.isfinite(loss).all():
        raise FitError(
            "The likelihood is zero or undefined at the constant model, where boosting starts. "
            "Check the response, offsets and links, and give each parameter an intercept."
        )


def divergence(problem: Problem, where: str) -> FitError:
    remedy = (
        "The model may reproduce some responses exactly. Use fewer iterations or terms, or the "
        "default links."
        if problem.is_standardised
        else "A given step multiplies plain gradients, which depend on the units of the "
        "response. Use a smaller step, or step=None, which works in any units."
    )
    return FitError(f"The loss diverged {where}. {remedy}")
