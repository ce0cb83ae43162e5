"""The mean, covariance and noise variance of curves seen at few points each.

As in Yao, Mueller and Wang (2005), the covariance is a smooth of the products of centred values
from one curve, leaving out the squares, which also hold the noise. The smoother is a P-spline,
tuned by cross-validation over whole curves since the products of a curve are dependent.
"""

import numpy as np
from scipy import linalg

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import InputError
from bayes_sofr.terms.bases import PSpline
from bayes_sofr.terms.grids import trapezoid_weights

_FOLDS = 5
_SMOOTHING = np.logspace(-6, 3, 19)


def smooth_moments(
    values: Array, grid: Array, weights: Array, working_grid: Array
) -> tuple[Array, Array, float]:
    """The mean and covariance on `working_grid`, and the noise variance."""
    seen = ~np.isnan(values)
    counts = seen.sum(axis=1)
    if weights @ (counts >= 2) < 2 * _FOLDS:
        raise InputError(
            f"fewer than {2 * _FOLDS} curves have two or more points, so their covariance cannot "
            "be estimated. Supply more curves, or denser ones."
        )
    # Dense curves with gaps support a finer surface than sparse ones do.
    basis = PSpline(int(np.clip(np.mean(counts) / 2, 10, 24)), 2)
    splines, working = (
        basis.values((points - grid[0]) / (grid[-1] - grid[0])) for points in (grid, working_grid)
    )
    # Curves with equal values share a fold, so that a weight of 2 acts as two copies.
    folds = np.unique(np.nansum(values, axis=1), return_inverse=True)[1] % _FOLDS
    penalty = basis.penalty_root().T @ basis.penalty_root()

    fold_weights = weights * (folds == np.arange(_FOLDS)[:, None])
    grams = np.array([(splines.T * count) @ splines for count in fold_weights @ seen])
    moments = fold_weights @ np.nan_to_num(values) @ splines
    mean = _cross_validated_solution(grams, moments, penalty)
    centred = values - splines @ mean

    surface = _covariance_coefficients(centred, splines, weights, folds, penalty)
    noise = _noise_variance(centred, splines, surface, weights, working, working_grid)
    return working @ mean, working @ surface @ working.T, noise


def _covariance_coefficients(
    centred: Array, splines: Array, weights: Array, folds: Array, penalty: Array
) -> Array:
    k = splines.shape[1]
    grams, moments = np.zeros((_FOLDS, k * k, k * k)), np.zeros((_FOLDS, k * k))
    for fold in range(_FOLDS):
        rows = np.flatnonzero(folds == fold)
        curve_grams = np.zeros((len(rows), k * k))
        for position, row in enumerate(rows):
            seen = ~np.isnan(centred[row])
            part = splines[seen]
            curve_grams[position] = (part.T @ part).ravel()
            sums = centred[row, seen] @ part
            moments[fold] += weights[row] * np.outer(sums, sums).ravel()
        # Sums over all pairs of a curve's points factorise; the squares are then taken out.
        pairs = ((curve_grams.T * weights[rows]) @ curve_grams).reshape(k, k, k, k)
        counts = weights[rows] @ ~np.isnan(centred[rows])
        used = splines[counts > 0]
        squares = (used[:, :, None] * used[:, None, :]).reshape(-1, k * k)
        grams[fold] = pairs.transpose(0, 2, 1, 3).reshape(k * k, k * k)
        grams[fold] -= (squares.T * counts[counts > 0]) @ squares
        moments[fold] -= (weights[rows] @ np.nan_to_num(centred[rows]) ** 2)[counts > 0] @ squares
    both_ways = np.kron(penalty, np.eye(k)) + np.kron(np.eye(k), penalty)
    surface = _cross_validated_solution(grams, moments, both_ways).reshape(k, k)
    return (surface + surface.T) / 2


def _cross_validated_solution(grams: Array, moments: Array, penalty: Array) -> Array:
    """Penalised least squares from each fold's normal equations."""
    gram, moment = grams.sum(axis=0), moments.sum(axis=0)
    penalty = (penalty + 1e-8 * np.eye(len(gram))) * np.trace(gram) / np.trace(penalty)

    def solve(gram: Array, moment: Array, smoothing: float) -> Array:
        return np.linalg.solve(gram + smoothing * penalty, moment)

    def held_out_error(smoothing: float) -> float:
        error = 0.0
        for test_gram, test_moment in zip(grams, moments, strict=True):
            solution = solve(gram - test_gram, moment - test_moment, smoothing)
            error += solution @ test_gram @ solution - 2 * solution @ test_moment
        return error

    return solve(gram, moment, min(_SMOOTHING, key=held_out_error))


def _noise_variance(
    centred: Array, splines: Array, surface: Array, weights: Array, working: Array, grid: Array
) -> float:
    """The noise variance that makes the curves most likely, given the smooth covariance.

    The usual difference between two smooths of the diagonal is often negative, and a value
    that is too small makes the scores erratic.
    """
    mass = (working.T * trapezoid_weights(grid)) @ working
    mass += 1e-10 * np.trace(mass) * np.eye(len(mass))
    eigenvalues, vectors = linalg.eigh(mass @ surface @ mass, mass)
    loadings = splines @ (vectors * np.sqrt(np.maximum(eigenvalues, 0)))[:, eigenvalues > 0]
    candidates = np.nanmean(centred**2) * np.logspace(-7, 0, 141)
    deviance = np.zeros(len(candidates))
    for curve, weight in zip(centred, weights, strict=True):
        seen = ~np.isnan(curve)
        directions, sds, _ = np.linalg.svd(loadings[seen], full_matrices=False)
        along = (curve[seen] @ directions) ** 2
        variances = sds**2 + candidates[:, None]
        deviance += weight * (
            (np.log(variances) + along / variances).sum(axis=1)
            + (seen.sum() - len(sds)) * np.log(candidates)
            + max(curve[seen] @ curve[seen] - along.sum(), 0) / candidates
        )
    return float(candidates[np.argmin(deviance)])
