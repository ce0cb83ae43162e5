"""Families for positive responses."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.backends import (
    HALF_LOG_TWO_PI,
    Math,
    exprel,
    log_chance,
    log_extreme_tail,
    log_t_density,
    ndtr,
    stirling_error,
)
from bayes_sofr.families.base import Family, Parameter, scipy_stats
from bayes_sofr.families.quadrature import half_line_rule
from bayes_sofr.families.response import Response
from bayes_sofr.families.symmetric import Logistic, Symmetric

SIZE = Parameter("mu", "log", "positive", "location", has_units=True)
SPREAD = Parameter("sigma", "log", "positive", "scale")
POWER = Parameter("nu", "identity", "real", "shape", prior_sd=2.0)
# Keeps the Box-Cox truncation point finite at nu = 0, where nothing is truncated.
_LEAST_POWER = 1e-30


def _logs(response: Response) -> Response:
    return response.with_y(np.log(response.y))


class LogNormal(Family):
    """mu and sigma belong to log y."""

    name = "lognormal"
    aliases = ("LOGNO",)
    support = "positive"
    definitions = (Parameter("mu", "identity", "real", "location", prior_sd=10.0), SPREAD)

    def log_density_in(self, m: Math, y: Any, mu: Any, sigma: Any) -> Any:
        log_y = m.log(y)
        return -0.5 * ((log_y - mu) / sigma) ** 2 - m.log(sigma) - (log_y + HALF_LOG_TWO_PI)

    def log_tail_in(self, m: Math, y: Any, side: int, mu: Any, sigma: Any) -> Any:
        return m.log_ndtr(side * (mu - m.log(y)) / sigma)

    def scipy_distribution(self, mu: Array, sigma: Array) -> Any:
        return scipy_stats().lognorm(sigma, scale=np.exp(mu))

    def pymc_distribution(self, mu: Any, sigma: Any) -> tuple[str, dict[str, Any]]:
        return "LogNormal", {"mu": mu, "sigma": sigma}

    def start(self, response: Response) -> dict[str, float]:
        return {"mu": _logs(response).mean, "sigma": _logs(response).sd}


class Gamma(Family):
    """mu is the mean and sigma the coefficient of variation."""

    name = "gamma"
    aliases = ("GA",)
    support = "positive"
    definitions = (SIZE, SPREAD)

    def log_density_in(self, m: Math, y: Any, mu: Any, sigma: Any) -> Any:
        shape, ratio = 1 / sigma**2, y / mu
        normaliser = m.log(sigma) + stirling_error(m, shape) + HALF_LOG_TWO_PI
        return shape * (m.log(ratio) + (1 - ratio)) - normaliser - m.log(y)

    def log_tail_in(self, m: Math, y: Any, side: int, mu: Any, sigma: Any) -> Any:
        shape, tail = 1 / sigma**2, m.gammaincc if side == 1 else m.gammainc
        return log_chance(m, tail(shape, shape * y / mu))

    def scipy_distribution(self, mu: Array, sigma: Array) -> Any:
        return scipy_stats().gamma(sigma**-2, scale=mu * sigma**2)

    def pymc_distribution(self, mu: Any, sigma: Any) -> tuple[str, dict[str, Any]]:
        return "Gamma", {"alpha": sigma**-2, "beta": 1 / (mu * sigma**2)}

    def start(self, response: Response) -> dict[str, float]:
        return {"mu": response.mean, "sigma": response.sd / response.mean}


class InverseGaussian(Family):
    """The mean is mu and the variance sigma^2 mu^3."""

    name = "inverse_gaussian"
    aliases = ("IG", "wald", "inverse_normal")
    support = "positive"
    definitions = (SIZE, SPREAD)

    def log_density_in(self, m: Math, y: Any, mu: Any, sigma: Any) -> Any:
        deviance = ((y / mu - 1) / sigma) ** 2 / y
        return -0.5 * deviance - m.log(sigma) - (1.5 * m.log(y) + HALF_LOG_TWO_PI)

    def log_tail_in(self, m: Math, y: Any, side: int, mu: Any, sigma: Any) -> Any:
        root = sigma * m.sqrt(y)
        direct = m.log_ndtr(side * (1 - y / mu) / root)
        reflected = 2 / (mu * sigma**2) + m.log_ndtr(-(1 + y / mu) / root)
        if side == -1:
            return m.logaddexp(direct, reflected)
        return direct + log_chance(m, -m.expm1(reflected - direct))

    def scipy_distribution(self, mu: Array, sigma: Array) -> Any:
        shape = mu * sigma**2  # if it is subnormal, SciPy's quantile aborts the process
        return scipy_stats().invgauss(np.where(shape > 1e-300, shape, np.nan), scale=sigma**-2)

    def pymc_distribution(self, mu: Any, sigma: Any) -> tuple[str, dict[str, Any]]:
        return "Wald", {"mu": mu, "lam": sigma**-2}

    def start(self, response: Response) -> dict[str, float]:
        deviance = response.with_y((response.y / response.mean - 1) ** 2 / response.y)
        return {"mu": response.mean, "sigma": np.sqrt(deviance.mean)}


class Weibull(Family):
    """mu is the scale and sigma the exponent, so a large sigma means little spread."""

    name = "weibull"
    aliases = ("WEI",)
    support = "positive"
    definitions = (SIZE, Parameter("sigma", "log", "positive", "precision"))

    def log_density_in(self, m: Math, y: Any, mu: Any, sigma: Any) -> Any:
        z = sigma * m.log(y / mu)
        return z - m.exp(z) + m.log(sigma) - m.log(y)

    def log_tail_in(self, m: Math, y: Any, side: int, mu: Any, sigma: Any) -> Any:
        return log_extreme_tail(m, sigma * m.log(y / mu), side == 1)

    def scipy_distribution(self, mu: Array, sigma: Array) -> Any:
        return scipy_stats().weibull_min(sigma, scale=mu)

    def pymc_distribution(self, mu: Any, sigma: Any) -> tuple[str, dict[str, Any]]:
        return "Weibull", {"alpha": sigma, "beta": mu}

    def start(self, response: Response) -> dict[str, float]:
        logs = _logs(response)  # minus a Gumbel variable
        width = max(logs.sd * np.sqrt(6) / np.pi, (logs.y.max() - logs.mean) / 6)
        return {"mu": np.exp(logs.mean + np.euler_gamma * width), "sigma": 1 / width}


class LogLogistic(Family):
    """log y is logistic, with the location mu and the scale sigma. The median is exp(mu)."""

    name = "log_logistic"
    aliases = ("fisk", "llogis")
    support = "positive"
    definitions = LogNormal.definitions

    def log_density_in(self, m: Math, y: Any, mu: Any, sigma: Any) -> Any:
        return Logistic().log_density_in(m, m.log(y), mu, sigma) - m.log(y)

    def log_tail_in(self, m: Math, y: Any, side: int, mu: Any, sigma: Any) -> Any:
        return Logistic().log_tail_in(m, m.log(y), side, mu, sigma)

    def scipy_distribution(self, mu: Array, sigma: Array) -> Any:
        return _LogLogistic(mu, sigma)

    def start(self, response: Response) -> dict[str, float]:
        return Logistic().start(_logs(response))


@dataclass(frozen=True, eq=False)
class _LogLogistic:
    """SciPy's loses the upper tail, and integrates for the mean."""

    mu: Array
    sigma: Array

    @np.errstate(divide="ignore")  # the log of 0
    def _score(self, y: Any) -> Array:
        return (np.log(np.maximum(y, 0)) - self.mu) / self.sigma

    def cdf(self, y: Any) -> Array:
        return special.expit(self._score(y))

    def sf(self, y: Any) -> Array:
        return special.expit(-self._score(y))

    def ppf(self, p: Any) -> Array:
        return np.exp(self.mu + self.sigma * special.logit(p))

    def mean(self) -> Array:
        return np.exp(self.mu) / np.sinc(np.where(self.sigma < 1, self.sigma, np.nan))


