"""Regression on a curve's principal component scores."""

from typing import Any

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import check_share
from bayes_sofr.terms.fpca import Decomposition
from bayes_sofr.terms.identifiability import CurveCheck
from bayes_sofr.terms.margins import SCORE_PENALTIES, Scores
from bayes_sofr.terms.recipes.options import Option, one_of, whole
from bayes_sofr.terms.recipes.recipe import (
    Input,
    Learned,
    Recipe,
    TermSpec,
    Training,
    spline_margin,
)
from bayes_sofr.terms.recipes.signal import INTEGRAL


class Components(Recipe):
    """A k of 0 leaves the number of components to pve."""

    name, example, inputs = "fpc", 'fpc(x, by=a, k=2, penalty="identity")', ("curve",)
    options = {
        "pve": Option(lambda label, _, x: 1.0 if x == 1 else check_share(f"{label}: pve", x), 0.99),
        "k": Option(whole(1, limits.BASIS_SIZE), (0, 5), by_direction=True),
        "penalty": Option(one_of(SCORE_PENALTIES), "none"),
    }
    modifiers = {"by": "either", "over": "number"}
    equation, allows_gaps = INTEGRAL, True

    def margin(self, spec: TermSpec, position: int, training: Training) -> Learned:
        x = spec.inputs[position]
        if position == 0:
            return training.once(_scores, spec.label, x, *map(spec.setting, self.options))
        if spec.modifier == "by":
            return super().margin(spec, position, training)
        # A single k counts the components alone.
        k = (
            spec.setting("k", 1)
            if len(spec.options.get("k", ())) > 1
            else self.options["k"].default[1]
        )
        centre = self.has_main_effect(spec, position, training)
        return spline_margin(x, training, centre, "pspline", k, 2)

    def check(self, margin: Any, curves: Any, weights: Array) -> CurveCheck:
        parts = margin.decomposition
        condition = parts.eigenvalues[0] / parts.eigenvalues[margin.size - 1]
        return CurveCheck(parts.count_for(0.995), condition, 0.0)


def _scores(
    training: Training, label: str, x: Input, share: float, count: int, penalty: str
) -> Learned:
    state, prepared, grid = training.curve(x, fill=bool(x.steps))
    decomposition = Decomposition.learn(prepared, grid, training.weights)
    available = len(decomposition.eigenvalues)
    if count > available:
        training.note(f"{label}: the curves have only {available} components, not k={count}.")
    count = min(count, available) or decomposition.count_for(share)
    margin = Scores(x.name, state, decomposition, count, penalty)
    return margin, decomposition.scores(prepared, grid, count)
