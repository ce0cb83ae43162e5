"""The p-value of a term's z-scores, by the test that is most powerful on average over its shapes.

Each alternative gives the z_j further variances v_j, just large enough to be detected. In the
first, only the term's unpenalised or smoothest direction has any. Each later one spreads them over
about twice as many directions. The statistic is their weighted mean likelihood ratio,

    T = sum_k weight_k prod_j (1 + v_kj)^-1/2 exp(z_j^2 v_kj / (2 + 2 v_kj)).

Its null distribution depends only on the eigenvalues, so no choice of smoothness is left uncounted.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.effects.whether.term_scores import TermScores

# The Euclidean length of each alternative's v. One direction with this variance has a |z| near 3.
_DETECTABLE_VARIANCE = 8.0
# Each alternative's weight over that of the one before. More would favour rough effects.
_WEIGHT_RATIO = 0.45
# Directions whose log eigenvalues round to the same multiple of this are treated alike.
_BIN_WIDTH = 0.1
_DIRECTIONS = 10_000
_NEWTON_STEPS = 4


def mixture_p_value(scores: TermScores) -> float:
    """Return the probability of a statistic T at least as large as this, were the term absent.

    Under the null hypothesis the length and the direction of z are independent, and T grows with
    the length. So for each of many random directions, the length's exact tail probability is found
    where T reaches its observed value. The p-value is their mean.
    """
    eigenvalues, squares, counts = _binned(scores)
    if len(counts) == 0:
        return 1.0
    variances = _alternatives(eigenvalues, counts)
    slopes = variances / (1 + variances) / 2
    intercepts = np.log(_WEIGHT_RATIO) * np.arange(len(slopes)) - np.log1p(variances) @ counts / 2
    if np.isfinite(scores.df):
        squares = squares * scores.df / scores.total
    observed = float(special.logsumexp(intercepts + slopes @ squares))

    lengths = _squared_lengths(slopes @ _random_shares(tuple(counts)), intercepts - observed)
    rank = counts.sum()
    if np.isinf(scores.df):
        return float(special.chdtrc(rank, lengths).mean())
    unexplained = np.clip(1 - lengths / scores.df, 0, 1)
    return float(special.betainc((scores.df - rank) / 2, rank / 2, unexplained).mean())


@lru_cache(maxsize=2)
def _random_shares(counts: tuple[float, ...]) -> Array:
    """Return, by column, random directions of z as each bin's share of the squared length.

    The seed is fixed, so that a p-value is a function of the data alone.
    """
    shapes = np.array(counts)[:, None] / 2
    squares = np.random.default_rng(0).standard_gamma(shapes, (len(counts), _DIRECTIONS))
    return squares / squares.sum(axis=0)


def _binned(scores: TermScores) -> tuple[Array, Array, Array]:
    """Return the distinct eigenvalues over the largest finite one, with their squares and counts.

    They are in descending order. The last are left out if no residual would remain beside them.
    """
    is_finite = np.isfinite(scores.eigenvalues)
    relative = scores.eigenvalues / scores.eigenvalues[is_finite].max(initial=1e-300)
    bins, codes = np.unique(np.round(-np.log(relative) / _BIN_WIDTH), return_inverse=True)
    squares = np.bincount(codes, scores.squares, len(bins))
    counts = np.bincount(codes, scores.counts, len(bins))
    is_kept = np.cumsum(counts) < scores.df - 0.5
    return np.exp(-_BIN_WIDTH * bins[is_kept]), squares[is_kept], counts[is_kept]


def _alternatives(eigenvalues: Array, counts: Array) -> Array:
    """Return each alternative's variances, by row.

    They are in proportion to r l_j / (1 + r l_j), as a fit would shrink the directions. The sum of
    those factors, the edf, exceeds that of the first alternative by 1, 3, 7, and so on.
    """
    is_flat = np.isinf(eigenvalues)
    penalised_count = counts[~is_flat].sum()
    edfs = 2.0 ** np.arange(int(np.log2(penalised_count + 1)) + 1) - is_flat.any()
    log_ratios = np.linspace(-20, 35, 221)
    log_eigenvalues = np.log(eigenvalues)
    shrinkage = special.expit(log_ratios[:, None] + log_eigenvalues)
    chosen = np.interp(edfs, shrinkage[:, ~is_flat] @ counts[~is_flat], log_ratios)
    shapes = special.expit(chosen[:, None] + log_eigenvalues)
    return _DETECTABLE_VARIANCE * shapes / np.sqrt(shapes**2 @ counts)[:, None]


def _squared_lengths(slopes: Array, intercepts: Array) -> Array:
    """Solve sum_k exp(intercepts[k] + slopes[k] x) = 1 for x, in each column of `slopes`.

    The logarithm of the sum is convex, so Newton's method converges from above.
    """
    lengths = np.min(-intercepts[:, None] / slopes, axis=0)
    for _ in range(_NEWTON_STEPS):
        terms = np.exp(intercepts[:, None] + slopes * lengths)
        total = terms.sum(axis=0)
        lengths -= np.log(total) * total / np.sum(slopes * terms, axis=0)
    return np.maximum(lengths, 0)
