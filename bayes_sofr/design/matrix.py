"""One predictor's design matrix: dense columns, then sparse ones for group effects."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Union

import numpy as np

from bayes_sofr.base.arrays import Array, RowSelector

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Products run over chunks of rows that fit in the processor's cache.
_ENTRIES_PER_CHUNK = 2**16
_MIN_ROWS_PER_CHUNK = 512


@dataclass(frozen=True, eq=False)
class Matrix:
    """The design matrix X of one predictor, with its group terms stored as one entry a row.

    Attributes
    ----------
    dense : array (rows, dense columns)
        The first columns, which belong to the terms that are not group terms.
    codes : array (group terms, rows)
        The column of each group term's entry in each row, counted from the end of the dense ones.
    values : array (group terms, rows)
        The value of that entry.
    size : int
        The total number of columns.
    """

    dense: Array
    codes: Array
    values: Array
    size: int

    @classmethod
    def of(cls, dense: Array) -> "Matrix":
        """Return a matrix with these dense columns and no group terms."""
        rows, size = dense.shape
        return cls(dense, np.empty((0, rows), dtype=np.intp), np.empty((0, rows)), size)

    def with_leading_columns(self, columns: Array) -> "Matrix":
        """Return the matrix with more dense columns put in front of it."""
        dense = np.hstack([columns, self.dense])
        return Matrix(dense, self.codes, self.values, self.size + columns.shape[1])

    @property
    def dense_size(self) -> int:
        """The number of dense columns, which is the position of the first group column."""
        return self.dense.shape[1]

    @cached_property
    def sparse(self) -> "csr_array":
        """The group terms' columns as a sparse array."""
        from scipy.sparse import csr_array

        rows = np.broadcast_to(np.arange(len(self.dense)), self.codes.shape).ravel()
        shape = (len(self.dense), self.size - self.dense_size)
        return csr_array((self.values.ravel(), (rows, self.codes.ravel())), shape=shape)

    def take(self, rows: RowSelector) -> "Matrix":
        """Return the matrix of the selected rows."""
        return Matrix(self.dense[rows], self.codes[:, rows], self.values[:, rows], self.size)

    def select_columns(self, kept: Array) -> "Matrix":
        """Return the columns where the mask `kept` is true. It must not divide a group term."""
        is_kept_dense = kept[: self.dense_size]
        dense = self.dense if is_kept_dense.all() else self.dense[:, is_kept_dense]
        is_kept_term = kept[self.dense_size + self.codes[:, :1]].any(axis=1)
        new_codes = np.cumsum(kept[self.dense_size :]) - 1
        codes = new_codes[self.codes[is_kept_term]]
        return Matrix(dense, codes, self.values[is_kept_term], int(kept.sum()))

    def columns(self, columns: slice) -> Union[Array, "csr_array"]:
        """Return one term's columns: an array, or a sparse array for a group term."""
        if columns.start < self.dense_size:
            return self.dense[:, columns]
        return self.sparse[:, columns.start - self.dense_size : columns.stop - self.dense_size]

    def times(self, coefficients: Array) -> Array:
        """Return X b for each vector b: coefficients (..., columns) give the shape (..., rows)."""
        product = coefficients[..., : self.dense_size] @ self.dense.T
        for codes, values in zip(self.codes, self.values, strict=True):
            product += coefficients[..., self.dense_size :][..., codes] * values
        return product

    def times_columns(self, columns: Array) -> Array:
        """Return the matrix product X B, where B is `columns`, with a row per column of X."""
        product = self.dense @ columns[: self.dense_size]
        for codes, values in zip(self.codes, self.values, strict=True):
            product += columns[self.dense_size + codes] * values[:, None]
        return product

    def transposed_times(self, vector: Array) -> Array:
        """Return X'v, for a vector v with an entry for each row."""
        product = vector @ self.dense
        if len(self.codes) == 0:
            return product
        weights = (self.values * vector).ravel()
        return np.append(
            product, np.bincount(self.codes.ravel(), weights, self.size - self.dense_size)
        )

    def cross(self, weights: Array, other: "Matrix") -> Array:
        """Return the weighted cross-product X' diag(weights) Y, where Y is `other`, as an array."""
        product = np.zeros((self.size, other.size))
        dense, groups = slice(self.dense_size), slice(self.dense_size, None)
        other_dense, other_groups = slice(other.dense_size), slice(other.dense_size, None)
        for rows in _row_chunks(self.dense):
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
        """Return the diagonal of X M Y', where M is `middle` and Y is `other`.

        If M is the covariance of their coefficients, this is the predictors' covariance by row.
        """
        product = np.empty(len(self.dense))
        for rows in _row_chunks(self.dense):
            left = self.dense[rows] @ middle[: self.dense_size, : other.dense_size]
            for codes, values in zip(self.codes[:, rows], self.values[:, rows], strict=True):
                left += values[:, None] * middle[self.dense_size + codes, : other.dense_size]
            product[rows] = np.einsum("ij,ij->i", left, other.dense[rows])
        for other_codes, other_values in zip(other.codes, other.values, strict=True):
            columns = other.dense_size + other_codes
            left = np.einsum("ij,ji->i", self.dense, middle[: self.dense_size, columns])
            for codes, values in zip(self.codes, self.values, strict=True):
                left += values * middle[self.dense_size + codes, columns]
            product += left * other_values
        return product


def _row_chunks(dense: Array) -> list[slice]:
    """Return slices that cut an array's rows into chunks that fit in the processor's cache."""
    step = max(_ENTRIES_PER_CHUNK // max(dense.shape[1], 1), _MIN_ROWS_PER_CHUNK)
    return [slice(start, start + step) for start in range(0, len(dense), step)]
