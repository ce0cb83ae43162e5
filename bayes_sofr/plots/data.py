"""Pictures of the data: the curves, and the response against its predictions."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm, Normalize
from matplotlib.lines import Line2D

from bayes_sofr.base.arrays import Array, evenly_spaced_positions
from bayes_sofr.data.curves import Curves
from bayes_sofr.design.structure import Block, Design
from bayes_sofr.fitting.result import Result
from bayes_sofr.plots import style
from bayes_sofr.plots.drawing import with_gaps
from bayes_sofr.plots.style import Panel
from bayes_sofr.plots.subsets import (
    fitted_values,
    response_label,
    sample_design,
    with_at_most_draws,
)
from bayes_sofr.plots.terms import grid_label
from bayes_sofr.prediction.parameter_draws import point_parameters
from bayes_sofr.prediction.posterior import PosteriorPredictive
from bayes_sofr.terms.grids import removed_bands
from bayes_sofr.terms.margins import CurveMargin

_MAX_CURVES = 250
_MAX_SPARSE_CURVES = 60
_MAX_GRID_POINTS = 600
_MAX_INTERVALS = 500
_MAX_CALIBRATION_ROWS = 20_000
_INTERVAL_DRAWS = 200
CENSORED_CAPTION = "A triangle is the bound of a censored row, and points to where its value lies."


def curve_panels(result: Result, blocks: Sequence[Block]) -> list[Panel]:
    """Return panels of the curves that these blocks read, coloured by the response.

    There is one for each curve as it was given, and one for each way in which it is preprocessed.
    """
    design = result.design
    all_margins = (block.term.curve_margin for block in blocks)
    margins = {margin.name: margin for margin in all_margins if margin is not None}
    response = _response_for_colours(design)
    by_response = np.argsort(response.to_numpy(), kind="stable")
    panels = {}
    for margin in margins.values():
        max_count = _MAX_SPARSE_CURVES if margin.curve.takes_any_grid else _MAX_CURVES
        rows = np.sort(by_response[evenly_spaced_positions(len(design), max_count)])
        caption = "Where the colours separate, the curves carry information on the response."
        if len(rows) < len(design):
            caption += f" {len(rows)} of the {len(design):,} curves are drawn."
        raw = result.table.curves[margin.curve.name][design.rows[rows]]
        for name, curves in _raw_and_preprocessed(margin, raw).items():
            panels[name] = Panel.of(
                f"Curves: {name}",
                draw_curves,
                curves,
                response.iloc[rows],
                design.family.levels,
                x=grid_label(result, margin.curve.name),
                y=name,
                caption=caption,
            )
    return list(panels.values())


def _response_for_colours(design: Design) -> pd.Series:
    """Return the response, as a share of any trials, named for the colour bar."""
    values = design.response.y
    name = response_label(design)
    if "trials" in design.response.known:
        values = values / np.maximum(design.response.known["trials"], 1)
        name += " / trials"
    if design.response.is_censored:
        name += ", or its bound"
    return pd.Series(values, name=name)


def _raw_and_preprocessed(margin: CurveMargin, raw: Curves) -> dict[str, Curves]:
    """Return, by name, the curves as given and after any preprocessing, with NaN in their gaps."""
    state = margin.curve
    versions = {state.name: raw}
    if state.steps:
        values, grid = state.prepare(raw)
        versions[margin.name] = Curves(*with_gaps(values, grid, state.cuts))
    if not state.takes_any_grid:
        versions[state.name] = Curves(*with_gaps(raw.values, raw.grid, removed_bands(raw.grid)))
    return versions


def prediction_panel(result: Result) -> Panel:
    """Return the panel of observed against fitted values; for classes, a calibration plot."""
    design, family = result.design, result.family
    trials = design.response.known.get("trials", np.ones(1))
    is_binary = family.kind == "discrete" and set(np.unique(design.response.y)) <= {0, 1}
    if family.kind == "categorical" or (is_binary and (trials == 1).all()):
        return _calibration_panel(result)
    return _fitted_value_panel(result)


def _calibration_panel(result: Result) -> Panel:
    """Return the panel of each class's observed share against its fitted probability."""
    sample, remark = sample_design(result.design, _MAX_CALIBRATION_ROWS)
    probabilities = _fitted_probabilities(sample, point_parameters(sample, result.estimate))
    return Panel.of(
        "Observed against predicted",
        draw_calibration,
        calibration_tables(probabilities, sample.response.y),
        x="fitted probability",
        y="observed share",
        caption="Rows are grouped by their fitted probability of a class. The share that "
        f"falls in that class should lie on the line, within the 95% intervals.{remark}",
    )


