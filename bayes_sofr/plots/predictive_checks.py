"""Checks of the predictive distribution: replicated data and the probability integral transform."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.runtime import random_stream
from bayes_sofr.families.base import Family
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.loo import MAX_LOO_ROWS, Loo
from bayes_sofr.plots import style
from bayes_sofr.plots.style import AxesArgument, Panel
from bayes_sofr.plots.subsets import (
    representative_rows,
    response_label,
    sample_design,
    with_draw_count,
)
from bayes_sofr.plots.survival_panels import has_kaplan_meier, risk_group_panel
from bayes_sofr.prediction.posterior import PosteriorPredictive

_MAX_REPLICATED_ROWS = 2000
_MAX_PIT_VALUES = 200_000
_REPLICATES = 200
_MAX_BINS = 30


def plot_checks(result: Result, ax: AxesArgument = None) -> Figure:
    """Return a figure of the posterior predictive check and the PIT, as far as they apply."""
    return style.figure_of(check_panels(result, affordable_loo(result)), ax=ax)


def affordable_loo(result: Result) -> Loo | None:
    """Return the fit's LOO, or None if it has none or has too many rows to compute it quickly."""
    if "LOO" not in result.engine.gives or len(result.design) > MAX_LOO_ROWS:
        return None
    return result.loo


def check_panels(result: Result, loo: Loo | None) -> list[Panel]:
    """Return those that apply of the Kaplan-Meier, replicated-data and PIT panels."""
    design = result.design
    panels = []
    if design.response.bounds is not None and has_kaplan_meier(design):
        panels.append(risk_group_panel(result))
    # Replicates are not censored, so their histogram would not be that of censored data.
    if not design.response.is_censored:
        panels.append(_replicates_panel(result))
    if result.family.has_cdf:
        panels.append(_pit_panel(result, loo))
    return panels


def _pit_panel(result: Result, loo: Loo | None) -> Panel:
    """Return the panel of the probability integral transform: by LOO, or else of the fit."""
    if loo is not None and loo.pit is not None:
        title = "LOO-PIT"
        pit = loo.pit.to_numpy()
    else:
        title = "PIT of the fitted rows"
        pit = special.ndtr(result.residuals(result.design))
    rows = representative_rows(result.design.response.weights, _MAX_PIT_VALUES)
    return Panel.of(
        title,
        draw_pit,
        pit_deviations(pit[rows]),
        x="predictive probability",
        y="observed share minus expected",
        caption="A calibrated model keeps the whole line in the band 95% of the time. Above on "
        "the left and below on the right means intervals that are too narrow; the reverse, too "
        "wide.",
    )


def _replicates_panel(result: Result) -> Panel:
    """Return the panel of the response's histogram against those of simulated data sets."""
    design, family = result.design, result.family
    sample, remark = sample_design(design, _MAX_REPLICATED_ROWS)
    rng = random_stream(result.estimate.seed, "replicates")
    predictive = PosteriorPredictive(sample, with_draw_count(result.estimate, _REPLICATES))
    replicates = predictive.simulate(rng).response
    return Panel.of(
        "Posterior predictive check" if "draws" in result.engine.gives else "Predictive check",
        draw_replicates,
        replicated_counts(sample.response.y, replicates, family),
        family.levels,
        x=response_label(design),
        y="rows",
        caption=f"The histogram of the response, against those of {_REPLICATES} data sets "
        "simulated from the fit; the end bins include what lies beyond them. About 95% of the "
        f"points should lie in the band.{remark}",
    )


def replicated_counts(observed: Array, replicates: Array, family: Family) -> pd.DataFrame:
    """Return, by histogram bin, the observed count and the median and 95% range of simulated ones.

    `replicates` has the shape (simulated data sets, rows).
    """
    edges = _bin_edges(observed, family)
    samples = np.clip(np.vstack([observed, replicates]), edges[0], edges[-1])
    counts = np.array([np.histogram(sample[~np.isnan(sample)], edges)[0] for sample in samples])
    lower, median, upper = np.quantile(counts[1:], [0.025, 0.5, 0.975], axis=0)
    columns = {"observed": counts[0], "lower": lower, "median": median, "upper": upper}
    return pd.DataFrame(columns, index=pd.IntervalIndex.from_breaks(edges, closed="left"))


def _bin_edges(observed: Array, family: Family) -> Array:
    """Return the edges of the response's histogram, between integers for classes and counts."""
    if family.levels:
        return np.arange(len(family.levels) + 1) - 0.5
    # A heavy tail would squeeze the data into a few bins, so the end bins take what lies beyond.
    low, high = np.quantile(observed, [0.002, 0.998], method="nearest")
    if family.kind == "discrete":
        width = np.ceil((high - low + 1) / _MAX_BINS)
        return np.arange(low, high + width + 0.5, width) - 0.5
    count = int(np.clip(1.2 * np.sqrt(len(observed)), 4, _MAX_BINS))
    return np.histogram_bin_edges([low, high], count)


def pit_deviations(pit: Array) -> pd.DataFrame:
    """Return the empirical cdf of PIT values less the uniform cdf, on a grid from 0 to 1.

    That is the column `deviation`. A uniform sample stays within plus or minus `limit` everywhere
    with probability 0.95, which is found by simulation.
    """
    pit = np.sort(pit[~np.isnan(pit)])
    n = len(pit)
    steps = int(np.clip(n, 2, 100))
    grid = np.arange(1, steps) / steps
    sd = np.sqrt(grid * (1 - grid) / n)
    counts = np.random.default_rng(0).multinomial(n, np.full(steps, 1 / steps), 2000)
    simulated_cdfs = counts.cumsum(axis=1)[:, :-1] / n
    largest = np.max(np.abs(simulated_cdfs - grid) / sd, axis=1)
    deviation = np.searchsorted(pit, grid, side="right") / n - grid
    columns = {"deviation": deviation, "limit": np.quantile(largest, 0.95) * sd}
    return pd.DataFrame(columns, index=grid).reindex([0.0, *grid, 1.0], fill_value=0.0)


def draw_replicates(ax: Axes, table: pd.DataFrame, classes: Sequence[Hashable] = ()) -> Axes:
    """Draw the observed counts of `replicated_counts` as points, over the simulated ones' band."""
    bins = pd.IntervalIndex(list(table.index))
    edges = np.append(bins.left, bins.right[-1])
    band = ax.stairs(table["upper"], edges, baseline=table["lower"], fill=True, color="#C3DDEE")
    median = ax.stairs(table["median"], edges, baseline=None, color=style.BLUE)
    points = ax.plot(bins.mid, table["observed"], "ko", markersize=3.5, clip_on=False)[0]
    ax.set_ylim(0, 1.05 * table.to_numpy().max())
    if 0 < len(classes) <= 12:
        names = [style.literal_text(name, 48 // len(classes)) for name in classes]
        ax.set_xticks(range(len(classes)), names)
    elif (edges % 1 == 0.5).all():
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    style.add_top_legend(ax, {"observed": points, "simulated": median, "95% band": band})
    return ax


def draw_pit(ax: Axes, table: pd.DataFrame) -> Axes:
    """Draw the table of `pit_deviations` as a line within its simultaneous band."""
    ax.fill_between(table.index, -table["limit"], table["limit"], color=style.PALE, linewidth=0)
    ax.plot(table.index, table["deviation"], color=style.BLUE, linewidth=1.5)
    style.draw_zero_line(ax)
    ax.set_xlim(0, 1)
    return ax
