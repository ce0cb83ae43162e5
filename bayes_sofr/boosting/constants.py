"""The end of a path, where only constant parameters are still updated.

Every point of the grid has such an end of its own, so step by step they would be most of the
search. But the update is then a smooth function of one or two numbers: a few passes over the
rows give a polynomial for it, which serves until the constants leave its window.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.polynomial import chebyshev

from bayes_sofr.arrays import Array
from bayes_sofr.boosting.problem import Folds
from bayes_sofr.boosting.updates import advance, loss_of

_NODES = chebyshev.chebpts1(9)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
# In the predictor's units. It leaves an error near 1e-10 in the gradient of a log scale.
_HALF_WIDTH = 0.3
_LARGEST_LAST_COEFFICIENT = 1e-6


def advance_constants(
    folds: Folds, coefficients: Array, parameters: Sequence[int], iterations: int
) -> None:
    """As `advance`, for parameters that have only an intercept."""
    problem, count = folds.problem, len(parameters)
    places = [problem.spans[q].start for q in parameters]
    columns = np.array([problem.learners[q].times(np.ones(1))[0] for q in parameters])
    widths = _HALF_WIDTH * problem.scales[list(parameters)] / columns
    while count <= 2 and iterations * count > 2 * len(_NODES) ** count:
        polynomials = _interpolate(folds, coefficients, parameters)
        if not _is_reliable(polynomials):
            break
        position = np.zeros((count, *coefficients.shape[:2]))
        while iterations and not (np.abs(position) > 0.9).any():
            for j, polynomial in enumerate(polynomials):
                position[j] += _evaluate(polynomial, position)
            iterations -= 1
        coefficients[..., places] += np.moveaxis(position, 0, -1) * widths
    if iterations:
        advance(folds, coefficients, parameters, iterations)


def _interpolate(folds: Folds, coefficients: Array, parameters: Sequence[int]) -> Array:
    """Each constant's update, in half-widths: by constant, one power for each, fold and path."""
    problem, count = folds.problem, len(parameters)
    values = np.empty((count, *[len(_NODES)] * count, *coefficients.shape[:2]))
    for batch, part in folds.batches(coefficients.shape[1]):
        centre = loss_of(batch, coefficients[part], batch.weights)
        half_widths = _HALF_WIDTH * problem.scales[list(parameters)]
        for node in product(range(len(_NODES)), repeat=count):
            loss = centre
            for q, half_width, k in zip(parameters, half_widths, node, strict=True):
                loss = loss.moved(q, centre.eta[q] + half_width * _NODES[k])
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
