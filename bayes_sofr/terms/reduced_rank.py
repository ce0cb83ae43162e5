"""The mean and covariance of curves that are observed in part, by penalised maximum likelihood.

The model is that of James, Hastie and Sugar (2000): with B(s) a spline basis,

    x_i(s) = B(s) (m + L a_i) + noise,    a_i ~ N(0, I)

The mean m and the loadings L have a roughness penalty each, set as in Schall (1991), and a rule
like AIC chooses the rank. EM fits it, with the parameter expansion of Liu, Rubin and Wu (1998),
without which it would converge very slowly where the scores a_i are precise.

In shapes, `size` is the number of splines, and `rank` + 1 that of the columns of [m, L].
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError
from bayes_sofr.terms.bases import PSpline

_MIN_CURVES = 10
_MAX_ITERATIONS = 300
_OPERATIONS_IN_A_REFIT = 3 * 10**8
# EM ends when it gains less than this in the log-likelihood of all curves, or of each.
_TOLERANCE = 1e-3
_TOLERANCE_PER_CURVE = 2e-6
# The factor on those tolerances while the rank is chosen, and in refits.
_LOOSE_TOLERANCE_FACTOR = 30
# The least share of a score's variance that the points must explain. Beyond that a component is a
# guess, and a coefficient on it could take any value.
_MIN_RELIABILITY = 0.1
_MIN_NOISE_SHARE = 1e-9
_MAX_PENALTY_STRENGTH = 1e6
# Schall's value suits the leading component, and smooths the later ones too much.
_SMOOTHING_OF_LOADINGS = 0.5
# For each parameter of a component, in log-likelihood. One that is lost costs coverage, and one too
# many only width, so this is half of AIC's.
_COST_PER_PARAMETER = 0.5
# In log-likelihood. It is what e times the noise variance would cost, which no smoothing does.
_DIVERGENT_FALL_PER_POINT = 0.5


@dataclass(frozen=True, eq=False)
class ReducedRank:
    """The parameters of the model x_i(s) = B(s) (m + L a_i) + noise.

    `coefficients` is [m, L], with shape (size, rank + 1). The two entries of `smoothing` multiply
    the penalty of m and that of L.
    """

    coefficients: Array
    noise_variance: float
    smoothing: Array

    @property
    def rank(self) -> int:
        """The number of components, which are the columns of L."""
        return self.coefficients.shape[1] - 1

    def mean_and_loadings(self, u: Array) -> Array:
        """Return as rows the mean function and then the loading functions, at `u` in [0, 1]."""
        return (_spline_values(len(self.coefficients), np.clip(u, 0, 1)) @ self.coefficients).T


@dataclass(frozen=True, eq=False)
class CurveStatistics:
    """The sufficient statistics of each curve, once a rough mean is subtracted.

    `centre` has that mean's spline coefficients. With B the splines at a curve's observed points
    and r its values less that mean, `grams` has B'B, `moments` B'r, `squares` r'r and `counts` the
    number of points. These and `weights` have the curves on their first axis.
    """

    centre: Array
    grams: Array
    moments: Array
    squares: Array
    counts: Array
    weights: Array

    @classmethod
    def from_curves(cls, values: Array, u: Array, weights: Array) -> "CurveStatistics":
        """Return the statistics of `values`, NaN where missing, on the grid `u` in [0, 1]."""
        from scipy.sparse import csr_array

        rows, points = np.nonzero(~np.isnan(values))
        counts = np.bincount(rows, minlength=len(values))
        if weights @ (counts >= 2) < _MIN_CURVES:
            raise InputError(
                f"fewer than {_MIN_CURVES} curves have two or more points, so their covariance "
                "cannot be estimated. Supply more curves, or denser ones."
            )
        # Dense curves with gaps support a finer basis than sparse ones do.
        size = int(np.clip(np.average(counts, weights=weights) / 2, 10, 24))
        splines = _spline_values(size, u)

        def sum_by_curve(entries: Array, by_point: Array) -> Array:
            """Sum, over each curve's observed points, their `entries` times rows of `by_point`."""
            return csr_array((entries, (rows, points)), values.shape) @ by_point

        products = np.einsum("sa,sb->sab", splines, splines).reshape(len(splines), -1)
        grams = sum_by_curve(np.ones(len(rows)), products).reshape(-1, size, size)
        observed = values[rows, points]
        level = observed.mean()
        gram = np.tensordot(weights, grams, 1)
        gram += 1e-4 * np.trace(gram) / size * _roughness_penalty(size)
        centre = level + np.linalg.solve(gram, weights @ sum_by_curve(observed - level, splines))
        residuals = observed - (splines @ centre)[points]
        squares = np.bincount(rows, residuals**2, len(values))
        return cls(centre, grams, sum_by_curve(residuals, splines), squares, counts, weights)

    @cached_property
    def variance(self) -> float:
        """The weighted mean square of all observed values about the rough mean."""
        return float(self.weights @ self.squares / (self.weights @ self.counts))


