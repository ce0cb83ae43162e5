"""The sections of the report on one fit."""

from typing import NamedTuple

import pandas as pd

from bayes_sofr.base.attempts import attempt
from bayes_sofr.base.display import Summary
from bayes_sofr.base.messages import Message, compose, join_messages
from bayes_sofr.design.structure import Block
from bayes_sofr.engines.boosting.entry import History, history_of
from bayes_sofr.engines.nuts.convergence import LARGEST_R_HAT, MIN_ESS
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.loo import MAX_LOO_ROWS, Loo, loo_facts
from bayes_sofr.plots import (
    boosting_panels,
    data,
    effect_plots,
    predictive_checks,
    reliability,
    residuals,
    survival_panels,
)
from bayes_sofr.plots.components import component_panels
from bayes_sofr.plots.subsets import response_label
from bayes_sofr.report.assessment_sections import outliers_section, scores_section
from bayes_sofr.report.class_sections import class_sections, with_classes
from bayes_sofr.report.effect_findings import (
    effect_sentences,
    region_sentences,
    unidentified_term_sentences,
)
from bayes_sofr.report.equations import equations
from bayes_sofr.report.new_group_sections import new_groups_sections, with_new_groups
from bayes_sofr.report.parts import Page, Section, picture, pictures, text_table
from bayes_sofr.report.verdict import Verdict, verdict_on
from bayes_sofr.summaries.identifiability_notes import identifiability_table, prior_notes
from bayes_sofr.summaries.summary import prior_text, shared_prior_lines, summarise
from bayes_sofr.validation.assessment import Assessment, assess_fit
from bayes_sofr.validation.identification import training_identification
from bayes_sofr.validation.new_groups import assess_new_groups

_MAX_CURVE_PANELS = 6
_DATA_FACTS = ("Data", "Curves")
_VALIDATE_COMMAND = "bayes-sofr validate FIT --folds 10"
_CROSS_VALIDATE = Message("bs.cross_validate(model)", _VALIDATE_COMMAND)
_COMPUTE_LOO = Message("fit.loo() computes it.", f"Use {_VALIDATE_COMMAND}.")
_COMPARE = Message("bs.compare", "bayes-sofr compare")
# By the first word of a table's title.
_TABLE_CAPTIONS = {
    "Coefficients": "The change in the predictor for one unit of a covariate, or for a level "
    "against the reference.",
    "Hazard": "The factor by which one unit of a covariate, or a level, multiplies the hazard.",
    "Proportional": "A small p_value says that a term's effect changes with time: it grows if z is "
    "positive, and fades if z is negative.",
    "Constant": "Parameters that are the same in every row, on their own scale.",
    "Selected": "The terms that boosting updated, the most important first in each parameter.",
    "Standard": "A term's prior sd says how freely it varies; for re, it is the spread between the "
    "groups.",
    "Regions": "The narrowest windows within which a curve surely has an effect, with the effect "
    "of raising the curve by 1 throughout each.",
    "Smooth": "edf is the number of coefficients that a term uses in effect, and prior_sd the "
    "typical size of its penalised part, in the predictor's units.",
}


class ModelSections(NamedTuple):
    """The sections on a fit that an ensemble's report also has, for its best member."""

    model: Section
    data: Section
    effects: Section


def fit_page(result: Result, refitted: Loo | None = None) -> Page:
    """Return the report on one fit. `refitted`, a LOO with refits, replaces the plain LOO."""
    summary = summarise(result)
    loo = refitted or predictive_checks.affordable_loo(result)
    notes_on_priors = prior_notes(result)
    other_notes = [note for note in summary.notes if note not in notes_on_priors]
    identifiability = identifiability_table(result.design, result.table)
    described = model_sections(result, summary)
    opening, verdict = _opening(result, loo, described.effects)
    is_boosted = isinstance(result.estimate.details, History)
    sections = [
        *opening,
        described.data,
        _estimates_section(summary, other_notes),
        _checks_section(result, loo),
        described.model,
        _identifiability_section(identifiability, notes_on_priors),
        _boosting_section(result) if is_boosted else _convergence_section(result, summary),
        _loo_section(result, loo),
    ]
    warnings = _all_warnings(result, summary, loo)
    verdict = verdict.adding(
        [*effect_sentences(result, summary), *region_sentences(summary)],
        unidentified_term_sentences(identifiability),
    )
    return Page([section for section in sections if section], warnings, verdict)


