"""Response distributions."""

from bayes_sofr.errors import unknown
from bayes_sofr.families import (
    classes,
    counts,
    cox,
    positive,
    proportions,
    skewed,
    successes,
    symmetric,
)
from bayes_sofr.families.base import Family
from bayes_sofr.families.user import custom

__all__ = ["custom", "get", "names"]

_FAMILIES: tuple[Family, ...] = (
    symmetric.Normal(),
    symmetric.StudentT(),
    symmetric.Logistic(),
    symmetric.PowerExponential(),
    skewed.Gumbel(),
    skewed.SkewNormal(),
    skewed.SkewT(),
    skewed.SinhArcsinh(),
    skewed.JohnsonSU(),
    positive.LogNormal(),
    positive.Gamma(),
    positive.InverseGaussian(),
    positive.Weibull(),
    positive.BoxCoxNormal(),
    positive.BoxCoxT(),
    proportions.Beta(),
    proportions.ZeroOneInflatedBeta(),
    counts.Poisson(),
    counts.NegativeBinomial(),
    counts.ZeroInflatedPoisson(),
    counts.HurdlePoisson(),
    counts.ZeroInflatedNegativeBinomial(),
    successes.Bernoulli(),
    successes.Binomial(),
    classes.Multinomial(),
    classes.Ordered(),
    positive.LogLogistic(),
    successes.BetaBinomial(),
    cox.Cox(),
)


def names() -> list[str]:
    """The names of the built-in families."""
    return [family.name for family in _FAMILIES]


def get(name: str | Family) -> Family:
    """A family by its name, gamlss code or other common spelling."""
    if isinstance(name, Family):
        return name
    for family in _FAMILIES:
        if _squash(name) in map(_squash, (family.name, *family.aliases)):
            return family
    raise unknown("family", name, names())


def _squash(name: str) -> str:
    return "".join(filter(str.isalnum, str(name).lower()))
