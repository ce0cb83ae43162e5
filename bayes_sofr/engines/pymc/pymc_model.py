"""The model as a PyMC user would write it."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Block, Design, Layout
from bayes_sofr.engines.nuts.transport import Transport
from bayes_sofr.engines.pymc import compatibility
from bayes_sofr.engines.pymc.variables import (
    Variable,
    coefficient_variable,
    has_random_sd,
    sd_variable,
)
from bayes_sofr.engines.pymc.whitening import coefficients_of
from bayes_sofr.families.backends import symbolic
from bayes_sofr.families.censoring import Censored
from bayes_sofr.terms.penalties import Penalties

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


def build(
    design: Design, index: pd.Index, transport: Transport | None = None, likelihood: bool = True
) -> "pymc.Model":
    """The centred form, or with a `transport` the whitened one."""
    pm = compatibility.import_quietly("pymc")
    import pytensor.tensor as pt

    with pm.Model(coords={row_dim(design): storable_labels(index)}) as model:
        if transport is None:
            by_block = {block: _coefficients(pm, model, block) for block in design.layout.blocks}
        else:
            by_block = _whitened_coefficients(pm, model, design.layout, transport)
        predictors = []
        for matrix, offset, parameter in zip(
            design.matrices, design.offsets, design.family.parameters, strict=True
        ):
            predictor, group_terms = pt.as_tensor(offset), 0
            for block in design.layout.blocks_of(parameter):
                coefficients = pt.atleast_1d(by_block[block])
                if block.term.is_group:
                    codes = matrix.codes[group_terms] - (block.columns.start - matrix.split)
                    predictor = predictor + coefficients[codes] * matrix.values[group_terms]
                    group_terms += 1
                else:
                    predictor = predictor + pt.dot(_own_matrix(design, block), coefficients)
            if transport is not None or not likelihood:
                name = f"eta_{parameter}".replace("/", "_over_")
                predictor = pm.Deterministic(name, predictor, dims=row_dim(design))
            predictors.append(predictor)
        if likelihood:
            _observe(pm, design, design.family.from_predictors(symbolic(), predictors))
    return model


def _whitened_coefficients(
    pm: Any, model: "pymc.Model", layout: Layout, transport: Transport
) -> dict[Block, Any]:
    """The sampler moves in `whitened`, whose posterior is nearly standard normal. A potential puts
    the coefficients' prior and the Jacobian in the place of that variable's own density."""
    import pytensor.tensor as pt

    sds = {b: pt.atleast_1d(_sds(pm, model, b, True)) for b in layout.blocks if b.is_penalised}
    z = pm.Normal("whitened", shape=layout.size)
    log_sd = pt.log(pt.concatenate(list(sds.values()))) if sds else None
    coordinates, total = coefficients_of(transport, z, log_sd)
    total -= pm.logp(pm.Normal.dist(), z).sum()
    by_block = {}
    for block in layout.blocks:
        own, penalties = coordinates[block.coefficients], block.term.penalties
        if block.is_penalised:
            total += _log_penalty(penalties, sds[block], own)
        elif block.priors[0].name != "Flat":
            prior = getattr(pm, block.priors[0].name).dist(**_arguments(block.priors, -1))
            total += pm.logp(prior, own).sum()
        if penalties.transform is not None:
            own = pt.dot(penalties.transform, own)
            total += np.linalg.slogdet(penalties.transform)[1]
        dims = _dims(model, coefficient_variable(block), True)
        by_block[block] = pm.Deterministic(block.name, own if dims else own[0], dims=dims)
    pm.Potential("whitened_prior", total)
    return by_block


def _log_penalty(penalties: Penalties, sds: Any, coordinates: Any) -> Any:
    """The log prior of a term's own coefficients: flat on the null space, and normalised on the
    rest."""
    import pytensor.tensor as pt

    penalised = np.flatnonzero(penalties.is_penalised)
    precision = pt.dot(sds**-2, penalties.weights[:, penalised])
    constant = penalties.log_determinant_offset() - len(penalised) * np.log(2 * np.pi)
    return (constant + pt.log(precision).sum() - pt.dot(precision, coordinates[penalised] ** 2)) / 2


def _own_matrix(design: Design, block: Block) -> Array:
    matrix, transform = design.matrix_of(block), block.term.penalties.transform
    return np.ascontiguousarray(matrix if transform is None else matrix @ np.linalg.inv(transform))


def _dims(model: "pymc.Model", variable: Variable, whitened: bool) -> tuple[str, ...] | None:
    if variable.labels is None:
        return None
    # nutpie splits a dimension's name at its commas. The centred form's names are promised.
    dim = variable.dim.replace(",", ";") if whitened else variable.dim
    model.add_coord(dim, variable.labels)
    return (dim,)


def _coefficients(pm: Any, model: "pymc.Model", block: Block) -> Any:
    import pytensor.tensor as pt

    variable = coefficient_variable(block)
    dims = _dims(model, variable, False)
    if not block.is_penalised:
        return _random(pm, block.name, block.priors, dims)
    penalties = block.term.penalties
    sds = pt.atleast_1d(_sds(pm, model, block, False))
    precision = pt.dot(sds**-2, penalties.weights)
    if penalties.transform is None:
        return pm.Normal(block.name, mu=0, sigma=precision**-0.5, dims=dims)
    if penalties.is_penalised.all():
        covariance = pt.dot(penalties.transform / precision, penalties.transform.T)
        return pm.MvNormal(block.name, mu=np.zeros(block.term.size), cov=covariance, dims=dims)
    coefficients = pm.Flat(block.name, dims=dims)  # an improper random walk
    coordinates = pt.dot(np.linalg.inv(penalties.transform), coefficients)
    pm.Potential(f"{block.name}_prior", _log_penalty(penalties, sds, coordinates))
    return coefficients


def _sds(pm: Any, model: "pymc.Model", block: Block, whitened: bool) -> Any:
    import pytensor.tensor as pt

    if not has_random_sd(block):
        return pt.as_tensor(np.array([prior.arguments["value"] for prior in block.priors]))
    variable = sd_variable(block)
    dims = _dims(model, variable, whitened)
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
    arguments = _arguments(priors, -1 if dims else ())
    return getattr(pm, priors[0].name)(name, **arguments, dims=dims)


def _arguments(priors: Any, shape: Any) -> dict[str, Array]:
    return {
        key: np.array([prior.arguments[key] for prior in priors]).reshape(shape)
        for key in priors[0].arguments
    }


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

    def censored_log_density(value: Any, *values: Any) -> Any:
        """The bounds stay those of the data, whatever `value` holds in their rows."""
        total = pt.zeros(len(response.y))
        for part, rows, own in Censored(family).parts(response):
            named = zip(parameters, values, strict=False)
            given = {name: pt.broadcast_to(x, total.shape)[rows] for name, x in named}
            y = pt.cast(value[rows], "float64") if part is family else own.y
            total = pt.set_subtensor(
                total[rows], part.log_density_in(symbolic(), y, **given, **own.known)
            )
        return total

    def random(*values: Array, rng: Any = None, size: Any = None) -> Array:
        return family.sample(size, seed=rng, **dict(zip(arguments, values, strict=True)))

    logp = censored_log_density if response.is_censored else log_density
    if not response.is_censored and (native := family.pymc_distribution(**arguments)):
        getattr(pm, native[0])(name, **native[1], **observed, dims=dims)
    else:
        pm.CustomDist(
            name,
            *arguments.values(),
            logp=logp,
            random=random,
            dtype="int64" if is_whole else "float64",
            **observed,
            dims=dims,
        )
    if (response.weights != 1).any():
        copies = (response.weights - 1) * logp(pt.as_tensor(response.y), *arguments.values())
        pm.Potential(f"{name}_weights", copies.sum())
