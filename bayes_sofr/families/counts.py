"""Families for counts without an upper limit."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.backends import floored_log, log_scaled_rising_factorial, xlogy
from bayes_sofr.families.base import Family
from bayes_sofr.families.frozen import FrozenDistribution, PymcEquivalent, scipy_stats
from bayes_sofr.families.operands import Backend, Operand
from bayes_sofr.families.parameters import Parameter, Pull
from bayes_sofr.families.response import ABOVE, BELOW, Response, TailSide

_MEAN = Parameter("mu", "log", "positive", "location", has_units=True)
# This and the probability of a zero have the role of a shape, since the likelihood is flat as they
# go to zero.
DISPERSION = Parameter("sigma", "log", "positive", "shape", prior_sd=2.5)


def _zero_probability(name: str) -> Parameter:
    """Return the definition of a parameter that is the probability of a structural zero."""
    return Parameter(name, "logit", "unit", "shape", prior_sd=2.5)


class _CountFamily(Family):
    """The base class of the families for counts without an upper limit."""

    kind = "discrete"
    support = "count"

    def pulls(self, response: Response) -> list[Pull]:
        """Return that zeros favour a mu of 0, and a probability of extra zeros of 1."""
        rows = np.arange(len(response.y))
        is_zero = response.y == 0
        constraints = []
        if self.links["mu"] == "log":
            constraints.append(Pull({0: 1.0}, rows, np.where(is_zero, -1, 0)))
        last = len(self.definitions) - 1
        if self.definitions[last].domain == "unit" and is_zero.any():
            constraints.append(Pull({last: 1.0}, rows, np.where(is_zero, 1, -1)))
        return constraints


class Poisson(_CountFamily):
    """The Poisson distribution with the mean mu: P(Y = y) = mu^y exp(-mu) / y!."""

    name = "poisson"
    aliases = ("PO",)
    definitions = (_MEAN,)

    def log_density_in(self, m: Backend, y: Operand, mu: Operand) -> Operand:
        return xlogy(m, y, mu) - mu - m.gammaln(y + 1)

    def log_tail_in(self, m: Backend, y: Array, side: TailSide, mu: Operand) -> Operand:
        tail = m.gammainc if side == ABOVE else m.gammaincc
        return floored_log(m, tail(y + 1, mu))

    def scipy_distribution(self, mu: Array) -> FrozenDistribution:
        return scipy_stats().poisson(mu)

    def pymc_distribution(self, mu: Operand) -> PymcEquivalent:
        return PymcEquivalent("Poisson", {"mu": mu})

    def start(self, response: Response) -> dict[str, float]:
        """Return the sample mean."""
        return {"mu": response.mean}

    def score(self, response: Response, eta: Array) -> tuple[Array, Array]:
        """Return each row's log-probability and its derivative in log mu, which is y - mu."""
        if not self.has_default_links:
            return super().score(response, eta)
        y = response.y
        mu = np.exp(eta)
        return y * eta[0] - mu[0] - special.gammaln(y + 1), y - mu

    def curvature(self, response: Response, eta: Array, score: Array) -> Array:
        """Return minus each row's second derivative in log mu, which is mu."""
        if not self.has_default_links:
            return super().curvature(response, eta, score)
        return np.exp(eta)[None]


class NegativeBinomial(_CountFamily):
    """The negative binomial distribution, with the mean mu and the variance mu + sigma mu^2.

    It is a Poisson whose mean is gamma distributed, with the shape (or size) 1 / sigma.
    """

    name = "negative_binomial"
    aliases = ("NBI", "negbin", "nbinom", "nb")
    definitions = (_MEAN, DISPERSION)

    def log_density_in(self, m: Backend, y: Operand, mu: Operand, sigma: Operand) -> Operand:
        size = 1 / m.maximum(sigma, 1e-100)
        rising = log_scaled_rising_factorial(m, size, y)
        return rising + xlogy(m, y, mu) - (size + y) * m.log1p(mu / size) - m.gammaln(y + 1)

    def log_tail_in(
        self, m: Backend, y: Array, side: TailSide, mu: Operand, sigma: Operand
    ) -> Operand:
        size = 1 / m.maximum(sigma, 1e-8)
        if side == ABOVE:
            return floored_log(m, m.betainc(y + 1, size, mu / (mu + size)))
        return floored_log(m, m.betainc(size, y + 1, size / (mu + size)))

    def scipy_distribution(self, mu: Array, sigma: Array) -> FrozenDistribution:
        # SciPy takes 1 / (1 + sigma mu), which must not round to 1.
        sigma = np.maximum(sigma, 1e-8 / np.maximum(mu, 1e-8))
        return scipy_stats().nbinom(1 / sigma, 1 / (1 + sigma * mu))

    def pymc_distribution(self, mu: Operand, sigma: Operand) -> PymcEquivalent:
        return PymcEquivalent("NegativeBinomial", {"mu": mu, "alpha": 1 / sigma})

    def start(self, response: Response) -> dict[str, float]:
        """Return moment estimates, with sigma kept above 0 for underdispersed counts."""
        mu = response.mean
        return {"mu": mu, "sigma": max((response.sd**2 - mu) / mu**2, 0.1 / max(mu, 1))}


