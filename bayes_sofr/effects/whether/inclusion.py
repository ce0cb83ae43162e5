"""The posterior probability that each term belongs in the model.

Each term is present with probability 1/2, and then has the prior of proper_priors.py. A Gibbs
sampler draws each term's presence and size given the others', with all coefficients integrated
out. A term's probability is the mean of its conditional probabilities.

A state of the sampler has a code for each term: 0 if it is absent, and j + 1 for the size SIZES[j].
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.runtime import progress_bar, random_stream
from bayes_sofr.design.structure import Block, Design, term_index
from bayes_sofr.effects.whether.expansion import Expansion, is_quadratic
from bayes_sofr.effects.whether.proper_priors import (
    LOG_SIZE_PRIOR,
    SIZES,
    OptionalTerm,
    optional_term,
    unit_of_size,
)
from bayes_sofr.effects.whether.term_scores import term_scores
from bayes_sofr.effects.whether.term_tests import TermTests, shared_terms
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.gaussian.algebra import cell_count
from bayes_sofr.engines.pymc.provenance import has_other_likelihood
from bayes_sofr.errors import InputError

# A term that adds this much to the mean log density is strong: no one quadratic suits both the
# model with it and that without. Each set of strong terms gets its own, so their number is limited.
_STRONG_GAIN = 0.02
_MAX_STRONG_TERMS = 6
_MAX_CACHED_CELLS = 4 * 10**7

_WARM_UP_SWEEPS = 5
_SWEEPS_PER_BATCH = 10
_MIN_BATCHES = 6
_MAX_BATCHES = 40
# Sampling stops when no probability has a larger Monte Carlo standard error.
_STANDARD_ERROR = 0.02
_SWAPS_PER_SWEEP = 2
# Above these log odds, the sampler sees too little of the models without a term to weigh them.
_DECISIVE_LOG_ODDS = 6.0
# The number of updates to spend on each such term instead.
_UPDATES_FOR_A_DECISIVE_TERM = 40


def inclusion_table(design: Design, estimate: Estimate, progress: bool | None) -> pd.DataFrame:
    """Return each term's `probability`, `log_bayes_factor` and `share`, by parameter and term."""
    if has_other_likelihood(estimate):
        raise InputError(
            "This fit's draws are of another likelihood than its model's, so its terms cannot be "
            "weighed by that one. Read their bands, or compare PyMC models by az.compare."
        )
    tests = TermTests.over_classes(design, estimate)
    terms = [optional_term(tests, blocks) for blocks in shared_terms(tests.design.layout)]
    log_odds = np.empty(0)
    if terms:
        log_odds = _posterior_log_odds(_InclusionSampler(tests, terms), progress)
    as_fitted = zip(shared_terms(design.layout), log_odds, strict=True)
    by_block = {block: value for blocks, value in as_fitted for block in blocks}
    blocks = [block for block in design.layout.blocks if block in by_block]
    log_bayes_factors = np.array([by_block[block] for block in blocks], dtype=float)
    variances = [_centred_effect(design, estimate.point, block) ** 2 for block in blocks]
    shares = pd.Series([design.response.weights @ x for x in variances], term_index(blocks), float)
    columns = {
        "probability": special.expit(log_bayes_factors),
        "log_bayes_factor": log_bayes_factors,
        "share": (shares / shares.groupby("parameter").transform("sum")).fillna(0.0),
    }
    return pd.DataFrame(columns, shares.index)


def _centred_effect(design: Design, coefficients: Array, block: Block) -> Array:
    """Return a term's fitted value in each row, less their mean."""
    values = design.matrix_of(block) @ coefficients[block.coefficients]
    return values - np.average(values, weights=design.response.weights)


def _strong_terms(tests: TermTests, terms: Sequence[OptionalTerm]) -> Array:
    """Return, for each term, whether the likelihood must be expanded anew when it is absent."""
    design = tests.design
    gains = np.zeros(len(terms))
    if is_quadratic(design):
        return gains > 0
    eta = design.predictors(tests.whole.coefficients)
    with np.errstate(all="ignore"):  # a row may be impossible without the term
        log_densities, _ = design.likelihood.score(eta)
        for index, term in enumerate(terms):
            without = eta.copy()
            for block in term.blocks:
                parameter_index = design.family.parameters.index(block.parameter)
                without[parameter_index] -= _centred_effect(design, tests.whole.coefficients, block)
            losses = log_densities - design.likelihood.score(without)[0]
            gains[index] = np.average(losses, weights=design.response.weights)
    gains[np.isnan(gains)] = np.inf
    ranks = np.argsort(np.argsort(-gains))
    return (gains > _STRONG_GAIN) & (ranks < _MAX_STRONG_TERMS)


