"""The panels of coefficients: one that slopes and small factors share, and those of large terms."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_sofr.base.arrays import evenly_spaced_positions
from bayes_sofr.design.structure import Block
from bayes_sofr.effects.term_effects import bootstrap_estimate, effect_index
from bayes_sofr.fitting.result import Result
from bayes_sofr.plots import drawing, style
from bayes_sofr.plots.style import Panel
from bayes_sofr.plots.terms import band_table, title_of

_MAX_GROUPS = 500
_MAX_LEVELS_TO_SHARE = 6
# If the largest coefficient is more than this many times the least, the axis cannot show both.
_MAX_RATIO_OF_SIZES = 10


def is_single_coefficient(block: Block) -> bool:
    """Return whether the term is one coefficient, such as a slope or an intercept."""
    return block.term.shape == "coefficients" and not block.term.axes


def can_share_a_panel(block: Block) -> bool:
    """Return whether the term is a single coefficient, or a factor with few levels."""
    is_linear = block.term.shape == "coefficients" and not block.is_lags
    return is_linear and block.term.size <= _MAX_LEVELS_TO_SHARE


def shared_panels(result: Result, blocks: Sequence[Block]) -> list[Panel]:
    """Return the panel of all these terms' coefficients, or several if there are too many rows."""
    if len(blocks) <= 1 and not any(map(is_single_coefficient, blocks)):
        return [panel for block in blocks for panel in coefficient_panels(result, block)]
    batches: list[dict[Block, pd.DataFrame]] = [{}]
    for block in blocks:
        table = result.effect(block)
        if sum(map(len, batches[-1].values())) + len(table) > drawing.MAX_NAMED_ROWS:
            batches.append({})
        batches[-1][block] = table
    return [_shared_panel(result, batch) for batch in batches]


def _shared_panel(result: Result, tables: dict[Block, pd.DataFrame]) -> Panel:
    """Return one panel of intervals for the effect tables of several terms."""
    first = next(iter(tables))
    is_one_parameter = all(block.parameter == first.parameter for block in tables)
    names = [
        _row_name(block, key, with_parameter=not is_one_parameter)
        for block, table in tables.items()
        for key in table.index
    ]
    if is_one_parameter:
        title = title_of(first) if len(tables) == 1 else f"{first.parameter}: linear terms"
        x = _axis_label(result, result.family.predictor_name(first.parameter))
    else:
        title = "Linear terms"
        x = _axis_label(result, "the link's scale")
    caption = f"{_interval_caption(result)} Each is per unit of its own covariate"
    caption += "." if all(map(is_single_coefficient, tables)) else ", or for a level."
    table = pd.concat(tables.values()).set_axis(names)
    return Panel.of(title, _draw_shared_intervals, table, x=x, caption=caption)


def _row_name(block: Block, key: object, with_parameter: bool) -> str:
    """Return the name of a coefficient in a shared panel, such as "z" or "sigma: sex[male]"."""
    name = block.label
    if not is_single_coefficient(block):
        name += f"[{':'.join(map(str, key)) if isinstance(key, tuple) else key}]"
    return f"{block.parameter}: {name}" if with_parameter else name


def _draw_shared_intervals(ax: Axes, table: pd.DataFrame) -> Axes:
    """Draw the intervals, with their numbers above them if some are too small to be read."""
    drawing.draw_intervals(ax, table)
    sizes = table.filter(["mean", "lower", "upper"]).abs().max(axis=1)
    if sizes.max() <= _MAX_RATIO_OF_SIZES * sizes.min():
        return ax
    for position, (_, row) in enumerate(table.iterrows()):
        text = f"{row['mean']:.3g}"
        if np.isfinite(row.get("lower", np.nan)):
            text += f" ({row['lower']:.3g}, {row['upper']:.3g})"
        ax.annotate(
            text,
            (1, position),
            xycoords=ax.get_yaxis_transform(),
            xytext=(0, 3),
            textcoords="offset points",
            horizontalalignment="right",
            fontsize=7,
            color=style.GREY,
        )
    return ax


def coefficient_panels(result: Result, block: Block) -> list[Panel]:
    """Return the one panel of intervals for a term with several coefficients or group effects."""
    names = ":".join(axis.name for axis in block.term.axes)
    caption = _interval_caption(result)
    count = len(effect_index(block))
    if block.term.is_group and count > _MAX_GROUPS:
        order = np.argsort(result.estimate.point[block.coefficients])
        at = effect_index(block)[order[evenly_spaced_positions(count, _MAX_GROUPS)]]
        table = result.effect(block, at=at)
        names += f" ({_MAX_GROUPS} of {count} levels, by size)"
    else:
        table = band_table(result, block)
        if count > drawing.MAX_NAMED_ROWS:
            names += f" ({count} values, by size)"
    if "outer_lower" in table:
        caption += " The grey, simultaneous ones hold all the values at once."
    if block.term.is_group:
        caption += " Each group's deviation is shrunk towards zero."
    x = _axis_label(result, result.family.predictor_name(block.parameter))
    return [Panel.of(title_of(block), drawing.draw_intervals, table, x=x, y=names, caption=caption)]


def _interval_caption(result: Result) -> str:
    """Return the caption that says what kind of estimates and intervals the fit has."""
    if result.engine.bands != "bootstrap":
        return "Estimates with 95% intervals."
    if bootstrap_estimate(result.estimate) is None:
        return "Boosted estimates, which are shrunk towards zero."
    return "Boosted estimates, with the 2.5 and 97.5% quantiles of a bootstrap."


def _axis_label(result: Result, scale: str) -> str:
    """Return the axis label for coefficients on a `scale`, such as "effect on log sigma"."""
    bootstrap = " (bootstrap intervals)" if bootstrap_estimate(result.estimate) is not None else ""
    return f"effect on {scale}{bootstrap}"
