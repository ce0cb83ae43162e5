"""The part of a summary that says where the terms with `local=True` act."""

from collections.abc import Sequence

import pandas as pd

from bayes_sofr.base.messages import Message
from bayes_sofr.design.structure import Block, term_index
from bayes_sofr.effects.regions import region_table
from bayes_sofr.engines.estimate import Estimate

_LEGEND = (
    "A region has an effect somewhere within it, and there may be effects elsewhere. Its mean is "
    "the effect of raising the curve by 1 throughout it."
)
_RANGE_SCORES = Message("fit.range_scores()", "bayes-sofr ranges")


def regions_of_local_terms(
    estimate: Estimate, blocks: Sequence[Block]
) -> tuple[pd.DataFrame, list[str]]:
    """Return the regions of the local terms among `blocks` in one table, and remarks on them."""
    tables = []
    remarks = []
    for block in blocks:
        if not block.term.is_local:
            continue
        regions = region_table(block, estimate)
        if regions.empty:
            remarks.append(
                f"{block.label} in {block.parameter} has no region: the data place no effect in "
                "any one window. " + _RANGE_SCORES + " tells which ranges the predictions need."
            )
            continue
        has_levels = len(block.term.axes) > 1
        labels = [f"{block.label}[{x}]" if has_levels else block.label for x in regions.index]
        tables.append(regions.set_axis(term_index([block] * len(regions), labels)))
    if not tables:
        return pd.DataFrame(), remarks
    return pd.concat(tables), [_LEGEND, *remarks]
