"""Splitting a design into the factor with the most group effects, and the rest.

Each row belongs to one group, so that factor's part of the information matrix is block diagonal.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.matrix import Matrix

if TYPE_CHECKING:
    from bayes_sofr.design.structure import Block, Layout

# Fewer effects are quicker in dense matrices.
_MIN_EFFECTS = 100


@dataclass(frozen=True, eq=False)
class Grouping:
    """A design split into the group terms of one factor, and all its other columns.

    Attributes
    ----------
    rest : array
        The positions of the other coefficients among the model's.
    groups : array (groups, terms)
        The positions of the factor's coefficients among the model's.
    others : tuple of Matrix
        Each predictor's matrix without the factor's columns.
    codes : array (rows,)
        Each row's group.
    predictor_indices : list of int
        For each of the factor's terms, the index of the predictor that has it.
    values : array (terms, rows)
        Each term's one entry in each row: 1 for a group intercept, or a group slope's covariate.
    """

    rest: Array
    groups: Array
    others: tuple[Matrix, ...]
    codes: Array
    predictor_indices: list[int]
    values: Array


def largest_grouping(layout: "Layout", matrices: tuple[Matrix, ...]) -> Grouping | None:
    """Split off the factor with the most group effects, or return None if it has only a few."""
    blocks_by_factor: dict[str, list[Block]] = {}
    for block in layout.blocks:
        if block.term.is_group:
            blocks_by_factor.setdefault(block.inputs[0].expression, []).append(block)
    blocks = max(blocks_by_factor.values(), key=_count_effects, default=[])
    if _count_effects(blocks) < _MIN_EFFECTS:
        return None

    groups = np.column_stack([np.r_[block.coefficients] for block in blocks])
    is_rest = ~np.isin(np.arange(layout.size), groups)
    predictors = [layout.family.parameters.index(block.parameter) for block in blocks]
    term_matrices = []
    for predictor, block in zip(predictors, blocks, strict=True):
        matrix = matrices[predictor]
        term_matrices.append(
            matrix.select_columns(np.isin(np.arange(matrix.size), np.r_[block.columns]))
        )
    spans = zip(matrices, layout.spans, strict=True)
    return Grouping(
        rest=np.flatnonzero(is_rest),
        groups=groups,
        others=tuple(matrix.select_columns(is_rest[span]) for matrix, span in spans),
        codes=term_matrices[0].codes[0],
        predictor_indices=predictors,
        values=np.vstack([matrix.values for matrix in term_matrices]),
    )


def _count_effects(blocks: "list[Block]") -> int:
    """Return the total number of coefficients in these group terms."""
    return sum(block.term.size for block in blocks)
