"""R-hat and effective sample sizes from ranks, for many variables at once.

They are those of Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021). ArviZ's take one variable
at a time, and loading it takes longer than a fit. Tests hold the two equal.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.parallel import in_threads

_CELLS_AT_ONCE = 2**17
# Each half of a chain needs two draws for a variance.
_MIN_DRAWS = 4


class MixingDiagnostics(NamedTuple):
    """R-hat, and the effective sample sizes of the bulk and of the tails, for each variable."""

    r_hat: Array
    ess_bulk: Array
    ess_tail: Array


def mixing_diagnostics(values: Array) -> MixingDiagnostics:
    """Return R-hat and the effective sample sizes of draws of shape (chains, draws, variables).

    All are NaN for fewer than four draws, and R-hat is NaN for a single chain.
    """
    chains, length, count = values.shape
    table = np.full((len(MixingDiagnostics._fields), count), np.nan)
    if length >= _MIN_DRAWS:
        step = max(_CELLS_AT_ONCE // (chains * length), 1)
        batches = [values[..., start : start + step] for start in range(0, count, step)]
        table = np.hstack(in_threads(_diagnose_batch, batches))
    diagnostics = MixingDiagnostics(*table)
    if chains == 1:
        diagnostics.r_hat[:] = np.nan
    return diagnostics


@np.errstate(invalid="ignore", divide="ignore")  # a stuck chain gives NaN, and a warning
def _diagnose_batch(values: Array) -> Array:
    """Return the fields of `MixingDiagnostics` as rows, for (chains, draws, variables) draws."""
    whole = np.moveaxis(values, -1, 0)
    half = values.shape[1] // 2
    split = np.concatenate([whole[..., :half], whole[..., -half:]], axis=1)
    bulk = _normal_scores(split)
    folded = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
    lower, upper = np.quantile(whole, [0.05, 0.95], axis=(1, 2), keepdims=True)
    diagnostics = MixingDiagnostics(
        r_hat=np.maximum(_r_hat(bulk), _r_hat(folded)),
        ess_bulk=_effective_size(bulk),
        ess_tail=np.minimum(
            _effective_size(1.0 * (split <= lower)), _effective_size(1.0 * (split <= upper))
        ),
    )
    return np.array(diagnostics)


def _normal_scores(values: Array) -> Array:
    """Replace draws of shape (variables, chains, draws) by the normal quantiles of their ranks.

    A variable's draws are ranked over all chains, and ties share their mean rank.
    """
    flat = values.reshape(len(values), -1)
    count = flat.shape[1]
    order = flat.argsort(axis=1)
    tie_starts = np.flatnonzero(np.diff(np.take_along_axis(flat, order, 1), prepend=-np.inf))
    tie_lengths = np.diff(tie_starts, append=flat.size)
    # A mean rank is a multiple of one half, so one table serves all variables.
    score_by_half_rank = special.ndtri((np.arange(2 * count) / 2 + 5 / 8) / (count + 1 / 4))
    half_ranks = 2 * (tie_starts % count) + tie_lengths - 1
    sorted_scores = np.repeat(score_by_half_rank[half_ranks], tie_lengths)
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, sorted_scores.reshape(flat.shape), 1)
    return scores.reshape(values.shape)


def _variances(values: Array) -> tuple[Array, Array]:
    """Return the within-chain and overall variances of (variables, chains, draws) draws."""
    length = values.shape[2]
    within = values.var(axis=2, ddof=1).mean(axis=1)
    between = values.mean(axis=2).var(axis=1, ddof=1)
    return within, within * (length - 1) / length + between


def _r_hat(values: Array) -> Array:
    """Return sqrt(overall / within-chain variance) of (variables, chains, draws) draws."""
    within, overall = _variances(values)
    return np.sqrt(overall / within)


def _effective_size(values: Array) -> Array:
    """Return each variable's effective sample size, for draws of shape (variables, chains, draws).

    Autocorrelations are summed in pairs while these are positive, and made to fall (Geyer 1992).
    """
    length = values.shape[2]
    total = values[0].size
    within, overall = _variances(values)
    spectrum = np.fft.rfft(values - values.mean(axis=2, keepdims=True), 2 * length)
    covariances = np.fft.irfft(np.mean(spectrum.real**2 + spectrum.imag**2, axis=1)) / length
    pair_count = max((length - 1) // 2, 1)
    correlations = 1 - (within[:, None] - covariances[:, : 2 * pair_count]) / overall[:, None]
    correlations[:, 0] = 1
    pairs = correlations[:, ::2] + correlations[:, 1::2]
    is_kept = np.logical_and.accumulate(pairs > 0, axis=1)
    is_kept[:, -1] = False
    next_lag = 2 * is_kept.sum(axis=1, keepdims=True)
    next_correlation = np.take_along_axis(correlations, next_lag, 1)[:, 0]
    time = 2 * np.sum(np.minimum.accumulate(pairs, axis=1), axis=1, where=is_kept) - 1
    time = np.maximum(time + np.maximum(next_correlation, 0), 1 / np.log10(total))
    return np.where(overall > 0, total / time, total)
