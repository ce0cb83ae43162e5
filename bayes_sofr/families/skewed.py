"""Skewed families on the real line."""

from dataclasses import dataclass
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
    log_extreme_tail,
    log_t_density,
    ndtr,
)
from bayes_sofr.families.base import Family, Parameter, scipy_stats
from bayes_sofr.families.dual import Dual
from bayes_sofr.families.response import Response
from bayes_sofr.families.symmetric import LOCATION, SCALE

TAIL = Parameter("tau", "log", "positive", "shape", prior_sd=1.0)


class Gumbel(Family):
    """The distribution of maxima, which gamlss calls the reverse Gumbel."""

    name = "gumbel"
    aliases = ("RG", "reverse_gumbel")
    definitions = (LOCATION, SCALE)

    def log_density_in(self, m: Math, y: Any, mu: Any, sigma: Any) -> Any:
        z = (mu - y) / sigma
        return z - m.exp(z) - m.log(sigma)

    def log_tail_in(self, m: Math, y: Any, side: int, mu: Any, sigma: Any) -> Any:
        return log_extreme_tail(m, (mu - y) / sigma, side == -1)

    def scipy_distribution(self, mu: Array, sigma: Array) -> Any:
        return scipy_stats().gumbel_r(mu, sigma)

    def pymc_distribution(self, mu: Any, sigma: Any) -> tuple[str, dict[str, Any]]:
        return "Gumbel", {"mu": mu, "beta": sigma}

    def start(self, response: Response) -> dict[str, float]:
        sigma = response.sd * np.sqrt(6) / np.pi
        # The left tail is so thin that one low value could underflow the likelihood.
        sigma = max(sigma, (response.mean - response.y.min()) / 6)
        return {"mu": response.mean - np.euler_gamma * sigma, "sigma": sigma}


class SkewNormal(Family):
    """Azzalini's skew normal."""

    name = "skew_normal"
    aliases = ("SN1",)
    definitions = (LOCATION, SCALE, Parameter("nu", "identity", "real", "shape", prior_sd=4.0))
    # nu = 0 is a stationary point for all data, which a search from the wrong side cannot pass.
    starts_from_residuals = True

    def log_density_in(self, m: Math, y: Any, mu: Any, sigma: Any, nu: Any) -> Any:
        z = (y - mu) / sigma
        return m.log_ndtr(nu * z) - 0.5 * z**2 - m.log(sigma) + (np.log(2) - HALF_LOG_TWO_PI)

    def log_tail_in(self, m: Math, y: Any, side: int, mu: Any, sigma: Any, nu: Any) -> Any:
        z = (y - mu) / sigma
        return log_chance(m, ndtr(m, -side * z) + 2 * side * m.owens_t(z, nu))

    def scipy_distribution(self, mu: Array, sigma: Array, nu: Array) -> Any:
        return scipy_stats().skewnorm(nu, mu, sigma)

    def cdf(self, y: Any, **parameters: Any) -> Array:
        # SciPy's, which `tails` keeps, integrates each small value on its own.
        given = self._checked(parameters)
        z = (np.asarray(y) - given["mu"]) / given["sigma"]
        return np.clip(special.ndtr(z) - 2 * special.owens_t(z, given["nu"]), 0, 1)

    def pymc_distribution(self, mu: Any, sigma: Any, nu: Any) -> tuple[str, dict[str, Any]]:
        return "SkewNormal", {"mu": mu, "sigma": sigma, "alpha": nu}

    def start(self, response: Response) -> dict[str, float]:
        """By the method of moments, kept away from nu = 0 and from the half normal."""
        skewness = response.with_y(((response.y - response.mean) / response.sd) ** 3).mean
        shift = np.cbrt(np.clip(abs(skewness), 0.1, 0.6) * 2 / (4 - np.pi))
        shift = np.copysign(shift, skewness)
        delta = shift * np.sqrt(np.pi / 2 / (1 + shift**2))
        return {
            "mu": response.mean - shift * response.sd,
            "sigma": response.sd * np.hypot(1, shift),
            "nu": delta / np.sqrt(1 - delta**2),
        }


