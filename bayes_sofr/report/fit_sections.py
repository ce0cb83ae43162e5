"""The sections of the report on one fit."""

from typing import TYPE_CHECKING, cast

import pandas as pd

from bayes_sofr.design.structure import Block
from bayes_sofr.engines.nuts.convergence import LARGEST_R_HAT, LEAST_ESS
from bayes_sofr.plots import checks, data, effects, reliability, residuals
from bayes_sofr.plots.components import component_panels
from bayes_sofr.report.equations import equations
from bayes_sofr.report.parts import Section, picture, pictures, text_table
from bayes_sofr.results.identifiability import prior_share_notes
from bayes_sofr.results.summary import Summary

if TYPE_CHECKING:
    from bayes_sofr.api.boosting import BoostedFit
    from bayes_sofr.api.fit import Fit
    from bayes_sofr.results.loo import Loo

_MOST_CURVE_PANELS = 6
_DATA_FACTS = ("Data", "Curves")
_TABLE_READINGS = {
    "Coefficients": "The change in the predictor for one unit of a covariate, or for a level "
    "against the reference.",
    "Constant": "Parameters that are the same in every row, on their own scale.",
    "Selected": "The terms that boosting updated, the most important first in each parameter.",
    "Smooth": "edf is the number of coefficients that a term uses in effect, and prior_sd the "
    "typical size of its penalised part, in the predictor's units.",
}


def fit_sections(fit: "Fit") -> tuple[list[Section], list[str]]:
    """The sections, and the warnings that go above them."""
    summary, loo = fit.summary(), checks.affordable_loo(fit)
    blocks, remark = effects.worth_drawing(fit, fit._design.layout.blocks)
    on_priors = prior_share_notes(fit._design.layout, fit._estimate)
    is_boosted = fit.method == "boost"
    sections = [
        _model(fit, summary),
        _data(fit, summary, blocks),
        _effects(fit, blocks, remark),
        _estimates(summary, [note for note in summary.notes if note not in on_priors]),
        _checks(fit, loo),
        _identifiability(fit, on_priors),
        _boosting(cast("BoostedFit", fit)) if is_boosted else _convergence(fit, summary),
        _loo(fit, loo),
    ]
    warnings = [*summary.warnings, *(loo.warnings if loo else ())]
    if fit.model._reading.warning:
        warnings.insert(0, fit.model._reading.warning)
    return [section for section in sections if section], list(dict.fromkeys(warnings))


def _model(fit: "Fit", summary: Summary) -> Section:
    layout = fit._design.layout
    facts = {k: v for k, v in summary.facts.items() if k not in (*_DATA_FACTS, "Convergence")}
    facts["Seed"] = [str(fit._estimate.seed)]
    text = "Each parameter of the distribution has its own predictor, and i counts the rows."
    if any(block.term.curve_margin for block in layout.blocks):
        text += " Curves are centred by their mean, and integrated over their own grid."
    if fit.method in ("nuts", "laplace"):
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
    for block in blocks:
        distinct = list(dict.fromkeys(map(str, block.priors)))
        text = ", ".join(distinct[:3]) + ", …" * (len(distinct) > 3)
        names.setdefault(text, []).append(block.name + "_sd" * block.is_penalised)
    return [f"{', '.join(own)} ~ {text}" for text, own in names.items()]


def _data(fit: "Fit", summary: Summary, blocks: list[Block]) -> Section:
    ranked = [(m, b) for b in effects.by_strength(fit, blocks) if (m := b.term.curve_margin)]
    names = list(dict.fromkeys(margin.curve.name for margin, _ in ranked))[:_MOST_CURVE_PANELS]
    drawn = [block for margin, block in ranked if margin.curve.name in names]
    text = "Check that this is what you meant to supply."
    if len(names) < len(fit.model._table.curves):
        text += " Only the curves with the largest effects are drawn."
    return Section(
        "What was read",
        text=text,
        facts={key: summary.facts[key] for key in _DATA_FACTS if key in summary.facts},
        pictures=pictures(data.curve_panels(fit, drawn)),
    )


