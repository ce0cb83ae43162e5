"""Draws of whatever a user asks about, and their tables."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Block, Design
from bayes_sofr.effects.credible_bands import Bands
from bayes_sofr.effects.term_effects import (
    bootstrapped,
    effect_bands,
    effect_columns,
    effect_index,
    is_defined,
)
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.registry import ENGINES
from bayes_sofr.errors import InputError, check_choice, naming
from bayes_sofr.families.base import Family
from bayes_sofr.prediction.parameter_draws import at_point, predictor_chunks
from bayes_sofr.terms.grids import window_weights
from bayes_sofr.terms.margins import Scores, Signal

if TYPE_CHECKING:
    import xarray as xr

COLUMNS = ("mean", "median", "sd", "lower", "upper", "p_positive")


def uncertain(estimate: Estimate) -> Estimate | None:
    """The estimate whose draws show the uncertainty, if there are any."""
    return bootstrapped(estimate) if ENGINES[estimate.method].bands == "bootstrap" else estimate


def table_of(draws: Array, level: float, simultaneous: bool = False) -> dict[str, Array]:
    """The `COLUMNS` of draws by point. A point with a draw that is not finite gets NaN."""
    is_finite = np.isfinite(draws).all(axis=0)
    kept, columns = draws[:, is_finite], {name: np.full(len(is_finite), np.nan) for name in COLUMNS}
    if is_finite.any():
        bands = Bands(lambda x, points: x[..., points], kept.shape[1], kept[0], kept)
        found = bands.table(level, simultaneous) | {"p_positive": np.mean(kept > 0, axis=0)}
        for name, values in found.items():
            columns[name][is_finite] = values
    return columns


def effect_draws(block: Block, estimate: Estimate, at: Any) -> "xr.DataArray":
    import xarray as xr

    if (source := uncertain(estimate)) is None:
        raise InputError(
            "This boosted fit has no bootstrap, and so no draws. Boost again with "
            "resampling=bs.Bootstrap(100), or fit its reduced_model()."
        )
    index, bands = effect_bands(block, source, at)
    limits.check_memory("The draws", len(index) * len(source.draws), "Use fewer points in at=.")
    values = bands.at(bands.draws, slice(None)).reshape(source.chains, -1, len(index))
    values = np.where(is_defined(block, index), values, np.nan)
    coords: dict[str, Any] = {"chain": np.arange(len(values)), "draw": np.arange(values.shape[1])}
    names = [f"{name}_axis" if name in coords else name for name in index.names]
    points = [index.get_level_values(j) for j in range(index.nlevels)]
    if not block.term.axes:
        return xr.DataArray(values[..., 0], coords, tuple(coords), block.name)
    axes = [index] if index.nlevels == 1 else [own.unique() for own in points]
    if index.nlevels == 1 or pd.MultiIndex.from_product(axes).equals(index):
        coords |= {name: own.to_numpy() for name, own in zip(names, axes, strict=True)}
        shape = [len(own) for own in coords.values()]
        return xr.DataArray(values.reshape(shape), coords, tuple(coords), block.name)
    coords |= {name: ("point", own.to_numpy()) for name, own in zip(names, points, strict=True)}
    draws = xr.DataArray(values, coords, ("chain", "draw", "point"), block.name)
    return draws.set_index(point=names)


def flattened(draws: Any) -> tuple[Array, pd.Index]:
    """A user's draws by draw and point, and the points."""
    if not hasattr(draws, "dims"):
        labels = draws.columns if isinstance(draws, pd.DataFrame) else None
        values = _numbers(draws)
        if values.ndim not in (1, 2):
            raise InputError("An array of draws has one draw a row. Pass any other as a DataArray.")
        values = values.reshape(len(values), -1)
        return values, pd.RangeIndex(values.shape[1]) if labels is None else labels
    if hasattr(draws, "data_vars"):
        raise InputError(f"Pick one variable of the Dataset: draws[{next(iter(draws), '')!r}].")
    if not (sample := [dim for dim in ("chain", "draw", "sample") if dim in draws.dims]):
        raise InputError(f"The draws need a dimension named draw, and have {draws.dims}.")
    axes = [draws.get_index(dim) for dim in draws.dims if dim not in sample]
    values = _numbers(draws.transpose(*sample, ...))
    values = values.reshape(math.prod(values.shape[: len(sample)]), -1)
    if len(axes) > 1:
        return values, pd.MultiIndex.from_product(axes)
    return values, axes[0] if axes else pd.Index([draws.name or "value"])


def _numbers(draws: Any) -> Array:
    try:
        values = np.asarray(draws, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            "The draws must be numbers, such as those of fit.effect_draws()."
        ) from error
    if values.size == 0:
        raise InputError("There are no draws, or no points. Check the selection.")
    return values


