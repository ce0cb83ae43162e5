"""Stability selection (Meinshausen and Buehlmann 2010; for GAMLSS, Thomas et al. 2018).

Each parameter selects among its own terms, since those of different parameters are not
exchangeable and have different steps. The parameters' bounds then add up. Each lag counts as a
term of its own. A parameter's *quota*, the papers' q, is the number of terms that it selects in
each subsample.
"""

import math
import numbers
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.parallel import run_jobs
from bayes_sofr.design.resampling.row_groups import duplicate_row_groups
from bayes_sofr.design.structure import Block, Design, term_index
from bayes_sofr.engines.boosting.boosting_messages import check_start, divergence_error
from bayes_sofr.engines.boosting.entry import Boosting
from bayes_sofr.engines.boosting.problem import BoostingProblem, by_parameter, make_problem
from bayes_sofr.engines.boosting.stopping_grid import MAX_ITERATIONS
from bayes_sofr.engines.boosting.training_folds import TrainingFolds, job_slices
from bayes_sofr.engines.boosting.updates import BoostingState, has_diverged, loss_of
from bayes_sofr.errors import InputError, check_count
from bayes_sofr.terms.recipes.linear import INTERCEPT

_MAX_SUBSAMPLES = 10**5
# The earlier parameters count as fitted once so many rounds of so many iterations have each gained
# less than this in log-likelihood on the other half of the rows.
_MAX_IDLE_ROUNDS = 5
_ITERATIONS_PER_ROUND = 20
_MIN_GAIN = 0.05


class _SelectableTerm(NamedTuple):
    """What is counted as selected: a term, or one lag of a term of lags."""

    block: Block
    lag_key: int  # tells a term's lags apart, and is 0 for other terms

    @property
    def is_intercept(self) -> bool:
        """Whether this is the intercept, which is always allowed and never counted."""
        return self.block.label == INTERCEPT.label


def select(
    design: Design,
    settings: Boosting,
    q: int | Mapping[str, int] | None,
    threshold: float,
    subsamples: int,
) -> pd.DataFrame:
    """Return how often boosting selects each term among its first `q`, on random half-samples.

    The arguments and the table are those of `bs.stability_selection`.
    """
    if not isinstance(threshold, numbers.Real) or not 0.5 < float(threshold) <= 1:
        raise InputError(f"threshold must lie in (0.5, 1], such as 0.75, not {threshold!r}.")
    check_count("subsamples", subsamples, least=2, most=_MAX_SUBSAMPLES)
    max_iterations = check_count("max_iterations", settings.max_iterations, most=MAX_ITERATIONS)
    problem = make_problem(design, settings.step, settings.df, cyclic=True)
    check_start(problem)
    names = problem.family.parameters
    candidates = [_candidates(problem, parameter) for parameter in range(len(names))]
    term_counts = {name: len(terms) for name, terms in zip(names, candidates, strict=True)}
    quotas = _quotas(term_counts, q, float(threshold))
    halves = _half_samples(design, subsamples, settings.seed, settings.groups)
    work = [(problem, halves[job], quotas, max_iterations) for job in job_slices(subsamples)]
    counts = run_jobs(
        _count_selections, work, "Stability selection", settings.n_jobs, settings.progress
    )
    frequency = np.sum(counts, axis=0) / subsamples
    return _frequency_table(names, candidates, quotas, frequency, threshold)


