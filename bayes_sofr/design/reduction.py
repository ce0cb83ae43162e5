"""The specification of a model with only some of its terms."""

import ast
from collections.abc import Collection
from typing import Any

from bayes_sofr.design.specification import Specification, specify
from bayes_sofr.design.structure import Block, Layout, same_label
from bayes_sofr.formula.calls import INTERCEPT, TermSpec
from bayes_sofr.formula.syntax import spell, split


def reduce(layout: Layout, blocks: Collection[Block]) -> Specification:
    """Intercepts and offsets stay, and so do the options and priors of the kept terms."""
    spec, family = layout.specification, layout.family
    formulas, priors = [], {}
    terms_of = spec.terms_by_parameter(family)
    for position, definition in enumerate(family.definitions):
        name, terms = definition.name, terms_of[definition.name]
        labels = {INTERCEPT.label, *(block.label for block in blocks if block.parameter == name)}
        kept = [t for t in terms if t.kind == "offset" or (t.label in labels and t != INTERCEPT)]
        texts = [_text(term) for term in kept]
        if definition.has_intercept and INTERCEPT not in terms:
            # A factor that stood in for the intercept hands that part back when it goes.
            gone = [b for b in layout.blocks_of(name) if b.label not in labels]
            if not any(not b.is_penalised and _is_factor(b) for b in gone):
                texts.insert(0, "0")
        right = " + ".join(texts) or "1"
        if position == 0:
            formulas.append(f"{split(spec.formulas[0], '~')[0].strip()} ~ {right}")
        elif definition.takes_formula and (texts or terms != (INTERCEPT,) or family.levels):
            formulas.append(f"{spell(ast.Name(name))} ~ {right}")
        priors[name] = {
            typed: prior
            for typed, prior in spec.priors.get(name, {}).items()
            if any(same_label(label, typed) for label in labels)
        }
    priors = {name: own for name, own in priors.items() if own}
    return specify(formulas, spec.family, spec.links, priors, spec.weights, spec.missing)


def _is_factor(block: Block) -> bool:
    return all(getattr(margin, "has_reference", True) is False for margin in block.term.margins)


def _text(term: TermSpec) -> str:
    """A label with the options that it leaves out."""
    if term.kind == "linear":
        return term.label
    first, text = term.inputs[0], term.label[:-1]
    if first.window:
        text = text.replace(first.name, f"{first.name[:-1]}, window={first.window})", 1)
    options = [f"{name}={_value(x)!r}" for name, x in term.options.items() if name != "modifier"]
    return ", ".join([text, *([str(first.lags)] if first.lags else options)]) + ")"


def _value(option: Any) -> Any:
    return option[0] if isinstance(option, tuple) and len(option) == 1 else option
