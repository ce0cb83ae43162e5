"""Matching a factor's levels across spellings: 001 and 1, True and 1, North and north."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.data.spellings import clean_text
from bayes_sofr.data.table import Factor, Level, level_key
from bayes_sofr.errors import InputWarning, listing

# Shorter texts are codes, such as A, a and A+, which differ by little on purpose.
MIN_LETTERS_OF_A_WORD = 3
_GENOTYPE = re.compile(r"(?:([a-z])[/|]?\1)+", re.IGNORECASE)
_BOOLEANS_AS_NUMBERS = {"true": "1", "false": "0"}


class LevelMatch(NamedTuple):
    """The result of matching levels to known ones.

    Attributes
    ----------
    codes : array of int
        Each level's position among the known ones, or -1.
    uncertain : list of str
        A phrase, such as "'north' as 'North'", for each match that the user should check.
    """

    codes: Array
    uncertain: list[str]


def loose_key(level: Level) -> str:
    """Return a level's text without case, spacing, padding zeros or a time of midnight.

    Levels with the same key differ in spelling alone.
    """
    text = " ".join(unicodedata.normalize("NFKC", clean_text(str(level))).casefold().split())
    text = _BOOLEANS_AS_NUMBERS.get(text, text)
    text = re.sub(r"[ t]00:00:00$", "", text)
    if re.fullmatch(r"[-+]?\d+\.\d*", text):
        text = text.rstrip("0").rstrip(".")
    return re.sub(r"(?<![\d.])0+(?=\d)", "", text)


def match_levels(levels: Sequence[Level], known: Sequence[Level]) -> LevelMatch:
    """Find each level's position among the `known` ones, allowing for other spellings.

    A level that is not known as it is written takes the only one that differs in spelling alone.
    That match is certain if either has been read as a number, which loses its spelling.
    """
    code_by_key = {level_key(level): code for code, level in enumerate(known)}
    codes = np.array([code_by_key.get(level_key(level), -1) for level in levels], dtype=np.intp)
    if (codes >= 0).all():
        return LevelMatch(codes, [])
    codes_by_loose_key = _codes_by_loose_key(known)
    uncertain = []
    for position in np.flatnonzero(codes < 0).tolist():
        level = levels[position]
        candidates = codes_by_loose_key.get(loose_key(level), [])
        if len(candidates) == 1:
            codes[position] = candidates[0]
            matched = known[candidates[0]]
            if isinstance(level, str) and isinstance(matched, str):
                uncertain.append(f"{level!r} as {matched!r}")
    return LevelMatch(codes, uncertain)


def codes_in(values: Factor, known: Sequence[Level], name: str) -> Array:
    """Return each row's position among the `known` levels, or -1 if it is missing or new.

    Warn if a level of the column `name` was matched to one with another spelling.
    """
    present = np.unique(values.codes[values.codes >= 0])
    match = match_levels([values.levels[code] for code in present], known)
    if match.uncertain:
        warn(respelt_levels_warning(name, match.uncertain))
    # The extra last entry serves the code -1 of a missing value.
    recoded = np.full(len(values.levels) + 1, -1, dtype=np.intp)
    recoded[present] = match.codes
    return recoded[values.codes]


def respelt_levels_warning(name: str, matches: Sequence[str]) -> Note:
    """Return the warning that levels of a column were taken for others, as the `matches` say."""
    return Note(
        "respelt-levels",
        "{name} has levels that differ only in spelling from known ones, and were taken "
        "for those: {matches}.",
        {"name": name, "matches": listing(matches, 4)},
        "If they are other levels, rename them; if not, spell them alike.",
        InputWarning,
    )


def spellings_of(word: str, levels: Sequence[Level]) -> list[Level]:
    """Return the levels that are this word in any spelling, as "Dead" and "dead." are "dead".

    Case tells genotypes apart, such as AA and Aa. A code with few letters, such as "m" or "1.1",
    has no other spellings if it is itself a level, since "M" or "1.10" may then be another.
    """
    key = loose_key(word)
    alike = [level for level in levels if loose_key(level) in (key, f"{key}.")]
    same = [level for level in alike if clean_text(str(level)) == word.strip()]
    is_code = sum(map(str.isalpha, word)) < MIN_LETTERS_OF_A_WORD
    is_genotype = bool(_GENOTYPE.fullmatch(word))
    return same if is_genotype or (is_code and same) else alike


def twin_spellings(levels: Sequence[Level]) -> list[list[Level]]:
    """Return the sets of levels that differ in spelling alone, such as North and north.

    Genotypes, such as AA and Aa, are meant to differ in that way, and are left out.
    """
    sets = []
    for codes in _codes_by_loose_key(levels).values():
        alike = [levels[code] for code in codes]
        if len(alike) > 1 and not all(_GENOTYPE.fullmatch(str(level)) for level in alike):
            sets.append(alike)
    return sets


def _codes_by_loose_key(levels: Iterable[Level]) -> dict[str, list[int]]:
    """Group the levels' positions so that those which differ only in spelling are together."""
    codes = defaultdict(list)
    for code, level in enumerate(levels):
        codes[loose_key(level)].append(code)
    return codes
