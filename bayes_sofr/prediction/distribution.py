"""The predictive distribution of some rows, whatever made it.

A subclass says how to take some of the rows, and gives their `Mixture`. Means, quantiles, scores
and residuals follow from that, a few rows at a time, so that no large array of draws is held.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.base.parallel import in_threads
from bayes_sofr.errors import InputError
from bayes_sofr.families.base import Family
from bayes_sofr.families.likelihood import Likelihood
from bayes_sofr.families.response import Response
from bayes_sofr.prediction.crps import mixture_crps
from bayes_sofr.prediction.mixture import Draws, Mixture, stack_tails
from bayes_sofr.prediction.quantiles import mixture_quantiles

# The columns of a table, by name, each with one value for each row.
Columns: TypeAlias = dict[str, Array]
Computed = TypeVar("Computed")

# A mixture's quantiles are smooth in the draws, so more would change them by about 0.1% of an
# interval's width, at several evaluations of the cdf for each.
MIXTURE_DRAWS = 1000
_ROWS_IN_A_CHUNK = 256


class Simulated(NamedTuple):
    """Draws of the response and of any parameters, each of the shape (draws, rows)."""

    parameters: Draws
    response: Array


class Distribution(ABC):
    """The predictive distribution of each of some rows, with what was observed in them."""

    @property
    @abstractmethod
    def families(self) -> tuple[Family, ...]:
        """The families that it mixes."""

    @property
    @abstractmethod
    def response(self) -> Response:
        """The observed responses, which are NaN for new rows that have none."""

    @abstractmethod
    def take(self, rows: Array | slice) -> Self:
        """Return the distribution of some of the rows."""

    @abstractmethod
    def mixture(self) -> Mixture:
        """Return all rows' distributions in memory, over about `MIXTURE_DRAWS` draws at most."""

    def parameter_posterior(self) -> Mixture:
        """Return every draw of the parameters, to judge how uncertain a function of them is."""
        return self.mixture()

    @property
    def family(self) -> Family:
        """The first family. All have its classes, point masses and kind of support."""
        return self.families[0]

    def __len__(self) -> int:
        return len(self.response.y)

    def chunks(self) -> Iterator[Self]:
        """Yield the distributions of a few consecutive rows at a time; one, if there are none."""
        for start in range(0, max(len(self), 1), _ROWS_IN_A_CHUNK):
            yield self.take(slice(start, start + _ROWS_IN_A_CHUNK))

    def map_chunks(self, function: Callable[[Self], Computed]) -> list[Computed]:
        """Apply a function to each of the `chunks`, on all cores."""
        if len(self) <= _ROWS_IN_A_CHUNK:
            return [function(self)]

        def of_chunk(start: int) -> Computed:
            return function(self.take(slice(start, start + _ROWS_IN_A_CHUNK)))

        return in_threads(of_chunk, range(0, len(self), _ROWS_IN_A_CHUNK))

    def columns(self, level: float) -> Columns:
        """Return the table of `predict`, with intervals that have the probability `level`."""
        return concatenate_columns(self.map_chunks(lambda chunk: chunk.chunk_columns(level)))

    def chunk_columns(self, level: float) -> Columns:
        """Return the `columns` of rows that are few enough to be held in memory."""
        mixture = self.mixture()
        if self.family.kind == "categorical":
            return mixture.class_probabilities()
        interval = interval_columns(mixture, level)
        return {"mean": mixture.mean()} | interval | mixture.class_probabilities()

    def interval_columns(self, level: float) -> Columns:
        """Return the `median`, and the `lower` and `upper` ends of the central interval."""
        return concatenate_columns(self.map_chunks(lambda x: interval_columns(x.mixture(), level)))

    def quantiles(self, probabilities: Sequence[float]) -> Array:
        """Return quantiles of the shape (probabilities, rows). Classes count by position."""
        for family in self.families:
            require_cdf(family, "quantiles")
        return np.hstack(self.map_chunks(lambda x: mixture_quantiles(x.mixture(), probabilities)))

    def log_density(self) -> Array:
        """Return the log predictive density of each row's observed response."""
        return np.concatenate(self.map_chunks(_log_density_of_mixture))

    def deviance(self) -> Array:
        """Return -2 log f(y) for each row, at the point estimate if there is one."""
        return -2 * self.log_density()

    def deviance_warnings(self) -> list[Note]:
        """Return the reasons, if any, why the deviance of these rows would mislead."""
        return []

    def crps(self) -> Array:
        """Return each row's continuous ranked probability score; NaN with censoring or no cdf."""
        if self.response.bounds is not None:
            return np.full(len(self), np.nan)
        # The loop over rows is in Python, so threads would gain nothing.
        return np.concatenate([mixture_crps(x.mixture(), x.response.y) for x in self.chunks()])

    def tails(self) -> Array:
        """Return the chances of a value below, at and above each observed one, as (3, rows).

        They are taken at the point estimate if there is one.
        """
        return np.hstack([_tails_of_mixture(chunk) for chunk in self.chunks()])

    def quantile_residuals(self, rng: np.random.Generator) -> Array:
        """Return Dunn and Smyth's (1996) residuals, which are standard normal for a right model.

        They are randomised within a point mass, or within the bounds of a censored row.
        """
        for family in self.families:
            require_cdf(family, "quantile residuals")
        below, mass, above = self.tails()
        return normal_scores(below, mass, above, rng.random(len(self)))

    def simulate(self, rng: np.random.Generator) -> Simulated:
        """Return `MIXTURE_DRAWS` draws of each row's response."""
        mixture = self.mixture()
        counts = apportion(mixture.weights, MIXTURE_DRAWS)
        parts = []
        for component, count in zip(mixture.components, counts, strict=True):
            draws = component.take_draws(rng.integers(component.n_draws, size=count)).draws
            parts.append(component.family.sample((count, len(self)), seed=rng, **draws))
        return Simulated({}, rng.permutation(np.vstack(parts)))


