"""Forward-mode differentiation of elementwise NumPy arithmetic, by dual numbers.

It gives the built-in families exact gradients without the seconds that PyTensor needs to compile
each of them, and it evaluates whatever depends only on a constant parameter just once.
"""

from collections.abc import Callable, Mapping
from typing import TypeAlias, final

import numpy as np

from bayes_sofr.base.arrays import Array

# A value that carries no derivatives.
Plain: TypeAlias = Array | float
# Partial derivatives, by the position of the predictor. One that is absent is zero.
Slopes: TypeAlias = Mapping[int, Plain]


@final
class Dual:
    """A dual number: a value, with its derivative in each predictor on which it depends."""

    __slots__ = ("slopes", "value")
    __array_ufunc__ = None  # makes an array on the left of an operator defer to this class

    def __init__(self, value: Plain, slopes: Slopes) -> None:
        self.value = value
        self.slopes = slopes

    def scaled_slopes(self, factor: Plain) -> Slopes:
        """Return every derivative multiplied by `factor`, as the chain rule needs."""
        return {index: slope * factor for index, slope in self.slopes.items()}

    def __neg__(self) -> "Dual":
        return Dual(-self.value, {index: -slope for index, slope in self.slopes.items()})

    def __add__(self, other: "Dual | Plain") -> "Dual":
        if type(other) is not Dual:
            return Dual(self.value + other, self.slopes)
        return Dual(self.value + other.value, _add_slopes(self.slopes, other.slopes))

    def __sub__(self, other: "Dual | Plain") -> "Dual":
        return self + -other

    def __rsub__(self, other: Plain) -> "Dual":
        return -self + other

    def __mul__(self, other: "Dual | Plain") -> "Dual":
        if type(other) is not Dual:
            return Dual(self.value * other, self.scaled_slopes(other))
        slopes = _add_slopes(self.scaled_slopes(other.value), other.scaled_slopes(self.value))
        return Dual(self.value * other.value, slopes)

    def __truediv__(self, other: "Dual | Plain") -> "Dual":
        return self * (1 / other)

    def __rtruediv__(self, other: Plain) -> "Dual":
        ratio = other / self.value
        return Dual(ratio, self.scaled_slopes(-ratio / self.value))

    def __pow__(self, power: float) -> "Dual":
        return Dual(self.value**power, self.scaled_slopes(power * self.value ** (power - 1)))

    # mypy does not know that an array on the left defers to these.
    def __lt__(self, other: "Dual | Plain") -> Array | bool:  # type: ignore[misc]
        return self.value < value_of(other)

    def __gt__(self, other: "Dual | Plain") -> Array | bool:  # type: ignore[misc]
        return self.value > value_of(other)

    __radd__ = __add__
    __rmul__ = __mul__


def value_of(operand: Dual | Plain) -> Plain:
    """Return a dual number's value without its derivatives, and anything else unchanged."""
    return operand.value if type(operand) is Dual else operand


def chain(
    function: Callable[..., Plain], *partials: Callable[..., Plain]
) -> Callable[..., Dual | Plain]:
    """Extend an elementwise function to dual numbers by the chain rule.

    `partials` has the function's derivative in each of its arguments. Each is called with the
    arguments' values, followed by the function's value.
    """

    def apply(*arguments: Dual | Plain) -> Dual | Plain:
        values = [value_of(argument) for argument in arguments]
        result = function(*values)
        slopes: Slopes = {}
        for argument, partial in zip(arguments, partials, strict=True):
            if type(argument) is Dual:
                slopes = _add_slopes(slopes, argument.scaled_slopes(partial(*values, result)))
        return Dual(result, slopes) if slopes else result

    return apply


def select(condition: Array | bool, if_true: Dual | Plain, if_false: Dual | Plain) -> Dual | Array:
    """Choose values and their derivatives elementwise, as `np.where` does for arrays."""
    value = np.where(condition, value_of(if_true), value_of(if_false))
    true_slopes = if_true.slopes if type(if_true) is Dual else {}
    false_slopes = if_false.slopes if type(if_false) is Dual else {}
    slopes: Slopes = {
        index: np.where(condition, true_slopes.get(index, 0.0), false_slopes.get(index, 0.0))
        for index in {**true_slopes, **false_slopes}
    }
    return Dual(value, slopes) if slopes else value


def _add_slopes(first: Slopes, second: Slopes) -> Slopes:
    """Return the sum of two sets of partial derivatives, predictor by predictor."""
    total = {**first}
    for index, slope in second.items():
        total[index] = total[index] + slope if index in total else slope
    return total
