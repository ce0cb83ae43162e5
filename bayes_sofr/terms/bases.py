"""Spline bases in one variable, each with the root D of its penalty D'D.

All work on `u`, the variable mapped to [0, 1], so that its units change nothing. `k` is the number
of basis functions, and `order` that of the penalised difference or derivative.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError
from bayes_sofr.terms.kinds import BasisName

_MAX_KNOTS = 600


class Basis(Protocol):
    """A set of functions on [0, 1], with a roughness penalty on their coefficients."""

    @classmethod
    def learn(cls, u: Array, k: int, order: int) -> "Basis":
        """Return a basis of `k` functions for the training points `u`."""

    def values(self, u: Array) -> Array:
        """Return the basis functions at any `u`, with shape (points, functions).

        Beyond [0, 1] they go on linearly, unless they are periodic.
        """

    def penalty_root(self) -> Array:
        """Return the matrix D, with a column for each basis function, of the penalty D'D."""


@dataclass(frozen=True, eq=False)
class PSpline:
    """Cubic B-splines on even knots with a difference penalty (Eilers and Marx 1996)."""

    k: int
    order: int

    @classmethod
    def learn(cls, u: Array, k: int, order: int) -> "PSpline":
        """Return the basis of `k` functions. Its knots do not depend on the points `u`."""
        _check_size(k, max(4, order + 1), order)
        return cls(k, order)

    def values(self, u: Array) -> Array:
        """Return the B-splines at `u`, continued along their tangents beyond [0, 1]."""
        inside = np.clip(u, 0, 1)
        values = _even_b_splines(inside, self.k - 3)
        # At either end only two B-splines have a slope, of (k - 3) / 2 down and up.
        change = (u - inside) * (self.k - 3) / 2
        for is_beyond, falling, rising in ((u < 0, 0, 2), (u > 1, -3, -1)):
            values[is_beyond, falling] -= change[is_beyond]
            values[is_beyond, rising] += change[is_beyond]
        return values

    def penalty_root(self) -> Array:
        """Return the matrix that takes differences of `order` between the coefficients."""
        return np.diff(np.eye(self.k), self.order, axis=0)


@dataclass(frozen=True, eq=False)
class CyclicSpline:
    """Periodic P-splines, for which 0 and 1 are the same point."""

    k: int
    order: int

    @classmethod
    def learn(cls, u: Array, k: int, order: int) -> "CyclicSpline":
        """Return the basis of `k` functions. Its knots do not depend on the points `u`."""
        _check_size(k, max(4, order + 1), order)
        return cls(k, order)

    def values(self, u: Array) -> Array:
        """Return the B-splines at `u` modulo 1, with the last three wrapped onto the first."""
        values = _even_b_splines(u % 1, self.k)
        values[:, :3] += values[:, self.k :]
        return values[:, : self.k]

    def penalty_root(self) -> Array:
        """Return the matrix that takes differences of `order` round the circle of coefficients."""
        difference = np.roll(np.eye(self.k), 1, axis=1) - np.eye(self.k)
        return np.linalg.matrix_power(difference, self.order)


@dataclass(frozen=True, eq=False)
class NaturalSpline:
    """Natural cubic splines, whose coefficients are the function's values at the `knots`.

    The penalty is the integral of the squared derivative of `order`.
    """

    knots: Array
    order: int

    @classmethod
    def learn(cls, u: Array, k: int, order: int) -> "NaturalSpline":
        """Return the basis with `k` knots at quantiles of the distinct values of `u`."""
        if order > 3:
            raise InputError('basis="natural" takes an order of 0 to 3.')
        _check_size(k, max(3, order + 1), order)
        return cls(np.quantile(np.unique(u), np.linspace(0, 1, k)), order)

    def _derivatives(self, u: Array, derivative: int) -> Array:
        """Return a derivative of each basis function at `u`, where the 0th is its value."""
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.knots, np.eye(len(self.knots)), bc_type="natural")(u, derivative)

    def values(self, u: Array) -> Array:
        """Return the basis functions at `u`, continued along their tangents beyond [0, 1]."""
        inside = np.clip(u, 0, 1)
        return self._derivatives(inside, 0) + (u - inside)[:, None] * self._derivatives(inside, 1)

    def penalty_root(self) -> Array:
        """Return D such that |D c|^2 integrates the squared derivative of the spline c."""
        # Four Gauss points an interval integrate the square of a cubic exactly.
        nodes, weights = np.polynomial.legendre.leggauss(4)
        half_steps = np.diff(self.knots)[:, None] / 2
        points = self.knots[:-1, None] + half_steps * (nodes + 1)
        root_weights = np.sqrt(half_steps * weights).reshape(-1, 1)
        return root_weights * self._derivatives(points.ravel(), self.order)


