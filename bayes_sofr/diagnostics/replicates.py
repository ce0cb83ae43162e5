"""Recognising replicate scans: rows with one response, whose curves are each other's nearest."""

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message
from bayes_sofr.base.notes import Note
from bayes_sofr.data.table import Table
from bayes_sofr.design.resampling.row_groups import twin_groups
from bayes_sofr.design.structure import Design
from bayes_sofr.diagnostics.novelty import curve_states, prepared

_WARNING = Note(
    "replicate-scans",
    "Many rows look like replicate scans: they share a response, and their curves are each other's "
    "nearest. A held-out row is predicted from its replicates, so the scores are optimistic for new "
    "samples, and the fit's intervals are too narrow.",
    remedy="Average each sample's scans, or judge the model by "
    + Message(
        'bs.cross_validate(model, groups="COLUMN").',
        "bayes-sofr validate FIT --folds 10 --groups COLUMN.",
    ),
)
_MOST_ROWS, _COMPONENTS, _NEIGHBOURS = 3000, 12, 12
_LEAST_VALUES, _LEAST_SHARE = 8, 0.2


def replicate_groups(design: Design, table: Table) -> Array | None:
    """A code for each row, or None if there is no sign of replicates beyond exact duplicates."""
    states, y = list(curve_states(design).values()), design.response.y
    if not states or not _NEIGHBOURS < len(y) <= _MOST_ROWS:
        return None
    twins = twin_groups(design)
    twins = np.arange(len(y)) if twins is None else twins
    distinct = np.unique(twins, return_index=True)[1]
    ranks = np.unique(y[distinct], return_inverse=True)[1]
    values = prepared(states[0], table, design.rows[distinct])
    if len(ranks) - ranks.max() < _LEAST_SHARE / 2 * len(ranks) or len(ranks) <= _NEIGHBOURS:
        return None
    if not np.isfinite(values).all():
        return None
    for nearest, distances in _neighbours(values):
        if ranks.max() + 1 >= _LEAST_VALUES:
            # Curves that tell a rounded response lie as often beside the next value as their own.
            steps = np.abs(ranks[nearest[:, 0]] - ranks)
            # The commonest value may be a limit of detection, or a blank.
            same = np.sum((steps == 0) & (ranks != np.bincount(ranks).argmax()))
            if same > max(3 * np.sum(steps == 1) + 3, _LEAST_SHARE * len(ranks)):
                return ranks[twins]  # to join two samples harms less than to part one
        if (codes := _tight_clusters(nearest, distances, ranks)) is not None:
            return codes[twins]
    return None


def _neighbours(values: Array) -> list[tuple[Array, Array]]:
    """By two distances: the plain one, and one in which scatter does not outweigh the rest."""
    from scipy.spatial import KDTree

    centred = values - values.mean(axis=0)
    axes, sizes, _ = np.linalg.svd(centred[:, :: 1 + centred.shape[1] // 400], full_matrices=False)
    kept = np.flatnonzero(sizes > 1e-4 * sizes[0])[:_COMPONENTS]
    found = []
    for points in (axes[:, kept] * sizes[kept], axes[:, kept]) if len(kept) else ():
        distances, nearest = KDTree(points).query(points, _NEIGHBOURS + 1)
        # Equal curves leave it open which of them comes first.
        is_other = nearest != np.arange(len(points))[:, None]
        is_other[is_other.all(axis=1), -1] = False
        found.append(tuple(x[is_other].reshape(len(points), -1) for x in (nearest, distances)))
    return found  # type: ignore[return-value]


def _tight_clusters(nearest: Array, distances: Array, ranks: Array) -> Array | None:
    """Classes and counts repeat anyway, so there most curves must also lie in small clusters,
    far from the next."""
    from scipy.sparse import coo_array, csgraph

    is_gap = distances[:, 1:] > 4 * distances[:, :-1]
    sizes = np.where(is_gap.any(axis=1), is_gap.shape[1] - is_gap[:, ::-1].argmax(axis=1), 0)
    is_linked = np.arange(_NEIGHBOURS) < sizes[:, None]
    if np.mean(sizes > 0) < 0.75 or np.mean((ranks[nearest] == ranks[:, None])[is_linked]) < 0.98:
        return None
    rows = np.nonzero(is_linked)[0]
    links = coo_array((np.ones(len(rows)), (rows, nearest[is_linked])), (len(nearest),) * 2)
    codes = csgraph.connected_components(links)[1]
    return codes if codes.max() >= _LEAST_VALUES else None


def replicates_warning(groups: Array | None) -> list[Note]:
    return [] if groups is None else [_WARNING]
