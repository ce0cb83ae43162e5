"""The paper's signal term: the integral of a curve against a spline."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.data.curves import Curves
from bayes_sofr.errors import InputError
from bayes_sofr.terms.basis_candidates import (
    AUTO,
    BasisCandidate,
    ChosenOptions,
    doubling_sizes,
    is_uneven,
    make_candidate,
)
from bayes_sofr.terms.identifiability import (
    CurveCheck,
    check_curves,
    hides_null_space,
    removed_trends,
    term_rank,
)
from bayes_sofr.terms.kinds import BasisName, Modifier
from bayes_sofr.terms.margins import Signal, Spline
from bayes_sofr.terms.recipes.recipe import Input, LearnedMargin, Recipe, TermSpec, Training
from bayes_sofr.terms.recipes.spline_terms import (
    SplineSettings,
    note_missing_period,
    order_choices,
    spline_margin,
    spline_settings,
)
from bayes_sofr.terms.recipes.term_options import DOMAIN, LOCAL, PERIOD, spline_options

INTEGRAL = '{factors} <span class="operator">∫</span> {curve}(<i>s</i>) {effect} d<i>s</i>'
_DEFAULT_K_IN_A_SURFACE = 10
# The first and the largest k of "auto", which shrinks as the term has more coefficients for each.
_AUTO_K_RANGES: dict[Modifier, tuple[int, int]] = {
    "": (20, 320),
    "by": (20, 160),
    "over": (10, 40),
}
# The same with local=True, whose cost grows with the cube of k.
_LOCAL_K_RANGE = (30, 120)
# The limits of a local term's basis. The second is for the first k, and grows with k.
_MAX_LOCAL_EDF_SHARE = 0.7
_MAX_LOCAL_SIGNAL_TO_NOISE = 1000.0
# The size of the finer basis against which a fitted one is tested.
_MIN_FINER_K = 120
_MAX_FINER_K = 320


class SignalTerm(Recipe):
    """The term signal(x): the integral of x(s) beta(s) over s, with a penalised spline for beta."""

    name = "signal"
    example = "signal(x, over=a, k=4)"
    inputs = ("curve",)
    options = spline_options(k=(20, 5), order=(1, 2), auto=True) | PERIOD | DOMAIN | LOCAL
    variants = {("domain", "variable"): "variable_domain"}
    modifiers = {"by": "either", "over": "number"}
    equation = INTEGRAL
    is_linear_in_curve = True

    def complete_spec(self, spec: TermSpec) -> TermSpec:
        """Check the options. With local=True, k is "auto" and the order 2 unless they are given."""
        spec = super().complete_spec(spec)
        if not spec.setting("local"):
            return spec
        if spec.modifier == "over":
            raise InputError(
                f"{spec.label}: local=True does not go with over=. Use by= with the variable or "
                "with bands of it, or leave out local=True."
            )
        if spec.setting("basis") == "thinplate" or spec.setting("order") == 0:
            raise InputError(
                f"{spec.label}: local=True needs basis functions that are local, and a smooth "
                'part. Leave out basis="thinplate" and order=0.'
            )
        return replace(spec, options={"k": (AUTO,), "order": (2,)} | spec.options)

    def margin(self, spec: TermSpec, position: int, training: Training) -> LearnedMargin:
        """Learn the curve's margin at position 0, or that of `by` or `over` at position 1."""
        x = spec.inputs[position]
        settings = spline_settings(spec, position)
        if position == 0:
            is_k_given = "k" in spec.options
            if spec.modifier == "over" and not is_k_given:
                settings = settings._replace(k=_DEFAULT_K_IN_A_SURFACE)
            learned = training.once_per_design(
                _learn_signal, spec.label, x, is_k_given, settings, spec.setting("local")
            )
            if "basis" not in spec.options:
                assert isinstance(learned.margin, Signal)
                _note_crowded_knots(spec.label, learned.margin, training)
            return learned
        if spec.modifier == "by":
            return super().margin(spec, position, training)
        centre = self.has_main_effect(spec, position, training)
        return spline_margin(x, training, centre, settings)

    def basis_candidates(self, spec: TermSpec, training: Training) -> Iterator[BasisCandidate]:
        """Yield the splines that "auto" tries: doublings of k, with penalties of order 2, 1 and 0.

        On a very uneven grid their knots follow the points, unless the formula names a basis. A
        local term's candidates are judged with a ridge penalty, as its local part has one.
        """
        x, weights = spec.inputs[0], training.weights
        state, prepared, grid = training.prepare_curves(x, training.imputes)
        mean = weights @ prepared / weights.sum()
        bases: list[ChosenOptions] = [{}]
        if "basis" not in spec.options and is_uneven(grid, state.cuts):
            bases = [{"basis": "quantile"}, {"basis": "per_point"}]
        is_local = spec.setting("local")
        k_range = _LOCAL_K_RANGE if is_local else _AUTO_K_RANGES[spec.modifier]
        sizes = doubling_sizes(*k_range, len(grid))
        for k, order, basis in product(sizes, order_choices(spec, (2, 1, 0)), bases):
            options: ChosenOptions = {"k": k, **order, **basis}
            settings = spline_settings(spec.with_choice(options), 0)
            spline = Spline.learn(x.name, grid, *settings, state.cuts)
            columns = Signal(x.name, state, mean, spline).integrals(prepared)
            if not is_local:
                yield make_candidate(options, columns, spline.penalty_root(), weights)
                continue
            candidate = make_candidate(options, columns, np.eye(k), weights)
            yield candidate if k == sizes[-1] else _with_room_for_detail(candidate, k)

    def finer_candidates(
        self, margin: Signal, values: Curves, weights: Array
    ) -> Iterator[BasisCandidate]:
        """Yield one much larger spline basis with a ridge penalty, if the grid has room for it."""
        grid, cuts = margin.curve.domain, margin.curve.cuts
        k = min(max(_MIN_FINER_K, 2 * margin.size), len(grid), _MAX_FINER_K)
        if k >= 1.5 * margin.size:
            basis: BasisName = "quantile" if is_uneven(grid, cuts) else "pspline"
            spline = Spline.learn(margin.name, grid, basis, k, order=0, cuts=cuts)
            columns = replace(margin, spline=spline).columns(values)
            yield make_candidate({"k": AUTO}, columns, np.eye(k), weights)

    def check_identifiability(self, margin: Signal, curves: Curves, weights: Array) -> CurveCheck:
        """Return the measures of how well the training curves identify beta(s)."""
        prepared, _ = margin.curve.prepare(curves)
        return check_curves(margin, prepared, margin.integrals(prepared), weights)


