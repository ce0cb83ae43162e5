"""One predictor's design matrix: dense columns, then sparse ones for group effects."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array


@dataclass(frozen=True, eq=False)
class Matrix:
    """Each group term has one entry a row: `values[term, row]` in the column
    `codes[term, row]`, counted from the end of the dense columns."""

    dense: Array
    codes: Array
    values: Array
    size: int

    @classmethod
    def of(cls, dense: Array) -> "Matrix":
        rows, size = dense.shape
        return cls(dense, np.empty((0, rows), dtype=np.intp), np.empty((0, rows)), size)

    def after(self, columns: Array) -> "Matrix":
        """With further dense columns in front."""
        dense = np.hstack([columns, self.dense])
        return Matrix(dense, self.codes, self.values, self.size + columns.shape[1])

    @property
    def split(self) -> int:
        return self.dense.shape[1]

    @cached_property
    def sparse(self) -> Any:
        from scipy.sparse import csr_array

        rows = np.broadcast_to(np.arange(len(self.dense)), self.codes.shape).ravel()
        shape = (len(self.dense), self.size - self.split)
        return csr_array((self.values.ravel(), (rows, self.codes.ravel())), shape=shape)

    def take(self, rows: Any) -> "Matrix":
        return Matrix(self.dense[rows], self.codes[:, rows], self.values[:, rows], self.size)

    def only(self, kept: Array) -> "Matrix":
        """The columns where `kept` is true, which is so for all or none of a group term's."""
        is_dense, places = kept[: self.split], np.cumsum(kept[self.split :]) - 1
        terms = kept[self.split + self.codes[:, :1]].any(axis=1)
        dense = self.dense if is_dense.all() else self.dense[:, is_dense]
        return Matrix(dense, places[self.codes[terms]], self.values[terms], int(kept.sum()))

    def columns(self, columns: slice) -> Any:
        """One term's columns: an array, or a sparse array for a group term."""
        if columns.start < self.split:
            return self.dense[:, columns]
        return self.sparse[:, columns.start - self.split : columns.stop - self.split]

    def times(self, coefficients: Array) -> Array:
        """X b, for coefficients along the last axis."""
        product = coefficients[..., : self.split] @ self.dense.T
        for codes, values in zip(self.codes, self.values, strict=True):
            product += coefficients[..., self.split :][..., codes] * values
        return product

    def times_columns(self, columns: Array) -> Array:
        """X B."""
        product = self.dense @ columns[: self.split]
        for codes, values in zip(self.codes, self.values, strict=True):
            product += columns[self.split + codes] * values[:, None]
        return product

    def transposed_times(self, vector: Array) -> Array:
        """X'v."""
        product = vector @ self.dense
        if len(self.codes) == 0:
            return product
        weights = (self.values * vector).ravel()
        return np.append(product, np.bincount(self.codes.ravel(), weights, self.size - self.split))

    def cross(self, weights: Array, other: "Matrix") -> Array:
        """X' diag(weights) Y."""
        product = np.zeros((self.size, other.size))
        dense, other_dense = slice(self.split), slice(other.split)
        groups, other_groups = slice(self.split, None), slice(other.split, None)
        for rows in _cache_sized(self.dense):
            product[dense, other_dense] += (self.dense[rows].T * weights[rows]) @ other.dense[rows]
        if len(other.codes):
            weighted = other.sparse * weights[:, None]
            product[dense, other_groups] = (weighted.T @ self.dense).T
            if len(self.codes):
                product[groups, other_groups] = (self.sparse.T @ weighted).toarray()
        if len(self.codes):
            product[groups, other_dense] = (self.sparse * weights[:, None]).T @ other.dense
        return product

    def row_products(self, middle: Array, other: "Matrix") -> Array:
        """The diagonal of X middle Y'."""
        product = np.empty(len(self.dense))
        for rows in _cache_sized(self.dense):
            left = self.dense[rows] @ middle[: self.split, : other.split]
            for codes, values in zip(self.codes[:, rows], self.values[:, rows], strict=True):
                left += values[:, None] * middle[self.split + codes, : other.split]
            product[rows] = np.einsum("ij,ij->i", left, other.dense[rows])
        for other_codes, other_values in zip(other.codes, other.values, strict=True):
            columns = other.split + other_codes
            left = np.einsum("ij,ji->i", self.dense, middle[: self.split, columns])
            for codes, values in zip(self.codes, self.values, strict=True):
                left += values * middle[self.split + codes, columns]
            product += left * other_values
        return product


def _cache_sized(dense: Array) -> list[slice]:
    step = max(2**16 // max(dense.shape[1], 1), 512)
    return [slice(start, start + step) for start in range(0, len(dense), step)]
