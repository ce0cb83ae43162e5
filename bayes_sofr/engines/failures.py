"""Naming the reason why a fit failed or is doubtful."""

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, unconverted
from bayes_sofr.design.checks.fittable import find_separation
from bayes_sofr.design.structure import Design
from bayes_sofr.errors import FitError

_COLLAPSE_ADVICE = (
    "The model reproduces some responses exactly (ties, a group of one, the response among the "
    "covariates, or too many terms for the rows). Simplify the model, above all for {name}."
)
_SEPARATION = "Perfect separation: the fitted model gets the outcome of every row right."
_SEPARATION_ADVICE = (
    'Use fewer terms, or method="nuts" with a light-tailed prior such as "HalfNormal(1)" on the '
    "penalised terms."
)


def no_mode(design: Design, last: Array | None) -> FitError:
    """The error for a search that found no maximum, and ended at the predictors `last`."""
    if last is None:
        return FitError(
            "The likelihood is zero or undefined at the starting values. Check the response, "
            "offsets and links, and give each parameter an intercept."
        )
    if collapse := _collapse(design, last, 1e-4):
        return FitError(collapse)
    if _classifies_all(design, last):
        return FitError(f"{_SEPARATION} The likelihood has no maximum. {_SEPARATION_ADVICE}")
    return FitError(
        "The fit did not converge: the likelihood seems to have no maximum. Use fewer terms, "
        "shrink=True, the default links or a simpler family."
    )


def check_fitted(design: Design, eta: Array) -> list[Note]:
    """Refuse a fit whose scale has collapsed, and note one whose scale nearly has, or whose
    penalised terms separate the outcomes."""
    if collapse := _collapse(design, eta, 1e-9):
        raise FitError(collapse)
    notes = []
    # Separation by unpenalised terms has been noted before the fit.
    if _classifies_all(design, eta) and not find_separation(design):
        text = "The data then set no upper limit on the size of the effects."
        notes.append(unconverted(f"{_SEPARATION} {text} {_SEPARATION_ADVICE}"))
    for name, values in _scales(design, eta).items():
        tiny = values < 1e-3 * np.median(values)
        if tiny.any():
            text = (
                f"{name} is collapsing: in {tiny.sum()} row(s) it is below a thousandth of its "
                f"median. {_COLLAPSE_ADVICE.format(name=name.removeprefix('1 / '))}"
            )
            notes.append(unconverted(text))
    return notes


def _classifies_all(design: Design, eta: Array) -> bool:
    """Whether every row lies on its own side of each boundary between outcomes."""
    family, response = design.family, design.response
    if family.kind != "categorical" and family.support != "binary" and not family.known:
        return False
    if not family.levels and np.any(
        (response.y > 0) & (response.y < response.known.get("trials", 1))
    ):
        return False
    return bool(
        np.all(design.likelihood.log_density(design.likelihood.parameters(eta)) > np.log(0.5))
    )


def _collapse(design: Design, eta: Array, share: float) -> str | None:
    scales = _scales(design, eta)
    constant = design.layout.starts + design.offsets.mean(axis=1)
    for name, start in _scales(design, constant).items():
        if count := int(np.sum(scales[name] < share * start)):
            advice = _COLLAPSE_ADVICE.format(name=name.removeprefix("1 / "))
            return f"{name} collapses to zero in {count} of {len(design)} rows. {advice}"
    return None


def _scales(design: Design, eta: Array) -> dict[str, Array]:
    """A count's dispersion may go to zero, but a continuous scale may not."""
    parameters, scales = design.likelihood.parameters(eta), {}
    for definition in design.family.definitions:
        if definition.role == "scale":
            scales[definition.name] = parameters[definition.name]
        elif definition.role == "precision":
            scales[f"1 / {definition.name}"] = 1 / np.maximum(parameters[definition.name], 1e-300)
    return scales
