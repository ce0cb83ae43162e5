"""Several fits in one picture."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_sofr.design.structure import Block, same_label
from bayes_sofr.errors import InputError, check_choice, listing
from bayes_sofr.fitting.result import Result
from bayes_sofr.plots import drawing, style, surfaces, terms
from bayes_sofr.plots.style import Panel

_MOST_LEVELS = 12


def plot_comparison(table: pd.DataFrame, ax: Any = None) -> Figure:
    if not isinstance(table, pd.DataFrame) or not {"elpd_diff", "diff_se"} <= set(table.columns):
        raise InputError("plot_comparison takes the table that bs.compare(fits) returns.")
    widest = min(max(len(str(name)) for name in table.index), 48)
    size = 5.6 + 0.07 * max(widest - 24, 0), 1.4 + 0.35 * len(table)
    return style.figure_of([comparison_panel(table)], ax=ax, size=size)


def plot_effects(
    results: Mapping[Any, Result], label: str, parameter: str | None = None, ax: Any = None
) -> Figure:
    """Fits that lack the term are left out, unless all do."""
    first = next(iter(results.values()))
    parameter = parameter or first.family.parameters[0]
    known = {name: None for result in results.values() for name in result.family.parameters}
    check_choice("parameter", parameter, known)
    if not (owners := owners_of(results, label, parameter)):
        has_parameter = next(f for f in results.values() if parameter in f.family.parameters)
        has_parameter.layout.find(label, parameter)  # raises, with the nearest label
    return style.figure_of(overlay_panels(results, owners), ax=ax)


def comparison_panel(table: pd.DataFrame) -> Panel:
    return Panel.of(
        "Leave-one-out comparison",
        draw_comparison,
        table,
        x="elpd, less that of the best",
        reading="Bars reach one and two standard errors of the difference. A model whose thin "
        "bar reaches zero is not clearly worse than the best.",
    )


def owners_of(results: Mapping[Any, Result], label: str, parameter: str) -> dict[Any, Block]:
    """The term's block in each fit that has it."""
    return {
        name: block
        for name, result in results.items()
        for block in result.layout.blocks_of(parameter)
        if same_label(block.label, label)
    }


def overlay_panels(results: Mapping[Any, Result], owners: dict[Any, Block]) -> list[Panel]:
    """One panel, or one for each level of a function or slice of a surface."""
    name, block = next(iter(owners.items()))
    result, shape, title = results[name], block.term.shape, terms.title_of(block)
    if len({results[name].family.links[block.parameter] for name in owners}) > 1:
        raise InputError(
            f"{listing(owners)} have different links for {block.parameter}, so their effects are "
            "on different scales. Plot them apart, with fit.plot()."
        )
    slices = surfaces.slice_points(block) if shape == "surface" else None
    tables = {
        name: results[name].effect(own, at=slices or terms.function_points(own))
        for name, own in owners.items()
    }
    for name in owners:
        if results[name].engine.bands == "bootstrap" and tables[name]["lower"].notna().any():
            tables[f"{name} (bootstrap)"] = tables.pop(name)
    reading = "Each fit's estimate with its pointwise 95% interval."
    if shape in ("coefficients", "groups"):
        x = f"effect on {result.family.predictor_name(block.parameter)}"
        y = ":".join(axis.name for axis in block.term.axes)
        return [Panel.of(title, drawing.draw_interval_sets, tables, x=x, y=y, reading=reading)]
    by_title: dict[str, dict[Any, pd.DataFrame]] = {}
    for name, table in tables.items():
        if table.index.nlevels == 1:
            by_title.setdefault(title, {})[name] = drawing.parted(table, terms.cuts_of(block))
            continue
        level = int(shape == "surface")
        for value, part in table.groupby(level=level, sort=False):
            where = f"{table.index.names[1]} = {value:.12g}" if level else value
            cuts = terms.cuts_of(block) if block.recipe.is_linear_in_curve else ()
            own = drawing.parted(part.droplevel(level), cuts)
            by_title.setdefault(f"{title} [{where}]", {})[name] = own
    if len(by_title) > _MOST_LEVELS:
        raise InputError(
            f"{block.label} has {len(by_title)} levels, and an overlay shows at most "
            f"{_MOST_LEVELS}. Draw those that you need from fit.effect()."
        )
    x, y = terms.axis_labels(result, block)
    return [
        Panel.of(title, drawing.draw_functions, own, x=x, y=y, reading=reading)
        for title, own in by_title.items()
    ]


def draw_comparison(ax: Axes, table: pd.DataFrame) -> Axes:
    rows, loss, error = np.arange(len(table)), table["elpd_diff"], table["diff_se"]
    entries = {
        f"± {count} se": ax.hlines(
            rows, loss - count * error, loss + count * error, color="#6FB0D6", linewidth=width
        )
        for count, width in ((1, 3.0), (2, 1.0))
    }
    ax.plot(loss, rows, "o", color=style.BLUE, markersize=5)
    style.zero_line(ax, vertical=True)
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.set_yticks(rows, [style.plain(name, 48) for name in table.index])
    style.key(ax, entries)
    return ax
