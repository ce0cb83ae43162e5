"""The likelihood of a response whose value, in some rows, is known only to lie within bounds."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.backends import floored_log
from bayes_sofr.families.base import Family
from bayes_sofr.families.operands import Backend, Operand, OperandT
from bayes_sofr.families.parameters import Pull
from bayes_sofr.families.response import ABOVE, BELOW, EXACT, CensoringKind, Response, TailSide


class LikelihoodPart(NamedTuple):
    """The rows of one kind of censoring, and the family whose density is their likelihood."""

    family: Family
    rows: Array | slice
    response: Response


class CensoringProbability(Family):
    """The probability that a value lies within a row's bounds, for one kind of censoring.

    It poses as a family with that probability for its density, and so inherits derivatives.
    """

    def __init__(self, family: Family, censoring: CensoringKind) -> None:
        self.family = family
        self.censoring = censoring
        self.name = family.name
        self.definitions = family.definitions
        is_one_sided = censoring in (ABOVE, BELOW)
        self.known = family.known if is_one_sided else (*family.known, "upper")

    def __eq__(self, other: object) -> bool:
        """Compare by value, so that a new instance finds the kernel of an earlier one."""
        if not isinstance(other, CensoringProbability):
            return False
        return (self.family, self.censoring) == (other.family, other.censoring)

    def __hash__(self) -> int:
        return hash((self.family, self.censoring))

    @property
    def has_default_links(self) -> bool:
        """Whether the underlying family has its default links."""
        return self.family.has_default_links

    def accepts(self, parameters: Mapping[str, Array]) -> Array | bool:
        """Return, elementwise, whether the parameters are within the underlying family's ranges."""
        return self.family.accepts(parameters)

    def from_predictors(self, m: Backend, eta: Sequence[OperandT] | Array) -> dict[str, OperandT]:
        """Return the underlying family's parameters at these predictors."""
        return self.family.from_predictors(m, eta)

    def log_density_in(self, m: Backend, y: Operand, /, **arguments: Operand) -> Operand:
        """Return the log-probability of a value above y, at or below y, or in (y, upper].

        The `arguments` are the family's parameters and, for an interval, its end "upper".
        """
        upper = arguments.pop("upper", y)

        def log_tail(bound: Operand, side: TailSide) -> Operand:
            # Bounds are data, and so are arrays whatever `m` is.
            return self.family.log_tail_in(m, cast(Array, bound), side, **arguments)

        if self.censoring == ABOVE:
            return log_tail(y, ABOVE)
        if self.censoring == BELOW:
            return log_tail(y, BELOW)
        # A difference of the smaller tails loses no digits.
        above = log_tail(y, ABOVE)
        below = log_tail(upper, BELOW)
        larger = m.where(above < below, above, below)
        smaller = m.where(above < below, log_tail(upper, ABOVE), log_tail(y, BELOW))
        return larger + floored_log(m, -m.expm1(smaller - larger))


@dataclass(frozen=True, eq=False)
class CensoredLikelihood:
    """A family's log-likelihood and its derivatives, for a mix of exact and censored rows.

    Shapes are as in `Family`. A row of which nothing is known contributes zero.
    """

    family: Family

    def parts(self, response: Response) -> Iterator[LikelihoodPart]:
        """Yield the rows of each kind of censoring, with the family that gives their likelihood."""
        for kind, rows, subset in response.parts:
            if kind == EXACT:
                family = self.family
            else:
                faster = self.family.censored(kind)
                family = faster or CensoringProbability(self.family, kind)
            yield LikelihoodPart(family, rows, subset)

    def log_density(self, response: Response, parameters: dict[str, Array]) -> Array:
        """Return each row's log-density, or the log-probability of its bounds if it is censored."""
        shape = np.broadcast_shapes(response.y.shape, *map(np.shape, parameters.values()))
        log_density = np.zeros(shape)
        for family, rows, subset in self.parts(response):
            arguments = parameters_in_rows(parameters, rows) | subset.known
            log_density[..., rows] = family.log_density(subset.y, **arguments)
        return log_density

    @np.errstate(all="ignore")  # here and below, for the branch that a tail does not take
    def score(self, response: Response, eta: Array) -> tuple[Array, Array]:
        """Return each row's log-likelihood, and its gradient in the predictors `eta`."""
        log_density = np.zeros(eta.shape[1])
        gradient = np.zeros(eta.shape)
        for family, rows, subset in self.parts(response):
            log_density[rows], gradient[:, rows] = family.score(subset, _take(eta, rows))
        return log_density, gradient

    @np.errstate(all="ignore")
    def curvature(self, response: Response, eta: Array, score: Array) -> Array:
        """Return minus the Hessian of each row's log-likelihood, given the gradient `score`."""
        curvature = np.zeros((len(eta), *eta.shape))
        for family, rows, subset in self.parts(response):
            curvature[..., rows] = family.curvature(subset, _take(eta, rows), _take(score, rows))
        return curvature

    @np.errstate(all="ignore")
    def skew(self, response: Response, eta: Array, covariance: Array) -> Array:
        """Return each row's third derivatives, contracted with the covariance of its predictors."""
        result = np.zeros(eta.shape)
        for family, rows, subset in self.parts(response):
            result[..., rows] = family.skew(subset, _take(eta, rows), _take(covariance, rows))
        return result


def _take(values: Array, rows: Array | slice) -> Array:
    """Return some rows of an array that has the rows on its last axis, keeping C order."""
    return values[..., rows] if isinstance(rows, slice) else values.take(rows, axis=-1)


def parameters_in_rows(parameters: dict[str, Array], rows: Array | slice) -> dict[str, Array]:
    """Return a family's parameters in some rows, which are on the last axis of each array.

    A parameter with a single column is the same in all rows, and is left as it is.
    """
    return {
        name: values if values.shape[-1] == 1 else values[..., rows]
        for name, values in parameters.items()
    }


def separation_constraints(family: Family, response: Response) -> list[Pull]:
    """Return the directions in which the likelihood can rise for ever, allowing for censoring.

    A row that is censored on one side fits ever better as the location moves to that side.
    """
    if not response.is_censored:
        return family.pulls(response)
    if family.definitions[0].link in ("inverse", "sqrt"):
        return []
    kinds = response.kinds
    signs = family.direction * np.where(np.isin(kinds, (ABOVE, BELOW)), kinds, 0)
    exact_rows = np.flatnonzero(kinds == EXACT)
    if len(exact_rows):
        for constraint in family.pulls(response.take(exact_rows)):
            if list(constraint.factors) == [0]:
                signs[exact_rows[constraint.rows]] = constraint.signs
    factors = {0: 1.0}
    for position, definition in enumerate(family.definitions):
        if definition.stands_in:
            factors[position] = float(definition.stands_in)
    rows = np.concatenate([part.rows for part in response.parts])
    return [Pull(factors, rows, signs[rows])]
