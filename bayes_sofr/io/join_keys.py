"""Choosing the two columns of ids by which a reference is joined to the data."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import Message, compose
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.data.sources import Source
from bayes_sofr.data.spellings import is_number, rough_number
from bayes_sofr.errors import InputError, InputWarning, listing
from bayes_sofr.io.id_cells import MAX_ID_POSITION, ROW_NAMES, WRITTEN_CELLS, names_ids
from bayes_sofr.io.id_matching import SPREADSHEET_DIGITS, IdColumn, as_number, match_ids
from bayes_sofr.io.instruments.gathering import SAMPLE_COLUMN
from bayes_sofr.io.options import option, option_name

TEXT_REMEDY = "Store the ids as text, and enter them again in full."

_RUNNING_NUMBER_NAME = re.compile(
    r"((lfd|s|sl|sr|serial|running|run|row)[ _.]*)?(no|nr|n[°º]?|num|number|nummer|#)\.?"
    r"|row|line|index|obs|seq\w*|pos(ition)?|run|(run[ _.]?)?order|unnamed: \d+",
    re.IGNORECASE,
)
# A column of ids may repeat a few, where a sample was analysed twice.
_MIN_DISTINCT_SHARE = 0.9


class _Evidence(IntEnum):
    """How strongly a column's name and values say that it holds the samples' ids."""

    RUNNING_NUMBER = 0
    OTHER_NUMBERS = 1
    RUNNING_NUMBER_NAMED_AS_IDS = 2
    IDS = 3


@dataclass(frozen=True, eq=False)
class JoinKey:
    """A column of ids in the data, and one in the reference."""

    data: IdColumn
    reference: IdColumn

    @cached_property
    def positions(self) -> Array:
        """The reference's row for each row of the data, or -1."""
        return match_ids(self.data, self.reference)

    @cached_property
    def n_matches(self) -> int:
        """The number of the reference's rows that are matched."""
        return len(set(self.positions[self.positions >= 0]))

    @cached_property
    def evidence(self) -> tuple[_Evidence, _Evidence]:
        """How strongly the reference's column, and then the data's, looks like ids."""
        return _evidence_of(self.reference), _evidence_of(self.data)

    @property
    def as_option(self) -> Message:
        """The option that chooses these two columns."""
        return option("on", [str(self.data.name), str(self.reference.name)])


def choose_key(data: pd.DataFrame, reference: pd.DataFrame, on: tuple[str, ...] | None) -> JoinKey:
    """Return the columns of ids in the data and in the reference.

    Where `on` leaves a choice, the pair that matches the most ids is taken. Raise if no pair
    matches any, or if another could be the ids as well and would join the rows differently.
    """
    data_names, reference_names = _candidate_names(data, reference, on)
    data_columns = [_ids_in(data, name) for name in data_names]
    reference_columns = [_ids_in(reference, name) for name in reference_names]
    keys = [JoinKey(*pair) for pair in product(data_columns, reference_columns)]
    if on and len(keys) == 1:
        return keys[0]
    keys = [key for key in keys if not _pairs_measurements(key, data, reference)]
    is_only_choice = sum(not _has_fractions(key, data, reference) for key in keys) == 1
    plausible = [key for key in keys if on or is_only_choice or _is_plausible(key, data)]
    best = max(plausible, key=lambda key: key.n_matches, default=None)
    if best is None or best.n_matches == 0:
        raise InputError(
            f"No id matches: the data have {_id_examples(data_columns)}, and the reference "
            f"has {_id_examples(reference_columns)}. "
            + no_match_remedy(data_columns + reference_columns)
        )
    named_as_ids = [
        key for key in keys if names_ids(str(key.data.name)) and names_ids(str(key.reference.name))
    ]
    ties = [key for key in plausible if key.n_matches == best.n_matches]
    rivals = [key for key in ties if not np.array_equal(key.positions, best.positions)]
    best = max((key for key in ties if key not in rivals), key=lambda key: key.evidence)
    rivals += [key for key in plausible + named_as_ids if _is_rival(key, best)]
    if rivals:
        raise _several_keys_error(list(dict.fromkeys([best, *rivals])))
    _warn_if_ids_hold_other_numbers(best, reference_columns)
    return best


