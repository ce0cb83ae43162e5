"""What a family needs of a distribution whose parameters have been given."""

from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bayes_sofr.base.arrays import Array

# The shape of a random sample. None stands for the shape of the parameters.
SampleShape: TypeAlias = int | tuple[int, ...] | None


class FrozenDistribution(Protocol):
    """A distribution with given parameters, which has the methods of a frozen one in SciPy.

    Arguments broadcast against the parameters.
    """

    def cdf(self, y: ArrayLike, /) -> Array:
        """Return P(Y <= y)."""

    def sf(self, y: ArrayLike, /) -> Array:
        """Return the survival function, P(Y > y)."""

    def ppf(self, p: ArrayLike, /) -> Array:
        """Return the quantile: the least y whose cdf reaches p."""

    def mean(self) -> Array:
        """Return the expected value, which is not finite where the distribution has none."""


class SampleableDistribution(FrozenDistribution, Protocol):
    """A frozen distribution with a sampler of its own, which is faster than its quantile."""

    def rvs(self, size: SampleShape, random_state: np.random.Generator) -> Array:
        """Draw random values in the shape `size`."""


class PymcEquivalent(NamedTuple):
    """The name of a distribution's class in PyMC, and the keyword arguments to give it."""

    name: str
    arguments: Mapping[str, object]


def scipy_stats() -> ModuleType:
    """Return the module `scipy.stats`, imported on first use because that takes about a second."""
    from scipy import stats

    return stats