class _EmIteration(NamedTuple):
    """An updated model and its effective number of parameters, with two results of the E step.

    A component's reliability is the share of its score's variance that the points explain.
    """

    model: ReducedRank
    log_likelihood: float
    edf: float
    reliabilities: Array


def fit_reduced_rank(statistics: CurveStatistics) -> ReducedRank:
    """Fit the model, and choose its rank by dropping components from a rank that is too high."""
    if not statistics.variance > 0:
        raise InputError("the curves do not vary between rows. Remove the term.")
    best = _run_em(statistics, _starting_model(statistics), _LOOSE_TOLERANCE_FACTOR)
    while best.model.rank > 1:
        plausible_rank = max(int(np.sum(best.reliabilities > _MIN_RELIABILITY / 5)), 1)
        smaller_rank = min(plausible_rank, best.model.rank - 1)
        start = replace(best.model, coefficients=best.model.coefficients[:, : smaller_rank + 1])
        smaller = _run_em(statistics, start, _LOOSE_TOLERANCE_FACTOR)
        last_is_unreliable = best.reliabilities[-1] < _MIN_RELIABILITY
        cost = _COST_PER_PARAMETER * max(best.edf - smaller.edf, 2)
        if not last_is_unreliable and best.log_likelihood - smaller.log_likelihood > cost:
            break
        best = smaller
    return _add_to_mean(_run_em(statistics, best.model).model, statistics.centre)


