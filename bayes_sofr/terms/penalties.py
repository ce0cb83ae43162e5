"""Penalties in diagonal form.

Every engine works in coordinates b in which all of a term's penalties are diagonal, so that the
prior precision of b_i is sum_j weights[j, i] / t_j^2, where t_j is the prior sd that goes with
penalty j. That keeps the algebra stable when some t_j is tiny, and makes the normalising term a
sum of logarithms. In a local term some t_j are multipliers: they have no weights, and multiply the
prior sds of single coordinates instead.
"""

from dataclasses import dataclass

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError
from bayes_sofr.terms.bases import fix_signs
from bayes_sofr.terms.null_spaces import RANK_TOLERANCE, null_space

_HALF_PRECISION = float(np.finfo(float).eps) ** 0.5
# An error of this share of the summed penalties is a different prior, even if rounding caused it.
_MAX_DIAGONAL_ERROR = 0.01
# A coordinate's weights sum to one over the whitened penalties, so smaller ones are rounding.
_NEGLIGIBLE_WEIGHT = 1e-13


@dataclass(frozen=True, eq=False)
class Penalties:
    """A term's penalties, in the coordinates b in which they are all diagonal.

    Attributes
    ----------
    names : tuple of str
        For each penalty, a name that tells it from the term's others.
    weights : array of shape (penalties, coordinates)
        The diagonal of each penalty.
    transform : array of shape (coefficients, coordinates), or None
        The term's coefficients are `transform @ b`. None stands for the identity.
    exponents : array of shape (penalties, coordinates), or None
        The prior sd of b_i is multiplied by t_j ** exponents[j, i]. Only a local term has them.
    null_space_precision : array of shape (coordinates,), or None
        A fixed prior precision for each b_i that no penalty acts on, where a flat prior would leave
        the posterior improper. The engines that ignore priors ignore it.
    """

    names: tuple[str, ...]
    weights: Array
    transform: Array | None = None
    exponents: Array | None = None
    null_space_precision: Array | None = None

    @property
    def is_multiplier(self) -> Array:
        """For each t_j, whether it is a multiplier, and so has no units."""
        if self.exponents is None:
            return np.zeros(len(self.names), dtype=bool)
        return self.exponents.any(axis=1)

    @property
    def is_penalised(self) -> Array:
        """For each coordinate, whether some penalty acts on it."""
        return (self.weights > 0).any(axis=0)

    @property
    def has_proper_prior(self) -> Array:
        """For each coordinate, whether a penalty or `null_space_precision` gives it a prior."""
        return self.is_penalised | (self.fixed_precision > 0)

    @property
    def fixed_precision(self) -> Array:
        """Each coordinate's `null_space_precision`, or zeros if the null space has a flat prior."""
        if self.null_space_precision is None:
            return np.zeros(self.weights.shape[1])
        return self.null_space_precision

    def matrices(self) -> Array:
        """Return the scaled penalty matrices P_j of the term's coefficients, stacked on axis 0."""
        inverse = self._inverse_transform()
        return np.array([(inverse.T * weights) @ inverse for weights in self.weights])

    def log_determinant_offset(self) -> float:
        """Return the constant by which the change to the coordinates b alters the log determinant.

        It is the log pseudo-determinant log|sum_j P_j / t_j^2|+, less the sum of the log prior
        precisions of the penalised b_i. A `null_space_precision` counts as a penalty.
        """
        if self.transform is None:
            return 0.0
        rows = self._inverse_transform()[self.has_proper_prior]
        return float(2 * np.log(np.linalg.svd(rows, compute_uv=False)).sum())

    def _inverse_transform(self) -> Array:
        """Return the matrix that maps the term's coefficients to the coordinates b."""
        size = self.weights.shape[1]
        return np.eye(size) if self.transform is None else np.linalg.inv(self.transform)


def prior_precisions(log_sds: Array, weights: Array, exponents: Array | None) -> Array:
    """Return the coordinates' prior precisions, given the log prior sds on the last axis."""
    precisions = np.exp(-2 * log_sds) @ weights
    return precisions if exponents is None else precisions * np.exp(-2 * log_sds @ exponents)


