"""A model in mathematical form. It is plain HTML, which unlike MathML wraps on a narrow screen."""

from dataclasses import dataclass

from markupsafe import Markup, escape

from bayes_sofr.design.structure import Block, Layout
from bayes_sofr.terms.margins import Lags, Levels, Numbers, Scores, Signal, Spline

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
    arguments = [_parameter(name) for name in family.parameters]
    arguments += [_variable(expression) for expression in specification.known.values()]
    distribution = Markup("{}({})").format(family.name, Markup(", ").join(arguments))
    lines = [Equation(_variable(specification.response), "\u223c", [distribution])]
    specs = specification.terms_by_parameter(family)
    for name, link in family.links.items():
        terms = [_term(block, layout.blocks.index(block) + 1) for block in layout.blocks_of(name)]
        terms += [_variable(t.inputs[0].expression) for t in specs[name] if t.kind == "offset"]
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
    """A term is the product of its margins, so its equation is put together from them."""
    term = block.term
    factors, levels, arguments = [], [], []
    for margin, source in zip(term.margins, block.inputs, strict=True):
        if isinstance(margin, Numbers):
            factors.append(_variable(margin.name))
        elif isinstance(margin, Levels):
            levels.append(_variable(margin.name))
        elif isinstance(margin, Spline):
            arguments.append(_variable(margin.name))
        elif isinstance(margin, Signal | Scores):
            arguments.append(Markup("<i>s</i>"))
        elif isinstance(margin, Lags):
            levels.append(Markup("<i>l</i>"))
            factors.append(_variable(source.expression, "i\u2212l"))
    letter = "b" if term.is_group else "f" if arguments and term.curve_margin is None else "β"
    effect = Markup("<i>{}</i><sub>{}</sub>").format(letter, number)
    if levels:
        effect += Markup("[{}]").format(Markup(", ").join(levels))
    if arguments:
        effect += Markup("({})").format(Markup(", ").join(arguments))
    if term.curve_margin is not None:
        integral = Markup('<span class="operator">∫</span> {}(<i>s</i>) {} d<i>s</i>')
        return Markup(" ").join(
            [*factors, integral.format(_variable(term.curve_margin.name), effect)]
        )
    for margin in term.margins:
        if isinstance(margin, Lags):
            total = Markup('<span class="operator">∑</span><sub><i>l</i>≤{}</sub> ')
            effect = total.format(margin.size) + effect
    return Markup(" ").join([effect, *factors])
