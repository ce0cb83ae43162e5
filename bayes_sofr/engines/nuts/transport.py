"""The exact change of variables (whitening) that makes the posterior easy for NUTS.

With the likelihood replaced by a fixed quadratic, the coefficients b are Gaussian given the prior
sds. The sampler moves in that Gaussian's standard normal coordinates z, and in the log sds. A
Cholesky factor of the whole precision would cost O(p^3) for every gradient, so the coefficients
come in stages, each conditional on those before it and with those after it integrated out at the
reference sds:

    M(sd) = data precision + prior precision(sd) = L L'
    b = L^-T (L^-1 (shift - coupling b_before) + z)

A stage with one prior sd is diagonalised once, which leaves O(p^2). Any such map is exact, as its
Jacobian is known; a poor quadratic costs only speed.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.bordered import Bordered
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.gaussian.algebra import Information, submatrix
from bayes_sofr.engines.gaussian.information import information_matrix, positive_curvature
from bayes_sofr.engines.gaussian.laplace import LARGEST_SHIFT, corrected_gaussian
from bayes_sofr.engines.gaussian.mode import Mode
from bayes_sofr.engines.priors.hyperprior import HyperpriorForm
from bayes_sofr.engines.priors.joint_prior import JointPrior

# Larger stages take a cheaper form: many groups a diagonal one, a surface one common scale.
_MAX_ROTATED_GROUPS = 60
_MAX_FACTORED_SIZE = 120
# Added to the reference precision, relative to its diagonal, so that it can be factorised.
_RIDGE = 1e-13


class StageKind(IntEnum):
    """How a stage's precision M follows the prior sds."""

    ROTATED = 0  # M is diagonal after a fixed rotation
    DIAGONAL = 1  # M is taken to be diagonal as it stands
    FACTORED = 2  # M is factorised anew for every gradient


# numba compiles comparisons of plain integers faster than those of an enum's members.
DIAGONAL = int(StageKind.DIAGONAL)
FACTORED = int(StageKind.FACTORED)


class StageEntry(NamedTuple):
    """Where a stage's coefficients and matrices are. `Transport.stages` has a record of these.

    Attributes
    ----------
    kind : int
        A `StageKind`.
    start, size : int
        The position of its first coefficient, and the number of its coefficients.
    coupling_at : int
        Where its coupling matrix starts in `Transport.matrices`. That has a row for each of the
        stage's coefficients, and a column for each of the model's first `width`. Among the terms
        of one large factor it has a further column for each earlier term, whose effect in the
        same group it multiplies.
    square_at : int
        Where its square matrix starts: the rotation, or a factored stage's data precision. A
        diagonal stage has none.
    width : int
        The number of earlier coefficients on which all of the stage's coefficients depend.
    """

    kind: int
    start: int
    size: int
    coupling_at: int
    square_at: int
    width: int


# Compiled code reads records of these types by the names of their fields.
STAGE_RECORD = np.dtype([(name, np.int64) for name in StageEntry._fields])
HYPERPRIOR_RECORD = np.dtype([(name, np.float64) for name in HyperpriorForm._fields])


class Transport(NamedTuple):
    """The change of variables and the prior, as flat arrays for the compiled kernels.

    Arrays over the coefficients are in the order of the stages.

    Attributes
    ----------
    stages : records of shape (stages,)
        Each has the fields of `StageEntry`.
    matrices : array
        The stages' coupling and square matrices, flattened and laid end to end.
    shift : array of shape (coefficients,)
        A stage's precision times its conditional mean, when all earlier coefficients are zero.
    base, gain : arrays of shape (coefficients,)
        Unless a stage is factored, M is the diagonal `base + gain * exp(-2 sd_shares @ log_sd)`.
    sd_shares : array of shape (stages, sds)
        The weights that average a stage's log sds.
    order : array of shape (coefficients,)
        Each coefficient's position in the model.
    location, linear_precision, tail_df, weights, exponents : arrays
        The coefficients' prior, as in `JointPrior`. Without multipliers, `exponents` has no rows.
    hyperpriors : records of shape (sds,)
        Each has the fields of `HyperpriorForm`.
    log_sd : array of shape (sds,)
        The reference log sds, which include the fixed ones.
    free : array
        The positions of the sds that are sampled.
    """

    stages: Array
    matrices: Array
    shift: Array
    base: Array
    gain: Array
    sd_shares: Array
    order: Array
    location: Array
    linear_precision: Array
    tail_df: Array
    weights: Array
    exponents: Array
    hyperpriors: Array
    log_sd: Array
    free: Array


