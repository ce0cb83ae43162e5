"""A term's effect on the link scale at chosen points, and its bands."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array, evenly_spaced_positions
from bayes_sofr.base.types import BandKind
from bayes_sofr.data.days import DURATIONS_TO_NUMBERS, as_days
from bayes_sofr.data.levels import codes_in
from bayes_sofr.data.table import Factor, Table
from bayes_sofr.design.structure import Block, Design
from bayes_sofr.effects.credible_bands import Bands
from bayes_sofr.engines.boosting.entry import History, history_of
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian.algebra import submatrix
from bayes_sofr.engines.registry import ENGINES
from bayes_sofr.errors import InputError, check_choice, check_share, errors_prefixed_by, listing
from bayes_sofr.terms.margins import CurveMargin, SmoothAxis, Spline

# Where to evaluate an effect: points on its axis, or points by axis.
EffectPoints: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | pd.DataFrame | pd.Index | None
Points = TypeVar("Points")

_SURFACE_POINTS = 30
_MAX_TESTED_ROWS = 500


def effect_table(
    block: Block,
    estimate: Estimate,
    at: EffectPoints = None,
    level: float = 0.95,
    band: BandKind = "pointwise",
) -> pd.DataFrame:
    """Return a term's effect by point: its `mean`, `median`, `sd`, and band `lower` to `upper`.

    A boosted fit keeps the mean of its fit to all rows. Its other columns come from a bootstrap,
    and without one it has no sd or band.
    """
    simultaneous = check_choice("band", band, ("pointwise", "simultaneous")) == "simultaneous"
    level = check_share("level", level)
    index, bands = effect_bands(block, estimate, at)
    table = pd.DataFrame(bands.table(level, simultaneous), index=index)
    if resampled := bootstrap_estimate(estimate):
        _, bootstrap_bands = effect_bands(block, resampled, at)
        columns = bootstrap_bands.table(level, simultaneous)
        del columns["mean"]
        table = table.assign(**columns)
        table.attrs["band"] = f"{band} quantiles of {history_of(estimate).resampling}"
    elif ENGINES[estimate.method].bands == "bootstrap":
        table[["sd", "lower", "upper"]] = np.nan
        table.attrs["band"] = "none"
    table.loc[~is_defined(block, index)] = np.nan
    return table


def bootstrap_estimate(estimate: Estimate) -> Estimate | None:
    """Return a boosted estimate with its bootstrap fits as its draws, or None if it has none."""
    if not isinstance(estimate.details, History) or estimate.details.resampled is None:
        return None
    draws = estimate.details.resampled
    return replace(estimate, draws=draws, log_sd_draws=np.tile(estimate.log_sd, (len(draws), 1)))


def effect_bands(
    block: Block, estimate: Estimate, at: EffectPoints = None
) -> tuple[pd.Index, Bands]:
    """Return the points at which a term's effect is evaluated, and its bands there."""
    with errors_prefixed_by(block.label):
        index = effect_index(block, at)
        if not block.term.is_group:
            return index, summed_bands([block], estimate, index)
        positions = block.coefficients.start + _group_codes(block, index)
    sd = None
    if ENGINES[estimate.method].bands == "gaussian" and estimate.covariance is not None:
        sd = np.sqrt(estimate.covariance.diagonal()[positions])
    return index, Bands.of_values(estimate.point[positions], estimate.draws[:, positions], sd)


def zero_probability(design: Design, block: Block, estimate: Estimate) -> float:
    """Return a term's `p_zero` from the draws alone, for a fit whose likelihood is unknown.

    That is one minus the highest level at which the simultaneous band of the term's values in the
    fitted rows excludes zero. It has much less power than the test in whether/term_tests.py.
    """
    if block.term.is_group:
        _, bands = effect_bands(block, estimate)
        return bands.zero_probability()
    rows = design.matrix_of(block)
    if len(rows) > _MAX_TESTED_ROWS:
        # Distinct rows from the least effect to the greatest, whatever their order in the table.
        values = rows @ estimate.point[block.coefficients]
        scaled = values / (np.abs(values).max() or 1)
        _, distinct = np.unique(scaled.round(9), return_index=True)
        rows = rows[distinct[evenly_spaced_positions(len(distinct), _MAX_TESTED_ROWS)]]
    return _linear_bands(block.coefficients, estimate, rows).zero_probability()


