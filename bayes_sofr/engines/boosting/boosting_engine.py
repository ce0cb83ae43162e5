"""Boosting as an engine: a design in, an estimate out."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.design.resampling.row_groups import duplicate_row_groups
from bayes_sofr.design.resampling.splitters import (
    BlockBootstrap,
    Bootstrap,
    KFold,
    Resampling,
    make_splits,
)
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.boosting.base_learners import gram_diagonal
from bayes_sofr.engines.boosting.boosting_messages import (
    check_search,
    check_start,
    constant_term_notes,
    long_step_notes,
    search_notes,
    short_step_notes,
)
from bayes_sofr.engines.boosting.early_stopping import search_mstop
from bayes_sofr.engines.boosting.entry import BOOST, Boosting, History, RiskGrid
from bayes_sofr.engines.boosting.path import BoostingPath, fit_path, fit_resamples
from bayes_sofr.engines.boosting.problem import BoostingProblem, by_parameter, make_problem
from bayes_sofr.engines.boosting.stopping_grid import MAX_ITERATIONS, make_grid
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian.evidence import working_response
from bayes_sofr.errors import InputError, check_count, listing

_DEFAULT_SAMPLES = 25
# The default bootstrap of a time series has at least so many blocks, of at most this length.
_MIN_BLOCKS = 10
_MAX_BLOCK_LENGTH = 20


@dataclass(frozen=True, eq=False)
class _Stopping:
    """The stopping iterations of a fit, and whatever resampling gave along with them.

    Attributes
    ----------
    mstop : list of int
        Each parameter's stopping iteration.
    description : str or None
        The resampling scheme in words, if there was one.
    bootstrap_fits : array of shape (samples, coefficients), or None
        The fits to the resamples, if those were a bootstrap's.
    risk_grid : RiskGrid or None
        The held-out risks, if they chose `mstop`.
    notes : list of Note
        Warnings about that choice.
    """

    mstop: list[int]
    description: str | None = None
    bootstrap_fits: Array | None = None
    risk_grid: RiskGrid | None = None
    notes: list[Note] = field(default_factory=list)


def fit(design: Design, settings: Boosting) -> Estimate:
    """Fit a design by boosting, first choosing the stopping iterations unless they are given."""
    problem = make_problem(design, settings.step, settings.df, settings.cyclic)
    check_start(problem)
    if settings.mstop is None:
        stopping = _stop_by_resampling(design, problem, settings)
    else:
        stopping = _stop_as_given(design, problem, settings)
    path = fit_path(problem, stopping.mstop, settings.progress)
    notes = (
        *constant_term_notes(design, problem),
        *stopping.notes,
        *short_step_notes(problem, stopping.mstop),
        *long_step_notes(path.losses),
    )
    point = path.coefficients[-1]
    log_sd = _group_log_sds(design, point)
    return Estimate(
        method=BOOST.name,
        seed=settings.seed,
        point=point,
        draws=point[None],
        chains=1,
        log_sd=log_sd,
        log_sd_draws=log_sd[None],
        covariance=None,
        edf=None,
        details=_make_history(design, problem, settings, stopping, path),
        notes=notes,
    )


def _stop_by_resampling(design: Design, problem: BoostingProblem, settings: Boosting) -> _Stopping:
    """Choose the stopping iterations that give the least loss on held-out rows."""
    grid = make_grid(problem, settings.max_iterations)
    resampling = _default_resampling(design) if settings.resampling is None else settings.resampling
    training, held_out = _fold_weights(design, resampling, settings)
    search = search_mstop(problem, grid, training, held_out, settings.n_jobs, settings.progress)
    check_search(problem, search)
    names = problem.family.parameters
    axis_names = [names[axis[0]] if len(axis) == 1 else "mstop" for axis in search.grid.axes]
    return _Stopping(
        mstop=search.best_mstop(len(names)),
        description=_describe_resampling(resampling),
        bootstrap_fits=search.coefficients if _is_bootstrap(resampling) else None,
        risk_grid=RiskGrid(axis_names, search.points, search.risks, search.best),
        notes=search_notes(problem, search),
    )


def _stop_as_given(design: Design, problem: BoostingProblem, settings: Boosting) -> _Stopping:
    """Take the user's stopping iterations, and run a bootstrap for bands if one was asked for."""
    mstop = _checked_mstop(problem, settings.mstop)
    resampling = settings.resampling
    if resampling is None:
        return _Stopping(mstop)
    if not _is_bootstrap(resampling):
        raise InputError(
            "With mstop, resampling serves only for bands, and must be bs.Bootstrap "
            "or bs.BlockBootstrap. Leave out mstop to choose it by these folds."
        )
    training, _ = _fold_weights(design, resampling, settings)
    fits = fit_resamples(problem, mstop, training, settings.n_jobs, settings.progress)
    return _Stopping(mstop, _describe_resampling(resampling), bootstrap_fits=fits)


