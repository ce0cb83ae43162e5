"""Derivatives of any family: the gradient by PyTensor, and higher ones from its differences.

Differencing one compiled gradient keeps compilation short, and works where PyTensor has no
second derivative (the incomplete beta function) or only a slow one (trigamma).
"""

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_sofr.arrays import Array
from bayes_sofr.families.backends import symbolic

if TYPE_CHECKING:
    from bayes_sofr.families.base import Family, Response

_CURVATURE_STEP = 2e-5
_SKEW_STEP = 0.02

_compiled: dict[Any, Callable[..., list[Array]]] = {}
# A PyTensor function keeps its buffers, so two threads must not call it at once.
_lock = threading.Lock()


def score(family: "Family", response: "Response", eta: Array) -> tuple[Array, Array]:
    with _lock:
        if (function := _compiled.get(family.identity)) is None:
            function = _compiled[family.identity] = _compile(family)
        log_density, *gradient = function(
            response.y, *(response.known[name] for name in family.known), *eta
        )
    return log_density, np.array(gradient)


def _compile(family: "Family") -> Callable[..., list[Array]]:
    import pytensor
    import pytensor.tensor as pt
    from pytensor.graph import rewrite_graph

    y = pt.dvector("y")
    known = {name: pt.dvector(name) for name in family.known}
    eta = [pt.dvector(f"eta_{name}") for name in family.parameters]
    parameters = family.from_predictors(symbolic(), eta)
    log_density = family.log_density_in(symbolic(), y, **parameters, **known)
    # Simplify log(sigmoid(x)) and its kin first, so that their gradients are stable too.
    log_density = rewrite_graph(log_density, include=("canonicalize", "stabilize"))
    gradient = pytensor.grad(log_density.sum(), eta, disconnected_inputs="ignore")
    return pytensor.function(
        [y, *known.values(), *eta],
        [log_density, *gradient],
        on_unused_input="ignore",
        trust_input=True,
    )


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
