"""The change of variables of `transport`, the prior and their gradients, compiled for all models.

A position is the whitened coefficients z followed by the free log prior sds. `to_coefficients` is
the forward pass, and `to_position` the backward pass of reverse-mode differentiation. Plain loops
compile several times faster than array expressions, and the result is cached on disk.
"""

from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.engines.nuts.compiling import inner, inner_in_order
from bayes_sofr.engines.nuts.transport import DIAGONAL, FACTORED, StageEntry, Transport
from bayes_sofr.engines.priors.hyperprior import evaluate_form

WORD_BYTES = 8

_evaluate_form = inner(evaluate_form)


class Workspace(NamedTuple):
    """The arrays of one evaluation, which carry the forward pass over to the backward one.

    All but `log_sd` and `factors` have an entry for each coefficient, in the order of the stages.

    Attributes
    ----------
    log_sd : array
        All log prior sds, free and fixed.
    factors : array
        For each factored stage, the inverse of its Cholesky factor and then that factor.
    values : array
        The coefficients.
    weighted_mean : array
        A stage's precision times its mean given the earlier stages.
    precision : array
        The diagonal precision of the stages that are not factored.
    penalty : array
        The prior precision that the penalties give.
    gradient, penalty_gradient : arrays
        The log posterior's gradients in `values` and in `penalty`.
    scratch, running_sum : arrays
        Space that each stage uses afresh, from the start.
    """

    log_sd: Array
    factors: Array
    values: Array
    weighted_mean: Array
    precision: Array
    penalty: Array
    gradient: Array
    penalty_gradient: Array
    scratch: Array
    running_sum: Array


@inner
def dot(first: Array, second: Array, count: int) -> float:
    """Return the dot product of the first `count` entries of two vectors."""
    total = 0.0
    for i in range(count):
        total += first[i] * second[i]
    return total


@inner
def add(result: Array, factor: float, source: Array, count: int) -> None:
    """Add `factor * source` to `result`, in the first `count` entries."""
    for i in range(count):
        result[i] += factor * source[i]


@inner
def _inverse_factor(matrix: Array, diagonal: Array, size: int, result: Array) -> None:
    """Write L^-1 and then L to `result`, where L L' = matrix + diag(diagonal).

    L is lower triangular, and all matrices are flat, row after row.
    """
    lower = result[size * size :]
    for i in range(size):
        row = lower[i * size :]
        inverse_row = result[i * size :]
        for j in range(i):
            row[j] = (matrix[i * size + j] - dot(row, lower[j * size :], j)) / lower[j * size + j]
        row[i] = np.sqrt(matrix[i * size + i] + diagonal[i] - dot(row, row, i))
        for j in range(size):
            inverse_row[j] = 0.0
        for j in range(i):
            add(inverse_row, -row[j] / row[i], result[j * size :], j + 1)
        inverse_row[i] = 1 / row[i]


@inner_in_order
def _diagonal_forward(
    stage: StageEntry,
    scale: float,
    z: Array,
    transport: Transport,
    work: Workspace,
    log_jacobian: float,
) -> float:
    """Write a stage's unrotated coefficients to `work.scratch`. Return the updated log Jacobian.

    The stage's precision is the diagonal `base + gain * scale`, which `work.precision` keeps.
    """
    start = stage.start
    for i in range(stage.size):
        precision = transport.base[start + i] + transport.gain[start + i] * scale
        work.precision[start + i] = precision
        work.scratch[i] = work.weighted_mean[start + i] / precision + z[i] / np.sqrt(precision)
        log_jacobian -= np.log(precision) / 2
    return log_jacobian


@inner
def _write_multiplier_logs(transport: Transport, work: Workspace) -> None:
    """Write the log of the multiplier of each coefficient's prior sd to `work.scratch`."""
    count = len(transport.order)
    for i in range(count):
        work.scratch[i] = 0.0
    for j in range(len(transport.exponents)):
        add(work.scratch, work.log_sd[j], transport.exponents[j], count)


@inner
def _apply_multipliers(transport: Transport, work: Workspace) -> None:
    """Divide `work.penalty` by the squares of the local terms' multipliers."""
    _write_multiplier_logs(transport, work)
    for i in range(len(transport.order)):
        work.penalty[i] *= np.exp(-2 * work.scratch[i])


