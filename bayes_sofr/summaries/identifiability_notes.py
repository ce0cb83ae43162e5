"""What the curves can tell about each coefficient function, before and after a fit."""

import numpy as np
import pandas as pd

from bayes_sofr.data.table import Table
from bayes_sofr.design.structure import Block, Design, term_index
from bayes_sofr.errors import listing
from bayes_sofr.fitting.result import Result
from bayes_sofr.terms.identifiability import CONDITION_LIMIT, OVERLAP_LIMIT

# The curves say nothing where their range is this share of its upper quartile, over this much of s.
_NO_VARIATION, _LEAST_STRETCH = 0.01, 0.1
_LEAST_EDF_OF_A_SHAPE = 0.3


def identifiability_table(design: Design, table: Table) -> pd.DataFrame:
    """One row for each term with a curve."""
    blocks, rows = [], []
    for block in design.layout.blocks:
        if (margin := block.term.curve_margin) is None:
            continue
        curves = table.curves[margin.curve.name][design.rows]
        if check := block.recipe.check(margin, curves, design.response.weights):
            identified = check.condition < CONDITION_LIMIT or check.overlap < OVERLAP_LIMIT
            blocks.append(block)
            rows.append((block.term.size, check.rank, check.condition, check.overlap, identified))
    return pd.DataFrame(
        rows,
        index=term_index(blocks),
        columns=["coefficients", "rank", "condition_number", "overlap", "identified"],
    )


def prior_notes(result: Result) -> list[str]:
    """A line for each coefficient function whose picture would be misread without it."""
    notes = []
    for block in (b for b in result.layout.blocks if b.recipe.is_linear_in_curve):
        where = f"{block.label} in {block.parameter}"
        if _is_flattened(result, block):
            notes.append(
                f"{where}: the prior has smoothed away its shape, and the band allows for none. "
                "That is no evidence that it has none."
            )
        elif stretches := unmeasured(result, block):
            spans = listing(f"{start:.4g} to {end:.4g}" for start, end in stretches)
            notes.append(
                f"{where}: the curves hardly vary from {spans}, so there the prior sets it."
            )
    return notes


def _is_flattened(result: Result, block: Block) -> bool:
    """A posterior that averages over t keeps the shapes that the data allow. One t does not."""
    edf = result.estimate.edf
    if edf is None or not (block.has_user_prior or result.engine.bands == "gaussian"):
        return False
    own = edf[block.coefficients][block.term.penalties.is_penalised]
    return len(own) > 0 and own.sum() < _LEAST_EDF_OF_A_SHAPE


def unmeasured(result: Result, block: Block) -> list[tuple[float, float]]:
    """The stretches of a coefficient function's domain over which the curves are all the same."""
    margin = block.term.curve_margin
    if margin is None or not block.recipe.is_linear_in_curve or margin.curve.takes_any_grid:
        return []
    curves = result.table.curves[margin.curve.name][result.design.rows]
    values, grid = margin.curve.prepare(curves)
    spread = np.fmax.reduce(values, axis=0) - np.fmin.reduce(values, axis=0)
    is_still = spread <= _NO_VARIATION * np.nanquantile(spread, 0.75)
    runs = np.flatnonzero(np.diff(np.r_[False, is_still, False])).reshape(-1, 2)
    return [(grid[a], grid[b - 1]) for a, b in runs if b - a >= max(_LEAST_STRETCH * len(grid), 3)]
