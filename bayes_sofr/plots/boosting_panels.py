"""The held-out risk of boosting, and the paths of its terms."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from bayes_sofr.engines.boosting.entry import history_of
from bayes_sofr.fitting.result import Result
from bayes_sofr.plots import style
from bayes_sofr.summaries.boosting_tables import risk_table, size_paths

_MOST_NAMED_TERMS = 6
_MOST_TICKS = 8


def plot_risk(result: Result, given: Any = None) -> Figure:
    """A curve for one stopping iteration. For more, a surface for each pair, with the least risk
    over the others."""
    history = history_of(result.estimate)
    risk = risk_table(history).where(np.isfinite)
    pairs = list(combinations(risk.index.names, 2))
    figure, axes = style.new_figure(max(len(pairs), 1), size=(5.4, 4.0), ax=given)
    if not pairs:
        _draw_curve(axes[0], risk)
    best = dict(zip(risk.index.names, np.ravel(risk.idxmin()), strict=True))
    for ax, pair in zip(axes, pairs, strict=False):
        part = risk.groupby(list(pair)).min()
        _draw_surface(ax, part.unstack(pair[0]), best[pair[0]], best[pair[1]])
        style.label(ax, f"iterations of {pair[0]}", f"iterations of {pair[1]}")
    if given is None:
        figure.suptitle(style.plain(f"Held-out risk, from {history.resampling}", 80), fontsize=10.5)
    return figure


def plot_paths(result: Result, given: Any = None) -> Figure:
    paths = {name: size_paths(result, name) for name in result.family.shown}
    shown = {name: table for name, table in paths.items() if len(table.columns)}
    figure, axes = style.new_figure(max(len(shown), 1), ax=given)
    if not shown:
        axes[0].set_axis_off()
        axes[0].text(0.5, 0.5, "No term was selected.", ha="center", color=style.GREY)
    for ax, (name, table) in zip(axes, shown.items(), strict=False):
        ranked = table.iloc[-1].sort_values(ascending=False).index
        for label in ranked[_MOST_NAMED_TERMS:]:
            ax.plot(table[label], color=style.LIGHT_GREY, linewidth=0.8)
        lines = {
            label: ax.plot(table[label], color=style.colour(j))[0]
            for j, label in enumerate(ranked[:_MOST_NAMED_TERMS])
        }
        ax.set(xlim=(0, table.index[-1]), ylim=(0, None))
        style.legend(ax, lines, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        style.label(ax, "iteration", "sd of the term over the rows", name)
    if given is None:
        figure.set_figwidth(1.25 * figure.get_figwidth())  # room for the legends
    return figure


def _draw_curve(ax: Axes, risk: pd.Series) -> None:
    ax.plot(risk, color=style.BLUE, marker=".")
    (chosen,) = ax.plot(risk.idxmin(), risk.min(), "*", color=style.RED, markersize=13)
    ax.set_xscale("log")
    whose = "" if risk.index.name == "mstop" else f" of {risk.index.name}"
    style.label(ax, f"iterations{whose}", "negative log-likelihood per observation")
    style.legend(ax, {f"best: {risk.idxmin()}": chosen})


def _draw_surface(ax: Axes, table: pd.DataFrame, best_x: int, best_y: int) -> None:
    table = table.sort_index().sort_index(axis=1)
    excess = table.to_numpy() - np.nanmin(table)
    # Overfitted corners can be far worse than the rest, and would take all the colours.
    top = max(np.nanquantile(excess, 0.9), 1e-12)
    image = ax.imshow(
        excess,
        cmap=f"{style.SEQUENTIAL}_r",
        norm=PowerNorm(0.5, 0, top),
        origin="lower",
        aspect="auto",
    )
    bar = ax.figure.colorbar(image, ax=ax, extend="max")
    bar.set_label(f"risk above the least, {np.nanmin(table):.4g}", fontsize=9)
    bar.ax.tick_params(labelsize=8)
    place = table.columns.get_loc(best_x), table.index.get_loc(best_y)
    (chosen,) = ax.plot(*place, "*", color=style.RED, markersize=13, markeredgecolor="white")
    for axis, values in ((ax.xaxis, table.columns), (ax.yaxis, table.index)):
        positions = np.arange(len(values))[:: -(1 + (len(values) - 1) // _MOST_TICKS)]
        axis.set_ticks(positions, [str(value) for value in values[positions]])
    style.legend(ax, {f"best: {best_x}, {best_y}": chosen}, loc="lower left")
