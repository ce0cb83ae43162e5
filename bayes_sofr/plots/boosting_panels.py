"""The held-out risk of boosting, and the paths of its terms."""

from itertools import combinations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from bayes_sofr.engines.boosting.entry import history_of
from bayes_sofr.fitting.result import Result
from bayes_sofr.plots import style
from bayes_sofr.plots.style import AxesArgument
from bayes_sofr.summaries.boosting_tables import risk_table, term_sd_paths

_MAX_NAMED_TERMS = 6
_MAX_TICKS = 8


def plot_risk(result: Result, ax: AxesArgument = None) -> Figure:
    """Return a figure of the held-out risk against the number of boosting iterations.

    One stopping iteration gives a curve. More give a heat map for each pair, of the least risk
    over the others.
    """
    history = history_of(result.estimate)
    risk = risk_table(history).where(np.isfinite)
    names = [str(name) for name in risk.index.names]
    pairs = list(combinations(names, 2))
    figure, axes = style.new_figure(max(len(pairs), 1), size=(5.4, 4.0), ax=ax)
    if not pairs:
        _draw_risk_curve(axes[0], risk)
    best = dict(zip(names, np.ravel(np.array(risk.idxmin())), strict=True))
    for panel_axes, (x, y) in zip(axes, pairs, strict=False):
        least_risk = risk.groupby([x, y]).min()
        _draw_risk_surface(panel_axes, least_risk.unstack(x), best[x], best[y])
        style.set_labels(panel_axes, f"iterations of {x}", f"iterations of {y}")
    if ax is None:
        figure.suptitle(
            style.literal_text(f"Held-out risk, from {history.resampling}", 80), fontsize=10.5
        )
    return figure


def plot_paths(result: Result, ax: AxesArgument = None) -> Figure:
    """Return a figure of each selected term's size by iteration, with a panel a parameter."""
    paths = {name: term_sd_paths(result, name) for name in result.family.shown}
    shown = {name: table for name, table in paths.items() if len(table.columns)}
    figure, axes = style.new_figure(max(len(shown), 1), ax=ax)
    if not shown:
        axes[0].set_axis_off()
        axes[0].text(0.5, 0.5, "No term was selected.", ha="center", color=style.GREY)
    for panel_axes, (parameter, table) in zip(axes, shown.items(), strict=False):
        _draw_paths(panel_axes, table)
        style.set_labels(panel_axes, "iteration", "sd of the term over the rows", parameter)
    if ax is None:
        figure.set_figwidth(1.25 * figure.get_figwidth())  # room for the legends
    return figure


def _draw_paths(ax: Axes, sizes: pd.DataFrame) -> None:
    """Draw each term's column by iteration. Those that end largest are coloured and named."""
    ranked = sizes.iloc[-1].sort_values(ascending=False).index
    for label in ranked[_MAX_NAMED_TERMS:]:
        ax.plot(sizes[label], color=style.LIGHT_GREY, linewidth=0.8)
    lines = {
        label: ax.plot(sizes[label], color=style.colour(position))[0]
        for position, label in enumerate(ranked[:_MAX_NAMED_TERMS])
    }
    ax.set(xlim=(0, sizes.index[-1]), ylim=(0, None))
    style.add_legend(ax, lines, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _draw_risk_curve(ax: Axes, risk: pd.Series) -> None:
    """Draw the risk against the iterations on a log scale, with a star at its minimum."""
    best = risk.index[int(risk.argmin())]
    ax.plot(risk, color=style.BLUE, marker=".")
    (star,) = ax.plot(best, risk.min(), "*", color=style.RED, markersize=13)
    ax.set_xscale("log")
    of_parameter = "" if risk.index.name == "mstop" else f" of {risk.index.name}"
    style.set_labels(ax, f"iterations{of_parameter}", "negative log-likelihood per observation")
    style.add_legend(ax, {f"best: {best}": star})


def _draw_risk_surface(ax: Axes, table: pd.DataFrame, best_x: int, best_y: int) -> None:
    """Draw a heat map of the risk above its minimum, with a star at the best pair of iterations.

    The table's columns and index are the iterations of two parameters.
    """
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
    column = np.searchsorted(table.columns, best_x)
    row = np.searchsorted(table.index, best_y)
    (star,) = ax.plot(column, row, "*", color=style.RED, markersize=13, markeredgecolor="white")
    for axis, values in ((ax.xaxis, table.columns), (ax.yaxis, table.index)):
        step = 1 + (len(values) - 1) // _MAX_TICKS
        positions = np.arange(len(values))[::-step]
        axis.set_ticks(positions, [str(value) for value in values[positions]])
    style.add_legend(ax, {f"best: {best_x}, {best_y}": star}, loc="lower left")
