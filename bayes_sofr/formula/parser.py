"""Parsing a formula's two sides, with R's algebra of +, -, :, *, / and ** between terms."""

import ast
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from bayes_sofr.base import limits
from bayes_sofr.errors import InputError
from bayes_sofr.formula.calls import term_spec
from bayes_sofr.formula.expressions import checked_text, columns_of
from bayes_sofr.formula.syntax import check_length, parse, shorten, split, unparse
from bayes_sofr.terms.recipes import TERM_FUNCTIONS
from bayes_sofr.terms.recipes.linear import INTERCEPT, Linear
from bayes_sofr.terms.recipes.recipe import Input, TermSpec

# The calls that may follow the response after a |, which brms calls addition terms.
AdditionName: TypeAlias = Literal["trials", "event", "cens"]

_MAX_ARGUMENTS_OF_ADDITION: dict[AdditionName, int] = {"trials": 1, "event": 1, "cens": 2}


class Nesting(NamedTuple):
    """A use of R's nesting `a/b` in a formula: its text, and the variables of the outer part a."""

    text: str
    outer_variables: tuple[str, ...]


@dataclass(frozen=True)
class Formula:
    """One parsed formula, such as `y | trials(n) ~ z + signal(x)`.

    Attributes
    ----------
    left : str
        The expression of the response, or the name of a distribution parameter.
    additions : dict
        The arguments of each call that follows the response: here {"trials": ("n",)}.
    terms : tuple of TermSpec
        The terms of the right side, expanded, and led by the intercept if there is one.
    nestings : tuple of Nesting
        Each `a/b` on the right side, kept since the user may have meant a ratio.
    """

    left: str
    additions: dict[AdditionName, tuple[str, ...]]
    terms: tuple[TermSpec, ...]
    nestings: tuple[Nesting, ...] = ()


class _Summand(NamedTuple):
    """One part of a sum, and whether it is added or subtracted."""

    is_added: bool
    node: ast.expr


def parse_formula(text: str) -> Formula:
    """Parse a formula such as "y ~ z + signal(x)", or raise an error that says what is wrong."""
    if not isinstance(text, str):
        raise InputError(f'A formula must be text, such as "y ~ signal(x)", not {text!r}.')
    check_length(text)
    sides = split(text, "~")
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise InputError(
            f"The formula {shorten(text)!r} needs one ~ with something on each side, "
            'as in "y ~ signal(x)" or "sigma ~ 1".'
        )
    left_side, right_side = sides
    if left_side.strip().startswith("Surv("):
        raise InputError("In place of R's Surv(time, died), write time | event(died).")
    left, *additions = split(left_side, "|")
    try:
        tree = parse(right_side)
        terms = _expand_sum(tree)
        nestings = _find_nestings(tree)
    except RecursionError as error:
        raise InputError("The formula chains too many operators. Use fewer terms.") from error
    return Formula(_checked_left(left), _parse_additions(additions), terms, nestings)


def _checked_left(text: str) -> str:
    """Return the normalised text of a formula's response or parameter, which cannot be a term."""
    node = parse(text)
    match node:
        case ast.Call(ast.Name(id=function)) if function in TERM_FUNCTIONS:
            raise InputError(
                f"{function}() is a term, and cannot stand on the left of ~. The response is one "
                "number for each row, and never a curve."
            )
    return checked_text(node)


def _find_nestings(node: ast.expr) -> tuple[Nesting, ...]:
    """Return every `a/b` among the terms of a formula's right side."""
    nestings: list[Nesting] = []
    for _, part in _summands(node):
        if not isinstance(part, ast.BinOp):
            continue
        nestings += _find_nestings(part.left)
        nestings += _find_nestings(part.right)
        if isinstance(part.op, ast.Div):
            outer_variables: list[str] = []
            for term in _expand(part.left):
                outer_variables += [term_input.expression for term_input in term.inputs]
            nestings.append(Nesting(unparse(part), tuple(outer_variables)))
    return tuple(nestings)


def _parse_additions(texts: list[str]) -> dict[AdditionName, tuple[str, ...]]:
    """Return the arguments of the calls, such as trials(n), that follow | after the response."""
    additions: dict[AdditionName, tuple[str, ...]] = {}
    for text in texts:
        for is_added, node in _summands(parse(text)):
            name = _addition_name(node)
            if name is None or name in additions or not is_added:
                raise InputError(
                    "Only trials(n), event(d), cens(c) or cens(c, upper) can follow | on the left, "
                    "as in successes | trials(n) ~ x or time | event(died) ~ x."
                )
            assert isinstance(node, ast.Call), "only a call has an addition's name"
            additions[name] = tuple(map(checked_text, node.args))
    if "event" in additions and "cens" in additions:
        raise InputError("event() and cens() both say which rows are censored. Keep one.")
    return additions


def _addition_name(node: ast.expr) -> AdditionName | None:
    """Return "trials", "event" or "cens" if the node is a valid call of that, or else None."""
    match node:
        case ast.Call(ast.Name(id=called), arguments, []):
            for name, max_arguments in _MAX_ARGUMENTS_OF_ADDITION.items():
                if called == name and 1 <= len(arguments) <= max_arguments:
                    return name
    return None


