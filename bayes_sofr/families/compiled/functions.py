"""Elementary and special functions, written as arithmetic without branches.

The processor does such arithmetic for several rows at once. A library's functions take one row at
a time, and are three to twenty times slower. Those that are rare, and so not here, are called in
SciPy.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayes_sofr.families.backends import HALF_LOG_TWO_PI
from bayes_sofr.families.compiled.graph import TRACED as M
from bayes_sofr.families.compiled.graph import Traced, call, where

# Adding this rounds a double to a whole number, which is then in its last bits.
ROUNDER = 1.5 * 2**52
# log 2 in two parts, of which the first times an exponent is exact.
_LOG_TWO_HIGH = 0.6931471803691238
_LOG_TWO_LOW = 1.9082149292705877e-10
# Outside this range, exp underflows or overflows.
_MIN_EXP_ARGUMENT = -708.0
_MAX_EXP_ARGUMENT = 709.78
# The asymptotic series of log Gamma is exact to rounding from here on.
_MIN_ASYMPTOTIC = 8
# The depth of the continued fraction for Student's t distribution.
_FRACTION_LEVELS = 36
# Beyond this, Student's t distribution is as good as normal.
_MAX_DF = 1e7

# Coefficients of power series, from the constant term up.
# (exp(r) - 1 - r) / r^2, in r:
_EXP_SERIES = [1 / math.factorial(j) for j in range(2, 14)]
# 2 artanh(s) / s, in s^2:
_ARTANH_SERIES = [2 / j for j in range(1, 21, 2)]
# z times Stirling's error, and -z^2 times its derivative, in 1 / z^2:
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_STIRLING_SERIES = [b / (2 * j * (2 * j - 1)) for j, b in enumerate(_BERNOULLI, 1)]
_STIRLING_SLOPE_SERIES = [b / (2 * j) for j, b in enumerate(_BERNOULLI, 1)]


def _horner(x: Traced, coefficients: Sequence[float]) -> Traced:
    """Evaluate a polynomial by Horner's rule. The coefficients start with the constant term."""
    total: Traced = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _polynomial(x: Traced, coefficients: Sequence[float]) -> Traced:
    """Evaluate a polynomial whose coefficients start with the constant term.

    The even and odd powers are summed apart, so that the processor works on both at once.
    """
    square = x * x
    even = _horner(square, coefficients[::2])
    odd = _horner(square, coefficients[1::2])
    return even + x * odd


def _exp_minus(x: Traced, subtracted: float) -> Traced:
    """Return exp(x) - subtracted, by writing exp(x) as 2^k exp(r) for a whole k and a small r."""
    k = (x * (1 / math.log(2)) + ROUNDER) - ROUNDER
    r = (x - k * _LOG_TWO_HIGH) - k * _LOG_TWO_LOW
    expm1_r = r + r * r * _polynomial(r, _EXP_SERIES)
    half_scale = call("two_to", k - 1)  # 2^k itself may overflow
    value = 2 * (half_scale * expm1_r + (half_scale - subtracted / 2))
    at_underflow = 0.0 - subtracted
    return where(x < _MIN_EXP_ARGUMENT, at_underflow, where(x > _MAX_EXP_ARGUMENT, np.inf, value))


def _log(x: Traced) -> Traced:
    """Return log(x), by the series of artanh once a power of two has brought x near 1."""
    mantissa = call("mantissa", x)
    s = (mantissa - 1) / (mantissa + 1)
    log_of_power = call("exponent", x) * math.log(2)
    value = log_of_power + s * _polynomial(s * s, _ARTANH_SERIES)
    is_positive = x > 0
    if_positive = where(x < np.inf, value, x)
    otherwise = where(M.equal(x, 0), -np.inf, np.nan)
    return where(is_positive, if_positive, otherwise)


def _log1p(x: Traced) -> Traced:
    """Return log(1 + x), with a correction for the rounding of 1 + x."""
    rounded = 1 + x
    return M.log(rounded) + where(M.abs(x) < 1, (x - (rounded - 1)) * (1 / rounded), 0.0)


def _expit(x: Traced) -> Traced:
    """Return the logistic function 1 / (1 + exp(-x)), without overflow."""
    small = M.exp(-M.abs(x))
    return where(x < 0, small, 1.0) / (1 + small)


def _logaddexp(a: Traced, b: Traced) -> Traced:
    """Return log(exp(a) + exp(b)), without overflow, also if a and b are the same infinity."""
    return M.maximum(a, b) + where(M.equal(a, b), math.log(2), M.log1p(M.exp(-M.abs(a - b))))


def _arcsinh(x: Traced) -> Traced:
    """Return the inverse hyperbolic sine, accurately near zero and where x^2 overflows."""
    size = M.abs(x)
    value = M.log1p(where(size > 1e150, 2 * size, size + x * x / (1 + M.sqrt(1 + x * x))))
    return where(x < 0, -value, value)


class _GammaShift(NamedTuple):
    """An argument z at which the asymptotic series holds, and how Gamma(z) relates to Gamma(x)."""

    z: Traced
    ratio: Traced  # Gamma(z) / Gamma(x)
    ratio_slope: Traced  # its derivative in x


