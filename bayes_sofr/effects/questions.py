"""Posterior draws and tables of what users ask about: effects, windows, parameters, contrasts."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias, Union

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Block, Design
from bayes_sofr.effects.credible_bands import Bands
from bayes_sofr.effects.term_effects import (
    EffectPoints,
    bootstrap_estimate,
    dates_in_days,
    effect_bands,
    effect_columns,
    effect_index,
    is_defined,
)
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.registry import ENGINES
from bayes_sofr.errors import InputError, check_choice, errors_prefixed_by
from bayes_sofr.families.base import Family
from bayes_sofr.prediction.distribution import Columns
from bayes_sofr.prediction.parameter_draws import at_point, predictor_chunks
from bayes_sofr.terms.grids import window_weights
from bayes_sofr.terms.margins import Scores, Signal

if TYPE_CHECKING:
    import xarray as xr

ParameterScale: TypeAlias = Literal["link", "response"]
UserDraws: TypeAlias = Union["xr.DataArray", pd.DataFrame, ArrayLike]

INTERVAL_COLUMNS = ("mean", "median", "sd", "lower", "upper")
COLUMNS = (*INTERVAL_COLUMNS, "p_positive")
_SAMPLE_DIMS = ("chain", "draw", "sample")


def summarise_draws(draws: Array, level: float, simultaneous: bool = False) -> Columns:
    """Summarise draws of the shape (draws, points) as the `COLUMNS`, each by point.

    A point with a draw that is not finite gets NaN.
    """
    is_finite = np.isfinite(draws).all(axis=0)
    columns = {name: np.full(len(is_finite), np.nan) for name in COLUMNS}
    if not is_finite.any():
        return columns
    finite = draws[:, is_finite]
    summaries = Bands.of_values(finite[0], finite).table(level, simultaneous)
    summaries["p_positive"] = np.mean(finite > 0, axis=0)
    for name, values in summaries.items():
        columns[name][is_finite] = values
    return columns


def summarise_with_uncertainty(
    summarise: Callable[[Estimate], Columns], estimate: Estimate
) -> Columns:
    """Return `summarise(estimate)`, with the uncertainty of a boosted fit from its bootstrap.

    `summarise` gives the `COLUMNS` of some quantity from an estimate's draws. A boosted fit keeps
    the mean of its fit to all rows, and without a bootstrap its sd and interval are NaN.
    """
    with_draws = _estimate_with_draws(estimate)
    if with_draws is estimate:
        return summarise(estimate)
    # A prior sd of zero, so that new groups add nothing to the mean.
    log_sds = np.full((1, len(estimate.log_sd)), -np.inf)
    of_point = summarise(replace(at_point(estimate), log_sd_draws=log_sds))
    if with_draws is None:
        missing = np.full(len(of_point["mean"]), np.nan)
        return of_point | dict.fromkeys(("sd", "lower", "upper", "p_positive"), missing)
    return summarise(with_draws) | {"mean": of_point["mean"]}


def _estimate_with_draws(estimate: Estimate) -> Estimate | None:
    """Return the estimate itself, or for a boosted one its bootstrap; None if it has none."""
    return (
        bootstrap_estimate(estimate) if ENGINES[estimate.method].bands == "bootstrap" else estimate
    )


# Draws of an effect, and draws that the user computed


def effect_draws(block: Block, estimate: Estimate, at: EffectPoints) -> "xr.DataArray":
    """Return the draws of a term's effect, by chain, draw and the axes of the effect."""
    with_draws = _estimate_with_draws(estimate)
    if with_draws is None:
        raise InputError(
            "This boosted fit has no bootstrap, and so no draws. Boost again with "
            "resampling=bs.Bootstrap(100), or fit its reduced_model()."
        )
    index, bands = effect_bands(block, with_draws, at)
    n_cells = len(index) * len(with_draws.draws)
    limits.check_memory("The draws", n_cells, "Use fewer points in at=.")
    values = bands.values(bands.draws).reshape(with_draws.chains, -1, len(index))
    values = np.where(is_defined(block, index), values, np.nan)
    return _effect_data_array(block, values, index)


def _effect_data_array(block: Block, values: Array, index: pd.Index) -> "xr.DataArray":
    """Label an effect's values, of the shape (chains, draws, points), as a DataArray.

    Points that form a grid get a dimension for each axis. Others share the dimension `point`.
    """
    import xarray as xr

    n_chains, n_draws, _ = values.shape
    coords: dict[Hashable, Array] = {"chain": np.arange(n_chains), "draw": np.arange(n_draws)}
    if not block.term.axes:
        return xr.DataArray(values[..., 0], coords, tuple(coords), block.name)
    names = [f"{name}_axis" if name in coords else name for name in index.names]
    levels = [index.get_level_values(j) for j in range(index.nlevels)]
    axes = [index] if index.nlevels == 1 else [level.unique() for level in levels]
    if index.nlevels == 1 or pd.MultiIndex.from_product(axes).equals(index):
        coords |= {name: axis.to_numpy() for name, axis in zip(names, axes, strict=True)}
        shape = [len(labels) for labels in coords.values()]
        return xr.DataArray(values.reshape(shape), coords, tuple(coords), block.name)
    by_point = {name: ("point", x.to_numpy()) for name, x in zip(names, levels, strict=True)}
    draws = xr.DataArray(values, {**coords, **by_point}, ("chain", "draw", "point"), block.name)
    return draws.set_index(point=names)


