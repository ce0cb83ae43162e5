"""The boosting update, for many folds and paths at once.

Callers suspend NumPy's floating-point warnings: a fit that diverges becomes NaN without
disturbing the others in its batch, and is found by its loss.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.engines.boosting.problem import Folds
from bayes_sofr.families.losses import Loss

_MOST_SHORTENINGS = 12
# Per observation: a smaller rise of the loss is rounding, and a larger one divergence.
_ROUNDING = 1e-12
DIVERGENCE = 1e-3


class _Update(NamedTuple):
    learner: Array
    change: Array
    loss: Loss


class Walk:
    """Fits on their way. `coefficients`, by fold, path and coefficient, change in place."""

    def __init__(self, folds: Folds, coefficients: Array) -> None:
        self.folds, self.problem, self.coefficients = folds, folds.problem, coefficients
        self.loss = loss_of(folds, coefficients, folds.weights)
        self._rounding = _ROUNDING * self.loss.total

    def update(self, q: int, allowed: Array | None = None) -> Array:
        """Update parameter q with the best of the `allowed` learners, and return its position."""
        learner, change, self.loss = self._propose(q, allowed)
        self.coefficients[..., self.problem.spans[q]] += change
        return learner

    def update_best(self) -> tuple[Array, Array]:
        """Update only the parameter whose best learner lowers the loss most (Thomas et al. 2018,
        with the inner loss). Returns the parameter and the learner."""
        candidates = self.problem.updatable
        updates = [self._propose(q, None) for q in candidates]
        best = np.argmin([update.loss.value for update in updates], axis=0)
        loss = self.loss
        for position, (q, update) in enumerate(zip(candidates, updates, strict=True)):
            wins = (best == position)[..., None]
            if wins.any():
                self.coefficients[..., self.problem.spans[q]] += np.where(wins, update.change, 0)
                predictor = np.where(wins, update.loss.eta[q], loss.eta[q])
                loss = update.loss if wins.all() else loss.moved(q, predictor)
        self.loss = loss
        learners = np.array([update.learner for update in updates])
        return np.array(candidates)[best], np.take_along_axis(learners, best[None], axis=0)[0]

    def _propose(self, q: int, allowed: Array | None) -> _Update:
        learners, before = self.problem.learners[q], self.loss
        products = learners.transposed_times(before.descent(q))
        fits = np.empty_like(products)
        for span, inverse in self.folds.inverses[q]:
            if inverse.ndim == 3:
                np.matmul(products[..., span], inverse, out=fits[..., span])
            else:
                np.multiply(products[..., span], inverse[:, None], out=fits[..., span])
        # A fit b lowers the residual sum of squares by b'B'Wu + b'Pb.
        gains = np.add.reduceat(
            fits * (products + learners.penalty * fits), learners.edges[:-1], -1
        )
        best = (gains if allowed is None else np.where(allowed, gains, -np.inf)).argmax(axis=-1)
        change = fits * (learners.owners == best[..., None])
        change *= self.problem.rates[q]
        after = before.moved(q, _plus(learners.times(change), before.eta[q]))
        for attempt in range(_MOST_SHORTENINGS + 1 if self.problem.is_standardised else 0):
            rise = after.value - before.value
            if (fine := rise <= self._rounding).all():
                break
            slope = np.vecdot(change, products)
            # The density of a large count has rounding errors that no shortening would cure.
            fine |= (slope <= self._rounding) & (rise <= 1e5 * self._rounding)
            if fine.all():
                break
            # The minimum of the parabola with the loss's slope and its two values.
            share = np.fmin(np.fmax(slope / (2 * (slope + rise)), 0.01), 0.5)
            change *= np.where(fine, 1, share * (attempt < _MOST_SHORTENINGS))[..., None]
            after = before.moved(q, _plus(learners.times(change), before.eta[q]))
        return _Update(best, change, after)


def _plus(step: Array, predictor: Array) -> Array:
    """In the step's memory, unless a constant meets an offset."""
    return np.add(step, predictor, out=step if step.shape == predictor.shape else None)


def loss_of(folds: Folds, coefficients: Array, weights: Array) -> Loss:
    """The loss of the folds' fits under `weights`, which may be those of held-out rows."""
    problem, eta = folds.problem, []
    for q, (learners, span) in enumerate(zip(problem.learners, problem.spans, strict=True)):
        predictor = folds.starts[:, q, None, None] + np.zeros((*coefficients.shape[:2], 1))
        if learners.members:
            predictor = predictor + learners.times(coefficients[..., span])
        eta.append(predictor + problem.offsets[q] if problem.offsets[q].any() else predictor)
    return problem.likelihood.loss(weights[:, None], eta)


def mean_loss(folds: Folds, coefficients: Array, weights: Array) -> Array:
    """The loss per observation, by fold and path."""
    result = np.empty(coefficients.shape[:2])
    for batch, part in folds.batches(coefficients.shape[1]):
        loss = loss_of(batch, coefficients[part], weights[part[0]])
        result[part] = loss.value / loss.total
    return result


def has_diverged(folds: Folds, coefficients: Array) -> Array:
    """By fold and path, whether the training loss is undefined or above that of the start."""
    start = mean_loss(folds, folds.zeros(), folds.weights)
    return ~(mean_loss(folds, coefficients, folds.weights) <= start + DIVERGENCE)


def advance(folds: Folds, coefficients: Array, parameters: Sequence[int], iterations: int) -> None:
    """Run on, in place. The cyclic variant updates `parameters` in turn."""
    for batch, part in folds.batches(coefficients.shape[1]):
        walk = Walk(batch, coefficients[part])
        for _ in range(iterations):
            if folds.problem.cyclic:
                for q in parameters:
                    walk.update(q)
            else:
                walk.update_best()
