"""Links between a distribution parameter and its predictor."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayes_sofr.families.backends import Math, ndtr


@dataclass(frozen=True)
class Link:
    """`domains` are the kinds of parameter ("real", "positive", "unit") that it suits."""

    forward: Callable[[Any], Any]
    inverse: Callable[[Math, Any], Any]
    domains: tuple[str, ...]


LINKS = {
    "identity": Link(lambda x: x, lambda m, eta: eta, ("real", "positive", "unit")),
    "log": Link(np.log, lambda m, eta: m.exp(eta), ("real", "positive", "unit")),
    "softplus": Link(
        lambda x: x + np.log(-np.expm1(-x)), lambda m, eta: m.softplus(eta), ("positive",)
    ),
    "sqrt": Link(np.sqrt, lambda m, eta: eta**2, ("positive",)),
    "inverse": Link(lambda x: 1 / x, lambda m, eta: 1 / eta, ("real", "positive")),
    "logit": Link(special.logit, lambda m, eta: m.expit(eta), ("unit",)),
    "probit": Link(special.ndtri, ndtr, ("unit",)),
    "cloglog": Link(
        lambda p: np.log(-np.log1p(-p)), lambda m, eta: -m.expm1(-m.exp(eta)), ("unit",)
    ),
}
