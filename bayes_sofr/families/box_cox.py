"""Families for positive responses whose Box-Cox transform is normal or t."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.backends import HALF_LOG_TWO_PI, exprel, floored_log, log_t_density, ndtr
from bayes_sofr.families.base import Family
from bayes_sofr.families.frozen import FrozenDistribution
from bayes_sofr.families.operands import Backend, Operand, UnaryFunction
from bayes_sofr.families.parameters import Parameter
from bayes_sofr.families.positive import POSITIVE_LOCATION, RELATIVE_SCALE, log_response
from bayes_sofr.families.quadrature import half_line_rule
from bayes_sofr.families.response import Response, TailSide
from bayes_sofr.families.symmetric import NormalOrT

_POWER = Parameter("nu", "identity", "real", "shape", prior_sd=2.0)
# Keeps the Box-Cox truncation point finite at nu = 0, where nothing is truncated.
_MIN_POWER = 1e-30


@dataclass(frozen=True, eq=False)
class _BoxCoxDistribution:
    """The distribution of a Box-Cox family, at given parameters.

    z = ((y / mu)^nu - 1) / (nu sigma) is standard normal, or t with `tau` degrees of freedom,
    truncated where y would be 0 or infinite.
    """

    mu: Array
    sigma: Array
    nu: Array
    tau: Array | None = None

    @property
    def _untruncated(self) -> NormalOrT:
        """The distribution of z before it is truncated."""
        return NormalOrT(np.zeros(()), np.ones(()), self.tau)

    @property
    def _truncated_mass(self) -> Array:
        """The probability that truncation removes, which lies beyond |z| = 1 / (sigma |nu|)."""
        return self._untruncated.sf(1 / np.maximum(self.sigma * np.abs(self.nu), _MIN_POWER))

    def _tail(self, y: ArrayLike, sign: int) -> Array:
        """Return P(Y <= y) if `sign` is 1, or P(Y > y) if it is -1."""
        y = np.asarray(y, dtype=float)
        removed = self._truncated_mass
        is_inside = (y > 0) & (y < np.inf)
        log_ratio = np.log(np.where(is_inside, y, 1) / self.mu)
        z = log_ratio * special.exprel(self.nu * log_ratio) / self.sigma
        tail = (self._untruncated.cdf(sign * z) - removed * (sign * self.nu > 0)) / (1 - removed)
        return np.where(is_inside, np.clip(tail, 0, 1), (1 + sign * np.sign(y - 1)) / 2)

    def cdf(self, y: ArrayLike) -> Array:
        """Return P(Y <= y)."""
        return self._tail(y, 1)

    def sf(self, y: ArrayLike) -> Array:
        """Return P(Y > y)."""
        return self._tail(y, -1)

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")  # the ends are 0 and infinity
    def ppf(self, p: ArrayLike) -> Array:
        """Return the quantile at the probability p."""
        p = np.asarray(p)
        removed = self._truncated_mass
        z = self.sigma * self._untruncated.ppf(p * (1 - removed) + removed * (self.nu > 0))
        log_ratio = np.where(self.nu == 0, z, np.log1p(np.maximum(self.nu * z, -1)) / self.nu)
        return self.mu * np.exp(np.where(p == 0, -np.inf, np.where(p == 1, np.inf, log_ratio)))

    def _log_kernel(self, z: Array) -> Array:
        """Return the log-density of the untruncated z, up to a constant."""
        if self.tau is None:
            return -z * z / 2
        return -(self.tau + 1) / 2 * np.log1p(z * z / self.tau)

    def mean(self) -> Array:
        """Return the mean, or NaN where the upper tail is too heavy for one.

        It integrates over each side of z = 0, with the truncated side stretched to a half line.
        """
        exists = (self.nu < -1) | (self.nu >= 0 if self.tau is None else self.nu * self.tau > 1)
        nu = np.where(exists, self.nu, np.nan)
        nu = np.where(nu == 0, _MIN_POWER, nu)
        bound = 1 / (self.sigma * np.abs(nu))
        moment = mass = np.zeros(())
        for node, weight in zip(*half_line_rule(), strict=True):
            stretch = np.log1p(node / bound)
            open_side = self._log_kernel(node)
            cut_side = self._log_kernel(node / (1 + node / bound)) - 2 * stretch
            power = stretch / nu
            moment = moment + weight * (np.exp(open_side + power) + np.exp(cut_side - power))
            mass = mass + weight * (np.exp(open_side) + np.exp(cut_side))
        return self.mu * moment / mass


def _box_cox_terms(
    m: Backend, y: Operand, mu: Operand, sigma: Operand, nu: Operand
) -> tuple[Operand, Operand, Operand]:
    """Return the Box-Cox transform z of y, log(dz/dy), and the |z| at which z is truncated."""
    log_ratio = m.log(y / mu)
    power = nu * log_ratio
    z = log_ratio * exprel(m, power) / sigma
    log_jacobian = power - m.log(sigma) - m.log(y)
    bound = 1 / m.maximum(sigma * m.abs(nu), _MIN_POWER)
    return z, log_jacobian, bound


def _box_cox_log_tail(
    m: Backend,
    cdf: UnaryFunction,
    y: Array,
    side: TailSide,
    mu: Operand,
    sigma: Operand,
    nu: Operand,
) -> Operand:
    """Return log P(Y > y) (side 1) or log P(Y <= y) (-1), given the untruncated transform's cdf."""
    z, _, bound = _box_cox_terms(m, y, mu, sigma, nu)
    removed = cdf(-bound)
    tail = cdf(-side * z) - m.where(side * nu < 0, removed, 0.0)
    return floored_log(m, tail) - m.log1p(-removed)


