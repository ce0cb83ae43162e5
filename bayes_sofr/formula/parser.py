"""A formula's two sides, and the algebra of +, -, :, *, / and ** between its terms."""

import ast
from dataclasses import dataclass
from functools import reduce

from bayes_sofr.base import limits
from bayes_sofr.errors import InputError
from bayes_sofr.formula.calls import term_spec
from bayes_sofr.formula.expressions import checked_text, columns_of
from bayes_sofr.formula.syntax import parse, shorten, spell, split
from bayes_sofr.terms.recipes import TERM_FUNCTIONS
from bayes_sofr.terms.recipes.linear import INTERCEPT, Linear
from bayes_sofr.terms.recipes.recipe import Input, TermSpec

# With the most arguments that each takes.
_ADDITIONS = {"trials": 1, "event": 1, "cens": 2}


@dataclass(frozen=True)
class Formula:
    """`left` is the response or a parameter's name, and `additions` has the arguments of the calls
    that follow it, such as `y | trials(n)`. `nestings` has the text of each a/b, and the
    variables of its a."""

    left: str
    additions: dict[str, tuple[str, ...]]
    terms: tuple[TermSpec, ...]
    nestings: tuple[tuple[str, tuple[str, ...]], ...] = ()


def parse_formula(text: str) -> Formula:
    if not isinstance(text, str):
        raise InputError(f'A formula must be text, such as "y ~ signal(x)", not {text!r}.')
    if len(text) > limits.FORMULA_CHARACTERS:
        parse(text)  # refuses it
    sides = split(text, "~")
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise InputError(
            f"The formula {shorten(text)!r} needs one ~ with something on each side, "
            'as in "y ~ signal(x)" or "sigma ~ 1".'
        )
    if sides[0].strip().startswith("Surv("):
        raise InputError("In place of R's Surv(time, died), write time | event(died).")
    left, *additions = split(sides[0], "|")
    try:
        terms, nestings = _right_side(parse(sides[1])), _nestings(parse(sides[1]))
    except RecursionError as error:
        raise InputError("The formula chains too many operators. Use fewer terms.") from error
    return Formula(checked_text(parse(left)), _additions(additions), terms, nestings)


def _nestings(node: ast.expr) -> tuple[tuple[str, tuple[str, ...]], ...]:
    found: list[tuple[str, tuple[str, ...]]] = []
    for _, part in _summands(node):
        if isinstance(part, ast.BinOp):
            found += [*_nestings(part.left), *_nestings(part.right)]
            if isinstance(part.op, ast.Div):
                outer = (x.expression for term in _expand(part.left) for x in term.inputs)
                found.append((spell(part), tuple(outer)))
    return tuple(found)


def _additions(texts: list[str]) -> dict[str, tuple[str, ...]]:
    found: dict[str, tuple[str, ...]] = {}
    for is_added, node in (part for text in texts for part in _summands(parse(text))):
        match node:
            case ast.Call(ast.Name(id=name), arguments, []) if (
                is_added and name not in found and 1 <= len(arguments) <= _ADDITIONS.get(name, 0)
            ):
                found[name] = tuple(map(checked_text, arguments))
            case _:
                raise InputError(
                    "Only trials(n), event(d), cens(c) or cens(c, upper) can follow | on the left, "
                    "as in successes | trials(n) ~ x or time | event(died) ~ x."
                )
    if {"event", "cens"} <= set(found):
        raise InputError("event() and cens() both say which rows are censored. Keep one.")
    return found


def _right_side(tree: ast.expr) -> tuple[TermSpec, ...]:
    has_intercept = True
    terms: list[TermSpec] = []
    for added, node in _summands(tree):
        if isinstance(node, ast.Constant) and node.value in (0, 1):
            has_intercept = bool(node.value) == added
        elif added:
            terms = _union(terms, _expand(node))
        else:
            removed = {_identity(term) for term in _expand(node)}
            terms = [term for term in terms if _identity(term) not in removed]
    return (*([INTERCEPT] if has_intercept else []), *terms)


def _summands(node: ast.expr) -> list[tuple[bool, ast.expr]]:
    """The parts of a sum, each with whether it is added. A loop, as sums can be long."""
    parts = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        parts.append((isinstance(node.op, ast.Add), node.right))
        node = node.left
    if isinstance(node, ast.UnaryOp):
        parts.append((isinstance(node.op, ast.UAdd), node.operand))
    else:
        parts.append((True, node))
    return parts[::-1]


def _expand(node: ast.expr) -> list[TermSpec]:
    match node:
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            return [term for term in _right_side(node) if term is not INTERCEPT]
        case ast.BinOp(left, ast.Mult(), right):
            first, second = _expand(left), _expand(right)
            return _union(_union(first, second), _interactions(first, second))
        case ast.BinOp(left, ast.Pow(), right) if not isinstance(right, ast.Constant):
            return _interactions(_expand(left), _expand(right))
        case ast.BinOp(left, ast.Pow(), ast.Constant(value=int(order))) if (
            order > 0 and len(first := _expand(left)) > 1
        ):
            terms = first
            for _ in range(min(order, len(first)) - 1):
                terms = _union(terms, _interactions(terms, first))
            return terms
        case ast.BinOp(left, ast.Div(), right) if not any(
            isinstance(side, ast.Constant | ast.UnaryOp) for side in (left, right)
        ):
            first = _expand(left)
            whole = reduce(lambda product, term: _interactions(product, [term]), first, first[:1])
            return _union(first, _interactions(whole, _expand(right)))
        case ast.Call(ast.Name(id=function)) if function in TERM_FUNCTIONS:
            return [term_spec(function, node)]
    text = checked_text(node)
    if not columns_of(text):
        raise InputError(f"{text} is not a term. Write 1 for an intercept, or 0 for none.")
    if not isinstance(node, ast.Name | ast.Call):
        raise InputError(f"Arithmetic in a formula goes inside I(): write I({shorten(text)}).")
    return [TermSpec(Linear(), text, (Input(text, "either"),))]


def _interactions(first: list[TermSpec], second: list[TermSpec]) -> list[TermSpec]:
    _check_size(len(first) * len(second))
    for term in (*first, *second):
        if term.recipe != Linear():
            raise InputError(
                f"{term.label} cannot enter :, *, / or **. For an interaction use by= or over=, "
                "as in signal(x, by=z), or te(a, b)."
            )
    products = []
    for left in first:
        for right in second:
            inputs = tuple(dict.fromkeys(left.inputs + right.inputs))
            label = ":".join(term_input.expression for term_input in inputs)
            products.append(TermSpec(Linear(), label, inputs))
    return _union([], products)


def _union(terms: list[TermSpec], more: list[TermSpec]) -> list[TermSpec]:
    """A linear term that comes twice, as in `a + a*b`, counts once."""
    merged = {_identity(term): term for term in terms}
    for term in more:
        if merged.setdefault(_identity(term), term) is not term and term.recipe != Linear():
            raise InputError(
                f"Two terms have the label {term.label}. Keep one; options such as k= are not "
                "part of a label."
            )
        if term.label == INTERCEPT.label:
            raise InputError("A column named Intercept cannot be a term. Rename it.")
    _check_size(len(merged))
    return list(merged.values())


def _identity(term: TermSpec) -> object:
    return frozenset(term.inputs) if term.recipe == Linear() else term.label


def _check_size(count: int) -> None:
    if count > limits.TERMS_IN_A_FORMULA:
        raise InputError(
            f"The formula expands to more than {limits.TERMS_IN_A_FORMULA:,} terms. "
            "Use fewer interactions."
        )
