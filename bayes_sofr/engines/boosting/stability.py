"""Stability selection (Meinshausen and Buehlmann 2010; for GAMLSS, Thomas et al. 2018).

Each parameter selects among its own terms, since those of different parameters are not
exchangeable and have different steps. The parameters' bounds then add up. Each lag counts as a
term of its own.
"""

import math
import numbers
from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.parallel import run_jobs
from bayes_sofr.design.resampling.row_groups import twin_groups
from bayes_sofr.design.structure import Block, Design, term_index
from bayes_sofr.engines.boosting.early_stopping import MOST_ITERATIONS
from bayes_sofr.engines.boosting.entry import Boosting
from bayes_sofr.engines.boosting.path import check_start, divergence
from bayes_sofr.engines.boosting.problem import Folds, Problem, by_parameter, jobs_of, make_problem
from bayes_sofr.engines.boosting.updates import Walk, has_diverged, loss_of
from bayes_sofr.errors import InputError, check_count
from bayes_sofr.terms.recipes.linear import INTERCEPT

# A term, and a number that tells its lags apart.
Unit = tuple[Block, int]
# A parameter is settled when so many rounds of so many iterations gain nothing on the other half.
_PATIENCE, _ROUND, _LEAST_GAIN = 5, 20, 0.05


def select(
    design: Design, settings: Boosting, q: Any, threshold: Any, subsamples: int
) -> pd.DataFrame:
    """The arguments and the table are those of `bs.stability_selection`."""
    if not isinstance(threshold, numbers.Real) or not 0.5 < float(threshold) <= 1:
        raise InputError(f"threshold must lie in (0.5, 1], such as 0.75, not {threshold!r}.")
    check_count("subsamples", subsamples, least=2, most=10**5)
    max_iterations = check_count("max_iterations", settings.max_iterations, most=MOST_ITERATIONS)
    problem = make_problem(design, settings.step, settings.df, cyclic=True)
    check_start(problem)
    margin = 2 * float(threshold) - 1
    candidates = [_candidates(problem, j) for j in range(len(problem.learners))]
    quotas = _quotas(problem, candidates, q, margin)
    halves = _halves(design, subsamples, settings.seed, settings.groups)
    work = [(problem, halves[job], quotas, max_iterations) for job in jobs_of(subsamples)]
    counts = run_jobs(_count, work, "Stability selection", settings.n_jobs, settings.progress)
    blocks = [block for own in candidates for block, _ in own]
    bounds = [
        quota**2 / (margin * len(own))
        for quota, own in zip(quotas, candidates, strict=True)
        for _ in own
    ]
    frequency = np.sum(counts, axis=0) / subsamples
    table = pd.DataFrame(
        {"frequency": frequency, "selected": frequency >= threshold, "bound": bounds},
        term_index(blocks),
    )
    by_lag = {
        key: part["frequency"].tolist()
        for key, part in table[[block.is_lags for block in blocks]].groupby(level=[0, 1])
    }
    parameters = [design.family.parameters.index(block.parameter) for block in blocks]
    table = table.iloc[np.lexsort((-frequency, parameters))]
    table = table[~table.index.duplicated()]  # lags stand under their most frequent one
    table.attrs = {
        "bound": float(table["bound"].groupby("parameter").first().sum()),
        "threshold": float(threshold),
        "q": dict(zip(design.family.parameters, quotas, strict=True)),
        "lags": by_lag,
    }
    return table


def _units(problem: Problem, parameter: int) -> list[Unit]:
    """What each learner counts as."""
    members = problem.learners[parameter].members
    return [(member.block, j * member.block.is_lags) for j, member in enumerate(members)]


def _candidates(problem: Problem, parameter: int) -> list[Unit]:
    units = dict.fromkeys(_units(problem, parameter))
    return [unit for unit in units if unit[0].label != INTERCEPT.label]


def _quotas(problem: Problem, candidates: list[list[Unit]], q: Any, margin: float) -> list[int]:
    """By default the most terms for which the bounds add up to 1, and at least one."""
    sizes = [len(own) for own in candidates]
    if not any(sizes):
        raise InputError("The model has only intercepts, so there is nothing to select.")
    share, names = 1 / np.count_nonzero(sizes), problem.family.parameters
    given = by_parameter("q", q, names)
    return [
        size
        and check_count(
            f"q for {name}, which has {size} term(s),",
            given.get(name, max(math.floor(math.sqrt(share * margin * size) + 1e-9), 1)),
            most=size,
        )
        for name, size in zip(names, sizes, strict=True)
    ]


