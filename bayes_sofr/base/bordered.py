"""Symmetric matrices over the effects of many groups, at a cost that is linear in their number.

Given the `rest` of the coefficients, groups are independent. `groups` has a row of positions for
each, with one for every term of that factor. Vectors lie along the last axis, as draws do.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from bayes_sofr.base.arrays import Array


def _by_group(values: Array, blocks: Array) -> Array:
    """Each group's values times its block."""
    result = np.empty(values.shape)
    for b in range(blocks.shape[1]):  # einsum is slow on so short an axis
        np.multiply(values[..., 0], blocks[:, 0, b], out=result[..., b])
        for a in range(1, blocks.shape[1]):
            result[..., b] += values[..., a] * blocks[:, a, b]
    return result


@dataclass(frozen=True, eq=False)
class _Split:
    rest: Array
    groups: Array

    def __len__(self) -> int:
        return self.rest.size + self.groups.size

    def _parts(self, values: Array) -> tuple[Array, Array]:
        return values.take(self.rest, axis=-1), values.take(self.groups, axis=-1)

    def _joined(self, of_rest: Array, of_groups: Array) -> Array:
        whole = np.empty((*of_rest.shape[:-1], len(self)))
        whole[..., self.rest] = of_rest
        for term, first in enumerate(self.groups[0]):  # a term's coefficients are together
            whole[..., first : first + len(self.groups)] = of_groups[..., term]
        return whole


@dataclass(frozen=True, eq=False)
class Bordered(_Split):
    """`corner` is that of the rest. `border` is by group, term and the rest."""

    corner: Array
    border: Array
    blocks: Array

    def diagonal(self) -> Array:
        return self._joined(self.corner.diagonal(), np.einsum("gaa->ga", self.blocks))

    def times(self, values: Array) -> Array:
        rest, groups = self._parts(values)
        return self._joined(
            rest @ self.corner + np.tensordot(groups, self.border, 2),
            np.tensordot(rest, self.border, (-1, 2)) + _by_group(groups, self.blocks),
        )

    def take(self, positions: Array) -> "Bordered | Array":
        """The part for those ascending positions, which hold a group term whole or not at all."""
        rest, terms = (np.flatnonzero(np.isin(x, positions)) for x in (self.rest, self.groups[0]))
        corner = self.corner[np.ix_(rest, rest)]
        if len(terms) == 0:
            return corner
        places = (np.searchsorted(positions, x) for x in (self.rest[rest], self.groups[:, terms]))
        return Bordered(
            next(places),
            next(places),
            corner,
            self.border[:, terms][..., rest],
            self.blocks[:, terms][..., terms],
        )

    def cholesky(self, diagonal: Array) -> "BorderedFactor | None":
        """Of this plus a diagonal, if that is positive definite."""
        rest, groups = self._parts(diagonal)
        blocks = self.blocks + groups[..., None] * np.eye(groups.shape[1])
        if not np.isfinite(blocks).all() or not (np.einsum("gaa->ga", blocks) > 0).all():
            return None
        try:
            inverses = (
                blocks**-0.5 if groups.shape[1] == 1 else np.linalg.inv(np.linalg.cholesky(blocks))
            )
            coupling = inverses * self.border if groups.shape[1] == 1 else inverses @ self.border
            flat = coupling.reshape(groups.size, len(rest))
            lower = np.linalg.cholesky(self.corner + np.diag(rest) - flat.T @ flat)
        except np.linalg.LinAlgError:
            return None
        if not np.isfinite(lower).all():
            return None
        inverse = lapack.dtrtri(lower, lower=True)[0] if len(lower) else lower
        return BorderedFactor(self.rest, self.groups, inverses, coupling, inverse)


@dataclass(frozen=True, eq=False)
class BorderedFactor(_Split):
    """The Cholesky factor L with the groups first. It holds the `inverses` of their blocks, their
    `coupling` to the rest, and the `inverse` of the corner."""

    inverses: Array
    coupling: Array
    inverse: Array

    def diagonal(self) -> Array:
        return 1 / self._joined(self.inverse.diagonal(), np.einsum("gaa->ga", self.inverses))

    def solve_lower(self, values: Array) -> Array:
        rest, groups = self._parts(values)
        groups = _by_group(groups, self.inverses.mT)
        return self._joined(
            (rest - np.tensordot(groups, self.coupling, 2)) @ self.inverse.T, groups
        )

    def solve_upper(self, values: Array) -> Array:
        rest, groups = self._parts(values)
        rest = rest @ self.inverse
        groups -= np.tensordot(rest, self.coupling, (-1, 2))
        return self._joined(rest, _by_group(groups, self.inverses))

    def covariance(self) -> "BorderedCovariance":
        moved = _by_group(np.tensordot(-self.inverse, self.coupling, (1, 2)), self.inverses)
        root = self._joined(self.inverse, moved)
        return BorderedCovariance(self.rest, self.groups, root, self.inverses.mT @ self.inverses)


@dataclass(frozen=True, eq=False)
class BorderedCovariance(_Split):
    """root' root, plus the `blocks`, which are the groups' covariances given the rest."""

    root: Array
    blocks: Array

    def diagonal(self) -> Array:
        own = self._joined(np.zeros(len(self.rest)), np.einsum("gaa->ga", self.blocks))
        return np.einsum("ij,ij->j", self.root, self.root) + own

    def times(self, values: Array) -> Array:
        rest, groups = self._parts(values)
        return values @ self.root.T @ self.root + self._joined(
            0 * rest, _by_group(groups, self.blocks)
        )

    def take(self, positions: Array) -> Array:
        """For positions among the rest."""
        return self.root[:, positions].T @ self.root[:, positions]

    def squared_form(self, diagonals: Array) -> Array:
        """trace(A V B V) for each pair of those diagonal matrices."""
        inner = np.array(
            [
                (self.root[:, own > 0] * x[own > 0]) @ self.root[:, own > 0].T
                for x, own in zip(diagonals, np.abs(diagonals), strict=True)
            ]
        ).reshape(len(diagonals), len(self.root) ** 2)
        roots, by_group = self._parts(self.root)[1], self._parts(diagonals)[1]
        products = self.blocks * (self.blocks + 2 * np.einsum("iga,igb->gab", roots, roots))
        return inner @ inner.T + np.tensordot(
            _by_group(by_group, products), by_group, ((1, 2), (1, 2))
        )
