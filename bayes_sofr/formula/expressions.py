"""Arithmetic on columns, from a fixed list of operators and functions."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.data.levels import codes_in
from bayes_sofr.data.table import Column, Factor, Table
from bayes_sofr.data.values import as_factor, as_numbers
from bayes_sofr.errors import InputError, name_rows, unknown
from bayes_sofr.formula.syntax import parse, spell
from bayes_sofr.terms.recipes import TERM_FUNCTIONS
from bayes_sofr.terms.steps import STEP_FUNCTIONS
from bayes_sofr.terms.steps.pointwise import FUNCTIONS

_OPERATIONS: dict[type, Callable[..., Array]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}


def checked_text(node: ast.expr) -> str:
    """The normalised text of an expression, once it is known to be allowed."""
    if sum(isinstance(part, ast.expr) for part in ast.walk(node)) > (
        2 * limits.OPERATIONS_IN_AN_EXPRESSION
    ):
        raise InputError(
            f"An expression has more than {limits.OPERATIONS_IN_AN_EXPRESSION} operations. "
            "Compute it as a column first."
        )
    match node:
        case ast.Call(ast.Name(id="C"), [inner], []):
            _check(inner)
        case _:
            _check(node)
    return spell(node)


def _check(node: ast.expr) -> None:
    match node:
        case ast.Name():
            return
        case ast.Constant(value=int(number) | float(number)) if abs(number) < 1e308:
            return
        case ast.Compare(ast.Name(), [ast.Eq() | ast.NotEq()], [ast.Constant(value=str())]):
            return
        case ast.UnaryOp(operator, operand) if type(operator) in _OPERATIONS:
            return _check(operand)
        case ast.BinOp(left, operation, right) | ast.Compare(left, [operation], [right]) if (
            type(operation) in _OPERATIONS
        ):
            _check(left)
            return _check(right)
        case ast.Call(ast.Name(id=name), arguments, keywords):
            if name in (*TERM_FUNCTIONS, *STEP_FUNCTIONS):
                raise InputError(
                    f"{name}() cannot stand here. Terms are joined by +, interactions with a "
                    "smooth term use by= or over=, and a curve's steps go inside its term, as in "
                    "signal(deriv(x, 1))."
                )
            if name == "C":
                raise InputError(
                    "C() takes one column and stands alone. To choose the reference level, "
                    "make the column a pandas Categorical with that level first."
                )
            if name.removeprefix("np.") not in FUNCTIONS:
                raise unknown("function", name, [*TERM_FUNCTIONS, *STEP_FUNCTIONS, "C", *FUNCTIONS])
            if len(arguments) != 1 or keywords:
                raise InputError(f"{name}() takes exactly one argument.")
            return _check(arguments[0])
    raise InputError(
        "A formula can hold only columns, numbers, + - * / **, comparisons and the functions "
        f"{', '.join(FUNCTIONS)}. Compute anything else as a column first."
    )


def columns_of(expression: str) -> list[str]:
    """The names of the columns that an expression reads."""
    nodes = list(ast.walk(parse(expression)))
    functions = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    names = (node.id for node in nodes if isinstance(node, ast.Name) and id(node) not in functions)
    return list(dict.fromkeys(names))


def evaluate(expression: str, table: Table) -> Column:
    """A bare column as it is, `C(...)` as a factor, and anything else as numbers."""
    match parse(expression):
        case ast.Name(id=name):
            return table.columns[name]
        case ast.Call(ast.Name(id="C"), [inner], []):
            factor = as_factor(evaluate(spell(inner), table))
            return Factor(factor.codes, factor.levels, True, factor.meaning.replace("dates", ""))
    with np.errstate(all="ignore"):
        values = np.zeros(len(table)) + _compute(parse(expression), table)
    missing = np.zeros(len(table), dtype=bool)
    for name in columns_of(expression):
        column = table.columns[name]
        missing |= column.codes < 0 if isinstance(column, Factor) else np.isnan(column)
    undefined = ~np.isfinite(values) & ~missing
    if undefined.any():
        raise InputError(
            f"{expression} is infinite or undefined in {name_rows(table.index[undefined])}. "
            + _remedy(parse(expression))
        )
    return np.where(missing, np.nan, values)


def _remedy(tree: ast.expr) -> str:
    for node in ast.walk(tree):
        match node:
            case ast.Call(ast.Name(id=name), [inner]) if "log" in name and "logit" not in name:
                return (
                    "A logarithm needs positive values: for zeros, add a small offset inside it, "
                    f"as in {name}({spell(inner, 1)} + 0.01), with a size that suits your units."
                )
    return "Correct those rows, or change the expression."


def _compute(node: ast.expr, table: Table) -> Any:
    match node:
        case ast.Name(id=name):
            return as_numbers(table.columns[name], name, table.index)
        case ast.Constant(value=int(number) | float(number)):
            return np.float64(number)
        case ast.Compare(ast.Name(id=name), [comparison], [ast.Constant(value=str(level))]):
            column = as_factor(table.columns[name])
            is_level = column.codes_among([level]) == 0
            if not is_level.any():
                is_level = codes_in(column, [level], name) == 0
            return 1.0 * _OPERATIONS[type(comparison)](is_level, True)
        case ast.UnaryOp(operator, operand):
            return _OPERATIONS[type(operator)](_compute(operand, table))
        case ast.BinOp(left, operation, right) | ast.Compare(left, [operation], [right]):
            return 1.0 * _OPERATIONS[type(operation)](_compute(left, table), _compute(right, table))
        case ast.Call(ast.Name(id=name), [argument]):
            return FUNCTIONS[name.removeprefix("np.")](_compute(argument, table))
    raise AssertionError(f"unchecked expression {ast.dump(node)}")