def _halves(design: Design, count: int, seed: int, groups: Array | None) -> Array:
    """Which rows each subsample has. They come in disjoint pairs (Shah and Samworth 2013)."""
    units = twin_groups(design) if groups is None else groups
    codes, distinct = pd.factorize(design.rows if units is None else units, use_na_sentinel=False)
    if len(distinct) < 4:
        raise InputError("Stability selection needs at least four rows or groups.")
    rng, half = np.random.default_rng(seed), len(distinct) // 2
    ranks = [rng.permutation(len(distinct))[codes] for _ in range(0, count, 2)]
    return np.array([rank // half == side for rank in ranks for side in (0, 1)][:count])


def _count(problem: Problem, halves: Array, quotas: list[int], max_iterations: int) -> Array:
    """In how many of these subsamples each term is among the first of its parameter.

    A later parameter selects only after those before it have been fitted. Otherwise sigma would
    grow wherever the mean is still poor, and so take the mean's terms for its own.
    """
    counts, weights = [], problem.likelihood.response.weights
    first, *later = [q for q, quota in enumerate(quotas) if quota]
    with np.errstate(all="ignore"):
        for folds, (own, _) in Folds.of(problem, halves * weights).batches(1):
            walks, settled = [Walk(folds, folds.zeros())], folds.zeros()
            found = [_first_terms(walks[0], problem.updatable, quotas, max_iterations)[first]]
            for q in later:
                settled = _settle(folds, settled, q, ~halves[own] * weights, max_iterations)
                walks.append(Walk(folds, settled.copy()))
                moving = [other for other in problem.updatable if other >= q]
                found.append(_first_terms(walks[-1], moving, quotas, max_iterations)[q])
            if any(has_diverged(folds, walk.coefficients).any() for walk in walks):
                raise divergence(problem, "in a subsample")
            counts.append(np.hstack(found).sum(axis=0))
    return np.sum(counts, axis=0)


def _settle(folds: Folds, start: Array, last: int, held_out: Array, max_iterations: int) -> Array:
    """The coefficients with the least held-out loss, as the parameters before `last` are boosted.
    Only the intercepts of the others follow."""
    problem, walk, best = folds.problem, Walk(folds, start.copy()), start.copy()
    least, idle = loss_of(folds, start, held_out).value, 0
    allowed = {
        q: np.array([q < last or block.label == INTERCEPT.label for block, _ in _units(problem, q)])
        for q in problem.updatable
    }
    for _ in range(0, max_iterations, _ROUND):
        for q in [q for q, own in allowed.items() if own.any()] * _ROUND:
            walk.update(q, allowed[q])
        loss = loss_of(folds, walk.coefficients, held_out).value
        is_better = loss < least - _LEAST_GAIN
        best[is_better], least = walk.coefficients[is_better], np.where(is_better, loss, least)
        if (idle := 0 if is_better.any() else idle + 1) == _PATIENCE:
            break
    return best


def _first_terms(
    walk: Walk, moving: list[int], quotas: list[int], max_iterations: int
) -> dict[int, Array]:
    """For the `moving` parameters, by fold and term, until the first of them with terms has its
    quota. A parameter that has its own goes on with those terms."""
    problem, folds = walk.problem, np.arange(len(walk.coefficients))
    # For each learner its term, counted from 1; the intercept is term 0, and always allowed.
    terms, found = {}, {}
    for q in moving:
        number = {unit: j for j, unit in enumerate(_candidates(problem, q), start=1)}
        terms[q] = np.array([number.get(unit, 0) for unit in _units(problem, q)])
        found[q] = np.tile(np.arange(len(number) + 1) == 0, (len(folds), 1))
    leader = next(q for q in moving if quotas[q])
    for _ in range(max_iterations):
        has_room = {q: own.sum(axis=1) <= quotas[q] for q, own in found.items()}
        if not has_room[leader].any():
            break
        for q in moving:
            allowed = found[q][:, terms[q]] | has_room[q][:, None]
            found[q][folds, terms[q][walk.update(q, allowed[:, None])[:, 0]]] = True
    return {q: own[:, 1:] for q, own in found.items()}
