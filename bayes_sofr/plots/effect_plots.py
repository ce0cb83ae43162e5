"""The panels that show a fit's effects, by the shape of each term."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message, join_messages
from bayes_sofr.design.structure import Block, blocks_sharing_a_curve, same_label
from bayes_sofr.effects.effect_shapes import SHAPE_CAPTION, at_median_size, has_unknown_size
from bayes_sofr.effects.regions import describe_regions, region_table
from bayes_sofr.effects.term_effects import (
    bootstrap_estimate,
    effect_columns,
    effect_index,
    summed_bands,
)
from bayes_sofr.errors import InputError, check_choice, unknown_name_error
from bayes_sofr.fitting.result import Result
from bayes_sofr.plots import drawing, style
from bayes_sofr.plots.coefficient_panels import (
    can_share_a_panel,
    coefficient_panels,
    is_single_coefficient,
    shared_panels,
)
from bayes_sofr.plots.pattern_examples import examples_panel
from bayes_sofr.plots.shared_scales import range_of, with_shared_scales
from bayes_sofr.plots.style import AxesArgument, Panel
from bayes_sofr.plots.surfaces import surface_panels
from bayes_sofr.plots.terms import (
    SMOOTHNESS_CAPTION,
    axis_labels,
    band_table,
    cuts_of,
    function_points,
    title_of,
)
from bayes_sofr.summaries.identifiability_notes import stretches_without_variation

MAX_TERMS = 24
_MAX_LEVEL_PANELS = 8


def plot_effects(
    result: Result, label: str | None = None, parameter: str | None = None, ax: AxesArgument = None
) -> Figure:
    """Return a figure of a fit's effects: all of them, or one term's, or one parameter's."""
    blocks = find_blocks(result, label, parameter)
    remark = ""
    if label is None:
        blocks, remark = overview_blocks(result, blocks)
    if has_unknown_size(result.estimate):
        remark = join_messages([remark, SHAPE_CAPTION]) if remark else SHAPE_CAPTION
    panels = effect_panels(result, blocks)
    if ax is not None and np.asarray(ax).size > len(panels):
        panels = effect_panels(result, blocks, merges_all=False)
    first, *others = blocks
    has_extras = first.term.shape == "surface" or not first.recipe.effect_is_gradient
    if has_extras and not others and ax is not None and np.asarray(ax).size == 1:
        panels = panels[:1]  # a heat map without its slices, or patterns without their examples
    figure = style.figure_of(panels, ax=ax)
    if remark and ax is None:
        figure.supxlabel(remark, fontsize=9, color=style.GREY, wrap=True)
    return figure


def find_blocks(result: Result, label: str | None, parameter: str | None) -> list[Block]:
    """Return the blocks that match a term's label and a parameter, or raise if there are none.

    None matches all, so a label without a parameter means that term in every parameter that has it.
    """
    layout = result.layout
    if parameter is not None:
        check_choice("parameter", parameter, layout.family.parameters)
        if label is not None:
            return [layout.find(label, parameter)]
        if not layout.blocks_of(parameter):
            raise InputError(f"{parameter} has no terms to plot.")
        return layout.blocks_of(parameter)
    found = [block for block in layout.blocks if label is None or same_label(block.label, label)]
    if not found:
        raise unknown_name_error("term", label, [block.label for block in layout.blocks])
    return found


def overview_blocks(result: Result, blocks: Sequence[Block]) -> tuple[list[Block], str]:
    """Return the blocks that an overview draws, and a remark on any that it leaves out.

    It leaves out intercepts, terms that boosting never selected, and the weakest of too many terms.
    """
    terms = [block for block in blocks if block.label != "Intercept"]
    point = result.estimate.point
    active = [block for block in terms if point[block.coefficients].any()] or terms
    remarks = []
    if len(active) < len(terms):
        remarks.append(f"Left out: {len(terms) - len(active)} term(s) that were never selected.")
    large = [block for block in active if not can_share_a_panel(block)]
    if len(large) > MAX_TERMS:
        kept = strongest_first(result, large)[:MAX_TERMS]
        active = [block for block in active if block in kept or can_share_a_panel(block)]
        remarks.append(
            f"Of {len(large)} terms, the {MAX_TERMS} that move their predictor most are drawn"
            + Message("; fit.plot(label) draws any other.", ".")
        )
    return active or list(blocks), join_messages(remarks)


