"""Reading the posterior that a user sampled from `to_pymc()` back into the engines' arrays."""

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.levels import match_levels
from bayes_sofr.data.table import plain_level
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.nuts.convergence import ChainDraws
from bayes_sofr.engines.pymc.samples import Samples, samples_in
from bayes_sofr.engines.pymc.variables import (
    Variable,
    coefficient_variable,
    engine_coordinates,
    has_random_sd,
    sd_variable,
)
from bayes_sofr.errors import InputError, listing


def posterior_samples(design: Design, idata: object) -> Samples:
    """Return the posterior's draws in an InferenceData or a DataTree, or raise if it has none.

    Draws that are NaN throughout are left out: xarray pads short chains and masks draws so.
    """
    posterior = samples_in(idata, "posterior")
    if posterior is not None and len(posterior):
        is_padding = np.ones(len(posterior), dtype=bool)
        for block in design.layout.blocks:
            values = _read_variable(posterior, coefficient_variable(block))
            is_padding &= np.isnan(values).all(axis=1)
        if not is_padding.all():
            return posterior.take(~is_padding)
    raise InputError(
        "from_idata needs the whole result of pm.sample(), with draws by chain and draw in its "
        "posterior group. To use only some, pass idata.sel(chain=..., draw=...)."
    )


def read_draws(design: Design, idata: object, posterior: Samples) -> ChainDraws:
    """Return the coefficients, log prior sds and statistics of the `posterior` in `idata`.

    The coefficients are in the engines' coordinates. Raise InputError if a variable is missing.
    """
    shape = posterior.shape
    draws = np.empty((*shape, design.layout.size))
    log_sds = np.empty((*shape, len(design.layout.penalty_weights)))
    for block in design.layout.blocks:
        coefficients = _read_by_chain(posterior, coefficient_variable(block))
        draws[..., block.coefficients] = engine_coordinates(block, coefficients)
        if has_random_sd(block):
            sds = _read_by_chain(posterior, sd_variable(block), above=0.0)
            log_sds[..., block.sds] = np.log(sds)
        elif block.is_penalised:
            log_sds[..., block.sds] = np.log([prior.arguments["value"] for prior in block.priors])
    return ChainDraws(draws, log_sds, _read_statistics(idata, posterior))


def _read_by_chain(posterior: Samples, variable: Variable, above: float = -np.inf) -> Array:
    """Return a variable's draws as (chains, draws, elements). All must be finite and `above`."""
    values = _read_variable(posterior, variable)
    is_possible = np.isfinite(values) & (values > above)
    if not is_possible.all():
        raise InputError(
            f"In the posterior, {variable.name} has the impossible value "
            f"{values[~is_possible][0]:g}. Pass the draws as pm.sample() returned them."
        )
    return values.reshape(*posterior.shape, -1)


def _read_variable(posterior: Samples, variable: Variable) -> Array:
    """Return a variable's draws as (samples, elements), with the elements in our order."""
    name = variable.name
    size = len(variable.element_names())
    values = posterior.values(name).reshape(len(posterior), -1) if name in posterior else None
    if values is None or values.shape[1] != size:
        raise InputError(
            f"The posterior has no variable {name!r} with {size} element(s). "
            "Sample the model from this Model's to_pymc(), and keep all its variables."
        )
    return values[:, _element_order(posterior, variable)]


def _read_statistics(idata: object, posterior: Samples) -> dict[str, Array]:
    """Return the sampler's statistics that have one number for each of the posterior's draws."""
    statistics = samples_in(idata, "sample_stats", posterior)
    if statistics is None:
        return {}
    return {
        name: statistics.values(name).reshape(posterior.shape)
        for name in statistics.names
        if not statistics.element_dims(name) and statistics.dataset[name].dtype.kind in "biuf"
    }


def _element_order(posterior: Samples, variable: Variable) -> Array | slice:
    """Return the index that puts a variable's elements in the order of its labels.

    The order is kept if their axis has no coordinates, or ones that only count from zero. Raise
    InputError if they lack a label.
    """
    dims = posterior.element_dims(variable.name)
    if variable.labels is None or len(dims) != 1 or dims[0] not in posterior.dataset.coords:
        return slice(None)
    coordinates = [plain_level(label) for label in posterior.dataset[dims[0]].to_numpy()]
    order = match_levels(variable.labels, coordinates)[0]
    if (order >= 0).all():
        return order
    if coordinates == list(range(len(coordinates))):
        return slice(None)
    missing = np.array(variable.labels)[order < 0]
    raise InputError(
        f"In the posterior, {variable.name} lacks {listing(missing)} and has "
        f"{listing(coordinates)}. Sample the model from this Model's to_pymc()."
    )
