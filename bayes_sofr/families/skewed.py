"""Skewed families on the real line."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.backends import (
    HALF_LOG_TWO_PI,
    NUMPY,
    floored_log,
    log_extreme_value_tail,
    log_t_density,
    ndtr,
)
from bayes_sofr.families.base import Family
from bayes_sofr.families.derivatives import (
    parameters_and_location_slope,
)
from bayes_sofr.families.frozen import FrozenDistribution, PymcEquivalent, scipy_stats
from bayes_sofr.families.operands import Backend, Operand
from bayes_sofr.families.parameters import Parameter
from bayes_sofr.families.response import ABOVE, BELOW, Response, TailSide
from bayes_sofr.families.symmetric import LOCATION, SCALE

TAIL_SHAPE = Parameter("tau", "log", "positive", "shape", prior_sd=1.0)


class Gumbel(Family):
    """The Gumbel distribution of maxima, which gamlss calls the reverse Gumbel.

    The cdf is exp(-exp(-(y - mu) / sigma)), so mu is the mode.
    """

    name = "gumbel"
    aliases = ("RG", "reverse_gumbel")
    definitions = (LOCATION, SCALE)

    def log_density_in(self, m: Backend, y: Operand, mu: Operand, sigma: Operand) -> Operand:
        z = (mu - y) / sigma
        return z - m.exp(z) - m.log(sigma)

    def log_tail_in(
        self, m: Backend, y: Array, side: TailSide, mu: Operand, sigma: Operand
    ) -> Operand:
        return log_extreme_value_tail(m, (mu - y) / sigma, side == BELOW)

    def scipy_distribution(self, mu: Array, sigma: Array) -> FrozenDistribution:
        return scipy_stats().gumbel_r(mu, sigma)

    def pymc_distribution(self, mu: Operand, sigma: Operand) -> PymcEquivalent:
        return PymcEquivalent("Gumbel", {"mu": mu, "beta": sigma})

    def start(self, response: Response) -> dict[str, float]:
        """Return moment estimates, with a sigma wide enough for the lowest observation."""
        sigma = response.sd * np.sqrt(6) / np.pi
        # The left tail is so thin that one low value could underflow the likelihood.
        sigma = max(sigma, (response.mean - response.y.min()) / 6)
        return {"mu": response.mean - np.euler_gamma * sigma, "sigma": sigma}


class SkewNormal(Family):
    """Azzalini's skew normal distribution, with the location mu, scale sigma and skewness nu.

    f(y) = 2 phi(z) Phi(nu z) / sigma, where z = (y - mu) / sigma, and phi and Phi are the standard
    normal density and cdf.
    """

    name = "skew_normal"
    aliases = ("SN1",)
    definitions = (LOCATION, SCALE, Parameter("nu", "identity", "real", "shape", prior_sd=4.0))
    # nu = 0 is a stationary point for all data, which a search from the wrong side cannot pass.
    starts_from_residuals = True

    def log_density_in(
        self, m: Backend, y: Operand, mu: Operand, sigma: Operand, nu: Operand
    ) -> Operand:
        z = (y - mu) / sigma
        return m.log_ndtr(nu * z) - 0.5 * z**2 - m.log(sigma) + (np.log(2) - HALF_LOG_TWO_PI)

    def log_tail_in(
        self, m: Backend, y: Array, side: TailSide, mu: Operand, sigma: Operand, nu: Operand
    ) -> Operand:
        z = (y - mu) / sigma
        return floored_log(m, ndtr(m, -side * z) + 2 * side * m.owens_t(z, nu))

    def scipy_distribution(self, mu: Array, sigma: Array, nu: Array) -> FrozenDistribution:
        return scipy_stats().skewnorm(nu, mu, sigma)

    def cdf(self, y: ArrayLike, **parameters: ArrayLike) -> Array:
        """Return P(Y <= y), by Owen's T function.

        SciPy's cdf, which `tails` keeps for its accuracy, integrates each small value on its own.
        """
        arrays = self._parameter_arrays(parameters)
        z = (np.asarray(y) - arrays["mu"]) / arrays["sigma"]
        return np.clip(special.ndtr(z) - 2 * special.owens_t(z, arrays["nu"]), 0, 1)

    def pymc_distribution(self, mu: Operand, sigma: Operand, nu: Operand) -> PymcEquivalent:
        return PymcEquivalent("SkewNormal", {"mu": mu, "sigma": sigma, "alpha": nu})

    def start(self, response: Response) -> dict[str, float]:
        """Return moment estimates, kept away from nu = 0 and from the half normal."""
        skewness = response.with_y(((response.y - response.mean) / response.sd) ** 3).mean
        shift = np.cbrt(np.clip(abs(skewness), 0.1, 0.6) * 2 / (4 - np.pi))
        shift = np.copysign(shift, skewness)
        # `shift` is (mean - mu) / sd, and delta is nu / sqrt(1 + nu^2).
        delta = shift * np.sqrt(np.pi / 2 / (1 + shift**2))
        return {
            "mu": response.mean - shift * response.sd,
            "sigma": response.sd * np.hypot(1, shift),
            "nu": delta / np.sqrt(1 - delta**2),
        }


@dataclass(frozen=True, eq=False)
class _TwoPieceT:
    """The distribution of the family `SkewT`, at given parameters."""

    mu: Array
    sigma: Array
    nu: Array
    tau: Array

    @property
    def _left_mass(self) -> Array:
        """The probability of a value below the mode mu."""
        return 1 / (1 + self.nu**2)

    def cdf(self, y: ArrayLike) -> Array:
        """Return P(Y <= y)."""
        z = np.subtract(y, self.mu) / self.sigma
        left = self._left_mass
        tail = 2 * special.stdtr(self.tau, np.where(z < 0, z * self.nu, -z / self.nu))
        return np.where(z < 0, left * tail, 1 - (1 - left) * tail)

    def sf(self, y: ArrayLike) -> Array:
        """Return P(Y > y), as the cdf of the mirrored distribution at -y."""
        return _TwoPieceT(-self.mu, self.sigma, 1 / self.nu, self.tau).cdf(np.negative(y))

    def ppf(self, p: ArrayLike) -> Array:
        """Return the quantile at the probability p."""
        p = np.asarray(p)
        left = self._left_mass
        tail = np.where(p < left, p / left, (1 - p) / (1 - left)) / 2
        distance = np.abs(special.stdtrit(self.tau, tail))
        return self.mu + self.sigma * distance * np.where(p < left, -1 / self.nu, self.nu)

    def mean(self) -> Array:
        """Return the mean, or NaN with at most one degree of freedom."""
        tau = np.where(self.tau > 1, self.tau, np.nan)
        mean_distance = 2 * np.sqrt(tau) / ((tau - 1) * special.beta(0.5, tau / 2))
        return self.mu + self.sigma * (self.nu - 1 / self.nu) * mean_distance


class SkewT(Family):
    """Fernandez and Steel's skew t, whose right half is stretched by nu and left half shrunk.

    With z = (y - mu) / sigma, f(y) = 2 g(x) / (sigma (nu + 1 / nu)), where x is nu z for z < 0 and
    z / nu otherwise, and g is the t density with tau degrees of freedom. mu is the mode.
    """

    name = "skew_t"
    aliases = ("ST3", "skew_student_t")
    definitions = (
        LOCATION,
        SCALE,
        Parameter("nu", "log", "positive", "shape", prior_sd=1.0),
        TAIL_SHAPE,
    )

    def log_density_in(
        self, m: Backend, y: Operand, mu: Operand, sigma: Operand, nu: Operand, tau: Operand
    ) -> Operand:
        z = (y - mu) / sigma
        stretched = z * m.where(z < 0, nu, 1 / nu)
        return log_t_density(m, stretched, tau) - m.log(sigma) - m.log((nu + 1 / nu) / 2)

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
        z = side * (y - mu) / sigma
        stretch_of_side = nu if side == ABOVE else 1 / nu
        stretch = m.where(z > 0, stretch_of_side, 1 / stretch_of_side)
        # The tail that points away from the mode.
        outer = 2 * m.t_cdf(tau, m.where(z > 0, -z, z) / stretch) / (1 + 1 / stretch**2)
        return floored_log(m, m.where(z > 0, outer, 1 - outer))

    def scipy_distribution(
        self, mu: Array, sigma: Array, nu: Array, tau: Array
    ) -> FrozenDistribution:
        return _TwoPieceT(mu, sigma, nu, tau)

    def start(self, response: Response) -> dict[str, float]:
        """Return the parameters of a symmetric t with 10 degrees of freedom."""
        return {"mu": response.mean, "sigma": response.sd, "nu": 1.0, "tau": 10.0}

    def curvature(self, response: Response, eta: Array, score: Array) -> Array:
        """Return minus each row's Hessian, with the jump of its entry for mu smoothed out.

        The curvature in mu jumps at the mode, and the marginal likelihood would jump with it, so
        the jump is spread over a tenth of each half's width.
        """
        curvature = super().curvature(response, eta, score)
        (mu, sigma, nu, tau), mu_slope = parameters_and_location_slope(self, eta)
        z = (response.y - mu) / sigma
        jump = (tau + 1) / tau * (nu**-2 - nu**2) * (mu_slope / sigma) ** 2
        # Differences that straddle the mode have already taken part of the jump.
        step = 1e-3 * np.minimum(nu, 1 / nu)
        is_near_mode = np.abs(z) < step
        at_left = (tau + 1) / tau * (nu * mu_slope / sigma) ** 2
        curvature[0, 0] = np.where(is_near_mode, at_left + jump * (z >= 0), curvature[0, 0])
        curvature[0, 0] += jump * (special.expit(z / (100 * step)) - (z >= 0))
        return curvature

    def skew(self, response: Response, eta: Array, covariance: Array) -> Array:
        """Return the contracted third derivatives that agree with the smoothed `curvature`."""
        return self.skew_from_curvature(response, eta, covariance)


@dataclass(frozen=True, eq=False)
class _SinhArcsinhDistribution:
    """The distribution of the family `SinhArcsinh`, at given parameters."""

    mu: Array
    sigma: Array
    nu: Array
    tau: Array

    def _normal_score(self, y: ArrayLike) -> Array:
        """Return the transform of y that has the standard normal distribution."""
        return np.sinh(self.tau * np.arcsinh(np.subtract(y, self.mu) / self.sigma) - self.nu)

    def cdf(self, y: ArrayLike) -> Array:
        """Return P(Y <= y)."""
        return special.ndtr(self._normal_score(y))

    def sf(self, y: ArrayLike) -> Array:
        """Return P(Y > y)."""
        return special.ndtr(-self._normal_score(y))

    def ppf(self, p: ArrayLike) -> Array:
        """Return the quantile at the probability p."""
        return self.mu + self.sigma * np.sinh((np.arcsinh(special.ndtri(p)) + self.nu) / self.tau)

    def mean(self) -> Array:
        """Return the mean, by its closed form in modified Bessel functions."""
        bessels = sum(special.kv((1 / self.tau + sign) / 2, 0.25) for sign in (-1, 1))
        factor = np.exp(0.25) / np.sqrt(8 * np.pi) * bessels
        return self.mu + self.sigma * np.sinh(self.nu / self.tau) * factor


class SinhArcsinh(Family):
    """Jones and Pewsey's sinh-arcsinh distribution.

    sinh(tau arcsinh((y - mu) / sigma) - nu) is standard normal. nu sets the skewness, and a tau
    below 1 gives heavier tails than the normal's.
    """

    name = "sinh_arcsinh"
    aliases = ("SHASHo",)
    definitions = (
        LOCATION,
        SCALE,
        Parameter("nu", "identity", "real", "shape", prior_sd=1.0),
        TAIL_SHAPE,
    )

    def log_density_in(
        self, m: Backend, y: Operand, mu: Operand, sigma: Operand, nu: Operand, tau: Operand
    ) -> Operand:
        z = (y - mu) / sigma
        square = m.sinh(tau * m.arcsinh(z) - nu) ** 2
        jacobian = m.log1p(m.minimum(square, np.float64(1e300))) - m.log1p(z**2)
        return (jacobian - square) / 2 + m.log(tau / sigma) - HALF_LOG_TWO_PI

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
        return m.log_ndtr(-side * m.sinh(tau * m.arcsinh((y - mu) / sigma) - nu))

    def scipy_distribution(
        self, mu: Array, sigma: Array, nu: Array, tau: Array
    ) -> FrozenDistribution:
        return _SinhArcsinhDistribution(mu, sigma, nu, tau)

    def start(self, response: Response) -> dict[str, float]:
        """Return the parameters of the normal distribution with the sample's mean and sd."""
        return {"mu": response.mean, "sigma": response.sd, "nu": 0.0, "tau": 1.0}


