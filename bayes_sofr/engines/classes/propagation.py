"""Expectation propagation (EP; Minka 2001) for given prior sds.

Each row's likelihood is replaced by a Gaussian "site" in that row's predictors. The posterior
without one site is its "cavity". A site is right when the cavity times the site has the same mean
and covariance as the cavity times the row's true likelihood. Unlike the curvature at a mode, that
also holds where the likelihood is a wall, as it is for classes that separate.

The moments come from quasi-random points, and so need nothing of a family but its density.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.gaussian.algebra import cholesky, solve
from bayes_sofr.engines.gaussian.information import (
    coefficient_gradient,
    information_matrix,
    predictor_covariance,
)
from bayes_sofr.engines.gaussian.mode import Mode
from bayes_sofr.engines.priors.joint_prior import JointPrior
from bayes_sofr.errors import FitError
from bayes_sofr.families.base import Family
from bayes_sofr.families.response import Response

_MAX_SWEEPS = 100
# The root mean square distance of the rows' moments from their targets, in posterior sds.
_TOLERANCE = 0.01
_ROUGH_TOLERANCE = 0.1
_FIRST_DAMPING = 0.7
_LEAST_DAMPING = 0.1
# One update may shrink a variance to this share of the cavity's, and no further.
_MIN_VARIANCE_SHARE = 0.01
_POINTS_PER_PREDICTOR = 64
_MIN_POINTS = 256
_CELLS_AT_ONCE = 2**16


class Sites(NamedTuple):
    """Each row's Gaussian stand-in for its log-likelihood, shift' eta - eta' precision eta / 2.

    Attributes
    ----------
    precision : array of shape (rows, predictors, predictors)
    shift : array of shape (rows, predictors)
    """

    precision: Array
    shift: Array

    @classmethod
    def at_constant_model(cls, design: Design) -> "Sites":
        """Return starting sites, from the gradient and its mean square in the constant model."""
        eta = design.layout.starts[:, None] + design.offsets
        _, score = design.likelihood.score(eta)
        precision = np.tile(score @ score.T / len(design), (len(design), 1, 1))
        return cls(precision, score.T + _times(precision, eta.T))

    def slopes(self, eta: Array) -> Array:
        """Return each site's gradient at the predictors `eta`, of shape (rows, predictors)."""
        return self.shift - _times(self.precision, eta)

    def log_values(self, eta: Array) -> Array:
        """Return each site's value at the predictors `eta`, of shape (rows, predictors)."""
        return np.vecdot(eta, self.shift + self.slopes(eta)) / 2


class RowCavities(NamedTuple):
    """Each row's predictors in the posterior without that row.

    Attributes
    ----------
    means : array of shape (rows, predictors)
    roots : array of shape (rows, predictors, predictors)
        Square roots of their covariances.
    log_densities : array of shape (rows,)
        The log-probability of the row's response under them.
    """

    means: Array
    roots: Array
    log_densities: Array


@dataclass(frozen=True, eq=False)
class Approximation:
    """The result of EP for one value of the prior sds.

    Attributes
    ----------
    gaussian : Mode
        The approximate posterior. Its `coefficients` are the mean.
    sites, cavities
        Those of the rows.
    log_evidence : float
        The log marginal likelihood and the log hyperpriors, up to a constant.
    converged : bool
    """

    gaussian: Mode
    sites: Sites
    cavities: RowCavities
    log_evidence: float
    converged: bool


class _SiteUpdate(NamedTuple):
    """What matching the moments gives, by row.

    `log_constants` scale the old sites to their rows' likelihoods, and `errors` are the squared
    distances of the present moments from their targets.
    """

    precision: Array
    shift: Array
    cavity_means: Array
    cavity_roots: Array
    log_densities: Array
    log_constants: Array
    errors: Array


