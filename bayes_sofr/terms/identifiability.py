"""Whether curves can determine a coefficient function (Scheipl and Greven 2016)."""

from dataclasses import dataclass

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.terms.grids import trapezoid_weights
from bayes_sofr.terms.margins import Signal, null_space

CONDITION_LIMIT = 1e6
OVERLAP_LIMIT = 0.95
# Directions with less than this share of the largest variance are rounding in the data file.
_UNSEEN_VARIANCE = 1e-9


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
    root = np.sqrt(trapezoid_weights(grid))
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
    root = np.sqrt(trapezoid_weights(margin.curve.domain))[:, None]
    seen = weights[:, None] * (prepared @ (root * free) - margin.mean @ (root * free))
    image = root * (prepared.T @ seen - np.outer(margin.mean, seen.sum(axis=0)))
    least_seen = np.linalg.eigvalsh(seen.T @ (seen / weights[:, None]))[0]
    typical = weights @ np.sum((integrals @ _unit_coefficients(margin)) ** 2, axis=1)
    if least_seen > 1e-6 * typical and _overlap(free, np.linalg.qr(image)[0]) < OVERLAP_LIMIT:
        return False
    return check_curves(margin, prepared, integrals, weights).overlap >= OVERLAP_LIMIT


def visible_directions(integrals: Array, weights: Array) -> int:
    """The numerical rank of a term's matrix."""
    variances = np.linalg.eigvalsh((integrals.T * weights) @ integrals)
    return int(np.sum(variances > _UNSEEN_VARIANCE * variances[-1]))


def _condition(integrals: Array, weights: Array) -> float:
    variances = np.linalg.eigvalsh((integrals.T * weights) @ integrals)
    return float(variances[-1] / max(variances[0], 1e-16 * variances[-1]))


def _weighted_basis(margin: Signal) -> Array:
    grid = margin.curve.domain
    return np.sqrt(trapezoid_weights(grid))[:, None] * margin.spline.columns(grid)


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
