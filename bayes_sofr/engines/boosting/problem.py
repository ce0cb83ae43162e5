"""A design made ready for boosting, and the folds on which it is fitted."""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array, spans_of
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.boosting.learners import Learners, make_learners
from bayes_sofr.errors import InputError, check_choice
from bayes_sofr.families.base import Family
from bayes_sofr.families.likelihood import Likelihood
from bayes_sofr.families.response import Response

# Fits are updated together in batches, so that threads spend little of their time in Python.
_CELLS_AT_ONCE = 120_000
# Fixed, so that rounding, and with it the result, does not depend on n_jobs.
FOLDS_IN_A_JOB = 25


@dataclass(frozen=True, eq=False)
class Problem:
    """`steps` are the step lengths as users give them, and `scales` the predictors' units.

    With default steps (`is_standardised`), gradients are those of the standardised response,
    and an update that would raise the loss is shortened.
    """

    likelihood: Likelihood
    offsets: Array
    learners: tuple[Learners, ...]
    steps: Array
    scales: Array
    is_standardised: bool
    cyclic: bool

    @property
    def family(self) -> Family:
        return self.likelihood.family

    @cached_property
    def rates(self) -> Array:
        """The multiple of the fitted plain gradient that an update adds."""
        return self.steps * self.scales**2 if self.is_standardised else self.steps

    @cached_property
    def spans(self) -> list[slice]:
        """Each predictor's place among the coefficients of all learners."""
        return spans_of(learners.edges[-1] for learners in self.learners)

    @cached_property
    def updatable(self) -> list[int]:
        return [q for q, learners in enumerate(self.learners) if learners.members]

    def starts(self, weights: Array) -> Array:
        """The constant model of the rows with these weights."""
        response = _without_offset(self.family, self.likelihood.response, self.offsets)
        rows = weights > 0
        with np.errstate(all="ignore"):
            try:
                starts = self.family.start_predictors(replace(response, weights=weights).take(rows))
            except InputError:  # a fold in which the response is constant
                starts = self.family.start_predictors(response)
        mean_offsets = self.offsets @ weights / weights.sum()
        if response is not self.likelihood.response:
            mean_offsets[0] = 0
        pairs = zip(self.learners, self.family.definitions, strict=True)
        has_constant = [x.unit.any() or not definition.has_intercept for x, definition in pairs]
        starts = (starts - mean_offsets) * has_constant
        varying = np.ptp(self.offsets, axis=1) > 0
        if not varying[int(response is not self.likelihood.response) :].any():
            return starts
        roles = [definition.role for definition in self.family.definitions]
        return self._best_constants(
            starts, weights, np.array(has_constant) & (np.array(roles) != "shape")
        )

    @np.errstate(all="ignore")  # trial values may overflow, and are then rejected
    def _best_constants(self, starts: Array, weights: Array, is_free: Array) -> Array:
        """Beside an offset that varies, the constants that fit best are not the family's usual
        ones less its mean. A shape keeps its start, as its likelihood may be flat."""
        from scipy.optimize import minimize

        rows, shares = weights > 0, weights[weights > 0] / weights.sum()

        def loss(moves: Array) -> tuple[float, Array]:
            eta = (starts + moves * is_free * self.scales)[:, None] + self.offsets
            log_density, score = self.likelihood.score(eta)
            value = -shares @ log_density[rows]
            slope = -score[:, rows] @ shares * is_free * self.scales
            return (value, slope) if np.isfinite(value + slope.sum()) else (np.inf, 0 * starts)

        found = minimize(loss, 0 * starts, jac=True, method="BFGS", options={"gtol": 1e-9})
        return starts + found.x * is_free * self.scales

    def to_design(self, coefficients: Array, starts: Array) -> Array:
        """The design's coefficients, from the learners' and the starts, along the last axis."""
        parts, constants = [], []
        for q, (learners, span) in enumerate(zip(self.learners, self.spans, strict=True)):
            terms, constant = learners.to_terms(coefficients[..., span])
            parts.append(terms)
            constants.append(constant + starts[..., q])
        for q, definition in enumerate(self.family.definitions):
            constants[q] = constants[q] + definition.stands_in * constants[0]
        for part, constant, learners in zip(parts, constants, self.learners, strict=True):
            part += constant[..., None] * learners.unit
        return np.concatenate(parts, axis=-1)


