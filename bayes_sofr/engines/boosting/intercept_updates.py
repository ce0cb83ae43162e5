"""The end of a path, where only constant parameters are still updated.

Every point of the grid has such an end of its own, so step by step they would be most of the
search. But the update is then a smooth function of one or two numbers: a few passes over the
rows give a polynomial for it, which serves until the constants leave its window.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.polynomial import chebyshev

from bayes_sofr.base.arrays import Array
from bayes_sofr.engines.boosting.problem import Folds
from bayes_sofr.engines.boosting.updates import advance, loss_of

MOST_INTERPOLATED = 2
_NODES = chebyshev.chebpts1(9)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
# In the predictor's units. Together these keep an update's relative error below about 1e-8.
_HALF_WIDTH = 0.3
_LARGEST_LAST_COEFFICIENT = 1e-5


def advance_constants(
    folds: Folds, coefficients: Array, parameters: Sequence[int], iterations: int
) -> None:
    """As `advance`, for parameters that have only an intercept."""
    problem, count = folds.problem, len(parameters)
    places = [problem.spans[q].start for q in parameters]
    columns = np.array([problem.learners[q].times(np.ones(1))[0] for q in parameters])
    half_widths, narrowings = _HALF_WIDTH * problem.scales[list(parameters)], 0
    while count <= MOST_INTERPOLATED and iterations > 2 * len(_NODES) ** count and narrowings < 3:
        polynomials = _interpolate(folds, coefficients, parameters, half_widths)
        if not _is_reliable(polynomials):
            half_widths, narrowings = half_widths / 2, narrowings + 1
            continue
        position = np.zeros((count, *coefficients.shape[:2]))
        while iterations and not (np.abs(position) > 0.9).any():
            for j, polynomial in enumerate(polynomials):
                position[j] += _evaluate(polynomial, position)
            iterations -= 1
        coefficients[..., places] += np.moveaxis(position, 0, -1) * half_widths / columns
    if iterations:
        advance(folds, coefficients, parameters, iterations)


def pending_gains(folds: Folds, coefficients: Array, iterations: dict[int, int]) -> Array:
    """By fold, path and constant: how far the training loss per observation would fall in that
    constant's `iterations`, at its present pace."""
    gains = np.empty((*coefficients.shape[:2], len(iterations)))
    for batch, part in folds.batches(coefficients.shape[1]) if iterations else ():
        loss = loss_of(batch, coefficients[part], batch.weights)
        for j, (q, count) in enumerate(iterations.items()):
            mean = loss.descent(q).sum(axis=-1) / loss.total
            gains[..., j][part] = count * folds.problem.rates[q] * mean**2
    return gains


def _interpolate(
    folds: Folds, coefficients: Array, parameters: Sequence[int], half_widths: Array
) -> Array:
    """Each constant's update, in half-widths: by constant, one power for each, fold and path."""
    problem, count = folds.problem, len(parameters)
    values = np.empty((count, *[len(_NODES)] * count, *coefficients.shape[:2]))
    for batch, part in folds.batches(coefficients.shape[1]):
        loss = centre = loss_of(batch, coefficients[part], batch.weights)
        for node in product(range(len(_NODES)), repeat=count):
            for j, q in enumerate(parameters):
                if not any(node[j + 1 :]):  # otherwise it is where the last node left it
                    loss = loss.moved(q, centre.eta[q] + half_widths[j] * _NODES[node[j]])
            for j, q in enumerate(parameters):
                mean = loss.descent(q).sum(axis=-1) / loss.total
                values[j][node][part] = problem.rates[q] * mean / half_widths[j]
    for axis in range(1, count + 1):
        values = np.moveaxis(np.tensordot(_TO_POWERS, values, (1, axis)), 0, axis)
    return np.ascontiguousarray(values)


def _is_reliable(polynomials: Array) -> bool:
    """The polynomials must have converged, and describe steps too short to overshoot."""
    powers = tuple(range(1, len(polynomials) + 1))
    size = np.abs(polynomials).sum(axis=powers)
    last = np.max([np.abs(polynomials.take([-1], axis)).sum(axis=powers) for axis in powers], 0)
    return bool(((size < 0.2) & (last <= _LARGEST_LAST_COEFFICIENT * size)).all())


def _evaluate(polynomial: Array, position: Array) -> Array:
    for x in position:
        value = polynomial[-1] * x
        for coefficient in polynomial[-2:0:-1]:
            value += coefficient
            value *= x
        polynomial = value + polynomial[0]
    return polynomial
