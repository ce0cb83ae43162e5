"""An effect of a curve's shapes wherever they lie, and of its quantiles over intervals.

It is the Gaussian process of gp(), with another distance: that between two curves' standardised
features (see `pattern_features`). A fit keeps the anchor curves and the filters' thresholds, from
which the anchors' features are computed again when they are first needed.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError
from bayes_sofr.terms.pattern_features import (
    ROUNDING,
    convolution_features,
    learn_thresholds,
    quantile_features,
)
from bayes_sofr.terms.recipes.gp import Distances, GaussianProcessTerm, choose_anchors

_MAX_ANCHORS = 1000
# Of the squared distance. Quantiles have heavy tails, and serve less well where shapes shift.
_SHARE_OF_QUANTILES = 0.25
# In standard deviations. Without a limit, one spike would outweigh all other features.
_MAX_DEVIATION = 4.0
_CURVES_IN_A_CHUNK = 1000


class _FeatureScale(NamedTuple):
    """The features' means and sds over the anchors, and their weights, which are 0 if constant."""

    means: Array
    sds: Array
    weights: Array

    def standardise(self, features: Array) -> Array:
        """Return the features in limited standard scores, times their weights."""
        scores = (features - self.means) / self.sds
        return np.clip(scores, -_MAX_DEVIATION, _MAX_DEVIATION) * self.weights


class _AnchorFeatures(NamedTuple):
    """The anchors' standardised features, the squared distances between them, and their median."""

    scale: _FeatureScale
    features: Array
    squares: Array
    median: float


@dataclass(frozen=True, eq=False)
class PatternDistances:
    """Measures the squared distance between the features of any curve and those of each anchor.

    `anchors` are training curves, and `thresholds` those of the filters. Squared distances are in
    units of their median between the anchors.
    """

    anchors: Array
    thresholds: Array

    def _features(self, prepared: Array) -> Array:
        """Return the curves' convolution features and then their quantiles, a row a curve."""
        convolutions = convolution_features(prepared, self.thresholds)
        return np.hstack([convolutions, quantile_features(prepared)])

    @cached_property
    def _learned(self) -> _AnchorFeatures:
        """What the anchors' features say: how to standardise others, and the unit of distance."""
        features = self._features(self.anchors)
        sds = features.std(axis=0)
        is_quantile = np.arange(len(sds)) >= self.thresholds.size
        varies = sds > ROUNDING * np.where(is_quantile, np.abs(self.anchors).max(), 1)
        shares = np.where(is_quantile, _SHARE_OF_QUANTILES, 1 - _SHARE_OF_QUANTILES)
        counts = np.where(is_quantile, varies[is_quantile].sum(), varies[~is_quantile].sum())
        weights = varies * np.sqrt(shares / np.maximum(counts, 1))
        scale = _FeatureScale(features.mean(axis=0), np.where(varies, sds, 1), weights)
        standardised = scale.standardise(features)
        squares = _squared_distances(standardised, standardised)
        if not varies.any():
            raise InputError("all the curves have the same patterns. Use signal() instead.")
        # Curves that differ in nothing that the features see are left out of the median.
        median = float(np.median(squares[squares > ROUNDING]))
        return _AnchorFeatures(scale, standardised, squares, median)

    def between_anchors(self) -> Array:
        """Return the squared distances between the anchors themselves."""
        return self._learned.squares / self._learned.median

    def standardised_features(self, prepared: Array) -> Array:
        """Return the features between which the distance is measured, a row a curve."""
        learned = self._learned
        # Most training curves are anchors, whose features are known.
        known = {anchor.tobytes(): position for position, anchor in enumerate(self.anchors)}
        positions = np.array([known.get(curve.tobytes(), -1) for curve in prepared], dtype=int)
        features = learned.features[positions]
        others = np.flatnonzero(positions < 0)
        for start in range(0, len(others), _CURVES_IN_A_CHUNK):
            rows = others[start : start + _CURVES_IN_A_CHUNK]
            features[rows] = learned.scale.standardise(self._features(prepared[rows]))
        return features

    def squared_distances(self, prepared: Array) -> Array:
        """Return the squared distances, with shape (curves, anchors)."""
        shape = (len(prepared), len(self.anchors))
        limits.check_memory("its kernel", shape[0] * shape[1], "Use fewer rows at a time.")
        learned = self._learned
        squares = np.empty(shape)
        for start in range(0, len(prepared), _CURVES_IN_A_CHUNK):
            rows = slice(start, start + _CURVES_IN_A_CHUNK)
            features = self.standardised_features(prepared[rows])
            squares[rows] = _squared_distances(features, learned.features)
        return squares / learned.median


def _squared_distances(first: Array, second: Array) -> Array:
    """Return the squared Euclidean distance between each row of `first` and each of `second`."""
    squares = np.vecdot(first, first)[:, None] + np.vecdot(second, second)
    return np.maximum(squares - 2 * first @ second.T, 0)


class PatternsTerm(GaussianProcessTerm):
    """The term patterns(x): a Gaussian process in features that allow shapes to shift."""

    name = "patterns"
    example = "patterns(x, k=10)"
    effect_is_gradient = False
    # The features are so many that the process is nearly linear in them, at any of these lengths.
    auto_lengths = (4.0, 1.0)
    auto_sizes = (10, 20, 40, 80, 160, 320, 500)

    def learn_distances(self, prepared: Array, quadrature: Array, weights: Array) -> Distances:
        """Return the distance between features, whose thresholds come from the anchors."""
        _, anchors = choose_anchors(prepared, quadrature, weights, _MAX_ANCHORS)
        return PatternDistances(anchors, learn_thresholds(anchors))

    def covariance_effects(
        self, distances: Distances, prepared: Array, weighted: Array, shares: Array, length: float
    ) -> Array:
        """Return the slope of the covariance with each anchor on the standardised curve at each s.

        The features count crossings of thresholds, so they have no gradient. What is shown of the
        term f is therefore cov(f, x(s)) / sd(x(s)) over the training rows, or 0 where sd is 0.
        """
        centred = prepared - shares @ prepared
        sds = np.sqrt(shares @ centred**2)
        varies = sds > ROUNDING * np.abs(prepared).max()
        return weighted.T @ (centred / np.where(varies, sds, np.inf))
