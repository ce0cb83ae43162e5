"""The draws of a fit, or of a model's prior, as ArviZ's InferenceData or DataTree."""

from functools import partial
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np
import pandas as pd

from bayes_sofr.base import limits
from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.base.runtime import random_stream
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Details, Estimate
from bayes_sofr.engines.nuts.convergence import ChainDetails
from bayes_sofr.engines.priors import prior_draws
from bayes_sofr.engines.priors.class_contrasts import blocks_by_term
from bayes_sofr.engines.pymc import compatibility
from bayes_sofr.engines.pymc.checksums import checksums
from bayes_sofr.engines.pymc.provenance import has_other_likelihood
from bayes_sofr.engines.pymc.pymc_model import response_name, row_dim
from bayes_sofr.engines.pymc.row_coordinates import storable_labels
from bayes_sofr.engines.pymc.variables import has_random_sd, sd_variable, variable_draws
from bayes_sofr.engines.registry import ENGINES, fits_likelihood
from bayes_sofr.errors import listing
from bayes_sofr.prediction.parameter_draws import log_likelihood_chunks, predictor_chunks

if TYPE_CHECKING:
    import arviz as az
    import xarray as xr

# ArviZ 0.23 has the first, and ArviZ 1 the second.
ArvizContainer: TypeAlias = Union["az.InferenceData", "xr.DataTree"]

_MAX_COPIED_CELLS = 5 * 10**7
# On a log or logit scale. A half-Cauchy prior reaches far beyond, where nothing can be simulated.
_MAX_PRIOR_DEVIATION = 15.0


