"""Leave-one-out cross-validation with refits for the rows where importance sampling fails."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.attempts import Failure, attempt, merge_notes, refit_seed
from bayes_sofr.base.notes import Note, warnings_among
from bayes_sofr.base.parallel import run_jobs
from bayes_sofr.design.structure import Design
from bayes_sofr.diagnostics.replicates import replicates_warning
from bayes_sofr.engines.interface import Settings
from bayes_sofr.engines.registry import ENGINES, run, settings_for
from bayes_sofr.errors import FitError
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.importance import bridge_log_density, importance_of
from bayes_sofr.held_out.loo import (
    MAX_LOO_ROWS,
    Loo,
    RefittedRow,
    loo_record,
    weighted_tails,
)
from bayes_sofr.held_out.reweighting import left_out_weights
from bayes_sofr.prediction.parameter_draws import log_likelihood_chunks, parameter_draws, with_draws

# Unless the user asks for them. Each costs as much as the fit itself.
_MAX_UNASKED_REFITS = 5


class _WeightedDraws(NamedTuple):
    """One row's log-likelihood under each draw of a posterior, and the draws' log weights."""

    log_likelihood: Array
    log_weights: Array


def refitted_loo(result: Result, seed: int, n_jobs: int | None, progress: bool | None) -> Loo:
    """Return LOO with the model fitted again, by its own engine, without each unreliable row.

    The bases and priors stay those of the whole fit, as they do under importance sampling. The
    result has the warnings that only the refits gave.
    """
    design, estimate = result.design, result.estimate
    settings = settings_of_refits(result, seed)
    rows = result.psis.unreliable.tolist()
    jobs = []
    for row in rows:
        seeded = replace(settings, seed=refit_seed(seed, row))
        within = _draws_within_fit(result, row)
        jobs.append((_refit_without_row, design, row, estimate.method, seeded, within))
    outcomes = run_jobs(attempt, jobs, "LOO refits", n_jobs, progress)

    known = {note.text for note in estimate.notes}
    exact, failures, new_warnings = {}, [], []
    for row, name, outcome in zip(rows, result.training.row_names[rows], outcomes, strict=True):
        if isinstance(outcome, Failure):
            failures.append((name, Note("refit-failed", "{reason}", {"reason": outcome.reason})))
        else:
            exact[row], warnings = outcome
            new_warnings += [(name, note) for note in warnings if note.text not in known]
    notes = [
        *replicates_warning(result.replicates),
        *merge_notes("row", failures, "could not be refitted"),
        *merge_notes("row", new_warnings, "gave a warning when refitted"),
    ]
    return loo_record(design, estimate, result.table, result.psis, exact, notes)


def settings_of_refits(result: Result, seed: int) -> Settings:
    """Return the settings that fit the model again as it was fitted, with this seed."""
    estimate = result.estimate
    sizes = {"draws": len(estimate.draws) // estimate.chains, "chains": estimate.chains}
    return settings_for(result.engine, seed, sizes | estimate.options, progress=False)


def needs_few_refits(result: Result) -> bool:
    """Return whether so few rows have an unreliable LOO that refitting them all is cheap."""
    return _has_affordable_loo(result) and len(result.psis.unreliable) <= _MAX_UNASKED_REFITS


def loo_with_affordable_refits(result: Result, progress: bool | None) -> Loo | None:
    """Return LOO with the rows of high Pareto k refitted, or None if that would take too long.

    A few such rows get exact refits. Otherwise, up to a quarter of all rows get approximate ones.
    """
    if needs_few_refits(result):
        return refitted_loo(result, result.seed, None, progress)
    if _has_affordable_loo(result) and len(result.psis.unreliable) <= len(result.design) / 4:
        with suppress(FitError):  # the warning about those rows then stands
            return _approximately_refitted_loo(result)
    return None


def _has_affordable_loo(result: Result) -> bool:
    """Return whether the fit has a LOO, and few enough rows for a report to compute it."""
    return "LOO" in result.engine.gives and len(result.design) <= MAX_LOO_ROWS


def _approximately_refitted_loo(result: Result) -> Loo:
    """Return LOO in which the unreliable rows take the quick refits of `Result.held_out`."""
    rows = result.psis.unreliable
    held_out = result.held_out(None).take(rows)
    below, mass, _ = held_out.tails() if result.family.has_cdf else np.full((3, len(rows)), np.nan)
    by_row = zip(rows.tolist(), held_out.log_density(), below, mass, strict=True)
    exact = {row: RefittedRow(*map(float, values)) for row, *values in by_row}
    remark = Note(
        "approximate-refits",
        "The refits are Gaussian approximations, so the elpd is rough in those rows.",
        category=None,
    )
    notes = [*replicates_warning(result.replicates), remark]
    return loo_record(result.design, result.estimate, result.table, result.psis, exact, notes)


def _draws_within_fit(result: Result, row: int) -> _WeightedDraws | None:
    """Return a row's log-likelihood under the whole fit, if bridge sampling can use it.

    That needs the posteriors with and without the row to differ by its likelihood alone. They do
    not where each is conditional on its own smoothing parameters.
    """
    design, importance = result.design, result.psis.importance
    is_conditional = result.engine.bands == "gaussian" and len(result.estimate.log_sd) > 0
    if is_conditional or importance.failed_k is not None or design.response.weights[row] < 1:
        return None
    ((_, by_draw),) = log_likelihood_chunks(design.take([row]), result.estimate)
    return _WeightedDraws(by_draw[importance.kept, 0], importance.log_weights)


def _refit_without_row(
    design: Design, row: int, method: str, settings: Settings, within: _WeightedDraws | None
) -> tuple[RefittedRow, list[Note]]:
    """Fit the model without one copy of a row. Return that row's prediction, and any warnings."""
    weights = design.response.weights.copy()
    weights[row] -= left_out_weights(design)[row]
    training = replace(design, response=replace(design.response, weights=weights)).take(weights > 0)
    estimate = run(ENGINES[method], training, settings)
    importance = importance_of(training, estimate)

    left_out = design.take([row])
    ((_, by_draw),) = log_likelihood_chunks(left_out, estimate)
    without = _WeightedDraws(by_draw[importance.kept, 0], importance.log_weights)
    if within is not None and importance.failed_k is None:
        log_density = bridge_log_density(*without, *within)
    else:
        log_density = special.logsumexp(without.log_weights + without.log_likelihood)
    below = mass = np.full(1, np.nan)
    if design.family.has_cdf:
        draws = parameter_draws(left_out, with_draws(estimate, importance.kept))
        below, mass = weighted_tails(left_out, draws, importance.log_weights)
    prediction = RefittedRow(float(log_density), float(below[0]), float(mass[0]))
    return prediction, warnings_among(estimate.notes)