def summed_bands(blocks: Sequence[Block], estimate: Estimate, index: pd.Index) -> Bands:
    """Return the bands of the sum of several terms' effects, at the points of `index`."""
    columns = np.hstack([effect_columns(block, index) for block in blocks])
    by_replica = np.zeros((len(index), len(estimate.replicas)))
    for block in blocks:
        by_replica += _effects_by_replica(block, estimate, index)
    positions = np.r_[tuple(block.coefficients for block in blocks)]
    return _linear_bands(positions, estimate, columns, by_replica)


def _effects_by_replica(block: Block, estimate: Estimate, index: pd.Index) -> Array:
    """Return a term's effect under each resampled decomposition of the curves.

    The shape is (points, replicas).
    """
    effects = np.empty((len(index), len(estimate.replicas)))
    for j, replica in enumerate(estimate.replicas):
        columns = effect_columns(replica.version_of(block), index)
        effects[:, j] = columns @ replica.point[block.coefficients]
    return effects


def _linear_bands(
    positions: slice | Array, estimate: Estimate, columns: Array, by_replica: Array | None = None
) -> Bands:
    """Return the bands of the linear function `columns @ coefficients[positions]`.

    `by_replica` has the function's values under each resampled decomposition of the curves, with
    the shape (points, replicas). Their spread widens the bands: they enter as further columns.
    """
    sd = None
    if ENGINES[estimate.method].bands == "gaussian" and estimate.covariance is not None:
        variance = np.sum(columns @ submatrix(estimate.covariance, positions) * columns, axis=1)
        sd = np.sqrt(np.maximum(variance, 0))
    point = estimate.point[positions]
    draws = estimate.draws[:, positions]
    if by_replica is not None and estimate.replicas:
        if sd is not None:
            sd = np.hypot(sd, by_replica.std(axis=1, ddof=1))
        columns = np.hstack([columns, by_replica])
        point = np.append(point, np.zeros(by_replica.shape[1]))
        draws = np.hstack([draws, estimate.replica_weights()])
    return Bands(lambda x, points: x @ columns[points].T, len(columns), point, draws, sd)


def effect_columns(block: Block, index: pd.Index) -> Array:
    """Return the matrix that takes a term's coefficients to its effect at the points of `index`."""
    limits.check_memory("The effect", len(index) * block.term.size, "Use fewer points in at=.")
    return block.term.effect_columns(_points_by_axis(block, index), len(index))


def is_defined(block: Block, index: pd.Index) -> Array:
    """Return, by point, whether the effect exists there: not past the end of a shorter curve."""
    return block.term.is_defined(_points_by_axis(block, index), len(index))


def _points_by_axis(block: Block, index: pd.Index) -> list[Array]:
    """Return the coordinates of the points of `index`, as one array for each axis of the term."""
    return [index.get_level_values(j).to_numpy() for j in range(len(block.term.axes))]


def effect_index(block: Block, at: EffectPoints = None) -> pd.Index:
    """Return the points at which to evaluate a term's effect, with one level for each axis.

    Axes that `at` leaves out get their default points. All combinations are taken, unless `at` is
    a table with a column for every axis, whose rows are then the points.
    """
    n_axes = len(block.term.axes)
    if n_axes == 0:
        if at is not None:
            raise InputError("it is a single coefficient, so at= does not apply.")
        return pd.Index([block.label], name="coefficient")
    if isinstance(at, pd.MultiIndex):
        at = at.to_frame(index=False)
    names = _axis_names(block)
    points = _default_points(block)
    given = _given_points(block, at, names)
    for j, values in given.items():
        if j >= n_axes or np.ndim(values) > 1 or np.size(values) == 0:
            raise InputError(f"at= takes a list of points, or a dict of them by {listing(names)}.")
        is_smooth = isinstance(block.term.axes[j], SmoothAxis)
        read = dates_in_days(values, "at=") if is_smooth else _dates_as_levels(values)
        points[j] = np.atleast_1d(np.asarray(read))
    if n_axes == 1:
        return pd.Index(points[0].tolist(), name=names[0])
    if isinstance(at, pd.DataFrame) and len(given) == n_axes:
        return pd.MultiIndex.from_arrays(points, names=names)
    index = pd.MultiIndex.from_product([values.tolist() for values in points], names=names)
    return index if given else index[is_defined(block, index)]


