"""The `p_zero` of smooth, curve and group terms: a score test of the whole term."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Block, Design, Layout
from bayes_sofr.effects.whether.expansion import Expansion, expand, is_quadratic
from bayes_sofr.effects.whether.mixture_test import mixture_p_value
from bayes_sofr.effects.whether.term_scores import term_scores
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian.algebra import times
from bayes_sofr.engines.gaussian.information import start_coefficients
from bayes_sofr.engines.priors.class_contrasts import estimate_in_contrasts, in_contrasts
from bayes_sofr.engines.priors.joint_prior import JointPrior, joint_prior
from bayes_sofr.engines.registry import ENGINES, fits_likelihood
from bayes_sofr.families.classes import Multinomial
from bayes_sofr.terms.margins import Scores

# So many other terms have their prior sds estimated again without the tested one.
_RIVALS = 3
# The factors by which such a prior sd may grow. A fit may have put it near zero.
_GROWTH_FACTORS = np.exp(np.linspace(0, 24, 241))
# After more growth than this, the fit without the tested term is repeated.
_GROWTH_THAT_MATTERS = 1.5


def shared_terms(layout: Layout) -> list[list[Block]]:
    """Return the terms but the intercepts, each as the list of its blocks.

    In a multinomial model a term has a block in each class that has it. Otherwise it has one.
    """
    is_shared = isinstance(layout.family, Multinomial)
    terms: dict[tuple[str, str], list[Block]] = {}
    for block in layout.blocks:
        if block.label != "Intercept" and block.parameter in layout.family.shown:
            terms.setdefault(("" if is_shared else block.parameter, block.label), []).append(block)
    return list(terms.values())


def positions_of(blocks: Sequence[Block]) -> Array:
    """Return the positions of these blocks' coefficients among the model's."""
    return np.r_[tuple(block.coefficients for block in blocks)]


def _components_left_out(blocks: Sequence[Block]) -> Array:
    """Return the principal components that `fpc(k="auto")` left out, as variances over the first.

    The response chose those that were kept, so a test of them alone would reject three times too
    often. For any other term, the result is empty.
    """
    term = blocks[0].term
    margin = term.curve_margin
    if not (isinstance(margin, Scores) and term.chosen) or blocks[0].is_penalised:
        return np.empty(0)
    variances = margin.decomposition.eigenvalues
    copies = len(positions_of(blocks)) // margin.size
    return np.repeat(variances[margin.size :] / variances[0], copies)


@dataclass(frozen=True, eq=False)
class TermTests:
    """A fit, with what the questions about its terms share.

    They are answered by the model's likelihood. If the engine does not fit that, its estimates are
    on another scale, so the coefficients and prior sds start afresh.
    """

    design: Design
    estimate: Estimate

    @classmethod
    def over_classes(cls, design: Design, estimate: Estimate) -> Self:
        """Return the fit for questions on all classes at once, in which no class is the reference.

        For a model that does not treat several classes alike, that is the fit as it is.
        """
        return cls(in_contrasts(design), estimate_in_contrasts(design.layout, estimate))

    @cached_property
    def prior(self) -> JointPrior:
        """The prior that the fit used."""
        engine = ENGINES[self.estimate.method]
        is_flat = engine.fits_likelihood and not engine.uses_priors
        return joint_prior(self.design.layout, flat=is_flat)

    @cached_property
    def penalty(self) -> Array:
        """The coefficients' prior precisions at the fitted prior sds."""
        if not fits_likelihood(self.estimate):
            return self.neutral_penalty
        return self.prior.penalty(self.estimate.log_sd)

    @cached_property
    def neutral_penalty(self) -> Array:
        """The same with each term's prior sds equal, and so not chosen by the response."""
        return self.prior.penalty(self.prior.log_scales)

    @cached_property
    def linear_precision(self) -> Array:
        """The prior precisions of the linear terms' coefficients, and zero for all others."""
        return self.prior.unnormalised_log_density(self.whole.coefficients, 0 * self.penalty)[1]

    @cached_property
    def whole(self) -> Expansion:
        """The expansion around the fit with all its terms."""
        nothing = np.zeros(self.design.layout.size, dtype=bool)
        start = self.estimate.point
        if not fits_likelihood(self.estimate):
            start = start_coefficients(self.design)
        return expand(self.design, self.prior, self.penalty, start, nothing)

    def without(self, is_absent: Array, penalty: Array) -> Expansion:
        """Return the expansion around the fit without some coefficients, under this penalty."""
        if is_quadratic(self.design) or not is_absent.any():
            return self.whole
        return expand(self.design, self.prior, penalty, self.whole.coefficients, is_absent)

    def p_zero(self, blocks: Sequence[Block]) -> float:
        """Return the p-value of the hypothesis that all these blocks of one term are zero."""
        positions = positions_of(blocks)
        is_absent = np.isin(np.arange(self.design.layout.size), positions)
        expansion = self.without(is_absent, self.penalty)
        penalty = self._penalty_without(expansion, is_absent)
        if np.any(penalty * _GROWTH_THAT_MATTERS**2 < self.penalty):
            expansion = self.without(is_absent, penalty)
        is_group = blocks[0].term.is_group
        precision = np.where(is_absent, self.neutral_penalty, self.linear_precision + penalty)
        left_out = _components_left_out(blocks)
        if len(left_out):
            precision[positions] = 1  # which weighs the components by their variances
        scores = term_scores(expansion, precision, ~is_absent, positions, is_group)
        return mixture_p_value(scores.with_silent_directions(left_out))

    def _penalty_without(self, expansion: Expansion, is_absent: Array) -> Array:
        """Return the penalty once the absent term's rivals have been allowed to take its place.

        Of two terms that can fit the same effect, a fit may shrink either to nothing. The other
        would then seem to be needed. So each rival's prior sds grow to their most likely size.
        """
        penalty = self.penalty.copy()
        for rival in self._rivals(is_absent):
            positions = positions_of(rival)
            positions = positions[self.prior.is_penalised[positions]]
            precision = self.linear_precision + penalty
            scores = term_scores(
                expansion, precision, ~is_absent, positions, rival[0].term.is_group
            )
            growth = _GROWTH_FACTORS[scores.log_likelihood_ratios(_GROWTH_FACTORS).argmax()]
            penalty[positions] /= growth**2
        return penalty

    def _rivals(self, is_absent: Array) -> list[list[Block]]:
        """Return the terms with estimated prior sds that best resemble the absent one's effect."""
        information = self.whole.information
        pull = times(information, np.where(is_absent, self.whole.coefficients, 0))
        variances = 1 / np.where(self.prior.is_penalised, self.neutral_penalty, np.inf)
        diagonal = information.diagonal()
        rivals = []
        for term in shared_terms(self.design.layout):
            blocks = [
                block
                for block in term
                if self.prior.is_free[block.sds].any() and not is_absent[block.coefficients].any()
            ]
            if blocks:
                at = positions_of(blocks)
                likeness = variances[at] @ pull[at] ** 2 / (variances[at] @ diagonal[at] + 1e-300)
                rivals.append((likeness, blocks))
        rivals.sort(key=lambda rival: -rival[0])
        return [blocks for likeness, blocks in rivals[:_RIVALS] if likeness > 0]