@dataclass(frozen=True, eq=False)
class _ZeroAlteredDistribution:
    """A distribution of counts whose probability of zero has been altered.

    A count above zero has `factor` times its probability under `counts`, and zero has the rest.
    """

    counts: FrozenDistribution
    factor: Array

    def sf(self, y: ArrayLike) -> Array:
        """Return P(Y > y)."""
        return np.where(np.less(y, 0), 1.0, self.factor * self.counts.sf(y))

    def cdf(self, y: ArrayLike) -> Array:
        """Return P(Y <= y)."""
        return np.maximum(1 - self.sf(y), 0)

    def ppf(self, p: ArrayLike) -> Array:
        """Return the least count whose cdf reaches p."""
        tail = np.subtract(1, p) / np.maximum(self.factor, 1e-300)
        count = np.maximum(self.counts.ppf(np.maximum(1 - tail, 0)), 0)
        # Rounding can put a probability that the cdf attains exactly on the wrong side.
        count = count - np.greater_equal(self.cdf(count - 1), p) * (count > 0)
        return count + np.less(self.cdf(count), p)

    def mean(self) -> Array:
        """Return the mean, which is `factor` times that of the unaltered counts."""
        return self.factor * self.counts.mean()


def _inflated_log_density(
    m: Backend, y: Operand, log_density: Operand, probability: Operand
) -> Operand:
    """Return the log-probability of y when extra zeros occur with this `probability`.

    `log_density` is the log-probability of y without them.
    """
    from_counts = m.log1p(-m.minimum(probability, 1 - 1e-16)) + log_density
    at_zero = m.logaddexp(m.log(m.maximum(probability, 1e-300)), from_counts)
    return m.where(m.equal(y, 0), at_zero, from_counts)


def _inflated_log_tail(
    m: Backend, side: TailSide, log_tail: Operand, probability: Operand
) -> Operand:
    """Return a tail's log-probability when extra zeros occur with this `probability`.

    `log_tail` is the log-probability of the same tail without them.
    """
    # The lower tail holds the extra zeros, and so is inflated as the probability of y = 0 is.
    y = 0 if side == BELOW else 1
    return _inflated_log_density(m, y, log_tail, probability)


def _zero_share(response: Response) -> float:
    """Return the weighted share of zeros, kept away from 0 and 1 by half an observation."""
    return (response.weights @ (response.y == 0) + 0.5) / (response.weights.sum() + 1)


def _excess_zero_share(response: Response) -> float:
    """Return a rough estimate of the share of zeros beyond those of a Poisson distribution."""
    expected = np.exp(-response.take(response.y > 0).mean)
    observed = _zero_share(response)
    return max((observed - expected) / (1 - expected), observed / 4)


class ZeroInflatedPoisson(_CountFamily):
    """A zero with the probability sigma, and otherwise a Poisson count with the mean mu.

    P(Y = 0) = sigma + (1 - sigma) exp(-mu), and the mean is (1 - sigma) mu.
    """

    name = "zero_inflated_poisson"
    aliases = ("ZIP",)
    definitions = (_MEAN, _zero_probability("sigma"))

    def log_density_in(self, m: Backend, y: Operand, mu: Operand, sigma: Operand) -> Operand:
        return _inflated_log_density(m, y, Poisson().log_density_in(m, y, mu), sigma)

    def log_tail_in(
        self, m: Backend, y: Array, side: TailSide, mu: Operand, sigma: Operand
    ) -> Operand:
        return _inflated_log_tail(m, side, Poisson().log_tail_in(m, y, side, mu), sigma)

    def scipy_distribution(self, mu: Array, sigma: Array) -> FrozenDistribution:
        return _ZeroAlteredDistribution(Poisson().scipy_distribution(mu), 1 - sigma)

    def pymc_distribution(self, mu: Operand, sigma: Operand) -> PymcEquivalent:
        return PymcEquivalent("ZeroInflatedPoisson", {"psi": 1 - sigma, "mu": mu})

    def start(self, response: Response) -> dict[str, float]:
        """Return the share of excess zeros, and the mu that then gives the sample mean."""
        sigma = _excess_zero_share(response)
        return {"mu": response.mean / (1 - sigma), "sigma": sigma}