def _box_cox_start(response: Response) -> dict[str, float]:
    """Return mu, sigma and nu of the lognormal distribution that fits the response."""
    logs = log_response(response)
    return {"mu": np.exp(logs.mean), "sigma": logs.sd, "nu": 0.0}


class BoxCoxNormal(Family):
    """Cole and Green's LMS distribution: ((y / mu)^nu - 1) / (nu sigma) is standard normal.

    The normal is truncated to the values that a positive y gives. mu is about the median, and sigma
    about the coefficient of variation. nu = 0 is the lognormal.
    """

    name = "box_cox_normal"
    aliases = ("BCCG", "BCCGo", "box_cox_cole_green", "lms")
    support = "positive"
    definitions = (POSITIVE_LOCATION, RELATIVE_SCALE, _POWER)
    has_costly_mean = True

    def log_density_in(
        self, m: Backend, y: Operand, mu: Operand, sigma: Operand, nu: Operand
    ) -> Operand:
        z, log_jacobian, bound = _box_cox_terms(m, y, mu, sigma, nu)
        return log_jacobian - 0.5 * z**2 - HALF_LOG_TWO_PI - m.log_ndtr(bound)

    def log_tail_in(
        self, m: Backend, y: Array, side: TailSide, mu: Operand, sigma: Operand, nu: Operand
    ) -> Operand:
        return _box_cox_log_tail(m, partial(ndtr, m), y, side, mu, sigma, nu)

    def scipy_distribution(self, mu: Array, sigma: Array, nu: Array) -> FrozenDistribution:
        return _BoxCoxDistribution(mu, sigma, nu)

    def start(self, response: Response) -> dict[str, float]:
        """Return the parameters of the lognormal distribution that fits the response."""
        return _box_cox_start(response)


class BoxCoxT(Family):
    """The Box-Cox t distribution: ((y / mu)^nu - 1) / (nu sigma) is t with tau degrees of freedom.

    The t is truncated to the values that a positive y gives. mu is about the median.
    """

    name = "box_cox_t"
    aliases = ("BCT", "BCTo")
    support = "positive"
    definitions = (
        POSITIVE_LOCATION,
        RELATIVE_SCALE,
        _POWER,
        Parameter("tau", "log", "positive", "shape", prior_sd=1.0),
    )
    has_costly_mean = True

    def log_density_in(
        self, m: Backend, y: Operand, mu: Operand, sigma: Operand, nu: Operand, tau: Operand
    ) -> Operand:
        z, log_jacobian, bound = _box_cox_terms(m, y, mu, sigma, nu)
        return log_jacobian + log_t_density(m, z, tau) - m.log_t_cdf(bound, tau)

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
        return _box_cox_log_tail(m, partial(m.t_cdf, tau), y, side, mu, sigma, nu)

    def scipy_distribution(
        self, mu: Array, sigma: Array, nu: Array, tau: Array
    ) -> FrozenDistribution:
        return _BoxCoxDistribution(mu, sigma, nu, tau)

    def start(self, response: Response) -> dict[str, float]:
        """Return the parameters of a fitted lognormal distribution, and 10 degrees of freedom."""
        return _box_cox_start(response) | {"tau": 10.0}
