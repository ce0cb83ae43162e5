"""The mathematical functions of log-densities: for NumPy, for dual numbers and for PyTensor."""

from collections.abc import Callable
from functools import cache
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.dual import Dual, chain, select, value_of
from bayes_sofr.families.operands import Backend, Operand

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

HALF_LOG_TWO_PI = 0.5 * np.log(2 * np.pi)

# Functions that PyTensor has under the same name as NumPy, or as `scipy.special`.
_ELEMENTARY = (
    *("abs", "arcsinh", "cosh", "exp", "expm1", "log", "log1p", "logaddexp"),
    *("maximum", "minimum", "sinh", "sqrt", "where"),
)
_SPECIAL = ("betainc", "erfc", "gammainc", "gammaincc", "gammaln", "owens_t")
# Bounds the memory that a sum over quadrature nodes takes.
_MAX_VALUES_PER_CHUNK = 2**20


class Math(SimpleNamespace):
    """A `Backend` that is put together from functions, given by keyword."""


def _log_t_cdf(x: Array, df: Array) -> Array:
    """Return the log of Student's cdf with `df` degrees of freedom, accurately for x > 0."""
    return np.log1p(-special.stdtr(df, -x))


def _sum_in_chunks(term: Callable[..., Array | Dual], *points: Array) -> Operand:
    """Return the sum over k of `term(points[0][k], points[1][k], ...)`.

    `term` receives several values of k at once, in arrays of shape (chunk, 1, 1).
    """
    total: Operand = 0.0
    start = 0
    chunk_size = 1  # the first chunk shows how large one term is
    while start < len(points[0]):
        terms = term(*(array[start : start + chunk_size, None, None] for array in points))
        values = np.asarray(value_of(terms))
        start += chunk_size
        chunk_size = max(_MAX_VALUES_PER_CHUNK // max(values[0].size, 1), 1)
        if type(terms) is Dual:
            slopes = {
                predictor: np.broadcast_to(slope, values.shape).sum(0)
                for predictor, slope in terms.slopes.items()
            }
            total = total + Dual(values.sum(axis=0), slopes)
        else:
            total = total + values.sum(axis=0)
    return total


def _shape_derivative(function: Callable[..., Array], position: int) -> Callable[..., Array]:
    """Return a central-difference derivative of `function` in its argument at `position`.

    The derivatives of incomplete gamma and beta functions in their shapes have no closed form.
    Like every entry of `SLOPES`, the result takes the arguments and then the function's value.
    """

    def slope(*arguments: Array) -> Array:
        earlier = arguments[:position]
        shape = arguments[position]
        later = arguments[position + 1 : -1]
        step = 1e-4 * np.minimum(shape, np.sqrt(shape))
        above = function(*earlier, shape + step, *later)
        below = function(*earlier, shape - step, *later)
        return (above - below) / (2 * step)

    return slope


def _gamma_density(shape: Array, x: Array) -> Array:
    """Return the density at x of the gamma distribution with this shape and the scale 1."""
    return np.exp(special.xlogy(shape - 1, x) - x - special.gammaln(shape))


def _beta_density(a: Array, b: Array, x: Array) -> Array:
    """Return the density at x of the beta distribution with the shapes a and b."""
    return np.exp(special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b))


NUMPY: Backend = Math(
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
    total=_sum_in_chunks,
)

# The derivative in each argument, given the arguments and then the function's value f.
SLOPES: dict[str, tuple[Callable[..., Any], ...]] = {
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
        lambda x, df, f: NUMPY.exp(log_t_density(NUMPY, x, df) - f),
        # This one has no closed form.
        lambda x, df, f: (_log_t_cdf(x, df * 1.0001) - _log_t_cdf(x, df * 0.9999)) / (2e-4 * df),
    ),
    "softplus": (lambda x, f: special.expit(x),),
    "betainc": (
        _shape_derivative(special.betainc, 0),
        _shape_derivative(special.betainc, 1),
        lambda a, b, x, f: _beta_density(a, b, x),
    ),
    "gammainc": (_shape_derivative(special.gammainc, 0), lambda a, x, f: _gamma_density(a, x)),
    "gammaincc": (_shape_derivative(special.gammaincc, 0), lambda a, x, f: -_gamma_density(a, x)),
    "owens_t": (
        lambda h, a, f: -np.exp(-h * h / 2 - HALF_LOG_TWO_PI) * special.erf(a * h / np.sqrt(2)) / 2,
        lambda h, a, f: np.exp(-h * h * (1 + a * a) / 2) / (2 * np.pi * (1 + a * a)),
    ),
    "t_cdf": (
        _shape_derivative(special.stdtr, 0),
        lambda df, x, f: NUMPY.exp(log_t_density(NUMPY, x, df)),
    ),
}

