"""The candidate bases among which "auto" chooses, in a form whose evidence can be compared."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Final, TypeAlias

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.terms.grids import trapezoid_weights
from bayes_sofr.terms.null_spaces import numerical_rank

AUTO: Final = "auto"
# Values for a term's options by name, such as {"k": 40, "order": 1, "basis": "quantile"}.
ChosenOptions: TypeAlias = dict[str, float | str]

# In log evidence. Always taking the candidate with the most would widen the bands for nothing.
_COST_OF_A_LOWER_ORDER = 2.0
_COST_OF_DOUBLING_K = 0.5
# How far, as a share of the domain, a grid may stray from even spacing and keep even knots.
_MAX_UNEVENNESS = 0.25


@dataclass(frozen=True, eq=False)
class BasisCandidate:
    """One basis and penalty that "auto" may choose for a term's first margin.

    Attributes
    ----------
    options : dict
        The term's options that give this candidate.
    columns : array of shape (rows, coefficients)
        Its matrix, scaled so that under the term's prior the coefficients are independent and
        share one prior sd.
    complexity_cost : float
        What is subtracted from its log evidence, in order to favour simpler candidates.
    max_edf, max_signal_to_noise : float
        It is too coarse for data that give it more than these, whatever its evidence. They are
        limits on the like attributes of `TermEvidence`.
    """

    options: ChosenOptions
    columns: Array
    complexity_cost: float
    max_edf: float = np.inf
    max_signal_to_noise: float = np.inf


def make_candidate(
    options: ChosenOptions, columns: Array, root: Array, weights: Array
) -> BasisCandidate:
    """Return the candidate with a margin's `columns` and the penalty D'D, where D is `root`.

    `weights` are those of the rows. Its cost grows with its size, and as its penalty's order falls.
    """
    cost = _COST_OF_DOUBLING_K * np.log2(columns.shape[1]) + cost_of_order(options)
    return BasisCandidate(options, prior_whitened_columns(columns, root, weights), float(cost))


def cost_of_order(options: ChosenOptions) -> float:
    """Return the part of a candidate's complexity cost that a penalty of a low order brings."""
    return _COST_OF_A_LOWER_ORDER * (2 - int(options.get("order", 2)))


def prior_whitened_columns(columns: Array, root: Array, weights: Array) -> Array:
    """Return a margin's columns, transformed so that its prior makes their coefficients iid.

    The penalty is D'D, where D is `root`, and `weights` are those of the rows. Evidence needs a
    proper prior, so the penalty's null space gets one of the same size as the penalised part: each
    part is scaled to a mean square of one, or set to zero if it is zero but for rounding. Without
    any penalty, all columns count the same.
    """
    shares = weights / weights.sum()
    if len(root) == 0:
        return columns / np.sqrt(np.maximum(shares @ columns**2, 1e-300) * columns.shape[1])
    is_diagonal = len(root) == root.shape[1] == np.count_nonzero(root) and root.diagonal().all()
    if is_diagonal:
        parts = [columns / root.diagonal()]
    else:
        subspaces = _penalised_and_null_directions(root.tobytes(), root.shape)
        parts = [columns @ directions for directions in subspaces]
    negligible_size = 1e-9 * np.sqrt(np.sum(shares @ columns**2))
    scaled_parts = []
    for part in parts:
        size = np.sqrt(np.sum(shares @ part**2))
        scaled_parts.append(part / (size if size > negligible_size else np.inf))
    return np.hstack(scaled_parts)


@lru_cache(maxsize=32)
def _penalised_and_null_directions(root: bytes, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Return a penalty's penalised directions, each scaled to a penalty of 1, and its null space.

    Both are columns. The penalty's root comes as bytes and a shape, so that it can key the cache.
    """
    _, singular_values, rows = np.linalg.svd(np.frombuffer(root).reshape(shape))
    rank = numerical_rank(singular_values)
    return rows[:rank].T / singular_values[:rank], rows[rank:].T


def doubling_sizes(first: int, last: int, point_count: int) -> list[int]:
    """Return the basis sizes `first`, 2 `first`, ... that exceed neither `last` nor `point_count`.

    If even the first is too large, the only size is the number of points, but at least 4.
    """
    sizes = [first * 2**j for j in range(10) if first * 2**j <= min(last, point_count)]
    return sizes or [max(point_count, 4)]


def is_uneven(grid: Array, cuts: tuple[float, ...]) -> bool:
    """Return whether a grid is too unevenly spaced for even knots, ignoring the gaps at `cuts`."""
    positions = np.cumsum(trapezoid_weights(grid, cuts))
    positions = (positions - positions[0]) / (positions[-1] - positions[0])
    return bool(np.abs(positions - np.linspace(0, 1, len(grid))).max() > _MAX_UNEVENNESS)
