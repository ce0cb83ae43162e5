"""Learning a layout from a table."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, unconverted
from bayes_sofr.data.table import Table
from bayes_sofr.data.values import as_factor
from bayes_sofr.design.applying.evaluation import assemble, read_offsets
from bayes_sofr.design.checks.data_warnings import as_quantities, training_doubts
from bayes_sofr.design.checks.separation import separates
from bayes_sofr.design.learning.constraints import PredictorBuilder, group_term
from bayes_sofr.design.learning.default_priors import predictor_priors, reach_of_constant
from bayes_sofr.design.specification import Specification
from bayes_sofr.design.structure import Block, Design, Layout
from bayes_sofr.design.values import inputs
from bayes_sofr.design.values.outcome import check_fitted_rows, read_response
from bayes_sofr.design.values.usable_rows import usable_rows
from bayes_sofr.errors import InputError, InputWarning, check_choice, naming
from bayes_sofr.families.base import Family, Parameter
from bayes_sofr.formula.expressions import evaluate
from bayes_sofr.formula.priors import Prior
from bayes_sofr.terms.margins import Levels
from bayes_sofr.terms.recipes import RECIPES
from bayes_sofr.terms.recipes.linear import INTERCEPT
from bayes_sofr.terms.recipes.recipe import Input, TermSpec, Training
from bayes_sofr.terms.term import Term


@dataclass(frozen=True, eq=False)
class Reading:
    """Why rows of the table were left out, the warning that missing values deserve, and other
    `doubts` about the data."""

    dropped: tuple[str, ...]
    warning: Note | None
    doubts: tuple[Note, ...] = ()

    @property
    def warnings(self) -> list[Note]:
        return [*self.doubts, *filter(None, [self.warning])]


# By parameter and label, the options that stand for "auto".
Choices = Mapping[tuple[str, str], dict[str, Any]]


class Builder:
    """Learns every term from the usable rows of `table`, or from those among `rows`.

    Lags are built on the whole table first. `rows` are positions and may repeat.
    """

    def __init__(self, spec: Specification, table: Table, rows: Array | None = None) -> None:
        self.spec, self.family = spec, _family_for(spec, table)
        spec.terms_by_parameter(self.family)  # so that a wrong parameter is the first fault named
        for name in spec.priors:
            check_choice("parameter", name, self.family.parameters, "priors")
        response = read_response(spec, self.family, table)
        values = {x: inputs.read(x, table) for _, x in spec.inputs()}
        usable, dropped, warning = usable_rows(spec, table, response, values)
        self.rows = usable if rows is None else rows[np.isin(rows, usable)]
        self.response = response.take(self.rows)
        check_fitted_rows(spec, self.family, self.response, table.index[self.rows])
        self.family = self.family.with_response(self.response, spec.response)
        self.terms = spec.terms_by_parameter(self.family)
        self.offsets = read_offsets(spec, self.family, table)[:, self.rows]
        values = {x: inputs.take(value, self.rows) for x, value in values.items()}
        self.training = Training(values, self.response.weights, spec.missing == "impute")
        doubts = training_doubts(spec, self.family, table, self.response, values)
        self.reading = Reading(
            tuple(dropped),
            unconverted(warning, InputWarning) if warning else None,
            tuple(unconverted(x, InputWarning) for x in doubts),
        )
        self.ranks = spec.ranks(table)[self.rows]

    def design(self, choices: Choices) -> Design:
        """An "auto" that is not among the `choices` takes its simplest version."""
        family, response, weights = self.family, self.response, self.response.weights
        starts = family.start_predictors(response) - self.offsets @ weights / weights.sum()
        scales, reach = family.predictor_scales(response), 1.0
        for q, parameter in enumerate(family.definitions):
            if parameter.stands_in:
                starts[[0, q]] = 0, starts[q] + parameter.stands_in * starts[0]
        training = replace(self.training, notes=[], learned={})
        blocks: list[Block] = []
        matrices = []
        for q, parameter in enumerate(family.definitions):
            name, separating = parameter.name, partial(separates, family, response, q)
            builder = PredictorBuilder(name, weights, training.notes, separating)
            learned, pieces = _learn_terms(parameter, self.terms[name], training, builder, choices)
            terms, given = [term for term, _ in learned], self.spec.priors.get(name, {})
            if not parameter.has_intercept:
                reach = reach_of_constant(terms, pieces, weights)
            scale = float(scales[q]) * (reach if parameter.stands_in else 1)
            priors = predictor_priors(parameter, terms, pieces, weights, starts[q], scale, given)
            placed = place(name, [(t, x, *priors[t.label]) for t, x in learned], blocks)
            matrices.append(
                assemble({block: pieces[block.label] for block in placed}, len(weights))
            )
            blocks += placed
        if not blocks:
            raise InputError("The model has no terms. Add an intercept or another term.")
        layout = Layout(self.spec, family, tuple(blocks), starts, scales)
        return Design(
            layout,
            self.rows,
            self.ranks,
            response,
            tuple(matrices),
            self.offsets,
            notes=tuple(training.notes),
        )


def place(
    parameter: str,
    entries: Sequence[tuple[Term, tuple[Input, ...], tuple[Prior, ...], bool]],
    before: Sequence[Block],
) -> list[Block]:
    """Give a predictor's terms their positions after the blocks `before`, group terms last."""
    first = sum(block.term.size for block in before)
    sd = sum(len(block.term.penalties.names) for block in before)
    next_column = {False: 0, True: sum(term.size for term, *_ in entries if not term.is_group)}
    blocks = []
    for term, term_inputs, priors, has_user_prior in entries:
        start = next_column[term.is_group]
        next_column[term.is_group] += term.size
        columns = slice(start, start + term.size)
        coefficients = slice(first + start, first + start + term.size)
        sds = slice(sd, sd := sd + len(term.penalties.names))
        blocks.append(
            Block(parameter, term, term_inputs, priors, has_user_prior, columns, coefficients, sds)
        )
    return blocks


