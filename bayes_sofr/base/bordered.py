"""Bordered block-diagonal matrices, whose algebra costs time linear in the number of groups.

Given the rest of the coefficients, the effects of a factor's groups are independent. With the
groups first, a symmetric matrix over all coefficients, such as the posterior precision, is

    [ blocks   border ]
    [ border'  corner ]

where `blocks` is block-diagonal, with one small block for each group. Shapes below use G for the
number of groups, T for the number of that factor's terms (such as a random intercept and slope),
and R for the number of the rest. Vectors lie along the last axis, as draws do.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from bayes_sofr.base.arrays import Array


def _times_blocks(values: Array, blocks: Array) -> Array:
    """Multiply each group's row vector, in (..., G, T), by that group's block, in (G, T, T)."""
    result = np.empty(values.shape)
    term_count = blocks.shape[1]
    for column in range(term_count):  # einsum is slow on so short an axis
        np.multiply(values[..., 0], blocks[:, 0, column], out=result[..., column])
        for row in range(1, term_count):
            result[..., column] += values[..., row] * blocks[:, row, column]
    return result


def _block_diagonals(blocks: Array) -> Array:
    """Return the diagonal of each block: from shape (G, T, T) to (G, T)."""
    return np.einsum("gaa->ga", blocks)


@dataclass(frozen=True, eq=False)
class _Partitioned:
    """A matrix whose coefficients are divided into one factor's group effects and the rest.

    Attributes
    ----------
    rest : array of shape (R,)
        The positions of the coefficients that are not effects of that factor.
    groups : array of shape (G, T)
        The position of each group's coefficient in each of the factor's terms.
    """

    rest: Array
    groups: Array

    def __len__(self) -> int:
        return self.rest.size + self.groups.size

    def _split(self, values: Array) -> tuple[Array, Array]:
        """Return copies of the vectors' entries for the rest (..., R) and groups (..., G, T)."""
        return values.take(self.rest, axis=-1), values.take(self.groups, axis=-1)

    def _join(self, of_rest: Array, of_groups: Array) -> Array:
        """Assemble whole vectors from their entries for the rest and for the groups."""
        whole = np.empty((*of_rest.shape[:-1], len(self)))
        whole[..., self.rest] = of_rest
        for term, first in enumerate(self.groups[0]):  # a term's coefficients are adjacent
            whole[..., first : first + len(self.groups)] = of_groups[..., term]
        return whole


@dataclass(frozen=True, eq=False)
class Bordered(_Partitioned):
    """A symmetric bordered block-diagonal matrix, such as a model's information matrix.

    Attributes
    ----------
    corner : array of shape (R, R)
        The entries among the rest of the coefficients.
    border : array of shape (G, T, R)
        The entries between the group effects and the rest.
    blocks : array of shape (G, T, T)
        The entries within each group.
    """

    corner: Array
    border: Array
    blocks: Array

    def diagonal(self) -> Array:
        """Return the matrix's diagonal, in the coefficients' order."""
        return self._join(self.corner.diagonal(), _block_diagonals(self.blocks))

    def times(self, values: Array) -> Array:
        """Multiply each vector in `values` by the matrix."""
        rest, groups = self._split(values)
        return self._join(
            rest @ self.corner + np.tensordot(groups, self.border, 2),
            np.tensordot(rest, self.border, (-1, 2)) + _times_blocks(groups, self.blocks),
        )

    def take(self, positions: Array) -> "Bordered | Array":
        """Return the submatrix at these ascending positions; dense if it has no group effects.

        The positions must include either all of a group term's coefficients or none.
        """
        kept_rest = np.flatnonzero(np.isin(self.rest, positions))
        kept_terms = np.flatnonzero(np.isin(self.groups[0], positions))
        corner = self.corner[np.ix_(kept_rest, kept_rest)]
        if len(kept_terms) == 0:
            return corner
        return Bordered(
            np.searchsorted(positions, self.rest[kept_rest]),
            np.searchsorted(positions, self.groups[:, kept_terms]),
            corner,
            self.border[:, kept_terms][..., kept_rest],
            self.blocks[:, kept_terms][..., kept_terms],
        )

    def cholesky(self, diagonal: Array) -> "BorderedFactor | None":
        """Return the Cholesky factor of the matrix plus a diagonal matrix.

        Return None if the sum is not positive definite.
        """
        rest, groups = self._split(diagonal)
        term_count = groups.shape[1]
        blocks = self.blocks + groups[..., None] * np.eye(term_count)
        if not np.isfinite(blocks).all() or not (_block_diagonals(blocks) > 0).all():
            return None
        try:
            if term_count == 1:
                block_inverses = blocks**-0.5
                coupling = block_inverses * self.border
            else:
                block_inverses = np.linalg.inv(np.linalg.cholesky(blocks))
                coupling = block_inverses @ self.border
            stacked = coupling.reshape(groups.size, len(rest))
            schur_complement = self.corner + np.diag(rest) - stacked.T @ stacked
            lower = np.linalg.cholesky(schur_complement)
        except np.linalg.LinAlgError:
            return None
        if not np.isfinite(lower).all():
            return None
        corner_inverse = lapack.dtrtri(lower, lower=True)[0] if len(lower) else lower
        return BorderedFactor(self.rest, self.groups, block_inverses, coupling, corner_inverse)


