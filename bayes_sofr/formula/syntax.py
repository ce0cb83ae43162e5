"""Converting a formula's text to a syntax tree and back, with Python's own parser.

Names are replaced by placeholders first, so that `yield`, `body.mass` and names in backticks are
all just names.
"""

import ast
import re
from functools import lru_cache
from typing import NamedTuple

from bayes_sofr.base import limits
from bayes_sofr.errors import InputError
from bayes_sofr.terms.names import CONSTANTS, quote_name

_TOKEN = re.compile(
    r"""(?P<quoted>`[^`]+`)
    |(?P<text>"[^"\\\n\0]*"|'[^'\\\n\0]*')
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
    |(?P<name>[^\W\d][\w.]*)
    |(?P<symbol>\*\*|[=!<>]=|[-+*/^:=<>(),\[\]~|])
    |(?P<space>\s+)
    |(?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
# A placeholder is this letter and the name's number.
_PLACEHOLDER = "n"
_MAX_QUOTED_CHARACTERS = 120
# A larger integer would overflow when it is converted to a float.
_MAX_NUMBER = 1e308


class _Operator(NamedTuple):
    """How a binary operator is written, and how tightly it binds."""

    symbol: str
    precedence: int
    is_left_associative: bool = False


_OPERATORS: dict[type[ast.AST], _Operator] = {
    ast.Eq: _Operator(" == ", 0),
    ast.NotEq: _Operator(" != ", 0),
    ast.Lt: _Operator(" < ", 0),
    ast.LtE: _Operator(" <= ", 0),
    ast.Gt: _Operator(" > ", 0),
    ast.GtE: _Operator(" >= ", 0),
    ast.Add: _Operator(" + ", 1, is_left_associative=True),
    ast.Sub: _Operator(" - ", 1, is_left_associative=True),
    ast.Mult: _Operator("*", 2, is_left_associative=True),
    ast.Div: _Operator("/", 2, is_left_associative=True),
    ast.Pow: _Operator("**", 4),
}
_SIGN_PRECEDENCE = 3


def split(text: str, separator: str) -> list[str]:
    """Split a formula's text at a symbol such as ~, except inside quotes and backticks."""
    parts = [""]
    for token in _TOKEN.finditer(text):
        if token.lastgroup == "symbol" and token[0] == separator:
            parts.append("")
        else:
            parts[-1] += token[0]
    return parts


@lru_cache(maxsize=4096)
def parse(text: str) -> ast.expr:
    """Return the syntax tree of one side of a formula, or of an expression.

    The interaction `a:b` comes out as the power `a ** b`, which binds as tightly. Trees are
    cached, so callers must not change them.
    """
    check_length(text)
    python_text, names = _as_python(text)
    try:
        tree = ast.parse(python_text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(
            f"Cannot read {shorten(text)!r}. Check its brackets, commas and operators; "
            "a name with spaces goes in backticks, like `fat content`."
        ) from error
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names[int(node.id.removeprefix(_PLACEHOLDER))]
        elif isinstance(node, ast.keyword) and node.arg:
            node.arg = names[int(node.arg.removeprefix(_PLACEHOLDER))]
    return tree


def check_length(text: str) -> None:
    """Raise if a formula has more characters than the limit."""
    if len(text) > limits.FORMULA_CHARACTERS:
        raise InputError(
            f"The formula has {len(text):,} characters, and the limit is "
            f"{limits.FORMULA_CHARACTERS:,}. Use shorter names or fewer terms."
        )


def unparse(node: ast.expr, min_precedence: int = 0) -> str:
    """Return the text of a checked expression, with normalised spacing.

    It is put in brackets if its operator binds less tightly than `min_precedence`.
    """
    match node:
        case ast.Name(id=name):
            return quote_name(name)
        case ast.Constant(value=str(text)):
            return f"'{text}'" if '"' in text else f'"{text}"'
        case ast.Constant(value=value):
            return repr(value)
        case ast.Call(func=function, args=arguments):
            return f"{unparse(function)}({', '.join(unparse(argument) for argument in arguments)})"
        case ast.UnaryOp(op=sign, operand=operand):
            precedence = _SIGN_PRECEDENCE
            text = ("-" if isinstance(sign, ast.USub) else "+") + unparse(operand, precedence)
        case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
            symbol, precedence, is_left_associative = _OPERATORS[type(operator)]
            left_text = unparse(left, precedence if is_left_associative else precedence + 1)
            text = left_text + symbol + unparse(right, precedence + 1)
        case _:
            raise AssertionError(f"unchecked expression {ast.dump(node)}")
    return f"({text})" if precedence < min_precedence else text


def literal(node: ast.expr, what: str) -> object:
    """Return the plain value that a node spells: a number, text, flag, None or tuple of those.

    A bare name counts as text. `what` names the argument in the error for anything else.
    """
    match node:
        case ast.Constant(value=value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(value=int(number) | float(number))):
            return -number
        case ast.Tuple(elts=items) | ast.List(elts=items):
            return tuple(literal(item, what) for item in items)
        case ast.Name(id=name):
            return name
    raise InputError(f'{what} must be a plain value, such as 10, (10, 5), True or "cyclic".')


def finite_number(node: ast.expr) -> float | None:
    """Return the value of a node that is a finite number or its negative, and otherwise None."""
    match node:
        case ast.Constant(value=int(number) | float(number)) if abs(number) < _MAX_NUMBER:
            return float(number)
        case ast.UnaryOp(ast.USub(), ast.Constant() as operand):
            magnitude = finite_number(operand)
            return None if magnitude is None else -magnitude
    return None


def shorten(text: str) -> str:
    """Return a formula's text for a message: stripped, and cut with "..." if it is long."""
    text = text.strip()
    if len(text) <= _MAX_QUOTED_CHARACTERS:
        return text
    return text[: _MAX_QUOTED_CHARACTERS - 3] + "..."


def _as_python(text: str) -> tuple[str, list[str]]:
    """Rewrite a formula as Python, with placeholders n0, n1, ... for its names.

    Return that text, and the names that the placeholders stand for.
    """
    names: list[str] = []
    pieces: list[str] = []
    # For each open bracket, whether it belongs to a call. A colon cannot stand inside one.
    open_brackets: list[bool] = []
    for token in _TOKEN.finditer(text):
        kind = token.lastgroup
        piece = token[0]
        if kind == "space":
            continue
        if kind == "other" or piece in ("~", "|") or (piece == ":" and any(open_brackets)):
            raise InputError(
                f"Unexpected {piece!r} in {shorten(text)!r}. A name with unusual characters goes "
                "in backticks, and a group effect is written re(g)."
            )
        if kind == "quoted" or (kind == "name" and piece not in CONSTANTS):
            names.append(piece.strip("`").strip())
            piece = f"{_PLACEHOLDER}{len(names) - 1}"
        elif piece in ("(", "["):
            follows_name = bool(pieces) and pieces[-1].startswith(_PLACEHOLDER)
            open_brackets.append(follows_name)
            if len(open_brackets) > limits.FORMULA_NESTING:
                raise InputError(
                    f"The formula nests brackets more than {limits.FORMULA_NESTING} deep. "
                    "Compute the inner part as a column first."
                )
        elif piece in (")", "]"):
            open_brackets = open_brackets[:-1]
        pieces.append("**" if piece in (":", "^") else CONSTANTS.get(piece, piece))
    return " ".join(pieces), names
