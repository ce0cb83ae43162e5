"""What every engine returns."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.bordered import BorderedCovariance
from bayes_sofr.base.notes import Note
from bayes_sofr.base.runtime import stream
from bayes_sofr.design.structure import Block
from bayes_sofr.terms.term import Term


@dataclass(frozen=True, eq=False)
class Details:
    """What only one engine has. A subclass holds arrays and plain values, and is saved as such."""

    converged: bool

    def diagnostics(self) -> dict[str, Any]:
        return {}

    def outcome(self) -> str:
        """The summary's line on convergence."""
        return "converged" if self.converged else "NOT converged"


@dataclass(frozen=True, eq=False)
class Approximation(Details):
    """A draw's log-likelihood plus its `log_ratio_offset` is its log importance ratio."""

    log_ratio_offset: Array


@dataclass(frozen=True, eq=False)
class Replica:
    """The mode under one resampled decomposition of the curves, with the `terms` that this changes,
    by their blocks' names."""

    terms: dict[str, Term]
    point: Array

    def version_of(self, block: Block) -> Block:
        return replace(block, term=self.terms.get(block.name, block.term))


@dataclass(frozen=True, eq=False)
class Estimate:
    """Coefficients are in the engines' coordinates, and draws are rows, chain after chain.

    `covariance` and `edf` (one value a coefficient) are conditional on `log_sd`. `options` are
    those that a refit repeats. The draws take the curves' decompositions as known, and the spread
    of the `replicas` is what that leaves out.
    """

    method: str
    seed: int
    point: Array
    draws: Array
    chains: int
    log_sd: Array
    log_sd_draws: Array
    covariance: Array | BorderedCovariance | None
    edf: Array | None
    details: Details
    notes: tuple[Note, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    replicas: tuple[Replica, ...] = ()

    def replica_weights(self) -> Array:
        """By draw and replica, mirrored weights that sum to zero. Times the replicas' values, they
        give normal deviations with the replicas' covariance."""
        count = len(self.replicas)
        weights = np.zeros((len(self.draws), count))
        if count > 1:
            noise = stream(self.seed, "replicas").standard_normal((len(weights) // 2, count))
            noise = (noise - noise.mean(axis=1, keepdims=True)) / np.sqrt(count - 1)
            weights[0 : 2 * len(noise) : 2], weights[1::2] = noise, -noise
        return weights

    def thinned(self, most: int) -> Array:
        """Positions of at most `most` draws, in neighbouring pairs, which are antithetic."""
        count = len(self.draws)
        if count <= most:
            return np.arange(count)
        pairs = np.arange(most // 2) * (count // 2) // (most // 2)
        return (2 * pairs[:, None] + np.arange(2)).ravel()
