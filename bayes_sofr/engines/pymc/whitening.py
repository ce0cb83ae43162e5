"""The change of variables of `nuts.transport`, as a PyTensor graph."""

from typing import TYPE_CHECKING

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.engines.nuts.transport import StageEntry, StageKind, Transport

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


def unwhiten(
    transport: Transport, z: "TensorVariable", log_sd: "TensorVariable | None"
) -> "tuple[TensorVariable, TensorVariable]":
    """Return the coefficients that whitened ones stand for, and the log Jacobian of that map.

    The coefficients are in the engines' coordinates. `log_sd` holds all log prior sds, and is None
    for a model that has none.
    """
    import pytensor.tensor as pt

    by_stage: list[TensorVariable] = []
    log_jacobian = pt.zeros(())
    for record, sd_shares in zip(transport.stages.tolist(), transport.sd_shares, strict=True):
        stage = StageEntry(*record)
        span = slice(stage.start, stage.start + stage.size)
        weighted_mean = _weighted_mean(transport, stage, by_stage)
        if stage.kind == StageKind.FACTORED:
            assert log_sd is not None
            penalty = pt.dot(pt.exp(-2 * log_sd), transport.weights[:, span])
            if len(transport.exponents):
                penalty *= pt.exp(-2 * pt.dot(log_sd, transport.exponents[:, span]))
            data_precision = _square_matrix(transport, stage)
            lower = pt.linalg.cholesky(data_precision + np.eye(stage.size) * penalty)
            whitened_mean = pt.linalg.solve_triangular(
                lower, pt.as_tensor(weighted_mean), lower=True
            )
            whitened = whitened_mean + z[span]
            by_stage.append(pt.linalg.solve_triangular(lower.T, whitened, lower=False))
            log_jacobian -= pt.log(pt.diagonal(lower)).sum()
            continue
        precision = transport.base[span]
        if sd_shares.any():
            precision = precision + transport.gain[span] * pt.exp(-2 * pt.dot(sd_shares, log_sd))
        values = weighted_mean / precision + z[span] / pt.sqrt(precision)
        log_jacobian -= pt.log(precision).sum() / 2
        if stage.kind == StageKind.ROTATED:
            rotation = _square_matrix(transport, stage)
            values = pt.dot(rotation, values)
            log_jacobian += np.linalg.slogdet(rotation).logabsdet
        by_stage.append(values)
    return pt.concatenate(by_stage)[np.argsort(transport.order)], log_jacobian


def _weighted_mean(
    transport: Transport, stage: StageEntry, earlier: "list[TensorVariable]"
) -> "TensorVariable | Array":
    """Return a stage's precision times its mean, given the `earlier` stages' coefficients."""
    import pytensor.tensor as pt

    shift = transport.shift[stage.start : stage.start + stage.size]
    if not earlier:
        return shift
    coupling = transport.matrices[stage.coupling_at : stage.square_at].reshape(stage.size, -1)
    result = shift - pt.dot(coupling[:, : stage.width], pt.concatenate(earlier)[: stage.width])
    # Any further columns belong to the stages just before: the same large factor's other terms.
    term_columns = coupling[:, stage.width :].T
    for column, term in zip(term_columns[::-1], earlier[::-1], strict=False):
        result = result - column * term
    return result


def _square_matrix(transport: Transport, stage: StageEntry) -> Array:
    """Return a rotated stage's rotation, or a factored stage's data precision."""
    entries = transport.matrices[stage.square_at : stage.square_at + stage.size**2]
    return entries.reshape(stage.size, stage.size)
