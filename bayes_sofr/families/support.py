"""The sets of values that a response can take."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from bayes_sofr.base.arrays import Array

SupportName: TypeAlias = Literal[
    "binary", "count", "unit", "closed_unit", "positive", "real", "time"
]


@dataclass(frozen=True)
class Support:
    """The set of values that a family's response can take.

    Attributes
    ----------
    description : str
        Completes the sentence "The family needs a response that is ...".
    contains : callable
        Tells for each value of an array whether it is in the set.
    example_families : str
        Families with this support, which error messages suggest.
    ends : tuple of float
        The infimum and the supremum.
    """

    description: str
    contains: Callable[[Array], Array]
    example_families: str
    ends: tuple[float, float] = (0, np.inf)


# From the narrowest to the widest.
SUPPORTS: dict[SupportName, Support] = {
    "binary": Support("0 or 1", lambda y: (y == 0) | (y == 1), "bernoulli", (0, 1)),
    "count": Support(
        "a whole number of at least 0",
        lambda y: (y >= 0) & (y == np.floor(y)) & (y < np.inf),
        "poisson or negative_binomial",
    ),
    "unit": Support("strictly between 0 and 1", lambda y: (y > 0) & (y < 1), "beta", (0, 1)),
    "closed_unit": Support(
        "from 0 to 1", lambda y: (y >= 0) & (y <= 1), "zero_one_inflated_beta", (0, 1)
    ),
    "positive": Support("above 0", lambda y: (y > 0) & (y < np.inf), "gamma or lognormal"),
    "real": Support("finite", np.isfinite, "normal or skew_t", (-np.inf, np.inf)),
    "time": Support("at least 0", lambda y: (y >= 0) & (y < np.inf), "cox"),
}


def suggest_families(y: Array) -> str:
    """Return the names, for a message, of families with the narrowest support that holds all y."""
    for support in SUPPORTS.values():
        if support.contains(y).all():
            return support.example_families
    return SUPPORTS["real"].example_families
