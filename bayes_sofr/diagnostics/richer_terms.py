"""Comparing one fitted term with richer versions of it, in the working linear model of `evidence`.

Those tried are a finer basis, a main effect for the term's `by` variable, a Gaussian process beside
a linear term of a curve, and the components that `fpc` leaves out.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import argument, compose
from bayes_sofr.base.notes import Note
from bayes_sofr.data.curves import Curves
from bayes_sofr.data.table import Table
from bayes_sofr.design.applying.evaluation import read_inputs
from bayes_sofr.design.rewriting import formula_with_terms
from bayes_sofr.design.structure import Block, Design, Layout
from bayes_sofr.design.values import inputs
from bayes_sofr.engines.gaussian.evidence import TermEvidence, WorkingModel, WorkingResponse
from bayes_sofr.terms.basis_candidates import AUTO, prior_whitened_columns
from bayes_sofr.terms.margins import Margin, Scores
from bayes_sofr.terms.recipes import RECIPES
from bayes_sofr.terms.recipes.gp import GaussianProcessTerm, small_gp_basis
from bayes_sofr.terms.recipes.linear import Linear
from bayes_sofr.terms.recipes.recipe import Input, TermSpec
from bayes_sofr.terms.term import row_kronecker

_MIN_LOG_BAYES_FACTOR = 6.0
_MIN_STANDARD_ERRORS = 2.5
# The least fall in the leave-one-out error that is worth a warning.
_MIN_ERROR_REDUCTION = 0.1
# Less will do against `fpc`, whose bands allow for nothing outside its components.
_MIN_ERROR_REDUCTION_FOR_FPC = 0.02
_MAX_FURTHER_COMPONENTS = 50


class Improvement(NamedTuple):
    """How much better a richer model predicts left-out rows.

    `reduction` is the share by which the error falls, or None where the working model has no free
    scale and so no error in the response's units. `residuals` are the richer model's, left out.
    """

    reduction: float | None
    residuals: Array

    def in_words(self) -> str:
        """Return the end of a sentence about the richer model, such as "fits far better"."""
        if self.reduction is None:
            return "fits far better"
        return f"has about {self.reduction:.0%} less error"


@dataclass(frozen=True, eq=False)
class Misspecification:
    """A fault of a term, with the `formula` that mends it and the `improvement` that this brings.

    `note` lacks its remedy and its fact `improvement`.
    """

    note: Note
    formula: str
    improvement: Improvement

    def warning(self) -> Note:
        """Return the warning, which ends with the formula to try."""
        facts = {**self.note.facts, "improvement": self.improvement.in_words()}
        return replace(self.note, facts=facts, remedy=f"Try: {self.formula}")


@dataclass(frozen=True, eq=False)
class TermCheck:
    """One fitted term, set in the working linear model in which richer versions are tried.

    Attributes
    ----------
    layout, block
        The model's terms, and the one that is checked.
    values : dict
        The values of each of the term's inputs in the checked rows.
    target : WorkingResponse
        The working response, less the fitted values of all other terms.
    unpenalised : array, shape (rows, columns)
        The columns of the other terms that are fitted again beside each version.
    spec : TermSpec
        The best version of the term so far, as a formula has it.
    fitted : TermEvidence
        That version's evidence and columns.
    min_error_reduction : float
        The least fall in the leave-one-out error that counts as an improvement.
    """

    layout: Layout
    block: Block
    values: dict[Input, inputs.InputValues]
    target: WorkingResponse
    unpenalised: Array
    spec: TermSpec
    fitted: TermEvidence
    min_error_reduction: float = _MIN_ERROR_REDUCTION

    @property
    def where(self) -> str:
        """The term and its parameter, as messages name them."""
        return f"{self.block.label} in {self.block.parameter}"

    def model_with(self, *terms: TermEvidence) -> WorkingModel:
        """Return the working model that has the unpenalised columns and these terms."""
        return WorkingModel.of(self.target, self.unpenalised, *(term.columns for term in terms))

    def formula_with(self, *specs: TermSpec) -> str:
        """Return the parameter's formula with these terms added, or in place of their namesakes."""
        return formula_with_terms(self.layout, self.block.parameter, list(specs))

    def improvement(
        self, log_bayes_factor: float, before: list[TermEvidence], after: list[TermEvidence]
    ) -> Improvement | None:
        """Return how much better the terms `after` predict than those `before`, if clearly so.

        Return None unless the Bayes factor is large too.
        """
        if not log_bayes_factor > _MIN_LOG_BAYES_FACTOR:
            return None
        old = self.model_with(*before).left_out_residuals()
        new = self.model_with(*after).left_out_residuals()
        reduction = error_reduction(old, new)
        has_free_scale = self.target.has_free_scale
        needed = self.min_error_reduction if has_free_scale else 0
        if is_consistent_across_rows(old, new) and reduction > needed:
            return Improvement(reduction if has_free_scale else None, new)
        return None

    def improvement_from_adding(
        self, columns: Array, terms: list[TermEvidence]
    ) -> Improvement | None:
        """Return the improvement from a further term with these columns, or None if not clear."""
        model = self.model_with(*terms)
        added = model.evidence_for_term(columns)
        log_bayes_factor = added.evidence - model.evidence_for_term(columns[:, :0]).evidence
        return self.improvement(log_bayes_factor, terms, [*terms, added])