class _InclusionSampler:
    """A Gibbs sampler of the terms' presence and sizes, whose current `state` starts with all."""

    def __init__(self, tests: TermTests, terms: Sequence[OptionalTerm]) -> None:
        self.state = np.full(len(terms), 1 + LOG_SIZE_PRIOR.argmax())
        self._tests = tests
        self._terms = terms
        self._is_strong = _strong_terms(tests, terms)
        self._rng = random_stream(tests.estimate.seed, "inclusion")
        cache_size = max(_MAX_CACHED_CELLS // cell_count(tests.whole.information), 4)
        self._expansion = lru_cache(cache_size)(self._expand_without)

    def _expand_without(self, absent: tuple[int, ...]) -> tuple[Expansion, Array]:
        """Return the expansion without these terms, and the prior precisions at sizes of 1."""
        tests = self._tests
        is_absent = np.zeros(tests.design.layout.size, dtype=bool)
        for index in absent:
            is_absent[self._terms[index].positions] = True
        expansion = tests.without(is_absent, tests.penalty)
        precision = tests.linear_precision + tests.penalty
        for term in self._terms:
            unit = unit_of_size(tests.design, expansion, term.blocks[0].parameter)
            precision[term.positions] = term.precision / unit**2
        roots = [(term.positions, term.root) for term in self._terms if term.root is not None]
        return expansion.with_new_coordinates(roots), precision

    def _conditional(self, index: int, state: Array, is_left_out: Array) -> Array:
        """Return the log probability of each code for one term, given the others' in `state`.

        The likelihood is expanded around the fit without the strong terms among those left out.
        """
        left_out = tuple(np.flatnonzero(is_left_out & self._is_strong).tolist())
        expansion, precision = self._expansion(left_out)
        sizes = np.ones(len(precision))
        for other, code in zip(self._terms, state, strict=True):
            sizes[other.positions] = SIZES[code - 1] if code else 0
        term = self._terms[index]
        sizes[term.positions] = 1
        is_present = sizes > 0
        precision = precision / np.where(is_present, sizes, 1) ** 2
        scores = term_scores(expansion, precision, is_present, term.positions, term.root is None)
        log_masses = np.append(0, scores.log_likelihood_ratios(SIZES) + LOG_SIZE_PRIOR)
        return log_masses - np.logaddexp.reduce(log_masses)

    def _draw(self, log_masses: Array) -> int:
        """Return a random position, with probabilities in proportion to exp(log_masses)."""
        return int(np.argmax(log_masses + self._rng.gumbel(size=len(log_masses))))

    def _add(self, index: int, conditional: Array) -> None:
        """Make an absent term present, with a size drawn from its `conditional`."""
        self.state[index] = 1 + self._draw(conditional[1:])
        if self._is_strong[index]:  # the fit without it tells that it is there, but not its size
            conditional = self._conditional(index, self.state, self.state == 0)
            self.state[index] = 1 + self._draw(conditional[1:])

    def _swap(self) -> None:
        """Choose anew which of a random present and a random absent term is the present one.

        Without this, a term could seldom replace another that fits the same effect.
        """
        is_present = self.state > 0
        if is_present.all() or not is_present.any():
            return
        pair = [int(self._rng.choice(np.flatnonzero(side))) for side in (is_present, ~is_present)]
        self.state[pair] = 0
        conditionals = [self._conditional(index, self.state, self.state == 0) for index in pair]
        chosen = self._draw(np.array([_log_odds(each) for each in conditionals]))
        self._add(pair[chosen], conditionals[chosen])

    def sweep(self) -> Array:
        """Update every term once, and return each one's log odds given the others."""
        log_odds = np.empty(len(self._terms))
        for index in range(len(self._terms)):
            self.state[index] = 0
            conditional = self._conditional(index, self.state, self.state == 0)
            log_odds[index] = _log_odds(conditional)
            if self._rng.logistic() < log_odds[index]:
                self._add(index, conditional)
        for _ in range(_SWAPS_PER_SWEEP):
            self._swap()
        return log_odds

    def log_odds_by_removal(self, index: int) -> float:
        """Estimate a term's log odds by removing it, and letting the others take its place.

        For any state s of the others, the odds are those given s, times p(s | absent) over
        p(s | present) (Chib 1995). A sweep without the term gives that ratio, one term at a time.
        """
        is_removed = np.arange(len(self._terms)) == index
        state = self.state.copy()
        conditional = self._conditional(index, state, is_removed)
        state[index] = 1 + self._draw(conditional[1:])
        log_odds = _log_odds(conditional)
        for other in self._rng.permutation(np.flatnonzero(~is_removed)):
            with_term = self._conditional(other, state, is_removed)
            without_term = self._conditional(other, np.where(is_removed, 0, state), is_removed)
            log_odds += without_term[state[other]] - with_term[state[other]]
            state[other] = self._draw(without_term)
        return log_odds


def _log_odds(conditional: Array) -> float:
    """Return the log odds that a term is present, from the log probabilities of its codes."""
    return float(np.logaddexp.reduce(conditional[1:]) - conditional[0])


def _posterior_log_odds(sampler: _InclusionSampler, progress: bool | None) -> Array:
    """Return each term's posterior log odds."""
    if len(sampler.state) == 1:
        return sampler.sweep()
    by_sweep = _sample_until_precise(sampler, progress)
    present = special.logsumexp(special.log_expit(by_sweep), axis=0)
    absent = special.logsumexp(special.log_expit(-by_sweep), axis=0)
    log_odds = present - absent

    decisive = np.flatnonzero(log_odds > _DECISIVE_LOG_ODDS)
    by_removal = np.empty((max(_UPDATES_FOR_A_DECISIVE_TERM // len(log_odds), 2), len(decisive)))
    for estimates in by_removal:
        sampler.sweep()
        estimates[:] = [sampler.log_odds_by_removal(index) for index in decisive.tolist()]
    # It is the odds against a term that can be averaged.
    log_odds[decisive] = np.log(len(by_removal)) - np.logaddexp.reduce(-by_removal)
    return log_odds


def _sample_until_precise(sampler: _InclusionSampler, progress: bool | None) -> Array:
    """Return the terms' conditional log odds, in enough sweeps for precise probabilities."""
    for _ in range(_WARM_UP_SWEEPS):
        sampler.sweep()
    batches: list[list[Array]] = []
    with progress_bar("Inclusion", None, progress) as bar:
        while len(batches) < _MAX_BATCHES:
            batches.append([sampler.sweep() for _ in range(_SWEEPS_PER_BATCH)])
            bar.update()
            if len(batches) >= _MIN_BATCHES:
                means = special.expit(batches).mean(axis=1)
                if means.std(axis=0, ddof=1).max() < _STANDARD_ERROR * np.sqrt(len(batches)):
                    break
    return np.concatenate(batches)
