"""Penalised terms in scalars: smooths, surfaces and group effects."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.table import Factor
from bayes_sofr.terms.margins import Levels, Spline
from bayes_sofr.terms.recipes.linear import Linear
from bayes_sofr.terms.recipes.recipe import (
    Learned,
    Recipe,
    TermSpec,
    Training,
    spline_margin,
    spline_orders,
    spline_settings,
)
from bayes_sofr.terms.recipes.term_options import PERIOD, spline_options
from bayes_sofr.terms.rungs import AUTO, Rung, doublings, rung


class Smooth(Recipe):
    name, example, inputs = "s", "s(a, by=g, k=5)", ("number",)
    options, modifiers = spline_options(k=(10,), order=(2,), auto=True) | PERIOD, {"by": "either"}
    letter, avoids_repeats = "f", True

    def margin(self, spec: TermSpec, position: int, training: Training) -> Learned:
        if position == 1:
            return super().margin(spec, position, training)
        centre = not spec.modifier or isinstance(training.values[spec.inputs[1]], Factor)
        if spec.modifier and centre and not _has_level_means(spec.inputs[1].name, training):
            centre = False
            training.note(
                f"{spec.label} includes the mean of each level, as {spec.inputs[1].name} is no "
                "term of its own. Add it to see the means and the centred shapes apart.",
                is_warning=False,
            )
        return spline_margin(spec.inputs[0], training, centre, *spline_settings(spec, 0))

    def rungs(self, spec: TermSpec, training: Training) -> Iterator[Rung]:
        values = training.values[spec.inputs[0]]
        for k in doublings(10, 80, len(np.unique(values))):
            for order in spline_orders(spec, (2, 1)):
                spline = self.margin(spec.with_choice({"k": k, **order}), 0, training)[0]
                yield rung(
                    {"k": k, **order},
                    spline.columns(values),
                    spline.penalty_root(),
                    training.weights,
                )

    def finer(self, margin: Any, values: Any, weights: Array) -> Iterator[Rung]:
        values = (
            (values - margin.low) % (margin.high - margin.low) if margin.is_periodic else values
        )
        if 1.5 * margin.size <= (k := min(4 * margin.size, len(np.unique(values)), 80)):
            spline = Spline.learn(margin.name, values, "pspline", k, 2)
            yield rung({"k": AUTO}, spline.columns(values), spline.penalty_root(), weights)


def _has_level_means(factor: str, training: Training) -> bool:
    def bare(name: str) -> str:
        return name[2:-1] if name.startswith("C(") else name

    return any(
        other.recipe.name in (Linear.name, Groups.name)
        and [bare(x.name) for x in other.inputs] == [bare(factor)]
        for other in training.neighbours
    )


class Surface(Recipe):
    name, example, inputs = "te", "te(z, a, k=4)", ("number", "number")
    options = spline_options(k=(5,), order=(2,)) | PERIOD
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
