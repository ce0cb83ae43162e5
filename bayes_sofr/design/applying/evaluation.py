"""Evaluating a learned layout on any table, to give its design."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.levels import codes_in
from bayes_sofr.data.table import Factor, Table, level_key
from bayes_sofr.design.matrix import Matrix
from bayes_sofr.design.specification import Specification
from bayes_sofr.design.structure import Block, Design, Layout, Unseen
from bayes_sofr.design.values import inputs
from bayes_sofr.design.values.inputs import InputValues
from bayes_sofr.design.values.outcome import read_response
from bayes_sofr.errors import errors_prefixed_by
from bayes_sofr.families.base import Family
from bayes_sofr.terms.term import Term


class GroupColumns(NamedTuple):
    """A group term's columns: for each row its group (-1 if new), and its entry in that column."""

    codes: Array
    values: Array


TermColumns: TypeAlias = Array | GroupColumns


def evaluate(
    layout: Layout,
    table: Table,
    rows: Array | None = None,
    past: Table | None = None,
    groups: bool = True,
) -> Design:
    """Return the design of those of a table's `rows` (by default all) that have every covariate.

    Nothing is learned from `table`. Lags come from the whole table, and then from the earlier
    table `past`. Without `groups`, group terms read nothing and add nothing.
    """
    spec = layout.specification
    response = read_response(spec, layout.family, table)
    offsets = read_offsets(spec, layout.family, table)
    # Classes share their terms, which are read and evaluated once.
    values = {}
    for block in {block.term: block for block in layout.blocks}.values():
        if block.term.is_group and not groups:
            values[block] = _placeholder_inputs(block, len(table))
        else:
            values[block] = read_inputs(block, table, past)

    is_incomplete = np.isnan(offsets).any(axis=0)
    for known in response.known.values():
        is_incomplete |= np.isnan(known)
    for block, block_values in values.items():
        for term_input, value in zip(block.inputs, block_values, strict=True):
            is_incomplete |= inputs.is_missing(term_input, value, spec.allows_gaps(block.recipe))
    rows = np.flatnonzero(~is_incomplete) if rows is None else rows[~is_incomplete[rows]]

    columns: dict[Term, TermColumns] = {}
    effects: dict[Term, list[Unseen]] = {}
    for block, block_values in values.items():
        kept = [inputs.take(value, rows) for value in block_values]
        if block.term.is_group:
            columns[block.term], effects[block.term] = _evaluate_group_term(block, kept)
        else:
            with errors_prefixed_by(block.label):
                columns[block.term] = block.term.columns(kept, len(rows))
                effects[block.term] = _effects_outside_basis(block, kept)
    unseen = [replace(x, block=block) for block in layout.blocks for x in effects[block.term]]

    matrices = []
    by_terms: dict[tuple[Term, ...], Matrix] = {}
    for blocks in map(layout.blocks_of, layout.family.parameters):
        terms = tuple(block.term for block in blocks)
        if terms not in by_terms:
            by_terms[terms] = assemble_matrix({x: columns[x.term] for x in blocks}, len(rows))
        matrices.append(by_terms[terms])
    ranks = spec.ranks(table)[rows]
    design = Design(
        layout, rows, ranks, response.take(rows), tuple(matrices), offsets[:, rows], tuple(unseen)
    )
    return design if groups else design.without_groups()


def read_offsets(spec: Specification, family: Family, table: Table) -> Array:
    """Return the sum of each predictor's offset terms, with the shape (parameters, rows)."""
    offsets = np.zeros((len(family.parameters), len(table)))
    for index, terms in enumerate(spec.terms_by_parameter(family).values()):
        for term in terms:
            if term.recipe.is_offset:
                offsets[index] += inputs.read_numbers(term.inputs[0].expression, table)
    return offsets


def read_inputs(block: Block, table: Table, past: Table | None = None) -> list[InputValues]:
    """Return the values of a block's inputs in every row, each of the kind it had in training."""
    pairs = zip(block.inputs, block.term.margins, strict=True)
    return [inputs.read(term_input, table, past, margin.reads) for term_input, margin in pairs]


def assemble_matrix(columns_by_block: Mapping[Block, TermColumns], row_count: int) -> Matrix:
    """Join the columns of one predictor's terms into its matrix. New groups get an entry of 0."""
    dense_size = sum(block.term.size for block in columns_by_block if not block.term.is_group)
    dense = np.empty((row_count, dense_size))
    codes = []
    values = []
    for block, columns in columns_by_block.items():
        if isinstance(columns, GroupColumns):
            codes.append(np.maximum(columns.codes, 0) + block.columns.start - dense_size)
            values.append(np.where(columns.codes < 0, 0.0, columns.values))
        else:
            dense[:, block.columns] = columns
    return Matrix(
        dense,
        np.array(codes, dtype=np.intp).reshape(len(codes), row_count),
        np.array(values, dtype=float).reshape(len(codes), row_count),
        sum(block.term.size for block in columns_by_block),
    )


def group_columns(term: Term, values: Sequence[InputValues]) -> GroupColumns:
    """Return a group term's columns, from its grouping factor and, for slopes, its covariate."""
    groups, *covariates = values
    assert isinstance(groups, Factor)
    codes = groups.codes_among(term.coefficient_names())
    return GroupColumns(codes, np.asarray(covariates[0]) if covariates else np.ones(len(codes)))


def _placeholder_inputs(block: Block, row_count: int) -> list[InputValues]:
    """Return inputs for a group term that is switched off: its first group, and a 0 covariate."""
    first_group = Factor(np.zeros(row_count, dtype=np.intp), (block.term.coefficient_names()[0],))
    return [first_group] if len(block.inputs) == 1 else [first_group, np.zeros(row_count)]


def _evaluate_group_term(
    block: Block, values: Sequence[InputValues]
) -> tuple[GroupColumns, list[Unseen]]:
    """Return a group term's columns, and an effect for each group that the training data lack."""
    groups, *covariates = values
    assert isinstance(groups, Factor)
    groups = _with_training_spelling(block, groups)
    columns = group_columns(block.term, [groups, *covariates])
    new_groups = []
    for code in np.unique(groups.codes[columns.codes < 0]):
        rows = np.flatnonzero(groups.codes == code)
        new_groups.append(Unseen(block, level_key(groups.levels[code]), rows, columns.values[rows]))
    return columns, new_groups


def _with_training_spelling(block: Block, groups: Factor) -> Factor:
    """Return the groups with each known level spelt as in the training data, and new ones kept."""
    known = block.term.coefficient_names()
    codes = codes_in(groups, known, block.term.margins[0].name)
    return Factor(np.where(codes < 0, len(known) + groups.codes, codes), (*known, *groups.levels))


def _effects_outside_basis(block: Block, values: Sequence[InputValues]) -> list[Unseen]:
    """Return the part of a term's effect that its basis cannot represent in these rows, if any.

    The training data say as little about it as about a new group's effect.
    """
    variances = block.term.margins[0].omitted_variance(values[0]) if values else None
    if variances is None:
        return []
    rows = np.flatnonzero(variances)
    first_coordinate = np.eye(block.term.size)[0]
    coefficient_sd = np.linalg.norm(block.term.to_term_coefficients(first_coordinate))
    return [Unseen(block, "", rows, coefficient_sd * np.sqrt(variances[rows]))]
