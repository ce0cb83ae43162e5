"""Held-out predictions against the responses, and the rows that stand out."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from bayes_sofr.base.arrays import Array, evenly_spaced_positions
from bayes_sofr.plots import data, style
from bayes_sofr.plots.class_panels import confidence_panel
from bayes_sofr.plots.style import Panel
from bayes_sofr.plots.survival_panels import held_out_risk_panel
from bayes_sofr.validation.assessment import Assessment
from bayes_sofr.validation.identification import identification_of

_MAX_INTERVALS = 500
_MAX_POINTS = 3000
_MAX_NAMED = 6


def held_out_panel(assessment: Assessment, response: str) -> Panel:
    """Return the panel of the observed responses against their held-out predictions.

    For classes it is a calibration plot, and for censored times Kaplan-Meier curves by predicted
    risk. `response` is the response's name.
    """
    rows, levels = assessment.rows, assessment.family.levels
    title = f"Observed against {assessment.kind} predictions"
    if len(levels) > 2 and not assessment.response.is_censored:
        return confidence_panel(identification_of(assessment))
    if levels:
        by_class = {str(name): rows[f"p_{name}"].to_numpy() for name in levels}
        return Panel.of(
            title,
            data.draw_calibration,
            data.calibration_tables(by_class, rows["observed"].to_numpy()),
            x=f"{assessment.kind} probability",
            y="observed share",
            caption="The share that falls in a class should lie on the line, within the 95% "
            "intervals.",
        )
    if assessment.response.is_survival and assessment.family.support in ("positive", "time"):
        medians = rows["median"].to_numpy()
        return held_out_risk_panel(assessment.response, medians, response, assessment.is_held_out)
    centre = "mean" if np.isfinite(rows["mean"]).all() else "median"
    rows = rows.assign(kind=assessment.response.kinds)
    table = rows.iloc[evenly_spaced_positions(len(rows), _MAX_INTERVALS)].rename(
        columns={centre: "fitted"}
    )
    caption = "No row helped to make its own prediction."
    if not assessment.is_held_out:
        caption = "The training rows among these helped to make their own predictions."
    if table["lower"].isna().all():
        table = table.drop(columns="lower")
    else:
        caption += " The grey lines are the 95% intervals."
    if assessment.response.is_censored:
        caption += f" {data.CENSORED_CAPTION}"
    if len(table) < len(rows):
        caption += f" {len(table)} of the {len(rows):,} rows are drawn."
    x = f"{assessment.kind} {centre}"
    return Panel.of(title, data.draw_predictions, table, x=x, y=response, caption=caption)


def outlier_panels(assessment: Assessment, limit: float, influence: Array | None) -> list[Panel]:
    """Return the panels that show badly predicted rows, influential rows and novel curves.

    A residual beyond `limit` is badly predicted. `influence` is the log density that each row gains
    by being in the fit. Without it, the residuals are drawn against the novelty of the curves.
    """
    has_curves = assessment.novelty["t2"].notna().any()
    panels = []
    if np.isfinite(assessment.residuals).any() and (has_curves or influence is not None):
        panels.append(_residual_outlier_panel(assessment, limit, influence))
    if has_curves:
        panels.append(_novelty_panel(assessment.novelty))
    return panels


def _residual_outlier_panel(assessment: Assessment, limit: float, influence: Array | None) -> Panel:
    """Return the panel of held-out residuals against influence, or else against novelty."""
    if influence is None:
        title = "Errors and novelty"
        x = assessment.novelty[["t2", "q"]].max(axis=1).to_numpy()
        x_label = "novelty of the curve"
        caption = "Rows beyond the upright line have novel curves."
    else:
        title = "Influence plot"
        x = np.maximum(influence, 1e-3)
        x_label = "influence on its own fit"
        caption = (
            "Influence is the log density that a row gains by being in the fit. Rows beyond "
            "the upright line pull the model towards themselves: they are red too, and the "
            "table lists them only if they are badly predicted or novel."
        )
    has_classes = bool(assessment.family.levels)
    return Panel.of(
        title,
        draw_outliers,
        pd.DataFrame({"x": x, "y": assessment.residuals}, assessment.rows.index),
        [limit] if has_classes else [-limit, limit],
        x=x_label,
        y="surprise of the class" if has_classes else "standardised residual",
        caption=f"Rows beyond a level line are badly predicted. {caption}",
    )


def _novelty_panel(novelty: pd.DataFrame) -> Panel:
    """Return the panel of each curve's Q against its T², both as multiples of their limits."""
    return Panel.of(
        "Unusual curves",
        partial(draw_outliers, log_y=True),
        novelty[["t2", "q"]].clip(lower=1e-4).set_axis(["x", "y"], axis=1),
        [1.0],
        x="T² over its limit",
        y="Q over its limit",
        caption="A curve to the right is an extreme one of the usual kind. One at the top "
        "has a shape that the training curves lack.",
    )


def draw_outliers(
    ax: Axes, table: pd.DataFrame, y_limits: Sequence[float], log_y: bool = False
) -> Axes:
    """Draw the columns `y` against `x`, in red where x is above 1 or y is beyond its limits.

    The x axis is logarithmic. The rows furthest beyond the limits are named by their labels.
    """
    table = table[np.isfinite(table.to_numpy()).all(axis=1)]
    x = table["x"].to_numpy()
    y = table["y"].to_numpy()
    extremeness = np.maximum(np.sqrt(np.abs(x)), np.abs(y) / y_limits[-1])
    is_outlier = extremeness > 1
    usual = np.flatnonzero(~is_outlier)
    usual = usual[evenly_spaced_positions(len(usual), _MAX_POINTS)]
    ax.plot(x[usual], y[usual], ".", color=style.BLUE, markersize=3.5)
    ax.plot(x[is_outlier], y[is_outlier], ".", color=style.RED, markersize=5)
    for limit in y_limits:
        ax.axhline(limit, color=style.GREY, linewidth=0.8)
    ax.axvline(1.0, color=style.GREY, linewidth=0.8)
    ax.set(xscale="log", yscale="log" if log_y else "linear")
    for axis in [ax.xaxis, ax.yaxis] if log_y else [ax.xaxis]:
        axis.set_major_locator(LogLocator(numticks=6))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_locator(NullLocator())
    ax.margins(0.08)
    ax.autoscale_view()
    worst = np.argsort(-extremeness)[: min(_MAX_NAMED, int(is_outlier.sum()))]
    _name_points(ax, table.iloc[worst])
    return ax


def _name_points(ax: Axes, points: pd.DataFrame) -> None:
    """Write each row's label beside its `x` and `y`, unless it would overlap an earlier label."""
    to_axes_fractions = ax.transScale + ax.transLimits
    taken: list[Array] = []
    for label, x, y in zip(points.index, points["x"], points["y"], strict=True):
        place = to_axes_fractions.transform((x, y))
        if all((np.abs(place - other) > (0.25, 0.05)).any() for other in taken):
            taken.append(place)
            name = style.literal_text(label, 18)
            ax.annotate(name, (x, y), (-3, 3), textcoords="offset points", ha="right", fontsize=7)