def _dates_as_levels(points: ArrayLike) -> ArrayLike:
    """Return timestamps as text, which a factor's levels are, and other points as they are."""
    array = np.atleast_1d(np.asarray(points))
    if pd.api.types.infer_dtype(array) not in ("datetime", "datetime64"):
        return array
    return pd.DatetimeIndex(array).astype(str).to_numpy()


def dates_in_days(points: ArrayLike, argument: str) -> ArrayLike:
    """Return dates as days since 1970, and numbers as they are. Raise for durations."""
    days = as_days(points)
    if days is None:
        return points
    if days.unit == "days":
        raise InputError(
            f"{argument} has durations, but the data gave this axis in another form. Pass numbers "
            f"in its unit; if that is the day, {DURATIONS_TO_NUMBERS}."
        )
    return days.values


def durations_in_days(points: Points, block: Block, table: Table) -> Points | ArrayLike:
    """Return the points with any durations as days, if the term's curve has a grid in days."""
    margin = block.term.curve_margin
    if margin is None or not table.grids.get(margin.curve.name, "").endswith("(days)"):
        return points
    days = as_days(points)
    return points if days is None or days.unit != "days" else days.values


def curve_points_in_days(at: EffectPoints, block: Block, table: Table) -> EffectPoints:
    """Return `at` with durations as days, whether it has one axis's points or those by axis."""
    if isinstance(at, pd.DataFrame):
        return at.apply(lambda points: durations_in_days(points, block, table))
    if isinstance(at, Mapping):
        return {axis: durations_in_days(points, block, table) for axis, points in at.items()}
    return durations_in_days(at, block, table)


def _axis_names(block: Block) -> list[str]:
    """Return a distinct name for each axis of a term's effect. A curve's is s, if that is free."""
    axes = block.term.axes
    names = ["s" if isinstance(axis, CurveMargin) else axis.name for axis in axes]
    if len(set(names)) == len(names):
        return names
    return [
        f"{axis.name}_{j}" if axis.name in names[:j] else axis.name for j, axis in enumerate(axes)
    ]


def _default_points(block: Block) -> list[Array]:
    """Return the default points on each axis of a term's effect. A surface has fewer of them."""
    points = []
    for axis in block.term.axes:
        if isinstance(axis, Spline) and block.term.shape == "surface":
            points.append(np.linspace(axis.low, axis.high, _SURFACE_POINTS))
        else:
            points.append(axis.default_points())
    return points


def _given_points(block: Block, at: EffectPoints, names: list[str]) -> dict[int, ArrayLike]:
    """Return the points that the user gave in `at`, by the position of their axis.

    `names` are the axes' names in the effect's index. A plain list is for the first smooth axis.
    """
    axes = block.term.axes
    if at is None:
        return {}
    if isinstance(at, Mapping | pd.DataFrame):
        positions = {axis.name: j for j, axis in enumerate(axes)}
        positions |= {name: j for j, name in enumerate(names)}
        keys = [check_choice("axis", key, positions, "at") for key in at]
        return {positions[key]: at[key] for key in keys}
    if len(axes) > 1 and isinstance(at, tuple | list) and any(np.ndim(points) for points in at):
        return dict(enumerate(at))
    first_smooth = next((j for j, axis in enumerate(axes) if isinstance(axis, SmoothAxis)), 0)
    return {first_smooth: at}


def _group_codes(block: Block, index: pd.Index) -> Array:
    """Return the position of each level of `index` among a group term's coefficients."""
    codes = codes_in(Factor.of(index), block.term.coefficient_names(), "at=")
    if (codes < 0).any():
        raise InputError(f"the fit has no level {listing(index[codes < 0])}.")
    return codes
