"""Regression on a curve's principal component scores."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import get_args

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.data.curves import Curves
from bayes_sofr.errors import check_share
from bayes_sofr.terms.basis_candidates import AUTO, BasisCandidate, make_candidate
from bayes_sofr.terms.curve_state import PreparedCurves, needs_whole_curves, used_points
from bayes_sofr.terms.fpca import Decomposition, is_sparse
from bayes_sofr.terms.identifiability import RANK_VARIANCE_SHARE, CurveCheck
from bayes_sofr.terms.kinds import ScorePenalty
from bayes_sofr.terms.margins import Scores
from bayes_sofr.terms.recipes.recipe import Input, LearnedMargin, Recipe, TermSpec, Training
from bayes_sofr.terms.recipes.signal import INTEGRAL
from bayes_sofr.terms.recipes.spline_terms import SplineSettings, spline_margin
from bayes_sofr.terms.recipes.term_options import Option, check_basis_size, one_of, or_auto

# The numbers of components that "auto" tries.
_AUTO_COUNTS = (*range(1, 13), 14, 16, 18, 20, 25, 30, 40, 50)


def _check_pve(label: str, name: str, value: object) -> float:
    """Return the proportion of variance to explain, or raise an error unless it is in (0, 1]."""
    return 1.0 if value == 1 else check_share(f"{label}: pve", value)


class FpcTerm(Recipe):
    """The term fpc(x): a regression on the curve's first k principal component scores.

    The default k of 0 takes the fewest components that explain the share `pve` of the variance.
    """

    name = "fpc"
    example = 'fpc(x, by=a, k=2, penalty="identity")'
    inputs = ("curve",)
    options = {
        "pve": Option(_check_pve, 0.99),
        "k": Option(or_auto(check_basis_size), (0, 5), by_direction=True),
        "penalty": Option(one_of(get_args(ScorePenalty)), "none"),
    }
    modifiers = {"by": "either", "over": "number"}
    equation = INTEGRAL
    allows_gaps = True
    is_linear_in_curve = True
    too_coarse_phrase = "has too few components"

    def margin(self, spec: TermSpec, position: int, training: Training) -> LearnedMargin:
        """Learn the scores' margin at position 0, or that of `by` or `over` at position 1."""
        x = spec.inputs[position]
        if position == 0:
            pve, k, penalty = spec.setting("pve"), spec.setting("k"), spec.setting("penalty")
            return training.once_per_design(_learn_scores, spec.label, x, pve, k, penalty)
        if spec.modifier == "by":
            return super().margin(spec, position, training)
        # A single k counts the components alone, and leaves the spline its default size.
        k = spec.with_choice({"k": 0}).setting("k", 1)
        centre = self.has_main_effect(spec, position, training)
        return spline_margin(x, training, centre, SplineSettings("pspline", k, order=2))

    def basis_candidates(self, spec: TermSpec, training: Training) -> Iterator[BasisCandidate]:
        """Yield the scores for each number of components that "auto" tries, from 1 to 50."""
        x = spec.inputs[0]
        state, prepared, grid = _prepare_for_scores(training, x)
        decomposition = training.once_per_data(_learn_decomposition, x)
        empty = Scores(x.name, state, decomposition, size=0, penalty=spec.setting("penalty"))
        return _larger_candidates(empty, _AUTO_COUNTS, prepared, grid, training.weights)

    def finer_candidates(
        self, margin: Scores, values: Curves, weights: Array
    ) -> Iterator[BasisCandidate]:
        """Yield the scores for a few numbers of components above the fitted one."""
        counts = [count for count in _AUTO_COUNTS[2::3] if count > margin.size]
        prepared, grid = margin.curve.prepare(values)
        for candidate in _larger_candidates(margin, counts, prepared, grid, weights):
            yield replace(candidate, options={"k": AUTO})

    def check_identifiability(self, margin: Scores, curves: Curves, weights: Array) -> CurveCheck:
        """Return the curves' rank and the scores' condition number, with an overlap of zero."""
        decomposition = margin.decomposition
        condition = decomposition.eigenvalues[0] / decomposition.eigenvalues[margin.size - 1]
        return CurveCheck(decomposition.count_for(RANK_VARIANCE_SHARE), condition, overlap=0.0)


def _larger_candidates(
    margin: Scores, counts: Sequence[int], prepared: Array, grid: Array, weights: Array
) -> Iterator[BasisCandidate]:
    """Yield a candidate for each of the `counts` of components that is above the margin's size.

    A count is capped at the components that the curves have, and at a third of the rows, which
    leaves most of their degrees of freedom.
    """
    cap = min(len(margin.decomposition.eigenvalues), max(int(weights.sum()) // 3, 1))
    capped = {min(count, cap) for count in counts}
    counts = sorted(count for count in capped if count > margin.size)
    scores = margin.decomposition.scores(prepared, grid, max(counts, default=1))
    for count in counts:
        root = replace(margin, size=count).penalty_root()
        yield make_candidate({"k": count}, scores[:, :count], root, weights)


def _prepare_for_scores(training: Training, x: Input) -> PreparedCurves:
    """Return the prepared training curves of `x`, whose gaps are filled only for their steps.

    Sparse curves stay unfilled even then, unless a step needs whole curves.
    """
    if not x.steps:
        fill = False
    elif needs_whole_curves(x.steps):
        fill = True
    else:
        fill = not is_sparse(used_points(training.values[x], x.steps).values)
    return training.prepare_curves(x, fill)


def _learn_decomposition(training: Training, x: Input) -> Decomposition:
    """Return the principal components of the prepared training curves of `x`."""
    state, prepared, grid = _prepare_for_scores(training, x)
    return Decomposition.learn(prepared, grid, training.weights, state.cuts)


def _learn_scores(
    training: Training, label: str, x: Input, pve: float, k: int, penalty: ScorePenalty
) -> LearnedMargin:
    """Learn the margin of `k` scores, or if `k` is 0, of enough to explain the share `pve`.

    Add a note if the curves have fewer components than `k`.
    """
    state, prepared, grid = _prepare_for_scores(training, x)
    decomposition = training.once_per_data(_learn_decomposition, x)
    available = len(decomposition.eigenvalues)
    if k > available and decomposition.model is not None:
        remark = Note(
            "components-not-determined",
            "{term}: the points that were seen determine only {available} components, not k={k}. "
            "The others were left out, and the bands say nothing of them.",
            {"term": label, "available": available, "k": k},
            category=None,
        )
        training.notes.append(remark)
    elif k > available:
        note = Note(
            "k-exceeds-components",
            "{term}: the curves have only {available} components, not k={k}.",
            {"term": label, "available": available, "k": k},
            f"Use k={available} or less.",
        )
        training.notes.append(note)
    count = min(k, available) or decomposition.count_for(pve)
    margin = Scores(x.name, state, decomposition, count, penalty)
    return LearnedMargin(margin, decomposition.scores(prepared, grid, count))
