"""The tables and sentences that describe a boosted fit."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_sofr.base.messages import Message
from bayes_sofr.design.structure import Block, term_index
from bayes_sofr.effects.term_effects import EffectPoints, effect_bands
from bayes_sofr.engines.boosting.entry import History, history_of
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.errors import InputError, listing
from bayes_sofr.fitting.result import Result
from bayes_sofr.terms.recipes.linear import INTERCEPT

_BANDS_LEGEND = (
    "Intervals are quantiles of the fits to bootstrap samples, at the same mstop. They show how "
    "much the shrunken estimate varies, and are neither confidence nor credible intervals."
)
# The command has no flag for a bootstrap.
_NO_BANDS_LEGEND = "Estimates are shrunk towards zero, and have no intervals." + Message(
    " For bootstrap intervals, pass resampling=bs.Bootstrap(100).", ""
)
_IMPORTANCE_LEGEND = (
    "importance is the fall in the training loss (the negative log-likelihood per observation) "
    "over a term's updates, and share is its part of that of all terms of its parameter."
)


def selected_blocks(result: Result) -> list[Block]:
    """Return the term that each boosting update chose, in the order of the updates."""
    return [result.layout.blocks[j] for j in history_of(result.estimate).selected]


def importance(result: Result) -> pd.DataFrame:
    """Return each term's `importance`, `share` and `updates`, by parameter and then importance.

    The importance is the fall in the training loss over the term's updates, and the share is its
    part of that of all terms of its parameter. Intercepts are left out.
    """
    blocks = result.layout.blocks
    history = history_of(result.estimate)
    falls = np.bincount(history.selected, -np.diff(history.losses), len(blocks)).astype(float)
    parameters = np.array([result.family.parameters.index(block.parameter) for block in blocks])
    is_term = np.array([block.label != INTERCEPT.label for block in blocks])
    totals = np.bincount(parameters, falls * is_term)[parameters]
    columns = {
        "importance": falls,
        "share": falls / np.where(totals > 0, totals, np.inf),
        "updates": np.bincount(history.selected, minlength=len(blocks)),
    }
    order = np.lexsort((-falls, parameters))
    return pd.DataFrame(columns, term_index(blocks)).iloc[order[is_term[order]]]


def path_table(block: Block, estimate: Estimate, at: EffectPoints = None) -> pd.DataFrame:
    """Return a term's effect as boosting went on, by iteration (rows) and point (columns)."""
    history = history_of(estimate)
    points, bands = effect_bands(block, replace(estimate, draws=history.path), at)
    iterations = pd.Index(history.path_iterations, name="iteration")
    return pd.DataFrame(bands.values(bands.draws), iterations, points)


def term_sd_paths(result: Result, parameter: str) -> pd.DataFrame:
    """Return, by iteration, the sd over the rows of each selected term's values in a parameter."""
    design = result.design
    history = history_of(result.estimate)
    shares = design.response.weights / design.response.weights.sum()
    selected = set(selected_blocks(result))
    sds = {}
    for block in design.layout.blocks_of(parameter):
        if block in selected and block.label != INTERCEPT.label:
            values = design.matrix_of(block) @ history.path[:, block.coefficients].T
            sds[block.label] = np.sqrt(shares @ (values - shares @ values) ** 2)
    table = pd.DataFrame(sds, pd.Index(history.path_iterations, name="iteration"))
    return table.loc[: history.mstop[parameter]] if history.cyclic else table


def risk_table(history: History) -> pd.Series:
    """Return the mean held-out risk at each mstop that was tried, or raise if none was."""
    search = history.search
    if search is None or not search.axes:
        raise InputError(
            "This fit did not search for its stopping iterations, so it has no held-out risk. "
            "Call bs.boost() without mstop, on a model with terms."
        )
    grid = pd.MultiIndex.from_arrays(list(search.points.T), names=search.axes)
    index = grid.get_level_values(0) if len(search.axes) == 1 else grid
    return pd.Series(search.risks.mean(axis=0), index, name="risk").sort_index()


def boosting_remarks(history: History, terms: pd.DataFrame) -> list[str]:
    """Return the sentences of a boosted fit's summary: the unselected terms, and the legends.

    `terms` is the table that `importance` returns.
    """
    remarks = []
    unselected = [f"{label} in {name}" for name, label in terms.index[terms["updates"] == 0]]
    if unselected:
        remarks.append(f"Never selected: {listing(unselected, 10)}.")
    remarks.append(_IMPORTANCE_LEGEND)
    remarks.append(_NO_BANDS_LEGEND if history.resampled is None else _BANDS_LEGEND)
    return remarks


def boosting_facts(
    history: History, deviance: float, parameters: tuple[str, ...]
) -> dict[str, list[str]]:
    """Return the lines "Method", "Stopping" and "Fit" of a boosted fit's summary.

    Step lengths and stopping iterations are given for these `parameters` alone.
    """

    def by_parameter(values: Mapping[str, float]) -> str:
        return ", ".join(f"{name} {x:.10g}" for name, x in values.items() if name in parameters)

    penalty = "no penalty" if history.df is None else f"df {history.df:g}"
    units = "standardised response" if history.is_standardised else "plain gradients"
    method = [
        f"{'cyclic' if history.cyclic else 'non-cyclic'} boosting, {penalty}",
        f"steps {by_parameter(history.step)} ({units})",
    ]
    stopping = [f"mstop {by_parameter(history.mstop)}"]
    fit = f"global deviance {deviance:.1f}"
    if search := history.search:
        stopping.append(f"chosen by {history.resampling}")
        fit += f", held-out risk {search.risks[:, search.best].mean():.4g}"
    return {"Method": method, "Stopping": stopping, "Fit": [fit]}