def _checked_mstop(problem: BoostingProblem, mstop: int | Mapping[str, int] | None) -> list[int]:
    """Check the user's `mstop`, and return each parameter's: 0 for one without base-learners."""
    names = problem.family.parameters
    given = {
        name: check_count("mstop", value, least=0, most=MAX_ITERATIONS)
        for name, value in by_parameter("mstop", mstop, names).items()
    }
    if given:  # a baseline hazard keeps pace with the rest
        hidden = set(names) - set(problem.family.shown)
        given = dict.fromkeys(hidden, max(given.values())) | given
    updatable = [names[parameter] for parameter in problem.updatable]
    absent = [name for name in updatable if name not in given]
    if absent:
        raise InputError(f"mstop has no value for {listing(absent)}. Give one for each parameter.")
    if not problem.cyclic and isinstance(mstop, Mapping):  # such as an earlier fit's
        given = dict.fromkeys(names, sum(given.values()))
    return [given[name] if name in updatable else 0 for name in names]


def _default_resampling(design: Design) -> Bootstrap | BlockBootstrap:
    """Return the default bootstrap: of blocks of rows if the model has lags, or else of rows."""
    if not design.layout.specification.lags:
        return Bootstrap(_DEFAULT_SAMPLES)
    length = min(max(len(design) // _MIN_BLOCKS, 1), _MAX_BLOCK_LENGTH)
    return BlockBootstrap(_DEFAULT_SAMPLES, length=length)


def _is_bootstrap(resampling: Resampling) -> bool:
    """Return whether the scheme is a bootstrap. Fits to other folds vary too little for bands."""
    return isinstance(resampling, Bootstrap | BlockBootstrap)


def _describe_resampling(resampling: Resampling) -> str:
    """Return the resampling scheme in words, such as "25 bootstrap samples"."""
    if isinstance(resampling, KFold):
        return f"{resampling.folds}-fold cross-validation"
    if isinstance(resampling, Bootstrap):
        return f"{resampling.samples} bootstrap samples"
    if isinstance(resampling, BlockBootstrap):
        return f"{resampling.samples} block-bootstrap samples (blocks of {resampling.length})"
    return "the given splits"


def _fold_weights(
    design: Design, resampling: Resampling, settings: Boosting
) -> tuple[Array, Array]:
    """Return the weights of the training rows and of the held-out rows, each (folds, rows)."""
    row_count = len(design)
    groups = settings.groups
    if groups is None and isinstance(resampling, KFold | Bootstrap):
        groups = duplicate_row_groups(design)  # a row must not be tested on its copy
    splits = make_splits(resampling, design.response.y, settings.seed, groups, design.ranks)
    limits.check_memory("The folds", 2 * len(splits) * row_count, "Use fewer samples.")
    training = np.array([np.bincount(rows, minlength=row_count) for rows, _ in splits])
    held_out = np.array([np.bincount(rows, minlength=row_count) for _, rows in splits])
    return training * design.response.weights, held_out * design.response.weights


def _make_history(
    design: Design,
    problem: BoostingProblem,
    settings: Boosting,
    stopping: _Stopping,
    path: BoostingPath,
) -> History:
    """Return the record of a finished run, which is saved with the estimate."""
    names = problem.family.parameters
    update_counts = np.bincount(path.parameters, minlength=len(names))
    return History(
        converged=True,
        mstop=dict(zip(names, update_counts.tolist(), strict=True)),
        step=dict(zip(names, problem.steps.tolist(), strict=True)),
        is_standardised=problem.is_standardised,
        cyclic=problem.cyclic,
        selected=_selected_blocks(design, problem, path),
        losses=path.losses,
        path_iterations=path.iterations,
        path=path.coefficients,
        df=None if settings.df is None else float(settings.df),
        resampling=stopping.description,
        resampled=stopping.bootstrap_fits,
        search=stopping.risk_grid,
    )


def _selected_blocks(design: Design, problem: BoostingProblem, path: BoostingPath) -> Array:
    """Return the term that each update selected, as a position among the layout's blocks."""
    position_of = {block: position for position, block in enumerate(design.layout.blocks)}
    positions = [
        [position_of[member.block] for member in learners.members] for learners in problem.learners
    ]
    updates = zip(path.parameters, path.learners, strict=True)
    return np.array([positions[parameter][learner] for parameter, learner in updates], dtype=int)


@np.errstate(all="ignore")  # a term that was never selected has no spread
def _group_log_sds(design: Design, point: Array) -> Array:
    """Return the log sd from which each group term draws a new group's effect; -inf for the rest.

    Early stopping leaves a remainder r of each fitted effect u in the noise. A new group has
    u + r, so the term must supply the mean of (u + r)^2 - r^2.
    """
    log_sd = np.full(design.layout.blocks[-1].sds.stop, -np.inf)
    for block in design.layout.blocks:
        if not block.term.is_group:
            continue
        parameter = design.family.parameters.index(block.parameter)
        eta = design.predictors(point)
        target = working_response(design, eta, parameter)
        weights = target.weights * target.information
        residuals = target.z + design.offsets[parameter] - eta[parameter]
        columns = design.matrix_of(block)
        remainders = np.nan_to_num(
            (weights * residuals) @ columns / gram_diagonal(columns, weights)
        )
        effects = point[block.coefficients]
        variance = max(np.mean(effects**2), np.mean(effects * (effects + 2 * remainders)))
        log_sd[block.sds] = np.log(variance * block.term.penalties.weights[0, 0]) / 2
    return log_sd
