"""What a design must satisfy before its coefficients are fitted jointly."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message, compose
from bayes_sofr.base.notes import Fact, Note
from bayes_sofr.design.checks.separation import separated_rows
from bayes_sofr.design.structure import Block, Design
from bayes_sofr.errors import FitError, InputError, listing
from bayes_sofr.families.censoring import separation_constraints

_BOOST = Message("bs.boost()", "--method boost")


def check_fittable(design: Design) -> list[Note]:
    """Raise if only boosting can fit a design, and return warnings where it rests on its priors."""
    _check_size(design)
    check_unpenalised_terms(design, design.family.parameters)
    return [
        *_separation_warnings(design),
        *_singleton_group_warnings(design),
        *_many_coefficients_warnings(design),
    ]


def _check_size(design: Design) -> None:
    """Raise if the model has too many coefficients for memory."""
    layout = design.layout
    size = len(design.grouping.rest) if design.grouping else layout.size
    qualifier = ""
    if size < layout.size:
        qualifier = " beside those of its largest factor"
        limits.check_memory("The covariance", 8 * size * layout.size, "Use fewer terms.")
    if size > limits.COEFFICIENTS_FITTED_JOINTLY:
        raise InputError(
            f"The model has {size:,} coefficients{qualifier}, and this method takes at most "
            f"{limits.COEFFICIENTS_FITTED_JOINTLY:,}. "
            + compose("Lower k, or select terms with {}.", _BOOST)
        )


def check_unpenalised_terms(design: Design, parameters: Sequence[str]) -> None:
    """Raise unless the rows can determine the unpenalised coefficients of these parameters."""
    blocks = (block for block in design.layout.blocks if block.parameter in parameters)
    unpenalised = sum(int(np.sum(~block.term.penalties.is_penalised)) for block in blocks)
    rows = design.response.weights.sum()
    if unpenalised >= rows:
        raise InputError(
            f"The model has {unpenalised} unpenalised coefficients and only {rows:g} rows. "
            + compose("Use fewer terms or shrink=True, or select terms with {}.", _BOOST)
        )
    for parameter in parameters:
        _check_linear_terms(design, parameter)


def _many_coefficients_warnings(design: Design) -> list[Note]:
    """Return a warning if there are more coefficients than rows.

    Group effects, and terms whose size "auto" chose, are meant to rest on their priors and do
    not count. Unordered classes count once, as each row informs all of them.
    """
    layout = design.layout
    blocks = layout.blocks_of(design.family.parameters[0]) if layout.has_symmetric_prior else None
    terms = (block.term for block in blocks or layout.blocks)
    count = sum(term.size for term in terms if not (term.is_group or term.chosen))
    rows = float(design.response.weights.sum())
    if count <= rows:
        return []
    return [
        Note(
            "more-coefficients-than-rows",
            "The model has more coefficients ({coefficients}) than rows ({rows:g}), so the priors "
            "carry much of the fit.",
            {"coefficients": count, "rows": rows},
            compose("Lower k, or select terms with {}.", _BOOST),
        )
    ]


def _singleton_group_warnings(design: Design) -> list[Note]:
    """Return a warning for each group intercept with one row a group, if the family has a scale."""
    if not any(definition.role == "scale" for definition in design.family.definitions):
        return []
    rows = design.response.weights.sum()
    return [
        Note(
            "one-row-per-group",
            "{term} in {parameter} has one row in each group, so its effects cannot be told from "
            "noise.",
            {"term": block.label, "parameter": block.parameter},
            "Remove the term, or check the grouping column.",
        )
        for block in design.layout.blocks
        if block.term.is_group and len(block.inputs) == 1 and block.term.size >= rows
    ]


@dataclass(frozen=True)
class _SeparationFinding:
    """A sentence about perfect separation, as a template and the facts that fill it in."""

    template: str
    facts: dict[str, Fact]


def _separation_warnings(design: Design) -> list[Note]:
    """Return a warning about any perfect separation, or raise if its priors are flat."""
    separation = _describe_separation(design, only_flat=False)
    if separation is None:
        return []
    if improper := find_separation(design, only_flat=True):
        raise FitError(
            f"{improper} Under flat priors the posterior is improper. Give linear terms Normal "
            "priors, and other terms shrink=True."
        )
    return [
        Note(
            "perfect-separation",
            separation.template + " The size of the effect therefore comes from the prior, and "
            "only its direction from the data.",
            separation.facts,
            "Merge or remove what separates, or choose its prior.",
        )
    ]


def find_separation(design: Design, only_flat: bool = False) -> str | None:
    """Return a sentence that names the terms that cause perfect separation, or None if none do.

    Under separation, unpenalised coefficients can raise the likelihood without bound on their
    size. With `only_flat`, only coefficients with flat priors count.
    """
    separation = _describe_separation(design, only_flat)
    return None if separation is None else separation.template.format(**separation.facts)


def _describe_separation(design: Design, only_flat: bool) -> _SeparationFinding | None:
    """Return the wording and facts of any perfect separation, as `find_separation` defines it."""
    blocks, separated = _separating_blocks(design, only_flat)
    if separated == 0:
        return None
    terms = [f"{each.label} in {each.parameter}" for each in blocks if each.label != "Intercept"]
    if not terms:
        template = "Perfect separation: an outcome that the model allows occurs in no fitted row."
        return _SeparationFinding(template, {})
    if design.response.is_censored:
        template = (
            "Perfect separation: {terms} can single out {separated} of {rows} rows that are all "
            "censored, such as a group with no events."
        )
    else:
        template = (
            "Perfect separation: {terms} can rule out an outcome with certainty in {separated} of "
            "{rows} rows."
        )
    facts: dict[str, Fact] = {"terms": listing(terms), "separated": separated, "rows": len(design)}
    return _SeparationFinding(template, facts)


def _separating_blocks(design: Design, only_flat: bool) -> tuple[list[Block], int]:
    """Return a minimal set of blocks that separates all the separable rows, and the rows' number.

    Intercepts always stay in the set.
    """
    pulls = separation_constraints(design.family, design.response)
    if not pulls:
        return [], 0
    columns = {each: _unpenalised_columns(design, each, only_flat) for each in design.layout.blocks}

    def count_separated(blocks: list[Block]) -> int:
        matrices = []
        for parameter in design.family.parameters:
            parts = [columns[block] for block in blocks if block.parameter == parameter]
            matrices.append(np.hstack([np.empty((len(design), 0)), *parts]))
        return len(separated_rows(pulls, matrices))

    needed = [block for block in columns if columns[block].size]
    separated = count_separated(needed)
    if separated == 0:
        return [], 0
    for block in needed[::-1]:
        rest = [other for other in needed if other is not block]
        if block.label != "Intercept" and count_separated(rest) == separated:
            needed = rest
    return needed, separated


def _unpenalised_columns(design: Design, block: Block, only_flat: bool) -> Array:
    """Return a block's unpenalised columns, or with `only_flat` those of them with flat priors."""
    is_kept = ~design.layout.penalty_weights[:, block.coefficients].any(axis=0)
    if only_flat and not block.is_penalised:
        is_kept = np.array([prior.name == "Flat" for prior in block.priors])
    return design.matrix_of(block)[:, is_kept] if is_kept.any() else np.empty((len(design), 0))


