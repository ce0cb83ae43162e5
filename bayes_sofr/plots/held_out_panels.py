"""Held-out predictions against the responses, and the rows that stand out."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from bayes_sofr.base.arrays import Array, evenly
from bayes_sofr.plots import data, style
from bayes_sofr.plots.style import Panel
from bayes_sofr.plots.survival_panels import held_out_risk_panel
from bayes_sofr.validation.assessment import Assessment

_MOST_INTERVALS, _MOST_POINTS, _MOST_NAMED = 500, 3000, 6


def held_out_panel(found: Assessment, response: str) -> Panel:
    rows, levels = found.rows, found.family.levels
    title = "Observed against held-out predictions"
    if levels:
        by_class = {str(name): rows[f"p_{name}"].to_numpy() for name in levels}
        return Panel.of(
            title,
            data.draw_calibration,
            data.calibration(by_class, rows["observed"].to_numpy()),
            x="held-out probability",
            y="observed share",
            reading="The share that falls in a class should lie on the line, within the 95% "
            "intervals.",
        )
    if found.response.is_survival and found.family.support in ("positive", "time"):
        return held_out_risk_panel(found.response, rows["median"].to_numpy(), response)
    centre = "mean" if np.isfinite(rows["mean"]).all() else "median"
    rows = rows.assign(kind=found.response.kinds)
    table = rows.iloc[evenly(len(rows), _MOST_INTERVALS)].rename(columns={centre: "fitted"})
    reading = "No row helped to make its own prediction."
    if table["lower"].isna().all():
        table = table.drop(columns="lower")
    else:
        reading += " The grey lines are the 95% intervals."
    reading += f" {data.CENSORED_READING}" * found.response.is_censored
    if len(table) < len(rows):
        reading += f" {len(table)} of the {len(rows):,} rows are drawn."
    x = f"held-out {centre}"
    return Panel.of(title, data.draw_predictions, table, x=x, y=response, reading=reading)


def outlier_panels(found: Assessment, limit: float, influence: Array | None) -> list[Panel]:
    """Without each row's `influence` on the fit, the distance of its curves takes that place."""
    index, novelty, residuals = found.rows.index, found.novelty, found.residuals
    has_curves, panels = novelty["t2"].notna().any(), []
    y = "surprise of the class" if found.family.levels else "held-out residual"
    if np.isfinite(residuals).any() and (has_curves or influence is not None):
        x, edge = novelty[["t2", "q"]].max(axis=1).to_numpy(), 1.0
        name, reading = "novelty of the curve", "Rows beyond the upright line have novel curves."
        if influence is not None:
            x, edge, name = np.maximum(influence, 1e-3), 1.0, "influence on its own fit"
            reading = (
                "Influence is the log density that a row gains by being in the fit. Rows beyond "
                "the upright line pull the model towards themselves: they are red too, and the "
                "table lists them only if they are badly predicted or novel."
            )
        sides = (limit,) if found.family.levels else (-limit, limit)
        panels.append(
            Panel.of(
                "Influence plot" if influence is not None else "Errors and novelty",
                draw_outliers,
                pd.DataFrame({"x": x, "y": residuals}, index),
                edge,
                sides,
                x=name,
                y=y,
                reading=f"Rows beyond a level line are badly predicted. {reading}",
            )
        )
    if has_curves:
        table = novelty[["t2", "q"]].clip(lower=1e-4).set_axis(["x", "y"], axis=1)
        panels.append(
            Panel.of(
                "Unusual curves",
                draw_outliers,
                table,
                1.0,
                (1.0,),
                True,
                x="T² over its limit",
                y="Q over its limit",
                reading="A curve to the right is an extreme one of the usual kind. One at the top "
                "has a shape that the training curves lack.",
            )
        )
    return panels


def draw_outliers(
    ax: Axes, table: pd.DataFrame, edge: float, sides: tuple[float, ...], is_log: bool = False
) -> Axes:
    """`x` and `y` with their limits. The rows furthest beyond them are named."""
    table = table[np.isfinite(table).all(axis=1).to_numpy()]
    x, y = table["x"].to_numpy(), table["y"].to_numpy()
    size = np.maximum(np.sqrt(np.abs(x) / edge), np.abs(y) / sides[-1])
    usual = np.flatnonzero(size <= 1)
    usual = usual[evenly(len(usual), _MOST_POINTS)]
    ax.plot(x[usual], y[usual], ".", color=style.BLUE, markersize=3.5)
    ax.plot(x[size > 1], y[size > 1], ".", color=style.RED, markersize=5)
    for side in sides:
        ax.axhline(side, color=style.GREY, linewidth=0.8)
    ax.axvline(edge, color=style.GREY, linewidth=0.8)
    ax.set(xscale="log", yscale="log" if is_log else "linear")
    for axis in (ax.xaxis, ax.yaxis)[: 1 + is_log]:
        axis.set_major_locator(LogLocator(numticks=6))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_locator(NullLocator())
    ax.margins(0.08)
    ax.autoscale_view()
    places: list[Array] = []
    for row in np.argsort(-size)[: min(_MOST_NAMED, np.sum(size > 1))]:
        place = (ax.transScale + ax.transLimits).transform((x[row], y[row]))
        if all((np.abs(place - other) > (0.25, 0.05)).any() for other in places):
            places.append(place)
            name = style.plain(table.index[row], 18)
            ax.annotate(
                name, (x[row], y[row]), (-3, 3), textcoords="offset points", ha="right", fontsize=7
            )
    return ax
