"""The way back from a sampler's draws."""

from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.levels import match_levels
from bayes_sofr.data.table import plain_level
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.pymc import compatibility
from bayes_sofr.engines.pymc.variables import (
    Variable,
    coefficient_variable,
    has_random_sd,
    sd_variable,
)
from bayes_sofr.errors import InputError, listing


def read_draws(design: Design, idata: Any) -> tuple[Array, Array, dict[str, Array]]:
    """Coefficients, log sds and sampler statistics, by chain and draw."""
    posterior = compatibility.group(idata, "posterior")
    if posterior is None:
        raise InputError("from_idata needs the result of pm.sample(), with its posterior group.")
    shape = (posterior.sizes["chain"], posterior.sizes["draw"])

    def read(variable: Variable) -> Array:
        name, size = variable.name, len(variable.element_names())
        if name not in posterior or posterior[name].size != size * shape[0] * shape[1]:
            raise InputError(
                f"The posterior has no variable {name!r} with {size} element(s). "
                "Sample the model from this Model's to_pymc(), and keep all its variables."
            )
        values = posterior[name].transpose("chain", "draw", ...)
        return values.to_numpy().reshape(*shape, size)[..., _element_order(variable, values)]

    draws = np.empty((*shape, design.layout.size))
    log_sds = np.empty((*shape, len(design.layout.penalty_weights)))
    for block in design.layout.blocks:
        own, transform = read(coefficient_variable(block)), block.term.penalties.transform
        draws[..., block.coefficients] = (
            own if transform is None else own @ np.linalg.inv(transform).T
        )
        if has_random_sd(block):
            log_sds[..., block.sds] = np.log(read(sd_variable(block)))
        elif block.is_penalised:
            log_sds[..., block.sds] = np.log([prior.arguments["value"] for prior in block.priors])
    statistics = {
        str(name): values.transpose("chain", "draw").to_numpy()
        for name, values in (compatibility.group(idata, "sample_stats") or {}).items()
        if set(values.dims) == {"chain", "draw"} and values.dtype.kind in "biuf"
    }
    return draws, log_sds, statistics


def _element_order(variable: Variable, values: Any) -> Any:
    """Where each element is, by its coordinate. One that only counts says nothing."""
    if variable.labels is None or values.ndim != 3 or values.dims[2] not in values.coords:
        return slice(None)
    found = [plain_level(label) for label in values[values.dims[2]].to_numpy()]
    order = match_levels(variable.labels, found)[0]
    if (order >= 0).all():
        return order
    if found == list(range(len(found))):
        return slice(None)
    raise InputError(
        f"In the posterior, {variable.name} lacks {listing(np.array(variable.labels)[order < 0])} "
        f"and has {listing(found)}. Sample the model from this Model's to_pymc()."
    )
