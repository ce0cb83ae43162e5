"""The record that every engine returns: coefficients, draws and diagnostics."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.bordered import BorderedCovariance
from bayes_sofr.base.notes import Note
from bayes_sofr.base.runtime import random_stream
from bayes_sofr.design.structure import Block
from bayes_sofr.terms.term import Term


@dataclass(frozen=True, eq=False)
class Details:
    """The part of an estimate that is particular to one engine, such as its diagnostics.

    A subclass holds only arrays and plain values, so that it can be saved.
    """

    converged: bool

    def diagnostics(self) -> Mapping[str, object]:
        """Return the entries that this engine adds to `fit.diagnostics`."""
        return {}

    def outcome(self) -> str:
        """Return the summary's line on convergence."""
        return "converged" if self.converged else "NOT converged"


@dataclass(frozen=True, eq=False)
class ApproximationDetails(Details):
    """The details of an engine whose draws come from an approximation to the posterior.

    `log_ratio_offset` has one value for each draw. Added to the draw's log-likelihood, it gives
    the log importance ratio of the exact posterior to the approximation.
    """

    log_ratio_offset: Array


@dataclass(frozen=True, eq=False)
class Replica:
    """A refit under one bootstrap replicate of the functional PCA that fills or scores curves.

    Attributes
    ----------
    terms : dict
        The terms that the replicate changes, by the names of their blocks.
    point : array of shape (coefficients,)
        The posterior mode under those terms.
    """

    terms: dict[str, Term]
    point: Array

    def version_of(self, block: Block) -> Block:
        """Return the block with this replica's version of its term, if the replica changes it."""
        return replace(block, term=self.terms.get(block.name, block.term))


@dataclass(frozen=True, eq=False)
class Cavities:
    """Each training row's predictors had that row been left out, as a mixture of Gaussians.

    They come from expectation propagation, and are those of `in_contrasts` of the design.

    Attributes
    ----------
    means : array of shape (components, rows, predictors)
    covariances : array of shape (components, rows, predictors, predictors)
    weights : array of shape (components, rows)
    """

    means: Array
    covariances: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """An engine's result. Coefficients are in the engines' coordinates (see `Term`).

    Attributes
    ----------
    method : str
        The engine's name.
    seed : int
        The seed of the fit, from which later random numbers are derived too.
    point : array of shape (coefficients,)
        The point estimate: a posterior mean, a mode, or the last boosting iterate.
    draws : array of shape (draws, coefficients)
        Posterior draws, chain after chain.
    chains : int
        The number of chains among which the draws are divided.
    log_sd : array of shape (prior sds,)
        The point estimate of the penalised terms' log prior standard deviations.
    log_sd_draws : array of shape (draws, prior sds)
        The log prior sds that go with each draw.
    covariance : matrix or None
        The posterior covariance of the coefficients, conditional on `log_sd`.
    edf : array of shape (coefficients,) or None
        Each coefficient's effective degrees of freedom, conditional on `log_sd`.
    details : Details
        What only this engine has.
    notes : tuple of Note
        Warnings and remarks about the fit.
    options : dict
        The engine's options that a refit repeats.
    replicas : tuple of Replica
        The draws take the curves' functional PCA as known. The spread of the replicas is the
        uncertainty that this leaves out.
    cavities : Cavities or None
        The source of LOO where classes separate, as importance sampling then fails.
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
    options: dict[str, object] = field(default_factory=dict)
    replicas: tuple[Replica, ...] = ()
    cavities: Cavities | None = None

    def replica_weights(self) -> Array:
        """Return random (draws, replicas) weights that add the replicas' spread to the draws.

        Multiplied by the replicas' values of any quantity, they give normal deviations with the
        replicas' sample covariance. Each row sums to zero, and rows come in antithetic pairs.
        """
        count = len(self.replicas)
        weights = np.zeros((len(self.draws), count))
        if count > 1:
            pairs = len(weights) // 2
            noise = random_stream(self.seed, "replicas").standard_normal((pairs, count))
            noise = (noise - noise.mean(axis=1, keepdims=True)) / np.sqrt(count - 1)
            weights[0 : 2 * pairs : 2] = noise
            weights[1::2] = -noise
        return weights

    def thinned_positions(self, most: int) -> Array:
        """Return the positions of at most `most` evenly spread draws, keeping antithetic pairs."""
        count = len(self.draws)
        if count <= most:
            return np.arange(count)
        pairs = np.arange(most // 2) * (count // 2) // (most // 2)
        return (2 * pairs[:, None] + np.arange(2)).ravel()
