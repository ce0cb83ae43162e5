"""Pictures of the data: the curves, and the response against its predictions."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm, Normalize

from bayes_sofr.base.arrays import Array, evenly
from bayes_sofr.data.curves import Curves
from bayes_sofr.design.structure import Block, Design
from bayes_sofr.fitting.result import Result
from bayes_sofr.plots import style
from bayes_sofr.plots.drawing import with_gaps
from bayes_sofr.plots.style import Panel
from bayes_sofr.plots.subsets import fitted_values, response_label, sample_of, with_count
from bayes_sofr.plots.terms import grid_label
from bayes_sofr.prediction.parameter_draws import point_parameters
from bayes_sofr.prediction.posterior import PosteriorPredictive
from bayes_sofr.terms.grids import removed_bands

_MOST_CURVES = 250
_MOST_SPARSE_CURVES = 60
_MOST_GRID_POINTS = 600
_MOST_INTERVALS = 500
_MOST_CALIBRATION_ROWS = 20_000
_INTERVAL_DRAWS = 200
CENSORED_READING = "A triangle is the bound of a censored row, and points to where its value lies."


def curve_panels(result: Result, blocks: list[Block]) -> list[Panel]:
    """One for each curve that these blocks read, and one for each way in which it is prepared."""
    design = result.design
    margins = {m.name: m for block in blocks if (m := block.term.curve_margin) is not None}
    response = design.response.y
    name = response_label(design)
    if "trials" in design.response.known:
        response = response / np.maximum(design.response.known["trials"], 1)
        name += " / trials"
    name += ", or its bound" * design.response.is_censored
    panels = {}
    for margin in margins.values():
        state = margin.curve
        most = _MOST_SPARSE_CURVES if state.takes_any_grid else _MOST_CURVES
        rows = np.sort(np.argsort(response, kind="stable")[evenly(len(design), most)])
        versions = {state.name: result.table.curves[state.name][design.rows[rows]]}
        raw = versions[state.name]
        if state.steps:
            versions[margin.name] = Curves(*with_gaps(*state.prepare(raw), state.cuts))
        if not state.takes_any_grid:
            versions[state.name] = Curves(*with_gaps(raw.values, raw.grid, removed_bands(raw.grid)))
        reading = "Where the colours separate, the curves carry information on the response."
        if len(rows) < len(design):
            reading += f" {len(rows)} of the {len(design):,} curves are drawn."
        for title, curves in versions.items():
            panels[title] = Panel.of(
                f"Curves: {title}",
                draw_curves,
                curves,
                pd.Series(response[rows], name=name),
                design.family.levels,
                x=grid_label(result, state.name),
                y=title,
                reading=reading,
            )
    return list(panels.values())


def prediction_panel(result: Result) -> Panel:
    design, family = result.design, result.family
    trials = design.response.known.get("trials", np.ones(1))
    is_binary = family.kind == "discrete" and set(np.unique(design.response.y)) <= {0, 1}
    if family.kind == "categorical" or (is_binary and (trials == 1).all()):
        part, remark = sample_of(design, _MOST_CALIBRATION_ROWS)
        return Panel.of(
            "Observed against predicted",
            draw_calibration,
            _calibration(part, point_parameters(part, result.estimate)),
            x="fitted probability",
            y="observed share",
            reading="Rows are grouped by their fitted probability of a class. The share that "
            f"falls in that class should lie on the line, within the 95% intervals.{remark}",
        )
    part, remark = sample_of(design, _MOST_INTERVALS)
    fitted, name = fitted_values(family, point_parameters(part, result.estimate))
    table = pd.DataFrame(
        {"fitted": fitted, "observed": part.response.y, "kind": part.response.kinds}
    )
    reading = "The points should scatter around the diagonal."
    if design.response.is_censored:
        reading = CENSORED_READING
    elif family.has_cdf:
        estimate = with_count(result.estimate, min(len(result.estimate.draws), _INTERVAL_DRAWS))
        table["lower"], table["upper"] = PosteriorPredictive(part, estimate).quantiles(
            [0.025, 0.975]
        )
        inside = table["observed"].between(table["lower"], table["upper"]).mean()
        reading = (
            f"The grey 95% predictive intervals hold {inside:.0%} of the observations. These rows "
            "were fitted, so new ones will tend to do worse."
        )
    return Panel.of(
        "Observed against predicted",
        draw_predictions,
        table,
        x=name,
        y=response_label(design),
        reading=reading + remark,
    )


def draw_curves(ax: Axes, curves: Curves, response: pd.Series, classes: tuple = ()) -> Axes:
    """Curves coloured by the response. Sparse ones show their points, and others their gaps."""
    seen = ~np.isnan(curves.values)
    is_sparse = curves.ids is not None or seen.mean() < 0.5
    columns = evenly(len(curves.grid), _MOST_GRID_POINTS)
    lines = [
        np.column_stack([curves.grid, values])[own if is_sparse else columns]
        for values, own in zip(curves.values, seen, strict=True)
    ]
    # A few outlying responses would otherwise leave all the other curves in one colour.
    low, high = np.quantile(response, [0.02, 0.98])
    if low == high:
        low, high = response.min(), response.max()
    scale = ScalarMappable(Normalize(low, high), style.SEQUENTIAL)
    if classes:
        edges = np.arange(len(classes) + 1) - 0.5
        palette = colormaps[style.SEQUENTIAL].resampled(len(classes))
        scale = ScalarMappable(BoundaryNorm(edges, len(classes)), palette)
    colours = scale.to_rgba(response.to_numpy())
    ax.add_collection(LineCollection(lines, colors=colours, linewidths=0.7, alpha=0.7))
    if is_sparse:
        repeated = np.repeat(colours, seen.sum(axis=1), axis=0)
        x, y = np.vstack(lines).T
        ax.scatter(x, y, c=repeated, s=7, linewidths=0)
    ax.margins(x=0.01 * is_sparse)
    ax.autoscale_view()
    bar = ax.figure.colorbar(scale, ax=ax, pad=0.02, fraction=0.06)
    bar.set_label(style.plain(response.name, 40), fontsize=9)
    bar.ax.tick_params(labelsize=8)
    if classes:
        bar.set_ticks(range(len(classes)), labels=[style.plain(name, 10) for name in classes])
    return ax


def draw_predictions(ax: Axes, table: pd.DataFrame) -> Axes:
    x = table["fitted"]
    ax.plot([x.min(), x.max()], [x.min(), x.max()], color=style.GREY, linewidth=0.8)
    draw_observed(
        ax, x.to_numpy(), table["observed"].to_numpy(), table["kind"].to_numpy(), style.BLUE
    )
    if "lower" in table:
        # The widest intervals run off the plot, which would otherwise shrink the points to a line.
        low, high = ax.get_ylim()
        ax.set_ylim(min(low, table["lower"].quantile(0.1)), max(high, table["upper"].quantile(0.9)))
        ax.vlines(x, table["lower"], table["upper"], color="#D0D0D0", linewidth=0.7, zorder=1)
    return ax


def draw_observed(ax: Axes, x: Array, y: Array, kinds: Array, colour: str, **look: Any) -> Any:
    """A censored row is a triangle at its bound, which points to where its value lies."""
    for marker, rows in (("^", kinds > 0), ("v", kinds < 0)):
        if rows.any():
            ax.plot(
                x[rows],
                y[rows],
                marker,
                color=style.ORANGE,
                markersize=3,
                fillstyle="none",
                markeredgewidth=0.6,
                **look,
            )
    return ax.plot(x[kinds == 0], y[kinds == 0], ".", color=colour, markersize=3.5, **look)[0]


def draw_calibration(ax: Axes, tables: dict[str, pd.DataFrame]) -> Axes:
    """Observed shares with Wilson's intervals, from tables of `fitted`, `observed` and `rows`."""
    ax.plot([0, 1], [0, 1], color=style.GREY, linewidth=0.8)
    entries = {}
    for position, (name, table) in enumerate(tables.items()):
        share, slack = table["observed"], 1.96**2 / table["rows"]
        reach = np.sqrt(slack * share * (1 - share) + slack**2 / 4)
        lower, upper = ((share + slack / 2 + sign * reach) / (1 + slack) for sign in (-1, 1))
        colour = style.colour(position)
        ax.vlines(table["fitted"], lower, upper, color=colour, linewidth=1, alpha=0.5)
        entries[name] = ax.plot(table["fitted"], share, "o", color=colour, markersize=4)[0]
    if len(entries) <= len(style.COLOURS):
        style.legend(ax, entries, "class", loc="upper left")
    return ax


def _calibration(design: Design, parameters: dict[str, Array]) -> dict[str, pd.DataFrame]:
    probabilities = {
        str(name): np.exp(design.family.log_density(np.full(len(design), code), **parameters))
        for code, name in enumerate(design.family.levels or (0, 1))
    }
    return calibration(probabilities, design.response.y)


def calibration(probabilities: dict[str, Array], y: Array) -> dict[str, pd.DataFrame]:
    """The tables of `draw_calibration`, from each class's probabilities."""
    classes, tables = list(enumerate(probabilities)), {}
    for code, name in classes[1:] if len(classes) == 2 else classes:
        rows = pd.DataFrame({"fitted": probabilities[name], "observed": y == code})
        count = int(np.clip(len(rows) // 25, 2, 10))
        groups = rows.groupby(np.ceil(count * rows["fitted"].rank(pct=True)))
        tables[name] = groups.mean().assign(rows=groups.size())
    return tables
