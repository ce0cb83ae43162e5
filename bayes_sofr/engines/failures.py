"""Errors and warnings for fits that degenerate: a collapsing scale, or perfect separation."""

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import argument, compose
from bayes_sofr.base.notes import Note
from bayes_sofr.design.checks.fittable import find_separation
from bayes_sofr.design.structure import Design
from bayes_sofr.errors import FitError

# A scale has collapsed below these shares of its value in the constant model. A search that
# failed stopped on its way to zero, so less is asked of it.
_COLLAPSED_IN_A_FAILED_SEARCH = 1e-4
_COLLAPSED_IN_A_FIT = 1e-9

SEPARATED_CLASSES = "separated-classes"

_SEPARATION = "Perfect separation: the fitted model gets the outcome of every row right."
_SEPARATION_REMEDY = compose(
    'Use fewer terms, or {} with a light-tailed prior such as "HalfNormal(1)" on the penalised '
    "terms.",
    argument("method", "nuts"),
)
_SEPARABLE_REMEDY = compose(
    "Use {} or {}, which allow for that.", argument("method", "laplace"), argument("method", "nuts")
)


def no_mode(design: Design, last_eta: Array | None) -> FitError:
    """Return the error that explains why the search for the posterior mode failed.

    `last_eta` holds the linear predictors where the search ended, or None if it could not start.
    """
    if last_eta is None:
        return FitError(
            "The likelihood is zero or undefined at the starting values. Check the response, "
            "offsets and links, and give each parameter an intercept."
        )
    if error := _collapse_error(design, last_eta, _COLLAPSED_IN_A_FAILED_SEARCH):
        return error
    if _classifies_every_row(design, last_eta):
        remedy = _SEPARABLE_REMEDY if design.layout.is_separable else _SEPARATION_REMEDY
        return FitError(f"{_SEPARATION} The likelihood has no maximum. " + remedy)
    return FitError(
        "The fit did not converge: the likelihood seems to have no maximum. Use fewer terms, "
        "shrink=True, the default links or a simpler family."
    )


def check_fitted(design: Design, eta: Array, uses_priors: bool = False) -> list[Note]:
    """Return warnings of perfect separation or a nearly zero scale at the fitted predictors.

    Raises `FitError` if a scale has collapsed to zero altogether. An engine that `uses_priors`
    gives sound results where smooth terms separate the classes, so that is then only a remark.
    """
    if error := _collapse_error(design, eta, _COLLAPSED_IN_A_FIT):
        raise error
    notes = []
    # Separation by unpenalised terms has been noted before the fit.
    if _classifies_every_row(design, eta) and not find_separation(design):
        notes.append(_separation_note(design, uses_priors))
    for name, scale in _scales(design, eta).items():
        if count := int(np.sum(scale < 1e-3 * np.median(scale))):
            notes.append(
                Note(
                    "collapsing-scale",
                    "{scale} is collapsing: in {rows} row(s) it is below a thousandth of its "
                    "median.",
                    {"scale": name, "rows": count},
                    _collapse_advice(name),
                )
            )
    return notes


def _separation_note(design: Design, uses_priors: bool) -> Note:
    """Return the warning, or the remark, that penalised terms get every row right."""
    if design.layout.is_separable and uses_priors:
        return Note(
            SEPARATED_CLASSES,
            "The model tells the classes apart in every training row. The probabilities allow for "
            "that, but the data set no upper limit on the size of the effects.",
            remedy="Read their shapes, not their sizes.",
            category=None,
        )
    return Note(
        "separation-by-penalised-terms",
        _SEPARATION + " The data then set no upper limit on the size of the effects.",
        remedy=_SEPARABLE_REMEDY if design.layout.is_separable else _SEPARATION_REMEDY,
    )


def _classifies_every_row(design: Design, eta: Array) -> bool:
    """Return whether the outcomes are classes, and each has a fitted probability above a half."""
    family = design.family
    response = design.response
    if family.kind != "categorical" and family.support != "binary" and not family.known:
        return False
    if not family.levels:
        has_both_outcomes = (response.y > 0) & (response.y < response.known.get("trials", 1))
        if has_both_outcomes.any():
            return False
    log_density = design.likelihood.log_density(design.likelihood.parameters(eta))
    return bool(np.all(log_density > np.log(0.5)))


def _collapse_error(design: Design, eta: Array, share: float) -> FitError | None:
    """Return an error if a row's scale is below `share` times that of the constant model."""
    scales = _scales(design, eta)
    constant_eta = design.layout.starts + design.offsets.mean(axis=1)
    for name, constant_scale in _scales(design, constant_eta).items():
        if count := int(np.sum(scales[name] < share * constant_scale)):
            advice = _collapse_advice(name)
            return FitError(f"{name} collapses to zero in {count} of {len(design)} rows. {advice}")
    return None


def _collapse_advice(scale_name: str) -> str:
    """Return the likely causes of a collapsing scale, and the remedy."""
    parameter = scale_name.removeprefix("1 / ")
    return (
        "The model reproduces some responses exactly (ties, a group of one, the response among the "
        "covariates, or too many terms for the rows). Simplify the model, above all for "
        f"{parameter}."
    )


def _scales(design: Design, eta: Array) -> dict[str, Array]:
    """Return the values of each scale parameter, and the inverse of each precision, by name.

    A count's dispersion is not among them, since that may go to zero.
    """
    parameters = design.likelihood.parameters(eta)
    scales = {}
    for definition in design.family.definitions:
        if definition.role == "scale":
            scales[definition.name] = parameters[definition.name]
        elif definition.role == "precision":
            scales[f"1 / {definition.name}"] = 1 / np.maximum(parameters[definition.name], 1e-300)
    return scales
