"""The panels of an effect with two axes: a heat map, and slices through it."""

from functools import partial

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array, evenly
from bayes_sofr.design.structure import Block
from bayes_sofr.effects.term_effects import (
    effect_index,
)
from bayes_sofr.fitting.result import Result
from bayes_sofr.plots import drawing
from bayes_sofr.plots.style import Panel
from bayes_sofr.plots.terms import (
    axis_labels,
    band_table,
    cuts_of,
    grid_label,
    title_of,
)
from bayes_sofr.summaries.identifiability_notes import unmeasured
from bayes_sofr.terms.grids import interpolate
from bayes_sofr.terms.margins import Axis, CurveMargin
from bayes_sofr.terms.recipes.af import Additive
from bayes_sofr.terms.recipes.variable_domain import Ending, ends_of

_SURFACE_POINTS, _ADDITIVE_POINTS = (41, 21), (61, 61)
_SLICES = 3
_TRIANGLE_POINTS, _ENDS_SHOWN = 81, 0.95


def surface_panels(result: Result, block: Block) -> list[Panel]:
    if isinstance(margin := block.term.curve_margin, Additive):
        return _additive_panels(result, block, margin)
    if isinstance(margin, Ending):
        return _ending_panels(result, block, margin)
    table = _parted_surface(band_table(result, block, _surface_points(block)), cuts_of(block))
    x, y = axis_labels(result, block)
    across = block.term.axes[1].name
    reading = f"Red raises {result.family.predictor_name(block.parameter)}, and blue lowers it."
    if "outer_lower" in table:
        reading += (
            " The pointwise band excludes zero inside the outline, and the simultaneous one where "
            "the map is hatched. Corners without data are extrapolated."
        )
    sliced = result.effect(block, at=slice_points(block))
    slices = {
        f"{z:.12g}": drawing.parted(part.droplevel(1), cuts_of(block))
        for z, part in sliced.groupby(level=1)
    }
    return [
        Panel.of(
            title_of(block),
            drawing.draw_surface,
            table,
            unmeasured(result, block),
            x=x,
            y=across,
            reading=reading,
        ),
        Panel.of(
            f"{title_of(block)}, slices",
            partial(drawing.draw_functions, title=across, ordered=True),
            slices,
            x=x,
            y=y,
            reading=f"The same surface at {_SLICES} values of {across}.",
        ),
    ]


def slice_points(block: Block) -> dict[str, Array]:
    """A fine grid along a surface's first axis, at a few values of its second."""
    (along, x), (across, z) = _surface_points(block).items()
    if isinstance(block.term.axes[1], CurveMargin):  # whose slices must lie on its pieces
        return {along: x, across: z[((np.arange(_SLICES) + 0.5) / _SLICES * len(z)).astype(int)]}
    shares = (np.arange(_SLICES) + 0.5) / _SLICES
    digits = 1 - int(np.floor(np.log10((z[-1] - z[0]) / 2)))
    values = np.round(z[0] + shares * (z[-1] - z[0]), digits)
    return {along: _spread_points(block.term.axes[0], 100), across: values}


def _additive_panels(result: Result, block: Block, margin: Additive) -> list[Panel]:
    """F is shown only where curves pass, as the rest is extrapolation."""

    def seen(table: pd.DataFrame) -> pd.DataFrame:
        x, s = (table.index.get_level_values(j).to_numpy() for j in (0, 1))
        low, high = interpolate(margin.envelope, margin.curve.domain, s)
        slack = (margin.height.high - margin.height.low) / (_ADDITIVE_POINTS[0] - 1)
        return table.where(pd.Series((x > low - slack) & (x < high + slack), table.index), axis=0)

    table = seen(band_table(result, block, _surface_points(block))).swaplevel().sort_index()
    sliced = seen(result.effect(block, at=slice_points(block)))
    slices = {f"{s:.4g}": part.droplevel(1) for s, part in sliced.groupby(level=1)}
    target, along = (
        result.family.predictor_name(block.parameter),
        grid_label(result, margin.curve.name),
    )
    reading = (
        f"A curve adds up the colours along its path: red raises {target}, and blue lowers it."
    )
    return [
        Panel.of(
            title_of(block),
            drawing.draw_surface,
            _parted_surface(table, cuts_of(block)),
            x=along,
            y=margin.name,
            reading=reading,
        ),
        Panel.of(
            f"{title_of(block)}, slices",
            partial(drawing.draw_functions, title="s", ordered=True),
            slices,
            x=margin.name,
            y=f"F(x, s), on {target}",
            reading="Straight lines mean that a signal term would do as well.",
        ),
    ]


def _ending_panels(result: Result, block: Block, margin: Ending) -> list[Panel]:
    """The few longest curves would take up most of the picture, and say little."""
    curves = result.table.curves[margin.curve.name][result.design.rows]
    ends = ends_of(*margin.curve.prepare(curves))
    longest = np.quantile(ends, _ENDS_SHOWN, method="higher")
    longest = longest if longest > ends.min() else ends.max()
    s = np.linspace(margin.along.low, longest, _TRIANGLE_POINTS)
    table = band_table(result, block, [s, s[s >= ends.min()]])
    chosen = np.unique(np.quantile(ends, [0.25, 0.5, 0.9], method="higher"))
    slices = {
        f"{end:.4g}": result.effect(block, at=[np.linspace(s[0], end, 60), [end]]).droplevel(1)
        for end in chosen
    }
    x, target = grid_label(result, margin.curve.name), result.family.predictor_name(block.parameter)
    reading = (
        f"A curve that ends at T is read along that row: red raises {target}, and blue lowers it."
    )
    if longer := np.sum(ends > longest):
        reading += f" {longer} curves end later, up to {ends.max():g}; fit.effect() has those rows."
    return [
        Panel.of(
            title_of(block),
            drawing.draw_surface,
            table,
            x=x,
            y="T, where the curve ends",
            reading=reading,
        ),
        Panel.of(
            f"{title_of(block)}, slices",
            partial(drawing.draw_functions, title="T", ordered=True),
            slices,
            x=x,
            y=f"β(s, T), on {target}",
            reading="For short, middling and long curves.",
        ),
    ]


def _surface_points(block: Block) -> dict[str, Array]:
    counts = _ADDITIVE_POINTS if isinstance(block.term.axes[1], CurveMargin) else _SURFACE_POINTS
    triples = zip(effect_index(block).names, block.term.axes, counts, strict=True)
    return {str(name): _spread_points(axis, count) for name, axis, count in triples}


def _spread_points(axis: Axis, count: int) -> Array:
    grid = axis.default_points()
    if isinstance(axis, CurveMargin) and axis.curve.cuts:
        return grid[evenly(len(grid), count)]
    return np.linspace(grid[0], grid[-1], count)


def _parted_surface(table: pd.DataFrame, cuts: tuple[float, ...]) -> pd.DataFrame:
    """With no values between the pieces of its first axis."""
    along, across = (table.index.unique(level).to_numpy(float) for level in (0, 1))
    along = drawing.with_gaps(along, along, cuts)[1]
    return table.reindex(pd.MultiIndex.from_product([along, across])) if cuts else table
