"""The functions in which a log-density is written once: for NumPy, for NumPy with first
derivatives, and for PyTensor."""

from functools import cache
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from bayes_sofr.families.dual import chain, select, value_of

Math: TypeAlias = SimpleNamespace

HALF_LOG_TWO_PI = 0.5 * np.log(2 * np.pi)

_ELEMENTARY = (
    *("abs", "arcsinh", "cosh", "exp", "expm1", "log", "log1p", "logaddexp"),
    *("maximum", "minimum", "sinh", "sqrt", "where"),
)
_SPECIAL = ("erfc", "gammaln")


def _log_t_cdf(x: Any, df: Any) -> Any:
    """For x > 0."""
    return np.log1p(-special.stdtr(df, -x))


NUMPY = Math(
    **{name: getattr(np, name) for name in _ELEMENTARY},
    **{name: getattr(special, name) for name in _SPECIAL},
    betaln=special.betaln,
    equal=np.equal,
    expit=special.expit,
    log_ndtr=special.log_ndtr,
    log_t_cdf=_log_t_cdf,
    softplus=lambda x: np.logaddexp(0.0, x),
)

# The derivative in each argument, given the arguments and then the function's value.
_SLOPES: dict[str, tuple[Any, ...]] = {
    "abs": (lambda x, f: np.sign(x),),
    "arcsinh": (lambda x, f: 1 / np.hypot(1, x),),
    "cosh": (lambda x, f: np.sinh(x),),
    "exp": (lambda x, f: f,),
    "expm1": (lambda x, f: np.exp(x),),
    "log": (lambda x, f: 1 / x,),
    "log1p": (lambda x, f: 1 / (1 + x),),
    "logaddexp": (lambda a, b, f: np.exp(a - f), lambda a, b, f: np.exp(b - f)),
    "sinh": (lambda x, f: np.cosh(x),),
    "sqrt": (lambda x, f: 0.5 / f,),
    "erfc": (lambda x, f: -2 / np.sqrt(np.pi) * np.exp(-x * x),),
    "gammaln": (lambda x, f: special.digamma(x),),
    "betaln": (
        lambda a, b, f: special.digamma(a) - special.digamma(a + b),
        lambda a, b, f: special.digamma(b) - special.digamma(a + b),
    ),
    "expit": (lambda x, f: f * special.expit(-x),),
    "log_ndtr": (lambda x, f: np.sqrt(2 / np.pi) / special.erfcx(-x * np.sqrt(0.5)),),
    "log_t_cdf": (
        lambda x, df, f: np.exp(log_t_density(NUMPY, x, df) - f),
        # This one has no closed form.
        lambda x, df, f: (_log_t_cdf(x, df * 1.0001) - _log_t_cdf(x, df * 0.9999)) / (2e-4 * df),
    ),
    "softplus": (lambda x, f: special.expit(x),),
}

DUAL = Math(
    **{name: chain(getattr(NUMPY, name), *slopes) for name, slopes in _SLOPES.items()},
    equal=lambda a, b: value_of(a) == value_of(b),
    maximum=lambda a, b: select(a < b, b, a),
    minimum=lambda a, b: select(a > b, b, a),
    where=select,
)


@cache
def symbolic() -> Math:
    import pytensor.tensor as pt

    def log_ndtr(x: Any) -> Any:
        below, above = pt.minimum(x, -1) * np.sqrt(0.5), pt.maximum(x, -1) * np.sqrt(0.5)
        return pt.where(
            x < -1, pt.log(pt.erfcx(-below) / 2) - below**2, pt.log1p(-pt.erfc(above) / 2)
        )

    return Math(
        **{name: getattr(pt, name) for name in (*_ELEMENTARY, *_SPECIAL)},
        betaln=lambda a, b: pt.gammaln(a) + pt.gammaln(b) - pt.gammaln(a + b),
        equal=pt.eq,
        expit=pt.sigmoid,
        log_ndtr=log_ndtr,
        log_t_cdf=lambda x, df: pt.log1p(-pt.betainc(df / 2, 0.5, df / (df + x * x)) / 2),
        softplus=pt.softplus,
    )


# Pieces that several densities share. Both branches of a `where` stay finite, because PyTensor's
# gradient would carry a NaN over from the one that is not taken.


def log_t_density(m: Math, z: Any, df: Any) -> Any:
    normaliser = m.betaln(0.5, df / 2) + 0.5 * m.log(df)
    return -(df + 1) / 2 * m.log1p(z**2 / df) - normaliser


def xlogy(m: Math, x: Any, y: Any) -> Any:
    """x log y, which is 0 where x is."""
    return x * m.log(m.where(m.equal(x, 0), 1.0, y))


def exprel(m: Math, x: Any) -> Any:
    """(exp(x) - 1) / x."""
    is_small = m.abs(x) < 1e-3
    safe = m.where(is_small, 1.0, x)
    return m.where(is_small, 1 + x * (1 / 2 + x * (1 / 6 + x / 24)), m.expm1(safe) / safe)


def stirling_error(m: Math, x: Any) -> Any:
    """log Gamma(x) minus Stirling's formula. Densities written with it lose no digits when a
    shape parameter is huge."""
    inverse = 1 / m.maximum(x, 50.0)
    square = inverse**2
    series = inverse * (1 / 12 - square * (1 / 360 - square / 1260))
    return m.where(x > 50, series, m.gammaln(x) - (x - 0.5) * m.log(x) + x - HALF_LOG_TWO_PI)
