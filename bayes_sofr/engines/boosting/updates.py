"""The boosting update, for many folds and paths at once.

Callers suspend NumPy's floating-point warnings: a fit that diverges becomes NaN without
disturbing the others in its batch, and is found by its loss.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.engines.boosting.training_folds import TrainingFolds
from bayes_sofr.families.losses import Loss

# A smaller rise of the loss per observation is rounding error.
_ROUNDING_RISE = 1e-12
# A larger rise of the loss per observation is divergence.
DIVERGENT_RISE = 1e-3
# The density of a large count has rounding errors so many times larger than usual.
_LARGE_COUNT_ROUNDING = 1e5
# An update that still raises the loss after so many shortenings is dropped.
_MAX_SHORTENINGS = 12
# The share of an update that one shortening leaves.
_MIN_SHARE = 0.01
_MAX_SHARE = 0.5


class _CandidateUpdate(NamedTuple):
    """An update of one parameter in every run, before it is applied."""

    learner: Array  # the position of the chosen base-learner, (folds, paths)
    change: Array  # in the parameter's coefficients, (folds, paths, coefficients)
    loss: Loss  # after the change


class BoostingState:
    """The state of several boosting runs that advance together.

    `coefficients` are the base-learners', with the shape (folds, paths, coefficients), and are
    changed in place. `loss` is the training loss at them.
    """

    def __init__(self, folds: TrainingFolds, coefficients: Array) -> None:
        self.folds = folds
        self.problem = folds.problem
        self.coefficients = coefficients
        self.loss = loss_of(folds, coefficients, folds.weights)
        self._rounding = _ROUNDING_RISE * self.loss.total_weight

    def update(self, parameter: int, allowed: Array | None = None) -> Array:
        """Update a parameter by its best base-learner, and return that one's position in each run.

        `allowed` is a mask of the learners to choose from, broadcast to (folds, paths, learners).
        """
        learner, change, self.loss = self._propose(parameter, allowed)
        self.coefficients[..., self.problem.spans[parameter]] += change
        return learner

    def update_best(self) -> tuple[Array, Array]:
        """Update, in each run, only the parameter whose best base-learner lowers the loss most.

        This is the non-cyclic update of Thomas et al. (2018), with the inner loss. Returns the
        positions of the parameter and of the learner, each with the shape (folds, paths).
        """
        parameters = self.problem.updatable
        proposals = [self._propose(parameter, None) for parameter in parameters]
        best = np.argmin([proposal.loss.value for proposal in proposals], axis=0)
        loss = self.loss
        for position, (parameter, proposal) in enumerate(zip(parameters, proposals, strict=True)):
            wins = (best == position)[..., None]
            if not wins.any():
                continue
            span = self.problem.spans[parameter]
            self.coefficients[..., span] += np.where(wins, proposal.change, 0)
            if wins.all():
                loss = proposal.loss
            else:
                predictor = np.where(wins, proposal.loss.eta[parameter], loss.eta[parameter])
                loss = loss.with_predictor(parameter, predictor)
        self.loss = loss
        learners = np.array([proposal.learner for proposal in proposals])
        return np.array(parameters)[best], np.take_along_axis(learners, best[None], axis=0)[0]

    def _propose(self, parameter: int, allowed: Array | None) -> _CandidateUpdate:
        """Fit every base-learner to the negative gradient u, and propose a step along the best."""
        learners = self.problem.learners[parameter]
        products = learners.transposed_times(self.loss.negative_gradient(parameter))  # B'Wu
        fits = np.empty_like(products)
        for span, inverse in self.folds.inverses[parameter]:
            if inverse.ndim == 3:
                np.matmul(products[..., span], inverse, out=fits[..., span])
            else:
                np.multiply(products[..., span], inverse[:, None], out=fits[..., span])

        # A fit b lowers the residual sum of squares by b'B'Wu + b'Pb.
        by_coefficient = fits * (products + learners.penalty * fits)
        gains = np.add.reduceat(by_coefficient, learners.edges[:-1], axis=-1)
        if allowed is not None:
            gains = np.where(allowed, gains, -np.inf)
        best = gains.argmax(axis=-1)

        change = fits * (learners.learner_of_coefficient == best[..., None])
        change *= self.problem.learning_rates[parameter]
        loss = self._loss_after(parameter, change)
        if self.problem.is_standardised:
            loss = self._backtrack(parameter, change, products, loss)
        return _CandidateUpdate(best, change, loss)

    def _backtrack(self, parameter: int, change: Array, products: Array, loss: Loss) -> Loss:
        """Shorten `change` in place in the runs where it raises the loss, and return the new loss.

        `loss` is that after the full change, and `products` is B'Wu, the negative gradient of the
        loss in the coefficients.
        """
        for attempt in range(_MAX_SHORTENINGS + 1):
            rise = loss.value - self.loss.value
            is_accepted = rise <= self._rounding
            if is_accepted.all():
                break
            slope = np.vecdot(change, products)
            # No shortening would cure a rise that is only rounding error.
            is_flat = slope <= self._rounding
            is_accepted |= is_flat & (rise <= _LARGE_COUNT_ROUNDING * self._rounding)
            if is_accepted.all():
                break
            # The minimum of the parabola with the loss's slope and its two values.
            minimum = slope / (2 * (slope + rise))
            share = np.fmin(np.fmax(minimum, _MIN_SHARE), _MAX_SHARE)
            if attempt == _MAX_SHORTENINGS:
                share = np.zeros_like(share)
            change *= np.where(is_accepted, 1, share)[..., None]
            loss = self._loss_after(parameter, change)
        return loss

    def _loss_after(self, parameter: int, change: Array) -> Loss:
        """Return the loss that would follow from adding `change` to a parameter's coefficients."""
        step = self.problem.learners[parameter].times(change)
        predictor = self.loss.eta[parameter]
        # The sum reuses the step's memory, unless a constant's single column meets an offset.
        out = step if step.shape == predictor.shape else None
        return self.loss.with_predictor(parameter, np.add(step, predictor, out=out))


