"""The facade for summarising any draws."""

from typing import Any

import pandas as pd

from bayes_sofr.effects.credible_bands import check_draws_for_band
from bayes_sofr.effects.questions import flattened, table_of
from bayes_sofr.errors import check_choice, check_share


def bands(draws: Any, *, level: float = 0.95, band: str = "pointwise") -> pd.DataFrame:
    """The `mean, median, sd, lower, upper, p_positive` of draws, with a row for each point.

    Parameters
    ----------
    draws : DataArray or array
        With the dimensions `chain` and `draw`, or `draw` alone, and any others. A plain array has
        one draw a row.
    band : {"pointwise", "simultaneous"}
        A simultaneous band holds all points at once with probability `level`.

    Examples
    --------
    >>> odds_ratio = bs.bands(np.exp(fit.effect_draws("age")))
    """
    simultaneous = check_choice("band", band, ("pointwise", "simultaneous")) == "simultaneous"
    level, (values, index) = check_share("level", level), flattened(draws)
    if simultaneous and len(index) > 1:
        check_draws_for_band(len(values), level)
    return pd.DataFrame(table_of(values, level, simultaneous), index)
