"""The sections of the report on one fit."""

import pandas as pd

from bayes_sofr.base.attempts import attempt
from bayes_sofr.base.display import Summary
from bayes_sofr.design.structure import Block
from bayes_sofr.engines.boosting.entry import History, history_of
from bayes_sofr.engines.nuts.convergence import LARGEST_R_HAT, LEAST_ESS
from bayes_sofr.errors import listing
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.loo import MOST_LOO_ROWS, Loo, loo_facts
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
from bayes_sofr.report.assessment_sections import (
    on_warnings,
    outliers_section,
    scores_section,
    verdict,
)
from bayes_sofr.report.equations import equations
from bayes_sofr.report.parts import Page, Section, picture, pictures, text_table
from bayes_sofr.summaries.identifiability_notes import identifiability_table, prior_notes
from bayes_sofr.summaries.summary import prior_text, summarise
from bayes_sofr.validation.assessment import Assessment, assess_fit

_MOST_CURVE_PANELS = 6
_DATA_FACTS = ("Data", "Curves")
_TABLE_READINGS = {
    "Coefficients": "The change in the predictor for one unit of a covariate, or for a level "
    "against the reference.",
    "Hazard": "The factor by which one unit of a covariate, or a level, multiplies the hazard.",
    "Proportional": "A small p_value says that a term's effect changes with time: it grows if z is "
    "positive, and fades if z is negative.",
    "Constant": "Parameters that are the same in every row, on their own scale.",
    "Selected": "The terms that boosting updated, the most important first in each parameter.",
    "Standard": "How freely each penalised term varies; for re, the spread between the groups.",
    "Smooth": "edf is the number of coefficients that a term uses in effect, and prior_sd the "
    "typical size of its penalised part, in the predictor's units.",
}


def fit_page(result: Result, refitted: Loo | None = None) -> Page:
    summary, loo = summarise(result), refitted or predictive_checks.affordable_loo(result)
    on_priors, response = prior_notes(result), response_label(result.design)
    is_boosted = isinstance(result.estimate.details, History)
    warnings = [*summary.warnings, *(loo.warnings if loo else ())]
    if result.reading.warning:
        warnings.insert(0, result.reading.warning.text)
    model, read, effects = model_sections(result, summary)
    opening = [effects]
    sentences = ["The predictions have not been judged.", "bs.cross_validate(model) does that."]
    if loo and isinstance(found := attempt(assess_fit, result, loo), Assessment):
        influence = result.smoothed.fitted - found.rows["log_density"].to_numpy()
        opening = [scores_section(found, response), effects, outliers_section(found, influence)]
        sentences = verdict(found, response)
    sections = [
        *opening,
        read,
        _estimates(summary, [note for note in summary.notes if note not in on_priors]),
        _checks(result, loo),
        model,
        _identifiability(result, on_priors),
        _boosting(result) if is_boosted else _convergence(result, summary),
        _loo(result, loo),
    ]
    warnings = list(dict.fromkeys(warnings))
    sentences += [*_clear_effects(summary), on_warnings(len(warnings))]
    return Page([section for section in sections if section], warnings, sentences)


def _clear_effects(summary: Summary) -> list[str]:
    tables = [table for table in summary.tables.values() if "p_zero" in table]
    clear: dict[str, list[str]] = {}
    for table in tables:
        for parameter, term in table.index[table["p_zero"] < 0.05]:
            if term != "Intercept":
                clear.setdefault(parameter, []).append(term)
    sentences = [f"Clear effects on {name}: {listing(terms)}." for name, terms in clear.items()]
    return sentences or ["No single effect is clearly apart from zero."] * bool(tables)


def model_sections(result: Result, summary: Summary | None = None) -> list[Section]:
    """The model, what was read, and the effects."""
    summary = summary or summarise(result)
    blocks, remark = effect_plots.worth_drawing(result, result.layout.blocks)
    return [
        _model(result, summary),
        _data(result, summary, blocks),
        _effects(result, blocks, remark),
    ]


def _model(result: Result, summary: Summary) -> Section:
    layout = result.layout
    facts = {k: v for k, v in summary.facts.items() if k not in (*_DATA_FACTS, "Convergence")}
    facts["Seed"] = [str(result.estimate.seed)]
    text = "Each parameter of the distribution has its own predictor, and i counts the rows."
    if any(block.term.curve_margin for block in layout.blocks):
        text += " Curves are centred by their mean, and integrated over their own grid."
    if result.engine.uses_priors:
        facts["Priors"] = _priors(layout.blocks)
        if any(block.is_penalised for block in layout.blocks):
            text += (
                " A penalised term has a Gaussian prior, whose standard deviation (_sd) sets how "
                "freely it varies."
            )
    return Section("Model", equations(layout), text, facts)


def _priors(blocks: tuple[Block, ...]) -> list[str]:
    """Variables with the same prior share a line."""
    names: dict[str, list[str]] = {}
    for name, text in (prior_text(block, "…") for block in blocks):
        names.setdefault(text, []).append(name)
    return [f"{', '.join(own)} ~ {text}" for text, own in names.items()]


