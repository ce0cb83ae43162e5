"""The design of data that a user hands to a fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.base.notes import unconverted, warn
from bayes_sofr.data.sources import Source
from bayes_sofr.data.table import Table
from bayes_sofr.design.applying.evaluation import evaluate
from bayes_sofr.design.checks import data_warnings
from bayes_sofr.design.structure import Design, Layout
from bayes_sofr.design.values import timing
from bayes_sofr.design.values.inputs import has_columns
from bayes_sofr.design.values.outcome import check_values, missing_parts
from bayes_sofr.errors import InputError, InputWarning, name_rows
from bayes_sofr.terms.curve_state import used_points


def design_for(
    layout: Layout, data: Any, past: Table | None, needs_response: bool, groups: bool = True
) -> tuple[Design, Table]:
    """The design of the complete rows, and the table of all rows."""
    spec = layout.specification
    table = spec.table(
        Source(data),
        training=False,
        continues=past is not None,
        outcome=needs_response,
        groups=groups,
    )
    for text in spec.outcome[:2] if needs_response else ():
        if not has_columns(text, table):
            raise InputError(f"This needs the response, and the new data lack {text}.")
    design = evaluate(layout, table, past=past, groups=groups)
    if needs_response:
        design = design.take(~np.any(list(missing_parts(spec, design.response).values()), axis=0))
        check_values(design.family, design.response, spec.response, table.index[design.rows])
    incomplete = np.ones(len(table), dtype=bool)
    incomplete[design.rows] = False
    if past is None:
        incomplete &= ~spec.has_no_past(table)
    for text in _doubts(layout, table, past):
        warn(unconverted(text, InputWarning))
    if incomplete.any():
        warn(
            unconverted(
                f"The new data have missing values in {name_rows(table.index[incomplete])}, "
                "which therefore have no result.",
                InputWarning,
            )
        )
    return design, table


def _doubts(layout: Layout, table: Table, past: Table | None) -> list[str]:
    spec = layout.specification
    found: list[str | None] = [*table.warnings, *data_warnings.time_doubts(spec, table)]
    if past is not None and spec.lags:
        found.append(timing.gap_doubt(spec.panel, past, table))
    for block in layout.blocks:
        margin = block.term.curve_margin
        fills = data_warnings.is_filled(block.recipe, spec)
        if margin is not None and fills and not margin.curve.takes_any_grid:
            name, steps = margin.curve.name, margin.curve.steps
            found.append(
                data_warnings.invented(name, used_points(table.curves[name], steps), is_new=True)
            )
    return list(dict.fromkeys(filter(None, found)))


def paired_rows(
    a: Design, a_index: pd.Index, b: Design, b_index: pd.Index
) -> tuple[Design, Design, pd.Index]:
    """Two designs on the rows that both have, and the labels of all rows. Tables with the same
    labels are paired by them, and a single row goes with every row of the other."""
    if len(a_index) != len(b_index) and 1 not in (len(a_index), len(b_index)):
        raise InputError(
            f"The two tables have {len(a_index)} and {len(b_index)} rows. Give both the same rows, "
            "or one of them a single row."
        )
    index = max(a_index, b_index, key=len)
    places = []
    for design, own in ((a, a_index), (b, b_index)):
        order = np.arange(len(index)) % len(own)
        if len(own) == len(index) and own.is_unique and index.is_unique and index.isin(own).all():
            order = own.get_indexer(index)
        position = np.full(len(own), -1)
        position[design.rows] = np.arange(len(design))
        places.append(position[order])
    rows = np.flatnonzero(np.min(places, axis=0) >= 0)
    return replace(a.take(places[0][rows]), rows=rows), b.take(places[1][rows]), index
