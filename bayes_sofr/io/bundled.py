"""Data that come with the package."""

from importlib.resources import files

import pandas as pd

from bayes_sofr.errors import check_choice


def names() -> list[str]:
    """The names that `load` takes."""
    return ["tecator"]


def load(name: str) -> pd.DataFrame:
    """Load a bundled data set.

    "tecator" has the fat, water and protein content of 215 meat samples, and the curve
    `absorbance` from 850 to 1050 nm, recorded on a Tecator Infratec Food and Feed Analyzer.
    22 of its rows repeat another row. Tecator's permission note, in `.attrs["permission"]`,
    must go with any copy.
    """
    check_choice("dataset", name, names())
    folder = files("bayes_sofr.data") / "bundled"
    with (folder / f"{name}.csv.gz").open("rb") as stream:
        table = pd.read_csv(stream, compression="gzip").copy()  # as one block of floats
    table.attrs["permission"] = (folder / f"{name}_permission.txt").read_text(encoding="utf-8")
    table.attrs["grids"] = {"absorbance": "wavelength (nm)"}
    return table
