"""One term of a formula: what it reads, its options and its label."""

import ast
from dataclasses import dataclass, field
from typing import Any

from bayes_sofr.base import limits
from bayes_sofr.errors import InputError, check_choice, check_count, check_share, unknown
from bayes_sofr.formula.expressions import checked_text
from bayes_sofr.formula.syntax import literal, spell
from bayes_sofr.terms.bases import BASES
from bayes_sofr.terms.margins import SCORE_PENALTIES


@dataclass(frozen=True)
class Input:
    """Something that a term reads from the data.

    `kind` is "number", "factor", "either" (the data decide) or "curve". `expression` is a
    column expression, or a curve's name.
    """

    expression: str
    kind: str
    lags: int = 0
    derivative: int = 0
    window: int = 0

    @property
    def name(self) -> str:
        """As it stands in a label."""
        if self.kind != "curve":
            return self.expression
        name = spell(ast.Name(self.expression))
        return f"deriv({name}, {self.derivative})" if self.derivative else name


@dataclass(frozen=True)
class TermSpec:
    """`kind` is "intercept", "linear", or the name of the term's function."""

    kind: str
    label: str
    inputs: tuple[Input, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)


INTERCEPT = TermSpec("intercept", "Intercept")

_SPLINE_OPTIONS = ("k", "order", "basis", "shrink")
# Function: the kinds of its positional inputs, and its options in positional order.
_SIGNATURES: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "s": (("number",), (*_SPLINE_OPTIONS, "by")),
    "te": (("number", "number"), _SPLINE_OPTIONS),
    "re": (("factor",), ("by",)),
    "signal": (("curve",), (*_SPLINE_OPTIONS, "by", "over")),
    "fpc": (("curve",), ("pve", "k", "penalty", "by", "over")),
    "lags": (("number",), ("count",)),
    "offset": (("number",), ()),
}


def term_spec(function: str, call: ast.Call) -> TermSpec:
    """Check a call such as `signal(x, by=z, k=30)`."""
    kinds, option_names = _SIGNATURES[function]
    given = _arguments(function, call, len(kinds), option_names)
    inputs = [_input(node, kind) for node, kind in zip(call.args, kinds, strict=False)]
    shown = [term_input.name for term_input in inputs]
    if "by" in given and "over" in given:
        raise InputError(f"{function}({shown[0]}) takes by= or over=, not both. Use two terms.")
    options: dict[str, Any] = {}
    for modifier in ("by", "over"):
        if modifier in given:
            numeric = modifier == "over" or function == "re"
            inputs.append(_input(given.pop(modifier), "number" if numeric else "either"))
            shown.append(f"{modifier}={inputs[-1].name}")
            options["modifier"] = modifier
    label = f"{function}({', '.join(shown)})"
    values = {name: literal(node, f"{label}: {name}") for name, node in given.items()}
    if function == "lags":
        if "count" not in values:
            raise InputError(f"{label} needs the number of lags, as in lags({shown[0]}, 10).")
        count = check_count(f"{label}: the number of lags", values["count"], most=limits.LAGS)
        return TermSpec(function, label, (Input(inputs[0].expression, "number", lags=count),))
    directions = 2 if function == "te" or options.get("modifier") == "over" else 1
    for name, value in values.items():
        if value is not None:
            options[name] = _option(name, value, label, directions)
    return TermSpec(function, label, tuple(inputs), options)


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
        case ast.Call(ast.Name(id="deriv"), [ast.Name(id=name), *_]):
            given = _arguments("deriv", node, 1, ("order", "window"))
            values = {key: literal(value, f"deriv(): {key}") for key, value in given.items()}
            order = check_count(f"deriv({name}): order", values.get("order", 1), most=4)
            window = 0
            if "window" in values:
                window = check_count(f"deriv({name}): window", values["window"], order + 3, 999)
            return Input(name, "curve", derivative=order, window=window)
    raise InputError(
        "signal() and fpc() take a curve's name, or deriv(name, order). "
        "Apply any other transform to the data first."
    )


def _option(name: str, value: Any, label: str, directions: int) -> Any:
    what = f"{label}: {name}"
    if name == "shrink":
        if not isinstance(value, bool):
            raise InputError(f"{what} must be True or False, not {value!r}.")
        return value
    if name == "pve":
        return 1.0 if value == 1 else check_share(what, value)
    if name == "penalty":
        return check_choice("penalty", value, SCORE_PENALTIES, label)
    # k, order and basis take one value for all directions, or one for each.
    if isinstance(value, tuple) and len(value) != directions:
        raise InputError(f"{what} takes {'one or two values' if directions > 1 else 'one value'}.")
    values = value if isinstance(value, tuple) else (value,)
    if name == "basis":
        return tuple(check_choice("basis", item, BASES, label) for item in values)
    least, most = (1, limits.BASIS_SIZE) if name == "k" else (0, 10)
    return tuple(check_count(what, item, least, most) for item in values)
