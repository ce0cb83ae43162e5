"""Symmetric families on the real line."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import argument, compose
from bayes_sofr.base.notes import Note
from bayes_sofr.families.backends import HALF_LOG_TWO_PI, NUMPY, floored_log, log_t_density
from bayes_sofr.families.base import Family
from bayes_sofr.families.derivatives import (
    parameters_and_location_slope,
)
from bayes_sofr.families.frozen import FrozenDistribution, PymcEquivalent, scipy_stats
from bayes_sofr.families.operands import Backend, Operand
from bayes_sofr.families.parameters import Parameter
from bayes_sofr.families.response import Response, TailSide

LOCATION = Parameter("mu", "identity", "real", "location", has_units=True, prior_sd=10.0)
SCALE = Parameter("sigma", "log", "positive", "scale", has_units=True)


@dataclass(frozen=True, eq=False)
class NormalOrT:
    """The distribution of mu + sigma Z, where Z is standard normal, or t if `df` is given.

    It uses `scipy.special`, so that predictions in the most common families are spared the second
    that importing `scipy.stats` takes.
    """

    mu: Array
    sigma: Array
    df: Array | None = None

    def _standard_cdf(self, z: Array) -> Array:
        """Return P(Z <= z)."""
        return special.ndtr(z) if self.df is None else special.stdtr(self.df, z)

    def cdf(self, y: ArrayLike) -> Array:
        """Return P(Y <= y)."""
        return self._standard_cdf(np.subtract(y, self.mu) / self.sigma)

    def sf(self, y: ArrayLike) -> Array:
        """Return P(Y > y)."""
        return self._standard_cdf(np.subtract(self.mu, y) / self.sigma)

    def ppf(self, p: ArrayLike) -> Array:
        """Return the quantile at the probability p."""
        z = special.ndtri(p) if self.df is None else special.stdtrit(self.df, p)
        return self.mu + self.sigma * np.copysign(z, np.subtract(p, 0.5))

    def mean(self) -> Array:
        """Return mu, or NaN for a t with at most one degree of freedom."""
        mu = self.mu + np.zeros_like(self.sigma)
        return mu if self.df is None else np.where(self.df > 1, mu, np.nan)


class Normal(Family):
    """The normal distribution, with the mean mu and the standard deviation sigma.

    f(y) = exp(-z^2 / 2) / (sigma sqrt(2 pi)), where z = (y - mu) / sigma.
    """

    name = "normal"
    aliases = ("NO", "gaussian")
    definitions = (LOCATION, SCALE)

    def log_density_in(self, m: Backend, y: Operand, mu: Operand, sigma: Operand) -> Operand:
        return -0.5 * ((y - mu) / sigma) ** 2 - m.log(sigma) - HALF_LOG_TWO_PI

    def log_tail_in(
        self, m: Backend, y: Array, side: TailSide, mu: Operand, sigma: Operand
    ) -> Operand:
        return m.log_ndtr(side * (mu - y) / sigma)

    def scipy_distribution(self, mu: Array, sigma: Array) -> FrozenDistribution:
        return NormalOrT(mu, sigma)

    def pymc_distribution(self, mu: Operand, sigma: Operand) -> PymcEquivalent:
        return PymcEquivalent("Normal", {"mu": mu, "sigma": sigma})

    def start(self, response: Response) -> dict[str, float]:
        """Return the sample mean and standard deviation."""
        return {"mu": response.mean, "sigma": response.sd}

    # Closed forms make the most common models faster.

    def score(self, response: Response, eta: Array) -> tuple[Array, Array]:
        """Return each row's log-density and its gradient in mu and log sigma."""
        if not self.has_default_links:
            return super().score(response, eta)
        inverse_sigma = np.exp(-eta[1])
        z = (response.y - eta[0]) * inverse_sigma
        square = z * z
        log_density = -0.5 * square - eta[1] - HALF_LOG_TWO_PI
        return log_density, np.array([z * inverse_sigma, square - 1])

    def curvature(self, response: Response, eta: Array, score: Array) -> Array:
        """Return minus the Hessian of each row's log-density in mu and log sigma."""
        if not self.has_default_links:
            return super().curvature(response, eta, score)
        cross = 2 * score[0]
        return np.array([[np.exp(-2 * eta[1]), cross], [cross, 2 * (score[1] + 1)]])

    def skew(self, response: Response, eta: Array, covariance: Array) -> Array:
        """Return each row's third derivatives in mu and log sigma, contracted with `covariance`."""
        if not self.has_default_links:
            return super().skew(response, eta, covariance)
        v_mu = covariance[0, 0]
        v_cross = covariance[0, 1]
        v_sigma = covariance[1, 1]
        residual = response.y - eta[0]
        in_mu = 4 * (v_cross + residual * v_sigma)
        in_sigma = 2 * v_mu + residual * (4 * v_cross + in_mu)
        return np.exp(-2 * eta[1]) * np.array([in_mu, in_sigma])


