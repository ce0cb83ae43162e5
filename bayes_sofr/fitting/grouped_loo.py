"""Leaving out each group whole, which is what `Fit.loo` does when it is given `groups`.

Each row is scored by its own predictive density, as in a cross-validation by groups, and not by
its group's joint density. So the elpd of any number of rows in a group is on one scale.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.attempts import Failure, attempt, merge_notes, refit_seed
from bayes_sofr.base.notes import Note, remark_texts, warning_texts
from bayes_sofr.base.parallel import run_jobs
from bayes_sofr.base.runtime import random_stream
from bayes_sofr.fitting.refitted_loo import settings_of_refits
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.group_levels import known_factors
from bayes_sofr.held_out.group_refits import RefittedGroup, refit_group
from bayes_sofr.held_out.leaving_out import lag_warnings
from bayes_sofr.held_out.loo import Loo
from bayes_sofr.held_out.loo_notes import (
    fixed_smoothing_remark,
    known_groups_remarks,
    unreliable_groups_warning,
)
from bayes_sofr.held_out.routes import HeldOutDistribution
from bayes_sofr.held_out.sd_strata import has_fixed_smoothing
from bayes_sofr.held_out.standard_errors import error_by_groups
from bayes_sofr.prediction.distribution import Distribution


class RefitOptions(NamedTuple):
    """The `seed`, `n_jobs` and `progress` of `Fit.loo`, for its refits."""

    seed: int
    n_jobs: int | None
    progress: bool | None


def grouped_loo(result: Result, groups: Array, refit: RefitOptions | None = None) -> Loo:
    """Return the LOO result with each of the `groups` left out whole. Its warnings are not issued.

    With `refit`, the groups that are unreliable, or that kept the whole fit's smoothing, are
    predicted by fitting the model again without each.
    """
    design, estimate = result.design, result.estimate
    held_out = result.held_out(groups)
    is_unreliable, keeps_smoothing = _doubtful_rows(result, held_out)
    pointwise = held_out.log_density().copy()
    refits: list[RefittedGroup] = []
    notes: list[Note] = []
    if refit:
        codes = np.unique(groups[is_unreliable | keeps_smoothing])
        refits, notes = _refit_groups(result, groups, codes, refit)
    is_refitted = np.zeros(len(design), dtype=bool)
    for group in refits:
        pointwise[group.rows] = group.distribution.log_density()
        is_refitted[group.rows] = True
    is_unreliable = is_unreliable & ~is_refitted
    keeps_smoothing = keeps_smoothing & ~is_refitted

    if is_unreliable.any():
        names = result.training.row_names
        notes.append(unreliable_groups_warning(names, groups, is_unreliable, refit is not None))
    if keeps_smoothing.any():
        notes.append(fixed_smoothing_remark(groups, keeps_smoothing))
    notes += lag_warnings(design, result.table, groups)
    notes += known_groups_remarks(known_factors(design, groups))
    weights = design.response.weights
    return Loo(
        elpd=float(weights @ pointwise),
        se=error_by_groups(groups)(pointwise, weights),
        p=np.nan if estimate.edf is None else float(estimate.edf.sum()),
        pointwise=pd.Series(pointwise, result.index, name="elpd"),
        pareto_k=pd.Series(np.where(is_unreliable, np.inf, 0.0), result.index, name="pareto_k"),
        threshold=0.7,
        refitted=result.index[is_refitted],
        warnings=warning_texts(notes),
        notes=remark_texts(notes),
        _pit=partial(_pit, held_out, refits, result.seed) if design.family.has_cdf else None,
        _records=tuple(notes),
        _group_count=int(groups.max()) + 1,
    )


def _doubtful_rows(result: Result, held_out: Distribution) -> tuple[Array, Array]:
    """Return masks of the unreliable rows, and of those that chose their own smoothing."""
    is_unreliable = keeps_smoothing = np.zeros(len(held_out), dtype=bool)
    if isinstance(held_out, HeldOutDistribution):
        is_unreliable = np.asarray(held_out.is_unreliable)
        keeps_smoothing = np.asarray(held_out.was_refitted) | has_fixed_smoothing(result.estimate)
    priors = (prior for x in result.layout.blocks if x.is_penalised for prior in x.priors)
    return is_unreliable, keeps_smoothing & any(prior.name != "Fixed" for prior in priors)


def _refit_groups(
    result: Result, groups: Array, codes: Array, options: RefitOptions
) -> tuple[list[RefittedGroup], list[Note]]:
    """Fit the model without each group in `codes`. Return the predictions, and any new warnings."""
    design, estimate = result.design, result.estimate
    settings = settings_of_refits(result, options.seed)
    first_rows = np.unique(groups, return_index=True)[1][codes].tolist()
    jobs = []
    for code, row in zip(codes, first_rows, strict=True):
        seeded = replace(settings, seed=refit_seed(options.seed, row))
        jobs.append((refit_group, design, estimate.point, groups == code, estimate.method, seeded))
    outcomes = run_jobs(attempt, jobs, "LOO refits", options.n_jobs, options.progress)

    known = {note.text for note in result.notes}
    refits = []
    failures: list[tuple[Hashable, Note]] = []
    warnings: list[tuple[Hashable, Note]] = []
    for name, outcome in zip(result.training.row_names[first_rows], outcomes, strict=True):
        if isinstance(outcome, Failure):
            failures.append((name, Note("refit-failed", "{reason}", {"reason": outcome.reason})))
        else:
            refits.append(outcome)
            warnings += [(name, note) for note in outcome.warnings if note.text not in known]
    return refits, [
        *merge_notes("the group of row", failures, "could not be refitted"),
        *merge_notes("the group of row", warnings, "gave a warning when refitted"),
    ]


def _pit(held_out: Distribution, refits: list[RefittedGroup], seed: int) -> Array:
    """Return each row's held-out PIT, P(Y < y) + u P(Y = y) with a uniform random u."""
    tails = held_out.tails()
    for group in refits:
        tails[:, group.rows] = group.distribution.tails()
    below, mass, _ = tails
    return np.clip(below + random_stream(seed, "residuals").random(len(below)) * mass, 0, 1)