def _fitted_value_panel(result: Result) -> Panel:
    """Return the panel of the response against its fitted values, with predictive intervals."""
    design, family = result.design, result.family
    sample, remark = sample_design(design, _MAX_INTERVALS)
    fitted, fitted_label = fitted_values(family, point_parameters(sample, result.estimate))
    table = pd.DataFrame(
        {"fitted": fitted, "observed": sample.response.y, "kind": sample.response.kinds}
    )
    caption = "The points should scatter around the diagonal."
    if design.response.is_censored:
        caption = CENSORED_CAPTION
    elif family.has_cdf:
        estimate = with_at_most_draws(result.estimate, _INTERVAL_DRAWS)
        predictive = PosteriorPredictive(sample, estimate)
        table["lower"], table["upper"] = predictive.quantiles([0.025, 0.975])
        coverage = table["observed"].between(table["lower"], table["upper"]).mean()
        caption = (
            f"The grey 95% predictive intervals hold {coverage:.0%} of the observations. These "
            "rows were fitted, so new ones will tend to do worse."
        )
    return Panel.of(
        "Observed against predicted",
        draw_predictions,
        table,
        x=fitted_label,
        y=response_label(design),
        caption=caption + remark,
    )


def draw_curves(
    ax: Axes, curves: Curves, response: pd.Series, classes: Sequence[Hashable] = ()
) -> Axes:
    """Draw curves coloured by the response, which holds codes if there are `classes`.

    Sparse curves are joined through their observed points. Dense ones break at missing values.
    """
    is_observed = ~np.isnan(curves.values)
    is_sparse = curves.ids is not None or is_observed.mean() < 0.5
    thinned = evenly_spaced_positions(len(curves.grid), _MAX_GRID_POINTS)
    lines = []
    for values, observed in zip(curves.values, is_observed, strict=True):
        points = np.column_stack([curves.grid, values])
        lines.append(points[observed if is_sparse else thinned])
    scale = _colour_scale(response, len(classes))
    colours = scale.to_rgba(response.to_numpy())
    ax.add_collection(LineCollection(lines, colors=colours, linewidths=0.7, alpha=0.7))
    if is_sparse:
        point_colours = np.repeat(colours, is_observed.sum(axis=1), axis=0)
        x, y = np.vstack(lines).T
        ax.scatter(x, y, c=point_colours, s=7, linewidths=0)
    ax.margins(x=0.01 if is_sparse else 0.0)
    ax.autoscale_view()
    bar = ax.figure.colorbar(scale, ax=ax, pad=0.02, fraction=0.06)
    bar.set_label(style.literal_text(response.name, 40), fontsize=9)
    bar.ax.tick_params(labelsize=8)
    if classes:
        bar.set_ticks(
            range(len(classes)), labels=[style.literal_text(name, 10) for name in classes]
        )
    return ax


def _colour_scale(response: pd.Series, class_count: int) -> ScalarMappable:
    """Return the map from the response to colours: one a class, or continuous without classes."""
    if class_count:
        edges = np.arange(class_count + 1) - 0.5
        palette = colormaps[style.SEQUENTIAL].resampled(class_count)
        return ScalarMappable(BoundaryNorm(edges, class_count), palette)
    # A few outlying responses would otherwise leave all the other curves in one colour.
    low, high = np.quantile(response, [0.02, 0.98])
    if low == high:
        low, high = response.min(), response.max()
    return ScalarMappable(Normalize(low, high), style.SEQUENTIAL)