def refit_reduced_rank(model: ReducedRank, statistics: CurveStatistics) -> ReducedRank:
    """Return the model fitted again, at the same rank, to the same curves with other weights."""
    # A large model means dense curves, for which EM nearly converges in a few iterations.
    operations = len(statistics.weights) * model.coefficients.size**2
    iterations = max(_OPERATIONS_IN_A_REFIT // operations, 3)
    start = _add_to_mean(model, -statistics.centre)
    result = _run_em(statistics, start, _LOOSE_TOLERANCE_FACTOR, iterations)
    return _add_to_mean(result.model, statistics.centre)


def _starting_model(statistics: CurveStatistics) -> ReducedRank:
    """Return a model with cosines for loadings, and as many as the curves could possibly show."""
    size, variance = len(statistics.centre), statistics.variance
    rank = int(min(size - 2, statistics.counts.max(), statistics.weights.sum() / 3))
    peaks = (np.arange(size) - 1) / (size - 3)  # of the B-splines
    loadings = np.cos(np.pi * np.outer(peaks, np.arange(rank))) / np.arange(2, rank + 2)
    coefficients = np.column_stack([np.zeros(size), loadings * np.sqrt(variance)])
    return ReducedRank(coefficients, variance / 4, np.ones(2) / variance)


def _add_to_mean(model: ReducedRank, shift: Array) -> ReducedRank:
    """Return the model with the spline coefficients `shift` added to its mean m."""
    mean, loadings = model.coefficients[:, 0], model.coefficients[:, 1:]
    return replace(model, coefficients=np.column_stack([mean + shift, loadings]))


def _run_em(
    statistics: CurveStatistics,
    model: ReducedRank,
    tolerance_factor: float = 1,
    max_iterations: int = _MAX_ITERATIONS,
) -> _EmIteration:
    """Iterate EM from `model` until the log-likelihood settles, and return the last iteration.

    The penalised M step is no ascent, and with a very smooth mean it can begin to swing ever wider.
    The likeliest model before that is then returned.
    """
    tolerance = tolerance_factor * max(_TOLERANCE, _TOLERANCE_PER_CURVE * statistics.weights.sum())
    largest_fall = _DIVERGENT_FALL_PER_POINT * (statistics.weights @ statistics.counts)
    previous = -np.inf
    best = None
    for _ in range(min(max_iterations, _MAX_ITERATIONS)):
        iteration = _em_iteration(statistics, model)
        if best is None or iteration.log_likelihood > best.log_likelihood:
            best = iteration._replace(model=model)
        elif not iteration.log_likelihood > best.log_likelihood - largest_fall:
            return best
        if abs(iteration.log_likelihood - previous) < tolerance:
            break
        model = iteration.model
        previous = iteration.log_likelihood
    return iteration


def _em_iteration(statistics: CurveStatistics, model: ReducedRank) -> _EmIteration:
    """Do one E step, one M step and the parameter expansion."""
    weights, rank = statistics.weights, model.rank
    total_weight = weights.sum()
    scores, covariances, deviances = _e_step(statistics, model)

    # For each curve, the expectation of (1, a_i), and its weight times that of the outer product.
    first_moments = np.column_stack([np.ones(len(scores)), scores])
    second_moments = first_moments[:, :, None] * first_moments[:, None]
    second_moments[:, 1:, 1:] += covariances
    second_moments *= weights[:, None, None]
    updated, edf, mean_gram = _m_step(statistics, model, first_moments, second_moments)

    mean, loadings = _absorb_moments(updated, second_moments.sum(axis=0) / total_weight)
    # Order the components by their variance over the points that were observed.
    rotation = np.linalg.eigh(loadings.T @ mean_gram @ loadings)[1][:, ::-1]
    summed_covariance = np.tensordot(weights, covariances, 1)
    unexplained = np.einsum("ak,ab,bk->k", rotation, summed_covariance, rotation)
    return _EmIteration(
        replace(updated, coefficients=np.column_stack([mean, loadings @ rotation])),
        log_likelihood=float(-weights @ deviances / 2),
        edf=edf.sum() - rank * (rank - 1) / 2,  # a rotation of L changes nothing
        reliabilities=1 - unexplained / total_weight,
    )


def _e_step(statistics: CurveStatistics, model: ReducedRank) -> tuple[Array, Array, Array]:
    """Return the mean and covariance of each curve's scores given its points, and its deviance."""
    noise = model.noise_variance
    products = model.coefficients.T @ (statistics.grams @ model.coefficients)
    moments = statistics.moments @ model.coefficients
    gradients = (moments[:, 1:] - products[:, 1:, 0]) / noise
    precisions = products[:, 1:, 1:] / noise + np.eye(model.rank)
    covariances = np.linalg.inv(precisions)
    scores = (covariances @ gradients[..., None])[..., 0]
    squares_about_mean = statistics.squares - 2 * moments[:, 0] + products[:, 0, 0]
    deviances = squares_about_mean / noise - np.vecdot(gradients, scores)
    deviances += statistics.counts * np.log(noise) + np.linalg.slogdet(precisions)[1]
    return scores, covariances, deviances


def _m_step(
    statistics: CurveStatistics, model: ReducedRank, first_moments: Array, second_moments: Array
) -> tuple[ReducedRank, Array, Array]:
    """Update the splines, the noise and the smoothing, given the moments of each curve's (1, a_i).

    Return the new model, the effective degrees of freedom of each column of [m, L], and the
    weighted sum of B'B over the curves.
    """
    size, count = model.coefficients.shape
    weights = statistics.weights
    penalty = _roughness_penalty(size)

    # The normal equations of the columns of [m, L], stacked in one vector.
    gram = second_moments.reshape(len(weights), -1).T @ statistics.grams.reshape(len(weights), -1)
    gram = gram.reshape(count, count, size, size)
    diagonal_blocks = np.einsum("kkab->kab", gram)
    mean_gram = diagonal_blocks[0]
    gram = gram.swapaxes(1, 2).reshape(count * size, -1)
    target = ((first_moments.T * weights) @ statistics.moments).ravel()

    strengths = model.noise_variance * np.repeat(model.smoothing, [1, model.rank])
    strengths = np.minimum(strengths, _MAX_PENALTY_STRENGTH * np.trace(mean_gram) / size)
    penalties = strengths[:, None, None] * penalty
    ridge = 1e-12 * np.trace(mean_gram) * np.eye(size)
    penalised = gram.copy().reshape(count, size, count, size)
    np.einsum("kakb->kab", penalised)[:] += penalties + ridge
    factor = linalg.cho_factor(
        penalised.reshape(gram.shape).T, overwrite_a=True, check_finite=False
    )
    # The penalty may turn the span of L, and must not shrink a weak component away within it. So
    # the part of its gradient that lies within that span is added back.
    loadings = model.coefficients[:, 1:]
    span = mean_gram @ loadings
    onto_span = span @ np.linalg.lstsq(span.T @ loadings, loadings.T)[0]
    gradient_in_span = (onto_span @ penalty @ model.coefficients * strengths).T.ravel()
    solution = linalg.cho_solve(factor, target + gradient_in_span, check_finite=False)
    coefficients = solution.reshape(count, size).T

    residual = weights @ statistics.squares - solution @ (2 * target - gram @ solution)
    noise = max(residual / (weights @ statistics.counts), _MIN_NOISE_SHARE * statistics.variance)
    edf = np.einsum("kaa->k", np.linalg.solve(diagonal_blocks + penalties + ridge, diagonal_blocks))
    roughness = (coefficients.T @ penalty @ coefficients).diagonal()
    smoothing = _schall_smoothing(edf, roughness, statistics.variance)
    return ReducedRank(coefficients, float(noise), smoothing), edf, mean_gram


def _schall_smoothing(edf: Array, roughness: Array, variance: float) -> Array:
    """Return the smoothing parameters of m and of L by Schall's rule: penalised edf over roughness.

    `edf` and `roughness` have an entry for each column of [m, L]. `variance` is the curves'.
    """
    # Each sum has two entries: that of m, and the total of L's.
    penalised_edf = np.add.reduceat(np.maximum(edf - 2, 0.01), [0, 1])
    total_roughness = np.add.reduceat(roughness, [0, 1])
    return penalised_edf / (total_roughness + 1e-10 * variance) * [1, _SMOOTHING_OF_LOADINGS]


def _absorb_moments(model: ReducedRank, moments: Array) -> tuple[Array, Array]:
    """Return m and L with the scores' mean and covariance moved into them: the parameter expansion.

    `moments` is the mean over the curves of the expected outer product of (1, a_i).
    """
    score_mean = moments[0, 1:]
    score_covariance = moments[1:, 1:] - np.outer(score_mean, score_mean)
    mean, loadings = model.coefficients[:, 0], model.coefficients[:, 1:]
    return mean + loadings @ score_mean, loadings @ _symmetric_root(score_covariance)


def _spline_values(size: int, u: Array) -> Array:
    """Return the model's `size` cubic B-splines at the points `u`, one row a point."""
    return PSpline(size, 2).values(u)


def _roughness_penalty(size: int) -> Array:
    """Return the penalty matrix of the second differences of `size` coefficients."""
    root = PSpline(size, 2).penalty_root()
    return root.T @ root


def _symmetric_root(matrix: Array) -> Array:
    """Return the square root of a symmetric matrix, taking any negative eigenvalue for zero."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
