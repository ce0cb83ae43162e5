"""The functional principal components behind `fpc` terms."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import Container
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Block
from bayes_sofr.errors import InputError
from bayes_sofr.fitting.result import Result
from bayes_sofr.plots import drawing, style
from bayes_sofr.plots.effect_plots import find_blocks
from bayes_sofr.plots.style import AxesArgument, Panel
from bayes_sofr.plots.terms import grid_label
from bayes_sofr.terms.margins import Scores

_MAX_FUNCTIONS = 6


def plot_components(
    result: Result, label: str | None = None, parameter: str | None = None, ax: AxesArgument = None
) -> Figure:
    """Return a figure of the eigenfunctions and explained variance of the chosen `fpc` terms."""
    panels = component_panels(result, find_blocks(result, label, parameter))
    if not panels:
        raise InputError(
            f"Only fpc() terms have components, and {label or parameter or 'the model'} has none. "
            "fit.plot() draws the effects."
        )
    return style.figure_of(panels, columns=2, ax=ax)


def component_panels(result: Result, blocks: Sequence[Block]) -> list[Panel]:
    """Return a panel of eigenfunctions and one of explained variance for each `fpc` decomposition.

    A decomposition that several of the blocks share is drawn once.
    """
    margins = [block.term.curve_margin for block in blocks]
    distinct = {
        (margin.name, margin.size): margin for margin in margins if isinstance(margin, Scores)
    }
    panels = []
    for margin in distinct.values():
        panels += [_eigenfunction_panel(result, margin), _variance_panel(result, margin)]
    return panels


def _variance_shares(margin: Scores) -> Array:
    """Return each principal component's share of the variance of the curves."""
    eigenvalues = margin.decomposition.eigenvalues
    return eigenvalues / eigenvalues.sum()


def _eigenfunction_panel(result: Result, margin: Scores) -> Panel:
    """Return the panel of the first few eigenfunctions that a term uses."""
    decomposition = margin.decomposition
    shares = _variance_shares(margin)
    count = min(margin.size, _MAX_FUNCTIONS)
    functions = {}
    for j, values in enumerate(decomposition.eigenfunctions[:count]):
        table = pd.DataFrame({"mean": values}, index=decomposition.grid)
        functions[f"{j + 1} ({100 * shares[j]:.3g}%)"] = drawing.table_with_gaps(
            table, decomposition.cuts
        )
    return Panel.of(
        f"Eigenfunctions of {margin.name}",
        drawing.draw_functions,
        functions,
        x=grid_label(result, margin.curve.name),
        y="eigenfunction",
        caption="The main ways in which the curves vary, with their shares of the "
        "variance. β(s) is a combination of the components that are used.",
    )


def _variance_panel(result: Result, margin: Scores) -> Panel:
    """Return the panel of the variance explained by the components used, and by the next few."""
    shares = _variance_shares(margin)
    on_bands = "Bands treat them as known."
    if result.estimate.replicas:
        on_bands = "Bands include their uncertainty."
    return Panel.of(
        f"Variance of {margin.name} explained",
        draw_variance,
        pd.Series(shares[: max(margin.size + 4, 8)]),
        margin.size,
        x="component",
        y="share of variance",
        caption=f"The term uses {margin.size} of the components, which hold "
        f"{shares[: margin.size].sum():.2%} of the variance. {on_bands}",
    )


def draw_variance(ax: Axes, shares: pd.Series, used: int) -> Axes:
    """Draw a scree plot with its cumulative line. The bars of the first `used` shares are blue."""
    numbers = np.arange(1, len(shares) + 1)
    entries: dict[str, Artist | Container] = {
        "used": ax.bar(numbers[:used], shares.iloc[:used], color=style.BLUE)
    }
    if len(shares) > used:
        entries["left out"] = ax.bar(numbers[used:], shares.iloc[used:], color=style.LIGHT_GREY)
    entries["cumulative"] = ax.plot(numbers, shares.cumsum(), "k.-", linewidth=1)[0]
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    style.add_top_legend(ax, entries)
    return ax
