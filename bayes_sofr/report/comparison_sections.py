"""The sections of the report that compares fits."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from bayes_sofr.errors import InputError
from bayes_sofr.plots import comparison, effects, residuals
from bayes_sofr.plots.style import Panel
from bayes_sofr.report.equations import equations
from bayes_sofr.report.parts import Section, picture, pictures, text_table
from bayes_sofr.results.summary import data_facts, model_facts

if TYPE_CHECKING:
    from bayes_sofr.api.fit import Fit

_TABLE_READING = (
    "The best model comes first. elpd is the expected log predictive density of new rows, and "
    "elpd_diff the loss against the best; a loss under about twice its diff_se does not decide. "
    "weight is each model's share in the mixture of them that predicts best (stacking)."
)


def comparison_sections(
    fits: Mapping[str, "Fit"], table: pd.DataFrame
) -> tuple[list[Section], list[str]]:
    """The sections, and the warnings that go above them."""
    panel = comparison.comparison_panel(table)
    ranking = Section(
        "Ranking",
        tables=[text_table("Leave-one-out (LOO) comparison", table, _TABLE_READING)],
        pictures=[picture(comparison.plot_comparison(table), panel.title, panel.reading)],
        notes=table.attrs.get("notes", ()),
    )
    models = [_model(name, fits[name]) for name in table.index]
    warnings = [f"{name}: {text}" for name in fits for text in fits[name].diagnostics["warnings"]]
    return [ranking, *_shared_effects(fits), *models], [*warnings, *table.attrs.get("warnings", ())]


def _shared_effects(fits: Mapping[str, "Fit"]) -> list[Section]:
    terms = dict.fromkeys(
        (block.label, block.parameter)
        for fit in fits.values()
        for block in fit._design.layout.blocks
        if block.label != "Intercept"
    )
    shared = [owners for term in terms if len(owners := comparison.owners_of(fits, *term)) > 1]
    panels: list[Panel] = []
    notes = []
    for owners in shared[: effects.MOST_TERMS]:
        try:
            panels += comparison.overlay_panels(fits, owners)
        except InputError as error:
            notes.append(str(error))
    if len(shared) > effects.MOST_TERMS:
        notes.append(f"Of {len(shared)} shared terms, the first {effects.MOST_TERMS} are drawn.")
    text = "An effect that keeps its shape from model to model does not hinge on the choice."
    section = Section("Shared effects", text=text, pictures=pictures(panels), notes=notes)
    return [section] if shared else []


def _model(name: str, fit: "Fit") -> Section:
    design, model = fit._design, fit.model
    facts = model_facts(design) | {"Method": [fit.method]}
    facts |= data_facts(design, model._table, model._reading.dropped)
    panels = residuals.distribution_panels(fit)[:2] if model.family.has_cdf else []
    return Section(f"Model: {name}", equations(design.layout), "", facts, (), pictures(panels))
