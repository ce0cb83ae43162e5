"""The functions in which a log-density is written once: for NumPy, for NumPy with first
derivatives, and for PyTensor."""

from collections.abc import Callable
from functools import cache
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.dual import Dual, chain, select, value_of

Math: TypeAlias = SimpleNamespace

HALF_LOG_TWO_PI = 0.5 * np.log(2 * np.pi)

_ELEMENTARY = (
    *("abs", "arcsinh", "cosh", "exp", "expm1", "log", "log1p", "logaddexp"),
    *("maximum", "minimum", "sinh", "sqrt", "where"),
)
_SPECIAL = ("betainc", "erfc", "gammainc", "gammaincc", "gammaln", "owens_t")
_CELLS_IN_A_SUM = 2**20


def _log_t_cdf(x: Any, df: Any) -> Any:
    """For x > 0."""
    return np.log1p(-special.stdtr(df, -x))


def _total(term: Callable[..., Any], *points: Array) -> Any:
    """The sum of `term` over the `points`, which come to it some at a time, on a leading axis."""
    total: Any = 0.0
    start, step = 0, 1
    while start < len(points[0]):
        part = term(*(x[start : start + step, None, None] for x in points))
        values = value_of(part)
        start, step = start + step, max(_CELLS_IN_A_SUM // max(values[0].size, 1), 1)
        if type(part) is Dual:
            slopes = {q: np.broadcast_to(x, values.shape).sum(0) for q, x in part.slopes.items()}
            total = total + Dual(values.sum(axis=0), slopes)
        else:
            total = total + values.sum(axis=0)
    return total


def _by_difference(function: Callable[..., Any], position: int) -> Callable[..., Any]:
    """The slope of an incomplete gamma or beta function in a shape, which has no closed form."""

    def slope(*arguments: Any) -> Any:
        before, shape, after = (
            arguments[:position],
            arguments[position],
            arguments[position + 1 : -1],
        )
        step = 1e-4 * np.minimum(shape, np.sqrt(shape))
        above, below = (function(*before, shape + move, *after) for move in (step, -step))
        return (above - below) / (2 * step)

    return slope


def _gamma_density(a: Any, x: Any, _: Any) -> Any:
    return np.exp(special.xlogy(a - 1, x) - x - special.gammaln(a))


def _beta_density(a: Any, b: Any, x: Any, _: Any) -> Any:
    return np.exp(special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b))


NUMPY = Math(
    **{name: getattr(np, name) for name in _ELEMENTARY},
    **{name: getattr(special, name) for name in _SPECIAL},
    betaln=special.betaln,
    constant=lambda x: x,
    equal=np.equal,
    expit=special.expit,
    log_ndtr=special.log_ndtr,
    log_t_cdf=_log_t_cdf,
    softplus=lambda x: np.logaddexp(0.0, x),
    t_cdf=special.stdtr,
    total=_total,
)

# The derivative in each argument, given the arguments and then the function's value.
SLOPES: dict[str, tuple[Any, ...]] = {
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
    "betainc": (*(_by_difference(special.betainc, j) for j in (0, 1)), _beta_density),
    "gammainc": (_by_difference(special.gammainc, 0), _gamma_density),
    "gammaincc": (_by_difference(special.gammaincc, 0), lambda *x: -_gamma_density(*x)),
    "owens_t": (
        lambda h, a, f: -np.exp(-h * h / 2 - HALF_LOG_TWO_PI) * special.erf(a * h / np.sqrt(2)) / 2,
        lambda h, a, f: np.exp(-h * h * (1 + a * a) / 2) / (2 * np.pi * (1 + a * a)),
    ),
    "t_cdf": (
        _by_difference(special.stdtr, 0),
        lambda df, x, f: np.exp(log_t_density(NUMPY, x, df)),
    ),
}

