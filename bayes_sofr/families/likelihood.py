"""A family and a response: the one place where engines get densities and derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.backends import NUMPY
from bayes_sofr.families.base import Family
from bayes_sofr.families.censoring import Censored, select
from bayes_sofr.families.compiled.kernel import CompiledLoop, KernelTask, kernel_for
from bayes_sofr.families.losses import CompiledLoss, Loss, loss_task
from bayes_sofr.families.response import ABOVE, BELOW, EXACT, Response
from bayes_sofr.families.symmetric import Normal


@dataclass(frozen=True, eq=False)
class Likelihood:
    """`eta` has one row for each parameter. Values are by row and unweighted, except a loss."""

    family: Family
    response: Response

    @property
    def is_normal(self) -> bool:
        """With the default links and exact values, so that conjugate algebra applies."""
        is_plain = self.family.has_default_links and not self.response.is_censored
        return type(self.family) is Normal and is_plain

    @property
    def _rows(self) -> Family | Censored:
        return Censored(self.family) if self.response.is_censored else self.family

    def parameters(self, eta: Any) -> dict[str, Array]:
        """The arguments of the family's methods."""
        with np.errstate(over="ignore"):
            return self.family.from_predictors(NUMPY, eta) | self.response.known

    def log_density(self, parameters: dict[str, Array]) -> Array:
        """For a censored row, the log of its chance."""
        if self.response.is_censored:
            return Censored(self.family).log_density(self.response, parameters)
        return self.family.log_density(self.response.y, **parameters)

    def tails(self, parameters: dict[str, Array]) -> tuple[Array, Array, Array]:
        """The chances of a value below, at and above what was observed. A censored row is at all
        the values within its bounds."""
        if not self.response.is_censored:
            return self.family.tails(self.response.y, **parameters)
        shape = np.broadcast_shapes(self.response.y.shape, *map(np.shape, parameters.values()))
        below, mass, above = np.zeros(shape), np.ones(shape), np.zeros(shape)
        for kind, rows, own in self.response.parts:
            given = select(parameters, rows)
            if kind == EXACT:
                below[..., rows], mass[..., rows], above[..., rows] = self.family.tails(
                    own.y, **given
                )
                continue
            if kind != BELOW:
                below[..., rows] = self.family.cdf(own.y, **given)
            if kind != ABOVE:
                above[..., rows] = self.family.tails(own.known.get("upper", own.y), **given)[2]
        chance = np.exp(self.log_density(parameters))
        return below, np.where(self.response.kinds == EXACT, mass, chance), above

    def score(self, eta: Array) -> tuple[Array, Array]:
        return self._rows.score(self.response, eta)

    def curvature(self, eta: Array, score: Array) -> Array:
        return self._rows.curvature(self.response, eta, score)

    def skew(self, eta: Array, covariance: Array) -> Array:
        return self._rows.skew(self.response, eta, covariance)

    @cached_property
    def parts(self) -> list[tuple[Family, Any, Response]]:
        """For each kind of row that says something: the family whose density is its likelihood,
        the rows, and their response."""
        if self.response.is_censored:
            return list(Censored(self.family).parts(self.response))
        return [(self.family, slice(None), self.response)]

    def kernels(self, task: KernelTask) -> list[CompiledLoop] | None:
        """One for each of the `parts`, if all can be compiled."""
        found = [x for family, _, own in self.parts if (x := kernel_for(family, own, task))]
        return found if len(found) == len(self.parts) else None

    def loss(self, weights: Array, eta: Sequence[Array]) -> Loss:
        """For many fits at once."""
        if all(self.kernels(loss_task(eta, q)) for q in range(len(eta))):
            return CompiledLoss(self.parts, weights, eta)
        return Loss(self._rows, self.response, weights, eta)
