"""Families for proportions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError
from bayes_sofr.families.backends import Math, log_chance, xlogy
from bayes_sofr.families.base import Family, Parameter, Pull, scipy_stats
from bayes_sofr.families.response import Response


def _shapes(mu: Any, sigma: Any) -> tuple[Any, Any]:
    total = 1 / sigma**2 - 1
    return mu * total, (1 - mu) * total


def _beta_tail(m: Math, y: Any, side: int, mu: Any, sigma: Any) -> Any:
    a, b = _shapes(mu, sigma)
    return m.betainc(b, a, 1 - y) if side == 1 else m.betainc(a, b, y)


class Beta(Family):
    """The mean is mu and the variance sigma^2 mu (1 - mu)."""

    name = "beta"
    aliases = ("BE",)
    support = "unit"
    definitions = (
        Parameter("mu", "logit", "unit", "location"),
        Parameter("sigma", "logit", "unit", "scale"),
    )

    def log_density_in(self, m: Math, y: Any, mu: Any, sigma: Any) -> Any:
        a, b = _shapes(mu, sigma)
        return (a - 1) * m.log(y) + (b - 1) * m.log1p(-y) - m.betaln(a, b)

    def log_tail_in(self, m: Math, y: Any, side: int, mu: Any, sigma: Any) -> Any:
        return log_chance(m, _beta_tail(m, y, side, mu, sigma))

    def scipy_distribution(self, mu: Array, sigma: Array) -> Any:
        return scipy_stats().beta(*_shapes(mu, sigma))

    def pymc_distribution(self, mu: Any, sigma: Any) -> tuple[str, dict[str, Any]]:
        return "Beta", dict(zip(("alpha", "beta"), _shapes(mu, sigma), strict=True))

    def start(self, response: Response) -> dict[str, float]:
        mu = response.mean
        return {"mu": mu, "sigma": min(response.sd / np.sqrt(mu * (1 - mu)), 0.9)}


@dataclass(frozen=True, eq=False)
class _Inflated:
    """`inner` with the weight 1, and masses at 0 and 1 with the weights `zero` and `one`."""

    inner: Any
    zero: Array
    one: Array

    @property
    def total(self) -> Array:
        return 1 + self.zero + self.one

    def cdf(self, y: Any) -> Array:
        y = np.asarray(y)
        return (self.inner.cdf(y) + self.zero * (y >= 0) + self.one * (y >= 1)) / self.total

    def sf(self, y: Any) -> Array:
        y = np.asarray(y)
        return (self.inner.sf(y) + self.zero * (y < 0) + self.one * (y < 1)) / self.total

    def ppf(self, p: Any) -> Array:
        return self.inner.ppf(np.clip(p * self.total - self.zero, 0, 1))

    def mean(self) -> Array:
        return (self.inner.mean() + self.one) / self.total

    def rvs(self, size: Any, random_state: np.random.Generator) -> Array:
        position = random_state.random(size) * self.total - self.zero
        inner = self.inner.rvs(size=size, random_state=random_state)
        return np.where(position < 0, 0.0, np.where(position > 1, 1.0, inner))


class ZeroOneInflatedBeta(Family):
    """nu and tau are the odds of 0 and of 1 against a value in between."""

    name = "zero_one_inflated_beta"
    aliases = ("BEINF", "inflated_beta", "beta_inflated", "zoib")
    kind = "mixed"
    support = "closed_unit"
    atoms = (0.0, 1.0)
    definitions = (
        *Beta.definitions,
        Parameter("nu", "log", "positive", "shape", prior_sd=2.5),
        Parameter("tau", "log", "positive", "shape", prior_sd=2.5),
    )

    def log_density_in(self, m: Math, y: Any, mu: Any, sigma: Any, nu: Any, tau: Any) -> Any:
        is_zero, is_one = m.equal(y, 0), m.equal(y, 1)
        inner = Beta().log_density_in(m, m.where(is_zero | is_one, 0.5, y), mu, sigma)
        at_ends = xlogy(m, 1.0 * is_zero, nu) + xlogy(m, 1.0 * is_one, tau)
        return m.where(is_zero | is_one, at_ends, inner) - m.log1p(nu + tau)

    def log_tail_in(
        self, m: Math, y: Any, side: int, mu: Any, sigma: Any, nu: Any, tau: Any
    ) -> Any:
        inner = _beta_tail(m, np.where(y == 0, 0.5, y), side, mu, sigma)
        inner = m.where(y == 0, (1 + side) / 2, inner)
        return m.log(inner + (tau if side == 1 else nu)) - m.log1p(nu + tau)

    def scipy_distribution(self, mu: Array, sigma: Array, nu: Array, tau: Array) -> Any:
        return _Inflated(Beta().scipy_distribution(mu, sigma), nu, tau)

    def tails(self, y: Any, **parameters: Any) -> tuple[Array, Array, Array]:
        y, whole = np.asarray(y), self.scipy_distribution(**self._checked(parameters))
        below = whole.inner.cdf(y) + whole.zero * (y > 0) + whole.one * (y > 1)
        mass = whole.zero * (y == 0) + whole.one * (y == 1) + np.zeros_like(below)
        return below / whole.total, mass / whole.total, whole.sf(y)

    def start(self, response: Response) -> dict[str, float]:
        inner = response.take((response.y > 0) & (response.y < 1))
        if len(np.unique(inner.y)) < 2:
            raise InputError(
                f"The family {self.name} needs at least two different values strictly between 0 "
                "and 1. For outcomes of 0 and 1, use the family bernoulli."
            )
        counts = [max(response.weights @ (response.y == atom), 0.5) for atom in self.atoms]
        nu, tau = np.array(counts) / inner.weights.sum()
        return Beta().start(inner) | {"nu": nu, "tau": tau}

    def pulls(self, response: Response) -> list[Pull]:
        rows = np.arange(len(response.y))
        return [
            Pull({q: 1.0}, rows, np.where(response.y == atom, 1, -1))
            for q, atom in enumerate(self.atoms, 2)
            if (response.y == atom).any()
        ]
