"""How far from its class a sound sample may lie, judged by the distances of held-out samples."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_sofr.base.arrays import Array

_FOLDS = 10
# With two or three samples a class, the data cannot tell the spread of the log distances. This
# one, at the wide end of those of real spectra, counts as two further samples.
_PRIOR_SD = 0.6
_PRIOR_COUNT = 2
# A class's spread is drawn towards the pooled one, as if by so many further samples.
_POOLING_COUNT = 4
# A quantile of the samples' distances needs this many of them beyond it.
_MIN_SAMPLES_IN_TAIL = 2


class _ClassSummary(NamedTuple):
    """The `median` and `sd` of a class's log distances, and their effective `size`."""

    median: float
    sd: float
    size: float


def deal_folds(classes: Array, samples: Array) -> Array:
    """Return a fold for each row, so that a sample is in one fold and a class in as many as can be.

    A fold takes a run of consecutive samples from each class. Scans of one sample that nothing
    identifies are mostly next to each other, and are then held out together too.
    """
    samples, _ = pd.factorize(samples)
    _, first_rows = np.unique(samples, return_index=True)
    folds = np.empty(len(first_rows), dtype=np.intp)
    n_dealt = 0
    for code in pd.unique(classes[first_rows]):
        members = np.flatnonzero(classes[first_rows] == code)
        runs = np.arange(len(members)) * min(_FOLDS, len(members)) // len(members)
        folds[members] = (runs + n_dealt) % _FOLDS
        n_dealt += runs[-1] + 1
    return folds[samples]


def view_weight(log_distances: Array, classes: Array) -> float:
    """Return how much a view should count, from its held-out log distances by class and row.

    Unknowns are not at hand, so the other classes stand in for them. The gap is how far a typical
    row lies outside the nearest class but its own, in units of the spread within a class. The
    weight is (1 + gap)³ over that spread, or 0 if no row could be held out from its class.
    """
    from_true_class = log_distances[classes, np.arange(len(classes))]
    medians = pd.Series(from_true_class, dtype=float).groupby(classes).median()
    excess = log_distances[medians.index] - medians.to_numpy()[:, None]
    is_member = medians.index.to_numpy()[:, None] == classes
    deviations = np.abs(excess[is_member & ~np.isnan(excess)])
    if len(deviations) == 0:
        return 0.0
    spread = (deviations.sum() + _PRIOR_COUNT * _PRIOR_SD) / (len(deviations) + _PRIOR_COUNT)
    from_others = np.fmin.reduce(np.where(is_member, np.nan, excess), axis=0)
    known = from_others[~np.isnan(from_others)]
    gap = max(np.median(known) / spread, 0) if len(known) else 0
    return float((1 + gap) ** 3 / spread)


def log_limits(log_distances: Array, classes: Array, samples: Array, tail: float) -> Array:
    """Return a limit for each class, such that a sound sample passes all with the chance `tail`.

    `log_distances` are those of held-out rows, as (classes, rows). A limit is the normal prediction
    bound, median + t sd sqrt(1 + 1 / n), with an sd that a few outliers hardly move. With many
    samples, the multiple of the sd is instead the one that leaves that share of them outside every
    class, which allows for heavy tails and for classes that overlap. A class that had no row held
    out takes the highest limit of the others.
    """
    from_true_class = log_distances[classes, np.arange(len(classes))]
    is_judged = np.isfinite(from_true_class)
    codes = np.unique(classes[is_judged])
    if len(codes) == 0:
        return np.full(len(log_distances), np.nan)
    members = [is_judged & (classes == code) for code in codes]
    summaries = [_summarise(from_true_class[rows], samples[rows]) for rows in members]
    medians, sds, counts = np.array(summaries).T

    # Two samples are equally far from each other, so the spread shows only from the third.
    freedoms = np.maximum(counts - 2, 0)
    pooled_freedom = freedoms.sum() + _PRIOR_COUNT
    pooled_sd = (freedoms @ sds + _PRIOR_COUNT * _PRIOR_SD) / pooled_freedom
    sds = (freedoms * sds + _POOLING_COUNT * pooled_sd) / (freedoms + _POOLING_COUNT)
    multiples = special.stdtrit(pooled_freedom, 1 - tail) * np.sqrt(1 + 1 / counts)
    if tail * counts.sum() >= _MIN_SAMPLES_IN_TAIL:
        standardised = (log_distances[np.ix_(codes, is_judged)] - medians[:, None]) / sds[:, None]
        from_nearest = np.fmin.reduce(standardised, axis=0)
        # A small class keeps the allowance for its uncertain median, as it hardly moves a quantile.
        allowances = multiples - multiples.min()
        multiples = np.quantile(from_nearest, 1 - tail, method="weibull") + allowances

    known_limits = medians + multiples * sds
    limits = np.full(len(log_distances), known_limits.max())
    limits[codes] = known_limits
    return limits


def _summarise(values: Array, samples: Array) -> _ClassSummary:
    """Return the median and a robust sd of one class's values, and their effective number.

    The sd is sqrt(pi / 2) times the mean absolute deviation. n values in m samples count as
    n / (1 + (n / m - 1) r), where r is their correlation within a sample (Kish 1965).
    """
    n_rows = len(values)
    median = float(np.median(values))
    sd = np.sqrt(np.pi / 2) * np.abs(values - median).sum() / max(n_rows - 1, 1)
    _, samples, sizes = np.unique(samples, return_inverse=True, return_counts=True)
    if len(sizes) in (1, n_rows) or np.ptp(values) == 0:
        return _ClassSummary(median, sd, len(sizes))
    sample_means = np.bincount(samples, values) / sizes
    within = np.sum((values - sample_means[samples]) ** 2) / (n_rows - len(sizes))
    correlation = max(1 - within / values.var(ddof=1), 0)
    return _ClassSummary(median, sd, n_rows / (1 + (n_rows / len(sizes) - 1) * correlation))
