"""The model as a PyMC user would write it, and the names of its response and rows.

PyMC and PyTensor take seconds to load, so they are imported where they are used.
"""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Block, Design, Layout
from bayes_sofr.engines.nuts.transport import Transport
from bayes_sofr.engines.priors.class_contrasts import blocks_by_term, in_contrasts
from bayes_sofr.engines.priors.joint_prior import term_prior
from bayes_sofr.engines.pymc import compatibility
from bayes_sofr.engines.pymc.checksums import checksums
from bayes_sofr.engines.pymc.row_coordinates import storable_labels
from bayes_sofr.engines.pymc.variables import (
    Variable,
    coefficient_variable,
    has_random_sd,
    sd_variable,
)
from bayes_sofr.engines.pymc.whitening import unwhiten
from bayes_sofr.families.backends import symbolic
from bayes_sofr.families.censoring import CensoredLikelihood
from bayes_sofr.families.contrasts import log_odds_root
from bayes_sofr.formula.priors import Prior
from bayes_sofr.terms.penalties import Penalties

if TYPE_CHECKING:
    import pymc
    from pytensor.tensor import TensorVariable

# The variable in which the sampler moves in the whitened form.
WHITENED = "whitened"


def response_name(design: Design, taken: tuple[str, ...] = ("chain", "draw")) -> str:
    """Return the response's name as a variable of PyMC and ArviZ.

    It gets the suffix "_response" if it is among the names `taken`, or is that of a term.
    """
    name = design.layout.specification.response.strip("`").replace("/", "_over_")
    is_taken = name in taken or any(name == block.name for block in design.layout.blocks)
    return f"{name}_response" if is_taken else name


def row_dim(design: Design) -> str:
    """Return the name of the rows' dimension: "row", unless that is the response's name."""
    return "row" if response_name(design) != "row" else "row_index"


def predictor_name(parameter: str) -> str:
    """Return the name of the variable that holds a parameter's linear predictor."""
    return f"eta_{parameter}".replace("/", "_over_")


def build(
    design: Design, index: pd.Index, transport: Transport | None = None, likelihood: bool = True
) -> "pymc.Model":
    """Return the model in PyMC: in the centred form, or with a `transport` in the whitened one.

    `index` labels the rows. Without the `likelihood`, the model ends at the predictors, which are
    then variables named "eta_<parameter>", as they always are in the whitened form.
    """
    pm = _pymc()
    with pm.Model(coords={row_dim(design): storable_labels(index)}) as model:
        if transport is None:
            by_block = _add_centred_coefficients(model, design.layout)
        else:
            by_block = _add_whitened_coefficients(model, design, transport)
        predictors = []
        for parameter in design.family.parameters:
            predictor = _predictor(design, parameter, by_block)
            if transport is not None or not likelihood:
                name = predictor_name(parameter)
                predictor = pm.Deterministic(name, predictor, dims=row_dim(design))
            predictors.append(predictor)
        if likelihood:
            _add_likelihood(design, design.family.from_predictors(symbolic(), predictors))
        for name, values in checksums(design, likelihood).items():
            pm.Data(name, values)
    return model


def log_posterior(model: "pymc.Model", draws: Mapping[str, Array]) -> Array | None:
    """Return the log-density that a sampler records for each draw, which is on the first axes.

    Return None if `draws` lacks one of the model's free variables.
    """
    from pytensor.graph import graph_replace

    if any(variable.name not in draws for variable in model.free_RVs):
        return None
    inputs = []
    sampled_values = {}
    for variable in model.free_RVs:
        value = variable.type(variable.name)
        inputs.append(value)
        if (transform := model.rvs_to_transforms[variable]) is not None:
            value = transform.forward(value, *variable.owner.inputs)
        sampled_values[model.rvs_to_values[variable]] = value
    graph = graph_replace(model.logp(), sampled_values, strict=False)
    # For so few draws, compiling would take longer than it saves.
    evaluate = _pymc().compile(
        inputs, graph, mode="FAST_COMPILE", on_unused_input="ignore", allow_input_downcast=True
    )
    by_draw = zip(*(draws[value.name] for value in inputs), strict=True)
    return np.array([evaluate(*map(np.asarray, draw)) for draw in by_draw])


def _pymc() -> ModuleType:
    """Import PyMC and return it."""
    return compatibility.import_quietly("pymc")


