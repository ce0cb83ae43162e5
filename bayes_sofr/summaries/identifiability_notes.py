"""What the curves can tell about each coefficient function, before and after a fit."""

import numpy as np
import pandas as pd

from bayes_sofr.data.table import Table
from bayes_sofr.design.structure import Block, Design, term_index
from bayes_sofr.errors import listing
from bayes_sofr.fitting.result import Result
from bayes_sofr.terms.identifiability import CONDITION_LIMIT, OVERLAP_LIMIT

# The curves hardly vary where their range is below this share of its upper quartile.
_MAX_RELATIVE_RANGE = 0.01
# The least share of the grid that such a stretch must cover to be reported.
_MIN_STRETCH_SHARE = 0.1
# With fewer degrees of freedom in its penalised part, a coefficient function has lost its shape.
_MIN_PENALISED_EDF = 0.3


def identifiability_table(design: Design, table: Table) -> pd.DataFrame:
    """Return how well the curves determine each term that has one, with a row for each term.

    The columns are the number of `coefficients`, the curves' `rank`, the `condition_number`, the
    `overlap` of the curves' null space with the penalty's, and whether the term is `identified`.
    """
    blocks = []
    rows = []
    for block in design.layout.blocks:
        margin = block.term.curve_margin
        if margin is None:
            continue
        curves = table.curves[margin.curve.name][design.rows]
        if check := block.recipe.check_identifiability(margin, curves, design.response.weights):
            identified = check.condition < CONDITION_LIMIT or check.overlap < OVERLAP_LIMIT
            blocks.append(block)
            rows.append((block.term.size, check.rank, check.condition, check.overlap, identified))
    return pd.DataFrame(
        rows,
        index=term_index(blocks),
        columns=["coefficients", "rank", "condition_number", "overlap", "identified"],
    )


def prior_notes(result: Result) -> list[str]:
    """Return a sentence for each coefficient function that the prior sets, wholly or in part."""
    notes = []
    for block in result.layout.blocks:
        if not block.recipe.is_linear_in_curve:
            continue
        where = f"{block.label} in {block.parameter}"
        if _is_smoothed_away(result, block):
            notes.append(
                f"{where}: the prior has smoothed away its shape, and the band allows for none. "
                "That is no evidence that it has none."
            )
        elif stretches := stretches_without_variation(result, block):
            spans = listing(f"{start:.4g} to {end:.4g}" for start, end in stretches)
            notes.append(
                f"{where}: the curves hardly vary from {spans}, so there the prior sets it."
            )
    return notes


def _is_smoothed_away(result: Result, block: Block) -> bool:
    """Return whether a term's penalised part has shrunk to nothing, in its band too.

    That can happen only with a single prior sd, or under the user's prior. A posterior that
    averages over the prior sd keeps the shapes that the data allow.
    """
    edf = result.estimate.edf
    if edf is None or not (block.has_user_prior or result.engine.bands == "gaussian"):
        return False
    penalised_edf = edf[block.coefficients][block.term.penalties.is_penalised]
    return len(penalised_edf) > 0 and penalised_edf.sum() < _MIN_PENALISED_EDF


def stretches_without_variation(result: Result, block: Block) -> list[tuple[float, float]]:
    """Return (start, end) of each stretch of a term's grid where the curves hardly vary."""
    margin = block.term.curve_margin
    if margin is None or not block.recipe.is_linear_in_curve or margin.curve.takes_any_grid:
        return []
    curves = result.table.curves[margin.curve.name][result.design.rows]
    values, grid = margin.curve.prepare(curves)
    ranges = np.fmax.reduce(values, axis=0) - np.fmin.reduce(values, axis=0)
    is_constant = ranges <= _MAX_RELATIVE_RANGE * np.nanquantile(ranges, 0.75)
    runs = np.flatnonzero(np.diff(np.r_[False, is_constant, False])).reshape(-1, 2)
    min_points = max(_MIN_STRETCH_SHARE * len(grid), 3)
    return [(grid[start], grid[stop - 1]) for start, stop in runs if stop - start >= min_points]
