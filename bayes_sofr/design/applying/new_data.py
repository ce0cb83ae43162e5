"""The design of new data that a user hands to a fit, with the warnings about those data."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, recorded_warnings, warn
from bayes_sofr.base.types import Data
from bayes_sofr.data.table import Table
from bayes_sofr.design.applying.evaluation import evaluate
from bayes_sofr.design.checks.curve_gaps import fills_gaps, invented_values_warning
from bayes_sofr.design.checks.data_warnings import distinct_notes, lag_order_warnings
from bayes_sofr.design.structure import Design, Layout
from bayes_sofr.design.values import scans, timing
from bayes_sofr.design.values.inputs import has_columns, is_missing
from bayes_sofr.design.values.outcome import check_support, missing_parts
from bayes_sofr.errors import InputError, InputWarning, name_rows
from bayes_sofr.terms.curve_state import used_points


def design_for_new_data(
    layout: Layout, data: Data, past: Table | None, needs_response: bool, groups: bool = True
) -> tuple[Design, Table]:
    """Read new data, issue their warnings, and return the complete rows' design and the table.

    The table has all the rows. `past` is the training table, if lags reach back into it. With
    `needs_response`, a row without a response is incomplete. Without `groups`, group terms are
    zero and their columns may be absent.
    """
    spec = layout.specification
    table = spec.table(
        scans.SourceOfScans(data),
        training=False,
        continues=past is not None,
        outcome=needs_response,
        groups=groups,
    )
    if needs_response:
        for expression in spec.outcome[:2]:  # only intervals need the third, their upper ends
            if not has_columns(expression, table):
                raise InputError(f"This needs the response, and the new data lack {expression}.")
    design, failed = _evaluate_without_failed_scans(layout, table, past, groups)
    if needs_response:
        lacks_response = np.any(list(missing_parts(spec, design.response).values()), axis=0)
        design = design.take(~lacks_response)
        check_support(design.family, design.response, spec.response, table, design.rows)

    is_incomplete = np.ones(len(table), dtype=bool)
    is_incomplete[design.rows] = False
    is_incomplete[scans.rows_of(failed)] = False
    if past is None:
        is_incomplete &= ~spec.has_no_past(table)
    warn(*_new_data_warnings(layout, table, past))
    warn(*(scans.unpredicted_scans_warning(each, table) for each in failed))
    if is_incomplete.any():
        warn(_incomplete_rows_warning(table.row_names[is_incomplete]))
    return design, table


def _evaluate_without_failed_scans(
    layout: Layout, table: Table, past: Table | None, groups: bool
) -> tuple[Design, list[scans.FailedScans]]:
    """Return the design of the complete rows whose curves can be used, and the scans that cannot.

    Those are looked for only after a failure, so that sound curves are prepared just once.
    """
    if not any(np.isinf(curves.values).any() for curves in table.curves.values()):
        with suppress(InputError):  # one that no scan has caused is raised again below
            with recorded_warnings() as notes:
                design = evaluate(layout, table, past=past, groups=groups)
            warn(*notes)
            return design, []
    failed = _failed_scans(layout, table)
    rows = np.delete(np.arange(len(table)), scans.rows_of(failed))
    return evaluate(layout, table, rows, past, groups), failed


def _failed_scans(layout: Layout, table: Table) -> list[scans.FailedScans]:
    """Return the scans of new data that are not missing, and that some term cannot use."""
    failed: list[scans.FailedScans] = []
    for block in layout.blocks:
        margin = block.term.curve_margin
        if margin is None:
            continue
        term_input = next(each for each in block.inputs if each.kind == "curve")
        allows_gaps = layout.specification.allows_gaps(block.recipe)
        is_left = ~is_missing(term_input, table.curves[term_input.expression], allows_gaps)
        is_left[scans.rows_of(failed)] = False
        failed += scans.failed_new_scans(margin.curve, table, np.flatnonzero(is_left))
    return failed


def _incomplete_rows_warning(row_names: pd.Index) -> Note:
    """Return the warning that these rows of new data have missing values, and so no result."""
    return Note(
        "missing-in-new-data",
        "The new data have missing values in {rows}, which therefore have no result.",
        {"rows": name_rows(row_names)},
        "To get results for them, fill in the values.",
        InputWarning,
    )


def _new_data_warnings(layout: Layout, table: Table, past: Table | None) -> tuple[Note, ...]:
    """Return the warnings about how new data were read, their order in time and their curves."""
    spec = layout.specification
    notes: list[Note | None] = [*table.warnings, *lag_order_warnings(spec, table)]
    if past is not None and spec.lags:
        notes.append(timing.stale_lags_warning(spec.panel, past, table))
    for block in layout.blocks:
        margin = block.term.curve_margin
        if margin is None or margin.curve.takes_any_grid or not fills_gaps(block.recipe, spec):
            continue
        name = margin.curve.name
        curves = used_points(table.curves[name], margin.curve.steps)
        notes.append(invented_values_warning(name, curves, is_new=True))
    return distinct_notes(notes)


def paired_rows(
    a: Design, a_index: pd.Index, b: Design, b_index: pd.Index
) -> tuple[Design, Design, pd.Index]:
    """Pair the rows of two designs for a contrast, keeping the pairs that are complete in both.

    `a_index` and `b_index` label all the rows of their tables. Tables with the same labels are
    paired by them, others by position, and a single row goes with every row of the other table.

    Return the two aligned designs and the labels of all pairs. The first design's `rows` are the
    positions of the kept pairs among those labels.
    """
    if len(a_index) != len(b_index) and 1 not in (len(a_index), len(b_index)):
        raise InputError(
            f"The two tables have {len(a_index)} and {len(b_index)} rows. Give both the same rows, "
            "or one of them a single row."
        )
    pair_labels = max(a_index, b_index, key=len)
    in_a = _positions_of_pairs(a, a_index, pair_labels)
    in_b = _positions_of_pairs(b, b_index, pair_labels)
    complete = np.flatnonzero((in_a >= 0) & (in_b >= 0))
    return replace(a.take(in_a[complete]), rows=complete), b.take(in_b[complete]), pair_labels


def _positions_of_pairs(design: Design, labels: pd.Index, pair_labels: pd.Index) -> Array:
    """Return each pair's row in a design whose table has these `labels`, or -1 if incomplete."""
    has_same_labels = (
        len(labels) == len(pair_labels)
        and labels.is_unique
        and pair_labels.is_unique
        and pair_labels.isin(labels).all()
    )
    if has_same_labels:
        table_rows = labels.get_indexer(pair_labels)
    else:
        table_rows = np.arange(len(pair_labels)) % len(labels)
    positions = np.full(len(labels), -1)
    positions[design.rows] = np.arange(len(design))
    return positions[table_rows]
