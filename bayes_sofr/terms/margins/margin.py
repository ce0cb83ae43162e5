"""What every margin provides, and the checks of the points at which an effect is asked for."""

from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.curves import Curves
from bayes_sofr.data.table import Factor
from bayes_sofr.errors import InputError
from bayes_sofr.terms.curve_state import DOMAIN_SLACK, CurveState
from bayes_sofr.terms.grids import gaps_of
from bayes_sofr.terms.kinds import InputKind

# An input's values in some rows. An array holds numbers, or has a column for each lag.
InputValues: TypeAlias = Array | Factor | Curves


class Margin:
    """One factor of a term, which turns the values of one input into columns.

    `reads` fixes the kind of its input, whatever a column looks like in new data. It is None if
    the formula has fixed that already. Each subclass takes one of the types in `InputValues`.
    """

    name: str
    reads: ClassVar[InputKind | None] = None

    if TYPE_CHECKING:  # a real property would bar a subclass from making it a dataclass field

        @property
        def size(self) -> int:
            """The number of its columns."""

    def columns(self, values: Any) -> Array:
        """Return the margin's matrix for the input's values, with shape (rows, size)."""
        raise NotImplementedError

    def penalty_root(self) -> Array:
        """Return the matrix D of the penalty D'D. It has no rows if the margin is unpenalised."""
        return np.zeros((0, self.size))

    def penalty_roots(self) -> dict[str, Array]:
        """Return the root of each penalty, by the name of its direction. Most margins have one."""
        return {self.name: self.penalty_root()}

    @property
    def axes(self) -> "list[Axis]":
        """The axes along which this margin makes the term's effect vary."""
        return []

    def effect_values(self, *points: Array) -> Array:
        """Return the matrix, of shape (points, size), that maps its coefficients to its effect.

        `points` has one array for each of its `axes`, all of one length.
        """
        return self.axes[0].axis_values(*points)

    def is_defined(self, *points: Array) -> Array:
        """Return whether the effect has a meaning at each point. Elsewhere its values are zero."""
        return np.ones(len(points[0]), dtype=bool)

    def omitted_variance(self, values: Any) -> Array | None:
        """Return each row's prior variance that the columns leave out, or None if they leave none.

        It is in units of the prior variance of one coefficient.
        """
        return None


class Axis(Margin):
    """A margin along which the term's effect varies, such as a factor's levels or a grid."""

    @property
    def axes(self) -> "list[Axis]":
        """The margin itself, as its only axis."""
        return [self]

    def default_points(self) -> Array:
        """Return the points at which the effect is shown if the user names none."""
        raise NotImplementedError

    def axis_values(self, points: Array) -> Array:
        """Return the matrix, of shape (points, size), that maps its coefficients to its effect."""
        raise NotImplementedError


class SmoothAxis(Axis):
    """An axis along which the effect is a function of a continuous variable."""


class CurveMargin(SmoothAxis):
    """A margin that reads a curve, prepares it by `curve`, and has its grid for an axis."""

    curve: CurveState

    def default_points(self) -> Array:
        """Return the curves' grid after their preprocessing, at which the effect is shown."""
        return self.curve.domain


def as_finite_points(points: ArrayLike, name: str) -> Array:
    """Return the user's `at=` points on the axis `name` as floats, or raise unless finite."""
    try:
        return np.asarray_chkfinite(points, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"at= needs finite numbers for {name}.") from error


def check_in_domain(points: Array, curve: CurveState) -> Array:
    """Return the user's `at=` points as floats, clipped to a curve's domain.

    Raise an error if one lies clearly outside the domain, or inside an omitted band.
    """
    points = as_finite_points(points, curve.name)
    low, high = curve.domain[[0, -1]]
    slack = (DOMAIN_SLACK if curve.takes_any_grid else 1e-5) * (high - low)
    if ((points < low - slack) | (points > high + slack)).any():
        raise InputError(f"at= must lie in the domain of {curve.name}, {low:g} to {high:g}.")
    for start, end in gaps_of(curve.domain, curve.cuts):
        if ((points > start + slack) & (points < end - slack)).any():
            raise InputError(f"at= must lie outside {start:g} to {end:g}, an omitted band.")
    return np.clip(points, low, high)
