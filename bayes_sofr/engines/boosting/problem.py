"""A design made ready for boosting: its base-learners, step lengths and starting values."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeGuard, TypeVar

import numpy as np

from bayes_sofr.base.arrays import Array, spans_of
from bayes_sofr.base.messages import Message
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.boosting.base_learners import LearnerSet
from bayes_sofr.engines.boosting.learner_setup import make_learners
from bayes_sofr.errors import InputError, check_choice
from bayes_sofr.families.base import Family
from bayes_sofr.families.likelihood import Likelihood
from bayes_sofr.families.response import Response

Option = TypeVar("Option")

_DEFAULT_STEP = 0.1
_DEFAULT_SIGMA_STEP = 0.01


@dataclass(frozen=True, eq=False)
class BoostingProblem:
    """All that the boosting updates need, apart from the folds' weights.

    Attributes
    ----------
    likelihood : Likelihood
        The family and the response. The loss is the negative log-likelihood.
    offsets : array, shape (parameters, rows)
        The known part of each predictor.
    learners : tuple of LearnerSet
        The base-learners of each parameter.
    steps : array, shape (parameters,)
        The step lengths, as users give them.
    scales : array, shape (parameters,)
        The predictors' units.
    is_standardised : bool
        True with the default steps. Gradients are then those of the standardised response, and an
        update that would raise the loss is shortened.
    cyclic : bool
        Whether an iteration updates each parameter in turn, or only the one that gains most.
    """

    likelihood: Likelihood
    offsets: Array
    learners: tuple[LearnerSet, ...]
    steps: Array
    scales: Array
    is_standardised: bool
    cyclic: bool

    @property
    def family(self) -> Family:
        """The response's distribution family."""
        return self.likelihood.family

    @cached_property
    def learning_rates(self) -> Array:
        """For each parameter, the multiple of the fitted plain gradient that an update adds."""
        return self.steps * self.scales**2 if self.is_standardised else self.steps

    @cached_property
    def spans(self) -> list[slice]:
        """For each parameter, its slice of the coefficients of all the base-learners."""
        return spans_of(learners.edges[-1] for learners in self.learners)

    @cached_property
    def updatable(self) -> list[int]:
        """The positions of the parameters that have at least one base-learner."""
        return [parameter for parameter, learners in enumerate(self.learners) if learners.members]

    def starting_values(self, weights: Array) -> Array:
        """Return each predictor's value in the intercept-only model, under these rows' weights.

        The offsets are not included. A predictor that cannot hold a constant starts at zero.
        """
        response = _subtract_location_offset(self.family, self.likelihood.response, self.offsets)
        starts = _family_starts(self.family, response, weights)
        mean_offsets = self.offsets @ weights / weights.sum()
        offset_varies = np.ptp(self.offsets, axis=1) > 0
        if response is not self.likelihood.response:  # the first offset is accounted for
            mean_offsets[0] = 0
            offset_varies[0] = False
        has_constant = self._has_constant()
        starts = (starts - mean_offsets) * has_constant
        if not offset_varies.any():
            return starts
        # A shape keeps its start, as its likelihood may be flat.
        is_shape = np.array([definition.role == "shape" for definition in self.family.definitions])
        return self._optimise_constants(starts, weights, is_free=has_constant & ~is_shape)

    def _has_constant(self) -> Array:
        """Return, for each predictor, whether it has an intercept or something that acts as one."""
        pairs = zip(self.learners, self.family.definitions, strict=True)
        return np.array(
            [
                learners.unit_coefficients.any() or not definition.has_intercept
                for learners, definition in pairs
            ]
        )

    @np.errstate(all="ignore")  # trial values may overflow, and are then rejected
    def _optimise_constants(self, starts: Array, weights: Array, is_free: Array) -> Array:
        """Return the maximum-likelihood constants of the free predictors, by BFGS from `starts`.

        Beside an offset that varies, they are not the family's usual starts less its mean.
        """
        from scipy.optimize import minimize

        rows = weights > 0
        shares = weights[rows] / weights.sum()

        def loss_and_gradient(moves: Array) -> tuple[float, Array]:
            eta = (starts + moves * is_free * self.scales)[:, None] + self.offsets
            log_density, score = self.likelihood.score(eta)
            loss = -shares @ log_density[rows]
            gradient = -score[:, rows] @ shares * is_free * self.scales
            if not np.isfinite(loss + gradient.sum()):
                return np.inf, 0 * starts
            return loss, gradient

        optimum = minimize(
            loss_and_gradient, 0 * starts, jac=True, method="BFGS", options={"gtol": 1e-9}
        )
        return starts + optimum.x * is_free * self.scales

    def design_coefficients(self, coefficients: Array, starts: Array) -> Array:
        """Convert the base-learners' coefficients and the starting values to the design's.

        `coefficients` have the shape (..., learners' coefficients), and `starts` broadcast to
        (..., parameters).
        """
        parts = []
        constants = []
        for parameter, learners in enumerate(self.learners):
            of_terms, constant = learners.to_terms(coefficients[..., self.spans[parameter]])
            parts.append(of_terms)
            constants.append(constant + starts[..., parameter])
        # Parameters that act as the first one's intercept take over its constant.
        for parameter, definition in enumerate(self.family.definitions):
            constants[parameter] = constants[parameter] + definition.stands_in * constants[0]
        for part, constant, learners in zip(parts, constants, self.learners, strict=True):
            part += constant[..., None] * learners.unit_coefficients
        return np.concatenate(parts, axis=-1)


