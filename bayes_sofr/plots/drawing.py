"""Effects on axes. A table has `mean`, and where they exist a pointwise band (`lower`, `upper`)
and a simultaneous one (`outer_lower`, `outer_upper`)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch

from bayes_sofr.base.arrays import Array, evenly
from bayes_sofr.plots import style
from bayes_sofr.terms.grids import pieces

Stretches = Sequence[tuple[float, float]]
MOST_NAMED_ROWS = 20
_MOST_RESAMPLED_CURVES = 100
_BANDS = {"simultaneous": ("outer_lower", "outer_upper"), "pointwise": ("lower", "upper")}


def draw_function(ax: Axes, table: pd.DataFrame, unmeasured: Stretches = ()) -> Axes:
    """A function with its bands, above a bar that marks where only its prior speaks."""
    x = table.index.to_numpy(float)
    entries: dict[str, Any] = {}
    for name, (lower, upper) in _bands(table).items():
        shade = "#9CC7E2" if name == "pointwise" else "#DCEBF5"
        entries[f"95% {name}"] = ax.fill_between(x, lower, upper, color=shade, linewidth=0)
    ax.plot(x, table["mean"], color=style.BLUE, linewidth=1.8)
    style.zero_line(ax)
    ax.set_xlim(x[0], x[-1])
    entries = dict(reversed(entries.items())) | _mark_prior(ax, unmeasured)
    style.key(ax, entries)
    return ax


def draw_resampled(ax: Axes, estimate: pd.Series, resampled: Array) -> Axes:
    """A function among its refits to resamples, which have one row each."""
    x = estimate.index.to_numpy(float)
    shown = resampled[evenly(len(resampled), _MOST_RESAMPLED_CURVES)]
    lines = [np.column_stack([x, curve]) for curve in shown]
    curves = LineCollection(lines, colors="#999999", linewidths=0.5, alpha=0.5)
    ax.add_collection(curves)
    lower, median, upper = np.quantile(resampled, [0.025, 0.5, 0.975], axis=0)
    outer = ax.plot(x, np.column_stack([lower, upper]), "k--", linewidth=1)[0]
    middle = ax.plot(x, median, "k", linewidth=1)[0]
    line = ax.plot(x, estimate, color=style.BLUE, linewidth=1.8)[0]
    style.zero_line(ax)
    ax.set_xlim(x[0], x[-1])
    style.key(ax, {"estimate": line, "bootstrap median": middle, "2.5 and 97.5%": outer})
    return ax


def draw_functions(
    ax: Axes, tables: Mapping[Any, pd.DataFrame], title: str | None = None, ordered: bool = False
) -> Axes:
    """Several functions, with pointwise bands while those can be told apart."""
    entries = {}
    for position, (name, table) in enumerate(tables.items()):
        colour: Any = style.colour(position)
        if ordered:
            colour = colormaps[style.SEQUENTIAL](0.85 * position / max(len(tables) - 1, 1))
        x = table.index.to_numpy(float)
        if len(tables) <= 5 and (band := _bands(table).get("pointwise")):
            ax.fill_between(x, *band, color=colour, alpha=0.16, linewidth=0)
        dashes = ("-", "--", ":", "-.")[position // len(style.COLOURS) % 4]
        entries[name] = ax.plot(x, table["mean"], dashes, color=colour, linewidth=1.6)[0]
    style.zero_line(ax)
    ax.margins(x=0)
    if len(entries) <= 12:
        style.legend(ax, entries, title, ncols=1 + len(entries) // 7)
    return ax


def draw_surface(ax: Axes, table: pd.DataFrame, unmeasured: Stretches = ()) -> Axes:
    """A heat map over the two levels of the index, outlined where the pointwise band excludes
    zero and hatched where the simultaneous one does."""
    mean = table["mean"].unstack(0)
    x, y = mean.columns.to_numpy(float), mean.index.to_numpy(float)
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
    ax.figure.colorbar(mesh, ax=ax, pad=0.02, fraction=0.06).ax.tick_params(labelsize=8)
    entries: dict[str, Any] = {}
    for name, (lower, upper) in reversed(_bands(table).items()):
        clearance = np.ma.masked_invalid(np.maximum(lower, -upper).unstack(0))
        if not clearance.max() > 0:
            continue
        if name == "simultaneous":
            ax.contourf(x, y, clearance, [0, 2 * clearance.max()], colors="none", hatches=["//"])
        elif clearance.min() < 0:
            ax.contour(x, y, clearance, [0], colors="black", linewidths=1)
        entries[f"{name} ≠ 0"] = Patch(fill=False, hatch="////" * (name == "simultaneous"))
    style.key(ax, entries | _mark_prior(ax, unmeasured))
    return ax


def draw_intervals(ax: Axes, table: pd.DataFrame) -> Axes:
    """Named coefficients from top to bottom, or in order of size when there are many."""
    named = len(table) <= MOST_NAMED_ROWS
    table = table if named else table.sort_values("mean", ascending=False)
    rows = np.arange(len(table))
    entries = {}
    for name, (lower, upper) in _bands(table).items():
        is_inner = name == "pointwise"
        width = (2.6 if is_inner else 1.0) if named else 1.0
        colour = "#6FB0D6" if is_inner else style.LIGHT_GREY
        entries[f"95% {name}"] = ax.hlines(rows, lower, upper, color=colour, linewidth=width)
    ax.plot(table["mean"], rows, "o", color=style.BLUE, markersize=4.5 if named else 2)
    style.zero_line(ax, vertical=True)
    name_rows(ax, table.index)
    if len(entries) > 1:
        style.key(ax, dict(reversed(entries.items())))
    return ax


def draw_interval_sets(ax: Axes, tables: Mapping[Any, pd.DataFrame]) -> Axes:
    """The same coefficients from several fits, side by side."""
    index = pd.Index(dict.fromkeys(key for table in tables.values() for key in table.index))
    entries = {}
    for position, (name, table) in enumerate(tables.items()):
        rows = index.get_indexer(table.index) + 0.6 * ((position + 0.5) / len(tables) - 0.5)
        colour = style.colour(position)
        if band := _bands(table).get("pointwise"):
            ax.hlines(rows, *band, color=colour, linewidth=1.4)
        entries[name] = ax.plot(table["mean"], rows, "o", color=colour, markersize=4)[0]
    style.zero_line(ax, vertical=True)
    name_rows(ax, index)
    style.legend(ax, entries)
    return ax


def with_gaps(values: Array, grid: Array, cuts: tuple[float, ...]) -> tuple[Array, Array]:
    """With NaN along the last axis between the pieces of a grid, so that no line joins them."""
    places = [piece.start for piece in pieces(grid, cuts)[1:]]
    middles = [(grid[place - 1] + grid[place]) / 2 for place in places]
    return np.insert(values, places, np.nan, axis=-1), np.insert(grid, places, middles)


def parted(table: pd.DataFrame, cuts: tuple[float, ...]) -> pd.DataFrame:
    """The same, for a table by grid point."""
    values, grid = with_gaps(table.to_numpy(float).T, table.index.to_numpy(float), cuts)
    return pd.DataFrame(values.T, pd.Index(grid, name=table.index.name), table.columns)


def name_rows(ax: Axes, index: pd.Index) -> None:
    ax.set_ylim(len(index) - 0.4, -0.6)
    names = [":".join(map(str, key)) if isinstance(key, tuple) else key for key in index]
    shown = names if len(names) <= MOST_NAMED_ROWS else []
    ax.set_yticks(range(len(shown)), [style.plain(name, 22) for name in shown])


def _bands(table: pd.DataFrame) -> dict[str, tuple[pd.Series, pd.Series]]:
    """Those that the table has, the widest first."""
    return {
        name: (table[lower], table[upper])
        for name, (lower, upper) in _BANDS.items()
        if lower in table and table[lower].notna().any()
    }


def _mark_prior(ax: Axes, stretches: Stretches) -> dict[str, Any]:
    bars = [ax.axvspan(*x, 0, 0.025, color=style.ORANGE, linewidth=0, zorder=3) for x in stretches]
    return {"prior alone": bars[0]} if bars else {}
