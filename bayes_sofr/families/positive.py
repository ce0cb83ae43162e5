"""Families for positive responses."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.backends import (
    HALF_LOG_TWO_PI,
    floored_log,
    log_extreme_value_tail,
    stirling_error,
)
from bayes_sofr.families.base import Family
from bayes_sofr.families.frozen import FrozenDistribution, PymcEquivalent, scipy_stats
from bayes_sofr.families.operands import Backend, Operand
from bayes_sofr.families.parameters import Parameter
from bayes_sofr.families.response import ABOVE, BELOW, Response, TailSide
from bayes_sofr.families.symmetric import Logistic

POSITIVE_LOCATION = Parameter("mu", "log", "positive", "location", has_units=True)
RELATIVE_SCALE = Parameter("sigma", "log", "positive", "scale")


def log_response(response: Response) -> Response:
    """Return the response with the log of each recorded value."""
    return response.with_y(np.log(response.y))


class LogNormal(Family):
    """The lognormal distribution: log y is normal, with the mean mu and the sd sigma."""

    name = "lognormal"
    aliases = ("LOGNO",)
    support = "positive"
    definitions = (Parameter("mu", "identity", "real", "location", prior_sd=10.0), RELATIVE_SCALE)

    def log_density_in(self, m: Backend, y: Operand, mu: Operand, sigma: Operand) -> Operand:
        log_y = m.log(y)
        return -0.5 * ((log_y - mu) / sigma) ** 2 - m.log(sigma) - (log_y + HALF_LOG_TWO_PI)

    def log_tail_in(
        self, m: Backend, y: Array, side: TailSide, mu: Operand, sigma: Operand
    ) -> Operand:
        return m.log_ndtr(side * (mu - m.log(y)) / sigma)

    def scipy_distribution(self, mu: Array, sigma: Array) -> FrozenDistribution:
        return scipy_stats().lognorm(sigma, scale=np.exp(mu))

    def pymc_distribution(self, mu: Operand, sigma: Operand) -> PymcEquivalent:
        return PymcEquivalent("LogNormal", {"mu": mu, "sigma": sigma})

    def start(self, response: Response) -> dict[str, float]:
        """Return the sample mean and standard deviation of log y."""
        logs = log_response(response)
        return {"mu": logs.mean, "sigma": logs.sd}


class Gamma(Family):
    """The gamma distribution, with the mean mu and the coefficient of variation sigma.

    Its shape is 1 / sigma^2, and its scale mu sigma^2.
    """

    name = "gamma"
    aliases = ("GA",)
    support = "positive"
    definitions = (POSITIVE_LOCATION, RELATIVE_SCALE)

    def log_density_in(self, m: Backend, y: Operand, mu: Operand, sigma: Operand) -> Operand:
        shape = 1 / sigma**2
        ratio = y / mu
        normaliser = m.log(sigma) + stirling_error(m, shape) + HALF_LOG_TWO_PI
        return shape * (m.log(ratio) + (1 - ratio)) - normaliser - m.log(y)

    def log_tail_in(
        self, m: Backend, y: Array, side: TailSide, mu: Operand, sigma: Operand
    ) -> Operand:
        shape = 1 / sigma**2
        tail = m.gammaincc if side == ABOVE else m.gammainc
        return floored_log(m, tail(shape, shape * y / mu))

    def scipy_distribution(self, mu: Array, sigma: Array) -> FrozenDistribution:
        return scipy_stats().gamma(sigma**-2, scale=mu * sigma**2)

    def pymc_distribution(self, mu: Operand, sigma: Operand) -> PymcEquivalent:
        return PymcEquivalent("Gamma", {"alpha": sigma**-2, "beta": 1 / (mu * sigma**2)})

    def start(self, response: Response) -> dict[str, float]:
        """Return the sample mean and coefficient of variation."""
        return {"mu": response.mean, "sigma": response.sd / response.mean}


class InverseGaussian(Family):
    """The inverse Gaussian distribution, with the mean mu and the variance sigma^2 mu^3.

    f(y) = exp(-(y / mu - 1)^2 / (2 sigma^2 y)) / (sigma sqrt(2 pi y^3)).
    """

    name = "inverse_gaussian"
    aliases = ("IG", "wald", "inverse_normal")
    support = "positive"
    definitions = (POSITIVE_LOCATION, RELATIVE_SCALE)

    def log_density_in(self, m: Backend, y: Operand, mu: Operand, sigma: Operand) -> Operand:
        deviance = ((y / mu - 1) / sigma) ** 2 / y
        return -0.5 * deviance - m.log(sigma) - (1.5 * m.log(y) + HALF_LOG_TWO_PI)

    def log_tail_in(
        self, m: Backend, y: Array, side: TailSide, mu: Operand, sigma: Operand
    ) -> Operand:
        root = sigma * m.sqrt(y)
        direct = m.log_ndtr(side * (1 - y / mu) / root)
        reflected = 2 / (mu * sigma**2) + m.log_ndtr(-(1 + y / mu) / root)
        if side == BELOW:
            return m.logaddexp(direct, reflected)
        return direct + floored_log(m, -m.expm1(reflected - direct))

    def scipy_distribution(self, mu: Array, sigma: Array) -> FrozenDistribution:
        shape = mu * sigma**2  # if it is subnormal, SciPy's quantile aborts the process
        return scipy_stats().invgauss(np.where(shape > 1e-300, shape, np.nan), scale=sigma**-2)

    def pymc_distribution(self, mu: Operand, sigma: Operand) -> PymcEquivalent:
        return PymcEquivalent("Wald", {"mu": mu, "lam": sigma**-2})

    def start(self, response: Response) -> dict[str, float]:
        """Return the maximum likelihood estimates of mu and sigma."""
        deviance = response.with_y((response.y / response.mean - 1) ** 2 / response.y)
        return {"mu": response.mean, "sigma": np.sqrt(deviance.mean)}


class Weibull(Family):
    """The Weibull distribution, with P(Y > y) = exp(-(y / mu)^sigma).

    mu is the scale and sigma the exponent, so a large sigma means little spread.
    """

    name = "weibull"
    aliases = ("WEI",)
    support = "positive"
    definitions = (POSITIVE_LOCATION, Parameter("sigma", "log", "positive", "precision"))

    def log_density_in(self, m: Backend, y: Operand, mu: Operand, sigma: Operand) -> Operand:
        z = sigma * m.log(y / mu)
        return z - m.exp(z) + m.log(sigma) - m.log(y)

    def log_tail_in(
        self, m: Backend, y: Array, side: TailSide, mu: Operand, sigma: Operand
    ) -> Operand:
        return log_extreme_value_tail(m, sigma * m.log(y / mu), side == ABOVE)

    def scipy_distribution(self, mu: Array, sigma: Array) -> FrozenDistribution:
        return scipy_stats().weibull_min(sigma, scale=mu)

    def pymc_distribution(self, mu: Operand, sigma: Operand) -> PymcEquivalent:
        return PymcEquivalent("Weibull", {"alpha": sigma, "beta": mu})

    def start(self, response: Response) -> dict[str, float]:
        """Return estimates from the moments of log y, with a spread that covers the largest y."""
        logs = log_response(response)  # minus a Gumbel variable
        width = max(logs.sd * np.sqrt(6) / np.pi, (logs.y.max() - logs.mean) / 6)
        return {"mu": np.exp(logs.mean + np.euler_gamma * width), "sigma": 1 / width}


class LogLogistic(Family):
    """The log-logistic distribution: log y is logistic, with the location mu and the scale sigma.

    The cdf is expit((log y - mu) / sigma), and the median exp(mu).
    """

    name = "log_logistic"
    aliases = ("fisk", "llogis")
    support = "positive"
    definitions = LogNormal.definitions

    def log_density_in(self, m: Backend, y: Operand, mu: Operand, sigma: Operand) -> Operand:
        return Logistic().log_density_in(m, m.log(y), mu, sigma) - m.log(y)

    def log_tail_in(
        self, m: Backend, y: Array, side: TailSide, mu: Operand, sigma: Operand
    ) -> Operand:
        return Logistic().log_tail_in(m, cast(Array, m.log(y)), side, mu, sigma)

    def scipy_distribution(self, mu: Array, sigma: Array) -> FrozenDistribution:
        return _LogLogisticDistribution(mu, sigma)

    def start(self, response: Response) -> dict[str, float]:
        """Return the moment estimates of a logistic distribution for log y."""
        return Logistic().start(log_response(response))


@dataclass(frozen=True, eq=False)
class _LogLogisticDistribution:
    """The distribution of the family `LogLogistic`, at given parameters.

    SciPy's version loses the upper tail, and integrates for the mean.
    """

    mu: Array
    sigma: Array

    @np.errstate(divide="ignore")  # the log of 0
    def _standardised_log(self, y: ArrayLike) -> Array:
        """Return (log y - mu) / sigma, which is -inf for a y of 0 or less."""
        return (np.log(np.maximum(y, 0)) - self.mu) / self.sigma

    def cdf(self, y: ArrayLike) -> Array:
        """Return P(Y <= y)."""
        return special.expit(self._standardised_log(y))

    def sf(self, y: ArrayLike) -> Array:
        """Return P(Y > y)."""
        return special.expit(-self._standardised_log(y))

    def ppf(self, p: ArrayLike) -> Array:
        """Return the quantile at the probability p."""
        return np.exp(self.mu + self.sigma * special.logit(p))

    def mean(self) -> Array:
        """Return the mean, exp(mu) pi sigma / sin(pi sigma), or NaN for a sigma of 1 or more."""
        return np.exp(self.mu) / np.sinc(np.where(self.sigma < 1, self.sigma, np.nan))
