"""Taking each group of rows out of a Gaussian posterior, in closed form.

Let a group's predictors have the posterior covariance V = Z Z', and let its log-likelihood be
quadratic in them, with the gradient s at their posterior mean and the Hessian -C. Without the group
they have the covariance V* = Z (I - Z' C Z)^-1 Z', and their mean moves by -V* s. An effect that
only this group informs, such as its own `re` level, thereby returns to its prior.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.bordered import BorderedFactor
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.gaussian.algebra import Factor, solve_half

_CELLS_IN_A_BATCH = 2**20
# A group that leaves less than this share of the precision in some direction is all that determines
# it, and what remains is rounding.
_MIN_REMAINING_SHARE = 1e-8


class QuadraticModel(NamedTuple):
    """A Gaussian posterior, with each row's log-likelihood as a quadratic around its mean.

    Attributes
    ----------
    factor : matrix
        The Cholesky factor of the posterior precision of the first few predictors' coefficients.
    score : array of shape (predictors, rows)
    curvature : array of shape (predictors, predictors, rows)
        The gradient and minus the Hessian, both times the rows' weights.
    """

    factor: Factor
    score: Array
    curvature: Array


class Deletion(NamedTuple):
    """What becomes of each row's predictors when its group is taken out.

    Attributes
    ----------
    shifts : array of shape (rows, predictors)
        The change in their mean.
    covariances : array of shape (rows, predictors, predictors)
    log_determinants : array of shape (groups,)
        log |I - Z' C Z|. It is NaN for a group without which the posterior is improper.
    distances : array of shape (groups,)
        s' V* s, the squared change in the coefficients under their new precision.
    """

    shifts: Array
    covariances: Array
    log_determinants: Array
    distances: Array


@dataclass(frozen=True, eq=False)
class GroupBatch:
    """Groups of like size, whose algebra is done at once.

    Attributes
    ----------
    groups : array of shape (groups,)
        Their codes.
    rows, is_row : arrays of shape (groups, size)
        The positions of their rows. A smaller group is padded with its last row, and `is_row` is
        false there.
    slots : array of shape (groups, size)
        Numbers the levels of the design's `grouping` within each group, from 0.
    """

    groups: Array
    rows: Array
    is_row: Array
    slots: Array


def group_batches(design: Design, groups: Array) -> list[GroupBatch]:
    """Return the groups in batches, in each of which sizes differ by a factor of two at most."""
    levels = design.grouping.codes if design.grouping else np.zeros_like(groups)
    order = np.lexsort((levels, groups))
    level_numbers = np.cumsum(np.diff(levels[order], prepend=-1) != 0)
    sizes = np.bincount(groups)
    starts = np.cumsum(sizes) - sizes
    classes = np.ceil(np.log2(sizes))
    cells_in_a_row = len(design.matrices) * _root_width(design)
    batches = []
    for size_class in np.unique(classes):
        members = np.flatnonzero(classes == size_class)
        places = np.arange(sizes[members].max())
        step = max(_CELLS_IN_A_BATCH // (len(places) * cells_in_a_row), 1)
        for codes in np.split(members, range(step, len(members), step)):
            positions = starts[codes, None] + np.minimum(places, sizes[codes, None] - 1)
            slots = level_numbers[positions] - level_numbers[positions[:, :1]]
            batches.append(GroupBatch(codes, order[positions], places < sizes[codes, None], slots))
    return batches


def _root_width(design: Design) -> int:
    """Return the number of coefficients that are not effects of the design's `grouping`."""
    return max(len(design.grouping.rest) if design.grouping else design.layout.size, 1)


def deletion_operations(design: Design, batches: list[GroupBatch]) -> float:
    """Return roughly how many multiplications `delete_groups` takes within the groups."""
    effects_of_a_level = design.grouping.groups.shape[1] if design.grouping else 0
    total = 0.0
    for batch in batches:
        height = batch.rows.shape[1] * len(design.matrices)
        width = _root_width(design) + effects_of_a_level * (int(batch.slots.max()) + 1)
        total += len(batch.groups) * height * width * min(height, width)
    return total


def delete_groups(design: Design, model: QuadraticModel, batches: list[GroupBatch]) -> Deletion:
    """Return the Gaussian posterior of each row's predictors, had its group been left out."""
    count = len(model.score)
    group_count = sum(len(batch.groups) for batch in batches)
    deletion = Deletion(
        np.empty((len(design), count)),
        np.empty((len(design), count, count)),
        np.empty(group_count),
        np.empty(group_count),
    )
    shared_root = _shared_root(model.factor)
    for batch in batches:
        root = _predictor_root(design, batch, shared_root, count)
        if isinstance(model.factor, BorderedFactor):
            root = np.concatenate([root, _level_root(design, batch, model.factor, count)], axis=-1)
        _delete_batch(deletion, model, batch, _narrowed(root))
    return deletion


