"""The likelihood of a response that some rows know only to lie beyond or between bounds."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.backends import Math, log_chance
from bayes_sofr.families.base import Family, Pull
from bayes_sofr.families.response import ABOVE, BELOW, BETWEEN, EXACT, Response


class Tail(Family):
    """The chance of rows of one kind, as the density of a family, which gives it derivatives."""

    def __init__(self, family: Family, kind: int) -> None:
        self.family, self.side = family, kind
        self.name, self.definitions = family.name, family.definitions
        self.known = (*family.known, *["upper"] * (kind == BETWEEN))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tail) and (self.family, self.side) == (other.family, other.side)

    def __hash__(self) -> int:
        return hash((self.family, self.side))

    @property
    def has_default_links(self) -> bool:
        return self.family.has_default_links

    def accepts(self, parameters: Mapping[str, Array]) -> Any:
        return self.family.accepts(parameters)

    def from_predictors(self, m: Math, eta: Any) -> dict[str, Any]:
        return self.family.from_predictors(m, eta)

    def log_density_in(self, m: Math, y: Any, /, upper: Any = None, **parameters: Any) -> Any:
        def tail(bound: Array, side: int) -> Any:
            return self.family.log_tail_in(m, bound, side, **parameters)

        if self.side != BETWEEN:
            return tail(y, self.side)
        # A difference of the smaller tails loses no digits.
        above, below = tail(y, ABOVE), tail(upper, BELOW)
        larger = m.where(above < below, above, below)
        smaller = m.where(above < below, tail(upper, ABOVE), tail(y, BELOW))
        return larger + log_chance(m, -m.expm1(smaller - larger))


@dataclass(frozen=True, eq=False)
class Censored:
    """It has a family's derivatives, for a response with rows of any kind."""

    family: Family

    def parts(self, response: Response) -> Iterator[tuple[Family, Array, Response]]:
        for kind, rows, own in response.parts:
            if kind == EXACT:
                yield self.family, rows, own
            else:
                yield self.family.censored(kind) or Tail(self.family, kind), rows, own

    def log_density(self, response: Response, parameters: dict[str, Array]) -> Array:
        total = np.zeros(np.broadcast_shapes(response.y.shape, *map(np.shape, parameters.values())))
        for family, rows, own in self.parts(response):
            total[..., rows] = family.log_density(own.y, **select(parameters, rows) | own.known)
        return total

    def score(self, response: Response, eta: Array) -> tuple[Array, Array]:
        log_density, gradient = np.zeros(eta.shape[1]), np.zeros(eta.shape)
        with np.errstate(all="ignore"):  # in the branch that a tail does not take
            for family, rows, own in self.parts(response):
                log_density[rows], gradient[:, rows] = family.score(own, eta.take(rows, axis=1))
        return log_density, gradient

    def curvature(self, response: Response, eta: Array, score: Array) -> Array:
        total = np.zeros((len(eta), *eta.shape))
        return self._by_parts(lambda family: family.curvature, response, eta, score, total)

    def skew(self, response: Response, eta: Array, covariance: Array) -> Array:
        total = np.zeros(eta.shape)
        return self._by_parts(lambda family: family.skew, response, eta, covariance, total)

    @np.errstate(all="ignore")
    def _by_parts(
        self,
        method: Callable[[Family], Any],
        response: Response,
        eta: Array,
        other: Array,
        total: Array,
    ) -> Array:
        for family, rows, own in self.parts(response):
            total[..., rows] = method(family)(
                own, eta.take(rows, axis=1), other.take(rows, axis=-1)
            )
        return total


def select(parameters: dict[str, Array], rows: Array) -> dict[str, Array]:
    """Some rows of a family's arguments, of which a constant one may have a single column."""
    return {name: x if x.shape[-1] == 1 else x[..., rows] for name, x in parameters.items()}


def pulls_of(family: Family, response: Response) -> list[Pull]:
    """A row that is censored on one side pulls the location that way for ever."""
    if not response.is_censored:
        return family.pulls(response)
    if family.links[family.parameters[0]] in ("inverse", "sqrt"):
        return []
    kinds = response.kinds
    exact, signs = np.flatnonzero(kinds == EXACT), np.where(np.abs(kinds) == 1, kinds, 0)
    signs *= family.direction
    for pull in family.pulls(response.take(exact)) if len(exact) else ():
        if list(pull.factors) == [0]:
            signs[exact[pull.rows]] = pull.signs
    level = {q: float(d.stands_in) for q, d in enumerate(family.definitions) if d.stands_in}
    rows = np.concatenate([own for _, own, _ in response.parts])
    return [Pull({0: 1.0} | level, rows, signs[rows])]
