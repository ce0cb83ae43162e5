"""Expression graphs: symbols that record the arithmetic that is done on them.

Whatever depends on the data alone is an ordinary array. NumPy computes it once, and it enters the
graph as a column. A comparison gives 1 for true and 0 for false.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import TypeAlias, cast, final

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.backends import NUMPY, Math, stirling_error

# Compiling so many takes a few seconds, and the time grows faster than their number.
_MAX_NODES = 12_000

# What a log-density computes with while it is traced.
Traced: TypeAlias = "Node | Array | float"
# An argument of a node. An array has become a column node.
GraphValue: TypeAlias = "Node | float"


class UntraceableError(Exception):
    """The log-density uses an operation that the compiler lacks, or is too long for it."""


@final
class Node:
    """One operation in an expression graph. Arithmetic on a node adds nodes to its graph.

    Attributes
    ----------
    graph : Graph
        The graph that holds the node.
    name : str
        The operation, as NumPy or SciPy calls it, or "input" or "column" for a leaf.
    arguments : tuple
        The nodes and numbers to which the operation applies. A leaf has only its `position`.
    is_uniform : bool
        Whether the value is the same in every row, so that it is computed outside the loop.
    number : int
        The node's place in the order of creation, which puts it after its arguments.
    """

    __slots__ = ("arguments", "graph", "is_uniform", "name", "number")

    def __init__(
        self, graph: "Graph", name: str, arguments: tuple[GraphValue, ...], is_uniform: bool
    ) -> None:
        self.graph = graph
        self.name = name
        self.arguments = arguments
        self.is_uniform = is_uniform
        self.number = len(graph.nodes)

    @property
    def position(self) -> int:
        """The index of an input among the inputs, or of a column among the graph's columns."""
        (position,) = self.arguments
        assert isinstance(position, int)
        return position

    def __array_ufunc__(self, function: np.ufunc, method: str, *arguments: Traced) -> Traced:
        return self.graph.apply(function.__name__, *arguments)

    def __bool__(self) -> bool:
        raise UntraceableError("a branch on a parameter")

    def __add__(self, other: Traced) -> Traced:
        return self.graph.apply("add", self, other)

    def __sub__(self, other: Traced) -> Traced:
        return self.graph.apply("subtract", self, other)

    def __rsub__(self, other: Traced) -> Traced:
        return self.graph.apply("subtract", other, self)

    def __mul__(self, other: Traced) -> Traced:
        return self.graph.apply("multiply", self, other)

    def __truediv__(self, other: Traced) -> Traced:
        return self.graph.apply("divide", self, other)

    def __rtruediv__(self, other: Traced) -> Traced:
        return self.graph.apply("divide", other, self)

    def __neg__(self) -> Traced:
        return self.graph.apply("negative", self)

    def __pow__(self, power: Array | float) -> Traced:
        """Raise to a power that is a single number. A whole power becomes a product."""
        if power != int(power):
            return call("exp", power * call("log", self))
        factor = self if power > 0 else 1 / self
        product: Traced = 1.0
        for _ in range(abs(int(power))):
            product = product * factor
        return product

    # mypy expects an array on the left to compare by itself, but it calls `__array_ufunc__`.
    def __lt__(self, other: Traced) -> Traced:  # type: ignore[misc]
        return self.graph.apply("less", self, other)

    def __gt__(self, other: Traced) -> Traced:  # type: ignore[misc]
        return self.graph.apply("less", other, self)

    def __le__(self, other: Traced) -> Traced:  # type: ignore[misc]
        return self.graph.apply("less_equal", self, other)

    def __ge__(self, other: Traced) -> Traced:  # type: ignore[misc]
        return self.graph.apply("less_equal", other, self)

    __radd__ = __add__
    __rmul__ = __mul__
    # True is 1 and false is 0, so "and" is a product.
    __and__ = __mul__
    __rand__ = __mul__


