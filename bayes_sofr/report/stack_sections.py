"""The sections of the report on an ensemble."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import compose, join_messages
from bayes_sofr.base.notes import warning_texts
from bayes_sofr.ensembles.search import FIT_BEST_ALONE
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.plots import comparison_panels
from bayes_sofr.plots.subsets import response_label
from bayes_sofr.prediction.predictor import Request
from bayes_sofr.report.assessment_sections import outliers_section, scores_section
from bayes_sofr.report.class_sections import class_sections, with_classes
from bayes_sofr.report.fit_sections import model_sections
from bayes_sofr.report.new_group_sections import new_groups_sections, with_new_groups
from bayes_sofr.report.parts import Page, Section, picture, text_table
from bayes_sofr.report.verdict import verdict_on
from bayes_sofr.summaries.summary import summarise_stack
from bayes_sofr.validation.assessment import Assessment, assess_stack
from bayes_sofr.validation.identification import training_identification
from bayes_sofr.validation.new_groups import assess_new_groups

_MEMBERS_CAPTION = (
    "The best model comes first. elpd is the log predictive density of the held-out rows, and "
    "elpd_diff the loss against the best; a loss under about twice its diff_se does not decide. "
    "weight is each model's share in the mixture that makes the predictions."
)


def stack_page(stack: Stack) -> Page:
    """Return the report on an ensemble: its scores and members, and its best member's effects."""
    summary = summarise_stack(stack)
    assessment = assess_stack(stack)
    response = response_label(stack.best_result.design)
    best = model_sections(stack.best_result)
    introduction = f"This is the best single member, {stack.table.index[0]}."
    if stack.best is not stack.best_result:
        introduction = "This is the best single model among the members, or among their members."
    on_scores = stack.optimism_remark.text
    on_members = [note for note in summary.notes if note != on_scores]
    new_groups = assess_new_groups(stack)
    classes = training_identification(stack, assessment)
    sections = [
        scores_section(assessment, response, (on_scores,)),
        *class_sections(classes),
        *new_groups_sections(assessment, new_groups, response),
        replace(best.effects, text=join_messages([introduction, best.effects.text])),
        outliers_section(assessment, _influence(stack, assessment)),
        best.data,
        _members_section(stack.table, on_members),
        replace(
            best.model, title="Best member", text=join_messages([introduction, best.model.text])
        ),
    ]
    warnings = [*summary.warnings, *_best_member_warnings(stack, summary.warnings)]
    if stack.best_result.reading.warning:
        warnings.insert(0, stack.best_result.reading.warning.text)
    verdict = with_classes(verdict_on(assessment, response), classes)
    verdict = with_new_groups(verdict, new_groups, response)
    return Page(sections, warnings, verdict)


def _members_section(table: pd.DataFrame, notes: Sequence[str]) -> Section:
    """Return the section with the ranking and formulas of the members, from the stack's table."""
    panel = comparison_panels.comparison_panel(table)
    return Section(
        "Members",
        tables=[
            text_table("Ranking", table.drop(columns=["se", "formulas"]), _MEMBERS_CAPTION),
            text_table("Formulas", table[["formulas"]]),
        ],
        pictures=[picture(comparison_panels.plot_comparison(table), panel.title, panel.caption)],
        notes=notes,
    )


def _best_member_warnings(stack: Stack, already_shown: Sequence[str]) -> list[str]:
    """Return the best member's warnings that are not `already_shown`, with advice to fit it alone.

    Their remedies are options of a single fit, which neither a search nor a stack takes.
    """
    return [
        compose(
            "The best member, whose effects are shown, warns: {} To follow that, fit it alone: {}.",
            text,
            FIT_BEST_ALONE,
        )
        for text in warning_texts(stack.best_result.notes)
        if text not in already_shown
    ]


def _influence(stack: Stack, assessment: Assessment) -> Array:
    """Return the log density that each training row gains by being in the ensemble's fits."""
    fitted = stack.predict(Request()).distribution
    return fitted.log_density() - assessment.rows["log_density"].to_numpy()
