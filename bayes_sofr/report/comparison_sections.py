"""The sections of the report that compares fits."""

from collections.abc import Mapping

import pandas as pd

from bayes_sofr.base.messages import compose
from bayes_sofr.base.notes import warning_texts
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.errors import InputError, message_of
from bayes_sofr.fitting.result import Result
from bayes_sofr.plots import comparison_panels, effect_plots, residuals
from bayes_sofr.plots.style import Panel
from bayes_sofr.report.equations import equations
from bayes_sofr.report.parts import Page, Section, picture, pictures, text_table
from bayes_sofr.summaries.summary import data_facts, model_facts, summarise_stack

_TABLE_CAPTION = (
    "The best model comes first. elpd is the expected log predictive density of new rows, and "
    "elpd_diff the loss against the best; a loss under about twice its diff_se does not decide. "
    "weight is each model's share in the mixture of them that predicts best (stacking)."
)


def comparison_page(predictors: Mapping[str, Result | Stack], table: pd.DataFrame) -> Page:
    """Return the page that ranks models, overlays their shared effects and describes each.

    `table` is what `bs.compare` returned for the same names.
    """
    results = {name: fit for name, fit in predictors.items() if isinstance(fit, Result)}
    panel = comparison_panels.comparison_panel(table)
    ranking = Section(
        "Ranking",
        tables=[text_table(panel.title, table, _TABLE_CAPTION)],
        pictures=[picture(comparison_panels.plot_comparison(table), panel.title, panel.caption)],
        notes=table.attrs.get("notes", ()),
    )
    models = [_model_section(name, predictors[name]) for name in table.index]
    warnings = [
        compose("{}: {}", name, text)
        for name, predictor in predictors.items()
        for text in warning_texts(predictor.notes)
    ]
    warnings += table.attrs.get("warnings", ())
    return Page([ranking, *_shared_effect_sections(results), *models], warnings)


def _shared_effect_sections(results: Mapping[str, Result]) -> list[Section]:
    """Return the section that overlays each term that several fits have, or none without any."""
    terms = dict.fromkeys(
        (block.label, block.parameter)
        for result in results.values()
        for block in result.layout.blocks
        if block.label != "Intercept"
    )
    shared = []
    for label, parameter in terms:
        blocks_by_fit = comparison_panels.term_blocks_by_fit(results, label, parameter)
        if len(blocks_by_fit) > 1:
            shared.append(blocks_by_fit)
    if not shared:
        return []
    panels: list[Panel] = []
    notes = []
    for blocks_by_fit in shared[: effect_plots.MAX_TERMS]:
        try:
            panels += comparison_panels.overlay_panels(results, blocks_by_fit)
        except InputError as error:
            notes.append(message_of(error))
    if len(shared) > effect_plots.MAX_TERMS:
        notes.append(
            f"Of {len(shared)} shared terms, the first {effect_plots.MAX_TERMS} are drawn."
        )
    text = "An effect that keeps its shape from model to model does not hinge on the choice."
    return [Section("Shared effects", text=text, pictures=pictures(panels), notes=notes)]


def _model_section(name: str, result: Result | Stack) -> Section:
    """Return the section on one model: its equations, facts, and QQ and worm plots.

    For an ensemble it has the facts alone.
    """
    if isinstance(result, Stack):
        return Section(f"Ensemble: {name}", facts=summarise_stack(result).facts)
    design = result.design
    facts = model_facts(design)
    facts["Method"] = [result.engine.name]
    facts |= data_facts(design, result.table, result.reading.dropped)
    panels = residuals.distribution_panels(result)[:2] if result.family.has_cdf else []
    return Section(
        f"Model: {name}", equations(design.layout), facts=facts, pictures=pictures(panels)
    )