class Propagation:
    """Runs EP on one design. `rng` fixes the quasi-random points, which all runs then share."""

    def __init__(self, design: Design, prior: JointPrior, rng: np.random.Generator) -> None:
        self.design = design
        self.prior = prior
        size = len(design.matrices)
        self._points = _normal_points(size, rng)
        # Each row turns the points its own way, so that their errors do not add up.
        self._turns = np.linalg.qr(rng.standard_normal((len(design), size, size))).Q
        # A frequency weight counts copies of a row, and a cavity lacks one copy, or all of less.
        self._shares = np.minimum(design.response.weights, 1)
        step = max(_CELLS_AT_ONCE // self._points.size, 1)
        self._chunks = [slice(start, start + step) for start in range(0, len(design), step)]
        self._likelihoods = [design.take(rows).likelihood for rows in self._chunks]

    def run(
        self, log_sd: Array, sites: Sites | None = None, floor: float = -np.inf
    ) -> Approximation:
        """Update all sites together, with damping, until the moments agree.

        They need only agree roughly if the log evidence is then below `floor`.
        """
        design = self.design
        sites = sites or Sites.at_constant_model(design)
        weights = design.response.weights
        damping = _FIRST_DAMPING
        error = np.inf
        mean = self.prior.location
        for _ in range(_MAX_SWEEPS):
            gaussian = gaussian_given_sites(design, self.prior, log_sd, sites, mean)
            mean = gaussian.coefficients
            update = self._match_moments(gaussian, sites)
            previous_error = error
            error = float(np.sqrt(np.average(update.errors, weights=weights)))
            log_evidence = self._log_evidence(gaussian, update)
            if error < (_ROUGH_TOLERANCE if log_evidence < floor else _TOLERANCE):
                break
            damping = max(damping / 2, _LEAST_DAMPING) if error > previous_error else damping * 1.2
            damping = min(damping, _FIRST_DAMPING)
            sites = Sites(
                sites.precision + damping * (update.precision - sites.precision),
                sites.shift + damping * (update.shift - sites.shift),
            )
        return Approximation(
            gaussian=gaussian,
            sites=sites,
            cavities=RowCavities(update.cavity_means, update.cavity_roots, update.log_densities),
            log_evidence=log_evidence,
            converged=error < _TOLERANCE,
        )

    def _log_evidence(self, gaussian: Mode, update: _SiteUpdate) -> float:
        """Return the log integral of the prior times the sites, each scaled to its likelihood."""
        penalty = self.prior.penalty(gaussian.log_sd)
        log_prior, _ = self.prior.unnormalised_log_density(gaussian.coefficients, penalty)
        log_prior = log_prior + self.prior.log_sd_terms(gaussian.log_sd)
        of_rows = self.design.response.weights @ update.log_constants
        return float(of_rows + log_prior - gaussian.half_log_determinant)

    def _match_moments(self, gaussian: Mode, sites: Sites) -> _SiteUpdate:
        """Return the sites under which each row's predictors would have the right moments."""
        means = gaussian.eta.T
        roots = _square_roots(predictor_covariance(self.design, gaussian.covariance).T)
        shares = self._shares[:, None]
        # By direction, the share of the posterior precision that is left without the site.
        removed = shares[..., None] * roots.mT @ sites.precision @ roots
        left, directions = np.linalg.eigh(np.eye(means.shape[1]) - removed)
        left = np.maximum(left, 1e-6)
        # From here on, predictors are in units in which the cavity is standard normal.
        cavity_roots = roots @ (directions / np.sqrt(left)[:, None])
        moves = _times(cavity_roots.mT, shares * sites.slopes(means))
        # Eigenvectors jump about between sweeps, and the points must not follow them.
        turns = directions.mT @ self._turns
        log_densities, offsets, covariances = self._tilted(means, cavity_roots, moves, turns)

        variances, axes = np.linalg.eigh(covariances)
        # A site that widened the cavity could leave the posterior without a covariance.
        variances = np.clip(variances, _MIN_VARIANCE_SHARE, 1)
        to_standard = np.linalg.inv(cavity_roots)
        to_axes = axes.mT @ to_standard
        precision = to_axes.mT @ ((1 / variances - 1)[..., None] * to_axes)
        targets = means + _times(cavity_roots, offsets)
        shift = _times(precision, targets) + _times(to_standard.mT, moves + offsets)

        change = axes * variances[:, None] @ axes.mT - left[:, None] * np.eye(means.shape[1])
        relative_change = change / np.sqrt(left[:, None] * left[..., None])
        errors = np.mean(offsets**2 / left + np.sum(relative_change**2, axis=2) / 4, axis=1)
        log_constants = log_densities + np.sum(moves**2 - np.log(left), axis=1) / 2
        return _SiteUpdate(
            precision=precision / shares[..., None],
            shift=shift / shares,
            cavity_means=means - _times(cavity_roots, moves),
            cavity_roots=cavity_roots,
            log_densities=log_densities,
            log_constants=log_constants / self._shares,
            errors=errors,
        )

    def _tilted(self, means: Array, roots: Array, moves: Array, turns: Array) -> tuple[Array, ...]:
        """Return the log integral, mean and covariance of each cavity times its row's likelihood.

        The moments are those of z, where the predictors are `means + roots z` and the cavity is
        N(-moves, I). The points are N(0, I), so they lie where the posterior is, even for a row
        that its cavity gets quite wrong. `turns` rotate them for each row.
        """
        points = self._points
        turned_roots = roots @ turns
        turned_moves = _times(turns.mT, moves)
        log_integrals = -np.vecdot(moves, moves) / 2
        offsets = np.empty(means.shape)
        squares = np.empty(roots.shape)
        for rows, likelihood in zip(self._chunks, self._likelihoods, strict=True):
            eta = (means[rows, :, None] + turned_roots[rows] @ points.T).transpose(1, 2, 0)
            # Where a probability rounds to zero or one, the floor keeps the weights defined.
            log_likelihood = np.fmax(likelihood.log_density(likelihood.parameters(eta)), -1e4)
            log_weights = (self._shares[rows] * log_likelihood).T - turned_moves[rows] @ points.T
            largest = log_weights.max(axis=1)
            weights = np.exp(log_weights - largest[:, None])
            totals = weights.sum(axis=1)
            weights /= totals[:, None]
            log_integrals[rows] += largest + np.log(totals / len(points))
            offsets[rows] = weights @ points
            squares[rows] = (points.T * weights[:, None]) @ points
        covariances = squares - offsets[:, None] * offsets[..., None]
        return log_integrals, _times(turns, offsets), turns @ covariances @ turns.mT


def gaussian_given_sites(
    design: Design, prior: JointPrior, log_sd: Array, sites: Sites, near: Array
) -> Mode:
    """Return the coefficients' posterior if the sites were the likelihood.

    A Student t prior is taken as the normal one that has its gradient at `near`.
    """
    penalty = prior.penalty(log_sd)
    _, precision = prior.unnormalised_log_density(near, penalty)
    information = information_matrix(design, sites.precision.T)
    if (factor := cholesky(information, precision + 1e-13 * information.diagonal())) is None:
        raise FitError(
            "The data and the priors leave some coefficients undetermined. Give linear terms "
            "Normal priors, and other terms shrink=True."
        )
    pull = coefficient_gradient(design, sites.slopes(design.offsets.T).T)
    mean = solve(factor, pull + precision * prior.location)
    eta = design.predictors(mean)
    log_prior, _ = prior.unnormalised_log_density(mean, penalty)
    objective = float(design.response.weights @ sites.log_values(eta.T) + log_prior)
    return Mode(log_sd, mean, eta, objective, information, precision, factor, converged=True)


class _SiteFamily(Family):
    """The family whose log-likelihood is the `Sites` that a response holds as known quantities."""

    name = "sites"
    kind = "categorical"

    def __init__(self, replaced: Family) -> None:
        self.definitions = replaced.definitions

    def score(self, response: Response, eta: Array) -> tuple[Array, Array]:
        """Return each site's value and its gradient."""
        sites = Sites(**response.known)
        return sites.log_values(eta.T), sites.slopes(eta.T).T

    def curvature(self, response: Response, eta: Array, score: Array) -> Array:
        """Return each site's precision."""
        return response.known["precision"].T

    def skew(self, response: Response, eta: Array, covariance: Array) -> Array:
        """Return zeros, as a site is quadratic."""
        return np.zeros(eta.shape)


def with_sites(design: Design, sites: Sites) -> Design:
    """Return the design whose likelihood is the sites, on which Laplace's method is exact."""
    response = Response(design.response.y, design.response.weights, sites._asdict())
    layout = replace(design.layout, family=_SiteFamily(design.family))
    return replace(design, layout=layout, response=response)


def _normal_points(size: int, rng: np.random.Generator) -> Array:
    """Return mirrored Sobol points by row, with exactly the mean and covariance of N(0, I)."""
    from scipy.stats import qmc  # which takes a second to load

    count = max(_POINTS_PER_PREDICTOR * size, _MIN_POINTS)
    uniforms = qmc.Sobol(size, seed=rng).random_base2(int(np.log2(count)) - 1)
    half = special.ndtri(np.clip(uniforms, 1e-9, 1 - 1e-9))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.vstack([half, -half])


def _square_roots(covariances: Array) -> Array:
    """Return the Cholesky factor of each covariance matrix, which may be all but singular."""
    traces = np.einsum("naa->n", covariances)
    ridge = (1e-10 * traces + 1e-12)[:, None, None] * np.eye(covariances.shape[1])
    return np.linalg.cholesky(covariances + ridge)


def _times(matrices: Array, vectors: Array) -> Array:
    """Return each matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]
