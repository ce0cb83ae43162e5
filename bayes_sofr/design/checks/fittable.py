"""What a design must satisfy before its coefficients are fitted jointly."""

import numpy as np

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, unconverted
from bayes_sofr.design.checks.separation import separated_rows
from bayes_sofr.design.structure import Block, Design
from bayes_sofr.errors import FitError, InputError, listing
from bayes_sofr.families.censoring import pulls_of


def check_fittable(design: Design) -> list[Note]:
    """Refuse designs that only boosting can fit, and note those that rest on their priors."""
    layout, rows = design.layout, design.response.weights.sum()
    size = len(design.grouping.rest) if design.grouping else layout.size
    beside = " beside those of its largest factor" * (size < layout.size)
    limits.check_memory("The covariance", 8 * size * layout.size * bool(beside), "Use fewer terms.")
    if size > limits.COEFFICIENTS_FITTED_JOINTLY:
        raise InputError(
            f"The model has {size:,} coefficients{beside}, and this method takes at most "
            f"{limits.COEFFICIENTS_FITTED_JOINTLY:,}. Lower k, or select terms with bs.boost()."
        )
    unpenalised = int(np.sum(~layout.penalty_weights.any(axis=0)))
    if unpenalised >= rows:
        raise InputError(
            f"The model has {unpenalised} unpenalised coefficients and only {rows:g} rows. Use "
            "fewer terms or shrink=True, or select terms with bs.boost()."
        )
    for parameter in design.family.parameters:
        _check_linear_terms(design, parameter)
    notes = _separation_notes(design) + _lone_group_notes(design)
    # Groups, and sizes that the evidence chose, are meant to rest on their priors.
    ungrouped = sum(
        block.term.size for block in layout.blocks if not (block.term.is_group or block.term.chosen)
    )
    if ungrouped > rows:
        text = (
            f"The model has more coefficients ({ungrouped}) than rows ({rows:g}), so the priors "
            "carry much of the fit. Lower k, or select terms with bs.boost()."
        )
        notes.append(unconverted(text))
    return notes


def _lone_group_notes(design: Design) -> list[Note]:
    if not any(definition.role == "scale" for definition in design.family.definitions):
        return []
    return [
        unconverted(
            f"{block.label} in {block.parameter} has one row in each group, so its effects cannot "
            "be told from noise. Remove the term, or check the grouping column."
        )
        for block in design.layout.blocks
        if block.term.is_group
        and len(block.inputs) == 1
        and block.term.size >= design.response.weights.sum()
    ]


def _separation_notes(design: Design) -> list[Note]:
    if (separation := find_separation(design)) is None:
        return []
    if improper := find_separation(design, only_flat=True):
        raise FitError(
            f"{improper} Under flat priors the posterior is improper. Give linear terms Normal "
            "priors, and other terms shrink=True."
        )
    return [
        unconverted(
            f"{separation} The size of the effect therefore comes from the prior, and only its "
            "direction from the data. Merge or remove what separates, or choose its prior."
        )
    ]


def find_separation(design: Design, only_flat: bool = False) -> str | None:
    """A sentence that names the terms, if unpenalised coefficients (or only those with flat
    priors) can raise the likelihood for ever."""
    family = design.family
    if not (pulls := pulls_of(family, design.response)):
        return None
    free = {block: _free_columns(design, block, only_flat) for block in design.layout.blocks}

    def count(blocks: list[Block]) -> int:
        nothing = np.empty((len(design), 0))
        matrices = [
            np.hstack([nothing, *(free[block] for block in blocks if block.parameter == name)])
            for name in family.parameters
        ]
        return len(separated_rows(pulls, matrices))

    needed = [block for block, columns in free.items() if columns.size]
    if (found := count(needed)) == 0:
        return None
    for block in needed[::-1]:
        rest = [other for other in needed if other is not block]
        if block.label != "Intercept" and count(rest) == found:
            needed = rest
    terms = [
        f"{block.label} in {block.parameter}" for block in needed if block.label != "Intercept"
    ]
    if terms and design.response.is_censored:
        return (
            f"Perfect separation: {listing(terms)} can single out {found} of {len(design)} rows "
            "that are all censored, such as a group with no events."
        )
    if not terms:
        return "Perfect separation: an outcome that the model allows occurs in no fitted row."
    return (
        f"Perfect separation: {listing(terms)} can rule out an outcome with certainty in "
        f"{found} of {len(design)} rows."
    )


def _free_columns(design: Design, block: Block, only_flat: bool) -> Array:
    is_free = ~design.layout.penalty_weights[:, block.coefficients].any(axis=0)
    if only_flat and not block.is_penalised:
        is_free = np.array([prior.name == "Flat" for prior in block.priors])
    return design.matrix_of(block)[:, is_free] if is_free.any() else np.empty((len(design), 0))


def _check_linear_terms(design: Design, parameter: str) -> None:
    blocks = [block for block in design.layout.blocks_of(parameter) if not block.is_penalised]
    definition = design.family.definitions[design.family.parameters.index(parameter)]
    owners = [block.label for block in blocks for _ in range(block.term.size)]
    matrices = [design.matrix_of(block) for block in blocks]
    if not definition.has_intercept:
        owners, matrices = ["Intercept", *owners], [np.ones((len(design), 1)), *matrices]
    if not owners or owners == ["Intercept"]:
        return
    columns = np.hstack(matrices)
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    triangle = np.linalg.qr(columns, mode="r")
    dependent = np.flatnonzero(np.append(np.abs(np.diag(triangle)), 0)[: len(owners)] < 1e-7)
    if len(dependent) == 0:
        return
    first = dependent[0]
    combination = np.linalg.lstsq(columns[:, :first], columns[:, first], rcond=None)[0]
    partners = list(dict.fromkeys(owners[j] for j in np.flatnonzero(np.abs(combination) > 1e-6)))
    if not partners:
        fault = "has a column that is zero in every fitted row (a constant, or an empty cell)"
    elif partners == ["Intercept"]:
        fault = "is constant in the fitted rows, or varies too little beside its mean (centre it)"
    else:
        fault = f"is collinear with {listing(partners)}"
    raise InputError(
        f"The term {owners[first]} in {parameter} {fault}, so its effect cannot be estimated. "
        "Remove it, or use bs.boost(), which can fit such terms."
    )