def _opening(result: Result, loo: Loo | None, effects: Section) -> tuple[list[Section], Verdict]:
    """Return the report's first sections, and the verdict on the predictions.

    The sections are the scores, `effects` and the outliers, or `effects` alone if the rows cannot
    be predicted by LOO.
    """
    assessment = attempt(assess_fit, result, loo) if loo else None
    if not isinstance(assessment, Assessment):
        advice = _CROSS_VALIDATE + " does that."
        return [effects], Verdict("The predictions have not been judged.", (advice,))
    response = response_label(result.design)
    influence = result.psis.fitted - assessment.rows["log_density"].to_numpy()
    new_groups = assess_new_groups(result)
    classes = training_identification(result, assessment)
    sections = [
        scores_section(assessment, response),
        *class_sections(classes),
        *new_groups_sections(assessment, new_groups, response),
        effects,
        outliers_section(assessment, influence),
    ]
    verdict = with_classes(verdict_on(assessment, response), classes)
    return sections, with_new_groups(verdict, new_groups, response)


def _all_warnings(result: Result, summary: Summary, loo: Loo | None) -> list[str]:
    """Return the warnings about the data, the fit and its LOO, in that order and each once."""
    warnings = []
    if result.reading.warning:
        warnings.append(result.reading.warning.text)
    warnings += summary.warnings
    if loo:
        warnings += loo.warnings
    return list(dict.fromkeys(warnings))


def model_sections(result: Result, summary: Summary | None = None) -> ModelSections:
    """Return the sections on the model, on the data that were read, and on the effects."""
    summary = summary or summarise(result)
    blocks, remark = effect_plots.overview_blocks(result, result.layout.blocks)
    return ModelSections(
        _model_section(result, summary),
        _data_section(result, summary, blocks),
        _effects_section(result, blocks, remark),
    )


def _model_section(result: Result, summary: Summary) -> Section:
    """Return the section with the model's equations, method, seed and priors."""
    layout = result.layout
    shown_elsewhere = (*_DATA_FACTS, "Convergence")
    facts = {label: lines for label, lines in summary.facts.items() if label not in shown_elsewhere}
    facts["Seed"] = [str(result.estimate.seed)]
    text = "Each parameter of the distribution has its own predictor, and i counts the rows."
    if any(block.term.curve_margin for block in layout.blocks):
        text += " Curves are centred by their mean, and integrated over their own grid."
    if result.engine.uses_priors:
        facts["Priors"] = _prior_lines(layout.blocks) + shared_prior_lines(layout)
        if any(block.is_penalised for block in layout.blocks):
            text += (
                " A penalised term has a Gaussian prior, whose standard deviation (the prior sd, "
                "with _sd in its name) sets how freely it varies."
            )
    return Section("Model", equations(layout), text, facts)


def _prior_lines(blocks: tuple[Block, ...]) -> list[str]:
    """Return a line "variables ~ prior" for each distinct prior of the blocks."""
    variables_by_prior: dict[str, list[str]] = {}
    for block in blocks:
        variable, prior = prior_text(block, "…")
        variables_by_prior.setdefault(prior, []).append(variable)
    return [f"{', '.join(names)} ~ {prior}" for prior, names in variables_by_prior.items()]


def _data_section(result: Result, summary: Summary, blocks: list[Block]) -> Section:
    """Return the section on the data that were read, with the curves of the strongest blocks."""
    curve_of_block = {
        block: block.term.curve_margin.curve.name
        for block in effect_plots.strongest_first(result, blocks)
        if block.term.curve_margin
    }
    names = list(dict.fromkeys(curve_of_block.values()))[:_MAX_CURVE_PANELS]
    drawn = [block for block, curve in curve_of_block.items() if curve in names]
    text = "Check that this is what you meant to supply."
    if len(names) < len(result.table.curves):
        text += " Only the curves with the largest effects are drawn."
    return Section(
        "What was read",
        text=text,
        facts={key: summary.facts[key] for key in _DATA_FACTS if key in summary.facts},
        pictures=pictures(data.curve_panels(result, drawn)),
    )


def _effects_section(result: Result, blocks: list[Block], remark: str) -> Section:
    """Return the section that plots the blocks' effects. `remark` says what was left out."""
    text = (
        "Effects are on the scale of each parameter's link. A pointwise band holds the effect at "
        "any one point with probability 0.95, and the wider, simultaneous band holds all of it at "
        "once. Where a curve acts is told only by the shaded regions of a term with local=True."
    )
    if result.engine.bands == "bootstrap":
        text = (
            "Effects are on the scale of each parameter's link, and early stopping shrinks them "
            "towards zero. A bootstrap, where one was run, shows how they vary between resamples. "
            "Its quantiles are not credible or confidence bands."
        )
    panels = effect_plots.effect_panels(result, blocks)
    panels += component_panels(result, blocks)[:_MAX_CURVE_PANELS]
    return Section("Effects", text=join_messages([text, remark]), pictures=pictures(panels))


