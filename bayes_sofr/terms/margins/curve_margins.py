"""The margins that are linear in a curve: its integrals against splines or principal components."""

from dataclasses import dataclass

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.curves import Curves
from bayes_sofr.terms.curve_state import CurveState
from bayes_sofr.terms.fpca import Decomposition
from bayes_sofr.terms.grids import interpolate
from bayes_sofr.terms.kinds import ScorePenalty
from bayes_sofr.terms.margins.margin import CurveMargin, check_in_domain
from bayes_sofr.terms.margins.scalar_margins import Spline
from bayes_sofr.terms.null_spaces import null_space, with_null_space_penalty

# From the last grid point round to the first. More is a part of the cycle that was not measured.
_MAX_WRAPPING_STEPS = 5.5


@dataclass(frozen=True, eq=False)
class Signal(CurveMargin):
    """The integrals of a centred curve against the spline basis of its coefficient function.

    Attributes
    ----------
    mean : array of shape (grid points,)
        The mean training curve, which is subtracted first.
    shrinks_null_space : bool
        Whether the penalty's null space gets a tenth of its smallest positive eigenvalue, because
        the curves do not identify it (Scheipl and Greven 2016).
    hidden : array of shape (functions, grid points), or None
        Functions, such as a constant, that have been removed from every curve. The effect is shown
        without them.
    """

    name: str
    curve: CurveState
    mean: Array
    spline: Spline
    shrinks_null_space: bool = False
    hidden: Array | None = None

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return self.spline.size

    def columns(self, curves: Curves) -> Array:
        """Prepare the curves, and return their integrals against each basis function."""
        return self.integrals(self.curve.prepare(curves)[0])

    @property
    def period(self) -> float | None:
        """The spline's period if it has one and the grid covers a whole cycle, and else None."""
        grid, spline = self.curve.domain, self.spline
        longest_end_step = np.diff(grid)[[0, -1]].max()
        covers_cycle = 0 <= spline.high - grid[-1] <= _MAX_WRAPPING_STEPS * longest_end_step
        return spline.high - spline.low if spline.is_periodic and covers_cycle else None

    @property
    def quadrature(self) -> Array:
        """The integration weights. With a period they include the step from last point to first."""
        weights = self.curve.quadrature.copy()
        if self.period:
            weights[[0, -1]] += (self.spline.high - self.curve.domain[-1]) / 2
        return weights

    def integrals(self, prepared: Array) -> Array:
        """Return the integral of each prepared curve, less the mean, times each basis function."""
        weighted = self.quadrature[:, None] * self.spline.columns(self.curve.domain)
        return prepared @ weighted - self.mean @ weighted

    def penalty_root(self) -> Array:
        """Return the root of the spline's penalty, with rows for a shrunk null space."""
        root = self.spline.penalty_root()
        return with_null_space_penalty(root, null_space(root)) if self.shrinks_null_space else root

    def axis_values(self, points: Array) -> Array:
        """Return the basis functions at `points`, less their projection on `hidden`."""
        if self.spline.is_periodic and self.hidden is None:
            return self.spline.axis_values(points)
        points = check_in_domain(points, self.curve)
        if self.hidden is None:
            return self.spline.columns(points)
        grid = self.curve.domain
        weighted = self.hidden * self.curve.quadrature
        projection = np.linalg.solve(weighted @ self.hidden.T, weighted @ self.spline.columns(grid))
        return self.spline.columns(points) - interpolate(self.hidden, grid, points).T @ projection


@dataclass(frozen=True, eq=False)
class Scores(CurveMargin):
    """A curve's scores on the first `size` principal components of `decomposition`."""

    name: str
    curve: CurveState
    decomposition: Decomposition
    size: int
    penalty: ScorePenalty

    def columns(self, curves: Curves) -> Array:
        """Prepare the curves, and return their scores with shape (rows, size)."""
        values, grid = self.curve.prepare(curves)
        return self.decomposition.scores(values, grid, self.size)

    def penalty_root(self) -> Array:
        """Return the root of the penalty: none, the identity, or one over the eigenvalues."""
        if self.penalty == "none":
            return super().penalty_root()
        eigenvalues = self.decomposition.eigenvalues[: self.size]
        exponent = 0.5 if self.penalty == "eigenvalue" else 0.0
        return np.diag((eigenvalues[0] / eigenvalues) ** exponent)

    def default_points(self) -> Array:
        """Return the grid on which the eigenfunctions are known."""
        return self.decomposition.grid

    def axis_values(self, points: Array) -> Array:
        """Return the eigenfunctions, interpolated to `points`, with shape (points, size)."""
        points = check_in_domain(points, self.curve)
        functions = self.decomposition.eigenfunctions[: self.size]
        return interpolate(functions, self.decomposition.grid, points).T
