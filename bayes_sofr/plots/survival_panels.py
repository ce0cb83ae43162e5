"""Survival curves, and the checks of a model of times against Kaplan-Meier and over time."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.errors import InputError
from bayes_sofr.families.response import EXACT, Response
from bayes_sofr.fitting.result import Result
from bayes_sofr.plots import style
from bayes_sofr.plots.style import AxesArgument, Panel
from bayes_sofr.plots.subsets import (
    response_label,
    sample_design,
    with_at_most_draws,
)
from bayes_sofr.prediction.parameter_draws import point_parameters
from bayes_sofr.survival import survival_curves
from bayes_sofr.survival.asked_times import check_is_time
from bayes_sofr.survival.proportional_hazards import risk_sets

_TIME_POINTS = 80
_MAX_DRAWS = 1000
_MAX_ROWS = 20_000
_MAX_TESTED_TERMS = 4
_EVENTS_IN_A_GROUP = 15
# From the highest risk to the lowest. The names are by the number of groups.
_RISK_COLOURS = (style.RED, style.ORANGE, style.COLOURS[2], style.BLUE)
_RISK_NAMES = {
    1: ["all rows"],
    2: ["high", "low"],
    3: ["high", "middle", "low"],
    4: ["highest", "high", "low", "lowest"],
}


def plot_survival(result: Result, rows: tuple[Design, pd.Index] | None, ax: AxesArgument) -> Figure:
    """Return a figure of the survival curves of a few new rows, or else of the risk groups.

    `rows` is the design of the complete new rows, and the labels of all rows of the new data.
    """
    check_is_time(result.training)
    if rows is not None:
        design, labels = rows
        panel = _row_survival_panel(result, design, labels[design.rows])
    elif has_kaplan_meier(result.design):
        panel = risk_group_panel(result)
    else:
        raise InputError(
            "Kaplan-Meier curves need censoring on the right alone. Pass some rows for their "
            "own curves: fit.plot_survival(new)."
        )
    return style.figure_of([panel], ax=ax, size=style.LARGE_PANEL_SIZE)


def _times_to_draw(response: Response) -> Array:
    """Return even times from 0 to the last one. The logarithm of a time may start below 0."""
    return np.linspace(min(0, response.y.min()), response.y.max(), _TIME_POINTS)


def _row_survival_panel(result: Result, design: Design, labels: pd.Index) -> Panel:
    """Return the panel of each row's survival curve over the follow-up, with its 95% band."""
    if not 0 < len(design) <= len(style.COLOURS):
        raise InputError(
            f"This draws 1 to {len(style.COLOURS)} complete rows, and got {len(design)}. Pass a "
            "few, or use fit.predict_survival()."
        )
    times = _times_to_draw(result.design.response)
    estimate = with_at_most_draws(result.estimate, _MAX_DRAWS)
    columns = survival_curves.survival_table(design, estimate, times, 0.95)
    tables = []
    for row in range(len(design)):
        columns_of_row = {name: values[:, row] for name, values in columns.items()}
        tables.append(pd.DataFrame(columns_of_row, times))
    x = response_label(design)
    return Panel.of("Survival, with 95% bands", draw_survival, tables, labels, x=x, y="survival")


def has_kaplan_meier(design: Design) -> bool:
    """Return whether the response is a time that is censored on the right, or not at all."""
    response = design.response
    return survival_curves.is_time(design) and (response.is_survival or not response.is_censored)


