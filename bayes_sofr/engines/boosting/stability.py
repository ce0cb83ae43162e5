"""Stability selection (Meinshausen and Buehlmann 2010; for GAMLSS, Thomas et al. 2018).

Each parameter selects among its own terms, since those of different parameters are not
exchangeable and have different steps. The parameters' bounds then add up.
"""

import math
import numbers
from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.parallel import run_jobs
from bayes_sofr.design.groups import twin_groups
from bayes_sofr.design.structure import Block, Design, term_index
from bayes_sofr.engines.boosting.entry import Boosting
from bayes_sofr.engines.boosting.path import check_start, divergence
from bayes_sofr.engines.boosting.problem import Folds, Problem, by_parameter, jobs_of, make_problem
from bayes_sofr.engines.boosting.search import MOST_ITERATIONS
from bayes_sofr.engines.boosting.updates import Walk, has_diverged
from bayes_sofr.errors import InputError, check_count
from bayes_sofr.terms.recipes.linear import INTERCEPT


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
    weights = _halves(design, subsamples, settings.seed, settings.groups) * design.response.weights
    work = [(problem, weights[job], quotas, max_iterations) for job in jobs_of(subsamples)]
    counts = run_jobs(_count, work, "Stability selection", settings.n_jobs, settings.progress)
    blocks = [block for own in candidates for block in own]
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
    parameters = [design.family.parameters.index(block.parameter) for block in blocks]
    table = table.iloc[np.lexsort((-frequency, parameters))]
    table.attrs = {
        "bound": float(table["bound"].groupby("parameter").first().sum()),
        "threshold": float(threshold),
        "q": dict(zip(design.family.parameters, quotas, strict=True)),
    }
    return table


def _candidates(problem: Problem, parameter: int) -> list[Block]:
    blocks = dict.fromkeys(member.block for member in problem.learners[parameter].members)
    return [block for block in blocks if block.label != INTERCEPT.label]


def _quotas(problem: Problem, candidates: list[list[Block]], q: Any, margin: float) -> list[int]:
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


def _count(problem: Problem, weights: Array, quotas: list[int], max_iterations: int) -> Array:
    """In how many of these subsamples each term is among the first of its parameter."""
    counts = []
    with np.errstate(all="ignore"):
        for folds, _ in Folds.of(problem, weights).batches(1):
            walk = Walk(folds, folds.zeros())
            found = _first_terms(walk, quotas, max_iterations)
            if has_diverged(folds, walk.coefficients).any():
                raise divergence(problem, "in a subsample")
            counts.append(np.hstack(found).sum(axis=0))
    return np.sum(counts, axis=0)


def _first_terms(walk: Walk, quotas: list[int], max_iterations: int) -> list[Array]:
    """By parameter, fold and term. A parameter that has its quota goes on with those terms, so
    that the others do not take what it has yet to fit for effects of their own."""
    problem, folds = walk.problem, np.arange(len(walk.coefficients))
    # For each learner its term, counted from 1; the intercept is term 0, and always allowed.
    terms, found = [], []
    for q, learners in enumerate(problem.learners):
        number = {block: j for j, block in enumerate(_candidates(problem, q), start=1)}
        terms.append(np.array([number.get(member.block, 0) for member in learners.members]))
        found.append(np.tile(np.arange(len(number) + 1) == 0, (len(folds), 1)))
    for _ in range(max_iterations):
        has_room = [own.sum(axis=1) <= quota for own, quota in zip(found, quotas, strict=True)]
        if not np.any(has_room):
            break
        for q in problem.updatable:
            allowed = found[q][:, terms[q]] | has_room[q][:, None]
            found[q][folds, terms[q][walk.update(q, allowed[:, None])[:, 0]]] = True
    return [own[:, 1:] for own in found]