def find_misspecifications(
    design: Design, table: Table, point: Array, block: Block, target: WorkingResponse, is_mean: bool
) -> list[Misspecification]:
    """Return the ways in which a richer version of the term `block` is clearly better.

    `point` has the fitted coefficients, and `target` is the working response of the term's
    parameter. Non-linearity is looked for only if that parameter `is_mean`. The formula of the last
    entry mends the earlier ones too.
    """
    check = set_up_check(design, table, point, block, target)
    check, found = _try_finer_basis(check)
    if block.term.curve_margin is None:
        return found
    if check.spec.modifier == "by" and (missing := _try_main_effect(check)):
        return missing
    if not found:
        check, found = _try_further_components(check)
    return found + _try_gaussian_process(check) if is_mean else found


def set_up_check(
    design: Design, table: Table, point: Array, block: Block, target: WorkingResponse
) -> TermCheck:
    """Return the working model around a fitted term, in which every row has the weight 1."""
    weights = np.ones(len(design))
    others = [other for other in design.layout.blocks_of(block.parameter) if other is not block]
    unpenalised = _unpenalised_columns(design, block.parameter, others)
    # The values of the terms that are fitted again go too, which keeps the sums of squares small.
    z = target.z - sum(design.matrix_of(other) @ point[other.coefficients] for other in others)
    target = replace(target, z=z, weights=weights)

    roughness = np.sqrt(block.term.penalties.weights.sum(axis=0))
    columns = prior_whitened_columns(
        design.matrix_of(block), np.diag(roughness)[roughness > 0], weights
    )
    fitted = WorkingModel.of(target, unpenalised).evidence_for_term(columns)
    values = {
        term_input: inputs.take(all_rows, design.rows)
        for term_input, all_rows in zip(block.inputs, read_inputs(block, table), strict=True)
    }
    spec = design.layout.spec_of(block)
    return TermCheck(design.layout, block, values, target, unpenalised, spec, fitted)


def _unpenalised_columns(design: Design, parameter: str, blocks: list[Block]) -> Array:
    """Return the columns of the unpenalised terms among `blocks`, always with an intercept.

    If there are too many for the rows, return the intercept alone.
    """
    kept = [block for block in blocks if not block.is_penalised]
    if sum(block.term.size for block in kept) > len(design) / 3:
        kept = [block for block in kept if block.label == "Intercept"]
    columns = np.hstack([np.empty((len(design), 0)), *map(design.matrix_of, kept)])
    family = design.family
    if family.definitions[family.parameters.index(parameter)].has_intercept:
        return columns
    return np.column_stack([columns, np.ones(len(design))])


def _try_finer_basis(check: TermCheck) -> tuple[TermCheck, list[Misspecification]]:
    """Test whether the term needs a basis with more detail.

    If it does, return the check with that version as its term, and the finding. Otherwise return
    the check unchanged, and no finding.
    """
    block, weights = check.block, check.target.weights
    if block.term.chosen:  # its basis was chosen from the data already
        return check, []
    margins = dict(zip(block.inputs, block.term.margins, strict=True))
    first = check.spec.inputs[0]
    candidates = list(
        block.recipe.finer_candidates(margins.pop(first), check.values[first], weights)
    )
    if not candidates:
        return check, []
    modifiers = _modifier_columns(check, margins)
    model = check.model_with()
    trials = [
        model.evidence_for_term(row_kronecker([x.columns, *modifiers], len(weights)))
        for x in candidates
    ]
    best = max(trials, key=lambda trial: trial.evidence)
    improvement = check.improvement(best.evidence - check.fitted.evidence, [check.fitted], [best])
    if improvement is None:
        return check, []
    options = {name: x for name, x in check.spec.options.items() if name not in ("order", "pve")}
    spec = replace(check.spec, options=options).with_choice(candidates[0].options)
    note = Note(
        "coarse-basis",
        "{term} {fault} for these data: a version with more detail {improvement}.",
        {"term": check.where, "fault": block.recipe.too_coarse_phrase},
    )
    found = Misspecification(note, check.formula_with(spec), improvement)
    return replace(check, spec=spec, fitted=best), [found]


def _modifier_columns(check: TermCheck, margins: dict[Input, Margin]) -> list[Array]:
    """Return the columns of each of the term's other `margins`, whitened by its prior."""
    return [
        prior_whitened_columns(
            margin.columns(check.values[x]), margin.penalty_root(), check.target.weights
        )
        for x, margin in margins.items()
    ]


