"""The levels of a model's `re` terms, and whether they are new to it when rows are left out."""

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design


def grouping_factors(design: Design) -> dict[str, Array]:
    """Return, by the name of each factor that has an `re` term, each row's code from 0."""
    factors = {}
    for parameter, matrix in zip(design.family.parameters, design.matrices, strict=True):
        blocks = [block for block in design.layout.blocks_of(parameter) if block.term.is_group]
        for block, codes in zip(blocks, matrix.codes, strict=True):
            factors[block.inputs[0].name] = np.unique(codes, return_inverse=True)[1]
    return factors


def sole_groups(levels: Array, groups: Array, level_count: int = 0) -> Array:
    """Return, for each level, the one group that has all of its rows, or -1 if there is none.

    `levels` and `groups` have a code from 0 for each row.
    """
    owners = np.full(max(levels.max(initial=-1) + 1, level_count), -1)
    owners[levels] = groups
    owners[levels[owners[levels] != groups]] = -1
    return owners


def known_factors(design: Design, groups: Array | None) -> dict[str, Array]:
    """Return the `grouping_factors` with levels that keep rows in the fit when a group is out.

    The held-out predictions then use those levels' estimated effects. Without `groups`, each row is
    left out alone.
    """
    groups = np.arange(len(design)) if groups is None else groups
    return {
        name: levels
        for name, levels in grouping_factors(design).items()
        if (sole_groups(levels, groups) < 0).any()
    }


def sole_groups_of_coefficients(design: Design, groups: Array) -> Array:
    """Return, for each coefficient, the one group whose rows alone have that `re` effect, or -1."""
    owners = np.full(design.layout.size, -1)
    for matrix, span in zip(design.matrices, design.layout.spans, strict=True):
        everyones = np.tile(groups, len(matrix.codes))
        effect_count = matrix.size - matrix.dense_size
        effects = slice(span.start + matrix.dense_size, span.stop)
        owners[effects] = sole_groups(matrix.codes.ravel(), everyones, effect_count)
    return owners
