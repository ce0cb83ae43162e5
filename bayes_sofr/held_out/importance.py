"""The importance weights that take an estimate's draws to the exact posterior."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import argument, compose
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import ApproximationDetails, Estimate
from bayes_sofr.engines.nuts.convergence import ChainDetails
from bayes_sofr.errors import FitError
from bayes_sofr.held_out.pareto import smoothed_log_weights
from bayes_sofr.prediction.parameter_draws import log_likelihood_chunks, map_row_blocks, with_draws

_MAX_RELIABLE_K = 0.7
# Among so many rows one hardly moves the posterior, and fewer draws serve.
_MANY_ROWS = 20_000
_DRAWS_FOR_MANY_ROWS = 2000
# k measures a tail's shape and not its size. The ratios of a nearly exact approximation are all
# but equal, yet often have a high k, so k counts only if the effective share of draws is lower.
_MIN_EFFECTIVE_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class ImportanceWeights:
    """The importance weights under which an estimate's draws stand for the exact posterior.

    Attributes
    ----------
    kept : array of int
        The positions of the draws that are used.
    log_ratios : array, shape (kept draws,)
        The log of the posterior density over the one that was drawn from, up to a constant.
    log_weights : array, shape (kept draws,)
        Those ratios, Pareto-smoothed and normalised.
    efficiency : float
        The draws' effective sample size over their number, which is 1 for independent draws.
    failed_k : float or None
        The Pareto k of an approximation that could not be corrected, and so has equal weights.
    """

    kept: Array
    log_ratios: Array
    log_weights: Array
    efficiency: float
    failed_k: float | None = None

    @property
    def threshold(self) -> float:
        """The highest Pareto k at which this many draws give a reliable average."""
        return float(np.clip(1 - 1 / np.log10(max(len(self.kept), 2)), 0, _MAX_RELIABLE_K))

    def leave_one_out_weights(self, log_likelihood: Array) -> tuple[Array, Array]:
        """Return the log weights that leave out each row in turn, and each row's Pareto k.

        `log_likelihood` and the weights have the shape (rows, kept draws).
        """
        log_weights, k = smoothed_log_weights(self.log_ratios - log_likelihood, self.efficiency)
        if self.log_ratios.any():
            # A harmless correction may have raised k, so such a row is also judged without it.
            rows = np.flatnonzero(k > self.threshold)
            rows = rows[has_enough_effective_draws(log_weights[rows])]
            _, uncorrected_k = smoothed_log_weights(-log_likelihood[rows], self.efficiency)
            k[rows] = np.minimum(k[rows], uncorrected_k)
        return log_weights, k


def has_enough_effective_draws(log_weights: Array) -> Array:
    """Return whether the effective sample size 1 / sum(w²) is at least a quarter of the draws.

    The last axis has the draws, over which the weights w sum to 1.
    """
    effective_size = 1 / np.sum(np.exp(2 * log_weights), axis=-1)
    return effective_size >= _MIN_EFFECTIVE_SHARE * log_weights.shape[-1]


def importance_of(design: Design, estimate: Estimate) -> ImportanceWeights:
    """Return the importance weights of an estimate's draws under the exact posterior.

    Draws from a Gaussian approximation q are weighted by p(y, theta) / q(theta) (Magnusson,
    Andersen, Jonasson and Vehtari 2019), and those of a sampler equally.
    """
    n_draws = _DRAWS_FOR_MANY_ROWS if len(design) > _MANY_ROWS else len(estimate.draws)
    chosen = estimate.thinned_positions(n_draws)
    if not isinstance(estimate.details, ApproximationDetails):
        return _equal_weights(chosen, _sampling_efficiency(estimate))

    log_likelihood = _total_log_likelihood(design, with_draws(estimate, chosen))
    log_ratios = estimate.details.log_ratio_offset[chosen] + log_likelihood
    # A draw outside a parameter's domain has no posterior mass.
    is_possible = np.isfinite(log_ratios)
    if not is_possible.any():
        raise FitError(
            compose(
                "Every draw of the approximation lies outside a parameter's domain, so it has no "
                "LOO. Use the default links, or {}.",
                argument("method", "nuts"),
            )
        )
    kept = chosen[is_possible]
    log_ratios = log_ratios[is_possible]
    log_ratios = log_ratios - log_ratios.max()
    (log_weights,), (k,) = smoothed_log_weights(log_ratios[None], 1.0)
    if k > _MAX_RELIABLE_K and not has_enough_effective_draws(log_weights):
        return _equal_weights(kept, 1.0, float(k))
    return ImportanceWeights(kept, log_ratios, log_weights, 1.0)


def _sampling_efficiency(estimate: Estimate) -> float:
    """Return the chains' mean bulk effective sample size over the number of draws, or else 1."""
    if not isinstance(estimate.details, ChainDetails):
        return 1.0
    sizes = estimate.details.ess_bulk
    sizes = sizes[np.isfinite(sizes)]
    return float(sizes.mean()) / len(estimate.draws) if len(sizes) else 1.0


def _total_log_likelihood(design: Design, estimate: Estimate) -> Array:
    """Return the weighted log-likelihood of all rows together, under each draw."""

    def of_block(part: Design) -> Array:
        chunks = log_likelihood_chunks(part, estimate)
        return np.sum([values @ part.response.weights[rows] for rows, values in chunks], axis=0)

    return np.sum(map_row_blocks(of_block, design), axis=0)


def _equal_weights(
    kept: Array, efficiency: float, failed_k: float | None = None
) -> ImportanceWeights:
    """Return importance weights that are the same for all the `kept` draws."""
    zeros = np.zeros(len(kept))
    return ImportanceWeights(kept, zeros, zeros - np.log(len(kept)), efficiency, failed_k)


def bridge_log_density(
    without: Array, log_weights: Array, within: Array, within_log_weights: Array
) -> float:
    """Return a row's leave-one-out log density log r, by bridge sampling (Meng and Wong 1996).

    `without` has the row's log-likelihood log f under draws of the posterior that leaves it out,
    with their `log_weights`. `within` and `within_log_weights` are the same for the posterior of
    all rows. r solves

        E_without[f / (f + r)] = E_within[r / (f + r)].

    The mean of f over the first alone is noisy for just the rows that need a refit, since few of
    its draws come near them.
    """
    from scipy.optimize import brentq

    def log_ratio_of_sides(log_r: float) -> float:
        left = special.logsumexp(log_weights + special.log_expit(without - log_r))
        right = special.logsumexp(within_log_weights + special.log_expit(log_r - within))
        return left - right

    if not np.isfinite(without).any():
        return -np.inf
    both = np.append(without, within)
    low = both[np.isfinite(both)].min() - 50
    high = both.max() + 50
    return float(brentq(log_ratio_of_sides, low, high, maxiter=2000))
