"""The sections of the report that compares fits."""

from collections.abc import Mapping

import pandas as pd

from bayes_sofr.base.messages import compose
from bayes_sofr.base.notes import warning_texts
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.errors import InputError
from bayes_sofr.fitting.result import Result
from bayes_sofr.plots import comparison_panels, effect_plots, residuals
from bayes_sofr.plots.style import Panel
from bayes_sofr.report.equations import equations
from bayes_sofr.report.parts import Page, Section, picture, pictures, text_table
from bayes_sofr.summaries.summary import data_facts, model_facts, summarise_stack

_TABLE_READING = (
    "The best model comes first. elpd is the expected log predictive density of new rows, and "
    "elpd_diff the loss against the best; a loss under about twice its diff_se does not decide. "
    "weight is each model's share in the mixture of them that predicts best (stacking)."
)


def comparison_page(predictors: Mapping[str, Result | Stack], table: pd.DataFrame) -> Page:
    results = {name: x for name, x in predictors.items() if isinstance(x, Result)}
    panel = comparison_panels.comparison_panel(table)
    ranking = Section(
        "Ranking",
        tables=[text_table("Leave-one-out (LOO) comparison", table, _TABLE_READING)],
        pictures=[picture(comparison_panels.plot_comparison(table), panel.title, panel.reading)],
        notes=table.attrs.get("notes", ()),
    )
    models = [_model(name, predictors[name]) for name in table.index]
    warnings = [
        compose("{}: {}", name, text)
        for name, predictor in predictors.items()
        for text in warning_texts(predictor.notes)
    ]
    warnings += table.attrs.get("warnings", ())
    return Page([ranking, *_shared_effects(results), *models], warnings)


def _shared_effects(results: Mapping[str, Result]) -> list[Section]:
    terms = dict.fromkeys(
        (block.label, block.parameter)
        for result in results.values()
        for block in result.layout.blocks
        if block.label != "Intercept"
    )
    shared = [
        owners for term in terms if len(owners := comparison_panels.owners_of(results, *term)) > 1
    ]
    panels: list[Panel] = []
    notes = []
    for owners in shared[: effect_plots.MOST_TERMS]:
        try:
            panels += comparison_panels.overlay_panels(results, owners)
        except InputError as error:
            notes.append(str(error))
    if len(shared) > effect_plots.MOST_TERMS:
        notes.append(
            f"Of {len(shared)} shared terms, the first {effect_plots.MOST_TERMS} are drawn."
        )
    text = "An effect that keeps its shape from model to model does not hinge on the choice."
    section = Section("Shared effects", text=text, pictures=pictures(panels), notes=notes)
    return [section] if shared else []


def _model(name: str, result: Result | Stack) -> Section:
    if isinstance(result, Stack):
        return Section(f"Ensemble: {name}", facts=summarise_stack(result).facts)
    design = result.design
    facts = model_facts(design) | {"Method": [result.engine.name]}
    facts |= data_facts(design, result.table, result.reading.dropped)
    panels = residuals.distribution_panels(result)[:2] if result.family.has_cdf else []
    return Section(f"Model: {name}", equations(design.layout), "", facts, (), pictures(panels))
