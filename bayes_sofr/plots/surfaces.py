"""The panels of an effect with two axes: a heat map, and slices through it."""

from functools import partial

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array, evenly_spaced_positions
from bayes_sofr.base.messages import Message
from bayes_sofr.design.structure import Block
from bayes_sofr.effects.term_effects import effect_index
from bayes_sofr.fitting.result import Result
from bayes_sofr.plots import drawing
from bayes_sofr.plots.style import Panel
from bayes_sofr.plots.terms import (
    SMOOTHNESS_CAPTION,
    axis_labels,
    band_table,
    cuts_of,
    grid_label,
    title_of,
)
from bayes_sofr.summaries.identifiability_notes import stretches_without_variation
from bayes_sofr.terms.grids import interpolate
from bayes_sofr.terms.margins import Axis, CurveMargin
from bayes_sofr.terms.recipes.af import AdditiveMargin
from bayes_sofr.terms.recipes.variable_domain import VariableDomainMargin, last_observed_points

# How many points a heat map has along its first and second axes.
_SURFACE_POINTS = (41, 21)
_ADDITIVE_POINTS = (61, 61)
_TRIANGLE_POINTS = 81
_SLICES = 3
_SHARE_OF_ENDS_SHOWN = 0.95


def surface_panels(result: Result, block: Block) -> list[Panel]:
    """Return two panels for an effect with two axes: its heat map, and slices through it."""
    margin = block.term.curve_margin
    if isinstance(margin, AdditiveMargin):
        return _additive_panels(result, block, margin)
    if isinstance(margin, VariableDomainMargin):
        return _variable_domain_panels(result, block, margin)
    return _rectangular_surface_panels(result, block)


def _rectangular_surface_panels(result: Result, block: Block) -> list[Panel]:
    """Return the heat map and slices of a surface that is shown over the whole of both ranges."""
    table = _surface_with_gaps(band_table(result, block, _surface_points(block)), cuts_of(block))
    x, y = axis_labels(result, block)
    second_axis = block.term.axes[1].name
    caption = f"Red raises {result.family.predictor_name(block.parameter)}, and blue lowers it."
    if "outer_lower" in table:
        caption += (
            " The pointwise band excludes zero inside the outline, and the simultaneous one where "
            "the map is hatched. Corners without data are extrapolated."
        )
        if block.term.curve_margin is not None:
            caption += f" {SMOOTHNESS_CAPTION}"
    sliced = result.effect(block, at=slice_points(block))
    slices = {
        f"{z:.12g}": drawing.table_with_gaps(part.droplevel(1), cuts_of(block))
        for z, part in sliced.groupby(level=1)
    }
    return [
        Panel.of(
            title_of(block),
            drawing.draw_surface,
            table,
            stretches_without_variation(result, block),
            x=x,
            y=second_axis,
            caption=caption,
        ),
        Panel.of(
            f"{title_of(block)}, slices",
            partial(drawing.draw_functions, legend_title=second_axis, ordered=True),
            slices,
            x=x,
            y=y,
            caption=f"The same surface at {_SLICES} values of {second_axis}.",
        ),
    ]


def slice_points(block: Block) -> dict[str, Array]:
    """Return, by axis name, a fine grid on a surface's first axis and a few values on the other."""
    (first_name, x), (second_name, z) = _surface_points(block).items()
    shares = (np.arange(_SLICES) + 0.5) / _SLICES
    if isinstance(block.term.axes[1], CurveMargin):  # whose slices must lie on its pieces
        return {first_name: x, second_name: z[(shares * len(z)).astype(int)]}
    digits = 1 - int(np.floor(np.log10((z[-1] - z[0]) / 2)))
    values = np.round(z[0] + shares * (z[-1] - z[0]), digits)
    return {first_name: _points_on_axis(block.term.axes[0], 100), second_name: values}


