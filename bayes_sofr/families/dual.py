"""Forward-mode differentiation of elementwise NumPy arithmetic.

It gives the built-in families exact gradients without the seconds that PyTensor needs to compile
each of them, and it evaluates whatever depends only on a constant parameter just once.
"""

from collections.abc import Callable
from typing import Any

import numpy as np


class Dual:
    """A value with its derivatives, by the position of each predictor on which it depends."""

    __slots__ = ("slopes", "value")
    __array_ufunc__ = None  # makes an array on the left of an operator defer to this class

    def __init__(self, value: Any, slopes: dict[int, Any]) -> None:
        self.value, self.slopes = value, slopes

    def times(self, factor: Any) -> dict[int, Any]:
        return {q: slope * factor for q, slope in self.slopes.items()}

    def __neg__(self) -> "Dual":
        return Dual(-self.value, {q: -slope for q, slope in self.slopes.items()})

    def __add__(self, other: Any) -> "Dual":
        if type(other) is not Dual:
            return Dual(self.value + other, self.slopes)
        return Dual(self.value + other.value, _summed(self.slopes, other.slopes))

    def __sub__(self, other: Any) -> "Dual":
        return self + -other

    def __rsub__(self, other: Any) -> "Dual":
        return -self + other

    def __mul__(self, other: Any) -> "Dual":
        if type(other) is not Dual:
            return Dual(self.value * other, self.times(other))
        slopes = _summed(self.times(other.value), other.times(self.value))
        return Dual(self.value * other.value, slopes)

    def __truediv__(self, other: Any) -> "Dual":
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> "Dual":
        ratio = other / self.value
        return Dual(ratio, self.times(-ratio / self.value))

    def __pow__(self, power: int) -> "Dual":
        return Dual(self.value**power, self.times(power * self.value ** (power - 1)))

    def __lt__(self, other: Any) -> Any:
        return self.value < value_of(other)

    def __gt__(self, other: Any) -> Any:
        return self.value > value_of(other)

    __radd__ = __add__
    __rmul__ = __mul__


def value_of(x: Any) -> Any:
    return x.value if type(x) is Dual else x


def chain(function: Callable[..., Any], *partials: Callable[..., Any]) -> Callable[..., Any]:
    """`function` for duals. Each partial derivative takes the arguments and then the value."""

    def apply(*arguments: Any) -> Any:
        values = [value_of(x) for x in arguments]
        value = function(*values)
        slopes: dict[int, Any] = {}
        for x, partial in zip(arguments, partials, strict=True):
            if type(x) is Dual:
                slopes = _summed(slopes, x.times(partial(*values, value)))
        return Dual(value, slopes) if slopes else value

    return apply


def select(condition: Any, first: Any, second: Any) -> Any:
    """`np.where` for duals."""
    value = np.where(condition, value_of(first), value_of(second))
    a, b = (x.slopes if type(x) is Dual else {} for x in (first, second))
    slopes = {q: np.where(condition, a.get(q, 0.0), b.get(q, 0.0)) for q in a | b}
    return Dual(value, slopes) if slopes else value


def _summed(first: dict[int, Any], second: dict[int, Any]) -> dict[int, Any]:
    total = first.copy()
    for q, slope in second.items():
        total[q] = total[q] + slope if q in total else slope
    return total
