"""The density of a hyperprior, which is the prior of a penalised term's prior sd.

This is its only definition. NumPy evaluates it for the Gaussian engines and for ArviZ, and numba
compiles the same function for NUTS.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.formula.priors import Prior

LOG_TWO_PI = math.log(2 * math.pi)


class HyperpriorForm(NamedTuple):
    """A hyperprior as the constants of one formula that covers all kinds.

    With x = log sd - centre, the log-density of log sd is

        constant + slope x - tail log(1 + exp(2 x)) - rate exp(power x) - precision x^2 / 2.

    The defaults give a flat density. Fields may be arrays, with an entry for each prior sd.
    """

    constant: float = 0.0
    centre: float = 0.0
    slope: float = 0.0
    tail: float = 0.0
    rate: float = 0.0
    power: float = 0.0
    precision: float = 0.0


class LogSdDensity(NamedTuple):
    """The log-density of log sd, with its first and second derivatives in log sd."""

    value: Array
    slope: Array
    curvature: Array


def hyperprior_form(prior: Prior) -> HyperpriorForm:
    """Return the constants of a prior sd's distribution. A fixed sd gets the flat form."""
    arguments = prior.arguments
    match prior.name:
        case "HalfCauchy":
            return _half_student_form(1.0, arguments["beta"])
        case "HalfStudentT":
            return _half_student_form(arguments["nu"], arguments["sigma"])
        case "HalfNormal":
            return HyperpriorForm(
                constant=math.log(2) - LOG_TWO_PI / 2,
                centre=math.log(arguments["sigma"]),
                slope=1,
                rate=0.5,
                power=2,
            )
        case "Exponential":
            return HyperpriorForm(centre=-math.log(arguments["lam"]), slope=1, rate=1, power=1)
        case "LogNormal":
            return HyperpriorForm(
                constant=-math.log(arguments["sigma"]) - LOG_TWO_PI / 2,
                centre=arguments["mu"],
                precision=arguments["sigma"] ** -2,
            )
        case "Fixed":
            return HyperpriorForm()
    raise NotImplementedError(f"{prior.name} has no density as the prior of a standard deviation.")


def _half_student_form(nu: float, scale: float) -> HyperpriorForm:
    """Return the constants of a half Student t distribution with `nu` degrees of freedom."""
    return HyperpriorForm(
        constant=math.log(2) - special.betaln(0.5, nu / 2),
        centre=math.log(scale * math.sqrt(nu)),
        slope=1,
        tail=(nu + 1) / 2,
    )


def evaluate_form(log_sd: Array | float, form: HyperpriorForm) -> tuple[Array, Array, Array]:
    """Return the log-density of log sd under a hyperprior, and its first two derivatives.

    numba compiles this function, so it may use only arithmetic and NumPy's ufuncs.
    """
    x = log_sd - form.centre
    share = 0.5 + 0.5 * np.tanh(x)  # the logistic function of 2 x
    growth = form.rate * np.exp(form.power * x)
    value = (
        form.constant
        + form.slope * x
        - form.tail * np.logaddexp(0.0, 2 * x)
        - growth
        - form.precision * x * x / 2
    )
    slope = form.slope - 2 * form.tail * share - form.power * growth - form.precision * x
    curvature = (
        -4 * form.tail * share * (1 - share) - form.power * form.power * growth - form.precision
    )
    return value, slope, curvature


def log_sd_density(log_sd: Array | float, forms: Array) -> LogSdDensity:
    """Return the log-densities of log prior sds, and their first two derivatives.

    `forms` is `JointPrior.forms`, some of its columns, or one. The columns broadcast against the
    last axis of `log_sd`.
    """
    return LogSdDensity(*evaluate_form(log_sd, HyperpriorForm(*forms)))
