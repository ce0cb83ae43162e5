"""What a `patterns` term has learned, shown by the curves that it rates highest and lowest."""

from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import Container

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Block
from bayes_sofr.fitting.result import Result
from bayes_sofr.plots import drawing, style
from bayes_sofr.plots.style import Panel
from bayes_sofr.plots.terms import grid_label, title_of
from bayes_sofr.terms.recipes.gp import GaussianProcessMargin

_EXAMPLES_OF_EACH_END = 3
# A stretch is a sixth of the grid, and starts a third of that after the last.
_STEPS_IN_THE_GRID = 18
_STEPS_IN_A_STRETCH = 3
# Curves that differ by less than this share of their common shape are drawn without it.
_MIN_VISIBLE_DIFFERENCE = 0.2


class Example(NamedTuple):
    """A prepared training curve, whether the term is high for it, and its most telling stretch."""

    values: Array
    is_high: bool
    stretch: slice


def extreme_examples(result: Result, block: Block) -> list[Example]:
    """Return the training curves with the highest values of a term, then those with the lowest.

    A curve's stretch is the one whose replacement by a straight line undoes most of that value.
    """
    margin = block.term.curve_margin
    assert isinstance(margin, GaussianProcessMargin)
    coefficients = result.estimate.point[block.coefficients]
    order = np.argsort(result.design.matrix_of(block) @ coefficients)
    count = min(_EXAMPLES_OF_EACH_END, len(order) // 2)
    rows = result.design.rows[np.r_[order[::-1][:count], order[:count]]]
    prepared, grid = margin.curve.prepare(result.table.curves[margin.curve.name][rows])
    ends = np.linspace(0, len(grid) - 1, _STEPS_IN_THE_GRID + 1).round().astype(int)
    stretches = list(map(slice, ends, ends[_STEPS_IN_A_STRETCH:] + 1))
    examples = []
    for position, values in enumerate(prepared):
        is_high = position < count
        straightened = np.tile(values, (len(stretches), 1))
        for curve, stretch in zip(straightened, stretches, strict=True):
            part = curve[stretch]
            part[:] = np.linspace(part[0], part[-1], len(part))
        changed = block.term.to_coordinates(margin.prepared_columns(straightened)) @ coefficients
        most_telling = changed.argmin() if is_high else changed.argmax()
        examples.append(Example(values, is_high, stretches[most_telling]))
    return examples


def examples_panel(result: Result, block: Block) -> Panel:
    """Return the panel of the training curves for which a `patterns` term is most extreme."""
    margin = block.term.curve_margin
    assert margin is not None
    examples = extreme_examples(result, block)
    curves = np.array([example.values for example in examples])
    mean = curves.mean(axis=0)
    y = margin.name
    if np.std(curves - mean) < _MIN_VISIBLE_DIFFERENCE * np.std(mean):
        examples = [example._replace(values=example.values - mean) for example in examples]
        y += ", less these curves' mean"
    return Panel.of(
        f"{title_of(block)}, examples",
        _draw_examples,
        examples,
        margin.curve.domain,
        margin.curve.cuts,
        x=grid_label(result, margin.curve.name),
        y=y,
        caption=f"The training curves for which the term adds most and least to "
        f"{result.family.predictor_name(block.parameter)}. In each, the thick stretch is the one "
        "whose straightening undoes most of that. These are examples: the term mixes thousands of "
        "features, and no one shape stands for it.",
    )


def _draw_examples(ax: Axes, examples: list[Example], grid: Array, cuts: tuple[float, ...]) -> Axes:
    """Draw the examples in two colours, each with its stretch in a thick line."""
    entries: dict[str, Artist | Container] = {}
    for example in examples:
        label, colour = ("highest", style.RED) if example.is_high else ("lowest", style.BLUE)
        only_stretch = np.full(len(grid), np.nan)
        only_stretch[example.stretch] = example.values[example.stretch]
        (whole, stretch), points = drawing.with_gaps(
            np.array([example.values, only_stretch]), grid, cuts
        )
        ax.plot(points, whole, color=colour, linewidth=0.7, alpha=0.6)
        (entries[label],) = ax.plot(points, stretch, color=colour, linewidth=2.2)
    style.add_top_legend(ax, entries)
    return ax