def diagonalise(roots: dict[str, Array], mean_square: Array, shrink: bool) -> Penalties:
    """Scale a term's penalties, and find coordinates in which they are all diagonal.

    `roots` holds, by name, the matrix D of each penalty P = D'D. `mean_square` is B'B / n, for the
    term's matrix B of n rows. Each P is multiplied by the mean diagonal of B P+ B', so that its
    prior sd is the typical size of the part of the term that it acts on. `shrink` adds Marra and
    Wood's (2011) penalty on the null space. The unpenalised coordinates come first.

    Two penalties can always be made diagonal together, but three or more only if they commute once
    their sum is whitened. So the result is checked, and an `InputError` is raised if it is wrong.
    """
    roots = {name: root / np.abs(root).max() for name, root in roots.items()}
    unpenalised = fix_signs(null_space(np.vstack(list(roots.values()))))
    if shrink and unpenalised.size:
        roots["null space"] = unpenalised.T
        unpenalised = unpenalised[:, :0]
    matrices = list(roots.values())
    rank = len(mean_square) - unpenalised.shape[1]

    penalised, condition = _whiten_sum(matrices, rank)
    weights = np.ones((1, rank))
    if len(matrices) > 1:
        rotation, weights = _common_eigenvectors([root @ penalised for root in matrices])
        penalised = penalised @ rotation
    transform = np.hstack([unpenalised, penalised])
    weights = np.pad(weights, ((0, 0), (unpenalised.shape[1], 0)))
    _check_diagonal(roots, transform, weights, _diagonal_tolerance(condition))

    scales = np.array([_mean_prior_variance(root, mean_square) for root in matrices])
    if not (scales > 0).all():
        raise InputError("the data do not vary along its penalised part. Remove the term.")
    # Coordinates of unit size in the predictor keep the engines clear of the inputs' units.
    size = np.sqrt(scales.max())
    return Penalties(tuple(roots), weights * scales[:, None] / size**2, transform / size)


def _whiten_sum(roots: list[Array], rank: int) -> tuple[Array, float]:
    """Return a matrix W of `rank` columns with W' (sum of D'D) W = I, and its condition number."""
    _, singular_values, rows = np.linalg.svd(np.vstack(roots), full_matrices=False)
    whitening = fix_signs(rows[:rank].T) / singular_values[:rank]
    return whitening, float(singular_values[0] / singular_values[rank - 1])


def _common_eigenvectors(roots: list[Array]) -> tuple[Array, Array]:
    """Return the eigenvectors that commuting penalties D'D share, and each one's eigenvalues.

    They are found as those of a weighted sum. Its weights are square roots, so that directions
    which the penalties tell apart are unlikely to share an eigenvalue of the sum.
    """
    weighted_sum = sum(np.sqrt(2 + j) * root.T @ root for j, root in enumerate(roots))
    eigenvectors = fix_signs(np.linalg.eigh(weighted_sum)[1])
    eigenvalues = np.array([np.sum((root @ eigenvectors) ** 2, axis=0) for root in roots])
    eigenvalues[eigenvalues < _NEGLIGIBLE_WEIGHT] = 0
    return eigenvectors, eigenvalues


def _diagonal_tolerance(condition: float) -> float:
    """Return the largest error that is accepted in an entry of a whitened penalty.

    Whitened penalties sum to the identity, so their entries are at most 1. The roots are known only
    up to `RANK_TOLERANCE`, the share of their size that counts as zero, and whitening magnifies
    that by its `condition` number. An error in the second half of a float's digits is always
    accepted, and one above `_MAX_DIAGONAL_ERROR` never is.
    """
    return min(_HALF_PRECISION + RANK_TOLERANCE * condition, _MAX_DIAGONAL_ERROR)


def _check_diagonal(
    roots: dict[str, Array], transform: Array, weights: Array, tolerance: float
) -> None:
    """Raise an error unless T'D'DT = diag(weights) for each root D, within `tolerance`."""
    for (name, root), diagonal in zip(roots.items(), weights, strict=True):
        transformed = root @ transform
        errors = transformed.T @ transformed
        errors[np.diag_indices_from(errors)] -= diagonal
        largest = np.abs(errors, out=errors).max()
        if not largest <= tolerance:
            raise InputError(
                "its penalties cannot be made diagonal together, so the fit would use a wrong "
                f"prior: the penalty {name!r} is off by {largest:.1e}, and the limit is "
                f"{tolerance:.1e}. Lower k or order, or write it as separate terms."
            )


def _mean_prior_variance(root: Array, mean_square: Array) -> float:
    """Return the mean diagonal of B (D'D)+ B', given the root D and `mean_square` = B'B / n."""
    inverse = np.linalg.pinv(root, rcond=RANK_TOLERANCE)
    return float(np.sum(inverse * (mean_square @ inverse)))
