"""The predictive distribution along one scalar, with other covariates held at typical values."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.table import Factor
from bayes_sofr.design.applying.typical_rows import design_along_variable
from bayes_sofr.design.structure import Design
from bayes_sofr.effects import questions
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.fitting.result import Result
from bayes_sofr.formula.expressions import columns_of
from bayes_sofr.plots import style
from bayes_sofr.plots.data import draw_observed
from bayes_sofr.plots.style import AxesArgument, Panel
from bayes_sofr.plots.subsets import representative_rows, response_label
from bayes_sofr.prediction.posterior import PosteriorPredictive
from bayes_sofr.terms.names import quote_name

_MAX_POINTS = 2000


def plot_conditional(
    result: Result, variable: str, probabilities: Sequence[float], ax: AxesArgument
) -> Figure:
    """Return a figure of the predictive centiles along one scalar, over the observed responses.

    For a response with classes it shows their probabilities instead.
    """
    design, points, observed = design_along_variable(result.design, result.table, variable)
    levels: Sequence[Hashable] = ()
    if isinstance(points, Factor) and isinstance(observed, Factor):
        levels = points.present_levels()
        x = np.arange(len(points))
        observed_x = np.searchsorted(points.codes, observed.codes)
    else:
        x = np.asarray(points)
        observed_x = np.asarray(observed)
    response = response_label(design)
    title = f"{response} by {variable}"
    if _has_other_covariates(result, variable):
        title += ", the rest held typical"
    if result.family.levels:
        tables = _class_probabilities(design, result.estimate, x)
        panel = Panel.of(title, draw_probabilities, tables, levels, x=variable, y="probability")
    else:
        ascending = sorted(probabilities)
        quantiles = PosteriorPredictive(design, result.estimate).quantiles(ascending)
        centiles = pd.DataFrame(quantiles.T, x, ascending)
        sample = _observed_sample(result, observed_x)
        panel = Panel.of(title, draw_centiles, centiles, sample, levels, x=variable, y=response)
    return style.figure_of([panel], ax=ax, size=style.LARGE_PANEL_SIZE)


def _has_other_covariates(result: Result, variable: str) -> bool:
    """Return whether any term reads a column or curve other than `variable`."""
    for _, term_input in result.layout.specification.inputs():
        expression = term_input.expression
        if expression in result.table.curves:
            expression = quote_name(expression)
        if columns_of(expression) != [variable]:
            return True
    return False


def _class_probabilities(design: Design, estimate: Estimate, x: Array) -> dict[str, pd.DataFrame]:
    """Return each class's probability with its 95% band, indexed by `x`. Of two, the second's."""
    classes = design.family.levels
    if len(classes) == 2:
        classes = classes[1:]
    return {
        str(name): pd.DataFrame(questions.parameter_table(design, estimate, f"p_{name}", 0.95), x)
        for name in classes
    }


def _observed_sample(result: Result, x: Array) -> pd.DataFrame:
    """Return `x`, the response `y` and its `kind` of censoring, for a sample of training rows."""
    response = result.design.response
    rows = representative_rows(response.weights, _MAX_POINTS)
    columns = {"x": x[rows], "y": response.y[rows], "kind": response.kinds[rows]}
    return pd.DataFrame(columns, dtype=float)


def draw_centiles(
    ax: Axes, centiles: pd.DataFrame, observed: pd.DataFrame, levels: Sequence[Hashable]
) -> Axes:
    """Draw a labelled line for each centile, over the observed points.

    `centiles` has a column for each probability, and `observed` the columns `x`, `y` and `kind`.
    If the variable is a factor with these `levels`, each level has short horizontal lines.
    """
    half_width = 0.35 if levels else 0.0
    previous_end = None
    for probability in centiles.columns.to_numpy():
        values = centiles[probability]
        width = 2.2 - 3 * abs(probability - 0.5)
        if levels:
            left, right = centiles.index - half_width, centiles.index + half_width
            ax.hlines(values, left, right, color=style.BLUE, linewidth=width)
        else:
            ax.plot(values, color=style.BLUE, linewidth=width)
        end = values.iloc[-1]
        if end != previous_end:  # centiles of counts may coincide
            name = f"{100 * probability:g}%"
            place = values.index[-1] + half_width, end
            ax.annotate(name, place, (3, 0), textcoords="offset points", va="center", fontsize=7.5)
        previous_end = end
    x, y, kinds = observed[["x", "y", "kind"]].to_numpy().T
    if levels:
        x = x + 0.2 * np.sin(7.0 * np.arange(len(x)))  # jitter
    points = draw_observed(ax, x, y, kinds, style.LIGHT_GREY, zorder=0)
    style.add_top_legend(ax, {"observed": points})
    _label_levels(ax, levels)
    return ax


def draw_probabilities(
    ax: Axes, tables: Mapping[str, pd.DataFrame], levels: Sequence[Hashable]
) -> Axes:
    """Draw each class's probability with its pointwise 95% interval.

    If the variable is a factor with these `levels`, they are points with bars, and otherwise lines.
    """
    entries = {}
    for position, (name, table) in enumerate(tables.items()):
        colour = style.colour(position)
        x = table.index.to_numpy(float)
        if levels:
            x = x + 0.5 * ((position + 0.5) / len(tables) - 0.5)
            ax.vlines(x, table["lower"], table["upper"], color=colour)
        else:
            ax.fill_between(
                x, table["lower"], table["upper"], color=colour, alpha=0.16, linewidth=0
            )
        entries[name] = ax.plot(x, table["mean"], "o" if levels else "-", color=colour)[0]
    ax.set_ylim(0, 1)
    style.add_legend(ax, entries, "class")
    _label_levels(ax, levels)
    return ax


def _label_levels(ax: Axes, levels: Sequence[Hashable]) -> None:
    """Label the x axis by the levels of a factor, if there are any."""
    if levels:
        max_length = max(64 // len(levels), 4)
        ax.set_xticks(
            range(len(levels)), [style.literal_text(level, max_length) for level in levels]
        )
