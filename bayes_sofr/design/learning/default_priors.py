"""The priors of one predictor's terms: the user's where given, and else scaled to the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import same_label
from bayes_sofr.errors import InputError, listing, unknown
from bayes_sofr.families.base import Parameter
from bayes_sofr.formula.priors import Prior, coefficient_prior, sd_prior
from bayes_sofr.terms.recipes.linear import INTERCEPT
from bayes_sofr.terms.term import Term


def predictor_priors(
    parameter: Parameter,
    terms: Sequence[Term],
    matrices: dict[str, Array],
    weights: Array,
    start: float,
    scale: float,
    given: dict[str, Any],
) -> dict[str, tuple[tuple[Prior, ...], bool]]:
    """By label: the priors, and whether they are the user's."""
    linear = [term for term in terms if not term.penalties.names]
    # Another parameter may stand in for the intercept, and covariates need no centring then either.
    implied = [np.ones((len(weights), 1))] * (not parameter.has_intercept)
    means, sds = _linear_defaults([*(matrices[term.label] for term in linear), *implied], weights)
    priors: dict[str, tuple[tuple[Prior, ...], bool]] = {}
    position = 0
    for term in terms:
        if term.penalties.names:
            default = Prior("HalfCauchy", {"beta": scale})
            priors[term.label] = ((default,) * len(term.penalties.names), False)
            continue
        own = slice(position, position + term.size)
        position = own.stop
        centres = start * (np.ones(1) if term.label == INTERCEPT.label else means[own])
        priors[term.label] = (
            tuple(
                Prior(
                    "Normal", {"mu": float(mean), "sigma": float(parameter.prior_sd * scale * sd)}
                )
                for mean, sd in zip(centres, sds[own], strict=True)
            ),
            False,
        )
    for label, prior in given.items():
        matched = next((term for term in terms if same_label(term.label, label)), None)
        if matched is None:
            raise unknown("term", label, priors, f"priors for {parameter.name}")
        priors[matched.label] = (_user_priors(matched, prior, parameter.name), True)
    return priors


def reach_of_constant(terms: Sequence[Term], matrices: dict[str, Array], weights: Array) -> float:
    """By how much uncentred covariates widen the prior of what stands in for the intercept."""
    linear = [matrices[term.label] for term in terms if not term.penalties.names]
    return float(_linear_defaults([*linear, np.ones((len(weights), 1))], weights)[1][-1])


def _linear_defaults(matrices: list[Array], weights: Array) -> tuple[Array, Array]:
    """The coefficients that make up a constant 1, and each coefficient's standard error from
    one observation of unit variance. Unlike 1 / sd(z), the latter widens the prior as needed
    for uncentred and for correlated columns."""
    if not matrices:
        return np.empty(0), np.empty(0)
    root = np.sqrt(weights / weights.sum())
    columns = root[:, None] * np.hstack(matrices)
    sizes = np.linalg.norm(columns, axis=0)
    sizes[sizes == 0] = 1
    inverse = np.linalg.pinv(columns / sizes, rcond=1e-10) / sizes[:, None]
    constant = inverse @ root
    spans_constant = np.allclose(columns @ constant, root)
    constant[np.abs(constant * sizes) < 1e-6] = 0
    return constant * spans_constant, np.maximum(np.linalg.norm(inverse, axis=1), 1 / sizes)


def _user_priors(term: Term, given: Any, parameter: str) -> tuple[Prior, ...]:
    where = f"{term.label} in {parameter}"
    names = term.penalties.names or term.coefficient_names()
    parse = sd_prior if term.penalties.names else coefficient_prior
    if not isinstance(given, list):
        return (parse(given, where),) * len(names)
    if len(given) != len(names):
        raise InputError(
            f"{where} takes one prior, or a list of {len(names)} (for {listing(names)}), "
            f"and got {len(given)}."
        )
    priors = tuple(parse(item, where) for item in given)
    if not term.penalties.names and len({prior.name for prior in priors}) > 1:
        raise InputError(f"{where}: the priors of a linear term must share one distribution.")
    return priors
