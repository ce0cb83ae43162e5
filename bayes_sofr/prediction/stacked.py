"""The weighted mixture of several predictive distributions of the same rows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.base.notes import Note
from bayes_sofr.families.base import Family
from bayes_sofr.families.response import Response
from bayes_sofr.prediction.distribution import Distribution, Simulated, apportion
from bayes_sofr.prediction.mixture import Mixture


@dataclass(frozen=True, eq=False)
class StackedDistribution(Distribution):
    """The mixture of the `parts`, with `weights` that sum to one."""

    parts: tuple[Distribution, ...]
    weights: Array

    @property
    def families(self) -> tuple[Family, ...]:
        """The families of all the parts."""
        return tuple(family for part in self.parts for family in part.families)

    @property
    def response(self) -> Response:
        """The observed response, which the parts share."""
        return self.parts[0].response

    def take(self, rows: Array | slice) -> Self:
        """Return the distribution of these rows alone."""
        return replace(self, parts=tuple(part.take(rows) for part in self.parts))

    def mixture(self) -> Mixture:
        """Return the parts' draws as one mixture, in which each part has its weight."""
        return Mixture.joined([part.mixture() for part in self.parts], self.weights)

    def parameter_posterior(self) -> Mixture:
        """Return the parts' draws of the parameters, in which each part has its weight."""
        return Mixture.joined([part.parameter_posterior() for part in self.parts], self.weights)

    def log_density(self) -> Array:
        """Return the log of the weighted mean of the parts' densities, for each row."""
        return self._mix_logs([part.log_density() for part in self.parts])

    def deviance(self) -> Array:
        """Return -2 log f(y) for each row, where f mixes the parts at their point estimates."""
        return -2 * self._mix_logs([-part.deviance() / 2 for part in self.parts])

    def deviance_warnings(self) -> list[Note]:
        """Return the parts' warnings about their deviances, each once."""
        return list(dict.fromkeys(note for part in self.parts for note in part.deviance_warnings()))

    def tails(self) -> Array:
        """Return the weighted chances of a value below, at and above each observed one."""
        return np.tensordot(self.weights, [part.tails() for part in self.parts], 1)

    def simulate(self, rng: np.random.Generator) -> Simulated:
        """Return draws of the response, as many as the part with the fewest has.

        Each draw takes all its rows from one part, which keeps their correlation. There are no
        draws of parameters, as those differ in meaning between the parts.
        """
        responses = [part.simulate(rng).response for part in self.parts]
        counts = apportion(self.weights, min(map(len, responses)))
        chosen = [
            draws[rng.choice(len(draws), count, replace=False)]
            for draws, count in zip(responses, counts, strict=True)
        ]
        return Simulated({}, rng.permutation(np.vstack(chosen)))

    def _mix_logs(self, log_densities: list[Array]) -> Array:
        """Return the log of the weighted sum of the parts' densities, given their logs."""
        if len(self) == 0:
            return np.empty(0)
        return special.logsumexp(log_densities, b=self.weights[:, None], axis=0)