def _check_linear_terms(design: Design, parameter: str) -> None:
    """Raise, naming the terms, if a predictor's linear terms are collinear."""
    blocks = [block for block in design.layout.blocks_of(parameter) if not block.is_penalised]
    labels = [block.label for block in blocks for _ in range(block.term.size)]
    matrices = [design.matrix_of(block) for block in blocks]
    definition = design.family.definitions[design.family.parameters.index(parameter)]
    if not definition.has_intercept:  # another parameter serves as one
        labels.insert(0, "Intercept")
        matrices.insert(0, np.ones((len(design), 1)))
    if not labels or labels == ["Intercept"]:
        return
    dependence = _first_dependent_column(np.hstack(matrices))
    if dependence is None:
        return
    column, earlier_columns = dependence
    partners = list(dict.fromkeys(labels[j] for j in earlier_columns))
    if not partners:
        fault = "has a column that is zero in every fitted row (a constant, or an empty cell)"
    elif partners == ["Intercept"]:
        fault = "is constant in the fitted rows, or varies too little beside its mean (centre it)"
    else:
        fault = f"is collinear with {listing(partners)}"
    raise InputError(
        f"The term {labels[column]} in {parameter} {fault}, so its effect cannot be estimated. "
        + compose("Remove it, or use {}, which can fit such terms.", _BOOST)
    )


def _first_dependent_column(columns: Array) -> tuple[int, Array] | None:
    """Return the positions of the first column that earlier ones span and of those, or None."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    diagonal = np.abs(np.diag(np.linalg.qr(columns, mode="r")))
    # With more columns than rows, the first one past the diagonal is dependent.
    residual_norms = np.append(diagonal, 0)[: columns.shape[1]]
    dependent = np.flatnonzero(residual_norms < 1e-7)
    if len(dependent) == 0:
        return None
    first = int(dependent[0])
    combination = np.linalg.lstsq(columns[:, :first], columns[:, first], rcond=None)[0]
    return first, np.flatnonzero(np.abs(combination) > 1e-6)
