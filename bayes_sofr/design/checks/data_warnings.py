"""Warnings about data that can be used, but probably do not mean what the model takes them to."""

import ast
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from bayes_sofr.base.messages import Message, compose
from bayes_sofr.base.notes import Note
from bayes_sofr.data.curves import Curves
from bayes_sofr.data.dates import is_date
from bayes_sofr.data.levels import twin_spellings
from bayes_sofr.data.table import Factor, Level, Table
from bayes_sofr.data.values import as_factor
from bayes_sofr.design.checks.curve_gaps import fills_gaps, invented_values_warning
from bayes_sofr.design.specification import Specification
from bayes_sofr.design.values import timing
from bayes_sofr.design.values.inputs import InputValues
from bayes_sofr.errors import InputWarning, listing
from bayes_sofr.families.base import Family
from bayes_sofr.families.response import Response
from bayes_sofr.formula.expressions import columns_of, evaluate
from bayes_sofr.formula.syntax import parse
from bayes_sofr.terms.curve_state import used_points
from bayes_sofr.terms.recipes.recipe import Input

# A curve or a continuous response is hardly measured identically more often than this.
_MAX_PLAUSIBLE_COPIES = 50
_MAX_SPELLING_EXAMPLES = 4


def training_warnings(
    spec: Specification,
    family: Family,
    table: Table,
    response: Response,
    values: Mapping[Input, InputValues],
) -> tuple[Note, ...]:
    """Return the warnings about the training data, other than that about missing values.

    `response` and the inputs' `values` are those of the fitted rows, and `table` has all rows.
    """
    notes = [
        *table.warnings,
        *lag_order_warnings(spec, table),
        _weights_warning(spec, family, response, table),
    ]
    if family.levels:
        notes.append(_spelling_warning(spec.response, family.levels))
        notes.append(_class_order_warning(spec.response, family, table))
    for term, term_input in spec.inputs():
        name, value = term_input.expression, values[term_input]
        if isinstance(value, Factor):
            levels = value.present_levels()
            notes.append(_spelling_warning(name, levels))
            notes.append(_dates_as_factor_warning(term_input, levels))
            notes.append(_arithmetic_groups_warning(term_input))
        elif isinstance(value, Curves) and fills_gaps(term.recipe, spec):
            notes.append(invented_values_warning(name, used_points(value, term_input.steps)))
        if term_input.by:
            series = timing.series_of(term_input.by, table)
            notes.append(_spelling_warning(term_input.by, series.present_levels()))
    notes += _nesting_warnings(spec, values)
    return distinct_notes(notes)


def distinct_notes(notes: Iterable[Note | None]) -> tuple[Note, ...]:
    """Return each note once, in order, leaving out every None."""
    return tuple(dict.fromkeys(note for note in notes if note is not None))


def lag_order_warnings(spec: Specification, table: Table) -> Iterator[Note]:
    """Yield a warning for each set of lags whose rows may not be in time order, or share times."""
    for by in dict.fromkeys(term_input.by for _, term_input in spec.inputs() if term_input.lags):
        note = timing.row_order_warning(by, table, "lags follow") or timing.tied_times_warning(
            by, table
        )
        if note is not None:
            yield note


def levels_as_numbers(levels: Sequence[Level]) -> list[float] | None:
    """Return the levels as floats, or None if one of them is not a number."""
    try:
        return [float(level) for level in levels]
    except ValueError:
        return None


def _spelling_warning(name: str, levels: Sequence[Level]) -> Note | None:
    """Return a warning if some levels of a factor differ only in spelling, like North and north."""
    alike = twin_spellings(levels)
    if not alike:
        return None
    examples = [listing(map(repr, spellings)) for spellings in alike[:_MAX_SPELLING_EXAMPLES]]
    return Note(
        "similar-levels",
        "{column} has levels that differ only in spelling, and each counts as a level of its own: "
        "{levels}.",
        {"column": name, "levels": "; ".join(examples)},
        "If they are one, spell them alike; if not, give them distinct names.",
        InputWarning,
    )


