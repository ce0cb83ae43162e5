"""Data sets that come with the package."""

from importlib.resources import files

import pandas as pd

from bayes_sofr.errors import check_choice


def names() -> list[str]:
    """Return the names of the bundled data sets.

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
    return ["tecator"]


def load(name: str) -> pd.DataFrame:
    """Load a bundled data set.

    "tecator" has the fat, water and protein content of 215 meat samples, and the curve
    `absorbance` from 850 to 1050 nm, recorded on a Tecator Infratec Food and Feed Analyzer.
    22 of its rows repeat another row. Tecator's permission note, in `.attrs["permission"]`,
    must go with any copy.

    Parameters
    ----------
    name : str
        The data set, which is one of `names()`.

    Returns
    -------
    DataFrame
        A row for each sample, with a column such as `absorbance_850` for each grid point.

    Examples
    --------
    >>> import bayes_sofr as bs
    >>> data = bs.datasets.load("tecator")
    >>> len(data), len(data.filter(like="absorbance_").columns)
    (215, 100)
    """
    check_choice("dataset", name, names())
    folder = files("bayes_sofr.data") / "bundled"
    with (folder / f"{name}.csv.gz").open("rb") as stream:
        table = pd.read_csv(stream, compression="gzip").copy()  # as one block of floats
    table.attrs["permission"] = (folder / f"{name}_permission.txt").read_text(encoding="utf-8")
    table.attrs["grids"] = {"absorbance": "wavelength (nm)"}
    return table
