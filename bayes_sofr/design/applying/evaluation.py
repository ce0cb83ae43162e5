"""A learned layout, applied to any table."""

from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.levels import codes_in
from bayes_sofr.data.table import Factor, Table, level_key
from bayes_sofr.design.matrix import Matrix
from bayes_sofr.design.specification import Specification
from bayes_sofr.design.structure import Block, Design, Layout, Unseen
from bayes_sofr.design.values import inputs
from bayes_sofr.design.values.outcome import read_response
from bayes_sofr.errors import naming
from bayes_sofr.families.base import Family


def evaluate(
    layout: Layout,
    table: Table,
    rows: Array | None = None,
    past: Table | None = None,
    groups: bool = True,
) -> Design:
    """The design of those `rows` (by default all) that have every covariate.

    Nothing is learned from `table`. Lags come from the whole table, and then from `past`.
    Without `groups`, group terms read nothing and add nothing.
    """
    spec = layout.specification
    response = read_response(spec, layout.family, table)
    offsets = read_offsets(spec, layout.family, table)
    incomplete = np.isnan(offsets).any(axis=0)
    for known in response.known.values():
        incomplete |= np.isnan(known)
    values = {
        block: read_inputs(block, table, past)
        if groups or not block.term.is_group
        else _idle(block, len(table))
        for block in layout.blocks
    }
    for block, block_values in values.items():
        gaps = spec.missing == "impute" or block.recipe.allows_gaps
        for x, value in zip(block.inputs, block_values, strict=True):
            incomplete |= inputs.is_missing(x, value, gaps)
    rows = np.flatnonzero(~incomplete) if rows is None else rows[~incomplete[rows]]

    matrices, unseen = [], []
    for parameter in layout.family.parameters:
        pieces: dict[Block, Any] = {}
        for block in layout.blocks_of(parameter):
            kept = [inputs.take(value, rows) for value in values[block]]
            if block.term.is_group:
                kept[0] = _respelt(block, kept[0])
                pieces[block] = kept
                unseen += _unseen_levels(block, kept)
            else:
                with naming(block.label):
                    pieces[block] = block.term.columns(kept, len(rows))
                    unseen += _remainders(block, kept)
        matrices.append(assemble(pieces, len(rows)))
    ranks = spec.ranks(table)[rows]
    design = Design(
        layout, rows, ranks, response.take(rows), tuple(matrices), offsets[:, rows], tuple(unseen)
    )
    return design if groups else design.without_groups()


def read_offsets(spec: Specification, family: Family, table: Table) -> Array:
    offsets = np.zeros((len(family.parameters), len(table)))
    for q, terms in enumerate(spec.terms_by_parameter(family).values()):
        for term in terms:
            if term.recipe.is_offset:
                offsets[q] += inputs.numbers(term.inputs[0].expression, table)
    return offsets


def assemble(pieces: dict[Block, Any], rows: int) -> Matrix:
    """One predictor's matrix, from its dense terms' columns and its group terms' inputs."""
    split = sum(block.term.size for block in pieces if not block.term.is_group)
    dense = np.empty((rows, split))
    codes, values = [], []
    for block, piece in pieces.items():
        if block.term.is_group:
            own_codes, slopes = _group_entries(block, piece)
            codes.append(np.maximum(own_codes, 0) + block.columns.start - split)
            values.append(np.where(own_codes < 0, 0.0, slopes))
        else:
            dense[:, block.columns] = piece
    return Matrix(
        dense,
        np.array(codes, dtype=np.intp).reshape(len(codes), rows),
        np.array(values, dtype=float).reshape(len(codes), rows),
        sum(block.term.size for block in pieces),
    )


def read_inputs(block: Block, table: Table, past: Table | None = None) -> list[Any]:
    """In every row, each of the kind that its margin was learned from."""
    pairs = zip(block.inputs, block.term.margins, strict=True)
    return [inputs.read(x, table, past, margin.reads) for x, margin in pairs]


def _idle(block: Block, rows: int) -> list[Any]:
    first = Factor(np.zeros(rows, dtype=np.intp), (block.term.coefficient_names()[0],))
    return [first, np.zeros(rows)][: len(block.inputs)]


def _respelt(block: Block, groups: Factor) -> Factor:
    """With the fit's own spelling of each level that it knows."""
    known = block.term.coefficient_names()
    codes = codes_in(groups, known, block.term.margins[0].name)
    return Factor(np.where(codes < 0, len(known) + groups.codes, codes), (*known, *groups.levels))


def _group_entries(block: Block, values: list[Any]) -> tuple[Array, Array]:
    groups, *slopes = values
    codes = groups.codes_among(block.term.coefficient_names())
    return codes, slopes[0] if slopes else np.ones(len(codes))


def _unseen_levels(block: Block, values: list[Any]) -> list[Unseen]:
    codes, slopes = _group_entries(block, values)
    groups = values[0]
    found = []
    for code in np.unique(groups.codes[codes < 0]):
        rows = np.flatnonzero(groups.codes == code)
        found.append(Unseen(block, level_key(groups.levels[code]), rows, slopes[rows]))
    return found


def _remainders(block: Block, values: list[Any]) -> list[Unseen]:
    """The part of a term that its columns leave out is as unknown as a new group's effect."""
    if not values or (variances := block.term.margins[0].remainder(values[0])) is None:
        return []
    rows = np.flatnonzero(variances)
    own_sd = np.linalg.norm(block.term.own_coefficients(np.eye(block.term.size)[0]))
    return [Unseen(block, "", rows, own_sd * np.sqrt(variances[rows]))]