def make_problem(
    design: Design, step: float | Mapping[str, float] | None, df: float | None, cyclic: bool
) -> BoostingProblem:
    """Check the user's options, and build the design's base-learners and step lengths."""
    if df is not None and not (_is_number(df) and 0 < df < np.inf):
        requirement = Message(
            "df must be a positive number, or None for no penalty", "--df must be a positive number"
        )
        raise InputError(requirement + f", not {df!r}.")
    if not isinstance(cyclic, bool | np.bool_):
        raise InputError(f"cyclic must be True or False, not {cyclic!r}.")
    family = design.family
    steps = _step_lengths(step, family.parameters)
    learners = tuple(
        make_learners(design, definition.name, df, not definition.has_intercept)
        for definition in family.definitions
    )
    response = _subtract_location_offset(family, design.response, design.offsets)
    problem = BoostingProblem(
        likelihood=design.likelihood,
        offsets=design.offsets,
        learners=learners,
        steps=steps,
        scales=family.predictor_scales(response),
        is_standardised=step is None,
        cyclic=bool(cyclic),
    )
    if not problem.updatable:
        raise InputError("Every term is zero in the fitted rows. Add an intercept or other terms.")
    return problem


def by_parameter(
    option: str, value: Mapping[str, Option] | Option | None, names: Sequence[str]
) -> dict[str, Option]:
    """Return an option's value as a dict by parameter name.

    The user gave None (for none), one value for all the parameters, or a dict for some of them.
    """
    if value is None:
        return {}
    if isinstance(value, Mapping):
        return {
            check_choice("parameter", name, names, option): entry for name, entry in value.items()
        }
    return dict.fromkeys(names, value)


def _step_lengths(step: float | Mapping[str, float] | None, names: Sequence[str]) -> Array:
    """Return each parameter's step length: the one that the user gave, or else the default."""
    steps = {name: _DEFAULT_SIGMA_STEP if name == "sigma" else _DEFAULT_STEP for name in names}
    for name, value in by_parameter("step", step, names).items():
        if not (_is_number(value) and 0 < value <= 1):
            raise InputError(f"step must lie in (0, 1], such as 0.1, but is {value!r} for {name}.")
        steps[name] = float(value)
    return np.array(list(steps.values()))


def _is_number(value: object) -> TypeGuard[float]:
    """Return whether the value is a real number and not a bool."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _family_starts(family: Family, response: Response, weights: Array) -> Array:
    """Return the family's usual starting value of each predictor, for the rows with weight."""
    with np.errstate(all="ignore"):
        try:
            return family.start_predictors(replace(response, weights=weights).take(weights > 0))
        except InputError:  # a fold in which the response is constant
            return family.start_predictors(response)


def _subtract_location_offset(family: Family, response: Response, offsets: Array) -> Response:
    """Return the response less the first parameter's offset, if that offset simply shifts it.

    Such an offset is no part of the response's spread. Otherwise, or if nothing would be left to
    vary, the same object is returned.
    """
    first = family.definitions[0]
    offset = offsets[0]
    is_shift = first.has_units and first.link == "identity" and first.domain == "real"
    if not is_shift or not offset.any() or np.ptp(response.y - offset) == 0:
        return response
    bounds = None if response.bounds is None else response.bounds - offset
    return replace(response, y=response.y - offset, bounds=bounds)
