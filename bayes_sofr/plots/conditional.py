"""The predictive distribution along one scalar, with the rest held typical."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.table import Factor
from bayes_sofr.design.applying.typical_rows import along
from bayes_sofr.effects import questions
from bayes_sofr.fitting.result import Result
from bayes_sofr.formula.expressions import columns_of
from bayes_sofr.plots import style
from bayes_sofr.plots.data import draw_observed
from bayes_sofr.plots.style import Panel
from bayes_sofr.plots.subsets import representative_rows, response_label
from bayes_sofr.prediction.posterior import PosteriorPredictive
from bayes_sofr.terms.names import quoted

_MOST_POINTS = 2000


def plot_conditional(
    result: Result, variable: str, probabilities: Sequence[float], ax: Any
) -> Figure:
    design, points, observed = along(result.design, result.table, variable)
    family, estimate = result.family, result.estimate
    levels: tuple[Any, ...] = ()
    if isinstance(points, Factor) and isinstance(observed, Factor):
        levels = points.present_levels()
        x, seen = np.arange(len(points)), np.searchsorted(points.codes, observed.codes)
    else:
        x, seen = np.asarray(points), np.asarray(observed)
    inputs = [x.expression for _, x in result.layout.specification.inputs()]
    others = any(
        columns_of(quoted(x) if x in result.table.curves else x) != [variable] for x in inputs
    )
    title = f"{response_label(design)} by {variable}" + ", the rest held typical" * others
    if family.levels:
        tables = {
            name: pd.DataFrame(questions.parameter_table(design, estimate, f"p_{name}", 0.95), x)
            for name in family.levels[len(family.levels) == 2 :]
        }
        panel = Panel.of(title, draw_probabilities, tables, levels, x=variable, y="probability")
    else:
        chosen = sorted(probabilities)
        centiles = pd.DataFrame(
            PosteriorPredictive(design, estimate).quantiles(chosen).T, x, chosen
        )
        rows = representative_rows(result.design.response.weights, _MOST_POINTS)
        data = np.array([seen, result.design.response.y, result.design.response.kinds])[:, rows]
        panel = Panel.of(
            title, draw_centiles, centiles, data, levels, x=variable, y=response_label(design)
        )
    return style.figure_of([panel], ax=ax, size=(5.6, 3.8))


def draw_centiles(ax: Axes, centiles: pd.DataFrame, data: Array, levels: tuple[Any, ...]) -> Axes:
    """`data` has the fitted rows' values of the variable, their responses and their kinds."""
    jitter = 0.2 * np.sin(7.0 * np.arange(data.shape[1])) * bool(levels)
    for position, (probability, values) in enumerate(centiles.items()):
        look: dict[str, Any] = {"color": style.BLUE, "linewidth": 2.2 - 3 * abs(probability - 0.5)}
        if levels:
            ax.hlines(values, centiles.index - 0.35, centiles.index + 0.35, **look)
        else:
            ax.plot(values, **look)
        end = values.index[-1] + 0.35 * bool(levels), values.iloc[-1]
        if position == 0 or end[1] != centiles.iloc[-1, position - 1]:
            name = f"{100 * probability:g}%"
            ax.annotate(name, end, (3, 0), textcoords="offset points", va="center", fontsize=7.5)
    points = draw_observed(ax, data[0] + jitter, data[1], data[2], style.LIGHT_GREY, zorder=0)
    style.key(ax, {"observed": points})
    return _with_levels(ax, levels)


def draw_probabilities(ax: Axes, tables: dict[Any, pd.DataFrame], levels: tuple[Any, ...]) -> Axes:
    """Each class's probability, with its pointwise 95% interval."""
    entries = {}
    for position, (name, table) in enumerate(tables.items()):
        colour, x = style.colour(position), table.index.to_numpy(float)
        if levels:
            x = x + 0.5 * ((position + 0.5) / len(tables) - 0.5)
            ax.vlines(x, table["lower"], table["upper"], color=colour)
        else:
            ax.fill_between(
                x, table["lower"], table["upper"], color=colour, alpha=0.16, linewidth=0
            )
        entries[name] = ax.plot(x, table["mean"], "o" if levels else "-", color=colour)[0]
    ax.set_ylim(0, 1)
    style.legend(ax, entries, "class")
    return _with_levels(ax, levels)


def _with_levels(ax: Axes, levels: tuple[Any, ...]) -> Axes:
    if levels:
        ax.set_xticks(
            range(len(levels)), [style.plain(x, max(64 // len(levels), 4)) for x in levels]
        )
    return ax
