"""The paper's signal term: the integral of a curve against a spline."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.terms.identifiability import (
    CurveCheck,
    check_curves,
    hidden_level,
    hides_null_space,
    visible_directions,
)
from bayes_sofr.terms.margins import Signal, Spline
from bayes_sofr.terms.recipes.recipe import (
    Input,
    Learned,
    Recipe,
    Settings,
    TermSpec,
    Training,
    check_cycle,
    spline_margin,
    spline_orders,
    spline_settings,
)
from bayes_sofr.terms.recipes.term_options import DOMAIN, PERIOD, spline_options
from bayes_sofr.terms.rungs import AUTO, Rung, doublings, is_uneven, rung

INTEGRAL = '{factors} <span class="operator">∫</span> {curve}(<i>s</i>) {effect} d<i>s</i>'
_K_IN_A_SURFACE = 10
# The first and the largest k of "auto", which shrinks as the term has more coefficients for each.
_SIZES = {"": (20, 320), "by": (20, 160), "over": (10, 40)}
_FINE_K = 120


class SignalTerm(Recipe):
    name, example, inputs = "signal", "signal(x, over=a, k=4)", ("curve",)
    options = spline_options(k=(20, 5), order=(1, 2), auto=True) | PERIOD | DOMAIN
    variants = {("domain", "variable"): "variable_domain"}
    modifiers = {"by": "either", "over": "number"}
    equation, is_linear_in_curve = INTEGRAL, True

    def margin(self, spec: TermSpec, position: int, training: Training) -> Learned:
        x, (basis, k, order, period) = spec.inputs[position], spline_settings(spec, position)
        if position == 0:
            k = _K_IN_A_SURFACE if spec.modifier == "over" and "k" not in spec.options else k
            settings = basis, k, order, period
            learned = training.once(_signal, spec.label, x, "k" in spec.options, settings)
            if "basis" not in spec.options:
                _check_crowding(spec.label, learned[0], training)
            return learned
        if spec.modifier == "by":
            return super().margin(spec, position, training)
        centre = self.has_main_effect(spec, position, training)
        return spline_margin(x, training, centre, basis, k, order, period)

    def rungs(self, spec: TermSpec, training: Training) -> Iterator[Rung]:
        x, weights = spec.inputs[0], training.weights
        state, prepared, grid = training.curve(x, training.imputes)
        mean = weights @ prepared / weights.sum()
        bases: list[dict[str, str]] = [{}]
        if "basis" not in spec.options and is_uneven(grid, state.cuts):
            bases = [{"basis": "quantile"}, {"basis": "per_point"}]
        for k in doublings(*_SIZES[spec.modifier], len(grid)):
            for order, basis in product(spline_orders(spec, (2, 1, 0)), bases):
                options: dict[str, Any] = {"k": k, **order, **basis}
                settings = spline_settings(spec.with_choice(options), 0)
                spline = Spline.learn(x.name, grid, *settings, state.cuts)
                columns = Signal(x.name, state, mean, spline).integrals(prepared)
                yield rung(options, columns, spline.penalty_root(), weights)

    def finer(self, margin: Any, values: Any, weights: Array) -> Iterator[Rung]:
        grid, cuts = margin.curve.domain, margin.curve.cuts
        if (k := min(max(_FINE_K, 2 * margin.size), len(grid), 320)) >= 1.5 * margin.size:
            spline = Spline.learn(
                margin.name,
                grid,
                "quantile" if is_uneven(grid, cuts) else "pspline",
                k,
                0,
                None,
                cuts,
            )
            yield rung(
                {"k": AUTO}, replace(margin, spline=spline).columns(values), np.eye(k), weights
            )

    def check(self, margin: Any, curves: Any, weights: Array) -> CurveCheck:
        prepared = margin.curve.prepare(curves)[0]
        return check_curves(margin, prepared, margin.integrals(prepared), weights)


def _signal(training: Training, label: str, x: Input, has_k: bool, settings: Settings) -> Learned:
    name, (state, prepared, grid) = x.name, training.curve(x, training.imputes)
    mean = training.weights @ prepared / training.weights.sum()
    margin = Signal(name, state, mean, Spline.learn(name, grid, *settings, state.cuts))
    if settings[0] == "cyclic" and settings[3] is None and not np.allclose(*prepared[:, [0, -1]].T):
        check_cycle(f"{name}'s s", grid, training)
    integrals = margin.integrals(prepared)
    if margin.size > len(grid):
        size = f"k={margin.size} is" if has_k else f"its {margin.size} basis functions are"
        remedy = (
            f"Use k={max(len(grid), 4)} or less." if has_k else "The fit is sound at the points."
        )
        training.note(
            f"{label}: {size} more than the {len(grid)} grid points of {name}, so the prior alone "
            f"sets the detail between them. {remedy}",
            is_warning=has_k and len(grid) >= 4,
        )
    margin = _with_level_judged(training, label, x, margin, prepared, integrals)
    visible = visible_directions(integrals, training.weights)
    if visible <= settings[2] + 1 and visible < margin.size:
        training.note(
            f"{label}: the curves have rank {visible}, so the data identify only {visible} "
            "feature(s) of the coefficient function and the prior supplies the rest. Its "
            f"posterior has no variance: read quantiles, not mean and sd, or use fpc({name})."
        )
    return margin, integrals


def _check_crowding(label: str, margin: Signal, training: Training) -> None:
    """On a logarithmic grid, even knots leave most of the points to a single interval."""
    grid = margin.curve.domain
    counts = np.histogram(margin.spline.shares(grid), max(margin.size - 3, 1), (0, 1))[0]
    if counts.max() >= max(10, len(grid) / 3, 4 * len(grid) / len(counts)):
        training.note(
            f"{label}: {counts.max()} of the {len(grid)} grid points lie between two neighbouring "
            "knots, so the coefficient function can have no detail there and its bands may miss. "
            'Use k="auto", which places the knots by the points; basis="pspline" keeps these.'
        )


def _with_level_judged(
    training: Training, label: str, x: Input, margin: Signal, prepared: Array, integrals: Array
) -> Signal:
    """The prior follows from the prepared curves alone, so that a step in the formula gives the
    same fit as that step done beforehand."""
    shrinks = hides_null_space(margin, prepared, integrals, training.weights)
    margin = replace(margin, shrinks_null_space=shrinks)
    if (hidden := hidden_level(x.steps, margin.curve, prepared, margin.mean, shrinks)) is not None:
        what = "level" if len(hidden) == 1 else f"polynomial trend of degree {len(hidden) - 1}"
        training.note(
            f"{label}: every curve has lost its {what}, so nothing determines that of the "
            "coefficient function. It is shown with that removed: read its shape.",
            is_warning=False,
        )
        return replace(margin, hidden=hidden)
    if shrinks:
        training.note(
            f"{label}: the curves cannot see the part of the coefficient function that the "
            "penalty leaves free (spectra normalised to one area hide a constant), so it is "
            "not identifiable and was shrunk towards zero. Read the shape, not the level.",
            # Derivatives are taken in order to lose the level, so that is no surprise.
            is_warning=not any(step.hides_level for step in x.steps),
        )
    return margin
