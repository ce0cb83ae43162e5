"""Joining spectra to a table of reference values, by their sample ids."""

import re
from collections.abc import Callable, Hashable
from itertools import product
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import compose
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.data.sources import Source
from bayes_sofr.data.spellings import clean_text
from bayes_sofr.data.table import plain_level
from bayes_sofr.errors import InputError, InputWarning, listing
from bayes_sofr.io.instruments.gathering import SAMPLE_COLUMN
from bayes_sofr.io.options import option, option_name

# The name of the column of ids in the data, and of that in the reference.
_IdColumns: TypeAlias = tuple[Hashable, Hashable]
_Normaliser: TypeAlias = Callable[[str], str]

# Stands for a table's index wherever the name of a column of ids is expected.
_ROW_NAMES = "(row names)"
_EXTENSION = re.compile(r"\.(jdx|dx|jcm|jcamp|spc|csv|txt|dpt|dat|asc|prn|xy|\d)$", re.IGNORECASE)
_ID_REMEDY = compose("Write the ids alike, or name their columns with {}.", option_name("on"))


def join_reference(
    data: pd.DataFrame, reference: pd.DataFrame, on: tuple[str, ...] | None
) -> pd.DataFrame:
    """Return the data with the reference's columns added, matching rows by id (a left join).

    The data's rows keep their order, with missing values where the reference lacks their id.
    `on` names the column of ids in both tables, or in each. By default the columns are found.
    """
    data_column, reference_column = _choose_id_columns(data, reference, on)
    reference = _distinct_rows_with_id(reference, reference_column)
    data_ids = _ids_as_text(data, data_column)
    reference_ids = _ids_as_text(reference, reference_column)
    positions = _match_ids(data_ids, reference_ids)
    if (positions < 0).all():
        raise InputError(
            f"No id matches: {data_column!r} has {listing(data_ids, 3)}, and the reference's "
            f"{reference_column!r} has {listing(reference_ids, 3)}. " + _ID_REMEDY
        )
    is_matched = reference_ids.isin(reference_ids[positions[positions >= 0]])
    repeated_ids = reference_ids[reference_ids.duplicated() & is_matched]
    if len(repeated_ids):
        raise InputError(
            f"The reference has different rows for {listing(repeated_ids.unique())} in "
            f"{reference_column!r}. Keep one row for each id, such as their mean."
        )
    _warn_of_unmatched_ids(data_ids[positions < 0], reference_ids[~is_matched])

    if reference_column in data:
        reference = reference.drop(columns=[reference_column], errors="ignore")
    added = _rename_shared_columns(reference, data)
    added = added.reset_index(drop=True).reindex(positions).set_axis(data.index)
    scalars = Source(data).scalars().columns
    table = pd.concat([data[scalars], added, data.drop(columns=scalars)], axis=1)
    table.attrs = dict(data.attrs)
    return table


def _distinct_rows_with_id(table: pd.DataFrame, id_column: Hashable) -> pd.DataFrame:
    """Return the table without rows that have no id, and without exact repeats of a row."""
    table = table.loc[_ids_as_text(table, id_column) != ""]
    with_ids = table.assign(**{_ROW_NAMES: _ids_as_text(table, id_column)})
    is_repeat = with_ids.astype(str).duplicated().to_numpy()
    return table.loc[~is_repeat]


