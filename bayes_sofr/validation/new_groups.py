"""How well a model with `re` terms predicts groups that it has not seen, as reports show it."""

from dataclasses import dataclass

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.attempts import Failure, attempt
from bayes_sofr.base.runtime import one_blas_thread
from bayes_sofr.ensembles.known_groups import factors_known_to
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.errors import InputError
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.leaving_out import MIN_GROUPS, choose_scheme
from bayes_sofr.prediction.scores import scored_columns
from bayes_sofr.validation.assessment import MAX_ROWS_FOR_CRPS, Assessment, training_novelty


@dataclass(frozen=True, eq=False)
class NewGroups:
    """The predictions of the training rows, with each level of one `factor` left out whole.

    `assessment` is a `Failure` if the model cannot do without some of the `count` levels.
    """

    factor: str
    count: int
    assessment: Assessment | Failure


def assess_new_groups(predictor: Result | Stack) -> list[NewGroups]:
    """Score new levels of each `re` factor whose levels are known in the report's main scores."""
    if isinstance(predictor, Stack):
        groups = predictor.groups
    else:
        groups = choose_scheme(predictor.replicates, predictor.duplicates).groups
    return [
        NewGroups(name, int(levels.max()) + 1, attempt(_assess_levels, predictor, name, levels))
        for name, levels in factors_known_to(predictor, groups).items()
    ]


def _assess_levels(predictor: Result | Stack, factor: str, levels: Array) -> Assessment:
    """Return the assessment of the training rows, with each of the `levels` left out whole."""
    if levels.max() + 1 < MIN_GROUPS:
        raise InputError(f"That takes at least {MIN_GROUPS} levels, and {factor} has fewer.")
    scheme = choose_scheme(levels, predictor.duplicates)
    with one_blas_thread():
        held_out = predictor.held_out(scheme.groups)
        columns = scored_columns(held_out, with_crps=len(held_out) <= MAX_ROWS_FOR_CRPS)
    description = f"leaving out each {factor} whole"
    novelty = training_novelty(predictor)
    return Assessment.of(held_out.family, held_out.response, columns, description, novelty)