class StudentT(Family):
    """Student's t: (y - mu) / sigma has the t distribution with nu degrees of freedom.

    sigma is a scale. The standard deviation is sigma sqrt(nu / (nu - 2)), for nu > 2.
    """

    name = "t"
    aliases = ("TF", "student_t", "student")
    definitions = (LOCATION, SCALE, Parameter("nu", "log", "positive", "shape", prior_sd=1.0))

    def log_density_in(
        self, m: Backend, y: Operand, mu: Operand, sigma: Operand, nu: Operand
    ) -> Operand:
        return log_t_density(m, (y - mu) / sigma, nu) - m.log(sigma)

    def log_tail_in(
        self, m: Backend, y: Array, side: TailSide, mu: Operand, sigma: Operand, nu: Operand
    ) -> Operand:
        return floored_log(m, m.t_cdf(nu, side * (mu - y) / sigma))

    def scipy_distribution(self, mu: Array, sigma: Array, nu: Array) -> FrozenDistribution:
        return NormalOrT(mu, sigma, nu)

    def pymc_distribution(self, mu: Operand, sigma: Operand, nu: Operand) -> PymcEquivalent:
        return PymcEquivalent("StudentT", {"nu": nu, "mu": mu, "sigma": sigma})

    def start(self, response: Response) -> dict[str, float]:
        """Return the sample mean and standard deviation, and 10 degrees of freedom."""
        return {"mu": response.mean, "sigma": response.sd, "nu": 10.0}


class Logistic(Family):
    """The logistic distribution, whose cdf is expit((y - mu) / sigma).

    The mean is mu, and the standard deviation sigma pi / sqrt(3).
    """

    name = "logistic"
    aliases = ("LO",)
    definitions = (LOCATION, SCALE)

    def log_density_in(self, m: Backend, y: Operand, mu: Operand, sigma: Operand) -> Operand:
        z = (y - mu) / sigma
        return z - 2 * m.softplus(z) - m.log(sigma)

    def log_tail_in(
        self, m: Backend, y: Array, side: TailSide, mu: Operand, sigma: Operand
    ) -> Operand:
        return -m.softplus(side * (y - mu) / sigma)

    def scipy_distribution(self, mu: Array, sigma: Array) -> FrozenDistribution:
        return scipy_stats().logistic(mu, sigma)

    def pymc_distribution(self, mu: Operand, sigma: Operand) -> PymcEquivalent:
        return PymcEquivalent("Logistic", {"mu": mu, "s": sigma})

    def start(self, response: Response) -> dict[str, float]:
        """Return the estimates of mu and sigma by the method of moments."""
        return {"mu": response.mean, "sigma": response.sd * np.sqrt(3) / np.pi}


