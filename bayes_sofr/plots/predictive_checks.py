"""Checks of the predictive distribution: replicated data, and the probability integral
transform (PIT)."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.runtime import stream
from bayes_sofr.families.base import Family
from bayes_sofr.fitting.result import Result
from bayes_sofr.held_out.loo import MOST_LOO_ROWS, Loo
from bayes_sofr.plots import style
from bayes_sofr.plots.style import Panel
from bayes_sofr.plots.subsets import representative_rows, response_label, sample_of, with_count
from bayes_sofr.plots.survival_panels import has_kaplan_meier, risk_group_panel
from bayes_sofr.prediction.posterior import PosteriorPredictive

_MOST_REPLICATED_ROWS = 2000
_MOST_PIT_VALUES = 200_000
_REPLICATES = 200
_MOST_BINS = 30


def plot_checks(result: Result, ax: Any = None) -> Figure:
    return style.figure_of(check_panels(result, affordable_loo(result)), ax=ax)


def affordable_loo(result: Result) -> Loo | None:
    if "LOO" not in result.engine.gives or len(result.design) > MOST_LOO_ROWS:
        return None
    return result.loo


def check_panels(result: Result, loo: Loo | None) -> list[Panel]:
    design, family = result.design, result.family
    # Replicates are not censored, so their histogram would not be that of the data.
    panels = [] if design.response.is_censored else [_replicates_panel(result)]
    if design.response.bounds is not None and has_kaplan_meier(design):
        panels.insert(0, risk_group_panel(result))
    if not family.has_cdf:
        return panels
    title, pit = "PIT of the fitted rows", special.ndtr(result.residuals(design))
    if loo is not None and loo.pit is not None:
        title, pit = "LOO-PIT", loo.pit.to_numpy()
    rows = representative_rows(design.response.weights, _MOST_PIT_VALUES)
    panel = Panel.of(
        title,
        draw_pit,
        pit_deviations(pit[rows]),
        x="predictive probability",
        y="observed share minus expected",
        reading="A calibrated model keeps the whole line in the band 95% of the time. Above on "
        "the left and below on the right means intervals that are too narrow; the reverse, too "
        "wide.",
    )
    return [*panels, panel]


def _replicates_panel(result: Result) -> Panel:
    design, family = result.design, result.family
    part, remark = sample_of(design, _MOST_REPLICATED_ROWS)
    rng = stream(result.estimate.seed, "replicates")
    predictive = PosteriorPredictive(part, with_count(result.estimate, _REPLICATES))
    replicates = predictive.simulate(rng).response
    return Panel.of(
        "Posterior predictive check" if "draws" in result.engine.gives else "Predictive check",
        draw_replicates,
        replicated_counts(part.response.y, replicates, family),
        family.levels,
        x=response_label(design),
        y="rows",
        reading=f"The histogram of the response, against those of {_REPLICATES} data sets "
        "simulated from the fit; the end bins include what lies beyond them. About 95% of the "
        f"points should lie in the band.{remark}",
    )


def replicated_counts(observed: Array, replicates: Array, family: Family) -> pd.DataFrame:
    """By bin: the observed count, and quantiles of the counts in the rows of `replicates`."""
    # A heavy tail would squeeze the data into a few bins, so the end bins take what lies beyond.
    low, high = np.quantile(observed, [0.002, 0.998], method="nearest")
    if family.levels:
        edges = np.arange(len(family.levels) + 1) - 0.5
    elif family.kind == "discrete":
        width = np.ceil((high - low + 1) / _MOST_BINS)
        edges = np.arange(low, high + width + 0.5, width) - 0.5
    else:
        count = int(np.clip(1.2 * np.sqrt(len(observed)), 4, _MOST_BINS))
        edges = np.histogram_bin_edges([low, high], count)
    samples = np.clip(np.vstack([observed, replicates]), edges[0], edges[-1])
    counts = np.array([np.histogram(sample[~np.isnan(sample)], edges)[0] for sample in samples])
    lower, median, upper = np.quantile(counts[1:], [0.025, 0.5, 0.975], axis=0)
    columns = {"observed": counts[0], "lower": lower, "median": median, "upper": upper}
    return pd.DataFrame(columns, index=pd.IntervalIndex.from_breaks(edges, closed="left"))


def pit_deviations(pit: Array) -> pd.DataFrame:
    """The empirical cdf less the uniform one, and the `limit` that a uniform sample keeps to
    everywhere with probability 0.95, found by simulation."""
    pit = np.sort(pit[~np.isnan(pit)])
    n, steps = len(pit), int(np.clip(len(pit), 2, 100))
    grid = np.arange(1, steps) / steps
    sd = np.sqrt(grid * (1 - grid) / n)
    counts = np.random.default_rng(0).multinomial(n, np.full(steps, 1 / steps), 2000)
    largest = np.max(np.abs(counts.cumsum(axis=1)[:, :-1] / n - grid) / sd, axis=1)
    deviation = np.searchsorted(pit, grid, side="right") / n - grid
    columns = {"deviation": deviation, "limit": np.quantile(largest, 0.95) * sd}
    return pd.DataFrame(columns, index=grid).reindex([0.0, *grid, 1.0], fill_value=0.0)


def draw_replicates(ax: Axes, table: pd.DataFrame, classes: tuple = ()) -> Axes:
    edges = np.append(table.index.left, table.index.right[-1])
    band = ax.stairs(table["upper"], edges, baseline=table["lower"], fill=True, color="#C3DDEE")
    median = ax.stairs(table["median"], edges, baseline=None, color=style.BLUE)
    points = ax.plot(table.index.mid, table["observed"], "ko", markersize=3.5, clip_on=False)[0]
    ax.set_ylim(0, 1.05 * table.to_numpy().max())
    if 0 < len(classes) <= 12:
        ax.set_xticks(range(len(classes)), [style.plain(c, 48 // len(classes)) for c in classes])
    elif (edges % 1 == 0.5).all():
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    style.key(ax, {"observed": points, "simulated": median, "95% band": band})
    return ax


def draw_pit(ax: Axes, table: pd.DataFrame) -> Axes:
    ax.fill_between(table.index, -table["limit"], table["limit"], color=style.PALE, linewidth=0)
    ax.plot(table.index, table["deviation"], color=style.BLUE, linewidth=1.5)
    style.zero_line(ax)
    ax.set_xlim(0, 1)
    return ax
