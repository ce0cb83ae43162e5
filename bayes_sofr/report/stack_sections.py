"""The sections of the report on an ensemble."""

from dataclasses import replace

import pandas as pd

from bayes_sofr.base.notes import warnings_in
from bayes_sofr.plots import comparison, data
from bayes_sofr.plots.rows import response_label
from bayes_sofr.plots.style import Panel
from bayes_sofr.report.fit_sections import model_sections
from bayes_sofr.report.parts import Section, picture, pictures, text_table
from bayes_sofr.results.stack import Stack
from bayes_sofr.results.summary import summarise_stack

_MEMBERS_READING = (
    "The best model comes first. elpd is the log predictive density of the held-out rows, and "
    "elpd_diff the loss against the best; a loss under about twice its diff_se does not decide. "
    "weight is each model's share in the mixture that makes the predictions."
)


def stack_sections(stack: Stack) -> tuple[list[Section], list[str]]:
    """The sections, and the warnings that go above them."""
    summary, table, panel = (
        summarise_stack(stack),
        stack.table,
        comparison.comparison_panel(stack.table),
    )
    scores = Section(
        "Predictions",
        text=f"The mixture was judged by {stack.scheme}.",
        tables=[text_table("Held-out scores", pd.DataFrame([stack.scores]))],
        pictures=pictures([_held_out_panel(stack)]),
        notes=summary.notes,
    )
    members = Section(
        "Members",
        tables=[
            text_table("Ranking", table.drop(columns=["se", "formulas"]), _MEMBERS_READING),
            text_table("Formulas", table[["formulas"]]),
        ],
        pictures=[picture(comparison.plot_comparison(table), panel.title, panel.reading)],
    )
    model, read, effects = model_sections(stack.best)
    text = f"This is the best single member, {table.index[0]}. {model.text}"
    best = [replace(model, title="Best member", text=text), replace(effects, title="Its effects")]
    return [scores, members, *best, read], list(
        dict.fromkeys([*summary.warnings, *warnings_in(stack.best.estimate.notes)])
    )


def _held_out_panel(stack: Stack) -> Panel:
    rows, levels = stack.held_out, stack.best.family.levels
    title = "Observed against held-out predictions"
    if levels:
        by_class = {str(name): rows[f"p_{name}"].to_numpy() for name in levels}
        tables = data.calibration(by_class, rows["observed"].to_numpy())
        reading = (
            "The share that falls in a class should lie on the line, within the 95% intervals."
        )
        return Panel.of(
            title,
            data.draw_calibration,
            tables,
            x="held-out probability",
            y="observed share",
            reading=reading,
        )
    table = rows.rename(columns={"mean": "fitted"})
    reading = "Each row was predicted without itself. The grey lines are its 95% interval."
    label = response_label(stack.best.design)
    return Panel.of(
        title, data.draw_predictions, table, x="held-out mean", y=label, reading=reading
    )
