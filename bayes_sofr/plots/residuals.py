"""Diagnostic plots of quantile residuals, which are standard normal if the model is right."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from bayes_sofr.base.arrays import Array, evenly
from bayes_sofr.base.runtime import stream
from bayes_sofr.families.likelihood import Likelihood
from bayes_sofr.fitting.result import Result
from bayes_sofr.plots import style
from bayes_sofr.plots.style import Panel
from bayes_sofr.plots.subsets import fitted_values, representative_rows
from bayes_sofr.prediction.distribution import normal_scores, require_cdf
from bayes_sofr.prediction.parameter_draws import point_parameters

_MOST_POINTS = 2000
_MOST_RESIDUALS = 200_000
_TAIL_POINTS = 100
_MOST_LAGS = 25


def plot_residuals(result: Result, ax: Any = None) -> Figure:
    return style.figure_of(distribution_panels(result) + autocorrelation_panels(result), ax=ax)


def distribution_panels(result: Result) -> list[Panel]:
    design, family = result.design, result.family
    require_cdf(family, "quantile residuals")
    # The copies that a weight stands for are randomised apart, as separate rows would be.
    rows = representative_rows(design.response.weights, _MOST_RESIDUALS)
    point = {name: x[rows] for name, x in point_parameters(design, result.estimate).items()}
    uniforms = stream(result.estimate.seed, "residuals").random(len(rows))
    residuals = normal_scores(
        *Likelihood(family, design.response.take(rows)).tails(point), uniforms
    )
    table = order_statistics(residuals)
    shown = representative_rows(np.ones(len(rows)), _MOST_POINTS)
    fitted, name = fitted_values(family, {name: x[shown] for name, x in point.items()})
    against = {name: fitted}
    for parameter in family.shown[1:]:
        if np.ptp(point[parameter]) > 0 and len(against) < 2:
            against[f"fitted {parameter}"] = point[parameter][shown]
    if len(against) == 1:
        against["row"] = design.rows[rows[shown]]
    return [
        Panel.of(
            "Normal QQ plot",
            draw_qq,
            table,
            x="normal quantile",
            y="quantile residual",
            reading="If the family and the predictors are right, the points follow the line, "
            "and about 95% lie in the pointwise envelope.",
        ),
        Panel.of(
            "Worm plot",
            draw_worm,
            table,
            x="normal quantile",
            y="deviation from the line",
            reading="The QQ plot, made level. A slope means a wrong spread, a U shape skewness, "
            "and an S shape tails that are too heavy or too light.",
        ),
        *(
            Panel.of(
                f"Residuals against {name}",
                draw_scatter,
                pd.Series(residuals[shown], index=values),
                x=name,
                y="quantile residual",
                reading="The lines follow the residuals' local mean, and one standard deviation "
                "to either side. They should stay near 0, -1 and 1.",
            )
            for name, values in against.items()
        ),
    ]


def autocorrelation_panels(result: Result) -> list[Panel]:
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
            reading=f"More than about one bar in 20 outside the band points to {meaning} that "
            "the model misses.",
        )
        for name, (values, meaning) in cases.items()
    ]


def order_statistics(residuals: Array) -> pd.DataFrame:
    """Sorted residuals by normal quantile, with the exact 95% interval of each. A long sample
    is thinned between its tails."""
    ordered = np.sort(residuals[np.isfinite(residuals)])
    n = len(ordered)
    tail = np.arange(min(n, _TAIL_POINTS))
    rank = 1 + np.unique(np.r_[tail, evenly(n, _MOST_POINTS), n - 1 - tail])
    lower, upper = special.ndtri(special.betaincinv(rank, n + 1 - rank, [[0.025], [0.975]]))
    columns = {"residual": ordered[rank - 1], "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=special.ndtri((rank - 0.375) / (n + 0.25)))


def autocorrelation(series: Array) -> pd.Series:
    """By lag. A gap keeps its place, so that dropped rows do not shift the lags."""
    centred = np.nan_to_num(series - np.nanmean(series))
    lags = np.arange(1, min(_MOST_LAGS, max(len(series) // 4, 1)) + 1)
    products = np.array([centred[lag:] @ centred[:-lag] for lag in lags])
    return pd.Series(products / (centred @ centred or 1.0), index=lags)


def draw_qq(ax: Axes, table: pd.DataFrame) -> Axes:
    _draw_in_envelope(ax, table)
    ax.plot(table.index[[0, -1]], table.index[[0, -1]], color=style.GREY, linewidth=0.8)
    return ax


def draw_worm(ax: Axes, table: pd.DataFrame) -> Axes:
    """van Buuren and Fredriks's (2001) detrended QQ plot."""
    _draw_in_envelope(ax, table.sub(table.index.to_numpy(), axis=0))
    style.zero_line(ax)
    return ax


def draw_scatter(ax: Axes, residuals: pd.Series) -> Axes:
    x, y = residuals.index.to_numpy(float), residuals.to_numpy()
    ax.plot(x, y, ".", color=style.BLUE, markersize=5, alpha=0.6, markeredgewidth=0)
    style.zero_line(ax)
    if x.min() > 0 and x.max() > 10 * np.median(x):
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.tick_params("x", which="minor", labelbottom=False)
    bins = np.array_split(np.argsort(x, kind="stable"), int(np.clip(len(x) // 35, 1, 10)))
    if len(bins) > 1 and np.ptp(x) > 0:
        centre, mean, sd = np.transpose([(np.median(x[b]), y[b].mean(), y[b].std()) for b in bins])
        ax.plot(centre, mean, color=style.RED, linewidth=1.4)
        ax.plot(centre, np.c_[mean - sd, mean + sd], color=style.RED, linewidth=0.8)
    return ax


def draw_autocorrelation(ax: Axes, correlations: pd.Series, count: int) -> Axes:
    limit = special.ndtri(0.975) / np.sqrt(count)
    ax.axhspan(-limit, limit, color=style.PALE, linewidth=0)
    ax.vlines(correlations.index, 0, correlations, color=style.BLUE, linewidth=2.5)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.use_sticky_edges = False
    return ax


def _draw_in_envelope(ax: Axes, table: pd.DataFrame) -> None:
    ax.fill_between(table.index, table["lower"], table["upper"], color=style.PALE, linewidth=0)
    ax.plot(table.index, table["residual"], ".", color=style.BLUE, markersize=3.5)
