"""Several fits in one picture."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_sofr.base.messages import Message
from bayes_sofr.design.structure import Block, same_label
from bayes_sofr.errors import InputError, check_choice, listing
from bayes_sofr.fitting.result import Result
from bayes_sofr.plots import drawing, style, surfaces, terms
from bayes_sofr.plots.style import AxesArgument, Panel

_MAX_LEVELS = 12
# By the scheme of a comparison's table.
_TITLES = {
    "rows": "Leave-one-out comparison",
    "groups": "Comparison on held-out groups",
    "folds": "Comparison by cross-validation",
    "forecasts": "Comparison of forecasts",
}
_PLOT_APART = Message("Plot them apart, with fit.plot().", "Each fit's report shows its effects.")
_DRAW_SOME_LEVELS = Message(
    "Draw those that you need from fit.effect().", "Each fit's report shows them."
)


def plot_comparison(table: pd.DataFrame, ax: AxesArgument = None) -> Figure:
    """Return a figure of each model's elpd less the best one's, from the table of `bs.compare`."""
    if not isinstance(table, pd.DataFrame) or not {"elpd_diff", "diff_se"} <= set(table.columns):
        raise InputError("plot_comparison takes the table that bs.compare(fits) returns.")
    longest_name = min(max(len(str(name)) for name in table.index), 48)
    width = 5.6 + 0.07 * max(longest_name - 24, 0)
    height = 1.4 + 0.35 * len(table)
    return style.figure_of([comparison_panel(table)], ax=ax, size=(width, height))


def plot_effects(
    results: Mapping[str, Result], label: str, parameter: str | None = None, ax: AxesArgument = None
) -> Figure:
    """Return a figure that overlays one term's effect from several named fits.

    Fits that lack the term are left out. If all lack it, an `InputError` is raised.
    """
    first = next(iter(results.values()))
    parameter = parameter or first.family.parameters[0]
    known = {name: None for result in results.values() for name in result.family.parameters}
    check_choice("parameter", parameter, known)
    blocks = term_blocks_by_fit(results, label, parameter)
    if not blocks:
        result = next(fit for fit in results.values() if parameter in fit.family.parameters)
        result.layout.find(label, parameter)  # raises, with the nearest label
    return style.figure_of(overlay_panels(results, blocks), ax=ax)


def comparison_panel(table: pd.DataFrame) -> Panel:
    """Return the panel of each model's elpd less the best one's, with its standard error."""
    return Panel.of(
        _TITLES[table.attrs.get("scheme", "rows")],
        draw_comparison,
        table,
        x="elpd, less that of the best",
        caption="Bars reach one and two standard errors of the difference. A model whose thin "
        "bar reaches zero is not clearly worse than the best.",
    )


def term_blocks_by_fit(
    results: Mapping[str, Result], label: str, parameter: str
) -> dict[str, Block]:
    """Return the term's block in each fit that has it, by the name of the fit."""
    return {
        name: block
        for name, result in results.items()
        for block in result.layout.blocks_of(parameter)
        if same_label(block.label, label)
    }


def overlay_panels(results: Mapping[str, Result], blocks: Mapping[str, Block]) -> list[Panel]:
    """Return the panels that overlay one term's effect from several fits.

    `blocks` has the term's block by the name of its fit. There is one panel, or one for each level
    of a function or slice of a surface.
    """
    first_name, block = next(iter(blocks.items()))
    result = results[first_name]
    _require_same_link({name: results[name] for name in blocks}, block.parameter)
    tables = _effect_tables(results, blocks)
    caption = "Each fit's estimate with its pointwise 95% interval."
    if block.term.shape in ("coefficients", "groups"):
        title = terms.title_of(block)
        x = f"effect on {result.family.predictor_name(block.parameter)}"
        y = ":".join(axis.name for axis in block.term.axes)
        return [Panel.of(title, drawing.draw_interval_sets, tables, x=x, y=y, caption=caption)]
    functions_by_title = _functions_by_panel_title(block, tables)
    if len(functions_by_title) > _MAX_LEVELS:
        raise InputError(
            f"{block.label} has {len(functions_by_title)} levels, and an overlay shows at most "
            f"{_MAX_LEVELS}. " + _DRAW_SOME_LEVELS
        )
    x, y = terms.axis_labels(result, block)
    return [
        Panel.of(title, drawing.draw_functions, functions, x=x, y=y, caption=caption)
        for title, functions in functions_by_title.items()
    ]


def _require_same_link(results: Mapping[str, Result], parameter: str) -> None:
    """Raise an `InputError` if the fits have different links for the parameter."""
    if len({result.family.links[parameter] for result in results.values()}) > 1:
        raise InputError(
            f"{listing(results)} have different links for {parameter}, so their effects are "
            "on different scales. " + _PLOT_APART
        )


def _effect_tables(
    results: Mapping[str, Result], blocks: Mapping[str, Block]
) -> dict[str, pd.DataFrame]:
    """Return the term's effect in each fit, by the fit's name in the legend.

    A surface is evaluated on the slices of the first fit. Fits whose intervals come from a
    bootstrap go last, and their names say so.
    """
    first = next(iter(blocks.values()))
    slices = surfaces.slice_points(first) if first.term.shape == "surface" else None
    tables = {
        name: results[name].effect(block, at=slices or terms.function_points(block))
        for name, block in blocks.items()
    }
    for name in blocks:
        if results[name].engine.bands == "bootstrap" and tables[name]["lower"].notna().any():
            tables[f"{name} (bootstrap)"] = tables.pop(name)
    return tables


def _functions_by_panel_title(
    block: Block, tables: Mapping[str, pd.DataFrame]
) -> dict[str, dict[str, pd.DataFrame]]:
    """Split each fit's effect by level or slice, and return the parts by panel title and fit."""
    title = terms.title_of(block)
    is_surface = block.term.shape == "surface"
    split_level = 1 if is_surface else 0
    cuts = terms.cuts_of(block)
    cuts_of_parts = cuts if block.recipe.is_linear_in_curve else ()
    by_title: dict[str, dict[str, pd.DataFrame]] = {}
    for name, table in tables.items():
        if table.index.nlevels == 1:
            by_title.setdefault(title, {})[name] = drawing.table_with_gaps(table, cuts)
            continue
        for value, part in table.groupby(level=split_level, sort=False):
            where = f"{table.index.names[1]} = {value:.12g}" if is_surface else value
            function = drawing.table_with_gaps(part.droplevel(split_level), cuts_of_parts)
            by_title.setdefault(f"{title} [{where}]", {})[name] = function
    return by_title


def draw_comparison(ax: Axes, table: pd.DataFrame) -> Axes:
    """Draw each model's `elpd_diff`, with bars of one and two standard errors (`diff_se`)."""
    rows = np.arange(len(table))
    loss = table["elpd_diff"]
    error = table["diff_se"]
    entries = {
        f"± {count} se": ax.hlines(
            rows, loss - count * error, loss + count * error, color="#6FB0D6", linewidth=width
        )
        for count, width in ((1, 3.0), (2, 1.0))
    }
    ax.plot(loss, rows, "o", color=style.BLUE, markersize=5)
    style.draw_zero_line(ax, vertical=True)
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.set_yticks(rows, [style.literal_text(name, 48) for name in table.index])
    style.add_top_legend(ax, entries)
    return ax