def flatten_draws(draws: UserDraws) -> tuple[Array, pd.Index]:
    """Return a user's draws as a matrix of the shape (draws, points), and the points' labels."""
    if hasattr(draws, "dims"):
        import xarray as xr

        if isinstance(draws, xr.DataArray):
            return _flatten_data_array(draws)
        if hasattr(draws, "data_vars"):
            first = next(iter(draws.data_vars), "")
            raise InputError(f"Pick one variable of the Dataset: draws[{first!r}].")
    values = _as_floats(draws)
    if values.ndim not in (1, 2):
        raise InputError("An array of draws has one draw a row. Pass any other as a DataArray.")
    values = values.reshape(len(values), -1)
    labels = draws.columns if isinstance(draws, pd.DataFrame) else pd.RangeIndex(values.shape[1])
    return values, labels


def _flatten_data_array(draws: "xr.DataArray") -> tuple[Array, pd.Index]:
    """Return a DataArray's values with the shape (draws, points), and the points' labels."""
    sample_dims = [dim for dim in _SAMPLE_DIMS if dim in draws.dims]
    if not sample_dims:
        raise InputError(f"The draws need a dimension named draw, and have {draws.dims}.")
    axes = [draws.get_index(dim) for dim in draws.dims if dim not in sample_dims]
    values = _as_floats(draws.transpose(*sample_dims, ...))
    n_draws = math.prod(values.shape[: len(sample_dims)])
    values = values.reshape(n_draws, -1)
    if len(axes) > 1:
        return values, pd.MultiIndex.from_product(axes)
    if axes:
        return values, axes[0]
    labels: list[Hashable] = [draws.name or "value"]
    return values, pd.Index(labels)


def _as_floats(draws: UserDraws) -> Array:
    """Return the draws as an array of floats, or raise if they are not numbers or are empty."""
    try:
        values = np.asarray(draws, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            "The draws must be numbers, such as those of fit.effect_draws()."
        ) from error
    if values.size == 0:
        raise InputError("There are no draws, or no points. Check the selection.")
    return values


# Integrals of a coefficient function over windows


class WindowMap(NamedTuple):
    """A term's integrals over windows, as linear functions of its coefficients.

    Attributes
    ----------
    labels : Index
        Each integral's window, and the value of any `by` or `over` variable.
    columns : array of shape (integrals, coefficients)
    by_replica : array of shape (replicas, integrals)
        The integrals under each resampled decomposition of the curves.
    """

    labels: pd.Index
    columns: Array
    by_replica: Array


def window_table(
    block: Block, estimate: Estimate, windows: ArrayLike, at: EffectPoints, level: float
) -> pd.DataFrame:
    """Return the `COLUMNS` of a coefficient function's integral over each (from, to) window.

    `at` gives the values of the term's `by` or `over` variable, if it has one.
    """
    integrals = window_map(block, estimate, windows, at)

    def summarise(source: Estimate) -> Columns:
        return summarise_draws(window_draws(integrals, block, source), level)

    return pd.DataFrame(summarise_with_uncertainty(summarise, estimate), integrals.labels)


def window_map(
    block: Block, estimate: Estimate, windows: ArrayLike, at: EffectPoints = None
) -> WindowMap:
    """Return the map from a term's coefficients to its integrals over (from, to) windows."""
    with errors_prefixed_by(block.label):
        index, columns = _window_columns(block, windows, at)
    by_replica = np.empty((len(estimate.replicas), len(index)))
    for j, replica in enumerate(estimate.replicas):
        _, replica_columns = _window_columns(replica.version_of(block), windows, at)
        by_replica[j] = replica_columns @ replica.point[block.coefficients]
    return WindowMap(index, columns, by_replica)


def window_draws(integrals: WindowMap, block: Block, estimate: Estimate) -> Array:
    """Return the draws of a term's integrals over windows, with the shape (draws, integrals)."""
    draws = estimate.draws[:, block.coefficients] @ integrals.columns.T
    return draws + estimate.replica_weights() @ integrals.by_replica


