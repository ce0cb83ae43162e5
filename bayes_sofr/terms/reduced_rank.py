"""The mean and covariance of curves that are seen in part, by penalised maximum likelihood.

The model is that of James, Hastie and Sugar (2000): with B(s) a spline basis,

    x_i(s) = B(s) (m + L a_i) + noise,    a_i ~ N(0, I)

The mean m and the loadings L have a roughness penalty each, set as in Schall (1991), and a rule
like AIC chooses the rank. EM fits it, with the parameter expansion of Liu, Rubin and Wu (1998),
without which precise scores would make it creep.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError
from bayes_sofr.terms.bases import PSpline

_LEAST_CURVES, _MOST_STEPS, _WORK_OF_A_REFIT = 10, 300, 3 * 10**8
# Steps end when they gain less than this in the log-likelihood of all curves, or of each.
_GAIN, _GAIN_BY_CURVE = 1e-3, 2e-6
# The least share of a score's variance that the points must explain. Beyond that a component is a
# guess, and a coefficient on it could take any value.
_LEAST_RELIABILITY = 0.1
_LEAST_NOISE, _MOST_STRENGTH = 1e-9, 1e6
# Schall's value suits the leading component, and smooths the later ones too much.
_SMOOTHING_OF_LOADINGS = 0.5
# For each parameter of a component, in log-likelihood. One that is lost costs coverage, and one too
# many only width, so this is half of AIC's.
_CHARGE = 0.5


@dataclass(frozen=True, eq=False)
class ReducedRank:
    """The first column of `coefficients` is m, and the others L. `smoothing` multiplies the penalty
    of m, and that of L."""

    coefficients: Array
    noise_variance: float
    smoothing: Array

    @property
    def rank(self) -> int:
        return self.coefficients.shape[1] - 1

    def functions(self, shares: Array) -> Array:
        """The mean and then the loadings, one a row."""
        return (spline_values(len(self.coefficients), np.clip(shares, 0, 1)) @ self.coefficients).T


@dataclass(frozen=True, eq=False)
class Sums:
    """All that the likelihood reads of each curve, once the spline `centre` is taken off."""

    centre: Array
    grams: Array
    moments: Array
    squares: Array
    counts: Array
    weights: Array

    @classmethod
    def of(cls, values: Array, shares: Array, weights: Array) -> "Sums":
        """`shares` are the grid's points, mapped to [0, 1]."""
        from scipy.sparse import csr_array

        rows, points = np.nonzero(~np.isnan(values))
        counts = np.bincount(rows, minlength=len(values))
        if weights @ (counts >= 2) < _LEAST_CURVES:
            raise InputError(
                f"fewer than {_LEAST_CURVES} curves have two or more points, so their covariance "
                "cannot be estimated. Supply more curves, or denser ones."
            )
        # Dense curves with gaps support a finer basis than sparse ones do.
        size = int(np.clip(np.average(counts, weights=weights) / 2, 10, 24))
        splines = spline_values(size, shares)

        def by_curve(entries: Array, by_point: Array) -> Array:
            return csr_array((entries, (rows, points)), values.shape) @ by_point

        products = np.einsum("sa,sb->sab", splines, splines).reshape(len(splines), -1)
        grams, seen = (
            by_curve(np.ones(len(rows)), products).reshape(-1, size, size),
            values[rows, points],
        )
        gram, level = np.tensordot(weights, grams, 1), seen.mean()
        gram += 1e-4 * np.trace(gram) / size * _penalty(size)
        centre = level + np.linalg.solve(gram, weights @ by_curve(seen - level, splines))
        seen = seen - (splines @ centre)[points]
        squares = np.bincount(rows, seen**2, len(values))
        return cls(centre, grams, by_curve(seen, splines), squares, counts, weights)

    @cached_property
    def variance(self) -> float:
        return float(self.weights @ self.squares / (self.weights @ self.counts))


def spline_values(size: int, shares: Array) -> Array:
    return PSpline(size, 2).values(shares)


def _penalty(size: int) -> Array:
    root = PSpline(size, 2).penalty_root()
    return root.T @ root


@dataclass(frozen=True, eq=False)
class _Step:
    """A model with its log-likelihood, effective number of parameters and scores' reliabilities."""

    model: ReducedRank
    log_likelihood: float
    edf: float
    reliabilities: Array


def learn(sums: Sums) -> ReducedRank:
    """From more components than the curves can have shown, down to those that they do."""
    if not sums.variance > 0:
        raise InputError("the curves do not vary between rows. Remove the term.")
    size = len(sums.centre)
    rank = int(min(size - 2, sums.counts.max(), sums.weights.sum() / 3))
    shares = (np.arange(size) - 1) / (size - 3)
    loadings = np.cos(np.pi * np.outer(shares, np.arange(rank))) / np.arange(2, rank + 2)
    coefficients = np.column_stack([np.zeros(size), loadings * np.sqrt(sums.variance)])
    best = _fit(sums, ReducedRank(coefficients, sums.variance / 4, np.ones(2) / sums.variance), 30)
    while best.model.rank > 1:
        count = max(int(np.sum(best.reliabilities > _LEAST_RELIABILITY / 5)), 1)
        is_guess = best.reliabilities[-1] < _LEAST_RELIABILITY
        kept = best.model.coefficients[:, : min(count + 1, best.model.rank)]
        fewer = _fit(sums, replace(best.model, coefficients=kept), 30)
        is_worthy = best.log_likelihood - fewer.log_likelihood > _CHARGE * max(
            best.edf - fewer.edf, 2
        )
        if not is_guess and is_worthy:
            break
        best = fewer
    return _moved(_fit(sums, best.model).model, sums.centre)


