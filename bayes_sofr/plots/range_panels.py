"""The figure of a curve's ranges: which the predictions need, and which would do alone."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.partial_curves import CurveInModel
from bayes_sofr.plots import style
from bayes_sofr.plots.drawing import with_gaps
from bayes_sofr.plots.style import AxesArgument
from bayes_sofr.plots.terms import grid_label
from bayes_sofr.terms.basis_candidates import is_uneven
from bayes_sofr.terms.fpca import is_sparse
from bayes_sofr.validation.range_scores import RangeScores

_GREEN = style.COLOURS[2]
_PANEL_SIZE = (7.2, 2.3)
_BINS_OF_SPARSE_CURVES = 20


class _Measure(NamedTuple):
    """The score that the bars show, and its values with the whole curve and with no curve."""

    name: Literal["rmse", "elpd"]
    whole: float
    no_curve: float


def plot_range_scores(scores: RangeScores, ax: AxesArgument = None) -> Figure:
    """Return the marked mean curve, above the scores of each window alone and left out."""
    curve = scores.curve
    measure = _measure_to_show(scores)
    points = curve.grid[curve.is_read]
    is_logarithmic = _is_logarithmic(points)
    windows = _with_drawn_ends(scores.table, points, is_logarithmic)
    figure, axes = style.new_figure(3, 1, _PANEL_SIZE, ax)
    mean_axes, alone_axes, without_axes = axes
    y = "held-out RMSE" if measure.name == "rmse" else "held-out elpd"
    style.set_labels(mean_axes, y="mean curve", title=f"Ranges of {curve.name}")
    style.set_labels(alone_axes, y=y, title="Each range alone")
    style.set_labels(without_axes, grid_label(scores.result, curve.name), y, "Without each range")
    _draw_marked_mean(mean_axes, curve, windows)
    _draw_scores(alone_axes, windows, measure, "alone")
    _draw_scores(without_axes, windows, measure, "without")
    for panel_axes in axes:
        if is_logarithmic:
            panel_axes.set_xscale("log")
        panel_axes.set_xlim(points[0], points[-1])
    return figure


def _measure_to_show(scores: RangeScores) -> _Measure:
    """Return the rmse if the curve predicts only the location of a number, and else the elpd."""
    family, table = scores.result.family, scores.table
    other_formulas = scores.curve.specification.parsed[1:]
    moves_more = any(scores.curve.is_read_by(x) for each in other_formulas for x in each.terms)
    if family.levels or moves_more or not np.isfinite(table["rmse_whole"].iloc[0]):
        return _Measure("elpd", table["elpd_whole"].iloc[0], scores.no_curve["elpd"])
    return _Measure("rmse", table["rmse_whole"].iloc[0], scores.no_curve["rmse"])


def _is_logarithmic(points: Array) -> bool:
    """Return whether the grid points are even only on a log scale, so that windows are too."""
    return bool(points[0] > 0) and is_uneven(points, ()) and not is_uneven(np.log(points), ())


def _with_drawn_ends(table: pd.DataFrame, points: Array, is_logarithmic: bool) -> pd.DataFrame:
    """Return the table with each window's `left`, `middle` and `right`, within the points."""
    left = table["start"].clip(points[0], points[-1])
    right = table["end"].clip(points[0], points[-1])
    middle = np.sqrt(left * right) if is_logarithmic else (left + right) / 2
    return table.assign(left=left, middle=middle, right=right)


def _draw_marked_mean(ax: Axes, curve: CurveInModel, windows: pd.DataFrame) -> None:
    """Draw the mean curve, over green where a window is enough and hatching where it is needed."""
    marks = (
        ("is_needed", "needed", Patch(fill=False, edgecolor=style.RED, hatch="///", linewidth=0.8)),
        ("is_enough", "enough alone", Patch(facecolor=to_rgba(_GREEN, 0.3), linewidth=0)),
    )
    entries: dict[str, Artist] = {}
    for column, name, look in marks:
        marked = windows[windows[column]]
        for left, right in zip(marked["left"], marked["right"], strict=True):
            ax.axvspan(
                left,
                right,
                facecolor=look.get_facecolor(),
                edgecolor=style.RED,
                hatch=look.get_hatch(),
                linewidth=look.get_linewidth(),
            )
        entries[name if len(marked) else f"{name}: none"] = look
    ax.plot(*_mean_curve(curve), color="black", linewidth=1.4)
    style.add_top_legend(ax, entries)


def _mean_curve(curve: CurveInModel) -> tuple[Array, Array]:
    """Return the points and values of the mean of the curves as measured, with NaN in its gaps.

    Sparse curves are averaged in bins, since a single point has too few values.
    """
    values, grid = curve.curves.values[:, curve.is_read], curve.grid[curve.is_read]
    if is_sparse(values):
        columns, rows = np.nonzero(~np.isnan(values.T))  # in the order of the grid
        bins = np.array_split(np.arange(len(rows)), min(_BINS_OF_SPARSE_CURVES, len(rows)))
        middles = [grid[columns[each]].mean() for each in bins]
        means = [values[rows[each], columns[each]].mean() for each in bins]
        return np.array(middles), np.array(means)
    starts = tuple(float(curve.grid[run[0]]) for run in curve.runs[1:])
    return with_gaps(np.nanmean(values, axis=0), grid, starts)[::-1]


def _draw_scores(
    ax: Axes, windows: pd.DataFrame, measure: _Measure, side: Literal["alone", "without"]
) -> None:
    """Draw a bar from the whole curve's score to each window's, with two standard errors.

    Worse is always upwards.
    """
    scores = windows[f"{measure.name}_{side}"]
    errors = 2 * windows[f"{measure.name}_{side}_se"]
    is_marked = windows["is_enough" if side == "alone" else "is_needed"]
    colours = np.where(is_marked, _GREEN if side == "alone" else style.RED, style.LIGHT_GREY)
    left, right = windows["left"], windows["right"]
    ax.use_sticky_edges = False  # or the whole curve's line would hide in the x axis
    ax.bar(
        left,
        scores - measure.whole,
        right - left,
        measure.whole,
        align="edge",
        color=colours,
        alpha=0.45,
    )
    ax.hlines(scores, left, right, color=np.where(is_marked, colours, style.GREY), linewidth=2.2)
    entries: dict[str, Artist] = {
        "± 2 se of the difference": ax.vlines(
            windows["middle"], scores - errors, scores + errors, color=style.GREY, linewidth=1
        ),
        "whole curve": ax.axhline(measure.whole, color="black", linewidth=1),
    }
    if side == "alone" and np.isfinite(measure.no_curve):
        entries["no curve"] = ax.axhline(
            measure.no_curve, color="black", linewidth=1, linestyle=":"
        )
    for middle in windows["middle"][scores.isna()]:
        ax.text(middle, measure.whole, "no fit", rotation=90, ha="center", va="bottom", fontsize=8)
    if measure.name == "elpd":
        ax.yaxis.set_inverted(True)
    style.add_top_legend(ax, entries)
