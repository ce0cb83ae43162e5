"""Which rows and draws a picture uses, so that its cost does not grow with the data."""

import numpy as np

from bayes_sofr.base.arrays import Array, evenly
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.families.base import Family
from bayes_sofr.prediction.parameter_draws import with_draws


def representative_rows(weights: Array, most: int) -> Array:
    """Positions of rows, each repeated as often as its frequency weight says, and sampled if
    that gives more than `most`."""
    total = weights.sum()
    count = max(round(total), len(weights))
    units = np.arange(count)
    if count > most:
        # Not every kth row, which could fall in step with the order of the table.
        units = np.sort(np.random.default_rng(0).choice(count, most, replace=False))
    return np.searchsorted(np.cumsum(weights), (units + 0.5) * total / count)


def sample_of(design: Design, most: int) -> tuple[Design, str]:
    """Representative rows, and a sentence that says so if they are not all."""
    weights = design.response.weights
    is_sample = max(weights.sum(), len(design)) > most
    remark = f" Drawn from a sample of {most:,} rows." if is_sample else ""
    return design.take(representative_rows(weights, most)), remark


def with_count(estimate: Estimate, count: int) -> Estimate:
    """Exactly `count` draws: a thinned posterior, or copies of a lone estimate."""
    return with_draws(estimate, np.resize(evenly(len(estimate.draws), count), count))


def fitted_values(family: Family, parameters: dict[str, Array]) -> tuple[Array, str]:
    """The centre of each row's distribution, and what kind of centre it is."""
    if family.kind == "categorical" or family.shown != family.parameters:
        return parameters[family.parameters[0]], f"fitted {family.parameters[0]}"
    with np.errstate(all="ignore"):  # the mean may not exist
        mean = family.mean(**parameters)
    if np.isfinite(mean).all():
        return mean, "fitted mean"
    return family.quantile(0.5, **parameters), "fitted median"


def response_label(design: Design) -> str:
    return design.layout.specification.response.strip("`")
