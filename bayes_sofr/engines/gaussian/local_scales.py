"""Proposals for the many prior sds of the terms with `local=True`.

They depend on one another too much for a histogram along each. Instead the likelihood is replaced
by its quadratic at a mode, with all other terms integrated out. It is then that of a regression

    z ~ N(R b, I),    b_i ~ N(0, v_i),

in which log v is linear in the log prior sds. The coefficients b integrate out too, which leaves
z ~ N(0, I + R diag(v) R'). Hamiltonian Monte Carlo samples the sds from that, and the engines'
importance weights correct for the quadratic.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Layout, LocalFunction
from bayes_sofr.engines.gaussian.algebra import submatrix
from bayes_sofr.engines.gaussian.hamiltonian import HamiltonianSampler
from bayes_sofr.engines.gaussian.mode import Mode
from bayes_sofr.engines.priors.hyperprior import log_sd_density
from bayes_sofr.engines.priors.joint_prior import JointPrior

POINTS_PER_ROUND = 512
# Rounds of points are added until their effective number reaches this.
ENOUGH_EFFECTIVE_POINTS = 200

_CHAINS = 16
# Coefficient functions whose posteriors are correlated less than this are sampled apart.
_MIN_CORRELATION = 0.3
# A direction in which the data have less than this share of the prior's precision is rounding.
_NEGLIGIBLE_INFORMATION = 1e-11
# The largest signal-to-noise ratio of one coefficient that leaves I + R diag(v) R' invertible.
_MAX_SIGNAL_TO_NOISE = 1e7
_FIRST_GUESS_AT_SD = 1.5


@dataclass(frozen=True, eq=False)
class _CollapsedPosterior:
    """The posterior of some log prior sds, with every coefficient integrated out.

    Attributes
    ----------
    root, response : arrays
        R and z of the module's docstring, for coefficients in units of their prior sds at `centre`.
    slopes : array of shape (sds, coefficients)
        The derivatives of the coefficients' log prior sds.
    centre : array of shape (sds,)
        The log sds of the mode at which the quadratic was taken.
    forms : array
        Their hyperpriors, as in `JointPrior`.
    """

    root: Array
    response: Array
    slopes: Array
    centre: Array
    forms: Array

    @np.errstate(all="ignore")  # a trajectory that overflows is rejected
    def __call__(self, log_sds: Array) -> tuple[Array, Array]:
        """Return the log density at each row of `log_sds`, up to a constant, and its gradient."""
        sds = np.exp((log_sds - self.centre) @ self.slopes)
        is_possible = (sds * np.linalg.norm(self.root, axis=0) < _MAX_SIGNAL_TO_NOISE).all(axis=1)
        scaled = self.root * np.where(is_possible[:, None], sds, 0)[:, None]
        covariance = scaled @ scaled.mT + np.eye(len(self.response))
        precision = np.linalg.inv(covariance)
        weighted = precision @ self.response
        log_likelihood = -(np.linalg.slogdet(covariance).logabsdet + weighted @ self.response) / 2
        squared_means = np.einsum("ci,cij->cj", weighted, scaled) ** 2
        edf = np.einsum("cij,cij->cj", scaled, precision @ scaled)
        hyperprior = log_sd_density(log_sds, self.forms)
        log_density = np.where(is_possible, log_likelihood + hyperprior.value.sum(axis=1), -np.inf)
        return log_density, (squared_means - edf) @ self.slopes.T + hyperprior.slope


class LocalScaleProposal:
    """An importance proposal for the free prior sds of a model's local terms, made at a mode."""

    def __init__(
        self, layout: Layout, prior: JointPrior, mode: Mode, rng: np.random.Generator
    ) -> None:
        self._samplers = []
        for function in _merge_dependent(layout.local_functions, mode):
            sds = function.sds[prior.is_free[function.sds]]
            posterior = _collapse(prior, mode, function.coefficients, sds)
            starts = posterior.centre + rng.standard_normal((_CHAINS, len(sds)))
            scales = np.full(len(sds), _FIRST_GUESS_AT_SD)
            sampler = HamiltonianSampler(posterior, starts, scales, rng)
            at_centre = posterior(posterior.centre[None])[0]
            self._samplers.append((sds, sampler, at_centre))

    def fill(self, log_sds: Array) -> Array:
        """Write draws of the local terms' log sds into the rows of `log_sds`.

        Returns each row's log proposal density, less that at the mode's sds.
        """
        log_densities = np.zeros(len(log_sds))
        for sds, sampler, at_centre in self._samplers:
            log_sds[:, sds], log_density = sampler.sample(len(log_sds))
            log_densities += log_density - at_centre
        return log_densities


def _merge_dependent(functions: tuple[LocalFunction, ...], mode: Mode) -> list[LocalFunction]:
    """Join the coefficient functions that share a prior sd, or whose posteriors are correlated."""
    is_linked = np.eye(len(functions), dtype=bool)
    for i, j in zip(*np.triu_indices(len(functions), 1), strict=True):
        first, second = functions[i], functions[j]
        shares_sd = np.isin(first.sds, second.sds).any()
        is_linked[i, j] = shares_sd or _largest_correlation(mode, first, second) > _MIN_CORRELATION
    count, labels = connected_components(is_linked, directed=False)
    merged = []
    for label in range(count):
        members = [functions[i] for i in np.flatnonzero(labels == label)]
        coefficients = np.concatenate([member.coefficients for member in members])
        sds = np.unique(np.concatenate([member.sds for member in members]))
        merged.append(LocalFunction(coefficients, sds))
    return merged


def _largest_correlation(mode: Mode, first: LocalFunction, second: LocalFunction) -> float:
    """Return the first canonical correlation of two functions' coefficients in the posterior."""
    size = len(first.coefficients)
    covariance = submatrix(mode.covariance, np.append(first.coefficients, second.coefficients))
    forward = np.linalg.solve(covariance[:size, :size], covariance[:size, size:])
    backward = np.linalg.solve(covariance[size:, size:], covariance[size:, :size])
    return float(np.sqrt(np.abs(np.linalg.eigvals(forward @ backward)).max()))


def _collapse(
    prior: JointPrior, mode: Mode, coefficients: Array, sds: Array
) -> _CollapsedPosterior:
    """Return the posterior of the prior `sds` of some `coefficients`, under the quadratic."""
    root_precision = np.sqrt(mode.precision[coefficients])
    covariance = root_precision[:, None] * submatrix(mode.covariance, coefficients) * root_precision
    # By direction, the share of the posterior precision that comes from the prior.
    prior_shares, directions = np.linalg.eigh(covariance)
    prior_shares = np.maximum(prior_shares, _MAX_SIGNAL_TO_NOISE**-2)
    information = 1 / prior_shares - 1
    is_seen = information > _NEGLIGIBLE_INFORMATION
    directions = directions[:, is_seen]
    root_information = np.sqrt(information[is_seen])
    means = (root_precision * mode.coefficients[coefficients]) @ directions
    assert prior.exponents is not None
    slopes = (prior.weights > 0) + prior.exponents
    return _CollapsedPosterior(
        root=root_information[:, None] * directions.T,
        response=means / prior_shares[is_seen] / root_information,
        slopes=slopes[np.ix_(sds, coefficients)],
        centre=mode.log_sd[sds],
        forms=prior.forms[:, sds],
    )