class Graph:
    """An expression graph, which holds each distinct operation once, after its arguments.

    `expansions` has, by an operation's name, a function that builds it from simpler operations.
    `columns` are the arrays of data, one value a row, that the graph reads.
    """

    def __init__(self, expansions: Mapping[str, Callable[..., Traced]] | None = None) -> None:
        self.nodes: dict[Hashable, Node] = {}
        self.columns: list[Array] = []
        self._expansions = expansions or {}

    def input(self, position: int, is_uniform: bool = False) -> Node:
        """Return the node for the compiled loop's input array at this position."""
        return self._find_or_add(("input", position), "input", (position,), is_uniform)

    def apply(self, name: str, *values: Traced) -> Traced:
        """Record the named operation on the values, simplified or expanded, and return it."""
        arguments = tuple(map(self.as_operand, values))
        simpler = _simplify(name, arguments)
        if simpler is not None:
            return simpler
        if name in self._expansions:
            return self._expansions[name](*arguments)
        key = (name, *map(_key_of, arguments))
        is_uniform = all(argument.is_uniform for argument in arguments if type(argument) is Node)
        return self._find_or_add(key, name, arguments, is_uniform)

    def as_operand(self, value: Traced) -> GraphValue:
        """Return a scalar as a float, an array as a column node, and a node unchanged."""
        if type(value) is Node:
            return value
        if np.ndim(value) == 0:
            return float(value)
        column = np.ascontiguousarray(value, dtype=float)
        key = ("column", column.tobytes())
        if key not in self.nodes:
            self.columns.append(column)
        return self._find_or_add(key, "column", (len(self.columns) - 1,), is_uniform=False)

    def _find_or_add(
        self, key: Hashable, name: str, arguments: tuple[GraphValue, ...], is_uniform: bool
    ) -> Node:
        """Return the node with this key, and create it if the graph does not have it yet."""
        if len(self.nodes) > _MAX_NODES:
            raise UntraceableError("too many operations")
        if key not in self.nodes:
            self.nodes[key] = Node(self, name, arguments, is_uniform)
        return self.nodes[key]


def _key_of(operand: GraphValue) -> int | str:
    """Return a key that identifies an operand. A number's text tells 0.0 from -0.0."""
    return operand.number if type(operand) is Node else repr(operand)


def call(name: str, *arguments: Traced) -> Traced:
    """Apply the named function: record it if an argument is a node, or else compute it at once."""
    for argument in arguments:
        if type(argument) is Node:
            return argument.graph.apply(name, *arguments)
    function = getattr(NUMPY, name, None) or getattr(np, name)
    return function(*arguments)


def where(condition: Traced, if_true: Traced, if_false: Traced) -> Traced:
    """Choose between two values row by row, as `np.where` does for arrays."""
    return call("where", condition, if_true, if_false)


def _total(term: Callable[..., Traced], *points: Array) -> Traced:
    """Return the sum of `term` over the points, unrolled. Each array gives it one argument."""
    return sum(term(*point) for point in zip(*points, strict=True))


def _stirling_error(x: Traced) -> Traced:
    """Return log Gamma(x) minus Stirling's formula, as a single operation if x is a node."""
    return call("stirling_error", x) if type(x) is Node else cast(Traced, stirling_error(NUMPY, x))


# The backend that records a log-density in a graph.
TRACED = Math(
    **{name: partial(call, name) for name in vars(NUMPY)} | {"total": _total},
    stirling_error=_stirling_error,
)


def _simplify(name: str, arguments: tuple[GraphValue, ...]) -> "Traced | None":
    """Return an equivalent of the operation that is cheaper or more accurate, or None."""
    match name, arguments:
        # Arithmetic with 0 and 1.
        case ("add", [0.0, x]) | ("add" | "subtract", [x, 0.0]) | ("multiply", [1.0, x]):
            return x
        case "multiply" | "divide", [x, 1.0]:
            return x
        case ("multiply" | "divide", [0.0, _]) | ("multiply", [_, 0.0]):
            return 0.0

        # Division is slow, so it is avoided inside the loop.
        case "divide", [x, Node(name="exp", arguments=(exponent,))]:
            return x * call("exp", -exponent)
        case "divide", [Node(is_uniform=False) as x, Node(is_uniform=True) as divisor]:
            return x * (1 / divisor)

        # Choices that are known in advance.
        case "where", [float(condition), if_true, if_false]:
            return if_true if condition else if_false
        case "where", [_, float(if_true), if_false] if if_true == if_false:
            return if_true

        # Operations that the code generator knows in another form.
        case "maximum", [a, b]:
            return where(a < b, b, a)
        case "minimum", [a, b]:
            return where(a > b, b, a)
        case "greater", [a, b]:
            return a > b
        case "greater_equal", [a, b]:
            return a >= b
        case "absolute", [x]:
            return call("abs", x)

        # Operations that cancel. These also keep the log of an inverse link from losing digits.
        case "abs", [Node(name="negative", arguments=(x,))]:
            return call("abs", x)
        case "negative", [Node(name="negative", arguments=(x,))]:
            return x
        case "log", [Node(name="exp", arguments=(x,))]:
            return x
        case "log", [Node(name="expit", arguments=(x,))]:
            return -call("softplus", -x)
        case "log", [Node(name="where", arguments=(condition, a, b))]:
            if _is_inverse_link(a) or _is_inverse_link(b):
                return where(condition, call("log", a), call("log", b))
        case "subtract", [1.0, Node(name="expit", arguments=(x,))]:
            return call("expit", -x)
        case "log1p", [Node(name="negative", arguments=(Node(name="expit") as probability,))]:
            return call("log", 1 - probability)
    return None


def _is_inverse_link(operand: GraphValue) -> bool:
    """Return whether the operand is an exp or an expit, whose log simplifies."""
    return type(operand) is Node and operand.name in ("exp", "expit")
