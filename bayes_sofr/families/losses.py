"""The weighted negative log-likelihood of many fits at once, and its gradients.

Predictors broadcast to (folds, paths, rows), and weights have the shape (folds, 1, rows). A
constant predictor has a single column.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.compiled.kernel import KernelTask, kernel_for
from bayes_sofr.families.response import Response


class Loss:
    """The loss of any family, or of its `Censored` form, at the predictors `eta`.
    `value` has the shape (folds, paths)."""

    value: Array

    def __init__(
        self, family: Any, response: Response, weights: Array, eta: Sequence[Array]
    ) -> None:
        self.family, self.response, self.weights, self.eta = family, response, weights, list(eta)
        self.total = weights.sum(axis=-1)
        self._rows: tuple[Array, Response] | None = None
        self.evaluate(None)

    def moved(self, q: int, predictor: Array) -> "Loss":
        """The loss with one predictor replaced."""
        new = object.__new__(type(self))
        new.__dict__.update(self.__dict__)
        new.eta = [*self.eta[:q], predictor, *self.eta[q + 1 :]]
        new.evaluate(q)
        return new

    def descent(self, q: int) -> Array:
        """The weights times the negative gradient in one predictor."""
        return self._weighted(self._gradient[q])

    def evaluate(self, changed: int | None) -> None:
        """Set `value` after one predictor has changed, or at first."""
        self._shape = np.broadcast_shapes(self.weights.shape, *(x.shape for x in self.eta))
        if self._rows is None:
            # Rows without weight are left out: their parameters may be outside the domain.
            cells = np.flatnonzero(np.broadcast_to(self.weights > 0, self._shape))
            self._rows = cells, self.response.take(cells % self._shape[-1])
        cells, response = self._rows
        eta = np.array([np.broadcast_to(x, self._shape).take(cells) for x in self.eta])
        log_density, self._gradient = self.family.score(response, eta)
        self.value = -self._weighted(log_density).sum(axis=-1)

    def _weighted(self, values: Array) -> Array:
        assert self._rows is not None
        spread = np.zeros(self._shape)
        spread.ravel()[self._rows[0]] = values
        spread *= self.weights
        return spread


class CompiledLoss(Loss):
    """The pass that finds the value also finds the gradient that followed it last time. That of a
    constant predictor is summed over the rows. `parts` are those of the `Likelihood`."""

    def __init__(
        self, parts: list[tuple[Any, Any, Response]], weights: Array, eta: Sequence[Array]
    ) -> None:
        self.eta, self.total = (
            [np.ascontiguousarray(x, dtype=float) for x in eta],
            weights.sum(axis=-1),
        )
        self._shape = np.broadcast_shapes(weights.shape, *(x.shape for x in eta))
        self._parts = parts
        self._weights = [
            np.ascontiguousarray(weights[..., rows], dtype=float) for _, rows, _ in parts
        ]
        self._follows: dict[int | None, int] = {}
        self.evaluate(None)

    def evaluate(self, changed: int | None) -> None:
        self._changed, self._known = changed, self._follows.get(changed, 0)
        log_density, self._slope = self._run(self._known)
        self.value = -log_density

    def descent(self, q: int) -> Array:
        self._follows[self._changed] = q
        return self._slope if q == self._known else self._run(q)[1]

    def _run(self, q: int) -> tuple[Array, Array]:
        task, fits = loss_task(self.eta, q), self._shape[:2]
        total = np.zeros((*fits, 1))
        slope = np.zeros((*fits, 1)) if task.constant[q] else np.empty(self._shape)
        for (family, rows, response), weights in zip(self._parts, self._weights, strict=True):
            kernel, shape = kernel_for(family, response, task), (*fits, len(response.y))
            assert kernel is not None  # `Likelihood.loss` has tried
            if isinstance(rows, slice):
                kernel.run([*self.eta, weights, total, slope], shape)
                continue
            eta = [x if x.shape[-1] == 1 else x.take(rows, axis=-1) for x in self.eta]
            own = slope if task.constant[q] else np.empty(shape)
            kernel.run([*eta, weights, total, own], shape)
            if own is not slope:
                slope[..., rows] = own
        return total[..., 0], slope


def loss_task(eta: Sequence[Array], q: int) -> KernelTask:
    return KernelTask(tuple(x.shape[-1] == 1 for x in eta), (q,), True)