def _additive_panels(result: Result, block: Block, margin: AdditiveMargin) -> list[Panel]:
    """Return the heat map and slices of an additive term's F(x, s), where the curves pass."""
    table = _mask_extrapolation(band_table(result, block, _surface_points(block)), margin)
    table = table.swaplevel().sort_index()
    sliced = _mask_extrapolation(result.effect(block, at=slice_points(block)), margin)
    slices = {f"{s:.4g}": part.droplevel(1) for s, part in sliced.groupby(level=1)}
    predictor = result.family.predictor_name(block.parameter)
    caption = (
        f"A curve adds up the colours along its path: red raises {predictor}, and blue lowers it."
    )
    return [
        Panel.of(
            title_of(block),
            drawing.draw_surface,
            _surface_with_gaps(table, cuts_of(block)),
            x=grid_label(result, margin.curve.name),
            y=margin.name,
            caption=caption,
        ),
        Panel.of(
            f"{title_of(block)}, slices",
            partial(drawing.draw_functions, legend_title="s", ordered=True),
            slices,
            x=margin.name,
            y=f"F(x, s), on {predictor}",
            caption="Straight lines mean that a signal term would do as well.",
        ),
    ]


def _mask_extrapolation(table: pd.DataFrame, margin: AdditiveMargin) -> pd.DataFrame:
    """Return a table of F(x, s) with NaN where x is outside the range of the curves at s."""
    x = table.index.get_level_values(0).to_numpy()
    s = table.index.get_level_values(1).to_numpy()
    low, high = interpolate(margin.envelope, margin.curve.domain, s)
    grid_step = (margin.height.high - margin.height.low) / (_ADDITIVE_POINTS[0] - 1)
    is_inside = (x > low - grid_step) & (x < high + grid_step)
    return table.where(pd.Series(is_inside, table.index), axis=0)


def _variable_domain_panels(
    result: Result, block: Block, margin: VariableDomainMargin
) -> list[Panel]:
    """Return the heat map and slices of β(s, T), for curves that end at different points T.

    The few longest curves are left out: they would take up most of the picture and say little.
    """
    curves = result.table.curves[margin.curve.name][result.design.rows]
    ends = last_observed_points(*margin.curve.prepare(curves))
    longest = np.quantile(ends, _SHARE_OF_ENDS_SHOWN, method="higher")
    if longest <= ends.min():
        longest = ends.max()
    s = np.linspace(margin.along.low, longest, _TRIANGLE_POINTS)
    table = band_table(result, block, [s, s[s >= ends.min()]])
    slice_ends = np.unique(np.quantile(ends, [0.25, 0.5, 0.9], method="higher"))
    slices = {}
    for end in slice_ends:
        points = [np.linspace(s[0], end, 60), np.array([end])]
        slices[f"{end:.4g}"] = result.effect(block, at=points).droplevel(1)
    x = grid_label(result, margin.curve.name)
    predictor = result.family.predictor_name(block.parameter)
    caption = (
        f"A curve that ends at T is read along that row: red raises {predictor}, and blue "
        "lowers it."
    )
    if longer := np.sum(ends > longest):
        caption += f" {longer} curves end later, up to {ends.max():g}"
        caption += Message("; fit.effect() has those rows.", ".")
    return [
        Panel.of(
            title_of(block),
            drawing.draw_surface,
            table,
            x=x,
            y="T, where the curve ends",
            caption=caption,
        ),
        Panel.of(
            f"{title_of(block)}, slices",
            partial(drawing.draw_functions, legend_title="T", ordered=True),
            slices,
            x=x,
            y=f"β(s, T), on {predictor}",
            caption="For short, middling and long curves.",
        ),
    ]


def _surface_points(block: Block) -> dict[str, Array]:
    """Return the grid of a surface's heat map along each of its two axes, by the axis's name."""
    counts = _ADDITIVE_POINTS if isinstance(block.term.axes[1], CurveMargin) else _SURFACE_POINTS
    triples = zip(effect_index(block).names, block.term.axes, counts, strict=True)
    return {str(name): _points_on_axis(axis, count) for name, axis, count in triples}


def _points_on_axis(axis: Axis, count: int) -> Array:
    """Return `count` evenly spaced points on an axis, or at most that many of a grid in pieces."""
    grid = axis.default_points()
    if isinstance(axis, CurveMargin) and axis.curve.cuts:
        return grid[evenly_spaced_positions(len(grid), count)]
    return np.linspace(grid[0], grid[-1], count)


def _surface_with_gaps(table: pd.DataFrame, cuts: tuple[float, ...]) -> pd.DataFrame:
    """Return a surface's table with rows of NaN between the pieces of its first axis."""
    if not cuts:
        return table
    first = table.index.unique(0).to_numpy(float)
    second = table.index.unique(1).to_numpy(float)
    _, first_with_gaps = drawing.with_gaps(first, first, cuts)
    return table.reindex(pd.MultiIndex.from_product([first_with_gaps, second]))
