"""Checking and computing arithmetic on columns, from a fixed list of operators and functions."""

import ast
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message
from bayes_sofr.data.levels import spellings_of
from bayes_sofr.data.table import Column, Factor, Table
from bayes_sofr.data.values import as_factor, as_numbers, numbers_or_nan
from bayes_sofr.errors import InputError, name_rows, unknown_name_error
from bayes_sofr.formula.syntax import finite_number, parse, unparse
from bayes_sofr.terms.recipes import TERM_FUNCTIONS
from bayes_sofr.terms.steps import STEP_FUNCTIONS
from bayes_sofr.terms.steps.pointwise import FUNCTIONS

_OPERATIONS: dict[type[ast.AST], Callable[..., Array]] = {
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
    """Return the normalised text of an expression on columns, or raise if it is not allowed."""
    node_count = sum(isinstance(part, ast.expr) for part in ast.walk(node))
    # Each operation brings about two nodes: itself and an operand.
    if node_count > 2 * limits.OPERATIONS_IN_AN_EXPRESSION:
        raise InputError(
            f"An expression has more than {limits.OPERATIONS_IN_AN_EXPRESSION} operations. "
            "Compute it as a column first."
        )
    match node:
        case ast.Call(ast.Name(id="C"), [inner], []):
            _check_allowed(inner)
        case _:
            _check_allowed(node)
    return unparse(node)


def columns_of(expression: str) -> list[str]:
    """Return the names of the columns that an expression reads, each once."""
    nodes = list(ast.walk(parse(expression)))
    functions = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    names = (node.id for node in nodes if isinstance(node, ast.Name) and id(node) not in functions)
    return list(dict.fromkeys(names))


def numeric_columns_of(expression: str) -> list[str]:
    """Return the names of the columns that an expression reads, but not to compare with a word."""
    compared = set()
    for node in ast.walk(parse(expression)):
        match node:
            case ast.Compare(ast.Name(id=name), _, [ast.Constant(value=str())]):
                compared.add(name)
    return [name for name in columns_of(expression) if name not in compared]


def numbers_of(expression: str, table: Table) -> Array:
    """Return an expression's value in each row as floats, which may be NaN or infinite."""
    return numbers_or_nan(evaluate(expression, table, must_be_finite=False))


def evaluate(expression: str, table: Table, must_be_finite: bool = True) -> Column:
    """Return a checked expression's value in each row of the table.

    A bare column comes as it is, `C(...)` as a factor, and anything else as numbers, with NaN
    where a column that it reads is missing. If it `must_be_finite`, raise where it is not.
    """
    tree = parse(expression)
    match tree:
        case ast.Name(id=name):
            return table.columns[name]
        case ast.Call(ast.Name(id="C"), [inner], []):
            return _as_declared_factor(evaluate(unparse(inner), table, must_be_finite))
    with np.errstate(all="ignore"):
        values = np.zeros(len(table)) + _compute(tree, table)
    is_missing = np.zeros(len(table), dtype=bool)
    for name in columns_of(expression):
        column = table.columns[name]
        is_missing |= column.codes < 0 if isinstance(column, Factor) else np.isnan(column)
    is_undefined = ~np.isfinite(values) & ~is_missing
    if must_be_finite and is_undefined.any():
        raise undefined_error(expression, table, is_undefined)
    return np.where(is_missing, np.nan, values)


def undefined_error(expression: str, table: Table, is_undefined: Array) -> InputError:
    """Return the error for an expression that is infinite or undefined in the marked rows."""
    return InputError(
        f"{expression} is infinite or undefined in {name_rows(table.row_names[is_undefined])}. "
        + _remedy_for_undefined(parse(expression))
    )


def _check_allowed(node: ast.expr) -> None:
    """Raise unless an expression holds only columns, numbers and the listed operations."""
    match node:
        case ast.Name():
            pass
        case ast.Constant() if finite_number(node) is not None:
            pass
        case ast.Compare(ast.Name(), [ast.Eq() | ast.NotEq()], [ast.Constant(value=str())]):
            pass
        case ast.UnaryOp(operator, operand) if type(operator) in _OPERATIONS:
            _check_allowed(operand)
        case ast.BinOp(left, operation, right) | ast.Compare(left, [operation], [right]) if (
            type(operation) in _OPERATIONS
        ):
            _check_allowed(left)
            _check_allowed(right)
        case ast.Call(ast.Name(id=name), arguments, keywords):
            _check_function_name(name)
            if len(arguments) != 1 or keywords:
                raise InputError(f"{name}() takes exactly one argument.")
            _check_allowed(arguments[0])
        case _:
            raise InputError(
                "A formula can hold only columns, numbers, + - * / **, comparisons and the "
                f"functions {', '.join(FUNCTIONS)}. Compute anything else as a column first."
            )


def _check_function_name(name: str) -> None:
    """Raise unless this function, such as log, may be called inside an expression on columns."""
    if name in (*TERM_FUNCTIONS, *STEP_FUNCTIONS):
        raise InputError(
            f"{name}() cannot stand here. Terms are joined by +, interactions with a "
            "smooth term use by= or over=, and a curve's steps go inside its term, as in "
            "signal(deriv(x, 1))."
        )
    if name == "C":
        raise InputError(
            "C() takes one column and stands alone. To choose the reference level, "
            + Message(
                "make the column a pandas Categorical with that level first.",
                "rename it so that it sorts first.",
            )
        )
    if name.removeprefix("np.") not in FUNCTIONS:
        raise unknown_name_error(
            "function", name, [*TERM_FUNCTIONS, *STEP_FUNCTIONS, "C", *FUNCTIONS]
        )


def _as_declared_factor(column: Column) -> Factor:
    """Return the value of `C(column)`: a factor, even if it holds numbers or dates."""
    factor = as_factor(column)
    return replace(factor, declared=True, meaning="ordered" if factor.meaning == "ordered" else "")


def _remedy_for_undefined(tree: ast.expr) -> str:
    """Return advice for an expression that is undefined in some rows, as a logarithm of 0 is."""
    for node in ast.walk(tree):
        match node:
            case ast.Call(ast.Name(id=name), [inner]) if "log" in name and "logit" not in name:
                return (
                    "A logarithm needs positive values: for zeros, add a small offset inside it, "
                    f"as in {name}({unparse(inner, 1)} + 0.01), with a size that suits your units."
                )
    return "Correct those rows, or change the expression."


def _compute(node: ast.expr, table: Table) -> Array | np.float64:
    """Compute a checked expression for each row, or as one number if it reads no column.

    A comparison gives 1 where it holds and 0 elsewhere.
    """
    match node:
        case ast.Name(id=name):
            column = table.columns[name]
            if not isinstance(column, Factor):
                return column
            return as_numbers(column, name, table.row_names, must_be_finite=False)
        case ast.Constant(value=int(number) | float(number)):
            return np.float64(number)
        case ast.Compare(ast.Name(id=name), [comparison], [ast.Constant(value=str(level))]):
            has_level = _has_level(as_factor(table.columns[name]), level)
            return 1.0 * _OPERATIONS[type(comparison)](has_level, True)
        case ast.UnaryOp(operator, operand):
            return _OPERATIONS[type(operator)](_compute(operand, table))
        case ast.BinOp(left, operation, right) | ast.Compare(left, [operation], [right]):
            return 1.0 * _OPERATIONS[type(operation)](_compute(left, table), _compute(right, table))
        case ast.Call(ast.Name(id=name), [argument]):
            return FUNCTIONS[name.removeprefix("np.")](_compute(argument, table))
    raise AssertionError(f"unchecked expression {ast.dump(node)}")


def _has_level(factor: Factor, word: str) -> Array:
    """Return which rows of a column have this word, in any spelling."""
    return factor.codes_among(spellings_of(word, factor.present_levels())) >= 0
