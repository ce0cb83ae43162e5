"""Ranking predictors of the same rows by how well they predict those rows when held out."""

from collections.abc import Callable, Hashable

import pandas as pd

from bayes_sofr.base.notes import Note, attributed_to_models
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.ensembles.stacking import OPTIMISM_REMARK, prepare_contest
from bayes_sofr.ensembles.weights import comparison_table
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.leaving_out import LAG_WARNING
from bayes_sofr.held_out.loo import Loo, notes_of
from bayes_sofr.prediction.predictor import Predictor


def rank_predictors(
    predictors: dict[Hashable, Predictor], loo_of: Callable[[Hashable], Loo]
) -> tuple[pd.DataFrame, list[Note]]:
    """Return the table of `bs.compare`, and its warnings and remarks.

    Single fits alone are ranked by their LOO, which `loo_of` gives by name. With any other
    predictor among them, all are held out by the one scheme that stacking would use.
    """
    contest = prepare_contest(predictors, None)
    are_all_fits = all(isinstance(predictor, Result) for predictor in predictors.values())
    is_plain_loo = are_all_fits or contest.scheme.groups is None
    log_densities = {}
    notes_by_model: dict[Hashable, list[Note]] = {}
    for name, predictor in predictors.items():
        if is_plain_loo and isinstance(predictor, Result):
            loo = loo_of(name)
            log_densities[name] = loo.pointwise.to_numpy()[contest.row_orders[name]]
            notes_by_model[name] = list(notes_of(loo))
            continue
        log_densities[name] = contest.held_out(name).log_density()
        notes_by_model[name] = contest.replicate_warnings()
        if predictor.training.lags:
            notes_by_model[name].append(LAG_WARNING)
        if isinstance(predictor, Stack):
            notes_by_model[name].append(OPTIMISM_REMARK)

    notes = attributed_to_models(notes_by_model)
    if not is_plain_loo:
        facts = {"scheme": contest.scheme.description}
        notes.append(Note("comparison-scheme", "All are judged by {scheme}.", facts, category=None))
    row_weights = next(iter(predictors.values())).training.response.weights
    return comparison_table(log_densities, row_weights), notes
