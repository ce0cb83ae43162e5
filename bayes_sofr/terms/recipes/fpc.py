"""Regression on a curve's principal component scores."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import check_share
from bayes_sofr.terms.curve_state import CurveState, leading_ranges, pointwise_after, used_points
from bayes_sofr.terms.fpca import Decomposition, is_sparse
from bayes_sofr.terms.identifiability import CurveCheck
from bayes_sofr.terms.margins import SCORE_PENALTIES, Scores
from bayes_sofr.terms.recipes.recipe import (
    Input,
    Learned,
    Recipe,
    TermSpec,
    Training,
    spline_margin,
)
from bayes_sofr.terms.recipes.signal import INTEGRAL
from bayes_sofr.terms.recipes.term_options import BASIS_SIZE, Option, one_of, or_auto
from bayes_sofr.terms.rungs import AUTO, Rung, rung

_COUNTS = (*range(1, 13), 14, 16, 18, 20, 25, 30, 40, 50)


class Components(Recipe):
    """A k of 0 leaves the number of components to pve."""

    name, example, inputs = "fpc", 'fpc(x, by=a, k=2, penalty="identity")', ("curve",)
    options = {
        "pve": Option(lambda label, _, x: 1.0 if x == 1 else check_share(f"{label}: pve", x), 0.99),
        "k": Option(or_auto(BASIS_SIZE), (0, 5), by_direction=True),
        "penalty": Option(one_of(SCORE_PENALTIES), "none"),
    }
    modifiers = {"by": "either", "over": "number"}
    equation, allows_gaps, is_linear_in_curve = INTEGRAL, True, True
    too_coarse = "has too few components"

    def margin(self, spec: TermSpec, position: int, training: Training) -> Learned:
        x = spec.inputs[position]
        if position == 0:
            return training.once(_scores, spec.label, x, *map(spec.setting, self.options))
        if spec.modifier == "by":
            return super().margin(spec, position, training)
        # A single k counts the components alone.
        k = spec.with_choice({"k": 0}).setting("k", 1)
        centre = self.has_main_effect(spec, position, training)
        return spline_margin(x, training, centre, "pspline", k, 2)

    def rungs(self, spec: TermSpec, training: Training) -> Iterator[Rung]:
        x = spec.inputs[0]
        state, prepared, grid = _curve(training, x)
        margin = Scores(
            x.name, state, training.study(_decomposition, x), 0, spec.setting("penalty")
        )
        return _counts(margin, _COUNTS, prepared, grid, training.weights)

    def finer(self, margin: Any, values: Any, weights: Array) -> Iterator[Rung]:
        counts = [count for count in _COUNTS[2::3] if count > margin.size]
        prepared, grid = margin.curve.prepare(values)
        for each in _counts(margin, counts, prepared, grid, weights):
            yield replace(each, options={"k": AUTO})

    def check(self, margin: Any, curves: Any, weights: Array) -> CurveCheck:
        parts = margin.decomposition
        condition = parts.eigenvalues[0] / parts.eigenvalues[margin.size - 1]
        return CurveCheck(parts.count_for(0.995), condition, 0.0)


def _counts(
    margin: Scores, counts: Sequence[int], prepared: Array, grid: Array, weights: Array
) -> Iterator[Rung]:
    """Those that the curves have, and that leave most of the rows' degrees of freedom."""
    most = min(len(margin.decomposition.eigenvalues), max(int(weights.sum()) // 3, 1))
    counts = sorted({min(count, most) for count in counts if min(count, most) > margin.size})
    scores = margin.decomposition.scores(prepared, grid, max(counts, default=1))
    for count in counts:
        yield rung(
            {"k": count}, scores[:, :count], replace(margin, size=count).penalty_root(), weights
        )


def _curve(training: Training, x: Input) -> tuple[CurveState, Array, Array]:
    """Gaps are filled only if a step needs whole curves."""
    if x.steps == leading_ranges(x.steps) + pointwise_after(x.steps):
        return training.curve(
            x, bool(x.steps) and not is_sparse(used_points(training.values[x], x.steps).values)
        )
    return training.curve(x, fill=True)


def _decomposition(training: Training, x: Input) -> Decomposition:
    state, prepared, grid = _curve(training, x)
    return Decomposition.learn(prepared, grid, training.weights, state.cuts)


def _scores(
    training: Training, label: str, x: Input, share: float, count: int, penalty: str
) -> Learned:
    state, prepared, grid = _curve(training, x)
    decomposition = training.study(_decomposition, x)
    available = len(decomposition.eigenvalues)
    if count > available and decomposition.model is not None:
        training.note(
            f"{label}: the points that were seen determine only {available} components, not "
            f"k={count}. The others were left out, and the bands say nothing of them.",
            is_warning=False,
        )
    elif count > available:
        training.note(f"{label}: the curves have only {available} components, not k={count}.")
    count = min(count, available) or decomposition.count_for(share)
    margin = Scores(x.name, state, decomposition, count, penalty)
    return margin, decomposition.scores(prepared, grid, count)
