"""Pairing the rows of a dict's entries: by the labels that they carry, or else by position."""

from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.data.curves import Curves, curves_with_ids, row_labels_of
from bayes_sofr.data.levels import match_levels
from bayes_sofr.data.table import plain_level
from bayes_sofr.errors import InputError, InputWarning, listing

# One value of a data dict: curves, or a single column.
DataEntry: TypeAlias = Curves | pd.Series | Array | list[object]


class PairedEntries(NamedTuple):
    """A dict's entries, with their rows in one order.

    Attributes
    ----------
    entries : dict
        The columns and curves, by name.
    row_labels : Index or None
        The index of the Series among them, if there are any.
    warnings : dict
        A warning for each entry whose pairing is uncertain, by the entry's name.
    """

    entries: dict[str, DataEntry]
    row_labels: pd.Index | None
    warnings: dict[str, Note]


class _RowOrder(NamedTuple):
    """How to put one entry's rows in the order of the reference entry.

    Attributes
    ----------
    positions : array of int, or None
        The entry's row for each reference row, or -1. None pairs the rows by position.
    uncertainty : str
        Why the pairing may be wrong, as a clause for a warning, or "".
    """

    positions: Array | None
    uncertainty: str = ""


_BY_POSITION = _RowOrder(None)


def pair_entries(entries: dict[str, DataEntry]) -> PairedEntries:
    """Reorder the labelled entries of a data dict so that their rows correspond.

    The reference order is that of the first Series, or else of the first labelled curves. Curves
    whose ids are in another entry follow that entry instead. Unlabelled entries stay as they are.
    """
    entries = dict(entries)
    labels_by_name = _row_labels_by_name(entries)
    if not labels_by_name:
        return PairedEntries(entries, None, {})
    series_names = [name for name, entry in entries.items() if isinstance(entry, pd.Series)]
    unlabelled = [name for name in entries if name not in labels_by_name]
    reference_name = next(iter(series_names or labels_by_name))
    reference = labels_by_name[reference_name]
    warnings = {}
    for name, labels in labels_by_name.items():
        entry = entries[name]
        assert isinstance(entry, pd.Series | Curves), "only these have labels"
        if isinstance(entry, pd.Series):
            positions, uncertainty = _series_order(labels, reference)
        elif (ids := _find_ids(labels, entries)) is not None:
            entries[name] = _take_rows(entry, _label_positions(labels, ids), ids)
            continue
        else:
            positions, uncertainty = _curve_order(labels, reference, entry.ids is not None)
        if positions is not None:
            entries[name] = _take_rows(entry, positions, reference)
            # Plain arrays could be in the order of any Series, or of any curves if there is none.
            arrays_may_follow_it = isinstance(entry, pd.Series) or not series_names
            has_moved = not np.array_equal(positions, np.arange(len(labels)))
            if unlabelled and arrays_may_follow_it and has_moved:
                uncertainty = (
                    f"it was matched to that order, which {listing(unlabelled)} must share"
                )
        if uncertainty:
            warnings[name] = _uncertain_pairing_warning(name, reference_name, uncertainty)
    return PairedEntries(entries, reference if series_names else None, warnings)


def _uncertain_pairing_warning(name: str, reference_name: str, uncertainty: str) -> Note:
    """Return the warning that an entry's rows could have been paired in another way."""
    return Note(
        "uncertain-pairing",
        "The labels of {name!r} differ from those of {reference!r}: {uncertainty}.",
        {"name": name, "reference": reference_name, "uncertainty": uncertainty},
        "Give all entries the same labels, or pass plain arrays in one order.",
        InputWarning,
    )


def _row_labels_by_name(entries: dict[str, DataEntry]) -> dict[str, pd.Index]:
    """Return the row labels of each entry that has any: a Series' index, or curves' ids."""
    labels_by_name = {}
    for name, entry in entries.items():
        if isinstance(entry, pd.Series):
            labels_by_name[name] = entry.index
        elif isinstance(entry, Curves) and (labels := row_labels_of(entry)) is not None:
            labels_by_name[name] = labels
    return labels_by_name


