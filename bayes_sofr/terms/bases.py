"""Spline bases in one variable, each with the root D of its penalty D'D.

All work on the variable mapped to [0, 1], so that its units change nothing.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import linalg

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError

_MOST_KNOTS = 600


class Basis(Protocol):
    def values(self, u: Array) -> Array:
        """The basis functions at any `u`, one row a point. Beyond [0, 1] they go on linearly,
        unless they are periodic."""

    def penalty_root(self) -> Array: ...


@dataclass(frozen=True, eq=False)
class PSpline:
    """Cubic B-splines on even knots with a difference penalty (Eilers and Marx 1996)."""

    k: int
    order: int

    @classmethod
    def learn(cls, u: Array, k: int, order: int) -> "PSpline":
        _check_size(k, max(4, order + 1), order)
        return cls(k, order)

    def values(self, u: Array) -> Array:
        inside = np.clip(u, 0, 1)
        values = _even_b_splines(inside, self.k - 3)
        beyond = (u - inside) * (self.k - 3) / 2
        for side, (falling, rising) in ((u < 0, (0, 2)), (u > 1, (-3, -1))):
            values[side, falling] -= beyond[side]
            values[side, rising] += beyond[side]
        return values

    def penalty_root(self) -> Array:
        return np.diff(np.eye(self.k), self.order, axis=0)


@dataclass(frozen=True, eq=False)
class CyclicSpline:
    """P-splines whose two ends are one point."""

    k: int
    order: int

    @classmethod
    def learn(cls, u: Array, k: int, order: int) -> "CyclicSpline":
        _check_size(k, max(4, order + 1), order)
        return cls(k, order)

    def values(self, u: Array) -> Array:
        values = _even_b_splines(u % 1, self.k)
        values[:, :3] += values[:, self.k :]
        return values[:, : self.k]

    def penalty_root(self) -> Array:
        difference = np.roll(np.eye(self.k), 1, axis=1) - np.eye(self.k)
        return np.linalg.matrix_power(difference, self.order)


@dataclass(frozen=True, eq=False)
class NaturalSpline:
    """The natural cubic spline through its coefficients at knots that are quantiles of the
    distinct values. The penalty is the integral of the squared derivative of `order`."""

    knots: Array
    order: int

    @classmethod
    def learn(cls, u: Array, k: int, order: int) -> "NaturalSpline":
        if order > 3:
            raise InputError('basis="natural" takes an order of 0 to 3.')
        _check_size(k, max(3, order + 1), order)
        return cls(np.quantile(np.unique(u), np.linspace(0, 1, k)), order)

    def _spline(self, u: Array, derivative: int) -> Array:
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.knots, np.eye(len(self.knots)), bc_type="natural")(u, derivative)

    def values(self, u: Array) -> Array:
        inside = np.clip(u, 0, 1)
        return self._spline(inside, 0) + (u - inside)[:, None] * self._spline(inside, 1)

    def penalty_root(self) -> Array:
        # Four Gauss points an interval integrate the square of a cubic exactly.
        nodes, weights = np.polynomial.legendre.leggauss(4)
        half_steps = np.diff(self.knots)[:, None] / 2
        points = self.knots[:-1, None] + half_steps * (nodes + 1)
        root_weights = np.sqrt(half_steps * weights).reshape(-1, 1)
        return root_weights * self._spline(points.ravel(), self.order)


@dataclass(frozen=True, eq=False)
class ThinPlateSpline:
    """The thin-plate regression spline of Wood (2003): the leading eigenvectors of the radial
    basis |u - knot|^(2 order - 1), then the polynomials that its penalty leaves free."""

    knots: Array
    order: int
    radial_weights: Array
    root: Array

    @classmethod
    def learn(cls, u: Array, k: int, order: int) -> "ThinPlateSpline":
        if not 1 <= order <= 3:
            raise InputError('basis="thinplate" takes an order of 1 to 3.')
        _check_size(k, order + 1, order)
        knots = np.unique(u)
        if k > len(knots):
            raise InputError(
                f'basis="thinplate" with k={k} needs {k} distinct values, and there are '
                f"{len(knots)}. Lower k."
            )
        if len(knots) > _MOST_KNOTS:
            knots = np.quantile(knots, np.linspace(0, 1, _MOST_KNOTS))
        radial = (-1) ** order * np.abs(knots[:, None] - knots) ** (2 * order - 1)
        eigenvalues, vectors = np.linalg.eigh(radial)
        leading = np.argsort(-np.abs(eigenvalues))[:k]
        eigenvalues, vectors = eigenvalues[leading], signed(vectors[:, leading])
        polynomials = np.vander(knots, order, increasing=True)
        free = linalg.qr(vectors.T @ polynomials)[0][:, order:]
        roughness, rotation = np.linalg.eigh((free.T * eigenvalues) @ free)
        weights = signed(vectors @ free @ rotation)
        sizes = np.sqrt(np.mean((radial @ weights) ** 2, axis=0))
        root = np.sqrt(np.abs(roughness)) / sizes
        return cls(knots, order, weights / sizes, root / root.max())

    def values(self, u: Array) -> Array:
        inside = np.clip(u, 0, 1)
        values = self._inside(inside)
        beyond = u != inside
        if beyond.any():
            inward = np.where(inside[beyond] == 0, 1e-6, -1e-6)
            slope = (self._inside(inside[beyond] + inward) - values[beyond]) / inward[:, None]
            values[beyond] += (u - inside)[beyond, None] * slope
        return values

    def _inside(self, u: Array) -> Array:
        radial = (-1) ** self.order * np.abs(u[:, None] - self.knots) ** (2 * self.order - 1)
        polynomials = np.vander(2 * u - 1, self.order, increasing=True)
        return np.hstack([radial @ self.radial_weights, polynomials])

    def penalty_root(self) -> Array:
        return np.pad(np.diag(self.root), ((0, 0), (0, self.order)))


@dataclass(frozen=True, eq=False)
class QuantileSpline:
    """P-splines in the rank of a point among the distinct values, which are `points`."""

    points: Array
    spline: PSpline

    @classmethod
    def learn(cls, u: Array, k: int, order: int) -> "QuantileSpline":
        points = np.unique(u)
        shares = np.linspace(0, 1, min(len(points), _MOST_KNOTS))
        return cls(np.quantile(points, shares), PSpline.learn(u, k, order))

    def values(self, u: Array) -> Array:
        inside = np.clip(u, 0, 1)
        ranks = np.interp(inside, self.points, np.linspace(0, 1, len(self.points)))
        return self.spline.values(ranks + (u - inside))

    def penalty_root(self) -> Array:
        return self.spline.penalty_root()


class PerPointSpline(QuantileSpline):
    """The same, over the local spacing of the points. As a coefficient function it gives every
    point the same prior weight in the integral, however short its step."""

    def values(self, u: Array) -> Array:
        spacing = np.interp(u, self.points, np.gradient(self.points)) * len(self.points)
        return super().values(u) / spacing[:, None]


BASES: dict[str, Any] = {
    "pspline": PSpline,
    "natural": NaturalSpline,
    "thinplate": ThinPlateSpline,
    "cyclic": CyclicSpline,
    "quantile": QuantileSpline,
    "per_point": PerPointSpline,
}


def signed(vectors: Array) -> Array:
    """Fix the arbitrary sign of each column, so that results repeat across machines."""
    ramp = np.linspace(1, 2, len(vectors)) ** 2
    return vectors * np.where(ramp @ vectors < 0, -1, 1)


def _even_b_splines(u: Array, intervals: int) -> Array:
    """Written out, because importing `scipy.interpolate` would outlast a whole fit."""
    interval = np.minimum((u * intervals).astype(np.intp), intervals - 1)
    x = u * intervals - interval
    pieces = ((1 - x) ** 3, 4 + x * x * (3 * x - 6), 4 - (1 - x) ** 2 * (3 + 3 * x), x**3)
    values = np.zeros((len(u), intervals + 3))
    for offset, piece in enumerate(pieces):
        values[np.arange(len(u)), interval + offset] = piece / 6
    return values


def _check_size(k: int, least: int, order: int) -> None:
    if k < least:
        raise InputError(f"k={k} is too small for this basis with order={order}. Use k >= {least}.")
