"""Diagnostic plots of quantile residuals, which are standard normal if the model is right."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from bayes_sofr.base.arrays import Array, evenly_spaced_positions
from bayes_sofr.base.runtime import random_stream
from bayes_sofr.families.base import Family
from bayes_sofr.families.likelihood import Likelihood
from bayes_sofr.fitting.result import Result
from bayes_sofr.plots import style
from bayes_sofr.plots.style import AxesArgument, Panel
from bayes_sofr.plots.subsets import fitted_values, representative_rows
from bayes_sofr.prediction.distribution import normal_scores, require_cdf
from bayes_sofr.prediction.parameter_draws import point_parameters

_MAX_POINTS = 2000
_MAX_RESIDUALS = 200_000
_TAIL_POINTS = 100
_MAX_LAGS = 25


def plot_residuals(result: Result, ax: AxesArgument = None) -> Figure:
    """Return a figure of the quantile residuals: QQ, worm, scatter and autocorrelation plots."""
    return style.figure_of(distribution_panels(result) + autocorrelation_panels(result), ax=ax)


def distribution_panels(result: Result) -> list[Panel]:
    """Return the QQ plot, worm plot and two scatter plots of the quantile residuals, in that order.

    The residuals are those at the point estimate.
    """
    design, family = result.design, result.family
    require_cdf(family, "quantile residuals")
    # The copies that a weight stands for are randomised apart, as separate rows would be.
    rows = representative_rows(design.response.weights, _MAX_RESIDUALS)
    all_parameters = point_parameters(design, result.estimate)
    parameters = {name: values[rows] for name, values in all_parameters.items()}
    uniforms = random_stream(result.estimate.seed, "residuals").random(len(rows))
    tails = Likelihood(family, design.response.take(rows)).tails(parameters)
    residuals = normal_scores(*tails, uniforms)
    table = order_statistics(residuals)
    panels = [_qq_panel(table), _worm_panel(table)]
    shown = representative_rows(np.ones(len(rows)), _MAX_POINTS)
    for label, x in _scatter_variables(family, parameters, design.rows[rows], shown).items():
        panels.append(_scatter_panel(label, x, residuals[shown]))
    return panels


def _scatter_variables(
    family: Family, parameters: dict[str, Array], row_numbers: Array, shown: Array
) -> dict[str, Array]:
    """Return, by axis label, two variables to plot residuals against, at the positions `shown`.

    One is the fitted value. The other is the next parameter that varies, or else the row number.
    """
    shown_parameters = {name: values[shown] for name, values in parameters.items()}
    fitted, label = fitted_values(family, shown_parameters)
    for name in family.shown[1:]:
        if np.ptp(parameters[name]) > 0:
            return {label: fitted, f"fitted {name}": shown_parameters[name]}
    return {label: fitted, "row": row_numbers[shown]}


def _qq_panel(table: pd.DataFrame) -> Panel:
    """Return the normal QQ panel of a table of `order_statistics`."""
    return Panel.of(
        "Normal QQ plot",
        draw_qq,
        table,
        x="normal quantile",
        y="quantile residual",
        caption="If the family and the predictors are right, the points follow the line, "
        "and about 95% lie in the pointwise envelope.",
    )


def _worm_panel(table: pd.DataFrame) -> Panel:
    """Return the worm plot's panel for a table of `order_statistics`."""
    return Panel.of(
        "Worm plot",
        draw_worm,
        table,
        x="normal quantile",
        y="deviation from the line",
        caption="The QQ plot, made level. A slope means a wrong spread, a U shape skewness, "
        "and an S shape tails that are too heavy or too light.",
    )


def _scatter_panel(label: str, x: Array, residuals: Array) -> Panel:
    """Return the panel of the residuals against a variable `x`, which `label` names."""
    return Panel.of(
        f"Residuals against {label}",
        draw_scatter,
        pd.Series(residuals, index=x),
        x=label,
        y="quantile residual",
        caption="The lines follow the residuals' local mean, and one standard deviation "
        "to either side. They should stay near 0, -1 and 1.",
    )


