"""What every engine returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Note


@dataclass(frozen=True)
class Settings:
    """`start` is a nearby fit's (coefficients, log sds), for a warm start."""

    seed: int = 0
    draws: int = 1000
    tune: int = 400
    chains: int = 4
    algorithm: str = "rs"
    progress: bool | None = None
    start: tuple[Array, Array] | None = None


@dataclass(frozen=True, eq=False)
class Estimate:
    """Coefficients are in the engines' coordinates, and draws are rows, chain after chain.

    `covariance` and `edf` (one value a coefficient) are conditional on `log_sd`. `details`
    holds what only some engines have, as arrays and plain values, and is saved with the rest.
    """

    method: str
    seed: int
    point: Array
    draws: Array
    chains: int
    log_sd: Array
    log_sd_draws: Array
    covariance: Array | None
    edf: Array | None
    details: dict[str, Any] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()

    @property
    def is_gaussian(self) -> bool:
        """Whether the posterior is taken to be exactly N(point, covariance)."""
        return self.method in ("laml", "backfit")

    def thinned(self, most: int) -> Array:
        """Positions of at most `most` draws, in neighbouring pairs, which are antithetic."""
        count = len(self.draws)
        if count <= most:
            return np.arange(count)
        pairs = np.arange(most // 2) * (count // 2) // (most // 2)
        return (2 * pairs[:, None] + np.arange(2)).ravel()
