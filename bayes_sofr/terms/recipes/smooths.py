"""Penalised terms in scalars: smooths, surfaces and group effects."""

from bayes_sofr.data.table import Factor
from bayes_sofr.terms.margins import Levels
from bayes_sofr.terms.recipes.options import spline_options
from bayes_sofr.terms.recipes.recipe import (
    Learned,
    Recipe,
    TermSpec,
    Training,
    spline_margin,
    spline_settings,
)


class Smooth(Recipe):
    name, example, inputs = "s", "s(a, by=g, k=5)", ("number",)
    options, modifiers = spline_options(k=(10,), order=(2,)), {"by": "either"}
    letter, avoids_repeats = "f", True

    def margin(self, spec: TermSpec, position: int, training: Training) -> Learned:
        if position == 1:
            return super().margin(spec, position, training)
        centre = not spec.modifier or isinstance(training.values[spec.inputs[1]], Factor)
        return spline_margin(spec.inputs[0], training, centre, *spline_settings(spec, 0))


class Surface(Recipe):
    name, example, inputs = "te", "te(z, a, k=4)", ("number", "number")
    options = spline_options(k=(5,), order=(2,))
    letter, avoids_repeats, sums_to_zero = "f", True, True

    def margin(self, spec: TermSpec, position: int, training: Training) -> Learned:
        # Beside a main effect, a surface is the deviation from it.
        centre = self.has_main_effect(spec, position, training, Smooth.name)
        return spline_margin(
            spec.inputs[position], training, centre, *spline_settings(spec, position)
        )


class Groups(Recipe):
    name, example, inputs = "re", "re(g, by=z)", ("factor",)
    modifiers = {"by": "number"}
    letter, is_group = "b", True

    def margin(self, spec: TermSpec, position: int, training: Training) -> Learned:
        if position == 1:
            return super().margin(spec, position, training)
        x = spec.inputs[0]
        return Levels(x.name, training.values[x].present_levels(), False), None
