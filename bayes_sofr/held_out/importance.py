"""The weights that take an estimate's draws to the exact posterior."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Approximation, Estimate
from bayes_sofr.engines.nuts.convergence import ChainDetails
from bayes_sofr.errors import FitError
from bayes_sofr.held_out.pareto import smoothed_log_weights
from bayes_sofr.prediction.parameter_draws import log_likelihood_chunks, map_row_blocks, with_draws

_HIGHEST_K = 0.7
# Among so many rows one hardly moves the posterior, and fewer draws serve.
_MANY_ROWS, _DRAWS_FOR_MANY_ROWS = 20_000, 2000
# k measures a tail's shape and not its size. The ratios of a nearly exact approximation are all
# but equal, yet often have a high k, so it counts only if fewer of the draws than this are left.
_AMPLE_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Importance:
    """`log_ratios`, and their smoothed and normalised `log_weights`, belong to the `kept` draws.
    `failed_k` is the Pareto k of a correction that had to be given up."""

    kept: Array
    log_ratios: Array
    log_weights: Array
    efficiency: float
    failed_k: float | None = None

    @property
    def threshold(self) -> float:
        """The highest Pareto k at which this many draws give a reliable average."""
        return float(np.clip(1 - 1 / np.log10(max(len(self.kept), 2)), 0, _HIGHEST_K))

    def leaving_out(self, log_likelihood: Array) -> tuple[Array, Array]:
        """Log weights and Pareto k without each row of a (rows, kept draws) log-likelihood."""
        smooth = partial(smoothed_log_weights, efficiency=self.efficiency)
        log_weights, k = smooth(self.log_ratios - log_likelihood)
        if self.log_ratios.any():
            # Where a harmless correction may have raised k, the row answers for its own part.
            doubted = np.flatnonzero(k > self.threshold)
            doubted = doubted[is_ample(log_weights[doubted])]
            k[doubted] = np.minimum(k[doubted], smooth(-log_likelihood[doubted])[1])
        return log_weights, k


def is_ample(log_weights: Array) -> Array:
    return 1 / np.sum(np.exp(2 * log_weights), axis=-1) >= _AMPLE_SHARE * log_weights.shape[-1]


def importance_of(design: Design, estimate: Estimate) -> Importance:
    """Draws from a Gaussian approximation q are weighted by p(y, theta) / q(theta) (Magnusson,
    Andersen, Jonasson and Vehtari 2019), and those of a sampler equally."""
    count = len(estimate.draws)
    chosen = estimate.thinned(_DRAWS_FOR_MANY_ROWS if len(design) > _MANY_ROWS else count)
    if not isinstance(details := estimate.details, Approximation):
        sizes = details.ess_bulk if isinstance(details, ChainDetails) else np.empty(0)
        sizes = sizes[np.isfinite(sizes)]
        return _equal(chosen, float(sizes.mean()) / count if len(sizes) else 1.0)

    thinned = with_draws(estimate, chosen)

    def total(part: Design) -> Array:
        chunks = log_likelihood_chunks(part, thinned)
        return np.sum([x @ part.response.weights[rows] for rows, x in chunks], axis=0)

    log_ratios = details.log_ratio_offset[chosen] + np.sum(map_row_blocks(total, design), axis=0)
    # A draw outside a parameter's domain has no posterior mass.
    kept, log_ratios = (x[np.isfinite(log_ratios)] for x in (chosen, log_ratios))
    if len(kept) == 0:
        raise FitError(
            "Every draw of the approximation lies outside a parameter's domain, so it has no LOO. "
            'Use the default links, or method="nuts".'
        )
    log_ratios = log_ratios - log_ratios.max()
    (log_weights,), (k,) = smoothed_log_weights(log_ratios[None], 1.0)
    if k > _HIGHEST_K and not is_ample(log_weights):
        return _equal(kept, 1.0, float(k))
    return Importance(kept, log_ratios, log_weights, 1.0)


def _equal(kept: Array, efficiency: float, failed_k: float | None = None) -> Importance:
    zeros = np.zeros(len(kept))
    return Importance(kept, zeros, zeros - np.log(len(kept)), efficiency, failed_k)


def bridge(without: Array, log_weights: Array, within: Array, within_log_weights: Array) -> float:
    """The log predictive density r of a row, from its log-likelihoods under the posteriors
    `without` and with it, by bridge sampling (Meng and Wong 1996).

    The mean of f over the first alone is noisy for just the rows that need a refit, since few of
    its draws come near them. r solves E_without f / (f + r) = E_with r / (f + r).
    """
    from scipy.optimize import brentq

    def balance(log_r: float) -> float:
        left = special.logsumexp(log_weights + special.log_expit(without - log_r))
        return left - special.logsumexp(within_log_weights + special.log_expit(log_r - within))

    both = np.append(without, within)
    if not np.isfinite(without).any():
        return -np.inf
    low, high = both[np.isfinite(both)].min() - 50, both.max() + 50
    return float(brentq(balance, low, high, maxiter=2000))
