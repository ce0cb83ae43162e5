"""The `re` factors whose levels a fit or an ensemble still knows when rows are held out."""

from bayes_sofr.base.arrays import Array
from bayes_sofr.ensembles.stack import Stack, in_order
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.group_levels import known_factors
from bayes_sofr.prediction.predictor import Predictor


def factors_known_to(predictor: Predictor, groups: Array | None) -> dict[str, Array]:
    """Return the `known_factors` of a fit, or those of an ensemble's members that have weight."""
    if isinstance(predictor, Result):
        return known_factors(predictor.design, groups)
    factors: dict[str, Array] = {}
    if isinstance(predictor, Stack):
        for name in predictor.weights:
            order = predictor.row_orders[name]
            known = factors_known_to(predictor.members[name], in_order(groups, order.argsort()))
            factors |= {factor: levels[order] for factor, levels in known.items()}
    return factors
