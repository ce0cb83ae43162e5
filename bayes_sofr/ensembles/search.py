"""The models that a search tries, and how they become an ensemble."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.attempts import Failure, attempt, failure_reasons, merge_notes
from bayes_sofr.base.messages import Message, argument, compose
from bayes_sofr.base.notes import Note, recorded_warnings, warnings_among
from bayes_sofr.base.parallel import run_jobs
from bayes_sofr.design.resampling.row_groups import duplicate_row_groups
from bayes_sofr.design.rewriting import formula_with_terms
from bayes_sofr.design.specification import Specification
from bayes_sofr.design.values.response_columns import has_classes
from bayes_sofr.engines.gaussian.laplace import LAPLACE
from bayes_sofr.engines.indicators.indicator_engine import INDICATORS, held_out_groups
from bayes_sofr.engines.indicators.indicator_models import obstacle
from bayes_sofr.engines.interface import Engine, SamplingSettings
from bayes_sofr.ensembles.class_members import class_draws, class_terms
from bayes_sofr.ensembles.search_data import SearchData
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.ensembles.stacking import build_stack
from bayes_sofr.families.base import scale_parameter
from bayes_sofr.fitting.fit_model import fit_rows, prepare_model
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.leaving_out import choose_scheme
from bayes_sofr.held_out.standard_errors import standard_error
from bayes_sofr.prediction.distribution import Distribution
from bayes_sofr.terms.curve_state import leading_ranges, used_points
from bayes_sofr.terms.grids import pieces
from bayes_sofr.terms.recipes.recipe import Input

# For each of the four chains. Predictive quantiles use no more than these.
MEMBER_DRAWS = 250
_MAX_COEFFICIENTS_BESIDE_A_SCALE = 160
# A derivative needs a window of points, and more points than that to be worth taking.
_MIN_POINTS_FOR_DERIVATIVES = 15
# What is left on either side of an omitted response must hold a second derivative's window.
_MIN_POINTS_IN_A_PIECE = 5
# A second derivative magnifies noise, so on a grid this fine it gets a wider, stiffer window.
_POINTS_OF_A_FINE_GRID = 360
# Templates of terms, with {} for the curve.
_TERMS_BY_KIND = {
    "linear": ['signal({}, k="auto")'],
    "non-linear": ['signal({}, k="auto")', "gp({})"],
}


@dataclass(frozen=True, eq=False)
class Search:
    """What a search is asked to do.

    Attributes
    ----------
    specify : callable
        Turns formulas into a model, with the user's family and options.
    response : str
        The left side of the first formula.
    covariates : list of str
        The terms that every member includes.
    data : SearchData
        The table, and the curves and rows to use.
    groups : array of int or None
        A code for each usable row; a group is held out whole.
    seed : int
        For every member's draws.
    """

    specify: Callable[[Sequence[str]], Specification]
    response: str
    covariates: list[str]
    data: SearchData
    groups: Array | None
    seed: int

    def formula(self, left: str, templates: Sequence[str], preprocessing: str) -> str:
        """Return the formula with the covariates, and each template for each preprocessed curve."""
        terms = list(self.covariates)
        for curve in self.data.curves:
            text = _preprocessings(curve, self.data).get(preprocessing, "{}").format(curve.name)
            terms += [template.format(text) for template in templates]
        return f"{left} ~ {' + '.join(terms)}"


class _MeanModel(NamedTuple):
    """A model of the mean: the templates of its terms, and the name of its preprocessing."""

    templates: list[str]
    preprocessing: str


class _Fitting(NamedTuple):
    """The engine that fits the members, and its settings."""

    engine: Engine
    settings: SamplingSettings


class _Member(NamedTuple):
    """A fitted model, and its predictions of its training rows when they are held out."""

    result: Result
    held_out: Distribution


def search(task: Search, n_jobs: int | None, progress: bool | None) -> Stack:
    """Fit models of the mean, then a varying scale beside the best of them, and stack them all."""
    means, fitting = _plan(task)
    formulas = {name: [task.formula(task.response, *mean)] for name, mean in means.items()}
    outcomes = _fit_members(task, formulas, fitting, "Search", n_jobs, progress)
    failure_reasons("model", list(outcomes.values()))  # raises if all failed
    members = _successes(task, outcomes)
    best_mean = _best(members)
    excluded: list[str] = []
    notes: list[Note] = []

    if scale := scale_parameter(members[best_mean].result.family):
        name = f"{best_mean}, varying {scale.name}"
        of_scale = task.formula(scale.name, ["signal({}, k=10)"], means[best_mean].preprocessing)
        formulas = {name: [_smaller_mean(members[best_mean].result), of_scale]}
        outcomes |= _fit_members(task, formulas, fitting, name, n_jobs, progress)
        members = _successes(task, outcomes)
        if name in members and not _scale_helps(members[best_mean], members[name]):
            excluded.append(name)
            notes.append(_excluded_scale_remark(scale.name))

    notes += _failure_remarks(outcomes)
    notes += _notes_of_best(members[best_mean if excluded else _best(members)].result)
    best_result = members[best_mean].result
    if task.groups is None and best_result.replicates is not None:
        notes.append(_REPLICATES_WARNING)
    return build_stack(
        {name: member.result for name, member in members.items()},
        {name: member.held_out for name, member in members.items()},
        choose_scheme(task.groups, best_result.duplicates),
        task.groups,
        notes,
        excluded,
    )


def _plan(task: Search) -> tuple[dict[str, _MeanModel], _Fitting]:
    """Return, by name, the models of the mean that a search tries, and how it fits them."""
    preprocessings = max((_preprocessings(x, task.data) for x in task.data.curves), key=len)
    means = _crossed(_TERMS_BY_KIND, preprocessings)
    means["linear and smooth, raw"] = _MeanModel(["signal({}, k=10, order=2)"], "raw")
    by_laplace = _Fitting(
        LAPLACE, SamplingSettings(seed=task.seed, draws=MEMBER_DRAWS, progress=False)
    )
    simplest = task.specify([task.formula(task.response, ["signal({}, k=10)"], "raw")])
    if not has_classes(simplest.family):
        return means, by_laplace

    with recorded_warnings():  # the members give their own
        design = prepare_model(simplest, task.data.table, task.data.rows).design
    scheme = choose_scheme(task.groups, duplicate_row_groups(design))
    if obstacle(design, held_out_groups(design, scheme.groups)):
        return means | _crossed({"patterns": ["patterns({})"]}, ["raw"]), by_laplace
    terms = class_terms(design)
    of_patterns = {"patterns": terms.pop("patterns")}
    # Slopes show shapes that a baseline or a drift would hide.
    slopes = [name for name in preprocessings if name.endswith("1st derivative")]
    means = _crossed(terms, preprocessings) | _crossed(of_patterns, ["raw", *slopes[-1:]])
    settings = replace(by_laplace.settings, draws=class_draws(design), groups=scheme.groups)
    return means, _Fitting(INDICATORS, settings)


def _crossed(
    terms_by_kind: Mapping[str, list[str]], preprocessings: Iterable[str]
) -> dict[str, _MeanModel]:
    """Return, by name, a model for each kind of terms and each preprocessing."""
    return {
        f"{kind}, {preprocessing}": _MeanModel(templates, preprocessing)
        for kind, templates in terms_by_kind.items()
        for preprocessing in preprocessings
    }


def _preprocessings(curve: Input, data: SearchData) -> dict[str, str]:
    """Return, by name, templates of the usual corrections of spectra that suit a curve.

    They correct for scatter, and for the level and slope of a baseline.
    """
    grid = used_points(data.table.curves[curve.expression], curve.steps).grid
    cuts = tuple(cut for step in leading_ranges(curve.steps) for cut in step.cuts)
    shortest = min(piece.stop - piece.start for piece in pieces(grid, cuts))
    templates = {"raw": "{}"}
    scalings = {"": "{}"}
    if data.tries_snv:
        templates["snv"] = "snv({})"
        scalings["snv and "] = "snv({})"
    if len(grid) < _MIN_POINTS_FOR_DERIVATIVES or shortest < _MIN_POINTS_IN_A_PIECE:
        return templates
    window = ""
    if shortest >= _POINTS_OF_A_FINE_GRID:
        window = f", window={shortest // 60 * 2 + 1}, degree=2"
    for prefix, scaled in scalings.items():
        templates[f"{prefix}1st derivative"] = f"deriv({scaled}, 1)"
        templates[f"{prefix}2nd derivative"] = f"deriv({scaled}, 2{window})"
    return templates


def _fit_members(
    task: Search,
    formulas: dict[str, list[str]],
    fitting: _Fitting,
    description: str,
    n_jobs: int | None,
    progress: bool | None,
) -> dict[str, _Member | Failure]:
    """Fit a member for each list of formulas, in parallel, and return each outcome by name."""
    jobs = [(_fit_member, task, texts, fitting) for texts in formulas.values()]
    return dict(zip(formulas, run_jobs(attempt, jobs, description, n_jobs, progress), strict=True))


def _fit_member(task: Search, formulas: list[str], fitting: _Fitting) -> _Member:
    """Fit one model, and predict its rows as if they were held out."""
    result = fit_rows(task.specify(formulas), task.data.table, task.data.rows, *fitting)
    return _Member(result, result.held_out(choose_scheme(task.groups, result.duplicates).groups))


def _successes(task: Search, outcomes: dict[str, _Member | Failure]) -> dict[str, _Member]:
    """Return the members that could be fitted, all sharing the search's table and its notes."""
    # Workers return copies of the table, and a file should hold it once.
    table, reading = task.data.table, task.data.reading
    return {
        name: _Member(replace(outcome.result, table=table, reading=reading), outcome.held_out)
        for name, outcome in outcomes.items()
        if not isinstance(outcome, Failure)
    }