@inner
def _multipliers_backward(transport: Transport, work: Workspace, sd_gradient: Array) -> None:
    """Carry `work.penalty_gradient` back through `_apply_multipliers`.

    The gradient in the multipliers' logs is added to `sd_gradient`, which is over the free sds.
    """
    count = len(transport.order)
    _write_multiplier_logs(transport, work)
    for i in range(count):
        work.running_sum[i] = work.penalty_gradient[i] * work.penalty[i]
        work.penalty_gradient[i] *= np.exp(-2 * work.scratch[i])
    for j in range(len(transport.free)):
        sd_gradient[j] -= 2 * dot(work.running_sum, transport.exponents[transport.free[j]], count)


@inner
def to_coefficients(
    position: Array, transport: Transport, work: Workspace, coefficients: Array
) -> float:
    """Map a position to `coefficients` and `work.log_sd`, and return the log Jacobian.

    The Jacobian leaves out the rotations, whose determinants are constant.
    """
    count = len(transport.order)
    log_sd = work.log_sd
    values = work.values
    for j in range(len(log_sd)):
        log_sd[j] = transport.log_sd[j]
    for j in range(len(transport.free)):
        log_sd[transport.free[j]] = position[count + j]
    for i in range(count):
        work.penalty[i] = 0.0
    for j in range(len(log_sd)):
        add(work.penalty, np.exp(-2 * log_sd[j]), transport.weights[j], count)
    if len(transport.exponents):
        _apply_multipliers(transport, work)

    log_jacobian = 0.0
    factor_at = 0
    for number in range(len(transport.stages)):
        stage = transport.stages[number]
        kind, start, size, width = stage.kind, stage.start, stage.size, stage.width
        coupling = transport.matrices[stage.coupling_at :]
        square = transport.matrices[stage.square_at :]
        z = position[start:]
        weighted_mean = work.weighted_mean[start:]
        stage_values = values[start:]

        # Condition on the earlier stages.
        earlier_terms = (start - width) // size
        for i in range(size):
            row = coupling[i * (width + earlier_terms) :]
            weighted_mean[i] = transport.shift[start + i] - dot(row, values, width)
            for term in range(earlier_terms):
                weighted_mean[i] -= row[width + term] * values[width + term * size + i]
            stage_values[i] = 0.0

        if kind == FACTORED:
            inverse = work.factors[factor_at:]
            factor_at += 2 * size * size
            _inverse_factor(square, work.penalty[start:], size, inverse)
            for i in range(size):
                row = inverse[i * size :]
                add(stage_values, dot(row, weighted_mean, i + 1) + z[i], row, i + 1)
                log_jacobian += np.log(row[i])
            continue

        scale = np.exp(-2 * dot(transport.sd_shares[number], log_sd, len(log_sd)))
        log_jacobian = _diagonal_forward(stage, scale, z, transport, work, log_jacobian)
        unrotated = work.scratch
        for i in range(size):
            if kind == DIAGONAL:
                stage_values[i] = unrotated[i]
            else:
                stage_values[i] = dot(square[i * size :], unrotated, size)

    for i in range(count):
        coefficients[transport.order[i]] = values[i]
    return log_jacobian


@inner
def _coefficient_log_prior(transport: Transport, work: Workspace) -> float:
    """Return the coefficients' log prior: `CoefficientPrior.log_density` less its constant.

    Its gradients are added to `work.gradient` and written to `work.penalty_gradient`.
    """
    total = 0.0
    for i in range(len(work.values)):
        deviation = work.values[i] - transport.location[i]
        penalty = work.penalty[i]
        nu = transport.tail_df[i]
        precision = penalty + transport.linear_precision[i]
        square = precision * deviation * deviation
        if nu < np.inf:
            precision *= (nu + 1) / (nu + square)
            square = (nu + 1) * np.log1p(square / nu)
        total -= square / 2
        work.gradient[i] -= precision * deviation
        work.penalty_gradient[i] = 0.0
        if penalty > 0:
            total += np.log(penalty) / 2
            work.penalty_gradient[i] = (1 / penalty - deviation * deviation) / 2
    return total


