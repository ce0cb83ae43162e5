"""Links between a distribution parameter and its linear predictor."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy import special

from bayes_sofr.base.arrays import Array
from bayes_sofr.errors import check_choice
from bayes_sofr.families.backends import ndtr
from bayes_sofr.families.operands import Backend, Operand

# The range of a parameter. "unit" is the interval from 0 to 1.
ParameterDomain: TypeAlias = Literal["real", "positive", "unit"]
# "log gap" has no entry in LINKS: it ties a cutpoint of the ordered family to the one before.
LinkName: TypeAlias = Literal[
    "identity", "log", "softplus", "sqrt", "inverse", "logit", "probit", "cloglog", "log gap"
]


@dataclass(frozen=True)
class Link:
    """A link function and its inverse.

    Attributes
    ----------
    forward : callable
        From the parameter to its predictor.
    inverse : callable
        From a `Backend` and the predictor to the parameter.
    domains : tuple
        The ranges of the parameters that may have this link.
    """

    forward: Callable[[Array | float], Array | float]
    inverse: Callable[[Backend, Operand], Operand]
    domains: tuple[ParameterDomain, ...]


LINKS: dict[LinkName, Link] = {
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


def checked_link_name(name: str, allowed: Sequence[LinkName], where: str) -> LinkName:
    """Return a user's link name if it is allowed, or raise an error that starts with `where`."""
    check_choice("link", name, allowed, where)
    return next(link for link in allowed if link == name)
