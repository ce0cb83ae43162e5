"""The change of variables of `transport` and its gradient, compiled once for all models.

Plain loops compile several times faster than array expressions, and the result is cached on disk.
"""

import numpy as np
from numba import njit

from bayes_sofr.base.arrays import Array
from bayes_sofr.engines import prior
from bayes_sofr.engines.nuts.compiling import cached
from bayes_sofr.engines.nuts.transport import DIAGONAL, FACTORED
from bayes_sofr.families.symmetric import normal_score

# Rows of the work array, which carries the forward pass over to the backward one.
WORK_ROWS = 8
_VALUE, _TARGET, _PRECISION, _PENALTY, _GRADIENT, _PENALTY_GRADIENT, _FIRST, _SECOND = range(8)
_SHIFT, _BASE, _GAIN, _LOCATION, _LINEAR_PRECISION, _TAIL_DF = range(6)

_compile = cached(njit, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
_log_sd_density = _compile(prior.log_sd_density)
_normal_score = _compile(normal_score)


@_compile
def _dot(first: Array, second: Array, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += first[i] * second[i]
    return total


@_compile
def _add(target: Array, factor: float, source: Array, count: int) -> None:
    for i in range(count):
        target[i] += factor * source[i]


@_compile
def _inverse_factor(data: Array, diagonal: Array, size: int, result: Array) -> None:
    """The rows of L^-1 for L L' = data + diag(diagonal); the second half of `result` holds L."""
    lower = result[size * size :]
    for i in range(size):
        row, inverse_row = lower[i * size :], result[i * size :]
        for j in range(i):
            row[j] = (data[i * size + j] - _dot(row, lower[j * size :], j)) / lower[j * size + j]
        row[i] = np.sqrt(data[i * size + i] + diagonal[i] - _dot(row, row, i))
        for j in range(size):
            inverse_row[j] = 0.0
        for j in range(i):
            _add(inverse_row, -row[j] / row[i], result[j * size :], j + 1)
        inverse_row[i] = 1 / row[i]


@_compile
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
        _add(penalty, np.exp(-2 * log_sd[j]), weights[j], count)
    log_jacobian, used = 0.0, 0
    for number in range(len(stages)):
        kind, start, size = stages[number, 0], stages[number, 1], stages[number, 2]
        coupling, square = store[stages[number, 3] :], store[stages[number, 4] :]
        z, target, own = position[start:], work[_TARGET][start:], values[start:]
        scratch = work[_FIRST]
        for i in range(size):
            target[i] = by_coefficient[_SHIFT, start + i] - _dot(
                coupling[i * start :], values, start
            )
            own[i] = 0.0
        if kind == FACTORED:
            inverse = factors[used:]
            used += 2 * size * size
            _inverse_factor(square, penalty[start:], size, inverse)
            for i in range(size):
                row = inverse[i * size :]
                _add(own, _dot(row, target, i + 1) + z[i], row, i + 1)
                log_jacobian += np.log(row[i])
            continue
        scale = np.exp(-2 * _dot(mixing[number], log_sd, len(log_sd)))
        for i in range(size):
            precision = by_coefficient[_BASE, start + i] + by_coefficient[_GAIN, start + i] * scale
            work[_PRECISION, start + i] = precision
            scratch[i] = target[i] / precision + z[i] / np.sqrt(precision)
            log_jacobian -= np.log(precision) / 2
        for i in range(size):
            own[i] = scratch[i] if kind == DIAGONAL else _dot(square[i * size :], scratch, size)
    for i in range(count):
        coefficients[order[i]] = values[i]
    return log_jacobian


@_compile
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


@_compile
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
        z_gradient[i] = _dot(row, work[_GRADIENT][start:], i + 1)
        _add(target_gradient, z_gradient[i], row, i + 1)
    for i in range(size):
        row = inverse[i * size :]
        whitened_mean = _dot(row, work[_TARGET][start:], i + 1)
        for j in range(i + 1):
            # A prior precision moves the mean, the Jacobian and the Cholesky factor.
            through_factor = z[i] * (running[j] + row[j] * z_gradient[i] / 2)
            through_mean = target_gradient[j] * whitened_mean
            penalty_gradient[j] -= row[j] * (through_mean + row[j] / 2 + through_factor)
            running[j] += row[j] * z_gradient[i]


@_compile
def _to_position(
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
                    _add(target_gradient, own[i], square[i * size :], size)
            scale_gradient = 0.0
            for i in range(size):
                precision = work[_PRECISION, start + i]
                root = np.sqrt(precision)
                movement = work[_TARGET, start + i] / precision + z[i] / (2 * root)
                slope = -(target_gradient[i] * movement + 0.5) / precision
                scale_gradient += slope * by_coefficient[_GAIN, start + i]
                gradient[start + i] = target_gradient[i] / root
                target_gradient[i] /= precision
            scale = np.exp(-2 * _dot(mixing[number], log_sd, len(log_sd)))
            for j in range(len(free)):
                gradient[count + j] -= 2 * scale * scale_gradient * mixing[number, free[j]]
        for i in range(size):
            _add(work[_GRADIENT], -target_gradient[i], coupling[i * start :], start)
    for j in range(len(free)):
        through_penalty = _dot(work[_PENALTY_GRADIENT], weights[free[j]], count)
        gradient[count + j] -= 2 * np.exp(-2 * log_sd[free[j]]) * through_penalty
    return log_prior


@_compile
def forward(
    position: Array, transport: tuple, matrices: tuple, coefficients: Array, eta: Array
) -> float:
    """Fill `coefficients`, the predictors `eta` and the transport's log sds, and return the log
    Jacobian. `transport` and `matrices` are laid out by `Target`."""
    log_jacobian = to_coefficients(position, *transport, coefficients)
    spans, dense, groups, values, offsets = matrices
    for q in range(len(spans)):
        start, first, last = spans[q, 0], spans[q, 1], spans[q, 2]
        eta[q] = 0.0
        if last > first:
            np.dot(coefficients[start : start + last - first], dense[first:last], eta[q])
        _add(eta[q], 1.0, offsets[q], eta.shape[1])
        for term in range(spans[q, 3], spans[q, 4]):
            for i in range(eta.shape[1]):
                eta[q, i] += coefficients[groups[term, i]] * values[term, i]
    return log_jacobian


@_compile
def backward(
    position: Array, transport: tuple, matrices: tuple, score: Array, gradient: Array
) -> float:
    """After `forward`: from the weighted `score` in the predictors, fill the log posterior's
    `gradient`, and return the log prior."""
    spans, dense, groups, values, _ = matrices
    gradient[:] = 0.0
    for q in range(len(spans)):
        start, first, last = spans[q, 0], spans[q, 1], spans[q, 2]
        if last > first:
            np.dot(dense[first:last], score[q], gradient[start : start + last - first])
        for term in range(spans[q, 3], spans[q, 4]):
            for i in range(score.shape[1]):
                gradient[groups[term, i]] += score[q, i] * values[term, i]
    return _to_position(position, *transport, gradient)


@_compile
def normal_posterior(
    position: Array,
    transport: tuple,
    matrices: tuple,
    coefficients: Array,
    eta: Array,
    y: Array,
    weights: Array,
    gradient: Array,
) -> float:
    """Both passes in one call for the normal family, which then runs outside Python's lock."""
    total = forward(position, transport, matrices, coefficients, eta)
    log_sigma, precision = np.nan, 0.0
    for i in range(len(y)):
        if eta[1, i] != log_sigma:
            log_sigma = eta[1, i]
            precision = np.exp(-log_sigma)
        log_density, in_mu, in_sigma = _normal_score(y[i] - eta[0, i], log_sigma, precision)
        total += weights[i] * log_density
        eta[0, i], eta[1, i] = weights[i] * in_mu, weights[i] * in_sigma
    return total + backward(position, transport, matrices, eta, gradient)
