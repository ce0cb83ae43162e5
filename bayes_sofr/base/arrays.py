"""The array type that all layers share, and ways to pick positions in one."""

from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def spans_of(sizes: Iterable[int]) -> list[slice]:
    """The places of parts with these sizes, laid end to end."""
    return [slice(*ends) for ends in pairwise(accumulate(map(int, sizes), initial=0))]


def evenly(count: int, most: int) -> Array:
    """At most `most` of the positions below `count`, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
