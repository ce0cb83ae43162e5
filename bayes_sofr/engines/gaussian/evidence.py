"""The evidence for one more term in a predictor, at every prior sd from one eigendecomposition.

Around a fit, the likelihood of one predictor is that of a working linear model

    z = X b + Z u + noise,    b ~ N(0, phi / precision),  u ~ N(0, phi r^2),  noise ~ N(0, phi / w)

where X holds the other terms and Z the new one, and r is the ratio of its prior sd to the noise's.
The scale phi is free in the location of a family with a scale, which a better mean would shrink,
and is otherwise 1. For the normal family this is the marginal likelihood itself.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.matrix import Matrix
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.gaussian.algebra import cholesky
from bayes_sofr.families.base import scale_parameter

# The grid over which log r is integrated, in units of a large effect.
LOG_RATIOS = np.linspace(-7, 12, 153)
_PRIOR_SD_OF_LOG_SIGMA = 5.0
# The data rule out a noise of zero if its log evidence is this far below the best.
_DECISIVE_LOG_EVIDENCE = 6.0


@dataclass(frozen=True, eq=False)
class WorkingResponse:
    """The working response of one linear predictor, as in iteratively reweighted least squares.

    Attributes
    ----------
    z : array
        The predictor, less its offset, plus each row's score over its information.
    information : array
        Each row's working weight.
    weights : array
        The rows' frequency weights.
    scale : float
        The size of a large effect on the predictor.
    has_free_scale : bool
        Whether the variance of the noise is estimated, and not taken to be 1 / information.
    copies : float
        The number of further rows that duplicate these, and were taken out of `weights`.
    """

    z: Array
    information: Array
    weights: Array
    scale: float
    has_free_scale: bool
    copies: float = 0.0


def working_response(design: Design, eta: Array, parameter_index: int) -> WorkingResponse:
    """Return the working response of one distribution parameter, around the predictors `eta`."""
    family = design.family
    weights = design.response.weights
    with np.errstate(all="ignore"):  # a row that is impossible under the fit gets no weight
        _, scores = design.likelihood.score(eta)
        information = design.likelihood.curvature(eta, scores)[parameter_index, parameter_index]
    is_usable = np.isfinite(scores[parameter_index] + information)
    score = np.where(is_usable, scores[parameter_index], 0)
    information = np.where(is_usable, information, 0)
    if family.definitions[parameter_index].role != "location":
        # A single row's observed information on a scale or shape is mostly noise.
        information = np.full(len(score), np.average(score**2, weights=weights))
    elif not design.likelihood.is_normal:
        # This keeps every working residual within three standard errors.
        information = np.maximum(information, score**2 / 9)
    information = np.maximum(information, 1e-12 * information.mean() + 1e-300)
    z = eta[parameter_index] - design.offsets[parameter_index] + score / information
    has_free_scale = (
        parameter_index == 0
        and scale_parameter(family) is not None
        and family.kind == "continuous"
        # Censored rows leave working residuals that say little about the scale.
        and not design.response.is_censored
    )
    scale = design.layout.scales[parameter_index]
    return WorkingResponse(z, information, weights, scale, has_free_scale)


@dataclass(frozen=True, eq=False)
class TermEvidence:
    """The result of adding a candidate term to a working model.

    Attributes
    ----------
    evidence : float
        The log marginal likelihood, up to a constant that depends only on the working model.
    edf : float
        The term's effective degrees of freedom, at its most likely prior sd.
    columns : array
        Columns that, with standard normal coefficients, stand for the term at that sd.
    interpolates : bool
        Whether the rows do not rule out a noise of zero, or their duplicates outnumber the degrees
        of freedom that measure the noise.
    signal_to_noise : float
        The sum of squares that the term explains, in units of the noise's variance; 0 if unknown.
    """

    evidence: float
    edf: float
    columns: Array
    interpolates: bool
    signal_to_noise: float = 0.0


class _TermSpectrum(NamedTuple):
    """A candidate term's cross products, after the other terms have been integrated out.

    Attributes
    ----------
    eigenvalues, vectors : arrays
        The eigendecomposition of the term's cross product, without its null space.
    explained : array
        The working response's sum of squares along each eigenvector.
    unexplained : float
        The sum of squares that even the unpenalised term would leave.
    """

    eigenvalues: Array
    vectors: Array
    explained: Array
    unexplained: float


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """The working linear model of one predictor, to which candidate terms can be added.

    Attributes
    ----------
    target : WorkingResponse
    matrix : Matrix
        The columns X of the terms that are already in the model.
    precision : array
        The prior precision of each column's coefficient.
    unpenalised_count : int
        How many columns count as unpenalised, each of which takes a degree of freedom.
    """

    target: WorkingResponse
    matrix: Matrix
    precision: Array
    unpenalised_count: int

    @classmethod
    def of(cls, target: WorkingResponse, unpenalised: Array, *penalised: Array) -> Self:
        """Build the model from unpenalised columns, and others with standard normal priors."""
        columns = np.hstack([unpenalised, *penalised])
        unpenalised_count = unpenalised.shape[1]
        precision = np.ones(columns.shape[1])
        precision[:unpenalised_count] = 0
        return cls(target, Matrix.of(columns), precision, unpenalised_count)

    @cached_property
    def _weights(self) -> Array:
        """Each row's working weight times its frequency weight."""
        return self.target.information * self.target.weights

    @cached_property
    def _factor(self) -> Array:
        """The Cholesky factor L of X'WX + diag(precision), with the smallest ridge that works."""
        gram = self.matrix.cross(self._weights, self.matrix)
        if len(gram) == 0:
            return gram
        for ridge in (1e-13, 1e-9, 1e-5):
            precision = self.precision + ridge * gram.diagonal() + 1e-300
            if (factor := cholesky(gram, precision)) is not None:
                return np.asarray(factor)
        raise np.linalg.LinAlgError("the other terms are not finite")

    def _whitened_cross_product(self, columns: Array) -> Array:
        """Return L^-1 X'W columns, whose squares are what the model's terms explain of them."""
        cross = self.matrix.cross(self._weights, Matrix.of(columns))
        return solve_triangular(self._factor, cross, lower=True, check_finite=False)

    @property
    def residual_df(self) -> float:
        """The number of rows less that of the unpenalised columns, and at least 1."""
        return float(max(self.target.weights.sum() - self.unpenalised_count, 1))

    def cross_products(self, columns: Array) -> Array:
        """Return the cross products of `columns` and then the response, given the model's terms."""
        with_response = np.column_stack([columns, self.target.z])
        whitened = self._whitened_cross_product(with_response)
        return (with_response.T * self._weights) @ with_response - whitened.T @ whitened

    def _spectrum(self, columns: Array) -> _TermSpectrum:
        """Diagonalise the cross product of a candidate term's columns, given the model's terms."""
        products = self.cross_products(columns)
        eigenvalues, vectors = np.linalg.eigh(products[:-1, :-1])
        is_positive = eigenvalues > 1e-14 * eigenvalues.max(initial=0)
        eigenvalues = eigenvalues[is_positive]
        vectors = vectors[:, is_positive]
        explained = (products[-1, :-1] @ vectors) ** 2 / eigenvalues
        total = products[-1, -1]
        unexplained = max(total - explained.sum(), 1e-15 * total, 1e-300)
        return _TermSpectrum(eigenvalues, vectors, explained, unexplained)

    def evidence_for_term(self, columns: Array) -> TermEvidence:
        """Return the evidence for the model with one more term, integrated over its prior sd.

        The term's `columns` have independent coefficients with that sd, which is half-Cauchy. With
        no columns, this is the evidence for the model as it is.
        """
        target = self.target
        if columns.shape[1] > len(target.z):
            # As many columns as rows give the same prior covariance.
            columns = np.linalg.qr(columns.T, mode="r").T
        spectrum = self._spectrum(columns)
        # By ratio and eigenvector.
        signal_to_noise = (target.scale * np.exp(LOG_RATIOS[:, None])) ** 2 * spectrum.eigenvalues
        residual = spectrum.unexplained + 1 / (1 + signal_to_noise) @ spectrum.explained
        df = self.residual_df
        evidence = _log_evidence_by_ratio(signal_to_noise, residual, df, target.has_free_scale)

        best = int(evidence.argmax())
        edf = float(np.sum(signal_to_noise[best] / (1 + signal_to_noise[best])))
        is_active = signal_to_noise[best] > 1e-3
        directions = spectrum.vectors[:, is_active] * target.scale * np.exp(LOG_RATIOS[best])
        with_copies = evidence - target.copies * np.log(residual) / 2
        may_have_no_noise = with_copies[-1] > with_copies[best] - _DECISIVE_LOG_EVIDENCE
        has_too_many_copies = target.copies > max(df - edf, 0)
        explained = spectrum.unexplained + spectrum.explained.sum() - residual[best]
        noise_variance = residual[best] / df if target.has_free_scale else 1.0
        return TermEvidence(
            evidence=float(np.logaddexp.reduce(evidence)),
            edf=edf,
            signal_to_noise=float(explained / noise_variance),
            columns=columns @ directions,
            interpolates=bool(target.has_free_scale and (may_have_no_noise or has_too_many_copies)),
        )

    def left_out_residuals(self) -> Array:
        """Return the leave-one-out residuals, in standard errors of the working response."""
        target = self.target
        whitened_rows = solve_triangular(self._factor, self.matrix.dense.T, lower=True)
        fitted = self._whitened_cross_product(target.z[:, None])[:, 0] @ whitened_rows
        leverage = np.sum(whitened_rows**2, axis=0) * self._weights
        return (target.z - fitted) * np.sqrt(target.information) / np.maximum(1 - leverage, 1e-8)


def _log_evidence_by_ratio(
    signal_to_noise: Array, residual: Array, df: float, has_free_scale: bool
) -> Array:
    """Return the log marginal likelihood plus the log prior mass, at each of `LOG_RATIOS`.

    `residual` is the penalised residual sum of squares at each, with `df` degrees of freedom.
    """
    evidence = -np.log1p(signal_to_noise).sum(axis=1) / 2
    if has_free_scale:
        log_sd = LOG_RATIOS + np.log(residual / df) / 2
        log_sigma_change = np.log(residual / residual[0]) / 2
        evidence -= df * np.log(residual) / 2 + (log_sigma_change / _PRIOR_SD_OF_LOG_SIGMA) ** 2 / 2
    else:
        log_sd = LOG_RATIOS
        evidence -= residual / 2
    half_cauchy_mass = (LOG_RATIOS[1] - LOG_RATIOS[0]) / np.pi / np.cosh(log_sd)
    return evidence + np.log(half_cauchy_mass)
