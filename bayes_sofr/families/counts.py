"""Families for counts without an upper limit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.backends import Math, log_chance, log_rising, xlogy
from bayes_sofr.families.base import Family, Parameter, Pull, scipy_stats
from bayes_sofr.families.response import Response

MEAN = Parameter("mu", "log", "positive", "location", has_units=True)
# These have the role of a shape, since the likelihood is flat as they go to zero.
DISPERSION = Parameter("sigma", "log", "positive", "shape", prior_sd=2.5)


def _zero_probability(name: str) -> Parameter:
    return Parameter(name, "logit", "unit", "shape", prior_sd=2.5)


class _Count(Family):
    kind = "discrete"
    support = "count"

    def pulls(self, response: Response) -> list[Pull]:
        """Zeros pull mu down for ever, and a probability of zero up."""
        rows, is_zero = np.arange(len(response.y)), response.y == 0
        pulls = [Pull({0: 1.0}, rows, -1 * is_zero)] if self.links["mu"] == "log" else []
        if self.definitions[-1].domain == "unit" and is_zero.any():
            pulls.append(Pull({len(self.definitions) - 1: 1.0}, rows, 2 * is_zero - 1))
        return pulls


class Poisson(_Count):
    name = "poisson"
    aliases = ("PO",)
    definitions = (MEAN,)

    def log_density_in(self, m: Math, y: Any, mu: Any) -> Any:
        return xlogy(m, y, mu) - mu - m.gammaln(y + 1)

    def log_tail_in(self, m: Math, y: Any, side: int, mu: Any) -> Any:
        return log_chance(m, (m.gammainc if side == 1 else m.gammaincc)(y + 1, mu))

    def scipy_distribution(self, mu: Array) -> Any:
        return scipy_stats().poisson(mu)

    def pymc_distribution(self, mu: Any) -> tuple[str, dict[str, Any]]:
        return "Poisson", {"mu": mu}

    def start(self, response: Response) -> dict[str, float]:
        return {"mu": response.mean}

    def score(self, response: Response, eta: Array) -> tuple[Array, Array]:
        if not self.has_default_links:
            return super().score(response, eta)
        y, mu = response.y, np.exp(eta)
        return y * eta[0] - mu[0] - special.gammaln(y + 1), y - mu

    def curvature(self, response: Response, eta: Array, score: Array) -> Array:
        if not self.has_default_links:
            return super().curvature(response, eta, score)
        return np.exp(eta)[None]


class NegativeBinomial(_Count):
    """The mean is mu and the variance mu + sigma mu^2."""

    name = "negative_binomial"
    aliases = ("NBI", "negbin", "nbinom", "nb")
    definitions = (MEAN, DISPERSION)

    def log_density_in(self, m: Math, y: Any, mu: Any, sigma: Any) -> Any:
        size = 1 / m.maximum(sigma, 1e-100)
        rising = log_rising(m, size, y)
        return rising + xlogy(m, y, mu) - (size + y) * m.log1p(mu / size) - m.gammaln(y + 1)

    def log_tail_in(self, m: Math, y: Any, side: int, mu: Any, sigma: Any) -> Any:
        size = 1 / m.maximum(sigma, 1e-8)
        if side == 1:
            return log_chance(m, m.betainc(y + 1, size, mu / (mu + size)))
        return log_chance(m, m.betainc(size, y + 1, size / (mu + size)))

    def scipy_distribution(self, mu: Array, sigma: Array) -> Any:
        # SciPy takes 1 / (1 + sigma mu), which must not round to 1.
        sigma = np.maximum(sigma, 1e-8 / np.maximum(mu, 1e-8))
        return scipy_stats().nbinom(1 / sigma, 1 / (1 + sigma * mu))

    def pymc_distribution(self, mu: Any, sigma: Any) -> tuple[str, dict[str, Any]]:
        return "NegativeBinomial", {"mu": mu, "alpha": 1 / sigma}

    def start(self, response: Response) -> dict[str, float]:
        mu = response.mean
        return {"mu": mu, "sigma": max((response.sd**2 - mu) / mu**2, 0.1 / max(mu, 1))}


@dataclass(frozen=True, eq=False)
class _ZeroAltered:
    """Counts above zero have `factor` times their probability under `inner`."""

    inner: Any
    factor: Array

    def sf(self, y: Any) -> Array:
        return np.where(np.less(y, 0), 1.0, self.factor * self.inner.sf(y))

    def cdf(self, y: Any) -> Array:
        return np.maximum(1 - self.sf(y), 0)

    def ppf(self, p: Any) -> Array:
        tail = np.subtract(1, p) / np.maximum(self.factor, 1e-300)
        count = np.maximum(self.inner.ppf(np.maximum(1 - tail, 0)), 0)
        # Rounding can put a probability that the cdf attains exactly on the wrong side.
        count = count - (self.cdf(count - 1) >= p) * (count > 0)
        return count + (self.cdf(count) < p)

    def mean(self) -> Array:
        return self.factor * self.inner.mean()


def _inflated(m: Math, y: Any, log_density: Any, probability: Any) -> Any:
    counted = m.log1p(-m.minimum(probability, 1 - 1e-16)) + log_density
    at_zero = m.logaddexp(m.log(m.maximum(probability, 1e-300)), counted)
    return m.where(m.equal(y, 0), at_zero, counted)


def _inflated_tail(m: Math, side: int, log_tail: Any, probability: Any) -> Any:
    """The lower tail holds the extra zeros."""
    return _inflated(m, 1 + side, log_tail, probability)


def _zero_share(response: Response) -> float:
    return (response.weights @ (response.y == 0) + 0.5) / (response.weights.sum() + 1)


def _excess_zeros(response: Response) -> float:
    expected = np.exp(-response.take(response.y > 0).mean)
    return max((_zero_share(response) - expected) / (1 - expected), _zero_share(response) / 4)


class ZeroInflatedPoisson(_Count):
    """With the probability sigma a zero, and otherwise a Poisson count with the mean mu."""

    name = "zero_inflated_poisson"
    aliases = ("ZIP",)
    definitions = (MEAN, _zero_probability("sigma"))

    def log_density_in(self, m: Math, y: Any, mu: Any, sigma: Any) -> Any:
        return _inflated(m, y, Poisson().log_density_in(m, y, mu), sigma)

    def log_tail_in(self, m: Math, y: Any, side: int, mu: Any, sigma: Any) -> Any:
        return _inflated_tail(m, side, Poisson().log_tail_in(m, y, side, mu), sigma)

    def scipy_distribution(self, mu: Array, sigma: Array) -> Any:
        return _ZeroAltered(Poisson().scipy_distribution(mu), 1 - sigma)

    def pymc_distribution(self, mu: Any, sigma: Any) -> tuple[str, dict[str, Any]]:
        return "ZeroInflatedPoisson", {"psi": 1 - sigma, "mu": mu}

    def start(self, response: Response) -> dict[str, float]:
        sigma = _excess_zeros(response)
        return {"mu": response.mean / (1 - sigma), "sigma": sigma}


class HurdlePoisson(_Count):
    """With the probability sigma a zero, and otherwise a Poisson count given that it is not."""

    name = "hurdle_poisson"
    aliases = ("ZAP", "zero_altered_poisson", "zero_adjusted_poisson")
    definitions = (MEAN, _zero_probability("sigma"))

    def log_density_in(self, m: Math, y: Any, mu: Any, sigma: Any) -> Any:
        is_zero = m.equal(y, 0)
        truncated = Poisson().log_density_in(m, y, mu) - m.log(-m.expm1(-mu))
        return m.log(m.where(is_zero, sigma, 1 - sigma)) + m.where(is_zero, 0.0, truncated)

    def log_tail_in(self, m: Math, y: Any, side: int, mu: Any, sigma: Any) -> Any:
        above = Poisson().log_tail_in(m, y, 1, mu) - m.log(-m.expm1(-mu)) + m.log1p(-sigma)
        return above if side == 1 else log_chance(m, -m.expm1(above))

    def scipy_distribution(self, mu: Array, sigma: Array) -> Any:
        return _ZeroAltered(Poisson().scipy_distribution(mu), (sigma - 1) / np.expm1(-mu))

    def pymc_distribution(self, mu: Any, sigma: Any) -> tuple[str, dict[str, Any]]:
        return "HurdlePoisson", {"psi": 1 - sigma, "mu": mu}

    def start(self, response: Response) -> dict[str, float]:
        mean = response.take(response.y > 0).mean
        return {"mu": max(mean - 1 / mean, 0.1), "sigma": _zero_share(response)}

    def pulls(self, response: Response) -> list[Pull]:
        """Here it is the ones that pull mu down, and the zeros say nothing about it."""
        rows = np.flatnonzero(response.y > 0)
        of_mu = Pull({0: 1.0}, rows, -1 * (response.y[rows] == 1))
        return [of_mu if 0 in pull.factors else pull for pull in super().pulls(response)]


class ZeroInflatedNegativeBinomial(_Count):
    """With the probability nu a zero, and otherwise a negative binomial count."""

    name = "zero_inflated_negative_binomial"
    aliases = ("ZINBI", "zinb")
    definitions = (MEAN, DISPERSION, _zero_probability("nu"))

    def log_density_in(self, m: Math, y: Any, mu: Any, sigma: Any, nu: Any) -> Any:
        return _inflated(m, y, NegativeBinomial().log_density_in(m, y, mu, sigma), nu)

    def log_tail_in(self, m: Math, y: Any, side: int, mu: Any, sigma: Any, nu: Any) -> Any:
        return _inflated_tail(m, side, NegativeBinomial().log_tail_in(m, y, side, mu, sigma), nu)

    def scipy_distribution(self, mu: Array, sigma: Array, nu: Array) -> Any:
        return _ZeroAltered(NegativeBinomial().scipy_distribution(mu, sigma), 1 - nu)

    def pymc_distribution(self, mu: Any, sigma: Any, nu: Any) -> tuple[str, dict[str, Any]]:
        return "ZeroInflatedNegativeBinomial", {"psi": 1 - nu, "mu": mu, "alpha": 1 / sigma}

    def start(self, response: Response) -> dict[str, float]:
        nu = _excess_zeros(response)
        sigma = NegativeBinomial().start(response.take(response.y > 0))["sigma"]
        return {"mu": response.mean / (1 - nu), "sigma": sigma, "nu": nu}
