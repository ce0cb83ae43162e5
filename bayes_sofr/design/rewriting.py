"""Writing the formulas of a model with only some of its terms, or with others."""

from collections.abc import Collection, Sequence

from bayes_sofr.design.specification import Specification, UserPriors, specify
from bayes_sofr.design.structure import Block, Layout, same_label
from bayes_sofr.formula.syntax import split
from bayes_sofr.terms.margins import Levels
from bayes_sofr.terms.names import quote_name
from bayes_sofr.terms.recipes.linear import INTERCEPT
from bayes_sofr.terms.recipes.recipe import TermSpec


def submodel_specification(layout: Layout, blocks: Collection[Block]) -> Specification:
    """Return the specification of the submodel that keeps only the terms in `blocks`.

    Intercepts and offsets stay, and so do the options and priors of the kept terms.
    """
    spec, family = layout.specification, layout.family
    terms_by_parameter = spec.terms_by_parameter(family)
    formulas = []
    priors: dict[str, UserPriors] = {}
    for position, definition in enumerate(family.definitions):
        name = definition.name
        terms = terms_by_parameter[name]
        labels = {block.label for block in blocks if block.parameter == name} | {INTERCEPT.label}
        texts = [
            term.recipe.spell(term)
            for term in terms
            if term.recipe.is_offset or (term.label in labels and term != INTERCEPT)
        ]
        if definition.has_intercept and INTERCEPT not in terms:
            # If a factor that spanned the constant is dropped, an intercept takes its place.
            dropped = [block for block in layout.blocks_of(name) if block.label not in labels]
            if not any(map(_spans_constant, dropped)):
                texts.insert(0, "0")
        # A class without a formula would follow the first class, so it always gets one.
        needs_formula = texts or terms != (INTERCEPT,) or family.levels
        if position == 0 or (definition.takes_formula and needs_formula):
            formulas.append(f"{_left_side(layout, name)} ~ {' + '.join(texts) or '1'}")
        if kept_priors := priors_of_terms(spec.priors.get(name, {}), labels):
            priors[name] = kept_priors
    return specify(formulas, spec.family, spec.links, priors, spec.weights, spec.missing)


def formula_with_terms(layout: Layout, parameter: str, changed: Sequence[TermSpec]) -> str:
    """Return a parameter's formula with the `changed` terms added, or replaced by label."""
    family = layout.family
    current = layout.specification.terms_by_parameter(family)[parameter]
    terms = {term.label: term for term in (*current, *changed)}
    intercept = terms.pop(INTERCEPT.label, None)
    texts = [term.recipe.spell(term).replace("'auto'", '"auto"') for term in terms.values()]
    definition = family.definitions[family.parameters.index(parameter)]
    if intercept is None and definition.has_intercept:
        texts.insert(0, "0")
    return f"{_left_side(layout, parameter)} ~ {' + '.join(texts)}"


def _left_side(layout: Layout, parameter: str) -> str:
    """Return the text before ~ in a parameter's formula: the response for the first parameter."""
    if parameter == layout.family.parameters[0]:
        return split(layout.specification.formulas[0], "~")[0].strip()
    return quote_name(parameter)


def priors_of_terms(priors: UserPriors, labels: Collection[str]) -> UserPriors:
    """Return those of a parameter's priors that belong to the terms with these labels."""
    return {
        typed: prior
        for typed, prior in priors.items()
        if any(same_label(label, typed) for label in labels)
    }


def _spans_constant(block: Block) -> bool:
    """Return whether a term is made of unpenalised factors that have no reference level."""
    return not block.is_penalised and all(
        isinstance(margin, Levels) and not margin.has_reference for margin in block.term.margins
    )