@dataclass(frozen=True, eq=False)
class _BoxCox:
    """((y / mu)^nu - 1) / (nu sigma) is normal, or t with `tau`, cut off where y would be 0 or
    infinite."""

    mu: Array
    sigma: Array
    nu: Array
    tau: Array | None = None

    @property
    def _standard(self) -> Symmetric:
        return Symmetric(np.zeros(()), np.ones(()), self.tau)

    @property
    def _bound(self) -> Array:
        return 1 / np.maximum(self.sigma * np.abs(self.nu), _LEAST_POWER)

    def _tail(self, y: Any, side: int) -> Array:
        y, cut = np.asarray(y, dtype=float), self._standard.sf(self._bound)
        inside = (y > 0) & (y < np.inf)
        log_ratio = np.log(np.where(inside, y, 1) / self.mu)
        z = log_ratio * special.exprel(self.nu * log_ratio) / self.sigma
        tail = (self._standard.cdf(side * z) - cut * (side * self.nu > 0)) / (1 - cut)
        return np.where(inside, np.clip(tail, 0, 1), (1 + side * np.sign(y - 1)) / 2)

    def cdf(self, y: Any) -> Array:
        return self._tail(y, 1)

    def sf(self, y: Any) -> Array:
        return self._tail(y, -1)

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")  # the ends are 0 and infinity
    def ppf(self, p: Any) -> Array:
        p, cut = np.asarray(p), self._standard.sf(self._bound)
        z = self.sigma * self._standard.ppf(p * (1 - cut) + cut * (self.nu > 0))
        log_ratio = np.where(self.nu == 0, z, np.log1p(np.maximum(self.nu * z, -1)) / self.nu)
        return self.mu * np.exp(np.where(p == 0, -np.inf, np.where(p == 1, np.inf, log_ratio)))

    def mean(self) -> Array:
        """By quadrature over each side of z = 0, with the cut side stretched to a half line."""
        exists = (self.nu < -1) | (self.nu >= 0 if self.tau is None else self.nu * self.tau > 1)
        nu = np.where(exists, self.nu, np.nan)
        nu = np.where(nu == 0, _LEAST_POWER, nu)
        bound = 1 / (self.sigma * np.abs(nu))

        def log_kernel(z: Any) -> Array:
            if self.tau is None:
                return -z * z / 2
            return -(self.tau + 1) / 2 * np.log1p(z * z / self.tau)

        total = mass = np.zeros(())
        for u, weight in zip(*half_line_rule(), strict=True):
            stretch = np.log1p(u / bound)
            open_side, cut_side = log_kernel(u), log_kernel(u / (1 + u / bound)) - 2 * stretch
            power = stretch / nu
            total = total + weight * (np.exp(open_side + power) + np.exp(cut_side - power))
            mass = mass + weight * (np.exp(open_side) + np.exp(cut_side))
        return self.mu * total / mass