def loss_of(folds: TrainingFolds, coefficients: Array, weights: Array) -> Loss:
    """Return the loss of each run's coefficients under `weights`, of the shape (folds, rows).

    The weights may be those of the training rows or of the held-out rows.
    """
    problem = folds.problem
    eta = []
    for parameter, learners in enumerate(problem.learners):
        predictor = folds.starts[:, parameter, None, None] + np.zeros((*coefficients.shape[:2], 1))
        if learners.members:
            predictor = predictor + learners.times(coefficients[..., problem.spans[parameter]])
        if problem.offsets[parameter].any():
            predictor = predictor + problem.offsets[parameter]
        eta.append(predictor)
    return problem.likelihood.loss(weights[:, None], eta)


def mean_loss(folds: TrainingFolds, coefficients: Array, weights: Array) -> Array:
    """Return the loss per observation under `weights`, with the shape (folds, paths)."""
    means = np.empty(coefficients.shape[:2])
    for batch, index in folds.batches(coefficients.shape[1]):
        loss = loss_of(batch, coefficients[index], weights[index.folds])
        means[index] = loss.value / loss.total_weight
    return means


def has_diverged(folds: TrainingFolds, coefficients: Array) -> Array:
    """Return, by fold and path, whether the training loss is undefined or above its start."""
    start = mean_loss(folds, folds.zero_coefficients(), folds.weights)
    return ~(mean_loss(folds, coefficients, folds.weights) <= start + DIVERGENT_RISE)


def advance(
    folds: TrainingFolds, coefficients: Array, parameters: Sequence[int], iterations: int
) -> None:
    """Run so many boosting iterations in every fold and path, changing `coefficients` in place.

    A cyclic iteration updates `parameters` in turn. A non-cyclic one chooses among all.
    """
    for batch, index in folds.batches(coefficients.shape[1]):
        state = BoostingState(batch, coefficients[index])
        for _ in range(iterations):
            if folds.problem.cyclic:
                for parameter in parameters:
                    state.update(parameter)
            else:
                state.update_best()
