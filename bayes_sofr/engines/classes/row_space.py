"""Fitting a wide term in only those directions that its rows can see.

Under one prior sd, a term's whitened coefficients are independent in any rotation. The singular
vectors of its matrix give one in which at most as many as there are rows enter the likelihood.
The posterior of the others is their prior, so they are drawn afterwards.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.runtime import random_stream
from bayes_sofr.design.learning.builder import place_blocks
from bayes_sofr.design.matrix import Matrix
from bayes_sofr.design.structure import Block, Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.terms.null_spaces import numerical_rank
from bayes_sofr.terms.penalties import Penalties


@dataclass(frozen=True, eq=False)
class _Rotation:
    """The directions of one term that the rows see.

    Attributes
    ----------
    vectors : array of shape (coefficients, directions)
        Orthonormal columns, in whitened coefficients. Unpenalised coefficients keep their own.
    units : array of shape (coefficients,)
        Each coefficient's prior sd if the term's is 1, and 1 for an unpenalised one.
    penalties : Penalties
        The prior of the directions.
    """

    vectors: Array
    units: Array
    penalties: Penalties

    @property
    def basis(self) -> Array:
        """The term's coefficients that each direction stands for, as columns."""
        return self.units[:, None] * self.vectors

    @property
    def unseen_root(self) -> Array:
        """A square root of the prior covariance in all other directions, at a prior sd of 1."""
        return self.units[:, None] * (np.eye(len(self.units)) - self.vectors @ self.vectors.T)


def _rotation_of(block: Block, columns: Array) -> _Rotation:
    """Return the directions that a term's `columns` see, the unpenalised ones first."""
    penalties = block.term.penalties
    is_penalised = penalties.is_penalised
    units = np.where(is_penalised, penalties.weights[0], 1.0) ** -0.5
    _, singular_values, rows = np.linalg.svd((columns * units)[:, is_penalised], False)
    identity = np.eye(len(units))
    seen = identity[:, is_penalised] @ rows[: numerical_rank(singular_values)].T
    vectors = np.hstack([identity[:, ~is_penalised], seen])
    weights = np.append(np.zeros(np.sum(~is_penalised)), np.ones(seen.shape[1]))
    precision = penalties.fixed_precision @ vectors**2
    return _Rotation(
        vectors, units, Penalties(penalties.names, weights[None], null_space_precision=precision)
    )


class RowSpace:
    """A design whose smooth terms with one prior sd are cut down to what the rows see.

    Attributes
    ----------
    whole, design : Design
        The design as it was given, and as it is fitted. They have the same prior sds and rows.
    """

    def __init__(self, whole: Design) -> None:
        self.whole = whole
        self._rotations: dict[Block, _Rotation] = {}
        # A model with many groups keeps its coordinates, in which its covariance is sparse.
        if whole.layout.is_separable and whole.grouping is None:
            # Classes that share a term and its prior sd also share the rotation.
            by_sd: dict[int, _Rotation] = {}
            for block in whole.layout.blocks:
                if len(block.term.penalties.names) == 1 and not block.term.is_group:
                    if block.sds.start not in by_sd:
                        by_sd[block.sds.start] = _rotation_of(block, whole.matrix_of(block))
                    self._rotations[block] = by_sd[block.sds.start]
        self.design = self._reduced_design() if self._rotations else whole

    def _reduced_design(self) -> Design:
        """Return the design in which each rotated term has a column for each seen direction."""
        whole = self.whole
        blocks: list[Block] = []
        matrices = []
        for parameter, matrix in zip(whole.family.parameters, whole.matrices, strict=True):
            originals = whole.layout.blocks_of(parameter)
            entries = []
            columns = [np.empty((len(whole), 0))]
            for block in originals:
                term = block.term
                if rotation := self._rotations.get(block):
                    term = replace(term, penalties=rotation.penalties)
                    columns.append(whole.matrix_of(block) @ rotation.basis)
                elif not term.is_group:
                    columns.append(whole.matrix_of(block))
                entries.append((term, block.inputs, block.priors, block.has_user_prior))
            placed = place_blocks(parameter, entries, blocks)
            blocks += [replace(b, sds=a.sds) for a, b in zip(originals, placed, strict=True)]
            dense = np.hstack(columns)
            size = matrix.size - matrix.dense_size + dense.shape[1]
            matrices.append(Matrix(dense, matrix.codes, matrix.values, size))
        layout = replace(whole.layout, blocks=tuple(blocks))
        return replace(whole, layout=layout, matrices=tuple(matrices))

    @cached_property
    def _pairs(self) -> list[tuple[Block, Block]]:
        """Each block of the whole design, with its version in the reduced one."""
        return list(zip(self.whole.layout.blocks, self.design.layout.blocks, strict=True))

    def embedded(self, coefficients: Array) -> Array:
        """Return the whole design's coefficients that are zero in the unseen directions."""
        embedded = np.empty((*coefficients.shape[:-1], self.whole.layout.size))
        for block, reduced in self._pairs:
            values = coefficients[..., reduced.coefficients]
            rotation = self._rotations.get(block)
            embedded[..., block.coefficients] = values @ rotation.basis.T if rotation else values
        return embedded

    def reduced(self, coefficients: Array) -> Array:
        """Return the reduced design's coefficients that give the same predictors as these."""
        seen = np.empty(self.design.layout.size)
        for block, reduced in self._pairs:
            values = coefficients[block.coefficients]
            if rotation := self._rotations.get(block):
                values = values / rotation.units @ rotation.vectors
            seen[reduced.coefficients] = values
        return seen

    def whole_draws(
        self, draws: Array, log_sd_draws: Array, rng: np.random.Generator, are_paired: bool
    ) -> Array:
        """Return draws of all the coefficients, with the unseen directions drawn from the prior.

        With `are_paired`, successive draws are antithetic, and so is what they gain.
        """
        if not self._rotations:
            return draws
        whole = self.embedded(draws)
        for block, rotation in self._rotations.items():
            if rotation.vectors.shape[1] < block.term.size:
                noise = rng.standard_normal((*draws.shape[:-1], block.term.size))
                if are_paired:
                    noise[1::2] = -noise[:-1:2]
                sds = np.exp(log_sd_draws[..., block.sds])
                whole[..., block.coefficients] += sds * (noise @ rotation.unseen_root.T)
        return whole

    def whole_estimate(self, estimate: Estimate) -> Estimate:
        """Return the whole design's estimate, given the reduced one's."""
        if not self._rotations:
            return estimate
        assert isinstance(estimate.covariance, np.ndarray) and estimate.edf is not None
        covariance = self.embedded(self.embedded(estimate.covariance).T)
        edf = np.empty(self.whole.layout.size)
        for block, reduced in self._pairs:
            span = block.coefficients
            shares = np.eye(block.term.size)
            if rotation := self._rotations.get(block):
                root = np.exp(estimate.log_sd[block.sds]) * rotation.unseen_root
                covariance[span, span] += root @ root.T
                shares = rotation.vectors**2
            edf[span] = shares @ estimate.edf[reduced.coefficients]
        point = self.embedded(estimate.point)
        rng = random_stream(estimate.seed, "unseen directions")
        draws = self.whole_draws(estimate.draws, estimate.log_sd_draws, rng, are_paired=True)
        return replace(estimate, point=point, draws=draws, covariance=covariance, edf=edf)
