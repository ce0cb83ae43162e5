"""A shortcut for the end of a path, where only parameters with just an intercept are updated.

Every point of the grid has such an end of its own, so step by step they would be most of the
search. But the update is then a smooth function of one or two numbers: a few passes over the
rows give a polynomial for it, which serves until the intercepts leave its window.
"""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
from numpy.polynomial import chebyshev

from bayes_sofr.base.arrays import Array
from bayes_sofr.engines.boosting.training_folds import TrainingFolds
from bayes_sofr.engines.boosting.updates import advance, loss_of

# Interpolation takes a pass over the rows for each combination of the parameters' nodes.
MAX_INTERPOLATED = 2
_NODES = chebyshev.chebpts1(9)
_VALUES_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
# The window, in the predictor's units, and the highest power's share of the polynomial. Together
# they keep an update's relative error below about 1e-8.
_HALF_WIDTH = 0.3
_MAX_LAST_COEFFICIENT = 1e-5
# After so many halvings of the window, plain updates take over.
_MAX_NARROWINGS = 3
# In half-widths: the distance from the centre at which a new window is needed, and the longest
# update that cannot overshoot.
_MAX_POSITION = 0.9
_MAX_UPDATE = 0.2


def advance_constants(
    folds: TrainingFolds, coefficients: Array, parameters: Sequence[int], iterations: int
) -> None:
    """Run so many iterations on parameters that have only an intercept, in place.

    The result is that of `advance`, but comes from interpolated updates where that is faster.
    """
    problem = folds.problem
    count = len(parameters)
    intercepts = [problem.spans[parameter].start for parameter in parameters]
    # The value of each intercept's column, which is scaled to unit length.
    column_values = np.array(
        [problem.learners[parameter].times(np.ones(1))[0] for parameter in parameters]
    )
    half_widths = _HALF_WIDTH * problem.scales[list(parameters)]
    break_even = 2 * len(_NODES) ** count
    narrowings = 0
    while count <= MAX_INTERPOLATED and iterations > break_even and narrowings < _MAX_NARROWINGS:
        polynomials = _interpolate_updates(folds, coefficients, parameters, half_widths)
        if not _is_reliable(polynomials):
            half_widths = half_widths / 2
            narrowings += 1
            continue
        position = np.zeros((count, *coefficients.shape[:2]))
        while iterations and not (np.abs(position) > _MAX_POSITION).any():
            for axis, polynomial in enumerate(polynomials):
                position[axis] += _evaluate_polynomial(polynomial, position)
            iterations -= 1
        coefficients[..., intercepts] += np.moveaxis(position, 0, -1) * half_widths / column_values
    if iterations:
        advance(folds, coefficients, parameters, iterations)


def pending_gains(
    folds: TrainingFolds, coefficients: Array, iterations: Mapping[int, int]
) -> Array:
    """Return how far further updates of each intercept would lower the training loss.

    `iterations` has their number for each constant parameter. The gains are per observation, at
    the present pace, and have the shape (folds, paths, constant parameters).
    """
    gains = np.empty((*coefficients.shape[:2], len(iterations)))
    if not iterations:
        return gains
    rates = folds.problem.learning_rates
    for batch, index in folds.batches(coefficients.shape[1]):
        loss = loss_of(batch, coefficients[index], batch.weights)
        for position, (parameter, count) in enumerate(iterations.items()):
            mean_gradient = loss.negative_gradient(parameter).sum(axis=-1) / loss.total_weight
            gains[..., position][index] = count * rates[parameter] * mean_gradient**2
    return gains


def _interpolate_updates(
    folds: TrainingFolds, coefficients: Array, parameters: Sequence[int], half_widths: Array
) -> Array:
    """Return, for each intercept, a polynomial that gives its update from all their positions.

    Updates and positions are in half-widths, from the present values. The coefficients have the
    shape (parameters, powers, ..., powers, folds, paths), with an axis of powers a parameter.
    """
    rates = folds.problem.learning_rates
    count = len(parameters)
    grid_shape = (len(_NODES),) * count
    values = np.empty((count, *grid_shape, *coefficients.shape[:2]))
    for batch, index in folds.batches(coefficients.shape[1]):
        centre = loss_of(batch, coefficients[index], batch.weights)
        loss = centre
        for node in product(range(len(_NODES)), repeat=count):
            for axis, parameter in enumerate(parameters):
                if not any(node[axis + 1 :]):  # otherwise it is where the last node left it
                    shift = half_widths[axis] * _NODES[node[axis]]
                    loss = loss.with_predictor(parameter, centre.eta[parameter] + shift)
            for axis, parameter in enumerate(parameters):
                mean_gradient = loss.negative_gradient(parameter).sum(axis=-1) / loss.total_weight
                values[axis][node][index] = rates[parameter] * mean_gradient / half_widths[axis]
    for axis in range(1, count + 1):
        values = np.moveaxis(np.tensordot(_VALUES_TO_POWERS, values, (1, axis)), 0, axis)
    return np.ascontiguousarray(values)


def _is_reliable(polynomials: Array) -> bool:
    """Return whether all the polynomials have converged, and give steps too short to overshoot."""
    power_axes = tuple(range(1, len(polynomials) + 1))
    bound = np.abs(polynomials).sum(axis=power_axes)
    highest_powers = [
        np.abs(polynomials.take([-1], axis)).sum(axis=power_axes) for axis in power_axes
    ]
    has_converged = np.max(highest_powers, axis=0) <= _MAX_LAST_COEFFICIENT * bound
    return bool((has_converged & (bound < _MAX_UPDATE)).all())


def _evaluate_polynomial(polynomial: Array, position: Array) -> Array:
    """Evaluate each run's polynomial in several variables at its position, by Horner's rule.

    `polynomial` is (powers, ..., powers, folds, paths), and `position` (variables, folds, paths).
    """
    for x in position:
        value = polynomial[-1] * x
        for coefficient in polynomial[-2:0:-1]:
            value += coefficient
            value *= x
        polynomial = value + polynomial[0]
    return polynomial
