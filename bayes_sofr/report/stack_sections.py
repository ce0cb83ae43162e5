"""The sections of the report on an ensemble."""

from collections.abc import Sequence
from dataclasses import replace

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import compose
from bayes_sofr.base.notes import warning_texts
from bayes_sofr.ensembles.search import FIT_BEST_ALONE
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.plots import comparison_panels
from bayes_sofr.plots.subsets import response_label
from bayes_sofr.prediction.predictor import Request
from bayes_sofr.report.assessment_sections import (
    on_warnings,
    outliers_section,
    scores_section,
    verdict,
)
from bayes_sofr.report.fit_sections import model_sections
from bayes_sofr.report.parts import Page, Section, picture, text_table
from bayes_sofr.summaries.summary import summarise_stack
from bayes_sofr.validation.assessment import Assessment, assess_stack

_MEMBERS_READING = (
    "The best model comes first. elpd is the log predictive density of the held-out rows, and "
    "elpd_diff the loss against the best; a loss under about twice its diff_se does not decide. "
    "weight is each model's share in the mixture that makes the predictions."
)


def stack_page(stack: Stack) -> Page:
    summary, table, found = summarise_stack(stack), stack.table, assess_stack(stack)
    panel, response = (
        comparison_panels.comparison_panel(table),
        response_label(stack.best_result.design),
    )
    members = Section(
        "Members",
        tables=[
            text_table("Ranking", table.drop(columns=["se", "formulas"]), _MEMBERS_READING),
            text_table("Formulas", table[["formulas"]]),
        ],
        pictures=[picture(comparison_panels.plot_comparison(table), panel.title, panel.reading)],
        notes=summary.notes[:-1],
    )
    model, read, effects = model_sections(stack.best_result)
    text = f"This is the best single member, {table.index[0]}."
    if stack.best is not stack.best_result:
        text = "This is the best single model among the members, or among their members."
    sections = [
        scores_section(found, response, summary.notes[-1:]),
        replace(effects, text=f"{text} {effects.text}"),
        outliers_section(found, _influence(stack, found)),
        read,
        members,
        replace(model, title="Best member", text=f"{text} {model.text}"),
    ]
    warnings = [*summary.warnings, *_best_members_doubts(stack, summary.warnings)]
    if stack.best_result.reading.warning:
        warnings.insert(0, stack.best_result.reading.warning.text)
    return Page(sections, warnings, [*verdict(found, response), on_warnings(len(warnings))])


def _best_members_doubts(stack: Stack, given: Sequence[str]) -> list[str]:
    """Their remedies are options of a single fit, which neither a search nor a stack takes."""
    return [
        compose(
            "The best member, whose effects are shown, warns: {} To follow that, fit it alone: {}.",
            text,
            FIT_BEST_ALONE,
        )
        for text in warning_texts(stack.best_result.notes)
        if text not in given
    ]


def _influence(stack: Stack, found: Assessment) -> Array:
    fitted = stack.predict(Request()).distribution
    return fitted.log_density() - found.rows["log_density"].to_numpy()
