"""Data sets that come with the package."""

from importlib.resources import files

import pandas as pd

from bayes_sofr.errors import check_choice


def names() -> list[str]:
    """Return the names of the bundled data sets."""
    return ["tecator"]


def load(name: str) -> pd.DataFrame:
    """Return a bundled data set, with its permission note in `attrs`. `bs.datasets` has more."""
    check_choice("dataset", name, names())
    folder = files("bayes_sofr.data") / "bundled"
    with (folder / f"{name}.csv.gz").open("rb") as stream:
        table = pd.read_csv(stream, compression="gzip").copy()  # as one block of floats
    table.attrs["permission"] = (folder / f"{name}_permission.txt").read_text(encoding="utf-8")
    table.attrs["grids"] = {"absorbance": "wavelength (nm)"}
    return table
