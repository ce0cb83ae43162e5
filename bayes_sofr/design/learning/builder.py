"""Learning a model's terms and priors from the training table, and building its design."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.data.table import Table
from bayes_sofr.data.values import as_factor
from bayes_sofr.design.applying.evaluation import (
    GroupColumns,
    TermColumns,
    assemble_matrix,
    group_columns,
    read_offsets,
)
from bayes_sofr.design.checks.data_warnings import levels_as_numbers, training_warnings
from bayes_sofr.design.checks.leaks import response_inside_curve_warnings
from bayes_sofr.design.checks.separation import separates
from bayes_sofr.design.learning.class_priors import with_class_priors
from bayes_sofr.design.learning.constraints import PredictorBuilder, group_term
from bayes_sofr.design.learning.default_priors import intercept_prior_inflation, predictor_priors
from bayes_sofr.design.matrix import Matrix
from bayes_sofr.design.specification import Specification
from bayes_sofr.design.structure import Block, Design, Layout
from bayes_sofr.design.values import inputs
from bayes_sofr.design.values.outcome import check_fitted_rows, read_response
from bayes_sofr.design.values.response_columns import has_classes
from bayes_sofr.design.values.usable_rows import usable_rows
from bayes_sofr.errors import InputError, check_choice, errors_prefixed_by
from bayes_sofr.families.base import Family, Parameter
from bayes_sofr.families.classes import Multinomial
from bayes_sofr.formula.expressions import evaluate
from bayes_sofr.formula.priors import Prior
from bayes_sofr.terms.margins import Levels
from bayes_sofr.terms.recipes import RECIPES
from bayes_sofr.terms.recipes.linear import INTERCEPT
from bayes_sofr.terms.recipes.recipe import Input, TermSpec, Training
from bayes_sofr.terms.term import Term

# By parameter and term label, the options that replace "auto".
Choices: TypeAlias = Mapping[tuple[str, str], dict[str, Any]]
# The fields of a `Block` that do not depend on its position: term, inputs, priors, has_user_prior.
UnplacedBlock: TypeAlias = tuple[Term, tuple[Input, ...], tuple[Prior, ...], bool]


@dataclass(frozen=True, eq=False)
class TrainingDataNotes:
    """What reading the training table showed: the rows left out, and warnings about the data.

    Attributes
    ----------
    dropped : tuple of str
        A phrase for each reason that rows were left out, such as "3 with a weight of zero".
    warning : Note or None
        The warning that rows with missing values were dropped.
    other_warnings : tuple of Note
        The other warnings about the data.
    """

    dropped: tuple[str, ...]
    warning: Note | None
    other_warnings: tuple[Note, ...] = ()

    @property
    def warnings(self) -> list[Note]:
        """All the warnings about the data, with that about missing values last."""
        return (
            [*self.other_warnings] if self.warning is None else [*self.other_warnings, self.warning]
        )


class _LearnedTerm(NamedTuple):
    """A learned term, the inputs of its margins, and its columns in the training rows."""

    term: Term
    inputs: tuple[Input, ...]
    columns: TermColumns


class Builder:
    """Reads and checks the training rows once, and learns designs from them.

    The training rows are the usable rows of `table`, or those among the positions `rows`, which
    may repeat. Lags are built on the whole table first.

    Attributes
    ----------
    rows, ranks : array
        The training rows' positions in the table, and their ranks in time.
    response, offsets, training
        Their response, their offsets by parameter, and their covariates and curves.
    terms : dict
        The terms that the formulas ask for, by parameter.
    reading : TrainingDataNotes
        Why rows were left out, and the warnings about the data.
    """

    def __init__(self, spec: Specification, table: Table, rows: Array | None = None) -> None:
        self.spec = spec
        family = _family_with_classes_and_links(spec, table)
        spec.terms_by_parameter(family)  # so that a wrong parameter is the first fault named
        for name in spec.priors:
            check_choice("parameter", name, family.parameters, "priors")

        response = read_response(spec, family, table)
        leaks = response_inside_curve_warnings(spec, table)
        values = {term_input: inputs.read(term_input, table) for _, term_input in spec.inputs()}
        usable = usable_rows(spec, table, response, values)
        self.rows = usable.rows if rows is None else rows[np.isin(rows, usable.rows)]
        self.response = response.take(self.rows)
        check_fitted_rows(spec, family, self.response, table, self.rows)

        self.family = family.with_response(self.response, spec.response)
        self.terms = spec.terms_by_parameter(self.family)
        self.offsets = read_offsets(spec, self.family, table)[:, self.rows]
        values = {key: inputs.take(value, self.rows) for key, value in values.items()}
        self.training = Training(values, self.response.weights, spec.missing == "impute")
        warnings = training_warnings(spec, self.family, table, self.response, values)
        warnings = tuple(dict.fromkeys([*warnings, *leaks, *usable.scan_warnings]))
        self.reading = TrainingDataNotes(usable.reasons, usable.note, warnings)
        self.ranks = spec.ranks(table)[self.rows]

    def design(self, choices: Choices) -> Design:
        """Learn every term and its priors, and return the design of the training rows.

        `choices` settle the options that are "auto". One that they omit takes its simplest value.
        """
        weights = self.response.weights
        starts = self._start_values()
        scales = self.family.predictor_scales(self.response)
        training = replace(self.training, notes=[], learned={})
        inflation = 1.0
        blocks: list[Block] = []
        matrices: list[Matrix] = []
        for index, parameter in enumerate(self.family.definitions):
            name = parameter.name
            repeats_last = self._repeats_last_class(index, choices)
            if not repeats_last:
                is_separating = partial(separates, self.family, self.response, index)
                builder = PredictorBuilder(name, weights, training.notes, is_separating)
                learned = _learn_terms(parameter, self.terms[name], training, builder, choices)

            terms = [each.term for each in learned]
            dense = _dense_columns(learned)
            if not parameter.has_intercept:
                inflation = intercept_prior_inflation(terms, dense, weights)
            scale = float(scales[index]) * (inflation if parameter.stands_in else 1)
            given = self.spec.priors.get(name, {})
            priors = predictor_priors(parameter, terms, dense, weights, starts[index], scale, given)

            unplaced = [(each.term, each.inputs, *priors[each.term.label]) for each in learned]
            placed = place_blocks(name, unplaced, blocks)
            columns = {block: each.columns for block, each in zip(placed, learned, strict=True)}
            matrix = matrices[-1] if repeats_last else assemble_matrix(columns, len(weights))
            matrices.append(matrix)
            blocks += placed
        if not blocks:
            raise InputError("The model has no terms. Add an intercept or another term.")
        design = Design(
            Layout(self.spec, self.family, tuple(blocks), starts, scales),
            self.rows,
            self.ranks,
            self.response,
            tuple(matrices),
            self.offsets,
            notes=tuple(training.notes),
        )
        return with_class_priors(design) if has_classes(self.family) else design

    def _repeats_last_class(self, index: int, choices: Choices) -> bool:
        """Return whether a parameter is a class's, with the terms and choices of the class before.

        It then shares that one's learned terms and its matrix.
        """
        if index == 0 or not isinstance(self.family, Multinomial):
            return False
        last, name = self.family.parameters[index - 1 : index + 1]
        return self.terms[name] == self.terms[last] and all(
            choices.get((name, term.label)) == choices.get((last, term.label))
            for term in self.terms[name]
        )

    def _start_values(self) -> Array:
        """Return a constant start value for each predictor, net of its mean offset.

        Where another parameter serves as the first one's intercept, it takes over that value.
        """
        weights = self.response.weights
        mean_offsets = self.offsets @ weights / weights.sum()
        starts = self.family.start_predictors(self.response) - mean_offsets
        for index, parameter in enumerate(self.family.definitions):
            if parameter.stands_in:
                starts[index] += parameter.stands_in * starts[0]
                starts[0] = 0
        return starts


def place_blocks(
    parameter: str, entries: Sequence[UnplacedBlock], before: Sequence[Block]
) -> list[Block]:
    """Return one predictor's terms as blocks, whose positions follow those of the blocks `before`.

    The blocks keep the order of `entries`, but the columns of group terms come after all others.
    """
    first_coefficient = sum(block.term.size for block in before)
    next_sd = sum(len(block.term.penalties.names) for block in before)
    next_dense = 0
    next_sparse = sum(term.size for term, *_ in entries if not term.is_group)
    blocks = []
    for term, term_inputs, priors, has_user_prior in entries:
        if term.is_group:
            columns = slice(next_sparse, next_sparse + term.size)
            next_sparse = columns.stop
        else:
            columns = slice(next_dense, next_dense + term.size)
            next_dense = columns.stop
        coefficients = slice(first_coefficient + columns.start, first_coefficient + columns.stop)
        sds = slice(next_sd, next_sd + len(term.penalties.names))
        next_sd = sds.stop
        blocks.append(
            Block(parameter, term, term_inputs, priors, has_user_prior, columns, coefficients, sds)
        )
    return blocks


def _family_with_classes_and_links(spec: Specification, table: Table) -> Family:
    """Return the family with the user's links and, if it has classes, those in the response."""
    family = spec.family
    if has_classes(family):
        classes = as_factor(evaluate(spec.response, table))
        levels = list(classes.present_levels())
        is_alphabetical = not classes.meaning and levels == sorted(levels, key=str)
        if family.name == "ordered" and is_alphabetical and (numbers := levels_as_numbers(levels)):
            levels = [levels[j] for j in np.argsort(numbers)]  # "10" comes after "2"
        family = family.with_levels(tuple(levels))
    return family.with_links(spec.links)


