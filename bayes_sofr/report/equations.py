"""A model in mathematical form. It is plain HTML, which unlike MathML wraps on a narrow screen."""

from dataclasses import dataclass

from markupsafe import Markup, escape

from bayes_sofr.design.structure import Block, Layout
from bayes_sofr.terms.margins import Axis, CurveMargin, SmoothAxis

_GREEK = {"mu": "\u03bc", "sigma": "\u03c3", "nu": "\u03bd", "tau": "\u03c4"}
_MAX_TERMS = 40


@dataclass(frozen=True)
class Equation:
    """One line of a model: `left`, a `relation` such as "=", and the `terms` that are summed.

    The page may break the line between terms.
    """

    left: Markup
    relation: str
    terms: list[Markup]


def equations(layout: Layout) -> list[Equation]:
    """Return the model as HTML equations: the response's distribution, then each predictor."""
    predictors = [_predictor_equation(layout, name) for name in layout.family.shown]
    return [_response_equation(layout), *predictors]


def _response_equation(layout: Layout) -> Equation:
    """Return the model's first equation, such as y ~ normal(mu, sigma), or a Cox model's hazard."""
    family, specification = layout.family, layout.specification
    arguments = [_parameter_html(name) for name in family.shown]
    arguments += [_variable_html(expression) for expression in specification.known.values()]
    if family.equation:
        left, right = map(Markup, family.equation)
        return Equation(left, "=", [right.format(*arguments)])
    distribution = Markup("{}({})").format(family.name, Markup(", ").join(arguments))
    return Equation(_variable_html(specification.response), "\u223c", [distribution])


def _predictor_equation(layout: Layout, parameter: str) -> Equation:
    """Return the line that equates a parameter's link to the sum of its terms and offsets."""
    terms = [
        _term_html(block, layout.blocks.index(block) + 1) for block in layout.blocks_of(parameter)
    ]
    for term in layout.specification.terms_by_parameter(layout.family)[parameter]:
        if term.recipe.is_offset:
            terms.append(_variable_html(term.inputs[0].expression))
    if len(terms) > _MAX_TERMS:
        terms[_MAX_TERMS:] = [escape(f"{len(terms) - _MAX_TERMS} more terms")]
    left = _parameter_html(parameter)
    link = layout.family.links[parameter]
    if link != "identity":
        left = Markup("{}({})").format(link, left)
    return Equation(left, "=", terms or [Markup("0")])


def _parameter_html(name: str) -> Markup:
    """Return a parameter's name, as a Greek letter if it has one, with the subscript i."""
    return Markup("<i>{}<sub>i</sub></i>").format(_GREEK.get(name, name))


def _variable_html(name: str, index: str = "i") -> Markup:
    """Return a column's name or an expression with a subscript. A sum is put in brackets."""
    name = name.replace("`", "")
    is_sum = any(sign in name for sign in (" + ", " - ")) and not name.endswith(")")
    return Markup("{}<sub><i>{}</i></sub>").format(f"({name})" if is_sum else name, index)


def _term_html(block: Block, number: int) -> Markup:
    """Return a term in mathematical form, with `number` as the subscript of its coefficient.

    The template is the recipe's equation. In f[g](a) z, g is a level, a an argument and z a factor.
    """
    factors: list[Markup] = []
    levels: list[Markup] = []
    arguments: list[Markup] = []
    curve = Markup()
    lags = 0
    for margin, source in zip(block.term.margins, block.inputs, strict=True):
        if isinstance(margin, CurveMargin):
            arguments.append(Markup("<i>s</i>"))
            curve = _variable_html(margin.name)
            continue
        lags = source.lags
        if lags:
            levels.append(Markup("<i>l</i>"))
            factors.append(_variable_html(source.expression, "i\u2212l"))
        elif isinstance(margin, SmoothAxis):
            arguments.append(_variable_html(margin.name))
        elif isinstance(margin, Axis):
            levels.append(_variable_html(margin.name))
        else:
            factors.append(_variable_html(margin.name))
    symbol = Markup("<i>{}</i><sub>{}</sub>").format(block.recipe.letter, number)
    if levels:
        symbol += Markup("[{}]").format(Markup(", ").join(levels))
    effect = symbol
    if arguments:
        effect += Markup("({})").format(Markup(", ").join(arguments))
    html = Markup(block.recipe.equation).format(
        factors=Markup(" ").join(factors), symbol=symbol, effect=effect, curve=curve, lags=lags
    )
    return html.strip()