def _effects(fit: "Fit", blocks: list[Block], remark: str) -> Section:
    text = (
        "Effects are on the scale of each parameter's link. A pointwise band holds the effect at "
        "any one point with probability 0.95, and the wider, simultaneous band holds all of it at "
        "once: use that one to say where an effect differs from zero."
    )
    if fit.method == "boost":
        text = (
            "Effects are on the scale of each parameter's link, and early stopping shrinks them "
            "towards zero. A bootstrap, where one was run, shows how they vary between resamples. "
            "Its quantiles are not credible or confidence bands."
        )
    panels = effects.effect_panels(fit, blocks) + component_panels(blocks)[:_MOST_CURVE_PANELS]
    return Section("Effects", text=f"{text} {remark}", pictures=pictures(panels))


def _estimates(summary: Summary, notes: list[str]) -> Section:
    tables = [
        text_table(title, table, _TABLE_READINGS.get(title.split()[0].rstrip(","), ""))
        for title, table in summary._titled.items()
    ]
    return Section("Estimates", tables=tables, notes=notes)


def _checks(fit: "Fit", loo: "Loo | None") -> Section:
    panels = [data.prediction_panel(fit)]
    text = "This family has no cdf, and so no quantile residuals."
    if fit.model.family.has_cdf:
        text = "Quantile residuals are standard normal if the model is right, in any family."
        panels += residuals.distribution_panels(fit)
        has_lags = any(x.lags for _, x in fit._design.layout.specification.inputs())
        if has_lags or isinstance(fit.model._index, pd.DatetimeIndex | pd.PeriodIndex):
            panels += residuals.autocorrelation_panels(fit)
    panels += checks.check_panels(fit, loo)
    return Section("Residuals and checks", text=text, pictures=pictures(panels))


def _identifiability(fit: "Fit", notes: list[str]) -> Section | None:
    table = fit.model.identifiability()
    if table.empty:
        return None
    reading = (
        "rank counts the components that hold 99.5% of the curves' variance. A low rank and a "
        "large condition number are usual for spectra. A term is not identified only if, besides, "
        "the shapes that the curves cannot see overlap those that the penalty leaves free."
    )
    text = "The data determine a coefficient function only in directions in which the curves vary."
    if notes:
        text += " An orange bar under an effect marks where most of its variance is the prior's."
    tables = [text_table("How well the curves determine each term", table, reading)]
    return Section("Identifiability", text=text, tables=tables, notes=notes)


def _convergence(fit: "Fit", summary: Summary) -> Section:
    text = "This method optimises instead of sampling; a failure would be a warning at the top."
    if panels := reliability.trace_panels(fit):
        text = (
            f"The draws can be trusted with no divergences, R-hat at most {LARGEST_R_HAT}, and an "
            f"effective sample size (ESS) of at least {LEAST_ESS} for every variable."
        )
    facts = {"Outcome": summary.facts["Convergence"]}
    return Section("Convergence", text=text, facts=facts, pictures=pictures(panels))


def _boosting(fit: "BoostedFit") -> Section:
    text = "Terms enter as they lower the loss. One that enters early and grows large matters most."
    figures = [picture(fit.plot_paths(), "Paths of the selected terms", text)]
    if (search := fit._estimate.details["search"]) and search["axes"]:
        text = (
            "The star marks the stopping iterations with the least risk. Fewer underfit and more "
            "overfit; a star on the edge means that the search was too short."
        )
        figures.append(picture(fit.plot_risk(), "Held-out risk", text))
    return Section("Boosting", pictures=figures)


def _loo(fit: "Fit", loo: "Loo | None") -> Section:
    title = "Leave-one-out cross-validation"
    if fit.method == "boost":
        text = "A boosted fit has no posterior, and so no LOO. Use bs.cross_validate(model)."
        return Section(title, text=text)
    if loo is None:
        text = f"A report leaves LOO out above {checks.MOST_LOO_ROWS:,} rows, as it is slow."
        return Section(title, text=f"{text} fit.loo() computes it.")
    return Section(
        title,
        text="LOO estimates how well the model predicts rows that it has not seen. A higher elpd "
        "is better, and has meaning only beside another model of the same rows (bs.compare).",
        facts=loo._summary().facts,
        pictures=pictures([reliability.pareto_panel(loo)]),
        notes=loo.notes,
    )