def _estimates_section(summary: Summary, notes: list[str]) -> Section:
    """Return the section with the summary's tables, each with its caption."""
    tables = []
    for title, table in summary.titled.items():
        first_word = title.split()[0].rstrip(",")
        tables.append(text_table(title, table, _TABLE_CAPTIONS.get(first_word, "")))
    return Section("Estimates", tables=tables, notes=notes)


def _checks_section(result: Result, loo: Loo | None) -> Section:
    """Return the section of residual plots and predictive checks that apply to the family."""
    panels = [data.prediction_panel(result)] if result.family.has_fitted_values else []
    text = "This family has no cdf, and so no quantile residuals."
    if result.family.has_cdf:
        text = "Quantile residuals are standard normal if the model is right, in any family."
        if result.design.response.is_censored:
            text += " That of a censored row is drawn from beyond its bound."
        panels += residuals.distribution_panels(result)
        has_lags = result.layout.specification.lags
        if has_lags or isinstance(result.index, pd.DatetimeIndex | pd.PeriodIndex):
            panels += residuals.autocorrelation_panels(result)
    panels += predictive_checks.check_panels(result, loo)
    panels += survival_panels.proportionality_panels(result)
    return Section("Residuals and checks", text=text, pictures=pictures(panels))


def _identifiability_section(table: pd.DataFrame, notes: list[str]) -> Section | None:
    """Return the section on how well the curves determine each term, or None if it has no rows."""
    if table.empty:
        return None
    caption = (
        "rank counts the components that hold 99.5% of the curves' variance. A low rank and a "
        "large condition number are usual for spectra. A term is not identified only if, besides, "
        "the shapes that the curves cannot see overlap those that the penalty leaves free."
    )
    text = "The data determine a coefficient function only in directions in which the curves vary."
    tables = [text_table("How well the curves determine each term", table, caption)]
    return Section("Identifiability", text=text, tables=tables, notes=notes)


def _convergence_section(result: Result, summary: Summary) -> Section:
    """Return the section on the fit's convergence, with a trace plot if it was sampled by NUTS."""
    text = "This method optimises instead of sampling; a failure would be a warning at the top."
    if panels := reliability.trace_panels(result):
        text = (
            f"The draws can be trusted with no divergences, R-hat at most {LARGEST_R_HAT}, and an "
            f"effective sample size (ESS) of at least {MIN_ESS} for every variable."
        )
    facts = {"Outcome": summary.facts["Convergence"]}
    return Section("Convergence", text=text, facts=facts, pictures=pictures(panels))


def _boosting_section(result: Result) -> Section:
    """Return the section with the paths of the terms, and the held-out risk if it was searched."""
    text = "Terms enter as they lower the loss. One that enters early and grows large matters most."
    figures = [picture(boosting_panels.plot_paths(result), "Paths of the selected terms", text)]
    search = history_of(result.estimate).search
    if search and search.axes:
        text = (
            "The star marks the stopping iterations with the least risk. Fewer underfit and more "
            "overfit; a star on the edge means that the search was too short."
        )
        figures.append(picture(boosting_panels.plot_risk(result), "Held-out risk", text))
    return Section("Boosting", pictures=figures)


def _loo_section(result: Result, loo: Loo | None) -> Section:
    """Return the section with LOO's elpd and Pareto k, or with the reason why there is no LOO."""
    title = "Leave-one-out cross-validation"
    if "LOO" not in result.engine.gives:
        text = compose("A boosted fit has no posterior, and so no LOO. Use {}.", _CROSS_VALIDATE)
        return Section(title, text=text)
    if loo is None:
        text = f"A report leaves LOO out above {MAX_LOO_ROWS:,} rows, as it is slow."
        return Section(title, text=join_messages([text, _COMPUTE_LOO]))
    text = compose(
        "LOO estimates how well the model predicts rows that it has not seen. A higher elpd "
        "is better, and has meaning only beside another model of the same rows ({}).",
        _COMPARE,
    )
    return Section(
        title,
        text=text,
        facts=loo_facts(loo),
        pictures=pictures([reliability.pareto_panel(loo)]),
        notes=loo.notes,
    )
