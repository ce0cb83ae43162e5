"""`bs.bands`, which summarises any posterior draws."""

from typing import TYPE_CHECKING

import pandas as pd
from numpy.typing import ArrayLike

from bayes_sofr.base.types import BandKind
from bayes_sofr.effects.credible_bands import check_draws_for_band
from bayes_sofr.effects.questions import flatten_draws, summarise_draws
from bayes_sofr.errors import check_choice, check_share

if TYPE_CHECKING:
    import xarray as xr


def bands(
    draws: "xr.DataArray | pd.DataFrame | ArrayLike",
    *,
    level: float = 0.95,
    band: BandKind = "pointwise",
) -> pd.DataFrame:
    """Summarise posterior draws of any quantity by their mean and a credible band.

    Use it for what you compute from `Fit.effect_draws`, such as an odds ratio or the difference
    between two groups' curves.

    Parameters
    ----------
    draws : DataArray, DataFrame or array-like
        A DataArray has the dimensions `chain` and `draw`, or `draw` alone, and any others. A
        DataFrame or a plain array has one draw a row.
    level : float, default 0.95
        The probability of the interval from `lower` to `upper`.
    band : {"pointwise", "simultaneous"}, default "pointwise"
        A pointwise band holds each point with probability `level`. A simultaneous band holds all
        points at once with that probability.

    Returns
    -------
    DataFrame
        One row for each point, with its `mean`, `median`, `sd`, `lower` and `upper`, and
        `p_positive`, the share of the draws that are above zero.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> data = bs.simulate.appendix_example(n=200, seed=1).data
    >>> fit = bs.Model("y ~ z + signal(x)", data).fit("laplace", seed=1)
    >>> slope = fit.effect_draws("z")
    >>> change_per_tenth = bs.bands(0.1 * slope)
    >>> list(change_per_tenth)
    ['mean', 'median', 'sd', 'lower', 'upper', 'p_positive']
    """
    simultaneous = check_choice("band", band, ("pointwise", "simultaneous")) == "simultaneous"
    level = check_share("level", level)
    values, index = flatten_draws(draws)
    if simultaneous and len(index) > 1:
        check_draws_for_band(len(values), level)
    return pd.DataFrame(summarise_draws(values, level, simultaneous), index)
