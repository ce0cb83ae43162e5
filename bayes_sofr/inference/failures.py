"""Naming the reason why a fit failed or is doubtful."""

import numpy as np

from bayes_sofr.arrays import Array
from bayes_sofr.design.structure import Design, Note
from bayes_sofr.errors import FitError
from bayes_sofr.inference.mode import Mode

_COLLAPSE_ADVICE = (
    "The model reproduces some responses exactly (ties, a group of one, the response among the "
    "covariates, or too many terms for the rows). Simplify the model, above all for {name}."
)


def no_mode(design: Design, last: Mode | None) -> FitError:
    """The error for a search that found no maximum, and ended at `last`."""
    if last is None:
        return FitError(
            "The likelihood is zero or undefined at the starting values. Check the response, "
            "offsets and links, and give each parameter an intercept."
        )
    if collapse := _collapse(design, last.eta, 1e-4):
        return FitError(collapse)
    return FitError(
        "The fit did not converge: the likelihood seems to have no maximum. Use fewer terms, "
        "shrink=True, the default links or a simpler family."
    )


def check_fitted(design: Design, eta: Array) -> list[Note]:
    """Refuse a fit whose scale has collapsed, and note one whose scale nearly has."""
    if collapse := _collapse(design, eta, 1e-9):
        raise FitError(collapse)
    notes = []
    for name, values in _scales(design, eta).items():
        tiny = values < 1e-3 * np.median(values)
        if tiny.any():
            text = (
                f"{name} is collapsing: in {tiny.sum()} row(s) it is below a thousandth of its "
                f"median. {_COLLAPSE_ADVICE.format(name=name)}"
            )
            notes.append(Note(text))
    return notes


def _collapse(design: Design, eta: Array, share: float) -> str | None:
    start = design.family.start(design.response)
    for name, values in _scales(design, eta).items():
        if count := int(np.sum(values < share * start[name])):
            advice = _COLLAPSE_ADVICE.format(name=name)
            return f"{name} collapses to zero in {count} of {len(values)} rows. {advice}"
    return None


def _scales(design: Design, eta: Array) -> dict[str, Array]:
    """A count's dispersion may go to zero, but a continuous scale may not."""
    if design.family.kind not in ("continuous", "mixed"):
        return {}
    parameters = design.parameters(eta)
    return {d.name: parameters[d.name] for d in design.family.definitions if d.role == "scale"}