@dataclass(frozen=True, eq=False)
class _TwoPieceT:
    mu: Array
    sigma: Array
    nu: Array
    tau: Array

    def cdf(self, y: Any) -> Array:
        z, left = (y - self.mu) / self.sigma, 1 / (1 + self.nu**2)
        tail = 2 * special.stdtr(self.tau, np.where(z < 0, z * self.nu, -z / self.nu))
        return np.where(z < 0, left * tail, 1 - (1 - left) * tail)

    def sf(self, y: Any) -> Array:
        return _TwoPieceT(-self.mu, self.sigma, 1 / self.nu, self.tau).cdf(np.negative(y))

    def ppf(self, p: Any) -> Array:
        p, left = np.asarray(p), 1 / (1 + self.nu**2)
        tail = np.where(p < left, p / left, (1 - p) / (1 - left)) / 2
        distance = np.abs(special.stdtrit(self.tau, tail))
        return self.mu + self.sigma * distance * np.where(p < left, -1 / self.nu, self.nu)

    def mean(self) -> Array:
        tau = np.where(self.tau > 1, self.tau, np.nan)
        mean_distance = 2 * np.sqrt(tau) / ((tau - 1) * special.beta(0.5, tau / 2))
        return self.mu + self.sigma * (self.nu - 1 / self.nu) * mean_distance


class SkewT(Family):
    """Fernandez and Steel's: a t whose right half is stretched by nu and whose left is shrunk."""

    name = "skew_t"
    aliases = ("ST3", "skew_student_t")
    definitions = (LOCATION, SCALE, Parameter("nu", "log", "positive", "shape", prior_sd=1.0), TAIL)

    def log_density_in(self, m: Math, y: Any, mu: Any, sigma: Any, nu: Any, tau: Any) -> Any:
        z = (y - mu) / sigma
        stretched = z * m.where(z < 0, nu, 1 / nu)
        return log_t_density(m, stretched, tau) - m.log(sigma) - m.log((nu + 1 / nu) / 2)

    def log_tail_in(
        self, m: Math, y: Any, side: int, mu: Any, sigma: Any, nu: Any, tau: Any
    ) -> Any:
        z, stretch = side * (y - mu) / sigma, nu if side == 1 else 1 / nu
        own = m.where(z > 0, stretch, 1 / stretch)
        outer = 2 * m.t_cdf(tau, m.where(z > 0, -z, z) / own) / (1 + 1 / own**2)
        return log_chance(m, m.where(z > 0, outer, 1 - outer))

    def scipy_distribution(self, mu: Array, sigma: Array, nu: Array, tau: Array) -> Any:
        return _TwoPieceT(mu, sigma, nu, tau)

    def start(self, response: Response) -> dict[str, float]:
        return {"mu": response.mean, "sigma": response.sd, "nu": 1.0, "tau": 10.0}

    def curvature(self, response: Response, eta: Array, score: Array) -> Array:
        """The curvature in mu jumps at the mode, and the marginal likelihood would jump with it,
        so the jump is spread over a tenth of each half's width."""
        curvature = super().curvature(response, eta, score)
        mu, sigma, nu, tau = self.from_predictors(DUAL, [Dual(eta[0], {0: 1.0}), *eta[1:]]).values()
        z = (response.y - mu.value) / sigma
        jump = (tau + 1) / tau * (nu**-2 - nu**2) * (mu.slopes[0] / sigma) ** 2
        # Differences that straddle the mode have already taken part of the jump.
        step = 1e-3 * np.minimum(nu, 1 / nu)
        near = np.abs(z) < step
        at_left = (tau + 1) / tau * (nu * mu.slopes[0] / sigma) ** 2
        curvature[0, 0] = np.where(near, at_left + jump * (z >= 0), curvature[0, 0])
        curvature[0, 0] += jump * (special.expit(z / (100 * step)) - (z >= 0))
        return curvature

    def skew(self, response: Response, eta: Array, covariance: Array) -> Array:
        return self.skew_from_curvature(response, eta, covariance)


