"""Functions that draw a table of effects on given axes, and return those axes.

A table has the column `mean`, and where they exist a pointwise band (`lower`, `upper`) and a
simultaneous one (`outer_lower`, `outer_upper`). Its index has the points or the names.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch
from matplotlib.typing import ColorType

from bayes_sofr.base.arrays import Array, evenly_spaced_positions
from bayes_sofr.base.types import BandKind
from bayes_sofr.plots import style
from bayes_sofr.plots.style import Name
from bayes_sofr.terms.grids import pieces

# The start and end of each of some intervals of a curve's grid.
Stretches: TypeAlias = Sequence[tuple[float, float]]
MAX_NAMED_ROWS = 20
_MAX_RESAMPLED_CURVES = 100
_MAX_BANDED_FUNCTIONS = 5
_MAX_LEGEND_ENTRIES = 12
_LINE_STYLES = ("-", "--", ":", "-.")
_BAND_COLUMNS: dict[BandKind, tuple[str, str]] = {
    "simultaneous": ("outer_lower", "outer_upper"),
    "pointwise": ("lower", "upper"),
}


class _BandLimits(NamedTuple):
    """The lower and upper limits of a band at each point."""

    lower: pd.Series
    upper: pd.Series


def draw_function(
    ax: Axes, table: pd.DataFrame, unmeasured: Stretches = (), regions: Stretches = ()
) -> Axes:
    """Draw a function with its 95% bands, over its shaded `regions`.

    A bar marks each `unmeasured` stretch, where the data say nothing, so that the estimate is the
    prior's alone.
    """
    x = table.index.to_numpy(float)
    entries: dict[str, Artist] = {}
    for name, (lower, upper) in _bands_in(table).items():
        shade = "#9CC7E2" if name == "pointwise" else "#DCEBF5"
        entries[f"95% {name}"] = ax.fill_between(x, lower, upper, color=shade, linewidth=0)
    ax.plot(x, table["mean"], color=style.BLUE, linewidth=1.8)
    style.draw_zero_line(ax)
    ax.set_xlim(x[0], x[-1])
    entries = dict(reversed(entries.items())) | _shade_regions(ax, regions)
    style.add_top_legend(ax, entries | _mark_unmeasured(ax, unmeasured))
    return ax


def draw_resampled(ax: Axes, estimate: pd.Series, resampled: Array) -> Axes:
    """Draw an estimated function over its bootstrap refits, with their median and 95% range.

    `resampled` has the shape (resamples, points).
    """
    x = estimate.index.to_numpy(float)
    shown = resampled[evenly_spaced_positions(len(resampled), _MAX_RESAMPLED_CURVES)]
    lines = [np.column_stack([x, curve]) for curve in shown]
    curves = LineCollection(lines, colors="#999999", linewidths=0.5, alpha=0.5)
    ax.add_collection(curves)
    lower, median, upper = np.quantile(resampled, [0.025, 0.5, 0.975], axis=0)
    outer = ax.plot(x, np.column_stack([lower, upper]), "k--", linewidth=1)[0]
    middle = ax.plot(x, median, "k", linewidth=1)[0]
    line = ax.plot(x, estimate, color=style.BLUE, linewidth=1.8)[0]
    style.draw_zero_line(ax)
    ax.set_xlim(x[0], x[-1])
    style.add_top_legend(ax, {"estimate": line, "bootstrap median": middle, "2.5 and 97.5%": outer})
    return ax


def draw_functions(
    ax: Axes,
    tables: Mapping[Name, pd.DataFrame],
    legend_title: str | None = None,
    ordered: bool = False,
) -> Axes:
    """Draw one line for each named function, with pointwise bands if there are at most five.

    If the functions are `ordered`, their colours run from dark to light.
    """
    entries = {}
    for position, (name, table) in enumerate(tables.items()):
        colour: ColorType = style.colour(position)
        if ordered:
            colour = colormaps[style.SEQUENTIAL](0.85 * position / max(len(tables) - 1, 1))
        x = table.index.to_numpy(float)
        band = _bands_in(table).get("pointwise")
        if band and len(tables) <= _MAX_BANDED_FUNCTIONS:
            ax.fill_between(x, band.lower, band.upper, color=colour, alpha=0.16, linewidth=0)
        dashes = _LINE_STYLES[position // len(style.COLOURS) % len(_LINE_STYLES)]
        entries[name] = ax.plot(x, table["mean"], dashes, color=colour, linewidth=1.6)[0]
    style.draw_zero_line(ax)
    ax.margins(x=0)
    if len(entries) <= _MAX_LEGEND_ENTRIES:
        style.add_legend(ax, entries, legend_title, ncols=1 + len(entries) // 7)
    return ax


def draw_surface(ax: Axes, table: pd.DataFrame, unmeasured: Stretches = ()) -> Axes:
    """Draw a heat map of an effect, with the first level of the index as x and the second as y.

    It is outlined where the pointwise band excludes zero, and hatched where the simultaneous one
    does. A bar marks each `unmeasured` stretch of x, where the estimate is the prior's alone.
    """
    mean = table["mean"].unstack(0)
    x = mean.columns.to_numpy(float)
    y = mean.index.to_numpy(float)
    limit = float(np.nanmax(np.abs(mean.to_numpy()))) or 1.0
    mesh = ax.pcolormesh(
        x,
        y,
        np.ma.masked_invalid(mean),
        cmap=style.DIVERGING,
        vmin=-limit,
        vmax=limit,
        shading="gouraud",
    )
    mesh.set_rasterized(True)
    colour_bar = ax.figure.colorbar(mesh, ax=ax, pad=0.02, fraction=0.06)
    colour_bar.ax.tick_params(labelsize=8)
    entries: dict[str, Artist] = {}
    for name, (lower, upper) in reversed(_bands_in(table).items()):
        # The distance from zero to the band, which is negative where the band includes zero.
        distance = pd.Series(np.maximum(lower, -upper), table.index)
        clearance = np.ma.masked_invalid(distance.unstack(0))
        if not clearance.max() > 0:
            continue
        if name == "simultaneous":
            ax.contourf(x, y, clearance, [0, 2 * clearance.max()], colors="none", hatches=["//"])
        elif clearance.min() < 0:
            ax.contour(x, y, clearance, [0], colors="black", linewidths=1)
        hatch = "////" if name == "simultaneous" else ""
        entries[f"{name} ≠ 0"] = Patch(fill=False, hatch=hatch)
    style.add_top_legend(ax, entries | _mark_unmeasured(ax, unmeasured))
    return ax


def draw_intervals(ax: Axes, table: pd.DataFrame) -> Axes:
    """Draw each coefficient as a point with its 95% intervals, from top to bottom.

    If there are too many to name, they are sorted by size and have no names.
    """
    named = len(table) <= MAX_NAMED_ROWS
    if not named:
        table = table.sort_values("mean", ascending=False)
    rows = np.arange(len(table))
    entries = {}
    for name, (lower, upper) in _bands_in(table).items():
        is_inner = name == "pointwise"
        width = 2.6 if is_inner and named else 1.0
        colour = "#6FB0D6" if is_inner else style.LIGHT_GREY
        entries[f"95% {name}"] = ax.hlines(rows, lower, upper, color=colour, linewidth=width)
    ax.plot(table["mean"], rows, "o", color=style.BLUE, markersize=4.5 if named else 2)
    style.draw_zero_line(ax, vertical=True)
    _label_rows(ax, table.index)
    if len(entries) > 1:
        style.add_top_legend(ax, dict(reversed(entries.items())))
    return ax


def draw_interval_sets(ax: Axes, tables: Mapping[Name, pd.DataFrame]) -> Axes:
    """Draw the same coefficients from several named fits side by side, with pointwise intervals."""
    index = pd.Index(dict.fromkeys(key for table in tables.values() for key in table.index))
    entries = {}
    for position, (name, table) in enumerate(tables.items()):
        offset = 0.6 * ((position + 0.5) / len(tables) - 0.5)
        rows = index.get_indexer(table.index) + offset
        colour = style.colour(position)
        if band := _bands_in(table).get("pointwise"):
            ax.hlines(rows, band.lower, band.upper, color=colour, linewidth=1.4)
        entries[name] = ax.plot(table["mean"], rows, "o", color=colour, markersize=4)[0]
    style.draw_zero_line(ax, vertical=True)
    _label_rows(ax, index)
    style.add_legend(ax, entries)
    return ax


def with_gaps(values: Array, grid: Array, cuts: tuple[float, ...]) -> tuple[Array, Array]:
    """Return the values and grid with a NaN inserted between the grid's pieces, to break a line.

    The last axis of `values` runs over `grid`, and `cuts` are the points that separate its pieces.
    """
    places = [piece.start for piece in pieces(grid, cuts)[1:]]
    middles = [(grid[place - 1] + grid[place]) / 2 for place in places]
    return np.insert(values, places, np.nan, axis=-1), np.insert(grid, places, middles)


def table_with_gaps(table: pd.DataFrame, cuts: tuple[float, ...]) -> pd.DataFrame:
    """Return a table indexed by grid point with a row of NaN inserted between the grid's pieces."""
    values, grid = with_gaps(table.to_numpy(float).T, table.index.to_numpy(float), cuts)
    return pd.DataFrame(values.T, pd.Index(grid, name=table.index.name), table.columns)


