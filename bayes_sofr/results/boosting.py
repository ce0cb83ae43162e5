"""What a boosted estimate says, as tables."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.table import Table
from bayes_sofr.design.structure import Block, Design, Layout
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.errors import InputError, listing
from bayes_sofr.formula.calls import INTERCEPT
from bayes_sofr.results import effects, predictive
from bayes_sofr.results.summary import Summary, constant_table, data_facts, model_facts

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


def term_index(blocks: Sequence[Block]) -> pd.MultiIndex:
    keys = [(block.parameter, block.label) for block in blocks]
    return pd.MultiIndex.from_tuples(keys, names=["parameter", "term"])


def selected_blocks(layout: Layout, estimate: Estimate) -> list[Block]:
    """The term of each update."""
    return [layout.blocks[j] for j in estimate.details["selected"]]


def importance(layout: Layout, estimate: Estimate) -> pd.DataFrame:
    selected, count = estimate.details["selected"], len(layout.blocks)
    falls = np.bincount(selected, -np.diff(estimate.details["losses"]), count).astype(float)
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


def effect_table(
    block: Block, estimate: Estimate, at: Any = None, level: float = 0.95, band: str = "pointwise"
) -> pd.DataFrame:
    """`mean` is the fit to all rows, and the other columns describe the bootstrap's fits."""
    table = effects.effect_table(block, estimate, at, level, band)
    if estimate.details["resampled"] is None:
        table[["sd", "lower", "upper"]] = np.nan
        table.attrs["band"] = "none"
        return table
    mean = table["mean"].to_numpy()
    table = effects.effect_table(block, _resampled(estimate), at, level, band).assign(mean=mean)
    table.attrs["band"] = f"{band} quantiles of {estimate.details['resampling']}"
    return table


def path_table(block: Block, estimate: Estimate, at: Any = None) -> pd.DataFrame:
    index, bands = effects.effect_bands(
        block, replace(estimate, draws=estimate.details["path"]), at
    )
    iterations = pd.Index(estimate.details["path_iterations"], name="iteration")
    return pd.DataFrame(bands.at(bands.draws, slice(None)), iterations, index)


def size_paths(design: Design, estimate: Estimate, parameter: str) -> pd.DataFrame:
    """By iteration, the standard deviation over the rows of each selected term's values."""
    shares = design.response.weights / design.response.weights.sum()
    chosen, sizes = set(selected_blocks(design.layout, estimate)), {}
    for block in design.layout.blocks_of(parameter):
        if block in chosen and block.label != INTERCEPT.label:
            values = design.matrix_of(block) @ estimate.details["path"][:, block.coefficients].T
            sizes[block.label] = np.sqrt(shares @ (values - shares @ values) ** 2)
    return pd.DataFrame(sizes, pd.Index(estimate.details["path_iterations"], name="iteration"))


def risk_table(estimate: Estimate) -> pd.Series:
    search = estimate.details["search"]
    if search is None or not search["axes"]:
        raise InputError(
            "This fit did not search for its stopping iterations, so it has no held-out risk. "
            "Call bs.boost() without mstop, on a model with terms."
        )
    points, names = search["points"].T, search["axes"]
    index = pd.MultiIndex.from_arrays(list(points), names=names)
    if len(names) == 1:
        index = index.get_level_values(0)
    return pd.Series(search["risks"].mean(axis=0), index, name="risk").sort_index()


def summarise(design: Design, estimate: Estimate, table: Table, dropped: Sequence[str]) -> Summary:
    details = estimate.details
    has_bands = details["resampled"] is not None
    terms = importance(design.layout, estimate)
    unselected = terms.index[terms["updates"] == 0]
    notes = [note.text for note in estimate.notes if not note.is_warning]
    if len(unselected):
        names = (f"{label} in {parameter}" for parameter, label in unselected)
        notes.append(f"Never selected: {listing(names, 10)}.")
    constants = constant_table(design, _resampled(estimate) if has_bands else estimate)
    intervals = ", with 95% bootstrap intervals" * has_bands
    tables = {
        "Selected terms": terms[terms["updates"] > 0],
        f"Coefficients, on the link scale{intervals}": _coefficient_table(design.layout, estimate),
        f"Constant parameters{intervals}": constants,
    }
    absent = [] if has_bands else ["sd", "lower", "upper"]
    return Summary(
        data_facts(design, table, dropped) | model_facts(design) | _facts(design, estimate),
        {title: x.drop(columns=absent, errors="ignore") for title, x in tables.items() if len(x)},
        (*notes, _IMPORTANCE_LEGEND, _BANDS_LEGEND if has_bands else _NO_BANDS_LEGEND),
        tuple(note.text for note in estimate.notes if note.is_warning),
    )


def _facts(design: Design, estimate: Estimate) -> dict[str, list[str]]:
    details, search = estimate.details, estimate.details["search"]

    def by_name(values: dict[str, float]) -> str:
        return ", ".join(f"{name} {value:.10g}" for name, value in values.items())

    penalty = "no penalty" if details["df"] is None else f"df {details['df']:g}"
    units = "standardised response" if details["is_standardised"] else "plain gradients"
    stopping = [f"mstop {by_name(details['mstop'])}"]
    fit = design.response.weights @ predictive.deviance(design, estimate)
    text = f"global deviance {fit:.1f}"
    if search is not None:
        stopping.append(f"chosen by {details['resampling']}")
        text += f", held-out risk {search['risks'][:, search['best']].mean():.4g}"
    return {
        "Method": [
            f"{'cyclic' if details['cyclic'] else 'non-cyclic'} boosting, {penalty}",
            f"steps {by_name(details['step'])} ({units})",
        ],
        "Stopping": stopping,
        "Fit": [text],
    }


def _coefficient_table(layout: Layout, estimate: Estimate) -> pd.DataFrame:
    chosen = set(selected_blocks(layout, estimate))
    keys: list[tuple[str, str]] = []
    rows: list[Array] = []
    columns = ["mean", "sd", "lower", "upper"]
    for block in layout.blocks:
        if block.term.shape == "coefficients" and (
            block in chosen or block.label == INTERCEPT.label
        ):
            table = effect_table(block, estimate)
            rows += list(table[columns].to_numpy())
            for level in table.index:
                cell = ":".join(map(str, level)) if isinstance(level, tuple) else level
                keys.append((block.parameter, block.label + f"[{cell}]" * bool(block.term.axes)))
    index = pd.MultiIndex.from_tuples(keys, names=["parameter", "term"])
    return pd.DataFrame(rows, index, ["estimate", *columns[1:]])


def _resampled(estimate: Estimate) -> Estimate:
    return replace(estimate, draws=estimate.details["resampled"])
