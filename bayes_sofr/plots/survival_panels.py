"""Survival curves, and the checks of a model of times against Kaplan-Meier and over time."""

from typing import Any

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
from bayes_sofr.plots.style import Panel
from bayes_sofr.plots.subsets import response_label, sample_of, with_count
from bayes_sofr.prediction.parameter_draws import point_parameters
from bayes_sofr.survival import survival_curves
from bayes_sofr.survival.proportional_hazards import risk_sets

_TIMES, _DRAWS, _MOST_ROWS, _MOST_TESTED_TERMS = 80, 1000, 20_000, 4
_EVENTS_IN_A_GROUP = 15
_RISKS = {
    1: ["all rows"],
    2: ["high", "low"],
    3: ["high", "middle", "low"],
    4: ["highest", "high", "low", "lowest"],
}


def plot_survival(result: Result, rows: tuple[Design, pd.Index] | None, ax: Any) -> Figure:
    end = survival_curves.checked_times(result, result.design.response.y.max())[0]
    if rows is None:
        if not has_kaplan_meier(result.design):
            raise InputError(
                "Kaplan-Meier curves need censoring on the right alone. Pass some rows for their "
                "own curves: fit.plot_survival(new)."
            )
        return style.figure_of([risk_group_panel(result)], ax=ax, size=(5.6, 3.8))
    (design, index), times = rows, np.linspace(0, end, _TIMES)
    if not 0 < len(design) <= len(style.COLOURS):
        raise InputError(
            f"This draws 1 to {len(style.COLOURS)} complete rows, and got {len(design)}. Pass a "
            "few, or use fit.predict_survival()."
        )
    estimate = with_count(result.estimate, min(len(result.estimate.draws), _DRAWS))
    columns = survival_curves.survival_table(design, estimate, times, 0.95)
    tables = [
        pd.DataFrame({k: x[:, j] for k, x in columns.items()}, times) for j in range(len(design))
    ]
    x = response_label(design)
    panel = Panel.of(
        "Survival, with 95% bands", draw_survival, tables, index[design.rows], x=x, y="survival"
    )
    return style.figure_of([panel], ax=ax, size=(5.6, 3.8))


def has_kaplan_meier(design: Design) -> bool:
    response = design.response
    return survival_curves.is_time(design) and (response.is_survival or not response.is_censored)


def risk_groups(response: Response, medians: Array) -> dict[str, Array]:
    """Equal shares of the rows, from the shortest predicted times to the longest."""
    events = response.weights @ (response.kinds == EXACT)
    count = int(np.clip(events // _EVENTS_IN_A_GROUP, 1, max(_RISKS)))
    cuts = np.quantile(medians, np.arange(1, count) / count)
    codes = np.unique(np.searchsorted(cuts, medians), return_inverse=True)[1]
    return {name: np.flatnonzero(codes == j) for j, name in enumerate(_RISKS[int(codes.max()) + 1])}


def risk_group_panel(result: Result) -> Panel:
    design, remark = sample_of(result.design, _MOST_ROWS)
    family, response, point = (
        design.family,
        design.response,
        point_parameters(design, result.estimate),
    )
    # The sample repeats a row as often as its weight says.
    response = Response(response.y, np.ones(len(design)), response.known, response.bounds)
    times = np.linspace(0, response.y.max(), _TIMES)
    curves = np.array([survival_curves.survival(family, time, point) for time in times])
    groups = risk_groups(response, family.quantile(0.5, **point))
    return Panel.of(
        "Survival by risk group",
        draw_risk_groups,
        {name: survival_curves.kaplan_meier(response.take(rows)) for name, rows in groups.items()},
        {name: pd.Series(curves[:, rows].mean(axis=1), times) for name, rows in groups.items()},
        x=response_label(design),
        y="survival",
        reading="The fitted rows, grouped by their predicted risk. The model's mean curve for a "
        f"group should stay within the 95% band of its Kaplan-Meier steps.{remark}",
    )


def held_out_risk_panel(response: Response, medians: Array, name: str) -> Panel:
    groups = risk_groups(response, medians)
    return Panel.of(
        "Survival by held-out risk",
        draw_risk_groups,
        {risk: survival_curves.kaplan_meier(response.take(rows)) for risk, rows in groups.items()},
        {},
        x=name,
        y="survival",
        reading="Kaplan-Meier curves with 95% bands, of rows grouped by a prediction that they did "
        "not help to make. The further apart, the better the model tells risks.",
    )


def proportionality_panels(result: Result) -> list[Panel]:
    """For the terms that come nearest to failing the test."""
    if (found := risk_sets(result.design, result.estimate.point)) is None:
        return []
    p_values = found.tests()["p_value"].to_numpy()
    return [
        Panel.of(
            f"Over time: {found.blocks[j].label}",
            draw_periods,
            found.by_period(j),
            found.sizes[j],
            x=response_label(result.design),
            y="log hazard ratio for 1 sd",
            reading="The term's effect in periods with as many events each. Under proportional "
            f"hazards the 95% intervals scatter around the line. For a drift, "
            f"p = {p_values[j]:.2g}.",
        )
        for j in np.argsort(p_values, kind="stable")[:_MOST_TESTED_TERMS]
    ]


def draw_survival(ax: Axes, tables: list[pd.DataFrame], labels: pd.Index) -> Axes:
    entries = {}
    for position, (table, label) in enumerate(zip(tables, labels, strict=True)):
        colour = style.colour(position)
        ax.fill_between(
            table.index, table["lower"], table["upper"], color=colour, alpha=0.16, linewidth=0
        )
        entries[label] = ax.plot(table["mean"], color=colour, linewidth=1.6)[0]
    style.legend(ax, entries, labels.name or "row", loc="lower left")
    return _framed(ax)


def draw_risk_groups(
    ax: Axes, observed: dict[str, pd.DataFrame], fitted: dict[str, pd.Series]
) -> Axes:
    entries = {}
    for position, (name, table) in enumerate(observed.items()):
        colour = (style.RED, style.ORANGE, style.COLOURS[2], style.BLUE)[
            round(3 - 3 * (len(observed) - 1 - position) / max(len(observed) - 1, 1))
        ]
        ax.fill_between(
            table.index,
            table["lower"],
            table["upper"],
            step="post",
            color=colour,
            alpha=0.14,
            linewidth=0,
        )
        steps = np.append(0, table.index), np.append(1, table["survival"])
        entries[name] = ax.step(*steps, where="post", color=colour, linewidth=1.1)[0]
        if name in fitted:
            ax.plot(fitted[name].loc[: table.index[-1]], "--", color=colour, linewidth=1.6)
    if fitted:
        entries["model"] = Line2D([], [], color=style.GREY, linestyle="--")
    style.key(ax, entries)
    return _framed(ax)


def draw_periods(ax: Axes, table: pd.DataFrame, constant: float) -> Axes:
    ax.axhline(constant, color=style.RED, linewidth=1.2)
    ax.vlines(table.index, table["lower"], table["upper"], color=style.BLUE, linewidth=1.2)
    ax.plot(table["mean"], "o", color=style.BLUE, markersize=4.5)
    style.zero_line(ax)
    ax.set_xlim(left=0)
    return ax


def _framed(ax: Axes) -> Axes:
    ax.margins(x=0)
    ax.set_ylim(0, 1.02)
    return ax