def no_match_remedy(columns: list[IdColumn]) -> str:
    """Return the advice for tables in which none of these columns' ids match."""
    remedy = compose("Write the ids alike, or name their columns with {}.", option_name("on"))
    numbers = (as_number(text) for ids in columns for text in ids.distinct[:3])
    if any(number.isdigit() and len(number) > SPREADSHEET_DIGITS for number in numbers):
        remedy += f" A long number may have lost its last digits. {TEXT_REMEDY}"
    return remedy


def _candidate_names(
    data: pd.DataFrame, reference: pd.DataFrame, on: tuple[str, ...] | None
) -> tuple[list[Hashable], list[Hashable]]:
    """Return the names of the columns that may hold the data's ids, and the reference's."""
    if on and len(on) == 2:
        return [_find_column(data, on[0])], [_find_column(reference, on[1])]
    data_names = _scalar_names(data)
    reference_names = _scalar_names(reference)
    if on:
        is_in_data = Source(data).has_column(on[0])
        if is_in_data:
            data_names = [_find_column(data, on[0])]
        if Source(reference).has_column(on[0]) or not is_in_data:
            reference_names = [_find_column(reference, on[0])]
    return data_names, reference_names


def _find_column(table: pd.DataFrame, name: str) -> Hashable:
    """Return the exact label of the column that the user named, or raise if there is none."""
    return name if name == ROW_NAMES else Source(table).series(name).name


def _scalar_names(table: pd.DataFrame) -> list[Hashable]:
    """Return the names of the scalar columns that may hold ids, and of an index with labels."""
    names: list[Hashable] = [
        name
        for position, (name, column) in enumerate(Source(table).scalars().items())
        if position < MAX_ID_POSITION or not _is_fractional(column)
    ]
    return names if isinstance(table.index, pd.RangeIndex) else [*names, ROW_NAMES]


def _cells_of(table: pd.DataFrame, name: Hashable) -> pd.Series | pd.Index:
    """Return the named column, or the index."""
    return table.index if name == ROW_NAMES else table[name]


def _ids_in(table: pd.DataFrame, name: Hashable) -> IdColumn:
    """Return the named column, or the index, as ids."""
    written = table.attrs.get(WRITTEN_CELLS, {}).get(name)
    return IdColumn.of(name, _cells_of(table, name), written)


def _is_fractional(cells: pd.Series | pd.Index) -> bool:
    """Return whether the cells are numbers of which some are not whole."""
    return cells.dtype.kind == "f" and not all(float(cell).is_integer() for cell in cells.dropna())


def _has_fractions(key: JoinKey, data: pd.DataFrame, reference: pd.DataFrame) -> bool:
    """Return whether one of the columns has numbers with fractions, and is not named as ids."""
    for table, ids in ((data, key.data), (reference, key.reference)):
        is_named = ids.name == ROW_NAMES or names_ids(str(ids.name))
        if not is_named and _is_fractional(_cells_of(table, ids.name)):
            return True
    return False


def _pairs_measurements(key: JoinKey, data: pd.DataFrame, reference: pd.DataFrame) -> bool:
    """Return whether a column with fractions holds measurements, and not ids such as 3.1.

    To pass for ids, over half of them must match a column that is text or is named as ids.
    """
    if not _has_fractions(key, data, reference):
        return False
    names_samples = (
        names_ids(str(ids.name)) or _cells_of(table, ids.name).dtype.kind == "O"
        for table, ids in ((data, key.data), (reference, key.reference))
    )
    n_ids = min(len(key.data.distinct), len(key.reference.distinct))
    return not any(names_samples) or 2 * key.n_matches <= n_ids


def _is_plausible(key: JoinKey, data: pd.DataFrame) -> bool:
    """Return whether two columns may be joined on without the user's having named them.

    Counters and replicate numbers match each other by chance, so numbers must share a name.
    """
    name = key.data.name
    if name in (SAMPLE_COLUMN, ROW_NAMES) or data[name].dtype.kind not in "fiub":
        return True
    # The reader makes no index of row names such as 3.1, and leaves them as an unnamed column.
    if name == "Unnamed: 0" and _is_fractional(data[name]):
        return True
    return str(name).lower() == str(key.reference.name).lower()


