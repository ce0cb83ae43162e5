"""The proper priors under which a term's presence is weighed.

A term that is present has the coefficients N(0, r^2 K). K gives the term's values a mean variance
of 1 over the rows, so its size r is their typical sd. The size is half-Cauchy.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Block, Design
from bayes_sofr.effects.whether.expansion import Expansion
from bayes_sofr.effects.whether.term_tests import TermTests, positions_of
from bayes_sofr.families.base import scale_parameter

_MEDIAN_SIZE = 0.5
_LOG_STEPS = np.linspace(-8, 12, 81)
# The half-Cauchy on a grid, which reaches the large sizes that collinear spectra need.
SIZES = _MEDIAN_SIZE * np.exp(_LOG_STEPS)
LOG_SIZE_PRIOR = special.log_softmax(-np.log(np.cosh(_LOG_STEPS)))


@dataclass(frozen=True, eq=False)
class OptionalTerm:
    """A term that may be absent, with the covariance K of its proper prior.

    K is root diag(1 / precision) root'. A group term has no root.
    """

    blocks: Sequence[Block]
    positions: Array
    root: Array | None
    precision: Array


def optional_term(tests: TermTests, blocks: Sequence[Block]) -> OptionalTerm:
    """Return a term with its proper prior."""
    design = tests.design
    positions = positions_of(blocks)
    if blocks[0].term.is_group:
        weights = design.response.weights
        mean_square = (weights @ design.matrix_of(blocks[0]) ** 2).sum() / weights.sum()
        return OptionalTerm(blocks, positions, None, np.full(len(positions), mean_square))
    roots = [_prior_root(design, block, tests.neutral_penalty) for block in blocks]
    return OptionalTerm(blocks, positions, linalg.block_diag(*roots), np.ones(len(positions)))


def _prior_root(design: Design, block: Block, penalty: Array) -> Array:
    """Return a root of a term's K, under which its values have a mean variance of 1.

    The penalised part has the shape of its usual prior. The unpenalised part has Zellner's g-prior,
    so its coding does not matter. A term with both gives each half of the variance.
    """
    weights = design.response.weights / design.response.weights.sum()
    columns = np.asarray(design.matrix_of(block))
    definition = design.family.definitions[design.family.parameters.index(block.parameter)]
    labels = [other.label for other in design.layout.blocks_of(block.parameter)]
    if "Intercept" in labels or not definition.has_intercept:
        columns = columns - weights @ columns
    columns = np.sqrt(weights)[:, None] * columns
    precision = penalty[block.coefficients]
    is_flat = precision == 0
    root = np.diag(np.where(is_flat, 1, precision) ** -0.5)
    if is_flat.any():
        norms = np.linalg.norm(columns[:, is_flat], axis=0)
        norms[norms == 0] = 1
        scaled = columns[:, is_flat] / norms
        values, vectors = np.linalg.eigh(scaled.T @ scaled)
        root[np.ix_(is_flat, is_flat)] = vectors / np.outer(norms, np.maximum(values, 1e-12) ** 0.5)
    parts = [part for part in (is_flat, ~is_flat) if part.any()]
    for part in parts:
        root[:, part] /= np.sqrt(len(parts)) * (np.linalg.norm(columns @ root[:, part]) or 1)
    return root


def unit_of_size(design: Design, expansion: Expansion, parameter: str) -> float:
    """Return the noise's sd for a continuous response's location, or else the predictor's scale."""
    family = design.family
    index = family.parameters.index(parameter)
    has_noise = family.kind == "continuous" and scale_parameter(family) is not None
    return expansion.noise_sd if index == 0 and has_noise else float(design.layout.scales[index])
