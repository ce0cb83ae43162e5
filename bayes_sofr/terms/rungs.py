"""The versions of a term among which "auto" chooses, in a form whose evidence can be compared."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.terms.grids import trapezoid_weights

AUTO = "auto"
# In log evidence. Always taking the best rung would widen the bands for nothing.
_CHARGE_FOR_AN_ORDER, _CHARGE_FOR_A_DOUBLING = 2.0, 0.5
# How far, as a share of the domain, a grid may stray from even spacing and keep even knots.
_MOST_UNEVEN = 0.25


@dataclass(frozen=True, eq=False)
class Rung:
    """Under the term's prior, `columns` have independent coefficients with the sd t."""

    options: dict[str, Any]
    columns: Array
    charge: float


def rung(options: dict[str, Any], columns: Array, root: Array, weights: Array) -> Rung:
    """From a margin's columns and the root of its penalty."""
    charge = _CHARGE_FOR_A_DOUBLING * np.log2(columns.shape[1])
    charge += _CHARGE_FOR_AN_ORDER * (2 - options.get("order", 2))
    return Rung(options, prior_columns(columns, root, weights), float(charge))


def prior_columns(columns: Array, root: Array, weights: Array) -> Array:
    """Evidence needs a proper prior, so what the penalty leaves free gets one of the same size as
    the penalised part. Without any penalty, all columns count the same."""
    shares = weights / weights.sum()
    if len(root) == 0:
        return columns / np.sqrt(np.maximum(shares @ columns**2, 1e-300) * columns.shape[1])
    if len(root) == root.shape[1] == np.count_nonzero(root) and root.diagonal().all():
        parts = [columns / root.diagonal()]
    else:
        parts = [columns @ directions for directions in _split(root.tobytes(), root.shape)]
    sizes = [np.sqrt(np.sum(shares @ part**2)) for part in parts]
    seen = 1e-9 * np.sqrt(np.sum(shares @ columns**2))
    return np.hstack(
        [part / (size if size > seen else np.inf) for part, size in zip(parts, sizes, strict=True)]
    )


@lru_cache(maxsize=32)
def _split(root: bytes, shape: tuple[int, int]) -> tuple[Array, Array]:
    """The penalised directions, each over its roughness, and the free ones."""
    _, singular_values, rows = np.linalg.svd(np.frombuffer(root).reshape(shape))
    rank = int(np.sum(singular_values > 1e-11 * singular_values[0]))
    return rows[:rank].T / singular_values[:rank], rows[rank:].T


def doublings(first: int, last: int, points: int) -> list[int]:
    """Sizes of a basis from `first` to `last`, and no more than there are points."""
    sizes = [first * 2**j for j in range(10) if first * 2**j <= min(last, points)]
    return sizes or [max(points, 4)]


def is_uneven(grid: Array, cuts: tuple[float, ...]) -> bool:
    """Within its pieces."""
    shares = np.cumsum(trapezoid_weights(grid, cuts))
    shares = (shares - shares[0]) / (shares[-1] - shares[0])
    return bool(np.abs(shares - np.linspace(0, 1, len(grid))).max() > _MOST_UNEVEN)