def _expand_sum(tree: ast.expr) -> tuple[TermSpec, ...]:
    """Return the terms of a sum, led by the intercept unless `0` or `- 1` removes it."""
    has_intercept = True
    terms: list[TermSpec] = []
    for is_added, node in _summands(tree):
        if isinstance(node, ast.Constant) and node.value in (0, 1):
            has_intercept = bool(node.value) == is_added
        elif is_added:
            terms = _union(terms, _expand(node))
        else:
            removed = {_term_key(term) for term in _expand(node)}
            terms = [term for term in terms if _term_key(term) not in removed]
    return (INTERCEPT, *terms) if has_intercept else tuple(terms)


def _summands(node: ast.expr) -> list[_Summand]:
    """Split a sum into its parts, from left to right.

    This is a loop, since a long sum would exceed the depth of recursion.
    """
    parts = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        parts.append(_Summand(isinstance(node.op, ast.Add), node.right))
        node = node.left
    if isinstance(node, ast.UnaryOp):
        parts.append(_Summand(isinstance(node.op, ast.UAdd), node.operand))
    else:
        parts.append(_Summand(True, node))
    return parts[::-1]


def _expand(node: ast.expr) -> list[TermSpec]:
    """Return the terms that a part of a formula stands for: `a*b` gives a, b and a:b."""
    match node:
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            return [term for term in _expand_sum(node) if term is not INTERCEPT]
        case ast.BinOp(left, ast.Mult(), right):
            first = _expand(left)
            second = _expand(right)
            return _union(_union(first, second), _interactions(first, second))
        # This is a:b, which `parse` turns into a power.
        case ast.BinOp(left, ast.Pow(), right) if not isinstance(right, ast.Constant):
            return _interactions(_expand(left), _expand(right))
        case ast.BinOp(left, ast.Pow(), ast.Constant(value=int(order))) if order > 0:
            terms = _expand(left)
            if len(terms) > 1:  # the power of one term is arithmetic
                return _interactions_up_to(terms, order)
        case ast.BinOp(left, ast.Div(), right):
            if not any(isinstance(side, ast.Constant | ast.UnaryOp) for side in (left, right)):
                return _expand_nesting(left, right)
        case ast.Call(ast.Name(id=function)) if function in TERM_FUNCTIONS:
            return [term_spec(function, node)]
    return [_linear_term(node)]


def _linear_term(node: ast.expr) -> TermSpec:
    """Return the linear term of a column or a call such as log(z). Raise for bare arithmetic."""
    text = checked_text(node)
    if not columns_of(text):
        raise InputError(f"{text} is not a term. Write 1 for an intercept, or 0 for none.")
    if not isinstance(node, ast.Name | ast.Call):
        raise InputError(f"Arithmetic in a formula goes inside I(): write I({shorten(text)}).")
    return TermSpec(Linear(), text, (Input(text, "either"),))


def _interactions_up_to(main_effects: list[TermSpec], order: int) -> list[TermSpec]:
    """Return the terms with all their interactions up to this order, as `(a + b + c)**2` does."""
    terms = main_effects
    for _ in range(min(order, len(main_effects)) - 1):
        terms = _union(terms, _interactions(terms, main_effects))
    return terms


def _expand_nesting(outer: ast.expr, inner: ast.expr) -> list[TermSpec]:
    """Return the terms of `outer/inner`. As in R, `(a + b)/c` gives a, b and a:b:c."""
    outer_terms = _expand(outer)
    full_interaction = outer_terms[:1]
    for term in outer_terms:
        full_interaction = _interactions(full_interaction, [term])
    return _union(outer_terms, _interactions(full_interaction, _expand(inner)))


def _interactions(first: list[TermSpec], second: list[TermSpec]) -> list[TermSpec]:
    """Return the interaction of each first term with each second one. All must be linear."""
    _check_term_count(len(first) * len(second))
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
    """Return the terms, followed by those of `more` that are new.

    A linear term that comes twice, as in `a + a*b`, counts once. Any other repeat is an error.
    """
    merged = {_term_key(term): term for term in terms}
    for term in more:
        is_repeat = merged.setdefault(_term_key(term), term) is not term
        if is_repeat and term.recipe != Linear():
            raise InputError(
                f"Two terms have the label {term.label}. Keep one; options such as k= are not "
                "part of a label."
            )
        if term.label == INTERCEPT.label:
            raise InputError("A column named Intercept cannot be a term. Rename it.")
    _check_term_count(len(merged))
    return list(merged.values())


def _term_key(term: TermSpec) -> Hashable:
    """Return a key that is equal for two spellings of one term, such as a:b and b:a."""
    return frozenset(term.inputs) if term.recipe == Linear() else term.label


def _check_term_count(count: int) -> None:
    """Raise if a formula expands to more terms than the limit."""
    if count > limits.TERMS_IN_A_FORMULA:
        raise InputError(
            f"The formula expands to more than {limits.TERMS_IN_A_FORMULA:,} terms. "
            "Use fewer interactions."
        )
