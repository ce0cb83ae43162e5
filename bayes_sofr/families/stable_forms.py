"""Rewriting a user's PyTensor log-density so that it and its gradient stay accurate in the tails.

People write log(1 + erf(x)) or log(exp(a) + exp(b)), and PyMC does too. PyTensor mends some such
forms when it compiles, but our own compiler reads the graph before that. So they are mended here,
once for every way in which a custom family is evaluated. There are two steps:

- A sum that cancels, such as 1 - sigmoid(x), becomes the single function that it equals.
- The argument of a log is written as factor * exp(exponent), so that the log is
  exponent + log(factor), in which nothing overflows or underflows.

This module imports PyTensor, so it is itself imported late.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add, mul
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, equal_computations
from pytensor.tensor import TensorVariable

from bayes_sofr.families.backends import symbolic

# Numbers stay Python's for as long as they can, since PyTensor computes some in single precision.
Expression: TypeAlias = TensorVariable | float

# Below this, softplus(x) equals exp(x) to rounding.
_MIN_SOFTPLUS_ARGUMENT = -37.0

# By the name of f and a number c, the function that equals 1 + c f(x) and does not cancel.
_ONE_PLUS: dict[tuple[str, float], Callable[[TensorVariable], TensorVariable]] = {
    ("Erf", 1.0): lambda x: pt.erfc(-x),
    ("Erf", -1.0): pt.erfc,
    ("Erfc", -1.0): pt.erf,
    ("Erfc", -0.5): lambda x: 0.5 * pt.erfc(-x),
    ("Exp", -1.0): lambda x: -pt.expm1(x),
    ("Sigmoid", -1.0): lambda x: pt.sigmoid(-x),
    ("Tanh", 1.0): lambda x: 2 * pt.sigmoid(2 * x),
    ("Tanh", -1.0): lambda x: 2 * pt.sigmoid(-2 * x),
}


class _Scaled(NamedTuple):
    """The value factor * exp(exponent). The factor may have either sign."""

    factor: Expression
    exponent: Expression = 0.0

    @property
    def has_exponent(self) -> bool:
        """Whether anything has been moved into the exponent."""
        return isinstance(self.exponent, TensorVariable)


class _Multiple(NamedTuple):
    """The value coefficient * variable."""

    coefficient: float
    variable: TensorVariable


def stabilised(output: TensorVariable) -> TensorVariable:
    """Return an equal expression, in which logs and sums that fail in the tails are rewritten."""
    rewritten: dict[TensorVariable, TensorVariable] = {}

    def rewrite(variable: TensorVariable) -> TensorVariable:
        """Return the variable's stable form, after rewriting its inputs."""
        node = variable.owner
        if node is None:
            return variable
        if variable not in rewritten:
            inputs = [rewrite(argument) for argument in node.inputs]
            if any(new is not old for new, old in zip(inputs, node.inputs, strict=True)):
                node = node.clone_with_new_inputs(inputs, strict=False)
            rewritten[variable] = _stable_form(node.outputs[variable.index])
        return rewritten[variable]

    return rewrite(output)


def _stable_form(variable: TensorVariable) -> TensorVariable:
    """Return the stable form of the variable's last operation, or else the variable."""
    stable = None
    match _operation(variable):
        # An open bound, as in (inf - mu) / sigma, would make the gradient NaN.
        case "Sub", [a, b] if _is_infinite(a):
            stable = pt.fill(b, a)
        case "TrueDiv", [a, b] if _is_infinite(a):
            stable = pt.switch(b < 0, -a, a)
        case "Add" | "Sub", _:
            stable = _without_cancellation(variable)
        case "TrueDiv", [numerator, denominator]:
            stable = _as_sigmoid(numerator, denominator)
        case "Reciprocal", [denominator]:
            stable = _as_sigmoid(1.0, denominator)
        case "Log", [x]:
            stable = _log(x)
        case "Log1p", [x]:
            stable = _log1p(x)
    return variable if stable is None else stable


# Reading the graph


def _operation(variable: Expression) -> tuple[str, Sequence[TensorVariable]]:
    """Return the name and the inputs of a variable's elementwise operation, or "" and none."""
    node = getattr(variable, "owner", None)
    if node is None or type(node.op).__name__ != "Elemwise":
        return "", []
    return type(node.op.scalar_op).__name__, node.inputs


def _number(variable: TensorVariable) -> float | None:
    """Return the value of a constant that is a single number, or None for any other variable."""
    if variable.owner is not None and type(variable.owner.op).__name__ == "DimShuffle":
        return _number(variable.owner.inputs[0])
    if isinstance(variable, Constant) and np.size(variable.data) == 1:
        return float(np.ravel(variable.data)[0])
    return None


