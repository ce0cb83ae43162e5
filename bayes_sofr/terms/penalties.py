"""Penalties in diagonal form.

Every engine works in coordinates b in which all of a term's penalties are diagonal, so that the
prior precision of b_i is sum_j weights[j, i] / t_j^2. That keeps the algebra stable when some
t_j is tiny, and makes the normalising term a sum of logarithms.
"""

from dataclasses import dataclass

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError
from bayes_sofr.terms.bases import signed
from bayes_sofr.terms.margins import null_space


@dataclass(frozen=True, eq=False)
class Penalties:
    """A term's coefficients are `transform @ b`; None stands for the identity.

    Each penalty has a row of `weights`, and a name that tells it from the term's others.
    """

    names: tuple[str, ...]
    weights: Array
    transform: Array | None = None

    @property
    def is_penalised(self) -> Array:
        """For each coordinate, whether some penalty acts on it."""
        return (self.weights > 0).any(axis=0)

    def matrices(self) -> Array:
        """The scaled penalty matrices P_j of the term's coefficients."""
        inverse = self._inverse()
        return np.array([(inverse.T * weights) @ inverse for weights in self.weights])

    def log_determinant_offset(self) -> float:
        """log|sum_j P_j / t_j^2|+ less the sum of the log prior precisions of b."""
        if self.transform is None:
            return 0.0
        rows = self._inverse()[self.is_penalised]
        return float(2 * np.log(np.linalg.svd(rows, compute_uv=False)).sum())

    def _inverse(self) -> Array:
        size = self.weights.shape[1]
        return np.eye(size) if self.transform is None else np.linalg.inv(self.transform)


def diagonalise(roots: dict[str, Array], mean_square: Array, shrink: bool) -> Penalties:
    """Scale the penalties D'D and bring them to diagonal form.

    `mean_square` is B'B / n. Each penalty P is multiplied by the mean diagonal of B P+ B', so
    that its t is the typical size of the part of the term that it acts on. `shrink` adds Marra
    and Wood's (2011) penalty on the null space.
    """
    roots = {name: root / np.abs(root).max() for name, root in roots.items()}
    free = signed(null_space(np.vstack(list(roots.values()))))
    if shrink and free.size:
        roots["null space"], free = free.T, free[:, :0]
    rank = len(mean_square) - free.shape[1]
    _, singular_values, rows = np.linalg.svd(np.vstack(list(roots.values())), full_matrices=False)
    whitening = signed(rows[:rank].T) / singular_values[:rank]
    weights = np.ones((1, rank))
    if len(roots) > 1:
        # The whitened penalties commute, so the eigenvectors of a generic sum serve them all.
        whitened = [root @ whitening for root in roots.values()]
        generic = sum(np.sqrt(2 + j) * root.T @ root for j, root in enumerate(whitened))
        rotation = signed(np.linalg.eigh(generic)[1])
        whitening = whitening @ rotation
        weights = np.array([np.sum((root @ rotation) ** 2, axis=0) for root in whitened])
        weights[weights < 1e-13] = 0
    inverses = [np.linalg.pinv(root, rcond=1e-11) for root in roots.values()]
    scales = np.array([np.sum(inverse * (mean_square @ inverse)) for inverse in inverses])
    if not (scales > 0).all():
        raise InputError("the data do not vary along its penalised part. Remove the term.")
    weights = np.pad(weights * scales[:, None], ((0, 0), (free.shape[1], 0)))
    # Coordinates of unit size in the predictor keep the engines clear of the inputs' units.
    size = np.sqrt(scales.max())
    return Penalties(tuple(roots), weights / size**2, np.hstack([free, whitening]) / size)