def _dense_columns(learned: Sequence[_LearnedTerm]) -> dict[str, Array]:
    """Return the columns of each term that is not a group term, by its label."""
    return {
        each.term.label: each.columns
        for each in learned
        if not isinstance(each.columns, GroupColumns)
    }


def _learn_terms(
    parameter: Parameter,
    specs: Sequence[TermSpec],
    training: Training,
    builder: PredictorBuilder,
    choices: Choices,
) -> list[_LearnedTerm]:
    """Learn one predictor's terms, except its offsets, and return them in the formula's order.

    The simplest are learned first, so that it is the more flexible terms that get constraints.
    """
    specs = tuple(spec for spec in specs if not spec.recipe.is_offset)
    has_constant = INTERCEPT in specs or not parameter.has_intercept
    training = replace(training, neighbours=specs, has_constant=has_constant)
    if not parameter.has_intercept:
        builder.add_constant()  # other parameters of the family serve as the intercept
    by_label = {}
    cells = 0
    for spec in sorted(specs, key=_learning_order):
        with errors_prefixed_by(spec.label):
            chosen = choices.get((parameter.name, spec.label), {})
            if spec.is_automatic and not chosen:
                chosen = next(spec.recipe.basis_candidates(spec, training)).options
            term, term_inputs, columns = _learn_term(spec.with_choice(chosen), training, builder)
            if not term.is_group:
                cells += term.size * len(training.weights)
            limits.check_memory("with it the design", cells, "Use fewer or smaller terms.")
        # Without an intercept, the first factor takes its place and keeps all its levels.
        if not term.is_group and [type(margin) for margin in term.margins] == [Levels]:
            training = replace(training, has_constant=True)
        by_label[spec.label] = _LearnedTerm(replace(term, chosen=chosen), term_inputs, columns)
    return [by_label[spec.label] for spec in specs]