def _is_infinite(variable: TensorVariable) -> bool:
    """Return whether the variable is an infinite constant, perhaps repeated for every row."""
    match _operation(variable):
        case "Second", [_, value]:
            return _is_infinite(value)
    return _number(variable) in (np.inf, -np.inf)


def _as_multiple(variable: TensorVariable, coefficient: float = 1.0) -> _Multiple:
    """Return coefficient * variable, with the variable's constant factors in the coefficient."""
    match _operation(variable):
        case "Neg", [x]:
            return _as_multiple(x, -coefficient)
        case "Mul", [a, b] if number := _number(a):
            return _as_multiple(b, coefficient * number)
        case "Mul", [a, b] if number := _number(b):
            return _as_multiple(a, coefficient * number)
        case "TrueDiv", [a, b] if number := _number(b):
            return _as_multiple(a, coefficient / number)
    return _Multiple(coefficient, variable)


def _as_shifted(variable: TensorVariable) -> tuple[float, _Multiple] | None:
    """Return the two terms of a sum or difference if one is a number other than zero, or None."""
    match _operation(variable):
        case "Add", [a, b] if number := _number(a):
            return number, _as_multiple(b)
        case "Add", [a, b] if number := _number(b):
            return number, _as_multiple(a)
        case "Sub", [a, b] if number := _number(a):
            return number, _as_multiple(b, -1.0)
        case "Sub", [a, b] if number := _number(b):
            return -number, _as_multiple(a)
    return None


# Sums that cancel


def _without_cancellation(total: TensorVariable) -> TensorVariable | None:
    """Return a sum such as 1 + erf(x) as a multiple of one function, or None if it is no such."""
    if (terms := _as_shifted(total)) is None:
        return None
    number, (coefficient, variable) = terms
    stable = _one_plus(_Multiple(coefficient / number, variable))
    return None if stable is None else number * stable


def _one_plus(term: _Multiple) -> TensorVariable | None:
    """Return 1 + term as a multiple of one function, or None if `_ONE_PLUS` has none for it."""
    name, inputs = _operation(term.variable)
    function = _ONE_PLUS.get((name, term.coefficient))
    return None if function is None else function(*inputs)


def _as_sigmoid(numerator: Expression, denominator: TensorVariable) -> TensorVariable | None:
    """Return numerator / (1 + exp(x)) in terms of the sigmoid, or None for another denominator."""
    match _as_shifted(denominator):
        case 1.0, _Multiple(1.0, power) if _operation(power)[0] == "Exp":
            (x,) = power.owner.inputs
            if isinstance(numerator, TensorVariable) and equal_computations([numerator], [power]):
                return pt.sigmoid(x)
            return numerator * pt.sigmoid(-x)
    return None


# Logs


def _log(x: TensorVariable) -> TensorVariable | None:
    """Return a stable log(x), or None if the plain one is as good."""
    coefficient, variable = _as_multiple(x)
    name, inputs = _operation(variable)
    if name == "Expm1" and coefficient < 0:
        return pt.log1mexp(*inputs) + np.log(-coefficient)
    match _as_shifted(x):
        case 1.0, _Multiple(coefficient, variable) if coefficient > 0:
            return _stable_form(pt.log1p(coefficient * variable))
    scaled = _scaled(x, {})
    if not scaled.has_exponent:
        return None
    if isinstance(scaled.factor, TensorVariable):
        return scaled.exponent + pt.log(scaled.factor)
    return scaled.exponent + np.log(scaled.factor) if scaled.factor > 0 else None


def _log1p(x: TensorVariable) -> TensorVariable | None:
    """Return a stable log(1 + x), or None if the plain one is as good."""
    if (total := _one_plus(_as_multiple(x))) is not None:
        # log(erf) cannot hold the digits of a tiny erfc, as log1p(-erfc) does.
        is_near_one = pt.abs(x) < 0.5
        return pt.switch(
            is_near_one, pt.log1p(pt.switch(is_near_one, x, 0.0)), _stable_form(pt.log(total))
        )
    scaled = _scaled(x, {})
    if not scaled.has_exponent:
        return None
    factor, exponent = scaled
    if not isinstance(factor, TensorVariable) and factor > 0:
        return pt.softplus(exponent + np.log(factor))
    is_large = pt.gt(exponent, 0)
    shift = pt.switch(is_large, exponent, 0.0)
    term = factor * pt.exp(exponent - shift)
    return pt.switch(is_large, shift + pt.log(pt.exp(-shift) + term), pt.log1p(term))


def _scaled(variable: TensorVariable, known: dict[TensorVariable, _Scaled]) -> _Scaled:
    """Return the variable as factor * exp(exponent). `known` keeps the results for its inputs."""
    if variable not in known:
        name, inputs = _operation(variable)
        if name in _FUNCTIONS:
            scaled = _FUNCTIONS[name](*inputs)
        elif name in _ARITHMETIC:
            parts = [_scaled(argument, known) for argument in inputs]
            has_exponent = any(part.has_exponent for part in parts)
            scaled = _ARITHMETIC[name](*parts) if has_exponent else _Scaled(variable)
        else:
            number = _number(variable)
            scaled = _Scaled(variable if number is None else np.float64(number))
        known[variable] = scaled
    return known[variable]


