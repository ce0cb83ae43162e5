"""Whether curves can determine a coefficient function (Scheipl and Greven 2016).

Throughout, `prepared` holds the curves after their steps, with shape (rows, grid points).
`integrals` is the term's matrix B, with shape (rows, basis functions), and `weights` are the rows'.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.terms.curve_state import CurveState
from bayes_sofr.terms.grids import pieces, polynomials
from bayes_sofr.terms.margins import Signal
from bayes_sofr.terms.null_spaces import null_space
from bayes_sofr.terms.steps import Step
from bayes_sofr.terms.steps.derivative import Derivative
from bayes_sofr.terms.steps.scatter import Detrend

CONDITION_LIMIT = 1e6
OVERLAP_LIMIT = 0.95
# The share of the curves' variance that the components counted in their rank must hold.
RANK_VARIANCE_SHARE = 0.995
# Directions with less than this share of the largest variance are rounding in the data file.
_NEGLIGIBLE_VARIANCE = 1e-9
_ROWS_TESTED_FOR_A_LEVEL = 500


@dataclass(frozen=True)
class CurveCheck:
    """Three measures of how well a term's curves determine its coefficient function.

    Attributes
    ----------
    rank : int
        The number of components that hold 99.5% of the curves' variance.
    condition : float
        The condition number of B'B, for the term's matrix B.
    overlap : float
        The largest squared cosine between the kernel of the curves' covariance and the penalty's
        null space. At 1, some function is restricted by neither the data nor the penalty.
    """

    rank: int
    condition: float
    overlap: float


def check_curves(margin: Signal, prepared: Array, integrals: Array, weights: Array) -> CurveCheck:
    """Return a signal term's `CurveCheck`: the curves' rank, condition number and overlap."""
    root_quadrature = np.sqrt(margin.curve.quadrature)
    scaled = (prepared - margin.mean) * np.sqrt(weights)[:, None] * root_quadrature
    if len(scaled) > len(margin.curve.domain):
        scaled = np.linalg.qr(scaled, mode="r")
    _, singular_values, directions = np.linalg.svd(scaled, full_matrices=False)
    variances = singular_values**2
    rank = int(np.searchsorted(np.cumsum(variances), RANK_VARIANCE_SHARE * variances.sum())) + 1
    span = directions[variances > _NEGLIGIBLE_VARIANCE * variances[0]].T
    overlap = _kernel_overlap(_unpenalised_functions(margin), span)
    return CurveCheck(rank, _condition_number(integrals, weights), overlap)


def hides_null_space(margin: Signal, prepared: Array, integrals: Array, weights: Array) -> bool:
    """Return whether some function that the penalty leaves free is not identified by the curves."""
    unpenalised = _unpenalised_functions(margin)
    if unpenalised.shape[1] == 0 or _condition_number(integrals, weights) < CONDITION_LIMIT:
        return False
    # The covariance applied to the unpenalised functions lies in the curves' span. For ordinary
    # curves that bounds the overlap, which spares the decomposition.
    root = np.sqrt(margin.curve.quadrature)[:, None]
    scores = prepared @ (root * unpenalised) - margin.mean @ (root * unpenalised)
    weighted_scores = weights[:, None] * scores
    image = root * (
        prepared.T @ weighted_scores - np.outer(margin.mean, weighted_scores.sum(axis=0))
    )
    least_variance = np.linalg.eigvalsh(weighted_scores.T @ (weighted_scores / weights[:, None]))[0]
    total_variance = weights @ np.sum((integrals @ _unit_norm_scaling(margin)) ** 2, axis=1)
    if least_variance > 1e-6 * total_variance:
        overlap_bound = _kernel_overlap(unpenalised, np.linalg.qr(image)[0])
        if overlap_bound < OVERLAP_LIMIT:
            return False
    return check_curves(margin, prepared, integrals, weights).overlap >= OVERLAP_LIMIT


def removed_trends(
    steps: Sequence[Step], curve: CurveState, prepared: Array, mean: Array, is_shrunk: bool
) -> Array | None:
    """Return the level, and any further polynomials, that have been taken out of every curve.

    The result has one function a row, on the curve's domain, or is None if there are none. Only the
    trapezoid rule's end points can see such a function in beta(s), and so estimate it with a huge
    error that is the same at every s.

    `mean` is the mean curve, and `is_shrunk` says that the penalty's null space is being shrunk.
    The result is None if a derivative is the last of the `steps` to remove the level, or if no step
    removes it and the null space is shrunk.
    """
    removing = [step for step in steps if _removes_level(step)]
    is_removed_by_step = bool(removing) and not isinstance(removing[-1], Derivative)
    if not is_removed_by_step and (removing or is_shrunk):
        return None
    # Smoothing after the step brings a little of the level back at the ends.
    tolerance = 1e-2 if is_removed_by_step else 1e-8
    centred = prepared[:_ROWS_TESTED_FOR_A_LEVEL] - mean
    grid = curve.domain
    # Of the trends, only a step that says so is taken to have removed more than the level.
    degree = max((step.degree for step in removing if isinstance(step, Detrend)), default=0)
    basis = polynomials(grid, degree + 1)
    shares = np.sum((centred @ basis) ** 2, axis=0) * len(grid) / max(np.sum(centred**2), 1e-300)
    removed_count = int(np.cumprod(shares < tolerance).sum())
    if removed_count == 0:
        return None
    # Sums over the points vanish, and they are integrals against one over the spacing.
    spacing = np.concatenate([np.gradient(grid[piece]) for piece in pieces(grid, curve.cuts)])
    is_even = np.ptp(spacing) < 0.02 * spacing.mean()
    return basis[:, :removed_count].T / (1.0 if is_even else spacing)


def _removes_level(step: Step) -> bool:
    """Return whether a step removes each curve's level. A derivative of order 0 only smooths."""
    only_smooths = isinstance(step, Derivative) and step.order == 0
    return step.hides_level and not only_smooths