DUAL = Math(
    **{name: chain(getattr(NUMPY, name), *slopes) for name, slopes in SLOPES.items()},
    constant=value_of,
    total=_total,
    equal=lambda a, b: value_of(a) == value_of(b),
    maximum=lambda a, b: select(a < b, b, a),
    minimum=lambda a, b: select(a > b, b, a),
    where=select,
)


@cache
def symbolic() -> Math:
    import pytensor.tensor as pt
    from pytensor.gradient import disconnected_grad

    def t_cdf(df: Any, x: Any) -> Any:
        tail = pt.betainc(df / 2, 0.5, df / (df + pt.maximum(x * x, 1e-14 * df))) / 2
        return pt.where(x < 0, tail, 1 - tail)

    def log_ndtr(x: Any) -> Any:
        below, above = pt.minimum(x, -1) * np.sqrt(0.5), pt.maximum(x, -1) * np.sqrt(0.5)
        return pt.where(
            x < -1, pt.log(pt.erfcx(-below) / 2) - below**2, pt.log1p(-pt.erfc(above) / 2)
        )

    return Math(
        **{name: getattr(pt, name) for name in (*_ELEMENTARY, *_SPECIAL)},
        betaln=lambda a, b: pt.gammaln(a) + pt.gammaln(b) - pt.gammaln(a + b),
        constant=disconnected_grad,
        equal=pt.eq,
        expit=pt.sigmoid,
        log_ndtr=log_ndtr,
        log_t_cdf=lambda x, df: pt.log1p(-pt.betainc(df / 2, 0.5, df / (df + x * x)) / 2),
        softplus=pt.softplus,
        t_cdf=t_cdf,
        total=lambda term, *points: term(*(x[:, None] for x in points)).sum(axis=0),
    )


# Pieces that several densities share. Both branches of a `where` stay finite, because PyTensor's
# gradient would carry a NaN over from the one that is not taken.


def log_t_density(m: Math, z: Any, df: Any) -> Any:
    normaliser = m.betaln(0.5, df / 2) + 0.5 * m.log(df)
    return -(df + 1) / 2 * m.log1p(z**2 / df) - normaliser


def log_chance(m: Math, probability: Any) -> Any:
    """Finite where the probability underflows."""
    return m.log(m.maximum(probability, np.float64(1e-300)))


def ndtr(m: Math, x: Any) -> Any:
    return 0.5 * m.erfc(-x * np.sqrt(0.5))


def log_extreme_tail(m: Math, z: Any, is_outer: bool) -> Any:
    """The log of exp(-exp(z)), or of its complement."""
    return -m.exp(z) if is_outer else log_chance(m, -m.expm1(-m.exp(m.minimum(z, 5.0))))


def xlogy(m: Math, x: Any, y: Any) -> Any:
    """x log y, which is 0 where x is."""
    return x * m.log(m.where(m.equal(x, 0), 1.0, y))


def exprel(m: Math, x: Any) -> Any:
    """(exp(x) - 1) / x."""
    is_small = m.abs(x) < 1e-3
    safe = m.where(is_small, 1.0, x)
    return m.where(is_small, 1 + x * (1 / 2 + x * (1 / 6 + x / 24)), m.expm1(safe) / safe)


def log_rising(m: Math, size: Any, y: Any) -> Any:
    """log Gamma(size + y) - log Gamma(size) - y log size, which vanishes as the size grows."""
    rising = (size + (y - 0.5)) * m.log1p(y / size) - y
    return rising + stirling_error(m, size + y) - stirling_error(m, size)


def stirling_error(m: Math, x: Any) -> Any:
    """log Gamma(x) minus Stirling's formula. Densities written with it lose no digits when a
    shape parameter is huge."""
    if hasattr(m, "stirling_error"):
        return m.stirling_error(x)
    inverse = 1 / m.maximum(x, 50.0)
    square = inverse**2
    series = inverse * (1 / 12 - square * (1 / 360 - square / 1260))
    return m.where(x > 50, series, m.gammaln(x) - (x - 0.5) * m.log(x) + x - HALF_LOG_TWO_PI)