def _rename_shared_columns(reference: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame:
    """Return the reference with "_reference" added to names that the data have too, and warn."""
    shared = [name for name in reference if name in data]
    if not shared:
        return reference
    warn(
        Note(
            "column-in-both-tables",
            "Both tables have {columns}. The reference's got the ending _reference.",
            {"columns": listing(shared)},
            category=InputWarning,
        )
    )
    return reference.rename(columns={name: f"{name}_reference" for name in shared})


def _warn_of_unmatched_ids(without_values: pd.Index, without_spectra: pd.Index) -> None:
    """Warn once, naming every id that is only in the data or only in the reference."""
    sentences = []
    facts: dict[str, str | int] = {}
    if len(without_values):
        ids = without_values.unique()
        sentences.append(
            "{n_without_values} id(s) have no reference values, which are left missing: "
            "{without_values}."
        )
        facts |= {"n_without_values": len(ids), "without_values": listing(ids, len(ids))}
    if len(without_spectra):
        ids = without_spectra.unique()
        sentences.append(
            "{n_without_spectra} id(s) of the reference have no spectrum: {without_spectra}."
        )
        facts |= {"n_without_spectra": len(ids), "without_spectra": listing(ids, len(ids))}
    if sentences:
        warn(Note("unmatched-ids", " ".join(sentences), facts, category=InputWarning))


def _ids_as_text(table: pd.DataFrame, id_column: Hashable) -> pd.Index:
    """Return a column of ids, or the index, as text, with "" for a missing id."""
    cells = table.index if id_column == _ROW_NAMES else table[id_column]
    texts = ["" if pd.isna(cell) else clean_text(str(plain_level(cell))) for cell in cells]
    return pd.Index(texts, dtype=object)


def _match_ids(data_ids: pd.Index, reference_ids: pd.Index) -> Array:
    """Return the position of each of the data's ids among the reference's, or -1.

    An id that is not there as written may match with a file's extension, in another case or with
    leading zeros, provided that the match is unique.
    """
    # The stems of files have lost their extension already, so no round strips both sides.
    rounds: list[tuple[_Normaliser, _Normaliser]] = [
        (str, str),
        (str, _strip_extension),
        (_strip_extension, str),
        (_fold_case_and_zeros, lambda text: _fold_case_and_zeros(_strip_extension(text))),
    ]
    positions = np.full(len(data_ids), -1)
    for normalise_data, normalise_reference in rounds:
        is_taken = reference_ids.isin(reference_ids[positions[positions >= 0]])
        # For each normalised id, the first position of each spelling that gives it.
        candidates: dict[str, dict[str, int]] = {}
        for position in np.flatnonzero(~is_taken).tolist():
            written = reference_ids[position]
            spellings = candidates.setdefault(normalise_reference(written), {})
            spellings.setdefault(written, position)
        if normalise_data is _fold_case_and_zeros:
            # Different ids of the data, such as a1 and A01, must not share a reference row.
            folded = pd.Index([normalise_data(text) for text in data_ids[positions < 0].unique()])
            for key in folded[folded.duplicated()]:
                candidates.pop(key, None)
        for row in np.flatnonzero(positions < 0).tolist():
            matches = candidates.get(normalise_data(data_ids[row]), {})
            if len(matches) == 1:
                (positions[row],) = matches.values()
    return positions


def _strip_extension(sample_id: str) -> str:
    """Return an id that is the path of a spectrum's file as the file's stem, and others as given.

    12.1 and 12.2 stay two samples, though 12.0 is how OPUS names the file of sample 12.
    """
    name = re.split(r"[\\/]", sample_id)[-1]
    if not _EXTENSION.search(name) or re.fullmatch(r".*\.[1-9]", sample_id):
        return sample_id
    return _EXTENSION.sub("", name)


def _fold_case_and_zeros(sample_id: str) -> str:
    """Return an id in lower case and without its numbers' leading zeros: "s7" for "S007"."""
    return re.sub(r"(?<![\d.])0+(?=\d)", "", sample_id.casefold())


def _choose_id_columns(
    data: pd.DataFrame, reference: pd.DataFrame, on: tuple[str, ...] | None
) -> _IdColumns:
    """Return the names of the id columns in the data and in the reference.

    Where `on` leaves a choice, the pair that matches the most ids is taken. Raise if no pair
    matches any, or if equally good pairs would join the rows differently.
    """
    data_columns = _possible_id_columns(data)
    reference_columns = _possible_id_columns(reference)
    if on and len(on) == 2:
        return _find_column(data, on[0]), _find_column(reference, on[1])
    if on:
        is_in_data = Source(data).has_column(on[0])
        is_in_reference = Source(reference).has_column(on[0])
        if is_in_data:
            data_columns = [_find_column(data, on[0])]
        if is_in_reference or not is_in_data:
            reference_columns = [_find_column(reference, on[0])]
    pairs = list(product(data_columns, reference_columns))
    if len(pairs) == 1:
        return pairs[0]
    if not on:
        pairs = [pair for pair in pairs if _is_plausible_pair(data, *pair)]
    best = _best_matching_pair(data, reference, pairs)
    if best is None:
        raise InputError(
            f"No id matches: the data have {_id_examples(data, data_columns)}, and the reference "
            f"has {_id_examples(reference, reference_columns)}. " + _ID_REMEDY
        )
    return best


def _is_plausible_pair(
    data: pd.DataFrame, data_column: Hashable, reference_column: Hashable
) -> bool:
    """Return whether two columns may be joined on without the user's having named them.

    Counters and replicate numbers match each other by chance, so numbers must share a name.
    """
    if data_column in (SAMPLE_COLUMN, _ROW_NAMES) or data[data_column].dtype.kind not in "fiub":
        return True
    return str(data_column).lower() == str(reference_column).lower()


def _best_matching_pair(
    data: pd.DataFrame, reference: pd.DataFrame, pairs: list[_IdColumns]
) -> _IdColumns | None:
    """Return the pair of columns that matches the most reference rows, or None if none match.

    Raise if several pairs do equally well and would join the rows differently.
    """
    matches = {
        (left, right): _match_ids(_ids_as_text(data, left), _ids_as_text(reference, right))
        for left, right in pairs
    }
    counts = {pair: len(set(positions[positions >= 0])) for pair, positions in matches.items()}
    most = max(counts.values(), default=0)
    if most == 0:
        return None
    best = [pair for pair, count in counts.items() if count == most]
    if len({tuple(matches[pair]) for pair in best}) > 1:
        ways = listing(f"{left} and {right}" for left, right in best)
        raise InputError(
            f"The tables can be joined in several ways, by {ways}. "
            + compose("Choose one, such as {}.", option("on", list(map(str, best[0]))))
        )
    return best[0]


def _id_examples(table: pd.DataFrame, id_columns: list[Hashable]) -> str:
    """Return text for a message that names each of these columns with its first two ids."""
    examples = [f"{name} ({listing(_ids_as_text(table, name)[:2])})" for name in id_columns]
    return listing(examples) or "no ids"


def _find_column(table: pd.DataFrame, name: str) -> Hashable:
    """Return the exact label of the column that the user named, or raise if there is none."""
    return name if name == _ROW_NAMES else Source(table).series(name).name


def _possible_id_columns(table: pd.DataFrame) -> list[Hashable]:
    """Return the names of the scalar columns without fractions, and the index if it has labels."""
    names: list[Hashable] = [
        name
        for name, column in Source(table).scalars().items()
        if column.dtype.kind != "f" or (column.dropna() % 1 == 0).all()
    ]
    if not isinstance(table.index, pd.RangeIndex):
        names.append(_ROW_NAMES)
    return names
