"""The weighted negative log-likelihood of many fits at once, and its gradients.

Predictors broadcast to (folds, paths, rows), and weights have the shape (folds, 1, rows). The
normal and t families have forms of their own, which keep what an update leaves unchanged and
compute only the gradient that is asked for.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from bayes_sofr.arrays import Array
from bayes_sofr.families.base import Family, Response
from bayes_sofr.families.symmetric import HALF_LOG_TWO_PI, Normal, StudentT


class Loss:
    """Any family's loss at the predictors `eta`. `value` has the shape (folds, paths)."""

    value: Array

    def __init__(
        self, family: Family, response: Response, weights: Array, eta: Sequence[Array]
    ) -> None:
        self.family, self.response, self.weights, self.eta = family, response, weights, list(eta)
        self.total = weights.sum(axis=-1)
        self._rows: tuple[Array, Response] | None = None
        self._evaluate(None)

    def moved(self, q: int, predictor: Array) -> "Loss":
        """The loss with one predictor replaced."""
        new = object.__new__(type(self))
        new.__dict__.update(self.__dict__)
        new.eta = [*self.eta[:q], predictor, *self.eta[q + 1 :]]
        new._evaluate(q)
        return new

    def descent(self, q: int) -> Array:
        """The weights times the negative gradient in one predictor."""
        return self._weighted(self._gradient[q])

    def _evaluate(self, changed: int | None) -> None:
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


class _NormalLoss(Loss):
    def _evaluate(self, changed: int | None) -> None:
        if changed != 1:
            self._residual = self.response.y - self.eta[0]
        if changed != 0:
            self._precision = self.weights * np.exp(-2 * self.eta[1])
            self._normaliser = self._sum(self.eta[1]) + HALF_LOG_TWO_PI * self.total
        self._pull = self._residual * self._precision
        self.value = np.vecdot(self._pull, self._residual) / 2 + self._normaliser

    def descent(self, q: int) -> Array:
        if q == 0:
            return self._pull
        spread = self._pull * self._residual
        spread -= self.weights
        return spread


class _StudentLoss(Loss):
    """For a nu that is the same in every row."""

    def _evaluate(self, changed: int | None) -> None:
        if changed in (None, 0):
            self._residual = self.response.y - self.eta[0]
        if changed in (None, 1):
            self._precision = np.exp(-2 * self.eta[1])
            self._log_scale = self._sum(self.eta[1])
        if changed in (None, 2):
            self._nu = np.exp(self.eta[2])
            self._normaliser = self._sum(special.betaln(0.5, self._nu / 2) + self.eta[2] / 2)
        if changed != 2:
            self._pull = self._residual * self._precision
            self._square = self._pull * self._residual
        self._log_kernel = self._sum(np.log1p(self._square * (1 / self._nu)))
        kernel = (self._nu[..., 0] + 1) / 2 * self._log_kernel
        self.value = kernel + self._log_scale + self._normaliser

    def descent(self, q: int) -> Array:
        nu = self._nu
        result = self._square + nu
        np.divide(self._square if q else self._pull, result, out=result)
        result *= (nu + 1) / 2 if q == 2 else nu + 1
        if q == 1:
            result -= 1
        if q == 2:
            # Only an intercept is fitted to this, so the rows' mean serves for their own values.
            slope = 0.5 + nu / 2 * (special.digamma(nu / 2) - special.digamma(nu / 2 + 0.5))
            result -= slope + nu / 2 * (self._log_kernel / self.total)[..., None]
        result *= self.weights
        return result


def loss_at(family: Family, response: Response, weights: Array, eta: Sequence[Array]) -> Loss:
    kind: Any = Loss
    if type(family) is Normal and family.has_default_links:
        kind = _NormalLoss
    elif type(family) is StudentT and family.has_default_links and eta[2].shape[-1] == 1:
        kind = _StudentLoss
    return kind(family, response, weights, eta)
