"""Boosting as an engine: a design in, an estimate out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, unconverted
from bayes_sofr.design.resampling.row_groups import twin_groups
from bayes_sofr.design.resampling.splitters import BlockBootstrap, Bootstrap, KFold, make_splits
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.boosting.early_stopping import (
    MOST_ITERATIONS,
    StoppingSearch,
    make_grid,
    search,
)
from bayes_sofr.engines.boosting.entry import BOOST, Boosting, History, RiskGrid
from bayes_sofr.engines.boosting.path import Path, check_start, divergence, refit, trace
from bayes_sofr.engines.boosting.problem import Problem, by_parameter, make_problem
from bayes_sofr.engines.boosting.updates import DIVERGENCE
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian.evidence import target_of
from bayes_sofr.errors import FitError, InputError, check_count, listing

_DEFAULT_SAMPLES = 25


def fit(design: Design, settings: Boosting) -> Estimate:
    problem = make_problem(design, settings.step, settings.df, settings.cyclic)
    check_start(problem)
    notes, resampling, names = (
        _idle_terms(design, problem),
        settings.resampling,
        problem.family.parameters,
    )
    risks = resampled = None
    if settings.mstop is None:
        grid = make_grid(problem, settings.max_iterations)
        resampling = _default_resampling(design) if resampling is None else resampling
        training, held_out = _fold_weights(design, resampling, settings)
        found = search(problem, grid, training, held_out, settings.n_jobs, settings.progress)
        notes += _judge(problem, found)
        stops = found.grid.mstop(found.points[found.best], len(names))
        resampled = found.coefficients if _is_bootstrap(resampling) else None
        axes = [names[axis[0]] if len(axis) == 1 else "mstop" for axis in found.grid.axes]
        risks = RiskGrid(axes, found.points, found.risks, found.best)
    else:
        stops = _given_stops(problem, settings.mstop)
        if resampling is not None:
            if not _is_bootstrap(resampling):
                raise InputError(
                    "With mstop, resampling serves only for bands, and must be bs.Bootstrap "
                    "or bs.BlockBootstrap. Leave out mstop to choose it by these folds."
                )
            training, _ = _fold_weights(design, resampling, settings)
            resampled = refit(problem, stops, training, settings.n_jobs, settings.progress)
    path = trace(problem, stops, settings.progress)
    notes += _stalling(problem, stops) + _overshooting(path)
    position = {block: j for j, block in enumerate(design.layout.blocks)}
    blocks = [[position[member.block] for member in own.members] for own in problem.learners]
    selected = [blocks[q][j] for q, j in zip(path.parameters, path.learners, strict=True)]
    counts = np.bincount(path.parameters, minlength=len(names))
    history = History(
        converged=True,
        mstop=dict(zip(names, counts.tolist(), strict=True)),
        step=dict(zip(names, problem.steps.tolist(), strict=True)),
        is_standardised=problem.is_standardised,
        cyclic=problem.cyclic,
        selected=np.array(selected, dtype=int),
        losses=path.losses,
        path_iterations=path.iterations,
        path=path.coefficients,
        df=None if settings.df is None else float(settings.df),
        resampling=None if resampling is None else _describe(resampling),
        resampled=resampled,
        search=risks,
    )
    point = path.coefficients[-1]
    log_sd = _group_spreads(design, point)
    draws = point, point[None], 1, log_sd, log_sd[None]
    return Estimate(BOOST.name, settings.seed, *draws, None, None, history, tuple(notes))


@np.errstate(all="ignore")  # a term that was never selected has no spread
def _group_spreads(design: Design, point: Array) -> Array:
    """Log sds by which a new group's effect is drawn; other terms have none.

    Early stopping leaves a rest r of each fitted effect u in the noise. A new group has u + r, so
    the term must supply the mean of (u + r)^2 - r^2.
    """
    log_sd = np.full(design.layout.blocks[-1].sds.stop, -np.inf)
    for block in (block for block in design.layout.blocks if block.term.is_group):
        q, eta = design.family.parameters.index(block.parameter), design.predictors(point)
        target, columns = target_of(design, eta, q), design.matrix_of(block)
        weights, effects = target.weights * target.information, point[block.coefficients]
        rest = (weights * (target.z + design.offsets[q] - eta[q])) @ columns
        rest = np.nan_to_num(rest / (weights @ columns.power(2)))
        variance = max(np.mean(effects**2), np.mean(effects * (effects + 2 * rest)))
        log_sd[block.sds] = np.log(variance * block.term.penalties.weights[0, 0]) / 2
    return log_sd


def _given_stops(problem: Problem, mstop: Any) -> list[int]:
    names = problem.family.parameters
    given = {
        name: check_count("mstop", value, least=0, most=MOST_ITERATIONS)
        for name, value in by_parameter("mstop", mstop, names).items()
    }
    if given:  # a baseline hazard keeps pace with the rest
        given = dict.fromkeys(set(names) - set(problem.family.shown), max(given.values())) | given
    if absent := [names[q] for q in problem.updatable if names[q] not in given]:
        raise InputError(f"mstop has no value for {listing(absent)}. Give one for each parameter.")
    if not problem.cyclic and isinstance(mstop, Mapping):  # such as an earlier fit's
        given = dict.fromkeys(names, sum(given.values()))
    return [given[name] if q in problem.updatable else 0 for q, name in enumerate(names)]


def _default_resampling(design: Design) -> Bootstrap | BlockBootstrap:
    if design.layout.specification.lags:
        return BlockBootstrap(_DEFAULT_SAMPLES, length=min(max(len(design) // 10, 1), 20))
    return Bootstrap(_DEFAULT_SAMPLES)


def _is_bootstrap(resampling: Any) -> bool:
    """Fits to other folds vary too little to give bands."""
    return isinstance(resampling, Bootstrap | BlockBootstrap)


def _describe(resampling: Any) -> str:
    if isinstance(resampling, KFold):
        return f"{resampling.folds}-fold cross-validation"
    if isinstance(resampling, Bootstrap):
        return f"{resampling.samples} bootstrap samples"
    if isinstance(resampling, BlockBootstrap):
        return f"{resampling.samples} block-bootstrap samples (blocks of {resampling.length})"
    return "the given splits"


def _fold_weights(design: Design, resampling: Any, settings: Boosting) -> tuple[Array, Array]:
    """The weights of the training rows and of the held-out rows, by fold and row."""
    count, groups = len(design), settings.groups
    if groups is None and isinstance(resampling, KFold | Bootstrap):
        groups = twin_groups(design)  # a row must not be tested on its copy
    splits = make_splits(resampling, design.response.y, settings.seed, groups, design.ranks)
    limits.check_memory("The folds", 2 * len(splits) * count, "Use fewer samples.")
    copies = np.array([[np.bincount(rows, minlength=count) for rows in split] for split in splits])
    return copies[:, 0] * design.response.weights, copies[:, 1] * design.response.weights


def _idle_terms(design: Design, problem: Problem) -> list[Note]:
    learned = {member.block for learners in problem.learners for member in learners.members}
    return [
        unconverted(f"{block.label} in {block.parameter} is constant, and so never selected.", None)
        for block in design.layout.blocks
        if block not in learned
    ]


def _judge(problem: Problem, found: StoppingSearch) -> list[Note]:
    if found.diverged.all():
        raise divergence(problem, "at every point of the grid")
    if not np.isfinite(found.risks[:, found.best]).all():
        raise FitError(
            "The held-out loss is infinite at every point of the grid: some rows are impossible "
            "under the fits that leave them out. Use the default links, or give mstop."
        )
    notes = []
    if found.diverged.any():
        where = f"at {found.diverged.sum()} of {len(found.points)} grid points, which were left out"
        notes.append(unconverted(str(divergence(problem, where))))
    if found.on_edge:
        names = problem.family.parameters
        stops = found.grid.mstop(found.points[found.best], len(names))
        text = (
            f"The best mstop of {listing(names[q] for q in found.on_edge)} is on the edge of the "
            f"grid ({max(stops[q] for q in found.on_edge)}), so the fit may have stopped too "
            "early. Raise max_iterations, df or step."
        )
        notes.append(unconverted(text))
    return notes


def _stalling(problem: Problem, stops: list[int]) -> list[Note]:
    """A plain step moves a predictor of scale s about step / s^2 of the way."""
    reach = problem.rates * stops / problem.scales**2
    return [
        unconverted(
            f"{name} has hardly moved: a given step multiplies plain gradients, which are tiny "
            f"for a response with a spread of {scale:.3g}. Use step=None, which works in any units."
        )
        for name, scale, own in zip(problem.family.parameters, problem.scales, reach, strict=True)
        if not problem.is_standardised and scale > 10 and 0 < own < 0.1
    ]


def _overshooting(path: Path) -> list[Note]:
    if not (count := int(np.sum(np.diff(path.losses) > DIVERGENCE))):
        return []
    text = (
        f"The loss rose in {count} of {len(path.parameters)} updates, so the step is too long "
        "for this response. Use a smaller step, or step=None."
    )
    return [unconverted(text)]
