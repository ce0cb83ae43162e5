"""Ranking predictors of the same rows by how well they predict those rows when held out."""

from collections.abc import Callable, Hashable
from typing import TypeAlias

import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, attributed_to_models
from bayes_sofr.ensembles.known_groups import factors_known_to
from bayes_sofr.ensembles.stack import Stack, in_order
from bayes_sofr.ensembles.stacking import OPTIMISM_REMARK, prepare_contest
from bayes_sofr.ensembles.weights import comparison_table
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.leaving_out import LAG_WARNING, lag_warnings
from bayes_sofr.held_out.loo import Loo, notes_of
from bayes_sofr.held_out.loo_notes import known_groups_remarks
from bayes_sofr.held_out.standard_errors import error_by_groups
from bayes_sofr.prediction.predictor import Predictor

# From a single fit's name, and any groups in the order of its rows, to its LOO.
LooOfFit: TypeAlias = Callable[[Hashable, Array | None], Loo]


def rank_predictors(
    predictors: dict[Hashable, Predictor], loo_of: LooOfFit, groups: Array | None = None
) -> tuple[pd.DataFrame, list[Note]]:
    """Return the table of `bs.compare`, and its warnings and remarks.

    Single fits are ranked by their LOO, of rows or of `groups`, which follow the first one's rows.
    With any other predictor among them, all are held out by the one scheme that stacking would use.
    """
    contest = prepare_contest(predictors, groups)
    are_all_fits = all(isinstance(predictor, Result) for predictor in predictors.values())
    has_groups = contest.groups is not None
    is_plain_loo = not has_groups and (are_all_fits or contest.scheme.groups is None)
    log_densities = {}
    notes_by_model: dict[Hashable, list[Note]] = {}
    for name, predictor in predictors.items():
        order = contest.row_orders[name]
        codes = None if is_plain_loo else in_order(contest.scheme.groups, order.argsort())
        if isinstance(predictor, Result) and (is_plain_loo or has_groups):
            loo = loo_of(name, codes)
            log_densities[name] = loo.pointwise.to_numpy()[order]
            notes_by_model[name] = list(notes_of(loo))
            continue
        log_densities[name] = contest.held_out(name).log_density()
        notes_by_model[name] = [
            *contest.replicate_warnings(),
            *_lag_warnings(predictor, codes),
            *known_groups_remarks(factors_known_to(predictor, codes)),
            *([OPTIMISM_REMARK] if isinstance(predictor, Stack) else []),
        ]

    notes = attributed_to_models(notes_by_model)
    if not is_plain_loo:
        facts = {"scheme": contest.scheme.description}
        notes.append(Note("comparison-scheme", "All are judged by {scheme}.", facts, category=None))
    row_weights = next(iter(predictors.values())).training.response.weights
    error = error_by_groups(contest.scheme.groups if has_groups else None)
    table = comparison_table(log_densities, row_weights, error)
    table.attrs["scheme"] = "groups" if has_groups else "rows"
    return table, notes


def _lag_warnings(predictor: Predictor, groups: Array | None) -> list[Note]:
    """Return the warning, if any, that holding out these groups or single rows leaks the future."""
    if not predictor.training.lags:
        return []
    if not isinstance(predictor, Stack):
        return [LAG_WARNING]
    warnings = []
    for name, member in predictor.members.items():
        codes = in_order(groups, predictor.row_orders[name].argsort())
        if isinstance(member, Result):
            warnings += lag_warnings(member.design, member.table, codes)
        else:
            warnings += _lag_warnings(member, codes)
    return warnings[:1]