@dataclass(frozen=True, eq=False)
class ThinPlateSpline:
    """The thin-plate regression spline of Wood (2003).

    Its functions are the leading eigenvectors of the radial basis |u - knot|^(2 order - 1), and
    then the `order` polynomials that its penalty leaves free. `radial_weights`, of shape (knots,
    k - order), combines the radial functions into the former. Their penalty is diag(`root`)^2.
    """

    knots: Array
    order: int
    radial_weights: Array
    root: Array

    @classmethod
    def learn(cls, u: Array, k: int, order: int) -> "ThinPlateSpline":
        """Return the basis of `k` functions, from knots at the distinct values of `u`."""
        if not 1 <= order <= 3:
            raise InputError('basis="thinplate" takes an order of 1 to 3.')
        _check_size(k, order + 1, order)
        knots = np.unique(u)
        if k > len(knots):
            raise InputError(
                f'basis="thinplate" with k={k} needs {k} distinct values, and there are '
                f"{len(knots)}. Lower k."
            )
        if len(knots) > _MAX_KNOTS:
            knots = np.quantile(knots, np.linspace(0, 1, _MAX_KNOTS))
        radial = _radial_basis(knots, knots, order)
        eigenvalues, vectors = np.linalg.eigh(radial)
        leading = np.argsort(-np.abs(eigenvalues))[:k]
        eigenvalues = eigenvalues[leading]
        vectors = fix_signs(vectors[:, leading])
        # The radial part must be orthogonal to the polynomials at the knots.
        polynomials = np.vander(knots, order, increasing=True)
        allowed = linalg.qr(vectors.T @ polynomials)[0][:, order:]
        roughness, rotation = np.linalg.eigh((allowed.T * eigenvalues) @ allowed)
        weights = fix_signs(vectors @ allowed @ rotation)
        sizes = np.sqrt(np.mean((radial @ weights) ** 2, axis=0))
        root = np.sqrt(np.abs(roughness)) / sizes
        return cls(knots, order, weights / sizes, root / root.max())

    def values(self, u: Array) -> Array:
        """Return the basis functions at `u`, continued along their tangents beyond [0, 1]."""
        inside = np.clip(u, 0, 1)
        values = self._values_inside(inside)
        beyond = u != inside
        if beyond.any():
            inward = np.where(inside[beyond] == 0, 1e-6, -1e-6)
            near_the_end = self._values_inside(inside[beyond] + inward)
            slope = (near_the_end - values[beyond]) / inward[:, None]
            values[beyond] += (u - inside)[beyond, None] * slope
        return values

    def _values_inside(self, u: Array) -> Array:
        """Return the basis functions at points `u` that lie in [0, 1]."""
        radial = _radial_basis(u, self.knots, self.order)
        polynomials = np.vander(2 * u - 1, self.order, increasing=True)
        return np.hstack([radial @ self.radial_weights, polynomials])

    def penalty_root(self) -> Array:
        """Return the diagonal root of the penalty, with columns of zeros for the polynomials."""
        return np.pad(np.diag(self.root), ((0, 0), (0, self.order)))


@dataclass(frozen=True, eq=False)
class QuantileSpline:
    """P-splines in a point's rank among the distinct training values, which are `points`."""

    points: Array
    spline: PSpline

    @classmethod
    def learn(cls, u: Array, k: int, order: int) -> "QuantileSpline":
        """Return the basis of `k` functions, with knots at quantiles of the distinct `u`."""
        points = np.unique(u)
        shares = np.linspace(0, 1, min(len(points), _MAX_KNOTS))
        return cls(np.quantile(points, shares), PSpline.learn(u, k, order))

    def values(self, u: Array) -> Array:
        """Return the P-splines at the ranks of `u`, which are scaled to [0, 1]."""
        inside = np.clip(u, 0, 1)
        ranks = np.interp(inside, self.points, np.linspace(0, 1, len(self.points)))
        return self.spline.values(ranks + (u - inside))

    def penalty_root(self) -> Array:
        """Return the P-splines' difference matrix."""
        return self.spline.penalty_root()


class PerPointSpline(QuantileSpline):
    """Quantile splines, divided by the local spacing of the training points.

    As a coefficient function it gives every point the same prior weight in the integral, however
    short its step.
    """

    def values(self, u: Array) -> Array:
        """Return the quantile splines at `u`, each row divided by the relative spacing there."""
        spacing = np.interp(u, self.points, np.gradient(self.points)) * len(self.points)
        return super().values(u) / spacing[:, None]


BASES: dict[BasisName, type[Basis]] = {
    "pspline": PSpline,
    "natural": NaturalSpline,
    "thinplate": ThinPlateSpline,
    "cyclic": CyclicSpline,
    "quantile": QuantileSpline,
    "per_point": PerPointSpline,
}


def fix_signs(vectors: Array) -> Array:
    """Return the columns with their arbitrary signs fixed, so that all machines agree."""
    ramp = np.linspace(1, 2, len(vectors)) ** 2
    return vectors * np.where(ramp @ vectors < 0, -1, 1)


def _radial_basis(u: Array, knots: Array, order: int) -> Array:
    """Return the thin-plate functions (-1)^order |u - knot|^(2 order - 1), one column a knot."""
    return (-1) ** order * np.abs(u[:, None] - knots) ** (2 * order - 1)


def _even_b_splines(u: Array, intervals: int) -> Array:
    """Return the `intervals` + 3 cubic B-splines on even knots in [0, 1], one row a point of `u`.

    They are written out, because importing `scipy.interpolate` would outlast a whole fit.
    """
    interval = np.minimum((u * intervals).astype(np.intp), intervals - 1)
    x = u * intervals - interval
    pieces = ((1 - x) ** 3, 4 + x * x * (3 * x - 6), 4 - (1 - x) ** 2 * (3 + 3 * x), x**3)
    values = np.zeros((len(u), intervals + 3))
    for offset, piece in enumerate(pieces):
        values[np.arange(len(u)), interval + offset] = piece / 6
    return values


def _check_size(k: int, least: int, order: int) -> None:
    """Raise an error if the basis size `k` is below `least`, the smallest for this `order`."""
    if k < least:
        raise InputError(f"k={k} is too small for this basis with order={order}. Use k >= {least}.")
