"""Which rows are left out together, and the warning for rows that cannot be left out at all."""

from dataclasses import dataclass

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message
from bayes_sofr.base.notes import Note
from bayes_sofr.data.table import Table
from bayes_sofr.design.structure import Design
from bayes_sofr.design.values.timing import series_of
from bayes_sofr.errors import InputError
from bayes_sofr.held_out.group_levels import sole_groups

MIN_GROUPS = 3

LAG_WARNING = Note(
    "lags-leak",
    "The model has lags, so the rows are a time series, and holding one out leaks the future: the "
    "fit has seen later rows, whose lags contain it.",
    remedy=Message(
        "Use bs.rolling_forecast(model) instead.",
        "Fit the earlier rows, and judge the rest by bayes-sofr validate FIT REST --continues.",
    ),
)


def lag_warnings(design: Design, table: Table, groups: Array | None) -> list[Note]:
    """Return the warning that lags leak, unless there are none or each series is in one group."""
    specification = design.layout.specification
    if not specification.lags:
        return []
    if groups is None:
        return [LAG_WARNING]
    series = series_of(specification.panel, table).codes[design.rows]
    return [LAG_WARNING] if (sole_groups(series, groups)[series] < 0).any() else []


@dataclass(frozen=True, eq=False)
class Scheme:
    """A way to hold out training rows.

    `groups` has a code from 0 for each row, or is None if each row is left out alone. The
    `description` completes the phrase "judged by".
    """

    groups: Array | None
    description: str


def choose_scheme(groups: Array | None, duplicates: Array | None) -> Scheme:
    """Return the scheme that leaves out each group whole, and each row with its duplicates."""
    if groups is None and duplicates is None:
        return Scheme(None, "leave-one-out")
    if groups is None:
        return Scheme(duplicates, "leave-one-out, with duplicated rows left out together")
    groups = _renumbered(groups)
    if duplicates is not None:
        groups = joined_by_duplicates(groups, duplicates)
    n_groups = groups.max() + 1
    if n_groups < MIN_GROUPS:
        raise InputError(f"groups has only {n_groups} distinct label(s). Give at least three.")
    return Scheme(groups, f"held-out groups ({n_groups} of them)")


def joined_by_duplicates(groups: Array, duplicates: Array) -> Array:
    """Return the groups' codes after merging any two that hold copies of the same row."""
    from scipy.sparse import coo_array, csgraph

    # A bipartite graph, whose nodes are first the groups and then the distinct rows.
    n_nodes = 2 * len(groups) + 1
    edges = (groups, groups.max() + 1 + duplicates)
    graph = coo_array((np.ones(len(groups)), edges), (n_nodes, n_nodes))
    _, components = csgraph.connected_components(graph)
    return _renumbered(components[groups])


def _renumbered(codes: Array) -> Array:
    """Return codes that count from 0 without gaps, in the same order."""
    return np.unique(codes, return_inverse=True)[1]
