"""The panels that show a fit's effects, by the shape of each term."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_sofr.base.arrays import evenly
from bayes_sofr.design.structure import Block, same_label, sharing_a_gradient
from bayes_sofr.effects.term_effects import (
    bootstrapped,
    effect_columns,
    effect_index,
    summed_bands,
)
from bayes_sofr.errors import InputError, check_choice, unknown
from bayes_sofr.fitting.result import Result
from bayes_sofr.plots import drawing, style
from bayes_sofr.plots.style import Panel
from bayes_sofr.plots.surfaces import surface_panels
from bayes_sofr.plots.terms import (
    axis_labels,
    band_table,
    cuts_of,
    function_points,
    title_of,
)
from bayes_sofr.summaries.identifiability_notes import unmeasured

MOST_TERMS = 24
_MOST_LEVEL_PANELS = 8
_MOST_GROUPS = 500


def plot_effects(
    result: Result, label: str | None = None, parameter: str | None = None, ax: Any = None
) -> Figure:
    blocks = find_blocks(result, label, parameter)
    remark = ""
    if label is None:
        blocks, remark = worth_drawing(result, blocks)
    panels = effect_panels(result, blocks)
    # On its own, a surface goes without its slices.
    is_lone = ax is not None and np.size(ax) == 1 and [b.term.shape for b in blocks] == ["surface"]
    figure = style.figure_of(panels[:1] if is_lone else panels, ax=ax)
    if remark and ax is None:
        figure.supxlabel(remark, fontsize=9, color=style.GREY, wrap=True)
    return figure


def find_blocks(result: Result, label: str | None, parameter: str | None) -> list[Block]:
    """A label without a parameter means that term in every parameter that has it."""
    layout = result.layout
    if parameter is not None:
        check_choice("parameter", parameter, layout.family.parameters)
        if label is not None:
            return [layout.find(label, parameter)]
        if not layout.blocks_of(parameter):
            raise InputError(f"{parameter} has no terms to plot.")
        return layout.blocks_of(parameter)
    found = [b for b in layout.blocks if label is None or same_label(b.label, label)]
    if not found:
        raise unknown("term", label, [block.label for block in layout.blocks])
    return found


def worth_drawing(result: Result, blocks: Sequence[Block]) -> tuple[list[Block], str]:
    """The blocks for an overview, and a remark on any that it leaves out."""
    terms = [block for block in blocks if block.label != "Intercept"]
    point = result.estimate.point
    active = [block for block in terms if point[block.coefficients].any()] or terms
    remarks = []
    if len(active) < len(terms):
        remarks.append(f"Left out: {len(terms) - len(active)} term(s) that were never selected.")
    large = [block for block in active if not _is_single(block)]
    if len(large) > MOST_TERMS:
        kept = by_strength(result, large)[:MOST_TERMS]
        active = [block for block in active if block in kept or _is_single(block)]
        remarks.append(
            f"Of {len(large)} terms, the {MOST_TERMS} that move their predictor most are drawn; "
            "fit.plot(label) draws any other."
        )
    return active or list(blocks), " ".join(remarks)


def by_strength(result: Result, blocks: Sequence[Block]) -> list[Block]:
    """Those that move their predictor most come first."""
    return sorted(blocks, key=partial(_strength, result), reverse=True)


def effect_panels(result: Result, blocks: Sequence[Block]) -> list[Panel]:
    """In the order of the parameters, whose single coefficients share a panel."""
    panels = []
    for parameter in dict.fromkeys(block.parameter for block in blocks):
        own = [block for block in blocks if block.parameter == parameter]
        singles = [block for block in own if _is_single(block)]
        for start in range(0, len(singles), drawing.MOST_NAMED_ROWS):
            panels.append(_singles_panel(result, singles[start : start + drawing.MOST_NAMED_ROWS]))
        if "draws" in result.engine.gives:
            panels += [_sum_panel(result, shared) for shared in sharing_a_gradient(own)]
        for block in own:
            if block not in singles:
                panels += _PANELS[block.term.shape](result, block)
    return panels


def _is_single(block: Block) -> bool:
    return block.term.shape == "coefficients" and not block.term.axes


def _strength(result: Result, block: Block) -> float:
    design = result.design
    values = design.matrix_of(block) @ result.estimate.point[block.coefficients]
    return np.std(values) / design.layout.scales[design.family.parameters.index(block.parameter)]


def _interval_reading(result: Result) -> str:
    if result.engine.bands != "bootstrap":
        return "Estimates with 95% intervals."
    if bootstrapped(result.estimate) is None:
        return "Boosted estimates, which are shrunk towards zero."
    return "Boosted estimates, with the 2.5 and 97.5% quantiles of a bootstrap."


def _singles_panel(result: Result, blocks: Sequence[Block]) -> Panel:
    parameter = blocks[0].parameter
    return Panel.of(
        title_of(blocks[0]) if len(blocks) == 1 else f"{parameter}: linear terms",
        drawing.draw_intervals,
        pd.concat([band_table(result, block) for block in blocks]),
        x=_coefficient_label(result, parameter),
        reading=f"{_interval_reading(result)} Each is per unit of its own covariate.",
    )


def _coefficient_label(result: Result, parameter: str) -> str:
    bootstrap = " (bootstrap intervals)" if bootstrapped(result.estimate) is not None else ""
    return f"effect on {result.family.predictor_name(parameter)}{bootstrap}"


def _coefficient_panels(result: Result, block: Block) -> list[Panel]:
    names = ":".join(axis.name for axis in block.term.axes)
    reading, count = _interval_reading(result), len(effect_index(block))
    if block.term.is_group and count > _MOST_GROUPS:
        order = np.argsort(result.estimate.point[block.coefficients])
        at = effect_index(block)[order[evenly(count, _MOST_GROUPS)]]
        table = result.effect(block, at=at)
        names += f" ({_MOST_GROUPS} of {count} levels, by size)"
    else:
        table = band_table(result, block)
        if count > drawing.MOST_NAMED_ROWS:
            names += f" ({count} values, by size)"
    if "outer_lower" in table:
        reading += " The grey, simultaneous ones hold all the values at once."
    if block.term.is_group:
        reading += " Each group's deviation is shrunk towards zero."
    x = _coefficient_label(result, block.parameter)
    return [Panel.of(title_of(block), drawing.draw_intervals, table, x=x, y=names, reading=reading)]


def _function_panels(result: Result, block: Block) -> list[Panel]:
    table = band_table(result, block, function_points(block))
    x, y = axis_labels(result, block)
    parts = {"": np.arange(len(table))}
    points = table.index.get_level_values(-1)
    if table.index.nlevels > 1:
        levels = table.index.get_level_values(0)
        parts = {str(level): np.flatnonzero(levels == level) for level in levels.unique()}
    tables = {
        name: drawing.parted(table.iloc[rows].set_axis(points[rows]), cuts_of(block))
        for name, rows in parts.items()
    }
    if len(tables) > _MOST_LEVEL_PANELS:
        reading = f"One line for each of the {len(tables)} levels; fit.effect() has their bands."
        return [
            Panel.of(title_of(block), drawing.draw_functions, tables, x=x, y=y, reading=reading)
        ]
    panels = []
    resampled, blind = bootstrapped(result.estimate), unmeasured(result, block)
    for name, part in tables.items():
        title = title_of(block) + (f" [{name}]" if table.index.nlevels > 1 else "")
        reading = _function_reading(result, block, part)
        if resampled is None:
            panel = Panel.of(title, drawing.draw_function, part, blind, x=x, y=y, reading=reading)
        else:
            columns = effect_columns(block, table.index[parts[name]])
            curves = resampled.draws[:, block.coefficients] @ columns.T
            curves = drawing.with_gaps(curves, points[parts[name]].to_numpy(float), cuts_of(block))[
                0
            ]
            panel = Panel.of(
                title, drawing.draw_resampled, part["mean"], curves, x=x, y=y, reading=reading
            )
        panels.append(panel)
    return panels


def _sum_panel(result: Result, blocks: list[Block]) -> Panel:
    first = blocks[0]
    index = effect_index(first, function_points(first))
    bands = summed_bands(blocks, result.estimate, index)
    outer = bands.table(0.95, simultaneous=True)
    table = pd.DataFrame(bands.table(0.95, simultaneous=False), index)
    table = table.assign(outer_lower=outer["lower"], outer_upper=outer["upper"])
    target = result.family.predictor_name(first.parameter)
    return Panel.of(
        f"{first.parameter}: {' + '.join(b.recipe.name for b in blocks)} of {first.inputs[0].name}",
        drawing.draw_function,
        drawing.parted(table, cuts_of(first)),
        x=axis_labels(result, first)[0],
        y=f"mean gradient, on {target}",
        reading=f"How {target} answers a higher curve at s, on average over the rows. Read this "
        "sum: the data hardly tell how it is split between the terms that follow.",
    )


def _function_reading(result: Result, block: Block, table: pd.DataFrame) -> str:
    target = result.family.predictor_name(block.parameter)
    text = f"What the term adds to {target}."
    if block.recipe.is_linear_in_curve:
        text = f"Where β(s) is above zero, a higher curve at s goes with a higher {target}."
    elif block.term.curve_margin is not None:
        text = (
            f"How {target} answers a higher curve at s through this term, on average over the rows."
        )
    if "outer_lower" not in table:
        return text
    clear = (table["outer_lower"] > 0) | (table["outer_upper"] < 0)
    if not clear.any():
        return (
            f"{text} The simultaneous band includes zero everywhere, so no one place stands out. "
            "Whether the term matters as a whole is told by its p_zero."
        )
    count = table["mean"].count()
    return f"{text} The simultaneous band excludes zero at {clear.sum()} of {count} points."


_PANELS = {
    "coefficients": _coefficient_panels,
    "groups": _coefficient_panels,
    "function": _function_panels,
    "surface": surface_panels,
}