def term_rank(integrals: Array, weights: Array) -> int:
    """Return the numerical rank of a term's matrix, whose rows have these weights."""
    variances = np.linalg.eigvalsh((integrals.T * weights) @ integrals)
    return int(np.sum(variances > _NEGLIGIBLE_VARIANCE * variances[-1]))


def _condition_number(integrals: Array, weights: Array) -> float:
    """Return the condition number of B'WB for the term's matrix B, capped at 1e16."""
    variances = np.linalg.eigvalsh((integrals.T * weights) @ integrals)
    return float(variances[-1] / max(variances[0], 1e-16 * variances[-1]))


def _weighted_basis(margin: Signal) -> Array:
    """Return the basis on the grid times root quadrature weights, so dot products are integrals."""
    return np.sqrt(margin.curve.quadrature)[:, None] * margin.spline.columns(margin.curve.domain)


def _unit_norm_scaling(margin: Signal) -> Array:
    """Return the diagonal matrix that scales each basis function to unit L2 norm.

    A function that is nearly zero on the grid is scaled as if it had 0.001 of the largest norm.
    """
    norms = np.linalg.norm(_weighted_basis(margin), axis=0)
    return np.diag(1 / np.maximum(norms, 1e-3 * norms.max()))


def _unpenalised_functions(margin: Signal) -> Array:
    """Return orthonormal columns that span the functions which the penalty leaves free.

    They are values on the grid, times the roots of the quadrature weights.
    """
    return np.linalg.qr(_weighted_basis(margin) @ null_space(margin.spline.penalty_root()))[0]


def _kernel_overlap(unpenalised: Array, span: Array) -> float:
    """Return the largest share of an unpenalised function's squared norm that lies outside `span`.

    Both arguments have orthonormal columns.
    """
    if unpenalised.shape[1] == 0:
        return 0.0
    cosines = span.T @ unpenalised
    return float(np.clip(1 - np.linalg.eigvalsh(cosines.T @ cosines)[0], 0, 1))
