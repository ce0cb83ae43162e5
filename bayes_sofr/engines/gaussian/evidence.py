"""The evidence for one more term in a predictor, for every t from one eigendecomposition.

Around a fit, the likelihood of one predictor is that of a working linear model

    z = X b + Z u + noise,    b ~ N(0, phi / precision),  u ~ N(0, phi r^2),  noise ~ N(0, phi / w)

where X holds the other terms and Z the new one. The scale phi is free in the location of a family
with a scale, which a better mean would shrink, and is otherwise 1. For the normal family this is
the marginal likelihood itself.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.matrix import Matrix
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.gaussian.algebra import cholesky
from bayes_sofr.families.base import scale_of

_LOG_RATIOS = np.linspace(-7, 12, 153)
_PRIOR_SD_OF_LOG_SIGMA, _CLEARLY_LESS = 5.0, 6.0


@dataclass(frozen=True, eq=False)
class WorkingResponse:
    """A working response `z` with its `information` by row, and the rows' frequency `weights`.
    `scale` is the size of a large effect. `copies` counts further rows that repeat these."""

    z: Array
    information: Array
    weights: Array
    scale: float
    has_free_scale: bool
    copies: float = 0.0


def target_of(design: Design, eta: Array, q: int) -> WorkingResponse:
    """For predictor q, less its offset."""
    family, weights = design.family, design.response.weights
    with np.errstate(all="ignore"):  # a row that is impossible under the fit gets no weight
        score = design.likelihood.score(eta)[1]
        information = design.likelihood.curvature(eta, score)[q, q]
    is_usable = np.isfinite(score[q] + information)
    score, information = np.where(is_usable, score[q], 0), np.where(is_usable, information, 0)
    if family.definitions[q].role != "location":
        # A single row's observed information on a scale or shape is mostly noise.
        information = np.full(len(score), np.average(score**2, weights=weights))
    elif not design.likelihood.is_normal:
        information = np.maximum(information, score**2 / 9)
    information = np.maximum(information, 1e-12 * information.mean() + 1e-300)
    has_scale = q == 0 and scale_of(family) is not None
    z = eta[q] - design.offsets[q] + score / information
    # Censored rows leave working residuals that say little about the scale.
    is_free = has_scale and family.kind == "continuous" and not design.response.is_censored
    return WorkingResponse(z, information, weights, design.layout.scales[q], is_free)


@dataclass(frozen=True, eq=False)
class Trial:
    """`columns` stand for the term at its most likely r, with standard normal coefficients. It
    `interpolates` if the rows do not rule out a noise of zero, or if their copies outnumber the
    degrees of freedom that measure the noise."""

    evidence: float
    edf: float
    columns: Array
    interpolates: bool


@dataclass(frozen=True, eq=False)
class Working:
    """X is `matrix`, and `free` of its columns count as unpenalised."""

    target: WorkingResponse
    matrix: Matrix
    precision: Array
    free: int

    @classmethod
    def of(cls, target: WorkingResponse, free: Array, *penalised: Array) -> "Working":
        """From unpenalised columns, and others with standard normal coefficients."""
        columns = np.hstack([free, *penalised])
        precision = 1.0 * (np.arange(columns.shape[1]) >= free.shape[1])
        return cls(target, Matrix.of(columns), precision, free.shape[1])

    @cached_property
    def _weights(self) -> Array:
        return self.target.information * self.target.weights

    @cached_property
    def _factor(self) -> Array:
        gram = self.matrix.cross(self._weights, self.matrix)
        if len(gram) == 0:
            return gram
        for ridge in (1e-13, 1e-9, 1e-5):
            precision = self.precision + ridge * gram.diagonal() + 1e-300
            if (factor := cholesky(gram, precision)) is not None:
                return np.asarray(factor)
        raise np.linalg.LinAlgError("the other terms are not finite")

    def _whitened(self, columns: Array) -> Array:
        cross = self.matrix.cross(self._weights, Matrix.of(columns))
        return solve_triangular(self._factor, cross, lower=True, check_finite=False)

    def trial(self, columns: Array) -> Trial:
        """Without columns, that of the other terms alone."""
        target, z = self.target, self.target.z
        if columns.shape[1] > len(z):
            columns = np.linalg.qr(columns.T, mode="r").T
        both = np.column_stack([columns, z])
        whitened = self._whitened(both)
        sums = (both.T * self._weights) @ both - whitened.T @ whitened
        eigenvalues, vectors = np.linalg.eigh(sums[:-1, :-1])
        is_seen = eigenvalues > 1e-14 * eigenvalues.max(initial=0)
        eigenvalues, vectors = eigenvalues[is_seen], vectors[:, is_seen]
        squares = (sums[-1, :-1] @ vectors) ** 2 / eigenvalues
        signal = (target.scale * np.exp(_LOG_RATIOS[:, None])) ** 2 * eigenvalues
        rest = max(sums[-1, -1] - squares.sum(), 1e-15 * sums[-1, -1], 1e-300)
        residual = rest + 1 / (1 + signal) @ squares
        df, log_t = max(target.weights.sum() - self.free, 1), _LOG_RATIOS
        evidence = -np.log1p(signal).sum(axis=1) / 2
        if target.has_free_scale:
            log_t, shrinkage = log_t + np.log(residual / df) / 2, np.log(residual / residual[0]) / 2
            evidence -= df * np.log(residual) / 2 + (shrinkage / _PRIOR_SD_OF_LOG_SIGMA) ** 2 / 2
        else:
            evidence -= residual / 2
        half_cauchy = np.log((_LOG_RATIOS[1] - _LOG_RATIOS[0]) / np.pi / np.cosh(log_t))
        evidence += half_cauchy
        best = int(evidence.argmax())
        repeated = evidence - target.copies * np.log(residual) / 2
        interpolates = target.has_free_scale and repeated[-1] > repeated[best] - _CLEARLY_LESS
        directions = vectors[:, signal[best] > 1e-3] * target.scale * np.exp(_LOG_RATIOS[best])
        edf = float(np.sum(signal[best] / (1 + signal[best])))
        interpolates |= target.has_free_scale and target.copies > max(df - edf, 0)
        return Trial(float(np.logaddexp.reduce(evidence)), edf, columns @ directions, interpolates)

    def left_out_residuals(self) -> Array:
        """Of the other terms alone, in standard errors of the working response."""
        solved = solve_triangular(self._factor, self.matrix.dense.T, lower=True)
        residuals = self.target.z - self._whitened(self.target.z[:, None])[:, 0] @ solved
        leverage = np.sum(solved**2, axis=0) * self._weights
        return residuals * np.sqrt(self.target.information) / np.maximum(1 - leverage, 1e-8)
