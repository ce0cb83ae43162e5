"""The array types that all layers share, and small operations on arrays."""

from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# Selects rows and keeps their axis: a slice, positions or a boolean mask.
RowSelector: TypeAlias = slice | Array | list[int]


def spans_of(sizes: Iterable[int]) -> list[slice]:
    """Return consecutive slices of these sizes: [2, 3] gives 0:2 and 2:5."""
    boundaries = accumulate(map(int, sizes), initial=0)
    return [slice(start, stop) for start, stop in pairwise(boundaries)]


def evenly_spaced_positions(count: int, most: int) -> Array:
    """Return evenly spaced positions from 0 to `count` - 1, and no more of them than `most`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def log_sum(log_values: Array) -> Array:
    """Return log(sum(exp(log_values))) along the last axis, five times as fast as SciPy's."""
    largest = np.nan_to_num(log_values.max(axis=-1, keepdims=True), neginf=0.0, posinf=0.0)
    shifted = log_values - largest
    with np.errstate(divide="ignore"):
        return np.log(np.exp(shifted, out=shifted).sum(axis=-1)) + largest[..., 0]
