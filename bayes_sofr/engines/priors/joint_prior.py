"""The joint prior as arrays, for the engines that do not go through PyTensor."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Layout
from bayes_sofr.formula.priors import Prior

_LOG_TWO_PI = math.log(2 * math.pi)
# How far log t may go from the log of its predictor's scale. The LAML often peaks at t = 0.
_LOG_SD_REACH = 16.0


def log_sd_density(log_sd: Any, form: Any) -> tuple[Any, Any, Any]:
    """The log-density of log t, and its two derivatives, for a scalar or an array.

    All hyperpriors have one form in x = log t - centre, whose numbers `_form` lists:
    constant + slope x - tail softplus(2 x) - rate exp(power x) - precision x^2 / 2.
    """
    constant, centre, slope, tail = form[0], form[1], form[2], form[3]
    rate, power, precision = form[4], form[5], form[6]
    x = log_sd - centre
    share = 0.5 + 0.5 * np.tanh(x)
    growth = rate * np.exp(power * x)
    return (
        constant + slope * x - tail * np.logaddexp(0.0, 2 * x) - growth - precision * x * x / 2,
        slope - 2 * tail * share - power * growth - precision * x,
        -4 * tail * share * (1 - share) - power * power * growth - precision,
    )


def _form(prior: Prior) -> tuple[float, ...]:
    a = prior.arguments
    if prior.name in ("HalfCauchy", "HalfStudentT"):
        nu, scale = a.get("nu", 1.0), a.get("sigma") or a["beta"]
        constant = math.log(2) - special.betaln(0.5, nu / 2)
        return constant, math.log(scale * math.sqrt(nu)), 1, (nu + 1) / 2, 0, 0, 0
    if prior.name == "HalfNormal":
        return math.log(2) - _LOG_TWO_PI / 2, math.log(a["sigma"]), 1, 0, 0.5, 2, 0
    if prior.name == "Exponential":
        return 0, -math.log(a["lam"]), 1, 0, 1, 1, 0
    if prior.name == "LogNormal":
        return -math.log(a["sigma"]) - _LOG_TWO_PI / 2, a["mu"], 0, 0, 0, 0, a["sigma"] ** -2
    return (0,) * 7


@dataclass(frozen=True, eq=False)
class JointPrior:
    """A linear coefficient is Student t with `location`, `linear_precision` (0 if flat) and
    `tail_df` (infinite if normal). A penalised one is normal around zero with the precision
    `t**-2 @ weights`. A fixed t has equal bounds."""

    location: Array
    linear_precision: Array
    tail_df: Array
    weights: Array
    forms: Array
    log_scales: Array
    lower: Array
    upper: Array

    @cached_property
    def is_free(self) -> Array:
        return self.lower < self.upper

    @cached_property
    def is_penalised(self) -> Array:
        return self.weights.any(axis=0)

    @cached_property
    def is_heavy(self) -> Array:
        return np.isfinite(self.tail_df)

    def penalty(self, log_sd: Array) -> Array:
        return np.exp(-2 * log_sd) @ self.weights

    def kernel(self, coefficients: Array, penalty: Array) -> tuple[Any, Array]:
        """The log prior without its normalising term, and the precision p that makes its
        gradient -p (coefficients - location). Coefficients lie along the last axis."""
        precision = self.linear_precision + penalty
        squares = precision * (coefficients - self.location) ** 2
        if self.is_heavy.any():
            nu, heavy_squares = self.tail_df[self.is_heavy], squares[..., self.is_heavy]
            precision = precision + np.zeros_like(squares)
            precision[..., self.is_heavy] *= (nu + 1) / (nu + heavy_squares)
            squares[..., self.is_heavy] = (nu + 1) * np.log1p(heavy_squares / nu)
        return -0.5 * squares.sum(axis=-1), precision

    def normaliser(self, log_sd: Array) -> float:
        """Half the log pseudo-determinant of the penalties, plus the hyperpriors of log t."""
        determinant = np.log(self.penalty(log_sd)[self.is_penalised]).sum()
        return float(determinant / 2 + log_sd_density(log_sd, self.forms)[0].sum())


def joint_prior(layout: Layout, flat: bool = False, shape_strength: float = 1.0) -> JointPrior:
    """The model's prior. With `flat`, only fixed values of t remain, and the priors of shape
    parameters' intercepts at `shape_strength` times their precision. A baseline hazard keeps its
    own, which are its penalty."""
    location, precision = np.zeros(layout.size), np.zeros(layout.size)
    tail_df = np.full(layout.size, np.inf)
    forms, log_scales, bounds = [], [], []
    for q, definition in enumerate(layout.family.definitions):
        log_scale = math.log(layout.scales[q])
        for block in layout.blocks_of(definition.name):
            if block.is_penalised:
                for prior in block.priors:
                    forms.append((0,) * 7 if flat else _form(prior))
                    log_scales.append(log_scale)
                    bounds.append(_bounds(prior, log_scale, flat))
                continue
            is_shape = definition.role == "shape" and block.label == "Intercept"
            is_kept = not flat or (definition.role == "baseline" and not definition.stands_in)
            strength = 1.0 if is_kept else shape_strength * is_shape
            for j, prior in enumerate(block.priors, block.coefficients.start):
                if prior.name != "Flat" and strength:
                    location[j] = prior.arguments["mu"]
                    precision[j] = strength / prior.arguments["sigma"] ** 2
                    tail_df[j] = prior.arguments.get("nu", np.inf)
    lower, upper = np.array(bounds).reshape(-1, 2).T
    forms_by_number = np.array(forms, dtype=float).reshape(-1, 7).T
    weights = layout.penalty_weights
    return JointPrior(
        location, precision, tail_df, weights, forms_by_number, np.array(log_scales), lower, upper
    )


def _bounds(prior: Prior, log_scale: float, flat: bool) -> tuple[float, float]:
    if prior.name == "Fixed":
        return (math.log(prior.arguments["value"]),) * 2
    centre = log_scale if flat else _form(prior)[1]
    return min(centre, log_scale) - _LOG_SD_REACH, max(centre, log_scale) + _LOG_SD_REACH