@dataclass(frozen=True, eq=False)
class Folds:
    """Sets of training weights, one a row, with each one's starts and least-squares inverses."""

    problem: Problem
    weights: Array
    starts: Array
    inverses: list[list[tuple[slice, Array]]]

    @classmethod
    def of(cls, problem: Problem, weights: Array) -> "Folds":
        starts = np.array([problem.starts(fold) for fold in weights])
        return cls(problem, weights, starts, [x.inverses(weights) for x in problem.learners])

    def zeros(self) -> Array:
        """The coefficients of one path that has not begun: (folds, paths, coefficients)."""
        return np.zeros((len(self.weights), 1, self.problem.spans[-1].stop))

    def batches(self, paths: int) -> Iterator[tuple["Folds", tuple[slice, slice]]]:
        """Some folds at a time, and the part of an array by fold and path to take with them."""
        fits = max(_CELLS_AT_ONCE // self.weights.shape[1], 1)
        for own in _even_slices(len(self.weights), max(fits // paths, 1)):
            inverses = [[(span, x[own]) for span, x in panels] for panels in self.inverses]
            folds = Folds(self.problem, self.weights[own], self.starts[own], inverses)
            yield from ((folds, (own, some)) for some in _even_slices(paths, fits))


def jobs_of(count: int) -> list[slice]:
    """The folds of each job."""
    return _even_slices(count, FOLDS_IN_A_JOB)


def _even_slices(count: int, most: int) -> list[slice]:
    parts = -(-count // most)
    return [slice(count * j // parts, count * (j + 1) // parts) for j in range(parts)]


def make_problem(design: Design, step: Any, df: Any, cyclic: Any) -> Problem:
    if df is not None and not (_is_number(df) and 0 < df < np.inf):
        raise InputError(f"df must be a positive number, or None for no penalty, not {df!r}.")
    if not isinstance(cyclic, bool | np.bool_):
        raise InputError(f"cyclic must be True or False, not {cyclic!r}.")
    family, names = design.family, design.family.parameters
    steps = {name: 0.01 if name == "sigma" else 0.1 for name in names}
    for name, value in by_parameter("step", step, names).items():
        if not (_is_number(value) and 0 < value <= 1):
            raise InputError(f"step must lie in (0, 1], such as 0.1, but is {value!r} for {name}.")
        steps[name] = float(value)
    problem = Problem(
        design.likelihood,
        design.offsets,
        tuple(make_learners(design, d.name, df, not d.has_intercept) for d in family.definitions),
        np.array(list(steps.values())),
        family.predictor_scales(_without_offset(family, design.response, design.offsets)),
        step is None,
        bool(cyclic),
    )
    if not problem.updatable:
        raise InputError("Every term is zero in the fitted rows. Add an intercept or other terms.")
    return problem


def by_parameter(what: str, value: Any, names: Sequence[str]) -> dict[str, Any]:
    """An option that is None, one value for all parameters, or a dict of some."""
    if isinstance(value, Mapping):
        return {check_choice("parameter", name, names, what): x for name, x in value.items()}
    return {} if value is None else dict.fromkeys(names, value)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _without_offset(family: Family, response: Response, offsets: Array) -> Response:
    """An offset in a location shifts the response, and is no part of its spread."""
    first = family.definitions[0]
    shifts = first.has_units and first.link == "identity" and first.domain == "real"
    if not shifts or not offsets[0].any() or np.ptp(response.y - offsets[0]) == 0:
        return response
    bounds = None if response.bounds is None else response.bounds - offsets[0]
    return replace(response, y=response.y - offsets[0], bounds=bounds)
