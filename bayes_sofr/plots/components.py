"""The functional principal components behind `fpc` terms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from bayes_sofr.design.structure import Block
from bayes_sofr.errors import InputError
from bayes_sofr.fitting.result import Result
from bayes_sofr.plots import drawing, style
from bayes_sofr.plots.effect_plots import find_blocks
from bayes_sofr.plots.style import Panel
from bayes_sofr.plots.terms import grid_label
from bayes_sofr.terms.margins import Scores

_MOST_FUNCTIONS = 6


def plot_components(
    result: Result, label: str | None = None, parameter: str | None = None, ax: Any = None
) -> Figure:
    panels = component_panels(result, find_blocks(result, label, parameter))
    if not panels:
        raise InputError(
            f"Only fpc() terms have components, and {label or parameter or 'the model'} has none. "
            "fit.plot() draws the effects."
        )
    return style.figure_of(panels, columns=2, ax=ax)


def component_panels(result: Result, blocks: Sequence[Block]) -> list[Panel]:
    """Two panels for each decomposition, however many terms share it."""
    margins = [block.term.curve_margin for block in blocks]
    distinct = {(m.name, m.size): m for m in margins if isinstance(m, Scores)}
    panels = []
    for margin in distinct.values():
        parts = margin.decomposition
        shares = parts.eigenvalues / parts.eigenvalues.sum()
        functions = {
            f"{j + 1} ({100 * shares[j]:.3g}%)": drawing.parted(
                pd.DataFrame({"mean": values}, index=parts.grid), parts.cuts
            )
            for j, values in enumerate(parts.eigenfunctions[: min(margin.size, _MOST_FUNCTIONS)])
        }
        panels += [
            Panel.of(
                f"Eigenfunctions of {margin.name}",
                drawing.draw_functions,
                functions,
                x=grid_label(result, margin.curve.name),
                y="eigenfunction",
                reading="The main ways in which the curves vary, with their shares of the "
                "variance. β(s) is a combination of the components that are used.",
            ),
            Panel.of(
                f"Variance of {margin.name} explained",
                draw_variance,
                pd.Series(shares[: max(margin.size + 4, 8)]),
                margin.size,
                x="component",
                y="share of variance",
                reading=f"The term uses {margin.size} of the components, which hold "
                f"{shares[: margin.size].sum():.2%} of the variance. "
                + (
                    "Bands include their uncertainty."
                    if result.estimate.replicas
                    else "Bands treat them as known."
                ),
            ),
        ]
    return panels


def draw_variance(ax: Axes, shares: pd.Series, used: int) -> Axes:
    numbers = np.arange(1, len(shares) + 1)
    entries: dict[str, object] = {
        "used": ax.bar(numbers[:used], shares.iloc[:used], color=style.BLUE)
    }
    if len(shares) > used:
        entries["left out"] = ax.bar(numbers[used:], shares.iloc[used:], color=style.LIGHT_GREY)
    entries["cumulative"] = ax.plot(numbers, shares.cumsum(), "k.-", linewidth=1)[0]
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    style.key(ax, entries)
    return ax
