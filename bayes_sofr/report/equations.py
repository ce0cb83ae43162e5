"""A model in mathematical form. It is plain HTML, which unlike MathML wraps on a narrow screen."""

from dataclasses import dataclass

from markupsafe import Markup, escape

from bayes_sofr.design.structure import Block, Layout
from bayes_sofr.terms.margins import Axis, CurveMargin, SmoothAxis

_GREEK = {"mu": "\u03bc", "sigma": "\u03c3", "nu": "\u03bd", "tau": "\u03c4"}
_MOST_TERMS = 40


@dataclass(frozen=True)
class Equation:
    """`terms` are summed, and a line may break between them."""

    left: Markup
    relation: str
    terms: list[Markup]


def equations(layout: Layout) -> list[Equation]:
    """The response's distribution, then each parameter's predictor."""
    family, specification = layout.family, layout.specification
    arguments = [_parameter(name) for name in family.shown]
    arguments += [_variable(expression) for expression in specification.known.values()]
    distribution = Markup("{}({})").format(family.name, Markup(", ").join(arguments))
    lines = [Equation(_variable(specification.response), "\u223c", [distribution])]
    if family.equation:
        left, right = map(Markup, family.equation)
        lines = [Equation(left, "=", [right.format(*arguments)])]
    specs = specification.terms_by_parameter(family)
    for name in family.shown:
        link = family.links[name]
        terms = [_term(block, layout.blocks.index(block) + 1) for block in layout.blocks_of(name)]
        terms += [_variable(t.inputs[0].expression) for t in specs[name] if t.recipe.is_offset]
        if len(terms) > _MOST_TERMS:
            terms[_MOST_TERMS:] = [escape(f"{len(terms) - _MOST_TERMS} more terms")]
        left = _parameter(name)
        if link != "identity":
            left = Markup("{}({})").format(link, left)
        lines.append(Equation(left, "=", terms or [Markup("0")]))
    return lines


def _parameter(name: str) -> Markup:
    return Markup("<i>{}<sub>i</sub></i>").format(_GREEK.get(name, name))


def _variable(name: str, index: str = "i") -> Markup:
    name = name.replace("`", "")
    is_sum = any(sign in name for sign in (" + ", " - ")) and not name.endswith(")")
    return Markup("{}<sub><i>{}</i></sub>").format(f"({name})" if is_sum else name, index)


def _term(block: Block, number: int) -> Markup:
    """The recipe's equation, filled from the term's margins."""
    factors, levels, arguments, curve, lags = [], [], [], Markup(), 0
    for margin, source in zip(block.term.margins, block.inputs, strict=True):
        if isinstance(margin, CurveMargin):
            arguments.append(Markup("<i>s</i>"))
            curve = _variable(margin.name)
        elif lags := source.lags:
            levels.append(Markup("<i>l</i>"))
            factors.append(_variable(source.expression, "i\u2212l"))
        else:
            role = (
                arguments
                if isinstance(margin, SmoothAxis)
                else levels
                if isinstance(margin, Axis)
                else factors
            )
            role.append(_variable(margin.name))
    symbol = Markup("<i>{}</i><sub>{}</sub>").format(block.recipe.letter, number)
    symbol += Markup("[{}]").format(Markup(", ").join(levels)) if levels else ""
    effect = symbol + (Markup("({})").format(Markup(", ").join(arguments)) if arguments else "")
    fields = {"symbol": symbol, "effect": effect, "curve": curve, "lags": lags}
    return Markup(block.recipe.equation).format(factors=Markup(" ").join(factors), **fields).strip()