class HurdlePoisson(_CountFamily):
    """A zero with the probability sigma, and otherwise a Poisson count given that it is not zero.

    For y > 0, P(Y = y) = (1 - sigma) mu^y exp(-mu) / (y! (1 - exp(-mu))).
    """

    name = "hurdle_poisson"
    aliases = ("ZAP", "zero_altered_poisson", "zero_adjusted_poisson")
    definitions = (_MEAN, _zero_probability("sigma"))

    def log_density_in(self, m: Backend, y: Operand, mu: Operand, sigma: Operand) -> Operand:
        is_zero = m.equal(y, 0)
        truncated = Poisson().log_density_in(m, y, mu) - m.log(-m.expm1(-mu))
        return m.log(m.where(is_zero, sigma, 1 - sigma)) + m.where(is_zero, 0.0, truncated)

    def log_tail_in(
        self, m: Backend, y: Array, side: TailSide, mu: Operand, sigma: Operand
    ) -> Operand:
        above = Poisson().log_tail_in(m, y, 1, mu) - m.log(-m.expm1(-mu)) + m.log1p(-sigma)
        return above if side == ABOVE else floored_log(m, -m.expm1(above))

    def scipy_distribution(self, mu: Array, sigma: Array) -> FrozenDistribution:
        return _ZeroAlteredDistribution(
            Poisson().scipy_distribution(mu), (sigma - 1) / np.expm1(-mu)
        )

    def pymc_distribution(self, mu: Operand, sigma: Operand) -> PymcEquivalent:
        return PymcEquivalent("HurdlePoisson", {"psi": 1 - sigma, "mu": mu})

    def start(self, response: Response) -> dict[str, float]:
        """Return the share of zeros, and a rough mu from the mean of the positive counts."""
        mean = response.take(response.y > 0).mean
        return {"mu": max(mean - 1 / mean, 0.1), "sigma": _zero_share(response)}

    def pulls(self, response: Response) -> list[Pull]:
        """Return that counts of 1 favour a mu of 0, and zeros a sigma of 1.

        Behind a hurdle, zeros say nothing about mu.
        """
        rows = np.flatnonzero(response.y > 0)
        for_mu = Pull({0: 1.0}, rows, np.where(response.y[rows] == 1, -1, 0))
        return [
            for_mu if 0 in constraint.factors else constraint
            for constraint in super().pulls(response)
        ]


class ZeroInflatedNegativeBinomial(_CountFamily):
    """A zero with the probability nu, and otherwise a negative binomial count.

    That count has the mean mu and the variance mu + sigma mu^2.
    """

    name = "zero_inflated_negative_binomial"
    aliases = ("ZINBI", "zinb")
    definitions = (_MEAN, DISPERSION, _zero_probability("nu"))

    def log_density_in(
        self, m: Backend, y: Operand, mu: Operand, sigma: Operand, nu: Operand
    ) -> Operand:
        return _inflated_log_density(m, y, NegativeBinomial().log_density_in(m, y, mu, sigma), nu)

    def log_tail_in(
        self, m: Backend, y: Array, side: TailSide, mu: Operand, sigma: Operand, nu: Operand
    ) -> Operand:
        return _inflated_log_tail(
            m, side, NegativeBinomial().log_tail_in(m, y, side, mu, sigma), nu
        )

    def scipy_distribution(self, mu: Array, sigma: Array, nu: Array) -> FrozenDistribution:
        return _ZeroAlteredDistribution(NegativeBinomial().scipy_distribution(mu, sigma), 1 - nu)

    def pymc_distribution(self, mu: Operand, sigma: Operand, nu: Operand) -> PymcEquivalent:
        return PymcEquivalent(
            "ZeroInflatedNegativeBinomial", {"psi": 1 - nu, "mu": mu, "alpha": 1 / sigma}
        )

    def start(self, response: Response) -> dict[str, float]:
        """Return the share of excess zeros, the matching mu, and the positive counts' sigma."""
        nu = _excess_zero_share(response)
        sigma = NegativeBinomial().start(response.take(response.y > 0))["sigma"]
        return {"mu": response.mean / (1 - nu), "sigma": sigma, "nu": nu}
