"""The paper's signal term: the integral of a curve against a spline."""

from dataclasses import replace
from typing import Any

from bayes_sofr.base.arrays import Array
from bayes_sofr.terms.identifiability import (
    CurveCheck,
    check_curves,
    hides_null_space,
    visible_directions,
)
from bayes_sofr.terms.margins import Signal, Spline
from bayes_sofr.terms.recipes.options import spline_options
from bayes_sofr.terms.recipes.recipe import (
    Input,
    Learned,
    Recipe,
    TermSpec,
    Training,
    spline_margin,
    spline_settings,
)

INTEGRAL = '{factors} <span class="operator">∫</span> {curve}(<i>s</i>) {effect} d<i>s</i>'
_K_IN_A_SURFACE = 10


class SignalTerm(Recipe):
    name, example, inputs = "signal", "signal(x, over=a, k=4)", ("curve",)
    options, modifiers = spline_options(k=(20, 5), order=(1, 2)), {"by": "either", "over": "number"}
    equation = INTEGRAL

    def margin(self, spec: TermSpec, position: int, training: Training) -> Learned:
        x, (basis, k, order) = spec.inputs[position], spline_settings(spec, position)
        if position == 0:
            k = _K_IN_A_SURFACE if spec.modifier == "over" and "k" not in spec.options else k
            return training.once(_signal, spec.label, x, basis, k, order)
        if spec.modifier == "by":
            return super().margin(spec, position, training)
        centre = self.has_main_effect(spec, position, training)
        return spline_margin(x, training, centre, basis, k, order)

    def check(self, margin: Any, curves: Any, weights: Array) -> CurveCheck:
        prepared = margin.curve.prepare(curves)[0]
        return check_curves(margin, prepared, margin.integrals(prepared), weights)


def _signal(training: Training, label: str, x: Input, *settings: Any) -> Learned:
    name, (state, prepared, grid) = x.name, training.curve(x, training.imputes)
    mean = training.weights @ prepared / training.weights.sum()
    margin = Signal(name, state, mean, Spline.learn(name, grid, *settings))
    integrals = margin.integrals(prepared)
    if margin.size > len(grid):
        training.note(
            f"{label}: k={margin.size} is more than the {len(grid)} grid points of {name}, so "
            f"the prior alone sets the detail between them. Use k={max(len(grid), 4)} or less."
        )
    if hides_null_space(margin, prepared, integrals, training.weights):
        margin = replace(margin, shrinks_null_space=True)
        training.note(
            f"{label}: the curves cannot see the part of the coefficient function that the "
            "penalty leaves free (spectra normalised to one area hide a constant), so it is "
            "not identifiable and was shrunk towards zero. Read the shape, not the level.",
            # Derivatives are taken in order to lose the level, so that is no surprise.
            is_warning=not any(step.hides_level for step in x.steps),
        )
    visible = visible_directions(integrals, training.weights)
    if visible <= settings[2] + 1 and visible < margin.size:
        training.note(
            f"{label}: the curves have rank {visible}, so the data identify only {visible} "
            "feature(s) of the coefficient function and the prior supplies the rest. Its "
            f"posterior has no variance: read quantiles, not mean and sd, or use fpc({name})."
        )
    return margin, integrals