def _shared_root(factor: Factor) -> Array:
    """Return R, with a row for each coefficient, such that R R' is their covariance.

    For a bordered factor, that leaves out the variance of each level's effects given the rest.
    """
    if isinstance(factor, BorderedFactor):
        return np.ascontiguousarray(factor.covariance().root.T)
    return solve_half(factor, np.eye(len(factor)))


def _predictor_root(design: Design, batch: GroupBatch, shared_root: Array, count: int) -> Array:
    """Return X R for the first `count` predictors, as (groups, size, predictors, columns)."""
    rows = batch.rows.ravel()
    by_predictor = [
        matrix.take(rows).times_columns(shared_root[span])
        for matrix, span in zip(design.matrices[:count], design.layout.spans, strict=False)
    ]
    return np.stack(by_predictor, axis=1).reshape(*batch.rows.shape, count, -1)


def _level_root(design: Design, batch: GroupBatch, factor: BorderedFactor, count: int) -> Array:
    """Return the columns of Z for what `_shared_root` leaves out: a few for each group's levels."""
    grouping = design.grouping
    assert grouping is not None  # only then is a factor bordered
    inverses = factor.block_inverses[grouping.codes[batch.rows]]
    by_row = np.zeros((*batch.rows.shape, count, inverses.shape[-1]))
    for term, predictor in enumerate(grouping.predictor_indices):
        by_row[:, :, predictor] += inverses[..., term] * grouping.values[term, batch.rows, None]
    is_in_slot = batch.slots[..., None] == np.arange(batch.slots.max() + 1)
    root = is_in_slot[:, :, None, :, None] * by_row[:, :, :, None, :]
    return root.reshape(*batch.rows.shape, count, -1)


def _narrowed(root: Array) -> Array:
    """Return a root of the same covariances that has no more columns than rows, for each group."""
    group_count, size, count, width = root.shape
    if width <= size * count:
        return root
    upper = np.linalg.qr(root.reshape(group_count, -1, width).mT, mode="r")
    return upper.mT.reshape(group_count, size, count, -1)


def _delete_batch(
    deletion: Deletion, model: QuadraticModel, batch: GroupBatch, root: Array
) -> None:
    """Fill in the batch's part of `deletion`, from each group's `root` Z."""
    group_count, size, count, width = root.shape
    score = model.score.T[batch.rows] * batch.is_row[..., None]
    curvature = model.curvature.T[batch.rows] * batch.is_row[..., None, None]
    flat_shape = (group_count, size * count, width)
    transposed = root.reshape(flat_shape).mT
    weighted = curvature * root if count == 1 else curvature @ root
    lower, is_proper = _cholesky_factors(np.eye(width) - transposed @ weighted.reshape(flat_shape))

    new_root = np.linalg.solve(lower, transposed).mT
    step = score.reshape(group_count, 1, -1) @ new_root
    shifts = -(new_root @ step.mT).reshape(group_count, size, count)
    by_row = new_root.reshape(root.shape)[batch.is_row]
    rows = batch.rows[batch.is_row]
    deletion.shifts[rows] = shifts[batch.is_row]
    deletion.covariances[rows] = np.vecdot(by_row[:, :, None], by_row[:, None])
    log_determinants = 2 * np.log(np.einsum("gaa->ga", lower)).sum(axis=1)
    deletion.log_determinants[batch.groups] = np.where(is_proper, log_determinants, np.nan)
    deletion.distances[batch.groups] = np.vecdot(step, step)[:, 0]


def _cholesky_factors(matrices: Array) -> tuple[Array, Array]:
    """Return each matrix's Cholesky factor, and whether it is clearly positive definite.

    One that is not gets the identity.
    """
    identity = np.eye(matrices.shape[-1])
    try:
        lower = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        is_definite = np.linalg.eigvalsh(np.nan_to_num(matrices))[:, 0] > _MIN_REMAINING_SHARE
        lower = np.linalg.cholesky(np.where(is_definite[:, None, None], matrices, identity))
    else:
        is_definite = (np.einsum("gaa->ga", lower) ** 2 > _MIN_REMAINING_SHARE).all(axis=1)
    return np.where(is_definite[:, None, None], lower, identity), is_definite
