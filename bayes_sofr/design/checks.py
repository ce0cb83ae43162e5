"""What a design must satisfy before its coefficients are fitted jointly."""

import numpy as np

from bayes_sofr import limits
from bayes_sofr.design.structure import Design, Note
from bayes_sofr.errors import InputError, listing


def check_fittable(design: Design) -> list[Note]:
    """Refuse designs that only boosting can fit, and note those that rest on their priors."""
    layout, rows = design.layout, design.response.weights.sum()
    if layout.size > limits.COEFFICIENTS_FITTED_JOINTLY:
        raise InputError(
            f"The model has {layout.size:,} coefficients, and this method takes at most "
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
    ungrouped = sum(block.term.size for block in layout.blocks if not block.term.is_group)
    if ungrouped > rows:
        text = (
            f"The model has more coefficients ({ungrouped}) than rows ({rows:g}), so the priors "
            "carry much of the fit. Lower k, or select terms with bs.boost()."
        )
        return [Note(text)]
    return []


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
