"""A user's log-density, read from its PyTensor graph, so that it compiles as our own do."""

from collections.abc import Callable
from functools import reduce
from operator import add, mul
from typing import Any

import numpy as np

from bayes_sofr.families.compiled.graph import TRACED as M
from bayes_sofr.families.compiled.graph import Node, UntraceableError, where


def _power(base: Any, exponent: Any) -> Any:
    if type(exponent) is not Node and (np.ndim(exponent) == 0 or type(base) is not Node):
        return base**exponent
    return where(M.equal(base, 0), M.equal(exponent, 0), M.exp(exponent * M.log(base)))


# By the class of the operation on one element. A truth is 0 or 1.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{
        name.capitalize(): getattr(M, name)
        for name in (
            "abs",
            "cosh",
            "erfc",
            "exp",
            "expm1",
            "log",
            "log1p",
            "sinh",
            "softplus",
            "sqrt",
        )
    },
    "AND": mul,
    "Add": lambda *x: reduce(add, x),
    "ArcSinh": M.arcsinh,
    "Cast": lambda x: x,
    "Clip": lambda x, low, high: M.minimum(M.maximum(x, low), high),
    "EQ": M.equal,
    "Erf": lambda x: 1 - M.erfc(x),
    "GE": lambda a, b: a >= b,
    "GT": lambda a, b: a > b,
    "GammaLn": M.gammaln,
    "Identity": lambda x: x,
    "LE": lambda a, b: a <= b,
    "LT": lambda a, b: a < b,
    "Log1mexp": lambda x: M.log(-M.expm1(x)),
    "Maximum": M.maximum,
    "Minimum": M.minimum,
    "Mul": lambda *x: reduce(mul, x),
    "NEQ": lambda a, b: 1 - M.equal(a, b),
    "Neg": lambda x: -x,
    "OR": M.maximum,
    "Pow": _power,
    "Reciprocal": lambda x: 1 / x,
    "Second": lambda _, x: x,
    "Sigmoid": M.expit,
    "Sign": lambda x: where(x > 0, 1.0, where(x < 0, -1.0, 0.0)),
    "Sqr": lambda x: x * x,
    "Sub": lambda a, b: a - b,
    "Switch": where,
    "TrueDiv": lambda a, b: a / b,
}


def interpreted(output: Any, given: dict[Any, Any]) -> Any:
    """The value of `output`, for the values of the `given` variables."""
    values = dict(given)

    def value(variable: Any) -> Any:
        if variable not in values:
            values[variable] = _applied(variable, value)
        found = values[variable]
        return found.astype(float) if isinstance(found, np.ndarray | np.generic) else found

    return value(output)


def _applied(variable: Any, value: Callable[[Any], Any]) -> Any:
    if variable.owner is None:
        if np.size(getattr(variable, "data", ())) != 1:
            raise UntraceableError("an array among the constants")
        return np.float64(np.ravel(variable.data)[0])
    operation, inputs = variable.owner.op, variable.owner.inputs
    kind, name = type(operation).__name__, type(getattr(operation, "scalar_op", None)).__name__
    # Only the response may be cut to a whole number, which it is already.
    if (
        name == "Cast"
        and "int" in variable.dtype
        and "float" in inputs[0].dtype
        and inputs[0].name != "y"
    ):
        raise UntraceableError("rounding")
    if kind == "Elemwise" and name in _OPERATIONS:
        return _OPERATIONS[name](*map(value, inputs))
    if (kind == "DimShuffle" and inputs[0].ndim == 0) or (kind == "Alloc" and variable.ndim == 1):
        return value(inputs[0])
    if kind == "CheckParameterValue":
        return where(reduce(mul, (_holds(x, value) for x in inputs[1:])), value(inputs[0]), -np.inf)
    raise UntraceableError(str(operation))


def _holds(condition: Any, value: Callable[[Any], Any]) -> Any:
    """PyMC checks its parameters in all rows together, and we in each."""
    kind = condition.owner and type(condition.owner.op).__name__
    if kind in ("All", "MakeVector", "ScalarFromTensor"):
        return reduce(mul, (_holds(x, value) for x in condition.owner.inputs))
    return value(condition)
