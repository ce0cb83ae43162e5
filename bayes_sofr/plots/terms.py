"""What every picture of a term needs: its points, its bands and its labels."""

import pandas as pd

from bayes_sofr.base.arrays import Array, evenly_spaced_positions
from bayes_sofr.design.structure import Block
from bayes_sofr.effects.term_effects import EffectPoints
from bayes_sofr.fitting.result import Result
from bayes_sofr.terms.margins import CurveMargin, Levels

_MAX_POINTS = 500
SMOOTHNESS_CAPTION = (
    "The bands assume smoothness. They spread a narrow effect over its neighbours, and so do not "
    "tell where the curve acts."
)


def band_table(result: Result, block: Block, at: EffectPoints = None) -> pd.DataFrame:
    """Return a term's effect with its pointwise and simultaneous 95% bands.

    The pointwise band is `lower` and `upper`, and the simultaneous one `outer_lower` and
    `outer_upper`. A single value has only the first, and a boosted fit only bootstrap quantiles.
    """
    table = result.effect(block, at=at)
    if result.engine.bands == "bootstrap" or len(table) == 1:
        return table
    outer = result.effect(block, at=at, band="simultaneous")
    return table.assign(outer_lower=outer["lower"], outer_upper=outer["upper"])


def function_points(block: Block) -> Array | None:
    """Return a thinned grid for a curve too fine to draw, or None for the term's default points."""
    margin = block.term.curve_margin
    if margin is None:
        return None
    grid = margin.default_points()
    return (
        grid[evenly_spaced_positions(len(grid), _MAX_POINTS)] if len(grid) > _MAX_POINTS else None
    )


def axis_labels(result: Result, block: Block) -> tuple[str, str]:
    """Return the x and y labels for a term's function, or for the slices of its surface."""
    axis = next(axis for axis in block.term.axes if not isinstance(axis, Levels))
    predictor = result.family.predictor_name(block.parameter)
    if not isinstance(axis, CurveMargin):
        return axis.name, f"effect on {predictor}"
    quantity = "β(s)" if block.recipe.is_linear_in_curve else "mean gradient"
    if not block.recipe.effect_is_gradient:
        quantity = "association per sd"
    if getattr(axis, "hidden", None) is not None:
        quantity += " less its level"
    return grid_label(result, axis.curve.name), f"{quantity}, on {predictor}"


def grid_label(result: Result, curve: str) -> str:
    """Return the axis label of a curve's grid: the name or unit that the data gave, if any."""
    return result.table.grids.get(curve, f"s (grid of {curve})")


def title_of(block: Block) -> str:
    """Return the title of a term's panel, such as "mu: signal(x)"."""
    return f"{block.parameter}: {block.label}"


def cuts_of(block: Block) -> tuple[float, ...]:
    """Return the points at which the grid of the term's curve splits into separate pieces."""
    margin = block.term.curve_margin
    return () if margin is None else margin.curve.cuts