def build_idata(design: Design, estimate: Estimate, index: pd.Index) -> ArvizContainer:
    """Return a fit's posterior, data, log-likelihood, log prior and replicates for ArviZ.

    `index` labels the design's rows. The large groups are computed when they are first read. ArviZ
    knows no weights, so further copies of weighted rows follow the rows themselves. Draws of
    another likelihood get no log-likelihood, since ours would mislead ArviZ's LOO.
    """
    import xarray as xr

    from bayes_sofr.idata.lazy import lazy_variable

    draw_sizes = {"chain": estimate.chains, "draw": len(estimate.draws) // estimate.chains}
    posterior = _draws_dataset(design, estimate)
    has_likelihood = not has_other_likelihood(estimate)
    posterior.attrs |= checksums(design, has_likelihood)
    design, observed = _observed_data(design, index, len(estimate.draws))
    name = response_name(design)
    draw_coords = {dim: posterior[dim] for dim in draw_sizes}
    coords = draw_coords | dict(observed.coords)
    sizes = draw_sizes | {row_dim(design): len(design)}
    log_likelihood = lazy_variable(partial(_log_likelihood, design, estimate), sizes)
    simulate = partial(_simulate_responses, design, estimate)
    replicates = lazy_variable(simulate, sizes, observed[name].dtype)
    groups = {
        "posterior": posterior,
        "log_likelihood": xr.Dataset({name: log_likelihood}, coords),
        "observed_data": observed,
    }
    if not has_likelihood or not fits_likelihood(estimate):
        del groups["log_likelihood"]
    if isinstance(estimate.details, ChainDetails) and (statistics := estimate.details.sample_stats):
        by_draw = {key: (tuple(draw_sizes), values) for key, values in statistics.items()}
        groups["sample_stats"] = xr.Dataset(by_draw, draw_coords)
    groups["posterior_predictive"] = xr.Dataset({name: replicates}, coords)
    if log_priors := _lazy_log_priors(design, estimate, draw_sizes):
        groups["log_prior"] = xr.Dataset(log_priors, draw_coords)
    return _arviz_container(groups, method=estimate.method)


def build_prior(design: Design, index: pd.Index, count: int, seed: int) -> ArvizContainer:
    """Return `count` draws from the prior and the prior predictive, with the data, for ArviZ.

    `index` labels the design's rows.
    """
    limits.check_memory("The draws", count * design.layout.size, "Ask for fewer draws.")
    draws, log_sds, flat_blocks = prior_draws.prior_draws(
        design, count, random_stream(seed, "prior")
    )
    estimate = Estimate(
        method="prior",
        seed=seed,
        point=draws[0],
        draws=draws,
        chains=1,
        log_sd=log_sds[0],
        log_sd_draws=log_sds,
        covariance=None,
        edf=None,
        details=Details(True),
    )
    prior = _draws_dataset(design, estimate)
    if flat_blocks:
        terms = listing((f"{block.label} in {block.parameter}" for block in flat_blocks), 20)
        prior.attrs["note"] = (
            f"The prior is flat in some directions of {terms}. For these draws alone, those were "
            "given normal priors as wide as that of a linear term."
        )
    design, observed = _observed_data(design, index, count)
    responses = _simulate_responses(design, estimate, _MAX_PRIOR_DEVIATION)
    dims = ("chain", "draw", row_dim(design))
    predictive = observed.assign({response_name(design): (dims, responses[None])})
    predictive = predictive.assign_coords(chain=prior["chain"], draw=prior["draw"])
    groups = {"prior": prior, "prior_predictive": predictive, "observed_data": observed}
    return _arviz_container(groups)


def _arviz_container(groups: "dict[str, xr.Dataset]", **attrs: str) -> ArvizContainer:
    """Return the groups in the installed ArviZ's container, each marked with `attrs`."""
    for dataset in groups.values():
        dataset.attrs |= {"inference_library": "bayes_sofr", **attrs}
    return compatibility.container(groups)


def _draws_dataset(design: Design, estimate: Estimate) -> "xr.Dataset":
    """Return the draws of the coefficients and prior sds, as named variables by chain and draw."""
    import xarray as xr

    n_chains = estimate.chains
    n_draws = len(estimate.draws) // n_chains
    variables = {}
    coords = {"chain": np.arange(n_chains), "draw": np.arange(n_draws)}
    for variable, values in variable_draws(design.layout, estimate.draws, estimate.log_sd_draws):
        shape = (n_chains, n_draws) if variable.labels is None else (n_chains, n_draws, -1)
        variables[variable.name] = (("chain", "draw", *variable.dims), values.reshape(shape))
        coords |= dict.fromkeys(variable.dims, np.array(variable.labels))
    return xr.Dataset(variables, coords)


def _lazy_log_priors(
    design: Design, estimate: Estimate, sizes: dict[str, int]
) -> "dict[str, xr.Variable]":
    """Return each variable's log prior density by chain and draw, to be computed when read.

    For an engine that ignores priors, only the penalised terms have one.
    """
    from bayes_sofr.idata.lazy import lazy_variable

    uses_priors = ENGINES[estimate.method].uses_priors
    densities = {}
    earlier_classes = {
        block: blocks[:j] if uses_priors else ()
        for blocks in blocks_by_term(design.layout)
        for j, block in enumerate(blocks)
    }
    for block in design.layout.blocks:
        if uses_priors or block.is_penalised:
            log_prior = partial(prior_draws.log_prior, block, estimate, earlier_classes[block])
            densities[block.name] = lazy_variable(log_prior, sizes)
        if uses_priors and has_random_sd(block) and not earlier_classes[block]:
            log_hyperprior = partial(prior_draws.log_hyperprior, block, estimate)
            densities[sd_variable(block).name] = lazy_variable(log_hyperprior, sizes)
    return densities


def _observed_data(design: Design, index: pd.Index, n_draws: int) -> tuple[Design, "xr.Dataset"]:
    """Return the design and ArviZ's `observed_data`, both with weights written out as copies."""
    import xarray as xr

    rows = _rows_with_copies(design.response.weights, n_draws)
    family = design.family
    dim = row_dim(design)
    if len(rows) != len(design):
        design = design.take(rows)
    # ArviZ tells a discrete response by its type. But under another link a draw may leave the
    # domain, and its replicate is then NaN.
    is_integer = family.kind in ("discrete", "categorical") and family.has_default_links
    y = design.response.y.astype(int if is_integer else float)
    observed = xr.Dataset({response_name(design): (dim, y)}, {dim: storable_labels(index)[rows]})
    return design, observed


def _empty_by_draw_and_row(what: str, design: Design, estimate: Estimate) -> Array:
    """Return an empty array of the shape (draws, rows), or raise if `what` would not fit memory."""
    remedy = "Use fit.loo() and fit.plot_checks(), which work in chunks, or fewer draws."
    limits.check_memory(f"{what} of every draw and row", len(estimate.draws) * len(design), remedy)
    return np.empty((len(estimate.draws), len(design)))


def _log_likelihood(design: Design, estimate: Estimate) -> Array:
    """Return the unweighted log-likelihood, with the shape (draws, rows)."""
    log_likelihood = _empty_by_draw_and_row("The log-likelihood", design, estimate)
    for rows, values in log_likelihood_chunks(design, estimate):
        log_likelihood[:, rows] = values
    return log_likelihood


@np.errstate(all="ignore")  # an extreme draw may overflow, and then gives NaN
def _simulate_responses(design: Design, estimate: Estimate, max_deviation: float = np.inf) -> Array:
    """Return a simulated response for each draw and row.

    A linear predictor whose link is not the identity is kept within `max_deviation` of its
    starting value.
    """
    family = design.family
    rng = random_stream(estimate.seed, "replicates")
    responses = _empty_by_draw_and_row("A replicate", design, estimate)
    for rows, part, eta in predictor_chunks(design, estimate):
        for q, link in enumerate(family.links.values()):
            if link != "identity":
                centre = design.layout.starts[q] + part.offsets[q]
                eta[q] = np.clip(eta[q], centre - max_deviation, centre + max_deviation)
        parameters = part.likelihood.parameters(eta)
        responses[:, rows] = family.sample(eta.shape[1:], seed=rng, **parameters)
    return responses


def _rows_with_copies(weights: Array, n_draws: int) -> Array:
    """Return the positions of all rows, followed by w - 1 copies of each row with the weight w.

    If the weights are not whole or the copies too many, warn and return each row once.
    """
    rows = np.arange(len(weights))
    if (weights == 1).all():
        return rows
    counts = weights.round()
    if np.abs(weights - counts).max() < 1e-9 and counts.sum() * n_draws <= _MAX_COPIED_CELLS:
        return np.append(rows, np.repeat(rows, counts.astype(int) - 1))
    warning = Note(
        "arviz-ignores-weights",
        "ArviZ knows no weights, and these cannot be written out as copies of rows. Its LOO and "
        "predictive checks will count each row once.",
        remedy="Use fit.loo() and fit.plot_checks().",
    )
    warn(warning)
    return rows
