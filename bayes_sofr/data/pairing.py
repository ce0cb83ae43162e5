"""Pairing the entries of a dict by the labels that they carry, and by position without any."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.curves import Curves, labelled
from bayes_sofr.data.levels import match_levels
from bayes_sofr.data.table import plain_level
from bayes_sofr.errors import InputError, listing

_REMEDY = "Give all entries the same labels, or pass plain arrays in one order."


def paired(entries: dict[str, Any]) -> tuple[dict[str, Any], pd.Index | None, dict[str, str]]:
    """Columns and `Curves` in one order; the index of the Series; and warnings by entry."""
    entries = dict(entries)
    doubts: dict[str, str] = {}
    series = [name for name, x in entries.items() if isinstance(x, pd.Series)]
    labels = {name: own for name, x in entries.items() if (own := _labels(x)) is not None}
    unlabelled = [name for name in entries if name not in labels]
    if not labels:
        return entries, None, doubts
    leader = next(iter(series or labels))
    for name, own in labels.items():
        entry = entries[name]
        if isinstance(entry, pd.Series):
            positions, doubt = _series_positions(own, labels[leader]), ""
        elif (column := _id_column(own, entries)) is not None:
            ids = pd.Index(entries[column], name=own.name)
            entries[name] = _taken(entry, _positions(own, ids), ids)
            continue
        else:
            positions, doubt = _curve_positions(own, labels[leader], entry.ids is not None)
        if positions is not None:
            entries[name] = _taken(entry, positions, labels[leader])
            is_guess = not series or isinstance(entry, pd.Series)
            if is_guess and unlabelled and not np.array_equal(positions, np.arange(len(own))):
                doubt = f"it was matched to that order, which {listing(unlabelled)} must share"
        if doubt:
            doubts[name] = f"The labels of {name!r} differ from those of {leader!r}: {doubt}. "
            doubts[name] += _REMEDY
    return entries, labels[leader] if series else None, doubts


def _labels(entry: Any) -> pd.Index | None:
    if isinstance(entry, Curves):
        return entry.index if entry.ids is None else entry.ids
    return entry.index if isinstance(entry, pd.Series) else None


def _id_column(labels: pd.Index, entries: dict[str, Any]) -> str | None:
    """The entry that says whose each row is: by its name, or because it holds the same texts."""
    if not labels.is_unique or labels.nlevels > 1:
        return None
    columns = {name: x for name, x in entries.items() if not isinstance(x, Curves)}
    for name in sorted(columns, key=lambda name: name != labels.name):
        if labels.name is not None and name.casefold() == str(labels.name).casefold():
            return name
    if labels.inferred_type == "string":
        for name, column in columns.items():
            if pd.Index(column).isin(labels).mean() > 0.5:
                return name
    return None


def _positions(own: pd.Index, wanted: pd.Index) -> Array:
    """Where each wanted label is, whatever its spelling, or -1. `own` has each once."""
    if own.nlevels != wanted.nlevels:
        return np.full(len(wanted), -1)
    if ((positions := own.get_indexer(wanted)) >= 0).all():
        return positions
    respelt = match_levels(*([plain_level(x) for x in index] for index in (wanted, own)))[0]
    return np.where((positions < 0) & ~np.isin(respelt, positions), respelt, positions)


def _counts_rows(index: pd.Index) -> bool:
    """A default index may be labels, or may mean that the labels were lost."""
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def _series_positions(own: pd.Index, wanted: pd.Index) -> Array | None:
    if own.equals(wanted):
        return None
    if own.is_unique and not _counts_rows(own) and not _counts_rows(wanted):
        positions = _positions(own, wanted)
        if (positions >= 0).all():
            return positions
    raise InputError(
        "The Series in the data have different indexes. Put them in one order, or pass "
        "`.to_numpy()` to pair them by position."
    )


def _curve_positions(own: pd.Index, wanted: pd.Index, is_long: bool) -> tuple[Array | None, str]:
    """None for pairing by position; and what is doubtful about the choice."""
    if own.equals(wanted):
        return None, ""
    by_position = "so it was paired by position"
    if not own.is_unique:
        return None, "" if _counts_rows(wanted) else f"some are repeated, {by_position}"
    positions = _positions(own, wanted)
    is_found, is_as_long = positions >= 0, len(own) == len(wanted)
    if own.name is not None and own.name == wanted.name:
        return positions, ""
    if is_as_long and (positions == np.arange(len(own)))[is_found].all() and is_found.any():
        return None, ""
    if _counts_rows(wanted) or (_counts_rows(own) and not is_long):
        if not (is_as_long and is_found.all()):
            return None, ""
        how = "by label" if is_long else "by position"
        doubt = f"one of them only counts the rows, and they were paired {how}"
        return positions if is_long else None, doubt
    if not is_found.any():
        is_alike = own.inferred_type == wanted.inferred_type and own.dtype.kind in "OM"
        return None, f"they have none in common, {by_position}" * is_alike
    # Whole numbers overlap by chance, as ids do with the index of a filtered table.
    if is_as_long and not is_found.all() and own.dtype.kind in "iuf":
        return None, f"they have only {is_found.sum()} of {len(own)} in common, {by_position}"
    return positions, ""


def _taken(entry: Any, positions: Array, labels: pd.Index) -> Any:
    """A row without a curve gets NaN, and is then treated as any other with a missing value."""
    if isinstance(entry, pd.Series):
        return entry.iloc[positions].set_axis(labels)
    values = np.where(positions[:, None] < 0, np.nan, entry.values[positions])
    return labelled(values, entry.grid, None if entry.ids is None else labels, entry.grid_name)