def strongest_first(result: Result, blocks: Sequence[Block]) -> list[Block]:
    """Return the blocks sorted so that those that move their predictor most come first."""
    return sorted(blocks, key=partial(_relative_spread, result), reverse=True)


def effect_panels(result: Result, blocks: Sequence[Block], merges_all: bool = True) -> list[Panel]:
    """Return the panels of these blocks: first one of the linear terms, then the rest by parameter.

    Without `merges_all`, each parameter has its own panel of single coefficients, and each factor
    has one too. Like functions share their vertical scale.
    """
    result = replace(result, estimate=at_median_size(result.design, result.estimate))
    is_merged = can_share_a_panel if merges_all else is_single_coefficient
    merged = [block for block in blocks if is_merged(block)]
    by_block = {x: _PANELS_BY_SHAPE[x.term.shape](result, x) for x in blocks if x not in merged}
    by_block = with_shared_scales(result, by_block)
    panels = shared_panels(result, merged) if merges_all else []
    for parameter in dict.fromkeys(block.parameter for block in blocks):
        of_parameter = [block for block in blocks if block.parameter == parameter]
        if not merges_all:
            panels += shared_panels(result, [block for block in of_parameter if block in merged])
        if "draws" in result.engine.gives:
            panels += [
                _summed_gradient_panel(result, shared)
                for shared in blocks_sharing_a_curve(of_parameter)
            ]
        panels += [panel for block in of_parameter for panel in by_block.get(block, [])]
    return panels


def _relative_spread(result: Result, block: Block) -> float:
    """Return the sd of a term's fitted values over the rows, divided by its predictor's scale."""
    design = result.design
    values = design.matrix_of(block) @ result.estimate.point[block.coefficients]
    scale = design.layout.scales[design.family.parameters.index(block.parameter)]
    return np.std(values) / scale


def _function_panels(result: Result, block: Block) -> list[Panel]:
    """Return the panels of a function: one, or one for each level of its `by` factor.

    If there are many levels they share one panel, without bands.
    """
    table = band_table(result, block, function_points(block))
    x, y = axis_labels(result, block)
    points = table.index.get_level_values(-1)
    rows_by_level = _rows_by_level(table.index)
    functions = {
        level: drawing.table_with_gaps(table.iloc[rows].set_axis(points[rows]), cuts_of(block))
        for level, rows in rows_by_level.items()
    }
    if len(functions) > _MAX_LEVEL_PANELS:
        caption = f"One line for each of the {len(functions)} levels"
        caption += Message("; fit.effect() has their bands.", ".")
        return [
            Panel.of(title_of(block), drawing.draw_functions, functions, x=x, y=y, caption=caption)
        ]
    bootstrap = bootstrap_estimate(result.estimate)
    stretches = stretches_without_variation(result, block)
    all_regions = region_table(block, result.estimate) if block.term.is_local else None
    panels = []
    for level, function in functions.items():
        title = title_of(block)
        if table.index.nlevels > 1:
            title += f" [{level}]"
        caption = _function_caption(result, block, function)
        if has_unknown_size(result.estimate):
            caption = join_messages([caption, SHAPE_CAPTION])
        shaded: drawing.Stretches = ()
        if all_regions is not None:
            regions = all_regions[all_regions.index.map(str) == level] if level else all_regions
            shaded = list(zip(regions["start"], regions["end"], strict=True))
            caption += f" {_regions_caption(regions)}"
        if bootstrap is None:
            panel = Panel.of(
                title, drawing.draw_function, function, stretches, shaded, x=x, y=y, caption=caption
            )
        else:
            curves = _function_draws(block, bootstrap.draws, table.index[rows_by_level[level]])
            panel = Panel.of(
                title, drawing.draw_resampled, function["mean"], curves, x=x, y=y, caption=caption
            )
        panels.append(replace(panel, y_range=range_of(function)))
    if not block.recipe.effect_is_gradient:
        panels.append(examples_panel(result, block))
    return panels


