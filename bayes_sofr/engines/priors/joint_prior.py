"""The prior of a model's coefficients and prior sds, as arrays with a log-density.

All NumPy code takes the prior's density from here. The NUTS kernel and the PyMC model restate it
in their own languages, and tests/engines/test_prior_density.py holds both against this one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.design.structure import Block, Layout
from bayes_sofr.engines.priors.hyperprior import (
    LOG_TWO_PI,
    HyperpriorForm,
    hyperprior_form,
    log_sd_density,
)
from bayes_sofr.formula.priors import Prior
from bayes_sofr.terms.penalties import prior_precisions

# How far a log prior sd may go from the log of its predictor's scale. It needs a bound because
# the marginal likelihood often peaks at a prior sd of zero.
_LOG_SD_REACH = 16.0


@dataclass(frozen=True, eq=False)
class CoefficientPrior:
    """The prior of coefficients given the prior sds, under which they are independent.

    A linear term's coefficient is Student t, normal or flat. A penalised coefficient is normal
    around zero, with the precision that `penalty` gives.

    Attributes
    ----------
    location : array of shape (coefficients,)
        The prior's centre.
    linear_precision : array of shape (coefficients,)
        1 / scale^2 for a linear term's coefficient, and 0 for a flat or penalised one.
    tail_df : array of shape (coefficients,)
        Student's degrees of freedom, which are infinite for a normal prior.
    weights : array of shape (sds, coefficients)
        The diagonal of the penalty that belongs to each prior sd.
    exponents : array of shape (sds, coefficients), or None
        The powers of any local terms' multipliers, as in `Penalties`.
    """

    location: Array
    linear_precision: Array
    tail_df: Array
    weights: Array
    exponents: Array | None = field(default=None, kw_only=True)

    @cached_property
    def is_penalised(self) -> Array:
        """For each coefficient, whether some penalty acts on it."""
        return self.weights.any(axis=0)

    @cached_property
    def is_student_t(self) -> Array:
        """For each coefficient, whether its prior is Student t."""
        return np.isfinite(self.tail_df)

    def penalty(self, log_sd: Array) -> Array:
        """Return the prior precision that the penalties give each coefficient at these log sds."""
        return prior_precisions(log_sd, self.weights, self.exponents)

    def unnormalised_log_density(self, coefficients: Array, penalty: Array) -> tuple[Array, Array]:
        """Return the coefficients' unnormalised log prior, and their effective prior precisions.

        The log prior's gradient is -precision (coefficients - location). Coefficients lie along
        the last axis, and `penalty` is the result of the method of that name.
        """
        precision = self.linear_precision + penalty
        squares = precision * (coefficients - self.location) ** 2
        if self.is_student_t.any():
            nu = self.tail_df[self.is_student_t]
            heavy_squares = squares[..., self.is_student_t]
            precision = precision + np.zeros_like(squares)
            precision[..., self.is_student_t] *= (nu + 1) / (nu + heavy_squares)
            squares[..., self.is_student_t] = (nu + 1) * np.log1p(heavy_squares / nu)
        return -0.5 * squares.sum(axis=-1), precision

    def log_density(self, coefficients: Array, log_sd: Array) -> Array:
        """Return the coefficients' normalised log prior given the log sds, for one draw or many.

        Coefficients with a flat prior add nothing.
        """
        penalty = self.penalty(log_sd)
        unnormalised, _ = self.unnormalised_log_density(coefficients, penalty)
        return unnormalised + self._half_log_determinant(penalty) + self._log_constant()

    def _half_log_determinant(self, penalty: Array) -> Array:
        """Return half the log pseudo-determinant of the diagonal penalty."""
        return np.log(penalty[..., self.is_penalised]).sum(axis=-1) / 2

    def _log_constant(self) -> float:
        """Return the part of the log normalising constant that the prior sds do not change."""
        is_linear = self.linear_precision > 0
        is_normal = (is_linear | self.is_penalised) & ~self.is_student_t
        nu = self.tail_df[self.is_student_t]
        of_scales = np.log(self.linear_precision[is_linear]).sum() / 2
        of_normals = -is_normal.sum() * LOG_TWO_PI / 2
        of_students = -np.sum(special.betaln(0.5, nu / 2) + np.log(nu) / 2)
        return float(of_scales + of_normals + of_students)


@dataclass(frozen=True, eq=False)
class JointPrior(CoefficientPrior):
    """The prior of all of a model's coefficients, and the hyperpriors of its prior sds.

    Attributes
    ----------
    forms : array of shape (7, sds)
        Each column is the `HyperpriorForm` of a prior sd, for `log_sd_density`.
    log_scales : array of shape (sds,)
        The log of the size of a large effect on the predictor to which each sd belongs.
    lower, upper : arrays of shape (sds,)
        The bounds within which optimisers keep each log sd. They are equal for a fixed sd.
    """

    forms: Array
    log_scales: Array
    lower: Array
    upper: Array

    @cached_property
    def is_free(self) -> Array:
        """For each prior sd, whether it is estimated rather than fixed."""
        return self.lower < self.upper

    @cached_property
    def is_multiplier(self) -> Array:
        """For each prior sd, whether it is a multiplier of a local term, and so has no units."""
        if self.exponents is None:
            return np.zeros(len(self.lower), dtype=bool)
        return self.exponents.any(axis=1)

    def given_multipliers(self, log_sd: Array | None = None) -> "JointPrior":
        """Return the prior with any multipliers fixed at their values in `log_sd`, or else at 1.

        They are taken into the weights, so the derivatives of ordinary penalties apply.
        """
        if self.exponents is None:
            return self
        log_sd = np.zeros(len(self.lower)) if log_sd is None else log_sd
        return replace(
            self,
            weights=self.weights * np.exp(-2 * log_sd @ self.exponents),
            exponents=None,
            lower=np.where(self.is_multiplier, log_sd, self.lower),
            upper=np.where(self.is_multiplier, log_sd, self.upper),
        )

    def log_sd_terms(self, log_sd: Array) -> float:
        """Return the terms of the log prior that depend on the log sds alone.

        They are half the log pseudo-determinant of the penalties, and the hyperpriors.
        """
        of_penalties = self._half_log_determinant(self.penalty(log_sd))
        return float(of_penalties + log_sd_density(log_sd, self.forms).value.sum())


def joint_prior(layout: Layout, flat: bool = False, shape_strength: float = 1.0) -> JointPrior:
    """Return the prior of a model's coefficients and prior sds.

    With `flat`, the hyperpriors and the linear terms' priors are left out, as penalised likelihood
    needs. Three things remain: fixed prior sds, the priors of a baseline hazard, which are its
    penalty, and those of shape parameters' intercepts, at `shape_strength` times their precision.
    """
    location = np.zeros(layout.size)
    precision = np.zeros(layout.size)
    tail_df = np.full(layout.size, np.inf)
    forms: list[HyperpriorForm] = []
    log_scales = []
    bounds = []
    for definition, scale in zip(layout.family.definitions, layout.scales, strict=True):
        log_scale = math.log(scale)
        for block in layout.blocks_of(definition.name):
            if block.is_penalised:
                if not flat:
                    precision[block.coefficients] = term_prior(block).linear_precision
                if block.sds.start < len(forms):  # an earlier block has the same prior sds
                    continue
                log_units = np.where(block.term.penalties.is_multiplier, 0.0, log_scale)
                for prior, log_unit in zip(block.priors, log_units, strict=True):
                    forms.append(HyperpriorForm() if flat else hyperprior_form(prior))
                    log_scales.append(log_unit)
                    bounds.append(_log_sd_bounds(prior, log_unit, flat))
                continue
            if not flat or (definition.role == "baseline" and not definition.stands_in):
                strength = 1.0
            elif definition.role == "shape" and block.label == "Intercept":
                strength = shape_strength
            else:
                continue
            linear = term_prior(block, strength)
            location[block.coefficients] = linear.location
            precision[block.coefficients] = linear.linear_precision
            tail_df[block.coefficients] = linear.tail_df
    lower, upper = np.array(bounds).reshape(-1, 2).T
    return JointPrior(
        location=location,
        linear_precision=precision,
        tail_df=tail_df,
        weights=layout.penalty_weights,
        exponents=layout.penalty_exponents,
        forms=stack_forms(forms),
        log_scales=np.array(log_scales),
        lower=lower,
        upper=upper,
    )


def term_prior(block: Block, strength: float = 1.0) -> CoefficientPrior:
    """Return the prior of one term's coefficients, given that term's prior sds.

    `strength` multiplies the precision of a linear term's priors, and 0 makes them flat.
    """
    size = block.term.size
    location = np.zeros(size)
    precision = np.zeros(size)
    tail_df = np.full(size, np.inf)
    if block.is_penalised:
        penalties = block.term.penalties
        precision = strength * penalties.fixed_precision
        return CoefficientPrior(
            location, precision, tail_df, penalties.weights, exponents=penalties.exponents
        )
    for j, prior in enumerate(block.priors):
        if prior.name != "Flat" and strength:
            location[j] = prior.arguments["mu"]
            precision[j] = strength / prior.arguments["sigma"] ** 2
            tail_df[j] = prior.arguments.get("nu", np.inf)
    return CoefficientPrior(location, precision, tail_df, np.zeros((0, size)))


def stack_forms(forms: Sequence[HyperpriorForm]) -> Array:
    """Return hyperpriors as the columns of one array, which `log_sd_density` takes."""
    return np.array(forms, dtype=float).reshape(-1, len(HyperpriorForm._fields)).T


def _log_sd_bounds(prior: Prior, log_scale: float, flat: bool) -> tuple[float, float]:
    """Return the range of a log sd, which covers its predictor's scale and its hyperprior."""
    if prior.name == "Fixed":
        log_sd = math.log(prior.arguments["value"])
        return log_sd, log_sd
    centre = log_scale if flat else hyperprior_form(prior).centre
    return min(centre, log_scale) - _LOG_SD_REACH, max(centre, log_scale) + _LOG_SD_REACH
