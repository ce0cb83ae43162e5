"""Joining spectra to a table of reference values, by their ids."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.base.notes import unconverted, warn
from bayes_sofr.data.sources import Source
from bayes_sofr.data.spellings import clean
from bayes_sofr.data.table import plain_level
from bayes_sofr.errors import InputError, InputWarning, listing
from bayes_sofr.io.instruments.gathering import SAMPLE
from bayes_sofr.io.options import option

_ROW_NAMES = "(row names)"
_EXTENSION = re.compile(r"\.(jdx|dx|jcm|jcamp|spc|csv|txt|dpt|dat|asc|prn|xy|\d)$", re.IGNORECASE)


def joined(data: pd.DataFrame, reference: pd.DataFrame, on: tuple[str, ...] | None) -> pd.DataFrame:
    """The data's rows in their order, with gaps where the reference has no value."""
    left, right = _key_columns(data, reference, on)
    reference = reference.loc[_keys(reference, right) != ""]
    reference = reference.loc[
        ~reference.assign(**{_ROW_NAMES: _keys(reference, right)})
        .astype(str)
        .duplicated()
        .to_numpy()
    ]
    ours, theirs = _keys(data, left), _keys(reference, right)
    positions = _matches(ours, theirs)
    if (positions < 0).all():
        raise InputError(
            f"No id matches: {left!r} has {listing(ours, 3)}, and the reference's {right!r} has "
            f"{listing(theirs, 3)}. Write the ids alike, or name their columns with on= (--on)."
        )
    if twice := list(theirs[theirs.duplicated() & theirs.isin(theirs[positions[positions >= 0]])]):
        raise InputError(
            f"The reference has different rows for {listing(dict.fromkeys(twice))} in {right!r}. "
            "Keep one row for each id, such as their mean."
        )
    _report(ours[positions < 0], theirs[~np.isin(np.arange(len(theirs)), positions)])
    added = reference.drop(columns=[right] if right in data else [], errors="ignore")
    if shared := [name for name in added if name in data]:
        added = added.rename(columns={name: f"{name}_reference" for name in shared})
        warn(
            unconverted(
                f"Both tables have {listing(shared)}. The reference's got the ending _reference.",
                InputWarning,
            )
        )
    added = added.reset_index(drop=True).reindex(positions).set_axis(data.index)
    scalars = Source(data).scalars().columns
    table = pd.concat([data[scalars], added, data.drop(columns=scalars)], axis=1)
    table.attrs = dict(data.attrs)
    return table


def _report(without_values: pd.Index, without_spectra: pd.Index) -> None:
    parts = [
        f"{len(ids)} {what}: {listing(ids, len(ids))}."
        for ids, what in (
            (without_values.unique(), "id(s) have no reference values, which are left missing"),
            (without_spectra.unique(), "id(s) of the reference have no spectrum"),
        )
        if len(ids)
    ]
    if parts:
        warn(unconverted(" ".join(parts), InputWarning))


def _keys(table: pd.DataFrame, name: Any) -> pd.Index:
    cells = table.index if name == _ROW_NAMES else table[name]
    return pd.Index(["" if pd.isna(x) else clean(str(plain_level(x))) for x in cells], dtype=object)


def _matches(ours: pd.Index, theirs: pd.Index) -> Any:
    """Each of our ids' position among theirs, or -1. An id that is not there as written may be
    with a file's extension, in another case or with leading zeros, if that leaves no doubt."""

    def bare(key: str) -> str:
        name = re.split(r"[\\/]", key)[-1]
        return _EXTENSION.sub("", name) if _EXTENSION.search(name) and not _is_decimal(key) else key

    def loose(key: str) -> str:
        return re.sub(r"(?<![\d.])0+(?=\d)", "", key.casefold())

    positions = np.full(len(ours), -1)
    # The stems of files have lost their extension already.
    forms: list[tuple[Callable[[str], str], Callable[[str], str]]] = [
        (str, str),
        (str, bare),
        (bare, str),
        (loose, lambda key: loose(bare(key))),
    ]
    for our_form, their_form in forms:
        free = ~theirs.isin(theirs[positions[positions >= 0]])
        by_form: dict[str, dict[str, int]] = {}
        for position in np.flatnonzero(free).tolist():
            by_form.setdefault(their_form(theirs[position]), {}).setdefault(
                theirs[position], position
            )
        spellings = pd.Index([our_form(key) for key in ours[positions < 0].unique()])
        doubtful = set(spellings[spellings.duplicated()]) if our_form is loose else set()
        for row in np.flatnonzero(positions < 0):
            key = our_form(ours[row])
            if len(own := by_form.get(key, {})) == 1 and key not in doubtful:
                (positions[row],) = own.values()
    return positions


def _is_decimal(key: str) -> bool:
    """12.1 and 12.2 are two samples, though 12.0 is how OPUS names the file of sample 12."""
    return bool(re.fullmatch(r".*\.[1-9]", key))


def _key_columns(
    data: pd.DataFrame, reference: pd.DataFrame, on: tuple[str, ...] | None
) -> tuple[Any, Any]:
    ours, theirs = _candidates(data), _candidates(reference)
    if on and len(on) == 2:
        return _named(data, on[0]), _named(reference, on[1])
    if on:
        in_data, in_reference = (Source(x).has_column(on[0]) for x in (data, reference))
        ours = [_named(data, on[0])] if in_data else ours
        theirs = [_named(reference, on[0])] if in_reference or not in_data else theirs
    pairs = [(a, b) for a in ours for b in theirs]
    if len(pairs) == 1:
        return pairs[0]
    # Counters and replicate numbers match each other by chance, unless they share a name.
    counts = {
        (a, b): len(set(found[found >= 0]))
        for a, b in pairs
        if on or a in (SAMPLE, _ROW_NAMES) or _is_text(data[a]) or str(a).lower() == str(b).lower()
        for found in [_matches(_keys(data, a), _keys(reference, b))]
    }
    most = max(counts.values(), default=0)
    best = [pair for pair, count in counts.items() if count == most]
    readings = {tuple(_matches(_keys(data, a), _keys(reference, b))) for a, b in best}
    if most and len(readings) == 1:
        return best[0]
    if most:
        ways = listing(f"{a} and {b}" for a, b in best)
        raise InputError(
            f"The tables can be joined in several ways, by {ways}. "
            f"Choose one, such as {option('on', list(best[0]))}."
        )
    examples = [
        listing(f"{name} ({listing(_keys(table, name)[:2])})" for name in names) or "no ids"
        for table, names in ((data, ours), (reference, theirs))
    ]
    raise InputError(
        f"No id matches: the data have {examples[0]}, and the reference has {examples[1]}. Write "
        "the ids alike, or name their columns with on= (--on)."
    )


def _named(table: pd.DataFrame, name: str) -> Any:
    return name if name == _ROW_NAMES else Source(table).series(name).name


def _is_text(column: pd.Series) -> bool:
    return column.dtype.kind not in "fiub"


def _candidates(table: pd.DataFrame) -> list[Any]:
    scalars = Source(table).scalars()
    names = [
        name for name, x in scalars.items() if x.dtype.kind != "f" or (x.dropna() % 1 == 0).all()
    ]
    return names + [_ROW_NAMES] * (not isinstance(table.index, pd.RangeIndex))