def _arithmetic_groups_warning(term_input: Input) -> Note | None:
    """Return a warning if a grouping factor is arithmetic, as in re(a/b), perhaps for nesting."""
    expression = term_input.expression
    if term_input.kind != "factor" or not isinstance(parse(expression), ast.BinOp):
        return None
    return Note(
        "arithmetic-groups",
        "The groups are the values of the arithmetic {expression}, and not combinations of levels.",
        {"expression": expression},
        "For nested groups, give the inner ones ids of their own and write re(a) + re(b); "
        f"if the arithmetic is meant, write I({expression}).",
        InputWarning,
    )


def _dates_as_factor_warning(term_input: Input, levels: Sequence[Level]) -> Note | None:
    """Return a warning if a column of dates became a factor without the formula asking for one."""
    name = term_input.expression
    is_bare_column = columns_of(name) == [name.strip("`")]
    if term_input.kind != "either" or not is_bare_column:
        return None
    if len(levels) < 3 or not all(map(is_date, levels)):
        return None
    return Note(
        "dates-as-factor",
        "{column} holds dates, and is used as a factor with an effect for each of its {count} "
        "values.",
        {"column": name, "count": len(levels)},
        f"For a trend by day write I({name}) or s({name}); to keep the factor, C({name}).",
        InputWarning,
    )


def _nesting_warnings(spec: Specification, values: Mapping[Input, InputValues]) -> Iterator[Note]:
    """Yield a warning for each a/b in a formula whose a has no factor, as a ratio may be meant."""
    for formula in spec.parsed:
        for text, outer_variables in formula.nestings:
            outer_values = (values.get(Input(name, "either")) for name in outer_variables)
            if not any(isinstance(value, Factor) for value in outer_values):
                yield Note(
                    "slash-nests-terms",
                    "{term} nests terms: a/b means a + a:b, as in R.",
                    {"term": text},
                    f"For the ratio write I({text}); otherwise write out the terms.",
                    InputWarning,
                )


def _class_order_warning(name: str, family: Family, table: Table) -> Note | None:
    """Return a warning if an ordinal response's classes are words that only the alphabet orders."""
    classes = as_factor(evaluate(name, table))
    if family.name != "ordered" or classes.meaning:
        return None
    words = [level for level in family.levels if isinstance(level, str)]
    if not words or words != sorted(words) or levels_as_numbers(family.levels) is not None:
        return None
    or_categorical = Message(" or use pd.Categorical(values, categories, ordered=True)", "")
    return Note(
        "alphabetical-classes",
        "The classes of {response} were put in alphabetical order: {classes}.",
        {"response": name, "classes": listing(family.levels)},
        compose("To set their order, number them{}.", or_categorical),
        InputWarning,
    )


def _weights_warning(
    spec: Specification, family: Family, response: Response, table: Table
) -> Note | None:
    """Return a warning if the weights look like survey weights or precisions, and not counts."""
    weights = response.weights
    total = float(weights.sum())
    effective = float(weights.sum() ** 2 / (weights @ weights))
    if abs(total / effective - 1) < 0.01:
        return None
    has_continuous_data = bool(table.curves) or family.kind == "continuous"
    if np.abs(weights - weights.round()).max() > 1e-6:
        fault = "are not whole numbers"
    elif np.median(weights) > _MAX_PLAUSIBLE_COPIES and has_continuous_data:
        fault = "are too large to count identical measurements"
    else:
        return None
    return Note(
        "weights-not-counts",
        "The weights {column!r} {fault}, yet they are read as copies of each row, so the fit is as "
        "certain as one to {total:,.0f} rows.",
        {"column": str(spec.weights), "fault": fault, "total": total},
        "If they are survey weights, multiply them by sum(w) / sum(w**2), here "
        f"{effective / total:.4g}, so that they add up to their effective sample size of "
        f"{effective:.0f} (Kish 1965). For precisions, drop them and write "
        f"sigma ~ offset(-0.5*log({spec.weights})).",
        InputWarning,
    )