class _Stage(NamedTuple):
    """A stage's kind, and the positions in the model of its coefficients and of its prior sds."""

    kind: StageKind
    coefficients: Array
    sds: Array


class _StageMap(NamedTuple):
    """One stage's part of a `Transport`, with `gain` for the reference sds."""

    coupling: Array
    square: Array
    shift: Array
    base: Array
    gain: Array


class _StagePrecision(NamedTuple):
    """A stage's precision M in the form of its kind.

    `times` multiplies columns of the stage's coefficients by M at the reference sds, and gives the
    result in the rotated coordinates if there is a rotation.
    """

    square: Array
    base: Array
    gain: Array
    times: Callable[[Array], Array]


class _GroupFactor(NamedTuple):
    """The columns of the triangular factor U that belong to one term of a large factor.

    `diagonal` has an entry for each group, and `above` a row with the non-zero entries above it.
    """

    diagonal: Array
    above: Array


def build_transport(
    design: Design, prior: JointPrior, mode: Mode, is_mean: bool = False
) -> Transport:
    """Return the change of variables that whitens the Gaussian approximation near `mode`.

    The Gaussian's centre is moved from the mode towards the posterior mean, unless `is_mean` says
    that `mode` is there already.
    """
    stages = _plan_stages(design, prior)
    order = np.concatenate([stage.coefficients for stage in stages])
    centre, information = _reference_gaussian(design, prior, mode, is_mean)
    ridge = _RIDGE * (information.diagonal() + np.abs(mode.information.diagonal()))
    upper, group_factors = _factorise(information, mode.precision + ridge, order)
    centre = centre[order]
    penalty = prior.penalty(mode.log_sd)

    entries = []
    maps = []
    sd_shares = np.zeros((len(stages), len(mode.log_sd)))
    start = coupling_at = 0
    for number, stage in enumerate(stages):
        size = len(stage.coefficients)
        span = slice(start, start + size)
        varying = penalty[stage.coefficients] if len(stage.sds) else np.zeros(size)
        if start < len(upper):
            stage_map = _dense_stage_map(stage.kind, upper, span, centre, varying)
        else:
            stage_map = _group_stage_map(group_factors.pop(0), len(upper), span, centre, varying)
        sd_shares[number, stage.sds] = 1 / max(len(stage.sds), 1)
        gain = stage_map.gain * np.exp(2 * sd_shares[number] @ mode.log_sd)
        maps.append(stage_map._replace(gain=gain))
        square_at = coupling_at + stage_map.coupling.size
        width = min(start, len(upper))
        entries.append(StageEntry(stage.kind, start, size, coupling_at, square_at, width))
        start += size
        coupling_at = square_at + stage_map.square.size
    exponents = prior.weights[:0] if prior.exponents is None else prior.exponents
    return Transport(
        stages=np.array(entries, dtype=STAGE_RECORD),
        matrices=np.concatenate([np.append(each.coupling, each.square) for each in maps]),
        shift=np.concatenate([each.shift for each in maps]),
        base=np.concatenate([each.base for each in maps]),
        gain=np.concatenate([each.gain for each in maps]),
        sd_shares=sd_shares,
        order=order.astype(np.int64),
        location=prior.location[order],
        linear_precision=prior.linear_precision[order],
        tail_df=prior.tail_df[order],
        weights=np.ascontiguousarray(prior.weights[:, order]),
        exponents=np.ascontiguousarray(exponents[:, order]),
        hyperpriors=np.array([tuple(form) for form in prior.forms.T], dtype=HYPERPRIOR_RECORD),
        log_sd=np.array(mode.log_sd, dtype=float),
        free=np.flatnonzero(prior.is_free).astype(np.int64),
    )