@dataclass(frozen=True, eq=False)
class _SinhArcsinh:
    mu: Array
    sigma: Array
    nu: Array
    tau: Array

    def _normal_score(self, y: Any) -> Array:
        return np.sinh(self.tau * np.arcsinh((y - self.mu) / self.sigma) - self.nu)

    def cdf(self, y: Any) -> Array:
        return special.ndtr(self._normal_score(y))

    def sf(self, y: Any) -> Array:
        return special.ndtr(-self._normal_score(y))

    def ppf(self, p: Any) -> Array:
        return self.mu + self.sigma * np.sinh((np.arcsinh(special.ndtri(p)) + self.nu) / self.tau)

    def mean(self) -> Array:
        bessels = sum(special.kv((1 / self.tau + side) / 2, 0.25) for side in (-1, 1))
        factor = np.exp(0.25) / np.sqrt(8 * np.pi) * bessels
        return self.mu + self.sigma * np.sinh(self.nu / self.tau) * factor


class SinhArcsinh(Family):
    """Jones and Pewsey's: sinh(tau arcsinh(z) - nu) is standard normal."""

    name = "sinh_arcsinh"
    aliases = ("SHASHo",)
    definitions = (
        LOCATION,
        SCALE,
        Parameter("nu", "identity", "real", "shape", prior_sd=1.0),
        TAIL,
    )

    def log_density_in(self, m: Math, y: Any, mu: Any, sigma: Any, nu: Any, tau: Any) -> Any:
        z = (y - mu) / sigma
        square = m.sinh(tau * m.arcsinh(z) - nu) ** 2
        jacobian = m.log1p(m.minimum(square, np.float64(1e300))) - m.log1p(z**2)
        return (jacobian - square) / 2 + m.log(tau / sigma) - HALF_LOG_TWO_PI

    def log_tail_in(
        self, m: Math, y: Any, side: int, mu: Any, sigma: Any, nu: Any, tau: Any
    ) -> Any:
        return m.log_ndtr(-side * m.sinh(tau * m.arcsinh((y - mu) / sigma) - nu))

    def scipy_distribution(self, mu: Array, sigma: Array, nu: Array, tau: Array) -> Any:
        return _SinhArcsinh(mu, sigma, nu, tau)

    def start(self, response: Response) -> dict[str, float]:
        return {"mu": response.mean, "sigma": response.sd, "nu": 0.0, "tau": 1.0}


class JohnsonSU(Family):
    """Johnson's SU, shifted and scaled so that mu is the mean and sigma the standard deviation."""

    name = "johnson_su"
    aliases = ("JSU",)
    definitions = (
        LOCATION,
        SCALE,
        Parameter("nu", "identity", "real", "shape", prior_sd=2.0),
        TAIL,
    )

    @staticmethod
    def _moments(m: Math, nu: Any, tau: Any) -> tuple[Any, Any]:
        """The mean and standard deviation of sinh((Z + nu) / tau) for a standard normal Z."""
        excess = m.expm1(1 / tau**2)
        variance = excess * ((excess + 1) * m.cosh(2 * nu / tau) + 1) / 2
        return m.sqrt(excess + 1) * m.sinh(nu / tau), m.sqrt(variance)

    def log_density_in(self, m: Math, y: Any, mu: Any, sigma: Any, nu: Any, tau: Any) -> Any:
        mean, sd = self._moments(m, nu, tau)
        z = mean + sd * (y - mu) / sigma
        square = (tau * m.arcsinh(z) - nu) ** 2
        return m.log(tau * sd / sigma) - (square + m.log1p(z**2)) / 2 - HALF_LOG_TWO_PI

    def log_tail_in(
        self, m: Math, y: Any, side: int, mu: Any, sigma: Any, nu: Any, tau: Any
    ) -> Any:
        mean, sd = self._moments(m, nu, tau)
        return m.log_ndtr(side * (nu - tau * m.arcsinh(mean + sd * (y - mu) / sigma)))

    def scipy_distribution(self, mu: Array, sigma: Array, nu: Array, tau: Array) -> Any:
        mean, sd = self._moments(NUMPY, nu, tau)
        return scipy_stats().johnsonsu(-nu, tau, mu - mean * sigma / sd, sigma / sd)

    def start(self, response: Response) -> dict[str, float]:
        return {"mu": response.mean, "sigma": response.sd, "nu": 0.0, "tau": 2.0}
