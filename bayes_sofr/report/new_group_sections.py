"""What a report on a model with `re` terms says of groups that the model has not seen."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_sofr.base.messages import compose
from bayes_sofr.ensembles.stacking import is_too_narrow
from bayes_sofr.errors import listing
from bayes_sofr.plots.held_out_panels import held_out_panel
from bayes_sofr.report.parts import Section, pictures, text_table
from bayes_sofr.report.verdict import Verdict, verdict_on
from bayes_sofr.validation.assessment import Assessment
from bayes_sofr.validation.new_groups import NewGroups

# The scores that a verdict quotes, with their wording.
_QUOTED_SCORES = {
    "rmse": "RMSE {:.3g}",
    "r2": "r2 {:z.2f}",
    "accuracy": "accuracy {:.0%}",
    "concordance": "concordance {:.0%}",
}
_TEXT = (
    "The scores above are for a further row of a known group, whose effect the model has learned "
    "from the group's other rows. A new group's effect is unknown, so here each group is left out "
    "whole. Quote the figure that matches how the model will be used."
)


def with_new_groups(verdict: Verdict, new_groups: Sequence[NewGroups], response: str) -> Verdict:
    """Return the verdict, saying that it is for known groups, with a grade for new ones."""
    if not new_groups:
        return verdict
    factors = listing(each.factor for each in new_groups)
    headline = f"{verdict.headline.removesuffix('.')} (for known groups of {factors})."
    verdict = replace(verdict, headline=headline)
    for each in new_groups:
        assessment = each.assessment
        if not isinstance(assessment, Assessment):
            verdict = verdict.adding([f"New groups of {each.factor} could not be judged."])
            continue
        scores = assessment.scores.dropna()
        grade = _as_clause(verdict_on(assessment, response).headline)
        quoted = [
            form.format(scores[x]) for x, form in _QUOTED_SCORES.items() if x in scores.dropna()
        ]
        figures = f" ({', '.join(quoted)})" if quoted else ""
        verdict = verdict.adding([f"For new groups of {each.factor}, {grade}{figures}."])
        coverage = scores.get("coverage", np.nan)
        # A group's rows miss together, so chance is reckoned on the groups.
        if is_too_narrow(coverage, each.count):
            fault = f"For new groups of {each.factor}, its 95% intervals hold only {coverage:.0%}."
            verdict = verdict.adding(faults=[fault])
    return verdict


def _as_clause(sentence: str) -> str:
    """Return a sentence without its capital and its full stop."""
    return sentence[0].lower() + sentence[1:].removesuffix(".")


def new_groups_sections(
    known: Assessment, new_groups: Sequence[NewGroups], response: str
) -> list[Section]:
    """Return the section that sets any scores of new groups beside those of the `known`."""
    if not new_groups:
        return []
    scores = {"known groups": known.scores}
    panels = []
    notes = []
    for each in new_groups:
        label = f"new groups of {each.factor}"
        if isinstance(each.assessment, Assessment):
            scores[label] = each.assessment.scores
            panel = held_out_panel(each.assessment, response)
            panels.append(replace(panel, title=f"Predictions for {label}"))
        else:
            reason = each.assessment.reason
            notes.append(compose("The {} could not be judged. {}", label, reason))
    table = pd.DataFrame(scores).T.dropna(axis=1, how="all").rename_axis("rows of")
    tables = [text_table("Known and new groups", table, digits=3)]
    return [
        Section("New groups", text=_TEXT, tables=tables, pictures=pictures(panels), notes=notes)
    ]