def _plan_stages(design: Design, prior: JointPrior) -> list[_Stage]:
    """Divide the coefficients into stages, in the order in which they are conditioned.

    Smooth terms come first. Coefficients without a free prior sd are exactly linear in those
    before them, and many groups are independent given all else, so these come last.
    """
    smooth = []
    groups = []
    largest_factor = []
    is_staged = np.zeros(design.layout.size, dtype=bool)
    for block in design.layout.blocks:
        sds = np.arange(block.sds.start, block.sds.stop)
        if design.grouping and block.coefficients.start in design.grouping.groups[0]:
            free_sds = sds[prior.is_free[sds]]
            largest_factor.append(_Stage(StageKind.DIAGONAL, np.r_[block.coefficients], free_sds))
            is_staged[block.coefficients] = True
            continue
        if block.term.is_local:
            # Its two parts repeat one another, so they must be whitened together.
            smooth += [_Stage(StageKind.FACTORED, *function) for function in block.local_functions]
            is_staged[block.coefficients] = True
            continue
        for members in _overlapping_sds(prior, sds):
            if not prior.is_free[members].any():
                continue
            coefficients = np.flatnonzero(prior.weights[members].any(axis=0))
            if is_staged[coefficients].all():  # with another class's, which have the same sds
                continue
            is_staged[coefficients] = True
            if block.term.is_group and len(coefficients) > _MAX_ROTATED_GROUPS:
                groups.append(_Stage(StageKind.DIAGONAL, coefficients, members))
            elif len(members) > 1 and len(coefficients) <= _MAX_FACTORED_SIZE:
                smooth.append(_Stage(StageKind.FACTORED, coefficients, members))
            else:
                smooth.append(_Stage(StageKind.ROTATED, coefficients, members))
    rest = []
    if not is_staged.all():
        rest.append(_Stage(StageKind.ROTATED, np.flatnonzero(~is_staged), np.array([], dtype=int)))
    groups.sort(key=lambda stage: len(stage.coefficients))
    return [*smooth, *rest, *groups, *largest_factor]


def _overlapping_sds(prior: JointPrior, sds: Array) -> list[Array]:
    """Split a term's sds into sets: one for each sd whose penalty shares no coefficient with
    another's, and a last one, possibly empty, for all the others."""
    supports = prior.weights[sds] > 0
    is_shared = supports[:, supports.sum(axis=0) > 1].any(axis=1)
    return [*sds[~is_shared, None], sds[is_shared]]


def _reference_gaussian(
    design: Design, prior: JointPrior, mode: Mode, is_mean: bool
) -> tuple[Array, Information]:
    """Return the centre and the data information of the quadratic that replaces the likelihood.

    The information is positive semi-definite, so that M is positive definite at any prior sds.
    """
    with np.errstate(all="ignore"):
        corrected, _, distance = corrected_gaussian(design, prior, mode)
        candidates = [mode.coefficients]
        if distance < LARGEST_SHIFT and not is_mean:
            candidates.insert(0, corrected)
        for centre in candidates:
            eta = design.predictors(centre)
            log_density, score = design.likelihood.score(eta)
            curvature = design.likelihood.curvature(eta, score)
            if np.isfinite(curvature).all() and np.isfinite(log_density).all():
                break
    # Classes and a baseline hazard have an observed information that is already so.
    if design.family.kind != "categorical" and design.family.shown == design.family.parameters:
        curvature = positive_curvature(curvature, design.response.weights)
    return centre, information_matrix(design, curvature)


