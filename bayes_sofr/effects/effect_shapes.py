"""The shapes of the effects where classes separate, without the doubt about their common size.

That size has no upper limit in the data, so its long tail would swamp any picture of the bands.
Multiplying a draw by a positive number changes none of its signs, and none of its shapes.
"""

from dataclasses import replace

import numpy as np

from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.failures import SEPARATED_CLASSES
from bayes_sofr.engines.priors.class_contrasts import to_contrasts

SHAPE_CAPTION = (
    "The classes separate, so the effects' size is unknown. Every draw is shown at the median size."
)


def has_unknown_size(estimate: Estimate) -> bool:
    """Return whether a fit's smooth terms separate the classes in every training row."""
    return any(note.code == SEPARATED_CLASSES for note in estimate.notes)


def at_median_size(design: Design, estimate: Estimate) -> Estimate:
    """Return the estimate with each draw's smooth terms scaled together to their median size.

    The size is the root mean square of what they add to the predictors in the training rows. An
    estimate is returned as it is unless it `has_unknown_size`.
    """
    if not has_unknown_size(estimate):
        return estimate
    is_smooth = np.zeros(design.layout.size, dtype=bool)
    for block in design.layout.blocks:
        is_smooth[block.coefficients] = block.is_penalised and not block.term.is_group
    smooth = to_contrasts(design.layout, estimate.draws * is_smooth)
    squares = np.zeros(len(smooth))
    for matrix, span in zip(design.matrices, design.layout.spans, strict=True):
        products = matrix.cross(design.response.weights, matrix)
        squares += np.vecdot(smooth[:, span] @ products, smooth[:, span])
    factors = np.sqrt(np.median(squares) / squares)
    draws = estimate.draws * np.where(is_smooth, factors[:, None], 1.0)
    return replace(estimate, point=draws.mean(axis=0), draws=draws)
