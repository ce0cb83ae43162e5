"""Variables of xarray whose values are computed when they are first read."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike
from xarray.core import indexing

from bayes_sofr.base.arrays import Array


class _Deferred(xr.backends.BackendArray):
    """An array that calls its `source` when it is first indexed, and then keeps the values."""

    def __init__(
        self, source: Callable[[], Array] | Array, shape: tuple[int, ...], dtype: DTypeLike
    ) -> None:
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self._source = source

    def _values(self) -> Array:
        """Return all values, computing them if this is the first call."""
        if callable(self._source):
            self._source = self._source().astype(self.dtype, copy=False).reshape(self.shape)
        return self._source

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(
            key, self.shape, support, self._values().__getitem__
        )

    def __reduce__(self) -> tuple[type["_Deferred"], tuple[Array, tuple[int, ...], DTypeLike]]:
        """Pickle the values, and not the fit from which they are computed."""
        return _Deferred, (self._values(), self.shape, self.dtype)


def lazy_variable(
    compute: Callable[[], Array], sizes: dict[str, int], dtype: DTypeLike = float
) -> xr.Variable:
    """Return a variable whose values `compute` gives when they are first read.

    `sizes` has the length of each dimension, by its name and in order.
    """
    lazy = indexing.LazilyIndexedArray(_Deferred(compute, tuple(sizes.values()), dtype))
    return xr.Variable(tuple(sizes), indexing.MemoryCachedArray(lazy))
