"""The response distributions: the built-in families, and a way to define your own."""

from bayes_sofr.errors import unknown_name_error
from bayes_sofr.families import (
    box_cox,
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
    box_cox.BoxCoxNormal(),
    box_cox.BoxCoxT(),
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
    """Return the names of the built-in families.

    Returns
    -------
    list of str
        Each can be passed as `family` to `Model`, or to `get`.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> bs.families.names()[:3]
    ['normal', 't', 'logistic']
    """
    return [family.name for family in _FAMILIES]


def get(name: str | Family) -> Family:
    """Return a built-in family by its name, its code in gamlss, or another common spelling.

    Parameters
    ----------
    name : str or Family
        Case and punctuation are ignored. A `Family` is returned as it is.

    Returns
    -------
    Family
        The distribution, with its default links.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> bs.families.get("NBI")
    <family negative_binomial (mu: log, sigma: log)>
    """
    if isinstance(name, Family):
        return name
    for family in _FAMILIES:
        if _normalised(name) in map(_normalised, (family.name, *family.aliases)):
            return family
    raise unknown_name_error("family", name, names())


def _normalised(name: str) -> str:
    """Return a name in lower case, with only its letters and digits."""
    return "".join(filter(str.isalnum, str(name).lower()))
