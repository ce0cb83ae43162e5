"""The change of variables of `nuts.transport`, as a PyTensor graph."""

from typing import Any

import numpy as np

from bayes_sofr.engines.nuts.transport import DIAGONAL, FACTORED, Transport


def coefficients_of(transport: Transport, z: Any, log_sd: Any) -> tuple[Any, Any]:
    """The coefficients in the engines' coordinates, and the log Jacobian of the map from `z`."""
    import pytensor.tensor as pt

    shift, base, gain = transport.by_coefficient[:3]
    parts: list[Any] = []
    log_jacobian = pt.zeros(())
    for stage, mixing in zip(transport.stages.tolist(), transport.mixing, strict=True):
        kind, start, size, coupling_at, square_at, width = stage
        own, target = slice(start, start + size), shift[start : start + size]
        if parts:
            coupling = transport.store[coupling_at:square_at].reshape(size, -1)
            target = target - pt.dot(coupling[:, :width], pt.concatenate(parts)[:width])
            for column, earlier in zip(coupling[:, width:].T[::-1], parts[::-1], strict=False):
                target = target - column * earlier
        if kind != DIAGONAL:
            square = transport.store[square_at : square_at + size**2].reshape(size, size)
        if kind == FACTORED:
            penalty = pt.dot(pt.exp(-2 * log_sd), transport.weights[:, own])
            lower = pt.linalg.cholesky(square + np.eye(size) * penalty)
            whitened = pt.linalg.solve_triangular(lower, target, lower=True) + z[own]
            parts.append(pt.linalg.solve_triangular(lower.T, whitened, lower=False))
            log_jacobian -= pt.log(pt.diagonal(lower)).sum()
            continue
        precision = base[own]
        if mixing.any():
            precision = precision + gain[own] * pt.exp(-2 * pt.dot(mixing, log_sd))
        values = target / precision + z[own] / pt.sqrt(precision)
        log_jacobian -= pt.log(precision).sum() / 2
        if kind != DIAGONAL:
            values = pt.dot(square, values)
            log_jacobian += np.linalg.slogdet(square)[1]
        parts.append(values)
    return pt.concatenate(parts)[np.argsort(transport.order)], log_jacobian
