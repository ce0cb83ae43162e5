"""The change of variables of `transport` and its gradient, compiled once for all models.

Plain loops compile several times faster than array expressions, and the result is cached on disk.
"""

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.engines.nuts.compiling import inner
from bayes_sofr.engines.nuts.transport import DIAGONAL, FACTORED
from bayes_sofr.engines.priors import joint_prior

# Rows of the work array, which carries the forward pass over to the backward one.
WORK_ROWS = 8
_VALUE, _TARGET, _PRECISION, _PENALTY, _GRADIENT, _PENALTY_GRADIENT, _FIRST, _SECOND = range(8)
_SHIFT, _BASE, _GAIN, _LOCATION, _LINEAR_PRECISION, _TAIL_DF = range(6)

_log_sd_density = inner(joint_prior.log_sd_density)


@inner
def dot(first: Array, second: Array, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += first[i] * second[i]
    return total


@inner
def add(target: Array, factor: float, source: Array, count: int) -> None:
    for i in range(count):
        target[i] += factor * source[i]


@inner
def _inverse_factor(data: Array, diagonal: Array, size: int, result: Array) -> None:
    """The rows of L^-1 for L L' = data + diag(diagonal); the second half of `result` holds L."""
    lower = result[size * size :]
    for i in range(size):
        row, inverse_row = lower[i * size :], result[i * size :]
        for j in range(i):
            row[j] = (data[i * size + j] - dot(row, lower[j * size :], j)) / lower[j * size + j]
        row[i] = np.sqrt(data[i * size + i] + diagonal[i] - dot(row, row, i))
        for j in range(size):
            inverse_row[j] = 0.0
        for j in range(i):
            add(inverse_row, -row[j] / row[i], result[j * size :], j + 1)
        inverse_row[i] = 1 / row[i]


@inner
def to_coefficients(
    position: Array,
    stages: Array,
    store: Array,
    by_coefficient: Array,
    mixing: Array,
    order: Array,
    weights: Array,
    forms: Array,
    log_sd: Array,
    free: Array,
    work: Array,
    factors: Array,
    coefficients: Array,
) -> float:
    """From `position` = (z, free log t), fill `coefficients` and `log_sd`, and return the log
    Jacobian."""
    count = len(order)
    for j in range(len(free)):
        log_sd[free[j]] = position[count + j]
    values, penalty = work[_VALUE], work[_PENALTY]
    for i in range(count):
        penalty[i] = 0.0
    for j in range(len(log_sd)):
        add(penalty, np.exp(-2 * log_sd[j]), weights[j], count)
    log_jacobian, used = 0.0, 0
    for number in range(len(stages)):
        kind, start, size = stages[number, 0], stages[number, 1], stages[number, 2]
        coupling, square = store[stages[number, 3] :], store[stages[number, 4] :]
        z, target, own = position[start:], work[_TARGET][start:], values[start:]
        scratch, width = work[_FIRST], stages[number, 5]
        links = (start - width) // size
        for i in range(size):
            row = coupling[i * (width + links) :]
            target[i] = by_coefficient[_SHIFT, start + i] - dot(row, values, width)
            for link in range(links):
                target[i] -= row[width + link] * values[width + link * size + i]
            own[i] = 0.0
        if kind == FACTORED:
            inverse = factors[used:]
            used += 2 * size * size
            _inverse_factor(square, penalty[start:], size, inverse)
            for i in range(size):
                row = inverse[i * size :]
                add(own, dot(row, target, i + 1) + z[i], row, i + 1)
                log_jacobian += np.log(row[i])
            continue
        scale = np.exp(-2 * dot(mixing[number], log_sd, len(log_sd)))
        for i in range(size):
            precision = by_coefficient[_BASE, start + i] + by_coefficient[_GAIN, start + i] * scale
            work[_PRECISION, start + i] = precision
            scratch[i] = target[i] / precision + z[i] / np.sqrt(precision)
            log_jacobian -= np.log(precision) / 2
        for i in range(size):
            own[i] = scratch[i] if kind == DIAGONAL else dot(square[i * size :], scratch, size)
    for i in range(count):
        coefficients[order[i]] = values[i]
    return log_jacobian


@inner
def _log_prior(by_coefficient: Array, work: Array) -> float:
    """The coefficients' log prior. Adds its gradients, in them and in their prior precisions."""
    total = 0.0
    for i in range(work.shape[1]):
        deviation = work[_VALUE, i] - by_coefficient[_LOCATION, i]
        penalty, nu = work[_PENALTY, i], by_coefficient[_TAIL_DF, i]
        precision = penalty + by_coefficient[_LINEAR_PRECISION, i]
        square = precision * deviation * deviation
        if nu < np.inf:
            precision *= (nu + 1) / (nu + square)
            square = (nu + 1) * np.log1p(square / nu)
        total -= square / 2
        work[_GRADIENT, i] -= precision * deviation
        work[_PENALTY_GRADIENT, i] = 0.0
        if penalty > 0:
            total += np.log(penalty) / 2
            work[_PENALTY_GRADIENT, i] = (1 / penalty - deviation * deviation) / 2
    return total


@inner
def _factored_backward(
    inverse: Array, size: int, start: int, z: Array, z_gradient: Array, work: Array
) -> None:
    """Leaves the gradient in the stage's target in the row _FIRST."""
    target_gradient, running = work[_FIRST], work[_SECOND]
    penalty_gradient = work[_PENALTY_GRADIENT][start:]
    for i in range(size):
        target_gradient[i] = 0.0
        running[i] = 0.0
    for i in range(size):
        row = inverse[i * size :]
        z_gradient[i] = dot(row, work[_GRADIENT][start:], i + 1)
        add(target_gradient, z_gradient[i], row, i + 1)
    for i in range(size):
        row = inverse[i * size :]
        whitened_mean = dot(row, work[_TARGET][start:], i + 1)
        for j in range(i + 1):
            # A prior precision moves the mean, the Jacobian and the Cholesky factor.
            through_factor = z[i] * (running[j] + row[j] * z_gradient[i] / 2)
            through_mean = target_gradient[j] * whitened_mean
            penalty_gradient[j] -= row[j] * (through_mean + row[j] / 2 + through_factor)
            running[j] += row[j] * z_gradient[i]


@inner
def to_position(
    position: Array,
    stages: Array,
    store: Array,
    by_coefficient: Array,
    mixing: Array,
    order: Array,
    weights: Array,
    forms: Array,
    log_sd: Array,
    free: Array,
    work: Array,
    factors: Array,
    gradient: Array,
) -> float:
    """After `to_coefficients`: turn the likelihood's `gradient` in the coefficients into the
    log posterior's in the position, and return the log prior."""
    count = len(order)
    for i in range(count):
        work[_GRADIENT, i] = gradient[order[i]]
    log_prior = _log_prior(by_coefficient, work)
    for j in range(len(free)):
        density, slope, _ = _log_sd_density(log_sd[free[j]], forms[free[j]])
        log_prior += density
        gradient[count + j] = slope
    used = len(factors)
    for number in range(len(stages) - 1, -1, -1):
        kind, start, size = stages[number, 0], stages[number, 1], stages[number, 2]
        coupling, square = store[stages[number, 3] :], store[stages[number, 4] :]
        z, own, target_gradient = position[start:], work[_GRADIENT][start:], work[_FIRST]
        if kind == FACTORED:
            used -= 2 * size * size
            _factored_backward(factors[used:], size, start, z, gradient[start:], work)
        else:
            for i in range(size):
                target_gradient[i] = own[i] if kind == DIAGONAL else 0.0
            if kind != DIAGONAL:
                for i in range(size):
                    add(target_gradient, own[i], square[i * size :], size)
            scale_gradient = 0.0
            for i in range(size):
                precision = work[_PRECISION, start + i]
                root = np.sqrt(precision)
                movement = work[_TARGET, start + i] / precision + z[i] / (2 * root)
                slope = -(target_gradient[i] * movement + 0.5) / precision
                scale_gradient += slope * by_coefficient[_GAIN, start + i]
                gradient[start + i] = target_gradient[i] / root
                target_gradient[i] /= precision
            scale = np.exp(-2 * dot(mixing[number], log_sd, len(log_sd)))
            for j in range(len(free)):
                gradient[count + j] -= 2 * scale * scale_gradient * mixing[number, free[j]]
        width = stages[number, 5]
        links = (start - width) // size
        for i in range(size):
            row = coupling[i * (width + links) :]
            add(work[_GRADIENT], -target_gradient[i], row, width)
            for link in range(links):
                work[_GRADIENT, width + link * size + i] -= target_gradient[i] * row[width + link]
    for j in range(len(free)):
        through_penalty = dot(work[_PENALTY_GRADIENT], weights[free[j]], count)
        gradient[count + j] -= 2 * np.exp(-2 * log_sd[free[j]]) * through_penalty
    return log_prior
