"""Derivatives of any family's log-density with respect to its linear predictors.

The gradient is exact, and higher derivatives come from its differences. Throughout, `eta` holds the
predictors in the shape (parameters, rows), and results are by row and unweighted.
"""

from typing import TYPE_CHECKING, cast

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.backends import DUAL, NUMPY
from bayes_sofr.families.compiled.kernel import KernelTask, kernel_for
from bayes_sofr.families.dual import Dual
from bayes_sofr.families.operands import Operand
from bayes_sofr.families.parameters import Parameter
from bayes_sofr.families.response import Response

if TYPE_CHECKING:
    from bayes_sofr.families.base import Family

# As a share of the distance over which the density changes.
_SECOND_DERIVATIVE_STEP = 2e-5
# In posterior standard deviations of the predictor.
_THIRD_DERIVATIVE_STEP = 0.02
# A longer kernel takes more time to compile than it saves on few rows.
_MAX_OPERATIONS_FOR_FEW_ROWS = 1200


def _constant_predictors(eta: Array) -> Array:
    """Return, for each predictor, whether it has the same value in all rows."""
    return (eta == eta[:, :1]).all(axis=1)


def score_by_kernel(family: "Family", response: Response, eta: Array) -> tuple[Array, Array] | None:
    """Return the log-density and its gradient from compiled code, or None if that does not pay.

    `eta` must be a contiguous array of doubles.
    """
    parameter_count, row_count = eta.shape
    if row_count == 0 or row_count != len(response.y):
        return None
    # Only shape parameters are taken for constant, since each pattern must be compiled.
    is_constant = _constant_predictors(eta) & (np.arange(parameter_count) > 1)
    task = KernelTask(tuple(is_constant.tolist()), tuple(range(parameter_count)), False)
    kernel = kernel_for(family, response, task)
    if kernel is None or kernel.operations > max(_MAX_OPERATIONS_FOR_FEW_ROWS, row_count):
        return None
    results = np.empty((parameter_count + 1, row_count))
    unused_weights = eta[0]
    kernel.run([*eta, unused_weights, *results], (1, 1, row_count))
    return results[0], results[1:]


def score_by_duals(family: "Family", response: Response, eta: Array) -> tuple[Array, Array]:
    """Return the log-density and its gradient, by forward-mode differentiation in NumPy."""
    is_constant = _constant_predictors(eta)
    predictors = [
        Dual(values[0] if is_constant[position] and len(values) else values, {position: 1.0})
        for position, values in enumerate(eta)
    ]
    parameters = family.from_predictors(DUAL, predictors)
    result = cast(Dual, family.log_density_in(DUAL, response.y, **parameters, **response.known))
    gradient = np.zeros(eta.shape)
    for position, slope in result.slopes.items():
        gradient[position] = slope
    parameter_values = {name: cast(Array, dual.value) for name, dual in parameters.items()}
    log_density = cast(Array, result.value)
    gradient[0] *= family.damping_in(NUMPY, response.y, **parameter_values)
    if family.has_default_links:
        return log_density, gradient
    return np.where(family.accepts(parameter_values), log_density, -np.inf), gradient


def parameters_and_location_slope(family: "Family", eta: Array) -> tuple[list[Array], Array]:
    """Return the parameters in order, and the derivative of the first in its own predictor."""
    predictors: list[Operand] = [Dual(eta[0], {0: 1.0}), *eta[1:]]
    first, *others = family.from_predictors(DUAL, predictors).values()
    location = cast(Dual, first)
    return cast(list[Array], [location.value, *others]), cast(Array, location.slopes[0])


def _gradient(family: "Family", response: Response, eta: Array) -> Array:
    """Return the gradient of each row's log-density, of shape (parameters, rows)."""
    _, gradient = family.score(response, eta)
    return gradient


def _difference_step(definition: Parameter, y: Array, predictor: Array, slope: Array) -> float:
    """Return the step in one predictor for differences of the gradient.

    `slope` is the derivative of each row's log-density in that predictor. Its size tells how far
    the predictor can move before the density changes.
    """
    distance = 1 / max(np.sqrt(np.mean(slope**2)), 1e-300)
    if definition.link == "inverse":
        max_distance = np.abs(predictor).max()
    elif definition.predictor_has_units:
        max_distance = max(np.abs(predictor).max(), np.abs(y).max())
    else:
        max_distance = 1.0
    return _SECOND_DERIVATIVE_STEP * min(distance, max_distance)


def curvature_by_differences(
    family: "Family", response: Response, eta: Array, score: Array
) -> Array:
    """Return minus each row's Hessian, by central differences of the gradient.

    `score` is the gradient at `eta`. The result has the shape (parameters, parameters, rows).
    """
    count = len(eta)
    information = np.empty((count, count, eta.shape[1]))
    for position, definition in enumerate(family.definitions):
        step = np.zeros((count, 1))
        step[position] = _difference_step(definition, response.y, eta[position], score[position])
        below = _gradient(family, response, eta - step)
        above = _gradient(family, response, eta + step)
        information[position] = (below - above) / (2 * step[position])
    return (information + information.transpose(1, 0, 2)) / 2


def third_derivatives_from_score(
    family: "Family", response: Response, eta: Array, covariance: Array
) -> Array:
    """Return sum_ab l_abc v_ab for each predictor c and row, by differences of the gradient.

    l_abc is a third derivative of the log-density, and v the row's `covariance` of the predictors.
    The result is the sum over b of the gradient's mixed second derivative along axis b and column
    b of v.
    """
    total = np.zeros_like(eta)
    for b in range(len(eta)):
        sd = np.sqrt(np.maximum(covariance[b, b], 1e-300))
        along_column = _THIRD_DERIVATIVE_STEP * covariance[b] / sd
        along_axis = np.zeros_like(eta)
        along_axis[b] = _THIRD_DERIVATIVE_STEP * sd
        for sign, step in ((1, along_column + along_axis), (-1, along_column - along_axis)):
            above = _gradient(family, response, eta + step)
            below = _gradient(family, response, eta - step)
            total += sign * (above + below)
    return total / (4 * _THIRD_DERIVATIVE_STEP**2)


def third_derivatives_from_curvature(
    family: "Family", response: Response, eta: Array, covariance: Array
) -> Array:
    """Return the same as `third_derivatives_from_score`, by differences of the family's curvature.

    This suits a density with a kink, whose `curvature` is a smooth substitute for the observed one.
    """

    def contracted_curvature(point: Array) -> Array:
        """Return each row's sum of curvature times covariance, at the predictors `point`."""
        curvature = family.curvature(response, point, _gradient(family, response, point))
        return np.einsum("abn,abn->n", curvature, covariance)

    total = np.empty_like(eta)
    for c in range(len(eta)):
        step = np.zeros((len(eta), 1))
        step[c] = _THIRD_DERIVATIVE_STEP * np.sqrt(max(covariance[c, c].mean(), 1e-300))
        difference = contracted_curvature(eta - step) - contracted_curvature(eta + step)
        total[c] = difference / (2 * step[c])
    return total