def _predictor(
    design: Design, parameter: str, by_block: "dict[Block, TensorVariable]"
) -> "TensorVariable":
    """Return a parameter's linear predictor for each row, given each term's coefficients."""
    import pytensor.tensor as pt

    position = design.family.parameters.index(parameter)
    matrix = design.matrices[position]
    predictor = pt.as_tensor(design.offsets[position])
    group_term = 0
    for block in design.layout.blocks_of(parameter):
        coefficients = pt.atleast_1d(by_block[block])
        if block.term.is_group:
            levels = matrix.codes[group_term] - (block.columns.start - matrix.dense_size)
            predictor = predictor + coefficients[levels] * matrix.values[group_term]
            group_term += 1
        else:
            predictor = predictor + pt.dot(_basis_matrix(design, block), coefficients)
    return predictor


def _basis_matrix(design: Design, block: Block) -> Array:
    """Return a term's design matrix for its basis coefficients, not the engines' coordinates."""
    matrix = design.matrix_of(block)
    transform = block.term.penalties.transform
    return np.ascontiguousarray(matrix if transform is None else matrix @ np.linalg.inv(transform))


class _GivenEarlier(NamedTuple):
    """How the earlier classes' coefficients change the prior of a term, under the symmetric prior.

    They add `shift` to its mean, and multiply its sd by `factor`.
    """

    shift: "TensorVariable | float" = 0.0
    factor: float = 1.0


def _add_centred_coefficients(model: "pymc.Model", layout: Layout) -> "dict[Block, TensorVariable]":
    """Add all basis coefficients and prior sds in the centred form, and return the former.

    Under the symmetric prior, each class's are conditional on those of the classes before it.
    """
    import pytensor.tensor as pt

    by_block = {}
    for blocks in blocks_by_term(layout):
        root = log_odds_root(len(blocks))
        sds = _add_shared_sds(model, blocks, is_whitened=False)
        deviations: list[TensorVariable] = []
        for j, block in enumerate(blocks):
            given = (
                _GivenEarlier(pt.add(*deviations) / (j + 1), root[j, j]) if j else _GivenEarlier()
            )
            by_block[block] = _add_coefficients(model, block, sds, given)
            location = term_prior(block).location
            deviations.append(by_block[block] - (location if block.term.axes else location[0]))
    return by_block


def _add_coefficients(
    model: "pymc.Model", block: Block, sds: "TensorVariable | None", given: _GivenEarlier
) -> "TensorVariable":
    """Add a term's basis coefficients in the centred form, and return them.

    A linear term has no `sds`.
    """
    import pytensor.tensor as pt

    pm = _pymc()
    dims = _add_dims(model, coefficient_variable(block), is_whitened=False)
    if sds is None:
        if block.priors[0].name != "Normal":
            return _add_random_variable(block.name, block.priors, dims)
        prior = _stack_arguments(block.priors, is_scalar=dims is None)
        mean = prior["mu"] + given.shift
        return pm.Normal(block.name, mu=mean, sigma=prior["sigma"] * given.factor, dims=dims)
    penalties = block.term.penalties
    precision = _prior_precisions(penalties, sds) / given.factor**2
    mean = np.zeros(block.term.size) + given.shift
    if penalties.transform is None:
        return pm.Normal(block.name, mu=mean, sigma=precision**-0.5, dims=dims)
    if penalties.has_proper_prior.all():
        covariance = pt.dot(penalties.transform / precision, penalties.transform.T)
        return pm.MvNormal(block.name, mu=mean, cov=covariance, dims=dims)
    coefficients = pm.Flat(block.name, dims=dims)  # an improper random walk
    coordinates = pt.dot(np.linalg.inv(penalties.transform), coefficients - mean)
    pm.Potential(f"{block.name}_prior", _penalised_log_prior(penalties, precision, coordinates))
    return coefficients


