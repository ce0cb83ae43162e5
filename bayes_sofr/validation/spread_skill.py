"""Whether a model predicts the spread of the response: how large each row's error will be."""

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.prediction.scores import SCORED_LEVEL
from bayes_sofr.validation.assessment import Assessment

_MIN_ROWS = 15
_MIN_STANDARD_ERRORS = 3.0
# Between the thirds of the rows with the widest and the narrowest intervals.
_MIN_RATIO = 1.2


def predicted_error_ratio(assessment: Assessment) -> float | None:
    """Return the mean absolute error of the third with the widest intervals over the narrowest's.

    Return None unless the model predicts the spread. For that, widths and errors must clearly rise
    together, by Spearman's correlation, and the intervals must score better than any of one width
    about the same medians. Only the intervals are read, so this serves any family and ensembles.
    """
    y, weights = assessment.response.y, assessment.response.weights
    median, lower, upper = (assessment.rows[x].to_numpy() for x in ("median", "lower", "upper"))
    widths = upper - lower
    errors = y - median
    if len(y) < _MIN_ROWS or not np.isfinite(widths + errors).all():
        return None
    width_ratio = _ratio_of_thirds(widths, widths, weights)
    error_ratio = _ratio_of_thirds(np.abs(errors), widths, weights)
    if not (width_ratio > _MIN_RATIO and _MIN_RATIO < error_ratio < np.inf):
        return None
    ranks = pd.DataFrame({"width": widths, "error": np.abs(errors)}).rank()
    correlation = ranks["width"].corr(ranks["error"])
    if not correlation * np.sqrt(len(y) - 1) > _MIN_STANDARD_ERRORS:
        return None
    tail = (1 - SCORED_LEVEL) / 2
    below, above = np.quantile(errors, [tail, 1 - tail])
    gains = _interval_score(y, median + below, median + above) - _interval_score(y, lower, upper)
    return error_ratio if weights @ gains > 0 else None


@np.errstate(divide="ignore", invalid="ignore")  # counts can be predicted without any error
def _ratio_of_thirds(values: Array, widths: Array, weights: Array) -> float:
    """Return the mean of `values` in the third of the rows of most width, over that of least."""
    narrowest, _, widest = np.array_split(np.argsort(widths, kind="stable"), 3)
    means = [np.average(values[rows], weights=weights[rows]) for rows in (widest, narrowest)]
    return float(np.divide(*means))


def _interval_score(y: Array, lower: Array, upper: Array) -> Array:
    """Return each interval's width plus 2 / alpha times its miss (Gneiting and Raftery 2007)."""
    misses = np.abs(y - np.clip(y, lower, upper))
    return upper - lower + 2 / (1 - SCORED_LEVEL) * misses
