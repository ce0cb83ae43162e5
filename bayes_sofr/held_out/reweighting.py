"""The draws and weights that predict each row as if it had been left out, for every engine."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Cavities, Estimate
from bayes_sofr.engines.gaussian.exact import exact_loo_parameters
from bayes_sofr.engines.indicators.indicator_engine import held_out_parameters
from bayes_sofr.engines.priors.class_contrasts import in_contrasts
from bayes_sofr.engines.registry import fits_likelihood
from bayes_sofr.held_out.importance import (
    ImportanceWeights,
    has_enough_effective_draws,
)
from bayes_sofr.held_out.predictor_integrals import GaussianPredictors, draw_parameters
from bayes_sofr.prediction.parameter_draws import (
    log_likelihood,
    parameter_chunks,
    with_draws,
)

_CELLS_AT_ONCE = 2**20


class ReweightedRows(NamedTuple):
    """A few rows, with the importance weights that leave out each of them in turn.

    Attributes
    ----------
    rows, design
        Their positions, and their design.
    parameters : dict
        The family's arguments, by kept draw and row.
    log_likelihood, log_weights : array, shape (rows, kept draws)
    pareto_k : array, shape (rows,)
    """

    rows: slice
    design: Design
    parameters: dict[str, Array]
    log_likelihood: Array
    log_weights: Array
    pareto_k: Array


def left_out_weights(design: Design) -> Array:
    """Return how much of each row's frequency weight LOO removes: one copy, or all of less."""
    return np.minimum(design.response.weights, 1)


def reweighted_chunks(
    design: Design, estimate: Estimate, importance: ImportanceWeights, is_quick: bool = False
) -> Iterator[ReweightedRows]:
    """Return the rows a few at a time, with the importance weights that leave out each of them.

    Where the coefficients can be integrated out exactly, only the prior sds and sigma are
    reweighted. There `is_quick` skips the Pareto smoothing, and k is then infinite if too few
    effective draws are left, and otherwise zero.
    """
    if not fits_likelihood(estimate):  # one set of parameters for each row, which needs no weights
        parameters = held_out_parameters(design, estimate, None)
        values = log_likelihood(design, parameters).T
        zeros = np.zeros(values.shape)
        return iter([ReweightedRows(slice(None), design, parameters, values, zeros, zeros[:, 0])])
    if estimate.cavities is not None:
        return _chunks_from_cavities(design, estimate.cavities, len(importance.kept))
    if given_other_rows := exact_loo_parameters(design, estimate):
        all_rows = (slice(0, len(design)), design, given_other_rows)
        has_tied_draws = bool(design.layout.local_functions)
        return reweight_parameter_chunks(design, [all_rows], importance, is_quick, has_tied_draws)
    chunks = parameter_chunks(design, with_draws(estimate, importance.kept))
    return reweight_parameter_chunks(design, chunks, importance)


def _chunks_from_cavities(
    design: Design, cavities: Cavities, count: int
) -> Iterator[ReweightedRows]:
    """Yield a few rows at a time, with `count` equally weighted draws from their cavities."""
    predictors = GaussianPredictors(cavities.means, cavities.covariances, cavities.weights)
    contrasts = in_contrasts(design)
    step = max(_CELLS_AT_ONCE // (count * len(design.matrices)), 1)
    for start in range(0, len(design), step):
        rows = slice(start, start + step)
        part = contrasts.take(rows)
        parameters = draw_parameters(part, predictors.take(rows), count)
        values = log_likelihood(part, parameters).T
        log_weights = np.full(values.shape, -np.log(count))
        yield ReweightedRows(rows, part, parameters, values, log_weights, np.zeros(len(part)))


def reweight_parameter_chunks(
    design: Design,
    chunks: Iterable[tuple[slice, Design, dict[str, Array]]],
    importance: ImportanceWeights,
    is_quick: bool = False,
    has_tied_draws: bool = False,
) -> Iterator[ReweightedRows]:
    """Yield each chunk of rows with its leave-one-out weights, unsmoothed if `is_quick`.

    A chunk has the rows' positions in `design`, their design, and draws of their parameters.
    With `has_tied_draws` the weights' tail has few distinct values, which often gives a high k to
    weights that are nearly equal. A high k then counts only if few effective draws are left.
    """
    removed_weights = left_out_weights(design)[:, None]
    for rows, part, parameters in chunks:
        values = np.ascontiguousarray(log_likelihood(part, parameters).T)
        if is_quick:
            log_weights = special.log_softmax(-values, axis=1)
            pareto_k = np.where(has_enough_effective_draws(log_weights), 0.0, np.inf)
        else:
            log_weights, pareto_k = importance.leave_one_out_weights(removed_weights[rows] * values)
            if has_tied_draws:
                is_stable = has_enough_effective_draws(log_weights)
                pareto_k[is_stable] = np.minimum(pareto_k[is_stable], importance.threshold)
        yield ReweightedRows(rows, part, parameters, values, log_weights, pareto_k)
