"""Reading the calls in a formula: a term with its options, and the steps that prepare a curve."""

import ast
from typing import NamedTuple

from bayes_sofr.base import limits
from bayes_sofr.errors import InputError, listing, unknown_name_error
from bayes_sofr.formula.expressions import checked_text, columns_of
from bayes_sofr.formula.syntax import finite_number, literal, unparse
from bayes_sofr.terms.kinds import InputKind
from bayes_sofr.terms.recipes import RECIPES, TERM_FUNCTIONS
from bayes_sofr.terms.recipes.recipe import Input, Recipe, TermSpec
from bayes_sofr.terms.steps import STEP_FUNCTIONS, STEPS
from bayes_sofr.terms.steps.pointwise import FUNCTIONS, Pointwise

_CURVE_PLACEHOLDER = "CURVE"


class _PointwiseChain(NamedTuple):
    """An expression such as `log(snv(x) + 1)`, split into a curve and the arithmetic on it.

    Attributes
    ----------
    curve : ast.expr
        What the operations act on: here `snv(x)`.
    template : ast.expr
        The expression with a placeholder for that curve.
    operations : tuple
        Innermost first, each as its name and its arguments, with None for the curve.
    """

    curve: ast.expr
    template: ast.expr
    operations: tuple[tuple[str, tuple[float | None, ...]], ...] = ()

    def followed_by(
        self, name: str, arguments: tuple[float | None, ...], template: ast.expr
    ) -> "_PointwiseChain":
        """Return the chain with one more operation, after which it is written as `template`."""
        return _PointwiseChain(self.curve, template, (*self.operations, (name, arguments)))


def term_spec(function: str, call: ast.Call) -> TermSpec:
    """Check a call such as `signal(x, by=z, k=30)`, and return the term that it specifies."""
    recipe = RECIPES[function]
    given = _options_by_name(function, call, len(recipe.inputs), _option_order(recipe))
    recipe = _select_variant(recipe, given)
    inputs = [_read_input(node, kind) for node, kind in zip(call.args, recipe.inputs, strict=False)]
    label_parts = [term_input.name for term_input in inputs]
    modifiers = [name for name in recipe.modifiers if name in given]
    if len(modifiers) > 1:
        raise InputError(
            f"{function}({label_parts[0]}) takes by= or over=, not both. Use two terms."
        )
    modifier = modifiers[0] if modifiers else ""
    if modifier:
        inputs.append(_read_input(given.pop(modifier), recipe.modifiers[modifier]))
        label_parts.append(f"{modifier}={inputs[-1].name}")
    label = f"{function}({', '.join(label_parts)})"
    directions = recipe.directions(modifier)
    options = {}
    for name, node in given.items():
        value = literal(node, f"{label}: {name}")
        options[name] = recipe.options[name].check_value(label, name, value, directions)
    return recipe.complete_spec(TermSpec(recipe, label, tuple(inputs), options, modifier))


def _option_order(recipe: Recipe) -> tuple[str, ...]:
    """Return the names of a term's options, with by and over, in their positional order."""
    last = [name for name, option in recipe.options.items() if option.is_last]
    first = [name for name in recipe.options if name not in last]
    return (*first, *recipe.modifiers, *last)


def _select_variant(recipe: Recipe, given: dict[str, ast.expr]) -> Recipe:
    """Return the recipe that an option such as domain="variable" selects, or else `recipe`."""
    for (option, value), variant_name in recipe.variants.items():
        if getattr(given.get(option), "value", None) != value:
            continue
        variant = RECIPES[variant_name]
        for name in given:
            if name not in variant.options:
                raise InputError(
                    f'{recipe.name}() with {option}="{value}" takes no {name}=. Remove one.'
                )
        return variant
    return recipe


