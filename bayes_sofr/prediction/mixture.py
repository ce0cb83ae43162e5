"""Finite mixtures over draws of families' parameters, held in memory for a few rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.base import Family
from bayes_sofr.families.censoring import parameters_in_rows

# A family's arguments by name. A parameter has the shape (draws, rows), or (draws, 1) if it is
# the same in all rows. A known quantity, such as the number of trials, has the shape (rows,).
Draws: TypeAlias = dict[str, Array]


def average(values: Array) -> Array:
    """Return the mean over the draws (the first axis), leaving out those that are NaN."""
    with np.errstate(invalid="ignore"):
        mean = np.mean(values, axis=0)
        if not np.isnan(mean).any():
            return mean
        is_defined = ~np.isnan(values)
        return np.sum(values, axis=0, where=is_defined) / is_defined.sum(axis=0)


@dataclass(frozen=True, eq=False)
class Component:
    """An equally weighted mixture of one family over draws of its parameters.

    `point` has the parameters at a point estimate, by row. It only speeds up the search for
    quantiles, which otherwise starts from the first draw.
    """

    family: Family
    draws: Draws
    point: Draws | None = None

    @property
    def n_draws(self) -> int:
        """The number of draws."""
        return len(self.draws[self.family.parameters[0]])

    def take(self, rows: Array | slice) -> Self:
        """Return the component for some of its rows."""
        point = None if self.point is None else parameters_in_rows(self.point, rows)
        return replace(self, draws=parameters_in_rows(self.draws, rows), point=point)

    def take_draws(self, chosen: Array | slice) -> Self:
        """Return the component with only the chosen draws."""
        draws = {name: x[chosen] if x.ndim == 2 else x for name, x in self.draws.items()}
        return replace(self, draws=draws)

    def rough_quantile(self, probability: float | Array) -> Array:
        """Return the family's quantile at the point estimate, or else at the first draw."""
        first_draw = {name: x[0] if x.ndim == 2 else x for name, x in self.draws.items()}
        return self.family.quantile(probability, **(self.point or first_draw))


@dataclass(frozen=True, eq=False)
class Mixture:
    """A weighted mixture of components, each with the same rows. The weights sum to one."""

    components: tuple[Component, ...]
    weights: Array

    @classmethod
    def of(cls, family: Family, draws: Draws, point: Draws | None = None) -> Self:
        """Return the mixture that has a single component."""
        return cls((Component(family, draws, point),), np.ones(1))

    @classmethod
    def joined(cls, mixtures: Sequence["Mixture"], weights: Array) -> Self:
        """Return the weighted mixture of several mixtures."""
        components = tuple(component for mixture in mixtures for component in mixture.components)
        shares = [weight * x.weights for weight, x in zip(weights, mixtures, strict=True)]
        return cls(components, np.concatenate(shares))

    @property
    def family(self) -> Family:
        """The first component's family. All have its classes, point masses and kind of support."""
        return self.components[0].family

    @property
    def has_cdf(self) -> bool:
        """Whether every component has a cumulative distribution function."""
        return all(component.family.has_cdf for component in self.components)

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return self.components[0].draws[self.family.parameters[0]].shape[-1]

    def take(self, rows: Array | slice) -> Self:
        """Return the mixture for some of its rows."""
        return replace(self, components=tuple(x.take(rows) for x in self.components))

    @np.errstate(all="ignore")  # a draw may lie outside a parameter's domain, or have no mean
    def expectation(self, function: Callable[[Family, Draws], Array]) -> Array:
        """Return the weighted average of `function(family, draws)` over components and draws."""
        means = (average(function(x.family, x.draws)) for x in self.components)
        terms = [weight * mean for weight, mean in zip(self.weights, means, strict=True)]
        return sum(terms[1:], terms[0])

    def mean(self) -> Array:
        """Return the mean of the response in each row."""
        return self.expectation(lambda family, draws: family.mean(**draws))

    def cdf(self, y: Array) -> Array:
        """Return P(Y <= y) in each row."""
        return self.expectation(lambda family, draws: family.cdf(y, **draws))

    def density(self, y: Array | int) -> Array:
        """Return the density at y in each row, or the probability of y if that has mass."""
        return self.expectation(lambda family, draws: np.exp(family.log_density(y, **draws)))

    def tails(self, y: Array) -> Array:
        """Return P(Y < y), P(Y = y) and P(Y > y), with the shape (3, rows)."""
        return self.expectation(lambda family, draws: stack_tails(family.tails(y, **draws)))

    def class_probabilities(self) -> dict[str, Array]:
        """Return each class's probability in each row, under the name `p_<class>`."""
        return {f"p_{level}": self.density(code) for code, level in enumerate(self.family.levels)}


def stack_tails(tails: Sequence[Array]) -> Array:
    """Join three arrays by draw and row into one of the shape (draws, 3, rows)."""
    return np.stack(np.broadcast_arrays(*map(np.atleast_2d, tails)), axis=1)