def _with_room_for_detail(candidate: BasisCandidate, k: int) -> BasisCandidate:
    """Return a local term's candidate of `k` splines, limited to data that it can serve.

    A basis misses the detail of an edge or a narrow peak. With a strong signal that error outgrows
    the bands, and gives false regions beside the edge, before it costs any evidence.
    """
    return replace(
        candidate,
        max_edf=_MAX_LOCAL_EDF_SHARE * k,
        max_signal_to_noise=_MAX_LOCAL_SIGNAL_TO_NOISE * (k / _LOCAL_K_RANGE[0]) ** 4,
    )


def as_local(term: TermSpec) -> TermSpec:
    """Return the local signal term of the same inputs. It keeps a period, and the kind of knots."""
    options = {name: term.options[name] for name in ("basis", "period") if name in term.options}
    if options.get("basis") == ("thinplate",):
        del options["basis"]
    return replace(term, recipe=SignalTerm(), options=options | {"local": True})


def _learn_signal(
    training: Training,
    label: str,
    x: Input,
    is_k_given: bool,
    settings: SplineSettings,
    is_local: bool,
) -> LearnedMargin:
    """Learn the margin of the curve `x`, and add notes on what its curves cannot determine."""
    state, prepared, grid = training.prepare_curves(x, training.imputes)
    mean = training.weights @ prepared / training.weights.sum()
    margin = Signal(x.name, state, mean, Spline.learn(x.name, grid, *settings, state.cuts))
    if settings.lacks_period and not np.allclose(prepared[:, 0], prepared[:, -1]):
        note_missing_period(f"{x.name}'s s", grid, training)
    integrals = margin.integrals(prepared)
    if margin.size > len(grid):
        training.notes.append(_basis_exceeds_grid_note(label, margin, is_k_given))
    if is_local:  # its prior is proper, so the bands show what the curves cannot determine
        return LearnedMargin(margin, integrals)
    margin = _handle_unidentified_level(training, label, x, margin, prepared, integrals)
    rank = term_rank(integrals, training.weights)
    if rank <= settings.order + 1 and rank < margin.size:
        note = Note(
            "low-rank-curves",
            "{term}: the curves have rank {rank}, so the data identify only {rank} feature(s) of "
            "the coefficient function and the prior supplies the rest. Its posterior has no "
            "finite variance.",
            {"term": label, "rank": rank},
            f"Read quantiles, not mean and sd, or use fpc({x.name}).",
        )
        training.notes.append(note)
    return LearnedMargin(margin, integrals)


