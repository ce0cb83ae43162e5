"""The posterior density that NUTS samples: that of `pymc_model`, in the variables of `transport`.

It is evaluated without PyTensor's graph compiler, which would take 10 to 60 s for each new model.
"""

import copy
from collections import namedtuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.nuts import kernels
from bayes_sofr.engines.nuts.transport import FACTORED, Transport

# All that the kernels read. The names after the transport's are explained in `_flat_matrices`.
_OTHERS = ("spans", "dense", "groups", "values", "offsets", "y", "case_weights")
Arrays = namedtuple("Arrays", (*Transport._fields, *_OTHERS))  # type: ignore[misc]


class Target:
    """A position is (z, free log t). A target holds buffers, so each thread needs a `clone`."""

    def __init__(self, design: Design, transport: Transport) -> None:
        self._likelihood = design.likelihood
        self._transport, self._matrices = transport, _flat_matrices(design)
        self._y, self._weights = np.array([design.response.y, design.response.weights], dtype=float)
        arrays = (*transport, *self._matrices, self._y, self._weights)
        self.arrays: tuple[Array, ...] = Arrays._make(arrays)
        self.is_compiled_whole = design.likelihood.is_normal
        self.allocate()

    def allocate(self) -> None:
        """Buffers of its own."""
        stages, size = self._transport.stages, len(self._transport.order)
        factored = stages[stages[:, 0] == FACTORED, 2]
        self._log_sd = self._transport.log_sd.copy()
        self._coefficients = np.empty(size)
        self._eta = np.empty((len(self._likelihood.family.parameters), len(self._y)))
        self._state = (
            *self._transport._replace(log_sd=self._log_sd),
            np.zeros((kernels.WORK_ROWS, size)),
            np.zeros(2 * np.sum(factored**2)),
        )

    def clone(self) -> "Target":
        twin = copy.copy(self)
        twin.allocate()
        return twin

    def unpack(self, position: Array) -> tuple[Array, Array]:
        """The coefficients and all log sds."""
        kernels.to_coefficients(position, *self._state, self._coefficients)
        return self._coefficients.copy(), self._log_sd.copy()

    def __call__(self, position: Array) -> tuple[float, Array]:
        """The log-density, up to a constant, and its gradient."""
        gradient, eta, weights = np.empty(len(position)), self._eta, self._weights
        shared = position, self._state, self._matrices
        if self.is_compiled_whole:
            total = kernels.normal_posterior(
                *shared, self._coefficients, eta, self._y, weights, gradient
            )
            return total, gradient
        total = kernels.forward(*shared, self._coefficients, eta)
        with np.errstate(all="ignore"):  # the sampler treats a non-finite density as a divergence
            log_density, score = self._likelihood.score(eta)
            total += weights @ log_density
            np.multiply(score, weights, out=eta)
        return total + kernels.backward(*shared, eta, gradient), gradient


def _flat_matrices(design: Design) -> tuple[Array, ...]:
    """All predictors' dense columns as rows of one array, and likewise their group terms.

    A row of `spans` gives a predictor's first coefficient, and its ranges in `dense` and `groups`.
    """
    matrices, starts = design.matrices, [span.start for span in design.layout.spans]
    dense_ends = np.cumsum([0, *(matrix.split for matrix in matrices)])
    group_ends = np.cumsum([0, *(len(matrix.codes) for matrix in matrices)])
    spans = np.array([starts, dense_ends[:-1], dense_ends[1:], group_ends[:-1], group_ends[1:]]).T
    groups = [m.codes + m.split + start for m, start in zip(matrices, starts, strict=True)]
    return (
        np.ascontiguousarray(spans, dtype=np.int64),
        np.ascontiguousarray(np.vstack([matrix.dense.T for matrix in matrices])),
        np.ascontiguousarray(np.vstack(groups), dtype=np.int64),
        np.ascontiguousarray(np.vstack([matrix.values for matrix in matrices])),
        np.array(design.offsets, order="C"),
    )