def _factorise(
    information: Information, diagonal: Array, order: Array
) -> tuple[Array, list[_GroupFactor]]:
    """Factorise `information + diag(diagonal)`, taken in `order`, as U U' with U upper triangular.

    Such a factor conditions each stage on those before it. Return its dense leading block, and
    its columns for each term of a large factor, which come last.
    """
    group_factors = []
    if isinstance(information, Bordered):
        terms = information.groups.shape[1]
        group_diagonals = diagonal[information.groups][..., None] * np.eye(terms)
        roots = _upper_cholesky(information.blocks + group_diagonals)
        places = np.searchsorted(information.rest, order[: len(information.rest)])
        crossed = np.linalg.solve(roots, information.border[..., places])
        for term in range(terms):
            above = np.hstack([crossed[:, term], roots[:, :term, term]])
            group_factors.append(_GroupFactor(roots[:, term, term], above))
        explained = np.tensordot(crossed, crossed, ((0, 1), (0, 1)))
        precision = submatrix(information.corner, places) - explained
    else:
        precision = submatrix(information, order)
    return _upper_cholesky(precision + np.diag(diagonal[order[: len(precision)]])), group_factors


def _upper_cholesky(matrix: Array) -> Array:
    """Return the upper triangular U with U U' = matrix, for one matrix or a stack."""
    return np.linalg.cholesky(matrix[..., ::-1, ::-1])[..., ::-1, ::-1]


def _dense_stage_map(
    kind: StageKind, upper: Array, span: slice, centre: Array, varying: Array
) -> _StageMap:
    """Return the map of the stage at `span` within the dense factor `upper`.

    `varying` is the part of its reference precision's diagonal that changes with the prior sds.
    """
    regression = linalg.solve_triangular(upper[span, span], upper[: span.start, span].T, trans="T")
    precision = _stage_precision(kind, upper[span, span], varying)
    coupling = precision.times(regression)
    shift = precision.times(centre[span, None])[:, 0] + coupling @ centre[: span.start]
    return _StageMap(coupling, precision.square, shift, precision.base, precision.gain)


def _group_stage_map(
    factor: _GroupFactor, width: int, span: slice, centre: Array, varying: Array
) -> _StageMap:
    """Return the map of one term of a large factor, which follows `width` dense coefficients."""
    precision = factor.diagonal**2
    coupling = factor.diagonal[:, None] * factor.above
    earlier_terms = centre[width : span.start].reshape(-1, len(precision))
    shift = precision * centre[span] + np.vecdot(coupling[:, width:], earlier_terms.T)
    shift = shift + coupling[:, :width] @ centre[:width]
    return _StageMap(coupling, np.empty(0), shift, np.maximum(precision - varying, 0), varying)


def _stage_precision(kind: StageKind, upper: Array, varying: Array) -> _StagePrecision:
    """Split a stage's reference precision, `upper @ upper.T`, into a fixed and a varying part."""
    size = len(upper)
    if kind == StageKind.DIAGONAL:
        total = np.maximum(np.einsum("ij,ij->i", upper, upper), varying)
        return _StagePrecision(np.empty(0), total - varying, varying, lambda x: total[:, None] * x)
    if not varying.any():
        rotation = linalg.solve_triangular(upper, np.eye(size), trans="T")
        return _StagePrecision(rotation, np.ones(size), np.zeros(size), lambda x: upper.T @ x)
    root = np.sqrt(varying)
    vectors, singular_values, _ = np.linalg.svd(upper / root[:, None])
    total = np.maximum(singular_values**2, 1)
    if kind == StageKind.FACTORED:
        scaled = root[:, None] * vectors
        data_precision = (scaled * (total - 1)) @ scaled.T
        return _StagePrecision(
            square=data_precision,
            base=np.zeros(size),
            gain=np.zeros(size),
            times=lambda x: data_precision @ x + varying[:, None] * x,
        )
    return _StagePrecision(
        square=vectors / root[:, None],
        base=total - 1,
        gain=np.ones(size),
        times=lambda x: total[:, None] * ((vectors.T * root) @ x),
    )
