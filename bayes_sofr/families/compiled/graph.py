"""Symbols that record the arithmetic done on them, and the derivatives of what they record.

Whatever depends on the data alone is an ordinary array. NumPy computes it once, and it enters the
graph as a column.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.backends import NUMPY, SLOPES, Math, stirling_error

# Compiling so many takes a few seconds, and the time grows faster than their number.
_MOST_NODES = 12_000


class UntraceableError(Exception):
    """The definition uses what the compiler lacks, or is too long for it."""


class Node:
    """An operation on nodes and numbers. One that `is_uniform` is the same in every row."""

    __slots__ = ("arguments", "graph", "is_uniform", "name", "number")

    def __init__(self, graph: "Graph", name: str, arguments: tuple, is_uniform: bool) -> None:
        self.graph, self.name, self.arguments = graph, name, arguments
        self.is_uniform, self.number = is_uniform, len(graph.nodes)

    def __array_ufunc__(self, function: np.ufunc, method: str, *arguments: Any) -> Any:
        return self.graph.apply(function.__name__, *arguments)

    def __bool__(self) -> bool:
        raise UntraceableError("a branch on a parameter")

    def __add__(self, other: Any) -> Any:
        return self.graph.apply("add", self, other)

    def __sub__(self, other: Any) -> Any:
        return self.graph.apply("subtract", self, other)

    def __rsub__(self, other: Any) -> Any:
        return self.graph.apply("subtract", other, self)

    def __mul__(self, other: Any) -> Any:
        return self.graph.apply("multiply", self, other)

    def __truediv__(self, other: Any) -> Any:
        return self.graph.apply("divide", self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return self.graph.apply("divide", other, self)

    def __neg__(self) -> Any:
        return self.graph.apply("negative", self)

    def __pow__(self, power: float) -> Any:
        if power != int(power):
            return call("exp", power * call("log", self))
        factors = [self if power > 0 else 1 / self] * abs(int(power))
        return math.prod(factors, start=1.0)

    def __lt__(self, other: Any) -> Any:
        return self.graph.apply("less", self, other)

    def __gt__(self, other: Any) -> Any:
        return self.graph.apply("less", other, self)

    def __le__(self, other: Any) -> Any:
        return self.graph.apply("less_equal", self, other)

    def __ge__(self, other: Any) -> Any:
        return self.graph.apply("less_equal", other, self)

    # A truth is 0 or 1.
    __radd__, __rmul__, __and__, __rand__ = __add__, __mul__, __mul__, __mul__


class Graph:
    """Each distinct operation once, after its arguments. Its `expansions` replace some operations
    by simpler ones."""

    def __init__(self, expansions: dict[str, Callable[..., Any]] | None = None) -> None:
        self.nodes: dict[Any, Node] = {}
        self.columns: list[Array] = []
        self._expansions = expansions or {}

    def input(self, position: int, is_uniform: bool = False) -> Node:
        return self._node(("input", position), "input", (position,), is_uniform)

    def apply(self, name: str, *given: Any) -> Any:
        arguments = tuple(map(self.value, given))
        if (simpler := _simplified(name, *arguments)) is not None:
            return simpler
        if name in self._expansions:
            return self._expansions[name](*arguments)
        key = (name, *(x.number if type(x) is Node else repr(x) for x in arguments))
        is_uniform = all(x.is_uniform for x in arguments if type(x) is Node)
        return self._node(key, name, arguments, is_uniform)

    def value(self, x: Any) -> Any:
        """As a node or a float."""
        if type(x) is Node:
            return x
        if np.ndim(x) == 0:
            return float(x)
        column = np.ascontiguousarray(x, dtype=float)
        key = ("column", column.tobytes())
        if key not in self.nodes:
            self.columns.append(column)
        return self._node(key, "column", (len(self.columns) - 1,), False)

    def _node(self, key: Any, name: str, arguments: tuple, is_uniform: bool) -> Node:
        if len(self.nodes) > _MOST_NODES:
            raise UntraceableError("too many operations")
        if key not in self.nodes:
            self.nodes[key] = Node(self, name, arguments, is_uniform)
        return self.nodes[key]


def call(name: str, *arguments: Any) -> Any:
    """The operation of `Math` with that name, on nodes or on arrays."""
    for x in arguments:
        if type(x) is Node:
            return x.graph.apply(name, *arguments)
    return (getattr(NUMPY, name, None) or getattr(np, name))(*arguments)


def _total(term: Callable[..., Any], *points: Array) -> Any:
    return sum(term(*own) for own in zip(*points, strict=True))


def _stirling_error(x: Any) -> Any:
    return call("stirling_error", x) if type(x) is Node else stirling_error(NUMPY, x)


TRACED = Math(
    **{name: partial(call, name) for name in vars(NUMPY)} | {"total": _total},
    stirling_error=_stirling_error,
)
where = TRACED.where


def _simplified(name: str, a: Any, b: Any = None, c: Any = None) -> Any:
    """Identities that save work, or that keep a link and a log from losing digits."""
    match name, a, b:
        case ("add", 0.0, x) | ("add" | "subtract", x, 0.0) | ("multiply", 1.0, x):
            return x
        case "multiply" | "divide", x, 1.0:
            return x
        case ("multiply" | "divide", 0.0, _) | ("multiply", _, 0.0):
            return 0.0
        case "divide", _, Node(name="exp"):
            return a * call("exp", -b.arguments[0])
        case "divide", Node(is_uniform=False), Node(is_uniform=True):
            return a * (1 / b)
        case "where", float(), _:
            return b if a else c
        case "where", _, float() if b == c:
            return b
        case "maximum", _, _:
            return where(a < b, b, a)
        case "minimum", _, _:
            return where(a > b, b, a)
        case "greater", _, _:
            return a > b
        case "greater_equal", _, _:
            return a >= b
        case "absolute", _, _:
            return call("abs", a)
        case "abs", Node(name="negative"), _:
            return call("abs", a.arguments[0])
        case ("negative", Node(name="negative"), _) | ("log", Node(name="exp"), _):
            return a.arguments[0]
        case "log", Node(name="expit"), _:
            return -call("softplus", -a.arguments[0])
        case "log", Node(name="where"), _ if any(_is_link(x) for x in a.arguments[1:]):
            return where(a.arguments[0], *(call("log", x) for x in a.arguments[1:]))
        case "subtract", 1.0, Node(name="expit"):
            return call("expit", -b.arguments[0])
        case "log1p", Node(name="negative", arguments=(Node(name="expit") as x,)), _:
            return call("log", 1 - x)
    return None


def _is_link(x: Any) -> bool:
    return type(x) is Node and x.name in ("exp", "expit")


def needed(outputs: Iterable[Any]) -> list[Node]:
    """The nodes on which the outputs depend, each after its arguments."""
    found: dict[int, Node] = {}
    waiting = list(outputs)
    while waiting:
        if type(node := waiting.pop()) is Node and node.number not in found:
            found[node.number] = node
            waiting += node.arguments
    return [found[number] for number in sorted(found)]


_ARITHMETIC: dict[str, tuple[Any, ...]] = {
    "add": (lambda a, b, f: 1.0, lambda a, b, f: 1.0),
    "subtract": (lambda a, b, f: 1.0, lambda a, b, f: -1.0),
    "multiply": (lambda a, b, f: b, lambda a, b, f: a),
    "divide": (lambda a, b, f: 1 / b, lambda a, b, f: -f * (1 / b)),
    "negative": (lambda a, f: -1.0,),
    "stirling_error": (lambda x, f: call("stirling_slope", x),),
}
_FLAT = ("input", "column", "constant", "equal", "less", "less_equal")


def derivative(output: Any, variable: Node) -> Any:
    """In forward mode, so that a branch which is not taken leaves no NaN."""
    slopes: dict[int, Any] = {variable.number: 1.0}
    for node in needed([output]):
        given = [slopes.get(x.number) if type(x) is Node else None for x in node.arguments]
        if node.name in _FLAT or all(x is None for x in given):
            continue
        if node.name == "where":
            sides = (0.0 if x is None else x for x in given[1:])
            slopes[node.number] = where(node.arguments[0], *sides)
            continue
        partials = (_ARITHMETIC | SLOPES)[node.name]
        slopes[node.number] = sum(
            slope * by(*node.arguments, node)
            for slope, by in zip(given, partials, strict=True)
            if slope is not None
        )
    return slopes.get(output.number, 0.0) if type(output) is Node else 0.0


def rewritten(outputs: list[Any], graph: Graph) -> list[Any]:
    """The same values in another graph."""
    new: dict[int, Any] = {}

    def moved(x: Any) -> Any:
        return new[x.number] if type(x) is Node else x

    for node in needed(outputs):
        if node.name == "input":
            new[node.number] = graph.input(node.arguments[0], node.is_uniform)
        elif node.name == "column":
            new[node.number] = graph.value(node.graph.columns[node.arguments[0]])
        else:
            new[node.number] = graph.apply(node.name, *map(moved, node.arguments))
    return [graph.value(moved(x)) for x in outputs]
