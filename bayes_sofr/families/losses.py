"""The weighted negative log-likelihood of many fits at once, and its gradients.

Predictors broadcast to (folds, paths, rows), and weights have the shape (folds, 1, rows). A
family may have a form of its own, which keeps what an update leaves unchanged and computes only
the gradient that is asked for.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.backends import DUAL
from bayes_sofr.families.dual import Dual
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

    def _sum(self, values: Array) -> Array:
        if values.shape[-1] == 1:
            return values[..., 0] * self.total
        return np.vecdot(values, self.weights)


class DualLoss(Loss):
    """By forward differentiation in one predictor, where a constant parameter stays one number a
    fit. The pass that finds the value also finds the gradient that followed it last time."""

    def evaluate(self, changed: int | None) -> None:
        if changed is None:
            self._follows: dict[int | None, int] = {}
        self._changed, self._known = changed, self._follows.get(changed, 0)
        self._log_density = self._differentiate(self._known)
        self.value = -self._weighted(self._log_density.value).sum(axis=-1)

    def descent(self, q: int) -> Array:
        self._follows[self._changed] = q
        log_density = self._log_density if q == self._known else self._differentiate(q)
        return self._weighted(log_density.slopes[q])

    def _differentiate(self, q: int) -> Dual:
        eta = [Dual(x, {q: 1.0}) if j == q else x for j, x in enumerate(self.eta)]
        arguments = self.family.from_predictors(DUAL, eta) | self.response.known
        return self.family.log_density_in(DUAL, self.response.y, **arguments)

    def _weighted(self, values: Array) -> Array:
        product = values * self.weights
        if np.isnan(product.sum()):  # a row without weight may be impossible under the fit
            product = np.where(self.weights > 0, product, 0.0)
        return product
