"""The model as a PyMC user would write it, and the way back from its draws."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.data.levels import match_levels
from bayes_sofr.data.table import plain_level
from bayes_sofr.design.structure import Block, Design
from bayes_sofr.engines import stacks
from bayes_sofr.engines.variables import (
    Variable,
    coefficient_variable,
    has_random_sd,
    sd_variable,
)
from bayes_sofr.errors import InputError, listing
from bayes_sofr.families.backends import symbolic

if TYPE_CHECKING:
    import pymc


def response_name(design: Design, taken: tuple[str, ...] = ("chain", "draw")) -> str:
    name = design.layout.specification.response.strip("`").replace("/", "_over_")
    is_taken = name in taken or any(name == block.name for block in design.layout.blocks)
    return f"{name}_response" if is_taken else name


def row_dim(design: Design) -> str:
    return "row" if response_name(design) != "row" else "row_index"


def row_labels(index: pd.Index) -> Array:
    """The rows' labels, or their positions where the labels cannot serve as coordinates."""
    usable = index.nlevels == 1 and index.is_unique and index.dtype.kind in "iufOM"
    return index.to_numpy() if usable else np.arange(len(index))


def storable_labels(index: pd.Index) -> Array:
    """The same in a type that netCDF has: times in UTC, a period as its start, and else text."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.inferred_type in ("date", "datetime") or getattr(index, "tz", None) is not None:
        index = pd.to_datetime(index, utc=True).tz_convert(None)
    elif index.nlevels == 1 and index.dtype.kind == "O":
        index = pd.Index([str(label) for label in index], dtype=object)
    return row_labels(index)


def build(design: Design, index: pd.Index) -> "pymc.Model":
    pm = stacks.import_quietly("pymc")
    import pytensor.tensor as pt

    with pm.Model(coords={row_dim(design): storable_labels(index)}) as model:
        predictors = []
        for matrix, offset, parameter in zip(
            design.matrices, design.offsets, design.family.parameters, strict=True
        ):
            predictor, group_terms = pt.as_tensor(offset), 0
            for block in design.layout.blocks_of(parameter):
                coefficients = pt.atleast_1d(_coefficients(pm, model, block))
                if block.term.is_group:
                    codes = matrix.codes[group_terms] - (block.columns.start - matrix.split)
                    predictor = predictor + coefficients[codes] * matrix.values[group_terms]
                    group_terms += 1
                else:
                    predictor = predictor + pt.dot(_own_matrix(design, block), coefficients)
            predictors.append(predictor)
        _observe(pm, design, design.family.from_predictors(symbolic(), predictors))
    return model


def _own_matrix(design: Design, block: Block) -> Array:
    matrix, transform = design.matrix_of(block), block.term.penalties.transform
    return np.ascontiguousarray(matrix if transform is None else matrix @ np.linalg.inv(transform))


def _dims(model: "pymc.Model", variable: Variable) -> tuple[str, ...] | None:
    if variable.labels is not None:
        model.add_coord(variable.dim, variable.labels)
    return variable.dims or None


def _coefficients(pm: Any, model: "pymc.Model", block: Block) -> Any:
    import pytensor.tensor as pt

    variable = coefficient_variable(block)
    dims = _dims(model, variable)
    if not block.is_penalised:
        return _random(pm, block.name, block.priors, dims)
    penalties = block.term.penalties
    sds = pt.atleast_1d(_sds(pm, model, block))
    precision = pt.dot(sds**-2, penalties.weights)
    if penalties.transform is None:
        return pm.Normal(block.name, mu=0, sigma=precision**-0.5, dims=dims)
    if penalties.is_penalised.all():
        covariance = pt.dot(penalties.transform / precision, penalties.transform.T)
        return pm.MvNormal(block.name, mu=np.zeros(block.term.size), cov=covariance, dims=dims)
    # An improper random walk: flat on the null space, and normalised on the rest.
    coefficients = pm.Flat(block.name, dims=dims)
    penalised = np.flatnonzero(penalties.is_penalised)
    roughness = pt.dot(np.linalg.inv(penalties.transform)[penalised], coefficients) ** 2
    log_determinant = pt.log(precision[penalised]).sum() + penalties.log_determinant_offset()
    pm.Potential(
        f"{block.name}_prior",
        (log_determinant - len(penalised) * np.log(2 * np.pi)) / 2
        - pt.dot(precision[penalised], roughness) / 2,
    )
    return coefficients


def _sds(pm: Any, model: "pymc.Model", block: Block) -> Any:
    import pytensor.tensor as pt

    if not has_random_sd(block):
        return pt.as_tensor(np.array([prior.arguments["value"] for prior in block.priors]))
    variable = sd_variable(block)
    dims = _dims(model, variable)
    if len({prior.name for prior in block.priors}) == 1:
        return _random(pm, variable.name, block.priors, dims)
    elements = [
        np.float64(prior.arguments["value"])
        if prior.name == "Fixed"
        else _random(pm, f"{variable.name}_{j}", [prior], None)
        for j, prior in enumerate(block.priors)
    ]
    return pm.Deterministic(variable.name, pt.stack(elements), dims=dims)


def _random(pm: Any, name: str, priors: Any, dims: tuple[str, ...] | None) -> Any:
    arguments = {
        key: np.array([prior.arguments[key] for prior in priors]).reshape(-1 if dims else ())
        for key in priors[0].arguments
    }
    return getattr(pm, priors[0].name)(name, **arguments, dims=dims)


def _observe(pm: Any, design: Design, parameters: dict[str, Any]) -> None:
    import pytensor.tensor as pt

    family, response = design.family, design.response
    arguments = parameters | {name: pt.as_tensor(x) for name, x in response.known.items()}
    is_whole = family.kind in ("discrete", "categorical")
    observed = {"observed": response.y.astype(int) if is_whole else response.y}
    name, dims = response_name(design), row_dim(design)

    def log_density(value: Any, *values: Any) -> Any:
        named = dict(zip(arguments, values, strict=True))
        return family.log_density_in(symbolic(), pt.cast(value, "float64"), **named)

    def random(*values: Array, rng: Any = None, size: Any = None) -> Array:
        return family.sample(size, seed=rng, **dict(zip(arguments, values, strict=True)))

    if native := family.pymc_distribution(**arguments):
        getattr(pm, native[0])(name, **native[1], **observed, dims=dims)
    else:
        pm.CustomDist(
            name,
            *arguments.values(),
            logp=log_density,
            random=random,
            dtype="int64" if is_whole else "float64",
            **observed,
            dims=dims,
        )
    if (response.weights != 1).any():
        copies = (response.weights - 1) * log_density(response.y, *arguments.values())
        pm.Potential(f"{name}_weights", copies.sum())


def read_draws(design: Design, idata: Any) -> tuple[Array, Array, dict[str, Array]]:
    """Coefficients, log sds and sampler statistics, by chain and draw."""
    posterior = stacks.group(idata, "posterior")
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
        for name, values in (stacks.group(idata, "sample_stats") or {}).items()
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