class PowerExponential(Family):
    """The power exponential distribution, with the mean mu and the standard deviation sigma.

    f(y) = exp(-(|y - mu| / w)^nu) / (2 w Gamma(1 + 1 / nu)), with the width
    w = sigma sqrt(Gamma(1 / nu) / Gamma(3 / nu)). nu is 1 for the Laplace and 2 for the normal.
    """

    name = "power_exponential"
    aliases = ("PE", "generalised_normal", "generalized_normal", "exponential_power")
    definitions = (LOCATION, SCALE, Parameter("nu", "log", "positive", "shape", prior_sd=1.0))
    has_cusp = True

    def log_density_in(
        self, m: Backend, y: Operand, mu: Operand, sigma: Operand, nu: Operand
    ) -> Operand:
        log_width = m.log(sigma) + self._log_width_per_sd(m, nu)
        log_distance = m.log(m.maximum(m.abs(y - mu), 1e-300))
        normaliser = log_width + m.gammaln(1 + 1 / nu) + np.log(2)
        return -m.exp(nu * (log_distance - log_width)) - normaliser

    @staticmethod
    def _log_width_per_sd(m: Backend, nu: Operand) -> Operand:
        """Return log(w / sigma): the log of the density's width when its sd is 1."""
        return (m.gammaln(1 / nu) - m.gammaln(3 / nu)) / 2

    def log_tail_in(
        self, m: Backend, y: Array, side: TailSide, mu: Operand, sigma: Operand, nu: Operand
    ) -> Operand:
        z = side * (y - mu) / (sigma * m.exp(self._log_width_per_sd(m, nu)))
        half = m.gammaincc(1 / nu, m.exp(nu * m.log(m.maximum(m.abs(z), 1e-12)))) / 2
        return floored_log(m, m.where(z > 0, half, 1 - half))

    def scipy_distribution(self, mu: Array, sigma: Array, nu: Array) -> FrozenDistribution:
        width = sigma * NUMPY.exp(self._log_width_per_sd(NUMPY, nu))
        return scipy_stats().gennorm(nu, mu, width)

    def start(self, response: Response) -> dict[str, float]:
        """Return the parameters of the normal distribution with the sample's mean and sd."""
        return {"mu": response.mean, "sigma": response.sd, "nu": 2.0}

    def doubt_about_mode(self, parameters: Mapping[str, Array]) -> Note | None:
        """Return a warning if nu is so far below 1 that every observation is a local maximum."""
        if np.median(parameters["nu"]) > 0.85:
            return None
        return Note(
            "many-local-maxima",
            "nu is well below 1, where the likelihood has a local maximum at every observation, "
            "so this fit is one of many.",
            remedy=compose("Use {}, or the family t.", argument("method", "nuts")),
        )

    def damping_in(
        self, m: Backend, y: Operand, mu: Operand, sigma: Operand, nu: Operand
    ) -> Operand:
        """Return the factor that damps the gradient in mu within 0.05 sigma of an observation.

        Below nu = 1 that gradient has a pole at each observation, which would trap any search. The
        log-density, and so NUTS, stays exact.
        """
        closeness = m.minimum(m.abs(y - mu) / (0.05 * sigma), 1.0)
        return m.exp(m.maximum(1 - nu, 0.0) * floored_log(m, closeness))

    def curvature(self, response: Response, eta: Array, score: Array) -> Array:
        """Return minus each row's Hessian, but with the expected information for mu.

        Below nu = 2 the observed information for mu is unbounded.
        """
        curvature = super().curvature(response, eta, score)
        (_, sigma, nu), mu_slope = parameters_and_location_slope(self, eta)
        inverse = 1 / np.maximum(nu, 0.6)  # the expectation is infinite from nu = 1/2 down
        log_ratio = special.gammaln(3 * inverse) + special.gammaln(2 - inverse)
        log_ratio -= 2 * special.gammaln(1 + inverse)
        curvature[0] = curvature[:, 0] = 0
        curvature[0, 0] = np.exp(log_ratio) * (mu_slope / sigma) ** 2
        return curvature

    def skew(self, response: Response, eta: Array, covariance: Array) -> Array:
        """Return the contracted third derivatives that agree with the substitute `curvature`."""
        return self.skew_from_curvature(response, eta, covariance)