@dataclass(frozen=True, eq=False)
class DrawnDistribution(Distribution):
    """A predictive distribution that is given by draws in memory.

    `log_densities`, if given, are those of the observed responses, from a more exact calculation
    than the average over these draws.
    """

    draws: Mixture
    observed: Response
    log_densities: Array | None = None

    @property
    def families(self) -> tuple[Family, ...]:
        """The family of each component of the draws."""
        return tuple(component.family for component in self.draws.components)

    @property
    def response(self) -> Response:
        """The observed response of the rows."""
        return self.observed

    def take(self, rows: Array | slice) -> Self:
        """Return the distribution of these rows alone."""
        log_densities = None if self.log_densities is None else self.log_densities[rows]
        return type(self)(self.draws.take(rows), self.observed.take(rows), log_densities)

    def mixture(self) -> Mixture:
        """Return the stored draws, as a mixture."""
        return self.draws

    def log_density(self) -> Array:
        """Return each row's stored log density, or compute it from the draws if there is none."""
        return super().log_density() if self.log_densities is None else self.log_densities


def _log_density_of_mixture(distribution: Distribution) -> Array:
    """Return the log density of each observed response under the distribution's `mixture`."""
    mixture = distribution.mixture()
    by_component = []
    for component in mixture.components:
        likelihood = Likelihood(component.family, distribution.response)
        by_draw = likelihood.log_density(component.draws)
        by_component.append(special.logsumexp(by_draw, axis=0) - np.log(component.n_draws))
    return special.logsumexp(by_component, b=mixture.weights[:, None], axis=0)


def _tails_of_mixture(distribution: Distribution) -> Array:
    """Return the `tails` of each observed response under the distribution's `mixture`."""

    def tails(family: Family, draws: Draws) -> Array:
        return stack_tails(Likelihood(family, distribution.response).tails(draws))

    return distribution.mixture().expectation(tails)


def interval_columns(mixture: Mixture, level: float) -> Columns:
    """Return the `median`, and the `lower` and `upper` ends of the central interval."""
    quantiles = mixture_quantiles(mixture, [0.5, (1 - level) / 2, (1 + level) / 2])
    return dict(zip(("median", "lower", "upper"), quantiles, strict=True))


def concatenate_columns(tables: Sequence[Columns]) -> Columns:
    """Put tables with the same columns below each other."""
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def apportion(weights: Array, total: int) -> Array:
    """Return whole numbers that sum to `total`, each within one of its weight's share of that."""
    return np.diff(np.round(np.cumsum(weights) / weights.sum() * total).astype(int), prepend=0)


def normal_scores(below: Array, mass: Array, above: Array, uniforms: Array) -> Array:
    """Return the standard normal quantiles at the probabilities `below + uniforms * mass`."""
    lower_tail = below + uniforms * mass
    upper_tail = above + (1 - uniforms) * mass
    # Working from the nearer tail keeps large residuals accurate.
    size = -special.ndtri(np.maximum(np.minimum(lower_tail, upper_tail), 1e-308))
    return np.where(lower_tail < upper_tail, -size, size)


def class_labels(family: Family, positions: Array) -> Array:
    """Return the classes at these positions, keeping NaN. Other responses are left as they are."""
    if not family.levels:
        return positions
    is_numeric = not any(isinstance(level, str) for level in family.levels)
    labels = np.array([*family.levels, np.nan], dtype=float if is_numeric else object)
    return labels[np.nan_to_num(positions, nan=-1).astype(int)]


def require_cdf(family: Family, what: str) -> None:
    """Raise an `InputError` if the family has no cdf, which `what` needs."""
    if not family.has_cdf:
        raise InputError(
            f"The family {family.name} has no cdf, and so no {what}. "
            "Use predict() and log_density() instead."
        )
