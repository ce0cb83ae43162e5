"""The design of data that a user hands to a fit."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.data.sources import Source
from bayes_sofr.data.table import Table
from bayes_sofr.design.evaluation import evaluate
from bayes_sofr.design.inputs import has_columns
from bayes_sofr.design.structure import Design, Layout
from bayes_sofr.errors import InputError, InputWarning, name_rows, warn


def design_for(
    layout: Layout, data: Any, past: Table | None, needs_response: bool
) -> tuple[Design, pd.Index]:
    """The design of the complete rows, and the labels of all rows."""
    spec = layout.specification
    table = spec.table(
        Source(data), training=False, continues=past is not None, outcome=needs_response
    )
    if needs_response and not has_columns(spec.response, table):
        raise InputError(f"This needs the response, and the new data lack {spec.response}.")
    design = evaluate(layout, table, past=past)
    if needs_response:
        design = design.take(~np.isnan(design.response.y + design.response.weights))
        design.family.check_response(design.response, spec.response, table.index[design.rows])
    incomplete = np.ones(len(table), dtype=bool)
    incomplete[design.rows] = False
    if past is None:
        incomplete[: spec.lags] = False
    if incomplete.any():
        warn(
            f"The new data have missing values in {name_rows(table.index[incomplete])}, "
            "which therefore have no result.",
            InputWarning,
        )
    return design, table.index
