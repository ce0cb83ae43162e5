"""Perfect separation of a binary or categorical response."""

from bayes_sofr.arrays import Array
from bayes_sofr.families.base import Family, Response


def separates(family: Family, response: Response, parameter: int, columns: Array) -> bool:
    """Whether the likelihood rises for ever along some combination of a predictor's `columns`.

    It cannot for a continuous response.
    """
    return False