def risk_groups(response: Response, medians: Array) -> dict[str, Array]:
    """Return the row positions of up to four named risk groups, the highest risk first.

    The groups are equal shares of the rows, by their predicted median times. Few events give fewer.
    """
    events = response.weights @ (response.kinds == EXACT)
    count = int(np.clip(events // _EVENTS_IN_A_GROUP, 1, max(_RISK_NAMES)))
    cuts = np.quantile(medians, np.arange(1, count) / count)
    codes = np.unique(np.searchsorted(cuts, medians), return_inverse=True)[1]
    names = _RISK_NAMES[int(codes.max()) + 1]
    return {name: np.flatnonzero(codes == code) for code, name in enumerate(names)}


def risk_group_panel(result: Result) -> Panel:
    """Return the panel of each risk group's Kaplan-Meier curve beside the model's mean curve."""
    design, remark = sample_design(result.design, _MAX_ROWS)
    family, response = design.family, design.response
    point = point_parameters(design, result.estimate)
    # The sample repeats a row as often as its weight says.
    response = Response(response.y, np.ones(len(design)), response.known, response.bounds)
    times = _times_to_draw(response)
    curves = np.array([survival_curves.survival(family, time, point) for time in times])
    groups = risk_groups(response, family.quantile(0.5, **point))
    return Panel.of(
        "Survival by risk group",
        draw_risk_groups,
        {name: survival_curves.kaplan_meier(response.take(rows)) for name, rows in groups.items()},
        {name: pd.Series(curves[:, rows].mean(axis=1), times) for name, rows in groups.items()},
        x=response_label(design),
        y="survival",
        caption="The fitted rows, grouped by their predicted risk. The model's mean curve for a "
        f"group should stay within the 95% band of its Kaplan-Meier steps.{remark}",
    )


def held_out_risk_panel(response: Response, medians: Array, name: str, is_held_out: bool) -> Panel:
    """Return the panel of Kaplan-Meier curves for rows grouped by their held-out median times.

    `name` is the response's name. `is_held_out` is false if training rows are among them.
    """
    groups = risk_groups(response, medians)
    helped = "they did not help" if is_held_out else "the training rows among them helped"
    return Panel.of(
        "Survival by held-out risk" if is_held_out else "Survival by predicted risk",
        draw_risk_groups,
        {risk: survival_curves.kaplan_meier(response.take(rows)) for risk, rows in groups.items()},
        {},
        x=name,
        y="survival",
        caption="Kaplan-Meier curves with 95% bands, of rows grouped by a prediction that "
        f"{helped} to make. The further apart, the better the model tells risks.",
    )


def proportionality_panels(result: Result) -> list[Panel]:
    """Return panels of the log hazard ratio over time, for the terms least like proportional.

    They are the few with the smallest p-values in the test. Only a Cox model has any.
    """
    sets = risk_sets(result.design, result.estimate.point)
    if sets is None:
        return []
    p_values = sets.tests()["p_value"].to_numpy()
    return [
        Panel.of(
            f"Over time: {sets.blocks[j].label}",
            draw_periods,
            sets.by_period(j),
            sets.sizes[j],
            x=response_label(result.design),
            y="log hazard ratio for 1 sd",
            caption="The term's effect in periods with as many events each. Under proportional "
            f"hazards the 95% intervals scatter around the line. For a drift, "
            f"p = {p_values[j]:.2g}.",
        )
        for j in np.argsort(p_values, kind="stable")[:_MAX_TESTED_TERMS]
    ]


def draw_survival(ax: Axes, tables: list[pd.DataFrame], labels: pd.Index) -> Axes:
    """Draw a survival curve with its band from each table, named by the row's label."""
    entries = {}
    for position, (table, label) in enumerate(zip(tables, labels, strict=True)):
        colour = style.colour(position)
        ax.fill_between(
            table.index, table["lower"], table["upper"], color=colour, alpha=0.16, linewidth=0
        )
        entries[label] = ax.plot(table["mean"], color=colour, linewidth=1.6)[0]
    style.add_legend(ax, entries, labels.name or "row", loc="lower left")
    return _set_survival_limits(ax)


def draw_risk_groups(
    ax: Axes, observed: dict[str, pd.DataFrame], fitted: dict[str, pd.Series]
) -> Axes:
    """Draw each risk group's `observed` Kaplan-Meier steps and band, and any `fitted` curve."""
    entries = {}
    for position, (name, table) in enumerate(observed.items()):
        colour = _risk_colour(position, len(observed))
        ax.fill_between(
            table.index,
            table["lower"],
            table["upper"],
            step="post",
            color=colour,
            alpha=0.14,
            linewidth=0,
        )
        steps = np.append(min(0, table.index[0]), table.index), np.append(1, table["survival"])
        entries[name] = ax.step(*steps, where="post", color=colour, linewidth=1.1)[0]
        if name in fitted:
            ax.plot(fitted[name].loc[: table.index[-1]], "--", color=colour, linewidth=1.6)
    if fitted:
        entries["model"] = Line2D([], [], color=style.GREY, linestyle="--")
    style.add_top_legend(ax, entries)
    return _set_survival_limits(ax)


def _risk_colour(position: int, count: int) -> str:
    """Return the colour of one of `count` risk groups: red for the highest, blue for the lowest."""
    last = len(_RISK_COLOURS) - 1
    groups_below = count - 1 - position
    return _RISK_COLOURS[round(last - last * groups_below / max(count - 1, 1))]


def draw_periods(ax: Axes, table: pd.DataFrame, constant: float) -> Axes:
    """Draw a term's effect with its interval in each period, and a line at its `constant` one."""
    ax.axhline(constant, color=style.RED, linewidth=1.2)
    ax.vlines(table.index, table["lower"], table["upper"], color=style.BLUE, linewidth=1.2)
    ax.plot(table["mean"], "o", color=style.BLUE, markersize=4.5)
    style.draw_zero_line(ax)
    ax.set_xlim(left=0)
    return ax


def _set_survival_limits(ax: Axes) -> Axes:
    """Set the limits for survival curves, with y from 0 to just over 1, and return the axes."""
    ax.margins(x=0)
    ax.set_ylim(0, 1.02)
    return ax
