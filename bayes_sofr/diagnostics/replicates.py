"""Recognising replicate scans: rows with one response, whose curves are each other's nearest."""

from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message
from bayes_sofr.base.notes import Note
from bayes_sofr.data.table import Table
from bayes_sofr.design.resampling.row_groups import duplicate_row_groups
from bayes_sofr.design.structure import Design
from bayes_sofr.diagnostics.novelty import curve_states, preprocessed_curves

_WARNING = Note(
    "replicate-scans",
    "Many rows look like replicate scans: they share a response, and their curves are each other's "
    "nearest. A held-out row is predicted from its replicates, so the scores are optimistic for "
    "new samples, and the fit's intervals are too narrow.",
    remedy="Average each sample's scans, or judge the model by "
    + Message(
        'bs.cross_validate(model, groups="COLUMN").',
        "bayes-sofr validate FIT --folds 10 --groups COLUMN.",
    ),
)
_MAX_ROWS = 3000
_COMPONENTS = 12
_NEIGHBOURS = 12
_MIN_SAMPLES = 8
# The share of the rows that must have a replicate.
_MIN_REPLICATED_SHARE = 0.2


class _Neighbours(NamedTuple):
    """The `positions` of each curve's nearest other curves, and their `distances` from it.

    Both have the shape (curves, neighbours), with the nearest first.
    """

    positions: Array
    distances: Array


def replicate_groups(design: Design, table: Table) -> Array | None:
    """Return a code for each row, which the apparent scans of one sample share.

    Return None if there is no sign of replicates beyond exact duplicates.
    """
    states = list(curve_states(design).values())
    y = design.response.y
    if not states or not _NEIGHBOURS < len(y) <= _MAX_ROWS:
        return None
    duplicates = duplicate_row_groups(design)
    if duplicates is None:
        duplicates = np.arange(len(y))
    _, distinct = np.unique(duplicates, return_index=True)
    _, ranks = np.unique(y[distinct], return_inverse=True)
    values = preprocessed_curves(states[0], table, design.rows[distinct])
    has_few_ties = len(ranks) - ranks.max() < _MIN_REPLICATED_SHARE / 2 * len(ranks)
    if has_few_ties or len(ranks) <= _NEIGHBOURS or not np.isfinite(values).all():
        return None
    # Curves of one class are each other's nearest without being replicates, which would part it.
    n_classes = len(design.family.levels)
    for neighbours in _nearest_neighbours(values):
        if not n_classes and _nearest_curves_share_responses(neighbours, ranks):
            # Two samples with one response are then joined, which harms less than to part one.
            return ranks[duplicates]
        clusters = _tight_clusters(neighbours, ranks)
        if clusters is not None and clusters.max() + 1 >= 2 * n_classes:
            return clusters[duplicates]
    return None


def _nearest_neighbours(values: Array) -> list[_Neighbours]:
    """Return the nearest neighbours of each curve (a row of `values`) by each of two distances.

    Both use the leading principal components. The first is Euclidean. The second is Mahalanobis's,
    in which light scatter does not outweigh the rest. Equal curves give an empty list.
    """
    centred = values - values.mean(axis=0)
    thinned = centred[:, :: 1 + centred.shape[1] // 400]
    scores, singular_values, _ = np.linalg.svd(thinned, full_matrices=False)
    kept = np.flatnonzero(singular_values > 1e-4 * singular_values[0])[:_COMPONENTS]
    if len(kept) == 0:
        return []
    whitened = scores[:, kept]
    return [
        _euclidean_neighbours(whitened * singular_values[kept]),
        _euclidean_neighbours(whitened),
    ]


def _euclidean_neighbours(points: Array) -> _Neighbours:
    """Return the nearest other points of each row of `points`."""
    from scipy.spatial import KDTree

    distances, positions = KDTree(points).query(points, _NEIGHBOURS + 1)
    # Among equal points, a point need not come first in its list, or be in it at all.
    is_other = positions != np.arange(len(points))[:, None]
    is_other[is_other.all(axis=1), -1] = False
    shape = (len(points), _NEIGHBOURS)
    return _Neighbours(positions[is_other].reshape(shape), distances[is_other].reshape(shape))


def _nearest_curves_share_responses(neighbours: _Neighbours, ranks: Array) -> bool:
    """Return whether a curve's nearest neighbour has its very response too often for chance.

    `ranks` has each row's rank among the distinct responses, of which there must be several.
    """
    if ranks.max() + 1 < _MIN_SAMPLES:
        return False
    rank_gaps = np.abs(ranks[neighbours.positions[:, 0]] - ranks)
    # The commonest value may be a limit of detection, or a blank.
    n_same = np.sum((rank_gaps == 0) & (ranks != np.bincount(ranks).argmax()))
    # Curves that merely predict a rounded response well lie as often beside the next value.
    n_adjacent = np.sum(rank_gaps == 1)
    return bool(n_same > max(3 * n_adjacent + 3, _MIN_REPLICATED_SHARE * len(ranks)))


def _tight_clusters(neighbours: _Neighbours, ranks: Array) -> Array | None:
    """Return a cluster's code for each curve, if most lie in small clusters with one response.

    Otherwise return None. A cluster must be far from the next curve. This recognises replicates of
    classes and counts, which repeat anyway. `ranks` has a code for each row's response.
    """
    from scipy.sparse import coo_array, csgraph

    positions, distances = neighbours
    is_gap = distances[:, 1:] > 4 * distances[:, :-1]
    # A curve is linked to all its neighbours before the last gap.
    last_gap = is_gap.shape[1] - is_gap[:, ::-1].argmax(axis=1)
    n_links = np.where(is_gap.any(axis=1), last_gap, 0)
    is_linked = np.arange(_NEIGHBOURS) < n_links[:, None]
    has_same_response = ranks[positions] == ranks[:, None]
    if np.mean(n_links > 0) < 0.75 or np.mean(has_same_response[is_linked]) < 0.98:
        return None
    rows, _ = np.nonzero(is_linked)
    links = coo_array((np.ones(len(rows)), (rows, positions[is_linked])), (len(ranks), len(ranks)))
    _, codes = csgraph.connected_components(links)
    return codes if codes.max() >= _MIN_SAMPLES else None


def replicates_warning(groups: Array | None) -> list[Note]:
    """Return the warning about replicate scans if `replicate_groups` found any, in a list."""
    return [] if groups is None else [_WARNING]
