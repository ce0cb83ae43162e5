"""A family and a response: the one place where engines get densities and derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.backends import NUMPY
from bayes_sofr.families.base import Family, Response
from bayes_sofr.families.losses import DualLoss, Loss
from bayes_sofr.families.symmetric import Normal


@dataclass(frozen=True, eq=False)
class Likelihood:
    """`eta` has one row for each parameter. Values are by row and unweighted, except a loss."""

    family: Family
    response: Response

    @property
    def is_normal(self) -> bool:
        """With the default links, so that `normal_score` and conjugate algebra apply."""
        return type(self.family) is Normal and self.family.has_default_links

    def parameters(self, eta: Any) -> dict[str, Array]:
        """The arguments of the family's methods."""
        with np.errstate(over="ignore"):
            return self.family.from_predictors(NUMPY, eta) | self.response.known

    def log_density(self, parameters: dict[str, Array]) -> Array:
        return self.family.log_density(self.response.y, **parameters)

    def score(self, eta: Array) -> tuple[Array, Array]:
        return self.family.score(self.response, eta)

    def curvature(self, eta: Array, score: Array) -> Array:
        return self.family.curvature(self.response, eta, score)

    def skew(self, eta: Array, covariance: Array) -> Array:
        return self.family.skew(self.response, eta, covariance)

    def loss(self, weights: Array, eta: Sequence[Array]) -> Loss:
        """The fastest form that serves this family, for many fits at once."""
        family, kind = self.family, Loss
        if family.has_default_links:
            kind = family.closed_loss(eta) or (
                DualLoss if type(family).score is Family.score else Loss
            )
        return kind(family, self.response, weights, eta)
