"""The posterior density that NUTS samples: that of `pymc_model`, in the variables of `transport`.

It is evaluated without PyTensor's graph compiler, which would take 10 to 60 s for each new model.
"""

import numpy as np

from bayes_sofr.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.inference import kernels, likelihood
from bayes_sofr.inference.transport import FACTORED, Transport


class Target:
    """A position is (z, free log t). Each chain needs its own target, which holds buffers."""

    def __init__(self, design: Design, transport: Transport) -> None:
        self._design = design
        size = design.layout.size
        factored = transport.stages[transport.stages[:, 0] == FACTORED, 2]
        self._log_sd = transport.log_sd.copy()
        self._coefficients = np.empty(size)
        self._arguments = (
            *transport._replace(log_sd=self._log_sd),
            np.zeros((kernels.WORK_ROWS, size)),
            np.zeros(2 * np.sum(factored**2)),
        )

    def unpack(self, position: Array) -> tuple[Array, Array]:
        """The coefficients and all log sds."""
        kernels.forward(np.array(position), *self._arguments, self._coefficients)
        return self._coefficients.copy(), self._log_sd.copy()

    @np.errstate(all="ignore")  # the sampler treats a non-finite density as a divergence
    def __call__(self, position: Array) -> tuple[float, Array]:
        """The log-density, up to a constant, and its gradient."""
        design, position = self._design, np.array(position)
        log_jacobian = kernels.forward(position, *self._arguments, self._coefficients)
        eta = design.predictors(self._coefficients)
        log_density, score = design.family.score(design.response, eta)
        gradient = np.empty(len(position))
        log_prior = kernels.backward(
            position, *self._arguments, likelihood.to_coefficients(design, score), gradient
        )
        return float(design.response.weights @ log_density) + log_prior + log_jacobian, gradient
