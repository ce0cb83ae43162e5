"""The weighted negative log-likelihood of many fits at once, and its gradients.

Predictors broadcast to (folds, paths, rows), and weights have the shape (folds, 1, rows). A
constant predictor has a single column. A `position` is that of a parameter in its family.
"""

from collections.abc import Sequence

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.base import Family
from bayes_sofr.families.censoring import CensoredLikelihood, LikelihoodPart
from bayes_sofr.families.compiled.kernel import KernelTask, kernel_for
from bayes_sofr.families.response import Response


class Loss:
    """The weighted negative log-likelihood of any family, at the predictors of many fits.

    Attributes
    ----------
    eta : list of arrays
        The predictor of each parameter.
    value : array of shape (folds, paths)
        The loss of each fit, summed over the rows.
    total : array of shape (folds, 1)
        The sum of each fold's weights.
    """

    value: Array

    def __init__(
        self,
        family: Family | CensoredLikelihood,
        response: Response,
        weights: Array,
        eta: Sequence[Array],
    ) -> None:
        self.eta = list(eta)
        self.total_weight = weights.sum(axis=-1)
        self._family = family
        self._weights = weights
        self._shape = _broadcast_shape(weights, eta)
        # Rows without weight are left out: their parameters may be outside the domain.
        self._weighted_cells = np.flatnonzero(np.broadcast_to(weights > 0, self._shape))
        self._response = response.take(self._weighted_cells % self._shape[-1])
        self.evaluate(None)

    def with_predictor(self, position: int, predictor: Array) -> "Loss":
        """Return the loss with the predictor of the parameter at `position` replaced."""
        new = object.__new__(type(self))  # faster than copy.copy, in boosting's inner loop
        new.__dict__.update(self.__dict__)
        new.eta = [*self.eta[:position], predictor, *self.eta[position + 1 :]]
        new.evaluate(position)
        return new

    def negative_gradient(self, position: int) -> Array:
        """Return the loss's negative gradient in one predictor, by fold, path and row."""
        return self._times_weights(self._gradient[position])

    def evaluate(self, changed: int | None) -> None:
        """Compute `value` after the predictor at the position `changed` was set, or all (None)."""
        self._shape = _broadcast_shape(self._weights, self.eta)
        cells = self._weighted_cells
        eta = np.array([np.broadcast_to(values, self._shape).take(cells) for values in self.eta])
        log_density, self._gradient = self._family.score(self._response, eta)
        self.value = -self._times_weights(log_density).sum(axis=-1)

    def _times_weights(self, values: Array) -> Array:
        """Return the values of the weighted cells times their weights, and 0 in all other cells."""
        result = np.zeros(self._shape)
        result.ravel()[self._weighted_cells] = values
        result *= self._weights
        return result


class CompiledLoss(Loss):
    """A `Loss` that is evaluated by compiled loops, one for each part of the likelihood.

    The pass that finds the value also finds one gradient: the one that was asked for after the same
    predictor last changed.
    """

    def __init__(self, parts: list[LikelihoodPart], weights: Array, eta: Sequence[Array]) -> None:
        self.eta = [np.ascontiguousarray(values, dtype=float) for values in eta]
        self.total_weight = weights.sum(axis=-1)
        self._shape = _broadcast_shape(weights, eta)
        self._parts = parts
        self._part_weights = [
            np.ascontiguousarray(weights[..., part.rows], dtype=float) for part in parts
        ]
        # By the predictor that changed, the gradient that was asked for next. Copies share it.
        self._next_request: dict[int | None, int] = {}
        self.evaluate(None)

    def evaluate(self, changed: int | None) -> None:
        """Compute the loss after the predictor at the position `changed` was set, or all (None).

        The same pass stores one gradient: the one that was asked for after the last such change.
        """
        self._changed = changed
        self._gradient_position = self._next_request.get(changed, 0)
        log_likelihood, self._gradient = self._run_kernels(self._gradient_position)
        self.value = -log_likelihood

    def negative_gradient(self, position: int) -> Array:
        """Return minus the loss's derivative in the predictor at `position`, at the present `eta`.

        It is by fold, path and row. For a predictor that is the same in all rows, they are summed.
        """
        self._next_request[self._changed] = position
        if position == self._gradient_position:
            return self._gradient
        _, gradient = self._run_kernels(position)
        return gradient

    def _run_kernels(self, position: int) -> tuple[Array, Array]:
        """Return each fit's weighted log-likelihood, and its gradient in one predictor."""
        task = loss_task(self.eta, position)
        is_constant = task.constant[position]
        fits = self._shape[:2]
        log_likelihood = np.zeros((*fits, 1))
        gradient = np.zeros((*fits, 1)) if is_constant else np.empty(self._shape)
        for (family, rows, response), weights in zip(self._parts, self._part_weights, strict=True):
            kernel = kernel_for(family, response, task)
            assert kernel is not None  # `Likelihood.loss` has tried
            shape = (*fits, len(response.y))
            if isinstance(rows, slice):
                kernel.run([*self.eta, weights, log_likelihood, gradient], shape)
                continue
            eta = [
                values if values.shape[-1] == 1 else values.take(rows, axis=-1)
                for values in self.eta
            ]
            # A kernel adds to whatever is summed over the rows, and overwrites the rest.
            part_gradient = gradient if is_constant else np.empty(shape)
            kernel.run([*eta, weights, log_likelihood, part_gradient], shape)
            if not is_constant:
                gradient[..., rows] = part_gradient
        return log_likelihood[..., 0], gradient


def _broadcast_shape(weights: Array, eta: Sequence[Array]) -> tuple[int, ...]:
    """Return the shape (folds, paths, rows) to which the weights and predictors broadcast."""
    return np.broadcast_shapes(weights.shape, *(values.shape for values in eta))


def loss_task(eta: Sequence[Array], position: int) -> KernelTask:
    """Return the task of computing the weighted log-likelihood and one predictor's gradient."""
    is_constant = tuple(values.shape[-1] == 1 for values in eta)
    return KernelTask(is_constant, (position,), True)
