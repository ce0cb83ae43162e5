"""Quantiles of a mixture, found by inverting its cumulative distribution function."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.prediction.mixture import Mixture

_MAX_STEPS = 400


def mixture_quantiles(mixture: Mixture, probabilities: Sequence[float]) -> Array:
    """Return quantiles of the shape (probabilities, rows), or NaN if there is no cdf."""
    if not mixture.has_cdf or mixture.n_rows == 0:
        return np.full((len(probabilities), mixture.n_rows), np.nan)
    quantiles = [_quantile(mixture, probability) for probability in probabilities]
    return np.reshape(quantiles, (len(probabilities), mixture.n_rows))


@np.errstate(all="ignore")  # trial values may lie outside the support
def _quantile(mixture: Mixture, probability: float) -> Array:
    """Return one quantile for each row, searching from that of the heaviest component."""
    family = mixture.family
    heaviest = mixture.components[int(mixture.weights.argmax())]
    start = np.array(heaviest.rough_quantile(probability), dtype=float)
    if len(mixture.components) == 1 and heaviest.n_draws == 1:
        return start
    if family.kind in ("discrete", "categorical"):
        return _search_integers(mixture, probability, start)

    quartiles = heaviest.rough_quantile(np.array([[0.25], [0.75]]))
    spread = np.maximum(quartiles[1] - quartiles[0], 1e-12 * np.abs(start) + 1e-300)
    if family.kind == "mixed":  # the quartiles may both lie on a point mass
        spread[:] = 0.1
    at_point_mass = np.full(len(start), np.nan)
    for atom in family.atoms:
        below, mass, _ = mixture.tails(np.full(len(start), atom))
        at_point_mass[(below < probability) & (probability <= below + mass)] = atom
    is_unsolved = np.isnan(at_point_mass)
    solved = _solve_continuous(mixture, probability, np.where(is_unsolved, start, np.nan), spread)
    return np.where(is_unsolved, solved, at_point_mass)


def _solve_continuous(mixture: Mixture, probability: float, value: Array, spread: Array) -> Array:
    """Solve cdf(y) = probability in each row by Newton's method, safeguarded by a bracket.

    Newton's method is applied to the normal score of the cdf, which is nearly linear. `value` has
    the starting points and is overwritten; rows where it is NaN are skipped. `spread` is the
    first step by which a bracket is sought.
    """
    lower = np.full(len(value), -np.inf)
    upper = np.full(len(value), np.inf)
    stride = spread.copy()
    active = np.flatnonzero(np.isfinite(value))
    for _ in range(_MAX_STEPS):
        if len(active) == 0:
            break
        y = value[active]
        unsolved = mixture if len(active) == len(value) else mixture.take(active)
        cdf = unsolved.cdf(y)
        density = unsolved.density(y)
        density[np.isin(y, mixture.family.atoms)] = np.nan  # a point mass is not a slope

        is_too_low = cdf < probability
        lower[active[is_too_low]] = y[is_too_low]
        upper[active[~is_too_low]] = y[~is_too_low]
        low, high = lower[active], upper[active]

        score = special.ndtri(cdf)
        step = (special.ndtri(probability) - score) * np.exp(-(score**2) / 2) / density
        step /= np.sqrt(2 * np.pi)
        is_safe = (y + step >= low) & (y + step <= high) & np.isfinite(step + density)
        is_safe &= np.abs(step) < 100 * stride[active]
        outward = y + np.where(is_too_low, stride[active], -stride[active])
        fallback = np.where(np.isfinite(high - low), (low + high) / 2, outward)
        stride[active] *= np.where(is_safe, 1, 2)
        value[active] = np.where(is_safe, y + step, fallback)

        # Newton's method squares the error, so a step from this close ends at about 1e-10.
        is_close = np.abs(cdf - probability) < 1e-5 * min(probability, 1 - probability)
        is_bracketed = high - low < 1e-14 * np.abs(y) + 1e-30 * spread[active]
        active = active[~((is_safe & is_close) | is_bracketed | np.isnan(cdf))]
    return value


def _search_integers(mixture: Mixture, probability: float, start: Array) -> Array:
    """Return the least count whose cdf reaches the probability, by doubling steps and bisection."""
    lower = np.full(len(start), -np.inf)
    upper = np.full(len(start), np.inf)
    value = np.nan_to_num(start, posinf=0)
    stride = 1.0
    active = np.arange(len(start))
    for _ in range(_MAX_STEPS):
        y = value[active]
        is_too_low = (y < 0) | (mixture.take(active).cdf(y) < probability)
        lower[active[is_too_low]] = y[is_too_low]
        upper[active[~is_too_low]] = y[~is_too_low]
        low, high = lower[active], upper[active]
        outward = np.maximum(y + np.where(is_too_low, stride, -stride), -1)
        value[active] = np.where(np.isfinite(high - low), np.floor((low + high) / 2), outward)
        stride *= 2
        active = active[high - low > np.maximum(1, 1e-15 * low)]
        if len(active) == 0:
            break
    return upper
