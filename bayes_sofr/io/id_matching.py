"""Matching two columns of sample ids, which may spell one id in different ways."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.spellings import clean_text
from bayes_sofr.data.table import plain_level
from bayes_sofr.io.id_cells import has_one_number_format

# Gives the form in which an id is compared, or "" if it takes no part.
_Normaliser: TypeAlias = Callable[[str], str]

# A spreadsheet keeps no more digits of a number.
SPREADSHEET_DIGITS = 15

_KNOWN_EXTENSION = re.compile(
    r"\.(jdx|dx|jcm|jcamp|spc|csv|tsv|tab|txt|text|dpt|dat|asc|ascii|prn|xy|asd|sed|sig|spa|spe"
    r"|sp|wdf|opus|xlsx?|mat|parquet|gz|bz2|xz|0)$",
    re.IGNORECASE,
)
_LETTER_EXTENSION = re.compile(r"\.[a-z][a-z0-9]*$", re.IGNORECASE)
_ANY_EXTENSION = re.compile(r"\.[a-z0-9]+$", re.IGNORECASE)
_FILE_COLUMN = re.compile(r"(?<![a-z])(file|datei|fichier|archivo|path)", re.IGNORECASE)
# As in a.spc.txt.gz.
_MAX_EXTENSIONS = 3
_NUMBER = re.compile(r"\d+(\.\d+)?([eE][-+]?\d{1,2})?", re.ASCII)
_DATE = re.compile(
    r"((?:19|20)\d\d)([-/._]?)(\d\d)\2(\d\d)(?:[ T_-](\d\d)[-:._]?(\d\d)(?:[-:._]?(\d\d))?)?"
)


@dataclass(frozen=True, eq=False)
class IdColumn:
    """A column that may hold a table's sample ids.

    Attributes
    ----------
    texts
        Each row's id, or "" if it has none.
    stored_numbers
        The ids that are known only as numbers, so that 3.1 may have been 3.10.
    plain_numbers
        The plain spelling of each id that a program formatted, such as "7" for "7.00".
    are_floats
        Whether the stored numbers are floats, which lose the last digits of a long id.
    """

    name: Hashable
    texts: pd.Index
    stored_numbers: frozenset[str] = frozenset()
    plain_numbers: Mapping[str, str] = field(default_factory=dict)
    are_floats: bool = False

    @classmethod
    def of(
        cls, name: Hashable, cells: pd.Series | pd.Index, written: list[str] | None = None
    ) -> "IdColumn":
        """Return the ids in these cells, spelt as `written` if their file's text is known."""
        levels = ["" if pd.isna(cell) else plain_level(cell) for cell in cells]
        texts = [clean_text(str(level)) for level in levels]
        if written is None:
            numbers = frozenset(str(level) for level in levels if not isinstance(level, str))
            are_floats = cells.dtype.kind == "f"
            return cls(name, pd.Index(texts, dtype=object), numbers, are_floats=are_floats)
        written = [cell if text else "" for cell, text in zip(written, texts, strict=True)]
        plain = dict(zip(written, texts, strict=True)) if has_one_number_format(written) else {}
        return cls(name, pd.Index(written, dtype=object), plain_numbers=plain)

    @cached_property
    def distinct(self) -> list[str]:
        """Each id once, in the order of the rows."""
        return [text for text in self.texts.unique() if text]

    def take(self, rows: Array) -> "IdColumn":
        """Return the ids of these rows."""
        return replace(self, texts=self.texts[rows])

    def without_extensions(self, text: str, count: int = _MAX_EXTENSIONS) -> str:
        """Return an id that is a file's path without its folders and up to `count` extensions."""
        return _strip_extensions(text, self._last_extension, count)

    def plain_spelling(self, text: str) -> str:
        """Return a formatted number in its plain spelling, and a date as its digits alone."""
        if date := _DATE.fullmatch(text):
            year, _, month, day, *time = date.groups("00")
            return year + month + day + "".join(time).removesuffix("000000")
        return self.plain_numbers.get(text, text)

    def stored_number(self, text: str) -> str:
        """Return `as_number` of an id that is known only as a number, and "" for any other."""
        return as_number(text) if text in self.stored_numbers else ""

    @cached_property
    def _last_extension(self) -> re.Pattern[str]:
        """The pattern of what counts as a file's extension at the end of these ids.

        P1.a and P1.b may be two samples, and so may 12.1 and 12.2. So an unknown ending counts
        only if all ids share it, or if the column's name says that it lists files.
        """
        if _FILE_COLUMN.search(str(self.name)):
            return _ANY_EXTENSION
        endings = {text.rpartition(".")[2].lower() for text in self.distinct}
        is_shared = len(endings) == 1 and len(self.distinct) > 1
        return _LETTER_EXTENSION if is_shared and endings != {"0"} else _KNOWN_EXTENSION