def _best(members: dict[str, _Member]) -> str:
    """Return the name of the member with the highest held-out log score."""
    return max(members, key=lambda name: np.sum(members[name].held_out.log_density()))


def _scale_helps(constant: _Member, varying: _Member) -> bool:
    """Return whether a varying scale clearly raises the log score, and hardly harms the mean.

    It can raise the log score by giving up on the rows that are hard to predict, and on few rows
    it raises it by chance.
    """
    gains = varying.held_out.log_density() - constant.held_out.log_density()
    is_clear = gains.sum() > 2 * standard_error(gains, np.ones(len(gains)))
    y = constant.held_out.response.y
    with np.errstate(invalid="ignore"):  # a mean may be infinite
        error_before = np.std(y - constant.held_out.mixture().mean())
        error_after = np.std(y - varying.held_out.mixture().mean())
    return bool(is_clear and not error_after > 1.05 * error_before)


def _smaller_mean(result: Result) -> str:
    """Return a fit's first formula, with bases small enough to be fitted beside a varying scale.

    Laplace's method then rests on the joint mode, whose scale collapses where a row is fitted
    exactly. Each "auto" is replaced by what was chosen for it.
    """
    layout = result.layout
    blocks = [block for block in layout.blocks if block.term.chosen and block.term.curve_margin]
    spare = min(len(result.design) // 2, _MAX_COEFFICIENTS_BESIDE_A_SCALE)
    terms = []
    for done, block in enumerate(sorted(blocks, key=lambda block: block.term.size)):
        size = min(block.term.size, max(spare // (len(blocks) - done), 5))
        spare -= size
        term = layout.spec_of(block).with_choice(block.term.chosen)
        terms.append(term.with_choice({"k": min(term.setting("k"), size)}))
    return formula_with_terms(layout, layout.family.parameters[0], terms)


_REPLICATES_WARNING = Note(
    "search-on-replicates",
    "Many rows look like replicate scans. The search predicted each from its replicates, so it "
    "favours flexible models, and its scores are optimistic.",
    remedy=compose("Search again with {}, naming the samples.", argument("groups", "COLUMN")),
)
FIT_BEST_ALONE = Message("ensemble.best.model.fit()", "give its formula to bayes-sofr fit")


def _excluded_scale_remark(parameter: str) -> Note:
    """Return the remark that the model with a varying scale failed its test for a weight."""
    return Note(
        "varying-scale-excluded",
        "A varying {parameter} comes last, with no weight: it was not clearly better, or spoilt "
        "the mean.",
        {"parameter": parameter},
        category=None,
    )


def _failure_remarks(outcomes: dict[str, _Member | Failure]) -> list[Note]:
    """Return remarks that say which members could not be fitted, and why."""
    failures: list[tuple[Hashable, Note]] = [
        (repr(name), Note("member-failed", "{reason}", {"reason": outcome.reason}, category=None))
        for name, outcome in outcomes.items()
        if isinstance(outcome, Failure)
    ]
    return merge_notes("model", failures, "could not be fitted")


def _notes_of_best(best: Result) -> list[Note]:
    """Return the best member's warnings, which bear on the effects that the user is shown."""
    if best.estimate.details.converged:
        return warnings_among(best.notes)
    remark = Note(
        "best-member-rough",
        "The best member's bands are only rough. Its predictions were judged as they are.",
        remedy=compose("Before you read its bands, sample it: {}.", FIT_BEST_ALONE),
        category=None,
    )
    return [remark]