def _box_cox(m: Math, y: Any, mu: Any, sigma: Any, nu: Any) -> tuple[Any, Any, Any]:
    """The transformed response, the log Jacobian, and the distance to the truncation point."""
    log_ratio = m.log(y / mu)
    power = nu * log_ratio
    z = log_ratio * exprel(m, power) / sigma
    return z, power - m.log(sigma) - m.log(y), 1 / m.maximum(sigma * m.abs(nu), _LEAST_POWER)


def _box_cox_tail(m: Math, cdf: Any, y: Any, side: int, mu: Any, sigma: Any, nu: Any) -> Any:
    z, _, bound = _box_cox(m, y, mu, sigma, nu)
    cut = cdf(-bound)
    return log_chance(m, cdf(-side * z) - m.where(side * nu < 0, cut, 0.0)) - m.log1p(-cut)


def _box_cox_start(response: Response) -> dict[str, float]:
    return {"mu": np.exp(_logs(response).mean), "sigma": _logs(response).sd, "nu": 0.0}


class BoxCoxNormal(Family):
    """Cole and Green's LMS distribution: mu is about the median, and sigma about the
    coefficient of variation."""

    name = "box_cox_normal"
    aliases = ("BCCG", "BCCGo", "box_cox_cole_green", "lms")
    support = "positive"
    definitions = (SIZE, SPREAD, POWER)
    has_costly_mean = True

    def log_density_in(self, m: Math, y: Any, mu: Any, sigma: Any, nu: Any) -> Any:
        z, jacobian, bound = _box_cox(m, y, mu, sigma, nu)
        return jacobian - 0.5 * z**2 - HALF_LOG_TWO_PI - m.log_ndtr(bound)

    def log_tail_in(self, m: Math, y: Any, side: int, mu: Any, sigma: Any, nu: Any) -> Any:
        return _box_cox_tail(m, partial(ndtr, m), y, side, mu, sigma, nu)

    def scipy_distribution(self, mu: Array, sigma: Array, nu: Array) -> Any:
        return _BoxCox(mu, sigma, nu)

    def start(self, response: Response) -> dict[str, float]:
        return _box_cox_start(response)


class BoxCoxT(Family):
    name = "box_cox_t"
    aliases = ("BCT", "BCTo")
    support = "positive"
    definitions = (SIZE, SPREAD, POWER, Parameter("tau", "log", "positive", "shape", prior_sd=1.0))
    has_costly_mean = True

    def log_density_in(self, m: Math, y: Any, mu: Any, sigma: Any, nu: Any, tau: Any) -> Any:
        z, jacobian, bound = _box_cox(m, y, mu, sigma, nu)
        return jacobian + log_t_density(m, z, tau) - m.log_t_cdf(bound, tau)

    def log_tail_in(
        self, m: Math, y: Any, side: int, mu: Any, sigma: Any, nu: Any, tau: Any
    ) -> Any:
        return _box_cox_tail(m, partial(m.t_cdf, tau), y, side, mu, sigma, nu)

    def scipy_distribution(self, mu: Array, sigma: Array, nu: Array, tau: Array) -> Any:
        return _BoxCox(mu, sigma, nu, tau)

    def start(self, response: Response) -> dict[str, float]:
        return _box_cox_start(response) | {"tau": 10.0}
