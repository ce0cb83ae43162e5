"""From predictors and their held-out predictions to an ensemble."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message, argument, compose
from bayes_sofr.base.notes import Note, attributed_to_models, warnings_among
from bayes_sofr.base.runtime import one_blas_thread
from bayes_sofr.diagnostics.replicates import replicates_warning
from bayes_sofr.ensembles.alignment import align
from bayes_sofr.ensembles.stack import Stack, first_with_curves, held_out_in_order, in_order
from bayes_sofr.ensembles.weights import comparison_table
from bayes_sofr.errors import FitError, InputError, message_of
from bayes_sofr.held_out.leaving_out import LAG_WARNING, Scheme, choose_scheme
from bayes_sofr.held_out.standard_errors import StandardError, error_by_groups
from bayes_sofr.prediction.distribution import Distribution
from bayes_sofr.prediction.predictor import Predictor
from bayes_sofr.prediction.scores import SCORED_LEVEL, score_table, scored_columns, scores_of
from bayes_sofr.prediction.stacked import StackedDistribution

# A member with less weight costs time in every prediction, and changes none.
_MIN_WEIGHT = 1e-3

_OR_NAME_GROUPS = Message(", or read the table of bs.stack(fits, groups=...).", ".")

OPTIMISM_REMARK = Note(
    "optimistic-ensemble-scores",
    "The held-out scores do not allow for the choosing: the weights, and each member's basis and "
    "smoothing, were chosen on these same rows. They are optimistic, the more so the fewer the "
    "rows.",
    remedy=Message(
        "For an honest figure, keep test rows apart and call .scores(test), or use "
        "bs.cross_validate(ensemble).",
        "For an honest figure, keep test rows apart and run bayes-sofr validate FIT TEST, or "
        "bayes-sofr validate FIT --folds 10.",
    ),
    category=None,
)


@dataclass(frozen=True, eq=False)
class Contest:
    """Several predictors of the same rows, and one way to hold those rows out.

    Attributes
    ----------
    predictors : dict
        By name. Everything else here is in the order of the first one's rows.
    row_orders : dict
        For each predictor, the positions of its training rows in that order.
    groups : array of int or None
        The groups that the user gave, now or when one of the predictors was stacked.
    scheme : Scheme
        Those groups joined with duplicated rows.
    """

    predictors: dict[Hashable, Predictor]
    row_orders: dict[Hashable, Array]
    groups: Array | None
    scheme: Scheme

    def held_out(self, name: Hashable) -> Distribution:
        """Return one predictor's held-out distribution under the scheme."""
        predictor, order = self.predictors[name], self.row_orders[name]
        try:
            with one_blas_thread():
                return held_out_in_order(predictor, self.scheme.groups, order)
        except FitError as error:
            raise FitError(f"{name!r}: " + message_of(error)) from None

    def replicate_warnings(self) -> list[Note]:
        """Return the warning that rows look like replicates, unless groups keep them together."""
        if self.groups is not None:
            return []
        return replicates_warning(self.predictors[first_with_curves(self.predictors)].replicates)


def prepare_contest(predictors: dict[Hashable, Predictor], groups: Array | None) -> Contest:
    """Match the predictors' rows, and choose one scheme that holds them out for all alike.

    Without `groups`, an ensemble among them that was stacked by groups brings its own.
    """
    row_orders = align(predictors)
    for predictor in predictors.values():
        predictor.require_held_out()
    if groups is None:
        groups = _groups_of_ensembles(predictors, row_orders)
    name = first_with_curves(predictors)
    duplicates = in_order(predictors[name].duplicates, row_orders[name])
    return Contest(predictors, row_orders, groups, choose_scheme(groups, duplicates))


def _groups_of_ensembles(
    predictors: dict[Hashable, Predictor], row_orders: dict[Hashable, Array]
) -> Array | None:
    """Return the groups by which the ensembles among the predictors were stacked, if any were."""
    groupings = []
    for name, predictor in predictors.items():
        if not isinstance(predictor, Stack):
            continue
        if predictor.lacks_its_groups:
            raise InputError(
                f"{name!r} was stacked by groups, which its file from an earlier release does not "
                "hold. Search again with the same groups" + _OR_NAME_GROUPS
            )
        if predictor.groups is not None:
            groupings.append(predictor.groups[row_orders[name]])
    partitions = {tuple(pd.factorize(codes)[0]) for codes in groupings}
    if len(partitions) > 1:
        raise InputError(
            "The ensembles were stacked by different groups, so their held-out scores do not "
            "compare. Give both the same groups" + _OR_NAME_GROUPS
        )
    return groupings[0] if groupings else None


