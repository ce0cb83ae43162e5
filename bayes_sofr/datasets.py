"""Data sets that come with the package."""

import pandas as pd

from bayes_sofr.io import bundled

__all__ = ["load", "names"]


def names() -> list[str]:
    """List the data sets that come with the package.

    Returns
    -------
    list of str
        The names that `load` takes.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> bs.datasets.names()
    ['tecator']
    """
    return bundled.names()


def load(name: str) -> pd.DataFrame:
    """Load a data set that comes with the package.

    "tecator" has the fat, water and protein content of 215 meat samples, and the curve
    `absorbance` from 850 to 1050 nm, recorded on a Tecator Infratec Food and Feed Analyzer.
    22 of its rows repeat another row. Tecator's permission note, in ``.attrs["permission"]``,
    must go with any copy.

    Parameters
    ----------
    name : {"tecator"}
        The data set's name.

    Returns
    -------
    DataFrame
        One row for each sample, and one column for each scalar and each point of a curve.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> meat = bs.datasets.load("tecator")
    >>> len(meat)
    215
    >>> meat.filter(like="absorbance_").shape
    (215, 100)
    """
    return bundled.load(name)
