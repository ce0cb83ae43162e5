"""The priors of one predictor's terms: the user's where given, and otherwise scaled to the data."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress, cycle
from typing import NamedTuple

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.specification import UserPriors
from bayes_sofr.design.structure import same_label
from bayes_sofr.errors import InputError, listing, unknown_name_error
from bayes_sofr.families.base import Parameter
from bayes_sofr.formula.priors import Prior, coefficient_prior, sd_prior
from bayes_sofr.terms.local_prior import LOCAL, MULTIPLIER_SPREAD, PARTS, SMOOTH
from bayes_sofr.terms.penalties import Penalties
from bayes_sofr.terms.recipes.linear import INTERCEPT
from bayes_sofr.terms.term import Term

_MULTIPLIER_PRIOR = Prior("LogNormal", {"mu": 0.0, "sigma": MULTIPLIER_SPREAD})
# For each part of a local term: its sd's median, as a share of a large effect, and its log's sd.
# The multipliers enlarge the local part about 13 times. Its prior is the narrower, so that it
# vanishes only when the data rule it out, and not merely because they cannot see it.
_PART_PRIORS = {SMOOTH: (1 / 3, 2.5), LOCAL: (1 / 13, 1.5)}


class TermPriors(NamedTuple):
    """A term's priors, one for each coefficient or prior sd, and whether the user gave them."""

    priors: tuple[Prior, ...]
    has_user_prior: bool


class _UnitPrior(NamedTuple):
    """The prior means and sds of linear coefficients, for a predictor with start and scale 1."""

    means: Array
    sds: Array


def predictor_priors(
    parameter: Parameter,
    terms: Sequence[Term],
    matrices: Mapping[str, Array],
    weights: Array,
    start: float,
    scale: float,
    given: UserPriors,
) -> dict[str, TermPriors]:
    """Return the priors of each of a predictor's terms by label: those `given`, or the defaults.

    By default a prior sd is HalfCauchy(scale), and the linear coefficients are normal around the
    constant predictor `start`. `matrices` has the terms' columns by label, and `scale` is the size
    of a large effect on the predictor.
    """
    linear = _linear_columns(terms, matrices)
    if not parameter.has_intercept:
        # Another parameter serves as the intercept, so covariates need no centring here either.
        linear.append(np.ones((len(weights), 1)))
    unit = _unit_information_prior(linear, weights)

    priors: dict[str, TermPriors] = {}
    position = 0
    for term in terms:
        if term.is_local:
            defaults = _local_priors(term.penalties, scale)
        elif term.penalties.names:
            defaults = (Prior("HalfCauchy", {"beta": scale}),) * len(term.penalties.names)
        else:
            span = slice(position, position + term.size)
            position = span.stop
            means = start * (np.ones(1) if term.label == INTERCEPT.label else unit.means[span])
            sds = parameter.prior_sd * scale * unit.sds[span]
            defaults = tuple(
                Prior("Normal", {"mu": float(mean), "sigma": float(sd)})
                for mean, sd in zip(means, sds, strict=True)
            )
        priors[term.label] = TermPriors(defaults, has_user_prior=False)

    for label, prior in given.items():
        matched = next((term for term in terms if same_label(term.label, label)), None)
        if matched is None:
            raise unknown_name_error("term", label, priors, f"priors for {parameter.name}")
        parsed = _parse_user_priors(matched, prior, parameter.name)
        priors[matched.label] = TermPriors(parsed, has_user_prior=True)
    return priors


def _local_priors(penalties: Penalties, scale: float) -> tuple[Prior, ...]:
    """Return the log-normal priors of a local term, in a predictor with this `scale`."""
    of_parts = cycle(
        Prior("LogNormal", {"mu": math.log(share * scale), "sigma": spread})
        for share, spread in (_PART_PRIORS[part] for part in PARTS)
    )
    return _with_multiplier_priors(penalties, of_parts)


def _with_multiplier_priors(penalties: Penalties, of_parts: Iterator[Prior]) -> tuple[Prior, ...]:
    """Return all of a local term's priors, given those of its parts' sds in order."""
    return tuple(
        _MULTIPLIER_PRIOR if is_multiplier else next(of_parts)
        for is_multiplier in penalties.is_multiplier
    )


def intercept_prior_inflation(
    terms: Sequence[Term], matrices: Mapping[str, Array], weights: Array
) -> float:
    """Return the factor by which uncentred linear terms widen the prior sd of an intercept.

    It is for the parameter, such as a cutpoint, that serves as the intercept of these terms.
    """
    columns = [*_linear_columns(terms, matrices), np.ones((len(weights), 1))]
    return float(_unit_information_prior(columns, weights).sds[-1])


def _linear_columns(terms: Sequence[Term], matrices: Mapping[str, Array]) -> list[Array]:
    """Return the matrix of each unpenalised term."""
    return [matrices[term.label] for term in terms if not term.penalties.names]


def _unit_information_prior(matrices: list[Array], weights: Array) -> _UnitPrior:
    """Return unscaled prior means and sds for the coefficients of all the matrices' columns.

    The means are the coefficients that give a constant 1, or zero if none do. Each sd is the
    coefficient's standard error from one observation of unit variance. Unlike one over the
    column's sd, that widens the prior as needed for uncentred and for correlated columns.
    """
    if not matrices:
        return _UnitPrior(np.empty(0), np.empty(0))
    root_weights = np.sqrt(weights / weights.sum())
    columns = root_weights[:, None] * np.hstack(matrices)
    norms = np.linalg.norm(columns, axis=0)
    norms[norms == 0] = 1
    inverse = np.linalg.pinv(columns / norms, rcond=1e-10) / norms[:, None]
    constant = inverse @ root_weights
    spans_constant = np.allclose(columns @ constant, root_weights)
    constant[np.abs(constant * norms) < 1e-6] = 0
    sds = np.maximum(np.linalg.norm(inverse, axis=1), 1 / norms)
    return _UnitPrior(constant * spans_constant, sds)


def _parse_user_priors(term: Term, given: object, parameter: str) -> tuple[Prior, ...]:
    """Parse the user's prior, or list of them, into one for each coefficient or prior sd.

    A local term's multipliers keep theirs.
    """
    where = f"{term.label} in {parameter}"
    if not term.is_local:
        return _parse_priors(term, term.penalties.names or term.coefficient_names(), given, where)
    names = list(compress(term.penalties.names, ~term.penalties.is_multiplier))
    return _with_multiplier_priors(term.penalties, iter(_parse_priors(term, names, given, where)))


def _parse_priors(
    term: Term, names: Sequence[object], given: object, where: str
) -> tuple[Prior, ...]:
    """Return a prior for each of a term's coefficients or prior sds that `names` lists."""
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