class JohnsonSU(Family):
    """Johnson's SU distribution, with the mean mu and the standard deviation sigma.

    y is a shifted and scaled sinh((Z + nu) / tau), for a standard normal Z. nu sets the skewness,
    and a smaller tau gives heavier tails.
    """

    name = "johnson_su"
    aliases = ("JSU",)
    definitions = (
        LOCATION,
        SCALE,
        Parameter("nu", "identity", "real", "shape", prior_sd=2.0),
        TAIL_SHAPE,
    )

    @staticmethod
    def _unscaled_moments(m: Backend, nu: Operand, tau: Operand) -> tuple[Operand, Operand]:
        """Return the mean and sd of sinh((Z + nu) / tau), for a standard normal Z."""
        excess = m.expm1(1 / tau**2)
        variance = excess * ((excess + 1) * m.cosh(2 * nu / tau) + 1) / 2
        return m.sqrt(excess + 1) * m.sinh(nu / tau), m.sqrt(variance)

    def log_density_in(
        self, m: Backend, y: Operand, mu: Operand, sigma: Operand, nu: Operand, tau: Operand
    ) -> Operand:
        mean, sd = self._unscaled_moments(m, nu, tau)
        z = mean + sd * (y - mu) / sigma
        square = (tau * m.arcsinh(z) - nu) ** 2
        return m.log(tau * sd / sigma) - (square + m.log1p(z**2)) / 2 - HALF_LOG_TWO_PI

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
        mean, sd = self._unscaled_moments(m, nu, tau)
        return m.log_ndtr(side * (nu - tau * m.arcsinh(mean + sd * (y - mu) / sigma)))

    def scipy_distribution(
        self, mu: Array, sigma: Array, nu: Array, tau: Array
    ) -> FrozenDistribution:
        mean, sd = self._unscaled_moments(NUMPY, nu, tau)
        return scipy_stats().johnsonsu(-nu, tau, mu - mean * sigma / sd, sigma / sd)

    def start(self, response: Response) -> dict[str, float]:
        """Return the sample mean and sd, with no skewness and moderately heavy tails."""
        return {"mu": response.mean, "sigma": response.sd, "nu": 0.0, "tau": 2.0}