def _data(result: Result, summary: Summary, blocks: list[Block]) -> Section:
    ranked = [
        (m, b) for b in effect_plots.by_strength(result, blocks) if (m := b.term.curve_margin)
    ]
    names = list(dict.fromkeys(margin.curve.name for margin, _ in ranked))[:_MOST_CURVE_PANELS]
    drawn = [block for margin, block in ranked if margin.curve.name in names]
    text = "Check that this is what you meant to supply."
    if len(names) < len(result.table.curves):
        text += " Only the curves with the largest effects are drawn."
    return Section(
        "What was read",
        text=text,
        facts={key: summary.facts[key] for key in _DATA_FACTS if key in summary.facts},
        pictures=pictures(data.curve_panels(result, drawn)),
    )


def _effects(result: Result, blocks: list[Block], remark: str) -> Section:
    text = (
        "Effects are on the scale of each parameter's link. A pointwise band holds the effect at "
        "any one point with probability 0.95, and the wider, simultaneous band holds all of it at "
        "once: use that one to say where an effect differs from zero."
    )
    if result.engine.bands == "bootstrap":
        text = (
            "Effects are on the scale of each parameter's link, and early stopping shrinks them "
            "towards zero. A bootstrap, where one was run, shows how they vary between resamples. "
            "Its quantiles are not credible or confidence bands."
        )
    panels = (
        effect_plots.effect_panels(result, blocks)
        + component_panels(result, blocks)[:_MOST_CURVE_PANELS]
    )
    return Section("Effects", text=f"{text} {remark}", pictures=pictures(panels))


def _estimates(summary: Summary, notes: list[str]) -> Section:
    tables = [
        text_table(title, table, _TABLE_READINGS.get(title.split()[0].rstrip(","), ""))
        for title, table in summary.titled.items()
    ]
    return Section("Estimates", tables=tables, notes=notes)


def _checks(result: Result, loo: Loo | None) -> Section:
    panels = [data.prediction_panel(result)] if result.family.has_fitted_values else []
    text = "This family has no cdf, and so no quantile residuals."
    if result.family.has_cdf:
        text = "Quantile residuals are standard normal if the model is right, in any family."
        text += (
            " That of a censored row is drawn from beyond its bound."
            * result.design.response.is_censored
        )
        panels += residuals.distribution_panels(result)
        has_lags = result.layout.specification.lags
        if has_lags or isinstance(result.index, pd.DatetimeIndex | pd.PeriodIndex):
            panels += residuals.autocorrelation_panels(result)
    panels += predictive_checks.check_panels(result, loo) + survival_panels.proportionality_panels(
        result
    )
    return Section("Residuals and checks", text=text, pictures=pictures(panels))


def _identifiability(result: Result, notes: list[str]) -> Section | None:
    table = identifiability_table(result.design, result.table)
    if table.empty:
        return None
    reading = (
        "rank counts the components that hold 99.5% of the curves' variance. A low rank and a "
        "large condition number are usual for spectra. A term is not identified only if, besides, "
        "the shapes that the curves cannot see overlap those that the penalty leaves free."
    )
    text = "The data determine a coefficient function only in directions in which the curves vary."
    tables = [text_table("How well the curves determine each term", table, reading)]
    return Section("Identifiability", text=text, tables=tables, notes=notes)


def _convergence(result: Result, summary: Summary) -> Section:
    text = "This method optimises instead of sampling; a failure would be a warning at the top."
    if panels := reliability.trace_panels(result):
        text = (
            f"The draws can be trusted with no divergences, R-hat at most {LARGEST_R_HAT}, and an "
            f"effective sample size (ESS) of at least {LEAST_ESS} for every variable."
        )
    facts = {"Outcome": summary.facts["Convergence"]}
    return Section("Convergence", text=text, facts=facts, pictures=pictures(panels))


def _boosting(result: Result) -> Section:
    text = "Terms enter as they lower the loss. One that enters early and grows large matters most."
    figures = [picture(boosting_panels.plot_paths(result), "Paths of the selected terms", text)]
    if (search := history_of(result.estimate).search) and search.axes:
        text = (
            "The star marks the stopping iterations with the least risk. Fewer underfit and more "
            "overfit; a star on the edge means that the search was too short."
        )
        figures.append(picture(boosting_panels.plot_risk(result), "Held-out risk", text))
    return Section("Boosting", pictures=figures)


def _loo(result: Result, loo: Loo | None) -> Section:
    title = "Leave-one-out cross-validation"
    if "LOO" not in result.engine.gives:
        text = "A boosted fit has no posterior, and so no LOO. Use bs.cross_validate(model)."
        return Section(title, text=text)
    if loo is None:
        text = f"A report leaves LOO out above {MOST_LOO_ROWS:,} rows, as it is slow."
        return Section(title, text=f"{text} fit.loo() computes it.")
    return Section(
        title,
        text="LOO estimates how well the model predicts rows that it has not seen. A higher elpd "
        "is better, and has meaning only beside another model of the same rows (bs.compare).",
        facts=loo_facts(loo),
        pictures=pictures([reliability.pareto_panel(loo)]),
        notes=loo.notes,
    )
