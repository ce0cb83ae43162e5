"""Warnings about comparisons of a column with a word, such as `status == "dead"`."""

import ast
import difflib
import re
from collections.abc import Iterable, Sequence

import numpy as np

from bayes_sofr.base.notes import Note
from bayes_sofr.data.levels import (
    MIN_LETTERS_OF_A_WORD,
    loose_key,
    respelt_levels_warning,
    spellings_of,
    twin_spellings,
)
from bayes_sofr.data.table import Level, Table
from bayes_sofr.data.values import as_factor
from bayes_sofr.errors import InputWarning, listing, name_rows
from bayes_sofr.formula.syntax import parse

_MAX_LEVELS_LISTED = 12
# A level may be a slip of the pen if it is in no more than this many rows, or this share of them.
_MAX_SLIPS = 2
_MAX_SHARE_OF_SLIPS = 0.02
# By difflib's ratio, which this is for two swapped letters among four.
_MIN_LIKENESS = 0.75
# A terminal's colour codes, and HTML's tags and entities.
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?\w+>|&\w+;")


def respelt_word_warnings(expressions: Iterable[str], table: Table) -> list[Note]:
    """Return a warning for each word in the expressions that some rows have in another spelling."""
    notes = []
    for name, word in _compared_words(expressions, table):
        levels = as_factor(table.columns[name]).present_levels()
        # A level that was read as a number or a flag has lost its spelling.
        texts = [level for level in spellings_of(word, levels) if isinstance(level, str)]
        matches = [f"{text!r} as {word!r}" for text in texts if text != word]
        if matches:
            notes.append(respelt_levels_warning(name, matches))
    return notes


def absent_word_warnings(expressions: Iterable[str], table: Table) -> list[Note]:
    """Return a warning for each word in the expressions that is not a level of its column.

    A column with a single level is left alone, as when no row at all is "censored".
    """
    notes = []
    for name, word in _compared_words(expressions, table):
        levels = as_factor(table.columns[name]).levels
        if len(levels) > 1 and not spellings_of(word, levels):
            found = listing(map(repr, levels), _MAX_LEVELS_LISTED)
            notes.append(
                Note(
                    "absent-word",
                    "{name} is compared with {word!r}, which no row has, so the comparison is "
                    "the same in every row. It has {levels}.",
                    {"name": name, "word": word, "levels": found},
                    "Write the word as the column does.",
                    InputWarning,
                )
            )
    return notes


def near_word_warnings(expressions: Iterable[str], table: Table) -> list[Note]:
    """Return a warning for each word in the expressions that some rows almost have."""
    notes = []
    for name, word in _compared_words(expressions, table):
        column = as_factor(table.columns[name])
        counts = np.bincount(column.codes[column.codes >= 0], minlength=len(column.levels))
        is_rare = (counts > 0) & (counts <= max(_MAX_SLIPS, _MAX_SHARE_OF_SLIPS * len(column)))
        rare = [column.levels[code] for code in np.flatnonzero(is_rare)]
        counted = spellings_of(word, rare)
        near = [level for level in rare if level not in counted and _is_near(str(level), word)]
        near += _twins_of_code(word, column.present_levels())
        if near:
            rows = name_rows(table.row_names[column.codes_among(near) >= 0])
            notes.append(
                Note(
                    "near-word",
                    "{name} has {levels} in {rows}, which does not count as {word!r}.",
                    {"name": name, "levels": listing(map(repr, near)), "rows": rows, "word": word},
                    "If that word is meant, correct those cells.",
                    InputWarning,
                )
            )
    return notes


def several_spellings_warnings(expressions: Iterable[str], table: Table) -> list[Note]:
    """Return a warning for each word of an old saved fit that its rows have in several spellings.

    The releases that gave no warning of this counted only the rows that had the very word.
    """
    if any(note.code == "respelt-levels" for note in table.warnings):
        return []
    notes = []
    for name, word in _compared_words(expressions, table):
        spellings = spellings_of(word, as_factor(table.columns[name]).present_levels())
        if word in spellings and len(spellings) > 1:
            others = listing(repr(level) for level in spellings if level != word)
            notes.append(
                Note(
                    "saved-fit-missed-spellings",
                    "When this fit was made, {others} in {name} did not count as {word!r}, so its "
                    "estimates rest on rows that were read wrongly.",
                    {"name": name, "others": others, "word": word},
                    "Fit the model again. If they are other levels, rename them first.",
                    InputWarning,
                )
            )
    return notes


def _twins_of_code(code: str, levels: Sequence[Level]) -> list[Level]:
    """Return the levels that differ from a short code in case alone, and do not count as it."""
    if not code.isalpha():
        return []
    counted = spellings_of(code, levels)
    twins = next((twins for twins in twin_spellings(levels) if code in twins), [])
    return [level for level in twins if level not in counted]


def _is_near(text: str, word: str) -> bool:
    """Return whether a text is a plain word with a typing error, or with markup or a remark."""
    is_plain = word.isalpha() and (word[1:].islower() or word.isupper())
    if not is_plain or len(word) < MIN_LETTERS_OF_A_WORD:
        return False
    key = loose_key(word)
    first = next(iter(re.findall(r"[^\W_]+", loose_key(_MARKUP.sub(" ", text)))), "")
    # A prefix turns a word's meaning, as in "female", and capitals are codes, as in "III".
    may_be_typo = not word.isupper() and first[:1] == key[0] and abs(len(first) - len(key)) <= 1
    likeness = difflib.SequenceMatcher(None, first, key).ratio()
    return first == key or (may_be_typo and first.isalpha() and likeness >= _MIN_LIKENESS)


def _compared_words(expressions: Iterable[str], table: Table) -> list[tuple[str, str]]:
    """Return each pair of a table's column and a word that the expressions compare, once."""
    pairs = []
    for expression in expressions:
        for node in ast.walk(parse(expression)):
            match node:
                case ast.Compare(ast.Name(id=name), _, [ast.Constant(value=str(word))]):
                    pairs.append((name, word))
    return [(name, word) for name, word in dict.fromkeys(pairs) if name in table.columns]
