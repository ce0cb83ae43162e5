"""A term's effect and its bands."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array, evenly
from bayes_sofr.data.levels import codes_in
from bayes_sofr.data.table import Factor
from bayes_sofr.design.structure import Block, Design
from bayes_sofr.effects.credible_bands import Bands
from bayes_sofr.engines.boosting.entry import History, history_of
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian.algebra import part
from bayes_sofr.engines.registry import ENGINES
from bayes_sofr.errors import InputError, check_choice, check_share, listing, naming
from bayes_sofr.terms.margins import CurveMargin, SmoothAxis, Spline

# Where to evaluate an effect: points on its axis, or points by axis.
EffectPoints: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | pd.DataFrame | pd.Index | None

_SURFACE_POINTS = 30
_MOST_TESTED_ROWS = 500


def effect_table(
    block: Block, estimate: Estimate, at: Any = None, level: float = 0.95, band: str = "pointwise"
) -> pd.DataFrame:
    simultaneous = check_choice("band", band, ("pointwise", "simultaneous")) == "simultaneous"
    level = check_share("level", level)
    index, bands = effect_bands(block, estimate, at)
    table = pd.DataFrame(bands.table(level, simultaneous), index=index)
    # A boosted mean stays that of the fit to all rows.
    if resampled := bootstrapped(estimate):
        spread = effect_bands(block, resampled, at)[1].table(level, simultaneous)
        table = table.assign(**spread | {"mean": table["mean"]})
        table.attrs["band"] = f"{band} quantiles of {history_of(estimate).resampling}"
    elif ENGINES[estimate.method].bands == "bootstrap":
        table[["sd", "lower", "upper"]], table.attrs["band"] = np.nan, "none"
    table.loc[~is_defined(block, index)] = np.nan
    return table


def bootstrapped(estimate: Estimate) -> Estimate | None:
    """With the fits to bootstrap samples for its draws, if it has any."""
    if isinstance(estimate.details, History) and estimate.details.resampled is not None:
        draws = estimate.details.resampled
        return replace(
            estimate, draws=draws, log_sd_draws=np.tile(estimate.log_sd, (len(draws), 1))
        )
    return None


def effect_bands(block: Block, estimate: Estimate, at: Any = None) -> tuple[pd.Index, Bands]:
    with naming(block.label):
        index = effect_index(block, at)
        if not block.term.is_group:
            return index, summed_bands([block], estimate, index)
        codes = block.coefficients.start + _group_codes(block, index)
    sd = None
    if ENGINES[estimate.method].bands == "gaussian" and estimate.covariance is not None:
        sd = np.sqrt(estimate.covariance.diagonal()[codes])
    point, draws = estimate.point[codes], estimate.draws[:, codes]
    return index, Bands(lambda x, points: x[..., points], len(codes), point, draws, sd)


def zero_probability(design: Design, block: Block, estimate: Estimate) -> float:
    """How plausible it is that a term adds nothing to its predictor.

    The band is that of the term's values in the fitted rows. That of a coefficient function
    would be much weaker evidence, as it includes the detail that the curves cannot see.
    """
    if block.term.is_group:
        return effect_bands(block, estimate)[1].zero_probability()
    rows = design.matrix_of(block)
    if len(rows) > _MOST_TESTED_ROWS:
        # Distinct rows from the least effect to the greatest, whatever their order in the table.
        values = rows @ estimate.point[block.coefficients]
        _, distinct = np.unique((values / (np.abs(values).max() or 1)).round(9), return_index=True)
        rows = rows[distinct[evenly(len(distinct), _MOST_TESTED_ROWS)]]
    return _linear_bands(block.coefficients, estimate, rows).zero_probability()


def summed_bands(blocks: Sequence[Block], estimate: Estimate, index: pd.Index) -> Bands:
    """Those of the sum of several terms' effects along one axis."""
    columns = np.hstack([effect_columns(block, index) for block in blocks])
    shifts = sum(replica_effects(block, estimate, index) for block in blocks)
    return _linear_bands(np.r_[tuple(b.coefficients for b in blocks)], estimate, columns, shifts)