def _frequency_table(
    names: tuple[str, ...],
    candidates: list[list[_SelectableTerm]],
    quotas: list[int],
    frequency: Array,
    threshold: float,
) -> pd.DataFrame:
    """Return the table of selection frequencies and error bounds, by parameter and frequency.

    `names`, `candidates` and `quotas` are by parameter. `frequency` has a value for each candidate.
    The bound on a parameter's false selections is q^2 / ((2 threshold - 1) p), for p candidates.
    """
    margin = 2 * float(threshold) - 1
    blocks = []
    bounds = []
    for quota, terms in zip(quotas, candidates, strict=True):
        for term in terms:
            blocks.append(term.block)
            bounds.append(quota**2 / (margin * len(terms)))
    table = pd.DataFrame(
        {"frequency": frequency, "selected": frequency >= threshold, "bound": bounds},
        term_index(blocks),
    )
    lags = table[[block.is_lags for block in blocks]]
    by_lag = {term: rows["frequency"].tolist() for term, rows in lags.groupby(level=[0, 1])}
    parameters = np.array([names.index(block.parameter) for block in blocks])
    table = table.iloc[np.lexsort((-frequency, parameters))]
    table = table[~table.index.duplicated()]  # lags stand under their most frequent one
    table.attrs = {
        "bound": float(table["bound"].groupby("parameter").first().sum()),
        "threshold": float(threshold),
        "q": dict(zip(names, quotas, strict=True)),
        "lags": by_lag,
    }
    return table


def _terms_of_learners(problem: BoostingProblem, parameter: int) -> list[_SelectableTerm]:
    """Return, for each of a parameter's base-learners, the term that selecting it counts as."""
    return [
        _SelectableTerm(member.block, position if member.block.is_lags else 0)
        for position, member in enumerate(problem.learners[parameter].members)
    ]


def _candidates(problem: BoostingProblem, parameter: int) -> list[_SelectableTerm]:
    """Return the distinct terms that a parameter can select, without its intercept."""
    terms = dict.fromkeys(_terms_of_learners(problem, parameter))
    return [term for term in terms if not term.is_intercept]


def _quotas(
    term_counts: dict[str, int], q: int | Mapping[str, int] | None, threshold: float
) -> list[int]:
    """Return the number of terms that each parameter selects in a subsample.

    Unless `q` gives it, this is the most for which the bounds on false selections add up to 1, and
    at least 1. `term_counts` has each parameter's number of candidates.
    """
    selecting = np.count_nonzero(list(term_counts.values()))
    if not selecting:
        raise InputError("The model has only intercepts, so there is nothing to select.")
    bound_for_each = 1 / selecting
    given = by_parameter("q", q, list(term_counts))
    quotas = []
    for name, count in term_counts.items():
        if not count:
            quotas.append(0)
            continue
        largest = math.sqrt(bound_for_each * (2 * threshold - 1) * count)
        default = max(math.floor(largest + 1e-9), 1)  # a whole root may be rounded just below
        label = f"q for {name}, which has {count} term(s),"
        quotas.append(check_count(label, given.get(name, default), most=count))
    return quotas


def _half_samples(design: Design, count: int, seed: int, groups: Array | None) -> Array:
    """Draw random halves of the rows, or of the groups, as a mask with the shape (count, rows).

    They come in disjoint pairs (Shah and Samworth 2013).
    """
    if groups is None:
        groups = duplicate_row_groups(design)
    codes, distinct = pd.factorize(design.rows if groups is None else groups, use_na_sentinel=False)
    if len(distinct) < 4:
        raise InputError("Stability selection needs at least four rows or groups.")
    rng = np.random.default_rng(seed)
    half_size = len(distinct) // 2
    halves: list[Array] = []
    while len(halves) < count:
        side = rng.permutation(len(distinct))[codes] // half_size  # 2 for an odd one out
        halves += [side == 0, side == 1]
    return np.array(halves[:count])


def _count_selections(
    problem: BoostingProblem, halves: Array, quotas: list[int], max_iterations: int
) -> Array:
    """Return, for each candidate term, the number of these half-samples that select it."""
    weights = problem.likelihood.response.weights
    counts = []
    with np.errstate(all="ignore"):
        folds = TrainingFolds.from_weights(problem, halves * weights)
        for batch, index in folds.batches(path_count=1):
            held_out = ~halves[index.folds] * weights
            counts.append(_select_in_batch(batch, held_out, quotas, max_iterations).sum(axis=0))
    return np.sum(counts, axis=0)


