"""What the verdict on one fit says of its effects."""

import pandas as pd

from bayes_sofr.base.display import Summary
from bayes_sofr.effects.regions import describe_regions
from bayes_sofr.errors import listing
from bayes_sofr.fitting.result import Result

_MAX_P_ZERO = 0.05
# The warnings under which p_zero is too small: in every parameter, and in all but the first.
_DOUBTS_ABOUT_ALL = {"overdispersion", "correlated-in-groups", "autocorrelation"}
_DOUBTS_ABOUT_THE_SPREAD = {"heavy-tails", "volatility-clusters", "scale-hides-misfit"}


def effect_sentences(result: Result, summary: Summary) -> list[str]:
    """Return sentences that name each parameter's terms with p_zero < 0.05, or say there are none.

    An effect is called clear only if no warning puts it in doubt. The list is empty for a fit that
    has no p_zero.
    """
    tables = [table for table in summary.tables.values() if "p_zero" in table]
    if not tables:
        return []
    terms_by_parameter: dict[str, list[str]] = {}
    for table in tables:
        for parameter, term in table.index[table["p_zero"] < _MAX_P_ZERO]:
            if term != "Intercept":
                terms_by_parameter.setdefault(parameter, []).append(term)
    if not terms_by_parameter:
        return ["No single effect is clearly apart from zero."]
    doubted = _doubted_parameters(result)
    return [
        f"Apparent effects on {name}, which a warning puts in doubt: {listing(terms)}."
        if name in doubted
        else f"Clear effects on {name}: {listing(terms)}."
        for name, terms in terms_by_parameter.items()
    ]


def region_sentences(summary: Summary) -> list[str]:
    """Return a sentence on where each term with `local=True` acts, if it has any regions."""
    if "Regions" not in summary.tables:
        return []
    by_term = summary.tables["Regions"].groupby(level=["parameter", "term"], sort=False)
    return [
        f"The effect of {term} on {parameter} is {describe_regions(regions)}, in total and not "
        "necessarily at every point."
        for (parameter, term), regions in by_term
    ]


def _doubted_parameters(result: Result) -> tuple[str, ...]:
    """Return the parameters whose effects a warning of the fit says may be false."""
    codes = {note.code for note in result.notes}
    if codes & _DOUBTS_ABOUT_ALL:
        return result.family.parameters
    return result.family.parameters[1:] if codes & _DOUBTS_ABOUT_THE_SPREAD else ()


def unidentified_term_sentences(identifiability: pd.DataFrame) -> list[str]:
    """Return a sentence that names the terms which that table marks as not identified, if any."""
    unidentified = identifiability.index[~identifiability["identified"].to_numpy(bool)]
    if not len(unidentified):
        return []
    terms = listing(f"{term} in {parameter}" for parameter, term in unidentified)
    return [f"The curves do not identify {terms}: see Identifiability below."]
