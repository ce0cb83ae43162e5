"""The continuous ranked probability score, or CRPS (Gneiting and Raftery 2007).

For a predictive cdf F and the observed y, it is the integral over x of (F(x) - 1{y <= x})^2.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.prediction.mixture import Component, Mixture

# Each draw costs some fifty evaluations of the cdf, and more would change a mean score by 0.1%.
CRPS_DRAWS = 200
_DRAWS_FOR_KNOTS = 16
_KNOT_PROBABILITIES = special.ndtr(np.linspace(-4.5, 4.5, 13))
_PANELS = 14
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(3)
_COUNTS_IN_A_PANEL = 16


@np.errstate(all="ignore")  # a draw may lie outside a parameter's domain
def mixture_crps(mixture: Mixture, y: Array) -> Array:
    """Return each row's CRPS, or NaN if there is no cdf. Ordered classes count by position."""
    scores = np.full(len(y), np.nan)
    if not mixture.has_cdf:
        return scores
    components = tuple(x.take_draws(slice(CRPS_DRAWS)) for x in mixture.components)
    mixture = replace(mixture, components=components)
    is_counted = mixture.family.kind in ("discrete", "categorical")
    integrate = _sum_over_counts if is_counted else _integrate_by_quadrature
    for row, observed in enumerate(y):
        one_row = mixture.take(np.array([row]))
        knots = _knots(one_row)
        if len(knots):
            scores[row] = integrate(one_row, observed, knots)
    return scores


def _knots(mixture: Mixture) -> Array:
    """Return points that span one row's mixture from tail to tail, closer where it is denser."""
    pooled = np.sort(np.concatenate([_component_knots(x) for x in mixture.components]))
    return np.append(pooled[:: len(mixture.components)], pooled[-1:])


def _component_knots(component: Component) -> Array:
    """Return such points for one component, from the quantiles of a few of its draws."""
    family = component.family
    few = component.take_draws(slice(None, None, 1 + component.n_draws // _DRAWS_FOR_KNOTS))
    # The draws may lie far apart, so the extreme medians of all of them are included.
    medians = np.sort(np.ravel(family.quantile(0.5, **component.draws)))
    points = np.append(family.quantile(_KNOT_PROBABILITIES, **few.draws), medians[[0, -1]])
    points = points[np.isfinite(points)]
    return np.quantile(points, np.linspace(0, 1, _PANELS + 1)) if len(points) else points


def _integrand(mixture: Mixture, y: float, x: Array) -> Array:
    """Return (F(x) - 1{y <= x})^2 for one row's mixture."""
    return (mixture.cdf(x) - (y <= x)) ** 2


def _integrate_by_quadrature(mixture: Mixture, y: float, knots: Array) -> float:
    """Return one row's CRPS by Gauss-Legendre quadrature between the knots."""
    edges = np.unique([*knots, y, *mixture.family.atoms])  # the integrand jumps at the last two
    if len(edges) == 1:
        return 0.0
    half_widths = np.diff(edges)[:, None] / 2
    x = edges[:-1, None] + half_widths * (1 + _NODES)
    return float(_integrand(mixture, y, x.ravel()) @ (half_widths * _NODE_WEIGHTS).ravel())


def _sum_over_counts(mixture: Mixture, y: float, knots: Array) -> float:
    """Return one row's CRPS as a sum over counts, interpolated linearly if they are many."""
    edges = np.unique([*knots, y])
    between = np.linspace(edges[:-1], edges[1:], _COUNTS_IN_A_PANEL + 1)
    x = np.unique(np.round([*between.ravel(), max(y - 1, 0), y]))
    values = _integrand(mixture, y, x)
    steps = np.diff(x)
    return float(values[:-1] @ (steps + 1) / 2 + values[1:] @ (steps - 1) / 2 + values[-1])