def _rows_by_level(index: pd.Index) -> dict[str, Array]:
    """Return the positions of each `by` level in an effect's index, or all of them under ""."""
    if index.nlevels == 1:
        return {"": np.arange(len(index))}
    levels = index.get_level_values(0)
    return {str(level): np.flatnonzero(levels == level) for level in levels.unique()}


def _function_draws(block: Block, draws: Array, index: pd.Index) -> Array:
    """Return a term's function at the points of `index`, a row for each draw of the coefficients.

    A column of NaN separates the pieces of the grid.
    """
    curves = draws[:, block.coefficients] @ effect_columns(block, index).T
    points = index.get_level_values(-1).to_numpy(float)
    curves_with_gaps, _ = drawing.with_gaps(curves, points, cuts_of(block))
    return curves_with_gaps


def _summed_gradient_panel(result: Result, blocks: list[Block]) -> Panel:
    """Return the panel of the summed mean gradient of several terms that read the same curve."""
    first = blocks[0]
    index = effect_index(first, function_points(first))
    bands = summed_bands(blocks, result.estimate, index)
    outer = bands.table(0.95, simultaneous=True)
    table = pd.DataFrame(bands.table(0.95, simultaneous=False), index)
    table = table.assign(outer_lower=outer["lower"], outer_upper=outer["upper"])
    predictor = result.family.predictor_name(first.parameter)
    kinds = " + ".join(block.recipe.name for block in blocks)
    return Panel.of(
        f"{first.parameter}: {kinds} of {first.inputs[0].name}",
        drawing.draw_function,
        drawing.table_with_gaps(table, cuts_of(first)),
        x=axis_labels(result, first)[0],
        y=f"mean gradient, on {predictor}",
        caption=f"How {predictor} answers a higher curve at s, on average over the rows. Read this "
        "sum: the data hardly tell how it is split between the terms that follow. "
        + SMOOTHNESS_CAPTION,
    )


def _function_caption(result: Result, block: Block, table: pd.DataFrame) -> str:
    """Return a function's caption: what it means, and what its band can tell."""
    predictor = result.family.predictor_name(block.parameter)
    if not block.recipe.effect_is_gradient:
        return (
            f"How much more the term adds to {predictor} in training curves that are one sd higher "
            "at s. This is an association, and not the effect of changing a curve there. A shape "
            "whose place varies may leave no trace in it."
        )
    text = f"What the term adds to {predictor}."
    if block.recipe.is_linear_in_curve:
        text = f"Where β(s) is above zero, a higher curve at s goes with a higher {predictor}."
    elif block.term.curve_margin is not None:
        text = (
            f"How {predictor} answers a higher curve at s through this term, on average over the "
            "rows."
        )
    if "outer_lower" not in table or block.term.is_local:
        return text
    if block.term.curve_margin is not None:
        return join_messages([text, SMOOTHNESS_CAPTION, _how_to_locate(block)])
    clear = (table["outer_lower"] > 0) | (table["outer_upper"] < 0)
    if not clear.any():
        return (
            f"{text} The simultaneous band includes zero everywhere, so no one place stands out. "
            "Whether the term matters as a whole is told by its p_zero."
        )
    count = table["mean"].count()
    return f"{text} The simultaneous band excludes zero at {clear.sum()} of {count} points."


def _how_to_locate(block: Block) -> str:
    """Return the sentence on how to learn where a curve acts, for a term without `local=True`."""
    if not block.recipe.is_linear_in_curve:
        return Message("fit.range_scores()", "bayes-sofr ranges") + " tells which ranges matter."
    return Message(
        "fit.regions() does.", f"Fit signal({block.inputs[0].name}, local=True) for that."
    )


def _regions_caption(regions: pd.DataFrame) -> str:
    """Return the sentences on a local term's shaded regions, or on their absence."""
    if regions.empty:
        return "The data place no effect in any one window. Its p_zero tells whether it has any."
    return (
        f"Within each shaded region the curve has an effect: {describe_regions(regions)}. The sign "
        "is that of the region's total, and may not hold at every point. With probability 0.95 no "
        "region is false. There may be effects elsewhere too."
    )


_PANELS_BY_SHAPE = {
    "coefficients": coefficient_panels,
    "groups": coefficient_panels,
    "function": _function_panels,
    "surface": surface_panels,
}
