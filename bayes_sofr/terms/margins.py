"""The factors of a term. A term's matrix is the row-wise Kronecker product of its margins'.

A margin turns one input into columns. Most also span an axis of the term's effect, on which
`axis_values` evaluates the same coefficients.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import unconverted, warn
from bayes_sofr.data.curves import Curves
from bayes_sofr.data.levels import codes_in
from bayes_sofr.data.table import Factor, Level
from bayes_sofr.errors import InputError, InputWarning, listing
from bayes_sofr.terms.bases import BASES, Basis, CyclicSpline
from bayes_sofr.terms.curve_state import CurveState
from bayes_sofr.terms.fpca import Decomposition
from bayes_sofr.terms.grids import closed_up, gaps_of, interpolate

SCORE_PENALTIES = ("none", "identity", "eigenvalue")
_DEFAULT_AXIS_POINTS = 100
# In steps of the grid. A longer way round is a part of the cycle that was not measured.
_LONGEST_WRAP = 5.5


class Margin:
    """`reads` fixes the kind of its input, whatever a column looks like in new data."""

    name: str
    size: Any
    reads = ""

    def columns(self, values: Any) -> Array:
        raise NotImplementedError

    def penalty_root(self) -> Array:
        return np.zeros((0, self.size))

    def penalty_roots(self) -> dict[str, Array]:
        """By direction, where a margin has more than one."""
        return {self.name: self.penalty_root()}

    @property
    def axes(self) -> "list[Axis]":
        return []

    def effect_values(self, *points: Array) -> Array:
        """At one array of points for each of its `axes`."""
        return self.axes[0].axis_values(*points)

    def is_defined(self, *points: Array) -> Array:
        """Where the effect has a meaning. Elsewhere its values are zero."""
        return np.ones(len(points[0]), dtype=bool)

    def remainder(self, values: Any) -> Array | None:
        """By row, the prior variance that its columns leave out, over that of a coefficient."""
        return None


class Axis(Margin):
    @property
    def axes(self) -> "list[Axis]":
        return [self]

    def default_points(self) -> Array:
        raise NotImplementedError

    def axis_values(self, points: Array) -> Array:
        raise NotImplementedError


class SmoothAxis(Axis):
    """The effect is a function along it."""


class CurveMargin(SmoothAxis):
    """Its axis is the grid of a curve."""

    curve: CurveState

    def default_points(self) -> Array:
        return self.curve.domain


@dataclass(frozen=True, eq=False)
class Numbers(Margin):
    """A numeric column as it is. It multiplies the other margins and spans no axis."""

    name: str
    size, reads = 1, "number"

    def columns(self, values: Array) -> Array:
        return values[:, None]


@dataclass(frozen=True, eq=False)
class Lags(Axis):
    name: str
    size: int

    def columns(self, values: Array) -> Array:
        return values

    def default_points(self) -> Array:
        return np.arange(1, self.size + 1)

    def axis_values(self, points: Array) -> Array:
        return _indicators(Factor.of(points), tuple(self.default_points()), self.name)


@dataclass(frozen=True, eq=False)
class Levels(Axis):
    """Indicators of a factor's levels, without the first if that is the reference."""

    name: str
    levels: tuple[Level, ...]
    has_reference: bool
    reads = "factor"

    @property
    def size(self) -> int:
        return len(self.levels) - self.has_reference

    def columns(self, values: Factor) -> Array:
        return _indicators(values, self.levels, self.name)[:, int(self.has_reference) :]

    def default_points(self) -> Array:
        return np.array(self.levels[int(self.has_reference) :], dtype=object)

    def axis_values(self, points: Array) -> Array:
        return self.columns(Factor.of(points))


@dataclass(frozen=True, eq=False)
class Spline(SmoothAxis):
    """A spline in a scalar. `constraint` maps its coefficients to those of the basis.

    One that `is_periodic` goes round from `low` to `high`. The basis takes a value's share of that
    range, or its place on the broken line `warp`.
    """

    name: str
    low: float
    high: float
    basis: Basis
    constraint: Array | None = None
    is_periodic: bool = False
    warp: Array | None = None

    @classmethod
    def learn(
        cls,
        name: str,
        values: Array,
        basis: str,
        k: int,
        order: int,
        period: float | None = None,
        cuts: tuple[float, ...] = (),
    ) -> "Spline":
        low, high = float(values.min()), float(values.max())
        if low == high:
            raise InputError(f"{name} is constant. Remove the term.")
        high = high if period is None else low + period
        warp = closed_up(values, cuts, k) if basis != "cyclic" else None
        shares = (values - low) / (high - low) if warp is None else np.interp(values, *warp)
        return cls(name, low, high, BASES[basis].learn(shares, k, order), None, bool(period), warp)

    def centred(self, values: Array, weights: Array) -> "Spline":
        """The splines that sum to zero over these rows."""
        return replace(self, constraint=null_space((weights @ self.columns(values))[None]))

    @property
    def size(self) -> int:
        return self.penalty_root().shape[1]

    def columns(self, values: Array) -> Array:
        self.warn_outside(values, self.name)
        return self.values(values)

    def values(self, values: Array) -> Array:
        return self._constrained(self.basis.values(self.shares(values)))

    def shares(self, values: Array) -> Array:
        if self.warp is not None:
            return np.interp(values, *self.warp)
        return (values - self.low) / (self.high - self.low)

    def warn_outside(self, values: Array, name: str) -> None:
        slack = 1e-9 * (self.high - self.low)
        outside = (values < self.low - slack) | (values > self.high + slack)
        if outside.any() and not isinstance(self.basis, CyclicSpline):
            warn(
                unconverted(
                    f"{name} lies outside its training range, {self.low:g} to {self.high:g}, in "
                    f"{outside.sum()} of {len(values)} values. The effect is extrapolated linearly.",
                    InputWarning,
                )
            )

    def penalty_root(self) -> Array:
        return self._constrained(self.basis.penalty_root())

    def default_points(self) -> Array:
        return np.linspace(self.low, self.high, _DEFAULT_AXIS_POINTS)

    def axis_values(self, points: Array) -> Array:
        return self.columns(_numeric(points, self.name))

    def _constrained(self, matrix: Array) -> Array:
        return matrix if self.constraint is None else matrix @ self.constraint