def window_table(
    block: Block, estimate: Estimate, windows: Any, at: Any, level: float
) -> pd.DataFrame:
    with naming(block.label):
        index, columns = _window_columns(block, windows, at)
    shifts = np.empty((len(estimate.replicas), len(index)))
    for j, replica in enumerate(estimate.replicas):
        changed = replica.version_of(block)
        shifts[j] = _window_columns(changed, windows, at)[1] @ replica.point[block.coefficients]

    def table(own: Estimate) -> dict[str, Array]:
        draws = own.draws[:, block.coefficients] @ columns.T
        return table_of(draws + own.replica_weights() @ shifts, level)

    return pd.DataFrame(with_uncertainty(table, estimate), index)


def _window_columns(block: Block, windows: Any, at: Any) -> tuple[pd.Index, Array]:
    """By window and any other axis, the map from the term's coefficients to the integral."""
    margin = block.term.curve_margin
    if margin is None or len(margin.axes) > 1:
        raise InputError(
            "it has no coefficient function of s alone to integrate. For the effect of any change "
            "in the data, use fit.contrast(a, b)."
        )
    try:
        ends: Array = np.asarray_chkfinite(windows, dtype=float)
        ends = ends.reshape(-1, 2) if ends.shape[-1:] == (2,) and ends.ndim < 3 else ends[[]]
    except (TypeError, ValueError, IndexError):
        ends = np.empty(0)
    if len(ends) == 0:
        raise InputError("windows must be pairs of numbers, such as [(900, 950), (1000, 1020)].")
    grid, along = margin.default_points(), block.term.axes.index(margin)
    cuts = margin.decomposition.cuts if isinstance(margin, Scores) else margin.curve.cuts
    period = margin.period if isinstance(margin, Signal) else None
    weights = np.array(
        [window_weights(grid, cuts, a, b, period) for a, b in zip(*ends.T, strict=True)]
    )
    names = effect_index(block).names
    if at is not None and len(names) == 1:
        raise InputError("at= gives the values of a by= or over= variable, and it has none.")
    if isinstance(at, dict):
        at = at.get(names[1 - along], at)
    points = effect_index(block, None if at is None else {names[1 - along]: at})
    columns = effect_columns(block, points)
    shape = (-1, len(grid)) if along else (len(grid), -1)
    columns = np.tensordot(weights, columns.reshape(*shape, block.term.size), (1, along))
    levels = [np.repeat(own, columns.shape[1]) for own in ends.T]
    if len(names) > 1:
        others = points.get_level_values(1 - along).to_numpy().reshape(shape).take(0, axis=along)
        levels.append(np.tile(others, len(ends)))
    names = ["from", "to", *names[:along], *names[along + 1 :]]
    return pd.MultiIndex.from_arrays(levels, names=names), columns.reshape(-1, block.term.size)


def quantity_named(family: Family, name: str | None, scale: str = "response") -> str:
    """A parameter, or on the response's scale also the probability p_<class>."""
    classes = [f"p_{level}" for level in family.levels] * (scale == "response")
    return check_choice(
        "parameter", family.parameters[0] if name is None else name, [*family.shown, *classes]
    )


def parameter_table(
    design: Design, estimate: Estimate, name: str, level: float
) -> dict[str, Array]:
    def table(own: Estimate) -> dict[str, Array]:
        values = _values(design.of_true_curves(), own, name, "response", False)
        return _joined([table_of(x, level) for x in values])

    columns = with_uncertainty(table, estimate)
    return {key: columns[key] for key in COLUMNS[:-1]}


def contrast_table(
    a: Design, b: Design, estimate: Estimate, name: str, scale: str, level: float
) -> dict[str, Array]:
    """A group that is new has one effect in both designs."""

    def table(own: Estimate) -> dict[str, Array]:
        pairs = zip(
            *(_values(x.of_given_curves(), own, name, scale, True) for x in (a, b)), strict=True
        )
        return _joined([table_of(first - second, level) for first, second in pairs])

    return with_uncertainty(table, estimate)


def _values(
    design: Design, estimate: Estimate, name: str, scale: str, jointly: bool
) -> Iterator[Array]:
    """By draw and row, a few rows at a time."""
    family = design.family
    for _, part, eta in predictor_chunks(design, estimate, jointly=jointly):
        if scale == "link":
            yield eta[family.parameters.index(name)]
        elif name in (parameters := part.likelihood.parameters(eta)):
            yield parameters[name]
        else:
            code = [f"p_{level}" for level in family.levels].index(name)
            yield np.exp(family.log_density(code, **parameters))


def _joined(parts: list[dict[str, Array]]) -> dict[str, Array]:
    return {name: np.concatenate([[], *(part[name] for part in parts)]) for name in COLUMNS}


def with_uncertainty(table: Any, estimate: Estimate) -> dict[str, Array]:
    """As in its effects, a boosted fit keeps its own mean, and has the rest from a bootstrap."""
    if (source := uncertain(estimate)) is estimate:
        return table(estimate)
    # New groups add nothing to that mean.
    lone = table(
        replace(at_point(estimate), log_sd_draws=np.full((1, len(estimate.log_sd)), -np.inf))
    )
    if source is None:
        return lone | dict.fromkeys(COLUMNS[2:], np.full(len(lone["mean"]), np.nan))
    return table(source) | {"mean": lone["mean"]}
