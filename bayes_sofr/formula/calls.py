"""Calls in a formula: a term's, read by its recipe's signature, and the steps of a curve."""

import ast
from typing import Any

from bayes_sofr.base import limits
from bayes_sofr.errors import InputError, listing, unknown
from bayes_sofr.formula.expressions import checked_text
from bayes_sofr.formula.syntax import literal, spell
from bayes_sofr.terms.recipes import RECIPES, TERM_FUNCTIONS
from bayes_sofr.terms.recipes.recipe import Input, Recipe, TermSpec
from bayes_sofr.terms.steps import STEP_FUNCTIONS, STEPS
from bayes_sofr.terms.steps.pointwise import FUNCTIONS, Pointwise

_CURVE = "CURVE"


def term_spec(function: str, call: ast.Call) -> TermSpec:
    """Check a call such as `signal(x, by=z, k=30)`."""
    recipe = RECIPES[function]
    last = [name for name, option in recipe.options.items() if option.is_last]
    names = (*(name for name in recipe.options if name not in last), *recipe.modifiers, *last)
    given = _arguments(function, call, len(recipe.inputs), names)
    recipe = _variant(recipe, given)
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


def _variant(recipe: Recipe, given: dict[str, ast.expr]) -> Recipe:
    for (option, value), name in recipe.variants.items():
        if getattr(given.get(option), "value", None) == value:
            if others := [x for x in given if x not in RECIPES[name].options]:
                raise InputError(
                    f'{recipe.name}() with {option}="{value}" takes no {others[0]}=. Remove one.'
                )
            return RECIPES[name]
    return recipe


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
        case ast.Call(ast.Name(id=name), [curve, *_]) if name in STEP_FUNCTIONS:
            inner, given = _input(curve, kind), _arguments(name, node, 1, STEPS[name].signature)
            options = {key: literal(value, f"{name}(): {key}") for key, value in given.items()}
            step = STEPS[name].checked(f"{name}({inner.name})", **options)
            return Input(inner.expression, kind, steps=(*inner.steps, step))
    operations: list[Any] = []
    curve, outline = _peeled(node, operations, 0)
    if not operations:
        raise InputError(
            "A curve goes in by its name, through functions and arithmetic with numbers, and "
            f"through {listing(f'{name}()' for name in STEP_FUNCTIONS)}. Apply any other "
            "transform to the data first."
        )
    inner, step = (
        _input(curve, kind),
        Pointwise(spell(outline).replace(_CURVE, "{}"), tuple(operations)),
    )
    return Input(inner.expression, kind, steps=(*inner.steps, step))


def _peeled(node: ast.expr, operations: list[Any], depth: int) -> tuple[ast.expr, ast.expr]:
    """What stands inside the pointwise `operations`, and the tree with a placeholder for it."""
    if depth > limits.OPERATIONS_IN_AN_EXPRESSION:
        raise InputError("A curve goes through too many operations. Apply them to the data first.")
    match node:
        case ast.Call(ast.Name(id=name), [inner], []) if name.removeprefix("np.") in FUNCTIONS:
            curve, outline = _peeled(inner, operations, depth + 1)
            operations.append((name.removeprefix("np."), (None,)))
            return curve, ast.Call(node.func, [outline], [])
        case ast.UnaryOp(operator, inner):
            curve, outline = _peeled(inner, operations, depth + 1)
            operations.append((type(operator).__name__, (None,)))
            return curve, ast.UnaryOp(operator, outline)
        case ast.BinOp(left, operator, right):
            numbers = _number(left), _number(right)
            if numbers.count(None) == 1:
                is_left = numbers[0] is None
                curve, outline = _peeled(left if is_left else right, operations, depth + 1)
                operations.append((type(operator).__name__, numbers))
                left, right = (outline, right) if is_left else (left, outline)
                return curve, ast.BinOp(left, operator, right)
        case ast.Call(ast.Name(id=name)) if name not in (
            *STEP_FUNCTIONS,
            *TERM_FUNCTIONS,
            *FUNCTIONS,
        ):
            raise unknown("step", name, [*STEP_FUNCTIONS, *FUNCTIONS])
    return node, ast.Name(_CURVE)


def _number(node: ast.expr) -> float | None:
    match node:
        case ast.Constant(value=int(number) | float(number)) if abs(number) < 1e308:
            return float(number)
        case ast.UnaryOp(ast.USub(), ast.Constant() as inner) if (
            size := _number(inner)
        ) is not None:
            return -size
    return None
