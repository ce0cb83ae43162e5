"""What the curves can tell about each coefficient function, before and after a fit."""

import numpy as np
import pandas as pd

from bayes_sofr.data.table import Table
from bayes_sofr.design.structure import Block, Design, Layout, term_index
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.errors import listing
from bayes_sofr.results.effects import prior_share
from bayes_sofr.terms.identifiability import CONDITION_LIMIT, OVERLAP_LIMIT

MOSTLY_PRIOR = 0.5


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


def prior_share_notes(layout: Layout, estimate: Estimate) -> list[str]:
    """A sentence for each coefficient function that its prior shapes somewhere."""
    if estimate.covariance is None:
        return []
    blocks = [b for b in layout.blocks if b.recipe.is_linear_in_curve and b.is_penalised]
    return [text for block in blocks if (text := prior_share_note(layout, block, estimate))]


def prior_share_note(layout: Layout, block: Block, estimate: Estimate) -> str | None:
    share = prior_share(layout, block, estimate)
    curve_axis = block.term.axes.index(block.term.curve_margin)  # type: ignore[arg-type]
    along_curve = share.groupby(level=curve_axis).mean()
    mostly_prior = along_curve.to_numpy() > MOSTLY_PRIOR
    if not mostly_prior.any():
        return None
    grid = along_curve.index.to_numpy()
    edges = np.flatnonzero(np.diff(np.r_[False, mostly_prior, False])).reshape(-1, 2)
    spans = [
        f"{grid[a]:.4g}" if b - a == 1 else f"{grid[a]:.4g} to {grid[b - 1]:.4g}" for a, b in edges
    ]
    where = f"{mostly_prior.mean():.0%} of the domain ({listing(spans)})"
    return (
        f"{block.label} in {block.parameter}: over "
        f"{'the whole domain' if mostly_prior.all() else where}, most of the variance is the "
        "prior's. There the local detail is shaped by the smoothness prior rather than by the data."
    )
