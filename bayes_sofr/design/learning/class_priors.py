"""What the default priors of a model of classes need, beyond those of each predictor alone.

- The classes of `multinomial` are treated alike, where the model gives no reason not to.
- Where the terms can separate the classes, the likelihood sets no upper limit on any coefficient.
  A flat prior would leave the posterior improper, so unpenalised directions get a normal one.
- In both cases the log-odds at the mean curve can be far from zero, so intercepts get more room.
"""

from dataclasses import replace

import numpy as np

from bayes_sofr.design.checks.separation import separates_completely
from bayes_sofr.design.structure import Block, Design, Layout
from bayes_sofr.families.censoring import separation_constraints
from bayes_sofr.families.classes import Multinomial
from bayes_sofr.formula.priors import Prior
from bayes_sofr.terms.term import Term

# This takes a prior sd from 2.5 to 10, the scales that Gelman, Jakulin, Pittau and Su (2008) give
# the slopes and the constant of a logistic regression.
_WIDENING = 4.0


def with_class_priors(design: Design) -> Design:
    """Return the design of a model of classes, with its priors adjusted as the module describes."""
    layout = design.layout
    layout = replace(
        layout, has_symmetric_prior=_has_like_classes(layout), is_separable=_is_separable(design)
    )
    if not (layout.has_symmetric_prior or layout.is_separable):
        return design
    # Classes that share a term go on sharing one.
    proper_terms: dict[Term, Term] = {}
    blocks = []
    for block in layout.blocks:
        if layout.is_separable and block.term not in proper_terms:
            proper_terms[block.term] = _with_proper_null_space(design, block)
        term = proper_terms.get(block.term, block.term)
        blocks.append(replace(block, term=term, priors=_widened_priors(layout, block)))
    return replace(design, layout=replace(layout, blocks=tuple(blocks)))


def _has_like_classes(layout: Layout) -> bool:
    """Return whether three or more unordered classes all have the same terms and the same priors.

    A Student t prior on a coefficient rules that out, as correlating it would change its shape.
    """
    family = layout.family
    if type(family) is not Multinomial or len(family.parameters) < 2:
        return False
    if any(prior.name == "StudentT" for block in layout.blocks for prior in block.priors):
        return False
    first, *others = (
        [block.priors if block.has_user_prior else None for block in layout.blocks_of(parameter)]
        for parameter in family.parameters
    )
    return has_same_terms_in_each_class(layout) and all(other == first for other in others)


def has_same_terms_in_each_class(layout: Layout) -> bool:
    """Return whether all predictors have the same terms in the same order, with the same bases."""
    first, *others = (
        [(block.label, block.term.chosen) for block in layout.blocks_of(parameter)]
        for parameter in layout.family.parameters
    )
    return all(other == first for other in others)


def _is_separable(design: Design) -> bool:
    """Return whether the model has a smooth term, and its terms can classify every row rightly.

    Group effects do not count, as they are meant to rest on their prior.
    """
    if not any(block.is_penalised and not block.term.is_group for block in design.layout.blocks):
        return False
    pulls = separation_constraints(design.family, design.response)
    return separates_completely(pulls, [matrix.dense for matrix in design.matrices])


def _with_proper_null_space(design: Design, block: Block) -> Term:
    """Return a block's term with a wide normal prior on each direction that no penalty acts on."""
    penalties = block.term.penalties
    if not block.is_penalised or penalties.is_penalised.all():
        return block.term
    position = design.family.parameters.index(block.parameter)
    effect = design.family.definitions[position].prior_sd * design.layout.scales[position]
    mean_squares = np.average(design.matrix_of(block) ** 2, axis=0, weights=design.response.weights)
    precision = np.where(penalties.is_penalised, 0.0, mean_squares / (_WIDENING * effect) ** 2)
    return replace(block.term, penalties=replace(penalties, null_space_precision=precision))


def _widened_priors(layout: Layout, block: Block) -> tuple[Prior, ...]:
    """Return a block's priors, which are widened if they are an intercept's defaults."""
    is_gap = layout.family.links[block.parameter] == "log gap"
    if block.label != "Intercept" or block.has_user_prior or is_gap:
        return block.priors
    (prior,) = block.priors
    return (Prior(prior.name, prior.arguments | {"sigma": _WIDENING * prior.arguments["sigma"]}),)