@inner
def _factored_backward(
    inverse: Array, size: int, start: int, z: Array, z_gradient: Array, work: Workspace
) -> None:
    """Carry the gradient back through a factored stage, whose L^-1 is `inverse`.

    The gradient in its z goes to `z_gradient`, that in its weighted mean to `work.scratch`, and
    that in its prior precisions is added to `work.penalty_gradient`.
    """
    mean_gradient = work.scratch
    running_sum = work.running_sum
    penalty_gradient = work.penalty_gradient[start:]
    for i in range(size):
        mean_gradient[i] = 0.0
        running_sum[i] = 0.0
    for i in range(size):
        row = inverse[i * size :]
        z_gradient[i] = dot(row, work.gradient[start:], i + 1)
        add(mean_gradient, z_gradient[i], row, i + 1)
    for i in range(size):
        row = inverse[i * size :]
        whitened_mean = dot(row, work.weighted_mean[start:], i + 1)
        for j in range(i + 1):
            # A prior precision moves the mean, the Jacobian and the Cholesky factor.
            through_factor = z[i] * (running_sum[j] + row[j] * z_gradient[i] / 2)
            through_mean = mean_gradient[j] * whitened_mean
            penalty_gradient[j] -= row[j] * (through_mean + row[j] / 2 + through_factor)
            running_sum[j] += row[j] * z_gradient[i]


@inner_in_order
def _diagonal_backward(
    stage: StageEntry, z: Array, z_gradient: Array, transport: Transport, work: Workspace
) -> float:
    """Carry the gradient back through `_diagonal_forward`, and return that in its `scale`.

    `work.scratch` holds the gradient in the unrotated coefficients, and is left with that in the
    weighted mean. The gradient in z goes to `z_gradient`.
    """
    start = stage.start
    scale_gradient = 0.0
    for i in range(stage.size):
        precision = work.precision[start + i]
        root = np.sqrt(precision)
        slope = work.scratch[i]
        # The precision moves the mean, the spread and the Jacobian.
        movement = work.weighted_mean[start + i] / precision + z[i] / (2 * root)
        scale_gradient -= (slope * movement + 0.5) * transport.gain[start + i] / precision
        z_gradient[i] = slope / root
        work.scratch[i] = slope / precision
    return scale_gradient


@inner
def to_position(position: Array, transport: Transport, work: Workspace, gradient: Array) -> float:
    """Return the log prior, and complete the log posterior's gradient in the position.

    It follows `to_coefficients` with the same `work`. On entry, `gradient` starts with the
    log-likelihood's gradient in the coefficients.
    """
    count = len(transport.order)
    free = transport.free
    log_sd = work.log_sd
    for i in range(count):
        work.gradient[i] = gradient[transport.order[i]]
    log_prior = _coefficient_log_prior(transport, work)
    for j in range(len(free)):
        density, slope, _ = _evaluate_form(log_sd[free[j]], transport.hyperpriors[free[j]])
        log_prior += density
        gradient[count + j] = slope

    factor_at = len(work.factors)
    for number in range(len(transport.stages) - 1, -1, -1):
        stage = transport.stages[number]
        kind, start, size, width = stage.kind, stage.start, stage.size, stage.width
        coupling = transport.matrices[stage.coupling_at :]
        square = transport.matrices[stage.square_at :]
        z = position[start:]
        stage_gradient = work.gradient[start:]
        mean_gradient = work.scratch

        if kind == FACTORED:
            factor_at -= 2 * size * size
            _factored_backward(work.factors[factor_at:], size, start, z, gradient[start:], work)
        else:
            # Undo the rotation.
            for i in range(size):
                mean_gradient[i] = stage_gradient[i] if kind == DIAGONAL else 0.0
            if kind != DIAGONAL:
                for i in range(size):
                    add(mean_gradient, stage_gradient[i], square[i * size :], size)
            scale_gradient = _diagonal_backward(stage, z, gradient[start:], transport, work)
            sd_shares = transport.sd_shares[number]
            scale = np.exp(-2 * dot(sd_shares, log_sd, len(log_sd)))
            for j in range(len(free)):
                gradient[count + j] -= 2 * scale * scale_gradient * sd_shares[free[j]]

        # The mean passes it on to the earlier stages.
        earlier_terms = (start - width) // size
        for i in range(size):
            row = coupling[i * (width + earlier_terms) :]
            add(work.gradient, -mean_gradient[i], row, width)
            for term in range(earlier_terms):
                work.gradient[width + term * size + i] -= mean_gradient[i] * row[width + term]

    if len(transport.exponents):
        _multipliers_backward(transport, work, gradient[count:])
    for j in range(len(free)):
        through_penalty = dot(work.penalty_gradient, transport.weights[free[j]], count)
        gradient[count + j] -= 2 * np.exp(-2 * log_sd[free[j]]) * through_penalty
    return log_prior
