"""Warnings about comparisons of a column with a word, such as `status == "dead"`."""

import ast
from collections.abc import Iterable

from bayes_sofr.base.notes import Note
from bayes_sofr.data.levels import respelt_levels_warning, spellings_of
from bayes_sofr.data.table import Table
from bayes_sofr.data.values import as_factor
from bayes_sofr.errors import InputWarning, listing
from bayes_sofr.formula.syntax import parse

_MAX_LEVELS_LISTED = 12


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


def _compared_words(expressions: Iterable[str], table: Table) -> list[tuple[str, str]]:
    """Return each pair of a table's column and a word that the expressions compare, once."""
    pairs = []
    for expression in expressions:
        for node in ast.walk(parse(expression)):
            match node:
                case ast.Compare(ast.Name(id=name), _, [ast.Constant(value=str(word))]):
                    pairs.append((name, word))
    return [(name, word) for name, word in dict.fromkeys(pairs) if name in table.columns]
