"""Whether curves can determine a coefficient function (Scheipl and Greven 2016)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.terms.curve_state import CurveState
from bayes_sofr.terms.grids import pieces, polynomials
from bayes_sofr.terms.margins import Signal, null_space
from bayes_sofr.terms.steps import Step
from bayes_sofr.terms.steps.derivative import Derivative
from bayes_sofr.terms.steps.scatter import Detrend

CONDITION_LIMIT = 1e6
OVERLAP_LIMIT = 0.95
# Directions with less than this share of the largest variance are rounding in the data file.
_UNSEEN_VARIANCE = 1e-9
_ROWS_FOR_THE_LEVEL = 500


@dataclass(frozen=True)
class CurveCheck:
    """`rank` counts the components that hold 99.5% of the curves' variance; `condition` is that
    of B'B; `overlap` is the largest squared cosine between the curves' kernel and the penalty's
    null space."""

    rank: int
    condition: float
    overlap: float


def check_curves(margin: Signal, prepared: Array, integrals: Array, weights: Array) -> CurveCheck:
    grid = margin.curve.domain
    root = np.sqrt(margin.curve.quadrature)
    scaled = (prepared - margin.mean) * np.sqrt(weights)[:, None] * root
    _, singular_values, directions = np.linalg.svd(
        np.linalg.qr(scaled, mode="r") if len(scaled) > len(grid) else scaled, full_matrices=False
    )
    variances = singular_values**2
    rank = int(np.searchsorted(np.cumsum(variances), 0.995 * variances.sum())) + 1
    span = directions[variances > _UNSEEN_VARIANCE * variances[0]].T
    return CurveCheck(rank, _condition(integrals, weights), _overlap(_free_functions(margin), span))


def hides_null_space(margin: Signal, prepared: Array, integrals: Array, weights: Array) -> bool:
    """Whether the curves cannot see a function that the penalty leaves free."""
    free = _free_functions(margin)
    if free.shape[1] == 0 or _condition(integrals, weights) < CONDITION_LIMIT:
        return False
    # The covariance applied to the free functions lies in the curves' span. For ordinary curves
    # that bounds the overlap, which spares the decomposition.
    root = np.sqrt(margin.curve.quadrature)[:, None]
    seen = weights[:, None] * (prepared @ (root * free) - margin.mean @ (root * free))
    image = root * (prepared.T @ seen - np.outer(margin.mean, seen.sum(axis=0)))
    least_seen = np.linalg.eigvalsh(seen.T @ (seen / weights[:, None]))[0]
    typical = weights @ np.sum((integrals @ _unit_coefficients(margin)) ** 2, axis=1)
    if least_seen > 1e-6 * typical and _overlap(free, np.linalg.qr(image)[0]) < OVERLAP_LIMIT:
        return False
    return check_curves(margin, prepared, integrals, weights).overlap >= OVERLAP_LIMIT


def hidden_level(
    steps: Sequence[Step], curve: CurveState, prepared: Array, mean: Array, is_shrunk: bool
) -> Array | None:
    """The level, and any further polynomials, that have been taken out of every curve.

    Only the trapezoid rule's end points can then see them in beta(s), and so estimate them with a
    huge error that is the same at every s. The rows are such functions, on the curve's domain.
    """
    hiding = [step for step in steps if step.hides_level and getattr(step, "order", None) != 0]
    is_by_step = bool(hiding) and not isinstance(hiding[-1], Derivative)
    if not is_by_step and (hiding or is_shrunk):
        return None
    # Smoothing after the step brings a little of the level back at the ends.
    tolerance, centred = 1e-2 if is_by_step else 1e-8, prepared[:_ROWS_FOR_THE_LEVEL] - mean
    grid = curve.domain
    # Of the trends, only a step that says so is taken to have removed more than the level.
    most = 1 + max((step.degree for step in hiding if isinstance(step, Detrend)), default=0)
    basis = polynomials(grid, most)
    shares = np.sum((centred @ basis) ** 2, axis=0) * len(grid) / max(np.sum(centred**2), 1e-300)
    if (count := int(np.cumprod(shares < tolerance).sum())) == 0:
        return None
    # Sums over the points vanish, and they are integrals against one over the spacing.
    spacing = np.concatenate([np.gradient(grid[piece]) for piece in pieces(grid, curve.cuts)])
    return basis[:, :count].T / (1.0 if np.ptp(spacing) < 0.02 * spacing.mean() else spacing)


def visible_directions(integrals: Array, weights: Array) -> int:
    """The numerical rank of a term's matrix."""
    variances = np.linalg.eigvalsh((integrals.T * weights) @ integrals)
    return int(np.sum(variances > _UNSEEN_VARIANCE * variances[-1]))


def _condition(integrals: Array, weights: Array) -> float:
    variances = np.linalg.eigvalsh((integrals.T * weights) @ integrals)
    return float(variances[-1] / max(variances[0], 1e-16 * variances[-1]))


def _weighted_basis(margin: Signal) -> Array:
    grid = margin.curve.domain
    return np.sqrt(margin.curve.quadrature)[:, None] * margin.spline.columns(grid)


def _unit_coefficients(margin: Signal) -> Array:
    """Scales each basis function to unit norm."""
    norms = np.linalg.norm(_weighted_basis(margin), axis=0)
    return np.diag(1 / np.maximum(norms, 1e-3 * norms.max()))


def _free_functions(margin: Signal) -> Array:
    """An orthonormal basis of the penalty's null space, as functions times root weights."""
    return np.linalg.qr(_weighted_basis(margin) @ null_space(margin.spline.penalty_root()))[0]


def _overlap(free: Array, span: Array) -> float:
    if free.shape[1] == 0:
        return 0.0
    cosines = span.T @ free
    return float(np.clip(1 - np.linalg.eigvalsh(cosines.T @ cosines)[0], 0, 1))