def _evidence_of(ids: IdColumn) -> _Evidence:
    """Return how strongly a column looks like ids. Unlike numbers, words match by no chance."""
    if 2 * sum(map(is_number, ids.distinct)) < len(ids.distinct):
        return _Evidence.IDS
    numbers = np.array([rough_number(text) for text in ids.texts if text], dtype=float)
    counts_rows = np.array_equal(numbers[1:], numbers[:-1] + 1)
    if names_ids(str(ids.name)):
        return _Evidence.RUNNING_NUMBER_NAMED_AS_IDS if counts_rows else _Evidence.IDS
    if counts_rows or _RUNNING_NUMBER_NAME.fullmatch(str(ids.name)):
        return _Evidence.RUNNING_NUMBER
    return _Evidence.OTHER_NUMBERS


def _is_rival(key: JoinKey, best: JoinKey) -> bool:
    """Return whether a key could be the ids as well as the best one, and contradicts it.

    A running number matches more files than the ids do as soon as one sample is missing, so the
    count of matches decides only in favour of the column that looks more like ids.
    """
    if not _contradicts(key, best) or key.evidence < best.evidence:
        return False
    is_named = key.evidence[0] >= _Evidence.RUNNING_NUMBER_NAMED_AS_IDS
    n_ids = np.sum(key.reference.texts != "")
    is_distinct = len(key.reference.distinct) >= _MIN_DISTINCT_SHARE * n_ids
    if 2 * key.n_matches >= best.n_matches:
        return is_named or bool(is_distinct)
    return is_named and bool(is_distinct) and key.evidence[0] > best.evidence[0]


def _contradicts(key: JoinKey, best: JoinKey) -> bool:
    """Return whether a key gives some row another reference row, or shares none of its matches."""
    is_matched = key.positions >= 0
    differs = key.positions[is_matched] != best.positions[is_matched]
    has_both = best.positions[is_matched] >= 0
    return bool((differs & has_both).any() or (differs.any() and differs.all()))


def _several_keys_error(keys: list[JoinKey]) -> InputError:
    """Return the error for keys that join the rows differently, suggesting the likeliest."""
    keys = sorted(keys, key=lambda key: key.evidence, reverse=True)
    ways = ", or by ".join(
        f"{key.data.name} and {key.reference.name} ({key.n_matches} matched)" for key in keys
    )
    return InputError(
        f"The tables can be joined in several ways, which pair the rows differently: by {ways}. "
        + compose("Choose the columns that hold the same ids, such as {}.", keys[0].as_option)
    )


def _warn_if_ids_hold_other_numbers(best: JoinKey, reference_columns: list[IdColumn]) -> None:
    """Warn if a running number is the key, and ids such as S07 would match as 7 in another way."""
    if best.evidence[0] != _Evidence.RUNNING_NUMBER:
        return
    for ids in reference_columns:
        numbers = [re.sub(r"^\D+", "", text) for text in ids.texts]
        key = JoinKey(best.data, replace(ids, texts=pd.Index(numbers, dtype=object)))
        is_likely = names_ids(str(ids.name)) and 2 * key.n_matches > best.n_matches
        if is_likely and _contradicts(key, best):
            advice = "If the ids are in {!r}, write them as the data do. Otherwise give {}."
            warn(
                Note(
                    "joined-by-running-number",
                    "The reference was joined by {key!r}, which looks like a running number. The "
                    "numbers within {column!r} would pair the rows differently.",
                    {"key": str(best.reference.name), "column": str(ids.name)},
                    compose(advice, ids.name, best.as_option),
                    InputWarning,
                )
            )
            return


def _id_examples(columns: list[IdColumn]) -> str:
    """Return text for a message that names each of these columns with its first two ids."""
    likeliest_first = sorted(columns, key=_evidence_of, reverse=True)
    return listing(f"{ids.name} ({listing(ids.texts[:2])})" for ids in likeliest_first) or "no ids"
