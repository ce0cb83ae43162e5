"""Operations on a whole expression graph: ordering, differentiating and copying it."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from bayes_sofr.families.backends import SLOPES
from bayes_sofr.families.compiled.graph import Graph, GraphValue, Node, Traced, call, where

# The derivative in each argument, given the arguments and then the operation's value f.
_PARTIALS: dict[str, tuple[Callable[..., Traced], ...]] = {
    "add": (lambda a, b, f: 1.0, lambda a, b, f: 1.0),
    "subtract": (lambda a, b, f: 1.0, lambda a, b, f: -1.0),
    "multiply": (lambda a, b, f: b, lambda a, b, f: a),
    "divide": (lambda a, b, f: 1 / b, lambda a, b, f: -f * (1 / b)),
    "negative": (lambda a, f: -1.0,),
    "stirling_error": (lambda x, f: call("stirling_slope", x),),
    "erf": (lambda x, f: 2 / np.sqrt(np.pi) * call("exp", -x * x),),
    "erfcx": (lambda x, f: 2 * x * f - 2 / np.sqrt(np.pi),),
    **SLOPES,
}
_ZERO_DERIVATIVE = ("input", "column", "constant", "equal", "less", "less_equal")


def required_nodes(outputs: Iterable[Traced]) -> list[Node]:
    """Return the nodes on which the outputs depend, each after its arguments."""
    by_number: dict[int, Node] = {}
    waiting = list(outputs)
    while waiting:
        node = waiting.pop()
        if type(node) is Node and node.number not in by_number:
            by_number[node.number] = node
            waiting += node.arguments
    return [by_number[number] for number in sorted(by_number)]


def derivative(output: Traced, variable: Node) -> Traced:
    """Return the derivative of `output` in the input `variable`, as nodes of the same graph.

    It works in forward mode, so that a branch which is not taken leaves no NaN.
    """
    slopes: dict[int, Traced] = {variable.number: 1.0}
    for node in required_nodes([output]):
        # None marks an argument that does not depend on the variable.
        argument_slopes = [
            slopes.get(argument.number) if type(argument) is Node else None
            for argument in node.arguments
        ]
        if node.name in _ZERO_DERIVATIVE or all(slope is None for slope in argument_slopes):
            continue
        slopes[node.number] = _chain_rule(node, argument_slopes)
    return slopes.get(output.number, 0.0) if type(output) is Node else 0.0


def _chain_rule(node: Node, argument_slopes: Sequence["Traced | None"]) -> Traced:
    """Return a node's derivative from those of its arguments, of which None stands for zero."""
    if node.name == "where":
        condition = node.arguments[0]
        if_true, if_false = (0.0 if slope is None else slope for slope in argument_slopes[1:])
        return where(condition, if_true, if_false)
    return sum(
        slope * partial(*node.arguments, node)
        for slope, partial in zip(argument_slopes, _PARTIALS[node.name], strict=True)
        if slope is not None
    )


def copy_into(graph: Graph, outputs: Sequence[Traced]) -> list[GraphValue]:
    """Rebuild the outputs in another graph, which applies its expansions, and return them."""
    copies: dict[int, Traced] = {}

    def copy_of(value: Traced) -> Traced:
        return copies[value.number] if type(value) is Node else value

    for node in required_nodes(outputs):
        if node.name == "input":
            copies[node.number] = graph.input(node.position, node.is_uniform)
        elif node.name == "column":
            copies[node.number] = graph.as_operand(node.graph.columns[node.position])
        else:
            copies[node.number] = graph.apply(node.name, *map(copy_of, node.arguments))
    return [graph.as_operand(copy_of(output)) for output in outputs]
