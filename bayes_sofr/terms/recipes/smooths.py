"""Penalised terms in scalars: smooths, surfaces and group effects."""

from collections.abc import Iterator

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.data.table import Factor
from bayes_sofr.terms.basis_candidates import (
    AUTO,
    BasisCandidate,
    ChosenOptions,
    doubling_sizes,
    make_candidate,
)
from bayes_sofr.terms.margins import Levels, Spline
from bayes_sofr.terms.recipes.linear import Linear
from bayes_sofr.terms.recipes.recipe import LearnedMargin, Recipe, TermSpec, Training
from bayes_sofr.terms.recipes.spline_terms import order_choices, spline_margin, spline_settings
from bayes_sofr.terms.recipes.term_options import PERIOD, spline_options

_MIN_AUTO_K = 10
_MAX_AUTO_K = 80


class SmoothTerm(Recipe):
    """The term s(a): a penalised spline in one number."""

    name = "s"
    example = "s(a, by=g, k=5)"
    inputs = ("number",)
    options = spline_options(k=(10,), order=(2,), auto=True) | PERIOD
    modifiers = {"by": "either"}
    letter = "f"
    avoids_repeats = True

    def margin(self, spec: TermSpec, position: int, training: Training) -> LearnedMargin:
        """Learn the spline at position 0, or the margin of the `by` variable at position 1.

        The spline is centred, unless it multiplies a number or must carry the levels' means.
        """
        if position == 1:
            return super().margin(spec, position, training)
        centre = True
        if spec.modifier:
            by = spec.inputs[1]
            is_factor = isinstance(training.values[by], Factor)
            centre = is_factor and _has_level_means(by.name, training)
            if is_factor and not centre:
                remark = Note(
                    "smooth-includes-level-means",
                    "{term} includes the mean of each level, as {factor} is no term of its own.",
                    {"term": spec.label, "factor": by.name},
                    "Add it to see the means and the centred shapes apart.",
                    category=None,
                )
                training.notes.append(remark)
        return spline_margin(spec.inputs[0], training, centre, spline_settings(spec, 0))

    def basis_candidates(self, spec: TermSpec, training: Training) -> Iterator[BasisCandidate]:
        """Yield the splines that "auto" tries: k from 10 to 80, with penalties of order 2 and 1."""
        values = training.values[spec.inputs[0]]
        for k in doubling_sizes(_MIN_AUTO_K, _MAX_AUTO_K, len(np.unique(values))):
            for order in order_choices(spec, (2, 1)):
                options: ChosenOptions = {"k": k, **order}
                spline = self.margin(spec.with_choice(options), 0, training).margin
                columns = spline.columns(values)
                yield make_candidate(options, columns, spline.penalty_root(), training.weights)

    def finer_candidates(
        self, margin: Spline, values: Array, weights: Array
    ) -> Iterator[BasisCandidate]:
        """Yield one P-spline of up to four times the fitted size, if the values allow much more."""
        if margin.is_periodic:
            values = (values - margin.low) % (margin.high - margin.low)
        k = min(4 * margin.size, len(np.unique(values)), _MAX_AUTO_K)
        if k >= 1.5 * margin.size:
            spline = Spline.learn(margin.name, values, "pspline", k, order=2)
            columns = spline.columns(values)
            yield make_candidate({"k": AUTO}, columns, spline.penalty_root(), weights)


def _has_level_means(factor: str, training: Training) -> bool:
    """Return whether the predictor has this factor alone, as a linear term or in re()."""

    def without_c(name: str) -> str:
        return name[2:-1] if name.startswith("C(") else name

    return any(
        other.recipe.name in (Linear.name, GroupTerm.name)
        and [without_c(x.name) for x in other.inputs] == [without_c(factor)]
        for other in training.neighbours
    )


class SurfaceTerm(Recipe):
    """The term te(z, a): a tensor product of splines in two numbers."""

    name = "te"
    example = "te(z, a, k=4)"
    inputs = ("number", "number")
    options = spline_options(k=(5,), order=(2,)) | PERIOD
    letter = "f"
    avoids_repeats = True
    sums_to_zero = True

    def margin(self, spec: TermSpec, position: int, training: Training) -> LearnedMargin:
        """Learn the spline in one of the two numbers, centred if the other has an s() term."""
        # Beside a main effect, a surface is the deviation from it.
        centre = self.has_main_effect(spec, position, training, SmoothTerm.name)
        settings = spline_settings(spec, position)
        return spline_margin(spec.inputs[position], training, centre, settings)


class GroupTerm(Recipe):
    """The term re(g): a random intercept for each of g's levels, or with `by` a random slope."""

    name = "re"
    example = "re(g, by=z)"
    inputs = ("factor",)
    modifiers = {"by": "number"}
    letter = "b"
    is_group = True

    def margin(self, spec: TermSpec, position: int, training: Training) -> LearnedMargin:
        """Learn the indicators of all levels at position 0, or the `by` variable at position 1."""
        if position == 1:
            return super().margin(spec, position, training)
        x = spec.inputs[0]
        levels = training.values[x].present_levels()
        return LearnedMargin(Levels(x.name, levels, has_reference=False))
