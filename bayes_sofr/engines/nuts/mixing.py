"""R-hat and effective sample sizes from ranks (Vehtari, Gelman, Simpson, Carpenter and Buerkner
2021), for many variables at once.

ArviZ's take one variable at a time, and loading it takes longer than a fit. Tests hold them equal.
"""

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.parallel import in_threads

_CELLS_AT_ONCE = 2**17


def diagnostics(values: Array) -> dict[str, Array]:
    """For draws of shape (chains, draws, variables)."""
    chains, length, count = values.shape
    found = np.full((3, count), np.nan)
    if length >= 4:
        step = max(_CELLS_AT_ONCE // (chains * length), 1)
        parts = [values[..., start : start + step] for start in range(0, count, step)]
        found = np.hstack(in_threads(_measured, parts))
    if chains == 1:
        found[0] = np.nan
    return dict(zip(("r_hat", "ess_bulk", "ess_tail"), found, strict=True))


@np.errstate(invalid="ignore", divide="ignore")  # a stuck chain gives NaN, and a warning
def _measured(values: Array) -> Array:
    """Below, arrays are by variable, half chain and draw."""
    whole, half = np.moveaxis(values, -1, 0), values.shape[1] // 2
    split = np.concatenate([whole[..., :half], whole[..., -half:]], axis=1)
    bulk = _normal_scores(split)
    folded = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
    ends = np.quantile(whole, [0.05, 0.95], axis=(1, 2), keepdims=True)
    tail = np.minimum(*(_effective_size(1.0 * (split <= end)) for end in ends))
    return np.array([np.maximum(_r_hat(bulk), _r_hat(folded)), _effective_size(bulk), tail])


def _normal_scores(values: Array) -> Array:
    """Ties share their mean rank."""
    flat = values.reshape(len(values), -1)
    count, order = flat.shape[1], flat.argsort(axis=1)
    firsts = np.flatnonzero(np.diff(np.take_along_axis(flat, order, 1), prepend=-np.inf))
    lengths = np.diff(firsts, append=flat.size)
    by_half_rank = special.ndtri((np.arange(2 * count) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.repeat(by_half_rank[2 * (firsts % count) + lengths - 1], lengths)
    result = np.empty(flat.shape)
    np.put_along_axis(result, order, scores.reshape(flat.shape), 1)
    return result.reshape(values.shape)


def _variances(values: Array) -> tuple[Array, Array]:
    """Within the chains, and overall."""
    within, length = values.var(axis=2, ddof=1).mean(axis=1), values.shape[2]
    return within, within * (length - 1) / length + values.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(values: Array) -> Array:
    within, overall = _variances(values)
    return np.sqrt(overall / within)


def _effective_size(values: Array) -> Array:
    """Autocorrelations are summed in pairs while positive, and made to fall (Geyer 1992)."""
    length, total, (within, overall) = values.shape[2], values[0].size, _variances(values)
    spectrum = np.fft.rfft(values - values.mean(axis=2, keepdims=True), 2 * length)
    covariances = np.fft.irfft(np.mean(spectrum.real**2 + spectrum.imag**2, axis=1)) / length
    count = max((length - 1) // 2, 1)
    correlations = 1 - (within[:, None] - covariances[:, : 2 * count]) / overall[:, None]
    correlations[:, 0] = 1
    pairs = correlations[:, ::2] + correlations[:, 1::2]
    is_kept = np.logical_and.accumulate(pairs > 0, axis=1) & (np.arange(count) < count - 1)
    following = np.take_along_axis(correlations, 2 * is_kept.sum(axis=1, keepdims=True), 1)[:, 0]
    time = 2 * np.sum(np.minimum.accumulate(pairs, axis=1), axis=1, where=is_kept) - 1
    time = np.maximum(time + np.maximum(following, 0), 1 / np.log10(total))
    return np.where(overall > 0, total / time, total)
