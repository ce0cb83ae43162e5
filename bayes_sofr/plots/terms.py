"""What every picture of a term needs: its points, its bands and its labels."""

from typing import Any

import pandas as pd

from bayes_sofr.base.arrays import Array, evenly
from bayes_sofr.design.structure import Block
from bayes_sofr.fitting.result import Result
from bayes_sofr.terms.margins import CurveMargin, Levels

_MOST_POINTS = 500


def band_table(result: Result, block: Block, at: Any = None) -> pd.DataFrame:
    """The effect with both bands, or for a boosted fit with its bootstrap quantiles."""
    table = result.effect(block, at=at)
    if result.engine.bands == "bootstrap" or len(table) == 1:
        return table
    outer = result.effect(block, at=at, band="simultaneous")
    return table.assign(outer_lower=outer["lower"], outer_upper=outer["upper"])


def function_points(block: Block) -> Array | None:
    """None, for the default points, unless a curve's grid is finer than a picture can show."""
    margin = block.term.curve_margin
    if margin is None or len(grid := margin.default_points()) <= _MOST_POINTS:
        return None
    return grid[evenly(len(grid), _MOST_POINTS)]


def axis_labels(result: Result, block: Block) -> tuple[str, str]:
    """For a function, or for the slices of a surface."""
    axis = next(a for a in block.term.axes if not isinstance(a, Levels))
    target = result.family.predictor_name(block.parameter)
    if isinstance(axis, CurveMargin):
        what = "β(s)" if block.recipe.is_linear_in_curve else "mean gradient"
        what += " less its level" * (getattr(axis, "hidden", None) is not None)
        return grid_label(result, axis.curve.name), f"{what}, on {target}"
    return axis.name, f"effect on {target}"


def grid_label(result: Result, curve: str) -> str:
    return result.table.grids.get(curve, f"s (grid of {curve})")


def title_of(block: Block) -> str:
    return f"{block.parameter}: {block.label}"


def cuts_of(block: Block) -> tuple[float, ...]:
    return () if (margin := block.term.curve_margin) is None else margin.curve.cuts
