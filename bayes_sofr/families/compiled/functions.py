"""The common functions as arithmetic without branches, which the processor does for several rows
at once. A library's take one row at a time, and are three to twenty times slower. Rarer ones are
called in SciPy."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayes_sofr.families.backends import HALF_LOG_TWO_PI
from bayes_sofr.families.compiled.graph import TRACED as M
from bayes_sofr.families.compiled.graph import call, where

# Adding this leaves a whole number in the last bits.
ROUNDER = 1.5 * 2**52
# log 2 in two parts, of which the first times an exponent is exact.
_LOG_TWO_HIGH, _LOG_TWO_LOW = 0.6931471803691238, 1.9082149292705877e-10
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
# The asymptotic series of log Gamma is exact to rounding from here on.
_LARGE = 8
_FRACTION_LEVELS, _NORMAL_DF = 36, 1e7


def _polynomial(x: Any, coefficients: Sequence[float]) -> Any:
    """From the constant up. The odd and the even part do not wait for each other."""
    square, parts = x * x, []
    for own in (coefficients[::2], coefficients[1::2]):
        total: Any = own[-1]
        for coefficient in own[-2::-1]:
            total = total * square + coefficient
        parts.append(total)
    return parts[0] + x * parts[1]


def _exponential(x: Any, less: float) -> Any:
    """exp(x) - less, as 2^k exp(r) for a small r."""
    k = (x * (1 / math.log(2)) + ROUNDER) - ROUNDER
    r = (x - k * _LOG_TWO_HIGH) - k * _LOG_TWO_LOW
    excess = r + r * r * _polynomial(r, [1 / math.factorial(j) for j in range(2, 14)])
    half = call("two_to", k - 1)
    value = 2 * (half * excess + (half - less / 2))
    return where(x < -708.0, -less + 0.0, where(x > 709.78, np.inf, value))


def _log(x: Any) -> Any:
    """By the series of artanh, once a power of two has brought x near 1."""
    mantissa = call("mantissa", x)
    s = (mantissa - 1) / (mantissa + 1)
    value = call("exponent", x) * math.log(2) + s * _polynomial(
        s * s, [2 / j for j in range(1, 21, 2)]
    )
    return where(x > 0, where(x < np.inf, value, x), where(M.equal(x, 0), -np.inf, np.nan))


def _log1p(x: Any) -> Any:
    rounded = 1 + x
    return M.log(rounded) + where(M.abs(x) < 1, (x - (rounded - 1)) * (1 / rounded), 0.0)


def _expit(x: Any) -> Any:
    small = M.exp(-M.abs(x))
    return where(x < 0, small, 1.0) / (1 + small)


def _logaddexp(a: Any, b: Any) -> Any:
    return M.maximum(a, b) + where(M.equal(a, b), math.log(2), M.log1p(M.exp(-M.abs(a - b))))


def _arcsinh(x: Any) -> Any:
    size = M.abs(x)
    value = M.log1p(where(size > 1e150, 2 * size, size + x * x / (1 + M.sqrt(1 + x * x))))
    return where(x < 0, -value, value)


def _shifted(x: Any) -> tuple[Any, Any, Any]:
    """A z that is large, Gamma(z) / Gamma(x), and the slope of that ratio. For x > 0."""
    product: Any = x
    slope: Any = 1.0
    for j in range(1, _LARGE):
        product, slope = product * (x + j), slope * (x + j) + product
    is_small = x < _LARGE
    return (
        where(is_small, x + _LARGE, x),
        where(is_small, product, 1.0),
        where(is_small, slope, 0.0),
    )


def _stirling_error(x: Any) -> Any:
    """log Gamma(x) less Stirling's formula."""
    z, product, _ = _shifted(x)
    series = _polynomial(
        (1 / z) ** 2, [b / (2 * j * (2 * j - 1)) for j, b in enumerate(_BERNOULLI, 1)]
    )
    shift = (x + 0.5) * M.log(z / x) + M.log(z**7 * x * (1 / product))
    return series * (1 / z) + where(x < _LARGE, shift - _LARGE, 0.0)


def _stirling_slope(x: Any) -> Any:
    z, product, slope = _shifted(x)
    square = (1 / z) ** 2
    series = square * _polynomial(square, [b / (2 * j) for j, b in enumerate(_BERNOULLI, 1)])
    shift = M.log(z / x) + 0.5 * (1 / x - 1 / z) - slope * (1 / product)
    return where(x < _LARGE, shift, 0.0) - series


def _betaln(a: Any, b: Any) -> Any:
    """Stirling's formula cancels in closed form, so a huge argument loses no digits."""
    powers = (a - 0.5) * M.log1p(b / a) + (b - 0.5) * M.log1p(a / b) + 0.5 * M.log(a + b)
    errors = M.stirling_error(a) + M.stirling_error(b) - M.stirling_error(a + b)
    return HALF_LOG_TWO_PI - powers + errors


def _t_cdf(df: Any, t: Any) -> Any:
    """By the continued fraction of the incomplete beta function (DLMF 8.17.22), for the tail or
    else for the centre, whichever converges fast."""
    df, square = M.minimum(df, _NORMAL_DF), M.minimum(t * t, 1e300)
    a, is_far = df / 2, square > 9 * df / (df + 8)
    x, rest = df / (df + square), square / (df + square)

    def numerator(level: int, p: Any, q: Any) -> Any:
        m = level // 2
        top = -(p + m) * (p + q + m) if level % 2 else m * (q - m)
        return top / ((p + (level - 1)) * (p + level))

    own, top, bottom = where(is_far, x, rest), 1.0, 1.0
    for level in range(_FRACTION_LEVELS, 0, -1):
        factor = where(is_far, numerator(level, a, 0.5), numerator(level, 0.5, a))
        top, bottom = top + factor * own * bottom, top
    front = M.exp(-a * M.log1p(square / df) - M.betaln(0.5, a)) * M.sqrt(rest) * (bottom / top)
    tail = where(is_far, front / df, 0.5 - front)
    return where(t < 0, tail, 1 - tail)


EXPANSIONS: dict[str, Callable[..., Any]] = {
    "arcsinh": _arcsinh,
    "betaln": _betaln,
    "constant": lambda x: x,
    "cosh": lambda x: (M.exp(x) + M.exp(-x)) / 2,
    "exp": lambda x: _exponential(x, 0.0),
    "expit": _expit,
    "expm1": lambda x: _exponential(x, 1.0),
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