def _family_for(spec: Specification, table: Table) -> Family:
    family = spec.family
    if family.kind == "categorical" or family.name == "bernoulli":
        classes = as_factor(evaluate(spec.response, table))
        levels = list(classes.present_levels())
        is_alphabetical = not classes.meaning and levels == sorted(levels, key=str)
        if family.name == "ordered" and is_alphabetical and (numbers := as_quantities(levels)):
            levels = [levels[j] for j in np.argsort(numbers)]  # "10" comes after "2"
        family = family.with_levels(tuple(levels))
    return family.with_links(spec.links)


def _learn_terms(
    parameter: Parameter,
    specs: Sequence[TermSpec],
    training: Training,
    builder: PredictorBuilder,
    choices: Choices,
) -> tuple[list[tuple[Term, tuple[Input, ...]]], dict[str, Any]]:
    """The terms in the formula's order, and by label their columns (a group term's inputs)."""
    specs = tuple(spec for spec in specs if not spec.recipe.is_offset)
    has_constant = INTERCEPT in specs or not parameter.has_intercept
    training = replace(training, neighbours=specs, has_constant=has_constant)
    if not parameter.has_intercept:
        builder.add_constant()  # other parameters of the family stand in for it
    learned, pieces, cells = {}, {}, 0
    for spec in sorted(specs, key=lambda x: (list(RECIPES).index(x.recipe.name), len(x.inputs))):
        with naming(spec.label):
            chosen = choices.get((parameter.name, spec.label), {})
            if spec.is_automatic and not chosen:
                chosen = next(spec.recipe.rungs(spec, training)).options
            term, term_inputs, pieces[spec.label] = _learn_term(
                spec.with_choice(chosen), training, builder
            )
            cells += 0 if term.is_group else term.size * len(training.weights)
            limits.check_memory("with it the design", cells, "Use fewer or smaller terms.")
        # Without an intercept, the first factor takes its place and keeps all its levels.
        if not term.is_group and [type(margin) for margin in term.margins] == [Levels]:
            training = replace(training, has_constant=True)
        learned[spec.label] = replace(term, chosen=chosen), term_inputs
    return [learned[spec.label] for spec in specs], pieces


def _learn_term(
    spec: TermSpec, training: Training, builder: PredictorBuilder
) -> tuple[Term, tuple[Input, ...], Any]:
    values = [training.values[x] for x in spec.inputs]
    learned = [spec.recipe.margin(spec, position, training) for position in range(len(values))]
    margins = [margin for margin, _ in learned]
    if spec.recipe.is_group:
        slopes = values[1] if len(values) > 1 else None
        return group_term(spec, margins, slopes, training.weights), spec.inputs, values
    if (size := math.prod(margin.size for margin in margins)) > limits.COEFFICIENTS_IN_A_TERM:
        raise InputError(
            f"it would have {size:,} coefficients, and the limit is "
            f"{limits.COEFFICIENTS_IN_A_TERM:,}. Lower k, or use re() for a factor."
        )
    limits.check_memory("its matrix", size * len(training.weights), "Lower k.")
    parts = [
        margin.columns(x) if columns is None else columns
        for x, (margin, columns) in zip(values, learned, strict=True)
    ]
    order = slice(None, None, -1 if spec.modifier == "by" else 1)  # so that each level has a block
    term, columns = builder.finish(spec, margins[order], parts[order])
    return term, spec.inputs[order], columns