def _window_columns(block: Block, windows: ArrayLike, at: EffectPoints) -> tuple[pd.Index, Array]:
    """Return the labels of a term's integrals, and the matrix that takes its coefficients to them.

    There is an integral for each window and each value of any `by` or `over` variable.
    """
    margin = block.term.curve_margin
    if margin is None or len(margin.axes) > 1:
        raise InputError(
            "it has no coefficient function of s alone to integrate. For the effect of any change "
            "in the data, use fit.contrast(a, b)."
        )
    ends = checked_windows(dates_in_days(windows, "windows"))
    grid = margin.default_points()
    cuts = margin.decomposition.cuts if isinstance(margin, Scores) else margin.curve.cuts
    period = margin.period if isinstance(margin, Signal) else None
    weights = np.array([window_weights(grid, cuts, start, end, period) for start, end in ends])

    curve_axis = block.term.axes.index(margin)
    other_axis = 1 - curve_axis
    points = _points_to_integrate(block, other_axis, at)
    shape = (-1, len(grid)) if curve_axis else (len(grid), -1)
    on_grid = effect_columns(block, points).reshape(*shape, block.term.size)
    integrals = np.tensordot(weights, on_grid, (1, curve_axis))

    levels = [np.repeat(end, integrals.shape[1]) for end in ends.T]
    names: list[Hashable] = ["from", "to"]
    if points.nlevels > 1:
        other_values = points.get_level_values(other_axis).to_numpy().reshape(shape)
        levels.append(np.tile(other_values.take(0, axis=curve_axis), len(ends)))
        names.append(points.names[other_axis])
    return pd.MultiIndex.from_arrays(levels, names=names), integrals.reshape(-1, block.term.size)


def checked_windows(windows: ArrayLike) -> Array:
    """Return the windows' ends with the shape (windows, 2), or raise if they are not such pairs."""
    try:
        ends: Array = np.asarray_chkfinite(windows, dtype=float)
    except (TypeError, ValueError):
        ends = np.empty(0)
    if ends.size == 0 or ends.shape[-1:] != (2,) or ends.ndim > 2:
        raise InputError("windows must be pairs of numbers, such as [(900, 950), (1000, 1020)].")
    return ends.reshape(-1, 2)


def _points_to_integrate(block: Block, other_axis: int, at: EffectPoints) -> pd.Index:
    """Return the curve's whole grid, crossed with the values `at` of the term's other axis."""
    default = effect_index(block)
    if at is None:
        return default
    if default.nlevels == 1:
        raise InputError("at= gives the values of a by= or over= variable, and it has none.")
    name = str(default.names[other_axis])
    values = at.get(name, at) if isinstance(at, dict) else at
    if values is None:
        return default
    return effect_index(block, {name: np.asarray(values)})


# Parameters and their contrasts, row by row


def checked_quantity_name(
    family: Family, name: str | None, scale: ParameterScale = "response"
) -> str:
    """Return `name` after checking it, or the family's first parameter if it is None.

    It must be a parameter or, on the response's scale, a class probability `p_<class>`.
    """
    choices = list(family.shown)
    if scale == "response":
        choices += _class_probability_names(family)
    return check_choice("parameter", family.parameters[0] if name is None else name, choices)


def parameter_table(design: Design, estimate: Estimate, name: str, level: float) -> Columns:
    """Return the `INTERVAL_COLUMNS` of a parameter or a class probability in each row."""

    def summarise(source: Estimate) -> Columns:
        chunks = _quantity_draws(
            design.with_full_score_variance(), source, name, "response", jointly=False
        )
        return _concatenate([summarise_draws(draws, level) for draws in chunks])

    columns = summarise_with_uncertainty(summarise, estimate)
    return {key: columns[key] for key in INTERVAL_COLUMNS}


def contrast_table(
    a: Design, b: Design, estimate: Estimate, name: str, scale: ParameterScale, level: float
) -> Columns:
    """Return the `COLUMNS` of a parameter in each row of `a`, minus that in the same row of `b`.

    `name` may also be a class probability. A new group has the same effect in both designs.
    """

    def summarise(source: Estimate) -> Columns:
        in_a = _quantity_draws(a.with_exact_scores(), source, name, scale, jointly=True)
        in_b = _quantity_draws(b.with_exact_scores(), source, name, scale, jointly=True)
        pairs = zip(in_a, in_b, strict=True)
        return _concatenate([summarise_draws(first - second, level) for first, second in pairs])

    return summarise_with_uncertainty(summarise, estimate)


def _quantity_draws(
    design: Design, estimate: Estimate, name: str, scale: ParameterScale, jointly: bool
) -> Iterator[Array]:
    """Yield the draws of a parameter or class probability by draw and row, a few rows at a time.

    With `jointly`, each new group gets separate draws of its effect.
    """
    family = design.family
    for _, part, eta in predictor_chunks(design, estimate, jointly=jointly):
        if scale == "link":
            yield eta[family.parameters.index(name)]
            continue
        parameters = part.likelihood.parameters(eta)
        if name in parameters:
            yield parameters[name]
        else:
            code = _class_probability_names(family).index(name)
            yield np.exp(family.log_density(code, **parameters))


def _class_probability_names(family: Family) -> list[str]:
    """Return the name `p_<class>` for each of the family's classes, if it has any."""
    return [f"p_{level}" for level in family.levels]


def _concatenate(tables: list[Columns]) -> Columns:
    """Join the `COLUMNS` of several tables end to end. No tables give empty columns."""
    return {name: np.concatenate([[], *(table[name] for table in tables)]) for name in COLUMNS}
