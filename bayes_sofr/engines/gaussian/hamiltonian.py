"""Hamiltonian Monte Carlo for a small, smooth density, with many short chains that move together.

NumPy then does each step for all chains at once. The chains also tune one another: their spread
gives the metric, and their mean acceptance the step length (Neal 2011, "MCMC using Hamiltonian
dynamics").
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from bayes_sofr.base.arrays import Array

# Takes points by row. Returns their log densities, and the gradients by row.
LogDensity: TypeAlias = Callable[[Array], tuple[Array, Array]]

_WARM_UP_TRAJECTORIES = 16
_TARGET_ACCEPTANCE = 0.75
# In standard deviations. A quarter of a Gaussian's period gives an independent point.
_TRAJECTORY_LENGTH = np.pi / 2
_FIRST_STEP_LENGTH = 0.25
_MAX_STEPS = 12
_STRAGGLING_SDS = 4.5


class _Chains(NamedTuple):
    """Each chain's current point, with its log density and gradient."""

    points: Array
    log_densities: Array
    gradients: Array


class HamiltonianSampler:
    """Chains that have been warmed up from the `starts`, and whose later points are draws.

    `scales` is a first guess at the density's standard deviation along each axis.
    """

    def __init__(
        self, log_density: LogDensity, starts: Array, scales: Array, rng: np.random.Generator
    ) -> None:
        self._log_density = log_density
        self._rng = rng
        self._chains = _Chains(starts, *log_density(starts))
        self._scales = scales
        self._step_length = _FIRST_STEP_LENGTH
        for trajectory in range(_WARM_UP_TRAJECTORIES):
            acceptance = self._advance()
            if trajectory >= _WARM_UP_TRAJECTORIES // 2:
                self._restart_stragglers()
            self._step_length *= np.exp(acceptance - _TARGET_ACCEPTANCE)
            # A running mean, as one set of points gives only a rough spread.
            self._scales = np.sqrt(0.75 * self._scales**2 + 0.25 * self._chains.points.var(axis=0))

    def sample(self, count: int) -> tuple[Array, Array]:
        """Return `count` further draws by row, and their log densities."""
        states: list[_Chains] = []
        while len(states) * len(self._chains.points) < count:
            self._advance()
            states.append(self._chains)
        points = np.concatenate([state.points for state in states])
        log_densities = np.concatenate([state.log_densities for state in states])
        return points[:count], log_densities[:count]

    def _restart_stragglers(self) -> None:
        """Move any chain that is still far out in the tail to the point of the best one.

        The log density of a Gaussian's draws in d dimensions has the sd sqrt(d / 2).
        """
        points, log_densities, _ = self._chains
        lowest = np.median(log_densities) - _STRAGGLING_SDS * np.sqrt(points.shape[1] / 2)
        sources = np.where(log_densities > lowest, np.arange(len(points)), log_densities.argmax())
        self._chains = _Chains(*(values[sources] for values in self._chains))

    def _advance(self) -> float:
        """Move each chain along one trajectory, if accepted. Return the mean acceptance chance."""
        start = self._chains
        momenta = self._rng.standard_normal(start.points.shape)
        end, end_momenta = self._leapfrog(start, momenta)
        gains = end.log_densities - start.log_densities
        gains += (np.vecdot(momenta, momenta) - np.vecdot(end_momenta, end_momenta)) / 2
        chances = np.exp(np.minimum(np.nan_to_num(gains, nan=-np.inf), 0))
        is_accepted = self._rng.random(len(chances)) < chances
        self._chains = _Chains(
            np.where(is_accepted[:, None], end.points, start.points),
            np.where(is_accepted, end.log_densities, start.log_densities),
            np.where(is_accepted[:, None], end.gradients, start.gradients),
        )
        return float(chances.mean())

    def _leapfrog(self, chains: _Chains, momenta: Array) -> tuple[_Chains, Array]:
        """Return the chains and their momenta at the end of a trajectory."""
        step_count = min(int(np.ceil(_TRAJECTORY_LENGTH / self._step_length)), _MAX_STEPS)
        # Some chains take short steps, so that none stays stuck where the density is sharp.
        lengths = self._step_length * self._rng.uniform(0.5, 1.5, (len(momenta), 1))
        steps = lengths * self._scales
        for _ in range(step_count):
            momenta = momenta + steps * chains.gradients / 2
            points = chains.points + steps * momenta
            chains = _Chains(points, *self._log_density(points))
            momenta = momenta + steps * chains.gradients / 2
        return chains, momenta
