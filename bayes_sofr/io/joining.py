"""Joining spectra to a table of reference values, by their sample ids."""

from collections import defaultdict
from collections.abc import Iterable

import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.messages import compose
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.data.sources import Source
from bayes_sofr.errors import InputError, InputWarning, listing
from bayes_sofr.io.id_cells import ROW_NAMES, WRITTEN_CELLS
from bayes_sofr.io.id_matching import SPREADSHEET_DIGITS, IdColumn, as_number
from bayes_sofr.io.join_keys import TEXT_REMEDY, JoinKey, choose_key, no_match_remedy
from bayes_sofr.io.options import option, reading_reference


def join_reference(
    data: pd.DataFrame, reference: pd.DataFrame, on: tuple[str, ...] | None
) -> pd.DataFrame:
    """Return the data with the reference's columns added, matching rows by id (a left join).

    The data's rows keep their order, with missing values where the reference lacks their id.
    `on` names the column of ids in both tables, or in each. By default the columns are found.
    """
    key = choose_key(data, reference, on)
    is_kept = _is_distinct_row_with_id(reference, key.reference)
    key = JoinKey(key.data, key.reference.take(is_kept))
    _check_stored_numbers(key, is_reference_file=WRITTEN_CELLS in reference.attrs)
    if key.n_matches == 0:
        raise InputError(
            f"No id matches: {key.data.name!r} has {listing(key.data.texts, 3)}, and the "
            f"reference's {key.reference.name!r} has {listing(key.reference.texts, 3)}. "
            + no_match_remedy([key.data, key.reference])
        )
    reference_ids = key.reference.texts
    is_matched = reference_ids.isin(reference_ids[key.positions[key.positions >= 0]])
    _check_one_row_for_each_id(key, reference_ids[reference_ids.duplicated() & is_matched])
    _warn_of_unmatched_ids(key, reference_ids[~is_matched])

    added = _with_ids_as_written(reference.loc[is_kept], key.reference)
    if key.reference.name in data:
        added = added.drop(columns=[key.reference.name], errors="ignore")
    added = _rename_shared_columns(added, data)
    added = added.reset_index(drop=True).reindex(key.positions).set_axis(data.index)
    scalars = Source(data).scalars().columns
    table = pd.concat([data[scalars], added, data.drop(columns=scalars)], axis=1)
    table.attrs = dict(data.attrs)
    return table


def _is_distinct_row_with_id(table: pd.DataFrame, ids: IdColumn) -> Array:
    """Return for each row whether it has an id, and is no exact repeat of an earlier row."""
    is_repeat = table.assign(**{ROW_NAMES: ids.texts}).astype(str).duplicated().to_numpy()
    return (ids.texts != "") & ~is_repeat


def _with_ids_as_written(table: pd.DataFrame, ids: IdColumn) -> pd.DataFrame:
    """Return the table with its ids as text, if they were typed in a way that numbers lose."""
    if ids.name not in table or ids.name not in table.attrs.get(WRITTEN_CELLS, {}):
        return table
    return table if ids.plain_numbers else table.assign(**{str(ids.name): ids.texts.tolist()})


def _rounded(text: str) -> str:
    """Return what a spreadsheet keeps of an id that it takes for a number, or else ""."""
    number = as_number(text)
    return number[:SPREADSHEET_DIGITS].ljust(len(number), "0")


def _spellings_by_number(texts: Iterable[str]) -> dict[str, list[str]]:
    """Return the ids that read as numbers, grouped by what a spreadsheet would keep of them."""
    spellings = defaultdict(list)
    for text in texts:
        if number := _rounded(text):
            spellings[number].append(text)
    return spellings


def _check_stored_numbers(key: JoinKey, is_reference_file: bool) -> None:
    """Raise if an id that is known only as a number could be either of two in the other table."""
    if doubt := _doubtful_number(key.reference, key.data):
        with reading_reference():
            remedy = _stored_number_remedy(key.reference, is_reference_file)
        raise InputError(f"In the reference, {doubt}. " + remedy)
    if doubt := _doubtful_number(key.data, key.reference):
        raise InputError(f"In the data, {doubt}. " + _stored_number_remedy(key.data, True))


def _doubtful_number(ids: IdColumn, other: IdColumn) -> str:
    """Return a clause on the first stored number that several `other` ids can mean, or ""."""
    value_of = float if ids.are_floats else str
    meanings = defaultdict(list)
    for text in other.distinct:
        if number := as_number(text):
            meanings[value_of(number)].append(text)
    for number in filter(None, map(ids.stored_number, ids.distinct)):
        if len(texts := meanings[value_of(number)]) > 1:
            return f"{ids.name!r} holds numbers, so its {number} may be {' or '.join(texts[:3])}"
    return ""


def _stored_number_remedy(ids: IdColumn, is_from_file: bool) -> str:
    """Return the advice on ids that lost their spelling as numbers."""
    if ids.name == ROW_NAMES or not is_from_file:
        return TEXT_REMEDY
    as_text = option("text_columns", str(ids.name))
    return compose("{} If the file shows them in full as text, give {}.", TEXT_REMEDY, as_text)


def _check_one_row_for_each_id(key: JoinKey, repeated: pd.Index) -> None:
    """Raise if any ids are `repeated` in the reference, with different values."""
    if len(repeated) == 0:
        return
    remedy = "Keep one row for each id, such as their mean."
    spellings = _spellings_by_number(key.data.distinct)
    for text in repeated:
        if len(meanings := spellings.get(_rounded(text), [])) > 1:
            remedy = f"As numbers, {listing(meanings)} become one id. {TEXT_REMEDY}"
            break
    raise InputError(
        f"The reference has different rows for {listing(repeated.unique())} in "
        f"{key.reference.name!r}. {remedy}"
    )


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


def _warn_of_unmatched_ids(key: JoinKey, without_spectra: pd.Index) -> None:
    """Warn once, naming every id that is only in the data or only in the reference."""
    without_values = key.data.texts[key.positions < 0]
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
    if not sentences:
        return
    remedy = _same_number_remedy(without_values, key.reference)
    remedy = remedy or _same_number_remedy(without_spectra, key.data)
    warn(Note("unmatched-ids", " ".join(sentences), facts, remedy, InputWarning))


def _same_number_remedy(unmatched: pd.Index, other: IdColumn) -> str:
    """Return advice if an unmatched id is the same number as one in the other table, or ""."""
    spellings = _spellings_by_number(other.distinct)
    for text in unmatched:
        for twin in spellings.get(_rounded(text), []):
            if _rounded(text) in (text, twin):
                return (
                    f"A spreadsheet turns {text} and {twin} into one number. If that happened, "
                    "store the ids as text, and enter them again in full."
                )
    return ""
