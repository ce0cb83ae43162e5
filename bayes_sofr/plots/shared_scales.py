"""One vertical scale for the functions that are in like units, so that sizes can be compared."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import evenly_spaced_positions
from bayes_sofr.design.structure import Block
from bayes_sofr.fitting.result import Result
from bayes_sofr.plots.style import Panel
from bayes_sofr.terms.margins import Numbers

# Curves whose sizes differ by more than this factor are taken to be in different units.
_MAX_RATIO_OF_SIZES = 4
_MAX_CURVES = 200
_MARGIN = 0.05
_CAPTION = " Its vertical scale is that of the other functions in like units."


def range_of(table: pd.DataFrame) -> tuple[float, float]:
    """Return the least and the greatest of zero, a function and its bands."""
    values = table.filter(regex="mean|lower|upper").to_numpy(float)
    finite = values[np.isfinite(values)]
    return float(finite.min(initial=0)), float(finite.max(initial=0))


def with_shared_scales(
    result: Result, panels: Mapping[Block, list[Panel]]
) -> dict[Block, list[Panel]]:
    """Return each block's panels, with the same `y_limits` in all those of like functions."""
    shared = dict(panels)
    functions = [block for block in panels if any(panel.y_range for panel in panels[block])]
    for blocks in _like_blocks(result, functions):
        ranges = [panel.y_range for block in blocks for panel in panels[block] if panel.y_range]
        low, high = np.min(ranges), np.max(ranges)
        if len(ranges) < 2 or low == high:
            continue
        margin = _MARGIN * (high - low)
        for block in blocks:
            shared[block] = [_limited(x, low - margin, high + margin) for x in panels[block]]
    return shared


def _limited(panel: Panel, low: float, high: float) -> Panel:
    """Return a function's panel with these limits on its y axis, and any other unchanged."""
    if panel.y_range is None:
        return panel
    return replace(panel, y_limits=(low, high), caption=panel.caption + _CAPTION)


def _like_blocks(result: Result, blocks: Sequence[Block]) -> list[list[Block]]:
    """Divide the blocks into sets whose functions are in like units.

    Units are not in the data, so curves count as alike if they have the same steps and
    about the same size.
    """
    by_kind: dict[Hashable, list[Block]] = {}
    for block in blocks:
        by_kind.setdefault(_kind_of(result, block), []).append(block)
    sets = []
    for kind in by_kind.values():
        sizes = {block: _curve_size(result, block) for block in kind}
        remaining = sorted(kind, key=sizes.__getitem__)
        while remaining:
            first, *others = remaining
            limit = _MAX_RATIO_OF_SIZES * sizes[first]
            sets.append([first, *(block for block in others if sizes[block] <= limit)])
            remaining = [block for block in others if block not in sets[-1]]
    return sets


def _kind_of(result: Result, block: Block) -> Hashable:
    """Return what like functions have in common: predictor, multipliers and curve steps."""
    # The predictors of classes are all log-odds.
    predictor = "" if result.family.levels else block.parameter
    multipliers = tuple(x.name for x in block.term.margins if isinstance(x, Numbers))
    margin = block.term.curve_margin
    if margin is None:
        return predictor, multipliers
    steps = tuple(type(step).__name__ for step in block.inputs[0].steps)
    return predictor, multipliers, steps, block.recipe.effect_is_gradient


def _curve_size(result: Result, block: Block) -> float:
    """Return the prepared curves' sd times the length of their grid, or 1 for a term without any.

    The unit of beta(s) is that of the predictor over that of this product.
    """
    margin = block.term.curve_margin
    if margin is None:
        return 1.0
    rows = result.design.rows[evenly_spaced_positions(len(result.design), _MAX_CURVES)]
    values, grid = margin.curve.prepare(result.table.curves[margin.curve.name][rows])
    # Sparse curves may each have points of their own, at which nothing varies.
    axis = None if margin.curve.takes_any_grid else 0
    return float(np.sqrt(np.ma.masked_invalid(values).var(axis=axis).mean()) * np.ptp(grid))
