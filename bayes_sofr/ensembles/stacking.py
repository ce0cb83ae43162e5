"""From fits and their held-out predictions to a stack."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, unconverted, warning_texts
from bayes_sofr.design.resampling.row_groups import twin_groups
from bayes_sofr.ensembles.stack import Stack
from bayes_sofr.ensembles.weights import ranking
from bayes_sofr.errors import InputError
from bayes_sofr.families.base import Family
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.loo import LAG_WARNING
from bayes_sofr.held_out.routes import HeldOut
from bayes_sofr.prediction.mixture import Blend
from bayes_sofr.prediction.scores import score_table

LEVEL = 0.95
# A member with less weight costs time in every prediction, and changes none.
_LEAST_WEIGHT = 1e-3
_OWN_CHOOSING = (
    "The held-out scores do not allow for the choosing: the weights, and each member's basis and "
    "smoothing, were chosen on these same rows. They are somewhat too hopeful, the more so the "
    "fewer the rows. For an honest figure, keep test rows apart and call .scores(test)."
)


def units(result: Result, groups: Array | None) -> tuple[Array | None, str]:
    """The rows that are left out together, and how to say so."""
    twins = twin_groups(result.design)
    if groups is None:
        return twins, "leave-one-out" + ", with duplicated rows left out together" * (
            twins is not None
        )
    groups = np.unique(groups, return_inverse=True)[1]
    if twins is not None:  # a duplicate in another group joins the two
        from scipy.sparse import coo_array, csgraph

        links = coo_array(
            (np.ones(len(groups)), (groups, groups.max() + 1 + twins)), [2 * len(groups) + 1] * 2
        )
        groups = np.unique(csgraph.connected_components(links)[1][groups], return_inverse=True)[1]
    if groups.max() < 2:
        raise InputError(
            f"groups has only {groups.max() + 1} distinct label(s). Give at least three."
        )
    return groups, f"held-out groups ({groups.max() + 1} of them)"


def build_stack(
    members: dict[Any, Result],
    held: dict[Any, HeldOut],
    scheme: str,
    notes: Sequence[Note] = (),
    idle: Sequence[Any] = (),
) -> Stack:
    """The rows of every `HeldOut` are in the order of the first member's. The `idle` members
    get no weight, and come last so that none of them is taken for the best."""
    first = next(iter(members.values()))
    response = first.design.response
    table = ranking({name: x.log_density for name, x in held.items()}, response.weights)
    active = {name: x.log_density for name, x in held.items() if name not in idle}
    table = table.sort_index(key=lambda names: names.isin(idle), kind="stable")
    weights = ranking(active, response.weights)["weight"].reindex(table.index)
    weights = weights.where(weights >= _LEAST_WEIGHT, 0.0)
    table["weight"] = weights / weights.sum()
    members = {name: members[name] for name in table.index}
    alone = [
        held_out_columns([x.family], np.ones(1), [held[name]], first, whole=False)
        for name, x in members.items()
    ]
    scores = pd.DataFrame([score_table(first.family, response, x) for x in alone], table.index)
    shown = ["accuracy", "auc", "brier"] if first.family.levels else ["rmse", "coverage"]
    table = table.join(scores[shown if response.bounds is None else ["concordance"]])
    table["formulas"] = ["; ".join(x.layout.specification.formulas) for x in members.values()]

    used = table["weight"][table["weight"] > 0]
    families = [members[name].family for name in used.index]
    columns = held_out_columns(
        families, used.to_numpy(), [held[name] for name in used.index], first, whole=True
    )
    mixed = score_table(first.family, response, columns)
    notes = [*notes, *_narrow(mixed, response.weights.sum())]
    doubts = {name: warning_texts(members[name].estimate.notes) for name in used.index}
    notes += [unconverted(text, None) for text in by_text(doubts)]
    if any(x.layout.specification.lags for x in members.values()):
        notes.append(unconverted(LAG_WARNING))
    held_out = pd.DataFrame(columns | response.columns, first.index)
    return Stack(
        members, table, held_out, mixed, scheme, (*notes, unconverted(_OWN_CHOOSING, None))
    )


def held_out_columns(
    families: list[Family], weights: Array, held: list[HeldOut], first: Result, whole: bool
) -> dict[str, Array]:
    """The CRPS is slow, and only for the `whole` stack."""
    blend, response = Blend(families, weights), first.design.response
    draws = blend.join(x.draws | response.known for x in held)
    columns = blend.columns(draws, LEVEL)
    columns["log_density"] = special.logsumexp(
        [x.log_density for x in held], b=weights[:, None], axis=0
    )
    if not first.family.levels and response.bounds is None:
        columns["crps"] = (
            blend.crps(draws, response.y) if whole else np.full(len(response.y), np.nan)
        )
    return columns


def is_too_narrow(coverage: float, rows: float) -> bool:
    """Whether 95% intervals miss by more than chance, and by enough to matter."""
    return bool(coverage < min(0.9, LEVEL - 3 * np.sqrt(LEVEL * (1 - LEVEL) / rows)))


def _narrow(scores: pd.Series, rows: float) -> list[Note]:
    coverage = scores.get("coverage", np.nan)
    if not is_too_narrow(coverage, rows):
        return []
    text = (
        f"The 95% intervals hold only {coverage:.0%} of the held-out responses, so they are too "
        "narrow. If a group's rows are scans of one sample, average them first; for counts, try "
        'family="negative_binomial".'
    )
    return [unconverted(text)]


def by_text(texts):  # type: ignore
    from bayes_sofr.base.notes import attributed_to_models

    return tuple(
        x.text for x in attributed_to_models({k: map(unconverted, v) for k, v in texts.items()})
    )