def _options_by_name(
    function: str, call: ast.Call, variable_count: int, names: tuple[str, ...]
) -> dict[str, ast.expr]:
    """Return a call's options by name, whether given by position or keyword, except any None.

    The call's first `variable_count` arguments are variables, and the options `names` follow.
    """
    if not variable_count <= len(call.args) <= variable_count + len(names):
        noun = "variables" if variable_count > 1 else "variable"
        raise InputError(
            f"{function}() takes {variable_count} {noun} and then its options "
            f"({', '.join(names) or 'none'}), but got {len(call.args)} arguments."
        )
    given = dict(zip(names, call.args[variable_count:], strict=False))
    for keyword in call.keywords:
        if keyword.arg not in names:
            raise unknown_name_error("option", keyword.arg, names, f"{function}()")
        if keyword.arg in given:
            raise InputError(f"{function}() got {keyword.arg} twice. Remove one.")
        given[keyword.arg] = keyword.value
    return {
        name: node
        for name, node in given.items()
        if not (isinstance(node, ast.Constant) and node.value is None)
    }


def _read_input(node: ast.expr, kind: InputKind) -> Input:
    """Read one variable of a term: a curve with its steps, or an expression on columns."""
    if kind == "curve":
        return _read_curve(node)
    text = checked_text(node)
    if kind == "factor" and not columns_of(text):
        raise InputError(f"{text} cannot group the rows. Name a column, as in re(site).")
    return Input(text, kind)


def _read_curve(node: ast.expr) -> Input:
    """Read an expression such as `deriv(log(x), 1)` as a curve's name and its steps."""
    match node:
        case ast.Name(id=name):
            return Input(name, "curve")
        case ast.Call(ast.Name(id=name), [curve, *_]) if name in STEP_FUNCTIONS:
            inner = _read_curve(curve)
            given = _options_by_name(name, node, 1, STEPS[name].signature)
            options = {key: literal(value, f"{name}(): {key}") for key, value in given.items()}
            step = STEPS[name].from_options(f"{name}({inner.name})", **options)
            return Input(inner.expression, "curve", steps=(*inner.steps, step))
    chain = _split_pointwise(node)
    if not chain.operations:
        raise InputError(
            "A curve goes in by its name, through functions and arithmetic with numbers, and "
            f"through {listing(f'{name}()' for name in STEP_FUNCTIONS)}. Apply any other "
            "transform to the data first."
        )
    inner = _read_curve(chain.curve)
    text = unparse(chain.template).replace(_CURVE_PLACEHOLDER, "{}")
    return Input(inner.expression, "curve", steps=(*inner.steps, Pointwise(text, chain.operations)))


def _split_pointwise(node: ast.expr, depth: int = 0) -> _PointwiseChain:
    """Split the outer functions and arithmetic with numbers from the curve that they act on."""
    if depth > limits.OPERATIONS_IN_AN_EXPRESSION:
        raise InputError("A curve goes through too many operations. Apply them to the data first.")
    match node:
        case ast.Call(ast.Name(id=name), [inner], []) if name.removeprefix("np.") in FUNCTIONS:
            chain = _split_pointwise(inner, depth + 1)
            template: ast.expr = ast.Call(node.func, [chain.template], [])
            return chain.followed_by(name.removeprefix("np."), (None,), template)
        case ast.UnaryOp(sign, inner):
            chain = _split_pointwise(inner, depth + 1)
            template = ast.UnaryOp(sign, chain.template)
            return chain.followed_by(type(sign).__name__, (None,), template)
        case ast.BinOp(left, operator, right):
            left_number = finite_number(left)
            right_number = finite_number(right)
            if left_number is None and right_number is not None:
                chain = _split_pointwise(left, depth + 1)
                template = ast.BinOp(chain.template, operator, right)
                return chain.followed_by(type(operator).__name__, (None, right_number), template)
            if left_number is not None and right_number is None:
                chain = _split_pointwise(right, depth + 1)
                template = ast.BinOp(left, operator, chain.template)
                return chain.followed_by(type(operator).__name__, (left_number, None), template)
        case ast.Call(ast.Name(id=name)):
            if name not in (*STEP_FUNCTIONS, *TERM_FUNCTIONS, *FUNCTIONS):
                raise unknown_name_error("step", name, [*STEP_FUNCTIONS, *FUNCTIONS])
    return _PointwiseChain(node, ast.Name(_CURVE_PLACEHOLDER))