def _sum(*terms: _Scaled) -> _Scaled:
    """Return the sum of the terms, whose exponent is the largest of theirs."""
    largest = reduce(lambda a, b: pt.switch(pt.lt(a, b), b, a), (term.exponent for term in terms))
    shift = pt.switch(pt.abs(largest) < np.inf, largest, 0.0)
    return _Scaled(reduce(add, (x.factor * pt.exp(x.exponent - shift) for x in terms)), shift)


def _difference(a: _Scaled, b: _Scaled) -> _Scaled:
    """Return a - b, which keeps its digits also where the two exponents are nearly equal."""
    if isinstance(a.factor, TensorVariable) or isinstance(b.factor, TensorVariable):
        is_balanced = False
    else:
        is_balanced = a.factor == b.factor
    if not is_balanced:
        return _sum(a, _Scaled(-b.factor, b.exponent))
    gap = pt.switch(pt.eq(b.exponent, -np.inf), np.inf, a.exponent - b.exponent)
    is_positive = pt.gt(gap, 0)
    change = pt.expm1(pt.switch(is_positive, -gap, gap))
    factor = a.factor * pt.switch(is_positive, -change, change)
    return _Scaled(factor, pt.switch(is_positive, a.exponent, b.exponent))


def _product(*parts: _Scaled) -> _Scaled:
    """Return the product of the parts."""
    factors, exponents = zip(*parts, strict=True)
    return _Scaled(reduce(mul, factors), reduce(add, exponents))


def _power(base: _Scaled, power: _Scaled) -> _Scaled:
    """Return base ** power."""
    plain = _plain(power)
    if not base.has_exponent:
        return _Scaled(base.factor**plain)
    is_one = not isinstance(base.factor, TensorVariable) and base.factor == 1
    return _Scaled(1.0 if is_one else base.factor**plain, base.exponent * plain)


def _choice(condition: _Scaled, a: _Scaled, b: _Scaled) -> _Scaled:
    """Return a where the condition holds, and b elsewhere."""
    holds = _plain(condition)
    factor = pt.switch(holds, a.factor, b.factor)
    return _Scaled(factor, pt.switch(holds, a.exponent, b.exponent))


def _plain(x: _Scaled) -> Expression:
    """Return the value as an ordinary expression."""
    return x.factor * pt.exp(x.exponent) if x.has_exponent else x.factor


def _scaled_erfc(x: TensorVariable) -> _Scaled:
    """Return erfc(x), which is twice the normal cdf at -sqrt(2) x."""
    return _Scaled(2.0, cast(TensorVariable, symbolic().log_ndtr(-np.sqrt(2) * x)))


def _scaled_softplus(x: TensorVariable) -> _Scaled:
    """Return softplus(x), which is exp(x) far to the left."""
    is_tiny = x < _MIN_SOFTPLUS_ARGUMENT
    factor = pt.switch(is_tiny, 1.0, pt.softplus(x))
    return _Scaled(factor, pt.switch(is_tiny, x, 0.0))


# The functions that grow or fall exponentially, by the name of their class in PyTensor.
_FUNCTIONS: dict[str, Callable[[TensorVariable], _Scaled]] = {
    "Cosh": lambda x: _sum(_Scaled(0.5, x), _Scaled(0.5, -x)),
    "Erfc": _scaled_erfc,
    "Exp": lambda x: _Scaled(1.0, x),
    "Expm1": lambda x: _difference(_Scaled(1.0, x), _Scaled(1.0)),
    "Sigmoid": lambda x: _Scaled(1.0, -pt.softplus(-x)),
    "Sinh": lambda x: _difference(_Scaled(0.5, x), _Scaled(0.5, -x)),
    "Softplus": _scaled_softplus,
}
# The operations that pass an exponent on.
_ARITHMETIC: dict[str, Callable[..., _Scaled]] = {
    "Abs": lambda x: _Scaled(abs(x.factor), x.exponent),
    "Add": _sum,
    "Mul": _product,
    "Neg": lambda x: _Scaled(-x.factor, x.exponent),
    "Pow": _power,
    "Reciprocal": lambda x: _Scaled(1 / x.factor, -x.exponent),
    "Sqr": lambda x: _product(x, x),
    "Sqrt": lambda x: _power(x, _Scaled(0.5)),
    "Sub": _difference,
    "Switch": _choice,
    "TrueDiv": lambda a, b: _Scaled(a.factor / b.factor, a.exponent - b.exponent),
}
