"""Reading the posterior that a user sampled from `to_pymc()` back into the engines' arrays."""

from typing import TYPE_CHECKING

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.levels import match_levels
from bayes_sofr.data.table import plain_level
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.nuts.convergence import ChainDraws
from bayes_sofr.engines.pymc import compatibility
from bayes_sofr.engines.pymc.variables import (
    Variable,
    coefficient_variable,
    has_random_sd,
    sd_variable,
)
from bayes_sofr.errors import InputError, listing

if TYPE_CHECKING:
    import xarray as xr


def read_draws(design: Design, idata: object) -> ChainDraws:
    """Return the coefficients, log prior sds and statistics in an InferenceData or a DataTree.

    The coefficients are in the engines' coordinates. Raise InputError if a variable is missing.
    """
    posterior = compatibility.group(idata, "posterior")
    if posterior is None:
        raise InputError("from_idata needs the result of pm.sample(), with its posterior group.")
    shape = (posterior.sizes["chain"], posterior.sizes["draw"])
    draws = np.empty((*shape, design.layout.size))
    log_sds = np.empty((*shape, len(design.layout.penalty_weights)))
    for block in design.layout.blocks:
        coefficients = _read_variable(posterior, coefficient_variable(block))
        transform = block.term.penalties.transform
        if transform is not None:
            coefficients = coefficients @ np.linalg.inv(transform).T
        draws[..., block.coefficients] = coefficients
        if has_random_sd(block):
            log_sds[..., block.sds] = np.log(_read_variable(posterior, sd_variable(block)))
        elif block.is_penalised:
            log_sds[..., block.sds] = np.log([prior.arguments["value"] for prior in block.priors])
    return ChainDraws(draws, log_sds, _read_statistics(idata))


def _read_variable(posterior: "xr.Dataset", variable: Variable) -> Array:
    """Return a variable's draws as (chains, draws, elements), with the elements in our order."""
    name = variable.name
    size = len(variable.element_names())
    shape = (posterior.sizes["chain"], posterior.sizes["draw"], size)
    if name not in posterior or posterior[name].size != np.prod(shape):
        raise InputError(
            f"The posterior has no variable {name!r} with {size} element(s). "
            "Sample the model from this Model's to_pymc(), and keep all its variables."
        )
    values = posterior[name].transpose("chain", "draw", ...)
    return values.to_numpy().reshape(shape)[..., _element_order(variable, values)]


def _read_statistics(idata: object) -> dict[str, Array]:
    """Return the sampler's statistics that have one number for each chain and draw."""
    sample_stats = compatibility.group(idata, "sample_stats")
    if sample_stats is None:
        return {}
    return {
        str(name): values.transpose("chain", "draw").to_numpy()
        for name, values in sample_stats.items()
        if set(values.dims) == {"chain", "draw"} and values.dtype.kind in "biuf"
    }


def _element_order(variable: Variable, values: "xr.DataArray") -> Array | slice:
    """Return the index that puts the last axis of `values` in the order of the variable's labels.

    The order is kept if that axis has no coordinates, or ones that only count from zero. Raise
    InputError if they lack a label.
    """
    if variable.labels is None or values.ndim != 3 or values.dims[2] not in values.coords:
        return slice(None)
    coordinates = [plain_level(label) for label in values[values.dims[2]].to_numpy()]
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