def _add_whitened_coefficients(
    model: "pymc.Model", design: Design, transport: Transport
) -> "dict[Block, TensorVariable]":
    """Add all coefficients and prior sds in the whitened form. Return each term's coefficients.

    The sampler moves in the variable "whitened", whose posterior is nearly standard normal. A
    potential replaces that variable's density by the coefficients' prior and the Jacobian. Both are
    those of `in_contrasts(design)`, to which the `transport` leads.
    """
    import pytensor.tensor as pt

    pm = _pymc()
    layout = design.layout
    by_term = (_add_shared_sds(model, each, is_whitened=True) for each in blocks_by_term(layout))
    sds_by_term = [sds for sds in by_term if sds is not None]
    all_sds = pt.concatenate(sds_by_term) if sds_by_term else None
    z = pm.Normal(WHITENED, shape=layout.size)
    coordinates, potential = unwhiten(transport, z, None if all_sds is None else pt.log(all_sds))
    potential -= pm.logp(pm.Normal.dist(), z).sum()
    for block in in_contrasts(design).layout.blocks:
        values = coordinates[block.coefficients]
        penalties = block.term.penalties
        if all_sds is not None and block.is_penalised:
            precision = _prior_precisions(penalties, all_sds[block.sds])
            potential += _penalised_log_prior(penalties, precision, values)
        elif block.priors[0].name != "Flat":
            distribution = getattr(pm, block.priors[0].name)
            prior = distribution.dist(**_stack_arguments(block.priors, is_scalar=False))
            potential += pm.logp(prior, values).sum()
    if layout.has_symmetric_prior:
        root = log_odds_root(len(layout.family.parameters))
        coordinates = pt.dot(root, coordinates.reshape((len(root), -1))).ravel()
    by_block = {}
    for block in layout.blocks:
        values = coordinates[block.coefficients]
        if (transform := block.term.penalties.transform) is not None:
            values = pt.dot(transform, values)
            potential += np.linalg.slogdet(transform).logabsdet
        dims = _add_dims(model, coefficient_variable(block), is_whitened=True)
        by_block[block] = pm.Deterministic(block.name, values if dims else values[0], dims=dims)
    pm.Potential("whitened_prior", potential)
    return by_block


def _prior_precisions(penalties: Penalties, sds: "TensorVariable") -> "TensorVariable":
    """Return the prior precisions of a term's coordinates, as `term_prior` has them in NumPy."""
    import pytensor.tensor as pt

    precisions = pt.dot(sds**-2, penalties.weights)
    if penalties.exponents is not None:
        precisions *= pt.exp(-2 * pt.dot(pt.log(sds), penalties.exponents))
    return precisions + penalties.fixed_precision


def _penalised_log_prior(
    penalties: Penalties, precision: "TensorVariable", coordinates: "TensorVariable"
) -> "TensorVariable":
    """Return the log prior of a penalised term's basis coefficients, given `_prior_precisions`.

    The coefficients are passed in the engines' `coordinates`. The prior is flat on the penalties'
    null space, and normalised on the rest.
    """
    import pytensor.tensor as pt

    penalised = np.flatnonzero(penalties.has_proper_prior)
    precision = precision[penalised]
    constant = penalties.log_determinant_offset() - len(penalised) * np.log(2 * np.pi)
    return (constant + pt.log(precision).sum() - pt.dot(precision, coordinates[penalised] ** 2)) / 2


def _add_dims(model: "pymc.Model", variable: Variable, is_whitened: bool) -> tuple[str] | None:
    """Add a variable's dimension to the model, and return its `dims`: None for a scalar."""
    if variable.labels is None:
        return None
    # nutpie splits a dimension's name at its commas. The centred form's names are promised.
    dim = variable.dim.replace(",", ";") if is_whitened else variable.dim
    model.add_coord(dim, variable.labels)
    return (dim,)


def _add_shared_sds(
    model: "pymc.Model", blocks: Sequence[Block], is_whitened: bool
) -> "TensorVariable | None":
    """Add the prior sds that these blocks share, and return them as a vector; None if linear.

    The first block has the random variable, and the others repeat it under their own names.
    """
    import pytensor.tensor as pt

    first, *others = blocks
    if not first.is_penalised:
        return None
    sds = _add_prior_sds(model, first, is_whitened)
    for block in others if has_random_sd(first) else ():
        variable = sd_variable(block)
        _pymc().Deterministic(variable.name, sds, dims=_add_dims(model, variable, is_whitened))
    return pt.atleast_1d(sds)


