"""Leave-one-out by refitting, for the rows where importance sampling fails."""

from dataclasses import replace

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.attempts import Failure, attempt, merge_texts, refit_seed
from bayes_sofr.base.notes import warning_texts
from bayes_sofr.base.parallel import run_jobs
from bayes_sofr.design.structure import Design
from bayes_sofr.diagnostics.replicates import replicates_warning
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.interface import Settings
from bayes_sofr.engines.registry import ENGINES, run, settings_for
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.importance import Importance, bridge, importance_of
from bayes_sofr.held_out.loo import (
    Exact,
    Loo,
    left_out_weights,
    loo_record,
    weighted_tails,
)
from bayes_sofr.held_out.routes import held_out
from bayes_sofr.prediction.parameter_draws import (
    log_likelihood_chunks,
    parameter_chunks,
    with_draws,
)


def refitted_loo(result: Result, seed: int, n_jobs: int | None, progress: bool | None) -> Loo:
    """With exact results for the unreliable rows, and the warnings that only their refits gave.

    The bases and priors stay those of the whole fit, as they do under importance sampling.
    """
    design, estimate, index, smoothed = (
        result.design,
        result.estimate,
        result.index,
        result.smoothed,
    )
    sizes = {"draws": len(estimate.draws) // estimate.chains, "chains": estimate.chains}
    settings = settings_for(result.engine, seed, sizes | estimate.options, progress=False)
    rows, jobs = smoothed.unreliable, []
    for row in rows.tolist():
        own = replace(settings, seed=refit_seed(seed, row))
        whole = _whole_fit(design, estimate, smoothed.importance, row)
        jobs.append((_without_row, design, row, estimate.method, own, whole))
    known = {note.text for note in estimate.notes}
    exact, failures, doubts = {}, [], []
    outcomes = run_jobs(attempt, jobs, "LOO refits", n_jobs, progress)
    for row, outcome in zip(rows.tolist(), outcomes, strict=True):
        if isinstance(outcome, Failure):
            failures.append((index[row], outcome.reason))
        else:
            exact[row], texts = outcome
            doubts += [(index[row], text) for text in texts if text not in known]
    failed = merge_texts("row", failures, "could not be refitted")
    doubtful = merge_texts("row", doubts, "gave a doubtful refit")
    hopeful = replicates_warning(result.replicates)
    return loo_record(design, estimate, index, smoothed, exact, hopeful + failed + doubtful)


def approximately_refitted_loo(result: Result) -> Loo:
    """For many unreliable rows: they take the Gaussian refits that `Fit.scores` uses."""
    design, rows, found = result.design, result.smoothed.unreliable, held_out(result, None)
    below = mass = np.full(len(rows), np.nan)
    if design.family.has_cdf:
        part = design.take(rows)
        draws = {name: x[:, rows] for name, x in found.draws.items()}
        count = len(next(iter(draws.values())))
        below, mass = weighted_tails(part, draws | part.response.known, np.log([1 / count]))
    exact = {
        row: Exact(*map(float, own))
        for row, *own in zip(rows.tolist(), found.log_density[rows], below, mass, strict=True)
    }
    hopeful = replicates_warning(result.replicates)
    loo = loo_record(design, result.estimate, result.index, result.smoothed, exact, hopeful)
    note = "The refits are Gaussian approximations, so the elpd is rough in those rows."
    return replace(loo, notes=(*loo.notes, note))


def _whole_fit(
    design: Design, estimate: Estimate, importance: Importance, row: int
) -> tuple[Array, Array] | None:
    """The row's log-likelihoods and their log weights, if the two posteriors differ by that
    likelihood alone. They do not where each is conditional on its own smoothing parameters."""
    is_conditional = ENGINES[estimate.method].bands == "gaussian" and len(estimate.log_sd) > 0
    if is_conditional or importance.failed_k is not None or design.response.weights[row] < 1:
        return None
    ((_, values),) = log_likelihood_chunks(design.take([row]), estimate)
    return values[importance.kept, 0], importance.log_weights


def _without_row(
    design: Design, row: int, method: str, settings: Settings, whole: tuple[Array, Array] | None
) -> tuple[Exact, list[str]]:
    weights = design.response.weights.copy()
    weights[row] -= left_out_weights(design)[row]
    training = replace(design, response=replace(design.response, weights=weights)).take(weights > 0)
    estimate = run(ENGINES[method], training, settings)
    importance = importance_of(training, estimate)
    alone = design.take([row])
    ((_, values),) = log_likelihood_chunks(alone, estimate)
    values = values[importance.kept, 0]
    log_density = special.logsumexp(importance.log_weights + values)
    if whole is not None and importance.failed_k is None:
        log_density = bridge(values, importance.log_weights, *whole)
    below = mass = np.full(1, np.nan)
    if design.family.has_cdf:
        ((_, _, parameters),) = parameter_chunks(alone, with_draws(estimate, importance.kept))
        below, mass = weighted_tails(alone, parameters, importance.log_weights)
    return Exact(float(log_density), float(below[0]), float(mass[0])), warning_texts(estimate.notes)
