"""Translation of a user's PyTensor log-density to our own graph, so that it compiles as ours do."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import reduce
from operator import add, mul
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from bayes_sofr.families.compiled.graph import TRACED as M
from bayes_sofr.families.compiled.graph import Node, Traced, UntraceableError, where

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable


def _power(base: Traced, exponent: Traced) -> Traced:
    """Return base ** exponent, also where the exponent is a node or differs between rows."""
    if type(exponent) is not Node and (np.ndim(exponent) == 0 or type(base) is not Node):
        return base**exponent
    return where(M.equal(base, 0), M.equal(exponent, 0), M.exp(exponent * M.log(base)))


def _log1mexp(x: Traced) -> Traced:
    """Return log(1 - exp(x)), accurately both near zero and far below it (Maechler 2012)."""
    return where(x < -np.log(2), M.log1p(-M.exp(x)), M.log(-M.expm1(x)))


# PyTensor's elementwise operations, by the name of their class. True is 1 and false is 0.
_OPERATIONS: dict[str, Callable[..., Traced]] = {
    "AND": mul,
    "Abs": M.abs,
    "Add": lambda *terms: reduce(add, terms),
    "ArcSinh": M.arcsinh,
    "Cast": lambda x: x,
    "Clip": lambda x, low, high: M.minimum(M.maximum(x, low), high),
    "Cosh": M.cosh,
    "EQ": M.equal,
    "Erf": special.erf,
    "Erfc": M.erfc,
    "Erfcx": special.erfcx,
    "Exp": M.exp,
    "Expm1": M.expm1,
    "GE": lambda a, b: a >= b,
    "GT": lambda a, b: a > b,
    "GammaLn": M.gammaln,
    "Identity": lambda x: x,
    "LE": lambda a, b: a <= b,
    "LT": lambda a, b: a < b,
    "Log": M.log,
    "Log1mexp": _log1mexp,
    "Log1p": M.log1p,
    "Maximum": M.maximum,
    "Minimum": M.minimum,
    "Mul": lambda *factors: reduce(mul, factors),
    "NEQ": lambda a, b: 1 - M.equal(a, b),
    "Neg": lambda x: -x,
    "OR": M.maximum,
    "Pow": _power,
    "Reciprocal": lambda x: 1 / x,
    "Second": lambda _, x: x,
    "Sigmoid": M.expit,
    "Sign": lambda x: where(x > 0, 1.0, where(x < 0, -1.0, 0.0)),
    "Sinh": M.sinh,
    "Softplus": M.softplus,
    "Sqr": lambda x: x * x,
    "Sqrt": M.sqrt,
    "Sub": lambda a, b: a - b,
    "Switch": where,
    "TrueDiv": lambda a, b: a / b,
}


def evaluate_pytensor(output: Variable, given: Mapping[Variable, Traced]) -> Traced:
    """Evaluate a PyTensor expression, with our nodes or arrays `given` for its input variables.

    Raises `UntraceableError` if the expression uses an operation that the compiler lacks.
    """
    values = dict(given)

    def evaluate(variable: Variable) -> Traced:
        if variable not in values:
            values[variable] = _apply_operation(variable, evaluate)
        value = values[variable]
        return value.astype(float) if isinstance(value, np.ndarray | np.generic) else value

    return evaluate(output)


def _apply_operation(variable: Variable, evaluate: Callable[[Variable], Traced]) -> Traced:
    """Return a PyTensor variable's value, by applying its operation to its evaluated inputs."""
    if variable.owner is None:
        return _scalar_constant(variable)
    operation = variable.owner.op
    inputs = variable.owner.inputs
    kind = type(operation).__name__
    scalar_kind = type(getattr(operation, "scalar_op", None)).__name__
    if scalar_kind == "Cast" and _cast_truncates(inputs[0], variable):
        raise UntraceableError("rounding")
    if kind == "Elemwise" and scalar_kind in _OPERATIONS:
        return _OPERATIONS[scalar_kind](*map(evaluate, inputs))
    broadcasts_scalar = kind == "DimShuffle" and inputs[0].ndim == 0
    fills_vector = kind == "Alloc" and variable.type.ndim == 1
    if broadcasts_scalar or fills_vector:
        return evaluate(inputs[0])
    if kind == "CheckParameterValue":
        log_density, *conditions = inputs
        return where(_all_hold(conditions, evaluate), evaluate(log_density), -np.inf)
    raise UntraceableError(str(operation))


def _scalar_constant(variable: Variable) -> float:
    """Return the value of a PyTensor constant, which must be a single number."""
    data = getattr(variable, "data", ())
    if np.size(data) != 1:
        raise UntraceableError("an array among the constants")
    return np.float64(np.ravel(data)[0])


def _cast_truncates(source: Variable, result: Variable) -> bool:
    """Return whether a cast may drop a fractional part. The response is a whole number already."""
    return "int" in result.type.dtype and "float" in source.type.dtype and source.name != "y"


def _all_hold(conditions: list[Variable], evaluate: Callable[[Variable], Traced]) -> Traced:
    """Return 1 in the rows that pass all of PyMC's checks of the parameters, and 0 in the rest."""
    return reduce(mul, (_holds(condition, evaluate) for condition in conditions))


def _holds(condition: Variable, evaluate: Callable[[Variable], Traced]) -> Traced:
    """Evaluate one of PyMC's checks row by row, leaving out its reduction over all rows."""
    owner = condition.owner
    if owner and type(owner.op).__name__ in ("All", "MakeVector", "ScalarFromTensor"):
        return _all_hold(owner.inputs, evaluate)
    return evaluate(condition)
