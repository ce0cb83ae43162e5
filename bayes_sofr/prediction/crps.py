"""The continuous ranked probability score (Gneiting and Raftery 2007) of the predictive mixture:
the integral over x of (F(x) - 1{y <= x})^2."""

from typing import Any

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Design
from bayes_sofr.engines.estimate import Estimate
from bayes_sofr.families.base import Family
from bayes_sofr.families.censoring import select
from bayes_sofr.prediction.parameter_draws import parameter_chunks, point_parameters
from bayes_sofr.prediction.quantiles import average

# Each draw costs some fifty evaluations of the cdf, and more would change a mean score by 0.1%.
CRPS_DRAWS = 200
_DRAWS_FOR_KNOTS = 16
_LEVELS = special.ndtr(np.linspace(-4.5, 4.5, 13))
_PANELS = 14
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(3)
_COUNTS_IN_A_PANEL = 16


def crps(design: Design, estimate: Estimate) -> Array:
    """NaN for a family with no cdf, and where the distribution has no mean, which the score
    needs; and under censoring. Ordered classes are scored by their positions."""
    family = design.family
    result = np.full(len(design), np.nan)
    if not family.has_cdf or design.response.bounds is not None:
        return result
    for rows, part, parameters in parameter_chunks(design, estimate, CRPS_DRAWS):
        for row, y in enumerate(part.response.y):
            draws = select(parameters, np.array([row]))
            result[rows.start + row] = row_crps(family, draws, y, knots_of(family, draws))
    if family.kind != "categorical":
        result[np.isnan(family.mean(**point_parameters(design, estimate)))] = np.nan
    return result


@np.errstate(all="ignore")  # a draw may lie outside a parameter's domain
def row_crps(family: Any, draws: dict[str, Array], y: float, knots: Array) -> float:
    integral = _sum if family.kind in ("discrete", "categorical") else _integral
    return integral(family, draws, y, knots) if len(knots) else np.nan


@np.errstate(all="ignore")
def knots_of(family: Family, draws: dict[str, Array]) -> Array:
    """Points that span the mixture from tail to tail, closer where it has more mass."""
    few = {
        name: x[:: 1 + len(x) // _DRAWS_FOR_KNOTS] if x.ndim == 2 else x
        for name, x in draws.items()
    }
    medians = np.ravel(family.quantile(0.5, **draws))  # the draws may lie far apart
    pooled = np.append(family.quantile(_LEVELS, **few), np.sort(medians)[[0, -1]])
    pooled = pooled[np.isfinite(pooled)]
    return np.quantile(pooled, np.linspace(0, 1, _PANELS + 1)) if len(pooled) else pooled


def _squared_gap(family: Family, draws: dict[str, Array], y: float, x: Array) -> Array:
    return (average(family.cdf(x, **draws)) - (y <= x)) ** 2


def _integral(family: Family, draws: dict[str, Array], y: float, knots: Array) -> float:
    """Gauss-Legendre between the knots. The integrand jumps at y and at point masses."""
    edges = np.unique([*knots, y, *family.atoms])
    if len(edges) == 1:
        return 0.0
    half_widths = np.diff(edges)[:, None] / 2
    x = edges[:-1, None] + half_widths * (1 + _NODES)
    return float(_squared_gap(family, draws, y, x.ravel()) @ (half_widths * _NODE_WEIGHTS).ravel())


def _sum(family: Family, draws: dict[str, Array], y: float, knots: Array) -> float:
    """Over every count where they are few, and with straight lines between a selection if not."""
    edges = np.unique([*knots, y])
    between = np.linspace(edges[:-1], edges[1:], _COUNTS_IN_A_PANEL + 1)
    x = np.unique(np.round([*between.ravel(), max(y - 1, 0), y]))
    gap, steps = _squared_gap(family, draws, y, x), np.diff(x)
    return float(gap[:-1] @ (steps + 1) / 2 + gap[1:] @ (steps - 1) / 2 + gap[-1])
