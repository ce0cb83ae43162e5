"""Variables of xarray whose values are computed when they are first read."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from bayes_sofr.base.arrays import Array


class _Deferred(xr.backends.BackendArray):
    def __init__(
        self, source: Callable[[], Array] | Array, shape: tuple[int, ...], dtype: Any
    ) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self._source = source

    def _values(self) -> Array:
        if callable(self._source):
            self._source = self._source().astype(self.dtype, copy=False).reshape(self.shape)
        return self._source

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(
            key, self.shape, support, self._values().__getitem__
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the values, and not the fit that gives them."""
        return _Deferred, (self._values(), self.shape, self.dtype)


def deferred(
    compute: Callable[[], Array], sizes: dict[str, int], dtype: Any = float
) -> xr.Variable:
    lazy = indexing.LazilyIndexedArray(_Deferred(compute, tuple(sizes.values()), dtype))
    return xr.Variable(tuple(sizes), indexing.MemoryCachedArray(lazy))
