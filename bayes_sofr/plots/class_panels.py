"""The panels on predicted classes: how far to trust a probability, and how unlike a curve is."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from bayes_sofr.base.arrays import evenly_spaced_positions
from bayes_sofr.plots import style
from bayes_sofr.plots.data import wilson_interval
from bayes_sofr.plots.style import Panel
from bayes_sofr.validation.identification import Identification

# The ends of the bins of probability, which are narrow where most predictions of good models lie.
_BIN_EDGES = (0.0, 0.3, 0.5, 0.7, 0.9, 0.99, 1.0)
_MAX_POINTS = 3000


def confidence_panel(identification: Identification) -> Panel:
    """Return the calibration plot of the likeliest class."""
    rows = pd.DataFrame(
        {
            "probability": identification.confidence,
            "right": identification.predicted == identification.observed,
            "rows": 1.0,
        }
    )
    rows = rows.mul(identification.weights, axis=0)
    bins = np.digitize(identification.confidence, _BIN_EDGES[1:-1])
    totals = rows.groupby(bins).sum()
    table = totals[["probability", "right"]].div(totals["rows"], axis=0).assign(rows=totals["rows"])
    return Panel.of(
        "Calibration of the predicted class",
        draw_confidence,
        table,
        x="probability of the predicted class",
        y="share that is right",
        caption="Predictions are grouped by their probability, and each number counts a group's "
        "rows. A 95% interval that lies below the line shows a model that is too sure, and one "
        "above it a model that is too cautious.",
    )


def draw_confidence(ax: Axes, table: pd.DataFrame) -> Axes:
    """Draw each bin's share that is `right` against its `probability`, with its count of `rows`."""
    ax.plot([0, 1], [0, 1], color=style.GREY, linewidth=0.8)
    lower, upper = wilson_interval(table["right"].to_numpy(), table["rows"].to_numpy())
    ax.vlines(table["probability"], lower, upper, color=style.BLUE, linewidth=1, alpha=0.5)
    ax.plot(table["probability"], table["right"], "o", color=style.BLUE, markersize=4)
    for probability, bottom, count in zip(table["probability"], lower, table["rows"], strict=True):
        place = (probability, bottom)
        ax.annotate(f"{count:g}", place, (0, -9), textcoords="offset points", ha="center", size=7)
    ax.set(xlim=(0, 1.04), ylim=(-0.08, 1.04))
    return ax


def distance_panel(identification: Identification) -> Panel:
    """Return the panel of each row's distance from the nearest class, by its observed class."""
    table = pd.DataFrame({"class": identification.observed, "distance": identification.distances})
    table = table.dropna()
    return Panel.of(
        "Distance from the nearest class",
        draw_class_distances,
        table.iloc[evenly_spaced_positions(len(table), _MAX_POINTS)],
        identification.class_names,
        x="distance over that class's limit",
        y="observed class",
        caption="A curve beyond the line is like none of the classes, and is called unknown. That "
        "should hold for few curves of the training classes, and for all of any other.",
    )


def draw_class_distances(ax: Axes, table: pd.DataFrame, names: list[str]) -> Axes:
    """Draw a strip of each `class`'s values of `distance`, in red beyond the limit of 1."""
    # Multiples of the golden ratio spread the points evenly over the height of a strip.
    heights = table["class"].to_numpy() + 0.6 * (np.arange(len(table)) * 0.618 % 1 - 0.5)
    distances = table["distance"].to_numpy()
    for rows, colour in ((distances <= 1, style.BLUE), (distances > 1, style.RED)):
        ax.plot(distances[rows], heights[rows], ".", color=colour, markersize=4)
    ax.axvline(1.0, color=style.GREY, linewidth=0.8)
    ax.set(xscale="log", ylim=(len(names) - 0.5, -0.5))
    labels = [style.literal_text(name, 18) for name in names]
    ax.set_yticks(range(len(names)), labels, fontsize=min(9, 180 / len(names)))
    is_narrow = max(distances.max(), 1) < 100 * min(distances.min(), 1)
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if is_narrow else (1,)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_locator(NullLocator())
    return ax
