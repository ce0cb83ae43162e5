"""A fit as ArviZ sees it."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines import stacks
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.engines.nuts.convergence import ChainDetails
from bayes_sofr.engines.pymc.model import response_name, row_dim, storable_labels
from bayes_sofr.engines.variables import variable_draws
from bayes_sofr.errors import warn
from bayes_sofr.results.draws import log_likelihood_chunks

_MOST_COPIED_CELLS = 5 * 10**7


def build_idata(design: Design, estimate: Estimate, index: pd.Index) -> Any:
    """ArviZ knows no weights, so further copies of weighted rows follow the rows themselves."""
    import xarray as xr

    shape = (estimate.chains, len(estimate.draws) // estimate.chains)
    sample = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    attrs = {"inference_library": "bayes_sofr", "method": estimate.method}

    variables, coords = {}, dict(sample)
    for variable, values in variable_draws(design.layout, estimate.draws, estimate.log_sd_draws):
        own_shape = shape if variable.labels is None else (*shape, -1)
        variables[variable.name] = ((*sample, *variable.dims), values.reshape(own_shape))
        coords |= dict.fromkeys(variable.dims, np.array(variable.labels))
    groups = {"posterior": xr.Dataset(variables, coords, attrs)}

    copies = _copies(design.response.weights, len(estimate.draws))
    design, labels = design.take(copies), storable_labels(index)[copies]
    limits.check_memory(
        "The log-likelihood of every draw and row",
        len(estimate.draws) * len(design),
        "Use fit.loo() and fit.effect(), which work in chunks.",
    )
    log_likelihood = np.empty((len(estimate.draws), len(design)))
    for rows, values in log_likelihood_chunks(design, estimate):
        log_likelihood[:, rows] = values
    name, dim = response_name(design), row_dim(design)
    by_row = {dim: labels}
    groups["log_likelihood"] = xr.Dataset(
        {name: ((*sample, dim), log_likelihood.reshape(*shape, -1))}, sample | by_row, attrs
    )
    groups["observed_data"] = xr.Dataset({name: (dim, design.response.y)}, by_row, attrs)
    if isinstance(estimate.details, ChainDetails) and (statistics := estimate.details.sample_stats):
        by_draw = {key: (tuple(sample), values) for key, values in statistics.items()}
        groups["sample_stats"] = xr.Dataset(by_draw, sample, attrs)
    return stacks.container(groups)


def _copies(weights: Array, draws: int) -> Array:
    rows, counts = np.arange(len(weights)), weights.round()
    if (weights == 1).all():
        return rows
    if np.abs(weights - counts).max() < 1e-9 and counts.sum() * draws <= _MOST_COPIED_CELLS:
        return np.append(rows, np.repeat(rows, counts.astype(int) - 1))
    warn(
        "ArviZ knows no weights, and these cannot be written out as copies of rows. Its LOO and "
        "predictive checks will count each row once: use fit.loo() and fit.plot_checks()."
    )
    return rows
