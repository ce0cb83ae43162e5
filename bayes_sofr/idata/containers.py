"""A fit, or a model's prior, as ArviZ sees it."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import unconverted, warn
from bayes_sofr.base.runtime import stream
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Details, Estimate
from bayes_sofr.engines.nuts.convergence import ChainDetails
from bayes_sofr.engines.priors import prior_draws
from bayes_sofr.engines.pymc import compatibility
from bayes_sofr.engines.pymc.pymc_model import response_name, row_dim, storable_labels
from bayes_sofr.engines.pymc.variables import has_random_sd, sd_variable, variable_draws
from bayes_sofr.engines.registry import ENGINES
from bayes_sofr.errors import listing
from bayes_sofr.prediction.parameter_draws import log_likelihood_chunks, predictor_chunks

if TYPE_CHECKING:
    import xarray as xr

_MOST_COPIED_CELLS = 5 * 10**7
# On a log or logit scale. A half-Cauchy prior reaches far beyond, where nothing can be simulated.
_PRIOR_REACH = 15.0


def build_idata(design: Design, estimate: Estimate, index: pd.Index) -> Any:
    """ArviZ knows no weights, so further copies of weighted rows follow the rows themselves."""
    import xarray as xr

    from bayes_sofr.idata.lazy import deferred

    sizes = {"chain": estimate.chains, "draw": len(estimate.draws) // estimate.chains}
    posterior = _variables(design, estimate)
    design, observed = _observed(design, index, len(estimate.draws))
    name, by_row = response_name(design), sizes | {row_dim(design): len(design)}
    sample = {dim: posterior[dim] for dim in sizes}
    log_likelihood = deferred(partial(_log_likelihood, design, estimate), by_row)
    replicates = deferred(partial(_replicates, design, estimate), by_row, observed[name].dtype)
    densities, is_used = {}, ENGINES[estimate.method].uses_priors
    for block in design.layout.blocks:
        if is_used or block.is_penalised:
            densities[block.name] = deferred(partial(prior_draws.log_prior, block, estimate), sizes)
        if is_used and has_random_sd(block):
            hyperprior = partial(prior_draws.log_hyperprior, block, estimate)
            densities[sd_variable(block).name] = deferred(hyperprior, sizes)
    groups = {
        "posterior": posterior,
        "log_likelihood": xr.Dataset({name: log_likelihood}, sample | dict(observed.coords)),
        "observed_data": observed,
    }
    if isinstance(estimate.details, ChainDetails) and (statistics := estimate.details.sample_stats):
        by_draw = {key: (tuple(sizes), values) for key, values in statistics.items()}
        groups["sample_stats"] = xr.Dataset(by_draw, sample)
    groups["posterior_predictive"] = xr.Dataset({name: replicates}, sample | dict(observed.coords))
    if densities:
        groups["log_prior"] = xr.Dataset(densities, sample)
    return _container(groups, method=estimate.method)


def build_prior(design: Design, index: pd.Index, count: int, seed: int) -> Any:
    limits.check_memory("The draws", count * design.layout.size, "Ask for fewer draws.")
    draws, log_sds, widened = prior_draws.prior_draws(design, count, stream(seed, "prior"))
    estimate = Estimate(
        "prior", seed, draws[0], draws, 1, log_sds[0], log_sds, None, None, Details(True)
    )
    prior = _variables(design, estimate)
    if widened:
        terms = listing((f"{block.label} in {block.parameter}" for block in widened), 20)
        prior.attrs["note"] = (
            f"The prior is flat in some directions of {terms}. For these draws alone, those were "
            "given normal priors as wide as that of a linear term."
        )
    design, observed = _observed(design, index, count)
    dims, name = ("chain", "draw", row_dim(design)), response_name(design)
    replicates = observed.assign({name: (dims, _replicates(design, estimate, _PRIOR_REACH)[None])})
    replicates = replicates.assign_coords(chain=prior["chain"], draw=prior["draw"])
    return _container({"prior": prior, "prior_predictive": replicates, "observed_data": observed})


def _container(groups: "dict[str, xr.Dataset]", **attrs: str) -> Any:
    for dataset in groups.values():
        dataset.attrs |= {"inference_library": "bayes_sofr", **attrs}
    return compatibility.container(groups)


def _variables(design: Design, estimate: Estimate) -> "xr.Dataset":
    import xarray as xr

    shape = (estimate.chains, len(estimate.draws) // estimate.chains)
    variables, coords = {}, {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    for variable, values in variable_draws(design.layout, estimate.draws, estimate.log_sd_draws):
        own_shape = shape if variable.labels is None else (*shape, -1)
        variables[variable.name] = (("chain", "draw", *variable.dims), values.reshape(own_shape))
        coords |= dict.fromkeys(variable.dims, np.array(variable.labels))
    return xr.Dataset(variables, coords)


def _observed(design: Design, index: pd.Index, draws: int) -> tuple[Design, "xr.Dataset"]:
    """With the copies of weighted rows. ArviZ tells a discrete response by its type."""
    import xarray as xr

    copies, family, dim = _copies(design.response.weights, draws), design.family, row_dim(design)
    design = design if len(copies) == len(design) else design.take(copies)
    # Under another link a draw may leave the domain, and then has no replicate.
    is_whole = family.kind in ("discrete", "categorical") and family.has_default_links
    y = design.response.y.astype(int if is_whole else float)
    return design, xr.Dataset(
        {response_name(design): (dim, y)}, {dim: storable_labels(index)[copies]}
    )


def _by_draw_and_row(what: str, design: Design, estimate: Estimate) -> Array:
    remedy = "Use fit.loo() and fit.plot_checks(), which work in chunks, or fewer draws."
    limits.check_memory(f"{what} of every draw and row", len(estimate.draws) * len(design), remedy)
    return np.empty((len(estimate.draws), len(design)))


def _log_likelihood(design: Design, estimate: Estimate) -> Array:
    result = _by_draw_and_row("The log-likelihood", design, estimate)
    for rows, values in log_likelihood_chunks(design, estimate):
        result[:, rows] = values
    return result


@np.errstate(all="ignore")  # a wild draw may overflow, and then gives NaN
def _replicates(design: Design, estimate: Estimate, reach: float = np.inf) -> Array:
    """Predictors that are not in their parameter's own units stay within `reach` of the start."""
    family, rng = design.family, stream(estimate.seed, "replicates")
    result = _by_draw_and_row("A replicate", design, estimate)
    for rows, part, eta in predictor_chunks(design, estimate):
        for q, link in enumerate(family.links.values()):
            if link != "identity":
                centre = design.layout.starts[q] + part.offsets[q]
                eta[q] = np.clip(eta[q], centre - reach, centre + reach)
        parameters = part.likelihood.parameters(eta)
        result[:, rows] = family.sample(eta.shape[1:], seed=rng, **parameters)
    return result


def _copies(weights: Array, draws: int) -> Array:
    rows, counts = np.arange(len(weights)), weights.round()
    if (weights == 1).all():
        return rows
    if np.abs(weights - counts).max() < 1e-9 and counts.sum() * draws <= _MOST_COPIED_CELLS:
        return np.append(rows, np.repeat(rows, counts.astype(int) - 1))
    warn(
        unconverted(
            "ArviZ knows no weights, and these cannot be written out as copies of rows. Its LOO and "
            "predictive checks will count each row once: use fit.loo() and fit.plot_checks()."
        )
    )
    return rows
