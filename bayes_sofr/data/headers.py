"""Which columns of a wide table form curves."""

import re
from collections import defaultdict
from collections.abc import Iterable

LEAST_GRID_POINTS = 4

_CURVE_COLUMN = re.compile(r"(.+)_([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)", re.DOTALL)


def curve_columns(names: Iterable[str]) -> dict[str, list[tuple[int, float]]]:
    """For each stem of the columns `stem_<number>`, their positions and grid points."""
    found = defaultdict(list)
    for position, name in enumerate(names):
        if match := _CURVE_COLUMN.fullmatch(name):
            found[match[1]].append((position, float(match[2])))
    return dict(found)