class _Round(NamedTuple):
    """One way to compare ids. With `may_share`, several ids of the data may match one row."""

    normalise_data: _Normaliser
    normalise_reference: _Normaliser
    may_share: bool = False


def match_ids(data: IdColumn, reference: IdColumn) -> Array:
    """Return the first position of each of the data's ids among the reference's, or -1.

    An id that is not there as written may match with a file's extensions, in another case, with
    leading zeros, or as the same number or date, provided that the match is unique.
    """
    matches: dict[str, str] = {}
    for normalise_data, normalise_reference, may_share in _rounds(data, reference):
        keys = {text: normalise_data(text) for text in data.distinct if text not in matches}
        if not keys:
            break
        taken = set(matches.values())
        candidates = defaultdict(list)
        for text in reference.distinct:
            if text not in taken:
                candidates[normalise_reference(text)].append(text)
        n_claims = Counter(keys.values())
        for text, key in keys.items():
            if key and len(candidates[key]) == 1 and (may_share or n_claims[key] == 1):
                matches[text] = candidates[key][0]
    first_position: dict[str, int] = {}
    for position, text in enumerate(reference.texts):
        first_position.setdefault(text, position)
    positions = {text: first_position[match] for text, match in matches.items()}
    return np.array([positions.get(text, -1) for text in data.texts], dtype=int)


def as_number(text: str) -> str:
    """Return one spelling for all ids that are the same number, and "" for any other id."""
    if not _NUMBER.fullmatch(text):
        return ""
    digits = f"{Decimal(text):f}"
    return digits.rstrip("0").rstrip(".") if "." in digits else digits


def _rounds(data: IdColumn, reference: IdColumn) -> list[_Round]:
    """Return the ways to compare two columns' ids, from the strictest to the loosest."""
    with_fewer_extensions = [
        partial(reference.without_extensions, count=count) for count in range(_MAX_EXTENSIONS + 1)
    ]
    return [
        *(_Round(str, strip) for strip in with_fewer_extensions),
        _Round(partial(data.without_extensions, count=1), str, may_share=True),
        _Round(data.without_extensions, str, may_share=True),
        *(_Round(_fold, _folded_after(strip)) for strip in with_fewer_extensions),
        _Round(_folded_after(data.without_extensions), _fold),
        _Round(_folded_after(_strip_extensions), _folded_after(_strip_extensions)),
        _Round(data.plain_spelling, reference.plain_spelling),
        _Round(data.stored_number, as_number),
        _Round(as_number, reference.stored_number),
    ]


def _strip_extensions(
    text: str, last_extension: re.Pattern[str] = _KNOWN_EXTENSION, count: int = _MAX_EXTENSIONS
) -> str:
    """Return a path's name without up to `count` extensions, or the text if it has none.

    The last one may match `last_extension`. Any before it must be of a known format.
    """
    name = re.split(r"[\\/]", text)[-1]
    if count == 0 or not last_extension.search(name):
        return text
    return _strip_extensions(last_extension.sub("", name), count=count - 1)


def _fold(text: str) -> str:
    """Return an id in lower case, without leading zeros, and with a point for a decimal comma."""
    with_points = re.sub(r"(?<=\d),(?=\d)", ".", text.casefold())
    return re.sub(r"(?<![\d.])0+(?=\d)", "", with_points)


def _folded_after(normalise: _Normaliser) -> _Normaliser:
    """Return a function that applies `normalise` and then `_fold`."""
    return lambda text: _fold(normalise(text))
