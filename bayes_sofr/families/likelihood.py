"""A family and a response: the one place where engines get densities and derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.backends import NUMPY
from bayes_sofr.families.base import Family
from bayes_sofr.families.censoring import CensoredLikelihood, LikelihoodPart, parameters_in_rows
from bayes_sofr.families.compiled.kernel import CompiledLoop, KernelTask, kernel_for
from bayes_sofr.families.losses import CompiledLoss, Loss, loss_task
from bayes_sofr.families.response import ABOVE, BELOW, EXACT, Response
from bayes_sofr.families.symmetric import Normal


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The likelihood of an observed response, censored or not, under a family.

    `eta` holds the linear predictors, in the shape (parameters, rows). Results are by row and
    unweighted, except for a loss.
    """

    family: Family
    response: Response

    @property
    def is_normal(self) -> bool:
        """Whether it is normal with default links and no censoring, as conjugate algebra needs."""
        is_plain = self.family.has_default_links and not self.response.is_censored
        return type(self.family) is Normal and is_plain

    @property
    def _effective_family(self) -> Family | CensoredLikelihood:
        """The family, wrapped to allow for censoring if any row is censored."""
        return CensoredLikelihood(self.family) if self.response.is_censored else self.family

    def parameters(self, eta: Array | Sequence[Array]) -> dict[str, Array]:
        """Return the distribution's parameters at these predictors, and the known quantities."""
        with np.errstate(over="ignore"):
            return self.family.from_predictors(NUMPY, eta) | self.response.known

    def log_density(self, parameters: dict[str, Array]) -> Array:
        """Return each row's log-density, or the log-probability of its bounds if it is censored."""
        if self.response.is_censored:
            return CensoredLikelihood(self.family).log_density(self.response, parameters)
        return self.family.log_density(self.response.y, **parameters)

    def tails(self, parameters: dict[str, Array]) -> tuple[Array, Array, Array]:
        """Return the probabilities of a value below, at and above each row's observation.

        For a censored row, "at" means anywhere within its bounds.
        """
        if not self.response.is_censored:
            return self.family.tails(self.response.y, **parameters)
        shape = np.broadcast_shapes(self.response.y.shape, *map(np.shape, parameters.values()))
        below = np.zeros(shape)
        mass = np.ones(shape)
        above = np.zeros(shape)
        for kind, rows, subset in self.response.parts:
            arguments = parameters_in_rows(parameters, rows)
            if kind == EXACT:
                tails = self.family.tails(subset.y, **arguments)
                below[..., rows], mass[..., rows], above[..., rows] = tails
                continue
            if kind != BELOW:
                below[..., rows] = self.family.cdf(subset.y, **arguments)
            if kind != ABOVE:
                upper_bound = subset.known.get("upper", subset.y)
                _, _, above[..., rows] = self.family.tails(upper_bound, **arguments)
        within_bounds = np.exp(self.log_density(parameters))
        return below, np.where(self.response.kinds == EXACT, mass, within_bounds), above

    def score(self, eta: Array) -> tuple[Array, Array]:
        """Return each row's log-likelihood, and its gradient in the shape of `eta`."""
        return self._effective_family.score(self.response, eta)

    def curvature(self, eta: Array, score: Array) -> Array:
        """Return minus each row's Hessian, of shape (parameters, parameters, rows).

        `score` is the gradient at `eta`.
        """
        return self._effective_family.curvature(self.response, eta, score)

    def skew(self, eta: Array, covariance: Array) -> Array:
        """Return the log-likelihood's third derivatives l_abc, contracted as sum_ab l_abc v_ab.

        v is the `covariance` of each row's predictors. The result has the shape of `eta`.
        """
        return self._effective_family.skew(self.response, eta, covariance)

    @cached_property
    def parts(self) -> list[LikelihoodPart]:
        """The rows grouped by kind of censoring, each group with the family of its likelihood."""
        if self.response.is_censored:
            return list(CensoredLikelihood(self.family).parts(self.response))
        return [LikelihoodPart(self.family, slice(None), self.response)]

    def kernels(self, task: KernelTask) -> list[CompiledLoop] | None:
        """Return a compiled loop for each of the `parts`, or None if one cannot be compiled."""
        attempts = [kernel_for(part.family, part.response, task) for part in self.parts]
        kernels = [kernel for kernel in attempts if kernel is not None]
        return kernels if len(kernels) == len(attempts) else None

    def loss(self, weights: Array, eta: Sequence[Array]) -> Loss:
        """Return the weighted negative log-likelihood of many fits at once, compiled if possible.

        `weights` have the shape (folds, 1, rows), and predictors broadcast to (folds, paths, rows).
        """
        if all(self.kernels(loss_task(eta, position)) for position in range(len(eta))):
            return CompiledLoss(self.parts, weights, eta)
        return Loss(self._effective_family, self.response, weights, eta)