def _basis_exceeds_grid_note(label: str, margin: Signal, is_k_given: bool) -> Note:
    """Return the note that a term has more basis functions than its curves have grid points.

    It is a warning only if the user gave k and can lower it to the number of points.
    """
    points = len(margin.curve.domain)
    if is_k_given:
        subject = "{term}: k={k} is"
        remedy = f"Use k={max(points, 4)} or less."
    else:
        subject = "{term}: its {k} basis functions are"
        remedy = "The fit is sound at the points."
    note = Note(
        "basis-exceeds-grid",
        subject + " more than the {points} grid points of {curve}, so the prior alone sets the "
        "detail between them.",
        {"term": label, "k": margin.size, "points": points, "curve": margin.name},
        remedy,
    )
    return note if is_k_given and points >= 4 else note.as_remark()


def _note_crowded_knots(label: str, margin: Signal, training: Training) -> None:
    """Add a warning if many grid points share one knot interval, as on a logarithmic grid."""
    grid = margin.curve.domain
    intervals = max(margin.size - 3, 1)
    counts, _ = np.histogram(margin.spline.to_unit_interval(grid), intervals, (0, 1))
    if counts.max() >= max(10, len(grid) / 3, 4 * len(grid) / intervals):
        note = Note(
            "crowded-knot-interval",
            "{term}: {count} of the {points} grid points lie between two neighbouring knots, so "
            "the coefficient function can have no detail there and its bands may miss.",
            {"term": label, "count": int(counts.max()), "points": len(grid)},
            'Use k="auto", which places the knots by the points; basis="pspline" keeps these.',
        )
        training.notes.append(note)


def _handle_unidentified_level(
    training: Training, label: str, x: Input, margin: Signal, prepared: Array, integrals: Array
) -> Signal:
    """Return the margin, adjusted for any level or trend of beta that the curves do not identify.

    Such a part is shrunk, or left out of the effect that is shown, and a note says so. The prior
    follows from the prepared curves alone, so that a step in the formula gives the same fit as that
    step done beforehand.
    """
    shrinks = hides_null_space(margin, prepared, integrals, training.weights)
    margin = replace(margin, shrinks_null_space=shrinks)
    trends = removed_trends(x.steps, margin.curve, prepared, margin.mean, shrinks)
    if trends is not None:
        lost = "level" if len(trends) == 1 else f"polynomial trend of degree {len(trends) - 1}"
        remark = Note(
            "level-removed-from-effect",
            "{term}: every curve has lost its {lost}, so nothing determines that of the "
            "coefficient function.",
            {"term": label, "lost": lost},
            "It is shown with that removed: read its shape.",
            category=None,
        )
        training.notes.append(remark)
        return replace(margin, hidden=trends)
    if shrinks:
        note = Note(
            "level-not-identifiable",
            "{term}: the curves cannot see the part of the coefficient function that the penalty "
            "leaves free (spectra normalised to one area hide a constant), so it is not "
            "identifiable and was shrunk towards zero.",
            {"term": label},
            "Read the shape, not the level.",
        )
        # Derivatives are taken in order to lose the level, so that is no surprise.
        is_intended = any(step.hides_level for step in x.steps)
        training.notes.append(note.as_remark() if is_intended else note)
    return margin
