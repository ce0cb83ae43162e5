"""The factor with the most group effects, apart from the rest of a design."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.matrix import Matrix

# Fewer effects are quicker in dense matrices.
_LEAST_EFFECTS = 100


@dataclass(frozen=True, eq=False)
class Grouping:
    """`groups` has the coefficients by group and term, and `rest` the others, whose matrices by
    predictor are `others`. A row belongs to the group in `codes`. Each term has its predictor in
    `owners`, and its entry in every row in `values`."""

    rest: Array
    groups: Array
    others: tuple[Matrix, ...]
    codes: Array
    owners: list[int]
    values: Array


def largest_grouping(layout: Any, matrices: tuple[Matrix, ...]) -> Grouping | None:
    """None if no factor has many."""
    by_factor: dict[str, list[Any]] = {}
    for block in (block for block in layout.blocks if block.term.is_group):
        by_factor.setdefault(block.inputs[0].expression, []).append(block)
    blocks = max(by_factor.values(), key=lambda own: len(own) * own[0].term.size, default=[])
    if sum(block.term.size for block in blocks) < _LEAST_EFFECTS:
        return None
    groups = np.column_stack([np.r_[block.coefficients] for block in blocks])
    is_rest = ~np.isin(np.arange(layout.size), groups)
    owners = [layout.family.parameters.index(block.parameter) for block in blocks]
    terms = [
        matrices[q].only(np.isin(np.arange(matrices[q].size), np.r_[block.columns]))
        for q, block in zip(owners, blocks, strict=True)
    ]
    others = tuple(x.only(is_rest[span]) for x, span in zip(matrices, layout.spans, strict=True))
    values = np.vstack([term.values for term in terms])
    return Grouping(np.flatnonzero(is_rest), groups, others, terms[0].codes[0], owners, values)