def autocorrelation_panels(result: Result) -> list[Panel]:
    """Return the panels of the autocorrelation of the quantile residuals, and of their squares."""
    rows = result.design.ranks
    series = np.full(rows.max() - rows.min() + 1, np.nan)
    series[rows - rows.min()] = result.residuals(result.design)
    cases = {
        "residuals": (series, "dependence in the location"),
        "squared residuals": (series**2, "clusters of volatility"),
    }
    return [
        Panel.of(
            f"Autocorrelation of {name}",
            draw_autocorrelation,
            autocorrelation(values),
            len(rows),
            x="lag, in rows",
            y="autocorrelation",
            caption=f"More than about one bar in 20 outside the band points to {meaning} that "
            "the model misses.",
        )
        for name, (values, meaning) in cases.items()
    ]


def order_statistics(residuals: Array) -> pd.DataFrame:
    """Return the sorted residuals, indexed by their normal quantiles, for a QQ plot.

    `lower` and `upper` are the exact 95% limits of each order statistic of a standard normal
    sample. A long sample is thinned between its tails.
    """
    ordered = np.sort(residuals[np.isfinite(residuals)])
    n = len(ordered)
    tail = np.arange(min(n, _TAIL_POINTS))
    rank = 1 + np.unique(np.r_[tail, evenly_spaced_positions(n, _MAX_POINTS), n - 1 - tail])
    lower, upper = special.ndtri(special.betaincinv(rank, n + 1 - rank, [[0.025], [0.975]]))
    columns = {"residual": ordered[rank - 1], "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=special.ndtri((rank - 0.375) / (n + 0.25)))


def autocorrelation(series: Array) -> pd.Series:
    """Return a series' autocorrelation by lag. A NaN keeps its place, so that lags do not shift."""
    centred = np.nan_to_num(series - np.nanmean(series))
    lags = np.arange(1, min(_MAX_LAGS, max(len(series) // 4, 1)) + 1)
    products = np.array([centred[lag:] @ centred[:-lag] for lag in lags])
    return pd.Series(products / (centred @ centred or 1.0), index=lags)


def draw_qq(ax: Axes, table: pd.DataFrame) -> Axes:
    """Draw a normal QQ plot of a table of `order_statistics`, with its envelope and diagonal."""
    _draw_in_envelope(ax, table)
    ax.plot(table.index[[0, -1]], table.index[[0, -1]], color=style.GREY, linewidth=0.8)
    return ax


def draw_worm(ax: Axes, table: pd.DataFrame) -> Axes:
    """Draw van Buuren and Fredriks's (2001) detrended QQ plot of a table of `order_statistics`."""
    _draw_in_envelope(ax, table.sub(table.index.to_numpy(), axis=0))
    style.draw_zero_line(ax)
    return ax


def draw_scatter(ax: Axes, residuals: pd.Series) -> Axes:
    """Draw residuals against their index, with lines for their binned mean and mean ± sd."""
    x = residuals.index.to_numpy(float)
    y = residuals.to_numpy()
    ax.plot(x, y, ".", color=style.BLUE, markersize=5, alpha=0.6, markeredgewidth=0)
    style.draw_zero_line(ax)
    if x.min() > 0 and x.max() > 10 * np.median(x):
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.tick_params("x", which="minor", labelbottom=False)
    bin_count = int(np.clip(len(x) // 35, 1, 10))
    bins = np.array_split(np.argsort(x, kind="stable"), bin_count)
    if len(bins) > 1 and np.ptp(x) > 0:
        centre = np.array([np.median(x[rows]) for rows in bins])
        mean = np.array([y[rows].mean() for rows in bins])
        sd = np.array([y[rows].std() for rows in bins])
        ax.plot(centre, mean, color=style.RED, linewidth=1.4)
        ax.plot(centre, np.c_[mean - sd, mean + sd], color=style.RED, linewidth=0.8)
    return ax


def draw_autocorrelation(ax: Axes, correlations: pd.Series, count: int) -> Axes:
    """Draw a bar for each lag, over the 95% band of white noise with `count` observations."""
    limit = special.ndtri(0.975) / np.sqrt(count)
    ax.axhspan(-limit, limit, color=style.PALE, linewidth=0)
    ax.vlines(correlations.index, 0, correlations, color=style.BLUE, linewidth=2.5)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.use_sticky_edges = False
    return ax


def _draw_in_envelope(ax: Axes, table: pd.DataFrame) -> None:
    """Draw the column `residual` as points, over a grey band from `lower` to `upper`."""
    ax.fill_between(table.index, table["lower"], table["upper"], color=style.PALE, linewidth=0)
    ax.plot(table.index, table["residual"], ".", color=style.BLUE, markersize=3.5)