def draw_predictions(ax: Axes, table: pd.DataFrame) -> Axes:
    """Draw `observed` against `fitted` with the diagonal, and any intervals (`lower`, `upper`).

    The column `kind` has each row's kind of censoring.
    """
    x = table["fitted"]
    ax.plot([x.min(), x.max()], [x.min(), x.max()], color=style.GREY, linewidth=0.8)
    draw_observed(
        ax, x.to_numpy(), table["observed"].to_numpy(), table["kind"].to_numpy(), style.BLUE
    )
    if "lower" in table:
        # The widest intervals run off the plot, which would otherwise shrink the points to a line.
        low, high = ax.get_ylim()
        low = min(low, float(table["lower"].quantile(0.1)))
        high = max(high, float(table["upper"].quantile(0.9)))
        ax.set_ylim(low, high)
        ax.vlines(x, table["lower"], table["upper"], color="#D0D0D0", linewidth=0.7, zorder=1)
    return ax


def draw_observed(
    ax: Axes, x: Array, y: Array, kinds: Array, colour: str, zorder: float = Line2D.zorder
) -> Line2D:
    """Draw the responses as points, and return the artist of the uncensored ones.

    A censored row is a triangle at its bound, which points to where its value lies: up if its
    entry in `kinds` is positive, and down if that is negative.
    """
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
                zorder=zorder,
            )
    is_exact = kinds == 0
    return ax.plot(x[is_exact], y[is_exact], ".", color=colour, markersize=3.5, zorder=zorder)[0]


def draw_calibration(ax: Axes, tables: dict[str, pd.DataFrame]) -> Axes:
    """Draw each class's observed shares against its probabilities, from `calibration_tables`."""
    ax.plot([0, 1], [0, 1], color=style.GREY, linewidth=0.8)
    entries = {}
    for position, (name, table) in enumerate(tables.items()):
        share = table["observed"]
        lower, upper = wilson_interval(share.to_numpy(), table["rows"].to_numpy())
        colour = style.colour(position)
        ax.vlines(table["fitted"], lower, upper, color=colour, linewidth=1, alpha=0.5)
        entries[name] = ax.plot(table["fitted"], share, "o", color=colour, markersize=4)[0]
    if len(entries) <= len(style.COLOURS):
        style.add_legend(ax, entries, "class", loc="upper left")
    return ax


def wilson_interval(share: Array, count: Array) -> tuple[Array, Array]:
    """Return Wilson's 95% limits for a proportion, observed as `share` of `count` trials.

    With c = 1.96² / count, they are (share + c/2 ± sqrt(c share (1 - share) + c²/4)) / (1 + c).
    """
    c = 1.96**2 / count
    centre = share + c / 2
    half_width = np.sqrt(c * share * (1 - share) + c**2 / 4)
    return (centre - half_width) / (1 + c), (centre + half_width) / (1 + c)


def _fitted_probabilities(design: Design, parameters: dict[str, Array]) -> dict[str, Array]:
    """Return each class's probability in every row. Without levels, the classes are 0 and 1."""
    family = design.family
    return {
        str(name): np.exp(family.log_density(np.full(len(design), code), **parameters))
        for code, name in enumerate(family.levels or (0, 1))
    }


def calibration_tables(probabilities: Mapping[str, Array], y: Array) -> dict[str, pd.DataFrame]:
    """Return, by class, a table of rows binned by their probability of that class.

    Each bin has its mean probability (`fitted`), its share in the class (`observed`) and its count
    (`rows`). `y` has the codes of the observed classes. Of two classes, only the second is given.
    """
    classes = list(enumerate(probabilities))
    if len(classes) == 2:
        classes = classes[1:]
    tables = {}
    for code, name in classes:
        rows = pd.DataFrame({"fitted": probabilities[name], "observed": y == code})
        bin_count = int(np.clip(len(rows) // 25, 2, 10))
        bins = rows.groupby(np.ceil(bin_count * rows["fitted"].rank(pct=True)))
        tables[name] = bins.mean().assign(rows=bins.size())
    return tables