@dataclass(frozen=True, eq=False)
class BorderedFactor(_Partitioned):
    """The lower Cholesky factor L of a `Bordered` matrix, with the groups ordered first.

    Attributes
    ----------
    block_inverses : array of shape (G, T, T)
        The inverse of each group's diagonal block of L.
    coupling : array of shape (G, T, R)
        The entries of L between the group effects and the rest.
    corner_inverse : array of shape (R, R)
        The inverse of the corner of L.
    """

    block_inverses: Array
    coupling: Array
    corner_inverse: Array

    def diagonal(self) -> Array:
        """Return the diagonal of L, in the coefficients' order."""
        return 1 / self._join(self.corner_inverse.diagonal(), _block_diagonals(self.block_inverses))

    def solve_lower(self, values: Array) -> Array:
        """Solve L x = b for each vector b in `values`."""
        rest, groups = self._split(values)
        groups = _times_blocks(groups, self.block_inverses.mT)
        rest = (rest - np.tensordot(groups, self.coupling, 2)) @ self.corner_inverse.T
        return self._join(rest, groups)

    def solve_upper(self, values: Array) -> Array:
        """Solve L' x = b for each vector b in `values`."""
        rest, groups = self._split(values)
        rest = rest @ self.corner_inverse
        groups -= np.tensordot(rest, self.coupling, (-1, 2))
        return self._join(rest, _times_blocks(groups, self.block_inverses))

    def covariance(self) -> "BorderedCovariance":
        """Return the inverse of L L', which is the covariance if L factors a precision."""
        crossed = np.tensordot(-self.corner_inverse, self.coupling, (1, 2))
        root = self._join(self.corner_inverse, _times_blocks(crossed, self.block_inverses))
        blocks = self.block_inverses.mT @ self.block_inverses
        return BorderedCovariance(self.rest, self.groups, root, blocks)


@dataclass(frozen=True, eq=False)
class BorderedCovariance(_Partitioned):
    """The inverse V of a `Bordered` precision, as root' root plus a block-diagonal matrix.

    Attributes
    ----------
    root : array of shape (R, coefficients)
        A square root of the covariance that is due to uncertainty about the rest.
    blocks : array of shape (G, T, T)
        The covariance of each group's effects given the rest.
    """

    root: Array
    blocks: Array

    def diagonal(self) -> Array:
        """Return the variance of each coefficient."""
        conditional = self._join(np.zeros(len(self.rest)), _block_diagonals(self.blocks))
        return np.einsum("ij,ij->j", self.root, self.root) + conditional

    def times(self, values: Array) -> Array:
        """Multiply each vector in `values` by the covariance matrix."""
        rest, groups = self._split(values)
        within_groups = self._join(0 * rest, _times_blocks(groups, self.blocks))
        return values @ self.root.T @ self.root + within_groups

    def take(self, positions: Array) -> Array:
        """Return the dense covariance of these coefficients, which must not be group effects."""
        return self.root[:, positions].T @ self.root[:, positions]

    def squared_form(self, diagonals: Array) -> Array:
        """Return the matrix of trace(A V B V) over all pairs of diagonal matrices A and B.

        V is the covariance. Each row of `diagonals` is the diagonal of one such matrix.
        """
        projected = np.array([self._project_diagonal(diagonal) for diagonal in diagonals])
        projected = projected.reshape(len(diagonals), len(self.root) ** 2)
        _, group_roots = self._split(self.root)
        _, group_diagonals = self._split(diagonals)
        from_root = np.einsum("iga,igb->gab", group_roots, group_roots)
        products = self.blocks * (self.blocks + 2 * from_root)
        within_groups = np.tensordot(
            _times_blocks(group_diagonals, products), group_diagonals, ((1, 2), (1, 2))
        )
        return projected @ projected.T + within_groups

    def _project_diagonal(self, diagonal: Array) -> Array:
        """Return root diag(diagonal) root', skipping the entries of the diagonal that are zero."""
        is_used = np.abs(diagonal) > 0
        return (self.root[:, is_used] * diagonal[is_used]) @ self.root[:, is_used].T
