"""Quantiles of the predictive distribution, an equal mixture over the posterior draws."""

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.base import Family
from bayes_sofr.families.censoring import select

_MOST_STEPS = 400


def average(values: Array) -> Array:
    """The mean over the draws for which the value is defined."""
    with np.errstate(invalid="ignore"):
        if not np.isnan(mean := np.mean(values, axis=0)).any():
            return mean
        defined = ~np.isnan(values)
        return np.sum(values, axis=0, where=defined) / defined.sum(axis=0)


def mixture_quantile(
    family: Family, draws: dict[str, Array], point: dict[str, Array], probability: float
) -> Array:
    """Each row is solved on its own, from the quantile at the point estimate."""
    with np.errstate(all="ignore"):  # trial values may lie outside the support
        start = np.array(family.quantile(probability, **point), dtype=float)
        if all(len(values) == 1 for values in draws.values() if values.ndim == 2):
            return start
        if family.kind in ("discrete", "categorical"):
            return _search_integers(family, draws, probability, start)
        quartiles = family.quantile(np.array([[0.25], [0.75]]), **point)
        spread = np.maximum(quartiles[1] - quartiles[0], 1e-12 * np.abs(start) + 1e-300)
        if family.kind == "mixed":
            spread[:] = 0.1
        at_atoms = np.full(len(start), np.nan)
        for atom in family.atoms:
            below, mass, _ = map(average, family.tails(np.full(len(start), atom), **draws))
            at_atoms[(below < probability) & (probability <= below + mass)] = atom
        is_open = np.isnan(at_atoms)
        solved = _solve(family, draws, probability, np.where(is_open, start, np.nan), spread)
        return np.where(is_open, solved, at_atoms)


def _solve(
    family: Family, draws: dict[str, Array], probability: float, value: Array, spread: Array
) -> Array:
    """Newton's method on the normal score of the cdf, which is nearly linear, inside a bracket."""
    lower, upper = np.full(len(value), -np.inf), np.full(len(value), np.inf)
    stride = spread.copy()
    active = np.flatnonzero(np.isfinite(value))
    for _ in range(_MOST_STEPS):
        if len(active) == 0:
            break
        x, parameters = value[active], draws if len(active) == len(value) else select(draws, active)
        cdf = average(family.cdf(x, **parameters))
        density = average(np.exp(family.log_density(x, **parameters)))
        density[np.isin(x, family.atoms)] = np.nan  # a mass is no slope
        too_low = cdf < probability
        lower[active[too_low]], upper[active[~too_low]] = x[too_low], x[~too_low]
        low, high = lower[active], upper[active]
        score = special.ndtri(cdf)
        step = (special.ndtri(probability) - score) * np.exp(-(score**2) / 2) / density
        step /= np.sqrt(2 * np.pi)
        inside = (x + step >= low) & (x + step <= high) & np.isfinite(step + density)
        inside &= np.abs(step) < 100 * stride[active]
        outward = x + np.where(too_low, stride[active], -stride[active])
        fallback = np.where(np.isfinite(high - low), (low + high) / 2, outward)
        stride[active] *= np.where(inside, 1, 2)
        value[active] = np.where(inside, x + step, fallback)
        # Newton squares the error, so a step from this close ends at about 1e-10.
        close = np.abs(cdf - probability) < 1e-5 * min(probability, 1 - probability)
        narrow = high - low < 1e-14 * np.abs(x) + 1e-30 * spread[active]
        active = active[~((inside & close) | narrow | np.isnan(cdf))]
    return value


def _search_integers(
    family: Family, draws: dict[str, Array], probability: float, start: Array
) -> Array:
    """The least count whose cdf reaches the probability: strides outward, then bisection."""
    lower, upper = np.full(len(start), -np.inf), np.full(len(start), np.inf)
    value, stride = np.nan_to_num(start, posinf=0), 1.0
    active = np.arange(len(start))
    for _ in range(_MOST_STEPS):
        x = value[active]
        too_low = (x < 0) | (average(family.cdf(x, **select(draws, active))) < probability)
        lower[active[too_low]], upper[active[~too_low]] = x[too_low], x[~too_low]
        low, high = lower[active], upper[active]
        outward = np.maximum(x + np.where(too_low, stride, -stride), -1)
        value[active] = np.where(np.isfinite(high - low), np.floor((low + high) / 2), outward)
        stride *= 2
        active = active[high - low > np.maximum(1, 1e-15 * low)]
        if len(active) == 0:
            break
    return upper