DUAL: Backend = Math(
    **{name: chain(getattr(NUMPY, name), *slopes) for name, slopes in SLOPES.items()},
    constant=value_of,
    total=_sum_in_chunks,
    equal=lambda a, b: value_of(a) == value_of(b),
    maximum=lambda a, b: select(a < b, b, a),
    minimum=lambda a, b: select(a > b, b, a),
    where=select,
)


@cache
def symbolic() -> Backend:
    """Return the mathematical functions for PyTensor variables. The first call imports PyTensor."""
    import pytensor.tensor as pt
    from pytensor.gradient import disconnected_grad

    def t_cdf(df: "TensorVariable", x: "TensorVariable") -> "TensorVariable":
        """Return Student's cdf, from the incomplete beta function."""
        tail = pt.betainc(df / 2, 0.5, df / (df + pt.maximum(x * x, 1e-14 * df))) / 2
        return pt.where(x < 0, tail, 1 - tail)

    def log_ndtr(x: "TensorVariable") -> "TensorVariable":
        """Return the log of the standard normal cdf, without underflow in the left tail."""
        below = pt.minimum(x, -1) * np.sqrt(0.5)
        above = pt.maximum(x, -1) * np.sqrt(0.5)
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
        total=lambda term, *points: term(*(array[:, None] for array in points)).sum(axis=0),
    )


# Pieces that several densities share. Both branches of a `where` stay finite, because PyTensor's
# gradient would carry a NaN over from the one that is not taken.


def log_t_density(m: Backend, z: Operand, df: Operand) -> Operand:
    """Return the log-density at z of the standard t distribution with `df` degrees of freedom."""
    normaliser = m.betaln(0.5, df / 2) + 0.5 * m.log(df)
    return -(df + 1) / 2 * m.log1p(z**2 / df) - normaliser


def floored_log(m: Backend, probability: Operand) -> Operand:
    """Return the log of a probability, floored at 1e-300 so that underflow leaves it finite."""
    return m.log(m.maximum(probability, np.float64(1e-300)))


def ndtr(m: Backend, x: Operand) -> Operand:
    """Return the standard normal cdf at x."""
    return 0.5 * m.erfc(-x * np.sqrt(0.5))


def log_extreme_value_tail(m: Backend, z: Operand, is_upper: bool) -> Operand:
    """Return log P(Z > z) if `is_upper`, or else log P(Z <= z), where P(Z > z) = exp(-exp(z))."""
    if is_upper:
        return -m.exp(z)
    return floored_log(m, -m.expm1(-m.exp(m.minimum(z, 5.0))))


def xlogy(m: Backend, x: Operand, y: Operand) -> Operand:
    """Return x log(y), taken to be 0 where x is 0."""
    return x * m.log(m.where(m.equal(x, 0), 1.0, y))


def exprel(m: Backend, x: Operand) -> Operand:
    """Return (exp(x) - 1) / x, by its series near x = 0."""
    is_small = m.abs(x) < 1e-3
    safe = m.where(is_small, 1.0, x)
    return m.where(is_small, 1 + x * (1 / 2 + x * (1 / 6 + x / 24)), m.expm1(safe) / safe)


def log_scaled_rising_factorial(m: Backend, size: Operand, y: Operand) -> Operand:
    """Return log Gamma(size + y) - log Gamma(size) - y log(size), which vanishes as size grows."""
    leading_terms = (size + (y - 0.5)) * m.log1p(y / size) - y
    return leading_terms + stirling_error(m, size + y) - stirling_error(m, size)


def stirling_error(m: Backend, x: Operand) -> Operand:
    """Return log Gamma(x) minus Stirling's formula, (x - 1/2) log(x) - x + log(2 pi) / 2.

    Densities written with it lose no digits when a shape parameter is huge.
    """
    if hasattr(m, "stirling_error"):  # the compiler has it as a single operation
        return m.stirling_error(x)
    inverse = 1 / m.maximum(x, 50.0)
    square = inverse**2
    series = inverse * (1 / 12 - square * (1 / 360 - square / 1260))
    return m.where(x > 50, series, m.gammaln(x) - (x - 0.5) * m.log(x) + x - HALF_LOG_TWO_PI)
