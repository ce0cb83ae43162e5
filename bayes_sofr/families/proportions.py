"""Families for proportions."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError
from bayes_sofr.families.backends import floored_log, xlogy
from bayes_sofr.families.base import Family
from bayes_sofr.families.frozen import (
    PymcEquivalent,
    SampleableDistribution,
    SampleShape,
    scipy_stats,
)
from bayes_sofr.families.operands import Backend, Operand
from bayes_sofr.families.parameters import Parameter, Pull
from bayes_sofr.families.response import ABOVE, Response, TailSide


def _beta_shapes(mu: Operand, sigma: Operand) -> tuple[Operand, Operand]:
    """Return the beta distribution's shapes mu s and (1 - mu) s, where s = 1 / sigma^2 - 1."""
    total = 1 / sigma**2 - 1
    return mu * total, (1 - mu) * total


def _beta_tail(m: Backend, y: Array, side: TailSide, mu: Operand, sigma: Operand) -> Operand:
    """Return the beta distribution's probability above y (side 1) or below it (-1)."""
    a, b = _beta_shapes(mu, sigma)
    return m.betainc(b, a, 1 - y) if side == ABOVE else m.betainc(a, b, y)


class Beta(Family):
    """The beta distribution, with the mean mu and the variance sigma^2 mu (1 - mu).

    Its shapes are mu s and (1 - mu) s, where s = 1 / sigma^2 - 1.
    """

    name = "beta"
    aliases = ("BE",)
    support = "unit"
    definitions = (
        Parameter("mu", "logit", "unit", "location"),
        Parameter("sigma", "logit", "unit", "scale"),
    )

    def log_density_in(self, m: Backend, y: Operand, mu: Operand, sigma: Operand) -> Operand:
        a, b = _beta_shapes(mu, sigma)
        return (a - 1) * m.log(y) + (b - 1) * m.log1p(-y) - m.betaln(a, b)

    def log_tail_in(
        self, m: Backend, y: Array, side: TailSide, mu: Operand, sigma: Operand
    ) -> Operand:
        return floored_log(m, _beta_tail(m, y, side, mu, sigma))

    def scipy_distribution(self, mu: Array, sigma: Array) -> SampleableDistribution:
        return scipy_stats().beta(*_beta_shapes(mu, sigma))

    def pymc_distribution(self, mu: Operand, sigma: Operand) -> PymcEquivalent:
        alpha, beta = _beta_shapes(mu, sigma)
        return PymcEquivalent("Beta", {"alpha": alpha, "beta": beta})

    def start(self, response: Response) -> dict[str, float]:
        """Return the estimates of mu and sigma by the method of moments."""
        mu = response.mean
        return {"mu": mu, "sigma": min(response.sd / np.sqrt(mu * (1 - mu)), 0.9)}


@dataclass(frozen=True, eq=False)
class _InflatedBetaDistribution:
    """A mixture of a beta distribution and point masses at 0 and 1.

    Attributes
    ----------
    beta : SampleableDistribution
        The distribution of the values in between, which has the weight 1.
    zero_odds, one_odds : array
        The weights of the masses at 0 and at 1.
    """

    beta: SampleableDistribution
    zero_odds: Array
    one_odds: Array

    @property
    def total_weight(self) -> Array:
        """The sum of the three weights, which turns them into probabilities."""
        return 1 + self.zero_odds + self.one_odds

    def cdf(self, y: ArrayLike) -> Array:
        """Return P(Y <= y)."""
        y = np.asarray(y)
        weight = self.beta.cdf(y) + self.zero_odds * (y >= 0) + self.one_odds * (y >= 1)
        return weight / self.total_weight

    def sf(self, y: ArrayLike) -> Array:
        """Return P(Y > y)."""
        y = np.asarray(y)
        weight = self.beta.sf(y) + self.zero_odds * (y < 0) + self.one_odds * (y < 1)
        return weight / self.total_weight

    def tails(self, y: ArrayLike) -> tuple[Array, Array, Array]:
        """Return P(Y < y), P(Y = y) and P(Y > y)."""
        y = np.asarray(y)
        below = self.beta.cdf(y) + self.zero_odds * (y > 0) + self.one_odds * (y > 1)
        mass = self.zero_odds * (y == 0) + self.one_odds * (y == 1) + np.zeros_like(below)
        return below / self.total_weight, mass / self.total_weight, self.sf(y)

    def ppf(self, p: ArrayLike) -> Array:
        """Return the quantile at the probability p."""
        return self.beta.ppf(np.clip(np.multiply(p, self.total_weight) - self.zero_odds, 0, 1))

    def mean(self) -> Array:
        """Return the mean of the mixture."""
        return (self.beta.mean() + self.one_odds) / self.total_weight

    def rvs(self, size: SampleShape, random_state: np.random.Generator) -> Array:
        """Draw random values in the shape `size`."""
        position = random_state.random(size) * self.total_weight - self.zero_odds
        between = self.beta.rvs(size=size, random_state=random_state)
        return np.where(position < 0, 0.0, np.where(position > 1, 1.0, between))


