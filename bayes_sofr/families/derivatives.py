"""Derivatives of any family: an exact gradient, and higher ones from its differences."""

from typing import TYPE_CHECKING

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.backends import DUAL
from bayes_sofr.families.dual import Dual

if TYPE_CHECKING:
    from bayes_sofr.families.base import Family, Response

_CURVATURE_STEP = 2e-5
_SKEW_STEP = 0.02


def score(family: "Family", response: "Response", eta: Array) -> tuple[Array, Array]:
    is_constant = (eta == eta[:, :1]).all(axis=1)
    predictors = [
        Dual(row[0] if is_constant[q] and len(row) else row, {q: 1.0}) for q, row in enumerate(eta)
    ]
    parameters = family.from_predictors(DUAL, predictors)
    result = family.log_density_in(DUAL, response.y, **parameters, **response.known)
    gradient = np.zeros(eta.shape)
    for q, slope in result.slopes.items():
        gradient[q] = slope
    if family.has_default_links:
        return result.value, gradient
    is_valid = family.accepts({name: x.value for name, x in parameters.items()})
    return np.where(is_valid, result.value, -np.inf), gradient


def curvature(family: "Family", response: "Response", eta: Array, score: Array) -> Array:
    count = len(eta)
    information = np.empty((count, count, eta.shape[1]))
    for a, definition in enumerate(family.definitions):
        # The score's size tells how far the predictor moves before the density changes.
        reach = 1 / max(np.sqrt(np.mean(score[a] ** 2)), 1e-300)
        has_units = definition.has_units and definition.link != "log"
        limit = max(np.abs(eta[a]).max(), np.abs(response.y).max()) if has_units else 1.0
        if definition.link == "inverse":
            limit = np.abs(eta[a]).max()
        step = np.zeros((count, 1))
        step[a] = _CURVATURE_STEP * min(reach, limit)
        difference = family.score(response, eta - step)[1] - family.score(response, eta + step)[1]
        information[a] = difference / (2 * step[a])
    return (information + information.transpose(1, 0, 2)) / 2


def skew(family: "Family", response: "Response", eta: Array, covariance: Array) -> Array:
    """The sum over b of the gradient's mixed second derivative along e_b and column b of v."""
    total = np.zeros_like(eta)
    for b in range(len(eta)):
        sd = np.sqrt(np.maximum(covariance[b, b], 1e-300))
        along_column = _SKEW_STEP * covariance[b] / sd
        along_axis = np.zeros_like(eta)
        along_axis[b] = _SKEW_STEP * sd
        for sign, step in ((1, along_column + along_axis), (-1, along_column - along_axis)):
            both = family.score(response, eta + step)[1] + family.score(response, eta - step)[1]
            total += sign * both
    return total / (4 * _SKEW_STEP**2)


def skew_from_curvature(
    family: "Family", response: "Response", eta: Array, covariance: Array
) -> Array:
    """For a density with a kink, whose curvature is a smooth stand-in for the observed one."""

    def contracted(moved: Array) -> Array:
        curvature = family.curvature(response, moved, family.score(response, moved)[1])
        return np.einsum("abn,abn->n", curvature, covariance)

    total = np.empty_like(eta)
    for c in range(len(eta)):
        step = np.zeros((len(eta), 1))
        step[c] = _SKEW_STEP * np.sqrt(max(covariance[c, c].mean(), 1e-300))
        total[c] = (contracted(eta - step) - contracted(eta + step)) / (2 * step[c])
    return total
