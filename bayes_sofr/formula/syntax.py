"""Text to a syntax tree and back, by Python's own parser.

Names are masked first, so that `yield`, `body.mass` and names in backticks are all just names.
"""

import ast
import re
from functools import lru_cache
from typing import Any

from bayes_sofr.base import limits
from bayes_sofr.errors import InputError
from bayes_sofr.terms.names import CONSTANTS, quoted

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

# Operator: its spelling and its precedence.
_OPERATORS: dict[type, tuple[str, int]] = {
    ast.Eq: (" == ", 0),
    ast.NotEq: (" != ", 0),
    ast.Lt: (" < ", 0),
    ast.LtE: (" <= ", 0),
    ast.Gt: (" > ", 0),
    ast.GtE: (" >= ", 0),
    ast.Add: (" + ", 1),
    ast.Sub: (" - ", 1),
    ast.Mult: ("*", 2),
    ast.Div: ("/", 2),
    ast.Pow: ("**", 4),
}
_SIGN_PRECEDENCE = 3


def split(text: str, separator: str) -> list[str]:
    """Split at a symbol, except inside quotes."""
    parts = [""]
    for token in _TOKEN.finditer(text):
        if token.lastgroup == "symbol" and token[0] == separator:
            parts.append("")
        else:
            parts[-1] += token[0]
    return parts


@lru_cache(maxsize=4096)
def parse(text: str) -> ast.expr:
    """The tree of `text`. The interaction `a:b` comes out as the power `a ** b`, which binds
    as tightly. Callers must not change the tree."""
    names: list[str] = []
    masked = _mask(text, names)
    try:
        tree = ast.parse(masked, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(
            f"Cannot read {shorten(text)!r}. Check its brackets, commas and operators; "
            "a name with spaces goes in backticks, like `fat content`."
        ) from error
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names[int(node.id[1:])]
        elif isinstance(node, ast.keyword) and node.arg:
            node.arg = names[int(node.arg[1:])]
    return tree


def _mask(text: str, names: list[str]) -> str:
    if len(text) > limits.FORMULA_CHARACTERS:
        raise InputError(
            f"The formula has {len(text):,} characters, and the limit is "
            f"{limits.FORMULA_CHARACTERS:,}. Use shorter names or fewer terms."
        )
    pieces: list[str] = []
    in_call: list[bool] = []
    for token in _TOKEN.finditer(text):
        kind, piece = token.lastgroup, token[0]
        if kind == "space":
            continue
        if kind == "other" or piece in ("~", "|") or (piece == ":" and any(in_call)):
            raise InputError(
                f"Unexpected {piece!r} in {shorten(text)!r}. A name with unusual characters goes "
                "in backticks, and a group effect is written re(g)."
            )
        if kind == "quoted" or (kind == "name" and piece not in CONSTANTS):
            names.append(piece.strip("`").strip())
            piece = f"n{len(names) - 1}"
        elif piece in ("(", "["):
            in_call.append(bool(pieces) and pieces[-1].startswith("n"))
            if len(in_call) > limits.FORMULA_NESTING:
                raise InputError(
                    f"The formula nests brackets more than {limits.FORMULA_NESTING} deep. "
                    "Compute the inner part as a column first."
                )
        elif piece in (")", "]"):
            in_call = in_call[:-1]
        pieces.append("**" if piece in (":", "^") else CONSTANTS.get(piece, piece))
    return " ".join(pieces)


def spell(node: ast.expr, least_precedence: int = 0) -> str:
    """The text of a checked expression, with normalised spacing."""
    match node:
        case ast.Name(id=name):
            return quoted(name)
        case ast.Constant(value=str(text)):
            return f"'{text}'" if '"' in text else f'"{text}"'
        case ast.Constant(value=value):
            return repr(value)
        case ast.Call(func=function, args=arguments):
            return f"{spell(function)}({', '.join(spell(argument) for argument in arguments)})"
        case ast.UnaryOp(op=sign, operand=operand):
            precedence = _SIGN_PRECEDENCE
            text = ("-" if isinstance(sign, ast.USub) else "+") + spell(operand, precedence)
        case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
            symbol, precedence = _OPERATORS[type(operator)]
            binds_left = precedence in (1, 2)
            text = spell(left, precedence + (not binds_left)) + symbol
            text += spell(right, precedence + 1)
        case _:
            raise AssertionError(f"unchecked expression {ast.dump(node)}")
    return f"({text})" if precedence < least_precedence else text


def literal(node: ast.expr, what: str) -> Any:
    """A number, text, flag or tuple of those."""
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


def shorten(text: str) -> str:
    text = text.strip()
    return text if len(text) <= 120 else text[:117] + "..."
