"""The specification of a model with only some of its terms, or with others."""

from collections.abc import Collection, Sequence

from bayes_sofr.design.specification import Specification, specify
from bayes_sofr.design.structure import Block, Layout, same_label
from bayes_sofr.formula.syntax import split
from bayes_sofr.terms.names import quoted
from bayes_sofr.terms.recipes.linear import INTERCEPT
from bayes_sofr.terms.recipes.recipe import TermSpec


def reduce(layout: Layout, blocks: Collection[Block]) -> Specification:
    """Intercepts and offsets stay, and so do the options and priors of the kept terms."""
    spec, family = layout.specification, layout.family
    formulas, priors = [], {}
    terms_of = spec.terms_by_parameter(family)
    for position, definition in enumerate(family.definitions):
        name, terms = definition.name, terms_of[definition.name]
        labels = {INTERCEPT.label, *(block.label for block in blocks if block.parameter == name)}
        kept = [t for t in terms if t.recipe.is_offset or (t.label in labels and t != INTERCEPT)]
        texts = [term.recipe.spell(term) for term in kept]
        if definition.has_intercept and INTERCEPT not in terms:
            # A factor that stood in for the intercept hands that part back when it goes.
            gone = [b for b in layout.blocks_of(name) if b.label not in labels]
            if not any(not b.is_penalised and _is_factor(b) for b in gone):
                texts.insert(0, "0")
        right = " + ".join(texts) or "1"
        if position == 0:
            formulas.append(f"{split(spec.formulas[0], '~')[0].strip()} ~ {right}")
        elif definition.takes_formula and (texts or terms != (INTERCEPT,) or family.levels):
            formulas.append(f"{quoted(name)} ~ {right}")
        priors[name] = {
            typed: prior
            for typed, prior in spec.priors.get(name, {}).items()
            if any(same_label(label, typed) for label in labels)
        }
    priors = {name: own for name, own in priors.items() if own}
    return specify(formulas, spec.family, spec.links, priors, spec.weights, spec.missing)


def rewritten(layout: Layout, parameter: str, changed: Sequence[TermSpec]) -> str:
    """A parameter's formula, with the `changed` terms added or in place of their namesakes."""
    spec, family = layout.specification, layout.family
    terms = {x.label: x for x in (*spec.terms_by_parameter(family)[parameter], *changed)}
    has_intercept = family.definitions[family.parameters.index(parameter)].has_intercept
    texts = ["0"] * (terms.pop(INTERCEPT.label, None) is None and has_intercept)
    texts += [term.recipe.spell(term).replace("'auto'", '"auto"') for term in terms.values()]
    is_first = parameter == family.parameters[0]
    left = split(spec.formulas[0], "~")[0].strip() if is_first else quoted(parameter)
    return f"{left} ~ {' + '.join(texts)}"


def _is_factor(block: Block) -> bool:
    return all(getattr(margin, "has_reference", True) is False for margin in block.term.margins)
