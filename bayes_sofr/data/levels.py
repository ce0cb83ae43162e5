"""One level in several spellings: 001 and 1, True and 1, North and north."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import unconverted, warn
from bayes_sofr.data.table import Factor, Level, level_key
from bayes_sofr.errors import InputWarning, listing

_GENOTYPE = re.compile(r"(?:([a-z])[/|]?\1)+", re.IGNORECASE)


def loose_key(level: Level) -> str:
    """What is left without case, spacing, padding with zeros, or a time of midnight."""
    text = " ".join(unicodedata.normalize("NFKC", str(level)).casefold().split())
    text = re.sub(r"[ t]00:00:00$", "", {"true": "1", "false": "0"}.get(text, text))
    if re.fullmatch(r"[-+]?\d+\.\d*", text):
        text = text.rstrip("0").rstrip(".")
    return re.sub(r"(?<![\d.])0+(?=\d)", "", text)


def match_levels(own: Sequence[Level], known: Sequence[Level]) -> tuple[Array, list[str]]:
    """Each of `own`'s position among `known`, or -1, and the doubtful ones among the matches.

    A level that is not known as it is written takes the only one that differs in spelling alone.
    That is beyond doubt if either has been read as a number, which loses its spelling.
    """
    exact = {level_key(level): code for code, level in enumerate(known)}
    codes = np.array([exact.get(level_key(level), -1) for level in own], dtype=np.intp)
    doubts: list[str] = []
    if (codes >= 0).all():
        return codes, doubts
    alike = _by_loose_key(known)
    for j in np.flatnonzero(codes < 0).tolist():
        if len(candidates := alike.get(loose_key(own[j]), [])) == 1:
            codes[j] = candidates[0]
            if isinstance(own[j], str) and isinstance(known[codes[j]], str):
                doubts.append(f"{own[j]!r} as {known[codes[j]]!r}")
    return codes, doubts


def codes_in(values: Factor, known: Sequence[Level], name: str) -> Array:
    """Each row's position among `known`, or -1, with a warning about doubtful matches."""
    present = np.unique(values.codes[values.codes >= 0])
    recoded = np.full(len(values.levels) + 1, -1, dtype=np.intp)
    recoded[present], doubts = match_levels([values.levels[code] for code in present], known)
    if doubts:
        warn(
            unconverted(
                f"{name} has levels that differ only in spelling from known ones, and were taken for "
                f"those: {listing(doubts, 4)}. If they are other levels, rename them.",
                InputWarning,
            )
        )
    return recoded[values.codes]


def twin_spellings(levels: Sequence[Level]) -> list[list[Level]]:
    """Sets of levels that differ in spelling alone. Genotypes, such as AA and Aa, are meant to."""
    twins = ([levels[code] for code in codes] for codes in _by_loose_key(levels).values())
    return [x for x in twins if len(x) > 1 and not all(_GENOTYPE.fullmatch(str(y)) for y in x)]


def _by_loose_key(levels: Iterable[Level]) -> dict[str, list[int]]:
    alike = defaultdict(list)
    for code, level in enumerate(levels):
        alike[loose_key(level)].append(code)
    return alike
