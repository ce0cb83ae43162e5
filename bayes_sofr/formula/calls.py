"""Calls in a formula: a term's, read by its recipe's signature, and the steps of a curve."""

import ast

from bayes_sofr.errors import InputError, unknown
from bayes_sofr.formula.expressions import checked_text
from bayes_sofr.formula.syntax import literal
from bayes_sofr.terms.recipes import RECIPES
from bayes_sofr.terms.recipes.recipe import Input, TermSpec
from bayes_sofr.terms.steps import STEPS


def term_spec(function: str, call: ast.Call) -> TermSpec:
    """Check a call such as `signal(x, by=z, k=30)`."""
    recipe = RECIPES[function]
    given = _arguments(function, call, len(recipe.inputs), (*recipe.options, *recipe.modifiers))
    inputs = [_input(node, kind) for node, kind in zip(call.args, recipe.inputs, strict=False)]
    shown = [term_input.name for term_input in inputs]
    modifier, *others = [name for name in recipe.modifiers if name in given] or [""]
    if others:
        raise InputError(f"{function}({shown[0]}) takes by= or over=, not both. Use two terms.")
    if modifier:
        inputs.append(_input(given.pop(modifier), recipe.modifiers[modifier]))
        shown.append(f"{modifier}={inputs[-1].name}")
    label, directions = f"{function}({', '.join(shown)})", recipe.directions(modifier)
    options = {
        name: recipe.options[name].checked(label, name, literal(x, f"{label}: {name}"), directions)
        for name, x in given.items()
    }
    return recipe.completed(TermSpec(recipe, label, tuple(inputs), options, modifier))


def _arguments(
    function: str, call: ast.Call, required: int, names: tuple[str, ...]
) -> dict[str, ast.expr]:
    """The options of a call, by name."""
    if not required <= len(call.args) <= required + len(names):
        raise InputError(
            f"{function}() takes {required} variable{'s' * (required > 1)} and then its options "
            f"({', '.join(names) or 'none'}), but got {len(call.args)} arguments."
        )
    given = dict(zip(names, call.args[required:], strict=False))
    for keyword in call.keywords:
        if keyword.arg not in names:
            raise unknown("option", keyword.arg, names, f"{function}()")
        if keyword.arg in given:
            raise InputError(f"{function}() got {keyword.arg} twice. Remove one.")
        given[keyword.arg] = keyword.value
    return {
        name: node
        for name, node in given.items()
        if not (isinstance(node, ast.Constant) and node.value is None)
    }


def _input(node: ast.expr, kind: str) -> Input:
    if kind != "curve":
        return Input(checked_text(node), kind)
    match node:
        case ast.Name(id=name):
            return Input(name, "curve")
        case ast.Call(ast.Name(id=name), [curve, *_]) if name in STEPS:
            inner, given = _input(curve, kind), _arguments(name, node, 1, STEPS[name].signature)
            options = {key: literal(value, f"{name}(): {key}") for key, value in given.items()}
            step = STEPS[name].checked(f"{name}({inner.name})", **options)
            return Input(inner.expression, kind, steps=(*inner.steps, step))
    raise InputError(
        "signal() and fpc() take a curve's name, or deriv(name, order). "
        "Apply any other transform to the data first."
    )