def _select_in_batch(
    folds: TrainingFolds, held_out: Array, quotas: list[int], max_iterations: int
) -> Array:
    """Return whether each fold selects each candidate term, with the shape (folds, candidates).

    A later parameter selects only after those before it have been fitted. Otherwise sigma would
    grow wherever the mean is still poor, and so take the mean's terms for its own.
    """
    problem = folds.problem
    first, *later = [parameter for parameter, quota in enumerate(quotas) if quota]
    fitted = folds.zero_coefficients()
    states = [BoostingState(folds, fitted.copy())]
    selections = [_boost_to_quota(states[0], first, problem.updatable, quotas, max_iterations)]
    for parameter in later:
        fitted = _fit_earlier_parameters(folds, fitted, parameter, held_out, max_iterations)
        state = BoostingState(folds, fitted.copy())
        moving = [other for other in problem.updatable if other >= parameter]
        selections.append(_boost_to_quota(state, parameter, moving, quotas, max_iterations))
        states.append(state)
    if any(has_diverged(folds, state.coefficients).any() for state in states):
        raise divergence_error(problem, "in a subsample")
    return np.hstack(selections)


def _fit_earlier_parameters(
    folds: TrainingFolds, start: Array, before: int, held_out: Array, max_iterations: int
) -> Array:
    """Boost the parameters before `before`, and return the coefficients of least held-out loss.

    Of the other parameters, only the intercepts follow. `held_out` are weights, (folds, rows).
    """
    allowed = {}
    for parameter in folds.problem.updatable:
        terms = _terms_of_learners(folds.problem, parameter)
        mask = np.array([parameter < before or term.is_intercept for term in terms])
        if mask.any():
            allowed[parameter] = mask

    state = BoostingState(folds, start.copy())
    best = start.copy()
    least_loss = loss_of(folds, start, held_out).value
    idle_rounds = 0
    for _ in range(0, max_iterations, _ITERATIONS_PER_ROUND):
        for _ in range(_ITERATIONS_PER_ROUND):
            for parameter, mask in allowed.items():
                state.update(parameter, mask)
        loss = loss_of(folds, state.coefficients, held_out).value
        is_better = loss < least_loss - _MIN_GAIN
        best[is_better] = state.coefficients[is_better]
        least_loss = np.where(is_better, loss, least_loss)
        idle_rounds = 0 if is_better.any() else idle_rounds + 1
        if idle_rounds == _MAX_IDLE_ROUNDS:
            break
    return best


def _boost_to_quota(
    state: BoostingState, selecting: int, moving: list[int], quotas: list[int], max_iterations: int
) -> Array:
    """Boost the `moving` parameters until the `selecting` one has its quota of terms in all folds.

    Returns a mask of those terms, with the shape (folds, its candidates). A parameter that has
    reached its own quota goes on with only the terms that it has.
    """
    folds = np.arange(len(state.coefficients))
    # By parameter. Candidates are numbered from 1. The intercept is 0, and counts as selected.
    term_of_learner = {}
    is_selected = {}
    for parameter in moving:
        candidates = _candidates(state.problem, parameter)
        number_of = {term: number for number, term in enumerate(candidates, start=1)}
        terms = _terms_of_learners(state.problem, parameter)
        term_of_learner[parameter] = np.array([number_of.get(term, 0) for term in terms])
        is_selected[parameter] = np.zeros((len(folds), 1 + len(candidates)), dtype=bool)
        is_selected[parameter][:, 0] = True

    for _ in range(max_iterations):
        has_room = {
            parameter: mask.sum(axis=1) <= quotas[parameter]
            for parameter, mask in is_selected.items()
        }
        if not has_room[selecting].any():
            break
        for parameter in moving:
            term_numbers = term_of_learner[parameter]
            allowed = is_selected[parameter][:, term_numbers] | has_room[parameter][:, None]
            learners = state.update(parameter, allowed[:, None])[:, 0]
            is_selected[parameter][folds, term_numbers[learners]] = True
    return is_selected[selecting][:, 1:]
