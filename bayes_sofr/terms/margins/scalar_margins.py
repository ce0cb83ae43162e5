"""The margins that read a number or a factor in each row."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.data.levels import codes_in
from bayes_sofr.data.table import Factor, Level
from bayes_sofr.errors import InputError, InputWarning, listing
from bayes_sofr.terms.bases import BASES, Basis, CyclicSpline
from bayes_sofr.terms.grids import gap_narrowing_map
from bayes_sofr.terms.kinds import BasisName
from bayes_sofr.terms.margins.margin import Axis, Margin, SmoothAxis, as_finite_points
from bayes_sofr.terms.null_spaces import null_space

_DEFAULT_AXIS_POINTS = 100


@dataclass(frozen=True, eq=False)
class Numbers(Margin):
    """A numeric column as it is. It multiplies the other margins and spans no axis."""

    name: str

    size = 1
    reads = "number"

    def columns(self, values: Array) -> Array:
        """Return the numbers as a matrix of one column."""
        return values[:, None]


@dataclass(frozen=True, eq=False)
class Lags(Axis):
    """The lags 1 to `size` of a variable, each with a coefficient."""

    name: str
    size: int

    def columns(self, values: Array) -> Array:
        """Return `values` unchanged, as they have a column for each lag already."""
        return values

    def default_points(self) -> Array:
        """Return the lags 1 to `size`."""
        return np.arange(1, self.size + 1)

    def axis_values(self, points: Array) -> Array:
        """Return rows of indicators that pick the coefficient of each lag in `points`."""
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
        """The number of levels, not counting a reference level."""
        return len(self.levels) - self.has_reference

    def columns(self, values: Factor) -> Array:
        """Return a column of indicators for each level but the reference."""
        return _indicators(values, self.levels, self.name)[:, int(self.has_reference) :]

    def default_points(self) -> Array:
        """Return the levels that have a coefficient."""
        return np.array(self.levels[int(self.has_reference) :], dtype=object)

    def axis_values(self, points: Array) -> Array:
        """Return rows of indicators that pick the coefficient of each level in `points`."""
        return self.columns(Factor.of(points))


@dataclass(frozen=True, eq=False)
class Spline(SmoothAxis):
    """A spline in one variable, in that variable's units.

    Attributes
    ----------
    low, high : float
        The range that is mapped to the basis's [0, 1].
    constraint : array of shape (basis functions, size), or None
        Maps the spline's coefficients to those of the basis.
    is_periodic : bool
        Whether it was given a period, which is then `high - low`.
    warp : array of shape (2, corners), or None
        A piecewise linear map to [0, 1] that replaces the linear one, for a grid with gaps.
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
        basis: BasisName,
        k: int,
        order: int,
        period: float | None = None,
        cuts: tuple[float, ...] = (),
    ) -> "Spline":
        """Return a spline of `k` functions, with a penalty of `order`, over the range of `values`.

        A `period` sets the length of that range. If `values` is a grid, `cuts` lie in its gaps.
        """
        low, high = float(values.min()), float(values.max())
        if low == high:
            raise InputError(f"{name} is constant. Remove the term.")
        if period is not None:
            high = low + period
        warp = None if basis == "cyclic" else gap_narrowing_map(values, cuts, k)
        u = (values - low) / (high - low) if warp is None else np.interp(values, *warp)
        functions = BASES[basis].learn(u, k, order)
        return cls(name, low, high, functions, is_periodic=bool(period), warp=warp)

    def with_zero_mean(self, values: Array, weights: Array) -> "Spline":
        """Return the spline constrained to a weighted mean of zero over `values`."""
        column_sums = weights @ self.columns(values)
        return replace(self, constraint=null_space(column_sums[None]))

    @property
    def size(self) -> int:
        """The number of coefficients, after any constraint."""
        return self.penalty_root().shape[1]

    def columns(self, values: Array) -> Array:
        """Return the basis functions at `values`, and warn if any is outside the training range."""
        self.warn_outside(values, self.name)
        return self.values(values)

    def values(self, values: Array) -> Array:
        """Return the basis functions at `values`, with shape (points, size), and never warn."""
        return self._apply_constraint(self.basis.values(self.to_unit_interval(values)))

    def to_unit_interval(self, values: Array) -> Array:
        """Return `values` on the basis's scale, where the training range is [0, 1]."""
        if self.warp is not None:
            return np.interp(values, *self.warp)
        return (values - self.low) / (self.high - self.low)

    def warn_outside(self, values: Array, name: str) -> None:
        """Warn if the spline is extrapolated at any of the `values` of the variable `name`."""
        slack = 1e-9 * (self.high - self.low)
        is_outside = (values < self.low - slack) | (values > self.high + slack)
        if not is_outside.any() or isinstance(self.basis, CyclicSpline):
            return
        note = Note(
            "outside-training-range",
            "{name} lies outside its training range, {low:g} to {high:g}, in {count} of {total} "
            "values. The effect is extrapolated linearly.",
            {
                "name": name,
                "low": self.low,
                "high": self.high,
                "count": int(is_outside.sum()),
                "total": len(values),
            },
            "Treat the results there with caution, or fit on a wider range.",
            InputWarning,
        )
        warn(note)

    def penalty_root(self) -> Array:
        """Return the root D of the roughness penalty D'D on the constrained coefficients."""
        return self._apply_constraint(self.basis.penalty_root())

    def default_points(self) -> Array:
        """Return evenly spaced points from `low` to `high`."""
        return np.linspace(self.low, self.high, _DEFAULT_AXIS_POINTS)

    def axis_values(self, points: Array) -> Array:
        """Return the basis functions at the user's `points`, which must be finite numbers."""
        return self.columns(as_finite_points(points, self.name))

    def _apply_constraint(self, matrix: Array) -> Array:
        """Turn a matrix with a column a basis function into one with a column a coefficient."""
        return matrix if self.constraint is None else matrix @ self.constraint


def _indicators(values: Factor, levels: tuple[Level, ...], name: str) -> Array:
    """Return the 0/1 matrix of shape (rows, levels), or raise if a value is not among `levels`."""
    codes = codes_in(values, levels, name)
    if (codes < 0).any():
        raise InputError(
            f"{name} has the level {listing(map(repr, values[codes < 0].present_levels()))}, "
            f"which the fit has not seen; it knows {listing(map(repr, levels), 12)}. "
            "Correct the level, or model the factor with re(), which allows new ones."
        )
    return (codes[:, None] == np.arange(len(levels))).astype(float)
