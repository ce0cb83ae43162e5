"""The exact change of variables that makes the posterior easy for NUTS.

With the likelihood replaced by a fixed quadratic, the coefficients given t are Gaussian. The
sampler moves in that Gaussian's standard normal coordinates z, and in log t. A Cholesky factor of
the whole precision would cost O(p^3) for every gradient, so the coefficients come in stages, each
conditional on those before it and with those after it integrated out at the reference t:

    M(t) = data precision + prior precision(t) = L L'
    b = L^-T (L^-1 (c - G b_before) + z)

A stage with one t is diagonalised once, which leaves O(p^2). Any such map is exact, as its
Jacobian is known; a poor quadratic costs only speed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.bordered import Bordered
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.gaussian.algebra import Information, part
from bayes_sofr.engines.gaussian.information import information_matrix, positive_curvature
from bayes_sofr.engines.gaussian.laplace import LARGEST_SHIFT, corrected_gaussian
from bayes_sofr.engines.gaussian.mode import Mode
from bayes_sofr.engines.priors.joint_prior import JointPrior

ROTATED, DIAGONAL, FACTORED = 0, 1, 2
# Larger stages take a cheaper form: many groups a diagonal one, a surface one common scale.
_MOST_ROTATED_GROUPS = 60
_MOST_FACTORED = 120


class Transport(NamedTuple):
    """Flat arrays for the compiled kernels. Coefficients are in the order of the stages.

    A row of `stages` is (kind, start, size, position of G in `store`, position of the square
    matrix there, width). That matrix is the rotation, or for a factored stage the data precision. G
    has a column for each of the first `width` coefficients. Among the terms of one large factor it
    has one more for each earlier term, whose effect in the same group it multiplies. Unless the
    stage is factored, M(t) is diagonal: `base + gain * exp(-2 mixing @ log t)`.
    `by_coefficient` has the rows c, base, gain, and the linear priors' location, precision and
    degrees of freedom.
    """

    stages: Array
    store: Array
    by_coefficient: Array
    mixing: Array
    order: Array
    weights: Array
    forms: Array
    log_sd: Array
    free: Array


@dataclass(frozen=True, eq=False)
class _Stage:
    kind: int
    coefficients: Array
    sds: Array


def build_transport(
    design: Design, prior: JointPrior, mode: Mode, is_mean: bool = False
) -> Transport:
    """Unless `mode` already `is_mean`, the reference is moved from it towards the mean."""
    stages = _stages(design, prior)
    order = np.concatenate([stage.coefficients for stage in stages])
    centre, information = _reference_gaussian(design, prior, mode, is_mean)
    ridge = 1e-13 * (information.diagonal() + np.abs(mode.information.diagonal()))
    upper, by_term = _factored(information, mode.precision + ridge, order)
    centre, penalty = centre[order], prior.penalty(mode.log_sd)

    table, store, rows = [], [], []
    mixing = np.zeros((len(stages), len(mode.log_sd)))
    start = stored = 0
    for number, stage in enumerate(stages):
        own = slice(start, start + len(stage.coefficients))
        mixing[number, stage.sds] = 1 / max(len(stage.sds), 1)
        varying = penalty[stage.coefficients] * bool(len(stage.sds))
        width = min(start, len(upper))
        if start < len(upper):
            regression = linalg.solve_triangular(upper[own, own], upper[:start, own].T, trans="T")
            square, base, gain, weighting = _stage_form(stage.kind, upper[own, own], varying)
            coupling, shift = weighting(regression), weighting(centre[own, None])[:, 0]
        else:
            root, column = by_term.pop(0)
            square, base, gain = np.empty(0), np.maximum(root**2 - varying, 0), varying
            coupling, earlier = root[:, None] * column, centre[width:start].reshape(-1, len(root))
            shift = root**2 * centre[own] + np.vecdot(coupling[:, width:], earlier.T)
        gain = gain * np.exp(2 * mixing[number] @ mode.log_sd)
        shift = shift + coupling[:, :width] @ centre[:width]
        table.append((stage.kind, start, own.stop - start, stored, stored + coupling.size, width))
        store += [coupling.ravel(), square.ravel()]
        rows.append([shift, base, gain])
        start, stored = own.stop, stored + coupling.size + square.size
    linear = np.array([prior.location, prior.linear_precision, prior.tail_df])[:, order]
    return Transport(
        stages=np.array(table, dtype=np.int64),
        store=np.concatenate(store),
        by_coefficient=np.ascontiguousarray(np.vstack([np.hstack(rows), linear])),
        mixing=mixing,
        order=order.astype(np.int64),
        weights=np.ascontiguousarray(prior.weights[:, order]),
        forms=np.ascontiguousarray(prior.forms.T),
        log_sd=np.array(mode.log_sd, dtype=float),
        free=np.flatnonzero(prior.is_free).astype(np.int64),
    )


def _factored(
    information: Information, diagonal: Array, order: Array
) -> tuple[Array, list[tuple[Array, Array]]]:
    """The precision as U U' with U upper triangular, which conditions each stage on those before
    it. For each term of a large factor, which come last: U's diagonal, and by group its column."""
    by_term = []
    if isinstance(information, Bordered):
        count = information.groups.shape[1]
        roots = _upper(information.blocks + diagonal[information.groups][..., None] * np.eye(count))
        places = np.searchsorted(information.rest, order[: len(information.rest)])
        crossed = np.linalg.solve(roots, information.border[..., places])
        by_term = [
            (roots[:, t, t], np.hstack([crossed[:, t], roots[:, :t, t]])) for t in range(count)
        ]
        precision = part(information.corner, places) - np.tensordot(
            crossed, crossed, ((0, 1), (0, 1))
        )
    else:
        precision = part(information, order)
    return _upper(precision + np.diag(diagonal[order[: len(precision)]])), by_term