class ZeroOneInflatedBeta(Family):
    """A beta distribution with point masses at 0 and 1.

    P(Y = 0) = nu / (1 + nu + tau) and P(Y = 1) = tau / (1 + nu + tau), so nu and tau are the odds
    of 0 and of 1 against a value in between. Those values follow `Beta`, with mu and sigma.
    """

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

    def log_density_in(
        self, m: Backend, y: Operand, mu: Operand, sigma: Operand, nu: Operand, tau: Operand
    ) -> Operand:
        is_zero = m.equal(y, 0)
        is_one = m.equal(y, 1)
        between = Beta().log_density_in(m, m.where(is_zero | is_one, 0.5, y), mu, sigma)
        at_ends = xlogy(m, 1.0 * is_zero, nu) + xlogy(m, 1.0 * is_one, tau)
        return m.where(is_zero | is_one, at_ends, between) - m.log1p(nu + tau)

    def log_tail_in(
        self,
        m: Backend,
        y: Array,
        side: TailSide,
        mu: Operand,
        sigma: Operand,
        nu: Operand,
        tau: Operand,
    ) -> Operand:
        between = _beta_tail(m, np.where(y == 0, 0.5, y), side, mu, sigma)
        between = m.where(y == 0, (1 + side) / 2, between)
        return m.log(between + (tau if side == ABOVE else nu)) - m.log1p(nu + tau)

    def scipy_distribution(
        self, mu: Array, sigma: Array, nu: Array, tau: Array
    ) -> _InflatedBetaDistribution:
        return _InflatedBetaDistribution(Beta().scipy_distribution(mu, sigma), nu, tau)

    def tails(self, y: ArrayLike, **parameters: ArrayLike) -> tuple[Array, Array, Array]:
        """Return P(Y < y), P(Y = y) and P(Y > y). The second is positive only at 0 and 1."""
        return self.scipy_distribution(**self._parameter_arrays(parameters)).tails(y)

    def start(self, response: Response) -> dict[str, float]:
        """Return moment estimates from the values between 0 and 1, and the odds of each end."""
        between = response.take((response.y > 0) & (response.y < 1))
        if len(np.unique(between.y)) < 2:
            raise InputError(
                f"The family {self.name} needs at least two different values strictly between 0 "
                "and 1. For outcomes of 0 and 1, use the family bernoulli."
            )
        counts = [max(response.weights @ (response.y == atom), 0.5) for atom in self.atoms]
        nu, tau = np.array(counts) / between.weights.sum()
        return Beta().start(between) | {"nu": nu, "tau": tau}

    def pulls(self, response: Response) -> list[Pull]:
        """Return that zeros favour an infinite nu and ones an infinite tau, and other rows 0."""
        rows = np.arange(len(response.y))
        constraints = []
        for name, atom in zip(("nu", "tau"), self.atoms, strict=True):
            is_at_atom = response.y == atom
            if is_at_atom.any():
                factors = {self.parameters.index(name): 1.0}
                constraints.append(Pull(factors, rows, np.where(is_at_atom, 1, -1)))
        return constraints