def _label_rows(ax: Axes, index: pd.Index) -> None:
    """Run the y axis from top to bottom, and label its rows by `index` unless they are too many."""
    ax.set_ylim(len(index) - 0.4, -0.6)
    names = [":".join(map(str, key)) if isinstance(key, tuple) else key for key in index]
    shown = names if len(names) <= MAX_NAMED_ROWS else []
    ax.set_yticks(range(len(shown)), [style.literal_text(name, 22) for name in shown])


def _bands_in(table: pd.DataFrame) -> dict[BandKind, _BandLimits]:
    """Return the limits of each kind of band that the table has, the widest first."""
    return {
        kind: _BandLimits(table[lower], table[upper])
        for kind, (lower, upper) in _BAND_COLUMNS.items()
        if lower in table and table[lower].notna().any()
    }


def _shade_regions(ax: Axes, regions: Stretches) -> dict[str, Artist]:
    """Shade each region over the whole height, and return its legend entry.

    A region that starts after it ends runs round the end of a period.
    """
    left, right = ax.get_xlim()
    shades = [
        ax.axvspan(*span, facecolor=style.GREEN, edgecolor="white", alpha=0.2, zorder=1.5)
        for start, end in regions
        for span in ([(start, end)] if start < end else [(start, right), (left, end)])
    ]
    return {"region": shades[0]} if shades else {}


def _mark_unmeasured(ax: Axes, stretches: Stretches) -> dict[str, Artist]:
    """Draw an orange bar along the x axis under each stretch, and return its legend entry."""
    bars = [
        ax.axvspan(start, end, 0, 0.025, color=style.ORANGE, linewidth=0, zorder=3)
        for start, end in stretches
    ]
    return {"prior alone": bars[0]} if bars else {}
