"""The values that a response can take."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_sofr.base.arrays import Array


@dataclass(frozen=True)
class Support:
    """`advice` names families that have it, and `ends` are its infimum and supremum."""

    description: str
    contains: Callable[[Array], Array]
    advice: str
    ends: tuple[float, float] = (0, np.inf)


# From the narrowest to the widest.
SUPPORTS = {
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


def fitting_families(y: Array) -> str:
    """Families whose support holds all of `y`."""
    fitting = (support for support in SUPPORTS.values() if support.contains(y).all())
    return next(fitting, SUPPORTS["real"]).advice