def _upper(matrix: Array) -> Array:
    return np.linalg.cholesky(matrix[..., ::-1, ::-1])[..., ::-1, ::-1]


def _stages(design: Design, prior: JointPrior) -> list[_Stage]:
    """Smooth terms first. What has no t is exactly linear in what comes before it, and many
    groups are independent given all else, so those come last."""
    smooth, groups, last = [], [], []
    staged = np.zeros(design.layout.size, dtype=bool)
    for block in design.layout.blocks:
        sds = np.arange(block.sds.start, block.sds.stop)
        if design.grouping and block.coefficients.start in design.grouping.groups[0]:
            last.append(_Stage(DIAGONAL, np.r_[block.coefficients], sds[prior.is_free[sds]]))
            staged[block.coefficients] = True
            continue
        supports = prior.weights[sds] > 0
        shared = supports[:, supports.sum(axis=0) > 1].any(axis=1)
        memberships: list[Array] = [*sds[~shared, None], sds[shared]]
        for members in memberships:
            if not prior.is_free[members].any():
                continue
            coefficients = np.flatnonzero(prior.weights[members].any(axis=0))
            staged[coefficients] = True
            if block.term.is_group and len(coefficients) > _MOST_ROTATED_GROUPS:
                groups.append(_Stage(DIAGONAL, coefficients, members))
            else:
                factored = len(members) > 1 and len(coefficients) <= _MOST_FACTORED
                kind = FACTORED if factored else ROTATED
                smooth.append(_Stage(kind, coefficients, members))
    fixed = _Stage(ROTATED, np.flatnonzero(~staged), np.array([], dtype=int))
    groups.sort(key=lambda stage: len(stage.coefficients))
    return [*smooth, *([] if staged.all() else [fixed]), *groups, *last]


def _reference_gaussian(
    design: Design, prior: JointPrior, mode: Mode, is_mean: bool
) -> tuple[Array, Information]:
    """A mean, and an information that is positive semi-definite, whatever t becomes."""
    with np.errstate(all="ignore"):
        corrected, _, distance = corrected_gaussian(design, prior, mode)
        for mean in (*[corrected] * (distance < LARGEST_SHIFT and not is_mean), mode.coefficients):
            eta = design.predictors(mean)
            log_density, score = design.likelihood.score(eta)
            curvature = design.likelihood.curvature(eta, score)
            if np.isfinite(curvature).all() and np.isfinite(log_density).all():
                break
    # Classes and a baseline hazard have an observed information that is already so.
    if design.family.kind != "categorical" and design.family.shown == design.family.parameters:
        curvature = positive_curvature(curvature, design.response.weights)
    return mean, information_matrix(design, curvature)


def _stage_form(
    kind: int, upper: Array, varying: Array
) -> tuple[Array, Array, Array, Callable[[Array], Array]]:
    """The stage's square matrix, `base` and `gain`, and the function that multiplies by its
    reference precision in its own coordinates."""
    size = len(upper)
    if kind == DIAGONAL:
        total = np.maximum(np.einsum("ij,ij->i", upper, upper), varying)
        return np.empty(0), total - varying, varying, lambda x: total[:, None] * x
    if not varying.any():
        rotation = linalg.solve_triangular(upper, np.eye(size), trans="T")
        return rotation, np.ones(size), np.zeros(size), lambda x: upper.T @ x
    root = np.sqrt(varying)
    vectors, singular_values, _ = np.linalg.svd(upper / root[:, None])
    total = np.maximum(singular_values**2, 1)
    if kind == FACTORED:
        scaled = root[:, None] * vectors
        data = (scaled * (total - 1)) @ scaled.T
        return data, np.zeros(size), np.zeros(size), lambda x: data @ x + varying[:, None] * x
    return (
        vectors / root[:, None],
        total - 1,
        np.ones(size),
        lambda x: total[:, None] * ((vectors.T * root) @ x),
    )