def stack_predictors(predictors: dict[Hashable, Predictor], groups: Array | None) -> Stack:
    """Return the ensemble of these predictors. `groups` follows the first one's rows."""
    contest = prepare_contest(predictors, groups)
    classes = next(iter(predictors.values())).training.family.levels
    for name, predictor in predictors.items():
        if predictor.training.family.levels != classes:
            raise InputError(
                f"{name!r} and the first fit do not have the same classes in the same order, so "
                "their predictions cannot be mixed. Fit both to one column, as classes."
            )
    held_out = {name: contest.held_out(name) for name in predictors}
    notes = contest.replicate_warnings()
    return build_stack(predictors, held_out, contest.scheme, contest.groups, notes)


def build_stack(
    members: dict[Hashable, Predictor],
    held_out: dict[Hashable, Distribution],
    scheme: Scheme,
    groups: Array | None = None,
    notes: Sequence[Note] = (),
    excluded: Collection[Hashable] = (),
) -> Stack:
    """Weight the members by their held-out predictions, and return the ensemble.

    `held_out` and the user's `groups` follow the first member's rows. The `excluded` members get
    no weight, and come last so that none of them is taken for the best.
    """
    error = error_by_groups(None if groups is None else scheme.groups)
    table = _member_table(members, held_out, excluded, error)
    weights = table["weight"][table["weight"] > 0]
    best_name = table.index[0]
    first_name = next(iter(members))
    order = align({best_name: members[best_name], first_name: members[first_name]})[first_name]
    mixture = StackedDistribution(
        tuple(held_out[name] for name in weights.index), weights.to_numpy()
    ).take(order)
    columns = scored_columns(mixture)
    scores = score_table(mixture.family, mixture.response, columns)

    notes = [*notes, *_narrow_interval_warnings(scores, mixture.response.weights.sum())]
    warnings = {name: warnings_among(members[name].notes) for name in weights.index}
    notes += [note.as_remark() for note in attributed_to_models(warnings)]
    if any(member.training.lags for member in members.values()):
        notes.append(LAG_WARNING)
    return Stack(
        members={name: members[name] for name in table.index},
        table=table,
        held_out_rows=pd.DataFrame(
            columns | mixture.response.columns, members[best_name].training.index
        ),
        scores=scores,
        scheme=scheme.description,
        stacking_notes=(*notes, OPTIMISM_REMARK),
        groups=in_order(groups, order),
    )


def _member_table(
    members: dict[Hashable, Predictor],
    held_out: dict[Hashable, Distribution],
    excluded: Collection[Hashable],
    error: StandardError,
) -> pd.DataFrame:
    """Return each member's rank, weight, main held-out scores and formulas, best first."""
    first = next(iter(held_out.values()))
    row_weights = first.response.weights
    log_densities = {name: distribution.log_density() for name, distribution in held_out.items()}
    table = comparison_table(log_densities, row_weights, error)
    table = table.sort_index(key=lambda names: names.isin(excluded), kind="stable")

    competing = {name: values for name, values in log_densities.items() if name not in excluded}
    weights = comparison_table(competing, row_weights)["weight"].reindex(table.index)
    weights = weights.where(weights >= _MIN_WEIGHT, 0.0)
    table["weight"] = weights / weights.sum()

    if first.response.bounds is not None:
        shown = ["concordance"]
    else:
        shown = ["accuracy", "auc", "brier"] if first.family.levels else ["rmse", "coverage"]
    scores = [scores_of(held_out[name], with_crps=False)[shown] for name in table.index]
    table = table.join(pd.DataFrame(scores, table.index))
    table["formulas"] = ["; ".join(members[name].formulas) for name in table.index]
    return table


def is_too_narrow(coverage: float, n_rows: float) -> bool:
    """Return whether 95% intervals miss more often than chance allows, and by enough to matter."""
    standard_error = np.sqrt(SCORED_LEVEL * (1 - SCORED_LEVEL) / n_rows)
    return bool(coverage < min(0.9, SCORED_LEVEL - 3 * standard_error))


def _narrow_interval_warnings(scores: pd.Series, n_rows: float) -> list[Note]:
    """Return the warning that the ensemble's intervals are too narrow, if they are."""
    coverage = scores.get("coverage", np.nan)
    if not is_too_narrow(coverage, n_rows):
        return []
    warning = Note(
        "narrow-intervals",
        "The 95% intervals hold only {coverage:.0%} of the held-out responses, so they are too "
        "narrow.",
        {"coverage": float(coverage)},
        compose(
            "If a group's rows are scans of one sample, average them first; for counts, try {}.",
            argument("family", "negative_binomial"),
        ),
    )
    return [warning]