def _shift_up(x: Traced) -> _GammaShift:
    """Move a small x > 0 up to where Stirling's series holds, by Gamma(x + 1) = x Gamma(x)."""
    product = x
    slope: Traced = 1.0
    for j in range(1, _MIN_ASYMPTOTIC):
        previous = product
        product = previous * (x + j)
        slope = slope * (x + j) + previous
    is_small = x < _MIN_ASYMPTOTIC
    return _GammaShift(
        z=where(is_small, x + _MIN_ASYMPTOTIC, x),
        ratio=where(is_small, product, 1.0),
        ratio_slope=where(is_small, slope, 0.0),
    )


def _stirling_error(x: Traced) -> Traced:
    """Return log Gamma(x) minus Stirling's formula, for x > 0."""
    z, ratio, _ = _shift_up(x)
    series = _polynomial((1 / z) ** 2, _STIRLING_SERIES)
    shift = (x + 0.5) * M.log(z / x) + M.log(z ** (_MIN_ASYMPTOTIC - 1) * x * (1 / ratio))
    return series * (1 / z) + where(x < _MIN_ASYMPTOTIC, shift - _MIN_ASYMPTOTIC, 0.0)


def _stirling_slope(x: Traced) -> Traced:
    """Return the derivative of the error of Stirling's formula, for x > 0."""
    z, ratio, ratio_slope = _shift_up(x)
    inverse_square = (1 / z) ** 2
    series = inverse_square * _polynomial(inverse_square, _STIRLING_SLOPE_SERIES)
    shift = M.log(z / x) + 0.5 * (1 / x - 1 / z) - ratio_slope * (1 / ratio)
    return where(x < _MIN_ASYMPTOTIC, shift, 0.0) - series


def _betaln(a: Traced, b: Traced) -> Traced:
    """Return the log of the beta function B(a, b).

    Stirling's formula cancels in closed form, so a huge argument loses no digits.
    """
    powers = (a - 0.5) * M.log1p(b / a) + (b - 0.5) * M.log1p(a / b) + 0.5 * M.log(a + b)
    errors = M.stirling_error(a) + M.stirling_error(b) - M.stirling_error(a + b)
    return HALF_LOG_TWO_PI - powers + errors


def _fraction_coefficient(level: int, a: Traced, b: Traced) -> Traced:
    """Return d_level / x in the continued fraction of the incomplete beta function I_x(a, b)."""
    m = level // 2
    numerator = -(a + m) * (a + b + m) if level % 2 else m * (b - m)
    return numerator / ((a + (level - 1)) * (a + level))


def _t_cdf(df: Traced, t: Traced) -> Traced:
    """Return the distribution function of Student's t with `df` degrees of freedom at `t`.

    It uses the continued fraction of the incomplete beta function (DLMF 8.17.22), for the tail or
    else for the centre, whichever converges fast.
    """
    df = M.minimum(df, _MAX_DF)
    square = M.minimum(t * t, 1e300)
    half_df = df / 2
    in_tail = square > 9 * df / (df + 8)
    tail_x = df / (df + square)
    centre_x = square / (df + square)
    x = where(in_tail, tail_x, centre_x)

    # The fraction is kept as top / bottom, so that it takes one division in all.
    top: Traced = 1.0
    bottom: Traced = 1.0
    for level in range(_FRACTION_LEVELS, 0, -1):
        for_tail = _fraction_coefficient(level, half_df, 0.5)
        for_centre = _fraction_coefficient(level, 0.5, half_df)
        top, bottom = top + where(in_tail, for_tail, for_centre) * x * bottom, top

    log_prefactor = -half_df * M.log1p(square / df) - M.betaln(0.5, half_df)
    integral = M.exp(log_prefactor) * M.sqrt(centre_x) * (bottom / top)
    tail = where(in_tail, integral / df, 0.5 - integral)
    return where(t < 0, tail, 1 - tail)


# By an operation's name, how to build it from those that `llvm_source` can write.
EXPANSIONS: dict[str, Callable[..., Traced]] = {
    "arcsinh": _arcsinh,
    "betaln": _betaln,
    "constant": lambda x: x,
    "cosh": lambda x: (M.exp(x) + M.exp(-x)) / 2,
    "exp": lambda x: _exp_minus(x, 0.0),
    "expit": _expit,
    "expm1": lambda x: _exp_minus(x, 1.0),
    "gammaln": lambda x: (x - 0.5) * M.log(x) - x + HALF_LOG_TWO_PI + M.stirling_error(x),
    "hypot": lambda a, b: M.sqrt(a * a + b * b),
    "log": _log,
    "log1p": _log1p,
    "log_t_cdf": lambda x, df: M.log1p(-M.t_cdf(df, -x)),
    "logaddexp": _logaddexp,
    "psi": lambda x: M.log(x) - 0.5 * (1 / x) + _stirling_slope(x),
    "sign": lambda x: (x > 0) - (x < 0),
    "sinh": lambda x: (M.expm1(x) - M.expm1(-x)) / 2,
    "softplus": lambda x: M.maximum(x, 0.0) + M.log1p(M.exp(-M.abs(x))),
    "stirling_error": _stirling_error,
    "stirling_slope": _stirling_slope,
    "stdtr": _t_cdf,
    "t_cdf": _t_cdf,
}