def _learning_order(spec: TermSpec) -> tuple[int, int]:
    """Return the key that sorts terms from simple to flexible: by kind, then number of inputs."""
    return list(RECIPES).index(spec.recipe.name), len(spec.inputs)


def _learn_term(spec: TermSpec, training: Training, builder: PredictorBuilder) -> _LearnedTerm:
    """Learn one term's margins, constraint and penalties, and evaluate it on the training rows."""
    values = [training.values[term_input] for term_input in spec.inputs]
    learned = [spec.recipe.margin(spec, position, training) for position in range(len(values))]
    margins = [margin for margin, _ in learned]
    if spec.recipe.is_group:
        slopes = np.asarray(values[1]) if len(values) > 1 else None
        term = group_term(spec, margins, slopes, training.weights)
        return _LearnedTerm(term, spec.inputs, group_columns(term, values))

    size = math.prod(margin.size for margin in margins)
    if size > limits.COEFFICIENTS_IN_A_TERM:
        raise InputError(
            f"it would have {size:,} coefficients, and the limit is "
            f"{limits.COEFFICIENTS_IN_A_TERM:,}. Lower k, or use re() for a factor."
        )
    limits.check_memory("its matrix", size * len(training.weights), "Lower k.")
    margin_columns = [
        margin.columns(value) if columns is None else columns
        for value, (margin, columns) in zip(values, learned, strict=True)
    ]
    # The variable of by= goes first, so that each of its levels has adjacent columns.
    order = slice(None, None, -1 if spec.modifier == "by" else 1)
    term, columns = builder.build_term(spec, margins[order], margin_columns[order])
    return _LearnedTerm(term, spec.inputs[order], columns)
