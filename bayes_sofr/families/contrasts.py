"""The multinomial family in contrasts of its classes, where a symmetric prior is independent.

If the classes have independent scores of equal variance, their log-odds against the first class
have the correlation 1/2. They are then A u, for the Cholesky factor A of that correlation matrix
and independent u. These u are Helmert's contrasts: each class against the mean of the earlier ones.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.classes import Multinomial
from bayes_sofr.families.operands import Backend, Operand, OperandT
from bayes_sofr.families.response import Response


def log_odds_root(count: int) -> Array:
    """Return the lower triangular A with A A' = (I + 11') / 2, for `count` log-odds."""
    return np.linalg.cholesky((np.eye(count) + 1) / 2)


class MultinomialInContrasts(Multinomial):
    """The multinomial logit model whose predictors are the contrasts u, and not the log-odds."""

    def from_predictors(self, m: Backend, eta: Sequence[OperandT] | Array) -> dict[str, OperandT]:
        """Return the log-odds A u by name."""
        root = log_odds_root(len(self.parameters))
        log_odds = {}
        from_earlier: Operand = 0.0
        for j, name in enumerate(self.parameters):
            log_odds[name] = cast(OperandT, from_earlier + float(root[j, j]) * eta[j])
            # Below the diagonal, each column of A is constant.
            from_earlier = from_earlier + float(root[-1, j]) * eta[j]
        return log_odds

    def score(self, response: Response, eta: Array) -> tuple[Array, Array]:
        """Return each row's log-probability and its gradient in the contrasts."""
        root = log_odds_root(len(eta))
        log_density, score = super().score(response, root @ eta)
        return log_density, root.T @ score

    def curvature(self, response: Response, eta: Array, score: Array) -> Array:
        """Return minus each row's Hessian in the contrasts."""
        root = log_odds_root(len(eta))
        in_log_odds = super().curvature(response, root @ eta, score)
        return (root.T @ in_log_odds.T @ root).T