def _try_main_effect(check: TermCheck) -> list[Misspecification]:
    """Return a finding if the `by` variable of a curve's term needs a main effect.

    Without one, the term imitates each level's mean through that level's curves.
    """
    by = check.spec.inputs[1]
    margin = check.block.term.margins[check.block.inputs.index(by)]
    no_penalty = np.empty((0, 0))
    columns = prior_whitened_columns(
        margin.columns(check.values[by]), no_penalty, check.target.weights
    )
    improvement = check.improvement_from_adding(columns, [check.fitted])
    if improvement is None:
        return []
    note = Note(
        "missing-main-effect",
        "{term} is distorted, as {by} is no term of its own: a model with it {improvement}.",
        {"term": check.where, "by": by.name},
    )
    formula = check.formula_with(TermSpec(Linear(), by.name, (by,)))
    return [Misspecification(note, formula, improvement)]


def _try_further_components(check: TermCheck) -> tuple[TermCheck, list[Misspecification]]:
    """Test whether the components that an `fpc` term leaves out improve on it, when shrunk.

    The advice is `signal`, which shrinks those directions too, and has them in its bands. The
    results are as those of `_try_finer_basis`.
    """
    block, weights = check.block, check.target.weights
    margins = dict(zip(block.inputs, block.term.margins, strict=True))
    curve = check.spec.inputs[0]
    margin, curves = margins.pop(curve), check.values[curve]
    if not (isinstance(margin, Scores) and isinstance(curves, Curves)):
        return check, []
    count = min(len(margin.decomposition.eigenvalues), margin.size + _MAX_FURTHER_COMPONENTS)
    readers = [other for other in check.layout.blocks_of(block.parameter) if curve in other.inputs]
    if count == margin.size or any(other.term.kind != "fpc" for other in readers):
        return check, []
    further = _with_unit_mean_square(replace(margin, size=count).columns(curves)[:, margin.size :])
    columns = row_kronecker([further, *_modifier_columns(check, margins)], len(weights))
    lenient = replace(check, min_error_reduction=_MIN_ERROR_REDUCTION_FOR_FPC)
    improvement = lenient.improvement_from_adding(columns, [check.fitted])
    if improvement is None:
        return check, []
    gaps = ""
    if np.isnan(curves.values).any() and check.layout.specification.missing != "impute":
        gaps = compose(" The curves have gaps, so signal needs {}.", argument("missing", "impute"))
    note = Note(
        "truncated-components",
        "{term} is too sure: its bands allow for no effect outside its {count} component(s), yet "
        "a model with the others {improvement}.{gaps}",
        {"term": check.where, "count": margin.size, "gaps": gaps},
    )
    signal = replace(check.spec, recipe=RECIPES["signal"], options={}).with_choice({"k": AUTO})
    found = Misspecification(note, check.formula_with(signal), improvement)
    return replace(check, spec=signal), [found]


def _try_gaussian_process(check: TermCheck) -> list[Misspecification]:
    """Return a finding if a Gaussian process in the term's curve improves on the linear term."""
    curve = check.spec.inputs[0]
    margin = check.block.term.curve_margin
    curves = check.values[curve]
    if margin is None or not isinstance(curves, Curves):
        return []
    prepared, _ = margin.curve.prepare(curves)
    quadrature = margin.curve.quadrature
    columns = small_gp_basis(prepared, quadrature)
    if columns is None:
        return []
    process = _with_unit_mean_square(columns)
    if check.improvement_from_adding(process, [check.fitted]) is None:
        return []
    # A process also has linear detail, so it must improve on every linear function too.
    centred = (prepared - prepared.mean(axis=0)) * np.sqrt(quadrature)
    any_linear = check.model_with(check.fitted).evidence_for_term(_with_unit_mean_square(centred))
    improvement = check.improvement_from_adding(process, [check.fitted, any_linear])
    if improvement is None:
        return []
    note = Note(
        "non-linear",
        "{parameter} is not linear in {curve}: a model with a non-linear term {improvement}.",
        {"parameter": check.block.parameter, "curve": curve.name},
    )
    formula = check.formula_with(
        check.spec, TermSpec(GaussianProcessTerm(), f"gp({curve.name})", (curve,))
    )
    return [Misspecification(note, formula, improvement)]


def _with_unit_mean_square(columns: Array) -> Array:
    """Return the matrix divided by one number, so that its rows' mean squared length is 1."""
    return columns / np.sqrt(np.sum(columns**2) / len(columns))


def error_reduction(old: Array, new: Array) -> float:
    """Return the share by which the `new` residuals are smaller than the `old` ones.

    It is the fall in the root mean square or in the mean absolute value, whichever is larger: one
    row of high leverage can hide from the first what all the others gain.
    """
    return float(1 - min(np.linalg.norm(new, p) / np.linalg.norm(old, p) for p in (1, 2)))


def is_consistent_across_rows(old: Array, new: Array) -> bool:
    """Return whether the absolute residuals fall significantly from `old` to `new`, row by row."""
    falls = np.abs(old) - np.abs(new)
    return bool(falls.mean() > _MIN_STANDARD_ERRORS * falls.std() / np.sqrt(len(falls)))