def replica_effects(block: Block, estimate: Estimate, index: pd.Index) -> Array:
    """By point and replica."""
    effects = np.empty((len(index), len(estimate.replicas)))
    for j, replica in enumerate(estimate.replicas):
        own = replica.version_of(block)
        effects[:, j] = effect_columns(own, index) @ replica.point[block.coefficients]
    return effects


def _linear_bands(own: Any, estimate: Estimate, columns: Array, shifts: Any = None) -> Bands:
    """`shifts` are the `replica_effects`, which enter as further coefficients."""
    sd = None
    if ENGINES[estimate.method].bands == "gaussian" and estimate.covariance is not None:
        variance = np.sum(columns @ part(estimate.covariance, own) * columns, axis=1)
        sd = np.sqrt(np.maximum(variance, 0))
    point, draws = estimate.point[own], estimate.draws[:, own]
    if shifts is not None and estimate.replicas:
        sd = None if sd is None else np.hypot(sd, shifts.std(axis=1, ddof=1))
        columns, point = np.hstack([columns, shifts]), np.append(point, np.zeros(shifts.shape[1]))
        draws = np.hstack([draws, estimate.replica_weights()])
    return Bands(lambda x, points: x @ columns[points].T, len(columns), point, draws, sd)


def effect_columns(block: Block, index: pd.Index) -> Array:
    """The matrix that takes a term's coefficients to its effect at the points of `index`."""
    limits.check_memory("The effect", len(index) * block.term.size, "Use fewer points in at=.")
    return block.term.effect_columns(_points(block, index), len(index))


def is_defined(block: Block, index: pd.Index) -> Array:
    """False beyond the end of a curve whose domain varies."""
    return block.term.is_defined(_points(block, index), len(index))


def _points(block: Block, index: pd.Index) -> list[Array]:
    return [index.get_level_values(j).to_numpy() for j in range(len(block.term.axes))]


def effect_index(block: Block, at: Any = None) -> pd.Index:
    """One level for each axis of the effect. A curve's axis is named s."""
    axes = block.term.axes
    if not axes:
        if at is not None:
            raise InputError("it is a single coefficient, so at= does not apply.")
        return pd.Index([block.label], name="coefficient")
    on_curve = [isinstance(axis, CurveMargin) for axis in axes]
    names = ["s" if is_curve else axis.name for axis, is_curve in zip(axes, on_curve, strict=True)]
    if len(set(names)) < len(names):
        names = [
            f"{axis.name}_{j}" if axis.name in names[:j] else axis.name
            for j, axis in enumerate(axes)
        ]
    by_name = {axis.name: j for j, axis in enumerate(axes)} | {n: j for j, n in enumerate(names)}
    points = [
        np.linspace(axis.low, axis.high, _SURFACE_POINTS)
        if isinstance(axis, Spline) and block.term.shape == "surface"
        else axis.default_points()
        for axis in axes
    ]
    if isinstance(at, pd.MultiIndex):
        at = at.to_frame(index=False)
    if isinstance(at, Mapping | pd.DataFrame):
        given = {by_name[check_choice("axis", key, by_name, "at")]: at[key] for key in at}
    elif len(axes) > 1 and isinstance(at, tuple | list) and any(np.ndim(part) for part in at):
        given = dict(enumerate(at))
    else:
        smooth = [j for j, axis in enumerate(axes) if isinstance(axis, SmoothAxis)]
        given = {} if at is None else {(smooth or [0])[0]: at}
    for j, values in given.items():
        if j >= len(axes) or np.ndim(values) > 1 or np.size(values) == 0:
            raise InputError(f"at= takes a list of points, or a dict of them by {listing(names)}.")
        points[j] = np.atleast_1d(np.asarray(values))
    if len(axes) == 1:
        return pd.Index(points[0].tolist(), name=names[0])
    if isinstance(at, pd.DataFrame) and len(given) == len(axes):
        return pd.MultiIndex.from_arrays(points, names=names)
    index = pd.MultiIndex.from_product([values.tolist() for values in points], names=names)
    return index if given else index[is_defined(block, index)]


def _group_codes(block: Block, index: pd.Index) -> Array:
    codes = codes_in(Factor.of(index), block.term.coefficient_names(), "at=")
    if (codes < 0).any():
        raise InputError(f"the fit has no level {listing(index[codes < 0])}.")
    return codes