def refitted(model: ReducedRank, sums: Sums) -> ReducedRank:
    """To the same curves with other weights."""
    # A large model means dense curves, for which EM is all but there in a few steps.
    steps = max(_WORK_OF_A_REFIT // (len(sums.weights) * model.coefficients.size**2), 3)
    return _moved(_fit(sums, _moved(model, -sums.centre), 30, steps).model, sums.centre)


def _moved(model: ReducedRank, spline: Array) -> ReducedRank:
    """With that added to its mean."""
    mean, loadings = model.coefficients[:, 0], model.coefficients[:, 1:]
    return replace(model, coefficients=np.column_stack([mean + spline, loadings]))


def _fit(sums: Sums, model: ReducedRank, haste: float = 1, steps: int = _MOST_STEPS) -> _Step:
    enough, last = haste * max(_GAIN, _GAIN_BY_CURVE * sums.weights.sum()), -np.inf
    for _ in range(min(steps, _MOST_STEPS)):
        step = _step(sums, model)
        if abs(step.log_likelihood - last) < enough:
            break
        model, last = step.model, step.log_likelihood
    return step


def _step(sums: Sums, model: ReducedRank) -> _Step:
    (size, count), rank, noise = model.coefficients.shape, model.rank, model.noise_variance
    weights, total, penalty = sums.weights, sums.weights.sum(), _penalty(size)

    # The scores given the points.
    products = model.coefficients.T @ (sums.grams @ model.coefficients)
    moments = sums.moments @ model.coefficients
    pulls, precisions = (
        (moments[:, 1:] - products[:, 1:, 0]) / noise,
        products[:, 1:, 1:] / noise + np.eye(rank),
    )
    covariances = np.linalg.inv(precisions)
    scores = (covariances @ pulls[..., None])[..., 0]
    deviances = (sums.squares - 2 * moments[:, 0] + products[:, 0, 0]) / noise - np.vecdot(
        pulls, scores
    )
    deviances += sums.counts * np.log(noise) + np.linalg.slogdet(precisions)[1]

    # The splines and the noise, given the scores.
    first = np.column_stack([np.ones(len(scores)), scores])
    second = first[:, :, None] * first[:, None]
    second[:, 1:, 1:] += covariances
    second *= weights[:, None, None]
    gram = second.reshape(len(second), -1).T @ sums.grams.reshape(len(second), -1)
    gram = gram.reshape(count, count, size, size)
    own, gram = np.einsum("kkab->kab", gram), gram.swapaxes(1, 2).reshape(count * size, -1)
    target, strengths = (
        ((first.T * weights) @ sums.moments).ravel(),
        noise * np.repeat(model.smoothing, [1, rank]),
    )
    strengths = np.minimum(strengths, _MOST_STRENGTH * np.trace(own[0]) / size)
    ridge = 1e-12 * np.trace(own[0]) * np.eye(size)
    penalised = gram.copy().reshape(count, size, count, size)
    np.einsum("kakb->kab", penalised)[:] += strengths[:, None, None] * penalty + ridge
    factor = linalg.cho_factor(
        penalised.reshape(gram.shape).T, overwrite_a=True, check_finite=False
    )
    # The penalty may turn the span of L, and must not shrink a weak component away within it.
    span = own[0] @ model.coefficients[:, 1:]
    within = (
        span @ np.linalg.lstsq(span.T @ model.coefficients[:, 1:], model.coefficients[:, 1:].T)[0]
    )
    relief = (within @ penalty @ model.coefficients * strengths).T.ravel()
    solution = linalg.cho_solve(factor, target + relief, check_finite=False)
    residual = weights @ sums.squares - solution @ (2 * target - gram @ solution)
    noise = max(residual / (weights @ sums.counts), _LEAST_NOISE * sums.variance)
    coefficients = solution.reshape(count, size).T

    edf = np.einsum(
        "kaa->k", np.linalg.solve(own + strengths[:, None, None] * penalty + ridge, own)
    )
    roughness = coefficients.T @ penalty @ coefficients
    by_part = [
        np.add.reduceat(x, [0, 1]) for x in (np.maximum(edf - 2, 0.01), roughness.diagonal())
    ]
    smoothing = by_part[0] / (by_part[1] + 1e-10 * sums.variance) * [1, _SMOOTHING_OF_LOADINGS]

    # The expansion: the scores' mean and covariance move into the splines.
    summed = second.sum(axis=0) / total
    shift = summed[0, 1:]
    stretch = _root(summed[1:, 1:] - np.outer(shift, shift))
    mean, loadings = coefficients[:, 0] + coefficients[:, 1:] @ shift, coefficients[:, 1:] @ stretch
    # In the order of their variance over the points that were seen.
    rotation = np.linalg.eigh(loadings.T @ own[0] @ loadings)[1][:, ::-1]
    unexplained = np.einsum(
        "ak,ab,bk->k", rotation, np.tensordot(weights, covariances, 1), rotation
    )
    model = ReducedRank(np.column_stack([mean, loadings @ rotation]), float(noise), smoothing)
    edf_in_all = edf.sum() - rank * (rank - 1) / 2
    return _Step(model, float(-weights @ deviances / 2), edf_in_all, 1 - unexplained / total)


def _root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