def _find_ids(labels: pd.Index, entries: dict[str, DataEntry]) -> pd.Index | None:
    """Return the column that says which of the labelled curves each row has, or None.

    It is the one that is named as the labels are, or else one that mostly holds the same texts.
    """
    if not labels.is_unique or labels.nlevels > 1:
        return None
    columns = {name: entry for name, entry in entries.items() if not isinstance(entry, Curves)}
    if labels.name is not None:
        exact_name_first = sorted(columns, key=lambda name: name != labels.name)
        for name in exact_name_first:
            if name.casefold() == str(labels.name).casefold():
                return pd.Index(columns[name], name=labels.name)
    if labels.inferred_type == "string":
        for column in columns.values():
            if pd.Index(column).isin(labels).mean() > 0.5:
                return pd.Index(column, name=labels.name)
    return None


def _label_positions(labels: pd.Index, wanted: pd.Index) -> Array:
    """Return each wanted label's position among the unique `labels`, in any spelling, or -1."""
    if labels.nlevels != wanted.nlevels:
        return np.full(len(wanted), -1)
    exact = labels.get_indexer(wanted)
    if (exact >= 0).all():
        return exact
    loose = match_levels(list(map(plain_level, wanted)), list(map(plain_level, labels))).codes
    is_already_taken = np.isin(loose, exact)
    return np.where((exact < 0) & ~is_already_taken, loose, exact)


def _is_default_index(index: pd.Index) -> bool:
    """Return whether an index is the unnamed 0, 1, 2, ..., which may mean that labels were lost."""
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def _series_order(labels: pd.Index, reference: pd.Index) -> _RowOrder:
    """Match a Series' index to the reference labels, or raise if it cannot supply them all."""
    if labels.equals(reference):
        return _BY_POSITION
    if labels.is_unique and not _is_default_index(labels) and not _is_default_index(reference):
        positions = _label_positions(labels, reference)
        if (positions >= 0).all():
            return _RowOrder(positions)
    raise InputError(
        "The Series in the data have different indexes. Put them in one order, or pass "
        "`.to_numpy()` to pair them by position."
    )


def _curve_order(labels: pd.Index, reference: pd.Index, is_from_long: bool) -> _RowOrder:
    """Decide whether curves are paired with the reference rows by label or by position.

    `is_from_long` says that the labels are the ids of a long table, and not a DataFrame's index.
    """
    if labels.equals(reference):
        return _BY_POSITION
    if not labels.is_unique:
        return _BY_POSITION if _is_default_index(reference) else _fall_back("some are repeated")
    positions = _label_positions(labels, reference)
    if labels.name is not None and labels.name == reference.name:
        return _RowOrder(positions)
    is_matched = positions >= 0
    is_same_length = len(labels) == len(reference)
    if is_same_length and is_matched.any():
        is_in_place = positions == np.arange(len(labels))
        if is_in_place[is_matched].all():
            return _BY_POSITION
    if _is_default_index(reference) or (_is_default_index(labels) and not is_from_long):
        if not (is_same_length and is_matched.all()):
            return _BY_POSITION
        uncertainty = "one of them only counts the rows, and they were paired"
        if is_from_long:
            return _RowOrder(positions, f"{uncertainty} by label")
        return _RowOrder(None, f"{uncertainty} by position")
    if not is_matched.any():
        is_same_kind = labels.inferred_type == reference.inferred_type and labels.dtype.kind in "OM"
        return _fall_back("they have none in common") if is_same_kind else _BY_POSITION
    # Whole numbers overlap by chance, as ids do with the index of a filtered table.
    if is_same_length and not is_matched.all() and labels.dtype.kind in "iuf":
        return _fall_back(f"they have only {is_matched.sum()} of {len(labels)} in common")
    return _RowOrder(positions)


def _fall_back(reason: str) -> _RowOrder:
    """Return a pairing by position, with the reason why the labels could not be used."""
    return _RowOrder(None, f"{reason}, so it was paired by position")


def _take_rows(entry: pd.Series | Curves, positions: Array, labels: pd.Index) -> DataEntry:
    """Return the entry's rows at these positions, under new labels.

    The position -1 gives a curve of NaN, which is then treated as any other missing value.
    """
    if isinstance(entry, pd.Series):
        return entry.iloc[positions].set_axis(labels)
    values = np.where(positions[:, None] < 0, np.nan, entry.values[positions])
    return curves_with_ids(
        values, entry.grid, None if entry.ids is None else labels, entry.grid_name
    )