@dataclass(frozen=True, eq=False)
class Signal(CurveMargin):
    """The integrals of a centred curve against a spline basis.

    `shrinks_null_space` gives the penalty's null space a tenth of its smallest positive
    eigenvalue, for curves that cannot see it (Scheipl and Greven 2016). The rows of `hidden` are
    functions that no curve can see, and the effect is shown without them.
    """

    name: str
    curve: CurveState
    mean: Array
    spline: Spline
    shrinks_null_space: bool = False
    hidden: Array | None = None

    @property
    def size(self) -> int:
        return self.spline.size

    def columns(self, curves: Curves) -> Array:
        return self.integrals(self.curve.prepare(curves)[0])

    @property
    def period(self) -> float | None:
        """That of the spline, if the curves go once round it."""
        grid, spline = self.curve.domain, self.spline
        is_whole = 0 <= spline.high - grid[-1] <= _LONGEST_WRAP * np.diff(grid)[[0, -1]].max()
        return spline.high - spline.low if spline.is_periodic and is_whole else None

    @property
    def quadrature(self) -> Array:
        """With a period, also over the step from the last point round to the first."""
        weights = self.curve.quadrature.copy()
        if self.period:
            weights[[0, -1]] += (self.spline.high - self.curve.domain[-1]) / 2
        return weights

    def integrals(self, prepared: Array) -> Array:
        weighted = self.quadrature[:, None] * self.spline.columns(self.curve.domain)
        return prepared @ weighted - self.mean @ weighted

    def penalty_root(self) -> Array:
        root = self.spline.penalty_root()
        return with_null_space_penalty(root, null_space(root)) if self.shrinks_null_space else root

    def axis_values(self, points: Array) -> Array:
        if self.spline.is_periodic and self.hidden is None:
            return self.spline.axis_values(points)
        points, grid = within(points, self.curve), self.curve.domain
        if self.hidden is None:
            return self.spline.columns(points)
        weighted = self.hidden * self.curve.quadrature
        parts = np.linalg.solve(weighted @ self.hidden.T, weighted @ self.spline.columns(grid))
        return self.spline.columns(points) - interpolate(self.hidden, grid, points).T @ parts


@dataclass(frozen=True, eq=False)
class Scores(CurveMargin):
    """A curve's leading principal component scores."""

    name: str
    curve: CurveState
    decomposition: Decomposition
    size: int
    penalty: str

    def columns(self, curves: Curves) -> Array:
        return self.decomposition.scores(*self.curve.prepare(curves), self.size)

    def penalty_root(self) -> Array:
        if self.penalty == "none":
            return super().penalty_root()
        eigenvalues = self.decomposition.eigenvalues[: self.size]
        exponent = 0.5 if self.penalty == "eigenvalue" else 0.0
        return np.diag((eigenvalues[0] / eigenvalues) ** exponent)

    def default_points(self) -> Array:
        return self.decomposition.grid

    def axis_values(self, points: Array) -> Array:
        functions = self.decomposition.eigenfunctions[: self.size]
        return interpolate(functions, self.decomposition.grid, within(points, self.curve)).T


def null_space(matrix: Array) -> Array:
    """An orthonormal basis of the vectors that `matrix` sends to zero."""
    if len(matrix) == 0:
        return np.eye(matrix.shape[1])
    _, singular_values, rows = np.linalg.svd(matrix)
    return rows[np.sum(singular_values > 1e-11 * singular_values[0]) :].T


def with_null_space_penalty(root: Array, directions: Array) -> Array:
    """A root that gives orthonormal `directions` 0.1 of the smallest positive eigenvalue."""
    singular_values = np.linalg.svd(root, compute_uv=False)
    smallest = singular_values[singular_values > 1e-11 * singular_values[0]][-1]
    return np.vstack([root, np.sqrt(0.1) * smallest * directions.T])


def _indicators(values: Factor, levels: tuple[Level, ...], name: str) -> Array:
    codes = codes_in(values, levels, name)
    if (codes < 0).any():
        raise InputError(
            f"{name} has the level {listing(map(repr, values[codes < 0].present_levels()))}, "
            f"which the fit has not seen; it knows {listing(map(repr, levels), 12)}. "
            "Correct the level, or model the factor with re(), which allows new ones."
        )
    return (codes[:, None] == np.arange(len(levels))).astype(float)


def _numeric(points: Any, name: str) -> Array:
    try:
        return np.asarray_chkfinite(points, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"at= needs finite numbers for {name}.") from error


def within(points: Array, curve: CurveState) -> Array:
    points, (low, high) = _numeric(points, curve.name), curve.domain[[0, -1]]
    slack = (0.02 if curve.takes_any_grid else 1e-5) * (high - low)
    if ((points < low - slack) | (points > high + slack)).any():
        raise InputError(f"at= must lie in the domain of {curve.name}, {low:g} to {high:g}.")
    for start, end in gaps_of(curve.domain, curve.cuts):
        if ((points > start + slack) & (points < end - slack)).any():
            raise InputError(f"at= must lie outside {start:g} to {end:g}, an omitted band.")
    return np.clip(points, low, high)