def _add_prior_sds(model: "pymc.Model", block: Block, is_whitened: bool) -> "TensorVariable":
    """Add a penalised term's prior sds to the model, and return them. Fixed ones are constants."""
    import pytensor.tensor as pt

    if not has_random_sd(block):
        return pt.as_tensor(np.array([prior.arguments["value"] for prior in block.priors]))
    variable = sd_variable(block)
    dims = _add_dims(model, variable, is_whitened)
    if len({prior.name for prior in block.priors}) == 1:
        return _add_random_variable(variable.name, block.priors, dims)
    elements: list[TensorVariable | np.float64] = []
    for j, prior in enumerate(block.priors):
        if prior.name == "Fixed":
            elements.append(np.float64(prior.arguments["value"]))
        else:
            elements.append(_add_random_variable(f"{variable.name}_{j}", [prior], None))
    return _pymc().Deterministic(variable.name, pt.stack(elements), dims=dims)


def _add_random_variable(
    name: str, priors: Sequence[Prior], dims: tuple[str] | None
) -> "TensorVariable":
    """Add a variable with an element for each of `priors`, all of one kind, and return it."""
    distribution = getattr(_pymc(), priors[0].name)
    return distribution(name, **_stack_arguments(priors, is_scalar=dims is None), dims=dims)


def _stack_arguments(priors: Sequence[Prior], is_scalar: bool) -> dict[str, Array]:
    """Return each argument of priors of one kind as a vector, or of one prior as a scalar."""
    shape = () if is_scalar else (len(priors),)
    return {
        key: np.array([prior.arguments[key] for prior in priors]).reshape(shape)
        for key in priors[0].arguments
    }


def _add_likelihood(design: Design, parameters: "dict[str, TensorVariable]") -> None:
    """Add the observed response, given the family's parameters for each row.

    It has PyMC's distribution if there is one and nothing is censored. Weights other than one
    enter through a potential.
    """
    import pytensor.tensor as pt

    pm = _pymc()
    family = design.family
    response = design.response
    arguments = parameters | {name: pt.as_tensor(x) for name, x in response.known.items()}
    is_integer = family.kind in ("discrete", "categorical")
    observed = response.y.astype(int) if is_integer else response.y
    name = response_name(design)

    def log_density(value: "TensorVariable", *values: "TensorVariable") -> "TensorVariable":
        """Return each row's log-density at `value`, given the values of `arguments` in order."""
        named = dict(zip(arguments, values, strict=True))
        if response.is_censored:
            return _censored_log_density(design, value, {key: named[key] for key in parameters})
        by_row = family.log_density_in(symbolic(), pt.cast(value, "float64"), **named)
        return cast("TensorVariable", by_row)

    def random(
        *values: Array, rng: np.random.Generator | None = None, size: tuple[int, ...] | None = None
    ) -> Array:
        """Draw responses, given the values of `arguments` in order."""
        return family.sample(size, seed=rng, **dict(zip(arguments, values, strict=True)))

    native = None if response.is_censored else family.pymc_distribution(**arguments)
    if native:
        distribution_name, native_arguments = native
        distribution = getattr(pm, distribution_name)
        distribution(name, **native_arguments, observed=observed, dims=row_dim(design))
    else:
        pm.CustomDist(
            name,
            *arguments.values(),
            logp=log_density,
            random=random,
            dtype="int64" if is_integer else "float64",
            observed=observed,
            dims=row_dim(design),
        )
    if (response.weights != 1).any():
        by_row = log_density(pt.as_tensor(response.y), *arguments.values())
        pm.Potential(f"{name}_weights", ((response.weights - 1) * by_row).sum())


def _censored_log_density(
    design: Design, value: "TensorVariable", parameters: "dict[str, TensorVariable]"
) -> "TensorVariable":
    """Return each row's log-density at `value`, or for a censored row its log-probability.

    The censoring bounds stay those of the data, whatever `value` holds in their rows.
    """
    import pytensor.tensor as pt

    by_row = pt.zeros(len(design.response.y))
    for part, rows, response in CensoredLikelihood(design.family).parts(design.response):
        at_rows = {name: pt.broadcast_to(x, by_row.shape)[rows] for name, x in parameters.items()}
        y = pt.cast(value[rows], "float64") if part is design.family else response.y
        log_density = part.log_density_in(symbolic(), y, **at_rows, **response.known)
        by_row = pt.set_subtensor(by_row[rows], log_density)
    return by_row
