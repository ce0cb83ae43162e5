"""The rows, draws and fitted values that a picture uses, limited so that large data stay cheap."""

import numpy as np

from bayes_sofr.base.arrays import Array, evenly_spaced_positions
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.families.base import Family
from bayes_sofr.prediction.parameter_draws import with_draws


def representative_rows(weights: Array, max_count: int) -> Array:
    """Return row positions, each repeated as often as its frequency weight says.

    If that gives more than `max_count` positions, a fixed random sample of them is returned.
    """
    total = weights.sum()
    count = max(round(total), len(weights))
    units = np.arange(count)
    if count > max_count:
        # Not every kth row, which could fall in step with the order of the table.
        units = np.sort(np.random.default_rng(0).choice(count, max_count, replace=False))
    return np.searchsorted(np.cumsum(weights), (units + 0.5) * total / count)


def sample_design(design: Design, max_rows: int) -> tuple[Design, str]:
    """Return the design of at most `max_rows` representative rows, and a remark for a caption.

    The remark says that the rows are a sample, and is empty if they are all there.
    """
    weights = design.response.weights
    is_sample = max(weights.sum(), len(design)) > max_rows
    remark = f" Drawn from a sample of {max_rows:,} rows." if is_sample else ""
    return design.take(representative_rows(weights, max_rows)), remark


def with_draw_count(estimate: Estimate, count: int) -> Estimate:
    """Return the estimate with exactly `count` draws: thinned, or repeated if it has too few."""
    return with_draws(
        estimate, np.resize(evenly_spaced_positions(len(estimate.draws), count), count)
    )


def with_at_most_draws(estimate: Estimate, max_count: int) -> Estimate:
    """Return the estimate with its draws thinned evenly to at most `max_count`."""
    return with_draw_count(estimate, min(len(estimate.draws), max_count))


def fitted_values(family: Family, parameters: dict[str, Array]) -> tuple[Array, str]:
    """Return the centre of each row's distribution, and an axis label that says which centre.

    That is the mean, or the median if the mean does not exist. For classes, and for a family with
    parameters that are not shown, it is the first parameter.
    """
    if family.kind == "categorical" or family.shown != family.parameters:
        return parameters[family.parameters[0]], f"fitted {family.parameters[0]}"
    with np.errstate(all="ignore"):  # the mean may not exist
        mean = family.mean(**parameters)
    if np.isfinite(mean).all():
        return mean, "fitted mean"
    return family.quantile(0.5, **parameters), "fitted median"


def response_label(design: Design) -> str:
    """Return the name of the response, without backticks."""
    return design.layout.specification.response.strip("`")
