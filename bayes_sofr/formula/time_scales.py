"""The scales on which a response such as `log(days/365)` measures one time.

That response has three: its own, `days/365` and `days`. They end at the smallest part that holds
all the columns, so `log(exit - entry)` has two. Each is given as an expression.
"""

import ast
import copy
from itertools import pairwise

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.table import Table
from bayes_sofr.formula.expressions import columns_of, evaluate
from bayes_sofr.formula.syntax import parse, unparse

# These leave a time a time. The last undoes a logarithm that the column holds.
_FUNCTIONS_THAT_GIVE_TIMES = frozenset({"C", "I", "abs", "exp"})


def time_scales(response: str) -> list[str]:
    """Return the response's scales, from its own to the innermost."""
    return [unparse(node) for node in _nested_parts(parse(response))]


def untransformed_time(response: str) -> str:
    """Return the time of which the response is a logarithm, power or the like, or else itself.

    A change of unit or origin is no transformation: `log(days/365)` gives `days/365`.
    """
    parts = _nested_parts(parse(response))
    time = parts[0]
    for outer, inner in pairwise(parts):
        if _is_transformation(outer, inner):
            time = inner
    return unparse(time)


def is_transformed(response: str) -> bool:
    """Return whether the response is a logarithm, power or the like of a time."""
    return untransformed_time(response) != time_scales(response)[0]


def on_scale_of_response(times: Array, scale: str, response: str) -> Array:
    """Convert times from one of the response's scales to its own. Undefined ones give NaN."""
    tree = copy.deepcopy(parse(response))
    part = _nested_parts(tree)[time_scales(response).index(scale)]

    class PutInColumn(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            """Return the node, with the column "time" in the place of the scale."""
            return ast.Name("time") if node is part else self.generic_visit(node)

    conversion = PutInColumn().visit(tree)
    assert isinstance(conversion, ast.expr)
    table = Table(pd.RangeIndex(len(times)), {"time": times}, {})
    return np.asarray(evaluate(unparse(conversion), table, must_be_finite=False))


def _nested_parts(node: ast.expr) -> list[ast.expr]:
    """Return the node and the parts within it that hold all its columns, outermost first."""
    match node:
        case ast.Call(ast.Name(id=name), [inner]) if name != "C":
            operands = [inner]
        case ast.UnaryOp(_, inner):
            operands = [inner]
        case ast.BinOp(left, _, right):
            operands = [side for side in (left, right) if columns_of(unparse(side))]
        case _:
            operands = []
    return [node, *_nested_parts(operands[0])] if len(operands) == 1 else [node]


def _is_transformation(outer: ast.expr, inner: ast.expr) -> bool:
    """Return whether `outer` takes its operand `inner` to something other than a time."""
    match outer:
        case ast.Call(ast.Name(id=name)):
            return name.removeprefix("np.") not in _FUNCTIONS_THAT_GIVE_TIMES
        case ast.BinOp(base, ast.Pow(), _):
            return base is inner
        case ast.BinOp(_, ast.Div(), divisor):
            return divisor is inner
    return False
