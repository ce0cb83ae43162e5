"""Symmetric families on the real line."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.backends import (
    DUAL,
    HALF_LOG_TWO_PI,
    NUMPY,
    Math,
    log_chance,
    log_t_density,
)
from bayes_sofr.families.base import Family, Parameter, scipy_stats
from bayes_sofr.families.dual import Dual
from bayes_sofr.families.response import Response

LOCATION = Parameter("mu", "identity", "real", "location", has_units=True, prior_sd=10.0)
SCALE = Parameter("sigma", "log", "positive", "scale", has_units=True)


class Symmetric:
    """A location-scale distribution straight from `scipy.special`, for the two families that
    predictions must serve without the second that importing `scipy.stats` takes."""

    def __init__(self, mu: Array, sigma: Array, nu: Array | None = None) -> None:
        self.mu, self.sigma, self.nu = mu, sigma, nu

    def _standard_cdf(self, z: Array) -> Array:
        return special.ndtr(z) if self.nu is None else special.stdtr(self.nu, z)

    def cdf(self, y: Any) -> Array:
        return self._standard_cdf((y - self.mu) / self.sigma)

    def sf(self, y: Any) -> Array:
        return self._standard_cdf((self.mu - y) / self.sigma)

    def ppf(self, p: Any) -> Array:
        z = special.ndtri(p) if self.nu is None else special.stdtrit(self.nu, p)
        return self.mu + self.sigma * np.copysign(z, np.subtract(p, 0.5))

    def mean(self) -> Array:
        mu = self.mu + np.zeros_like(self.sigma)
        return mu if self.nu is None else np.where(self.nu > 1, mu, np.nan)


class Normal(Family):
    name = "normal"
    aliases = ("NO", "gaussian")
    definitions = (LOCATION, SCALE)

    def log_density_in(self, m: Math, y: Any, mu: Any, sigma: Any) -> Any:
        return -0.5 * ((y - mu) / sigma) ** 2 - m.log(sigma) - HALF_LOG_TWO_PI

    def log_tail_in(self, m: Math, y: Any, side: int, mu: Any, sigma: Any) -> Any:
        return m.log_ndtr(side * (mu - y) / sigma)

    def scipy_distribution(self, mu: Array, sigma: Array) -> Any:
        return Symmetric(mu, sigma)

    def pymc_distribution(self, mu: Any, sigma: Any) -> tuple[str, dict[str, Any]]:
        return "Normal", {"mu": mu, "sigma": sigma}

    def start(self, response: Response) -> dict[str, float]:
        return {"mu": response.mean, "sigma": response.sd}

    # Closed forms make the most common models faster.

    def score(self, response: Response, eta: Array) -> tuple[Array, Array]:
        if not self.has_default_links:
            return super().score(response, eta)
        precision = np.exp(-eta[1])
        z = (response.y - eta[0]) * precision
        square = z * z
        return -0.5 * square - eta[1] - HALF_LOG_TWO_PI, np.array([z * precision, square - 1])

    def curvature(self, response: Response, eta: Array, score: Array) -> Array:
        if not self.has_default_links:
            return super().curvature(response, eta, score)
        cross = 2 * score[0]
        return np.array([[np.exp(-2 * eta[1]), cross], [cross, 2 * (score[1] + 1)]])

    def skew(self, response: Response, eta: Array, covariance: Array) -> Array:
        if not self.has_default_links:
            return super().skew(response, eta, covariance)
        (v_mu, v_cross), (_, v_sigma) = covariance
        residual = response.y - eta[0]
        in_mu = 4 * (v_cross + residual * v_sigma)
        in_sigma = 2 * v_mu + residual * (4 * v_cross + in_mu)
        return np.exp(-2 * eta[1]) * np.array([in_mu, in_sigma])


class StudentT(Family):
    name = "t"
    aliases = ("TF", "student_t", "student")
    definitions = (LOCATION, SCALE, Parameter("nu", "log", "positive", "shape", prior_sd=1.0))

    def log_density_in(self, m: Math, y: Any, mu: Any, sigma: Any, nu: Any) -> Any:
        return log_t_density(m, (y - mu) / sigma, nu) - m.log(sigma)

    def log_tail_in(self, m: Math, y: Any, side: int, mu: Any, sigma: Any, nu: Any) -> Any:
        return log_chance(m, m.t_cdf(nu, side * (mu - y) / sigma))

    def scipy_distribution(self, mu: Array, sigma: Array, nu: Array) -> Any:
        return Symmetric(mu, sigma, nu)

    def pymc_distribution(self, mu: Any, sigma: Any, nu: Any) -> tuple[str, dict[str, Any]]:
        return "StudentT", {"nu": nu, "mu": mu, "sigma": sigma}

    def start(self, response: Response) -> dict[str, float]:
        return {"mu": response.mean, "sigma": response.sd, "nu": 10.0}


class Logistic(Family):
    name = "logistic"
    aliases = ("LO",)
    definitions = (LOCATION, SCALE)

    def log_density_in(self, m: Math, y: Any, mu: Any, sigma: Any) -> Any:
        z = (y - mu) / sigma
        return z - 2 * m.softplus(z) - m.log(sigma)

    def log_tail_in(self, m: Math, y: Any, side: int, mu: Any, sigma: Any) -> Any:
        return -m.softplus(side * (y - mu) / sigma)

    def scipy_distribution(self, mu: Array, sigma: Array) -> Any:
        return scipy_stats().logistic(mu, sigma)

    def pymc_distribution(self, mu: Any, sigma: Any) -> tuple[str, dict[str, Any]]:
        return "Logistic", {"mu": mu, "s": sigma}

    def start(self, response: Response) -> dict[str, float]:
        return {"mu": response.mean, "sigma": response.sd * np.sqrt(3) / np.pi}


class PowerExponential(Family):
    """sigma is the standard deviation; nu is 1 for the Laplace and 2 for the normal."""

    name = "power_exponential"
    aliases = ("PE", "generalised_normal", "generalized_normal", "exponential_power")
    definitions = (LOCATION, SCALE, Parameter("nu", "log", "positive", "shape", prior_sd=1.0))
    has_cusp = True

    def log_density_in(self, m: Math, y: Any, mu: Any, sigma: Any, nu: Any) -> Any:
        log_width = m.log(sigma) + self._log_unit_width(m, nu)
        log_distance = m.log(m.maximum(m.abs(y - mu), 1e-300))
        normaliser = log_width + m.gammaln(1 + 1 / nu) + np.log(2)
        return -m.exp(nu * (log_distance - log_width)) - normaliser

    @staticmethod
    def _log_unit_width(m: Math, nu: Any) -> Any:
        return (m.gammaln(1 / nu) - m.gammaln(3 / nu)) / 2

    def log_tail_in(self, m: Math, y: Any, side: int, mu: Any, sigma: Any, nu: Any) -> Any:
        z = side * (y - mu) / (sigma * m.exp(self._log_unit_width(m, nu)))
        half = m.gammaincc(1 / nu, m.exp(nu * m.log(m.maximum(m.abs(z), 1e-12)))) / 2
        return log_chance(m, m.where(z > 0, half, 1 - half))

    def scipy_distribution(self, mu: Array, sigma: Array, nu: Array) -> Any:
        return scipy_stats().gennorm(nu, mu, sigma * np.exp(self._log_unit_width(NUMPY, nu)))

    def start(self, response: Response) -> dict[str, float]:
        return {"mu": response.mean, "sigma": response.sd, "nu": 2.0}

    def doubt_about_mode(self, parameters: Mapping[str, Array]) -> str | None:
        if np.median(parameters["nu"]) > 0.85:
            return None
        return (
            "nu is well below 1, where the likelihood has a local maximum at every observation, "
            'so this fit is one of many. Use method="nuts", or the family t.'
        )

    def damping_in(self, m: Math, y: Any, mu: Any, sigma: Any, nu: Any) -> Any:
        """Below nu = 1 the gradient in mu has a pole at each observation, which would trap any
        search, so it is damped close to them. The log-density, and so NUTS, stays exact."""
        closeness = m.minimum(m.abs(y - mu) / (0.05 * sigma), 1.0)
        return m.exp(m.maximum(1 - nu, 0.0) * log_chance(m, closeness))

    def curvature(self, response: Response, eta: Array, score: Array) -> Array:
        """With the expected information for mu: below nu = 2 the observed one is unbounded."""
        curvature = super().curvature(response, eta, score)
        mu, sigma, nu = self.from_predictors(DUAL, [Dual(eta[0], {0: 1.0}), *eta[1:]]).values()
        inverse = 1 / np.maximum(nu, 0.6)  # the expectation is infinite from nu = 1/2 down
        log_ratio = special.gammaln(3 * inverse) + special.gammaln(2 - inverse)
        log_ratio -= 2 * special.gammaln(1 + inverse)
        curvature[0] = curvature[:, 0] = 0
        curvature[0, 0] = np.exp(log_ratio) * (mu.slopes[0] / sigma) ** 2
        return curvature

    def skew(self, response: Response, eta: Array, covariance: Array) -> Array:
        return self.skew_from_curvature(response, eta, covariance)
