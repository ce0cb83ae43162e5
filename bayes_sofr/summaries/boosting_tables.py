"""What a boosted estimate says, as tables."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.design.structure import Block, term_index
from bayes_sofr.effects import term_effects
from bayes_sofr.engines.boosting.entry import History, history_of
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.errors import InputError, listing
from bayes_sofr.fitting.result import Result
from bayes_sofr.terms.recipes.linear import INTERCEPT

_BANDS_LEGEND = (
    "Intervals are quantiles of the fits to bootstrap samples, at the same mstop. They show how "
    "much the shrunken estimate varies, and are neither confidence nor credible intervals."
)
_NO_BANDS_LEGEND = (
    "Estimates are shrunk towards zero, and have no intervals. For bootstrap intervals, pass "
    "resampling=bs.Bootstrap(100)."
)
_IMPORTANCE_LEGEND = (
    "importance is the fall in the training loss (the negative log-likelihood per observation) "
    "over a term's updates, and share is its part of that of all terms of its parameter."
)


def selected_blocks(result: Result) -> list[Block]:
    """The term of each update."""
    return [result.layout.blocks[j] for j in history_of(result.estimate).selected]


def importance(result: Result) -> pd.DataFrame:
    layout, history = result.layout, history_of(result.estimate)
    selected, count = history.selected, len(layout.blocks)
    falls = np.bincount(selected, -np.diff(history.losses), count).astype(float)
    parameters = np.array([layout.family.parameters.index(b.parameter) for b in layout.blocks])
    is_term = np.array([block.label != INTERCEPT.label for block in layout.blocks])
    totals = np.bincount(parameters, falls * is_term)[parameters]
    columns = {
        "importance": falls,
        "share": falls / np.where(totals > 0, totals, np.inf),
        "updates": np.bincount(selected, minlength=count),
    }
    order = np.lexsort((-falls, parameters))
    return pd.DataFrame(columns, term_index(layout.blocks)).iloc[order[is_term[order]]]


def path_table(block: Block, estimate: Estimate, at: Any = None) -> pd.DataFrame:
    history = history_of(estimate)
    index, bands = term_effects.effect_bands(block, replace(estimate, draws=history.path), at)
    iterations = pd.Index(history.path_iterations, name="iteration")
    return pd.DataFrame(bands.at(bands.draws, slice(None)), iterations, index)


def size_paths(result: Result, parameter: str) -> pd.DataFrame:
    """By iteration, the standard deviation over the rows of each selected term's values."""
    design, history = result.design, history_of(result.estimate)
    shares = design.response.weights / design.response.weights.sum()
    chosen, sizes = set(selected_blocks(result)), {}
    for block in design.layout.blocks_of(parameter):
        if block in chosen and block.label != INTERCEPT.label:
            values = design.matrix_of(block) @ history.path[:, block.coefficients].T
            sizes[block.label] = np.sqrt(shares @ (values - shares @ values) ** 2)
    table = pd.DataFrame(sizes, pd.Index(history.path_iterations, name="iteration"))
    return table.loc[: history.mstop[parameter]] if history.cyclic else table


def risk_table(history: History) -> pd.Series:
    if (search := history.search) is None or not search.axes:
        raise InputError(
            "This fit did not search for its stopping iterations, so it has no held-out risk. "
            "Call bs.boost() without mstop, on a model with terms."
        )
    index = pd.MultiIndex.from_arrays(list(search.points.T), names=search.axes)
    if len(search.axes) == 1:
        index = index.get_level_values(0)
    return pd.Series(search.risks.mean(axis=0), index, name="risk").sort_index()


def notes(history: History, terms: pd.DataFrame) -> list[str]:
    """`terms` is the table of their importance."""
    unselected = [f"{label} in {name}" for name, label in terms.index[terms["updates"] == 0]]
    never = [f"Never selected: {listing(unselected, 10)}."] * bool(unselected)
    return [
        *never,
        _IMPORTANCE_LEGEND,
        _NO_BANDS_LEGEND if history.resampled is None else _BANDS_LEGEND,
    ]


def facts(history: History, deviance: float, shown: tuple[str, ...]) -> dict[str, list[str]]:
    def by_name(values: Mapping[str, float]) -> str:
        return ", ".join(f"{name} {value:.10g}" for name, value in values.items() if name in shown)

    penalty = "no penalty" if history.df is None else f"df {history.df:g}"
    units = "standardised response" if history.is_standardised else "plain gradients"
    stopping, fit = [f"mstop {by_name(history.mstop)}"], f"global deviance {deviance:.1f}"
    if search := history.search:
        stopping.append(f"chosen by {history.resampling}")
        fit += f", held-out risk {search.risks[:, search.best].mean():.4g}"
    method = [
        f"{'cyclic' if history.cyclic else 'non-cyclic'} boosting, {penalty}",
        f"steps {by_name(history.step)} ({units})",
    ]
    return {"Method": method, "Stopping": stopping, "Fit": [fit]}
