"""The records by which a family describes its parameters."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from bayes_sofr.base.arrays import Array
from bayes_sofr.families.links import LinkName, ParameterDomain

# A "precision" is an inverse scale, and a "baseline" is one coefficient of a baseline hazard.
ParameterRole: TypeAlias = Literal["location", "scale", "precision", "shape", "baseline"]


@dataclass(frozen=True)
class Parameter:
    """The definition of one parameter of a response distribution.

    Attributes
    ----------
    name : str
        Its name in formulas and tables, such as "mu".
    link : str
        The link between it and its linear predictor.
    domain : str
        The range of its values.
    role : str
        What it does to the distribution.
    has_units : bool
        Whether it is measured in the response's units.
    prior_sd : float
        The sd, on the link scale, of its intercept's normal prior around the start value. A shape
        keeps this prior even in some fits with flat priors, since its likelihood can be flat.
    has_intercept : bool
        False if another parameter takes the place of its intercept.
    takes_formula : bool
        False if it must be the same in all rows.
    stands_in : {0, 1, -1}
        Not 0 if it takes the place of the first parameter's intercept. It then has the effect of
        that intercept times this sign.
    """

    name: str
    link: LinkName
    domain: ParameterDomain
    role: ParameterRole
    has_units: bool = False
    prior_sd: float = 5.0
    has_intercept: bool = True
    takes_formula: bool = True
    stands_in: Literal[0, 1, -1] = 0

    @property
    def predictor_has_units(self) -> bool:
        """Whether the size of its predictor depends on the response's units."""
        return self.has_units and self.link != "log"


@dataclass(frozen=True, eq=False)
class Pull:
    """The direction in which a sum of predictors can go to infinity at no loss of likelihood.

    The data are separated if the coefficients can move so that all such constraints hold.

    Attributes
    ----------
    factors : dict
        The factor of each predictor in the sum, by the position of its parameter.
    rows : array
        The positions of the rows to which the constraint applies.
    signs : array
        For each of those rows: 1 if its likelihood never falls as the sum rises, -1 if it never
        falls as the sum drops, and 0 if it vanishes in both directions.
    """

    factors: dict[int, float]
    rows: Array
    signs: Array
